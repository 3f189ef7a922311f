//! Which events are trouble, where the trouble lies, and what to tell the operator.

mod advice;
mod answers;
mod config;
mod link;
mod peer;
mod port;
mod refusals;

pub use advice::for_invalid_reply;

use super::faults::{Area, Kind, Reporter};
use super::ledger::Ledger;
use super::notice::{Notice, Part};
use super::subject::Subject;
use crate::engine::event::Event;
use crate::engine::snapshot::{PeerSnapshot, Snapshot};

pub fn of_event(faults: &mut Reporter, ledger: &Ledger, event: &Event) {
    match event {
        Event::Port(name, event) => port::of_event(faults, ledger, name, event),
        Event::Link(name, event) => link::of_event(faults, ledger, name, event),
        Event::Peer(name, event) => peer::of_event(faults, ledger, name, event),
    }
}

pub fn of_notice(faults: &mut Reporter, notice: Notice) {
    match notice {
        Notice::Working(Part::Port(port)) => faults.working(Subject::Port(port), "open"),
        Notice::Working(Part::Link(link)) => faults.working(Subject::Link(link), "open"),
        Notice::Working(part) => faults.end(of_part(part).0, Kind::Out, "works again"),
        Notice::Failing(part, why) => {
            let (subject, area) = of_part(part);
            faults.begin(subject, Kind::Out, area, why);
        }
        Notice::Remedied(part, remedy) => {
            let (subject, area) = of_part(part);
            faults.incident(subject, Kind::Remedied(remedy), area, remedy);
        }
        Notice::SpoolDamaged(port, records) => faults.incident(
            Subject::Spool(port),
            Kind::Damaged,
            Area::Node,
            format_args!(
                "skipped damaged records: {records}. A power cut can tear the last; more mean a failing disk."
            ),
        ),
        Notice::Config(notice) => config::of_notice(faults, notice),
        Notice::Recalled(earlier) => faults.recall(earlier),
        Notice::Reloaded => faults.working(Subject::Config, "reloaded"),
        Notice::ReloadRefused(why) => {
            let text = format_args!("reload refused, and the old config keeps running: {why}");
            faults.begin(Subject::Config, Kind::Out, Area::Node, text);
        }
    }
}

fn of_part(part: Part) -> (Subject, Area) {
    match part {
        Part::Port(port) => (Subject::Port(port), Area::Wire),
        Part::Link(link) => (Subject::Link(link), Area::Link),
        Part::Spool(port) => (Subject::Spool(port), Area::Node),
        Part::LookUp(host) => (Subject::Host(host.to_string()), Area::Link),
    }
}

pub fn of_peers(faults: &mut Reporter, ledger: &Ledger, states: &[PeerSnapshot]) {
    for state in states {
        peer::of_state(faults, ledger, state);
    }
}

/// Looks for the faults of ports, links and stations. [`of_peers`] looks for those of peers.
pub fn of_snapshot(faults: &mut Reporter, ledger: &Ledger, snapshot: &Snapshot) {
    port::of_snapshot(faults, ledger, snapshot);
    for (name, link) in &ledger.links {
        link::of_state(faults, ledger, name, link);
    }
    let mut findings = answers::diagnose(faults, ledger, snapshot);
    findings.extend(ledger.ports.iter().filter_map(|(name, port)| port::diagnose_unreadable(faults, name, port)));
    findings.extend(ledger.ports.iter().flat_map(|(name, port)| refusals::diagnose(faults.now, name, port)));
    findings.extend(ledger.links.iter().filter_map(|(name, it)| link::diagnose_refused_writes(faults.now, name, it)));
    findings.extend(ledger.peers.iter().filter_map(|(name, it)| peer::diagnose_not_served(faults.now, name, it)));
    faults.set_findings(findings);
}
