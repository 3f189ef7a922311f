//! Every decision that a node makes. No I/O, no clock, no tokio.
//!
//! A request is a [`call::Call`]. One [`endpoint::Endpoint`] makes it, the [`routes`] say where it goes,
//! another endpoint serves it, and the [`switchboard`] carries it there and its outcome back.

pub(crate) mod cache;
mod call;
mod context;
mod converter;
mod endpoint;
mod endpoints;
pub(crate) mod event;
pub(crate) mod host;
pub(crate) mod input_time;
pub(crate) mod interface;
mod lanes;
mod logged_writes;
pub(crate) mod net;
mod operator;
mod pairs;
mod port;
mod recent;
mod resent_writes;
mod routes;
mod safeguard;
pub(crate) mod snapshot;
pub mod spool;
mod stored_writes;
mod switchboard;
#[doc(hidden)]
pub mod testing;
pub(crate) mod ticket;
mod timers;
mod write_order;

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Instant;

// The tests import these from here. The crate itself imports each from the module that defines it.
pub use cache::MAX_WATCHED;
use context::Context;
use converter::Converter;
use endpoints::Endpoints;
pub use event::*;
pub use host::canonical;
pub use input_time::InputTime;
pub use interface::*;
pub use net::management::interface::{
    MAX_MANAGEMENT_MESSAGE, Manageability, ManagementFailure, ManagementInput, ManagementOutput, ManagementRequest,
    Progress, Received,
};
use port::Port;
pub use snapshot::*;
use switchboard::Switchboard;
#[allow(deprecated)]
pub use testing::{CacheTerm, DuplicateDetection};
pub use ticket::Ticket;
use timers::Part;

use crate::config::{Config, Host};
pub use crate::protocol::{BusFrame, Lead};
use crate::wire::link::HealthReport;

#[deprecated = "renamed"]
pub type DeviceId = DriverId;
#[deprecated = "renamed"]
pub type DeviceInput = DriverInput;
#[deprecated = "renamed"]
pub type DeviceConfig<'a> = DriverConfig<'a>;

pub struct Engine {
    cx: Context,
    started: Instant,
    endpoints: Endpoints,
    switchboard: Switchboard,
}

impl Engine {
    /// `seed` must differ from one start to the next: it is how peers notice a restart.
    pub fn new(now: Instant, config: &Config, seed: u64) -> Self {
        let (cx, endpoints) = (Context::new(now, seed), Endpoints::new(now, config.id));
        let mut engine = Self { cx, started: now, endpoints, switchboard: Switchboard::default() };
        engine.reconfigure(now, config);
        engine
    }

    /// The node has run here before, so a device may still owe that run an answer.
    pub fn follow_earlier_run(&mut self) {
        self.follow_run_that(EarlierRun::MayBeOwedAReply);
    }

    /// Keeps off the polled lines until no reply to the earlier run can pass for one to this run.
    pub fn follow_run_that(&mut self, ended: EarlierRun) {
        self.endpoints.ports.iter_mut().for_each(|port| port.inherit_line(self.started, ended));
    }

    /// What the next run must know of this one, if it stops now.
    pub fn as_earlier_run(&self) -> EarlierRun {
        let is_owed = self
            .endpoints
            .ports
            .iter()
            .filter_map(Port::owed_until)
            .chain(self.endpoints.owed_until)
            .any(|until| self.cx.now < until);
        if is_owed { EarlierRun::MayBeOwedAReply } else { EarlierRun::WasOwedNothing }
    }

    /// Whether `config` can come into force without closing a port that waits for the answer to a SLAVE+ write.
    /// Such a write would have to run again.
    pub fn is_ready_for(&self, config: &Config) -> bool {
        let mut delivering = self.endpoints.ports.iter().filter(|port| port.is_delivering_stored_write());
        delivering.all(|port| config.ports.iter().any(|new| port.can_become(new)))
    }

