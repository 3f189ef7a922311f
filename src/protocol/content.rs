//! What a read returns, as far as the cache needs to know.

use std::ops::RangeInclusive;

/// The flags, inputs and outputs of S-Bus, and the coils and discrete inputs of Modbus.
const TABLES_OF_BITS: [&str; 5] = ["F", "I", "O", "CO", "DI"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// Plain values, which may be read at any time.
    Values(Span),
    /// The time of day, which says nothing about any value.
    Clock,
    /// Queues, diagnostics, programs and all that is unknown.
    Other,
}

/// One of a device's tables, as users write it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataTable {
    pub name: &'static str,
}

impl DataTable {
    pub const fn of_items(name: &'static str) -> Self {
        Self { name }
    }
}

/// Items that follow each other in one table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub table: &'static str,
    pub items: RangeInclusive<u32>,
}

impl Span {
    pub fn new(table: &'static str, first: u32, count: usize) -> Self {
        Self { table, items: first..=first.saturating_add(count.saturating_sub(1) as u32) }
    }

    /// Numbers the values in which two replies to a read of these items differ. A number may come several times.
    ///
    /// Each reply ends with its values, so they are counted from there. Its head is too short to hide their size.
    pub(crate) fn changed_values<'a>(&self, old: &'a [u8], new: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
        let bits = match self.items.clone().count() {
            _ if TABLES_OF_BITS.contains(&self.table) => 1,
            ..=1 => usize::MAX,
            count => 8 << (new.len() / count).max(1).ilog2(),
        };
        let differences = old.iter().rev().zip(new.iter().rev()).map(|(old, new)| old ^ new).enumerate();
        differences.filter(|(_, changed)| *changed != 0).flat_map(move |(at, changed)| {
            (0..8).filter(move |bit| changed >> bit & 1 == 1).map(move |bit| (8 * at + bit) / bits)
        })
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.table == other.table && self.items.start() <= other.items.end() && other.items.start() <= self.items.end()
    }
}
