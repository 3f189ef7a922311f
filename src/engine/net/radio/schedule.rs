//! Which packet goes next, and when.

use std::time::Instant;

use super::Radio;
use super::notice::Notice;
use super::partner::{Lead, Partner};
use super::queue::{Body, Waiting};
use super::reservation::{Hold, Reservation};
use super::shares::Broadcasts;
use crate::engine::context::Context;
use crate::engine::event::{LinkEvent, PacketDrop};
use crate::engine::net::handling::{Awaits, Handling, Need, Subject, Tag, Urgency};
use crate::engine::net::support::Support;
use crate::engine::net::transmit::Transmit;
use crate::wire::NodeId;
use crate::wire::channel::{Backlog, Content, Marks, Next};
use crate::wire::link::Epoch;

/// How many turns in a row a neighbour gets while others wait for theirs.
const LONGEST_STREAK: u8 = 4;

/// Seals a packet for this run of this neighbour, if there is still a session with it.
type Sealer<'a> = &'a mut dyn FnMut(NodeId, &Transmit, Epoch) -> Option<Vec<u8>>;

enum Choice {
    Packet(usize),
    BidRound,
}

/// What holds for all the waiting packets at one moment.
struct Situation {
    now: Instant,
    is_led: bool,
    has_requests: bool,
}

impl Radio {
    pub fn advance(&mut self, cx: &mut Context, seal: Sealer) {
        for waiting in self.queue.take_expired(cx.now) {
            self.drop_packet(&waiting, PacketDrop::Expired);
        }
        self.neighbours.settle_lead(cx.now);
        self.access.note_backlog(cx.now, self.backlog(cx.now));
        // The first call may free the radio for the next fragment, and the second sets the timers for that fragment.
        self.modem.advance(cx, &mut self.notices);
        while self.step(cx, seal) {}
        self.modem.advance(cx, &mut self.notices);
    }

    /// Does the next thing that is due, and returns whether there was one.
    fn step(&mut self, cx: &mut Context, seal: Sealer) -> bool {
        let Some(ready_at) = self.modem.ready_at() else { return false };
        if self.outgoing.is_some() {
            return cx.wait_until(ready_at) && self.write_fragment(cx);
        }
        if self.advance_reception(cx) {
            return self.outgoing.is_some();
        }
        if self.advance_hold(cx) {
            return false;
        }
        if let Some((bid_at, leader)) = self.access.bid {
            if cx.wait_until(bid_at) {
                self.access.bid = None;
                self.send_control(cx.now, leader, Content::MarksOnly, Next::Sender);
            }
            return self.outgoing.is_some();
        }
        match self.choose(cx).filter(|_| self.modem.clear_at().is_some_and(|clear| cx.wait_until(clear))) {
            None => return false,
            Some(Choice::BidRound) => self.open_bid_round(cx.now),
            Some(Choice::Packet(at)) => self.begin(cx, at, seal),
        }
        true
    }

    fn choose(&mut self, cx: &mut Context) -> Option<Choice> {
        let (situation, broadcasts) = (self.situation(cx.now), self.broadcasts(cx.now));
        let precedence = |urgency| self.shares.precedence(situation.now, urgency, broadcasts);
        let (mut best, mut is_held_back) = (None, false);
        for (at, waiting) in self.queue.heads() {
            let (urgency, share) = (waiting.handling.urgency, self.share_of(waiting));
            let affordable_at = self.affordable_at(cx.now, waiting.handling.need, waiting.len());
            is_held_back |= affordable_at > cx.now;
            let key = (if self.is_premature(waiting) { u8::MAX } else { precedence(share) }, urgency);
            if cx.wait_until(self.allowed_at(&situation, urgency, share, waiting.since).max(affordable_at))
                && best.as_ref().is_none_or(|(best, _)| key < *best)
            {
                best = Some((key, Choice::Packet(at)));
            }
        }
        let key = (precedence(Urgency::Upkeep), Urgency::Upkeep);
        if self.bid_round_at(&situation).is_some_and(|at| cx.wait_until(at))
            && best.as_ref().is_none_or(|(best, _)| key < *best)
        {
            best = Some((key, Choice::BidRound));
        }
        if is_held_back && !std::mem::replace(&mut self.is_held_back, true) {
            self.notices.push(Notice::Event(LinkEvent::HeldByDuty));
        }
        best.map(|(_, choice)| choice)
    }

    fn situation(&self, now: Instant) -> Situation {
        let has_requests = self.queue.heads().any(|(_, waiting)| self.share_of(waiting) == Urgency::Request);
        Situation { now, is_led: self.neighbours.leader().is_some(), has_requests }
    }

