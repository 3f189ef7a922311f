//! The calls that are under way: where each went, and what its origin is told.

use std::collections::BTreeMap;
use std::mem;

use super::call::{Call, CallId, Conclusion, EndpointId, Observation, Step};
use super::context::Context;
use super::endpoints::Endpoints;
use super::event::{Event, PeerEvent};
use super::stored_writes::{Booking, StoredWrites};
use crate::wire::link::{Class, Failure, Outcome};

#[derive(Default)]
pub struct Switchboard {
    open: BTreeMap<CallId, OpenCall>,
    stored_writes: StoredWrites,
}

struct OpenCall {
    call: Call,
    /// The endpoints that were given the call and have not finished it.
    legs: Vec<EndpointId>,
    stored_write: Option<Booking>,
    origin: Origin,
}

enum Origin {
    /// It waits, and this is the best that any leg has come back with so far.
    Waiting(Option<Outcome>),
    Told,
}

impl Switchboard {
    /// Passes on the steps in `cx`. All that follows from one step is done before the next, so a
    /// master's calls keep their order however many endpoints hand them on.
    pub fn pass_on(&mut self, cx: &mut Context, endpoints: &mut Endpoints) {
        for step in mem::take(&mut cx.steps) {
            match step {
                Step::Ask(call, legs) => self.connect(cx, endpoints, call, legs),
                Step::Abandon(call) => self.cancel(cx, endpoints, call),
                Step::Finish(conclusion) => self.finish(cx, endpoints, conclusion),
                Step::Tell(observation) => endpoints.tell(cx, &observation),
            }
            self.pass_on(cx, endpoints);
        }
    }

    /// `gone` has left the config, so the calls that it was given and those that it has made end.
    pub fn disconnect(&self, cx: &mut Context, gone: EndpointId) {
        for (&call, open) in &self.open {
            if open.legs.contains(&gone) {
                cx.finish(call, gone, Outcome::Failed(Failure::Interrupted));
            } else if [call.origin, call.maker()].contains(&gone) {
                cx.abandon(call);
            }
        }
    }

    fn connect(&mut self, cx: &mut Context, endpoints: &mut Endpoints, call: Call, legs: Vec<EndpointId>) {
        // A call that is handed on is no longer with the endpoint that had it.
        self.open.remove(&call.id);
        if !legs.is_empty() && !cx.routes.pairs.admit(cx.now, &call) {
            let centre = cx.routes.peer_name(call.id.origin);
            cx.events.extend(centre.map(|centre| Event::Peer(centre, PeerEvent::NotServed(call.bus))));
            return cx.finish(call.id, call.id.origin, Outcome::Failed(Failure::OtherCentre));
        }
        endpoints.tell(cx, &Observation::Asked(&call, &legs));
        let booked = match (call.class, call.destination.device(), &legs[..]) {
            (_, _, []) => Err(Outcome::Failed(Failure::NoRoute)),
            (Class::StoredWrite(write), Some(address), [EndpointId::Port(_)]) => {
                self.stored_writes.book(&call, address, write).map(Some)
            }
            _ => Ok(None),
        };
        let stored_write = match booked {
            Ok(booking) => booking,
            Err(outcome) => return cx.finish(call.id, call.id.origin, outcome),
        };
        for &leg in &legs {
            if endpoints.with(leg, |endpoint| endpoint.serve(cx, call.clone())).is_none() {
                cx.finish(call.id, leg, Outcome::Failed(Failure::NoRoute));
            }
        }
        self.open.insert(call.id, OpenCall { call, legs, stored_write, origin: Origin::Waiting(None) });
    }

    fn cancel(&self, cx: &mut Context, endpoints: &mut Endpoints, call: CallId) {
        for &leg in self.open.get(&call).into_iter().flat_map(|open| &open.legs) {
            endpoints.with(leg, |endpoint| endpoint.cancel(cx, call));
        }
    }

    fn finish(&mut self, cx: &mut Context, endpoints: &mut Endpoints, conclusion: Conclusion) {
        let call = conclusion.call;
        endpoints.tell(cx, &Observation::Finished(&conclusion, self.open.get(&call).map(|open| &open.call)));
        let Some(conclusion) = self.close_leg(cx, conclusion) else { return };
        cx.writes.conclude(&mut cx.events, &conclusion);
        if let Outcome::Answered(_) = conclusion.outcome {
            self.cancel(cx, endpoints, call);
        }
        endpoints.with(call.maker(), |maker| maker.conclude(cx, conclusion));
    }

    /// Returns what the origin is to hear. The first answer concludes a call; without one, the last leg does.
    fn close_leg(&mut self, cx: &mut Context, conclusion: Conclusion) -> Option<Conclusion> {
        let Conclusion { call, by, .. } = conclusion;
        let Some(open) = self.open.get_mut(&call) else { return Some(conclusion) };
        open.legs.retain(|&leg| leg != by);
        if let Some(booking) = open.stored_write {
            self.stored_writes.settle(booking, &conclusion.outcome);
        }
        let told = match (&mut open.origin, &conclusion.outcome) {
            (Origin::Told, _) => None,
            (Origin::Waiting(_), Outcome::Answered(_)) => {
                if let (Some(address), EndpointId::Port(_) | EndpointId::Peer(_)) =
                    (open.call.destination.device(), conclusion.source())
                {
                    cx.routes.learn(open.call.bus, address, conclusion.source());
                }
                Some(conclusion)
            }
            // A peer hears of the first delivery at once, so that a blocked port does not hold up its other ports.
            (Origin::Waiting(_), Outcome::Delivered) if call.origin.peer().is_some() => Some(conclusion),
            (Origin::Waiting(best), outcome) => {
                if best.as_ref().is_none_or(|best| merit(outcome) > merit(best)) {
                    *best = Some(conclusion.outcome);
                }
                best.take_if(|_| open.legs.is_empty()).map(|outcome| Conclusion::new(call, by, outcome))
            }
        };
        if open.legs.is_empty() {
            self.open.remove(&call);
        } else if told.is_some() {
            open.origin = Origin::Told;
        }
        told
    }
}

/// Of a call with several legs, the origin hears of the one that got furthest.
fn merit(outcome: &Outcome) -> u8 {
    match outcome {
        Outcome::Answered(_) | Outcome::Delivered => 3,
        Outcome::Failed(Failure::Interrupted | Failure::Expired) => 2,
        Outcome::Failed(Failure::Silent) => 1,
        Outcome::Failed(_) => 0,
    }
}
