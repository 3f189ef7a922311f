//! What the cache needs to know of a port that it answers for.

use std::time::Duration;

use crate::config::{CacheConfig, Name};
use crate::engine::lanes::Slot;
use crate::engine::port::context::PortSetup;
use crate::wire::{Address, BusId};

/// What a reply may wait on a line beyond the port's own pauses.
const REPLY_SLACK: Duration = Duration::from_millis(50);

pub struct CachedPort {
    pub name: Name,
    pub bus: BusId,
    pub slot: Slot,
    pub config: CacheConfig,
    /// How long a reply may wait before it is sent.
    pub reply_delay: Duration,
    /// The time that one byte of a reply takes on its line.
    pub character: Duration,
    /// What the link would add to its master's scan.
    pub plain_time: Duration,
    /// The station that a master on the port has read last.
    pub last_station: Option<Address>,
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
            plain_time: Duration::ZERO,
            last_station: None,
        })
    }

    /// A read that is made more rarely than this could not keep its lease.
    pub fn rare(&self) -> Duration {
        self.config.age * 3 / 4
    }

    pub fn reply_time(&self, len: usize) -> Duration {
        self.character * len as u32
    }
}
