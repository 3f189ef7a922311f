//! A port's dealings with the rest of the node: the calls it makes, the calls it serves, and
//! the reports that go with both.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::queue::{Job, Queue};
use crate::config::{Access, Name, PortConfig, Timing};
use crate::engine::call::{Call, CallId, Destination, Endpoint, Master, Step, lane};
use crate::engine::context::Context;
use crate::engine::recent::Recent;
use crate::engine::routes::Routes;
use crate::engine::timers::Part;
use crate::engine::{DeviceId, Direction, Ending, Event, FrameDrop, LocalOutcome, Output, PortEvent, StationId};
use crate::protocol::{Addressee, BusFrame, Effect, Replies, Request, Rules};
use crate::wire::link::{Class, Failure, Lane, Outcome};
use crate::wire::{Address, BusId, Family};

/// The number, among a port's clients, of whoever speaks on its serial wire. Each client has a lane of its own.
pub const WIRE_CLIENT: u8 = 0;

/// When a frame came. It may have been found much later.
#[derive(Clone, Copy)]
pub struct FrameTime {
    /// When its last byte was read.
    pub end: Instant,
    /// How long before that it may really have come, since the node was stalled.
    pub waited: Duration,
}

/// A call, as far as its port decides it.
#[derive(Clone)]
pub struct Ask {
    pub class: Class,
    pub destination: Destination,
    /// The station that reports name.
    pub station: Option<Address>,
    pub payload: Vec<u8>,
    pub answer_len: usize,
    /// How long its frame may have waited for a stalled node. Its life is that much shorter.
    pub waited: Duration,
}

impl Ask {
    /// `class` is for a request that has a reply.
    pub fn of(family: Family, request: &Request, class: Class) -> Self {
        Self {
            class: if request.replies == Replies::None { Class::Post } else { class },
            destination: destination(request),
            station: reported_station(family, request),
            payload: request.payload.clone(),
            answer_len: request.answer_len,
            waited: Duration::ZERO,
        }
    }

    pub fn post(destination: Destination, station: Option<Address>, payload: &[u8]) -> Self {
        Self {
            class: Class::Post,
            destination,
            station,
            payload: payload.to_vec(),
            answer_len: 0,
            waited: Duration::ZERO,
        }
    }

    pub fn after(self, waited: Duration) -> Self {
        Self { waited, ..self }
    }

    pub fn into_call(self, id: CallId, lane: Lane, bus: BusId, expires: Instant) -> Call {
        let Self { class, destination, payload, answer_len, waited, station: _ } = self;
        Call { id, lane, master: Master::Only, class, bus, destination, payload, answer_len, waited, expires }
    }
}

/// What a port keeps between one input and the next.
pub struct PortState {
    pub device: DeviceId,
    /// Sets this port's lanes apart from those of the node's other ports.
    pub slot: u8,
    pub queue: Queue,
    /// The last call that the cache has answered, and by when that answer must have been sent.
    pub cached: Option<(CallId, Instant)>,
    /// The last call that was cancelled after it had left the queue.
    cancelled: Option<CallId>,
    made: HashMap<CallId, Made>,
    /// Calls that have ended here before the far node had its say.
    given_up: Recent<(CallId, Made), 16>,
}

#[derive(Clone, Copy)]
struct Made {
    class: Class,
    destination: Destination,
    station: Option<Address>,
    at: Instant,
}

impl PortState {
    pub fn new(device: DeviceId, slot: u8) -> Self {
        let (queue, made, given_up) = Default::default();
        Self { device, slot, queue, cached: None, cancelled: None, made, given_up }
    }
}

/// Whether the call that an outcome belongs to was still awaited.
pub enum Timeliness {
    InTime,
    Late,
}

pub struct PortContext<'a> {
    pub cx: &'a mut Context,
    pub routes: &'a mut Routes,
    pub state: &'a mut PortState,
    pub config: &'a PortConfig,
    pub timing: Timing,
}

