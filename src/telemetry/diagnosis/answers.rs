//! Why masters go without their answers.
//!
//! Each sample works that out anew from how the last requests ended. Stations of one site that fail
//! in one way are one fault.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::advice;
use super::port::forget_symptoms;
use crate::config::Name;
use crate::engine::snapshot::{Health, PeerSnapshot, Snapshot};
use crate::telemetry::faults::{Area, Finding, Kind, Reporter};
use crate::telemetry::ledger::{Ledger, Port, PortCount, Unrouted};
use crate::telemetry::stations::{Miss, Station, StationLabel, StationState};
use crate::telemetry::subject::Subject;
use crate::wire::BusId;
use crate::wire::link::{Abilities, Failure, Feature};

/// An unrouted station is a fault once it has been asked for over this long. A scan of the bus moves on sooner.
const ASKED_FOR: Duration = Duration::from_secs(2);
const MOST_NAMED: usize = 8;

/// Returns the findings, and takes the incidents that they explain off the list.
pub fn diagnose(faults: &mut Reporter, ledger: &Ledger, snapshot: &Snapshot) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut groups = BTreeMap::<_, (Miss, &Port, Vec<StationLabel>)>::new();
    for (name, port) in &ledger.ports {
        findings
            .extend(port.unrouted.iter().filter_map(|(&label, seen)| unrouted(faults.now, name, port, label, seen)));
        for (&label, station) in &port.stations {
            let Some((miss, kind)) = failing(ledger, station) else { continue };
            let subject = station.peer.clone().map_or_else(|| Subject::Port(name.clone()), Subject::Peer);
            groups.entry((subject, <&str>::from(kind))).or_insert((miss, port, Vec::new())).2.push(label);
            forget_symptoms(faults, name, label);
        }
    }
    for ((subject, _), (miss, port, mut labels)) in groups {
        // Several ports may ask for one station, and several buses of a site may have its number.
        labels.sort_unstable();
        labels.dedup();
        let peer = ledger.peer_of(&subject).and_then(|peer| ledger.peers.get(peer));
        let (area, text) = match miss {
            Miss::Failed(Failure::NoRoute) => too_old(snapshot, &subject, port.bus),
            _ => None,
        }
        .unwrap_or_else(|| explain(faults.now, port, &subject, miss, &labels, peer.and_then(|peer| peer.round_trip())));
        findings.extend(kind_of(miss).map(|kind| Finding { subject, kind, area, text }));
    }
    for state in snapshot.peers.iter().filter(|state| has_a_port_down(faults.now, ledger, state)) {
        let subject = Subject::Peer(state.name.clone());
        if !findings.iter().any(|found| found.kind == Kind::FarPortDown && found.subject == subject) {
            let text = format!("reports a port that is not open. {FAR_PORT}");
            findings.push(Finding { subject, kind: Kind::FarPortDown, area: Area::Wire, text });
        }
    }
    findings
}

/// Goes by the peer's health report or its note, whichever is newer.
fn has_a_port_down(now: Instant, ledger: &Ledger, state: &PeerSnapshot) -> bool {
    // A peer may have gone down since its state was put in the snapshot, so the ledger is asked.
    let Some(peer) = ledger.peers.get(&state.name).filter(|peer| peer.health == Some(Health::Up)) else { return false };
    let reported = state.report.and_then(|(health, age)| {
        Some(PortCount {
            all: health.ports,
            down: health.ports.saturating_sub(health.ports_up),
            at: now.checked_sub(age)?,
        })
    });
    let is_disproved = |count: PortCount| {
        let mut stations = ledger.ports.values().flat_map(|port| port.stations.values());
        count.all == 1 && stations.any(|it| it.peer.as_ref() == Some(&state.name) && it.last_answer > Some(count.at))
    };
    let latest = reported.into_iter().chain(peer.ports).max_by_key(|count| count.at);
    latest.is_some_and(|count| count.down > 0 && !is_disproved(count))
}

const FAR_PORT: &str = "The link is up, and `farbus status` there, or with `--at`, says what is missing: \
                        an adapter, or a device on its network.";

fn too_old(snapshot: &Snapshot, subject: &Subject, bus: Option<BusId>) -> Option<(Area, String)> {
    let (Subject::Peer(name), feature) = (subject, Feature::from(bus?.family())) else { return None };
    let Abilities { features, release, .. } = snapshot.peers.iter().find(|peer| peer.name == *name)?.abilities?;
    let text = format!("runs farbus {release}, which does not carry {feature}. Upgrade it there.");
    (!features.has(feature)).then_some((Area::Node, text))
}

/// How the station fails. It is `None` if the station works, or if another fault explains its misses.
fn failing(ledger: &Ledger, station: &Station) -> Option<(Miss, Kind)> {
    let miss = station.miss?;
    let peer = station.peer.as_ref().and_then(|peer| ledger.peers.get(peer));
    let is_told = match miss {
        _ if peer.is_some_and(|peer| peer.health == Some(Health::Down)) => false,
        Miss::Failed(Failure::PortDown) => peer.is_some(),
        Miss::Failed(Failure::NoRoute) if station.last_answer.is_none() => true,
        _ => station.state == StationState::Unanswered,
    };
    kind_of(miss).filter(|_| is_told).map(|kind| (miss, kind))
}

