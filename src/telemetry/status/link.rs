//! The status of links and peers.

use std::net::SocketAddr;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use strum::IntoEnumIterator;

use crate::config::Name;
use crate::engine::event::PathRole;
use crate::engine::snapshot::{Dbm, Health, LinkSnapshot, PeerSnapshot};
use crate::telemetry::counts::Tally;
use crate::telemetry::ledger::{self, Airtime};
use crate::telemetry::samples;
use crate::wire::NodeId;
use crate::wire::link::HealthReport;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkStatus {
    pub name: Name,
    pub up: bool,
    pub packets: Tally,
    pub dropped: Tally,
    pub retransmissions: u64,
    pub queued: usize,
    /// The share of the last minute that a radio spent sending; `None` on UDP.
    pub duty: Option<f64>,
    /// The radio's duty cycle, if the config sets one.
    pub duty_cycle: Option<DutyStatus>,
    /// What a radio in API mode has said of its fragments.
    pub deliveries: Option<Tally>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct DutyStatus {
    pub limit: f64,
    /// The air time that could be spent at once.
    pub budget_seconds: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerStatus {
    pub id: NodeId,
    pub name: Name,
    pub up: bool,
    /// Its version of farbus, once that is known.
    pub version: Option<String>,
    /// Whether it has yet to connect, and is neither overdue nor being refused.
    #[serde(default)]
    pub starting: bool,
    /// Its stations, as the config lists them.
    #[serde(default)]
    pub stations: String,
    #[serde(default)]
    pub paths: Vec<PathStatus>,
    pub path: PathRole,
    pub address: Option<SocketAddr>,
    pub round_trip_seconds: Option<f64>,
    pub loss: f64,
    /// The last reading of a radio in API mode.
    pub signal_dbm: Option<Dbm>,
    pub last_heard_seconds: Option<u64>,
    pub queued: usize,
    pub report: Option<Report>,
    pub history: History,
    /// It is absent until a packet has gone over UDP, and at a node of release 0.2.
    #[serde(default)]
    pub data: Option<DataStatus>,
}

/// A peer's data, as a mobile carrier counts it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DataStatus {
    /// Since the start, by direction.
    pub bytes: Tally,
    /// Both directions together, for thirty days at the rate of the last `measured_seconds`.
    pub megabytes_a_month: f64,
    pub measured_seconds: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PathStatus {
    pub role: PathRole,
    /// The link's name, or "via" and the relay's.
    pub way: String,
    pub up: bool,
    pub starting: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub age_seconds: u64,
    #[serde(flatten)]
    pub health: HealthReport,
}

/// A peer's recent samples, the oldest first, with `None` where it was down.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct History {
    pub step_seconds: u64,
    pub round_trip_seconds: Vec<Option<f32>>,
    pub loss: Vec<Option<f32>>,
}

pub(super) fn link(state: &LinkSnapshot, counts: &ledger::Link) -> LinkStatus {
    LinkStatus {
        name: state.name.clone(),
        up: state.health == Health::Up,
        packets: counts.flow.units.tally(),
        dropped: counts.dropped.tally(),
        retransmissions: counts.retransmissions,
        queued: state.queued,
        duty: counts.airtime.as_ref().map(Airtime::duty),
        duty_cycle: state.duty.map(|duty| DutyStatus { limit: duty.limit, budget_seconds: duty.budget.as_secs_f64() }),
        deliveries: counts.api.as_ref().map(|api| api.deliveries.tally()),
    }
}

pub(super) fn peer(now: Instant, state: &PeerSnapshot, counts: &ledger::Peer) -> PeerStatus {
    let path = |(path, role): (&ledger::Path, _)| {
        let up = state.health_of(role) == Some(Health::Up);
        PathStatus { role, way: path.carrier.to_string(), up, starting: !up && path.is_starting(now) }
    };
    PeerStatus {
        id: state.id,
        name: state.name.clone(),
        up: state.health == Health::Up,
        version: state.abilities.map(|abilities| abilities.release.to_string()),
        starting: state.health == Health::Down && counts.is_starting(now),
        stations: counts.stations.clone(),
        paths: counts.paths.iter().zip(PathRole::iter()).map(path).collect(),
        path: state.path,
        address: state.address,
        round_trip_seconds: state.round_trip.map(|time| time.as_secs_f64()),
        loss: state.loss,
        signal_dbm: state.signal,
        last_heard_seconds: state.silent_for.map(|time| time.as_secs()),
        queued: state.queued,
        report: state.report.map(|(health, age)| Report { age_seconds: age.as_secs(), health }),
        data: counts.data.megabytes_a_month(now).map(|(megabytes, measured)| DataStatus {
            bytes: counts.data.bytes.tally(),
            megabytes_a_month: (megabytes * 10.0).round() / 10.0,
            measured_seconds: measured.as_secs(),
        }),
        history: History {
            step_seconds: samples::INTERVAL.as_secs(),
            round_trip_seconds: counts.history.iter().map(|&point| point?.round_trip_seconds).collect(),
            loss: counts.history.iter().map(|&point| Some(point?.loss)).collect(),
        },
    }
}