impl PortContext<'_> {
    pub fn family(&self) -> Family {
        self.config.bus.family()
    }

    pub fn rules(&self) -> &'static dyn Rules {
        self.family().rules()
    }

    /// Has the port advanced once more at this moment.
    pub fn advance_again(&mut self) {
        self.cx.timers.wake(Part::Port(self.state.device));
    }

    /// The device at `address` has spoken from `endpoint`.
    pub fn learn_route(&mut self, address: Option<Address>, endpoint: Endpoint) {
        if let Some(address) = address {
            self.routes.learn(self.config.bus, address, endpoint);
        }
    }

    /// Whether `read_only` stops a request that was heard here. If so, it is counted.
    pub fn denies(&mut self, request: &Request) -> bool {
        let denied = self.config.access == Access::ReadOnly && !request.is_harmless();
        if denied {
            self.drop_request(FrameDrop::ReadOnly, request);
        }
        denied
    }

    /// Whether a write that may have `waited` this long for the node is too old. If so, it is counted.
    ///
    /// Half of a master's timeout is too long: a resend that seems so much later could pass for a new command.
    pub fn finds_stale(&mut self, request: &Request, waited: Duration) -> bool {
        let limit = match (request.replies, self.config.master) {
            (Replies::One | Replies::Optional, Some(master)) => master.timeout / 2,
            (Replies::One, None) => self.timing.suppress / 4,
            (Replies::None, _) | (Replies::Optional, None) => self.timing.suppress,
        };
        let is_stale = request.effect == Effect::Write && waited > limit && self.routes_away(request);
        if is_stale {
            self.drop_request(FrameDrop::Stale, request);
        }
        is_stale
    }
}

/// Calls that this port makes.
impl PortContext<'_> {
    pub fn endpoint(&self) -> Endpoint {
        Endpoint::Port(self.state.device)
    }

    pub fn route(&mut self, destination: Destination) -> Vec<Endpoint> {
        self.routes.find(self.cx.now, self.endpoint(), self.config.bus, destination)
    }

    /// Whether `request` is for a station that is not on this port.
    pub fn routes_away(&mut self, request: &Request) -> bool {
        !self.route(destination(request)).is_empty()
    }

    /// When a request that is made now will have lived for `suppress`.
    pub fn expiry(&self) -> Instant {
        self.cx.now + self.timing.suppress
    }

    /// For a frame without a reply that has come on this port's wire.
    pub fn post(&mut self, client: u8, ask: Ask, came: FrameTime) {
        self.ask_for(client, ask.after(came.waited), came.end + self.timing.suppress);
    }

    pub fn ask_for(&mut self, client: u8, ask: Ask, expires: Instant) -> CallId {
        self.make_call(client, ask, expires, Step::Ask)
    }

    /// The same for one of several masters.
    pub fn ask_as(&mut self, master: Master, client: u8, ask: Ask, expires: Instant) -> CallId {
        self.make_call(client, ask, expires, |call| Step::Ask(Call { master, ..call }))
    }

    /// Asks only `endpoint`, of those that the call is routed to.
    pub fn ask_of(&mut self, endpoint: Endpoint, ask: Ask, expires: Instant) -> CallId {
        self.make_call(WIRE_CLIENT, ask, expires, |call| Step::AskOf(endpoint, call))
    }

    fn make_call(&mut self, client: u8, ask: Ask, expires: Instant, step: impl FnOnce(Call) -> Step) -> CallId {
        let id = self.cx.new_call(self.endpoint());
        let expires = expires.checked_sub(ask.waited).unwrap_or(self.cx.now);
        self.state
            .made
            .insert(id, Made { class: ask.class, destination: ask.destination, station: ask.station, at: self.cx.now });
        self.cx.steps.push_back(step(ask.into_call(id, lane(self.state.slot, client), self.config.bus, expires)));
        id
    }

    pub fn abandon(&mut self, call: CallId) {
        if let Some(made) = self.state.made.remove(&call) {
            self.report_ending(made, None, Ending::Abandoned);
            self.state.given_up.push((call, made));
            self.cx.steps.push_back(Step::Abandon(call));
        }
    }

    /// Reports how a call has ended.
    pub(super) fn close(&mut self, call: CallId, outcome: &Outcome, peer: Option<Name>) -> Timeliness {
        let Some(made) = self.state.made.remove(&call) else {
            // A master often moves on just before the far node has finished its repeats.
            if *outcome == Outcome::Failed(Failure::Silent)
                && let Some((_, made)) = self.state.given_up.take(|(given_up, _)| *given_up == call)
            {
                self.report_silence(made.class, made.destination);
            }
            return Timeliness::Late;
        };
        self.report_ending(made, peer, ending(outcome));
        if *outcome == Outcome::Failed(Failure::Expired) {
            self.state.given_up.push((call, made));
        }
        match *outcome {
            Outcome::Failed(Failure::Silent) => self.report_silence(made.class, made.destination),
            // A stored write is not dropped: it stays in the spool.
            Outcome::Failed(failure) if !matches!(made.class, Class::StoredWrite(_)) => {
                self.report_failure(failure, made.station)
            }
            _ => {}
        }
        Timeliness::InTime
    }

    fn report_ending(&mut self, made: Made, peer: Option<Name>, ending: Ending) {
        if let Some(station) = self.station(made.station) {
            self.report(PortEvent::Transaction { station, peer, ending, took: self.cx.now - made.at });
        }
    }
}

