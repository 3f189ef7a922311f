//! Whole networks of real engines in virtual time, with everything around them simulated.
//!
//! One agenda orders all that happens, and one seed decides every chance. [`promises`] watches
//! each wire in every test. When a test fails, its seed and the last events are printed.

mod cache_terms;
mod client;
mod clock;
mod crowd;
mod disk;
mod ether;
mod forgery;
mod frames;
mod layout;
mod log;
mod master;
mod node;
mod numbers;
mod operator;
mod polled;
mod promises;
mod radios;
mod script;
mod serial_tcp;
mod slave;
mod stall;
mod tcp;
mod trace;
mod udp;
mod wire;
mod work;

use std::time::{Duration, Instant};

use farbus::engine::{Input, ManagementOutput};
use farbus::sim::agenda::Agenda;
use farbus::sim::air::{Air, AirSettings};
use farbus::sim::api_air::{ApiAir, ApiAirSettings};
use foldhash::HashMap;

pub use self::{
    client::{Client, Dialect, Resending},
    crowd::*,
    disk::Condition,
    frames::*,
    layout::*,
    log::logged,
    master::*,
    node::name,
    polled::{POLLED, PolledProtocol},
    promises::{Converted, Excuse, Excuses, Promise},
    serial_tcp::{SocketRole, SocketState},
    slave::Slave,
    tcp::Said,
    udp::Datagram,
    wire::BreakSeen,
    work::{FIRST_PCD_UNIT, GUESTS_OUTSTATION, REGISTERS_PER_TELEGRAM, Task, TaskKind, Work},
};
use self::{node::Node, promises::Promises, radios::Radio, trace::Trace, wire::Wire};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A number from the environment, for repeating a failure or making a run longer.
pub fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// One run of one node. What was meant for an earlier run reaches nobody.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Life {
    node: u16,
    number: u32,
}

enum Step {
    Wake(u16),
    Input(Life, Input),
    Sync(Life),
    Arrive(Datagram),
    Wire(usize, wire::Step),
    Client(usize),
    Air,
}

/// Events, frames and datagrams, for a test to look at.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Records {
    Kept,
    None,
}

pub struct Network {
    began: Instant,
    now: Instant,
    rng: fastrand::Rng,
    agenda: Agenda<Step>,
    nodes: HashMap<u16, Node>,
    wires: Vec<Wire>,
    wire_names: HashMap<String, usize>,
    udp: udp::Udp,
    lan: ether::Lan,
    tcp: tcp::Connections,
    /// Each is taken out while it acts.
    clients: Vec<Option<client::Asking>>,
    pub air: Air,
    air_wake: Option<Instant>,
    /// The radios of links with `api = true`.
    pub api_air: ApiAir,
    radios: HashMap<Radio, u16>,
    orders: Vec<operator::PlacedOrder>,
    /// What each node has said about management, for the test to take.
    pub management: Vec<(u16, ManagementOutput)>,
    /// How many requests the masters have made up, so that each is like no other.
    requests: u32,
    promises: Promises,
    trace: Trace,
    records: Records,
    /// A node's timer fires up to this late.
    pub timer_slack: Duration,
    /// How often an engine has been called.
    pub engine_calls: u64,
}

impl Network {
    /// A network with no nodes yet.
    pub fn new(seed: u64) -> Self {
        let (now, mut rng) = (Instant::now(), fastrand::Rng::with_seed(seed));
        Self {
            began: now,
            now,
            air: Air::new(AirSettings::default(), rng.u64(..)),
            api_air: ApiAir::new(ApiAirSettings::default(), seed),
            rng,
            agenda: Agenda::default(),
            nodes: HashMap::default(),
            wires: Vec::new(),
            wire_names: HashMap::default(),
            udp: udp::Udp::default(),
            lan: ether::Lan::default(),
            tcp: tcp::Connections::default(),
            clients: Vec::new(),
            air_wake: None,
            radios: HashMap::default(),
            orders: Vec::new(),
            management: Vec::new(),
            requests: 0,
            promises: Promises::default(),
            trace: Trace::new(seed, now),
            records: Records::Kept,
            timer_slack: Duration::ZERO,
            engine_calls: 0,
        }
    }

