//! The other nodes on the channel, and which of them gives the turns.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::back_off::Role;
use super::bid_rounds::Audience;
use super::partner::Partner;
use super::reassembly::Reassembly;
use crate::config::{self, Config};
use crate::engine::net::handling::{Handling, Tag};
use crate::engine::net::support::Support;
use crate::engine::recent::Recent;
use crate::wire::NodeId;
use crate::wire::channel::{Piece, Rank};

/// A neighbour that has left this many questions in a row unanswered is probably not there.
const QUESTIONS_UNTIL_SILENT: u8 = 4;
/// A neighbour that is heard this often can ask for its turns without a round of bids.
const HEARD_WITHIN: Duration = Duration::from_secs(15);
/// A site of the first release that is running is heard this often, at the default `keepalive`.
const ALIVE_WITHIN: Duration = Duration::from_secs(150);

pub struct Neighbours {
    us: NodeId,
    /// The partner is among them even if its path is another link, since it may share the channel.
    all: BTreeMap<NodeId, Neighbour>,
    /// The primary of each standby, which may be this node. A pair counts as one node, with the primary's id.
    primaries: BTreeMap<NodeId, NodeId>,
    /// How many neighbours count towards this node's rank.
    count: usize,
    pub partner: Option<Partner>,
    /// As of the last [`Self::settle_lead`].
    leading_partner: Option<NodeId>,
}

pub struct Neighbour {
    /// Whether the neighbour understands marks.
    pub marks: Support,
    /// The shortest `keepalive` that the neighbour's duty cycle leaves room for. It owes no turn for longer than
    /// that.
    pub least_keepalive: Duration,
    pub rank: Option<Rank>,
    pub heard: Option<Instant>,
    pub unanswered: u8,
    /// The neighbour's latest questions. An answer takes its need and its lane from its question.
    pub questions: Recent<Handling, 16>,
    /// The latest requests that the neighbour was sent. Only these are worth cancelling.
    pub asked: Recent<Tag, 16>,
    pub reassembly: Reassembly,
    /// The serial number of the last packet of several fragments that the neighbour was sent.
    pub serial: u8,
    /// That packet, for as long as fragments of it may be asked for.
    pub repairable: Option<(Vec<Piece>, Handling)>,
    /// Whether a fragment had to be repeated since the last question to it.
    pub was_repaired: bool,
}

impl Neighbour {
    fn new() -> Self {
        Self {
            marks: Support::NotKnownYet,
            least_keepalive: Duration::ZERO,
            rank: None,
            heard: None,
            unanswered: 0,
            questions: Recent::default(),
            asked: Recent::default(),
            reassembly: Reassembly::default(),
            serial: 0,
            repairable: None,
            was_repaired: false,
        }
    }

    pub fn is_silent(&self) -> bool {
        self.unanswered >= QUESTIONS_UNTIL_SILENT
    }

    fn was_heard(&self, now: Instant, within: Duration) -> bool {
        self.heard.is_some_and(|heard| now < heard + within)
    }
}

impl Neighbours {
    pub fn new(us: NodeId) -> Self {
        Self { us, all: BTreeMap::new(), primaries: BTreeMap::new(), count: 0, partner: None, leading_partner: None }
    }

    pub fn set(&mut self, ids: impl Iterator<Item = NodeId>, config: &Config) {
        let ids: BTreeSet<_> = ids.chain(config.role.partner()).collect();
        self.all = ids.iter().map(|&id| (id, self.all.remove(&id).unwrap_or_else(Neighbour::new))).collect();
        self.primaries = config.peers.iter().filter_map(|peer| Some((peer.id, peer.standby_for?))).collect();
        if let config::Role::Standby { primary } = config.role {
            self.primaries.insert(self.us, primary);
        }
        let others = ids.iter().filter(|&&id| !self.are_as_one(id, self.us));
        self.count = others.map(|&id| self.primary_of(id)).collect::<BTreeSet<_>>().len();
        (self.partner, self.leading_partner) = (Partner::of(config.role), None);
    }

