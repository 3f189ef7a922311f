//! A port without a line, which serves calls for Modbus units by asking PCDs.
//!
//! Each telegram is a call with the origin, the lane and the life of the Modbus call. So it has its master's rights
//! and turn, and dies with that master. The converter has no timer: whoever serves a telegram also ends it.

mod cached_ports;
mod conversion;

use std::collections::{BTreeMap, BTreeSet};

pub use cached_ports::follow_cached_ports;
use conversion::{Conversion, Turn};
use foldhash::HashMap;

use super::call::{Call, CallId, Conclusion, Destination, Draft, EarlierReply, EndpointId, Observation, Step};
use super::context::Context;
use super::endpoint::Endpoint;
use super::event::{Direction, Event, FrameDrop, PortEvent, Sender, StationId};
use super::interface::DriverId;
use super::port::context::PortSetup;
use super::recent::Recent;
use super::snapshot::{Health, PortSnapshot};
use crate::config::{Access, ConverterConfig};
use crate::protocol::conversion::{Objection, Pcd, is_nak};
use crate::protocol::{self, Addressee, BusFrame, Effect, Request};
use crate::wire::link::{Class, Failure, Lane, Outcome};
use crate::wire::modbus::{self, Exception};
use crate::wire::{Address, BusId, Family};

const MAX_OPEN: usize = 4096;
const MAX_PER_QUEUE: usize = 256;
/// A function that Modbus leaves to vendors, and that therefore counts as a write.
const OTHER_WRITE: u8 = 0x41;

/// A unit, and one master's lane. The requests of one queue reach the PCD in their order.
type Queue = (Address, EndpointId, Lane);

pub struct Converter {
    driver: DriverId,
    config: ConverterConfig,
    /// By the master's port, what the cache takes for the origin of its telegrams.
    pub cached_ports: BTreeMap<DriverId, PortSetup>,
    /// Oldest first. No queue is empty.
    queues: BTreeMap<Queue, Vec<Conversion>>,
    /// The queues in which a write waits for its turn.
    waiting_writes: BTreeSet<Queue>,
    /// The queue of each Modbus call that is being served.
    served: HashMap<CallId, Queue>,
    /// The Modbus call of each telegram that is under way.
    telegrams: HashMap<CallId, CallId>,
    /// The latest telegrams that have ended here before their site's outcome came, each with its Modbus call.
    given_up: Recent<(CallId, CallId), 16>,
}

impl Converter {
    pub fn new(driver: DriverId, config: &ConverterConfig) -> Self {
        Self {
            driver,
            config: config.clone(),
            cached_ports: BTreeMap::new(),
            queues: BTreeMap::new(),
            waiting_writes: BTreeSet::new(),
            served: HashMap::default(),
            telegrams: HashMap::default(),
            given_up: Recent::default(),
        }
    }

    pub fn driver(&self) -> DriverId {
        self.driver
    }

    pub fn config(&self) -> &ConverterConfig {
        &self.config
    }

    pub fn snapshot(&self) -> PortSnapshot {
        let (name, queued) = (self.config.name.clone(), self.served.len() - self.telegrams.len());
        PortSnapshot { name, health: Health::Up, queued, master: None, spool: None, cache: None }
    }

    /// What `call` is to the masters of a unit, if it is somebody else's write to that unit's PCD.
    pub fn as_write_to_unit(&self, call: &Call) -> Option<Call> {
        if call.bus != self.config.to_bus || call.id.converter == Some(self.driver) {
            return None;
        }
        let write = self.other_write(&call.request().filter(|request| request.effect == Effect::Write)?)?;
        Some(on_modbus(call, self.config.bus, write))
    }

    /// A Modbus write that reaches the units which the S-Bus `write` does, and that is like no request of theirs.
    fn other_write(&self, write: &Request) -> Option<Request> {
        other_write_to(write.to.station().map_or(Some(0), |station| Some(self.config.unit_of(station)?.0 as u8))?)
    }

    /// The Modbus write that has become the S-Bus `write`, if there is one.
    fn own_write(&self, write: &Request) -> Option<Request> {
        let unit = self.config.unit_of(write.to.station()?)?;
        let mut of_unit = self.queues.iter().filter(|((to, ..), _)| *to == unit).flat_map(|(_, queue)| queue);
        let has_sent =
            |it: &&Conversion| it.telegram().is_some_and(|(_, at)| it.plan.telegrams[at].payload == write.payload);
        of_unit.find(has_sent)?.call.request()
    }

