//! The requests that one peer has made of this node.
//!
//! A lane admits requests in rising order only. That one number is what keeps a request from
//! running twice or after a newer one, and it is kept for as long as both nodes run. The stored
//! replies only save the requester from a lost one.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use super::call_index::CallIndex;
use crate::engine::call::{Call, CallId, Destination, EndpointId, Master};
use crate::engine::context::Context;
use crate::engine::event::{PacketDrop, PathRole};
use crate::engine::recent::Recent;
use crate::engine::safeguard::Safeguard;
use crate::wire::NodeId;
use crate::wire::link::{Class, Failure, Lane, Message, Outcome, Reply, Request, RequestId, SendNumber, Signal};

/// The first 32-bit id is widened to a number near this, so that no later one reaches either end of the 64-bit range.
const ORIGIN: u64 = 1 << 48;
const MAX_EARLY: usize = 256;
const STORED_REPLIES: usize = 256;
/// The send number in a signal that answers no send of its request, and so must not be timed. No queued request is sent
/// this often.
const NO_SEND: SendNumber = SendNumber(u8::MAX);

pub struct Responder {
    peer: NodeId,
    /// The highest id so far, from which the next ones are widened.
    highest: Option<u64>,
    /// The last id that each lane has admitted.
    admitted: HashMap<Lane, u64>,
    /// Requests that have overtaken the one before them.
    early: BTreeMap<(Lane, u64), Arrived>,
    working: BTreeMap<CallId, (Admission, Interest)>,
    done: Recent<(Admission, Outcome), STORED_REPLIES>,
    /// A cancel can overtake its request.
    cancelled: Recent<RequestId, 16>,
    pub calls: CallIndex,
}

/// A request as it arrived.
pub struct Arrived {
    pub request: Request,
    /// `None` if the request is addressed to the origin of a request of ours that is no longer known.
    pub destination: Option<Destination>,
    pub path: PathRole,
    pub at: Instant,
    /// `None` if the request's deadline had passed when it came.
    pub expires: Option<Instant>,
}

struct Admission {
    id: RequestId,
    lane: Lane,
    class: Class,
    at: Instant,
    first_send: SendNumber,
    last_send: SendNumber,
    /// Where the requester listens: the path of the last send.
    path: PathRole,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Interest {
    Awaited,
    Abandoned,
}

impl Responder {
    pub fn new(peer: NodeId) -> Self {
        Self {
            peer,
            highest: None,
            admitted: HashMap::new(),
            early: BTreeMap::new(),
            working: BTreeMap::new(),
            done: Recent::default(),
            cancelled: Recent::default(),
            calls: CallIndex::default(),
        }
    }

    /// Admits a request, or keeps it until its predecessor has come. For a repeated one, returns the message that
    /// answers it.
    pub fn hear(&mut self, cx: &mut Context, arrived: Arrived) -> Result<Option<Message>, PacketDrop> {
        let Request { id, lane, class, .. } = arrived.request;
        let number = id.widen(self.highest.unwrap_or(ORIGIN));
        if number <= self.last_admitted(lane) && cx.has(Safeguard::DuplicateDetection) {
            return if class.is_one_way(arrived.request.target) { Ok(None) } else { self.hear_again(&arrived) };
        }
        arrived.expires.ok_or(PacketDrop::Expired)?;
        if class.plain() == Class::Poll && self.early.range((lane, number + 1)..=(lane, u64::MAX)).next().is_some() {
            return Err(PacketDrop::Overtaken);
        }
        self.highest = self.highest.max(Some(number));
        self.replace_polls(cx, lane, number);
        if self.early.len() >= MAX_EARLY && !self.is_in_order(number, &arrived.request) {
            return Err(PacketDrop::QueueFull);
        }
        let gap_before = self.gap(lane);
        self.early.insert((lane, number), arrived);
        while let Some((number, arrived)) = self.next_in_order(lane) {
            self.admit(cx, number, arrived);
        }
        // A posted frame is acknowledged only when its turn on the line comes. A stream that had to wait so long to
        // learn of a loss would fall further behind with each one, so it is told at once where a gap begins.
        let gap = self.gap(lane).filter(|gap| class.plain() == Class::Post && Some(*gap) != gap_before);
        Ok(gap.map(|admitted| Message::Signal(Signal::Working(admitted, NO_SEND))))
    }

    /// The last request that `lane` has admitted, if it still waits for its bus and later ones wait for a lost one.
    fn gap(&self, lane: Lane) -> Option<RequestId> {
        self.early.range((lane, 0)..=(lane, u64::MAX)).next()?;
        let admitted = RequestId::truncate(self.last_admitted(lane));
        self.working.values().any(|(admission, _)| admission.id == admitted).then_some(admitted)
    }

