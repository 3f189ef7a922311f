//! Which lines the operator wants to see.

use std::collections::{HashMap, HashSet};

use strum::IntoEnumIterator;

use super::line::{Line, Location};
use crate::config::{Config, Name, PeerConfig};
use crate::engine::event::StationId;
use crate::wire::{Address, BusId, Family};

/// A line must match each of the lists, and an empty list matches every line.
pub struct Filter {
    ports: Vec<Name>,
    peers: Vec<PeerConfig>,
    stations: HashSet<StationId>,
    /// The bus of each port.
    buses: HashMap<Name, BusId>,
}

impl Filter {
    pub fn new(config: &Config, ports: &[Name], peers: &[Name], stations: Vec<StationId>) -> Self {
        Self {
            ports: ports.to_vec(),
            peers: config.peers.iter().filter(|peer| peers.contains(&peer.name)).cloned().collect(),
            stations: stations.into_iter().collect(),
            buses: config.port_names().map(|(name, bus)| (name.clone(), bus)).collect(),
        }
    }

    /// The stations that `text` can name, in any protocol.
    pub fn stations_called(text: &str) -> Vec<StationId> {
        Family::iter()
            .filter_map(|family| Some(StationId { family, address: Address::from_text(family, text)? }))
            .collect()
    }

    pub fn admits(&self, line: &Line) -> bool {
        let port = if let Location::Port(port) = &line.place { Some(port) } else { None };
        // A frame on a port names no peer, but its station may be one that the peer lists.
        let on_bus = port.and_then(|port| self.buses.get(port)).zip(line.station);
        let concerns = |peer: &PeerConfig| {
            line.peer.as_ref() == Some(&peer.name)
                || on_bus.is_some_and(|(bus, station)| peer.lists(*bus, station.address))
        };
        (self.ports.is_empty() || port.is_some_and(|port| self.ports.contains(port)))
            && (self.peers.is_empty() || self.peers.iter().any(concerns))
            && (self.stations.is_empty() || line.station.is_some_and(|station| self.stations.contains(&station)))
    }
}
