//! When a request that no master waits for may use a line that has another master: for half of the
//! time, and not just before that master asks.

use std::time::{Duration, Instant};

use crate::engine::recent::Recent;

/// By how much a master's rhythm may vary.
const JITTER: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Background {
    line_use: LineUse,
    /// How long the last read took.
    exchange: Duration,
    last_request: Option<Instant>,
    /// The times between the master's last requests.
    intervals: Recent<Duration, 4>,
}

#[derive(Clone, Copy, Default)]
enum LineUse {
    #[default]
    Unused,
    Asking {
        since: Instant,
    },
    Resting {
        until: Instant,
    },
}

impl Background {
    pub fn hear_master(&mut self, began: Instant) {
        if let Some(last) = self.last_request.replace(began) {
            self.intervals.push(began.saturating_duration_since(last));
        }
    }

    pub fn begin(&mut self, now: Instant) {
        self.line_use = LineUse::Asking { since: now };
    }

    /// No reply is awaited any more.
    pub fn end(&mut self, now: Instant) {
        if let LineUse::Asking { since } = self.line_use {
            self.exchange = now - since;
            self.line_use = LineUse::Resting { until: now + self.exchange };
        }
    }

    /// When the next read may begin, or when to ask this again.
    pub fn free_from(&self, now: Instant) -> Instant {
        let rested = if let LineUse::Resting { until } = self.line_use { until.max(now) } else { now };
        let expected = self.intervals.iter().filter_map(|&interval| Some(self.last_request? + interval + JITTER));
        expected.filter(|&by| by <= rested + self.exchange + 2 * JITTER).fold(rested, Instant::max)
    }
}
