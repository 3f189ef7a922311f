//! Engine events become metrics, logs, status and captures.
//!
//! An event only adds to plain numbers ([`ledger`]) and, if it is trouble, to the list of
//! [`faults`]. Pages are put together when somebody asks, so an unwatched node pays next to nothing,
//! and what a reload removes is gone from the next page. Nothing but the log is global: the demo
//! runs several nodes in one process.

mod counts;
mod diagnosis;
mod faults;
mod ledger;
pub mod logging;
mod metrics;
pub mod monitor;
mod notice;
mod samples;
mod stations;
pub mod status;
mod subject;
mod table;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

pub use ledger::ConfigStatus;
pub use notice::{ConfigNotice, Notice, Part, Remedy};
pub use status::Status;

use self::faults::Faults;
use self::ledger::Ledger;
use crate::config::Config;
use crate::engine::{Event, PeerSnapshot, Snapshot};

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
}

impl Telemetry {
    /// How often [`Self::sample`] wants to be called.
    pub const SAMPLE_INTERVAL: Duration = samples::INTERVAL;

    pub fn new(config: &Config) -> Self {
        Self { ledger: Ledger::new(config), faults: Faults::default(), traffic: logging::Traffic::default() }
    }

    /// Ports, links and peers that keep their names keep their counts.
    pub fn reconfigure(&mut self, config: &Config) {
        self.ledger.reconfigure(config);
        self.faults.retain(|subject| self.ledger.knows(subject));
    }

    pub fn record(&mut self, now: Instant, event: &Event) {
        self.traffic.log(event);
        self.ledger.record(now, event);
        diagnosis::of_event(&mut self.faults.at(now), &self.ledger, event);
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

    /// The part of [`Self::sample`] that grows with the plant, for some of the peers.
    ///
    /// Their states must be those of this moment: one from before a peer's last event would raise a false fault.
    pub fn sample_peers(&mut self, now: Instant, peers: &[PeerSnapshot]) {
        self.ledger.sample_peers(peers);
        diagnosis::of_peers(&mut self.faults.at(now), &self.ledger, peers);
    }

    /// The rest of it, once every peer has had its turn.
    pub fn finish_sample(&mut self, now: Instant, snapshot: &Snapshot) {
        self.ledger.sample_devices(now);
        diagnosis::of_snapshot(&mut self.faults.at(now), &self.ledger, snapshot);
    }

    /// A copy of all that the pages show, from which another thread can make them.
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

    pub fn status(&self) -> Status {
        status::assemble(self.now, &self.ledger, &self.faults, &self.snapshot)
    }
}
