//! The requests that this node has made of one peer, until each is answered, cancelled or dead.
//!
//! The asking end does all the retransmitting. In each lane only the oldest request has a timer:
//! the others wait behind it at the far end, so their silence means nothing yet.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::clock::Acquaintance;
use super::estimate::Estimate;
use super::path::Path;
use super::post::{Handling, Post, Subject, Tag};
use crate::engine::PathRole;
use crate::engine::call::{Call, CallId, Place, Step};
use crate::engine::context::Context;
use crate::engine::recent::Recent;
use crate::wire::NodeId;
use crate::wire::link::{
    Class, Failure, Lane, Message, Outcome, Reply, Request, RequestId, SendNumber, Signal, Target,
};

/// How far a lane may run ahead of its oldest open request. The far end keeps as many replies.
pub const WINDOW: usize = 8;
const MAX_PER_LANE: usize = 256;
/// Just short of where the 32 bits on the wire wrap, so that every node does that in its first minutes.
const FIRST_ID: u64 = u32::MAX as u64 - 100;
/// What a device is given for its answer until one has been timed.
const FIRST_SERVICE: Duration = Duration::from_millis(50);
/// A device that takes longer is asked after, so that a dead path is not taken for a slow device.
const LONGEST_SERVICE: Duration = Duration::from_secs(1);
const BACK_OFF: f32 = 1.5;
const LONGEST_BACK_OFF: Duration = Duration::from_secs(1);

pub struct Asking {
    peer: NodeId,
    next_id: u64,
    /// No lane is empty.
    lanes: BTreeMap<Lane, Queue>,
    /// For what the peer sends to the asker.
    ended: Recent<(RequestId, CallId), 64>,
    /// Those that ended without a reply, which may still come.
    unanswered: Recent<(RequestId, CallId), 16>,
    /// The peer is told of these, unless the lane's next request does it.
    cancelled: Vec<(Lane, RequestId)>,
    /// How long the peer's devices take.
    service: Option<Estimate>,
}

#[derive(Default)]
struct Queue {
    open: VecDeque<Open>,
    taken: usize,
}

struct Open {
    id: RequestId,
    /// Its place among all that its lane has taken.
    turn: usize,
    call: Call,
    target: Target,
    stage: Stage,
    next_send: SendNumber,
    sends: Recent<(SendNumber, PathRole, Instant), 8>,
}

#[derive(Clone, Copy)]
enum Stage {
    Unsent,
    Sent(Sent),
}

#[derive(Clone, Copy)]
struct Sent {
    first: Instant,
    reception: Reception,
    /// `None` until it is the oldest in its lane.
    resend_at: Option<Instant>,
    retries: i32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reception {
    Unknown,
    Admitted,
}

impl Asking {
    pub fn new(peer: NodeId) -> Self {
        let (lanes, ended, unanswered, cancelled) = Default::default();
        Self { peer, next_id: FIRST_ID, lanes, ended, unanswered, cancelled, service: None }
    }

    pub fn len(&self) -> usize {
        self.lanes.values().map(|queue| queue.open.len()).sum()
    }

    pub fn call_of(&self, id: RequestId) -> Option<CallId> {
        let open = self.lanes.values().flat_map(|queue| &queue.open).map(|open| (open.id, open.call.id));
        open.chain(self.ended.iter().copied()).find(|(known, _)| *known == id).map(|(_, call)| call)
    }

    pub fn push(&mut self, cx: &mut Context, call: Call, target: Target) {
        let queue = self.lanes.entry(call.lane).or_default();
        if queue.open.len() == MAX_PER_LANE {
            return self.finish(cx, call.id, Outcome::Failed(Failure::Busy));
        }
        let (id, turn) = (RequestId::truncate(self.next_id), queue.taken);
        let (stage, next_send, sends) = (Stage::Unsent, SendNumber(0), Recent::default());
        self.next_id += 1;
        queue.taken += 1;
        queue.open.push_back(Open { id, turn, call, target, stage, next_send, sends });
    }

