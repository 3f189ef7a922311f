//! The status of ports and stations.

use std::fmt;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::config::Name;
use crate::engine::snapshot::{Health, PortSnapshot};
use crate::telemetry::counts::Tally;
use crate::telemetry::ledger;
use crate::telemetry::stations::StationState;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PortStatus {
    pub name: Name,
    pub protocol: String,
    pub up: bool,
    pub frames: Tally,
    pub dropped: Tally,
    pub queued: usize,
    #[serde(default)]
    pub master: Option<MasterStatus>,
    pub spool: Option<SpoolStatus>,
    #[serde(default)]
    pub cache: Option<CacheStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CacheStatus {
    pub hits: u64,
    /// The reads that went to the device, by cause.
    pub misses: Tally,
    pub watched: usize,
    pub oldest_seconds: f64,
}

/// The master's timing, as measured in the last series that it sent in vain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MasterStatus {
    pub timeout_seconds: Option<f64>,
    pub sends: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SpoolStatus {
    pub pending: usize,
    pub set_aside: usize,
    pub oldest_seconds: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StationStatus {
    /// The master's port at the node that asks, and the device's port at the node that has it.
    pub port: Name,
    pub station: String,
    pub peer: Option<Name>,
    pub state: StationState,
    pub outcomes: Tally,
    pub wire_link_fails: u64,
    pub last_answer_seconds: Option<u64>,
}

impl fmt::Display for MasterStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.timeout_seconds {
            Some(seconds) => write!(f, "master {:.0} ms x {}", seconds * 1000.0, self.sends),
            None => f.write_str("master sends once"),
        }
    }
}

pub(super) fn port(state: &PortSnapshot, counts: &ledger::Port) -> PortStatus {
    PortStatus {
        name: state.name.clone(),
        protocol: counts.protocol.into(),
        up: state.health == Health::Up,
        frames: counts.flow.units.tally(),
        dropped: counts.dropped.tally(),
        queued: state.queued,
        master: state.master.map(|master| MasterStatus {
            timeout_seconds: master.timeout.map(|timeout| timeout.as_secs_f64()),
            sends: master.sends,
        }),
        cache: state.cache.map(|cache| CacheStatus {
            hits: counts.cache_hits,
            misses: counts.cache_misses.tally(),
            watched: cache.watched,
            oldest_seconds: cache.oldest.as_secs_f64(),
        }),
        spool: state.spool.map(|spool| SpoolStatus {
            pending: spool.pending,
            set_aside: spool.set_aside,
            oldest_seconds: spool.oldest.as_secs(),
        }),
    }
}

pub(super) fn stations(now: Instant, port: &Name, counts: &ledger::Port) -> impl Iterator<Item = StationStatus> {
    counts.stations.iter().map(move |(label, station)| StationStatus {
        port: port.clone(),
        station: label.to_string(),
        peer: station.peer.clone(),
        state: station.state,
        outcomes: station.outcomes.tally(),
        wire_link_fails: station.wire_link_fails,
        last_answer_seconds: station.last_answer.map(|then| now.duration_since(then).as_secs()),
    })
}
