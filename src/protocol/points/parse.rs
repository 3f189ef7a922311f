//! The one parser of addresses, for the command line and the config.
//!
//! An address is a table's name and a number, in either case. A range adds a dash and its last
//! number, which may have the name again.

use std::ops::RangeInclusive;
use std::str::FromStr;

use strum::IntoEnumIterator;

use super::address::{Items, Point, Points, Table};
use super::dialect::Dialect;
use crate::protocol::content::Span;
use crate::protocol::notation::Notation;
use crate::wire::modbus::data as modbus;
use crate::wire::sbus::media::Medium;

/// All that an address can name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    Points(Points),
    /// Whole data blocks, like `DB4000-4009`. No request can name one, since its length is not known.
    Blocks(RangeInclusive<u16>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error(
        "an address is I, O, F, R, C or T and a number up to 65535, like R100 or F10-20; \
         a data block's elements, like DB4000.0-9; or \"clock\""
    )]
    NotPcd,
    #[error("an address is CO, DI, HR or IR and a number from 0 to 65535, like HR0-9; a manual's 40001 is HR0")]
    NotModbus,
    #[error("a range stays in one medium, like R100-R110")]
    TwoMedia,
    #[error("a range rises, like {last}-{first}")]
    Falling { first: u16, last: Point },
}

impl AddressError {
    /// The dialect that the address was taken to be in.
    pub fn dialect(self) -> Dialect {
        match self {
            Self::NotPcd | Self::TwoMedia => Dialect::Sbus,
            Self::NotModbus => Dialect::Modbus,
            Self::Falling { last, .. } => last.table.dialect(),
        }
    }
}

impl Selection {
    /// The selection as the cache compares it; `None` for the clock, which is in no table.
    pub fn span(&self) -> Option<Span> {
        match self {
            Self::Points(Points::Clock) => None,
            Self::Points(Points::Items(items)) => Some(items.first().span(items.count())),
            Self::Blocks(blocks) => {
                let element = |block, index| Point { table: Table::Pcd(Medium::DataBlock(block)), index }.span(1);
                let (first, last) = (element(*blocks.start(), 0), element(*blocks.end(), u16::MAX));
                Some(Span { items: *first.items.start()..=*last.items.end(), ..first })
            }
        }
    }
}

impl FromStr for Selection {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim().to_ascii_lowercase();
        if matches!(text.as_str(), "clock" | "rtc") {
            return Ok(Self::Points(Points::Clock));
        }
        let (first, last) = text.split_once(['-', '–']).unwrap_or((&text, &text));
        if let Some(first) = block(first) {
            let last = Notation::parse_number(last).or_else(|| block(last)).filter(|&last| first <= last);
            return last.map(|last| Self::Blocks(first..=last)).ok_or(AddressError::NotPcd);
        }
        items(first, last).map(|items| Self::Points(Points::Items(items)))
    }
}

impl FromStr for Points {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        match text.parse()? {
            Selection::Points(points) => Ok(points),
            Selection::Blocks(_) => Err(AddressError::NotPcd),
        }
    }
}

fn items(first: &str, last: &str) -> Result<Items, AddressError> {
    let is_modbus = modbus_tables().any(|table| after_name(first, table).is_some());
    let malformed = if is_modbus { AddressError::NotModbus } else { AddressError::NotPcd };
    let first = point(first).ok_or(malformed)?;
    let last = Notation::parse_number(last).map(|index| Point { index, ..first }).or_else(|| point(last));
    let last = last.ok_or(malformed)?;
    match (first.table, last.table) {
        _ if first.table == last.table => {}
        (Table::Pcd(_), Table::Pcd(_)) => return Err(AddressError::TwoMedia),
        _ => return Err(malformed),
    }
    let count = (first.index..=last.index).len();
    Items::new(first, count).ok_or(AddressError::Falling { first: first.index, last })
}

fn point(text: &str) -> Option<Point> {
    if let Some((number, index)) = text.split_once('.') {
        let table = Table::Pcd(Medium::DataBlock(block(number)?));
        return Some(Point { table, index: Notation::parse_number(index)? });
    }
    let mut tables = modbus_tables().chain(Medium::PLAIN.map(Table::Pcd));
    tables.find_map(|table| Some(Point { table, index: Notation::parse_number(after_name(text, table)?)? }))
}

/// The number in `DB4000`.
fn block(text: &str) -> Option<u16> {
    Notation::parse_number(after_name(text, Table::Pcd(Medium::DataBlock(0)))?)
}

fn after_name(text: &str, table: Table) -> Option<&str> {
    let (name, rest) = text.trim_start().split_at_checked(table.name().len())?;
    name.eq_ignore_ascii_case(table.name()).then_some(rest)
}

fn modbus_tables() -> impl Iterator<Item = Table> {
    modbus::Table::iter().map(Table::Modbus)
}
