//! The list of what has gone wrong, which also decides what is worth a line in the log.
//!
//! A fault is known by its subject and its kind. Both are bounded by the config, and so is the list.

use std::cmp::Reverse;
use std::fmt;
use std::mem::Discriminant;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::ledger::Ledger;
use super::notice::Remedy;
use super::subject::Subject;
use crate::config::Name;
use crate::engine::event::{FrameDrop, MasterTrouble, PacketDrop};
use crate::text::printable;
use crate::wire::link::Feature;

/// An incident is logged again once it has stayed away for this long.
pub const QUIET: Duration = Duration::from_secs(10 * 60);
/// A fault that is over stays in the status for this long.
const RECENT: Duration = Duration::from_secs(24 * 3600);
/// The status lists this many faults, or all that stand if those are more.
pub const MAX_SHOWN: usize = 50;
/// The status lists no more faults than this, however many stand.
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
            _ => None,
        }
    }

    fn severity(self, subject: &Subject) -> Severity {
        match (self, subject) {
            (Self::Out, Subject::Config | Subject::Host(_)) => Severity::Warning,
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
}

impl Fault {
    fn is_recent(&self, now: Instant) -> bool {
        self.phase == Phase::Standing || now.duration_since(self.time) < RECENT
    }
}

#[derive(Clone, Default)]
pub struct Faults(HashMap<(Subject, Kind), Fault>);

impl Faults {
    pub fn at(&mut self, now: Instant) -> Reporter<'_> {
        Reporter { faults: self, now }
    }

    pub fn retain(&mut self, keep: impl Fn(&Subject) -> bool) {
        self.0.retain(|(subject, _), _| keep(subject));
    }

    /// Lists the faults that stand, the gravest first, and then those that are over. Of equals, the latest is first.
    pub fn recent(&self, now: Instant, ledger: &Ledger) -> Vec<FaultStatus> {
        let mut recent: Vec<_> = self.0.iter().filter(|(_, fault)| fault.is_recent(now)).collect();
        recent.sort_by_key(|&((subject, kind), fault)| {
            let is_over = fault.phase == Phase::Over;
            // A whole site or port matters more than one of its stations.
            let weight = (!is_over).then(|| (kind.severity(subject), matches!(subject, Subject::Station(..))));
            (is_over, weight, Reverse(fault.time), subject, <&str>::from(kind))
        });
        let standing = recent.iter().filter(|(_, fault)| fault.phase == Phase::Standing).count();
        let status = |((subject, kind), fault): (&(Subject, Kind), &Fault)| FaultStatus {
            area: fault.area,
            subject: subject.to_string(),
            peer: ledger.peer_of(subject).cloned(),
            kind: <&str>::from(kind).into(),
            severity: kind.severity(subject),
            text: fault.text.to_string(),
            standing: fault.phase == Phase::Standing,
            count: fault.count,
            age_seconds: now.duration_since(fault.time).as_secs(),
        };
        recent.into_iter().take(standing.clamp(MAX_SHOWN, MAX_STANDING_SHOWN)).map(status).collect()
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
        match self.faults.0.get_mut(&key) {
            Some(fault) if self.now.duration_since(fault.time) < QUIET => {
                (fault.count, fault.time) = (fault.count + 1, self.now);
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
        if !self.faults.0.get(&key).is_some_and(known) {
            self.log(key, area, Phase::Standing, text);
        }
    }

    /// Begins these findings, and ends all others. Their texts hold measurements, so a changed text is not logged.
    pub fn set_findings(&mut self, findings: Vec<Finding>) {
        self.faults.0.retain(|_, fault| fault.is_recent(self.now));
        let mut found = HashSet::default();
        for Finding { subject, kind, area, text } in findings {
            let key = (subject, kind);
            match self.faults.0.get_mut(&key).filter(|fault| fault.phase == Phase::Standing && fault.area == area) {
                Some(fault) => fault.text = printable(&text).into(),
                None => self.log(key.clone(), area, Phase::Standing, text),
            }
            found.insert(key);
        }
        for (key, fault) in self.faults.0.iter_mut().filter(|(_, fault)| fault.phase == Phase::Standing) {
            if let Some(text) = key.1.when_no_longer_found().filter(|_| !found.contains(key)) {
                (fault.phase, fault.time) = (Phase::Over, self.now);
                tracing::info!("{}: {text}", key.0);
            }
        }
    }

    /// Takes an incident off the list, now that a fault explains it better.
    pub fn forget(&mut self, subject: Subject, kind: Kind) {
        self.faults.0.remove(&(subject, kind));
    }

    /// Ends a fault, and logs `text` if the fault stood.
    pub fn end(&mut self, subject: Subject, kind: Kind, text: &str) {
        if self.close(subject.clone(), kind) {
            tracing::info!("{subject}: {text}");
        }
    }

    /// Ends the subject's outage. `text` is logged even if there was none, so that the log shows the first start.
    pub fn working(&mut self, subject: Subject, text: &str) {
        tracing::info!("{subject}: {text}");
        self.close(subject, Kind::Out);
    }

    pub fn stands(&self, subject: Subject, kind: Kind) -> bool {
        self.faults.0.get(&(subject, kind)).is_some_and(|fault| fault.phase == Phase::Standing)
    }

    /// Ends a fault and logs nothing. Returns whether it stood.
    pub fn close(&mut self, subject: Subject, kind: Kind) -> bool {
        let standing = self.faults.0.get_mut(&(subject, kind)).filter(|fault| fault.phase == Phase::Standing);
        standing.map(|fault| (fault.phase, fault.time) = (Phase::Over, self.now)).is_some()
    }

    fn log(&mut self, key: (Subject, Kind), area: Area, phase: Phase, text: String) {
        let text = printable(&text);
        tracing::warn!("{}: {text}", key.0);
        let (count, time) = match self.faults.0.get(&key) {
            Some(fault) if fault.phase == Phase::Standing => (fault.count, fault.time),
            earlier => (earlier.map_or(0, |fault| fault.count) + 1, self.now),
        };
        self.faults.0.insert(key, Fault { area, text: text.into(), phase, count, time });
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
