//! What has been counted for one peer, and what has been seen on each of its paths.

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use metrics_util::storage::Histogram;

use super::recurrence::Recurrence;
use crate::config::{BackupKey, Config, Host, LinkConfig, Name, PathConfig, PeerConfig, Stations};
use crate::engine::{Health, Mismatch, PeerEvent, PeerSnapshot};
use crate::telemetry::samples::{HISTORY, push_within};
use crate::wire::{BusId, NodeId};

/// How many samples a new path has to connect in: half a minute.
const GRACE: usize = 6;
/// On a radio the sites take turns, and a relay has to connect first: three minutes.
const LONG_GRACE: usize = 36;
/// The buckets of a request's duration, in seconds. They reach from a LAN to a radio mesh with retries.
const DURATION_BOUNDS: [f64; 10] = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

#[derive(Clone)]
pub struct Peer {
    pub backup_key: BackupKey,
    /// Its lists of stations, as the config has them.
    pub stations: String,
    /// The main path, then the backup.
    pub paths: Vec<Path>,
    /// `None` until the first sample or event.
    pub health: Option<Health>,
    pub has_said_goodbye: bool,
    pub restarts: u64,
    /// How long its successful requests took, in seconds.
    pub durations: Histogram,
    /// Oldest first; `None` where the peer was down.
    pub history: VecDeque<Option<Point>>,
}

#[derive(Clone, Copy)]
pub struct Point {
    pub round_trip_seconds: Option<f32>,
    pub loss: f32,
}

#[derive(Clone)]
pub struct Path {
    pub way: Way,
    pub past: Past,
    /// The initiations that have come since it last worked, while they have been alike.
    pub calls: Option<(Call, Recurrence)>,
}

#[derive(Clone, PartialEq)]
pub enum Way {
    Udp { link: Name, listen: SocketAddr, address: Option<Host> },
    Radio { link: Name },
    Via { relay: Name },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Past {
    /// It has not worked yet, in this many samples.
    Untried(usize),
    HasWorked,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Answered,
    Refused(Mismatch, Option<SocketAddr>),
}

impl Default for Peer {
    fn default() -> Self {
        Self {
            backup_key: BackupKey::default(),
            stations: String::new(),
            paths: Vec::new(),
            health: None,
            has_said_goodbye: false,
            restarts: 0,
            durations: Histogram::new(&DURATION_BOUNDS).expect("the list of bounds is not empty"),
            history: VecDeque::new(),
        }
    }
}

impl Peer {
    pub(super) fn reconfigure(&mut self, peer: &PeerConfig, config: &Config, names: &HashMap<NodeId, Name>) {
        let path = |way: Way| {
            let kept = self.paths.iter().find(|path| path.way == way).cloned();
            kept.unwrap_or(Path { way, past: Past::Untried(0), calls: None })
        };
        self.paths = peer.paths.iter().filter_map(|path| Way::of(path, config, names)).map(path).collect();
        let list = |(bus, stations): (&BusId, &Stations)| {
            let list = stations.text(bus.family()).trim_matches(['[', ']']).to_owned();
            if peer.stations.len() > 1 { format!("{bus} {list}") } else { list }
        };
        self.stations = peer.stations.iter().map(list).collect::<Vec<_>>().join("; ");
        self.backup_key = peer.backup_key;
    }

    /// Whether it was configured less than a sample interval or two ago.
    pub fn is_new(&self) -> bool {
        self.history.len() < 2
    }

    /// As of the last sample.
    pub fn round_trip(&self) -> Option<Duration> {
        Duration::try_from_secs_f32((*self.history.back()?)?.round_trip_seconds?).ok()
    }

    /// Whether it has yet to connect, and there is nothing odd about that.
    pub fn is_starting(&self, now: Instant) -> bool {
        self.health != Some(Health::Up)
            && self.paths.iter().any(|path| path.is_starting(now))
            && self.paths.iter().all(|path| path.past != Past::HasWorked && path.refusal(now).is_none())
    }

    pub(super) fn record(&mut self, event: &PeerEvent) {
        match event {
            PeerEvent::Up => {
                (self.health, self.has_said_goodbye) = (Some(Health::Up), false);
                self.start_paths_over();
            }
            PeerEvent::Down => {
                self.health = Some(Health::Down);
                // It came and went between two samples.
                if self.paths.iter().all(|path| path.past != Past::HasWorked) {
                    self.paths.iter_mut().take(1).for_each(|main| main.past = Past::HasWorked);
                }
            }
            PeerEvent::Restarted => {
                self.restarts += 1;
                self.start_paths_over();
            }
            _ => {}
        }
    }

    /// What was seen before is out of date, and the backup may be slower to connect than the main path.
    fn start_paths_over(&mut self) {
        self.paths.iter_mut().for_each(|path| path.calls = None);
        self.paths.iter_mut().skip(1).for_each(|backup| backup.past = Past::Untried(0));
    }

    pub(super) fn hear_call(&mut self, now: Instant, link: &Name, call: Call) {
        for path in self.paths.iter_mut().filter(|path| path.way.link() == Some(link)) {
            // A caller that gets no answer tries other ports.
            let is_alike = |earlier: &Call| match (*earlier, call) {
                (Call::Refused(earlier, _), Call::Refused(why, _)) => earlier == why,
                (earlier, call) => earlier == call,
            };
            let earlier = path.calls.filter(|(earlier, seen)| is_alike(earlier) && seen.is_recent(now));
            let (first, seen) = earlier.unzip();
            path.calls = Some((first.unwrap_or(call), Recurrence::after(seen, now)));
        }
    }

    pub(super) fn sample(&mut self, state: &PeerSnapshot) {
        self.health = Some(state.health);
        for (path, health) in self.paths.iter_mut().zip(state.paths) {
            match (health, &mut path.past) {
                (Some(Health::Up), past) if state.health == Health::Up => {
                    *past = Past::HasWorked;
                    path.calls.take_if(|(call, _)| *call == Call::Answered);
                }
                (_, Past::Untried(samples)) => *samples += 1,
                (_, Past::HasWorked) => {}
            }
        }
        let round_trip_seconds = state.round_trip.map(|time| time.as_secs_f32());
        let point = (state.health == Health::Up).then_some(Point { round_trip_seconds, loss: state.loss as f32 });
        push_within(&mut self.history, HISTORY, point);
    }
}

impl Path {
    pub fn is_starting(&self, now: Instant) -> bool {
        let grace = if matches!(self.way, Way::Udp { .. }) { GRACE } else { LONG_GRACE };
        matches!(self.past, Past::Untried(samples) if samples <= grace) && self.refusal(now).is_none()
    }

    /// Why calls in the peer's name are being refused. A single one may have been damaged on its way.
    pub fn refusal(&self, now: Instant) -> Option<(Mismatch, Option<SocketAddr>)> {
        match self.calls? {
            (Call::Refused(why, source), seen) if seen.persists(now) => Some((why, source)),
            _ => None,
        }
    }
}

impl Way {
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

impl fmt::Display for Way {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp { link, .. } | Self::Radio { link } => link.fmt(f),
            Self::Via { relay } => write!(f, "via {relay}"),
        }
    }
}
