//! The requests that this node has made of one peer, until each is answered, cancelled or dead.
//!
//! The requester does all the retransmitting.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use super::call_index::CallIndex;
use super::clock::PeerClock;
use super::handling::Subject;
use super::introduction::Introduction;
use super::open_request::{OpenRequest, Position};
use super::outbound::Outbound;
use super::path::{Demand, Path};
use super::service_time::ServiceTime;
use super::support::Support;
use crate::engine::call::{Call, CallId, EndpointId};
use crate::engine::context::Context;
use crate::engine::event::{Event, PathRole, PeerEvent};
use crate::engine::recent::Recent;
use crate::wire::NodeId;
use crate::wire::link::{Class, Failure, Lane, Message, Outcome, Reply, RequestId, SendNumber, Signal, Target};

/// How many requests of one lane are under way for one station, and how many the peer may not have yet.
const WINDOW: usize = 8;
/// The same for posted frames that go straight over UDP, where they may come at a line's full speed.
const POSTED_WINDOW: usize = 32;
const MAX_PER_LANE: usize = 256;
/// The first id is just short of where the 32 bits in a packet wrap. Every node then wraps in its first minutes, and
/// a fault there cannot stay hidden.
const FIRST_ID: u64 = u32::MAX as u64 - 100;

pub struct Requester {
    peer: NodeId,
    next_id: u64,
    /// The open requests of each lane, oldest first. No lane is empty.
    lanes: BTreeMap<Lane, Vec<OpenRequest>>,
    /// Requests that ended without a reply, which may still come.
    unanswered: Recent<(RequestId, CallId), 16>,
    /// Cancelled requests that the peer has yet to be told of. A new poll in the same lane tells it too.
    cancelled: Vec<(Lane, RequestId)>,
    service: ServiceTime,
    pub calls: CallIndex,
}