    pub fn cancel(&mut self, post: &mut Post, call: CallId) {
        let Some(open) = self.end(post, |open| open.call.id == call) else { return };
        self.give_up(post.cx, &open, Failure::Overtaken);
        if let Stage::Sent(_) = open.stage {
            self.cancelled.push((open.call.lane, open.id));
        }
    }

    pub fn hear_reply(&mut self, post: &mut Post, path: &mut Path, reply: Reply) {
        let answer_len = if let Outcome::Answered(payload) = &reply.outcome { payload.len() } else { 0 };
        self.admit(post, path, reply.id, reply.send, reply.held.unwrap_or_default(), answer_len);
        if let Some(open) = self.end(post, |open| open.id == reply.id) {
            if let (Some(held), Outcome::Answered(_)) = (reply.held, &reply.outcome) {
                Estimate::update(&mut self.service, held.min(LONGEST_SERVICE));
            }
            self.finish(post.cx, open.call.id, reply.outcome);
        } else if let Some((_, call)) = self.unanswered.take(|(id, _)| *id == reply.id) {
            self.finish(post.cx, call, reply.outcome);
        }
    }

    pub fn hear_working(&mut self, post: &mut Post, path: &mut Path, id: RequestId, send: SendNumber) {
        self.admit(post, path, id, send, Duration::ZERO, 0);
    }

    /// The peer has this request, and so all that were before it in its lane.
    fn admit(
        &mut self,
        post: &Post,
        path: &mut Path,
        id: RequestId,
        send: SendNumber,
        held: Duration,
        answer_len: usize,
    ) {
        for queue in self.lanes.values_mut() {
            let Some(at) = queue.open.iter().position(|open| open.id == id) else { continue };
            for open in queue.open.iter_mut().take(at + 1) {
                if let Stage::Sent(sent) = &mut open.stage {
                    sent.reception = Reception::Admitted;
                }
            }
            let open = &queue.open[at];
            if let Some(&(.., departure)) =
                open.sends.iter().find(|(number, role, _)| (*number, *role) == (send, path.role))
            {
                let took = post.cx.now.saturating_duration_since(departure).saturating_sub(held);
                path.measure(post, took, [open.call.payload.len(), answer_len]);
            }
        }
    }

    /// The path has changed or recovered, so waiting out the back-off would waste time.
    pub fn hurry(&mut self, now: Instant) {
        for queue in self.lanes.values_mut() {
            if let Some(Open { stage: Stage::Sent(sent), .. }) = queue.open.front_mut() {
                (sent.resend_at, sent.retries) = (Some(now), 0);
            }
        }
    }

    /// What left before the peer's new run began may have been carried out by the old one.
    pub fn peer_restarted(&mut self, post: &mut Post, by: Option<Instant>) {
        let in_doubt = |open: &Open| match open.stage {
            _ if matches!(open.target, Target::Asker(_)) => true,
            Stage::Unsent => false,
            Stage::Sent(sent) => by.is_none_or(|by| sent.first < by),
        };
        while let Some(open) = self.end(post, in_doubt) {
            self.give_up(post.cx, &open, Failure::Interrupted);
        }
        self.lanes.values_mut().flat_map(|queue| &mut queue.open).for_each(|open| open.stage = Stage::Unsent);
    }

    /// `path` is the one to send on, if one works.
    pub fn advance(&mut self, post: &mut Post, peer: &Acquaintance, path: Option<&mut Path>) {
        let now = post.cx.now;
        while let Some(open) = self.end(post, |open| open.call.expires <= now) {
            self.give_up(post.cx, &open, Failure::Expired);
        }
        if let Some(expiry) = self.lanes.values().flat_map(|queue| &queue.open).map(|open| open.call.expires).min() {
            post.cx.wake_at(expiry);
        }
        let cancelled = std::mem::take(&mut self.cancelled);
        let Some(path) = path else { return };
        for (lane, id) in cancelled {
            let replaces = |open: &Open| matches!(open.stage, Stage::Unsent) && open.call.class == Class::Poll;
            if !self.lanes.get(&lane).is_some_and(|queue| queue.open.iter().any(replaces)) {
                path.send(post, peer, Message::Signal(Signal::Cancel(id)));
            }
        }
        let service = self.service.map_or(FIRST_SERVICE, |service| service.mean + 3 * service.deviation);
        self.lanes.values_mut().for_each(|queue| queue.advance(post, peer, path, service.min(LONGEST_SERVICE)));
    }

