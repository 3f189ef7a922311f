//! What a site tells its peers of its own trouble, so that the centre can name the cause.
//!
//! A note has no answer, and may be lost. So it is sent again, with longer and longer pauses.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::invalid_replies::InvalidReplies;
use super::ledger::Ledger;
use super::stations::StationLabel;
use crate::config::{Authority, Config, Role};
use crate::engine::event::{Event, PeerEvent, PortEvent};
use crate::engine::interface::Input;
use crate::engine::snapshot::{Health, Snapshot};
use crate::wire::link::note::{Note, NotedStation};
use crate::wire::{Address, BusId, NodeId};

const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Notes {
    /// The peers that are told of ports that are down. Any other learns of one when it asks a station there.
    managers: Vec<NodeId>,
    /// At a standby, the peer that is told of sites that are down.
    primary: Option<NodeId>,
    sent: HashMap<(NodeId, Topic), Sent>,
    pub due: Vec<Input>,
}

#[derive(PartialEq, Eq, Hash)]
enum Topic {
    Ports,
    Sites,
    Station(NotedStation),
}

struct Sent {
    note: Note,
    pause: Duration,
    again: Instant,
}

impl Notes {
    pub fn reconfigure(&mut self, config: &Config) {
        let managers = config.peers.iter().filter(|peer| peer.authority == Authority::Manager);
        self.managers = managers.map(|peer| peer.id).collect();
        self.primary = if let Role::Standby { primary } = config.role { Some(primary) } else { None };
    }

    /// `ledger` and `invalid` have been given the event already.
    pub fn record(&mut self, now: Instant, ledger: &Ledger, invalid: &InvalidReplies, event: &Event) -> Option<()> {
        match event {
            Event::Port(name, PortEvent::Asked { station, asker: Some(peer), .. }) => {
                let (port, label) = (ledger.ports.get(name)?, ledger.labels.of(*station));
                // Many stations share that label, and what was heard of one says nothing of the next.
                let hearing = port.hearing(now, label).filter(|_| label != StationLabel::Other);
                for station in names_of(ledger, (port.bus?, station.address)) {
                    let key = (*peer, Topic::Station(station));
                    match hearing {
                        Some(hearing) => self.send(now, key, Note::Station(station, hearing)),
                        None => drop(self.sent.remove(&key)),
                    }
                }
            }
            // A command waits for this note, so it is sent however recently the last one was.
            Event::Port(name, PortEvent::OperatorUnanswered { station, asker: Some(peer) }) => {
                let port = ledger.ports.get(name)?;
                let place = (port.bus?, station.address);
                let hearing = invalid.heard_since(place, port.last_out?)?;
                let notes = names_of(ledger, place).map(|station| Note::Station(station, hearing));
                self.due.extend(notes.map(|note| Input::Tell(*peer, note)));
            }
            // The peer may have missed or forgotten what it was told.
            Event::Peer(name, PeerEvent::Up | PeerEvent::Restarted) => {
                for (_, sent) in self.sent.iter_mut().filter(|((peer, _), _)| ledger.names.get(peer) == Some(name)) {
                    (sent.pause, sent.again) = (Duration::ZERO, now);
                }
            }
            _ => {}
        }
        Some(())
    }

    pub fn sample(&mut self, now: Instant, snapshot: &Snapshot) {
        let down = snapshot.ports.iter().filter(|port| port.health == Health::Down).count() as u16;
        let note = Note::Ports { all: snapshot.ports.len() as u16, down };
        for peer in self.managers.clone() {
            self.send_count(now, (peer, Topic::Ports), note, down);
        }
        if let Some(primary) = self.primary {
            let down =
                snapshot.peers.iter().filter(|peer| peer.id != primary && peer.health == Health::Down).count() as u16;
            self.send_count(now, (primary, Topic::Sites), Note::SitesDown(down), down);
        }
        self.sent.retain(|_, sent| now < sent.again + LONGEST_PAUSE);
    }

    /// Sends a note on how many are `down`. A count of zero is sent only after a higher one, and only for a while.
    fn send_count(&mut self, now: Instant, key: (NodeId, Topic), note: Note, down: u16) {
        let is_news = |sent: &Sent| sent.note != note || sent.pause < LONGEST_PAUSE;
        if down > 0 || self.sent.get(&key).is_some_and(is_news) {
            self.send(now, key, note);
        }
    }

    fn send(&mut self, now: Instant, key: (NodeId, Topic), note: Note) {
        let pause = match self.sent.get(&key).filter(|sent| sent.note == note) {
            Some(sent) if now < sent.again => return,
            Some(sent) => (2 * sent.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE),
            None => FIRST_PAUSE,
        };
        self.due.push(Input::Tell(key.0, note));
        self.sent.insert(key, Sent { note, pause, again: now + pause });
    }
}

/// What a peer may call the device at `place`. It knows a PCD behind a converter here only by its Modbus unit.
fn names_of(ledger: &Ledger, place: (BusId, Address)) -> impl Iterator<Item = NotedStation> {
    ledger.labels.aliases(place).map(|(bus, station)| NotedStation::new(bus, station.address))
}
