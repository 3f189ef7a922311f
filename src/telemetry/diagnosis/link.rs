//! Trouble on links.

use std::net::SocketAddr;
use std::time::Instant;

use crate::config::Name;
use crate::engine::event::{LinkEvent, PacketDrop, RadioEvent};
use crate::engine::snapshot::Health;
use crate::telemetry::faults::{Area, Finding, Kind, Reporter};
use crate::telemetry::ledger::{Ledger, Link};
use crate::telemetry::subject::Subject;

pub fn of_event(faults: &mut Reporter, ledger: &Ledger, link: &Name, event: &LinkEvent) {
    let subject = || Subject::Link(link.clone());
    match event {
        LinkEvent::Dropped { reason, peer } => of_drop(faults, ledger, link, reason, peer),
        LinkEvent::Radio(event) => of_radio(faults, subject(), *event),
        LinkEvent::HeldByDuty => {
            let text = "the duty cycle holds traffic back; writes and alarms go first. Poll less often.";
            faults.incident(subject(), Kind::Duty, Area::Link, text);
        }
        _ => {}
    }
}

fn of_radio(faults: &mut Reporter, link: Subject, event: RadioEvent) {
    match event {
        RadioEvent::Ready => faults.end(link, Kind::RadioMode, "the radio answers in API mode"),
        RadioEvent::Silent => {
            let text = "the radio does not answer in API mode. Check its power and the link's `baud`, \
                        or run `farbus xbee setup --api`.";
            faults.begin(link, Kind::RadioMode, Area::Link, text);
        }
        RadioEvent::WrongMode => {
            let text = "the radio's API mode is not the one with escaping (AP 2). Run `farbus xbee setup --api`.";
            faults.begin(link, Kind::RadioMode, Area::Link, text);
        }
        RadioEvent::OldFrames => {
            let text = "the radio has the API frames of the 802.15.4 firmware, so this node hears nothing. Load the \
                        DigiMesh firmware with Digi's XCTU, and run `farbus xbee setup --api`.";
            faults.begin(link, Kind::RadioMode, Area::Link, text);
        }
        RadioEvent::Reset => {
            faults.incident(
                link,
                Kind::Restarted,
                Area::Link,
                "the radio has restarted. If that recurs, check its power.",
            );
        }
        RadioEvent::Sent(_) | RadioEvent::NoStatus => {}
    }
}

fn of_drop(faults: &mut Reporter, ledger: &Ledger, link: &Name, reason: &PacketDrop, peer: &Option<Name>) {
    use PacketDrop::*;
    let is_radio = ledger.links.get(link).is_some_and(|link| link.airtime.is_some());
    let is_down = |peer| ledger.peers.get(peer).is_some_and(|peer| peer.health == Some(Health::Down));
    let (area, advice) = match reason {
        // Duplicates, delays and restarts cause these on a healthy link.
        Replay | StaleEpoch | OtherRun | Expired | Overtaken => return,
        // A healthy link has these too. A wrong id or key is reported from the handshake, and damage as loss.
        BadAuth | UnknownPeer => return,
        Corrupt | Incomplete if peer.as_ref().is_some_and(|peer| *reason == Corrupt || is_down(peer)) => return,
        Corrupt | Version => {
            let text = if is_radio {
                "the radio gives out bytes that are no packets of farbus. If that goes on, compare the link's \
                 settings with `farbus xbee show`, and look for another network on the channel."
            } else {
                "this link gets something that is not a packet of farbus. That does no harm, \
                 unless it is from a master or client that was meant for a [[port]]."
            };
            return faults.incident(Subject::Link(link.clone()), Kind::Packet(Corrupt), Area::Link, text);
        }
        Incomplete => (Area::Link, "Check the signal, `max_packet` and `packet_time`."),
        QueueFull => (Area::Link, "Poll less often, or read less at a time."),
        Unsent if is_radio => (Area::Link, "The radio takes no more bytes. Check its cable and `rts_cts`."),
        Unsent => (Area::Link, "Check the link's `listen`, and this box's route to the peer."),
        WrongHop | HopLimit => (Area::Node, "Check `via` on every node of the path."),
        ReadOnly => (Area::Master, READ_ONLY),
        NoRoute => (Area::Link, "The next node is down, or is not listed as a peer."),
    };
    let whose = peer.as_ref().map(|peer| format!(" (peer {peer})")).unwrap_or_default();
    let (subject, kind) = (Subject::Link(link.clone()), Kind::Packet(*reason));
    faults.incident(subject, kind, area, format_args!("dropped a packet{whose}: {reason}. {advice}"));
}

const READ_ONLY: &str = "Stop that master's writes, or take `read_only` from the peer.";

pub fn diagnose_refused_writes(now: Instant, name: &Name, link: &Link) -> Option<Finding> {
    let (peer, _) = link.refused_writes.as_ref().filter(|(_, seen)| seen.goes_on(now))?;
    let (reason, from) = (PacketDrop::ReadOnly, peer.as_ref().map(|peer| format!(" from peer {peer}")));
    let text = format!("keeps refusing to relay a packet{}: {reason}. {READ_ONLY}", from.unwrap_or_default());
    Some(Finding { subject: Subject::Link(name.clone()), kind: Kind::Packet(reason), area: Area::Master, text })
}

pub fn of_state(faults: &mut Reporter, ledger: &Ledger, name: &Name, link: &Link) {
    let unknown = link.unknown_nodes.iter().filter(|(_, (_, seen))| seen.persists(faults.now));
    let said = |(id, (source, _)): (_, &(Option<SocketAddr>, _))| match ledger.names.get(id) {
        _ if *id == ledger.id => {
            format!("a box{} calls with this node's own id, {id}. Give it another `id`.", at(*source))
        }
        Some(peer) => {
            format!("peer {peer} calls on this link, which is none of its paths. Check its `link` and `backup`.")
        }
        None => format!(
            "node {id}{} calls, and no [[peer]] has id = {id}. Add it, or correct the `id` there or here.",
            at(*source)
        ),
    };
    let (subject, texts) = (Subject::Link(name.clone()), unknown.map(said).collect::<Vec<_>>());
    if texts.is_empty() {
        faults.end(subject, Kind::UnknownNode, "only its peers call now");
    } else {
        faults.begin(subject, Kind::UnknownNode, Area::Node, texts.join(" Also, "));
    }
}

pub fn at(address: Option<SocketAddr>) -> String {
    address.map(|address| format!(" at {address}")).unwrap_or_default()
}
