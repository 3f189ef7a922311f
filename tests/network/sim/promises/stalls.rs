//! When each node's process did not run.

use std::ops::Range;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::MEMORY;
use crate::sim::stall::LONGEST_PAUSE;

#[derive(Default)]
pub struct Stalls(HashMap<u16, Vec<Stall>>);

struct Stall {
    start: Instant,
    /// There is none while it lasts.
    end: Option<Instant>,
}

impl Stalls {
    pub fn begin(&mut self, now: Instant, node: u16) {
        let stalls = self.0.entry(node).or_default();
        stalls.retain(|stall| stall.end.is_some_and(|end| now < end + MEMORY));
        stalls.push(Stall { start: now, end: None });
    }

    pub fn end(&mut self, now: Instant, node: u16) {
        if let Some(stall) = self.0.get_mut(&node).and_then(|stalls| stalls.last_mut()) {
            stall.end.get_or_insert(now);
        }
    }

    pub fn is_stalled(&self, node: u16) -> bool {
        self.0.get(&node).and_then(|stalls| stalls.last()).is_some_and(|stall| stall.end.is_none())
    }

    /// For how much of `time` the node was stalled.
    pub fn share_of(&self, node: u16, time: Range<Instant>) -> Duration {
        let shared = |stall: &Stall| stall.end.unwrap_or(time.end).min(time.end) - stall.start.max(time.start);
        self.during(node, &time).map(shared).sum()
    }

    /// The length of a stall in `time` that was too short for the node to notice.
    pub fn unnoticed(&self, node: u16, time: Range<Instant>) -> Duration {
        let lengths = self.during(node, &time).filter_map(|stall| Some(stall.end? - stall.start));
        lengths.filter(|length| *length <= LONGEST_PAUSE).max().unwrap_or_default()
    }

    pub fn has_any(&self, node: u16, time: Range<Instant>) -> bool {
        self.during(node, &time).next().is_some()
    }

    fn during(&self, node: u16, time: &Range<Instant>) -> impl Iterator<Item = &Stall> {
        let stalls = self.0.get(&node).into_iter().flatten();
        stalls.filter(|stall| stall.start <= time.end && stall.end.is_none_or(|end| time.start <= end))
    }
}
