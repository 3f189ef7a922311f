//! The event loop and its drivers. They move bytes and report what happened; the engine decides.

pub mod control;
mod driver;
mod exchanges;
pub(crate) mod fleet;
mod handle;
pub(crate) mod history;
pub mod http;
pub mod keeper;
pub mod management;
mod node;
pub mod spool;
mod stall;
pub mod state_dir;
mod survey;
pub mod systemd;
pub(crate) mod task;
pub mod tty;
pub mod xbee;

pub use handle::{Handle, Sighting, Stopped};
pub use node::Node;
