//! One use of the channel: a packet on its way out, and the time for which the channel is then held for its answer.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::api::Recipient;
use crate::engine::net::handling::{Handling, Urgency};
use crate::wire::NodeId;
use crate::wire::channel::{Content, Marks};

pub struct Reservation {
    /// The neighbour that the channel is held for; in a round of bids, this node itself.
    pub with: NodeId,
    pub handling: Handling,
    /// The share of the channel's time that the reservation counts towards.
    pub share: Urgency,
    pub hold: Hold,
    pub began: Instant,
    /// How long the packet had waited in the queue.
    waited: Duration,
    pub airtime: Duration,
    /// The length of the last fragment.
    pub last_len: usize,
    /// When the hold ends; `None` while fragments are leaving.
    pub until: Option<Instant>,
}

/// What the channel is held for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hold {
    Nothing,
    Answer,
    /// A packet that the neighbour may or may not have.
    Turn,
    /// A round of bids, in which `found` new bidders have been heard so far.
    Bids {
        slots: u8,
        found: usize,
    },
}

/// The fragments that have yet to be written.
pub struct Outgoing {
    pub to: NodeId,
    pub recipient: Recipient,
    pub marks: Option<Marks>,
    pub contents: VecDeque<Content>,
}

impl Reservation {
    pub fn new(now: Instant, with: NodeId, handling: Handling, share: Urgency, hold: Hold, queued: Instant) -> Self {
        let waited = now - queued;
        Self { with, handling, share, hold, began: now, waited, airtime: Duration::ZERO, last_len: 0, until: None }
    }

    pub fn is_sending(&self) -> bool {
        self.until.is_none()
    }

    /// Ends the hold early because the packet's sender repeats it, and the sender knows best how long the device
    /// takes. Another node's timer has also run while the packet was in our queue, so the hold lasts that much
    /// longer.
    pub fn note_retry(&mut self, now: Instant, us: NodeId) {
        let unaware_of = if self.handling.tag.from == us { Duration::ZERO } else { self.waited };
        self.until = self.until.map(|until| until.min(now + unaware_of));
    }
}
