//! Which ports and peers have which stations.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::call::{Aim, Place};
use crate::config::{PeerConfig, PortConfig, Stations, Unclaimed};
use crate::wire::{Address, BusId};

/// A device that was addressed this long ago and has not been heard since may have moved.
const DOUBT_AFTER: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Routes(HashMap<BusId, Bus>);

#[derive(Default)]
struct Bus {
    listed: HashMap<Address, Place>,
    /// The port that takes what is sent to this node and listed for no other.
    catch_all: Option<Place>,
    /// The places with `"*"`.
    wild: Vec<Place>,
    /// The places that a broadcast reaches.
    populated: Vec<Place>,
    /// The ports that have clients instead of a wire, and so no local traffic.
    listeners: Vec<Place>,
    learned: HashMap<Address, Learned>,
}

struct Learned {
    place: Place,
    unanswered_since: Option<Instant>,
}

impl Routes {
    pub fn add_port(&mut self, place: Place, port: &PortConfig) {
        let bus = self.0.entry(port.bus).or_default();
        if port.is_catch_all() {
            bus.catch_all.get_or_insert(place);
        }
        match &port.stations {
            _ if port.listen().is_some() => bus.listeners.push(place),
            Some(stations) => bus.add(place, stations),
            None => bus.populated.push(place),
        }
    }

    pub fn add_peer(&mut self, peer: &PeerConfig) {
        for (bus, stations) in &peer.stations {
            self.0.entry(*bus).or_default().add(Place::Peer(peer.id), stations);
        }
    }

    /// Where a call from `origin` goes. Nowhere means local traffic, or no route.
    pub fn find(&mut self, now: Instant, origin: Place, bus: BusId, aim: Aim) -> Vec<Place> {
        let mut places = match (aim, self.0.get_mut(&bus)) {
            (Aim::Asker(call), _) => vec![call.origin],
            (_, None) => Vec::new(),
            (Aim::Everyone, Some(bus)) => bus.populated.clone(),
            (Aim::Device(address), Some(bus)) => bus.locate(now, origin, address),
        };
        // Requests are end to end: what a peer sends is for this node, and relaying happens below.
        places.retain(|&place| place != origin && !matches!((origin, place), (Place::Peer(_), Place::Peer(_))));
        places
    }

    /// The device at `address` has spoken from `place`.
    pub fn learn(&mut self, bus: BusId, address: Address, place: Place) {
        if let Some(bus) = self.0.get_mut(&bus).filter(|bus| !bus.wild.is_empty()) {
            bus.learned.insert(address, Learned { place, unanswered_since: None });
        }
    }

    /// A device on `bus` is being given a new address.
    pub fn forget(&mut self, bus: BusId) {
        if let Some(bus) = self.0.get_mut(&bus) {
            bus.learned.clear();
        }
    }
}

impl Bus {
    fn add(&mut self, place: Place, stations: &Stations) {
        self.listed.extend(stations.listed.iter().map(|&address| (address, place)));
        if stations.unclaimed == Unclaimed::MayBeHere {
            self.wild.push(place);
        }
        if !stations.is_empty() {
            self.populated.push(place);
        }
    }

    fn locate(&mut self, now: Instant, origin: Place, address: Address) -> Vec<Place> {
        match (origin, self.listed.get(&address)) {
            (Place::Peer(_), None | Some(Place::Peer(_))) => self.catch_all.into_iter().collect(),
            (_, Some(&place)) => vec![place],
            (_, None) if origin == Place::Operator || self.listeners.contains(&origin) => {
                self.catch_all.into_iter().collect()
            }
            (_, None) => self.recall(now, origin, address).map_or_else(|| self.wild.clone(), |place| vec![place]),
        }
    }

    fn recall(&mut self, now: Instant, origin: Place, address: Address) -> Option<Place> {
        let learned = self.learned.get_mut(&address)?;
        let trusted = now - *learned.unanswered_since.get_or_insert(now) < DOUBT_AFTER;
        (trusted && (learned.place == origin || self.wild.contains(&learned.place))).then_some(learned.place)
    }
}
