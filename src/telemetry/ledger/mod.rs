//! What has been counted for each port, link and peer.

mod config;
mod damage;
mod data;
mod link;
mod peer;
mod port;
mod recurrence;
mod refusals;

use std::sync::Arc;
use std::time::Instant;

pub use config::ConfigStatus;
pub use damage::Cause;
use foldhash::{HashMap, HashSet};
pub use link::{Airtime, Link};
pub use peer::{Carrier, Handshake, Path, PathHistory, Peer, PortCount};
pub use port::{Port, Unrouted};
pub use refusals::{Refused, StationRefusals};

use super::centres::Centres;
use super::counts::Counts;
use super::notice::Notice;
use super::samples::{MINUTE, push_within};
use super::stations::Labels;
use super::subject::Subject;
use crate::config::{Config, Host, LinkKind, Name, PathConfig, PortConfig};
use crate::engine::event::{Direction, Ending, Event, LinkEvent, PacketContent, PeerEvent, PortEvent, StationId};
use crate::engine::snapshot::{Health, PeerSnapshot};
use crate::wire::NodeId;
use crate::wire::link::note::{Note, NotedStation};
use crate::wire::link::{Message, Signal};

#[derive(Clone, Copy, PartialEq, Eq, strum::IntoStaticStr, strum::EnumIter)]
#[strum(serialize_all = "snake_case")]
pub enum Reload {
    Applied,
    Refused,
}

/// Each page is made from a clone of the ledger. The parts that grow with the plant are shared with it, not copied.
#[derive(Clone)]
pub struct Ledger {
    pub id: NodeId,
    pub name: Option<Name>,
    pub ports: HashMap<Name, Port>,
    pub links: HashMap<Name, Link>,
    pub peers: HashMap<Name, Arc<Peer>>,
    pub reloads: Counts<Reload>,
    pub names: Arc<HashMap<NodeId, Name>>,
    pub labels: Arc<Labels>,
    hosts: Arc<HashSet<String>>,
    pub config: ConfigStatus,
    pub centres: Centres,
}