/// Calls that this port serves.
impl PortContext<'_> {
    pub fn peek_job(&self) -> Option<&Job> {
        self.state.queue.peek(self.cx.now)
    }

    pub fn next_job(&mut self) -> Option<Job> {
        self.state.queue.pop(self.cx.now)
    }

    pub fn is_cancelled(&self, job: &Job) -> bool {
        self.state.cancelled == Some(job.call.id)
    }

    pub(super) fn cancel(&mut self, call: CallId) {
        match self.state.queue.remove(call) {
            Some(job) => self.refuse(&job.call, Failure::Overtaken),
            None => self.state.cancelled = Some(call),
        }
    }

    /// From now on, `station` gets one try for each request and waits behind the others.
    pub fn note_silence(&mut self, station: Address) {
        self.state.queue.note_silence(self.cx.now, station);
        while let Some(job) = self.state.queue.pop_surplus(self.cx.now) {
            self.drop_request(FrameDrop::StationDown, &job.request);
            self.end(&job.call, Outcome::Failed(Failure::Silent));
        }
    }

    /// Ends a call that has been on the wire.
    pub fn finish(&mut self, call: &Call, outcome: Outcome) {
        let (silent, address) = (outcome == Outcome::Failed(Failure::Silent), call.destination.device());
        if let Some(station) = self.station(address).filter(|_| !(silent && call.class == Class::Probe)) {
            self.report(PortEvent::Asked { station, ending: ending(&outcome) });
        }
        if silent {
            self.report_silence(call.class, call.destination);
            let asked = address.filter(|_| call.id.origin != Endpoint::Cache);
            self.cx.steps.extend(asked.map(|address| Step::Silent(call.bus, address)));
        }
        if let (Some(address), Outcome::Answered(reply)) = (address, &outcome) {
            self.state.queue.note_answer(address);
            if self.cx.watches > 0 {
                self.cx.steps.push_back(Step::Answered(call.clone(), reply.clone()));
            }
        }
        self.end(call, outcome);
    }

    /// Ends a call that has not.
    pub fn refuse(&mut self, call: &Call, failure: Failure) {
        self.report_failure(failure, call.destination.device());
        self.end(call, Outcome::Failed(failure));
    }

    /// Ends a job that must not run, with its protocol's refusal if there is one.
    pub fn reject(&mut self, job: &Job, reason: FrameDrop) {
        self.drop_request(reason, &job.request);
        let refusal = self.rules().refusal(&job.request);
        self.end(&job.call, refusal.map_or(Outcome::Failed(Failure::NoRoute), Outcome::Answered));
    }

    pub fn end(&mut self, call: &Call, outcome: Outcome) {
        self.cx.steps.push_back(Step::Finish(call.id, self.endpoint(), outcome));
    }
}

