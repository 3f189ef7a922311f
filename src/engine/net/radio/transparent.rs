//! Feeding a transparent radio no faster than it transmits.
//!
//! The radio holds one fragment at most, and sees a pause after each, so it neither overflows nor
//! joins two into one radio packet.

use std::time::{Duration, Instant};

use crate::config::RadioConfig;

/// The idle characters after which a radio sends what it has: an XBee's RO.
const PACKET_GAP: usize = 3;
/// Extra time for the operating system and the adapter, which may hold a write back.
const SLACK: Duration = Duration::from_millis(3);

/// What the radio is busy with. The same sums pace it and predict how long a packet takes.
#[derive(Clone, Copy)]
pub struct Pace {
    /// When the next fragment may be written.
    pub next_write: Instant,
    /// When the last one has been transmitted.
    pub air_free: Instant,
}

impl Pace {
    pub fn idle(now: Instant) -> Self {
        Self { next_write: now, air_free: now }
    }

    /// The pace after a fragment of `len` bytes is written at `now`, or as soon after as it may be.
    pub fn after(self, config: &RadioConfig, now: Instant, len: usize) -> Self {
        let on_air = self.air_free.max(self.next_write.max(now) + config.line.line_time(len + PACKET_GAP));
        Self { next_write: on_air + config.line.line_time(2) + SLACK, air_free: on_air + config.packet_time }
    }

    /// From the first byte written to the last one read at the far end, with no mesh between.
    pub fn transit(self, config: &RadioConfig, fragment_lens: impl Iterator<Item = usize>) -> Duration {
        let start = self.next_write;
        let (_, read) = fragment_lens.fold((Self::idle(start), start), |(pace, read), len| {
            let pace = pace.after(config, start, len);
            (pace, read.max(pace.air_free) + config.line.line_time(len))
        });
        read - start
    }
}

/// From one full fragment of a packet to the next.
pub fn fragment_interval(config: &RadioConfig) -> Duration {
    config.packet_time.max(config.line.line_time(config.max_packet + PACKET_GAP + 2) + SLACK)
}
