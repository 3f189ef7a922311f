//! Where Modbus has each of a PCD's media.

use std::ops::RangeInclusive;

use crate::protocol::Span;
use crate::protocol::points::{Items, Point, Table};
use crate::wire::modbus::data;
use crate::wire::modbus::data::Table::{Coils, DiscreteInputs, HoldingRegisters, InputRegisters};
use crate::wire::sbus::media::Medium;

/// The addresses of one Modbus table that show one medium, from its item 0 on.
struct Area {
    table: data::Table,
    addresses: RangeInclusive<u32>,
    medium: Medium,
}

/// Registers and flags are where Saia's PCD7.LRxx has them.
static AREAS: [Area; 6] = [
    Area { table: HoldingRegisters, addresses: 0..=65_535, medium: Medium::Register },
    Area { table: Coils, addresses: 0..=19_999, medium: Medium::Flag },
    Area { table: Coils, addresses: 20_000..=65_535, medium: Medium::Output },
    Area { table: DiscreteInputs, addresses: 0..=65_535, medium: Medium::Input },
    Area { table: InputRegisters, addresses: 0..=9_999, medium: Medium::Timer },
    Area { table: InputRegisters, addresses: 10_000..=65_535, medium: Medium::Counter },
];

impl Area {
    /// How many Modbus addresses one item takes.
    fn width(&self) -> u32 {
        if self.medium.is_binary() { 1 } else { 2 }
    }

    fn items_in(&self, span: &Span) -> Option<Items> {
        let (start, end) = (*self.addresses.start(), *self.addresses.end());
        let (first, last) = (start.max(*span.items.start()), end.min(*span.items.end()));
        if span.table != Table::Modbus(self.table).name() || first > last {
            return None;
        }
        let [first, last] = [first, last].map(|address| ((address - start) / self.width()) as u16);
        Items::new(Point { table: Table::Pcd(self.medium), index: first }, usize::from(last - first) + 1)
    }
}

/// The items of a PCD that the Modbus addresses in `span` touch, in the order of those addresses.
pub fn pcd_items(span: &Span) -> impl Iterator<Item = Items> {
    AREAS.iter().filter_map(|area| area.items_in(span))
}

/// Where Modbus shows `point` of a PCD, if it does.
pub fn modbus_items(point: Point) -> Option<Items> {
    let area = AREAS.iter().find(|area| Table::Pcd(area.medium) == point.table)?;
    let address = area.addresses.start() + u32::from(point.index) * area.width();
    let index = u16::try_from(address).ok().filter(|_| area.addresses.contains(&address))?;
    Items::new(Point { table: Table::Modbus(area.table), index }, area.width() as usize)
}
