//! A box that runs an engine: what the event loop and its drivers do, and what befalls them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use farbus::config::{Config, LinkKind, Name, Transport};
use farbus::engine::*;
use farbus::telemetry::{Status, Telemetry};

use super::clock::Clock;
use super::disk::Disk;
use super::promises::Rules;
use super::radios::Radio;
use super::stall::Backlog;
use super::tcp::{Role, Said};
use super::trace::Note;
use super::{Layout, Life, Network, Records, Step, advance, ip, secs};

/// More timeouts than this at one moment, and the engine is taken to spin.
const MOST_WAKES_AT_ONCE: u32 = 20;
const FIRST_EPHEMERAL_PORT: u16 = 40_000;

#[derive(Clone)]
pub(super) enum Driver {
    Wire(usize),
    Udp { port: u16 },
    Ether { port: u16, rules: Rules },
    Tcp { role: Role, rules: Rules },
    Radio,
}

pub(super) struct Node {
    config: Config,
    engine: Option<Engine>,
    pub life: Life,
    pub ip: IpAddr,
    pub drivers: BTreeMap<DriverId, Driver>,
    pub radio: Option<Radio>,
    pub transmissions: Vec<Instant>,
    pub disk: Disk,
    /// Present while the node is stalled.
    pub backlog: Option<Backlog>,
    /// When the stall began whose input the node is still reading.
    pub catching_up_since: Option<Instant>,
    clock: Clock,
    wake: Option<Instant>,
    wakes_at_once: (Instant, u32),
    /// All but frames and packets.
    pub events: Vec<Event>,
    telemetry: Option<Telemetry>,
}

impl Node {
    pub fn radio_device(&self) -> Option<DriverId> {
        self.drivers.iter().find(|(_, driver)| matches!(driver, Driver::Radio)).map(|(device, _)| *device)
    }
}

impl Network {
    pub fn add(&mut self, layout: &Layout) {
        self.add_as(layout.config().id.0, layout);
    }

    /// Adds a box that the test calls `id`, whatever id its config has.
    pub fn add_as(&mut self, id: u16, layout: &Layout) {
        let node = Node {
            config: layout.config(),
            engine: None,
            life: Life { node: id, number: 0 },
            ip: ip(id),
            drivers: BTreeMap::new(),
            radio: None,
            transmissions: Vec::new(),
            disk: Disk::default(),
            backlog: None,
            catching_up_since: None,
            clock: Clock::exact(self.now),
            wake: None,
            wakes_at_once: (self.now, 0),
            events: Vec::new(),
            telemetry: None,
        };
        self.nodes.insert(id, node);
        self.move_to(id, ip(id));
        self.boot(id);
    }

    pub fn boot(&mut self, id: u16) {
        self.disturb(id, "starts");
        let mut engine = Engine::new(self.time_at(id), &self.nodes[&id].config, self.rng.u64(..));
        if self.nodes[&id].life.number > 0 {
            engine.follow_earlier_run();
        }
        assert!(self.node(id).engine.replace(engine).is_none(), "node {id} is running already");
        self.start_drivers(id);
    }

    /// Cuts the power. Returns how many bytes the engine held.
    pub fn crash(&mut self, id: u16) -> u64 {
        self.disturb(id, "loses power");
        self.promises.incidents.stopped(self.now, id);
        self.promises.cache.forget_masters(id);
        self.lose_unsynced(id);
        let node = self.node(id);
        node.life.number += 1;
        (node.backlog, node.catching_up_since) = (None, None);
        let (engine, drivers) = (node.engine.take(), std::mem::take(&mut node.drivers));
        drivers.values().for_each(|driver| self.stop_driver(driver));
        allocation_counter::measure(|| drop(engine)).bytes_current.unsigned_abs()
    }

    pub fn shut_down(&mut self, id: u16) {
        self.call(id, Engine::shut_down);
        self.crash(id);
    }

    /// A crash, and a start a second later.
    pub fn restart(&mut self, id: u16) {
        self.crash(id);
        self.run(secs(1));
        self.boot(id);
    }

    /// Waits until the engine is ready for it, as the event loop does.
    pub fn reload(&mut self, layout: &Layout) {
        let config = layout.config();
        let id = config.id.0;
        self.run_until(secs(5), |net| net.nodes[&id].engine.as_ref().is_none_or(|engine| engine.is_ready_for(&config)));
        if config != self.nodes[&id].config {
            self.disturb(id, "is reloaded");
        }
        let (now, node) = (self.time_at(id), self.node(id));
        node.engine.as_mut().expect("a running node").reconfigure(now, &config);
        node.config = config;
        self.start_drivers(id);
    }

