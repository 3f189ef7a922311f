//! The calls that a port has made, and the reports of how each has ended.

use std::ops::Range;
use std::time::Instant;

use foldhash::HashMap;

use super::context::PortContext;
use crate::config::Name;
use crate::engine::call::{Call, CallId, Conclusion, Draft, EndpointId, Step};
use crate::engine::event::{Ending, PortEvent};
use crate::engine::lanes::LaneOwner;
use crate::engine::recent::Recent;
use crate::wire::Address;
use crate::wire::link::{Class, Failure, Outcome};

#[derive(Default)]
pub struct Calls {
    open: HashMap<CallId, MadeCall>,
    /// Calls that have ended here before the far node's outcome came.
    given_up: Recent<(CallId, MadeCall), 16>,
}

#[derive(Clone, Copy)]
struct MadeCall {
    class: Class,
    /// The one device that is addressed, if there is one.
    device: Option<Address>,
    /// The station that the call's events name.
    station: Option<Address>,
    at: Instant,
}

/// Whether the call that an outcome belongs to was still awaited.
#[derive(Clone, Copy)]
pub enum Timeliness {
    InTime,
    Late,
}

impl Calls {
    /// Makes a call, and sends it on its way. `station` is the one that its events are to name.
    pub fn make(
        &mut self,
        port: &mut PortContext,
        owner: LaneOwner,
        draft: Draft,
        station: Option<Address>,
        life: Range<Instant>,
    ) -> CallId {
        let call = self.open(port, owner, draft, station, life);
        let id = call.id;
        port.cx.ask(call);
        id
    }

    /// Like [`Self::make`], for a frame on the port's line that goes to `leg` alone, of the endpoints that it is routed
    /// to.
    pub fn make_of(
        &mut self,
        port: &mut PortContext,
        leg: EndpointId,
        draft: Draft,
        station: Option<Address>,
        life: Range<Instant>,
    ) -> CallId {
        let call = self.open(port, LaneOwner::Line(port.slot), draft, station, life);
        let id = call.id;
        port.cx.steps.push(Step::Ask(call, vec![leg]));
        id
    }

    fn open(
        &mut self,
        port: &mut PortContext,
        owner: LaneOwner,
        draft: Draft,
        station: Option<Address>,
        life: Range<Instant>,
    ) -> Call {
        let id = port.cx.new_call(port.endpoint);
        if let Some(write) = draft.logged {
            port.cx.writes.attach(write, id);
        }
        self.open
            .insert(id, MadeCall { class: draft.class, device: draft.destination.device(), station, at: port.cx.now });
        draft.into_call(id, owner, port.config.bus, life)
    }

    /// Whether an outcome of `call` would be of interest here.
    pub fn knows(&self, call: CallId) -> bool {
        self.open.contains_key(&call) || self.given_up.iter().any(|(given_up, _)| *given_up == call)
    }

    pub fn has_open_ones(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn abandon(&mut self, port: &mut PortContext, call: CallId) {
        if let Some(made) = self.open.remove(&call) {
            made.report_ending(port, None, Ending::Abandoned);
            self.given_up.push((call, made));
            port.cx.abandon(call);
        }
    }

    /// Reports how a call has ended.
    pub fn conclude(&mut self, port: &mut PortContext, conclusion: &Conclusion) -> Timeliness {
        let Conclusion { call, ref outcome, .. } = *conclusion;
        let ending = port.ending(outcome);
        let is_silent = ending == Ending::Failed(Failure::Silent);
        let Some(made) = self.open.remove(&call) else {
            // A master often moves on just before the far node has finished its repeats.
            if is_silent && let Some((_, made)) = self.given_up.take(|(given_up, _)| *given_up == call) {
                port.report_silence(made.class, made.device, outcome);
            }
            return Timeliness::Late;
        };
        made.report_ending(port, port.cx.routes.peer_name(conclusion.source()), ending);
        if *outcome == Outcome::Failed(Failure::Expired) {
            self.given_up.push((call, made));
        }
        match *outcome {
            _ if is_silent => port.report_silence(made.class, made.device, outcome),
            // A spool counts what it refuses, and keeps a write whose delivery has failed.
            Outcome::Failed(failure) if !port.config.has_spool() => port.report_failure(failure, made.station),
            _ => {}
        }
        Timeliness::InTime
    }
}

impl MadeCall {
    fn report_ending(self, port: &mut PortContext, peer: Option<Name>, ending: Ending) {
        // With SLAVE+, a transaction is the delivery of a write, and not its storing.
        let is_transaction = !port.config.has_spool() || matches!(self.class, Class::StoredWrite(_));
        if let Some(station) = port.station(self.station).filter(|_| is_transaction) {
            port.report(PortEvent::Transaction { station, peer, ending, took: port.cx.now - self.at });
        }
    }
}
