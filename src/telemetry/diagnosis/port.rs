//! Trouble on ports and at stations.

use std::mem;

use super::advice;
use crate::config::Name;
use crate::engine::cache::MAX_WATCHED;
use crate::engine::event::{CacheMiss, Ending, FrameDrop, MasterMeasurement, MasterTrouble, PortEvent, StationId};
use crate::engine::snapshot::{Health, Snapshot};
use crate::protocol::Variant;
use crate::telemetry::faults::{Area, Finding, Kind, Reporter};
use crate::telemetry::ledger::{Cause, Ledger, Port};
use crate::telemetry::stations::{Station, StationLabel, StationState, Symptom};
use crate::telemetry::subject::Subject;
use crate::wire::link::note::{Heard, Hearing, NotedStation, OtherStations};

pub fn of_event(faults: &mut Reporter, ledger: &Ledger, port: &Name, event: &PortEvent) {
    let Some(counts) = ledger.ports.get(port) else { return };
    let subject = |station| Subject::Station(port.clone(), ledger.labels.of(station));
    let at = |station| place_of(ledger, counts, station);
    // A late reply comes only after its station has been reported as silent.
    if let Some((station, _)) = counts.symptom_in(faults.now, event)
        && faults.stands(subject(station), Kind::Out)
    {
        faults.begin(subject(station), Kind::Out, Area::Device, of_outage(ledger, counts, station));
    }
    match *event {
        PortEvent::Dropped { reason, station: None, .. } if reason.is_damage() => {
            of_damage(faults, port, counts, reason)
        }
        PortEvent::Skipped(_) if counts.damage.latest() == Some(Cause::Cut) => of_cut(faults, port),
        PortEvent::Dropped { reason: reason @ FrameDrop::Expired, station: Some(station), .. } => {
            if !is_out(faults, ledger, port, station) {
                let (what, way) = match advice::is_posted(counts) {
                    true => ("a frame was not delivered", "to"),
                    false => ("a request had no reply", "from"),
                };
                let text = format_args!(
                    "{what}{} before it expired. If that recurs, see the loss and the round trip. {}",
                    site(ledger, counts, station).map(|peer| format!(" {way} {peer}")).unwrap_or_default(),
                    advice::look_closer(counts)
                );
                faults.incident(subject(station), Kind::Frame(reason), Area::Link, text);
            }
        }
        PortEvent::Dropped { reason, station, ref sender, .. } => {
            let is_explained = |station| match reason {
                FrameDrop::NoRoute => {
                    site(ledger, counts, station).is_some() || faults.stands(subject(station), Kind::Unrouted)
                }
                FrameDrop::Busy => is_out(faults, ledger, port, station),
                _ => false,
            };
            let Some((area, advice)) = of_frame(reason, counts).filter(|_| !station.is_some_and(is_explained)) else {
                return;
            };
            let whose = station.map(|it| format!(" for station {it}{}", at(it))).unwrap_or_default();
            let from = sender.as_ref().map(|sender| format!(" from {sender}")).unwrap_or_default();
            let text = format_args!("dropped a frame{whose}{from}: {reason}. {advice}");
            faults.incident(Subject::Port(port.clone()), Kind::Frame(reason), area, text);
        }
        PortEvent::WireLinkFail { station } | PortEvent::Unreached { station } => {
            faults.begin(subject(station), Kind::Out, Area::Device, of_outage(ledger, counts, station));
            forget_symptoms(faults, port, ledger.labels.of(station));
        }
        PortEvent::Transaction { station, ending: Ending::Answered, .. }
        | PortEvent::Asked { station, ending: Ending::Answered, .. } => {
            faults.end(subject(station), Kind::Out, "answers again");
        }
        PortEvent::Transaction { station, ending: Ending::Abandoned, .. } if is_out(faults, ledger, port, station) => {}
        PortEvent::Transaction { station, ending: Ending::Abandoned, took, .. } => faults.incident(
            subject(station),
            Kind::GaveUp,
            Area::Master,
            format_args!(
                "master gave up before the reply, and sent something else after {} ms. \
                 The request may still have run. If {}the device{} answers, raise {}.",
                took.as_millis(),
                advice::ask_command(counts).map(|command| format!("{command} shows that ")).unwrap_or_default(),
                at(station),
                advice::life(counts)
            ),
        ),
        PortEvent::HeldUp { dead, wait } => faults.incident(
            Subject::Port(port.clone()),
            Kind::HeldUp,
            Area::Device,
            format_args!(
                "requests for other stations expire while this port waits {} ms for station {dead}, which is not up. \
                 Lower `timeout` on this port to less than the master's, or raise the master's.",
                wait.as_millis()
            ),
        ),
        PortEvent::SetAside { entry, station, objection } => faults.incident(
            subject(station),
            Kind::SetAside,
            Area::Device,
            format_args!("spool entry {entry} is set aside: {objection}."),
        ),
        PortEvent::Master(trouble) => {
            let kind = Kind::Master(mem::discriminant(&trouble));
            faults.incident(Subject::Port(port.clone()), kind, Area::Master, of_master(trouble));
        }
        PortEvent::CacheFull | PortEvent::CacheRead { result: Err(CacheMiss::Full), .. } => faults.incident(
            Subject::Port(port.clone()),
            Kind::CacheFull,
            Area::Master,
            format_args!(
                "the cache is full at {MAX_WATCHED} watched reads, so further reads go to the device. \
                 Leave stations out with `cache_except`, or read more values at a time."
            ),
        ),
        PortEvent::Skipped(_)
        | PortEvent::CacheRead { .. }
        | PortEvent::CacheCaughtUp { .. }
        | PortEvent::Frame { .. }
        | PortEvent::Converted { .. }
        | PortEvent::Written(..)
        | PortEvent::OperatorUnanswered { .. }
        | PortEvent::Replied { .. }
        | PortEvent::Unrouted { .. }
        | PortEvent::Transaction { .. }
        | PortEvent::Asked { .. } => {}
    }
}

