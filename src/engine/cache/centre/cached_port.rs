//! What the cache knows of a port that it answers for, and of the masters there.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::rhythm::Spared;
use crate::config::{CacheConfig, Name};
use crate::engine::call::Master;
use crate::engine::lanes::Slot;
use crate::engine::net::reach::Medium;
use crate::engine::port::context::PortSetup;
use crate::wire::{Address, BusId};

/// What a reply may wait on a line beyond the port's own pauses.
const REPLY_SLACK: Duration = Duration::from_millis(50);
const MAX_MASTERS: usize = 2048;

pub struct CachedPort {
    pub name: Name,
    pub bus: BusId,
    pub slot: Slot,
    pub config: CacheConfig,
    /// How long a reply may wait before it is sent.
    pub reply_delay: Duration,
    /// The time that one byte of a reply takes on its line.
    character: Duration,
    pub masters: Masters,
}

#[derive(Default)]
pub struct Masters {
    each: HashMap<Master, KnownMaster>,
    /// How many masters there have been, which gives each new one its number.
    count: u64,
    /// The waiting that all masters together have been spared.
    spared: Duration,
}

struct KnownMaster {
    last_read: (Instant, Address),
    spared: Spared,
}

impl CachedPort {
    pub fn new(PortSetup { config: port, slot, .. }: &PortSetup) -> Option<Self> {
        Some(Self {
            name: port.name.clone(),
            bus: port.bus,
            slot: *slot,
            config: port.cache.clone()?,
            reply_delay: port.line().map_or(Duration::ZERO, |_| port.timing.turnaround + port.timing.gap + REPLY_SLACK),
            character: (port.line().zip(port.format()))
                .map_or(Duration::ZERO, |(line, format)| line.line_time(format.characters_per_byte())),
            masters: Masters::default(),
        })
    }

    /// A read that is made more rarely than this is not watched, since a site stops reading once any watched read has
    /// not been made for the cache's `age`.
    pub fn rare(&self) -> Duration {
        self.config.age * 3 / 4
    }

    pub fn reply_time(&self, len: usize) -> Duration {
        self.character * len as u32
    }
}

impl Masters {
    /// Returns whether the last read of `master` was of another station. Masters that are `idle` may be forgotten.
    pub fn note_read(&mut self, now: Instant, master: Master, station: Address, idle: Duration) -> bool {
        if let Some(known) = self.each.get_mut(&master) {
            return std::mem::replace(&mut known.last_read, (now, station)).1 != station;
        }
        self.each.retain(|_, known| now < known.last_read.0 + idle);
        if self.each.len() < MAX_MASTERS {
            self.count += 1;
            let spared = Spared { master: self.count, time: Duration::ZERO };
            self.each.insert(master, KnownMaster { last_read: (now, station), spared });
        }
        false
    }

    pub fn spare(&mut self, master: Master, time: Duration) {
        self.spared += time;
        self.each.entry(master).and_modify(|known| known.spared.time += time);
    }

    /// On a shared channel, each master would also have waited for the reads of all the others.
    pub fn spared(&self, master: Master, medium: Medium) -> Spared {
        let own = self.each.get(&master).filter(|_| medium == Medium::Own);
        own.map_or(Spared { master: 0, time: self.spared }, |known| known.spared)
    }
}
