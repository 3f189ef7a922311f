//! Moments that follow each other at a fixed period.

use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub struct Beat {
    /// Any one of the moments.
    pub at: Instant,
    /// Never zero.
    pub period: Duration,
}

impl Beat {
    /// The time from `moment` to the next of the moments. It is more than zero.
    pub fn time_from(self, moment: Instant) -> Duration {
        let rest = |time: Duration| Duration::from_nanos((time.as_nanos() % self.period.as_nanos()) as u64);
        match moment.checked_duration_since(self.at) {
            Some(since) => self.period - rest(since),
            None => self.period - rest(self.period - rest(self.at - moment)),
        }
    }

    /// The time between `moment` and the nearest of the moments.
    pub fn distance(self, moment: Instant) -> Duration {
        self.time_from(moment).min(self.period - self.time_from(moment))
    }
}
