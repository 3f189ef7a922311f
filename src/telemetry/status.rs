//! A node at a glance: what `/status.json` and `farbus status --json` hold.
//!
//! Times are ages, because a remote site's wall clock may be anything.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::Telemetry;
use super::faults::Faults;
use super::ledger::{self, Airtime, Counts, Ledger};
use crate::config::Name;
use crate::engine::{Health, LinkState, PathRole, PeerState, PortState, Snapshot};
use crate::wire::NodeId;
use crate::wire::link::HealthReport;

/// Counts since the start, by the label that the metric has.
pub type Tally = BTreeMap<String, u64>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub id: NodeId,
    pub name: Option<Name>,
    pub version: String,
    pub uptime_seconds: u64,
    pub ports: Vec<PortStatus>,
    pub links: Vec<LinkStatus>,
    pub peers: Vec<PeerStatus>,
    pub stations: Vec<StationStatus>,
    pub faults: Vec<FaultStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PortStatus {
    pub name: Name,
    pub protocol: String,
    pub up: bool,
    pub frames: Tally,
    pub dropped: Tally,
    pub queued: usize,
    pub spool: Option<SpoolStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SpoolStatus {
    pub pending: usize,
    pub set_aside: usize,
    pub oldest_seconds: u64,
}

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
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerStatus {
    pub id: NodeId,
    pub name: Name,
    pub up: bool,
    pub path: PathRole,
    pub address: Option<SocketAddr>,
    pub round_trip_seconds: Option<f64>,
    pub loss: f64,
    pub last_heard_seconds: Option<u64>,
    pub queued: usize,
    pub report: Option<Report>,
    pub history: History,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub age_seconds: u64,
    #[serde(flatten)]
    pub health: HealthReport,
}

/// Oldest first, with `None` where the peer was down.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct History {
    pub step_seconds: u64,
    pub round_trip_seconds: Vec<Option<f32>>,
    pub loss: Vec<Option<f32>>,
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum StationState {
    /// It has not been asked enough to tell, or not since it failed an hour ago.
    #[default]
    Unknown,
    Answering,
    /// WIRE_LINK_FAIL: the request reached its wire, and nothing came back.
    Silent,
    /// Several requests in a row had no answer, for a reason that may lie anywhere on the way.
    Unanswered,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FaultStatus {
    pub area: Area,
    pub subject: String,
    pub text: String,
    pub standing: bool,
    pub count: u64,
    /// Since a standing fault began; otherwise since it last happened, or ended.
    pub age_seconds: u64,
}

/// Where to look first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Area {
    Link,
    Wire,
    Device,
    Master,
    Node,
}

impl Status {
    pub(super) fn new(now: Instant, ledger: &Ledger, faults: &Faults, snapshot: &Snapshot) -> Self {
        let ports = || snapshot.ports.iter().filter_map(|state| Some((state, ledger.ports.get(&state.name)?)));
        Self {
            id: ledger.id,
            name: ledger.name.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: snapshot.uptime.as_secs(),
            ports: ports().map(|(state, counts)| port(state, counts)).collect(),
            links: snapshot
                .links
                .iter()
                .filter_map(|state| Some(link(state, ledger.links.get(&state.name)?)))
                .collect(),
            peers: snapshot
                .peers
                .iter()
                .filter_map(|state| Some(peer(state, ledger.peers.get(&state.name)?)))
                .collect(),
            stations: ports().flat_map(|(state, counts)| stations(now, &state.name, counts)).collect(),
            faults: faults.recent(now),
        }
    }
}

fn tally<K: Copy + PartialEq + Into<&'static str>>(counts: &Counts<K>) -> Tally {
    counts.labelled().map(|(label, count)| (label.into(), count)).collect()
}

fn port(state: &PortState, counts: &ledger::Port) -> PortStatus {
    PortStatus {
        name: state.name.clone(),
        protocol: counts.protocol.into(),
        up: state.health == Health::Up,
        frames: tally(&counts.flow.units),
        dropped: tally(&counts.dropped),
        queued: state.queued,
        spool: state.spool.map(|spool| SpoolStatus {
            pending: spool.pending,
            set_aside: spool.set_aside,
            oldest_seconds: spool.oldest.as_secs(),
        }),
    }
}

fn link(state: &LinkState, counts: &ledger::Link) -> LinkStatus {
    LinkStatus {
        name: state.name.clone(),
        up: state.health == Health::Up,
        packets: tally(&counts.flow.units),
        dropped: tally(&counts.dropped),
        retransmissions: counts.retransmissions,
        queued: state.queued,
        duty: counts.airtime.as_ref().map(Airtime::duty),
    }
}

fn peer(state: &PeerState, counts: &ledger::Peer) -> PeerStatus {
    PeerStatus {
        id: state.id,
        name: state.name.clone(),
        up: state.health == Health::Up,
        path: state.path,
        address: state.address,
        round_trip_seconds: state.round_trip.map(|time| time.as_secs_f64()),
        loss: state.loss,
        last_heard_seconds: state.silent_for.map(|time| time.as_secs()),
        queued: state.queued,
        report: state.report.map(|(health, age)| Report { age_seconds: age.as_secs(), health }),
        history: History {
            step_seconds: Telemetry::SAMPLE_INTERVAL.as_secs(),
            round_trip_seconds: counts.history.iter().map(|&point| point?.round_trip_seconds).collect(),
            loss: counts.history.iter().map(|&point| Some(point?.loss)).collect(),
        },
    }
}

fn stations(now: Instant, port: &Name, counts: &ledger::Port) -> impl Iterator<Item = StationStatus> {
    counts.stations.iter().map(move |(label, station)| StationStatus {
        port: port.clone(),
        station: label.to_string(),
        peer: station.peer.clone(),
        state: station.state,
        outcomes: tally(&station.outcomes),
        wire_link_fails: station.wire_link_fails,
        last_answer_seconds: station.last_answer.map(|then| now.duration_since(then).as_secs()),
    })
}
