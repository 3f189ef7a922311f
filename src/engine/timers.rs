//! When each part of the engine is next advanced.

use std::collections::BTreeSet;
use std::time::Instant;

use foldhash::HashMap;

use super::interface::DriverId;
use crate::wire::NodeId;
use crate::wire::link::Lane;

/// Parts that are due at the same moment are advanced in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    Port(DriverId),
    Spool(DriverId),
    Peer(NodeId),
    /// Of this port's cache, at this peer.
    Subscription(DriverId, NodeId),
    Watch(NodeId, Lane),
    /// It is last, so that a radio chooses its next packet when all of this moment are in its queue.
    Link(DriverId),
}

#[derive(Default)]
pub struct Timers {
    /// The parts that something has happened to since they were last advanced.
    woken: BTreeSet<Part>,
    by_time: BTreeSet<(Instant, Part)>,
    by_part: HashMap<Part, Instant>,
}

impl Timers {
    pub fn wake(&mut self, part: Part) {
        self.woken.insert(part);
    }

    /// Replaces the moment for which `part` waits.
    pub fn set(&mut self, part: Part, moment: Option<Instant>) {
        if let Some(before) = self.by_part.remove(&part) {
            self.by_time.remove(&(before, part));
        }
        if let Some(moment) = moment {
            self.by_part.insert(part, moment);
            self.by_time.insert((moment, part));
        }
    }

    pub fn is_due(&self, part: Part, now: Instant) -> bool {
        self.by_part.get(&part).is_some_and(|moment| *moment <= now)
    }

    pub fn wake_due(&mut self, now: Instant) {
        self.woken.extend(self.by_time.iter().take_while(|(moment, _)| *moment <= now).map(|(_, part)| part));
    }

    pub fn next_woken(&mut self) -> Option<Part> {
        self.woken.pop_first()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.by_time.first().map(|(moment, _)| *moment)
    }
}
