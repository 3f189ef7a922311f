//! Which events are trouble, where the trouble lies, and what to tell the operator.

use super::faults::{Kind, Reporter, Subject};
use super::ledger::{Ledger, Peer};
use super::status::{Area, StationState};
use super::{Notice, Part};
use crate::config::Name;
use crate::engine::{
    Ending, Event, FrameDrop, Health, LinkEvent, PacketDrop, PathRole, PeerEvent, PeerState, PortEvent, Snapshot,
    StationId,
};

/// How many samples a new peer has to answer its first greeting: half a minute.
const GRACE: usize = 6;
/// Loss is a fault after a minute above the first share, until a minute below the second.
const LOSSY: f32 = 0.10;
const NO_LONGER_LOSSY: f32 = 0.05;
const LOSS_WINDOW: usize = 12;

pub fn of_event(faults: &mut Reporter, ledger: &Ledger, event: &Event) {
    match event {
        Event::Port(port, event) => on_port(faults, ledger, port, event),
        Event::Link(link, LinkEvent::Dropped { reason, peer }) => {
            let Some((area, advice)) = of_packet(*reason) else { return };
            let whose = peer.as_ref().map(|peer| format!(" (peer {peer})")).unwrap_or_default();
            let (subject, kind) = (Subject::Link(link.clone()), Kind::Packet(*reason));
            faults.incident(subject, kind, area, format_args!("dropped a packet{whose}: {reason}. {advice}"));
        }
        Event::Link(..) => {}
        // At the start, the backup may merely have been the first to answer its greeting.
        Event::Peer(peer, PeerEvent::Switched(_)) if ledger.peers.get(peer).is_some_and(Peer::is_new) => {}
        Event::Peer(peer, event) => on_peer(faults, Subject::Peer(peer.clone()), event),
    }
}

fn on_port(faults: &mut Reporter, ledger: &Ledger, port: &Name, event: &PortEvent) {
    let subject = |station| Subject::Station(port.clone(), ledger.labels.of(station));
    match *event {
        PortEvent::Dropped { reason, .. } => {
            let Some((area, advice)) = of_frame(reason) else { return };
            let (subject, kind) = (Subject::Port(port.clone()), Kind::Frame(reason));
            faults.incident(subject, kind, area, format_args!("dropped a frame: {reason}. {advice}"));
        }
        PortEvent::WireLinkFail { station } => faults.begin(
            subject(station),
            Kind::Out,
            Area::Device,
            "WIRE_LINK_FAIL, the device stayed silent through all repeats. \
             Check its power, wiring, station number, speed and mode.",
        ),
        PortEvent::Transaction { station, ending: Ending::Answered, .. }
        | PortEvent::Asked { station, ending: Ending::Answered } => {
            faults.end(subject(station), Kind::Out, "answers again");
        }
        PortEvent::Transaction { station, ending: Ending::Abandoned, .. } if is_out(faults, ledger, port, station) => {}
        PortEvent::Transaction { station, ending: Ending::Abandoned, took, .. } => faults.incident(
            subject(station),
            Kind::GaveUp,
            Area::Master,
            format_args!(
                "master gave up before the reply, and sent something else after {} ms. \
                 The request may still have run. If the peer is up and the device answers, raise the master's timeout.",
                took.as_millis()
            ),
        ),
        PortEvent::SetAside { entry, station, objection } => faults.incident(
            subject(station),
            Kind::SetAside,
            Area::Device,
            format_args!("spool entry {entry} is set aside: {objection}."),
        ),
        PortEvent::Frame { .. } | PortEvent::Transaction { .. } | PortEvent::Asked { .. } => {}
    }
}

/// Whether a fault that stands explains why the station does not answer, however long its master waits.
fn is_out(faults: &Reporter, ledger: &Ledger, port: &Name, station: StationId) -> bool {
    let label = ledger.labels.of(station);
    let peer = ledger.ports.get(port).and_then(|port| port.stations.get(&label)?.peer.clone());
    let mut subjects = peer.map(Subject::Peer).into_iter().chain([Subject::Station(port.clone(), label)]);
    subjects.any(|subject| faults.stands(subject, Kind::Out))
}

/// `None` for what happens in good health, or is reported in another way.
fn of_frame(reason: FrameDrop) -> Option<(Area, &'static str)> {
    use FrameDrop::*;
    Some(match reason {
        Suppressed | Overtaken => return None,
        BadCrc => (Area::Wire, "Check termination, bias and shielding, and that the speed is right."),
        Malformed | TooLong => (Area::Wire, "Check the port's `baud`, `parity` and `protocol`, and the A and B wires."),
        LateReply => (Area::Master, "Raise the master's timeout, or `timeout` on the device's port."),
        WrongReply => (Area::Device, "Look for two devices with one address, or one slower than `timeout`."),
        Expired => (Area::Link, "The peer is down, or the link or the far bus is too slow for the load."),
        Interrupted => (Area::Link, "If it was a write, read the value back."),
        Busy => (Area::Master, "Poll less often."),
        PortDown => (Area::Wire, "Look at the node that has the station."),
        NoRoute => (Area::Node, "Check `stations` and `bus` at both ends."),
        ReadOnly | NotAllowed | NotStorable => (Area::Master, "Find the sender with `farbus monitor`."),
        SpoolFull => (Area::Node, "The PCD got a NAK. See what waits with `farbus spool`."),
        SpoolFailed => (Area::Node, "The PCD got a NAK. Check the disk under `state_dir`."),
        SpeedChange => (Area::Master, "Set `allow_speed_change` if it is meant."),
    })
}

