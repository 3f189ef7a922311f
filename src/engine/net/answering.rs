//! The requests that one peer has made of this node.
//!
//! A lane admits requests in rising order only. That one number is what keeps a request from
//! running twice or after a newer one, and it is kept for as long as both nodes run. The stored
//! replies only save the asker from a lost one.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Instant;

use super::asking::WINDOW;
use crate::engine::call::{Aim, Call, CallId, Place, Step};
use crate::engine::context::Context;
use crate::engine::recent::Recent;
use crate::engine::{DuplicateDetection, PacketDrop, PathRole};
use crate::wire::NodeId;
use crate::wire::link::{Class, Failure, Lane, Message, Outcome, Reply, Request, RequestId, SendNumber, Signal};

/// Far enough from both ends of the range that no count reaches either.
const ORIGIN: u64 = 1 << 48;

pub struct Answering {
    peer: NodeId,
    /// The highest id so far, from which the next ones are widened.
    highest: Option<u64>,
    lanes: HashMap<Lane, Queue>,
    working: BTreeMap<CallId, Lane>,
    /// For what this node sends to the asker.
    served: Recent<(CallId, RequestId), 64>,
    /// A cancel can overtake its request.
    cancelled: Recent<RequestId, 16>,
}

/// A request as it arrived.
pub struct Arrived {
    pub request: Request,
    /// `None` if it is for an asker that is no longer known.
    pub aim: Option<Aim>,
    pub path: PathRole,
    pub at: Instant,
    /// `None` if it came too late.
    pub expires: Option<Instant>,
}

#[derive(Default)]
struct Queue {
    latest: u64,
    /// Oldest first.
    records: VecDeque<Record>,
    /// Requests that have overtaken the one before them.
    early: BTreeMap<u64, Arrived>,
}

struct Record {
    id: RequestId,
    call: CallId,
    class: Class,
    at: Instant,
    first_send: SendNumber,
    last_send: SendNumber,
    /// Where the asker listens: the path of the last send.
    path: PathRole,
    stage: Stage,
}

#[derive(PartialEq, Eq)]
enum Stage {
    Working,
    Abandoned,
    Done(Outcome),
}

impl Answering {
    pub fn new(peer: NodeId) -> Self {
        let (lanes, working, served, cancelled) = Default::default();
        Self { peer, highest: None, lanes, working, served, cancelled }
    }

    pub fn request_of(&self, call: CallId) -> Option<RequestId> {
        self.served.iter().find(|(served, _)| *served == call).map(|(_, id)| *id)
    }

    /// Returns what to say at once, if the request is known.
    pub fn hear(
        &mut self,
        cx: &mut Context,
        arrived: Arrived,
        detection: DuplicateDetection,
    ) -> Result<Option<Message>, PacketDrop> {
        let Request { id, lane, class, .. } = arrived.request;
        let number = id.widen(self.highest.unwrap_or(ORIGIN));
        let queue = self.lanes.entry(lane).or_default();
        if number <= queue.latest && detection == DuplicateDetection::On {
            let record = queue.records.iter_mut().find(|record| record.id == id).ok_or(PacketDrop::Overtaken)?;
            return Ok(record.ask_again(&arrived));
        }
        arrived.expires.ok_or(PacketDrop::Expired)?;
        if class == Class::Poll && queue.early.range(number + 1..).next().is_some() {
            return Err(PacketDrop::Overtaken);
        }
        self.highest = self.highest.max(Some(number));
        queue.replace_polls(cx, number);
        queue.early.insert(number, arrived);
        if queue.early.len() > 2 * WINDOW {
            queue.early.pop_first();
        }
        while let Some((number, arrived)) = self.lanes.get_mut(&lane).and_then(Queue::next_in_order) {
            self.admit(cx, number, arrived);
        }
        Ok(None)
    }

