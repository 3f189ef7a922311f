//! When a node that takes turns may send something that nobody has asked for.
//!
//! Such a node cannot hear the other sites, but it hears its leader talk to them. So it waits for a turn or for
//! silence. If neither comes, it sends all the same: the collision makes the leader open a round of bids.

use std::time::{Duration, Instant};

use super::modem::Modem;
use crate::engine::net::handling::{Awaits, Handling, Urgency};
use crate::wire::NodeId;
use crate::wire::channel::{Backlog, Next};

/// The time for a device to answer and a master to ask again. A leader that is polling is heard again within it.
const POLLING_PAUSE: Duration = Duration::from_millis(500);
/// A turn lasts long enough for a disk or a master to come up with the next packet.
const TURN_LASTS: Duration = Duration::from_millis(100);
/// Nodes that have waited for the same silence spread over this many slots.
const SPREAD: u32 = 4;
const BULK_PATIENCE: Duration = Duration::from_secs(3);
const UPKEEP_PATIENCE: Duration = Duration::from_secs(15);
/// How long a turn or the next round of bids is waited for: longer than the pause between two rounds.
const TURN_WAIT: Duration = Duration::from_secs(12);
const FOREGROUND_TURN_WAIT: Duration = Duration::from_secs(2);

pub struct ChannelAccess {
    attention: Attention,
    /// When the leader has been silent for long enough.
    quiet_at: Instant,
    /// When the leader last learnt that this node wants a turn.
    listed: Option<Instant>,
    /// When the slots of the last round of bids ended.
    round_ended: Option<Instant>,
    turn_overheard: Option<Instant>,
    /// Since when this node has had packets that it could not send.
    wanting: Option<Instant>,
    /// The answer that this node's last question expects.
    awaits: Awaits,
    /// When to bid, and to whom.
    pub bid: Option<(Instant, NodeId)>,
    /// A random number between 0 and 1, which keeps nodes from ending their waits together.
    draw: f32,
}

/// Whether the leader is attending to this node or to others.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attention {
    /// The leader has given this node a turn.
    Granted { until: Instant },
    /// The leader waits for this node's answer.
    Asked,
    /// The leader has said nothing since this node's answer or turn.
    Kept,
    /// The leader has turned to other nodes.
    Others,
}

/// How long after its last packet a leader counts as busy.
pub fn busy_for(modem: &Modem) -> Duration {
    2 * modem.round_trip() + POLLING_PAUSE
}

/// Hearing the leader.
impl ChannelAccess {
    pub fn new(now: Instant) -> Self {
        Self {
            attention: Attention::Others,
            quiet_at: now,
            listed: None,
            round_ended: None,
            turn_overheard: None,
            wanting: None,
            awaits: Awaits::Nothing,
            bid: None,
            draw: 0.0,
        }
    }

    pub fn overhear(&mut self, now: Instant, modem: &Modem, next: Next, draw: f32) {
        let silence = match next {
            Next::Receiver => modem.round_trip() + TURN_LASTS,
            Next::Sender => busy_for(modem),
        };
        self.quiet_at = now + silence + (modem.slot() * SPREAD).mul_f32(draw);
        (self.attention, self.bid, self.draw) = (Attention::Others, None, draw);
    }

    /// Notes that the leader gives turns to others, so this node's own will come.
    pub fn overhear_turn(&mut self, now: Instant) {
        self.turn_overheard = Some(now);
    }

    pub fn grant(&mut self, now: Instant) {
        (self.attention, self.listed) = (Attention::Granted { until: now + TURN_LASTS }, None);
    }

    pub fn hear_question(&mut self) {
        self.attention = Attention::Asked;
    }

    /// Notes the leader's answer. If a device's answer comes without a turn, the leader owes this node one.
    pub fn hear_answer(&mut self, now: Instant) {
        if std::mem::replace(&mut self.awaits, Awaits::Nothing) == Awaits::Outcome && !self.is_granted(now) {
            self.listed = Some(now);
        }
    }

