//! Input that waited for a stalled node, for as long as the framer holds any of it.
//!
//! A frame that only silence or the next frame can end is found after the node has caught up.

use std::time::{Duration, Instant};

#[derive(Default)]
pub struct StalledInput(Option<Held>);

#[derive(Clone, Copy)]
struct Held {
    /// When the last of it was read.
    read: Instant,
    waited: Duration,
}

impl StalledInput {
    pub fn hear(&mut self, read: Instant, waited: Duration) {
        if !waited.is_zero() {
            self.0 = Some(Held { read, waited: self.0.map_or(waited, |earlier| earlier.waited.max(waited)) });
        }
    }

    /// How long the frame that has just been found may have waited. Without a known `end`, it is
    /// taken for part of this input, and for the last of it if newer input has come.
    pub fn take_frame(&mut self, end: Option<Instant>, last_heard: Instant) -> Duration {
        let held = self.0.filter(|held| end.is_none_or(|end| end <= held.read));
        self.0.take_if(|held| end.unwrap_or(last_heard) > held.read);
        held.map_or(Duration::ZERO, |held| held.waited)
    }

    pub fn clear(&mut self) {
        self.0 = None;
    }
}
