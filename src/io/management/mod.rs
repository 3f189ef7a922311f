//! Remote management: commands and configs that one node sends to another with `--at`.

pub(crate) mod client;
mod job;
mod server;

pub use job::{FOR_PEER, Overflow, PROGRESS_MARK};
pub use server::{Admission, Effect, LONGEST_TRIAL, Vet, serve};

pub use super::exchanges::{Asked, Update};
