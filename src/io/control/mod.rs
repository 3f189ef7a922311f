//! The control socket, through which the other subcommands talk to `farbus run`.

mod client;
mod message;
mod server;
mod socket;
#[cfg(test)]
mod tests;

pub use client::{Error, Loan, Watch, borrow, manage, order, reload, running, status, watch};
pub(crate) use client::{admitters, invalid_replies, reserve, unsaved_lines};
pub use server::{serve, serve_with};