    /// The share that a packet counts towards. Packets for a neighbour that does not answer count as a search, so
    /// that they do not slow the others.
    fn share_of(&self, waiting: &Waiting) -> Urgency {
        let is_silent = self.neighbours.get(waiting.to).is_some_and(|neighbour| neighbour.is_silent());
        match waiting.handling.urgency {
            urgency if is_silent && urgency != Urgency::Answer && self.neighbours.len() > 1 => Urgency::Search,
            urgency => urgency,
        }
    }

    /// Whether `turn` is for a neighbour that cannot use it yet, because it holds the channel for a packet that this
    /// node has yet to pass on.
    fn is_premature(&self, turn: &Waiting) -> bool {
        matches!(turn.body, Body::Turn) && self.queue.iter().any(|waiting| waiting.handling.tag.from == turn.to)
    }

    /// When the channel is free for a packet that has waited `since` then.
    fn allowed_at(&self, situation: &Situation, urgency: Urgency, share: Urgency, since: Instant) -> Instant {
        let Situation { now, is_led, has_requests } = *situation;
        let is_granted = is_led && self.access.is_granted(now);
        let shared = match share {
            Urgency::Answer => return now,
            Urgency::Request => None,
            _ if has_requests => Some(self.shares.due(share)),
            _ => (!is_granted).then(|| self.shares.free(share)),
        };
        let access = (is_led && !is_granted)
            .then(|| self.access.allowed_at(now, &self.modem, urgency, since, self.back_off.losses));
        let back_off =
            self.back_off.until(self.neighbours.role(), urgency, self.modem.slot().max(self.modem.round_trip() / 2));
        // A leader that is silent for its duty cycle has no air time to answer with either, so bulk traffic waits
        // that long for its turn.
        let leader = self.neighbours.leader().and_then(|leader| self.neighbours.get(leader));
        let turn = leader
            .zip(self.access.listed())
            .filter(|_| urgency == Urgency::Bulk)
            .map(|(leader, listed)| listed + leader.least_keepalive);
        let partner = self.neighbours.partner_in_lead().and_then(Partner::busy_until);
        [shared, access, back_off, turn, partner].into_iter().flatten().fold(now, Instant::max)
    }

    fn bid_round_at(&self, situation: &Situation) -> Option<Instant> {
        let now = situation.now;
        // A request that has been lost once is tried again first.
        let is_retrying = situation.has_requests && self.back_off.losses == 1;
        let can_wait = is_retrying || self.broadcasts(now) == Broadcasts::Late;
        let owed = self.queue.iter().filter(|waiting| matches!(waiting.body, Body::Turn)).count();
        let due =
            self.bid_rounds.due(now, self.neighbours.audience(now), owed).filter(|_| !can_wait && !situation.is_led)?;
        let allowed_at = self.allowed_at(situation, Urgency::Bulk, Urgency::Bulk, due);
        Some(due.max(allowed_at).max(self.affordable_at(now, Need::Routine, 0)))
    }

    fn open_bid_round(&mut self, now: Instant) {
        let audience = self.neighbours.audience(now);
        let (slots, handling) = (audience.slots(), self.turn_for(self.us, Urgency::Bulk));
        self.reservation =
            Some(Reservation::new(now, self.us, handling, Urgency::Bulk, Hold::Bids { slots, found: 0 }, now));
        if audience.bidders > 0 {
            self.send_control(now, self.us, Content::Call { slots }, Next::Sender);
        }
    }

    fn begin(&mut self, cx: &mut Context, at: usize, seal: Sealer) {
        let (now, waiting) = (cx.now, self.queue.take(at));
        let (share, Waiting { to, body, handling, since }) = (self.share_of(&waiting), waiting);
        self.is_held_back = false;
        let packet = match body {
            Body::Sealed(packet) => packet,
            Body::Plain(transmit, epoch) => {
                let Some(packet) = seal(to, &transmit, epoch) else {
                    return self.notices.push(Notice::Left(to, handling));
                };
                self.notices.push(Notice::Sealed(to, transmit, packet.clone()));
                packet
            }
            Body::Turn => {
                self.reservation = Some(Reservation::new(now, to, handling, share, Hold::Turn, since));
                return self.send_control(now, to, Content::MarksOnly, Next::Receiver);
            }
        };
        if let Some(partner) = &mut self.neighbours.partner
            && !self.access.has_turn()
        {
            partner.note_lead(Lead::Ours);
            self.neighbours.settle_lead(now);
        }
        let question = self.question_of(to, &handling);
        let (next, hold) = match handling.awaits {
            Awaits::Nothing if handling.urgency == Urgency::Answer => self.pass_on_turn(now, to, question),
            Awaits::Nothing => (Next::Sender, Hold::Nothing),
            _ => (Next::Sender, Hold::Answer),
        };
        let share =
            if share == Urgency::Answer { question.map_or(Urgency::Upkeep, |asked| asked.urgency) } else { share };
        self.reservation = Some(Reservation::new(now, to, handling, share, hold, since));
        let marks = self.marks(now, next);
        self.send_packet(to, &packet, handling, marks);
        let is_heard_by_leader = self.neighbours.is_leader(to) || self.neighbours.is_led_by_partner();
        let is_told = is_heard_by_leader && self.neighbours.marks(to) == Support::Present;
        self.access.note_sent(now, &handling, if is_told { marks.backlog } else { Backlog::Empty });
    }

