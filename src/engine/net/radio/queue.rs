//! The packets that wait for a radio. They wait here and not in the radio, where they could be
//! neither reordered nor taken back.

use std::time::{Duration, Instant};

use super::shares::Broadcasts;
use crate::engine::net::handling::{Handling, Tag, Urgency};
use crate::engine::net::transmit::Transmit;
use crate::wire::NodeId;
use crate::wire::link::Epoch;

const ROOM: usize = 64;
const ROOM_FOR_EACH_NEIGHBOUR: usize = 4;
/// How long a packet may wait if its sender has not said when it expires.
pub const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A broadcast should leave within this time, which is well inside the default `suppress`. Its own deadline is of no
/// use, since a relay cannot read that.
const BROADCAST_WITHIN: Duration = Duration::from_secs(9);
/// The header and the longer of the two seals.
const SEAL_LEN: usize = 21;

pub struct Waiting {
    pub to: NodeId,
    pub body: Body,
    pub handling: Handling,
    pub since: Instant,
}

pub enum Body {
    Sealed(Vec<u8>),
    /// A packet that is sealed only when it leaves, so that one which is taken back does not count as lost. It is for
    /// this run of the neighbour only.
    Plain(Transmit, Epoch),
    /// The neighbour's turn.
    Turn,
}

impl Waiting {
    pub fn len(&self) -> usize {
        match &self.body {
            Body::Sealed(packet) => packet.len(),
            Body::Plain(transmit, _) => transmit.plain.len() + SEAL_LEN,
            Body::Turn => 0,
        }
    }

    fn expires(&self) -> Instant {
        self.handling.expires.unwrap_or(self.since + LONGEST_WAIT)
    }
}

/// The waiting packets, oldest first.
#[derive(Default)]
pub struct Queue(Vec<Waiting>);

impl Queue {
    /// Adds a packet, or replaces the one with its tag. Returns the least urgent packet if the queue is over its
    /// limit.
    pub fn push(&mut self, mut new: Waiting, neighbours: usize) -> Option<Waiting> {
        let Handling { tag, poll_lane, .. } = new.handling;
        if poll_lane.is_some() && new.handling.urgency != Urgency::Answer {
            // A master has one poll open, whichever site it is for.
            self.withdraw_polls(&new.handling, |other| other.from == tag.from && other != tag);
        }
        let old = self.0.iter().position(|old| old.handling.tag == tag);
        if let Some(old) = old.map(|at| self.0.remove(at)) {
            new.since = old.since;
            new.handling.urgency = new.handling.urgency.min(old.handling.urgency);
        }
        self.0.insert(old.unwrap_or(self.0.len()), new);
        self.promote_predecessors();
        let last = (0..self.0.len()).max_by_key(|&at| self.0[at].handling.urgency);
        last.filter(|_| self.0.len() > ROOM + ROOM_FOR_EACH_NEIGHBOUR * neighbours).map(|at| self.0.remove(at))
    }

    /// Gives each packet the urgency and need of the request that waits behind it, if those are higher.
    fn promote_predecessors(&mut self) {
        while let Some((at, follower)) = self.0.iter().find_map(|follower| {
            let at = self.position(follower.handling.follows?)?;
            let (ahead, behind) = (self.0[at].handling, follower.handling);
            (ahead.urgency > behind.urgency || ahead.need < behind.need).then_some((at, behind))
        }) {
            let ahead = &mut self.0[at].handling;
            (ahead.urgency, ahead.need) = (ahead.urgency.min(follower.urgency), ahead.need.max(follower.need));
        }
    }

    /// Removes a packet. The one that follows it in its lane goes to the back, so that lanes take turns.
    pub fn take(&mut self, at: usize) -> Waiting {
        let taken = self.0.remove(at);
        self.0.sort_by_key(|other| other.handling.follows == Some(taken.handling.tag));
        taken
    }

    pub fn withdraw(&mut self, is_needless: impl Fn(&Waiting) -> bool) -> Vec<Waiting> {
        self.0.extract_if(.., |waiting| is_needless(waiting)).collect()
    }

    /// Takes back the polls and replies of the lane of `poll` whose tags match.
    pub fn withdraw_polls(&mut self, poll: &Handling, matches: impl Fn(Tag) -> bool) {
        self.0.retain(|old| {
            let is_same_kind = (old.handling.urgency == Urgency::Answer) == (old.handling.tag.from != poll.tag.from);
            !(old.handling.poll_lane == poll.poll_lane && is_same_kind && matches(old.handling.tag))
        });
    }

    pub fn take_expired(&mut self, now: Instant) -> Vec<Waiting> {
        self.withdraw(|waiting| waiting.expires() <= now)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.0.iter()
    }

    /// The packets that need not wait for another in the queue, with their places.
    pub fn heads(&self) -> impl Iterator<Item = (usize, &Waiting)> {
        let is_head = |waiting: &Waiting| waiting.handling.follows.is_none_or(|tag| self.position(tag).is_none());
        self.0.iter().enumerate().filter(move |(_, waiting)| is_head(waiting))
    }

    /// Whether the waiting broadcasts will leave in time. `each` is what one takes of the channel at the usual share.
    pub fn broadcasts(&self, now: Instant, each: Duration) -> Broadcasts {
        let mut waiting = self.0.iter().filter(|waiting| waiting.handling.urgency == Urgency::Broadcast).zip(1..);
        let is_late = |(waiting, place): (&Waiting, u32)| {
            now + each * place > waiting.expires().min(waiting.since + BROADCAST_WITHIN)
        };
        if waiting.any(is_late) { Broadcasts::Late } else { Broadcasts::InTime }
    }

    fn position(&self, tag: Tag) -> Option<usize> {
        self.0.iter().position(|waiting| waiting.handling.tag == tag)
    }
}
