//! One line on whether the masters get their answers.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::node::{Level, Status, Verdict};
use crate::config::Name;
use crate::telemetry::faults::{Kind, Severity};
use crate::telemetry::ledger::Ledger;
use crate::telemetry::stations::StationState;

/// The verdict mentions that the masters have been quiet once that has lasted this long.
const IDLE: Duration = Duration::from_secs(10 * 60);
/// The verdict warns when the last minute had `MISSED` requests without an answer, and at least one in `ONE_IN`.
const MISSED: u64 = 3;
const ONE_IN: u64 = 20;

pub(super) fn of(now: Instant, status: &Status, ledger: &Ledger) -> Verdict {
    let (level, text) = (outage(now, status, ledger).map(|text| (Level::Outage, text)))
        .or_else(|| start(status))
        .or_else(|| warning(status, ledger).map(|text| (Level::Warning, text)))
        .unwrap_or_else(|| all_up(now, ledger));
    Verdict { level, text }
}

fn outage(now: Instant, status: &Status, ledger: &Ledger) -> Option<String> {
    let grave = || status.faults.iter().filter(|fault| fault.standing && fault.severity == Severity::Critical);
    let of_kind = |kind: Kind| grave().filter(|fault| fault.kind == <&str>::from(kind)).count();
    let failing = stations(now, ledger, |state| matches!(state, StationState::Silent | StationState::Unanswered));
    let troubles = [
        (status.ports.iter().filter(|port| !port.up).count(), "port", "down"),
        (status.links.iter().filter(|link| !link.up).count(), "link", "down"),
        (peers_down(status).filter(|peer| !ledger.is_in_reserve(peer)).count(), "peer", "down"),
        (of_kind(Kind::FarPortDown), "peer", "with a port down"),
        (of_kind(Kind::Unreadable), "port", "hearing frames it cannot read"),
        (failing + of_kind(Kind::Unrouted), "station", "not answering"),
        (of_kind(Kind::RefusesEveryRead), "station", "refusing every read"),
    ];
    let said = troubles
        .iter()
        .filter(|(count, ..)| *count > 0)
        .map(|(count, noun, how)| format!("{} {how}", some(*count, noun)));
    said.reduce(|list, next| format!("{list}, {next}")).or_else(|| {
        let grave = grave().count();
        (grave > 0).then(|| format!("Not working: {}", some(grave, "fault")))
    })
}

fn peers_down(status: &Status) -> impl Iterator<Item = &Name> {
    status.peers.iter().filter(|peer| !peer.up && !peer.starting).map(|peer| &peer.name)
}

fn start(status: &Status) -> Option<(Level, String)> {
    let starting = Some(status.peers.iter().filter(|peer| peer.starting).count()).filter(|&count| count > 0)?;
    let text = format!("Starting: waiting for {starting} of {}", some(status.peers.len(), "peer"));
    Some(match status.faults.iter().filter(|fault| fault.standing).count() {
        0 => (Level::Starting, text),
        standing => (Level::Warning, format!("{text}, with {}", some(standing, "fault"))),
    })
}

fn warning(status: &Status, ledger: &Ledger) -> Option<String> {
    let request_counts = ledger.ports.values().flat_map(|port| port.last_minute());
    let (requests, missed) = request_counts.fold((0, 0), |sum, count| (sum.0 + count.requests, sum.1 + count.missed));
    let standing = status.faults.iter().filter(|fault| fault.standing).count();
    if missed >= MISSED && missed * ONE_IN >= requests {
        Some(format!("{missed} of the last minute's {requests} requests had no answer"))
    } else if let Some(standby) = peers_down(status).find(|peer| ledger.is_in_reserve(peer)) {
        Some(format!("Working, but the standby \"{standby}\" is down"))
    } else {
        (standing > 0).then(|| format!("Working, with {}", some(standing, "fault")))
    }
}

fn all_up(now: Instant, ledger: &Ledger) -> (Level, String) {
    let ports = || ledger.ports.values();
    let last = ports().filter_map(|port| port.last_in.max(port.last_out)).max();
    // Some protocols do not say whether an answer is due. Frames in both directions are then the only sign of answers.
    let is_two_way = ports().filter_map(|port| port.last_in.min(port.last_out)).any(|then| now <= then + IDLE);
    match (last.map(|last| now.duration_since(last)), stations(now, ledger, |state| state == StationState::Answering)) {
        (None, _) if !ledger.ports.is_empty() => {
            (Level::Idle, "Everything is up, but nothing has been asked yet".into())
        }
        (Some(quiet), _) if quiet > IDLE => {
            (Level::Idle, format!("Everything is up, but nothing has been asked for {} min", quiet.as_secs() / 60))
        }
        (Some(_), _) if !is_two_way => (Level::Idle, "Everything is up, but no frame is being answered".into()),
        (_, 0) => (Level::Good, "Everything is up".into()),
        (_, answering) => (Level::Good, format!("Everything is up, with {} answering", some(answering, "station"))),
    }
}

/// Counts the stations in a `wanted` state. One that is known on two ports counts once, and one at a peer that is
/// starting does not count.
fn stations(now: Instant, ledger: &Ledger, wanted: impl Fn(StationState) -> bool) -> usize {
    let all = ledger.ports.values().flat_map(|port| port.stations.iter().map(|(label, it)| (port.bus, label, it)));
    let is_starting = |peer| ledger.peers.get(peer).is_some_and(|peer| peer.is_starting(now));
    let counted = all.filter(|(.., station)| wanted(station.state) && !station.peer.as_ref().is_some_and(is_starting));
    counted.map(|(bus, label, _)| (bus, label)).collect::<HashSet<_>>().len()
}

fn some(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