impl Ledger {
    pub fn new(config: &Config) -> Self {
        let mut ledger = Self {
            id: config.id,
            name: None,
            ports: HashMap::default(),
            links: HashMap::default(),
            peers: HashMap::default(),
            reloads: Counts::default(),
            names: Arc::default(),
            labels: Arc::default(),
            hosts: Arc::default(),
            config: ConfigStatus::default(),
            centres: Centres::default(),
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
        self.centres.reconfigure(config);
        let mut old = std::mem::take(&mut self.ports);
        let ports = config.ports.iter();
        self.ports.extend(ports.map(|port| carry(&mut old, &port.name, |counts| counts.reconfigure(port))));
        let converters = config.converters.iter();
        self.ports.extend(converters.map(|it| carry(&mut old, &it.name, |counts| counts.reconfigure_converter(it))));
        self.links = (config.links.iter())
            .map(|link| {
                carry(&mut self.links, &link.name, |counts| {
                    counts.unknown_nodes.clear();
                    let so_far = counts.airtime.take().unwrap_or_default();
                    counts.airtime = matches!(link.kind, LinkKind::Xbee(_)).then_some(so_far);
                })
            })
            .collect();
        self.names = Arc::new(config.peers.iter().map(|peer| (peer.id, peer.name.clone())).collect());
        self.peers = config
            .peers
            .iter()
            .map(|peer| {
                carry(&mut self.peers, &peer.name, |counts| {
                    Arc::make_mut(counts).reconfigure(peer, config, &self.names)
                })
            })
            .collect();
        for station in self.ports.values_mut().flat_map(|port| port.stations.values_mut()) {
            station.peer.take_if(|peer| !self.peers.contains_key(peer));
        }
        self.labels = Labels::new(config).into();
        self.hosts = Arc::new(hosts(config).map(Host::to_string).collect());
    }

    fn peer_mut(&mut self, name: &Name) -> Option<&mut Peer> {
        self.peers.get_mut(name).map(Arc::make_mut)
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

    /// Whether `peer` is a standby whose primary is this node, or is up. The plant then works without it.
    pub fn is_in_reserve(&self, peer: &Name) -> bool {
        let is_up = |id| self.names.get(&id).and_then(|name| self.peers.get(name)?.health) == Some(Health::Up);
        self.peers.get(peer).and_then(|peer| peer.standby_for).is_some_and(|id| id == self.id || is_up(id))
    }

    /// The peer that `subject` names, or that has the station which it names.
    pub fn peer_of<'a>(&'a self, subject: &'a Subject) -> Option<&'a Name> {
        match subject {
            Subject::Peer(peer) => Some(peer),
            Subject::Station(port, label) => self.ports.get(port)?.stations.get(label)?.peer.as_ref(),
            _ => None,
        }
    }

    pub fn record(&mut self, now: Instant, event: &Event) {
        match event {
            Event::Port(name, event) => {
                let Some(port) = self.ports.get_mut(name) else { return };
                port.record(now, event, &self.labels, |peer| {
                    self.peers.get(peer).is_some_and(|it| it.is_starting(now))
                });
                if let PortEvent::Transaction {
                    peer: Some(peer),
                    ending: Ending::Answered | Ending::Delivered,
                    took,
                    ..
                } = event
                    && let Some(peer) = self.peer_mut(peer)
                {
                    peer.durations.record(took.as_secs_f64());
                }
            }
            Event::Link(name, event) => {
                let Some(link) = self.links.get_mut(name) else { return };
                link.record(now, event);
                self.count_data(now, event);
                self.hear(now, name, event);
            }
            Event::Peer(name, event) => {
                let Some(peer) = self.peer_mut(name) else { return };
                peer.record(now, event);
                match *event {
                    PeerEvent::Up => self.ports.values_mut().for_each(|port| port.clear_misses(Some(name), |_| true)),
                    PeerEvent::Noted(Note::SitesDown(down)) => self.centres.note_sites_down(name, down),
                    PeerEvent::Restarted => self.centres.note_sites_down(name, 0),
                    PeerEvent::Noted(Note::Station(station, hearing)) => {
                        for (port, station) in self.stations_noted(name, station) {
                            let (port, label) = (self.ports.get_mut(&port), self.labels.of(station));
                            if let Some(station) = port.and_then(|port| port.stations.get_mut(&label)) {
                                station.at_its_site = Some(hearing);
                            }
                        }
                    }
                    _ => {}
                }
            }
        }
    }

    /// The ports whose masters ask the station that `peer` has sent a note on, and what they call it. A peer is not
    /// believed about another's stations.
    pub fn stations_noted(&self, peer: &Name, noted: NotedStation) -> Vec<(Name, StationId)> {
        let aliases = noted.place().into_iter().flat_map(|place| self.labels.aliases(place));
        let on_ports = aliases.flat_map(|(bus, station)| {
            let ports = self.ports.iter().filter(move |(_, port)| port.bus == Some(bus));
            let asking = ports.filter(move |(_, port)| {
                port.stations.get(&self.labels.of(station)).is_some_and(|known| known.peer.as_ref() == Some(peer))
            });
            asking.map(move |(name, _)| (name.clone(), station))
        });
        on_ports.collect()
    }

    /// Counts a datagram for the neighbour that has sent or received it. If that is a relay, the datagram also
    /// counts for the peer behind it, whose own way to the relay carries the same bytes.
    fn count_data(&mut self, now: Instant, event: &LinkEvent) {
        let LinkEvent::Packet { direction, peer: neighbour, address: Some(address), content, bytes } = event else {
            return;
        };
        let behind = match content {
            PacketContent::Message { peer, .. } if peer != neighbour => Some(peer),
            _ => None,
        };
        for name in behind.into_iter().chain([neighbour]) {
            if let Some(peer) = self.peer_mut(name) {
                peer.data.add(now, *direction, *address, bytes.len());
            }
        }
    }

    /// Notes the handshakes and goodbyes of peers, which come as events of the `link` that carried them.
    fn hear(&mut self, now: Instant, link: &Name, event: &LinkEvent) -> Option<()> {
        match event {
            LinkEvent::Packet { direction: Direction::In, peer, content: PacketContent::Initiation, .. } => {
                self.peer_mut(peer)?.hear_handshake(now, link, Handshake::Answered);
            }
            LinkEvent::Packet {
                direction: Direction::In,
                content: PacketContent::Message { peer, message: Message::Signal(Signal::Goodbye) },
                ..
            } => self.peer_mut(peer)?.has_said_goodbye = true,
            LinkEvent::Refused { from, source, why } => {
                self.peer_mut(&self.names.get(from)?.clone())?.hear_handshake(
                    now,
                    link,
                    Handshake::Refused(*why, *source),
                );
            }
            _ => {}
        }
        Some(())
    }

    pub fn notice(&mut self, notice: &Notice) {
        self.config.follow(notice);
        self.centres.follow(notice);
        match notice {
            Notice::SpoolDamaged(port, records) => {
                if let Some(port) = self.ports.get_mut(port) {
                    port.damaged_records += *records as u64;
                }
            }
            Notice::Reloaded => self.reloads.add(Reload::Applied, 1),
            Notice::ReloadRefused(_) => self.reloads.add(Reload::Refused, 1),
            Notice::Working(_)
            | Notice::Failing(..)
            | Notice::Remedied(..)
            | Notice::Config(_)
            | Notice::Recalled(_) => {}
        }
    }

    pub fn sample_ports_and_links(&mut self, now: Instant) {
        self.ports.values_mut().for_each(|port| port.sample(now));
        for airtime in self.links.values_mut().filter_map(|link| link.airtime.as_mut()) {
            push_within(&mut airtime.earlier, MINUTE, (now, airtime.total));
        }
    }

    pub fn sample_peers(&mut self, now: Instant, states: &[PeerSnapshot]) {
        for state in states {
            let Some(peer) = self.peer_mut(&state.name) else { continue };
            peer.sample(now, state);
        }
    }
}

fn hosts(config: &Config) -> impl Iterator<Item = &Host> {
    let of_ports = config.ports.iter().filter_map(PortConfig::connect);
    let of_peers = config.peers.iter().flat_map(|peer| &peer.paths).filter_map(|path| match path {
        PathConfig::Direct(hop) => hop.address.as_ref(),
        PathConfig::Via { .. } => None,
    });
    of_ports.chain(of_peers)
}
