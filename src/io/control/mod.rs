//! The control socket, through which the other subcommands talk to `farbus run`.

mod client;
mod message;
mod server;
mod socket;
#[cfg(test)]
mod tests;

pub(crate) use client::reserve;
pub(crate) use client::unsaved_lines;
pub use client::{Error, Loan, Watch, borrow, manage, order, reload, running, status, watch};
pub use server::{serve, serve_with};
