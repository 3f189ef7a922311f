//! Where in a device a value is.

use std::fmt;

use super::dialect::Dialect;
use crate::protocol::content::Span;
use crate::wire::modbus::data as modbus;
use crate::wire::sbus::media::{self, Medium};

/// What one address names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Points {
    Items(Items),
    /// A PCD's clock.
    Clock,
}

/// Neighbouring points of one table; at least one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Items {
    first: Point,
    last: u16,
}

/// One point, such as `R100`, `DB4000.3` or `HR0`. Modbus counts from 0, as its requests do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub table: Table,
    pub index: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Pcd(Medium),
    Modbus(modbus::Table),
}

impl Points {
    pub fn dialect(self) -> Dialect {
        match self {
            Self::Items(items) => items.first.table.dialect(),
            Self::Clock => Dialect::Sbus,
        }
    }
}

impl Items {
    /// `None` if `count` is zero, or the points would pass the highest address.
    pub fn new(first: Point, count: usize) -> Option<Self> {
        Some(Self { first, last: first.index.checked_add(count.checked_sub(1)?.try_into().ok()?)? })
    }

    pub fn first(self) -> Point {
        self.first
    }

    pub fn count(self) -> usize {
        usize::from(self.last - self.first.index) + 1
    }

    pub fn iter(self) -> impl Iterator<Item = Point> {
        (self.first.index..=self.last).map(move |index| Point { index, ..self.first })
    }

    /// Cuts the range into pieces of at most `most` points, and at least one.
    pub fn split(self, most: usize) -> impl Iterator<Item = Self> {
        let most = most.max(1);
        self.iter()
            .step_by(most)
            .filter_map(move |first| Self::new(first, most.min(usize::from(self.last - first.index) + 1)))
    }
}

impl Point {
    /// This point and those after it, `count` in all, as the cache compares them.
    /// The elements of all data blocks are one table there, with the block's number in the high half.
    pub(crate) fn span(self, count: usize) -> Span {
        let block = if let Table::Pcd(Medium::DataBlock(block)) = self.table { u32::from(block) } else { 0 };
        Span::new(self.table.name(), block << u16::BITS | u32::from(self.index), count)
    }
}

impl Table {
    pub fn dialect(self) -> Dialect {
        match self {
            Self::Pcd(_) => Dialect::Sbus,
            Self::Modbus(_) => Dialect::Modbus,
        }
    }

    /// The letters that the table's addresses begin with.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pcd(medium) => medium.letter(),
            Self::Modbus(modbus::Table::Coils) => "CO",
            Self::Modbus(modbus::Table::DiscreteInputs) => "DI",
            Self::Modbus(modbus::Table::HoldingRegisters) => "HR",
            Self::Modbus(modbus::Table::InputRegisters) => "IR",
        }
    }

    pub fn is_binary(self) -> bool {
        match self {
            Self::Pcd(medium) => medium.is_binary(),
            Self::Modbus(table) => table.is_binary(),
        }
    }

    /// How many points one request can read.
    pub fn per_read(self) -> usize {
        match self {
            Self::Pcd(medium) => medium.per_telegram(),
            Self::Modbus(table) => table.per_read(),
        }
    }

    /// How many points one request can write; zero for inputs.
    pub fn per_write(self) -> usize {
        match self {
            Self::Pcd(Medium::Input) => 0,
            Self::Pcd(medium) => medium.per_telegram(),
            Self::Modbus(table) => table.per_write(),
        }
    }
}

impl fmt::Display for Items {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.count() == 1 { self.first.fmt(f) } else { write!(f, "{}-{}", self.first, self.last) }
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.table {
            Table::Pcd(medium) => media::Item { medium, index: self.index }.fmt(f),
            Table::Modbus(table) => modbus::Item { table, index: self.index }.fmt(f),
        }
    }
}
