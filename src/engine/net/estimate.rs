//! A smoothed duration and its spread, as TCP keeps them (RFC 6298).

use std::time::Duration;

/// A longer sample counts as this long, whatever a peer claims.
const LONGEST: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default)]
pub enum Estimate {
    #[default]
    Unknown,
    /// A rough value, which the first real sample replaces.
    Guessed(Spread),
    Measured(Spread),
}

#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub mean: Duration,
    pub deviation: Duration,
}

impl Spread {
    fn around(sample: Duration) -> Self {
        Self { mean: sample.min(LONGEST), deviation: sample.min(LONGEST) / 8 }
    }
}

impl Estimate {
    pub fn get(self) -> Option<Spread> {
        match self {
            Self::Unknown => None,
            Self::Guessed(spread) | Self::Measured(spread) => Some(spread),
        }
    }

    pub fn guess(&mut self, sample: Duration) {
        if !matches!(self, Self::Measured(_)) {
            *self = Self::Guessed(Spread::around(sample));
        }
    }

    pub fn update(&mut self, sample: Duration) {
        let sample = sample.min(LONGEST);
        *self = Self::Measured(match *self {
            Self::Unknown | Self::Guessed(_) => Spread::around(sample),
            // A sample far below the mean shows that a spike in delay is over, so the mean falls faster than usual.
            Self::Measured(Spread { mean, deviation }) if 8 * sample < mean => {
                Spread { mean: (mean + sample) / 2, deviation: deviation / 2 }
            }
            Self::Measured(Spread { mean, deviation }) => {
                Spread { mean: (7 * mean + sample) / 8, deviation: (3 * deviation + mean.abs_diff(sample)) / 4 }
            }
        });
    }
}
