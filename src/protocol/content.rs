//! What a read returns, as far as the cache needs to know.

use std::ops::RangeInclusive;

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

    pub fn overlaps(&self, other: &Self) -> bool {
        self.table == other.table && self.items.start() <= other.items.end() && other.items.start() <= self.items.end()
    }
}
