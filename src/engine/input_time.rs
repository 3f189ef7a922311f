//! When input has arrived.

use std::time::{Duration, Instant};

/// The earliest and the latest moment at which some input can have arrived.
///
/// They are the same while the node keeps up. Neither a tty nor a TCP socket dates its input, so what
/// is read after a stall may have come at any time during it. Whoever uses this time takes the end that
/// is safe: a request's life counts from the earliest moment, and a resend is expected until the latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InputTime {
    pub earliest: Instant,
    /// When it was read.
    pub latest: Instant,
}

impl From<Instant> for InputTime {
    fn from(moment: Instant) -> Self {
        Self { earliest: moment, latest: moment }
    }
}

impl InputTime {
    pub(crate) fn uncertainty(self) -> Duration {
        self.latest.saturating_duration_since(self.earliest)
    }

    pub(crate) fn is_exact(self) -> bool {
        self.uncertainty().is_zero()
    }

    /// When input has ended that began with this read and went on with `next`. A read that has waited
    /// may have held a whole command, so a fresh byte behind it does not make that command fresh.
    pub(crate) fn followed_by(self, next: Self) -> Self {
        if self.is_exact() { next } else { Self { earliest: self.earliest.min(next.earliest), ..next } }
    }
}
