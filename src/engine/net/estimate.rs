//! A smoothed duration and its spread, as TCP keeps them (RFC 6298).

use std::time::Duration;

/// No sample counts for more, whatever a peer claims.
const LONGEST: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub mean: Duration,
    pub deviation: Duration,
}

impl Estimate {
    pub fn update(estimate: &mut Option<Self>, sample: Duration) {
        let sample = sample.min(LONGEST);
        *estimate = Some(match *estimate {
            None => Self { mean: sample, deviation: sample / 8 },
            Some(Self { mean, deviation }) => {
                Self { mean: (7 * mean + sample) / 8, deviation: (3 * deviation + mean.abs_diff(sample)) / 4 }
            }
        });
    }
}
