//! What has been counted for one peer, and what has been seen on each of its paths.

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use metrics_util::storage::Histogram;

use super::data::Data;
use super::recurrence::Recurrence;
use crate::config::{BackupKey, Config, Host, LinkConfig, Name, PathConfig, PeerConfig, Stations};
use crate::engine::event::{Mismatch, PeerEvent};
use crate::engine::snapshot::{Health, PeerSnapshot};
use crate::telemetry::samples::{HISTORY, push_within};
use crate::wire::link::note::Note;
use crate::wire::{BusId, NodeId};

/// A new UDP path has this many samples, which is half a minute, to connect before it is a fault.
const GRACE: usize = 6;
/// Any other path has three minutes, because sites on a radio take turns, and a relay has to connect first.
const LONG_GRACE: usize = 36;
/// A peer that has restarted says again within this time that a port is down, if it still is.
const NOTE_RENEWED: Duration = Duration::from_secs(20);
/// The buckets of a request's duration, in seconds. They reach from a LAN to a radio mesh with retries.
const DURATION_BOUNDS: [f64; 10] = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

#[derive(Clone)]
pub struct Peer {
    pub backup_key: BackupKey,
    /// The primary, if the peer is a standby centre.
    pub standby_for: Option<NodeId>,
    /// Its lists of stations, as the config has them.
    pub stations: String,
    /// The main path, then the backup.
    pub paths: Vec<Path>,
    /// `None` until the first sample or event.
    pub health: Option<Health>,
    pub has_said_goodbye: bool,
    pub restarts: u64,
    pub data: Data,
    /// The bus on which it was last refused because the other centre is being served, and how that recurs.
    pub not_served: Option<(BusId, Recurrence)>,
    /// What its latest note has said of its ports.
    pub ports: Option<PortCount>,
    /// When it was seen to restart, if that note is from an earlier run.
    restarted: Option<Instant>,
    /// How long its successful requests took, in seconds.
    pub durations: Histogram,
    /// One point for each recent sample, the oldest first. It is `None` where the peer was down.
    pub history: VecDeque<Option<Point>>,
}

#[derive(Clone, Copy)]
pub struct PortCount {
    pub all: u16,
    pub down: u16,
    /// When the peer has said so.
    pub at: Instant,
}

#[derive(Clone, Copy)]
pub struct Point {
    pub round_trip_seconds: Option<f32>,
    pub loss: f32,
}

#[derive(Clone)]
pub struct Path {
    pub carrier: Carrier,
    pub history: PathHistory,
    /// What became of the peer's latest handshakes, and how they recur. They explain why a path does not work.
    pub handshakes: Option<(Handshake, Recurrence)>,
}

/// What carries a path, as the config has it.
#[derive(Clone, PartialEq)]
pub enum Carrier {
    Udp { link: Name, listen: SocketAddr, address: Option<Host> },
    Radio { link: Name },
    Via { relay: Name },
}

/// Whether a path has ever worked, which decides between "is down" and "has never connected".
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PathHistory {
    /// The path has not worked in any of the samples so far, which are this many.
    NeverWorked(usize),
    HasWorked,
}

/// What this node did with a handshake that was begun in a peer's name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Handshake {
    Answered,
    Refused(Mismatch, Option<SocketAddr>),
}

impl Default for Peer {
    fn default() -> Self {
        Self {
            backup_key: BackupKey::default(),
            standby_for: None,
            stations: String::new(),
            paths: Vec::new(),
            health: None,
            has_said_goodbye: false,
            restarts: 0,
            data: Data::default(),
            not_served: None,
            ports: None,
            restarted: None,
            durations: Histogram::new(&DURATION_BOUNDS).expect("the list of bounds is not empty"),
            history: VecDeque::new(),
        }
    }
}

impl Peer {
    pub(super) fn reconfigure(&mut self, peer: &PeerConfig, config: &Config, names: &HashMap<NodeId, Name>) {
        let path = |carrier: Carrier| {
            let kept = self.paths.iter().find(|path| path.carrier == carrier).cloned();
            kept.unwrap_or(Path { carrier, history: PathHistory::NeverWorked(0), handshakes: None })
        };
        self.paths = peer.paths.iter().filter_map(|path| Carrier::of(path, config, names)).map(path).collect();
        let list = |(bus, stations): (&BusId, &Stations)| {
            let list = stations.text(bus.family()).trim_matches(['[', ']']).to_owned();
            if peer.stations.len() > 1 { format!("{bus} {list}") } else { list }
        };
        self.stations = peer.stations.iter().map(list).collect::<Vec<_>>().join("; ");
        (self.backup_key, self.standby_for) = (peer.backup_key, peer.standby_for);
    }

    /// Whether the peer was configured less than a sample interval or two ago.
    pub fn is_new(&self) -> bool {
        self.history.len() < 2
    }

    /// The round trip at the last sample.
    pub fn round_trip(&self) -> Option<Duration> {
        Duration::try_from_secs_f32((*self.history.back()?)?.round_trip_seconds?).ok()
    }

