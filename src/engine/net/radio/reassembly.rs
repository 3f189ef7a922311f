//! Putting one sender's radio fragments back together.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::wire::NodeId;
use crate::wire::channel::{Indexes, Piece};
use crate::wire::link::MAX_PACKET;
use crate::wire::radio::FragmentIndex;

/// A mesh may take 5 s to find a route between two fragments.
const PATIENCE: Duration = Duration::from_secs(10);
/// A sender finishes one packet before it starts the next, but a mesh may reorder the two.
const MAX_PARTIAL: usize = 2;
/// For this long after a packet is whole, a fragment that was asked for in haste may still come.
const REPEATS_WITHIN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Reassembly {
    /// The unfinished packets, oldest first.
    partial: Vec<Partial>,
    /// The serial number of the last packet of several fragments that became whole, and when.
    finished: Option<(u8, Instant)>,
    /// How many packets have been given up since [`Self::take_lost`].
    lost: usize,
}

struct Partial {
    serial: u8,
    pieces: BTreeMap<u8, Vec<u8>>,
    last: Option<u8>,
    until: Instant,
}

/// A packet of which a part has come. Nothing else is sent meanwhile.
pub struct Incoming {
    pub from: NodeId,
    /// When the next fragment is overdue.
    pub due: Instant,
    pub asks_left: u8,
}

pub enum Reassembled {
    Whole(Vec<u8>),
    /// More fragments are on their way.
    Continues,
    /// No more fragments are on their way, and some are missing.
    Gaps,
    Useless,
}

impl Reassembly {
    /// Adds a fragment. `per_fragment` is the time that the sender's radio takes for each.
    pub fn push(&mut self, now: Instant, Piece { serial, place, data }: Piece, per_fragment: Duration) -> Reassembled {
        self.lost += self.partial.extract_if(.., |partial| partial.until <= now).count();
        if place == FragmentIndex::Last(0) {
            return Reassembled::Whole(data);
        }
        if self.finished.is_some_and(|(finished, at)| finished == serial && now < at + REPEATS_WITHIN) {
            return Reassembled::Useless;
        }
        let known = self.partial.iter().position(|partial| partial.serial == serial);
        let mut partial = known.map_or_else(
            || Partial { serial, pieces: BTreeMap::new(), last: None, until: now },
            |at| self.partial.remove(at),
        );
        partial.until = now + PATIENCE + per_fragment;
        if let FragmentIndex::Last(index) = place {
            partial.last = Some(index);
        }
        partial.pieces.insert(place.index(), data);
        if partial.last.is_some_and(|last| partial.pieces.keys().copied().eq(0..=last)) {
            self.finished = Some((serial, now));
            // Serial numbers may have only three bits, so an old packet's must be free before it returns.
            self.lost += self.partial.extract_if(.., |other| serial.wrapping_sub(other.serial) % 8 == 2).count();
            return Reassembled::Whole(partial.pieces.into_values().flatten().collect());
        }
        if partial.pieces.values().map(Vec::len).sum::<usize>() > MAX_PACKET {
            self.lost += 1;
            return Reassembled::Useless;
        }
        let is_over =
            partial.last.is_some_and(|last| (place.index()..=last).all(|at| partial.pieces.contains_key(&at)));
        self.partial.push(partial);
        self.lost += self.partial.drain(..self.partial.len().saturating_sub(MAX_PARTIAL)).count();
        if is_over { Reassembled::Gaps } else { Reassembled::Continues }
    }

    /// The serial number of the newest unfinished packet, and what has come of it.
    pub fn unfinished(&self) -> Option<(u8, Indexes)> {
        self.partial.last().map(|partial| (partial.serial, partial.pieces.keys().copied().collect()))
    }

    pub fn take_lost(&mut self) -> usize {
        std::mem::take(&mut self.lost)
    }
}