fn kind_of(miss: Miss) -> Option<Kind> {
    Some(match miss {
        Miss::Failed(Failure::Silent | Failure::OtherCentre) => return None,
        Miss::Failed(Failure::PortDown) => Kind::FarPortDown,
        Miss::Failed(Failure::NoRoute | Failure::Malformed) => Kind::NotTaken,
        Miss::Failed(Failure::Busy) => Kind::Overloaded,
        Miss::TooLate(_) => Kind::LateAnswers,
        Miss::Waited(_) | Miss::Failed(_) | Miss::Unheard => Kind::NoAnswers,
    })
}

/// A sentence on what was heard in place of a reply, from the first of these stations for which that is known.
fn heard_of(now: Instant, port: &Port, subject: &Subject, labels: &[StationLabel]) -> Option<String> {
    let site = if let Subject::Peer(site) = subject { Some(site) } else { None };
    let (label, hearing) = labels.iter().find_map(|&label| match site {
        Some(_) => Some((label, port.stations.get(&label)?.at_its_site?)),
        None => Some((label, port.last_asked.and_then(|_| port.hearing(now, label))?)),
    })?;
    Some(format!("Station {label} {}", advice::for_hearing(port, hearing, site)))
}

fn explain(
    now: Instant,
    port: &Port,
    subject: &Subject,
    miss: Miss,
    labels: &[StationLabel],
    round_trip: Option<Duration>,
) -> (Area, String) {
    let (life, look_closer) = (advice::life(port), advice::look_closer(port));
    let (stations, heard) = (listed(labels), heard_of(now, port, subject, labels));
    let ms = |time: Duration| time.as_millis();
    match (miss, round_trip) {
        (Miss::Failed(Failure::PortDown), _) => (Area::Wire, format!("its port for {stations} is down. {FAR_PORT}")),
        (Miss::Failed(Failure::NoRoute | Failure::Malformed), _) => (
            Area::Node,
            format!(
                "takes no requests for {stations}. Check `protocol`, `bus` and `stations` of the [[port]] there, \
                 and that this is the right site."
            ),
        ),
        (Miss::Failed(Failure::Busy), _) => {
            (Area::Master, format!("requests for {stations} come faster than they can be run. Poll less often."))
        }
        (Miss::TooLate(took), _) => (
            Area::Master,
            format!("replies of {stations} take {} ms, and the master has given up by then. Raise {life}.", ms(took)),
        ),
        (Miss::Waited(waited), Some(round_trip)) if waited < round_trip * 5 / 4 => (
            Area::Master,
            format!(
                "a request to {stations} is given up after {} ms, but the link alone takes {} ms. Raise {life}.",
                ms(waited),
                ms(round_trip)
            ),
        ),
        (Miss::Waited(waited), _) if advice::is_posted(port) => (
            Area::Link,
            format!("frames for {stations} are not delivered in {} ms. Send less, or raise {life}.", ms(waited)),
        ),
        (Miss::Waited(waited), _) if heard.is_some() => {
            (Area::Device, format!("no reply from {stations} in {} ms. {}", ms(waited), heard.unwrap_or_default()))
        }
        (Miss::Waited(waited), _) => (
            Area::Device,
            format!(
                "no reply from {stations} in the {} ms that a request is waited for. {look_closer} \
                 If that gets none either, check the device; if it does, raise {life}.",
                ms(waited)
            ),
        ),
        (Miss::Unheard, _) => (
            Area::Device,
            format!(
                "reads for {stations} are delivered, and no valid frame comes back. {} \
                 Also check which master's address it expects.",
                heard.unwrap_or_else(|| advice::ask_its_port(port, matches!(subject, Subject::Peer(_))))
            ),
        ),
        (Miss::Failed(failure), _) => match heard {
            Some(heard) => (Area::Device, format!("requests to {stations} end without a valid reply. {heard}")),
            None => (Area::Device, format!("requests to {stations} end without a reply: {failure}. {look_closer}")),
        },
    }
}

fn unrouted(now: Instant, name: &Name, port: &Port, label: StationLabel, seen: &Unrouted) -> Option<Finding> {
    let misses = seen.misses.filter(|misses| misses.persists(now) && misses.span() >= ASKED_FOR);
    let (area, text) = match misses.map(|_| seen)? {
        _ if port.line.is_none() => (
            Area::Node,
            "a client asks for it, but no peer or port lists it. Add it to `stations` of its site's [[peer]].",
        ),
        _ if port.damage.is_recent(now) && (seen.has_answered || seen.is_listed_here) => (
            Area::Wire,
            "is on the master's own wire, where damaged frames are heard and no valid reply. \
             Look for two devices with one address, and check the termination.",
        ),
        Unrouted { has_answered: true, .. } => {
            (Area::Device, "is on the master's own wire, and has stopped answering. Check its power and wiring.")
        }
        Unrouted { is_listed_here: true, .. } => (
            Area::Node,
            "is listed under this [[port]], but does not answer the master on this wire. \
             If it is at a site, move it to `stations` of that site's [[peer]].",
        ),
        Unrouted { .. } => (
            Area::Node,
            "the master asks for it, but no peer lists it and nothing on this wire answers. \
             If it is at a site, add it to `stations` of that site's [[peer]].",
        ),
    };
    Some(Finding { subject: Subject::Station(name.clone(), label), kind: Kind::Unrouted, area, text: text.into() })
}

fn listed(labels: &[StationLabel]) -> String {
    let named: Vec<_> = labels.iter().take(MOST_NAMED).map(StationLabel::to_string).collect();
    match labels.len() {
        1 if labels == [StationLabel::Other] => "a station that no list has".into(),
        1 => format!("station {}", named.concat()),
        ..=MOST_NAMED => format!("stations {}", named.join(", ")),
        all => format!("stations {} and {} more", named.join(", "), all - MOST_NAMED),
    }
}
