//! Which ports and peers have which stations.

use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::call::{Call, Destination, EndpointId};
use super::interface::DriverId;
use super::pairs::Pairs;
use crate::config::{Access, ConverterConfig, Name, PeerConfig, PortConfig, Stations, Unclaimed};
use crate::wire::{Address, BusId, NodeId};

/// A device that was addressed this long ago and has not been heard since may have moved.
const DOUBT_AFTER: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Routes {
    /// The routes name only the primary of a pair, which stands for both centres.
    pub pairs: Pairs,
    buses: HashMap<BusId, Bus>,
    read_only: HashSet<EndpointId>,
    /// The endpoint that is given all calls of a port, and that hands on what it does not serve itself.
    first_stops: HashMap<EndpointId, EndpointId>,
    names: HashMap<NodeId, Name>,
}

#[derive(Default)]
struct Bus {
    listed: HashMap<Address, EndpointId>,
    /// The port that takes what is sent to this node and listed for no other.
    catch_all: Option<EndpointId>,
    /// The endpoints with `"*"`.
    wild: Vec<EndpointId>,
    /// The endpoints that a broadcast reaches.
    populated: Vec<EndpointId>,
    /// The ports that have clients instead of a line, and so no local traffic.
    listeners: Vec<EndpointId>,
    /// The listeners of a posted bus that have no `stations`. They take the addresses that their clients have used,
    /// and those that have no other place.
    open_listeners: Vec<EndpointId>,
    learned: HashMap<Address, Learned>,
}

struct Learned {
    endpoint: EndpointId,
    unanswered_since: Option<Instant>,
}

impl Routes {
    /// Forgets every port and peer, but not which centres are up and being served.
    pub fn clear(&mut self) {
        *self = Self { pairs: std::mem::take(&mut self.pairs), ..Self::default() };
    }

    pub fn add_port(&mut self, driver: DriverId, port: &PortConfig) {
        let endpoint = EndpointId::Port(driver);
        if port.has_spool() {
            self.first_stops.insert(endpoint, EndpointId::Spool(driver));
        } else if port.cache.is_some() {
            self.first_stops.insert(endpoint, EndpointId::Cache);
        }
        let bus = self.buses.entry(port.bus).or_default();
        if port.is_catch_all() {
            bus.catch_all.get_or_insert(endpoint);
        }
        bus.listeners.extend(port.listen().map(|_| endpoint));
        bus.listed.extend(port.renumber.pairs().map(|(plant, _)| (plant, endpoint)));
        match &port.stations {
            _ if port.has_only_masters() => {}
            Some(stations) => bus.add(endpoint, stations),
            None => {
                bus.populated.push(endpoint);
                bus.open_listeners.extend(port.listen().map(|_| endpoint));
            }
        }
        if !port.renumber.is_empty() && !bus.populated.contains(&endpoint) {
            bus.populated.push(endpoint);
        }
    }

    /// A broadcast is not converted. The telegrams of the `cached` origins go to the cache first.
    pub fn add_converter(
        &mut self,
        driver: DriverId,
        converter: &ConverterConfig,
        cached: impl Iterator<Item = DriverId>,
    ) {
        let units = converter.units.keys().map(|&unit| (unit, EndpointId::Port(driver)));
        self.buses.entry(converter.bus).or_default().listed.extend(units);
        self.first_stops.extend(cached.map(|origin| (EndpointId::Port(origin), EndpointId::Cache)));
    }

    pub fn add_peer(&mut self, peer: &PeerConfig) {
        self.read_only.extend((peer.access == Access::ReadOnly).then_some(EndpointId::Peer(peer.id)));
        self.names.insert(peer.id, peer.name.clone());
        for (bus, stations) in &peer.stations {
            self.buses.entry(*bus).or_default().add(EndpointId::Peer(peer.id), stations);
        }
    }

    /// The endpoint that is given `call` ahead of those that lead to its destination, if there is one.
    pub fn first_stop(&self, call: &Call) -> Option<EndpointId> {
        match call.id.origin {
            origin @ EndpointId::Peer(_) => {
                let may_come_twice = call.resent_by.is_some() || self.pairs.has(origin) && call.is_polled_write();
                may_come_twice.then_some(EndpointId::ResentWrites)
            }
            origin => self.first_stops.get(&origin).copied(),
        }
    }

    pub fn peer_name(&self, endpoint: EndpointId) -> Option<Name> {
        self.names.get(&endpoint.peer()?).cloned()
    }

    /// Where a call from `origin` goes. Nowhere means local traffic, or no route.
    pub fn find(&self, now: Instant, origin: EndpointId, bus: BusId, destination: Destination) -> Vec<EndpointId> {
        // A spool's writes go where its port's would.
        let origin = if let EndpointId::Spool(port) = origin { EndpointId::Port(port) } else { origin };
        let mut endpoints = match (destination, self.buses.get(&bus)) {
            (Destination::OriginOf(call), _) => vec![call.origin],
            (Destination::CacheOf(peer), _) => vec![EndpointId::Peer(peer), EndpointId::Cache],
            (_, None) => Vec::new(),
            (Destination::Everyone, Some(bus)) => bus.populated.clone(),
            (Destination::Device(address), Some(bus)) => bus.locate(now, origin, address),
        };
        // Requests are end to end: what a peer sends is for this node, and relaying happens below.
        endpoints.retain(|&endpoint| {
            endpoint != origin && !matches!((origin, endpoint), (EndpointId::Peer(_), EndpointId::Peer(_)))
        });
        endpoints
    }

