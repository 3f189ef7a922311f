//! Every decision that a node makes. No I/O, no clock, no tokio.
//!
//! A request is a [`call::Call`]. A port, a peer or the operator makes it, [`Routes`] says where
//! it goes, a port or a peer serves it, and the [`Switchboard`] brings the outcome back. Parts
//! never call each other: they queue [`Step`]s, and this file passes them on.

mod cache;
mod call;
mod context;
mod event;
mod host;
mod interface;
mod net;
mod operator;
mod port;
mod recent;
mod routes;
mod snapshot;
pub mod spool;
mod stored_writes;
mod switchboard;
mod timers;

use std::mem;
use std::ops::Range;
use std::time::Instant;

pub use cache::MAX_WATCHED;
use cache::{Cache, CachedPort, Hit, Spooled};
use call::{Call, CallId, Endpoint, Step};
use context::Context;
pub use event::*;
pub use host::canonical;
pub use interface::*;
use net::Net;
pub use net::management::{
    MAX_MANAGEMENT_MESSAGE, ManagementFailure, ManagementInput, ManagementOutput, ManagementRequest, Progress, Received,
};
use operator::Operator;
use port::{ActivePort, Port};
use routes::Routes;
pub use snapshot::*;
use switchboard::Switchboard;
use timers::Part;

use crate::config::Config;
use crate::wire::link::{Failure, HealthReport, Outcome};
use crate::wire::{Address, BusId, NodeId};

/// Lets the simulator show that it notices a broken promise. No config reaches it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DuplicateDetection {
    #[default]
    On,
    Off,
}

/// A term of the cache that the simulator can switch off, for the same reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheTerm {
    ReadYourWrites,
    InOrder,
    DeadIsSilent,
}

pub struct Engine {
    cx: Context,
    started: Instant,
    devices_made: u32,
    /// In the config's order.
    ports: Vec<Port>,
    net: Net,
    operator: Operator,
    routes: Routes,
    switchboard: Switchboard,
    cache: Cache,
}

impl Engine {
    /// `seed` must differ from one start to the next: it is how peers notice a restart.
    pub fn new(now: Instant, config: &Config, seed: u64) -> Self {
        let (ports, operator, routes, switchboard, cache) = Default::default();
        let (cx, net) = (Context::new(now, seed), Net::new(config.id));
        let mut engine = Self { cx, started: now, devices_made: 0, ports, net, operator, routes, switchboard, cache };
        engine.reconfigure(now, config);
        engine
    }

    /// The node has run here before, so a device may still owe that run an answer.
    pub fn follow_earlier_run(&mut self) {
        self.ports.iter_mut().for_each(|port| port.inherit_wire(self.started));
    }

    pub fn set_duplicate_detection(&mut self, detection: DuplicateDetection) {
        self.net.detection = detection;
    }

    pub fn waive(&mut self, term: CacheTerm) {
        self.cache.centre.waived = Some(term);
    }

    /// Ports, links and peers whose settings are the same carry on undisturbed.
    pub fn reconfigure(&mut self, now: Instant, config: &Config) {
        self.set_time(now);
        let mut gone = self.reconfigure_ports(config);
        let new_device = || next_device(&mut self.devices_made);
        let gone_peers = self.net.reconfigure(&mut self.cx, config, new_device);
        let cached = |port: &Port| Some((port.device(), CachedPort::new(&port.config, port.slot())?));
        self.cache.reconfigure(&mut self.cx, self.ports.iter().filter_map(cached), &gone_peers);
        gone.extend(gone_peers.into_iter().map(Endpoint::Peer));
        self.routes = Routes::default();
        self.ports.iter().for_each(|port| self.routes.add_port(Endpoint::Port(port.device()), &port.config));
        config.peers.iter().for_each(|peer| self.routes.add_peer(peer));
        self.settle();
        for endpoint in gone {
            let cut_off = |call| Step::Finish(call, endpoint, Outcome::Failed(Failure::Interrupted));
            self.cx.steps.extend(self.switchboard.at(endpoint).into_iter().map(cut_off));
            self.cx.steps.extend(self.switchboard.from(endpoint).into_iter().map(Step::Abandon));
        }
        self.settle();
    }

