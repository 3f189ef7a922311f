//! What the engine has seen and done. The same value feeds metric, log line and monitor.

mod direction;
mod link;
mod port;
mod write;

pub use direction::Direction;
pub use link::*;
pub use port::*;
pub use write::{Fate, Write};

use crate::config::Name;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Port(Name, PortEvent),
    Link(Name, LinkEvent),
    Peer(Name, PeerEvent),
}
