//! Knowing a write again that comes by another way.
//!
//! A master's resend can meet a node that has just restarted, and only the device's node then sees both
//! sends. So that node remembers each write whose master may resend it, for twice the write's life.
//!
//! The same bytes for the same station are the same write if they come from the sender's next run, and
//! were heard there before the first one's deadline. They get its outcome, and run only if it did not.

use std::time::{Duration, Instant};

use super::call::{Call, CallId, Conclusion, EndpointId, Observation, Step};
use super::context::Context;
use super::endpoint::Endpoint;
use crate::protocol::{Addressee, Request};
use crate::wire::link::{Class, Failure, Lane, Outcome};
use crate::wire::{BusId, NodeId};

/// Each master has one for a station, unless it has several open at once. The oldest makes room.
const MAX_WRITES: usize = 4096;
/// No master's series is longer.
const LONGEST_LIFE: Duration = Duration::from_secs(1200);

/// Oldest first.
#[derive(Default)]
pub struct ResentWrites(Vec<KnownWrite>);

struct KnownWrite {
    /// The call that has taken it to a port.
    first: Call,
    /// Who has asked for it last.
    asker: Asker,
    fate: Fate,
    since: Since,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Asker {
    /// The sender's present run, on this lane. That run knows the master's resends by itself.
    PresentRun(Lane),
    EarlierRun,
}

enum Fate {
    Queued,
    /// With the resends that wait for its outcome.
    OnBus(Vec<Call>),
    Ended(Outcome),
}

/// What has gone to its station since it did.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Since {
    Nothing,
    /// Its acknowledgement would now say what is no longer true, and running it again would undo the other.
    AnotherWrite,
}

impl KnownWrite {
    fn is_from(&self, call: &Call) -> bool {
        self.first.id.origin == call.id.origin
    }

    fn is_for_station_of(&self, call: &Call) -> bool {
        (self.first.bus, self.first.destination) == (call.bus, call.destination)
    }

    fn is_resent_as(&self, call: &Call) -> bool {
        self.is_from(call)
            && self.is_for_station_of(call)
            && (self.asker, &self.first.payload) == (Asker::EarlierRun, &call.payload)
            && call.heard < self.first.expires
    }

    /// Whether the new write `call` shows that its master is done with this one. A client that had both
    /// open at once may still resend either.
    fn is_ended_by(&self, call: &Call) -> bool {
        let had_ended = matches!(self.fate, Fate::Ended(_));
        self.is_from(call)
            && self.is_for_station_of(call)
            && self.first.resent_by == call.resent_by
            && (had_ended || self.first.class != Class::Query)
    }

    fn forgotten_at(&self) -> Instant {
        self.first.expires + LONGEST_LIFE.min(self.first.expires.saturating_duration_since(self.first.heard))
    }

    /// Gives `resend` the outcome, at once or when there is one.
    fn answer(&mut self, cx: &mut Context, resend: Call) {
        let outcome = match (&mut self.fate, self.since) {
            (Fate::OnBus(waiting), Since::Nothing) => return waiting.push(resend),
            (Fate::Ended(outcome), Since::Nothing) => outcome.clone(),
            (Fate::Queued, _) | (_, Since::AnotherWrite) => Outcome::Failed(Failure::Interrupted),
        };
        // Once its master has been answered, the same bytes are a new write.
        if !matches!(outcome, Outcome::Failed(_)) {
            self.asker = Asker::PresentRun(resend.lane);
        }
        cx.finish(resend.id, EndpointId::ResentWrites, outcome);
    }

    /// Its call has ended after it was on the bus.
    fn end(&mut self, cx: &mut Context, outcome: &Outcome) {
        let outcome = match outcome {
            Outcome::Failed(failure) if *failure != Failure::Silent => Outcome::Failed(Failure::Interrupted),
            outcome => outcome.clone(),
        };
        if let Fate::OnBus(waiting) = std::mem::replace(&mut self.fate, Fate::Ended(outcome)) {
            waiting.into_iter().for_each(|resend| self.answer(cx, resend));
        }
    }
}

