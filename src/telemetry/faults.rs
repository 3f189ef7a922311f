//! The list of what has gone wrong, which also decides what is worth a line in the log.
//!
//! A fault is known by its subject and its kind. Both are bounded by the config, and so is the list.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::fmt;
use std::mem::Discriminant;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::ledger::Ledger;
use super::notice::Remedy;
use super::samples::push_within;
use super::subject::Subject;
use crate::config::Name;
use crate::engine::event::{FrameDrop, MasterTrouble, PacketDrop};
use crate::text::{printable, span};
use crate::wire::link::Feature;

/// An incident is logged again once it has stayed away for this long.
pub const QUIET: Duration = Duration::from_secs(10 * 60);
/// A fault that is over stays in the status for this long, unless `MAX_OVER` later ones push it out.
const RECENT: Duration = Duration::from_secs(7 * 24 * 3600);
pub const MAX_OVER: usize = 50;
/// A station that has failed this often, each time within `QUIET` of the last, has further failures only counted.
const MOST_OUTAGES_LOGGED: u64 = 5;
/// Such a failure is logged after all once it has stood for this long.
const SETTLED: Duration = Duration::from_secs(60);
/// A fault that keeps coming has its count logged this often.
const REMINDER: Duration = Duration::from_secs(3600);
/// The status lists no more standing faults than this.
const MAX_STANDING_SHOWN: usize = 1000;

/// The variant's name is the `kind` in the status and the metric, unless `serialize` keeps a released name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Kind {
    /// The subject does not work at all.
    Out,
    OnBackup,
    BackupDown,
    Lossy,
    Duty,
    RadioMode,
    Restarted,
    TooOld(Feature),
    NotServed,
    SameId,
    #[strum(serialize = "second_caller")]
    SecondBox,
    #[strum(serialize = "unknown_caller")]
    UnknownNode,
    SharedKey,
    GaveUp,
    Master(Discriminant<MasterTrouble>),
    HeldUp,
    SetAside,
    Waiting,
    Damaged,
    Edited,
    Undone,
    PushLost,
    PushChanged,
    StateDir,
    OutOfStep,
    Remedied(Remedy),
    Frame(FrameDrop),
    Packet(PacketDrop),
    /// Good requests arrive in pieces.
    Cut,
    #[strum(serialize = "garbled")]
    Unreadable,
    Unrouted,
    FarPortDown,
    NotTaken,
    Overloaded,
    LateAnswers,
    NoAnswers,
    CacheFull,
    RefusesEveryRead,
    /// A station refuses some reads at every try, or every write, or keeps refusing in the data of its frames.
    Refuses,
}

impl Kind {
    /// What the log says when a [`Finding`] of this kind ends, or `None` if faults of this kind are not findings.
    fn when_no_longer_found(self) -> Option<&'static str> {
        match self {
            Self::Unreadable => Some("no longer hears frames that it cannot read"),
            Self::Unrouted => Some("is no longer asked for in vain"),
            Self::FarPortDown => Some("its port is no longer known to be down"),
            Self::NotTaken => Some("no longer refuses requests"),
            Self::Overloaded => Some("is no longer overloaded"),
            Self::LateAnswers => Some("replies no longer come too late"),
            Self::NoAnswers => Some("requests no longer time out"),
            Self::RefusesEveryRead => Some("no longer refuses every read"),
            Self::Refuses | Self::NotServed | Self::Frame(_) | Self::Packet(_) => Some("its refusals have stopped"),
            _ => None,
        }
    }

    fn severity(self, subject: &Subject, ledger: &Ledger) -> Severity {
        match (self, subject) {
            (_, Subject::Peer(peer)) if ledger.is_in_reserve(peer) => Severity::Warning,
            (Self::Out, Subject::Config | Subject::Host(_)) => Severity::Warning,
            (Self::Refuses | Self::NotServed | Self::Frame(_) | Self::Packet(_), _) => Severity::Warning,
            _ if self == Self::Out || self.when_no_longer_found().is_some() => Severity::Critical,
            _ => Severity::Warning,
        }
    }
}

