//! The calls that a port serves: which it takes, and how each ends.

use super::context::PortContext;
use super::queue::{Job, Queue};
use super::read_only::{Screen, Verdict};
use crate::config::Access;
use crate::engine::call::{Call, CallId};
use crate::engine::event::{Ending, FrameDrop, PortEvent};
use crate::engine::lanes::LaneOwner;
use crate::protocol::{Addressee, Effect, Request};
use crate::wire::Address;
use crate::wire::link::{Class, Failure, Outcome};

#[derive(Default)]
pub struct Jobs {
    pub queue: Queue,
    pub screen: Screen,
    /// The last call that was cancelled after it had left the queue.
    cancelled: Option<CallId>,
}

impl Jobs {
    /// Puts `call`, which is for `to`, into the queue, or ends it at once.
    pub fn admit(&mut self, port: &mut PortContext, mut call: Call, to: Addressee) {
        let (format, renumber) = (port.config.format(), &port.config.renumber);
        let fits_framing =
            |request: &_| format.is_none_or(|it| it.can_carry(&renumber.outward(port.family(), request)));
        let Some(mut request) = port.rules().request(to, &call.payload).filter(fits_framing) else {
            return port.refuse(&call, Failure::Malformed);
        };
        if request.effect != Effect::Report && to.station().is_some_and(|station| renumber.hides(station)) {
            port.drop_request(FrameDrop::Renumbered, &request);
            return port.cx.finish(call.id, port.endpoint, Outcome::Failed(Failure::NoRoute));
        }
        if port.cx.routes.access(call.id.origin) == Access::ReadOnly {
            match self.screen.judge(port, Some(call.id), &request) {
                Verdict::Pass => {}
                Verdict::Replace(stand_in) => {
                    port.drop_call(FrameDrop::PeerReadOnly, &call, &request);
                    (call.payload, request) = (stand_in.payload.clone(), stand_in);
                }
                Verdict::Stop => return port.reject(&call, &request, FrameDrop::PeerReadOnly),
            }
        }
        if let Some(reason) = objection(port, &call, &request) {
            return port.reject(&call, &request, reason);
        }
        let job = Job { call, request, since: port.cx.now };
        if self.queue.has_room_for(&job) { self.queue.push(job) } else { port.refuse(&job.call, Failure::Busy) }
    }

    pub fn cancel(&mut self, port: &mut PortContext, call: CallId) {
        match self.queue.remove(call) {
            Some(job) => port.refuse(&job.call, Failure::Overtaken),
            None => self.cancelled = Some(call),
        }
    }

    pub fn is_cancelled(&self, job: &Job) -> bool {
        self.cancelled == Some(job.call.id)
    }

    pub fn refuse_expired(&mut self, port: &mut PortContext) {
        while let Some(job) = self.queue.pop_expired(port.cx.now) {
            port.refuse(&job.call, Failure::Expired);
        }
    }

    /// The port cannot reach its devices.
    pub fn refuse_all(&mut self, port: &mut PortContext) {
        while let Some(job) = self.queue.pop(port.cx.now) {
            port.refuse(&job.call, Failure::PortDown);
        }
    }

    /// From now on, `station` gets one try for each request and waits behind the others.
    pub fn note_silence(&mut self, port: &mut PortContext, station: Address) {
        self.queue.note_silence(port.cx.now, station);
        while let Some(job) = self.queue.pop_surplus(port.cx.now) {
            port.drop_request(FrameDrop::StationDown, &job.request);
            port.cx.finish(job.call.id, port.endpoint, Outcome::Failed(Failure::Silent));
        }
    }

    /// Ends a call that has been on the bus.
    pub fn finish(&mut self, port: &mut PortContext, call: &Call, outcome: Outcome) {
        let (ending, address) = (port.ending(&outcome), call.destination.device());
        let is_silent = ending == Ending::Failed(Failure::Silent);
        if let Some(station) = port.station(address).filter(|_| !(is_silent && call.class == Class::Probe)) {
            port.report(PortEvent::Asked { station, asker: call.id.origin.peer(), ending });
        }
        if is_silent {
            port.report_silence(call.class, address, &outcome);
        }
        // A connection is closed when it brings something that is no reply, which interrupts the call.
        if let (Some(station), Ending::Failed(Failure::Silent | Failure::Interrupted)) = (port.station(address), ending)
            && call.lane == LaneOwner::Operator.lane()
        {
            port.report(PortEvent::OperatorUnanswered { station, asker: call.id.origin.peer() });
        }
        let answered_for = address.filter(|_| matches!(outcome, Outcome::Answered(_)));
        port.cx.finish(call.id, port.endpoint, outcome);
        match answered_for {
            Some(station) if !is_silent => self.queue.note_answer(station),
            // The answer is a gateway's, which has waited for the station in vain.
            Some(station) if call.class != Class::Probe => self.note_silence(port, station),
            _ => {}
        }
    }
}

/// Why `request` must not reach this bus, if there is a reason.
fn objection(port: &PortContext, call: &Call, request: &Request) -> Option<FrameDrop> {
    let (routes, origin) = (&port.cx.routes, call.id.origin);
    if !port.rules().senders(request).into_iter().all(|sender| routes.believes(call.bus, sender, origin)) {
        Some(FrameDrop::WrongSender)
    } else {
        port.config.strands_device(request).then_some(FrameDrop::SpeedChange)
    }
}