/// Reports, and output.
impl PortContext<'_> {
    pub fn report(&mut self, event: PortEvent) {
        self.cx.events.push_back(Event::Port(self.config.name.clone(), event));
    }

    pub fn report_frame(&mut self, direction: Direction, station: Option<Address>, frame: BusFrame, bytes: Vec<u8>) {
        self.report(PortEvent::Frame { direction, station: self.station(station), frame, bytes });
    }

    pub fn report_request(&mut self, direction: Direction, request: &Request, bytes: Vec<u8>) {
        let frame = BusFrame::of_request(self.family(), request);
        self.report_frame(direction, reported_station(self.family(), request), frame, bytes);
        if request.effect == Effect::Write {
            self.cx.steps.push_back(Step::Written(self.config.bus, request.to));
        }
    }

    pub fn drop_request(&mut self, reason: FrameDrop, request: &Request) {
        self.report_drop(reason, reported_station(self.family(), request));
    }

    /// `request` has stayed on this port.
    pub fn report_unrouted(&mut self, request: &Request, outcome: LocalOutcome) {
        if let Some(station) = self.station(request.to.station()).filter(|_| request.replies == Replies::One) {
            self.report(PortEvent::Unrouted { station, outcome });
        }
    }

    pub fn report_drop(&mut self, reason: FrameDrop, station: Option<Address>) {
        self.report(PortEvent::Dropped { reason, station: self.station(station), bytes: Vec::new() });
    }

    pub fn report_damage(&mut self, reason: FrameDrop, bytes: Vec<u8>) {
        self.cx.tally.bad_frames = self.cx.tally.bad_frames.saturating_add(1);
        self.report(PortEvent::Dropped { reason, station: None, bytes });
    }

    pub fn send_datagram(&mut self, to: SocketAddr, bytes: Vec<u8>) {
        self.cx.outputs.push_back(Output::Datagram(self.state.device, to, bytes));
    }

    pub fn connect(&mut self, to: SocketAddr) {
        self.cx.outputs.push_back(Output::Connect(self.state.device, to));
    }

    pub fn hang_up(&mut self, on: SocketAddr) {
        self.cx.outputs.push_back(Output::HangUp(self.state.device, on));
    }

    pub fn station(&self, address: Option<Address>) -> Option<StationId> {
        address.map(|address| StationId { family: self.family(), address })
    }

    fn report_silence(&mut self, class: Class, destination: Destination) {
        if let Some(station) = self.station(destination.device()).filter(|_| class != Class::Probe) {
            self.cx.tally.wire_link_fails = self.cx.tally.wire_link_fails.saturating_add(1);
            self.report(PortEvent::WireLinkFail { station });
        }
    }

    fn report_failure(&mut self, failure: Failure, station: Option<Address>) {
        let reason = match failure {
            Failure::Silent => return,
            Failure::Expired => FrameDrop::Expired,
            Failure::Overtaken => FrameDrop::Overtaken,
            Failure::NoRoute => FrameDrop::NoRoute,
            Failure::Busy => FrameDrop::Busy,
            Failure::PortDown => FrameDrop::PortDown,
            Failure::Malformed => FrameDrop::Malformed,
            Failure::Interrupted => FrameDrop::Interrupted,
        };
        self.report_drop(reason, station);
    }
}

/// Where `request` goes. What is for the last caller has no route of its own.
pub fn destination(request: &Request) -> Destination {
    request.to.station().map_or(Destination::Everyone, Destination::Device)
}

pub fn reported_station(family: Family, request: &Request) -> Option<Address> {
    if request.to == Addressee::Everyone { family.rules().notation().broadcast } else { request.device() }
}

/// Whether a request that has ended so is certain not to have reached its bus.
pub fn never_ran(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Failed(Failure::NoRoute | Failure::Busy | Failure::PortDown | Failure::Malformed))
}

fn ending(outcome: &Outcome) -> Ending {
    match outcome {
        Outcome::Answered(_) => Ending::Answered,
        Outcome::Delivered => Ending::Delivered,
        Outcome::Failed(failure) => Ending::Failed(*failure),
    }
}