    /// Removes the oldest request that matches.
    fn end(&mut self, post: &mut Post, matches: impl Fn(&Open) -> bool) -> Option<Open> {
        let open =
            self.lanes.values_mut().find_map(|queue| queue.open.remove(queue.open.iter().position(&matches)?))?;
        self.lanes.retain(|_, queue| !queue.open.is_empty());
        self.ended.push((open.id, open.call.id));
        post.withdraw(Tag(self.peer, Subject::Request(open.id)));
        Some(open)
    }

    fn give_up(&mut self, cx: &mut Context, open: &Open, failure: Failure) {
        self.unanswered.push((open.id, open.call.id));
        self.finish(cx, open.call.id, Outcome::Failed(failure));
    }

    fn finish(&self, cx: &mut Context, call: CallId, outcome: Outcome) {
        cx.steps.push_back(Step::Finish(call, Place::Peer(self.peer), outcome));
    }
}

impl Queue {
    fn advance(&mut self, post: &mut Post, peer: &Acquaintance, path: &mut Path, service: Duration) {
        let Some(oldest) = self.open.front().map(|open| open.turn) else { return };
        let mut after = None;
        for open in self.open.iter_mut().take_while(|open| open.turn < oldest + WINDOW) {
            let is_oldest = open.turn == oldest;
            let (mut sent, departure) = match open.stage {
                Stage::Unsent => {
                    let sent = Sent { first: post.cx.now, reception: Reception::Unknown, resend_at: None, retries: 0 };
                    (sent, Some(open.send(post, peer, path, after)))
                }
                Stage::Sent(sent @ Sent { resend_at: Some(due), .. }) if post.cx.reached(due) => {
                    (Sent { retries: sent.retries.saturating_add(1), ..sent }, Some(open.send(post, peer, path, after)))
                }
                Stage::Sent(sent) => (sent, None),
            };
            if is_oldest && (departure.is_some() || sent.resend_at.is_none()) {
                let timeout = path.timeout(post, [open.call.payload.len(), open.call.answer_len]) + service;
                let from = departure.unwrap_or(post.cx.now);
                if departure.is_some() {
                    path.expect(from + timeout);
                }
                let due = from + back_off(post, path, timeout, sent.retries);
                post.cx.wake_at(due);
                sent.resend_at = Some(due);
            }
            open.stage = Stage::Sent(sent);
            if sent.reception == Reception::Unknown {
                after = Some(open.id);
            }
        }
    }
}

fn back_off(post: &mut Post, path: &Path, timeout: Duration, retries: i32) -> Duration {
    let pause = timeout.mul_f32(BACK_OFF.powi(retries.min(10))).min(LONGEST_BACK_OFF.max(2 * timeout));
    // Two senders whose packets collided must not try again in step.
    pause + if path.is_shared(post) { post.cx.share_of(pause / 2) } else { Duration::ZERO }
}

impl Open {
    /// Returns when it begins to leave.
    fn send(&mut self, post: &mut Post, peer: &Acquaintance, path: &mut Path, after: Option<RequestId>) -> Instant {
        let Call { lane, class, bus, expires, .. } = self.call;
        let Some(deadline) = peer.deadline(expires) else { return post.cx.now };
        let (id, send, target, payload) = (self.id, self.next_send, self.target, self.call.payload.clone());
        self.next_send = SendNumber(send.0.wrapping_add(1).max(1));
        let message = Message::Request(Request { id, send, deadline, lane, after, class, bus, target, payload });
        let handling = Handling { expires: Some(expires), ..Handling::of(&message, peer.id) };
        let departure = path.send_with(post, peer, handling, message);
        self.sends.push((send, path.role, departure));
        departure
    }
}
