//! Keeping the cache's traffic with a site to what plain polling would put on the link.

use std::time::{Duration, Instant};

use crate::wire::cache::BytesPerMinute;

/// What a packet takes on a link besides its payload, in bytes.
pub const PACKET: usize = 60;
pub const EXCHANGE: usize = 2 * PACKET;
/// Events may run ahead of the rate by this many bytes, so that each of a burst is reported at once.
const BURST: f64 = 2000.0;

/// What there is to report. The greater is the more urgent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// Only values that keep changing have changed.
    Measurement,
    Event,
}

/// A measurement waits only until the message before it is paid for, so measurements flow evenly. They do not count
/// against the events, so they never hold one back.
pub struct Budget {
    pub rate: BytesPerMinute,
    last_message: Debt,
    events: Debt,
}

#[derive(Clone, Copy)]
struct Debt {
    bytes: f64,
    at: Instant,
}

impl Budget {
    pub fn new(now: Instant) -> Self {
        let none = Debt { bytes: 0.0, at: now };
        Self { rate: BytesPerMinute(u32::MAX), last_message: none, events: none }
    }

    pub fn spend(&mut self, now: Instant, change: Change, bytes: usize) {
        self.last_message = Debt { bytes: bytes as f64, at: now };
        if change == Change::Event {
            // An event's message carries the measurements too, so the next measurement waits for half of its cost.
            self.last_message.bytes /= 2.0;
            self.events = Debt { bytes: self.unpaid(self.events, now).min(BURST) + bytes as f64, at: now };
        }
    }

    /// Like [`Self::spend`], for a sender whose measurements may leave before the last message is paid for. A
    /// measurement takes over what is still unpaid.
    pub fn spend_on_credit(&mut self, now: Instant, change: Change, bytes: usize) {
        let debt = if change == Change::Measurement { self.unpaid(self.last_message, now) } else { 0.0 };
        self.spend(now, change, debt as usize + bytes);
    }

    fn unpaid(&self, debt: Debt, now: Instant) -> f64 {
        (debt.bytes - (now - debt.at).as_secs_f64() * self.per_second()).max(0.0)
    }

    /// Lets the next measurement leave whenever it is due, so that it can fall in with a new beat.
    pub fn excuse_last_message(&mut self) {
        self.last_message.bytes = 0.0;
    }

    pub fn allows_from(&self, change: Change) -> Instant {
        let evenly = self.last_message.at + self.time_for(self.last_message.bytes);
        match change {
            Change::Measurement => evenly,
            Change::Event => evenly.min(self.events.at + self.time_for(self.events.bytes - BURST)),
        }
    }

    pub fn time_for(&self, bytes: f64) -> Duration {
        Duration::from_secs_f64(bytes.max(0.0) / self.per_second())
    }

    fn per_second(&self) -> f64 {
        f64::from(self.rate.0.max(1)) / 60.0
    }
}
