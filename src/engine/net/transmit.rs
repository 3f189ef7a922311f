//! A packet on its way out, before it is sealed for a hop.

use super::handling::Handling;
use crate::engine::event::PacketContent;
use crate::wire::link::Kind;

pub struct Transmit {
    pub kind: Kind,
    pub plain: Vec<u8>,
    pub content: PacketContent,
    pub handling: Handling,
}
