//! Keeping to a duty cycle.
//!
//! A token bucket holds a fifth of a window's air time, and gains the other four fifths in the
//! course of a window. So no window, wherever it begins, sees more than the whole. Routine traffic
//! leaves most of the bucket alone, which is the reserve for writes and alarms.

use std::time::{Duration, Instant};

use crate::config::DutyLimit;
use crate::engine::net::handling::Need;
use crate::engine::snapshot::DutySnapshot;

/// The bucket holds at least this many packets, so that a question and answer of several fragments need not be drawn
/// out.
const LEAST_PACKETS: u32 = 4;

pub struct Duty {
    limit: DutyLimit,
    bucket: Duration,
    /// How long it takes to earn each second of air time.
    price: f64,
    /// When the bucket is full again.
    full_at: Instant,
    /// A random part of the bucket that is left unused. Nodes that send as often as the same limit allows would
    /// otherwise collide again and again.
    jitter: Duration,
}

impl Duty {
    pub fn new(now: Instant, limit: DutyLimit, packet_time: Duration) -> Self {
        let bucket = (limit.budget() / 5).max(LEAST_PACKETS * packet_time).min(limit.budget() / 2);
        let price = limit.window.div_duration_f64(limit.budget() - bucket);
        Self { limit, bucket, price, full_at: now, jitter: Duration::ZERO }
    }

    /// When a packet that takes `airtime` may begin.
    pub fn allowed_at(&self, now: Instant, need: Need, airtime: Duration) -> Instant {
        let room = self.bucket.saturating_sub(airtime);
        let may_lack = match need {
            Need::Routine => room.min(self.bucket / 4).saturating_sub(self.jitter),
            Need::Raised => room.min(self.bucket / 2).saturating_sub(self.jitter),
            Need::Vital => room,
        };
        self.full_at.checked_sub(self.time_to_earn(may_lack)).unwrap_or(now)
    }

    /// Whether routine traffic has used half of what it may.
    pub fn is_short(&self, now: Instant) -> bool {
        self.full_at > now + self.time_to_earn(self.bucket / 8)
    }

    /// Takes `airtime` from the bucket. `draw` is a random number between 0 and 1.
    pub fn spend(&mut self, now: Instant, airtime: Duration, draw: f32) {
        self.jitter = airtime.mul_f32(draw / 4.0);
        self.full_at = self.full_at.max(now) + self.time_to_earn(airtime);
    }

    pub fn time_to_earn(&self, airtime: Duration) -> Duration {
        airtime.mul_f64(self.price)
    }

    pub fn state(&self, now: Instant) -> DutySnapshot {
        let lacking = self.full_at.saturating_duration_since(now).div_f64(self.price);
        DutySnapshot { limit: self.limit.share.ratio(), budget: self.bucket.saturating_sub(lacking) }
    }
}
