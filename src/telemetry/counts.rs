//! Counters with a label.

use std::collections::BTreeMap;

use strum::IntoEnumIterator;

use crate::engine::event::Direction;

/// Counts since the start, by the label that the metric has.
pub type Tally = BTreeMap<String, u64>;

/// A count for every variant of `K`, so that no series appears late.
#[derive(Clone, Debug)]
pub struct Counts<K>(Vec<(K, u64)>);

impl<K: IntoEnumIterator> Default for Counts<K> {
    fn default() -> Self {
        Self(K::iter().map(|key| (key, 0)).collect())
    }
}

impl<K: Copy + PartialEq + Into<&'static str>> Counts<K> {
    pub fn add(&mut self, key: K, amount: usize) {
        if let Some((_, count)) = self.0.iter_mut().find(|(known, _)| *known == key) {
            *count += amount as u64;
        }
    }

    pub fn labelled(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.0.iter().map(|&(key, count)| (key.into(), count))
    }

    pub fn tally(&self) -> Tally {
        self.labelled().map(|(label, count)| (label.into(), count)).collect()
    }
}

/// The traffic of a port or a link, whose `units` are frames or packets.
#[derive(Clone, Default)]
pub struct Flow {
    pub units: Counts<Direction>,
    pub bytes: Counts<Direction>,
}

impl Flow {
    pub fn add(&mut self, direction: Direction, bytes: &[u8]) {
        self.units.add(direction, 1);
        self.bytes.add(direction, bytes.len());
    }
}