/// A fault that stands for as long as each sample finds it.
pub struct Finding {
    pub subject: Subject,
    pub kind: Kind,
    pub area: Area,
    pub text: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Standing,
    Over,
}

#[derive(Clone)]
struct Fault {
    area: Area,
    text: Arc<str>,
    phase: Phase,
    count: u64,
    /// When a standing fault began; otherwise when the fault last happened, or ended.
    time: Instant,
    /// How long it has stood, all its times together but for the present one. It is `None` if it has never ended.
    lasted: Option<Duration>,
    /// When it last had a line in the log, and how often it has come since.
    logged: Instant,
    unlogged: u64,
}

impl Fault {
    fn is_recent(&self, now: Instant) -> bool {
        self.phase == Phase::Standing || now.duration_since(self.time) < RECENT
    }

    /// Ends a fault that stands, and returns the end of a line that says for how long it did.
    fn end(&mut self, now: Instant) -> String {
        let stood = now.duration_since(self.time);
        (self.phase, self.time, self.lasted) = (Phase::Over, now, Some(self.lasted.unwrap_or_default() + stood));
        format!(", after {}", span(stood.as_secs()))
    }

    fn status(&self, now: Instant, (subject, kind): &Key, ledger: &Ledger) -> FaultStatus {
        FaultStatus {
            area: self.area,
            subject: subject.to_string(),
            peer: ledger.peer_of(subject).cloned(),
            kind: <&str>::from(kind).into(),
            severity: kind.severity(subject, ledger),
            text: self.text.to_string(),
            standing: self.phase == Phase::Standing,
            count: self.count,
            age_seconds: now.duration_since(self.time).as_secs(),
            lasted_seconds: self.lasted.filter(|_| self.phase == Phase::Over).map(|time| time.as_secs()),
            outlasted_run: false,
        }
    }
}

type Key = (Subject, Kind);

#[derive(Clone, Default)]
pub struct Faults {
    latest: HashMap<Key, Fault>,
    /// Faults that have stood, and have come again after a quiet time. A short outage must not hide a long one.
    replaced: VecDeque<(Key, Fault)>,
    /// The faults of earlier runs, each with the moment at which it had the age that it states.
    recalled: Arc<[(FaultStatus, Instant)]>,
}

impl Faults {
    pub fn at(&mut self, now: Instant) -> Reporter<'_> {
        Reporter { faults: self, now }
    }

    pub fn retain(&mut self, keep: impl Fn(&Subject) -> bool) {
        self.latest.retain(|(subject, _), _| keep(subject));
        self.replaced.retain(|((subject, _), _)| keep(subject));
    }

    /// Lists the faults that stand, the gravest first, and then those that are over. Of equals, the latest is first.
    pub fn recent(&self, now: Instant, ledger: &Ledger) -> Vec<FaultStatus> {
        let all = self.latest.iter().chain(self.replaced.iter().map(|(key, fault)| (key, fault)));
        let mut recent: Vec<_> = all.filter(|(_, fault)| fault.is_recent(now)).collect();
        recent.sort_by_key(|&((subject, kind), fault)| {
            let is_over = fault.phase == Phase::Over;
            // A whole site or port matters more than one of its stations.
            let weight = (!is_over).then(|| (kind.severity(subject, ledger), matches!(subject, Subject::Station(..))));
            (is_over, weight, Reverse(fault.time), subject, <&str>::from(kind))
        });
        let (standing, over) = recent.split_at(recent.partition_point(|(_, fault)| fault.phase == Phase::Standing));
        let status = |(key, fault): &(&Key, &Fault)| fault.status(now, key, ledger);
        let aged = self.recalled.iter().map(|(fault, then)| {
            let age_seconds = fault.age_seconds.saturating_add(now.duration_since(*then).as_secs());
            FaultStatus { age_seconds, ..fault.clone() }
        });
        let over = over.iter().map(status).chain(aged.filter(|fault| fault.age_seconds < RECENT.as_secs()));
        standing.iter().take(MAX_STANDING_SHOWN).map(status).chain(over.take(MAX_OVER)).collect()
    }
}

