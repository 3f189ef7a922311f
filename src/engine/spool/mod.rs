//! SLAVE+ writes, from the acknowledgement to their delivery.

mod contents;

pub use contents::{Contents, Entry};