    fn admit(&mut self, cx: &mut Context, number: u64, Arrived { request, aim, path, at, expires }: Arrived) {
        let Request { id, send, lane, class, bus, payload, .. } = request;
        let call = cx.new_call(Place::Peer(self.peer));
        let queue = self.lanes.entry(lane).or_default();
        queue.latest = queue.latest.max(number);
        queue.forget_old();
        queue.records.push_back(Record {
            id,
            call,
            class,
            at,
            first_send: send,
            last_send: send,
            path,
            stage: Stage::Working,
        });
        self.working.insert(call, lane);
        self.served.push((call, id));
        let refusal = |failure| Step::Finish(call, call.origin, Outcome::Failed(failure));
        cx.steps.push_back(match (aim, expires.filter(|&expires| cx.now < expires)) {
            _ if self.cancelled.iter().any(|cancelled| *cancelled == id) => refusal(Failure::Overtaken),
            (_, None) => refusal(Failure::Expired),
            (None, _) => refusal(Failure::NoRoute),
            (Some(aim), Some(expires)) => {
                Step::Ask(Call { id: call, lane, class, bus, aim, payload, answer_len: 0, expires })
            }
        });
    }

    pub fn hear_cancel(&mut self, cx: &mut Context, id: RequestId) {
        self.cancelled.push(id);
        for lane in self.working.values() {
            let records = self.lanes.get_mut(lane).into_iter().flat_map(|queue| &mut queue.records);
            records.filter(|record| record.id == id).for_each(|record| record.abandon(cx));
        }
    }

    /// Returns the reply, and the path to send it on.
    pub fn conclude(&mut self, now: Instant, call: CallId, outcome: Outcome) -> Option<(PathRole, Message)> {
        let queue = self.lanes.get_mut(&self.working.remove(&call)?)?;
        let record = queue.records.iter_mut().find(|record| record.call == call)?;
        let stage = std::mem::replace(&mut record.stage, Stage::Done(outcome.clone()));
        // The asker counts a late answer and a silent device, and has no use for the rest.
        let is_news =
            stage == Stage::Working || matches!(outcome, Outcome::Answered(_) | Outcome::Failed(Failure::Silent));
        let reply = Reply { id: record.id, send: record.first_send, held: Some(now - record.at), outcome };
        is_news.then_some((record.path, Message::Reply(reply)))
    }

    /// Nobody waits for the old run's requests. What it posted is still delivered.
    pub fn peer_restarted(&mut self, cx: &mut Context) {
        for (call, lane) in &self.working {
            let records = self.lanes.get_mut(lane).into_iter().flat_map(|queue| &mut queue.records);
            records
                .filter(|record| record.call == *call && record.class != Class::Post)
                .for_each(|record| record.abandon(cx));
        }
        *self = Self::new(self.peer);
    }
}

impl Queue {
    /// A master asks one thing at a time, so request `number` shows that it has given up earlier polls.
    fn replace_polls(&mut self, cx: &mut Context, number: u64) {
        self.records.iter_mut().filter(|record| record.class == Class::Poll).for_each(|record| record.abandon(cx));
        self.early.retain(|&early, arrived| early >= number || arrived.request.class != Class::Poll);
    }

    /// The oldest early request whose predecessor has been admitted, or is no longer being sent.
    fn next_in_order(&mut self) -> Option<(u64, Arrived)> {
        let follows =
            |number, arrived: &Arrived| arrived.request.after.is_none_or(|after| after.widen(number) <= self.latest);
        let (&number, _) = self.early.iter().find(|(number, arrived)| follows(**number, arrived))?;
        self.early = self.early.split_off(&number);
        self.early.pop_first()
    }

    /// Makes room for one more record.
    fn forget_old(&mut self) {
        let mut newer = self.records.len();
        self.records.retain(|record| {
            newer -= 1;
            !matches!(record.stage, Stage::Done(_)) || record.class != Class::Poll && newer + 1 < WINDOW
        });
    }
}

impl Record {
    /// The second copy of a packet that was sent twice needs no answer.
    fn ask_again(&mut self, Arrived { request, path, .. }: &Arrived) -> Option<Message> {
        if std::mem::replace(&mut self.last_send, request.send) == request.send {
            return None;
        }
        self.path = *path;
        Some(match &self.stage {
            Stage::Working | Stage::Abandoned => Message::Signal(Signal::Working(self.id, request.send)),
            Stage::Done(outcome) => {
                Message::Reply(Reply { id: self.id, send: request.send, held: None, outcome: outcome.clone() })
            }
        })
    }

    fn abandon(&mut self, cx: &mut Context) {
        if self.stage == Stage::Working {
            self.stage = Stage::Abandoned;
            cx.steps.push_back(Step::Abandon(self.call));
        }
    }
}
