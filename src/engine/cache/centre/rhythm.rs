//! When masters make one read, and how often they would make it without the cache.

use std::time::{Duration, Instant};

use crate::engine::cache::beat::Beat;
use crate::engine::recent::Recent;

const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

/// How much waiting the cache has spared one master so far. The number tells the masters apart.
#[derive(Clone, Copy)]
pub struct Spared {
    pub master: u64,
    pub time: Duration,
}

#[derive(Default)]
pub struct Rhythm(Recent<(Instant, Spared), 6>);

impl Rhythm {
    pub fn note(&mut self, now: Instant, spared: Spared) {
        self.0.push((now, spared));
    }

    /// The median period, at the earliest phase that the last reads have had. A read may be late, as after a write,
    /// but it is never early.
    pub fn beat(&self) -> Option<Beat> {
        let mut periods: Vec<_> = self.steps().map(|(earlier, later)| later.0 - earlier.0).collect();
        periods.sort_unstable();
        let period = (*periods.get(periods.len() / 2)?).max(SHORTEST_PERIOD);
        Some(Beat { at: self.0.iter().zip(0..).map(|((at, _), back)| *at + period * back).min()?, period })
    }

    /// Whether most of the last periods, and at least two, are within a twentieth of `period`.
    pub fn keeps(&self, period: Duration) -> bool {
        let kept = self.steps().filter(|(earlier, later)| (later.0 - earlier.0).abs_diff(period) <= period / 20);
        kept.count() > (self.steps().count() / 2).max(1)
    }

    /// The mean of the last two periods, if the master had waited `factor` times as long as it was spared.
    pub fn plain_period(&self, factor: f64) -> Duration {
        let periods = self.steps().take(2).map(|((earlier, before), (later, after))| {
            let spared = if before.master == after.master { after.time - before.time } else { Duration::ZERO };
            *later - *earlier + spared.mul_f64(factor)
        });
        (periods.sum::<Duration>() / self.steps().count().clamp(1, 2) as u32).max(SHORTEST_PERIOD)
    }

    fn steps(&self) -> impl Iterator<Item = (&(Instant, Spared), &(Instant, Spared))> {
        self.0.iter().skip(1).zip(self.0.iter())
    }
}
