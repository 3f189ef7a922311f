//! Trouble with peers, and on the paths to them.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::link::at;
use super::port::{forget_symptoms, of_note};
use crate::config::{BackupKey, Host, Name};
use crate::engine::event::{Mismatch, PathRole, PeerEvent};
use crate::engine::snapshot::{Health, PeerSnapshot};
use crate::telemetry::faults::{Area, Finding, Kind, Reporter};
use crate::telemetry::ledger::{Carrier, Handshake, Ledger, Path, PathHistory, Peer};
use crate::telemetry::subject::Subject;
use crate::wire::BusId;
use crate::wire::link::note::Note;

/// A handshake on the slowest path is over in this time.
const HANDSHAKE: Duration = Duration::from_secs(30);
/// Loss is a fault after a minute above the first share, until a minute below the second.
const LOSSY: f32 = 0.10;
const NO_LONGER_LOSSY: f32 = 0.05;
const LOSS_WINDOW: usize = 12;

pub fn of_event(faults: &mut Reporter, ledger: &Ledger, name: &Name, event: &PeerEvent) {
    let (peer, Some(counts)) = (Subject::Peer(name.clone()), ledger.peers.get(name)) else { return };
    match event {
        PeerEvent::Up => faults.working(peer, "up"),
        PeerEvent::Down => {
            report_down(faults, ledger, peer, counts);
            for (port, counts) in &ledger.ports {
                let failed =
                    counts.stations.iter().filter(|(_, it)| it.miss.is_some() && it.peer.as_ref() == Some(name));
                failed.for_each(|(&station, _)| forget_symptoms(faults, port, station));
            }
        }
        PeerEvent::Restarted => faults.incident(peer, Kind::Restarted, Area::Node, "has restarted."),
        // At the start, the backup may merely have been the first to finish its handshake.
        PeerEvent::Switched(_) if counts.is_new() => {}
        PeerEvent::Switched(role) => report_path_taken(faults, ledger, peer, counts, *role),
        PeerEvent::Moved(address) => tracing::info!("{peer}: now at {address}"),
        PeerEvent::TooOld(feature) => {
            let text = format_args!("is too old for {feature}, so such requests are not sent. Upgrade farbus there.");
            faults.incident(peer, Kind::TooOld(*feature), Area::Node, text);
        }
        PeerEvent::NotServed(bus) => faults.incident(peer, Kind::NotServed, Area::Master, not_served(*bus)),
        PeerEvent::SameId { kept, refused } => {
            let (kept, refused) = (at(*kept), at(*refused));
            let text = format_args!(
                "two boxes have the same id. The one{kept} is kept, and the other{refused} is refused. \
                 Give each box its own `id` and key."
            );
            faults.begin(peer, Kind::SameId, Area::Node, text);
        }
        PeerEvent::Noted(Note::Station(station, hearing)) => of_note(faults, ledger, name, *station, *hearing),
        PeerEvent::Noted(Note::Ports { .. } | Note::SitesDown(_)) => {}
        PeerEvent::OneBoxAgain => faults.end(peer, Kind::SameId, "only one box has this id now"),
    }
}

/// The fault of a centre that is being refused again and again in favour of the other.
pub fn diagnose_not_served(now: Instant, name: &Name, peer: &Peer) -> Option<Finding> {
    let (bus, _) = peer.not_served.filter(|(_, seen)| seen.goes_on(now))?;
    let subject = Subject::Peer(name.clone());
    Some(Finding { subject, kind: Kind::NotServed, area: Area::Master, text: not_served(bus) })
}

fn not_served(bus: BusId) -> String {
    format!(
        "is refused on bus {bus}, where a device can have only one master and the other centre is being served. \
         Unless a master has just changed centres, stop one of the two masters."
    )
}