    /// Nodes that have only just been started.
    pub fn of(layouts: impl IntoIterator<Item = Layout>) -> Self {
        let mut net = Self::new(setting("FARBUS_SEED").unwrap_or(1));
        layouts.into_iter().for_each(|layout| net.add(&layout));
        net
    }

    /// Nodes that have found each other.
    #[track_caller]
    pub fn start(layouts: impl IntoIterator<Item = Layout>) -> Self {
        let mut net = Self::of(layouts);
        net.settle();
        net
    }

    /// Runs until every node sees all its peers and the initiations are over, then forgets what happened.
    #[track_caller]
    pub fn settle(&mut self) {
        self.wait_coarsely(secs(120), |net| net.nodes.keys().all(|&id| net.sees_all_peers(id)));
        self.run(secs(1) + 2 * self.air.settings.mesh_delay);
        self.forget();
    }

    /// Clears the events, frames and datagrams that have been kept for the test to look at.
    pub fn forget(&mut self) {
        self.nodes.values_mut().for_each(|node| node.events.clear());
        self.wires.iter_mut().for_each(|wire| wire.inbox.clear());
        self.udp.log.clear();
    }

    /// For a long run that only the checker looks at.
    pub fn keep_no_records(&mut self) {
        self.records = Records::None;
        self.trace.switch_off();
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    pub fn run(&mut self, time: Duration) {
        self.run_until(time, |_| false);
    }

    /// Runs for `limit` at most, and says whether `done` came true.
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&Self) -> bool) -> bool {
        let end = self.now + limit;
        while !done(self) {
            let Some((at, step)) = self.agenda.take(end) else {
                self.now = end;
                return false;
            };
            self.now = at;
            self.take(step);
        }
        true
    }

    /// Runs until `done` comes true, which it must within `limit`. Says how long that took.
    #[track_caller]
    pub fn wait(&mut self, limit: Duration, done: impl FnMut(&Self) -> bool) -> Duration {
        let start = self.now;
        assert!(self.run_until(limit, done), "still waiting after {limit:?}");
        self.now - start
    }

    /// Like [`Self::wait`], for a condition that costs too much to test after every step.
    #[track_caller]
    pub fn wait_coarsely(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) {
        let end = self.now + limit;
        while !done(self) {
            assert!(self.now < end, "still waiting after {limit:?}");
            self.run(ms(250));
        }
    }

    /// For a scenario that cannot meet `promise`, and says why. The checker still judges the others.
    pub fn waiving(mut self, promise: Promise) -> Self {
        self.promises.waive(promise);
        self
    }

    /// Has the checker insist that a dead device's values are withdrawn at once, and that no cached value is
    /// needlessly old.
    pub fn trust_links(&mut self) {
        self.promises.cache.is_link_sound = true;
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Wake(node) => self.wake(node),
            Step::Input(life, input) if self.is_alive(life) => self.input(life.node, input),
            Step::Sync(life) if self.is_alive(life) => self.sync(life.node),
            Step::Input(..) | Step::Sync(..) => {}
            Step::Arrive(datagram) => self.inject(datagram),
            Step::Wire(wire, step) => self.step_wire(wire, step),
            Step::Client(index) => self.wake_client(index),
            Step::Air => self.step_air(),
        }
    }
}

/// Brings `wake` forward to `deadline`, and returns it if it has to go on the agenda.
fn advance(wake: &mut Option<Instant>, deadline: Option<Instant>) -> Option<Instant> {
    let sooner = deadline.filter(|&deadline| wake.is_none_or(|wake| deadline < wake))?;
    Some(*wake.insert(sooner))
}
