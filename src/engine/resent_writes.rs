//! Knowing a write again that comes by another way.
//!
//! A master's resend can meet a node that has just restarted, or the other centre of a pair, and only the device's
//! node then sees both sends. So that node remembers each write whose master may resend it, for twice the write's life.
//!
//! The same bytes for the same station are the same write if they come from the sender's next run or its partner, and
//! were heard there before the first one's deadline. They get its outcome, and run only if it did not.

use std::mem;
use std::time::Instant;

use super::call::{Call, CallId, Conclusion, EndpointId, Observation, Step};
use super::context::Context;
use super::endpoint::Endpoint;
use super::pairs::Pairs;
use super::write_order::{LONGEST_LIFE, WriteOrder};
use crate::protocol::{Addressee, Request};
use crate::wire::link::{Class, Failure, Lane, Outcome};
use crate::wire::{BusId, NodeId};

/// The most writes that are remembered; the oldest makes room. A master takes one for each station, unless it has
/// several open at once.
const MAX_WRITES: usize = 4096;

pub struct ResentWrites {
    /// Oldest first.
    writes: Vec<KnownWrite>,
    order: WriteOrder,
}

struct KnownWrite {
    /// The call that has taken it to a port.
    first: Call,
    /// The peers whose present runs have made it or had its answer, and on which lanes. Such a run knows the master's
    /// resends by itself.
    askers: Vec<(EndpointId, Lane)>,
    /// The resends that wait for its outcome.
    waiting: Vec<Call>,
    fate: Fate,
    since: Since,
}

#[derive(PartialEq, Eq)]
enum Fate {
    Queued,
    OnBus,
    Ended(Outcome),
}

/// What has reached a write's station since that write did.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Since {
    Nothing,
    /// Its acknowledgement would now say what is no longer true, and running it again would undo the other.
    AnotherWrite,
}

impl KnownWrite {
    fn new(first: Call) -> Self {
        let askers = vec![(first.id.origin, first.lane)];
        Self { first, askers, waiting: Vec::new(), fate: Fate::Queued, since: Since::Nothing }
    }

    /// Whether `call` is for the same station, and from the same peer or its partner.
    fn shares_way_with(&self, pairs: &Pairs, call: &Call) -> bool {
        (self.first.bus, self.first.destination) == (call.bus, call.destination)
            && pairs.are_as_one(self.first.id.origin, call.id.origin)
    }

    fn is_resent_as(&self, pairs: &Pairs, call: &Call) -> bool {
        self.shares_way_with(pairs, call)
            && call.resent_by.is_some()
            && self.askers.iter().all(|(asker, _)| *asker != call.id.origin)
            && self.first.payload == call.payload
            && call.heard < self.first.expires
    }

    /// Whether the new write `call` shows that its master is done with this one. A client that had both
    /// open at once may still resend either.
    fn is_ended_by(&self, pairs: &Pairs, call: &Call) -> bool {
        let had_ended = matches!(self.fate, Fate::Ended(_));
        self.shares_way_with(pairs, call)
            && self.first.resent_by == call.resent_by
            && (had_ended || self.is_asked_alone())
    }

    /// Whether its master asks one thing at a time.
    fn is_asked_alone(&self) -> bool {
        !matches!(self.first.class, Class::Query | Class::Post)
    }

    fn forgotten_at(&self) -> Instant {
        self.first.expires + LONGEST_LIFE.min(self.first.expires.saturating_duration_since(self.first.heard))
    }

    /// Gives `resend` the outcome, at once or when there is one.
    fn answer(&mut self, cx: &mut Context, resend: Call) {
        let outcome = match (&self.fate, self.since) {
            // The resend replaces the write that is still queued, and so keeps its order among the later requests of
            // its own lane.
            (Fate::Queued, _) => {
                cx.abandon(self.first.id);
                return self.waiting.push(resend);
            }
            (Fate::OnBus, Since::Nothing) => return self.waiting.push(resend),
            (Fate::Ended(outcome), Since::Nothing) => outcome.clone(),
            (_, Since::AnotherWrite) => Outcome::Failed(Failure::Interrupted),
        };
        // Once its master has been answered, the same bytes are a new write.
        if !matches!(outcome, Outcome::Failed(_)) {
            self.askers.push((resend.id.origin, resend.lane));
        }
        cx.finish(resend.id, EndpointId::ResentWrites, outcome);
    }

    /// Its call has ended after it was on the bus.
    fn end(&mut self, cx: &mut Context, outcome: &Outcome) {
        self.fate = Fate::Ended(match outcome {
            Outcome::Failed(failure) if *failure != Failure::Silent => Outcome::Failed(Failure::Interrupted),
            outcome => outcome.clone(),
        });
        mem::take(&mut self.waiting).into_iter().for_each(|resend| self.answer(cx, resend));
    }
}