/// Changes the list of faults at the moment `now`, and logs what is new.
pub struct Reporter<'a> {
    faults: &'a mut Faults,
    pub now: Instant,
}

impl Reporter<'_> {
    /// Reports a fault that is over at once. It may recur with every frame, so `text` is formatted only for the log.
    pub fn incident(&mut self, subject: Subject, kind: Kind, area: Area, text: impl fmt::Display) {
        let key = (subject, kind);
        match self.faults.latest.get_mut(&key) {
            Some(fault) if fault.phase == Phase::Standing => fault.count += 1,
            Some(fault) if self.now.duration_since(fault.time) < QUIET => {
                (fault.count, fault.unlogged, fault.time) = (fault.count + 1, fault.unlogged + 1, self.now);
            }
            _ => self.log(key, area, Phase::Over, text.to_string()),
        }
    }

    /// Reports a fault that stands until [`Self::end`]. Meanwhile it is logged again only if `text` changes.
    pub fn begin(&mut self, subject: Subject, kind: Kind, area: Area, text: impl fmt::Display) {
        let (key, text) = ((subject, kind), text.to_string());
        let known = |fault: &Fault| {
            fault.phase == Phase::Standing && (*fault.text == *text || *fault.text == *printable(&text))
        };
        if !self.faults.latest.get(&key).is_some_and(known) {
            self.log(key, area, Phase::Standing, text);
        }
    }

    /// Changes the text of a fault that stands, and logs nothing.
    pub fn revise(&mut self, subject: Subject, kind: Kind, text: &str) {
        if let Some(fault) = self.faults.latest.get_mut(&(subject, kind)).filter(|fault| fault.phase == Phase::Standing)
        {
            fault.text = printable(text).into();
        }
    }

    /// Begins these findings, and ends all others. Their texts hold measurements, so a changed text is not logged.
    pub fn set_findings(&mut self, findings: Vec<Finding>) {
        self.faults.latest.retain(|_, fault| fault.is_recent(self.now));
        let mut found = HashSet::default();
        for Finding { subject, kind, area, text } in findings {
            let key = (subject, kind);
            match self.faults.latest.get_mut(&key).filter(|fault| fault.phase == Phase::Standing && fault.area == area)
            {
                Some(fault) => fault.text = printable(&text).into(),
                None => self.log(key.clone(), area, Phase::Standing, text),
            }
            found.insert(key);
        }
        for (key, fault) in self.faults.latest.iter_mut().filter(|(_, fault)| fault.phase == Phase::Standing) {
            if let Some(text) = key.1.when_no_longer_found().filter(|_| !found.contains(key)) {
                let after = fault.end(self.now);
                if fault.unlogged == 0 {
                    tracing::info!("{}: {text}{after}", key.0);
                }
            }
        }
    }

    /// Takes an incident off the list, now that a fault explains it better.
    pub fn forget(&mut self, subject: Subject, kind: Kind) {
        self.faults.latest.remove(&(subject, kind));
    }

    /// Ends a fault, and logs `text` if the fault stood and its beginning was logged.
    pub fn end(&mut self, subject: Subject, kind: Kind, text: &str) {
        if let Some(after) = self.close(subject.clone(), kind) {
            tracing::info!("{subject}: {text}{after}");
        }
    }

    /// Ends the subject's outage. `text` is logged even if there was none, so that the log shows the first start.
    pub fn working(&mut self, subject: Subject, text: &str) {
        let after = self.close(subject.clone(), Kind::Out).unwrap_or_default();
        tracing::info!("{subject}: {text}{after}");
    }

    pub fn stands(&self, subject: Subject, kind: Kind) -> bool {
        self.faults.latest.get(&(subject, kind)).is_some_and(|fault| fault.phase == Phase::Standing)
    }

    /// Ends a fault and logs nothing. If it stood and was logged, this returns the end of a line that says how long.
    pub fn close(&mut self, subject: Subject, kind: Kind) -> Option<String> {
        let fault = self.faults.latest.get_mut(&(subject, kind)).filter(|fault| fault.phase == Phase::Standing)?;
        Some(fault.end(self.now)).filter(|_| fault.unlogged == 0)
    }

    /// Takes the faults of earlier runs, none of which stands.
    pub fn recall(&mut self, mut earlier: Vec<FaultStatus>) {
        earlier.sort_by_key(|fault| fault.age_seconds);
        self.faults.recalled = earlier.into_iter().take(MAX_OVER).map(|fault| (fault, self.now)).collect();
    }

    /// Logs how often each fault has come without a line, once it has settled, and now and then until it does.
    pub fn log_counts(&mut self) {
        for ((subject, _), fault) in self.faults.latest.iter_mut().filter(|(_, fault)| fault.unlogged > 0) {
            let (age, since_line) = (self.now.duration_since(fault.time), self.now.duration_since(fault.logged));
            let state = match fault.phase {
                Phase::Standing if age >= SETTLED => "and now stands",
                Phase::Over if age >= QUIET => "and has stopped",
                _ if since_line >= REMINDER => "and keeps coming",
                _ => continue,
            };
            let (count, time, text) = (fault.unlogged, span(since_line.as_secs()), &fault.text);
            let times = if count == 1 { "time" } else { "times" };
            tracing::warn!("{subject}: this came {count} more {times} in {time}, {state}: {text}");
            (fault.logged, fault.unlogged) = (self.now, 0);
        }
    }

    fn log(&mut self, key: Key, area: Area, phase: Phase, text: String) {
        let (now, text) = (self.now, printable(&text).into());
        let new = Fault { area, text, phase, count: 1, time: now, lasted: None, logged: now, unlogged: 0 };
        let fault = match self.faults.latest.remove(&key) {
            Some(old) if old.phase == Phase::Standing => Fault { area, text: new.text, ..old },
            Some(old) if old.lasted.is_some() && now.duration_since(old.time) >= QUIET => {
                push_within(&mut self.faults.replaced, MAX_OVER, (key.clone(), old));
                new
            }
            Some(old) if phase == Phase::Standing && is_flapping(&key, &old) => Fault {
                count: old.count + 1,
                lasted: old.lasted,
                logged: old.logged,
                unlogged: old.unlogged + 1,
                ..new
            },
            Some(old) => Fault { count: old.count + 1, lasted: old.lasted, ..new },
            None => new,
        };
        if fault.unlogged == 0 {
            tracing::warn!("{}: {}", key.0, fault.text);
        }
        self.faults.latest.insert(key, fault);
    }
}

/// A station on a poor wire can fail at every other poll, and would fill the log.
fn is_flapping(key: &Key, fault: &Fault) -> bool {
    matches!(key, (Subject::Station(..), Kind::Out)) && fault.count >= MOST_OUTAGES_LOGGED
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FaultStatus {
    pub area: Area,
    pub subject: String,
    /// The site that it concerns.
    #[serde(default)]
    pub peer: Option<Name>,
    #[serde(default)]
    pub kind: String,
    #[serde(default)]
    pub severity: Severity,
    pub text: String,
    pub standing: bool,
    pub count: u64,
    /// The time since a standing fault began, or since any other last happened or ended.
    pub age_seconds: u64,
    /// How long a fault that is over has stood, all its times together. One that was over at once has none.
    #[serde(default)]
    pub lasted_seconds: Option<u64>,
    /// Whether it still stood when an earlier run of the node ended, so that its true end is not known.
    #[serde(default)]
    pub outlasted_run: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Severity {
    /// Something does not work at all.
    Critical,
    #[default]
    Warning,
}

/// Where a technician should look first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Area {
    Link,
    /// The serial line or the network of a port.
    Wire,
    Device,
    Master,
    Node,
}