    /// Whether the peer has yet to connect, and is neither overdue nor being refused.
    pub fn is_starting(&self, now: Instant) -> bool {
        self.health != Some(Health::Up)
            && self.paths.iter().any(|path| path.is_starting(now))
            && self.paths.iter().all(|path| path.history != PathHistory::HasWorked && path.refusal(now).is_none())
    }

    pub(super) fn record(&mut self, now: Instant, event: &PeerEvent) {
        match event {
            PeerEvent::Up => {
                (self.health, self.has_said_goodbye) = (Some(Health::Up), false);
                self.start_paths_over();
            }
            PeerEvent::Down => {
                self.health = Some(Health::Down);
                // The peer was up, though no sample saw that, so its main path has worked.
                if self.paths.iter().all(|path| path.history != PathHistory::HasWorked)
                    && let Some(main) = self.paths.first_mut()
                {
                    main.history = PathHistory::HasWorked;
                }
            }
            PeerEvent::Restarted => {
                (self.restarts, self.restarted) = (self.restarts + 1, Some(now));
                self.start_paths_over();
            }
            &PeerEvent::NotServed(bus) => {
                self.not_served = Some((bus, Recurrence::after(self.not_served.map(|(_, seen)| seen), now)));
            }
            &PeerEvent::Noted(Note::Ports { all, down }) => {
                (self.ports, self.restarted) = (Some(PortCount { all, down, at: now }), None);
            }
            _ => {}
        }
    }

    /// Forgets the handshakes before a new session, and gives the backup path its time to connect again.
    fn start_paths_over(&mut self) {
        self.paths.iter_mut().for_each(|path| path.handshakes = None);
        self.paths.iter_mut().skip(1).for_each(|backup| backup.history = PathHistory::NeverWorked(0));
    }

    pub(super) fn hear_handshake(&mut self, now: Instant, link: &Name, handshake: Handshake) {
        for path in self.paths.iter_mut().filter(|path| path.carrier.link() == Some(link)) {
            // A peer that gets no answer tries other UDP ports, so refusals are alike whatever their source.
            let is_alike = |earlier: &Handshake| match (*earlier, handshake) {
                (Handshake::Refused(earlier, _), Handshake::Refused(why, _)) => earlier == why,
                (earlier, handshake) => earlier == handshake,
            };
            let earlier = path.handshakes.filter(|(earlier, seen)| is_alike(earlier) && seen.is_recent(now));
            let (first, seen) = earlier.unzip();
            path.handshakes = Some((first.unwrap_or(handshake), Recurrence::after(seen, now)));
        }
    }

    pub(super) fn sample(&mut self, now: Instant, state: &PeerSnapshot) {
        self.data.sample(now);
        if self.restarted.take_if(|restarted| now >= *restarted + NOTE_RENEWED).is_some() {
            self.ports = None;
        }
        self.health = Some(state.health);
        for (path, health) in self.paths.iter_mut().zip(state.paths) {
            match (health, &mut path.history) {
                (Some(Health::Up), history) if state.health == Health::Up => {
                    *history = PathHistory::HasWorked;
                    path.handshakes.take_if(|(handshake, _)| *handshake == Handshake::Answered);
                }
                (_, PathHistory::NeverWorked(samples)) => *samples += 1,
                (_, PathHistory::HasWorked) => {}
            }
        }
        let round_trip_seconds = state.round_trip.map(|time| time.as_secs_f32());
        let point = (state.health == Health::Up).then_some(Point { round_trip_seconds, loss: state.loss as f32 });
        push_within(&mut self.history, HISTORY, point);
    }
}

impl Path {
    pub fn is_starting(&self, now: Instant) -> bool {
        let grace = if matches!(self.carrier, Carrier::Udp { .. }) { GRACE } else { LONG_GRACE };
        matches!(self.history, PathHistory::NeverWorked(samples) if samples <= grace) && self.refusal(now).is_none()
    }

    /// Why handshakes in the peer's name keep being refused. A single one does not count, as it may have been damaged.
    pub fn refusal(&self, now: Instant) -> Option<(Mismatch, Option<SocketAddr>)> {
        match self.handshakes? {
            (Handshake::Refused(why, source), seen) if seen.persists(now) => Some((why, source)),
            _ => None,
        }
    }
}

impl Carrier {
    fn of(path: &PathConfig, config: &Config, names: &HashMap<NodeId, Name>) -> Option<Self> {
        Some(match path {
            PathConfig::Via { relay, .. } => Self::Via { relay: names.get(relay)?.clone() },
            PathConfig::Direct(hop) => {
                let link = hop.link.clone();
                match config.links.iter().find(|link| link.name == hop.link).and_then(LinkConfig::listen) {
                    Some(listen) => Self::Udp { link, listen, address: hop.address.clone() },
                    None => Self::Radio { link },
                }
            }
        })
    }

    pub fn link(&self) -> Option<&Name> {
        match self {
            Self::Udp { link, .. } | Self::Radio { link } => Some(link),
            Self::Via { .. } => None,
        }
    }
}

impl fmt::Display for Carrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp { link, .. } | Self::Radio { link } => link.fmt(f),
            Self::Via { relay } => write!(f, "via {relay}"),
        }
    }
}