    /// Chooses the slot in which to bid. Each slot is half as likely as the one before, so one of them is likely to
    /// have a single bidder, whether there are two in all or as many as the leader has neighbours.
    pub fn hear_bid_round(
        &mut self,
        now: Instant,
        modem: &Modem,
        (from, slots): (NodeId, u8),
        backlog: Backlog,
        coins: u32,
    ) {
        let length = modem.slot() * slots.into();
        (self.quiet_at, self.round_ended) = (self.quiet_at + length, Some(now + length));
        let is_listed = backlog == Backlog::Background && self.is_listed(now);
        let slot = coins.trailing_zeros().min(slots.saturating_sub(1).into());
        self.bid = (backlog != Backlog::Empty && !is_listed).then(|| (now + modem.slot() * slot, from));
    }
}

/// Sending.
impl ChannelAccess {
    pub fn note_backlog(&mut self, now: Instant, backlog: Backlog) {
        self.wanting = (backlog != Backlog::Empty).then(|| self.wanting.unwrap_or(now));
    }

    /// Since when the leader owes this node a turn.
    pub fn listed(&self) -> Option<Instant> {
        self.listed
    }

    pub fn is_granted(&self, now: Instant) -> bool {
        matches!(self.attention, Attention::Granted { until } if now <= until)
    }

    /// Whether the leader's last word was a turn for this node, however long ago.
    pub fn has_turn(&self) -> bool {
        matches!(self.attention, Attention::Granted { .. })
    }

    /// When a packet that has waited `since` then may go without a turn.
    pub fn allowed_at(&self, now: Instant, modem: &Modem, urgency: Urgency, since: Instant, losses: u8) -> Instant {
        let (patience, turn_wait) = match urgency {
            _ if urgency == Urgency::Request
                && matches!(self.attention, Attention::Kept | Attention::Granted { .. }) =>
            {
                return now;
            }
            Urgency::Answer | Urgency::Request => (2 * modem.round_trip(), FOREGROUND_TURN_WAIT),
            Urgency::Broadcast | Urgency::Bulk => (BULK_PATIENCE, TURN_WAIT),
            Urgency::Upkeep | Urgency::Search => (UPKEEP_PATIENCE, TURN_WAIT),
        };
        let turn_overdue = |at: Option<Instant>| at.map(|at| at + turn_wait.mul_f32(1.0 + self.draw));
        // A stored write that expires in the queue is asked for anew. That must not restart the wait, so background
        // traffic counts from `wanting`.
        let since =
            self.wanting.map_or(now, |wanting| if urgency.is_background() { wanting } else { wanting.max(since) });
        let turn_expected =
            self.listed.max(self.round_ended).max(self.turn_overheard.filter(|_| urgency.is_background()));
        let latest = turn_overdue(turn_expected).into_iter();
        let latest = latest.fold(since + patience.mul_f32(1.0 + self.draw), Instant::max);
        // In API mode, unicasts to others are not heard, so silence does not show that the channel is free.
        let unheard =
            turn_overdue(self.listed.max(self.round_ended.filter(|_| losses > 0))).filter(|_| modem.api().is_some());
        latest.min(unheard.map_or(self.quiet_at, |turn_overdue| turn_overdue.max(self.quiet_at)))
    }

    /// A packet has left, with the news that `backlog` is still to come.
    pub fn note_sent(&mut self, now: Instant, packet: &Handling, backlog: Backlog) {
        let is_heard = self.attention != Attention::Others;
        if packet.urgency != Urgency::Answer {
            (self.wanting, self.awaits) = (None, packet.awaits);
        }
        if backlog != Backlog::Empty && is_heard {
            (self.attention, self.listed) = (Attention::Others, Some(now));
        } else if is_heard {
            self.attention = Attention::Kept;
        }
    }

    fn is_listed(&self, now: Instant) -> bool {
        self.listed.is_some_and(|listed| now < listed + TURN_WAIT)
    }
}