/// Takes what `peer` has heard into the faults of a station there.
pub fn of_note(faults: &mut Reporter, ledger: &Ledger, peer: &Name, station: NotedStation, hearing: Hearing) {
    for (name, station) in ledger.stations_noted(peer, station) {
        let subject = Subject::Station(name.clone(), ledger.labels.of(station));
        let Some(port) = ledger.ports.get(&name).filter(|_| faults.stands(subject.clone(), Kind::Out)) else {
            continue;
        };
        let text = of_outage(ledger, port, station);
        match hearing.heard {
            // The log has said that the station is out, and silence adds little to that.
            Heard::Nothing => faults.revise(subject, Kind::Out, &text),
            _ => faults.begin(subject, Kind::Out, Area::Device, text),
        }
    }
}

/// Why a station that has been asked is not up, as far as this port can tell or has been told.
fn of_outage(ledger: &Ledger, port: &Port, station: StationId) -> String {
    let (site, at) = (site(ledger, port, station), place_of(ledger, port, station));
    let known = port.stations.get(&ledger.labels.of(station));
    // A text that followed the other stations would be logged again whenever one of them came or went.
    let own = |heard| Hearing { heard, medium: port.medium(), others: OtherStations::NoneAnswers };
    let what = match (known.and_then(Station::symptom), known.and_then(|known| known.at_its_site)) {
        (Some(Symptom::Unreached), _) => {
            return format!(
                "its gateway answers that it cannot reach the device{at} (exception 0A or 0B). \
                 Check the station number, the gateway's settings, and the device behind the gateway."
            );
        }
        (_, Some(hearing)) if site.is_some() => advice::for_hearing(port, hearing, site),
        _ if port.last_asked.is_none() || site.is_some() => {
            format!("gave no valid reply in time. {}", advice::ask_its_port(port, site.is_some()))
        }
        (Some(Symptom::Heard(heard)), _) => advice::for_hearing(port, own(heard), None),
        (None, _) => advice::for_hearing(port, own(Heard::Nothing), None),
    };
    format!("WIRE_LINK_FAIL, the device{at} {what}")
}