impl ResentWrites {
    pub fn new(now: Instant) -> Self {
        Self { writes: Vec::new(), order: WriteOrder::new(now) }
    }

    fn forget(&mut self, cx: &mut Context, is_over: impl Fn(&Context, &KnownWrite) -> bool) {
        let over: Vec<_> = self.writes.extract_if(.., |write| is_over(cx, write)).collect();
        over.into_iter().for_each(|mut write| write.end(cx, &Outcome::Failed(Failure::Interrupted)));
    }

    /// Hands on a write that is no resend.
    fn admit(&mut self, cx: &mut Context, call: Call) {
        if call.resent_by.is_some() {
            let oldest = self.writes.first().filter(|_| self.writes.len() == MAX_WRITES).map(|write| write.first.id);
            self.forget(cx, |cx, write| write.is_ended_by(&cx.routes.pairs, &call) || Some(write.first.id) == oldest);
            self.writes.push(KnownWrite::new(call.clone()));
        }
        self.order.note_admitted(cx, &call);
        let legs = cx.route(&call);
        cx.steps.push(Step::Ask(call, legs));
    }

    fn note_written(&mut self, cx: &mut Context, bus: BusId, written: &Request) {
        self.order.note_written(cx, bus, written);
        let is_reached = |write: &&mut KnownWrite| {
            let is_for = |station| written.to == Addressee::Everyone || written.to.station() == Some(station);
            write.first.bus == bus && write.first.destination.device().is_none_or(is_for)
        };
        for write in self.writes.iter_mut().filter(is_reached) {
            match (&write.fate, write.first.payload == written.payload) {
                (Fate::Queued, true) => write.fate = Fate::OnBus,
                (Fate::OnBus | Fate::Ended(_), false) => write.since = Since::AnotherWrite,
                _ => {}
            }
        }
    }

    fn note_finished(&mut self, cx: &mut Context, Conclusion { call, outcome, .. }: &Conclusion) {
        self.order.note_finished(*call);
        let Some(at) = self.writes.iter().position(|write| write.first.id == *call) else { return };
        match self.writes[at].fate {
            // It has never been on the bus, so a resend may run.
            Fate::Queued => self.writes.remove(at).waiting.into_iter().for_each(|resend| self.serve(cx, resend)),
            Fate::OnBus => self.writes[at].end(cx, outcome),
            Fate::Ended(_) => {}
        }
    }

    fn note_restart(&mut self, peer: NodeId) {
        self.writes.iter_mut().for_each(|write| write.askers.retain(|(asker, _)| asker.peer() != Some(peer)));
    }
}

impl Endpoint for ResentWrites {
    fn serve(&mut self, cx: &mut Context, call: Call) {
        self.forget(cx, |cx, write| cx.now >= write.forgotten_at());
        let is_overtaken = self.order.is_overtaken(cx, &call);
        match self.writes.iter_mut().find(|write| write.is_resent_as(&cx.routes.pairs, &call)) {
            Some(write) if !(is_overtaken && write.fate == Fate::Queued) => write.answer(cx, call),
            _ if is_overtaken => cx.finish(call.id, EndpointId::ResentWrites, Outcome::Failed(Failure::Overtaken)),
            _ => self.admit(cx, call),
        }
    }

    fn cancel(&mut self, cx: &mut Context, call: CallId) {
        self.writes.iter_mut().for_each(|write| write.waiting.retain(|resend| resend.id != call));
        cx.finish(call, EndpointId::ResentWrites, Outcome::Failed(Failure::Overtaken));
    }

    /// It makes no call of its own.
    fn conclude(&mut self, _cx: &mut Context, _conclusion: Conclusion) {}

    fn observe(&mut self, cx: &mut Context, observation: &Observation) {
        match *observation {
            // A converter's telegram is part of a request that has been seen already.
            Observation::Asked(call, _) if call.id.converter.is_some() => {}
            // A master that asks one thing at a time has gone on, so the same bytes would be a new write.
            Observation::Asked(call, _) => self.forget(cx, |_, write| {
                write.askers.contains(&(call.id.origin, call.lane))
                    && write.first.id != call.id
                    && write.is_asked_alone()
            }),
            Observation::Written(bus, ref written) => self.note_written(cx, bus, written),
            Observation::Finished(conclusion, _) => self.note_finished(cx, conclusion),
            Observation::Restarted(peer) => self.note_restart(peer),
            Observation::Renumbered(bus) => {
                let on_bus = self.writes.iter_mut().filter(|write| write.first.bus == bus);
                on_bus.for_each(|write| write.since = Since::AnotherWrite);
            }
            Observation::WrittenLocally(..) | Observation::WriteMissed(..) | Observation::WritesWaiting(..) => {}
        }
    }
}