    /// Starts the conversions of `queue` whose turn it is.
    fn start(&mut self, cx: &mut Context, queue: Queue) {
        while let Some(conversion) = self.queues.get(&queue).and_then(|all| all.iter().find(|it| it.may_ask_again()))
            && conversion.turn == Turn::Waiting
        {
            self.ask(cx, conversion.call.id, 0);
        }
        self.tell_of_waiting_writes(cx, queue);
    }

    /// The cache sees only telegrams. So it is told of the PCDs for which a write waits that has no telegram yet.
    fn tell_of_waiting_writes(&mut self, cx: &mut Context, queue: Queue) {
        let has_one = self.queues.get(&queue).is_some_and(|all| all.iter().any(Conversion::is_waiting_write));
        let has_changed = if has_one { self.waiting_writes.insert(queue) } else { self.waiting_writes.remove(&queue) };
        if has_changed {
            let pcds = self.waiting_writes.iter().filter_map(|(unit, ..)| self.config.units.get(unit));
            cx.tell(Observation::WritesWaiting(
                self.driver,
                pcds.map(|pcd| (self.config.to_bus, pcd.station)).collect(),
            ));
        }
    }

    /// Makes a call of the telegram at `place` in the plan of the Modbus call `served`.
    fn ask(&mut self, cx: &mut Context, served: CallId, place: usize) {
        let Some(telegram) = self.telegram(cx, served, place) else {
            return self.finish(cx, served, Outcome::Failed(Failure::Malformed), None);
        };
        if cx.route(&telegram).is_empty() {
            let unit = self.served.get(&served).map(|(unit, ..)| *unit);
            self.report_drop(cx, FrameDrop::NoPcd, served, unit);
            return self.finish(cx, served, Outcome::Failed(Failure::NoRoute), None);
        }
        if let Some(conversion) = self.conversion(served) {
            conversion.turn = Turn::Asking(telegram.id, place);
        }
        self.telegrams.insert(telegram.id, served);
        self.report_request(cx, Direction::Out, &telegram);
        cx.ask(telegram);
    }

    fn telegram(&mut self, cx: &mut Context, served: CallId, place: usize) -> Option<Call> {
        let origin = match served.origin {
            EndpointId::Port(port) => EndpointId::Port(self.cached_ports.get(&port).map_or(port, |it| it.driver)),
            origin => origin,
        };
        let (id, bus) = (CallId { converter: Some(self.driver), ..cx.new_call(origin) }, self.config.to_bus);
        let to = Addressee::Station(self.pcd_of(served)?.station);
        let Conversion { call, plan, .. } = self.conversion(served)?;
        let request = bus.family().rules().request(to, &plan.telegrams.get(place)?.payload)?;
        let Draft { destination, payload, answer_len, .. } = Draft::of(&request, call.class);
        // A peer's resends have been recognised before they came here.
        let resent_by = call.resent_by.filter(|_| origin.peer().is_none());
        Some(Call { id, resent_by, bus, destination, payload, answer_len, ..*call })
    }

    /// The PCD has answered a telegram of the Modbus call `served`.
    fn take_answer(
        &mut self,
        cx: &mut Context,
        served: CallId,
        answer: Vec<u8>,
        earlier: Option<EarlierReply>,
    ) -> Option<()> {
        self.report_reply(cx, Direction::In, Family::Sbus, self.pcd_of(served)?.station, &answer);
        let (pcd, conversion, is_refused) = (self.pcd_of(served)?.clone(), self.conversion(served)?, is_nak(&answer));
        conversion.note_answer(conversion.telegram()?.1, answer, earlier);
        let earlier = conversion.earlier().filter(|_| !is_refused);
        match (conversion.next_place(cx.now).filter(|_| !is_refused), conversion.turn) {
            (Some(place), Turn::Asking(..)) => self.ask(cx, served, place),
            (Some(_), _) => self.finish(cx, served, Outcome::Failed(Failure::Overtaken), None),
            (None, _) => {
                let reply = pcd.reply(&conversion.plan, &conversion.answers())?;
                self.finish(cx, served, Outcome::Answered(reply.bytes().to_vec()), earlier);
            }
        }
        Some(())
    }

