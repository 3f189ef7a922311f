//! The order in which each master is shown one station's measurements.
//!
//! Two values that change at every read were never in the device together. A master that reads them in a circle,
//! faster than the site does, must therefore once be given the older after the newer. That is allowed only at the
//! start of its scan of the station, and only one thing shows that start: time after time, the master comes from
//! another station to the same read. A pause shows nothing, since a master may also pause between flag and data.

use std::time::{Duration, Instant};

use super::order::{NewestShown, Since};
use crate::engine::call::Master;

/// A read starts the scan once the master has come to it from another station this many times in a row.
const OPENINGS: u8 = 3;
const MAX_MASTERS: usize = 64;

#[derive(Default)]
pub struct Scans {
    /// The master that has read last is last.
    scans: Vec<Scan>,
    /// The newest that any master has been shown. A new master starts from there, since it may be a client that
    /// connects anew for each read.
    all_shown: NewestShown,
}

struct Scan {
    master: Master,
    last_read: Instant,
    /// The read to which the master last came from another station, and how often in a row it has.
    opening: (Vec<u8>, u8),
    shown: NewestShown,
}

impl Scans {
    pub fn note_read(&mut self, now: Instant, master: Master, payload: &[u8], follows_another_station: bool) {
        let known = self.scans.iter().position(|scan| scan.master == master).map(|at| self.scans.remove(at));
        let mut scan =
            known.unwrap_or(Scan { master, last_read: now, opening: (Vec::new(), 0), shown: self.all_shown });
        match (scan.opening.0 == payload, follows_another_station) {
            (true, true) => scan.opening.1 = scan.opening.1.saturating_add(1),
            (true, false) => scan.opening.1 = 0,
            (false, true) => scan.opening = (payload.to_vec(), 1),
            (false, false) => {}
        }
        if follows_another_station && scan.opening.1 >= OPENINGS {
            scan.shown = NewestShown::default();
        }
        if self.scans.len() == MAX_MASTERS {
            self.scans.remove(0);
        }
        self.scans.push(Scan { last_read: now, ..scan });
    }

    /// The read that starts the scan of the master that has read last, if that is known.
    pub fn opening(&self) -> Option<&[u8]> {
        self.scans.last().filter(|scan| scan.opening.1 >= OPENINGS).map(|scan| &scan.opening.0[..])
    }

    /// The newest measurement that `master` has been shown in this scan.
    pub fn shown(&self, master: Master) -> NewestShown {
        self.scans.iter().find(|scan| scan.master == master).map_or(self.all_shown, |scan| scan.shown)
    }

    pub fn show(&mut self, master: Master, since: Since) {
        self.all_shown.raise(since);
        self.scans.iter_mut().filter(|scan| scan.master == master).for_each(|scan| scan.shown.raise(since));
    }

    /// Forgets the masters that have made no read for `idle`.
    pub fn sweep(&mut self, now: Instant, idle: Duration) {
        self.scans.retain(|scan| now < scan.last_read + idle);
    }
}
