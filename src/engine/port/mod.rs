//! Ports: where calls meet a bus.
//!
//! A port is a server to the masters on it, and a client of the devices there. How it is either
//! depends on its framing and its family's shape, and not on the protocol. Serial frames make it
//! [`polled`] or [`posted`] on any transport, and numbered messages a [`listener`] or a [`connection`].

mod attempt;
pub(super) mod calls;
mod connection;
mod connections;
pub(super) mod context;
mod handler;
mod input;
mod jobs;
mod line;
mod listener;
mod pending_writes;
mod polled;
mod posted;
mod queue;
mod read_only;
mod report;
mod series;
mod stream;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use connection::Connection;
use context::{PortContext, PortSetup};
use handler::Handler;
use line::Line;
use listener::Listener;
use pending_writes::PendingWrites;
use polled::{PolledBus, TcpMasters};
use posted::{Lines, PostedBus};

use super::call::{Call, CallId, Conclusion, Destination, EndpointId, Observation};
use super::context::Context;
use super::endpoint::Endpoint;
use super::event::FrameDrop;
use super::input_time::InputTime;
use super::interface::{DriverId, DriverInput, EarlierRun};
use super::lanes::Slot;
use super::snapshot::{Health, PortSnapshot};
use super::timers::Part;
use crate::config::{Host, PortConfig, Timing};
use crate::protocol::{Addressee, Effect, Framing, Shape};
use crate::wire::link::Failure;

/// The longest that a port leaves a line alone on which no reply is owed to this node. A master on that
/// line may have asked something unheard.
const LONGEST_HANDOVER: Duration = Duration::from_secs(1);

pub struct Port {
    setup: PortSetup,
    health: Health,
    shape: PortShape,
    /// The writes that are under way on the port's bus. Only a port that has nothing but masters follows them.
    pending_writes: PendingWrites,
}

enum PortShape {
    Polled(Box<PolledBus>),
    TcpMasters(Box<TcpMasters>),
    Posted(Box<PostedBus>),
    Listener(Box<Listener>),
    Connection(Box<Connection>),
}

impl PortShape {
    fn handler(&mut self) -> &mut dyn Handler {
        match self {
            Self::Polled(bus) => &mut **bus,
            Self::TcpMasters(masters) => &mut **masters,
            Self::Posted(bus) => &mut **bus,
            Self::Listener(listener) => &mut **listener,
            Self::Connection(connection) => &mut **connection,
        }
    }
}

/// A port's life, from one config to the next.
impl Port {
    pub fn new(cx: &mut Context, driver: DriverId, slot: Slot, config: &PortConfig) -> Self {
        let shape = match (&config.framing, config.connect()) {
            (Framing::Serial(format), _) => {
                let line = config.listen().is_none().then(|| Line::new(cx, config, format));
                match (config.family().rules().shape(), line) {
                    (Shape::Polled(rules), Some(line)) => PortShape::Polled(Box::new(PolledBus::new(line, rules))),
                    (Shape::Polled(rules), None) => PortShape::TcpMasters(Box::new(TcpMasters::new(rules))),
                    (Shape::Posted(rules), line) => {
                        let lines = line.map_or_else(|| Lines::of_listener(rules), |line| Lines::One(Box::new(line)));
                        PortShape::Posted(Box::new(PostedBus::new(lines, rules)))
                    }
                }
            }
            (Framing::Numbered(envelope), None) => PortShape::Listener(Box::new(Listener::new(envelope))),
            (Framing::Numbered(envelope), Some(host)) => {
                PortShape::Connection(Box::new(Connection::new(cx, config, host, envelope)))
            }
        };
        let setup = PortSetup { driver, slot, config: config.clone() };
        Self { setup, health: Health::Down, shape, pending_writes: PendingWrites::default() }
    }

    pub fn setup(&self) -> &PortSetup {
        &self.setup
    }

    pub fn driver(&self) -> DriverId {
        self.setup.driver
    }

    pub fn config(&self) -> &PortConfig {
        &self.setup.config
    }

    /// Whether `new` needs no other driver or spool, and has the same bus, protocol and `renumber`. Everything else can
    /// change under way.
    pub fn can_become(&self, new: &PortConfig) -> bool {
        let old = self.config();
        let needs = |port: &PortConfig| (port.bus, port.protocol, port.listen(), port.has_spool(), port.remote_line);
        (&old.name, old.line(), old.connect(), needs(old)) == (&new.name, new.line(), new.connect(), needs(new))
            && old.renumber == new.renumber
            && (old.format().is_some() || old.framing == new.framing)
    }

