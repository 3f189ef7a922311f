//! Puts events into words.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, SystemTime};

use super::line::{Disposition, Line, Location};
use crate::config::Name;
use crate::engine::event::{
    Direction, Ending, Event, LinkEvent, PacketContent, PathRole, PeerEvent, PortEvent, StationId,
};
use crate::protocol::{Addressee, BusFrame, Request, Shape};
use crate::wire::Family;
use crate::wire::link::{self, Message, Outcome, RequestId, Signal, Target};

/// How many requests on links are remembered, to tell whose station a reply is from.
const REMEMBERED: usize = 256;

/// A request on a link. Each node numbers its own, so the direction is part of its name.
type RequestKey = (Name, Direction, RequestId);

/// Describes events. It remembers what was asked, because a reply may name neither its station nor its request.
#[derive(Default)]
pub struct Narrator {
    on_ports: HashMap<(Name, StationId), Asked>,
    on_links: VecDeque<(RequestKey, StationId)>,
    /// The age of the answer that each port is about to send from its cache.
    cached: HashMap<Name, Duration>,
}

/// What a station has yet to answer on one port.
enum Asked {
    One(Request),
    /// A reply could be to any of them.
    Several,
}

impl Narrator {
    /// Returns `None` for an event that only adds to a metric.
    pub fn describe(&mut self, time: SystemTime, event: &Event) -> Option<Line> {
        let line = |place, meaning| Line {
            time,
            place,
            action: Disposition::Noted,
            peer: None,
            station: None,
            meaning,
            bytes: Vec::new(),
            frame: None,
        };
        match event {
            Event::Port(port, event) => {
                self.on_port(port, event, |meaning| line(Location::Port(port.clone()), meaning))
            }
            Event::Link(link, event) => self.on_link(event, |meaning| line(Location::Link(link.clone()), meaning)),
            Event::Peer(peer, event) => {
                Some(Line { peer: Some(peer.clone()), ..line(Location::Peer(peer.clone()), of_peer(event)?) })
            }
        }
    }

    fn on_port(&mut self, port: &Name, event: &PortEvent, line: impl Fn(String) -> Line) -> Option<Line> {
        let about = |station: Option<StationId>, what: String| Line { station, ..line(of_station(station, what)) };
        Some(match event {
            PortEvent::Frame { direction, station, own_number, frame, bytes } => {
                let mut meaning = self.of_frame(port, *station, frame);
                if let Some(own) = own_number {
                    meaning += &format!(" (own number {})", own.0);
                }
                if let Some(age) = self.cached.remove(port).filter(|_| *direction == Direction::Out) {
                    meaning += &format!(" (from the cache, {:.1} s old)", age.as_secs_f64());
                }
                let action = Disposition::Passed(*direction);
                Line { action, station: *station, bytes: bytes.clone(), frame: Some(frame.clone()), ..line(meaning) }
            }
            PortEvent::Converted { direction, station, frame } => {
                let meaning = self.of_frame(port, Some(*station), frame);
                Line { action: Disposition::Passed(*direction), station: Some(*station), ..line(meaning) }
            }
            PortEvent::Dropped { reason, station, sender, bytes } => {
                let from = sender.as_ref().map(|sender| format!(", from {sender}")).unwrap_or_default();
                let what = format!("{reason} ({}){from}", <&str>::from(reason));
                Line { action: Disposition::Dropped, bytes: bytes.clone(), ..about(*station, what) }
            }
            PortEvent::Transaction { station, peer, ending, took } => {
                let ending = match ending {
                    Ending::Answered => "answered".into(),
                    Ending::Delivered => "delivered".into(),
                    Ending::Abandoned => "the master gave up before the reply".into(),
                    Ending::Failed(failure) => failure.to_string(),
                };
                Line { peer: peer.clone(), ..about(Some(*station), format!("{ending}, after {} ms", took.as_millis())) }
            }
            PortEvent::Skipped(_) | PortEvent::Unrouted { .. } | PortEvent::Asked { .. } | PortEvent::Master(_) => {
                return None;
            }
            PortEvent::CacheRead { result: Ok(age), .. } | PortEvent::CacheCaughtUp { age } => {
                self.cached.insert(port.clone(), *age);
                return None;
            }
            PortEvent::CacheRead { station, result: Err(miss) } => {
                about(Some(*station), format!("goes to the device: {miss}"))
            }
            PortEvent::CacheFull
            | PortEvent::HeldUp { .. }
            | PortEvent::OperatorUnanswered { .. }
            | PortEvent::Written(..)
            | PortEvent::Replied { .. } => {
                return None;
            }
            PortEvent::WireLinkFail { station } => {
                about(Some(*station), "WIRE_LINK_FAIL, no valid reply through all repeats".into())
            }
            PortEvent::Unreached { station } => about(Some(*station), "its gateway cannot reach it".into()),
            PortEvent::SetAside { entry, station, objection } => {
                about(Some(*station), format!("spool entry {entry} is set aside: {objection}"))
            }
        })
    }