    /// Where a converter's `telegram` goes. For a peer, or a cache that reads for one, it never goes to another peer.
    pub fn find_pcd(&self, now: Instant, telegram: &Call) -> Vec<EndpointId> {
        // Like the operator, a converter has no line of its own on which a station could be.
        let mut endpoints = self.find(now, EndpointId::Operator, telegram.bus, telegram.destination);
        endpoints.retain(|endpoint| endpoint.peer().is_none() || !is_from_afar(telegram.id.origin));
        endpoints
    }

    /// What `origin` may do to this node's buses.
    pub fn access(&self, origin: EndpointId) -> Access {
        if self.read_only.contains(&origin) { Access::ReadOnly } else { Access::ReadWrite }
    }

    /// Whether a frame from `origin` may name `sender`: not if frames for that address go to another place.
    pub fn believes(&self, bus: BusId, sender: Address, origin: EndpointId) -> bool {
        let (EndpointId::Peer(_), Some(routes)) = (origin, self.buses.get(&bus)) else { return true };
        let origin = self.pairs.primary_of(origin);
        match routes.listed.get(&sender) {
            Some(&endpoint) => endpoint == origin,
            None if bus.family().rules().master_address() == Some(sender) || routes.wild.contains(&origin) => true,
            None => !routes.wild.iter().any(|endpoint| matches!(endpoint, EndpointId::Peer(_))),
        }
    }

    /// The device at `address` has spoken from `endpoint`.
    pub fn learn(&mut self, bus: BusId, address: Address, endpoint: EndpointId) {
        if let Some(bus) =
            self.buses.get_mut(&bus).filter(|bus| !(bus.wild.is_empty() && bus.open_listeners.is_empty()))
        {
            bus.learned.insert(address, Learned { endpoint: self.pairs.primary_of(endpoint), unanswered_since: None });
        }
    }

    /// A master has addressed the device at `address`. Unless that device speaks soon, it is looked for anew.
    pub fn note_asked(&mut self, now: Instant, bus: BusId, address: Address) {
        if let Some(learned) = self.buses.get_mut(&bus).and_then(|bus| bus.learned.get_mut(&address)) {
            learned.unanswered_since.get_or_insert(now);
        }
    }

    /// A device on `bus` is being given a new address.
    pub fn forget(&mut self, bus: BusId) {
        if let Some(bus) = self.buses.get_mut(&bus) {
            bus.learned.clear();
        }
    }
}

fn is_from_afar(origin: EndpointId) -> bool {
    matches!(origin, EndpointId::Peer(_) | EndpointId::Cache)
}

impl Bus {
    fn add(&mut self, endpoint: EndpointId, stations: &Stations) {
        self.listed.extend(stations.listed.iter().map(|&address| (address, endpoint)));
        if stations.unclaimed == Unclaimed::MayBeHere {
            self.wild.push(endpoint);
        }
        if !stations.is_empty() {
            self.populated.push(endpoint);
        }
    }

    fn locate(&self, now: Instant, origin: EndpointId, address: Address) -> Vec<EndpointId> {
        let last_heard = self.learned.get(&address).map(|learned| learned.endpoint);
        let listed =
            self.listed.get(&address).copied().filter(|listed| !(is_from_afar(origin) && listed.peer().is_some()));
        if let Some(endpoint) = listed.or(last_heard.filter(|endpoint| self.open_listeners.contains(endpoint))) {
            return vec![endpoint];
        }
        let open_listener = self.open_listeners.iter().copied().find(|&listener| listener != origin);
        let is_local = last_heard == Some(origin);
        let endpoint = match origin {
            EndpointId::Port(_) if !self.wild.iter().all(|&wild| wild == origin) => {
                return self.recall(now, origin, address).map_or_else(|| self.wild.clone(), |endpoint| vec![endpoint]);
            }
            EndpointId::Port(_) if !self.listeners.contains(&origin) => open_listener.filter(|_| !is_local),
            _ => self
                .catch_all
                .or(open_listener)
                .or_else(|| self.wild.iter().copied().find(|it| self.listeners.contains(it))),
        };
        endpoint.into_iter().collect()
    }

    fn recall(&self, now: Instant, origin: EndpointId, address: Address) -> Option<EndpointId> {
        let learned = self.learned.get(&address)?;
        let trusted = learned.unanswered_since.is_none_or(|since| now < since + DOUBT_AFTER);
        (trusted && (learned.endpoint == origin || self.wild.contains(&learned.endpoint))).then_some(learned.endpoint)
    }
}
