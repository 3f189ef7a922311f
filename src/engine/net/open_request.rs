//! One request that has not ended, and when it is sent again.

use std::time::{Duration, Instant};

use super::clock::PeerClock;
use super::handling::{Handling, Subject};
use super::introduction::Introduction;
use super::outbound::Outbound;
use super::path::Path;
use super::support::Support;
use crate::config::Role;
use crate::engine::call::Call;
use crate::engine::event::PathRole;
use crate::engine::recent::Recent;
use crate::wire::link::{Class, Feature, Message, Request, RequestId, SendNumber, Target};

const BACK_OFF: f32 = 1.5;
const HELD_BACK_OFF: u32 = 3;
const LONGEST_BACK_OFF: Duration = Duration::from_secs(1);
/// Once the peer has said that it is working, the back-off goes on as after this many retries.
const RETRIES_WHEN_WORKING: u8 = 3;
/// A request that the peer has queued behind another waits this many times as long before it is sent again.
const QUEUED_FACTOR: u32 = 4;
const LEAST_WAIT: Duration = Duration::from_secs(2);

pub struct OpenRequest {
    pub id: RequestId,
    pub call: Call,
    pub target: Target,
    date: Date,
    /// `None` until the request has been sent to the peer's current run.
    sent: Option<Sent>,
    next_send: SendNumber,
    /// The send that has been made and has not left.
    leaving: Option<SendNumber>,
    sends: Recent<(SendNumber, PathRole, Instant), 8>,
}

/// Whether a request says when it was heard even if its master will not send it again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Date {
    /// It is a write from one of two centres, which the peer must put in order with those of the other.
    Stated,
    Omitted,
}

#[derive(Clone, Copy)]
struct Sent {
    first: Instant,
    reception: Reception,
    timer: Timer,
    retries: u8,
}

/// The timer for sending again. It runs from the moment when a send leaves, which on a radio may be long after the
/// send was made.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Timer {
    Unset,
    JustLeft,
    Due(Instant),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reception {
    Unknown,
    Admitted,
}

/// What is ahead of a request in its lane.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Position {
    First,
    BehindAdmitted,
    /// The peer may not have received this earlier request, and then holds back what follows it. So a missing answer
    /// is no sign of loss yet.
    After(RequestId),
}

impl OpenRequest {
    /// `role` is this node's.
    pub fn new(id: RequestId, call: Call, target: Target, role: Role) -> Self {
        let date = if role != Role::Unpaired && call.is_polled_write() { Date::Stated } else { Date::Omitted };
        Self { id, call, target, date, sent: None, next_send: SendNumber(0), leaving: None, sends: Recent::default() }
    }

    /// Leaves out what the peer has shown that it cannot read.
    pub fn fall_back(&mut self, peer: &Introduction) {
        if peer.support(Feature::Resends) == Support::Absent {
            self.call.resent_by = None;
        }
        if peer.support(Feature::Standby) == Support::Absent {
            self.date = Date::Omitted;
        }
    }

    /// The feature that the peer needs in order to read this request.
    pub fn feature(&self) -> Feature {
        if self.target == Target::Cache { Feature::Cache } else { self.call.bus.family().into() }
    }

    /// Whether the peer can read this request. A write that has a date waits until the peer has introduced itself:
    /// it may be the resend of a write that has run, or older than one that has.
    pub fn support(&self, peer: &Introduction) -> Support {
        match peer.support(Feature::Resends) {
            Support::NotKnownYet if self.call.resent_by.is_some() || self.date == Date::Stated => Support::NotKnownYet,
            _ => peer.support(self.feature()),
        }
    }

    /// Whether the request is one that gets no reply, and has left.
    pub fn is_gone(&self, out: &Outbound, peer: &PeerClock, path: &Path) -> bool {
        let tag = out.tag(peer.id, Subject::Request(self.id));
        self.is_one_way() && self.sent.is_some() && !out.is_under_way(tag, path.role)
    }

    fn is_one_way(&self) -> bool {
        self.call.class.is_one_way(self.target)
    }

    pub fn first_sent(&self) -> Option<Instant> {
        self.sent.map(|sent| sent.first)
    }

    /// When the request is given up. A stored write that has waited for a radio for half of its life is given up
    /// early, and its spool asks anew. Otherwise it would use its turn on a packet that expires on the way.
    pub fn expiry(&self) -> Instant {
        let is_waiting = matches!(self.call.class, Class::StoredWrite(_)) && !self.has_left();
        let early = self
            .first_sent()
            .filter(|_| is_waiting)
            .map(|made| made + LEAST_WAIT.max(self.call.expires.saturating_duration_since(made) / 2));
        early.map_or(self.call.expires, |early| early.min(self.call.expires))
    }

    pub fn has_left(&self) -> bool {
        self.sends.iter().next().is_some()
    }

    pub fn note_departure(&mut self, now: Instant, role: PathRole) {
        if let Some(send) = self.leaving.take() {
            self.sends.push((send, role, now));
        }
        if let Some(sent) = &mut self.sent {
            sent.timer = Timer::JustLeft;
        }
    }

    pub fn start_over(&mut self) {
        self.sent = None;
    }

    pub fn is_admitted(&self) -> bool {
        self.sent.is_some_and(|sent| sent.reception == Reception::Admitted)
    }