    fn of_frame(&mut self, port: &Name, station: Option<StationId>, frame: &BusFrame) -> String {
        let rules = frame.family.rules();
        let key = station.filter(|_| matches!(rules.shape(), Shape::Polled(_))).map(|station| (port.clone(), station));
        let before = key.as_ref().and_then(|key| self.on_ports.remove(key));
        let Some(request) = frame.request() else {
            let asked = if let Some(Asked::One(request)) = &before { Some(request) } else { None };
            return of_reply(frame.family, station, asked, &frame.payload).unwrap_or_default();
        };
        let meaning = rules.describe(&request);
        let alone = before.is_none_or(|before| matches!(before, Asked::One(open) if open == request));
        self.on_ports.extend(key.map(|key| (key, if alone { Asked::One(request) } else { Asked::Several })));
        meaning
    }

    fn on_link(&mut self, event: &LinkEvent, line: impl Fn(String) -> Line) -> Option<Line> {
        match event {
            // A monitor that runs for a peer would report its own reports, without end.
            LinkEvent::Packet { content: PacketContent::Message { message: Message::Management(_), .. }, .. } => None,
            LinkEvent::Packet { direction, peer: neighbour, content, bytes, .. } => {
                let (peer, station, what) = match content {
                    PacketContent::Initiation => (neighbour, None, "handshake initiation".into()),
                    PacketContent::Response => (neighbour, None, "handshake response".into()),
                    PacketContent::Transit { from, to } => {
                        (neighbour, None, format!("relayed from node {from} to node {to}"))
                    }
                    PacketContent::Message { peer, message } => {
                        let station = self.station_of(peer, *direction, message);
                        (peer, station, of_message(station, message))
                    }
                };
                let way = if *direction == Direction::In { "from" } else { "to" };
                let via = if peer == neighbour { String::new() } else { format!(" via {neighbour}") };
                let line = line(format!("{way} {peer}{via}: {what}"));
                let action = Disposition::Passed(*direction);
                Some(Line { action, peer: Some(peer.clone()), station, bytes: bytes.clone(), ..line })
            }
            LinkEvent::Dropped { reason, peer } => {
                let whose = peer.as_ref().map(|peer| format!("{peer}: ")).unwrap_or_default();
                let line = line(format!("{whose}{reason} ({})", <&str>::from(reason)));
                Some(Line { action: Disposition::Dropped, peer: peer.clone(), ..line })
            }
            LinkEvent::Refused { .. }
            | LinkEvent::Retransmitted
            | LinkEvent::Airtime(_)
            | LinkEvent::FragmentsRepeated
            | LinkEvent::HeldByDuty
            | LinkEvent::Radio(_) => None,
        }
    }

    fn station_of(&mut self, peer: &Name, direction: Direction, message: &Message) -> Option<StationId> {
        let back = if direction == Direction::In { Direction::Out } else { Direction::In };
        let key = match message {
            Message::Request(link::Request { id, bus, target: Target::Device(address), .. }) => {
                let station = StationId { family: bus.family(), address: *address };
                self.on_links.truncate(REMEMBERED - 1);
                self.on_links.push_front(((peer.clone(), direction, *id), station));
                return Some(station);
            }
            Message::Reply(link::Reply { id, .. }) | Message::Signal(Signal::Working(id, _)) => {
                (peer.clone(), back, *id)
            }
            Message::Signal(Signal::Cancel(id)) => (peer.clone(), direction, *id),
            Message::Request(_) | Message::Signal(_) | Message::Management(_) => return None,
        };
        self.on_links.iter().find(|(known, _)| *known == key).map(|(_, station)| *station)
    }
}

fn of_station(station: Option<StationId>, what: String) -> String {
    match station {
        Some(station) => format!("station {station}: {what}"),
        None => what,
    }
}

fn of_reply(family: Family, station: Option<StationId>, asked: Option<&Request>, reply: &[u8]) -> Option<String> {
    let Shape::Polled(polled) = family.rules().shape() else { return None };
    polled.describe_reply(station.map(|station| station.address), asked, reply)
}

fn of_message(station: Option<StationId>, message: &Message) -> String {
    let payload = match message {
        Message::Request(link::Request { bus, target, payload, .. }) => {
            let to = match *target {
                Target::Device(address) => Addressee::Station(address),
                Target::Everyone => Addressee::Everyone,
                Target::OriginOf(_) => Addressee::LastCaller,
                Target::Cache => return message.to_string(),
            };
            let rules = bus.family().rules();
            rules.request(to, payload).map(|request| rules.describe(&request))
        }
        Message::Reply(link::Reply { outcome: Outcome::Answered(payload), .. }) => {
            station.and_then(|known| of_reply(known.family, station, None, payload))
        }
        _ => None,
    };
    match payload.or_else(|| station.map(|station| format!("station {station}"))) {
        Some(payload) => format!("{message}, {payload}"),
        None => message.to_string(),
    }
}

fn of_peer(event: &PeerEvent) -> Option<String> {
    Some(match event {
        // The packet that has brought the note has a line already.
        PeerEvent::Noted(_) => return None,
        PeerEvent::Up => "is up".into(),
        PeerEvent::Down => "is down".into(),
        PeerEvent::Restarted => "has restarted".into(),
        PeerEvent::Switched(PathRole::Main) => "is back on its main path".into(),
        PeerEvent::Switched(PathRole::Backup) => "is on its backup path".into(),
        PeerEvent::Moved(address) => format!("is now at {address}"),
        PeerEvent::TooOld(feature) => format!("is too old for {feature}"),
        PeerEvent::NotServed(bus) => format!("is refused on bus {bus}, where the other centre is being served"),
        PeerEvent::SameId { .. } => "is two boxes with the same id".into(),
        PeerEvent::OneBoxAgain => "is one box again".into(),
    })
}