fn of_master(trouble: MasterTrouble) -> String {
    const FIX: &str = "Set `master_timeout` and `master_sends` to the master's own values";
    match trouble {
        MasterTrouble::Hasty { waited, configured } => format!(
            "the master waited {} ms for a reply, but the config says {} ms. {FIX}, or a request can run after the master gave up.",
            waited.as_millis(),
            configured.as_millis()
        ),
        MasterTrouble::Disagrees { measured: MasterMeasurement { timeout, sends }, configured } => {
            let seen = match timeout {
                Some(timeout) => format!("{sends} times, with a timeout of about {} ms", timeout.as_millis()),
                None => "once".into(),
            };
            let said = configured.map_or("which does not fit `suppress`".into(), |master| {
                format!("but the config says {} ms x {}", master.timeout.as_millis(), master.sends)
            });
            format!("the master sent an unanswered request {seen}, {said}. {FIX}, or a write can run late or twice.")
        }
        MasterTrouble::ReplyTooLate { took } => format!(
            "a reply took {} ms, and the master had given up. Raise the master's timeout. {FIX}.",
            took.as_millis()
        ),
        MasterTrouble::NoPause => format!(
            "requests for this wire wait, because its master leaves no pause. Give it 100 ms between polls. {FIX}."
        ),
    }
}

/// Takes the incidents of a station's misses off the list, now that a fault names their cause.
pub fn forget_symptoms(faults: &mut Reporter, port: &Name, station: StationLabel) {
    for kind in [Kind::GaveUp, Kind::Frame(FrameDrop::Expired)] {
        faults.forget(Subject::Station(port.clone(), station), kind);
    }
}

/// What follows the name of a station: its site, or the number that it has on this port.
fn place_of(ledger: &Ledger, port: &Port, station: StationId) -> String {
    site(ledger, port, station).map_or_else(|| advice::own_number(port, station.address), |peer| site_of(Some(peer)))
}

/// What follows the word "device" to say where that is.
pub fn site_of(peer: Option<&Name>) -> String {
    peer.map(|peer| format!(" at {peer}")).unwrap_or_default()
}

/// The peer that lists the station, or else the one that its last request went to.
fn site<'a>(ledger: &'a Ledger, port: &'a Port, station: StationId) -> Option<&'a Name> {
    let last_asked = || port.stations.get(&ledger.labels.of(station))?.peer.as_ref();
    ledger.labels.peer(port.bus?, station).or_else(last_asked)
}

/// Whether it is known why the station does not answer, however long its master waits.
fn is_out(faults: &Reporter, ledger: &Ledger, port: &Name, station: StationId) -> bool {
    let peer = ledger.ports.get(port).and_then(|port| site(ledger, port, station));
    let is_told = |peer: &Name| {
        ledger.peers.get(peer).is_some_and(|peer| peer.health == Some(Health::Down))
            || faults.stands(Subject::Peer(peer.clone()), Kind::NoAnswers)
    };
    peer.is_some_and(is_told) || faults.stands(Subject::Station(port.clone(), ledger.labels.of(station)), Kind::Out)
}

