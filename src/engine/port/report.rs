//! The events in which a port says what it has heard, sent and dropped.

use std::net::SocketAddr;

use super::context::PortContext;
use crate::config::WriteLog;
use crate::engine::call::{Call, Observation};
use crate::engine::event::{
    Direction, Ending, Event, Fate, FrameDrop, LocalOutcome, PortEvent, Sender, StationId, Write,
};
use crate::engine::logged_writes::WriteNumber;
use crate::protocol::{Addressee, BusFrame, Effect, Replies, Request};
use crate::wire::Address;
use crate::wire::link::{Class, Failure, Outcome};

impl PortContext<'_> {
    pub fn report(&mut self, event: PortEvent) {
        self.cx.events.push_back(Event::Port(self.config.name.clone(), event));
    }

    pub fn station(&self, address: Option<Address>) -> Option<StationId> {
        address.map(|address| StationId { family: self.family(), address })
    }

    /// The address that reports give for `request`.
    pub fn reported_address(&self, request: &Request) -> Option<Address> {
        if request.to == Addressee::Everyone { self.rules().notation().broadcast } else { request.device() }
    }

    pub fn report_request(&mut self, direction: Direction, request: &Request, bytes: Vec<u8>) {
        self.report_frame(
            direction,
            self.reported_address(request),
            BusFrame::of_request(self.family(), request),
            bytes,
        );
        if request.effect == Effect::Write {
            self.cx.tell(Observation::Written(self.config.bus, request.clone()));
        }
    }

    pub fn report_reply(&mut self, direction: Direction, station: Option<Address>, reply: &[u8], bytes: Vec<u8>) {
        self.report_frame(direction, station, BusFrame::of_reply(self.family(), reply), bytes);
    }

    fn report_frame(&mut self, direction: Direction, station: Option<Address>, frame: BusFrame, bytes: Vec<u8>) {
        let own_number = station.and_then(|station| self.config.renumber.own(station));
        self.report(PortEvent::Frame { direction, station: self.station(station), own_number, frame, bytes });
    }

    /// `request` has stayed on this port.
    pub fn report_unrouted(&mut self, request: &Request, outcome: LocalOutcome) {
        if let Some(station) = self.station(request.to.station()).filter(|_| request.replies == Replies::One) {
            self.report(PortEvent::Unrouted { station, outcome });
        }
    }

    pub fn report_drop(&mut self, reason: FrameDrop, station: Option<Address>) {
        self.report_drop_from(reason, station, None);
    }

    fn report_drop_from(&mut self, reason: FrameDrop, station: Option<Address>, sender: Option<Sender>) {
        self.report(PortEvent::Dropped { reason, station: self.station(station), sender, bytes: Vec::new() });
    }

    /// Counts a connection or a datagram from an address that this port does not admit.
    pub fn report_stranger(&mut self, from: SocketAddr) {
        self.report_drop_from(FrameDrop::NotAllowed, None, Some(Sender::Client(from.ip())));
    }

    /// Counts the request of `call`, which must not run.
    pub fn drop_call(&mut self, reason: FrameDrop, call: &Call, request: &Request) {
        let sender = self.cx.routes.peer_name(call.id.origin).map(Sender::Peer);
        self.report_drop_from(reason, self.reported_address(request), sender);
    }

    /// Reports that `reply` has come for a master's `request`, unless it is the spool's or a gateway's.
    pub fn report_answer(&mut self, request: &Request, reply: &[u8]) {
        if let Some(station) = self.station(request.to.station())
            && !self.config.has_spool()
            && !self.rules().is_unreached(reply)
        {
            let refusal = self.rules().is_refusal(reply).then(|| reply.to_vec());
            self.report(PortEvent::Replied { station, request: request.clone(), refusal });
        }
    }

    pub fn drop_request(&mut self, reason: FrameDrop, request: &Request) {
        self.report_drop(reason, self.reported_address(request));
    }

    /// Counts a request that goes no further, from `client` or else from the master on the line.
    pub fn keep_back(&mut self, reason: FrameDrop, request: &Request, client: Option<SocketAddr>) {
        let sender = client.map(|client| Sender::Client(client.ip()));
        self.report_drop_from(reason, self.reported_address(request), sender);
        self.log_kept_back(reason, request, client);
        if reason == FrameDrop::Stale {
            self.cx.tell(Observation::WriteMissed(self.config.bus, request.to));
        }
    }

    /// Reports `request` as one that has not left this port, if it is a write and the port logs those.
    pub fn log_kept_back(&mut self, reason: FrameDrop, request: &Request, client: Option<SocketAddr>) {
        self.log_write(request, client, Fate::KeptBack(reason));
    }

    /// Reports the `fate` of `request`, if it is a write and the port logs those.
    pub fn log_write(&mut self, request: &Request, client: Option<SocketAddr>, fate: Fate) {
        if let Some(write) = self.write_to_log(request, client) {
            self.report(PortEvent::Written(write.into(), fate));
        }
    }

    /// Has `request` reported when so many `copies` of it have ended, if it is a write and the port logs those.
    pub fn log_at_end(&mut self, request: &Request, client: Option<SocketAddr>, copies: usize) -> Option<WriteNumber> {
        let write = self.write_to_log(request, client)?;
        Some(self.cx.writes.begin(self.config.name.clone(), write, copies))
    }

    fn write_to_log(&self, request: &Request, client: Option<SocketAddr>) -> Option<Write> {
        let is_logged = self.config.write_log == WriteLog::On && request.effect == Effect::Write;
        is_logged.then(|| Write { client, family: self.family(), request: request.clone(), heard: self.cx.now })
    }

    pub fn report_damage(&mut self, reason: FrameDrop, bytes: Vec<u8>) {
        self.cx.tally.bad_frames = self.cx.tally.bad_frames.saturating_add(1);
        self.report(PortEvent::Dropped { reason, station: None, sender: None, bytes });
    }

    /// A connection has ended with `rest` left over, which is the start of a message if it is anything.
    pub fn report_cut_message(&mut self, rest: Vec<u8>) {
        if !rest.is_empty() {
            self.report_damage(FrameDrop::Malformed, rest);
        }
    }

    /// How a call has ended for its station. A gateway's word that it cannot reach the station counts as silence.
    pub fn ending(&self, outcome: &Outcome) -> Ending {
        match outcome {
            Outcome::Answered(reply) if self.rules().is_unreached(reply) => Ending::Failed(Failure::Silent),
            Outcome::Answered(_) => Ending::Answered,
            Outcome::Delivered => Ending::Delivered,
            Outcome::Failed(failure) => Ending::Failed(*failure),
        }
    }

    /// A call of this class has met silence at `station`, or its `outcome` is a gateway's word of that.
    pub fn report_silence(&mut self, class: Class, station: Option<Address>, outcome: &Outcome) {
        let Some(station) = self.station(station).filter(|_| class != Class::Probe) else { return };
        if let Outcome::Answered(_) = outcome {
            return self.report(PortEvent::Unreached { station });
        }
        self.cx.tally.wire_link_fails = self.cx.tally.wire_link_fails.saturating_add(1);
        self.report(PortEvent::WireLinkFail { station });
    }

    /// Counts a failed call as a drop, unless it has reached its device.
    pub fn report_failure(&mut self, failure: Failure, station: Option<Address>) {
        let reason = match failure {
            Failure::Silent => return,
            Failure::Expired => FrameDrop::Expired,
            Failure::Overtaken => FrameDrop::Overtaken,
            Failure::NoRoute => FrameDrop::NoRoute,
            Failure::Busy => FrameDrop::Busy,
            Failure::PortDown => FrameDrop::PortDown,
            Failure::Malformed => FrameDrop::Malformed,
            Failure::Interrupted => FrameDrop::Interrupted,
            Failure::OtherCentre => FrameDrop::OtherCentre,
        };
        self.report_drop(reason, station);
    }

    /// Counts and ends a call that has not reached the bus.
    pub fn refuse(&mut self, call: &Call, failure: Failure) {
        self.report_failure(failure, call.destination.device());
        self.cx.finish(call.id, self.endpoint, Outcome::Failed(failure));
    }

    /// Counts and ends a call that must not run, with its protocol's refusal if there is one.
    pub fn reject(&mut self, call: &Call, request: &Request, reason: FrameDrop) {
        self.drop_call(reason, call, request);
        let outcome = self.rules().refusal(request).map_or(Outcome::Failed(Failure::NoRoute), Outcome::Answered);
        self.cx.finish(call.id, self.endpoint, outcome);
    }
}