impl ResentWrites {
    fn forget(&mut self, cx: &mut Context, is_over: impl Fn(&KnownWrite) -> bool) {
        for mut write in self.0.extract_if(.., |write| is_over(write)) {
            write.end(cx, &Outcome::Failed(Failure::Interrupted));
        }
    }

    fn note_written(&mut self, bus: BusId, written: &Request) {
        let is_reached = |write: &&mut KnownWrite| {
            write.first.bus == bus
                && (written.to == Addressee::Everyone || written.to.station() == write.first.destination.device())
        };
        for write in self.0.iter_mut().filter(is_reached) {
            match (&write.fate, write.first.payload == written.payload) {
                (Fate::Queued, true) => write.fate = Fate::OnBus(Vec::new()),
                (Fate::OnBus(_) | Fate::Ended(_), false) => write.since = Since::AnotherWrite,
                _ => {}
            }
        }
    }

    fn note_finished(&mut self, cx: &mut Context, Conclusion { call, outcome, .. }: &Conclusion) {
        let Some(at) = self.0.iter().position(|write| write.first.id == *call) else { return };
        match self.0[at].fate {
            // It has never been on the bus, so a resend may run.
            Fate::Queued => drop(self.0.remove(at)),
            Fate::OnBus(_) => self.0[at].end(cx, outcome),
            Fate::Ended(_) => {}
        }
    }

    fn note_restart(&mut self, peer: NodeId) {
        for write in self.0.iter_mut().filter(|write| write.first.id.origin == EndpointId::Peer(peer)) {
            write.asker = Asker::EarlierRun;
        }
    }
}

impl Endpoint for ResentWrites {
    fn serve(&mut self, cx: &mut Context, call: Call) {
        let now = cx.now;
        self.forget(cx, |write| now >= write.forgotten_at());
        if let Some(write) = self.0.iter_mut().find(|write| write.is_resent_as(&call)) {
            return write.answer(cx, call);
        }
        let oldest = self.0.first().filter(|_| self.0.len() == MAX_WRITES).map(|write| write.first.id);
        self.forget(cx, |write| write.is_ended_by(&call) || Some(write.first.id) == oldest);
        let asker = Asker::PresentRun(call.lane);
        self.0.push(KnownWrite { first: call.clone(), asker, fate: Fate::Queued, since: Since::Nothing });
        let legs = cx.route(&call);
        cx.steps.push(Step::Ask(call, legs));
    }

    fn cancel(&mut self, cx: &mut Context, call: CallId) {
        for write in &mut self.0 {
            if let Fate::OnBus(waiting) = &mut write.fate {
                waiting.retain(|resend| resend.id != call);
            }
        }
        cx.finish(call, EndpointId::ResentWrites, Outcome::Failed(Failure::Overtaken));
    }

    /// It makes no call of its own.
    fn conclude(&mut self, _cx: &mut Context, _conclusion: Conclusion) {}

    fn observe(&mut self, cx: &mut Context, observation: &Observation) {
        match *observation {
            // A converter's telegram is part of a request that has been seen already.
            Observation::Asked(call, _) if call.id.converter.is_some() => {}
            // A master that asks one thing at a time has gone on, so the same bytes would be a new write.
            Observation::Asked(call, _) => self.forget(cx, |write| {
                write.is_from(call)
                    && (write.asker, write.first.id == call.id) == (Asker::PresentRun(call.lane), false)
                    && write.first.class != Class::Query
            }),
            Observation::Written(bus, ref written) => self.note_written(bus, written),
            Observation::Finished(conclusion, _) => self.note_finished(cx, conclusion),
            Observation::Restarted(peer) => self.note_restart(peer),
            Observation::Renumbered(bus) => {
                self.0.iter_mut().filter(|write| write.first.bus == bus).for_each(|it| it.since = Since::AnotherWrite);
            }
            Observation::Spooled(..) => {}
        }
    }
}
