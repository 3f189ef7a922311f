//! The operator as a master: `farbus read`, `write` and `scan` through a running node.

use std::time::Duration;

use foldhash::HashMap;

use super::call::{Call, CallId, Conclusion, Draft, EndpointId};
use super::context::Context;
use super::endpoint::Endpoint;
use super::interface::{Output, Presence, Refusal, Verdict};
use super::lanes::LaneOwner;
use super::ticket::Ticket;
use crate::protocol::{Request, sbus};
use crate::wire::link::{Class, Failure, Outcome};
use crate::wire::sbus::{Command, morse};
use crate::wire::{BusId, Family};

const LIFETIME: Duration = Duration::from_millis(11_500);
const MAX_OPEN: usize = 64;
const MALFORMED: Verdict = Verdict::Failed(Failure::Malformed);

#[derive(Default)]
pub struct Operator {
    open: HashMap<CallId, OpenOrder>,
}

struct OpenOrder {
    ticket: Ticket,
    family: Family,
    request: Request,
    /// Puts a reply into the form that the order calls for.
    verdict: fn(Vec<u8>) -> Verdict,
}

impl Operator {
    pub fn ask_pcd(&mut self, cx: &mut Context, ticket: Ticket, bus: BusId, command: &Command, presence: Presence) {
        let verdict = |reply: Vec<_>| morse::parse_reply(&reply).map_or(MALFORMED, Verdict::Reply);
        self.call(
            cx,
            bus,
            presence,
            OpenOrder { ticket, family: Family::Sbus, request: sbus::request(command), verdict },
        );
    }

    pub fn ask(&mut self, cx: &mut Context, ticket: Ticket, bus: BusId, request: Option<Request>, presence: Presence) {
        let Some(request) = request else { return cx.outputs.push_back(Output::Verdict(ticket, MALFORMED)) };
        self.call(cx, bus, presence, OpenOrder { ticket, family: bus.family(), request, verdict: Verdict::Answer });
    }

    pub fn withdraw(&self, cx: &mut Context, ticket: Ticket) {
        if let Some((&call, _)) = self.open.iter().find(|(_, open)| open.ticket == ticket) {
            cx.abandon(call);
        }
    }

    fn call(&mut self, cx: &mut Context, bus: BusId, presence: Presence, open: OpenOrder) {
        if self.open.len() >= MAX_OPEN {
            return cx.outputs.push_back(Output::Verdict(open.ticket, Verdict::Refused(Refusal::Busy)));
        }
        let class = if presence == Presence::Expected { Class::Query } else { Class::Probe };
        let id = cx.new_call(EndpointId::Operator);
        cx.ask(Draft::of(&open.request, class).into_call(id, LaneOwner::Operator, bus, cx.now..cx.now + LIFETIME));
        self.open.insert(id, open);
    }
}

impl Endpoint for Operator {
    /// A command ends at its first reply, so a device's further one has nowhere to go.
    fn serve(&mut self, cx: &mut Context, call: Call) {
        cx.finish(call.id, EndpointId::Operator, Outcome::Failed(Failure::NoRoute));
    }

    fn conclude(&mut self, cx: &mut Context, Conclusion { call, outcome, .. }: Conclusion) {
        let Some(OpenOrder { ticket, family, request, verdict }) = self.open.remove(&call) else { return };
        let verdict = match outcome {
            Outcome::Answered(reply) if family.rules().fits(&request, &reply) => verdict(reply),
            Outcome::Answered(_) => MALFORMED,
            Outcome::Delivered => Verdict::Done,
            Outcome::Failed(failure) => Verdict::Failed(failure),
        };
        cx.outputs.push_back(Output::Verdict(ticket, verdict));
    }
}
