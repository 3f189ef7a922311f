//! What has been counted for each port, link and peer.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use strum::IntoEnumIterator;

use super::Notice;
use super::faults::Subject;
use super::stations::{Labels, Station, StationLabel};
use crate::config::{Config, Host, LinkKind, Name, PathConfig, PortKind};
use crate::engine::{
    BusFrame, Direction, Event, FrameDrop, Health, LinkEvent, PacketDrop, PeerEvent, PortEvent, Snapshot, StationId,
};
use crate::wire::{BusId, Family, NodeId, dcn};

/// Ten minutes of samples.
pub const HISTORY: usize = 120;
/// One minute of samples, and the one before it.
const DUTY_WINDOW: usize = 13;

/// A count for every variant of `K`, so that no series appears late.
#[derive(Clone, Debug)]
pub struct Counts<K>(Vec<(K, u64)>);

impl<K: IntoEnumIterator> Default for Counts<K> {
    fn default() -> Self {
        Self(K::iter().map(|key| (key, 0)).collect())
    }
}

impl<K: Copy + PartialEq + Into<&'static str>> Counts<K> {
    pub fn add(&mut self, key: K, amount: usize) {
        if let Some((_, count)) = self.0.iter_mut().find(|(known, _)| *known == key) {
            *count += amount as u64;
        }
    }

    pub fn labelled(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.0.iter().map(|&(key, count)| (key.into(), count))
    }
}

/// Frames or packets.
#[derive(Default)]
pub struct Flow {
    pub units: Counts<Direction>,
    pub bytes: Counts<Direction>,
}

impl Flow {
    fn add(&mut self, direction: Direction, bytes: &[u8]) {
        self.units.add(direction, 1);
        self.bytes.add(direction, bytes.len());
    }
}

#[derive(Default)]
pub struct Port {
    pub protocol: &'static str,
    bus: Option<BusId>,
    pub flow: Flow,
    pub dropped: Counts<FrameDrop>,
    pub stations: BTreeMap<StationLabel, Station>,
    pub damaged_records: u64,
}

impl Port {
    fn record(&mut self, now: Instant, event: &PortEvent, labels: &Labels) {
        match event {
            PortEvent::Frame { direction, bytes, frame, .. } => {
                self.flow.add(*direction, bytes);
                // DCN has no replies as such, but each packet names its sender.
                if let BusFrame::Dcn(dcn::Line { kind: dcn::Kind::Addressed { from, .. }, .. }) = *frame
                    && let Some(sender) =
                        self.stations.get_mut(&labels.of(StationId { family: Family::Dcn, address: from }))
                {
                    sender.last_answer = Some(now);
                }
            }
            PortEvent::Dropped { reason, .. } => self.dropped.add(*reason, 1),
            PortEvent::Transaction { station, peer, ending, .. } => {
                // The engine learns the peer from the outcome, and an abandoned request has none.
                let listed = || labels.peer(self.bus?, *station);
                let peer = peer.as_ref().or_else(listed);
                self.station(labels.of(*station)).ended(now, peer, *ending);
            }
            PortEvent::Asked { station, ending } => self.station(labels.of(*station)).ended(now, None, *ending),
            PortEvent::WireLinkFail { station } => self.station(labels.of(*station)).fell_silent(now),
            PortEvent::SetAside { .. } => {}
        }
    }

    fn station(&mut self, label: StationLabel) -> &mut Station {
        self.stations.entry(label).or_default()
    }
}

#[derive(Default)]
pub struct Link {
    pub flow: Flow,
    pub dropped: Counts<PacketDrop>,
    pub retransmissions: u64,
    /// `None` on UDP.
    pub airtime: Option<Airtime>,
}

impl Link {
    fn record(&mut self, event: &LinkEvent) {
        match event {
            LinkEvent::Packet { direction, bytes, .. } => self.flow.add(*direction, bytes),
            LinkEvent::Dropped { reason, .. } => self.dropped.add(*reason, 1),
            LinkEvent::Retransmitted => self.retransmissions += 1,
            LinkEvent::Airtime(time) => self.airtime.get_or_insert_default().total += *time,
        }
    }
}

#[derive(Default)]
pub struct Airtime {
    pub total: Duration,
    earlier: VecDeque<(Instant, Duration)>,
}

impl Airtime {
    /// The share of the last minute that the radio spent sending.
    pub fn duty(&self) -> f64 {
        match (self.earlier.front(), self.earlier.back()) {
            (Some(&(from, before)), Some(&(to, after))) if to > from => (after - before).div_duration_f64(to - from),
            _ => 0.0,
        }
    }
}

#[derive(Default)]
pub struct Peer {
    pub restarts: u64,
    /// Oldest first; `None` where the peer was down.
    pub history: VecDeque<Option<Point>>,
}

impl Peer {
    /// Whether it was configured less than a sample interval or two ago.
    pub fn is_new(&self) -> bool {
        self.history.len() < 2
    }
}

#[derive(Clone, Copy)]
pub struct Point {
    pub round_trip_seconds: Option<f32>,
    pub loss: f32,
}

