//! Remote management: commands and configs that one node sends to another with `--at`.

mod job;
mod server;

pub use job::{FOR_PEER, Overflow, PROGRESS_MARK};
pub use server::{LONGEST_TRIAL, Vet, serve};

pub use super::exchanges::{Asked, Update};