    /// Returns the ports that are gone.
    fn reconfigure_ports(&mut self, config: &Config) -> Vec<Endpoint> {
        let (mut kept, mut gone): (Vec<_>, Vec<_>) = mem::take(&mut self.ports)
            .into_iter()
            .partition(|port| config.ports.iter().any(|new| port.can_become(new)));
        gone.iter_mut().for_each(|port| port.activate(&mut self.cx, &mut self.routes).retire());
        let taken: Vec<_> = kept.iter().map(Port::slot).collect();
        let mut slots = (0..u8::MAX).filter(|slot| !taken.contains(slot));
        for config in &config.ports {
            let port = match kept.iter().position(|port| port.can_become(config)) {
                Some(at) => kept.swap_remove(at).reconfigured(config),
                None => {
                    let device = next_device(&mut self.devices_made);
                    let mut port = Port::new(&mut self.cx, device, slots.next().unwrap_or(0), config);
                    if let Some(old) = gone.iter_mut().find(|old| port.succeeds(old)) {
                        port.succeed(self.cx.now, old);
                    }
                    port
                }
            };
            self.cx.timers.wake(Part::Port(port.device()));
            self.ports.push(port);
        }
        gone.iter().map(|port| Endpoint::Port(port.device())).collect()
    }

    /// The devices that need a driver: ports, then links, in the config's order.
    pub fn devices(&self) -> impl Iterator<Item = (DeviceId, DeviceConfig<'_>)> {
        let ports = self.ports.iter().map(|port| (port.device(), DeviceConfig::Port(&port.config)));
        ports.chain(self.net.links().map(|(device, config)| (device, DeviceConfig::Link(config))))
    }