#[derive(Clone, Copy, PartialEq, Eq, strum::IntoStaticStr, strum::EnumIter)]
#[strum(serialize_all = "snake_case")]
pub enum Reload {
    Applied,
    Refused,
}

pub struct Ledger {
    pub id: NodeId,
    pub name: Option<Name>,
    pub ports: HashMap<Name, Port>,
    pub links: HashMap<Name, Link>,
    pub peers: HashMap<Name, Peer>,
    pub reloads: Counts<Reload>,
    pub labels: Labels,
    hosts: HashSet<String>,
}

impl Ledger {
    pub fn new(config: &Config) -> Self {
        let mut ledger = Self {
            id: config.id,
            name: None,
            ports: HashMap::new(),
            links: HashMap::new(),
            peers: HashMap::new(),
            reloads: Counts::default(),
            labels: Labels::default(),
            hosts: HashSet::new(),
        };
        ledger.reconfigure(config);
        ledger
    }

    pub fn reconfigure(&mut self, config: &Config) {
        fn carry<T: Default>(old: &mut HashMap<Name, T>, name: &Name, update: impl FnOnce(&mut T)) -> (Name, T) {
            let mut counts = old.remove(name).unwrap_or_default();
            update(&mut counts);
            (name.clone(), counts)
        }
        self.name = config.name.clone();
        self.ports = (config.ports.iter())
            .map(|port| {
                carry(&mut self.ports, &port.name, |counts| {
                    (counts.protocol, counts.bus) = (port.protocol(), Some(port.bus))
                })
            })
            .collect();
        self.links = (config.links.iter())
            .map(|link| {
                carry(&mut self.links, &link.name, |counts| {
                    let so_far = counts.airtime.take().unwrap_or_default();
                    counts.airtime = matches!(link.kind, LinkKind::Xbee(_)).then_some(so_far);
                })
            })
            .collect();
        self.peers = config.peers.iter().map(|peer| carry(&mut self.peers, &peer.name, |_| ())).collect();
        for station in self.ports.values_mut().flat_map(|port| port.stations.values_mut()) {
            station.peer.take_if(|peer| !self.peers.contains_key(peer));
        }
        self.labels = Labels::new(config);
        self.hosts = hosts(config).map(Host::to_string).collect();
    }

    pub fn knows(&self, subject: &Subject) -> bool {
        match subject {
            Subject::Config => true,
            Subject::Port(port) | Subject::Spool(port) | Subject::Station(port, _) => self.ports.contains_key(port),
            Subject::Link(link) => self.links.contains_key(link),
            Subject::Peer(peer) => self.peers.contains_key(peer),
            Subject::Host(host) => self.hosts.contains(host),
        }
    }

    pub fn record(&mut self, now: Instant, event: &Event) {
        match event {
            Event::Port(name, event) => {
                let Some(port) = self.ports.get_mut(name) else { return };
                port.record(now, event, &self.labels);
            }
            Event::Link(name, event) => {
                let Some(link) = self.links.get_mut(name) else { return };
                link.record(event);
            }
            Event::Peer(name, event) => {
                let Some(peer) = self.peers.get_mut(name) else { return };
                peer.restarts += u64::from(*event == PeerEvent::Restarted);
            }
        }
    }

    pub fn notice(&mut self, notice: &Notice) {
        match notice {
            Notice::SpoolDamaged(port, records) => {
                self.ports.entry(port.clone()).and_modify(|port| port.damaged_records += *records as u64);
            }
            Notice::Reloaded => self.reloads.add(Reload::Applied, 1),
            Notice::ReloadRefused(_) => self.reloads.add(Reload::Refused, 1),
            Notice::Working(_) | Notice::Failing(..) => {}
        }
    }

    pub fn sample(&mut self, now: Instant, snapshot: &Snapshot) {
        for station in self.ports.values_mut().flat_map(|port| port.stations.values_mut()) {
            station.age(now);
        }
        for airtime in self.links.values_mut().filter_map(|link| link.airtime.as_mut()) {
            push_within(&mut airtime.earlier, DUTY_WINDOW, (now, airtime.total));
        }
        for state in &snapshot.peers {
            let Some(peer) = self.peers.get_mut(&state.name) else { continue };
            let round_trip_seconds = state.round_trip.map(|time| time.as_secs_f32());
            let point = (state.health == Health::Up).then_some(Point { round_trip_seconds, loss: state.loss as f32 });
            push_within(&mut peer.history, HISTORY, point);
        }
    }
}

fn push_within<T>(ring: &mut VecDeque<T>, limit: usize, item: T) {
    if ring.len() == limit {
        ring.pop_front();
    }
    ring.push_back(item);
}

fn hosts(config: &Config) -> impl Iterator<Item = &Host> {
    let of_ports = config.ports.iter().filter_map(|port| match &port.kind {
        PortKind::EtherConnect { host } => Some(host),
        _ => None,
    });
    let of_peers = config.peers.iter().flat_map(|peer| &peer.paths).filter_map(|path| match path {
        PathConfig::Direct(hop) => hop.address.as_ref(),
        PathConfig::Via { .. } => None,
    });
    of_ports.chain(of_peers)
}