    /// Ports, links and peers whose settings are the same carry on undisturbed.
    pub fn reconfigure(&mut self, now: Instant, config: &Config) {
        self.set_time(now);
        let gone = self.endpoints.reconfigure(&mut self.cx, config);
        self.settle();
        gone.into_iter().for_each(|endpoint| self.switchboard.disconnect(&mut self.cx, endpoint));
        self.settle();
    }

    /// The ports and then the links, which each need a driver, in the config's order.
    pub fn drivers(&self) -> impl Iterator<Item = (DriverId, DriverConfig<'_>)> {
        let ports = self.endpoints.ports.iter().map(|port| (port.driver(), DriverConfig::Port(port.config())));
        ports.chain(self.endpoints.net.links().map(|(driver, config)| (driver, DriverConfig::Link(config))))
    }

    /// Does all that follows from `input`. The present time is the latest moment of `arrived`.
    pub fn handle(&mut self, arrived: impl Into<InputTime>, input: Input) {
        let stamp = arrived.into();
        self.set_time(stamp.latest);
        let (cx, endpoints) = (&mut self.cx, &mut self.endpoints);
        let mut heard = None;
        match input {
            Input::Driver(driver, input) => match endpoints.port(driver) {
                Some(port) => {
                    port.input(cx, stamp, input);
                    heard = Some((driver, stamp));
                }
                None => endpoints.net.input(cx, driver, input),
            },
            Input::Spool(driver, input) => {
                if let Some(spool) = endpoints.spools.get_mut(&driver) {
                    spool.input(cx, input);
                }
            }
            Input::Resolved(host, addresses) => self.resolved(&host, &addresses),
            Input::Management(input) => endpoints.net.manage(cx, input),
            Input::Tell(id, note) => _ = endpoints.net.with_peer(cx, id, |peer, out| peer.tell(out, note)),
            Input::WallClock(time) => cx.set_wall_clock(time),
            Input::Withdraw(ticket) => endpoints.operator.withdraw(cx, ticket),
            Input::Order(ticket, order) => {
                if let Err(refusal) = self.order(ticket, order) {
                    self.cx.outputs.push_back(Output::Verdict(ticket, Verdict::Refused(refusal)));
                }
            }
        }
        self.settle_after(heard);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.set_time(now);
        self.cx.timers.wake_due(self.cx.now);
        self.settle();
    }

    /// Tells the peers that this node is going away.
    pub fn shut_down(&mut self, now: Instant) {
        self.set_time(now);
        self.endpoints.net.shut_down(&mut self.cx);
        self.settle();
        self.cx.writes.interrupt(&mut self.cx.events, |_| true);
    }

    /// Call it until `None` after every input, and [`Self::poll_event`] too.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.events.pop_front()
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn deadline(&self) -> Option<Instant> {
        self.cx.timers.deadline()
    }

    pub fn snapshot(&self, now: Instant) -> Snapshot {
        self.snapshot_with(now, self.peer_snapshots(now, 0..self.peer_count()).collect())
    }

    pub fn peer_count(&self) -> usize {
        self.endpoints.net.peer_count()
    }

    /// The snapshots of the peers at these places in the config.
    pub fn peer_snapshots(&self, now: Instant, places: Range<usize>) -> impl Iterator<Item = PeerSnapshot> {
        self.endpoints.net.peer_states(now, places)
    }

    /// The snapshot for a caller that has collected the `peers` a few at a time.
    pub fn snapshot_with(&self, now: Instant, peers: Vec<PeerSnapshot>) -> Snapshot {
        let Endpoints { ports, converters, spools, net, cache, .. } = &self.endpoints;
        let cache_of = |port| {
            let behind_converters = converters.iter().filter_map(|it| Some(it.cached_ports.get(&port)?.driver));
            let parts = behind_converters.chain([port]).filter_map(|driver| cache.centre.snapshot(now, driver));
            parts.reduce(|a, b| CacheSnapshot { watched: a.watched + b.watched, oldest: a.oldest.max(b.oldest) })
        };
        let ports = ports.iter().map(|port| PortSnapshot {
            spool: spools.get(&port.driver()).map(|spool| spool.snapshot(self.cx.wall_clock(now))),
            cache: cache_of(port.driver()),
            ..port.snapshot()
        });
        let ports = ports.chain(converters.iter().map(Converter::snapshot));
        let uptime = now.saturating_duration_since(self.started);
        Snapshot { uptime, ports: ports.collect(), links: net.link_states(now), peers }
    }

