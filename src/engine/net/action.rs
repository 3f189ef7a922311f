//! Work that a peer or a link queues for `Net`, because it concerns another peer or the whole node.

use super::handling::Handling;
use super::transmit::Transmit;
use crate::engine::event::PathRole;
use crate::wire::NodeId;

pub enum Action {
    /// Give this relayed packet to this neighbour.
    Hand(NodeId, Transmit),
    /// This packet begins to leave for this neighbour. With `None`, the packet could not be sent, and its sender
    /// treats it as lost.
    Left(Option<NodeId>, Handling),
    /// This neighbour has come up, so the peers behind it may be there too.
    Reached(NodeId),
    /// This peer has asked for a health report on this path.
    Report(NodeId, PathRole),
}
