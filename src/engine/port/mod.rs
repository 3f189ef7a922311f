//! Ports: where calls meet a bus.
//!
//! A port is a server to the masters on it, and a client of the devices there. How it is either
//! depends on its framing and its family's shape, and not on the protocol. Serial frames make it
//! [`polled`] or [`posted`], and numbered messages a [`listener`] or a [`connection`].

mod attempt;
pub(super) mod calls;
mod connection;
pub(super) mod context;
mod handler;
mod input;
mod jobs;
mod line;
mod listener;
mod polled;
mod posted;
mod queue;
mod read_only;
mod report;
mod series;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use connection::Connection;
use context::{PortContext, PortSetup};
use handler::Handler;
use line::Line;
use listener::Listener;
use polled::PolledBus;
use posted::PostedBus;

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
use crate::protocol::{Addressee, Framing, Shape};
use crate::wire::link::Failure;

/// The longest that a port leaves a line alone on which no reply is owed to this node. A master on that
/// line may have asked something unheard.
const LONGEST_HANDOVER: Duration = Duration::from_secs(1);

pub struct Port {
    setup: PortSetup,
    health: Health,
    shape: PortShape,
}

enum PortShape {
    Polled(Box<PolledBus>),
    Posted(Box<PostedBus>),
    Listener(Box<Listener>),
    Connection(Box<Connection>),
}

impl PortShape {
    fn handler(&mut self) -> &mut dyn Handler {
        match self {
            Self::Polled(bus) => &mut **bus,
            Self::Posted(bus) => &mut **bus,
            Self::Listener(listener) => &mut **listener,
            Self::Connection(connection) => &mut **connection,
        }
    }

    fn line(&mut self) -> Option<&mut Line> {
        match self {
            Self::Polled(bus) => Some(&mut bus.line),
            Self::Posted(bus) => Some(&mut bus.line),
            Self::Listener(_) | Self::Connection(_) => None,
        }
    }
}

/// A port's life, from one config to the next.
impl Port {
    pub fn new(cx: &mut Context, driver: DriverId, slot: Slot, config: &PortConfig) -> Self {
        let shape = match (&config.framing, config.connect()) {
            (Framing::Serial(format), _) => {
                let line = Line::new(cx.now, format, config.line().map(Into::into).unwrap_or_default());
                match config.family().rules().shape() {
                    Shape::Polled(rules) => PortShape::Polled(Box::new(PolledBus::new(line, rules))),
                    Shape::Posted(rules) => PortShape::Posted(Box::new(PostedBus::new(line, rules))),
                }
            }
            (Framing::Numbered(envelope), None) => PortShape::Listener(Box::new(Listener::new(envelope))),
            (Framing::Numbered(envelope), Some(host)) => {
                PortShape::Connection(Box::new(Connection::new(cx, config, host, envelope)))
            }
        };
        Self { setup: PortSetup { driver, slot, config: config.clone() }, health: Health::Down, shape }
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

    /// Whether `new` needs no other driver or spool. Everything else can change under way.
    pub fn can_become(&self, new: &PortConfig) -> bool {
        let old = self.config();
        let needs = |port: &PortConfig| (port.bus, port.protocol, port.listen(), port.has_spool());
        (&old.name, old.line(), old.connect(), needs(old)) == (&new.name, new.line(), new.connect(), needs(new))
            && (old.format().is_some() || old.framing == new.framing)
    }

    pub fn reconfigured(mut self, config: &PortConfig) -> Self {
        if let Some((line, format)) = self.shape.line().zip(config.format()) {
            line.set_format(format);
        }
        self.setup.config = config.clone();
        self
    }

    /// Whether a SLAVE+ write has gone to a device, whose answer may still come.
    pub fn is_delivering_stored_write(&self) -> bool {
        match &self.shape {
            PortShape::Polled(bus) => bus.is_delivering_stored_write(),
            PortShape::Connection(connection) => connection.is_delivering_stored_write(),
            PortShape::Posted(_) | PortShape::Listener(_) => false,
        }
    }

    /// The port leaves the config.
    pub fn retire(&mut self, cx: &mut Context) {
        self.input(cx, cx.now.into(), DriverInput::Closed);
    }

    /// Whether this port takes the place of `old`, and so has the same masters and devices.
    pub fn succeeds(&self, old: &Self) -> bool {
        let (new, old) = (self.config(), old.config());
        let place = |port: &PortConfig| (port.line().map(|line| line.device.clone()), port.listen());
        new.name == old.name || new.connect().is_none() && place(new) == place(old)
    }

    /// Takes over from a port that a reload has retired: its echo, and the writes that may have run.
    pub fn succeed(&mut self, now: Instant, old: &mut Self) {
        self.inherit_line(now, EarlierRun::WasOwedNothing);
        let path = |port: &Self| port.config().line().map(|line| line.device.clone());
        if path(self) == path(old)
            && let Some((line, old)) = self.shape.line().zip(old.shape.line())
        {
            line.succeed(old);
        }
        match (&mut self.shape, &mut old.shape) {
            _ if self.setup.config.family() != old.setup.config.family() => {}
            (PortShape::Polled(new), PortShape::Polled(old)) => new.succeed(old),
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
            PortShape::Posted(bus) => (bus.queued(), None),
            PortShape::Connection(connection) => (connection.queued(), None),
            PortShape::Listener(_) => (0, None),
        };
        PortSnapshot { name: self.config().name.clone(), health: self.health, queued, master, spool: None, cache: None }
    }
}

/// What a port does.
impl Port {
    pub fn input(&mut self, cx: &mut Context, stamp: InputTime, input: DriverInput) {
        match (input, self.health) {
            (DriverInput::Opened, _) => self.health = Health::Up,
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
            (input, Health::Up) => {
                let (handler, port) = &mut self.wake(cx);
                handler.hear(port, stamp, input);
            }
        }
    }

    pub fn resolved(&mut self, host: &Host, addresses: &[SocketAddr]) {
        if let PortShape::Connection(connection) = &mut self.shape {
            connection.resolved(host, addresses);
        }
    }

    pub fn advance(&mut self, cx: &mut Context) {
        let (handler, port) = &mut self.parts(cx);
        if let Some(jobs) = handler.jobs() {
            jobs.refuse_expired(port);
        }
        handler.advance(port);
        if let Some(expiry) = handler.jobs().and_then(|jobs| jobs.queue.next_expiry()) {
            port.cx.wake_at(expiry);
        }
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

    fn observe(&mut self, _cx: &mut Context, observation: &Observation) {
        if let PortShape::Listener(listener) = &mut self.shape {
            listener.observe(&self.setup, observation);
        }
    }
}
