//! Frames that a device has decided to send, each waiting for its moment.

use std::collections::VecDeque;
use std::time::Instant;

/// A device that is asked faster than it can answer loses answers, as a real one would.
const CAPACITY: usize = 64;

#[derive(Debug, Default)]
pub struct Outbox(VecDeque<(Instant, Vec<u8>)>);

impl Outbox {
    /// Frames that are due at the same moment leave in the order in which they were put.
    pub fn put(&mut self, due: Instant, frame: Vec<u8>) {
        if self.0.len() < CAPACITY {
            let place = self.0.partition_point(|(other, _)| *other <= due);
            self.0.insert(place, (due, frame));
        }
    }

    pub fn take(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.deadline().filter(|&due| due <= now)?;
        self.0.pop_front().map(|(_, frame)| frame)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.front().map(|(due, _)| *due)
    }
}
