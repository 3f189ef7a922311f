//! The status of a whole node.

use serde::{Deserialize, Serialize};

use super::link::{LinkStatus, PeerStatus};
use super::port::{PortStatus, StationStatus};
use crate::config::Name;
use crate::telemetry::centres::PartnerStatus;
use crate::telemetry::faults::FaultStatus;
use crate::telemetry::ledger::ConfigStatus;
use crate::wire::NodeId;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub id: NodeId,
    pub name: Option<Name>,
    pub version: String,
    pub uptime_seconds: u64,
    /// A node of release 0.1 sends no verdict.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// A node of release 0.1 does not say which config is in force.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config: Option<ConfigStatus>,
    /// The other centre, at a primary or a standby.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partner: Option<PartnerStatus>,
    pub ports: Vec<PortStatus>,
    pub links: Vec<LinkStatus>,
    pub peers: Vec<PeerStatus>,
    pub stations: Vec<StationStatus>,
    pub faults: Vec<FaultStatus>,
}

/// One line on whether the masters get their answers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    pub level: Level,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Good,
    /// Nothing is wrong, but no answered request shows that the plant works.
    Idle,
    Starting,
    Warning,
    Outage,
}