fn of_damage(faults: &mut Reporter, name: &Name, port: &Port, reason: FrameDrop) {
    let subject = Subject::Port(name.clone());
    match port.damage.latest() {
        Some(Cause::Cut) => return of_cut(faults, name),
        None if !faults.stands(subject.clone(), Kind::Unreadable) => {}
        _ => return,
    }
    let (area, advice) = match (&port.line, reason) {
        (None, _) if port.connect.is_some() => (Area::Device, advice::for_damage(port.medium())),
        (None, _) => (Area::Master, "Check that the sender speaks this port's `protocol`."),
        (_, FrameDrop::Noise) => {
            (Area::Wire, "Check termination, bias and shielding, and look for a device that babbles.")
        }
        _ if port.damage.is_partial(faults.now) => {
            (Area::Wire, "Other frames are good. If it recurs, check termination, bias and shielding.")
        }
        _ => (Area::Wire, "If no good frames follow, check the port's `baud`, `parity` and `protocol`."),
    };
    faults.incident(subject, Kind::Frame(reason), area, format_args!("dropped a frame: {reason}. {advice}"));
}

const CUT: &str = "good requests come in pieces, with pauses that are longer than `gap`. Raise that on this port.";

fn of_cut(faults: &mut Reporter, port: &Name) {
    let subject = Subject::Port(port.clone());
    if !faults.stands(subject.clone(), Kind::Unreadable) {
        faults.incident(subject, Kind::Cut, Area::Wire, CUT);
    }
}

/// Finds that a port is set for something other than what it hears, and takes its damaged frames off the list.
pub fn diagnose_unreadable(faults: &mut Reporter, name: &Name, port: &Port) -> Option<Finding> {
    let (now, own, subject) = (faults.now, port.protocol, Subject::Port(name.clone()));
    let (area, text) = match (port.damage.cause(now), &port.line) {
        (Some(Cause::Other(Variant { protocol, key: Some(key), .. })), _) if protocol.name == own => (
            Area::Master,
            format!("hears {own} requests that are good with `{key}`. Set that on this port, or change the master."),
        ),
        (Some(Cause::Other(Variant { protocol, key, .. })), Some(_)) => {
            let (other, key) = (protocol.name, key.map(|key| format!(" and `{key}`")).unwrap_or_default());
            let cure = format!("Set `protocol = \"{other}\"`{key}, or change the master.");
            (Area::Master, format!("hears good {other} requests, but is set to {own}. {cure}"))
        }
        (Some(Cause::Other(Variant { protocol, .. })), None) => {
            let (area, sender) =
                if port.connect.is_some() { (Area::Device, "device") } else { (Area::Master, "client") };
            let other = protocol.name;
            let or_here = if crate::protocol::sbus::objection_to_tcp(protocol).is_none() {
                format!(", or this port to `protocol = \"{other}\"`")
            } else {
                String::new()
            };
            (area, format!("gets {other} frames, but is set to {own}. Set the {sender} to {own}{or_here}."))
        }
        (Some(Cause::NotCarried(other)), _) => (
            Area::Master,
            format!("hears good {other} requests, but is set to {own}. Change the master, or carry them as `raw`."),
        ),
        (Some(Cause::Cut), _) => (Area::Wire, CUT.into()),
        (None, _) if !port.damage.is_total(now) => return None,
        // Devices speak only when asked, so this is noise between the polls.
        (None, _) if port.damage.has_heard_a_good_frame() && port.last_request.is_none() => return None,
        (None, Some(line)) => (
            Area::Wire,
            format!(
                "hears nothing but damaged frames, as {own} at {} baud. Compare `baud`, `parity` and `protocol` \
                 with the other devices on the wire. If they agree, swap A and B.",
                line.baud
            ),
        ),
        (None, None) if port.connect.is_some() => {
            (Area::Device, format!("gets nothing that is {own}. {}", advice::for_damage(port.medium())))
        }
        (None, None) => {
            (Area::Master, format!("gets nothing that is {own}. Check the protocol of whatever sends to it."))
        }
    };
    for reason in [FrameDrop::BadCrc, FrameDrop::Malformed, FrameDrop::TooLong] {
        faults.forget(subject.clone(), Kind::Frame(reason));
    }
    Some(Finding { subject, kind: Kind::Unreadable, area, text })
}

