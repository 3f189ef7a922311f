//! A PCD whose process values change by the clock, so that the master can tell how old an answer is.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use farbus::sim::device::{Device, Pcd};
use farbus::wire::sbus::media::{Item, Medium, Operation};
use farbus::wire::sbus::{Framing, Station};

/// Holds the number of changes so far.
pub const CHANGES: Item = Item { medium: Medium::Register, index: 0 };
pub const SET_POINT: Item = Item { medium: Medium::Register, index: 1 };
/// Holds the time of each read, so that it never stands still.
pub const MEASUREMENT: Item = Item { medium: Medium::Register, index: 15 };
const CHANGE_EVERY: Duration = Duration::from_secs(20);

/// When one station's values change.
#[derive(Clone, Copy)]
pub struct Process {
    pub station: Station,
    began: Instant,
    /// Present if the station has a measurement, which counts the milliseconds from then.
    measured_from: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Values {
    /// One register of each station changes at every read
    Measured,
    /// All registers rest between their changes
    Still,
}

impl Process {
    /// The stations' changes are spread evenly.
    pub fn all(sites: u8, values: Values) -> Vec<Self> {
        let began = |site: u8| Instant::now() + CHANGE_EVERY * site.into() / sites.into();
        let measured_from = (values == Values::Measured).then(Instant::now);
        (0..sites).map(|site| Self { station: Station(site + 1), began: began(site), measured_from }).collect()
    }

    pub fn changes_by(self, now: Instant) -> u32 {
        now.saturating_duration_since(self.began).div_duration_f64(CHANGE_EVERY) as u32
    }

    pub fn measurement(self, now: Instant) -> Option<u32> {
        self.measured_from.map(|from| now.saturating_duration_since(from).as_millis() as u32)
    }

    pub fn time_of(self, change: u32) -> Instant {
        self.began + CHANGE_EVERY * change
    }
}

pub struct Controller {
    pcd: Pcd,
    process: Process,
    /// Of all stations. No set point is written twice, so one that changes nothing is a second run.
    second_runs: Arc<AtomicU64>,
}

impl Controller {
    pub fn new(process: Process, second_runs: Arc<AtomicU64>) -> Self {
        let mut controller = Self { pcd: Pcd::new(process.station, Framing::Data), process, second_runs };
        controller.set(SET_POINT, 0);
        controller
    }

    fn set(&mut self, first: Item, value: u32) {
        self.pcd.execute(&Operation::Write { first, values: vec![value] }.command(self.process.station).unwrap());
    }
}

impl Device for Controller {
    fn hear(&mut self, now: Instant, bytes: &[u8]) {
        self.set(CHANGES, self.process.changes_by(now));
        if let Some(measurement) = self.process.measurement(now) {
            self.set(MEASUREMENT, measurement);
        }
        let (writes, set_point) = (self.pcd.writes(), self.pcd.value(SET_POINT));
        self.pcd.hear(now, bytes);
        if self.pcd.writes() > writes && self.pcd.value(SET_POINT) == set_point {
            self.second_runs.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.pcd.poll(now)
    }

    fn deadline(&self) -> Option<Instant> {
        self.pcd.deadline()
    }

    fn writes(&self) -> u64 {
        self.pcd.writes()
    }
}
