//! Engine events become metrics, logs, status and captures.
#![allow(unused)]

pub mod logging;
pub mod monitor;

use std::time::{Duration, Instant};

use crate::config::{Config, Host, Name};
use crate::engine::{Event, Snapshot};

/// What the drivers report. The event loop passes on each change once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Working(Part),
    Failing(Part, String),
    /// The spool of this port had this many damaged records, which were skipped.
    SpoolDamaged(Name, usize),
    Reloaded,
    ReloadRefused(String),
}

/// Something outside the process that a node depends on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    Port(Name),
    Link(Name),
    Spool(Name),
    LookUp(Host),
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Status {}

pub struct Telemetry;

impl Telemetry {
    /// How often [`Self::sample`] wants to be called.
    pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);

    pub fn new(config: &Config) -> Self {
        Self
    }
    pub fn reconfigure(&mut self, config: &Config) {}
    pub fn record(&mut self, now: Instant, event: &Event) {}
    pub fn notice(&mut self, now: Instant, notice: Notice) {}
    pub fn sample(&mut self, now: Instant, snapshot: &Snapshot) {}
    pub fn metrics(&mut self, now: Instant, snapshot: &Snapshot) -> String {
        String::new()
    }
    pub fn status(&mut self, now: Instant, snapshot: &Snapshot) -> Status {
        Status {}
    }
}
