//! The engine's state at one moment, for gauges and status.

use std::net::SocketAddr;
use std::time::Duration;

use super::event::{MasterMeasurement, PathRole};
use crate::config::Name;
use crate::wire::NodeId;
use crate::wire::link::{Abilities, HealthReport};

/// Ports, links and peers are in the config's order.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub uptime: Duration,
    pub ports: Vec<PortSnapshot>,
    pub links: Vec<LinkSnapshot>,
    pub peers: Vec<PeerSnapshot>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    Up,
    #[default]
    Down,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PortSnapshot {
    pub name: Name,
    pub health: Health,
    /// Requests that wait for this port.
    pub queued: usize,
    pub master: Option<MasterMeasurement>,
    pub spool: Option<SpoolSnapshot>,
    pub cache: Option<CacheSnapshot>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheSnapshot {
    pub watched: usize,
    /// The age of the oldest answer that may be served; zero if there is none.
    pub oldest: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SpoolSnapshot {
    pub pending: usize,
    pub set_aside: usize,
    /// The age of the oldest pending entry; zero if there is none.
    pub oldest: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct LinkSnapshot {
    pub name: Name,
    pub health: Health,
    /// Packets that wait for the radio.
    pub queued: usize,
    /// `None` without a duty cycle.
    pub duty: Option<DutySnapshot>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DutySnapshot {
    /// The share of the time that the radio may transmit, from 0 to 1.
    pub limit: f64,
    /// The air time that it could spend at once.
    pub budget: Duration,
}

/// The strength of a radio signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Dbm(pub i16);

impl std::fmt::Display for Dbm {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} dBm", self.0)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct PeerSnapshot {
    pub id: NodeId,
    pub name: Name,
    /// Up once a request could be sent to it.
    pub health: Health,
    /// That of the main path, and of the backup if there is one.
    pub paths: [Option<Health>; 2],
    /// The path that requests take. The figures below are this path's.
    pub path: PathRole,
    pub address: Option<SocketAddr>,
    pub round_trip: Option<Duration>,
    /// The share of the neighbour's recent packets that did not arrive, from 0 to 1.
    pub loss: f64,
    /// The time since it was last heard on any path.
    pub silent_for: Option<Duration>,
    /// Requests to it that have not ended.
    pub queued: usize,
    /// The last reading of a radio in API mode. In a mesh it is that of the last hop.
    pub signal: Option<Dbm>,
    /// `None` until its present run has told.
    pub abilities: Option<Abilities>,
    /// Its latest health report, and that report's age.
    pub report: Option<(HealthReport, Duration)>,
}

impl PeerSnapshot {
    pub fn health_of(&self, role: PathRole) -> Option<Health> {
        let [main, backup] = self.paths;
        if role == PathRole::Main { main } else { backup }
    }
}

#[deprecated = "renamed"]
pub type PortState = PortSnapshot;

#[deprecated = "renamed"]
pub type SpoolState = SpoolSnapshot;

#[deprecated = "renamed"]
pub type LinkState = LinkSnapshot;

#[deprecated = "renamed"]
pub type PeerState = PeerSnapshot;
