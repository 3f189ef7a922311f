//! The spool of a SLAVE+ port: what it holds, and the endpoint that fills and empties it.

pub(crate) mod contents;
pub(super) mod endpoint;

pub use contents::{Contents, Entry};