    pub fn reconfigured(mut self, cx: &mut Context, config: &PortConfig) -> Self {
        self.setup.config = config.clone();
        let (handler, mut port) = self.parts(cx);
        if let Some(format) = config.format() {
            handler.lines().into_iter().for_each(|line| line.set_format(format));
        }
        for client in handler.clients().into_iter().filter(|client| !config.admits(client.ip())) {
            port.report_stranger(client);
            port.hang_up(client);
            let now = port.cx.now.into();
            handler.hear(&mut port, now, DriverInput::HungUp(client));
        }
        self
    }

    /// Whether a SLAVE+ write has gone to a device, whose answer may still come.
    pub fn is_delivering_stored_write(&self) -> bool {
        match &self.shape {
            PortShape::Polled(bus) => bus.is_delivering_stored_write(),
            PortShape::Connection(connection) => connection.is_delivering_stored_write(),
            PortShape::TcpMasters(_) | PortShape::Posted(_) | PortShape::Listener(_) => false,
        }
    }

    /// The port leaves the config.
    pub fn retire(&mut self, cx: &mut Context) {
        self.input(cx, cx.now.into(), DriverInput::Closed);
        cx.writes.interrupt(&mut cx.events, |port| *port == self.config().name);
    }

    /// Whether this port takes the place of `old`, and so has the same masters and devices.
    pub fn succeeds(&self, old: &Self) -> bool {
        let (new, old) = (self.config(), old.config());
        let place = |port: &PortConfig| (port.line().map(|line| line.device.clone()), port.listen());
        new.name == old.name || new.connect().is_none() && place(new) == place(old)
    }

    /// Takes over from a port that a reload has retired: its echo, and the writes that may have run.
    pub fn succeed(&mut self, cx: &mut Context, old: &mut Self) {
        self.inherit_line(cx.now, EarlierRun::WasOwedNothing);
        if self.config().renumber != old.config().renumber {
            cx.tell(Observation::Renumbered(old.config().bus));
        }
        self.pending_writes = std::mem::take(&mut old.pending_writes);
        let path = |port: &Self| port.config().line().map(|line| line.device.clone());
        if path(self).is_some_and(|own| Some(own) == path(old))
            && let Some((line, old)) = self.shape.handler().lines().pop().zip(old.shape.handler().lines().pop())
        {
            line.succeed(old);
        }
        match (&mut self.shape, &mut old.shape) {
            _ if self.setup.config.family() != old.setup.config.family() => {}
            (PortShape::Polled(new), PortShape::Polled(old)) => new.succeed(old),
            (PortShape::TcpMasters(new), PortShape::TcpMasters(old)) => new.succeed(old),
            (PortShape::Listener(new), PortShape::Listener(old)) => new.succeed(old),
            _ => {}
        }
    }

    /// Somebody else was master on the line until `now`. A reply that is still to come must not pass for ours.
    pub fn inherit_line(&mut self, now: Instant, earlier: EarlierRun) {
        let Timing { timeout, guard, .. } = self.setup.config.timing;
        self.hold_requests(match earlier {
            EarlierRun::WasOwedNothing => now + LONGEST_HANDOVER.min(timeout + guard),
            EarlierRun::MayBeOwedAReply => now + timeout + guard,
        });
    }

    /// No request goes on a polled line before `until`.
    pub fn hold_requests(&mut self, until: Instant) {
        if let PortShape::Polled(bus) = &mut self.shape {
            bus.hold_requests(until);
        }
    }

    /// Until when a device on a polled line may still answer an earlier request.
    pub fn owed_until(&self) -> Option<Instant> {
        if let PortShape::Polled(bus) = &self.shape { bus.owed_until() } else { None }
    }

    /// The spool and the cache are other endpoints, so this says nothing of them.
    pub fn snapshot(&self) -> PortSnapshot {
        let (queued, master) = match &self.shape {
            PortShape::Polled(bus) => (bus.queued(), bus.measured_master()),
            PortShape::TcpMasters(masters) => (0, masters.measured_master()),
            PortShape::Posted(bus) => (bus.queued(), None),
            PortShape::Connection(connection) => (connection.queued(), None),
            PortShape::Listener(_) => (0, None),
        };
        let health = match &self.shape {
            PortShape::Polled(bus) if bus.is_unreachable() => Health::Down,
            PortShape::Posted(bus) if bus.is_unreachable() => Health::Down,
            _ => self.health,
        };
        PortSnapshot { name: self.config().name.clone(), health, queued, master, spool: None, cache: None }
    }
}