    /// Whether an answer to `neighbour` is also its next turn. If not, and it is likely to want one, it is owed one.
    fn pass_on_turn(&mut self, now: Instant, neighbour: NodeId, question: Option<Handling>) -> (Next, Hold) {
        if self.neighbours.is_above(neighbour) {
            return (Next::Sender, Hold::Nothing);
        }
        let tag = self.turn_for(neighbour, Urgency::Bulk).tag;
        let owed = self.queue.iter().find(|waiting| waiting.handling.tag == tag).map(|turn| turn.handling.urgency);
        let expected = question.filter(|asked| asked.awaits == Awaits::Outcome).map(|asked| asked.urgency);
        let others = || self.queue.iter().filter(|waiting| waiting.handling.tag != tag);
        // A centre that takes turns itself has none to give with its answer.
        let has_channel = !self.neighbours.is_led_by_partner();
        let Some(urgency) = owed.into_iter().chain(expected).min() else {
            let is_free = has_channel
                && others().next().is_none()
                && (question.is_some_and(|asked| asked.urgency == Urgency::Request)
                    || !self.shares.expects_request(now));
            return (if is_free { Next::Receiver } else { Next::Sender }, Hold::Nothing);
        };
        let has_requests = others().any(|waiting| self.share_of(waiting) == Urgency::Request);
        let is_fair = !has_requests || urgency.is_background() && self.shares.due(urgency) <= now;
        let is_fair = is_fair && (!urgency.is_background() || self.affordable_at(now, Need::Routine, 0) <= now);
        let streak = if self.streak.0 == neighbour { self.streak.1 } else { 0 };
        let may_go_on = has_channel && is_fair && (streak < LONGEST_STREAK || others().next().is_none());
        // A neighbour of the first release cannot be told to wait, and sends its next packet in any case.
        if may_go_on || self.neighbours.marks(neighbour) != Support::Present {
            self.withdraw(tag);
            self.streak = (neighbour, streak.saturating_add(1));
            return (Next::Receiver, Hold::Turn);
        }
        self.streak = (neighbour, 0);
        self.owe_turn(now, neighbour, urgency);
        (Next::Sender, Hold::Nothing)
    }

    /// Queues a turn for `neighbour`, and returns whether it was owed none before.
    pub(super) fn owe_turn(&mut self, now: Instant, neighbour: NodeId, urgency: Urgency) -> bool {
        let handling = self.turn_for(neighbour, urgency);
        let is_new = self.queue.iter().all(|waiting| waiting.handling.tag != handling.tag);
        self.push(now, neighbour, Body::Turn, handling);
        is_new
    }

    fn turn_for(&self, to: NodeId, urgency: Urgency) -> Handling {
        let need = if urgency.is_background() { Need::Routine } else { Need::Raised };
        Handling { need, ..Handling::new(Tag { from: self.us, to, subject: Subject::Turn }, urgency, Awaits::Nothing) }
    }

    pub(super) fn marks(&self, now: Instant, next: Next) -> Marks {
        // Between a master's polls no request waits, and the partner must know all the same that one will follow.
        let is_polling = self.neighbours.partner_in_lead().is_some_and(|partner| partner.are_we_polling(now));
        let backlog = if is_polling { Backlog::Foreground } else { self.backlog(now) };
        Marks { rank: self.neighbours.our_rank(), backlog, next }
    }

    /// What this node could send if it had a turn.
    pub(super) fn backlog(&self, now: Instant) -> Backlog {
        let ready =
            self.queue.iter().filter(|waiting| self.affordable_at(now, waiting.handling.need, waiting.len()) <= now);
        match ready.map(|waiting| waiting.handling.urgency).filter(|&urgency| urgency != Urgency::Answer).min() {
            None => Backlog::Empty,
            Some(Urgency::Request) => Backlog::Foreground,
            Some(_) => Backlog::Background,
        }
    }

    pub(super) fn broadcasts(&self, now: Instant) -> Broadcasts {
        self.queue.broadcasts(now, self.modem.round_trip() * 5 / 2)
    }

    pub(super) fn affordable_at(&self, now: Instant, need: Need, packet_len: usize) -> Instant {
        self.duty.as_ref().map_or(now, |duty| duty.allowed_at(now, need, self.modem.airtime(packet_len)))
    }
}