/// The advice for a dropped frame. It is `None` if such drops are normal, or are reported in another way.
pub fn of_frame(reason: FrameDrop, port: &Port) -> Option<(Area, &'static str)> {
    use FrameDrop::*;
    Some(match reason {
        Suppressed | Overtaken | StationDown | PortDown => return None,
        BadCrc | Malformed | TooLong | Noise => (Area::Node, "Check the `protocol` and the release at both ends."),
        LateReply if advice::is_posted(port) => (Area::Device, "Find the sender with `farbus monitor`."),
        LateReply => match (port.last_request, port.last_asked) {
            (None, None) if port.line.is_none() => (Area::Device, "Find the sender with `farbus monitor`."),
            (None, Some(_)) => (Area::Device, "The device is slower than this port's `timeout`. Raise that."),
            (Some(_), None) => (Area::Master, "Raise the master's timeout, and `master_timeout` with it."),
            (None, None) => (Area::Wire, "Nothing has been asked here. Look for a second master on the wire."),
            _ => (Area::Master, "Raise the master's timeout and `master_timeout`, or `timeout` on the device's port."),
        },
        WrongReply => (Area::Device, advice::for_wrong_reply(port.medium())),
        Expired if advice::is_posted(port) => {
            (Area::Link, "See the peer's loss and round trip, and send less or raise `suppress`.")
        }
        Expired => {
            (Area::Link, "See the peer's loss and round trip, and poll less often or raise the master's timeout.")
        }
        Interrupted => (Area::Link, "If it was a write, read the value back."),
        Busy => (Area::Master, "Poll less often."),
        NoRoute if port.connect.is_some() && !port.is_behind_a_server() => {
            (Area::Device, "A port with `connect` takes no requests from its device.")
        }
        NoRoute => (Area::Node, "Add it to `stations` of its site's [[peer]], and check `bus`."),
        NotAllowed if port.connect.is_some() => (Area::Device, "It is not from the address in `connect`."),
        NotAllowed => (Area::Master, "If the client is yours, add its address to `allow`."),
        ReadOnly => (Area::Master, "Stop those writes, or take `read_only` from this port."),
        NotStorable => (Area::Master, "Find the sender with `farbus monitor`."),
        SpoolFull => (Area::Node, "The PCD got a NAK. See what waits with `farbus spool`."),
        SpoolFailed => (Area::Node, "The PCD got a NAK. Check the disk under `state_dir`."),
        SpeedChange => (Area::Master, "Set `allow_speed_change` if it is meant."),
        Echo if port.line.is_none() => {
            (Area::Device, "The other end returns what it is sent. Set `echo = true` on this port.")
        }
        Echo => (Area::Wire, "The adapter hears itself. Set `echo = true` on this port."),
        TooManyClients => (Area::Master, "Look for a client that opens connections and does not close them."),
        NoClient => (Area::Master, "Check that the master or device is connected, and that it reads what it is sent."),
        Renumbered => (
            Area::Node,
            "Compare this port's `renumber` with the devices' own numbers, and with `stations` at the centre.",
        ),
        UnknownFunction => (Area::Master, "Have the master use only functions 01 to 06, 15 and 16."),
        BadAddress => {
            (Area::Master, "Have the master write 32 bits at an even address, or list the register in `int16`.")
        }
        BadValue => (
            Area::Master,
            "A write holds at most 32 registers, 128 bits or `max_items`, and a float must be finite and below 9.2e18.",
        ),
        NoPcd => (Area::Node, "Check `stations` and `to_bus`. A peer reaches only the PCDs on this node's own ports."),
        OtherCentre => (Area::Master, "Unless a master has just changed centres, stop one of the two masters."),
        Stale => (Area::Node, "Look for swapping, overload or a pause of this box."),
        PeerReadOnly => (Area::Master, "Stop those writes there, or take `read_only` from that [[peer]]."),
        WrongSender => (Area::Link, "Check that peer's `stations`."),
    })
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
}