    pub fn admit(&mut self) {
        if let Some(sent) = &mut self.sent {
            sent.reception = Reception::Admitted;
        }
    }

    /// The peer has said that it is working: the device is slower than usual, and asking again soon would not help.
    pub fn note_working(&mut self) {
        if let Some(sent) = &mut self.sent {
            (sent.timer, sent.retries) = (Timer::Unset, sent.retries.max(RETRIES_WHEN_WORKING));
        }
    }

    pub fn hurry(&mut self, now: Instant) {
        if let Some(sent) = &mut self.sent {
            (sent.timer, sent.retries) = (Timer::Due(now), 0);
        }
    }

    /// Measures the path by an answer to `send`, which the peer had `held` for this long.
    pub fn time(&self, out: &Outbound, path: &mut Path, send: SendNumber, held: Duration, answer_len: usize) {
        if let Some(&(.., departure)) =
            self.sends.iter().find(|(number, role, _)| (*number, *role) == (send, path.role))
            && !self.may_wait_at_relay(path)
        {
            let took = out.cx.now.saturating_duration_since(departure).saturating_sub(held);
            path.measure(out, took, [self.call.payload.len(), answer_len]);
        }
    }

    /// Sends the request if that is due, allowing the device `service` for its answer. Returns the position of the
    /// lane's next request.
    pub fn advance(
        &mut self,
        out: &mut Outbound,
        peer: &PeerClock,
        path: &mut Path,
        position: Position,
        service: Duration,
    ) -> Position {
        let (now, tag) = (out.cx.now, out.tag(peer.id, Subject::Request(self.id)));
        let fresh = Sent { first: now, reception: Reception::Unknown, timer: Timer::Due(now), retries: 0 };
        let mut sent = self.sent.unwrap_or(fresh);
        let is_under_way = out.is_under_way(tag, path.role);
        match sent.timer {
            Timer::Due(due) if out.cx.wait_until(due) && (self.sent.is_none() || !is_under_way) => {
                sent.retries = sent.retries.saturating_add(self.sent.is_some().into());
                sent.timer = Timer::Unset;
                out.withdraw(tag);
                self.send(out, peer, path, position);
            }
            Timer::Due(_) => {}
            _ if matches!(position, Position::After(_)) => sent.timer = Timer::Unset,
            Timer::Unset if is_under_way => {}
            Timer::Unset | Timer::JustLeft => {
                let lens = [self.call.payload.len(), self.call.answer_len];
                if sent.timer == Timer::JustLeft && !self.may_wait_at_relay(path) {
                    path.expect(now, now + path.timeout(out, lens) + service);
                }
                let is_queued = position == Position::BehindAdmitted && sent.reception == Reception::Admitted;
                let pause = back_off(out, path, path.resend_timeout(out, lens) + service, sent.retries);
                let due = now + pause * if is_queued { QUEUED_FACTOR } else { 1 };
                out.cx.wake_at(due);
                sent.timer = Timer::Due(due);
            }
        }
        self.sent = Some(sent);
        match sent.reception {
            _ if self.is_one_way() => position,
            Reception::Unknown => Position::After(self.id),
            Reception::Admitted => Position::BehindAdmitted,
        }
    }

    /// Whether a relay may keep the request queued. If so, the time that its answer takes says nothing about the
    /// path.
    fn may_wait_at_relay(&self, path: &Path) -> bool {
        path.relay().is_some() && (self.call.class, self.target) == (Class::Post, Target::Everyone)
    }

    fn send(&mut self, out: &mut Outbound, peer: &PeerClock, path: &mut Path, position: Position) {
        let Call { lane, class, bus, heard, expires, resent_by, .. } = self.call;
        let life = expires.saturating_duration_since(heard);
        let class = match (resent_by, self.date) {
            (Some(master), _) => class.resendable(master, life),
            (None, Date::Stated) => class.dated(life),
            (None, Date::Omitted) => class,
        };
        let Some(deadline) = peer.deadline(expires) else { return };
        let after = if let Position::After(id) = position { Some(id) } else { None };
        let (id, send, target, payload) = (self.id, self.next_send, self.target, self.call.payload.clone());
        (self.leaving, self.next_send) = (Some(send), SendNumber(send.0.wrapping_add(1).max(1)));
        let message = Message::Request(Request { id, send, deadline, lane, after, class, bus, target, payload });
        let handling = Handling { expires: Some(expires), ..Handling::of(&message, out.us, peer.id) };
        path.send_with(out, peer, handling, message);
    }
}

fn back_off(out: &mut Outbound, path: &Path, timeout: Duration, retries: u8) -> Duration {
    // A radio backs off as a whole, and a loss or two there is no sign of overload.
    let retries = if path.is_radio(out) { retries.saturating_sub(RETRIES_WHEN_WORKING - 1) } else { retries };
    let pause = timeout.mul_f32(BACK_OFF.powi(retries.min(10).into())).min(LONGEST_BACK_OFF.max(2 * timeout));
    // A relay may be holding the request for its duty cycle, and then each repeat is wasted.
    let pause = pause.max(path.wait_at_relay().min(timeout * HELD_BACK_OFF.pow(retries.min(5).into())));
    // Beyond a relay of the first release, two senders that collided must not try again in step.
    pause + path.relay().map_or(Duration::ZERO, |_| out.cx.share_of(pause / 2))
}