    fn hear_again(&mut self, Arrived { request, path, .. }: &Arrived) -> Result<Option<Message>, PacketDrop> {
        let Request { id, send, .. } = *request;
        let working = self.working.values_mut().map(|(admission, _)| (admission, None));
        let done = self.done.iter_mut().map(|(admission, outcome)| (admission, Some(&*outcome)));
        let (admission, outcome) =
            working.chain(done).find(|(known, _)| known.id == id).ok_or(PacketDrop::Overtaken)?;
        // The second copy of a packet that was sent twice needs no answer.
        if admission.last_send == send {
            return Ok(None);
        }
        (admission.last_send, admission.path) = (send, *path);
        Ok(Some(match outcome {
            None => Message::Signal(Signal::Working(id, send)),
            Some(outcome) => Message::Reply(Reply { id, send, held: None, outcome: outcome.clone() }),
        }))
    }

    /// A master asks one thing at a time, so request `number` shows that it has given up its earlier polls.
    fn replace_polls(&mut self, cx: &mut Context, lane: Lane, number: u64) {
        let is_replaced = |admission: &Admission| (admission.lane, admission.class) == (lane, Class::Poll);
        self.abandon(cx, is_replaced);
        self.done.retain(|(admission, _)| !is_replaced(admission));
        self.early.retain(|&key, early| {
            let is_replaced = ((lane, 0)..(lane, number)).contains(&key) && early.request.class.plain() == Class::Poll;
            !is_replaced && early.expires.is_some_and(|expires| cx.now < expires)
        });
    }

    fn last_admitted(&self, lane: Lane) -> u64 {
        self.admitted.get(&lane).copied().unwrap_or(0)
    }

    /// A request names its predecessor only for as long as that one is still being sent.
    fn is_in_order(&self, number: u64, request: &Request) -> bool {
        request.after.is_none_or(|after| after.widen(number) <= self.last_admitted(request.lane))
    }

    /// The oldest request of `lane` that need not wait. Any before it have been given up by their sender.
    fn next_in_order(&mut self, lane: Lane) -> Option<(u64, Arrived)> {
        let mut waiting = self.early.range((lane, 0)..=(lane, u64::MAX));
        let (&next, _) = waiting.find(|((_, number), early)| self.is_in_order(*number, &early.request))?;
        self.early.retain(|key, _| !((lane, 0)..next).contains(key));
        self.early.remove(&next).map(|arrived| (next.1, arrived))
    }

    fn admit(&mut self, cx: &mut Context, number: u64, Arrived { request, destination, path, at, expires }: Arrived) {
        let Request { id, send, lane, class, bus, target, payload, .. } = request;
        let (dated, class) = (if let Class::Dated(write) = class { Some(write) } else { None }, class.plain());
        let call = cx.new_call(EndpointId::Peer(self.peer));
        self.admitted.insert(lane, number);
        let admission = Admission { id, lane, class, at, first_send: send, last_send: send, path };
        if !class.is_one_way(target) {
            self.working.insert(call, (admission, Interest::Awaited));
            self.calls.note(bus, id, call);
        }
        let failure = match (destination, expires) {
            _ if self.cancelled.iter().any(|cancelled| *cancelled == id) => Failure::Overtaken,
            (_, None) => Failure::Expired,
            (None, _) => Failure::NoRoute,
            (Some(destination), Some(expires)) => {
                let (master, answer_len, resent_by) = (Master::Only, 0, dated.and_then(|write| write.master));
                let heard = dated.and_then(|write| expires.checked_sub(write.life())).unwrap_or(at);
                return cx.ask(Call {
                    id: call,
                    lane,
                    master,
                    class,
                    bus,
                    destination,
                    payload,
                    answer_len,
                    heard,
                    resent_by,
                    expires,
                });
            }
        };
        cx.finish(call, call.origin, Outcome::Failed(failure));
    }

    pub fn hear_cancel(&mut self, cx: &mut Context, id: RequestId) {
        self.cancelled.push(id);
        self.abandon(cx, |admission| admission.id == id);
    }

    /// Returns the path to send the reply on, the class of its request, and the reply.
    pub fn conclude(&mut self, now: Instant, call: CallId, outcome: Outcome) -> Option<(PathRole, Class, Reply)> {
        let (admission, interest) = self.working.remove(&call)?;
        let Admission { id, class, first_send: send, at, path, .. } = admission;
        self.done.push((admission, outcome.clone()));
        // The requester counts a late answer and a silent device, and has no use for the rest.
        let is_news =
            interest == Interest::Awaited || matches!(outcome, Outcome::Answered(_) | Outcome::Failed(Failure::Silent));
        is_news.then(|| (path, class, Reply { id, send, held: Some(now - at), outcome }))
    }

    /// Abandons the requests of the peer's old run, for which nobody waits. What that run posted is still delivered.
    pub fn peer_restarted(&mut self, cx: &mut Context) {
        self.abandon(cx, |admission| admission.class != Class::Post);
        *self = Self::new(self.peer);
    }

    fn abandon(&mut self, cx: &mut Context, matches: impl Fn(&Admission) -> bool) {
        for (call, (admission, interest)) in &mut self.working {
            if *interest == Interest::Awaited && matches(admission) {
                *interest = Interest::Abandoned;
                cx.abandon(*call);
            }
        }
    }
}
