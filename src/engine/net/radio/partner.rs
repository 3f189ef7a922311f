//! The other centre of a pair, as a centre hears it on the channel.
//!
//! To the sites, the two are one leader. Between them, the one whose masters are polling leads, and the other takes
//! turns as a site does. If neither is polling, the primary leads unless it is silent. If both are, the lead is with
//! the last one to have sent without a turn: the other gives way when it hears that, so no collision can keep the two
//! from agreeing. Neither sends into an exchange of the other's.

use std::time::{Duration, Instant};

use super::modem::Modem;
use super::sending::DEVICE_TIME;
use crate::config::Role;
use crate::wire::NodeId;
use crate::wire::channel::{Backlog, Burst, Content, Next, Piece};
use crate::wire::radio::FragmentIndex;

/// A centre counts as polling, or as being on the channel, for this long after the last sign of it.
const SILENT_AFTER: Duration = Duration::from_secs(3);

pub struct Partner {
    pub id: NodeId,
    /// This node's role in the pair.
    role: Role,
    heard: Option<Instant>,
    /// When its marks last said that a master waits.
    polled: Option<Instant>,
    /// When a master of this node last had a request for the channel.
    we_polled: Option<Instant>,
    /// Who leads while both are polling.
    lead: Lead,
    exchange: Option<Exchange>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lead {
    Ours,
    Theirs,
}

/// The partner and a site are using the channel.
struct Exchange {
    /// The sender and the receiver of the answer that ends it, once a question has been heard whole.
    answer: Option<(NodeId, NodeId)>,
    until: Instant,
}

impl Partner {
    pub fn of(role: Role) -> Option<Self> {
        Some(Self {
            id: role.partner()?,
            role,
            heard: None,
            polled: None,
            we_polled: None,
            lead: Lead::Ours,
            exchange: None,
        })
    }

    pub fn note_own_request(&mut self, now: Instant) {
        self.we_polled = Some(now);
    }

    pub fn are_we_polling(&self, now: Instant) -> bool {
        is_recent(now, self.we_polled)
    }

    pub fn leads(&self, now: Instant) -> bool {
        match (is_recent(now, self.polled), self.are_we_polling(now)) {
            (true, true) => self.lead == Lead::Theirs,
            (false, false) => matches!(self.role, Role::Standby { .. }) && is_recent(now, self.heard),
            (is_polling, _) => is_polling,
        }
    }

    /// One of the two has begun a packet without a turn from the other.
    pub fn note_lead(&mut self, lead: Lead) {
        self.lead = lead;
    }

    /// When its exchange with a site must be over, if one is under way.
    pub fn busy_until(&self) -> Option<Instant> {
        self.exchange.as_ref().map(|exchange| exchange.until)
    }

    /// Takes note of any burst on the channel.
    pub fn hear(&mut self, now: Instant, us: NodeId, modem: &Modem, Burst { from, to, marks, content }: &Burst) {
        let marks = marks.unwrap_or_default();
        if *from == self.id {
            self.heard = Some(now);
            self.polled = self.polled.max((marks.backlog == Backlog::Foreground).then_some(now));
        } else if *to != self.id {
            return;
        }
        let awaited = self.exchange.take().filter(|exchange| now < exchange.until).and_then(|exchange| exchange.answer);
        let next_burst = |answer| Exchange { answer, until: now + modem.round_trip() };
        self.exchange = match content {
            _ if *to == us => None,
            Content::Piece(Piece { place: FragmentIndex::Inner(_), .. }) | Content::Missing { .. } => {
                Some(next_burst(awaited))
            }
            _ if marks.next == Next::Receiver => Some(next_burst(None)),
            Content::Piece(_) if awaited != Some((*from, *to)) => {
                Some(Exchange { answer: Some((*to, *from)), until: now + modem.round_trip() + DEVICE_TIME })
            }
            _ => None,
        };
    }
}

fn is_recent(now: Instant, moment: Option<Instant>) -> bool {
    moment.is_some_and(|moment| now < moment + SILENT_AFTER)
}
