//! A node at a glance: what `/status.json` and `farbus status --json` hold.
//!
//! Times are ages, because a remote site's wall clock may be anything.

mod link;
mod node;
mod port;
mod verdict;

use std::time::Instant;

pub use link::*;
pub use node::{Level, Status, Verdict};
pub use port::*;

pub use super::centres::{PartnerStatus, Rank};
pub use super::counts::Tally;
use super::faults::Faults;
pub(crate) use super::faults::MAX_OVER;
pub use super::faults::{Area, FaultStatus, Severity};
use super::ledger::Ledger;
pub use super::stations::StationState;
use crate::engine::snapshot::Snapshot;

pub(super) fn assemble(now: Instant, ledger: &Ledger, faults: &Faults, snapshot: &Snapshot) -> Status {
    let ports = || snapshot.ports.iter().filter_map(|state| Some((state, ledger.ports.get(&state.name)?)));
    let status = Status {
        verdict: None,
        id: ledger.id,
        name: ledger.name.clone(),
        version: env!("CARGO_PKG_VERSION").into(),
        uptime_seconds: snapshot.uptime.as_secs(),
        config: Some(ledger.config),
        partner: ledger.centres.partner(snapshot),
        ports: ports().map(|(state, counts)| port(state, counts)).collect(),
        links: snapshot.links.iter().filter_map(|state| Some(link(state, ledger.links.get(&state.name)?))).collect(),
        peers: snapshot
            .peers
            .iter()
            .filter_map(|state| Some(peer(now, state, ledger.peers.get(&state.name)?)))
            .collect(),
        stations: ports().flat_map(|(state, counts)| stations(now, &state.name, counts)).collect(),
        faults: faults.recent(now, ledger),
    };
    Status { verdict: Some(verdict::of(now, &status, ledger)), ..status }
}