    fn pcd_of(&self, served: CallId) -> Option<&Pcd> {
        self.config.units.get(&self.served.get(&served)?.0)
    }

    fn conversion(&mut self, served: CallId) -> Option<&mut Conversion> {
        self.queues.get_mut(self.served.get(&served)?)?.iter_mut().find(|conversion| conversion.call.id == served)
    }

    /// Ends the Modbus call `served`, which has no telegram under way.
    fn finish(&mut self, cx: &mut Context, served: CallId, outcome: Outcome, earlier: Option<EarlierReply>) {
        let Some(queue) = self.served.remove(&served) else { return };
        self.queues.entry(queue).or_default().retain(|conversion| conversion.call.id != served);
        if self.queues.get(&queue).is_some_and(Vec::is_empty) {
            self.queues.remove(&queue);
        }
        if let Outcome::Answered(reply) = &outcome {
            self.report_reply(cx, Direction::Out, Family::Modbus, queue.0, reply);
        }
        cx.steps.push(Step::Finish(Conclusion { call: served, by: self.endpoint(), outcome, earlier }));
    }

    fn endpoint(&self) -> EndpointId {
        EndpointId::Port(self.driver)
    }
}

/// How the converter refuses a request, and reports that.
impl Converter {
    fn fail(&self, cx: &mut Context, call: &Call, reason: FrameDrop, failure: Failure) {
        self.report_drop(cx, reason, call.id, call.destination.device());
        cx.finish(call.id, self.endpoint(), Outcome::Failed(failure));
    }

    fn refuse(
        &self,
        cx: &mut Context,
        call: CallId,
        request: &modbus::Request,
        reason: FrameDrop,
        exception: Exception,
    ) {
        let (unit, reply) = (request.unit().into(), request.refusal(exception));
        self.report_drop(cx, reason, call, Some(unit));
        self.report_reply(cx, Direction::Out, Family::Modbus, unit, reply.bytes());
        cx.finish(call, self.endpoint(), Outcome::Answered(reply.bytes().to_vec()));
    }

    fn report(&self, cx: &mut Context, event: PortEvent) {
        cx.events.push_back(Event::Port(self.config.name.clone(), event));
    }

    fn report_drop(&self, cx: &mut Context, reason: FrameDrop, call: CallId, unit: Option<Address>) {
        let sender = cx.routes.peer_name(call.origin).map(Sender::Peer);
        let station = unit.map(|address| StationId { family: Family::Modbus, address });
        self.report(cx, PortEvent::Dropped { reason, station, sender, bytes: Vec::new() });
    }

    fn report_request(&self, cx: &mut Context, direction: Direction, call: &Call) {
        if let Some((request, address)) = call.request().zip(call.destination.device()) {
            let family = call.bus.family();
            let (station, frame) = (StationId { family, address }, BusFrame::of_request(family, &request));
            self.report(cx, PortEvent::Converted { direction, station, frame });
        }
    }

    fn report_reply(&self, cx: &mut Context, direction: Direction, family: Family, address: Address, reply: &[u8]) {
        let (station, frame) = (StationId { family, address }, BusFrame::of_reply(family, reply));
        self.report(cx, PortEvent::Converted { direction, station, frame });
    }
}

impl Endpoint for Converter {
    fn serve(&mut self, cx: &mut Context, call: Call) {
        let is_awaited = matches!(call.class, Class::Poll | Class::Query | Class::Probe);
        let request = modbus::Request::parse(&call.payload).filter(|_| is_awaited && call.request().is_some());
        let unit = call.destination.device().and_then(|unit| self.config.units.get_key_value(&unit));
        let Some((request, (&unit, pcd))) = request.zip(unit) else {
            return self.fail(cx, &call, FrameDrop::Malformed, Failure::Malformed);
        };
        self.report_request(cx, Direction::In, &call);
        if cx.routes.access(call.id.origin) == Access::ReadOnly && !request.changes_nothing() {
            return self.refuse(cx, call.id, &request, FrameDrop::PeerReadOnly, Exception::ILLEGAL_FUNCTION);
        }
        let plan = match pcd.plan(&request) {
            Ok(plan) => plan,
            Err(objection) => return self.refuse(cx, call.id, &request, reason_for(objection), objection.exception()),
        };
        let queue = (unit, call.id.origin, call.lane);
        if self.served.len() >= MAX_OPEN || self.queues.get(&queue).is_some_and(|all| all.len() >= MAX_PER_QUEUE) {
            return self.fail(cx, &call, FrameDrop::Busy, Failure::Busy);
        }
        self.served.insert(call.id, queue);
        self.queues.entry(queue).or_default().push(Conversion::new(call, plan));
        self.start(cx, queue);
    }

