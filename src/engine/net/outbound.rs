//! What a peer needs in order to send.

use std::collections::{BTreeMap, VecDeque};

use super::action::Action;
use super::handling::{Subject, Tag};
use super::link::Link;
use crate::engine::context::Context;
use crate::engine::event::PathRole;
use crate::engine::interface::DriverId;
use crate::wire::NodeId;

pub struct Outbound<'a> {
    pub cx: &'a mut Context,
    pub us: NodeId,
    pub links: &'a mut BTreeMap<DriverId, Link>,
    pub actions: &'a mut VecDeque<Action>,
}

impl Outbound<'_> {
    pub fn tag(&self, to: NodeId, subject: Subject) -> Tag {
        Tag { from: self.us, to, subject }
    }

    /// Takes back a packet that is still waiting for a radio.
    pub fn withdraw(&mut self, tag: Tag) {
        self.links.values_mut().filter_map(Link::radio_mut).for_each(|radio| radio.withdraw(tag));
    }

    /// Whether a radio still has this packet, or is receiving its answer. The packet's peer is advanced when that
    /// ends.
    pub fn is_under_way(&self, tag: Tag, path: PathRole) -> bool {
        self.links.values().filter_map(Link::radio).any(|radio| radio.is_under_way(tag, path))
    }
}
