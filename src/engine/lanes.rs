//! Who has which lane.
//!
//! A peer keeps the requests of one lane in order, and a port gives each lane a turn. So everything on
//! a node that makes calls independently has a lane of its own, and all of them are numbered here.

use crate::config::{MAX_CACHED_PAIRS, MAX_PORTS};
use crate::wire::link::Lane;
use crate::wire::sbus::Station;

/// The low byte of a port's lanes is its slot. These values are no port's.
const WATCHED_READS: u8 = 253;
const CACHE_MESSAGES: u8 = 254;
const OPERATOR: u8 = 255;
const _: () = assert!(MAX_PORTS + MAX_CACHED_PAIRS <= WATCHED_READS as usize, "a valid config could lack a slot");

/// Sets one port's lanes apart from those of the node's other ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot(u8);

impl Slot {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..WATCHED_READS).map(Self)
    }

    /// The slots that no port has, since ports take the lowest that are free.
    pub fn spare() -> impl Iterator<Item = Self> {
        Self::all().skip(MAX_PORTS)
    }
}

/// Tells apart the clients of one listener. There are fewer numbers than clients, so the first ones get
/// a lane to themselves, and the rest share the remaining lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientNumber(u8);

impl ClientNumber {
    const FIRST_SHARED: u8 = 192;

    /// The number for a further client.
    pub fn least_used(in_use: impl Iterator<Item = Self>) -> Self {
        let mut users = [0_usize; 1 << u8::BITS];
        in_use.for_each(|Self(number)| users[usize::from(number)] += 1);
        let users_of = |Self(number): &Self| users[usize::from(*number)];
        let available = (0..=u8::MAX).map(Self).filter(|number| number.is_shared() || users_of(number) == 0);
        available.min_by_key(users_of).unwrap_or(Self(u8::MAX))
    }

    pub fn is_shared(self) -> bool {
        self.0 >= Self::FIRST_SHARED
    }
}

/// Whose calls a lane carries.
#[derive(Clone, Copy)]
pub enum LaneOwner {
    /// Whoever speaks on a port's line.
    Line(Slot),
    /// A device's further replies, which must not replace the open poll of a master on the same line.
    FurtherReplies(Slot),
    Client(Slot, ClientNumber),
    /// A spool's writes to one station, which wait behind no other station's.
    Spool(Slot, Station),
    Operator,
    /// The pulls of a port's cache.
    Pulls(Slot),
    /// A site's notices and pushes to the caches of its centres.
    Notices,
    /// The reads that a site makes for those caches.
    WatchedReads,
}

impl LaneOwner {
    pub fn lane(self) -> Lane {
        Lane(u16::from_be_bytes(match self {
            Self::Line(Slot(slot)) => [0, slot],
            Self::FurtherReplies(Slot(slot)) => [1, slot],
            Self::Client(Slot(slot), ClientNumber(client)) => [client, slot],
            Self::Spool(Slot(slot), station) => [station.0.saturating_add(1), slot],
            Self::Operator => [0, OPERATOR],
            Self::Pulls(Slot(slot)) => [slot, CACHE_MESSAGES],
            Self::Notices => [u8::MAX, CACHE_MESSAGES],
            Self::WatchedReads => [0, WATCHED_READS],
        }))
    }
}
