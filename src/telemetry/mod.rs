//! Engine events become metrics, logs, status and captures.
//!
//! An event adds to the counts in the [`ledger`], and [`diagnosis`] decides whether it belongs on the list
//! of [`faults`]. The [`metrics`] and the [`status`] are made from those two when somebody asks, so what a
//! reload removes is gone from the next page. Nothing but the log is global, because the demo runs several
//! nodes in one process.

mod centres;
mod counts;
mod diagnosis;
mod faults;
mod invalid_replies;
mod ledger;
pub mod logging;
mod metrics;
pub mod monitor;
mod notes;
mod notice;
mod samples;
mod stations;
pub mod status;
mod subject;
mod table;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

pub use centres::NotReady;
pub use ledger::ConfigStatus;
pub use notice::{ConfigNotice, Notice, Part, Remedy};
pub use status::Status;
pub(crate) use writes::OrderedWrite;

use self::faults::{FaultStatus, Faults};
use self::invalid_replies::InvalidReplies;
use self::ledger::Ledger;
use self::notes::Notes;
use self::writes::WriteLog;
use crate::config::Config;
use crate::engine::event::Event;
use crate::engine::interface::Input;
use crate::engine::snapshot::{PeerSnapshot, Snapshot};
use crate::wire::{Address, BusId};

/// The status page. It fetches a [`Status`] from `status.json`, and nothing else.
pub const PAGE: &str = concat!(
    include_str!("page/index.html"),
    "<style>\n",
    include_str!("page/style.css"),
    "</style>\n<script>\n",
    include_str!("page/script.js"),
    "</script>\n",
);

pub struct Telemetry {
    ledger: Ledger,
    faults: Faults,
    traffic: logging::Traffic,
    writes: WriteLog,
    invalid_replies: InvalidReplies,
    notes: Notes,
    /// What the warnings about the running config say. Each has been logged.
    warnings: Vec<String>,
}

impl Telemetry {
    /// How often [`Self::sample`] must be run.
    pub const SAMPLE_INTERVAL: Duration = samples::INTERVAL;

    pub fn new(config: &Config) -> Self {
        let mut telemetry = Self {
            ledger: Ledger::new(config),
            faults: Faults::default(),
            traffic: logging::Traffic::default(),
            writes: WriteLog::default(),
            invalid_replies: InvalidReplies::default(),
            notes: Notes::default(),
            warnings: Vec::new(),
        };
        telemetry.follow(config);
        telemetry
    }

    /// Ports, links and peers that keep their names keep their counts.
    pub fn reconfigure(&mut self, config: &Config) {
        self.ledger.reconfigure(config);
        self.faults.retain(|subject| self.ledger.knows(subject));
        self.follow(config);
    }

    /// A centre reloads at every `invite`, so a warning is logged only when it is new.
    fn follow(&mut self, config: &Config) {
        self.writes.reconfigure(config);
        self.notes.reconfigure(config);
        let mut logged = HashMap::<_, usize>::new();
        self.warnings.iter().for_each(|message| *logged.entry(message).or_default() += 1);
        for warning in &config.warnings {
            match logged.get_mut(&warning.message).filter(|count| **count > 0) {
                Some(count) => *count -= 1,
                None => tracing::warn!("{warning}"),
            }
        }
        self.warnings = config.warnings.iter().map(|warning| warning.message.clone()).collect();
    }

    pub fn record(&mut self, now: Instant, event: &Event) {
        self.traffic.log(event);
        self.writes.record(event);
        self.ledger.record(now, event);
        diagnosis::of_event(&mut self.faults.at(now), &self.ledger, event);
        self.invalid_replies.record(now, &self.ledger, event);
        self.notes.record(now, &self.ledger, &self.invalid_replies, event);
    }

    /// The notes for peers that the events and samples so far have called for. They are to be given to the engine.
    pub fn take_notes(&mut self) -> Vec<Input> {
        std::mem::take(&mut self.notes.due)
    }

    pub fn notice(&mut self, now: Instant, notice: Notice) {
        self.ledger.notice(&notice);
        diagnosis::of_notice(&mut self.faults.at(now), notice);
    }

    /// Adds a point to the plots, and notices the faults that no event announces.
    pub fn sample(&mut self, now: Instant, snapshot: &Snapshot) {
        self.sample_peers(now, &snapshot.peers);
        self.finish_sample(now, snapshot);
    }

    /// Samples some of the peers. A large centre does this in turns, so that polls get through in between.
    ///
    /// Their states must be those of this moment: one from before a peer's last event would raise a false fault.
    pub fn sample_peers(&mut self, now: Instant, peers: &[PeerSnapshot]) {
        self.ledger.sample_peers(now, peers);
        diagnosis::of_peers(&mut self.faults.at(now), &self.ledger, peers);
    }

    /// Samples the ports, links and stations, once [`Self::sample_peers`] has seen every peer.
    pub fn finish_sample(&mut self, now: Instant, snapshot: &Snapshot) {
        self.ledger.sample_ports_and_links(now);
        self.ledger.centres.sample(&mut self.faults.at(now), snapshot);
        diagnosis::of_snapshot(&mut self.faults.at(now), &self.ledger, snapshot);
        self.faults.at(now).log_counts();
        self.invalid_replies.sample(now);
        self.notes.sample(now, snapshot);
    }

    pub(crate) fn faults(&self, now: Instant) -> Vec<FaultStatus> {
        self.faults.recent(now, &self.ledger)
    }

    pub(crate) fn invalid_replies(&self, now: Instant, bus: BusId, within: Duration) -> BTreeMap<Address, String> {
        self.invalid_replies.texts(now, bus, within)
    }

    /// Copies all that the pages show, so that another thread can make them.
    pub fn read(&self, now: Instant, snapshot: Snapshot) -> Reading {
        Reading { now, ledger: self.ledger.clone(), faults: self.faults.clone(), snapshot }
    }

    pub fn metrics(&mut self, now: Instant, snapshot: &Snapshot) -> String {
        self.read(now, snapshot.clone()).metrics()
    }

    pub fn status(&mut self, now: Instant, snapshot: &Snapshot) -> Status {
        self.read(now, snapshot.clone()).status()
    }
}

/// A copy of the counts, the faults and the engine's state at one moment.
pub struct Reading {
    now: Instant,
    ledger: Ledger,
    faults: Faults,
    snapshot: Snapshot,
}

impl Reading {
    /// The page for Prometheus.
    pub fn metrics(&self) -> String {
        metrics::render(self.now, &self.ledger, &self.faults, &self.snapshot)
    }

    pub(crate) fn readiness(&self) -> Result<(), NotReady> {
        self.ledger.centres.readiness(&self.snapshot)
    }

    pub fn status(&self) -> Status {
        status::assemble(self.now, &self.ledger, &self.faults, &self.snapshot)
    }
}