/// What a port does.
impl Port {
    pub fn input(&mut self, cx: &mut Context, stamp: InputTime, input: DriverInput) {
        match (input, self.health) {
            (DriverInput::Opened, _) => {
                self.health = Health::Up;
                cx.timers.wake(Part::Port(self.setup.driver));
            }
            (_, Health::Down) => {}
            (DriverInput::Closed, Health::Up) => {
                self.health = Health::Down;
                let (handler, port) = &mut self.wake(cx);
                handler.hang_up(port);
                if let Some(jobs) = handler.jobs() {
                    jobs.refuse_all(port);
                }
            }
            (DriverInput::Unsent, Health::Up) => {
                let (handler, port) = &mut self.wake(cx);
                port.report_drop(FrameDrop::PortDown, None);
                handler.unsent(port);
            }
            (DriverInput::Datagram(from, _) | DriverInput::Connected(from), _) if !self.config().admits(from.ip()) => {
                let (_, port) = &mut self.parts(cx);
                port.report_stranger(from);
                if port.config.has_connections() {
                    port.hang_up(from);
                }
            }
            (input, Health::Up) => {
                let (handler, port) = &mut self.wake(cx);
                handler.hear(port, stamp, input);
            }
        }
    }

    pub fn resolved(&mut self, cx: &mut Context, host: &Host, addresses: &[SocketAddr]) {
        if self.config().connect() != Some(host) {
            return;
        }
        if let PortShape::Connection(connection) = &mut self.shape {
            connection.resolved(host, addresses);
        }
        let (handler, _) = self.wake(cx);
        handler.lines().into_iter().for_each(|line| line.resolved(host, addresses));
    }

    pub fn advance(&mut self, cx: &mut Context) {
        // There is no driver yet that could open a connection.
        if self.health == Health::Down && self.config().connect().is_some() {
            return;
        }
        let (handler, port) = &mut self.parts(cx);
        if let Some(jobs) = handler.jobs() {
            jobs.refuse_expired(port);
        }
        handler.advance(port);
        if let Some(expiry) = handler.jobs().and_then(|jobs| jobs.queue.next_expiry()) {
            port.cx.wake_at(expiry);
        }
    }

    /// Follows the writes on a listener's bus, from whichever endpoint. `call` is given to so many `legs`.
    fn note_call(&mut self, cx: &mut Context, call: &Call, legs: usize) {
        let Some(write) = call.request().filter(|request| request.effect == Effect::Write) else { return };
        let may_be_undone = self.pending_writes.may_undo(call, &write);
        let (handler, port) = self.parts(cx);
        handler.note_write(&port, Some(call), &write);
        if may_be_undone {
            handler.note_may_be_undone(call.id);
        }
        self.pending_writes.add(call, write, legs);
    }

    fn parts<'a>(&'a mut self, cx: &'a mut Context) -> (&'a mut dyn Handler, PortContext<'a>) {
        (self.shape.handler(), self.setup.context(cx, EndpointId::Port(self.setup.driver)))
    }

    /// The port's parts, for something after which it must be advanced.
    fn wake<'a>(&'a mut self, cx: &'a mut Context) -> (&'a mut dyn Handler, PortContext<'a>) {
        cx.timers.wake(Part::Port(self.setup.driver));
        self.parts(cx)
    }
}

impl Endpoint for Port {
    fn serve(&mut self, cx: &mut Context, call: Call) {
        let health = self.health;
        let (handler, port) = &mut self.wake(cx);
        let to = match (call.destination, port.rules().shape()) {
            _ if health == Health::Down => return port.refuse(&call, Failure::PortDown),
            (Destination::OriginOf(first), Shape::Polled(_)) => return handler.follow_up(port, first, call),
            (Destination::OriginOf(_), Shape::Posted(_)) => Some(Addressee::LastCaller),
            (Destination::Device(address), _) => Some(Addressee::Station(address)),
            (Destination::Everyone, _) => Some(Addressee::Everyone),
            (Destination::CacheOf(_), _) => None,
        };
        match handler.jobs().zip(to) {
            Some((jobs, to)) => jobs.admit(port, call, to),
            None => port.refuse(&call, Failure::NoRoute),
        }
    }

    fn cancel(&mut self, cx: &mut Context, call: CallId) {
        let (handler, port) = &mut self.wake(cx);
        if let Some(jobs) = handler.jobs() {
            jobs.cancel(port, call);
        }
    }

    fn conclude(&mut self, cx: &mut Context, conclusion: Conclusion) {
        let (handler, port) = &mut self.wake(cx);
        handler.conclude(port, conclusion);
    }

    fn observe(&mut self, cx: &mut Context, observation: &Observation) {
        match *observation {
            _ if !self.config().has_only_masters() => {}
            Observation::Asked(call, legs) if call.bus == self.config().bus => self.note_call(cx, call, legs.len()),
            Observation::WrittenLocally(bus, ref write) if bus == self.config().bus => {
                let (handler, port) = self.parts(cx);
                handler.note_write(&port, None, write);
            }
            Observation::Finished(conclusion, _) => self.pending_writes.note_finished(conclusion),
            _ => {}
        }
    }
}
