//! An entry like `7` or `"2:R100-199"`, as `cache_except`, `floats` and `int16` list them.

use std::ops::RangeInclusive;

use crate::protocol::points::Selection;
use crate::protocol::{DataTable, Notation, Span};
use crate::settings::{Fault, Value};
use crate::wire::Family;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StationItems {
    pub stations: RangeInclusive<u16>,
    /// `None` for all the items of those stations.
    pub span: Option<Span>,
}

/// The stations are those of `family`, and the items are in one of `tables`.
pub fn read(item: &Value, family: Family, tables: &[DataTable]) -> Result<StationItems, Fault> {
    let numbers = &family.rules().notation().numbers;
    let parsed = match item.as_str() {
        Some(text) => parse(text, tables, numbers),
        None => {
            item.integer(numbers.clone()).ok().map(|station| StationItems { stations: station..=station, span: None })
        }
    };
    parsed.ok_or_else(|| {
        let names: Vec<_> = tables.iter().map(|table| table.name).collect();
        let example = names.first().copied().unwrap_or_default();
        item.expected(format!(
            "a station, stations like \"10-19\", or items like \"2:{example}100-199\" or \"*:{example}100\" (from {})",
            names.join(", ")
        ))
    })
}

fn parse(text: &str, tables: &[DataTable], numbers: &RangeInclusive<u16>) -> Option<StationItems> {
    let (stations, span) = match text.split_once(':') {
        Some((stations, items)) => (stations, Some(parse_span(items, tables)?)),
        None => (text, None),
    };
    let stations =
        if stations.trim() == "*" && span.is_some() { numbers.clone() } else { Notation::parse_range(stations)? };
    (numbers.contains(stations.start()) && numbers.contains(stations.end())).then_some(StationItems { stations, span })
}

/// Railbus registers are written as a PCD's are, so the table's name alone decides whether the family has it.
fn parse_span(text: &str, tables: &[DataTable]) -> Option<Span> {
    let span = text.parse::<Selection>().ok()?.span()?;
    tables.iter().any(|table| table.name == span.table).then_some(span)
}