    /// Has the checker judge which peers may write by `layout`, and not by the node's own config.
    pub fn judge_peers_as(&mut self, layout: &Layout) {
        self.promises.read_only_peers.configure(self.now, layout.id(), &layout.config());
    }

    /// From now on the node's clock gains this many parts in a million.
    pub fn drift(&mut self, id: u16, ppm: i16) {
        let now = self.now;
        self.node(id).clock.drift(now, ppm);
    }

    /// What the node's clock reads.
    pub(super) fn time_at(&self, id: u16) -> Instant {
        self.nodes[&id].clock.read(self.now)
    }

    pub fn is_running(&self, id: u16) -> bool {
        self.nodes[&id].engine.is_some()
    }

    pub fn disable(&mut self, id: u16, safeguard: testing::Safeguard) {
        self.call(id, |engine, _| testing::disable(engine, safeguard));
    }

    pub fn manage(&mut self, id: u16, input: ManagementInput) {
        self.input(id, Input::Management(input));
    }

    /// From now on the node has a status. Let time pass with [`Self::watch`].
    pub fn observe(&mut self, id: u16) {
        super::log::start();
        let (now, snapshot, node) = (self.time_at(id), self.snapshot(id), self.node(id));
        node.telemetry.insert(Telemetry::new(&node.config)).sample(now, &snapshot);
    }

