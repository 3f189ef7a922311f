//! What a peer needs in order to send.

use std::collections::VecDeque;

use litemap::LiteMap;

use super::handling::{Handling, Subject, Tag};
use super::link::Link;
use crate::engine::context::Context;
use crate::engine::{DeviceId, PacketContent, PathRole};
use crate::wire::NodeId;
use crate::wire::link::Kind;

pub struct Outbound<'a> {
    pub cx: &'a mut Context,
    pub us: NodeId,
    pub links: &'a mut LiteMap<DeviceId, Link>,
    pub actions: &'a mut VecDeque<Action>,
}

/// Something that one peer cannot do by itself.
pub enum Action {
    /// Give this relayed packet to this neighbour.
    Hand(NodeId, Transmit),
    /// This packet begins to leave for this neighbour. Without one it could not be sent, and is as good as lost.
    Left(Option<NodeId>, Handling),
    /// This neighbour has come up, so the peers behind it may be there too.
    Reached(NodeId),
    /// This peer has asked for a health report on this path.
    Report(NodeId, PathRole),
}

/// A packet before it is sealed.
pub struct Transmit {
    pub kind: Kind,
    pub plain: Vec<u8>,
    pub content: PacketContent,
    pub handling: Handling,
}

impl Outbound<'_> {
    pub fn tag(&self, to: NodeId, subject: Subject) -> Tag {
        Tag { from: self.us, to, subject }
    }

    /// Takes back a packet that is still waiting for a radio.
    pub fn withdraw(&mut self, tag: Tag) {
        self.links.iter_mut().filter_map(|(_, link)| link.radio_mut()).for_each(|radio| radio.withdraw(tag));
    }

    /// Whether a radio still has this packet, or is receiving its answer. Its peer is advanced when that ends.
    pub fn is_under_way(&self, tag: Tag, path: PathRole) -> bool {
        self.links.values().filter_map(Link::radio).any(|radio| radio.is_under_way(tag, path))
    }
}