pub fn of_state(faults: &mut Reporter, ledger: &Ledger, state: &PeerSnapshot) {
    let Some(counts @ Peer { history, .. }) = ledger.peers.get(&state.name).map(AsRef::as_ref) else { return };
    let peer = || Subject::Peer(state.name.clone());
    if state.health == Health::Up {
        of_paths(faults, ledger, counts, state);
    } else if !counts.is_starting(faults.now) {
        report_down(faults, ledger, peer(), counts);
    }
    if counts.backup_key == BackupKey::OfLink {
        let text = "its backup path does not use the peer's own key, so others on that link can pose as the peer. \
                    Put `key_file` in `backup` at both ends.";
        faults.begin(peer(), Kind::SharedKey, Area::Node, text);
    } else {
        faults.end(peer(), Kind::SharedKey, "its backup path no longer weakens its key");
    }
    let throughout = |holds: fn(f32) -> bool| {
        let latest = history.iter().rev().map_while(|point| point.filter(|point| holds(point.loss)));
        latest.take(LOSS_WINDOW).count() == LOSS_WINDOW
    };
    if throughout(|loss| loss > LOSSY) {
        let text =
            "more than one packet in ten is lost, which slows the polls. Check the signal, and the load on the link.";
        faults.begin(peer(), Kind::Lossy, Area::Link, text);
    } else if throughout(|loss| loss < NO_LONGER_LOSSY) {
        faults.end(peer(), Kind::Lossy, "loss is low again");
    }
}

fn report_down(faults: &mut Reporter, ledger: &Ledger, subject: Subject, peer: &Peer) {
    let has_worked = peer.paths.iter().any(|path| path.history == PathHistory::HasWorked);
    let is_refused = peer.paths.iter().any(|path| path.refusal(faults.now).is_some());
    let is_unheard = peer.paths.iter().any(|path| is_one_way(faults, path));
    let why = |path| why_not(faults, ledger, path);
    let (area, why) = match &peer.paths[..] {
        _ if peer.has_said_goodbye && !is_refused && !is_unheard => {
            (Area::Node, "It has signed off: farbus there was stopped, or no longer lists this node.".into())
        }
        [main, backup] => (Area::Link, format!("Main path: {} Backup path: {}", why(main), why(backup))),
        paths => (Area::Link, paths.iter().map(why).collect()),
    };
    let state = match (has_worked, is_refused) {
        (true, _) => "down",
        (false, true) => "cannot connect",
        (false, false) => "does not answer",
    };
    let loss = if peer.standby_for.is_some() { ", so no standby can take over from the primary" } else { "" };
    faults.begin(subject.clone(), Kind::Out, area, format_args!("{state}{loss}. {why}"));
    // The outage explains these lesser faults, so they end without a line in the log.
    for kind in [Kind::OnBackup, Kind::BackupDown, Kind::Lossy, Kind::SecondBox] {
        faults.close(subject.clone(), kind);
    }
}

/// Looks for trouble on the paths of a peer that is up.
fn of_paths(faults: &mut Reporter, ledger: &Ledger, peer: &Peer, state: &PeerSnapshot) {
    let subject = || Subject::Peer(state.name.clone());
    // A switch of paths at the start is ignored, and a reload switches without an event. Both are caught up here.
    if !peer.is_new() {
        report_path_taken(faults, ledger, subject(), peer, state.path);
    }
    match peer.paths.get(1).filter(|_| state.health_of(PathRole::Backup) == Some(Health::Down)) {
        Some(backup) if backup.is_starting(faults.now) => {}
        Some(backup) => {
            let text =
                format!("its backup path is down, so nothing can take over. {}", why_not(faults, ledger, backup));
            faults.begin(subject(), Kind::BackupDown, Area::Link, text);
        }
        None => faults.end(subject(), Kind::BackupDown, "its backup path is no longer down"),
    }
    let working = peer.paths.iter().zip(state.paths).filter(|(_, health)| *health == Some(Health::Up));
    // A refused handshake from the peer's own address is no second box, but the peer itself with a new key.
    let is_elsewhere = |(_, source): &(_, Option<SocketAddr>)| source.is_none() || *source != state.address;
    match working.filter_map(|(path, _)| path.refusal(faults.now)).find(is_elsewhere) {
        Some((_, source)) => {
            let text =
                format_args!("another box{} calls with this id, and is refused. Give it its own `id`.", at(source));
            faults.begin(subject(), Kind::SecondBox, Area::Node, text);
        }
        None => faults.end(subject(), Kind::SecondBox, "no other box calls with this id now"),
    }
}

fn report_path_taken(faults: &mut Reporter, ledger: &Ledger, subject: Subject, peer: &Peer, role: PathRole) {
    match (role, peer.paths.first()) {
        (PathRole::Backup, Some(main)) => {
            let text =
                format!("on its backup path, as the main path does not answer. {}", why_not(faults, ledger, main));
            faults.begin(subject, Kind::OnBackup, Area::Link, text);
        }
        _ => faults.end(subject, Kind::OnBackup, "requests take the main path again"),
    }
}