    fn set_time(&mut self, now: Instant) {
        self.cx.now = self.cx.now.max(now);
    }

    fn resolved(&mut self, host: &Host, addresses: &[SocketAddr]) {
        self.endpoints.ports.iter_mut().for_each(|port| port.resolved(&mut self.cx, host, addresses));
        self.endpoints.net.resolved(&mut self.cx, host, addresses);
    }

    fn order(&mut self, ticket: Ticket, order: Order) -> Result<(), Refusal> {
        let (cx, Endpoints { spools, net, operator, .. }) = (&mut self.cx, &mut self.endpoints);
        match order {
            Order::Query(bus, command) => operator.ask_pcd(cx, ticket, bus, &command, Presence::Expected),
            Order::Probe(bus, command) => operator.ask_pcd(cx, ticket, bus, &command, Presence::Unknown),
            Order::Ask { bus, to, payload, presence } => {
                operator.ask(cx, ticket, bus, bus.family().rules().request(to, &payload), presence);
            }
            Order::Ping(name) => {
                let id = net.find(&name).ok_or(Refusal::NoSuchPeer)?;
                net.with_peer(cx, id, |peer, out| peer.ping(out, ticket));
            }
            Order::Spool(name, order) => {
                let spool = spools.values_mut().find(|spool| *spool.name() == name);
                spool.ok_or(Refusal::NoSuchSpool)?.order(cx, ticket, order);
            }
        }
        Ok(())
    }

    fn settle(&mut self) {
        self.settle_after(None);
    }

    /// Passes on every step, and advances every part that something has happened to.
    ///
    /// If one port has just `heard` something after a stall, the other ports wait for the timers. Their input may
    /// still be unread, and they would take that for silence. Of a short stall, the only sign is a timer that is due.
    fn settle_after(&mut self, heard: Option<(DriverId, InputTime)>) {
        let Self { cx, endpoints, switchboard, started } = self;
        loop {
            switchboard.pass_on(cx, endpoints);
            let Endpoints { ports, spools, net, .. } = endpoints;
            let health = |cx: &Context| {
                let spools = spools.values().map(|spool| spool.snapshot(cx.wall_clock(cx.now)));
                health_report(cx, *started, ports.iter().map(|port| port.snapshot().health).collect(), spools.collect())
            };
            if !net.run_action(cx, health) {
                let Some(part) = cx.timers.next_woken() else { return };
                if let (Part::Port(port), Some((first, stamp))) = (part, heard)
                    && port != first
                    && (!stamp.is_exact() || cx.timers.is_due(part, cx.now))
                {
                    cx.timers.set(part, Some(cx.now));
                    continue;
                }
                cx.take_wake();
                endpoints.advance(cx, part);
                let wake = cx.take_wake();
                cx.timers.set(part, wake);
            }
        }
    }
}

fn health_report(cx: &Context, started: Instant, ports: Vec<Health>, spools: Vec<SpoolSnapshot>) -> HealthReport {
    let clamp = |count: u64| count.try_into().unwrap_or(u32::MAX);
    HealthReport {
        uptime_seconds: clamp((cx.now - started).as_secs()),
        ports: ports.len() as u16,
        ports_up: ports.iter().filter(|&&health| health == Health::Up).count() as u16,
        bad_frames: cx.tally.bad_frames,
        wire_link_fails: cx.tally.wire_link_fails,
        spool_entries: clamp(spools.iter().map(|spool| spool.pending as u64).sum()),
        spool_set_aside: clamp(spools.iter().map(|spool| spool.set_aside as u64).sum()),
        spool_oldest_seconds: clamp(spools.iter().map(|spool| spool.oldest.as_secs()).max().unwrap_or(0)),
        loss_percent: 0,
    }
}