    fn cancel(&mut self, cx: &mut Context, call: CallId) {
        let Some((queue, conversion)) = self.served.get(&call).copied().zip(self.conversion(call)) else { return };
        match conversion.turn {
            Turn::Waiting => self.finish(cx, call, Outcome::Failed(Failure::Overtaken), None),
            Turn::Asking(telegram, place) => {
                conversion.turn = Turn::Abandoned(telegram, place);
                cx.abandon(telegram);
            }
            Turn::Abandoned(..) => {}
        }
        self.start(cx, queue);
    }

    fn conclude(&mut self, cx: &mut Context, Conclusion { call, outcome, earlier, .. }: Conclusion) {
        let Some(served) = self.telegrams.remove(&call) else {
            // A master often moves on just before the site has finished its repeats, and must still learn of a dead PCD.
            if outcome == Outcome::Failed(Failure::Silent)
                && let Some((_, served)) = self.given_up.take(|(telegram, _)| *telegram == call)
            {
                cx.finish(served, self.endpoint(), outcome);
            }
            return;
        };
        let Some(&queue) = self.served.get(&served) else { return };
        let failure = match outcome {
            // An answer that does not fit leaves open whether the telegram has run.
            Outcome::Answered(answer) => {
                self.take_answer(cx, served, answer, earlier).is_none().then_some(Failure::Interrupted)
            }
            Outcome::Delivered => Some(Failure::Interrupted),
            Outcome::Failed(failure) => Some(failure),
        };
        if let Some(failure) = failure {
            if matches!(failure, Failure::Overtaken | Failure::Expired) {
                self.given_up.push((call, served));
            }
            self.finish(cx, served, Outcome::Failed(failure), None);
        }
        self.start(cx, queue);
    }

    /// What happens to a PCD happens to its unit.
    fn observe(&mut self, cx: &mut Context, observation: &Observation) {
        let ConverterConfig { bus, to_bus, .. } = self.config;
        match observation {
            Observation::Written(on, write) if *on == to_bus => {
                if let Some(write) = self.own_write(write).or_else(|| self.other_write(write)) {
                    cx.tell(Observation::Written(bus, write));
                }
            }
            Observation::WrittenLocally(on, write) if *on == to_bus => {
                if let Some(write) = self.other_write(write) {
                    cx.tell(Observation::WrittenLocally(bus, write));
                }
            }
            Observation::Renumbered(on) if *on == to_bus => cx.tell(Observation::Renumbered(bus)),
            _ => {}
        }
    }
}

/// What `call` is to the masters on each of `buses`, if it is an S-Bus broadcast to a site that has units on that bus.
/// This node cannot see whether those units are a converter's.
pub fn as_writes_to_remote_units(
    cx: &Context,
    call: &Call,
    legs: &[EndpointId],
    buses: impl Iterator<Item = BusId>,
) -> Vec<Call> {
    let is_broadcast = (call.bus.family(), call.destination) == (Family::Sbus, Destination::Everyone)
        && call.request().is_some_and(|request| request.effect == Effect::Write);
    if !is_broadcast {
        return Vec::new();
    }
    let buses: BTreeSet<_> = buses.filter(|bus| bus.family() == Family::Modbus).collect();
    let writes = buses.into_iter().filter_map(|bus| Some(on_modbus(call, bus, other_write_to(0)?)));
    writes.filter(|write| cx.route(write).iter().any(|leg| leg.peer().is_some() && legs.contains(leg))).collect()
}

fn other_write_to(unit: u8) -> Option<Request> {
    Some(protocol::modbus::request(&modbus::Request::parse(&[unit, OTHER_WRITE])?))
}

fn on_modbus(call: &Call, bus: BusId, write: Request) -> Call {
    Call { bus, destination: Destination::of(write.to), payload: write.payload, ..call.clone() }
}

fn reason_for(objection: Objection) -> FrameDrop {
    match objection {
        Objection::UnknownFunction => FrameDrop::UnknownFunction,
        Objection::BadAddress => FrameDrop::BadAddress,
        Objection::BadValue => FrameDrop::BadValue,
    }
}
