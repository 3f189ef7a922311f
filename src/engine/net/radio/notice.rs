//! What a radio's scheduler asks its link to write or to report.

use crate::engine::event::{LinkEvent, PacketDrop};
use crate::engine::net::handling::{Handling, Tag};
use crate::engine::net::transmit::Transmit;
use crate::wire::NodeId;

pub enum Notice {
    Write(Vec<u8>),
    Event(LinkEvent),
    Dropped(PacketDrop, NodeId),
    Sealed(NodeId, Transmit, Vec<u8>),
    /// A packet for this neighbour begins to leave, or a part of it does so again.
    Left(NodeId, Handling),
    /// This packet is no longer under way.
    Ended(Tag),
}