    pub fn handle(&mut self, now: Instant, input: Input) {
        self.set_time(now);
        match input {
            Input::Device(device, input) => match self.port(device) {
                Some(mut port) => port.input(input),
                None => self.net.input(&mut self.cx, device, input),
            },
            Input::Spool(device, input) => {
                if let Some(mut port) = self.port(device) {
                    port.stored(input);
                }
            }
            Input::Resolved(host, addresses) => {
                for port in &mut self.ports {
                    port.activate(&mut self.cx, &mut self.routes).resolved(&host, &addresses);
                }
                self.net.resolved(&mut self.cx, &host, &addresses);
            }
            Input::Management(input) => self.net.manage(&mut self.cx, input),
            Input::WallClock(time) => self.cx.set_wall_clock(time),
            Input::Stalled(since) => self.cx.note_stall(since),
            Input::CaughtUp => self.cx.end_stall(),
            Input::Order(ticket, order) => {
                if let Err(refusal) = self.order(ticket, order) {
                    self.cx.outputs.push_back(Output::Verdict(ticket, Verdict::Refused(refusal)));
                }
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.set_time(now);
        self.cx.timers.wake_due(self.cx.now);
    }

    /// Tells the peers that this node is going away.
    pub fn shut_down(&mut self, now: Instant) {
        self.set_time(now);
        self.net.shut_down(&mut self.cx);
        self.settle();
    }

    /// Call it until `None` after every input. It works only until it has something to send, so
    /// that a frame leaves before the bookkeeping that follows from it.
    pub fn poll_output(&mut self) -> Option<Output> {
        while self.cx.outputs.is_empty() && self.step() {}
        self.cx.outputs.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.events.pop_front()
    }

    /// When to call [`Self::handle_timeout`] next. Like the events, it is complete once the outputs are.
    pub fn deadline(&self) -> Option<Instant> {
        self.cx.timers.deadline()
    }

    pub fn snapshot(&self, now: Instant) -> Snapshot {
        self.snapshot_with(now, self.peer_snapshots(now, 0..self.peer_count()).collect())
    }

    pub fn peer_count(&self) -> usize {
        self.net.peer_count()
    }

    /// Of the peers at these places in the config.
    pub fn peer_snapshots(&self, now: Instant, places: Range<usize>) -> impl Iterator<Item = PeerSnapshot> {
        self.net.peer_states(now, places)
    }

    /// For a caller that has collected the `peers` bit by bit.
    pub fn snapshot_with(&self, now: Instant, peers: Vec<PeerSnapshot>) -> Snapshot {
        let cache = |port: &Port| self.cache.centre.snapshot(now, port.device());
        let port = |port: &Port| PortSnapshot { cache: cache(port), ..port.state(&self.cx, now) };
        Snapshot {
            uptime: now.saturating_duration_since(self.started),
            ports: self.ports.iter().map(port).collect(),
            links: self.net.link_states(now),
            peers,
        }
    }

    fn set_time(&mut self, now: Instant) {
        self.settle();
        self.cx.now = self.cx.now.max(now);
    }

    fn order(&mut self, ticket: Ticket, order: Order) -> Result<(), Refusal> {
        match order {
            Order::Query(bus, command) => {
                self.operator.ask_pcd(&mut self.cx, ticket, bus, &command, Presence::Expected)
            }
            Order::Probe(bus, command) => self.operator.ask_pcd(&mut self.cx, ticket, bus, &command, Presence::Unknown),
            Order::Ask { bus, to, payload, presence } => {
                self.operator.ask(&mut self.cx, ticket, bus, bus.family().rules().request(to, &payload), presence);
            }
            Order::Ping(name) => {
                let id = self.net.find(&name).ok_or(Refusal::NoSuchPeer)?;
                self.net.with_peer(&mut self.cx, id, |peer, out| peer.ping(out, ticket));
            }
            Order::Spool(name, order) => {
                let port = self.ports.iter().find(|port| port.config.name == name && port.config.has_spool());
                let mut port =
                    port.map(Port::device).and_then(|device| self.port(device)).ok_or(Refusal::NoSuchSpool)?;
                port.order(ticket, order);
            }
        }
        Ok(())
    }

    /// The port of `device`, which is advanced afterwards.
    fn port(&mut self, device: DeviceId) -> Option<ActivePort<'_>> {
        let port = self.ports.iter_mut().find(|port| port.device() == device)?;
        self.cx.timers.wake(Part::Port(device));
        Some(port.activate(&mut self.cx, &mut self.routes))
    }

    /// Does all that follows from this moment.
    fn settle(&mut self) {
        while self.step() {}
    }

    /// Passes on one step or advances one part. Returns whether there was anything to do.
    fn step(&mut self) -> bool {
        if let Some(step) = self.cx.steps.pop_front() {
            self.pass_on(step);
        } else if !self.net.run_action(&mut self.cx, |cx| health_report(cx, self.started, &self.ports)) {
            let Some(part) = self.cx.timers.next_woken() else { return false };
            self.advance(part);
        }
        true
    }

    fn advance(&mut self, part: Part) {
        self.cx.take_wake();
        match part {
            Part::Port(device) => {
                if let Some(port) = self.ports.iter_mut().find(|port| port.device() == device) {
                    port.activate(&mut self.cx, &mut self.routes).advance();
                }
            }
            Part::Peer(id) => self.net.advance_peer(&mut self.cx, id),
            Part::Link(device) => self.net.advance_link(&mut self.cx, device),
            Part::Subscription(device, peer) => self.cache.centre.advance(&mut self.cx, device, peer),
            Part::Watch(peer, lane) => self.cache.site.advance(&mut self.cx, peer, lane),
        }
        let wake = self.cx.take_wake();
        self.cx.timers.set(part, wake);
    }

    fn pass_on(&mut self, step: Step) {
        match step {
            Step::Ask(call) => {
                let legs = self.routes.find(self.cx.now, call.id.origin, call.bus, call.destination);
                self.connect(call, legs);
            }
            Step::AskOf(leg, call) => self.connect(call, vec![leg]),
            Step::Abandon(call) => self.switchboard.legs(call).into_iter().for_each(|leg| self.cancel(leg, call)),
            Step::Written(bus, to) => self.cache.site.note_write(&mut self.cx, bus, to),
            Step::Silent(bus, address) => self.cache.site.overhear_silence(&mut self.cx, bus, address),
            Step::Answered(call, reply) => self.cache.site.overhear_answer(&call, &reply),
            Step::Restarted(peer) => self.cache.peer_restarted(&mut self.cx, peer),
            Step::CatchUp(call, peer) => self.catch_up(call, peer),
            Step::Finish(call, leg, outcome) => {
                if let Endpoint::Peer(peer) = leg {
                    self.cache.centre.finish(&mut self.cx, peer, call, &outcome);
                }
                let Some(conclusion) = self.switchboard.finish(call, leg, outcome) else { return };
                if let Some((bus, address)) = conclusion.answered_by {
                    self.routes.learn(bus, address, leg);
                }
                conclusion.needless.into_iter().for_each(|leg| self.cancel(leg, call));
                self.conclude(call, leg, conclusion.outcome);
            }
        }
    }

    fn connect(&mut self, call: Call, legs: Vec<Endpoint>) {
        if let Some(hit) = self.cache.intercept(&mut self.cx, &call, &legs, spooled(&self.ports))
            && let (&[leg @ Endpoint::Peer(peer)], Some(address)) = (&legs[..], call.destination.device())
        {
            self.routes.learn(call.bus, address, leg);
            return self.answer_from_cache(call.id, peer, hit);
        }
        match (self.switchboard.connect(&call, &legs), &legs[..]) {
            (Ok(()), &[leg]) => self.serve(leg, call),
            (Ok(()), legs) => legs.iter().for_each(|&leg| self.serve(leg, call.clone())),
            (Err(outcome), _) => self.conclude(call.id, call.id.origin, outcome),
        }
    }

    /// A read that has left may still be answered by the device, so only one that has not is taken back.
    fn catch_up(&mut self, call: CallId, peer: NodeId) {
        if self.net.with_peer(&mut self.cx, peer, |peer, _| peer.has_yet_to_send(call)) == Some(true)
            && let Some(hit) = self.cache.centre.catch_up(&mut self.cx, peer, call, spooled(&self.ports))
        {
            self.cancel(Endpoint::Peer(peer), call);
            self.answer_from_cache(call, peer, hit);
        }
    }

    fn answer_from_cache(&mut self, call: CallId, peer: NodeId, hit: Hit) {
        let name = self.net.name(peer);
        if let Endpoint::Port(device) = call.origin
            && let Some(mut port) = self.port(device)
        {
            port.take_hit(call, hit, name);
        }
    }

    fn serve(&mut self, leg: Endpoint, call: Call) {
        let id = call.id;
        let served = match leg {
            Endpoint::Port(device) => self.port(device).map(|mut port| port.serve(call)),
            Endpoint::Peer(peer) => self.net.with_peer(&mut self.cx, peer, |peer, out| peer.serve(out.cx, call)),
            Endpoint::Cache => return self.cache.serve(&mut self.cx, &call),
            Endpoint::Operator => None,
        };
        if served.is_none() {
            self.cx.steps.push_back(Step::Finish(id, leg, Outcome::Failed(Failure::NoRoute)));
        }
    }

    fn cancel(&mut self, leg: Endpoint, call: CallId) {
        match leg {
            Endpoint::Port(device) => self.port(device).map(|mut port| port.cancel(call)),
            Endpoint::Peer(peer) => self.net.with_peer(&mut self.cx, peer, |peer, out| peer.cancel(out, call)),
            Endpoint::Operator | Endpoint::Cache => None,
        };
    }

    /// Tells the origin of `call` what came back from `leg`.
    fn conclude(&mut self, call: CallId, leg: Endpoint, outcome: Outcome) {
        let through = if let Endpoint::Peer(peer) = leg { self.net.name(peer) } else { None };
        match call.origin {
            Endpoint::Port(device) => _ = self.port(device).map(|mut port| port.conclude(call, outcome, through)),
            Endpoint::Peer(peer) => {
                self.net.with_peer(&mut self.cx, peer, |peer, out| peer.conclude(out, call, outcome));
            }
            Endpoint::Cache => self.cache.conclude(&mut self.cx, call, leg, &outcome),
            Endpoint::Operator => _ = self.operator.conclude(&mut self.cx, call, outcome),
        }
    }
}

fn next_device(made: &mut u32) -> DeviceId {
    *made += 1;
    DeviceId(*made)
}

fn health_report(cx: &Context, started: Instant, ports: &[Port]) -> HealthReport {
    let states: Vec<_> = ports.iter().map(|port| port.state(cx, cx.now)).collect();
    let spools = || states.iter().filter_map(|port| port.spool);
    let clamp = |count: u64| count.try_into().unwrap_or(u32::MAX);
    HealthReport {
        uptime_seconds: clamp((cx.now - started).as_secs()),
        ports: states.len() as u16,
        ports_up: states.iter().filter(|port| port.health == Health::Up).count() as u16,
        bad_frames: cx.tally.bad_frames,
        wire_link_fails: cx.tally.wire_link_fails,
        spool_entries: clamp(spools().map(|spool| spool.pending as u64).sum()),
        spool_set_aside: clamp(spools().map(|spool| spool.set_aside as u64).sum()),
        spool_oldest_seconds: clamp(spools().map(|spool| spool.oldest.as_secs()).max().unwrap_or(0)),
        loss_percent: 0,
    }
}

fn spooled(ports: &[Port]) -> impl FnOnce(BusId, Address) -> Spooled {
    |bus, address| {
        if ports.iter().any(|port| port.holds_write_for(bus, address)) { Spooled::Write } else { Spooled::Nothing }
    }
}
