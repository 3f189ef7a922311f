//! Something that keeps happening at a pace of its own, such as the handshakes of a node that gets no answer.

use std::time::{Duration, Instant};

/// A recurrence is over when it has stayed away for this many of its longest pause, within the two bounds below.
/// The margin is wide because a node that gets no answer doubles its pause, and varies it.
const PAUSES: u32 = 6;
const SHORTEST_WAIT: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_secs(600);
/// What has happened fewer times than this may be chance.
const TIMES: u8 = 3;
/// What has all happened within this time is one burst.
const BURST: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Recurrence {
    first: Instant,
    pub last: Instant,
    longest_pause: Duration,
    times: u8,
}

impl Recurrence {
    /// Counts one more occurrence at `now`. It is taken for the first unless `earlier` is recent.
    pub fn after(earlier: Option<Self>, now: Instant) -> Self {
        let Some(Self { first, last, longest_pause, times }) = earlier.filter(|earlier| earlier.is_recent(now)) else {
            return Self { first: now, last: now, longest_pause: Duration::ZERO, times: 1 };
        };
        Self { first, last: now, longest_pause: longest_pause.max(now - last), times: times.saturating_add(1) }
    }

    pub fn is_recent(self, now: Instant) -> bool {
        now < self.last + LONGEST_WAIT
    }

    /// Whether it has happened often enough to be no chance, and still goes on.
    pub fn persists(self, now: Instant) -> bool {
        self.times >= TIMES && now < self.last + (self.longest_pause * PAUSES).clamp(SHORTEST_WAIT, LONGEST_WAIT)
    }

    /// Whether it persists, and is more than one burst.
    pub fn goes_on(self, now: Instant) -> bool {
        self.persists(now) && self.span() >= BURST
    }

    pub fn span(self) -> Duration {
        self.last.duration_since(self.first)
    }
}