    /// Runs, and samples the observed nodes as their event loops would.
    pub fn watch(&mut self, time: Duration) {
        for _ in 0..time.div_duration_f64(Telemetry::SAMPLE_INTERVAL) as u32 {
            self.run(Telemetry::SAMPLE_INTERVAL);
            for node in self.nodes.values_mut() {
                if let Some((telemetry, engine)) = node.telemetry.as_mut().zip(node.engine.as_ref()) {
                    let now = node.clock.read(self.now);
                    telemetry.sample(now, &engine.snapshot(now));
                }
            }
            self.nodes.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.send_notes(id));
        }
    }

    fn send_notes(&mut self, id: u16) {
        for note in self.node(id).telemetry.as_mut().map(Telemetry::take_notes).unwrap_or_default() {
            self.input(id, note);
        }
    }

    pub fn status(&mut self, id: u16) -> Status {
        let (now, snapshot) = (self.time_at(id), self.snapshot(id));
        self.node(id).telemetry.as_mut().expect("an observed node").status(now, &snapshot)
    }

    pub fn snapshot(&self, id: u16) -> Snapshot {
        self.nodes[&id].engine.as_ref().expect("a running node").snapshot(self.time_at(id))
    }

    /// What node `id` knows of `peer`.
    pub fn peer(&self, id: u16, peer: u16) -> PeerSnapshot {
        self.snapshot(id).peers.into_iter().find(|state| state.id.0 == peer).expect("a configured peer")
    }

    pub fn sees(&self, id: u16, peer: u16) -> bool {
        self.peer(id, peer).health == Health::Up
    }

    pub(super) fn sees_all_peers(&self, id: u16) -> bool {
        !self.is_running(id) || self.snapshot(id).peers.iter().all(|peer| peer.health == Health::Up)
    }

    pub fn port_events(&self, id: u16, wanted: impl Fn(&PortEvent) -> bool) -> usize {
        self.nodes[&id].events.iter().filter(|event| matches!(event, Event::Port(_, event) if wanted(event))).count()
    }

    pub fn link_events(&self, id: u16, wanted: impl Fn(&LinkEvent) -> bool) -> usize {
        self.nodes[&id].events.iter().filter(|event| matches!(event, Event::Link(_, event) if wanted(event))).count()
    }

    pub fn peer_events(&self, id: u16, wanted: &PeerEvent) -> usize {
        self.nodes[&id].events.iter().filter(|event| matches!(event, Event::Peer(_, event) if event == wanted)).count()
    }

    pub fn frames_dropped(&self, id: u16, why: FrameDrop) -> usize {
        self.port_events(id, |event| matches!(event, PortEvent::Dropped { reason, .. } if *reason == why))
    }

    pub fn packets_dropped(&self, id: u16, why: PacketDrop) -> usize {
        self.link_events(id, |event| matches!(event, LinkEvent::Dropped { reason, .. } if *reason == why))
    }

    /// How many requests that were heard at this node have ended in this way.
    pub fn endings(&self, id: u16, how: Ending) -> usize {
        self.port_events(id, |event| matches!(event, PortEvent::Transaction { ending, .. } if *ending == how))
    }

    pub fn hits(&self, id: u16) -> usize {
        self.port_events(id, |event| matches!(event, PortEvent::CacheRead { result: Ok(_), .. }))
    }

    pub fn misses(&self, id: u16, why: CacheMiss) -> usize {
        self.port_events(id, |event| matches!(event, PortEvent::CacheRead { result: Err(miss), .. } if *miss == why))
    }

    pub fn wire_link_fails(&self, id: u16) -> usize {
        self.port_events(id, |event| matches!(event, PortEvent::WireLinkFail { .. }))
    }

    pub(super) fn node(&mut self, id: u16) -> &mut Node {
        self.nodes.get_mut(&id).expect("a node of this network")
    }

    pub(super) fn is_alive(&self, life: Life) -> bool {
        self.nodes[&life.node].life == life
    }

    fn disturb(&mut self, id: u16, act: &'static str) {
        self.trace.note(self.now, || Note::Act(id, act));
        self.promises.incidents.renewed(self.now, id);
    }

    pub(super) fn input(&mut self, id: u16, input: Input) {
        let node = self.node(id);
        match &mut node.backlog {
            Some(backlog) => backlog.keep(input, &node.drivers),
            None => {
                let since = node.catching_up_since;
                self.call(id, |engine, now| {
                    engine.handle(InputTime { earliest: since.unwrap_or(now), latest: now }, input)
                });
            }
        }
    }

    pub(super) fn wake(&mut self, id: u16) {
        let (now, node) = (self.now, self.node(id));
        if node.wake.take_if(|wake| *wake == now).is_none() || node.backlog.is_some() {
            return;
        }
        let (moment, wakes) = node.wakes_at_once;
        node.wakes_at_once = (now, if moment == now { wakes + 1 } else { 1 });
        assert!(wakes < MOST_WAKES_AT_ONCE, "node {id} spins: its deadline does not advance");
        self.fire_timers(id);
    }

    pub(super) fn fire_timers(&mut self, id: u16) {
        self.call(id, |engine, now| {
            if engine.deadline().is_some_and(|deadline| deadline <= now) {
                engine.handle_timeout(now);
            }
        });
    }

    /// Calls a running engine, and does what it then wants done.
    fn call(&mut self, id: u16, act: impl FnOnce(&mut Engine, Instant)) {
        let (now, node) = (self.now, self.nodes.get_mut(&id).expect("a node of this network"));
        let Some(engine) = &mut node.engine else { return };
        self.engine_calls += 1;
        let reading = node.clock.read(now);
        act(engine, reading);
        let outputs: Vec<_> = std::iter::from_fn(|| engine.poll_output()).collect();
        while let Some(event) = engine.poll_event() {
            node.telemetry.iter_mut().for_each(|telemetry| telemetry.record(reading, &event));
            match event {
                Event::Port(_, PortEvent::Frame { .. } | PortEvent::Converted { .. } | PortEvent::Replied { .. })
                | Event::Link(_, LinkEvent::Airtime(_)) => continue,
                Event::Link(_, LinkEvent::Packet { .. }) => {}
                _ if self.records == Records::None => {}
                _ => node.events.push(event.clone()),
            }
            self.trace.note(now, || Note::Event(id, event));
        }
        let slack = Duration::from_nanos((self.timer_slack.as_nanos() as f64 * self.rng.f64()) as u64);
        let deadline = engine.deadline().map(|due| if due > reading { node.clock.moment_of(due) + slack } else { now });
        if let Some(due) = advance(&mut node.wake, deadline) {
            self.agenda.put(due, Step::Wake(id));
        }
        outputs.into_iter().for_each(|output| self.carry_out(id, output));
        self.send_notes(id);
    }

    fn carry_out(&mut self, id: u16, output: Output) {
        let node = &self.nodes[&id];
        let ends_in_a_wire = |device| matches!(node.drivers.get(&device), Some(Driver::Wire(_)));
        match output {
            Output::Write(device, lead, bytes) => match node.drivers.get(&device) {
                Some(&Driver::Wire(wire)) => self.node_writes(wire, lead, bytes),
                Some(Driver::Radio) => self.write_to_radio(id, &bytes),
                _ => panic!("node {id} wrote to something that is not a serial device"),
            },
            Output::Datagram(device, to, bytes) => match node.drivers.get(&device) {
                Some(&Driver::Ether { port, rules }) => self.node_sends_ether(id, port, &rules, to, &bytes),
                _ => panic!("node {id} sent a datagram through something that is not a UDP socket"),
            },
            Output::Stream(device, to, bytes) => match node.drivers.get(&device) {
                Some(Driver::Wire(_)) => self.node_streams(id, device, to, bytes),
                Some(&Driver::Tcp { role, rules }) => self.node_sends_tcp(role, &rules, to, &bytes),
                _ => panic!("node {id} wrote to something that is not a TCP connection"),
            },
            Output::Packet(device, flow, bytes) => match node.drivers.get(&device) {
                Some(&Driver::Udp { port }) => self.send_packet(id, port, flow, bytes),
                _ => panic!("node {id} sent a packet through something that is not a UDP link"),
            },
            Output::Connect(device, to) if ends_in_a_wire(device) => self.node_dials(id, device, to),
            Output::HangUp(device, on) if ends_in_a_wire(device) => self.node_hangs_up(id, device, on),
            Output::Reading(device, from, reading) => self.node_reads(id, device, from, reading),
            Output::Connect(_, to) => self.node_says(id, to, Said::Connect),
            Output::DeliverWithin(..) => {}
            Output::HangUp(_, on) => self.node_says(id, on, Said::HangUp),
            Output::Remember(_, peer, flow) => self.remember(id, peer, flow),
            Output::Store(device, record) => self.store(id, device, record),
            Output::Management(output) => self.management.push((id, output)),
            Output::Resolve(host) => self.resolve(id, host),
            Output::Verdict(ticket, verdict) => self.take_verdict(id, ticket, verdict),
        }
    }

    /// Gives each new device of the engine a driver, and stops the drivers of those that are gone.
    fn start_drivers(&mut self, id: u16) {
        self.promises.read_only_peers.configure(self.now, id, &self.nodes[&id].config);
        self.promises.pairs.configure(id, &self.nodes[&id].config);
        self.promises.conversions.configure(&self.nodes[&id].config);
        let engine = self.node(id).engine.take().expect("a running node");
        let mut old = std::mem::take(&mut self.node(id).drivers);
        let (kept, new): (Vec<_>, Vec<_>) = engine.drivers().partition(|(device, _)| old.contains_key(device));
        self.node(id).drivers = kept.iter().filter_map(|(device, _)| old.remove_entry(device)).collect();
        old.values().for_each(|driver| self.stop_driver(driver));
        let mut inputs = Vec::new();
        for (device, config) in new {
            let driver = self.start_driver(id, device, config);
            if let Driver::Udp { .. } = driver {
                inputs.extend(self.remembered(id).map(|input| Input::Driver(device, input)));
            }
            self.node(id).drivers.insert(device, driver);
            if let DriverConfig::Port(port) = config
                && port.has_spool()
            {
                self.flush(id);
                inputs.push(Input::Spool(device, SpoolInput::Loaded(self.node(id).disk.load(device, port))));
            }
            inputs.push(Input::Driver(device, DriverInput::Opened));
        }
        self.node(id).engine = Some(engine);
        self.call(id, |engine, now| inputs.into_iter().for_each(|input| engine.handle(now, input)));
    }

    fn start_driver(&mut self, id: u16, device: DriverId, config: DriverConfig) -> Driver {
        match config {
            DriverConfig::Port(port) => match port.transport {
                _ if port.format().is_some() => Driver::Wire(self.connect(id, device, port)),
                _ if port.has_connections() => {
                    let role = if port.listen().is_some() { Role::Listens } else { Role::Connects };
                    Driver::Tcp { role, rules: Rules::of(id, port) }
                }
                Transport::Listen { listen, .. } => Driver::Ether { port: listen.port(), rules: Rules::of(id, port) },
                Transport::Connect { .. } => {
                    Driver::Ether { port: self.rng.u16(FIRST_EPHEMERAL_PORT..), rules: Rules::of(id, port) }
                }
                Transport::Serial(_) => unreachable!("a serial line has serial frames"),
            },
            DriverConfig::Link(link) => match &link.kind {
                LinkKind::Udp(udp) => Driver::Udp { port: udp.listen.port() },
                LinkKind::Xbee(radio) => {
                    self.plug_in_radio(id, radio.mode);
                    Driver::Radio
                }
            },
        }
    }

    fn stop_driver(&mut self, driver: &Driver) {
        if let Driver::Wire(wire) = *driver {
            self.disconnect(wire);
        }
    }

    /// Tells the node that its radio has been unplugged, or is back.
    pub fn tell_of_radio(&mut self, id: u16, input: DriverInput) {
        let device = self.nodes[&id].radio_device().expect("a radio");
        self.input(id, Input::Driver(device, input));
    }
}

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}