/// What has been seen of a path that does not work, and where to look.
fn why_not(faults: &Reporter, ledger: &Ledger, path: &Path) -> String {
    let is_out = |subject| faults.stands(subject, Kind::Out);
    if let Some(link) = path.carrier.link().filter(|&link| is_out(Subject::Link(link.clone()))) {
        return format!("Link {link} is not open on this node.");
    }
    if let Some((why, source)) = path.refusal(faults.now) {
        return format!(
            "It calls{}, {}",
            source.map(|it| format!(" from {}", it.ip())).unwrap_or_default(),
            of_mismatch(ledger, why)
        );
    }
    if is_one_way(faults, path) {
        return "Its packets arrive, but it does not hear the answers. Check the way from here to there.".into();
    }
    let is_here = |host: &Host| matches!(host, Host::Address(address) if address.ip().is_loopback());
    match (&path.carrier, path.history) {
        (Carrier::Via { relay }, _)
            if ledger.peers.get(relay).is_some_and(|relay| relay.health == Some(Health::Down)) =>
        {
            format!("Its relay, {relay}, is down.")
        }
        (Carrier::Via { relay }, PathHistory::HasWorked) => {
            format!("Its relay, {relay}, is up. See `farbus status` there.")
        }
        (Carrier::Via { relay }, _) => {
            format!("Its relay, {relay}, is up. Check that the relay lists both nodes, and `via` at the far end.")
        }
        (Carrier::Udp { address: Some(host), .. }, _) if is_out(Subject::Host(host.to_string())) => {
            format!("The name in its `address`, {host}, is not found.")
        }
        (carrier, PathHistory::HasWorked) => {
            format!("Nothing comes back on link {carrier}. Check that link, and that the node runs.")
        }
        (Carrier::Udp { link, listen, address }, _)
            if listen.ip().is_loopback() && !address.as_ref().is_some_and(is_here) =>
        {
            let port = listen.port();
            format!(
                "Link {link} listens on {listen}, a loopback address that no other box can reach. Set `listen = \"0.0.0.0:{port}\"`."
            )
        }
        (Carrier::Udp { address: Some(host), .. }, _) if is_here(host) => {
            format!("Its `address`, {host}, is on this box. Check that address, and see `farbus status` at that node.")
        }
        (Carrier::Udp { address: Some(host), .. }, _) => format!(
            "Nothing has come back from {host}. Check that address and the firewall there, and see `farbus status` at that node."
        ),
        (Carrier::Udp { listen, .. }, _) => format!(
            "It has no `address` here, and has not dialled in. Check that it runs, that it has this node's `address`, \
             and that the firewall lets UDP port {} in.",
            listen.port()
        ),
        (Carrier::Radio { link }, _) => format!(
            "It has not been heard on link {link}. Check that it runs, `farbus xbee show` and the node ids at both ends, \
             and the antennas."
        ),
    }
}

/// Whether the peer keeps beginning handshakes that this node has answered, so that it cannot be hearing the answers.
fn is_one_way(faults: &Reporter, path: &Path) -> bool {
    matches!(path.handshakes, Some((Handshake::Answered, seen)) if seen.persists(faults.now) && seen.span() > HANDSHAKE)
}

fn of_mismatch(ledger: &Ledger, mismatch: Mismatch) -> String {
    let us = ledger.id;
    match mismatch {
        Mismatch::Addresses(id) => {
            format!("but asks for node {id}. In its config, this node's [[peer]] needs `id = {us}`.")
        }
        Mismatch::OtherKey => {
            format!(
                "but not with the key that node {us} has for it. Compare the key files at both ends, \
                 or run `farbus invite --replace` at the centre and `farbus join` at the site."
            )
        }
        Mismatch::HasKey => {
            "with a key, but this end has `insecure = true`. Give both ends the same `key_file`.".into()
        }
        Mismatch::HasNoKey => {
            "with `insecure = true`, but this end has a key. Give both ends the same `key_file`.".into()
        }
        Mismatch::UnknownId => "but is no peer on that link.".into(),
    }
}