impl Requester {
    pub fn new(peer: NodeId) -> Self {
        Self {
            peer,
            next_id: FIRST_ID,
            lanes: BTreeMap::new(),
            unanswered: Recent::default(),
            cancelled: Vec::new(),
            service: ServiceTime::default(),
            calls: CallIndex::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.lanes.values().map(Vec::len).sum()
    }

    pub fn push(&mut self, cx: &mut Context, call: Call, target: Target) {
        if self.lanes.get(&call.lane).is_some_and(|lane| lane.len() == MAX_PER_LANE) {
            return self.finish(cx, call.id, Outcome::Failed(Failure::Busy));
        }
        let id = self.new_id();
        self.calls.note(call.bus, id, call.id);
        self.lanes.entry(call.lane).or_default().push(OpenRequest::new(id, call, target, cx.routes.pairs.role));
    }

    pub fn new_id(&mut self) -> RequestId {
        self.next_id += 1;
        RequestId::truncate(self.next_id - 1)
    }

    /// Fails the requests that need a feature which the peer lacks. Returns whether others wait for the peer's
    /// introduction.
    pub fn screen(&mut self, out: &mut Outbound, peer: &PeerClock, introduction: &Introduction) -> Demand {
        self.requests_mut().for_each(|request| request.fall_back(introduction));
        let support = |request: &OpenRequest| request.support(introduction);
        while let Some(request) = self.remove(out, |request| support(request) == Support::Absent) {
            out.cx.events.push_back(Event::Peer(peer.name.clone(), PeerEvent::TooOld(request.feature())));
            self.give_up(out.cx, &request, Failure::NoRoute);
        }
        let waits = self.lanes.values().flatten().any(|request| support(request) == Support::NotKnownYet);
        if waits { Demand::Waiting } else { Demand::Idle }
    }

    pub fn cancel(&mut self, out: &mut Outbound, call: CallId) {
        let Some(request) = self.remove(out, |request| request.call.id == call) else { return };
        self.give_up(out.cx, &request, Failure::Overtaken);
        if request.has_left() && request.target != Target::Cache {
            self.cancelled.push((request.call.lane, request.id));
        }
    }

    pub fn hear_reply(&mut self, out: &mut Outbound, path: &mut Path, reply: Reply) {
        self.note_admission(reply.id);
        if let Some(request) = self.remove(out, |request| request.id == reply.id) {
            let answer = if let Outcome::Answered(payload) = &reply.outcome { Some(payload) } else { None };
            request.time(out, path, reply.send, reply.held.unwrap_or_default(), answer.map_or(0, Vec::len));
            if let Some(held) = answer.and(reply.held) {
                self.service.update(&request.call, held);
            }
            self.finish(out.cx, request.call.id, reply.outcome);
        } else if let Some((_, call)) = self.unanswered.take(|(id, _)| *id == reply.id) {
            self.finish(out.cx, call, reply.outcome);
        }
    }

    pub fn hear_working(&mut self, out: &Outbound, path: &mut Path, id: RequestId, send: SendNumber) {
        if let Some(request) = self.note_admission(id) {
            request.time(out, path, send, Duration::ZERO, 0);
            request.note_working();
        }
    }

    /// A send of request `id` has begun to leave on path `role`.
    pub fn note_departure(&mut self, now: Instant, role: PathRole, id: RequestId) {
        if let Some(request) = self.requests_mut().find(|request| request.id == id) {
            request.note_departure(now, role);
        }
    }

    /// Notes that the peer has admitted request `id`, and with it all that were before it in its lane.
    fn note_admission(&mut self, id: RequestId) -> Option<&mut OpenRequest> {
        self.lanes.values_mut().find_map(|lane| {
            let at = lane.iter().position(|request| request.id == id)?;
            lane[..=at].iter_mut().for_each(OpenRequest::admit);
            lane.get_mut(at)
        })
    }

    /// Has all requests sent again now. The path has changed or recovered, so waiting out the back-off would waste
    /// time.
    pub fn hurry(&mut self, now: Instant) {
        self.requests_mut().for_each(|request| request.hurry(now));
    }

    /// The peer's new run began no later than `by`. What left before that, the old one may have carried out.
    pub fn peer_restarted(&mut self, out: &mut Outbound, by: Option<Instant>) {
        let in_doubt = |request: &OpenRequest| {
            let left_earlier = request.first_sent().is_some_and(|sent| by.is_none_or(|by| sent < by));
            left_earlier || matches!(request.target, Target::OriginOf(_))
        };
        while let Some(request) = self.remove(out, in_doubt) {
            self.give_up(out.cx, &request, Failure::Interrupted);
        }
        self.requests_mut().for_each(OpenRequest::start_over);
    }

    /// Gives up the expired requests, and sends what is due. `path` is `None` while the peer is down.
    pub fn advance(
        &mut self,
        out: &mut Outbound,
        peer: &PeerClock,
        introduction: &Introduction,
        path: Option<&mut Path>,
    ) {
        let now = out.cx.now;
        while let Some(request) = self.remove(out, |request| request.expiry() <= now) {
            self.give_up(out.cx, &request, Failure::Expired);
        }
        if let Some(expiry) = self.lanes.values().flatten().map(OpenRequest::expiry).min() {
            out.cx.wake_at(expiry);
        }
        let cancelled = std::mem::take(&mut self.cancelled);
        let Some(path) = path else { return };
        for (lane, id) in cancelled {
            let replaces = |request: &OpenRequest| request.first_sent().is_none() && request.call.class == Class::Poll;
            if !self.lanes.get(&lane).is_some_and(|lane| lane.iter().take(WINDOW).any(replaces)) {
                path.send(out, peer, Message::Signal(Signal::Cancel(id)));
            }
        }
        let allowance = if path.is_shared(out) { ServiceTime::cautious_allowance } else { ServiceTime::allowance };
        let is_direct = !path.is_radio(out) && path.relay().is_none();
        for lane in self.lanes.values_mut() {
            let mut position = Position::First;
            let is_readable = |request: &&mut OpenRequest| request.support(introduction) == Support::Present;
            let is_posted = is_direct && lane.iter().all(|request| request.call.class == Class::Post);
            let window = if is_posted { POSTED_WINDOW } else { WINDOW };
            let (len, mut stations) = (under_way(lane, window), RequestsPerTarget::default());
            for (at, request) in lane.iter_mut().take(len).take_while(is_readable).enumerate() {
                // In a long lane, an admitted request behind another for the same station is not sent again, since
                // the peer can hardly have finished it.
                let may_rest = len > WINDOW && stations.add(request.target) > 1 && at >= WINDOW;
                if !(may_rest && request.is_admitted()) {
                    position = request.advance(out, peer, path, position, allowance(&self.service, &request.call));
                }
            }
        }
        while let Some(request) = self.lanes.values().flatten().find(|request| request.is_gone(out, peer, path)) {
            let (id, call) = (request.id, request.call.id);
            self.remove(out, |request| request.id == id);
            self.finish(out.cx, call, Outcome::Delivered);
        }
    }

    fn requests_mut(&mut self) -> impl Iterator<Item = &mut OpenRequest> {
        self.lanes.values_mut().flatten()
    }

    /// Removes the oldest request that matches.
    fn remove(&mut self, out: &mut Outbound, matches: impl Fn(&OpenRequest) -> bool) -> Option<OpenRequest> {
        let request = self.lanes.values_mut().find_map(|lane| Some(lane.remove(lane.iter().position(&matches)?)))?;
        self.lanes.retain(|_, lane| !lane.is_empty());
        out.withdraw(out.tag(self.peer, Subject::Request(request.id)));
        Some(request)
    }

    fn give_up(&mut self, cx: &mut Context, request: &OpenRequest, failure: Failure) {
        if request.first_sent().is_some() {
            self.unanswered.push((request.id, request.call.id));
        }
        self.finish(cx, request.call.id, Outcome::Failed(failure));
    }

    fn finish(&self, cx: &mut Context, call: CallId, outcome: Outcome) {
        cx.finish(call, EndpointId::Peer(self.peer), outcome);
    }
}

/// How many of a lane's requests may be sent. They are admitted in order, so one for a live station
/// takes along those ahead of it that wait for a blocked port.
fn under_way(lane: &[OpenRequest], window: usize) -> usize {
    if lane.len() <= window {
        return lane.len();
    }
    let mut stations = RequestsPerTarget::default();
    let due = lane.iter().zip(1..).filter(|(request, _)| stations.add(request.target) <= window);
    let admitted = lane.iter().take_while(|request| request.is_admitted()).count();
    due.fold(0, |_, (_, len)| len).min(admitted + window)
}

#[derive(Default)]
struct RequestsPerTarget(HashMap<Target, usize>);

impl RequestsPerTarget {
    /// Counts one more request for `target`, and returns how many that makes.
    fn add(&mut self, target: Target) -> usize {
        *self.0.entry(target).and_modify(|count| *count += 1).or_insert(1)
    }
}
