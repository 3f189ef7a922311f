//! When each part of the engine is next advanced.

use std::collections::BTreeSet;
use std::time::Instant;

use foldhash::HashMap;

use super::DeviceId;
use crate::wire::NodeId;
use crate::wire::link::Lane;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    Port(DeviceId),
    Peer(NodeId),
    Link(DeviceId),
    /// Of this port's cache, at this peer.
    Subscription(DeviceId, NodeId),
    Watch(NodeId, Lane),
}

#[derive(Default)]
pub struct Timers {
    /// Parts that something has happened to. The last goes first, since it has the next frame to send.
    woken: Vec<Part>,
    /// What has been set while parts are still woken. Filing it can wait until their frames have left.
    unfiled: Vec<(Part, Option<Instant>)>,
    by_time: BTreeSet<(Instant, Part)>,
    by_part: HashMap<Part, Instant>,
}

impl Timers {
    pub fn wake(&mut self, part: Part) {
        if self.woken.last() != Some(&part) {
            self.woken.push(part);
        }
    }

    /// It counts once [`Self::next_woken`] has returned `None`.
    pub fn set(&mut self, part: Part, moment: Option<Instant>) {
        self.unfiled.pop_if(|(last, _)| *last == part);
        self.unfiled.push((part, moment));
    }

    fn file(&mut self) {
        for (part, moment) in self.unfiled.drain(..) {
            let before = match moment {
                Some(moment) => self.by_part.insert(part, moment),
                None => self.by_part.remove(&part),
            };
            if before != moment {
                before.map(|before| self.by_time.remove(&(before, part)));
                self.by_time.extend(moment.map(|moment| (moment, part)));
            }
        }
    }

    pub fn wake_due(&mut self, now: Instant) {
        self.woken.extend(self.by_time.iter().take_while(|(moment, _)| *moment <= now).map(|(_, part)| part));
    }

    pub fn next_woken(&mut self) -> Option<Part> {
        if self.woken.is_empty() {
            self.file();
        }
        self.woken.pop()
    }

    pub fn deadline(&self) -> Option<Instant> {
        debug_assert!(self.unfiled.is_empty());
        self.by_time.first().map(|(moment, _)| *moment)
    }
}