/// `None` for what duplicates, delays and restarts cause on a healthy link.
fn of_packet(reason: PacketDrop) -> Option<(Area, &'static str)> {
    use PacketDrop::*;
    Some(match reason {
        Replay | StaleEpoch | Expired | Overtaken => return None,
        BadAuth => (Area::Link, "If a peer stays down, compare the key files at both ends."),
        Corrupt => (Area::Link, "A few are normal after a restart; many mean noise or a stranger."),
        Incomplete => (Area::Link, "Check the signal, `max_packet` and `packet_time`."),
        QueueFull => (Area::Link, "Poll less often, or read less at a time."),
        Unsent => (Area::Link, "Check this box's network: its route to the peer, and its firewall."),
        Version => (Area::Node, "Run the same release at both ends."),
        UnknownPeer => (Area::Node, "Check the `id` of each node and peer."),
        WrongHop | HopLimit => (Area::Node, "Check `via` on every node of the path."),
        NoRoute => (Area::Link, "The next node is down, or is not listed as a peer."),
    })
}

fn on_peer(faults: &mut Reporter, peer: Subject, event: &PeerEvent) {
    match event {
        PeerEvent::Up => faults.working(peer, "up"),
        PeerEvent::Down => {
            faults.begin(peer, Kind::Out, Area::Link, "down. The link is cut, or that node has stopped.")
        }
        PeerEvent::Restarted => faults.incident(peer, Kind::Restarted, Area::Node, "has restarted."),
        PeerEvent::Switched(PathRole::Backup) => {
            faults.begin(peer, Kind::OnBackup, Area::Link, "on its backup path, as the main path does not answer.");
        }
        PeerEvent::Switched(PathRole::Main) => faults.end(peer, Kind::OnBackup, "requests take the main path again"),
        PeerEvent::Moved(address) => tracing::info!("{peer}: now at {address}"),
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
        Notice::SpoolDamaged(port, records) => faults.incident(
            Subject::Spool(port),
            Kind::Damaged,
            Area::Node,
            format_args!(
                "skipped damaged records: {records}. A power cut can tear the last; more mean a failing disk."
            ),
        ),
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

pub fn of_snapshot(faults: &mut Reporter, ledger: &Ledger, snapshot: &Snapshot) {
    for (port, spool) in snapshot.ports.iter().filter_map(|port| Some((&port.name, port.spool?))) {
        let subject = Subject::Spool(port.clone());
        match spool.set_aside {
            0 => faults.end(subject, Kind::Waiting, "nothing is set aside any more"),
            _ => faults.begin(subject, Kind::Waiting, Area::Device, "writes are set aside. See `farbus spool`."),
        }
    }
    for (name, port) in &ledger.ports {
        for (&label, _) in port.stations.iter().filter(|(_, station)| station.state == StationState::Unknown) {
            faults.end(Subject::Station(name.clone(), label), Kind::Out, "is no longer asked");
        }
    }
    for state in &snapshot.peers {
        of_peer_state(faults, ledger, state);
    }
}

fn of_peer_state(faults: &mut Reporter, ledger: &Ledger, state: &PeerState) {
    let Some(counts @ Peer { history, .. }) = ledger.peers.get(&state.name) else { return };
    let peer = || Subject::Peer(state.name.clone());
    if state.health == Health::Down && history.len() > GRACE && !faults.stands(peer(), Kind::Out) {
        let text = "does not answer. Check that it runs, and the address, firewall, node ids and key at both ends.";
        faults.begin(peer(), Kind::Out, Area::Link, text);
    }
    // For a switch at the start, and for a reload, which changes paths without an event.
    if !counts.is_new() {
        on_peer(faults, peer(), &PeerEvent::Switched(state.path));
    }
    let throughout = |holds: fn(f32) -> bool| {
        let latest = history.iter().rev().map_while(|point| point.filter(|point| holds(point.loss)));
        latest.take(LOSS_WINDOW).count() == LOSS_WINDOW
    };
    if throughout(|loss| loss > LOSSY) {
        faults.begin(peer(), Kind::Lossy, Area::Link, "more than one packet in ten is lost, which slows the polls.");
    } else if throughout(|loss| loss < NO_LONGER_LOSSY) {
        faults.end(peer(), Kind::Lossy, "loss is low again");
    }
}