    /// Decides which of this node and its partner leads from now on.
    pub fn settle_lead(&mut self, now: Instant) {
        self.leading_partner = self.partner.as_ref().filter(|partner| partner.leads(now)).map(|partner| partner.id);
    }

    /// Whether the two are the same node, or the centres of one pair.
    pub fn are_as_one(&self, a: NodeId, b: NodeId) -> bool {
        self.primary_of(a) == self.primary_of(b)
    }

    fn primary_of(&self, id: NodeId) -> NodeId {
        self.primaries.get(&id).copied().unwrap_or(id)
    }

    pub fn is_hub(&self) -> bool {
        self.count > 1
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, id: NodeId) -> Option<&Neighbour> {
        self.all.get(&id)
    }

    pub fn get_mut(&mut self, id: NodeId) -> Option<&mut Neighbour> {
        self.all.get_mut(&id)
    }

    pub fn marks(&self, id: NodeId) -> Support {
        self.get(id).map_or(Support::NotKnownYet, |neighbour| neighbour.marks)
    }

    pub fn our_rank(&self) -> Rank {
        Rank::of(self.count)
    }

    /// Whether neighbour `id` outranks this node. Of two nodes, the one with more neighbours leads, or else the one
    /// with the lower id.
    pub fn is_above(&self, id: NodeId) -> bool {
        self.get(id).is_some_and(|neighbour| self.outranks_us(id, neighbour))
    }

    /// The neighbour whose turns this node waits for.
    pub fn leader(&self) -> Option<NodeId> {
        let above =
            self.all.iter().filter(|&(&id, other)| other.marks != Support::Absent && self.outranks_us(id, other));
        above.max_by_key(|&(&id, other)| (other.rank, Reverse(self.primary_of(id)))).map(|(&id, _)| id)
    }

    /// Whether `id` is the leader, or the other centre of the leader's pair.
    pub fn is_leader(&self, id: NodeId) -> bool {
        self.leader().is_some_and(|leader| self.are_as_one(leader, id))
    }

    /// The partner, if the channel is led by one of the two centres. Under another leader, each takes its turns alone.
    pub fn partner_in_lead(&self) -> Option<&Partner> {
        self.partner.as_ref().filter(|partner| self.leader().is_none_or(|leader| leader == partner.id))
    }

    pub fn is_led_by_partner(&self) -> bool {
        self.leading_partner.is_some() && self.leader() == self.leading_partner
    }

    pub fn role(&self) -> Role {
        let has_followers = self.is_hub() || self.all.values().any(|other| other.marks == Support::Present);
        if has_followers && self.leader().is_none() { Role::Leader } else { Role::Contender }
    }

    pub fn audience(&self, now: Instant) -> Audience {
        let mut audience = Audience { bidders: 0, unheard: 0, turnless: 0 };
        for (&id, other) in self.all.iter().filter(|&(&id, other)| !self.outranks_us(id, other)) {
            if self.are_as_one(id, self.us) && !other.was_heard(now, ALIVE_WITHIN) {
                continue;
            }
            if other.marks == Support::Absent {
                audience.turnless += usize::from(other.was_heard(now, ALIVE_WITHIN));
            } else {
                audience.bidders += 1;
                audience.unheard += usize::from(!other.was_heard(now, HEARD_WITHIN));
            }
        }
        audience
    }

    fn outranks_us(&self, id: NodeId, other: &Neighbour) -> bool {
        match (self.primary_of(id), self.primary_of(self.us)) {
            (theirs, ours) if theirs == ours => self.leading_partner.is_some(),
            (theirs, ours) => other.rank.is_some_and(|rank| (rank, Reverse(theirs)) > (self.our_rank(), Reverse(ours))),
        }
    }
}
