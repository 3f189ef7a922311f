//! Remote management: commands and configs that one node sends to another with `--at`.

mod exchanges;
mod job;
mod server;

pub(super) use exchanges::Exchanges;
pub use exchanges::{Asked, Update};
pub use job::{FOR_PEER, Overflow, PROGRESS_MARK};
pub use server::{LONGEST_TRIAL, Vet, serve};
