//! `cache` and the keys that go with it.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::protocol::points::Selection;
use crate::protocol::{DataTable, Notation, Span};
use crate::settings::{Fault, Table, Value};
use crate::wire::{Address, Family};

pub const KEYS: &[&str] = &["cache", "cache_interval", "cache_except"];

const USUAL_INTERVAL: Duration = Duration::from_secs(1);
/// So many passes fit into `cache` at least, so that an answer is confirmed before it is too old.
const FEWEST_PASSES: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheConfig {
    /// The greatest age of an answer.
    pub age: Duration,
    /// From the start of one pass over a station's reads to the next.
    pub interval: Duration,
    except: Vec<Exception>,
}

/// Reads that always go to the device.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Exception {
    stations: RangeInclusive<u16>,
    /// `None` for all of them.
    span: Option<Span>,
}

impl CacheConfig {
    pub fn leaves_out(&self, station: Address, read: &Span) -> bool {
        let covers = |it: &Exception| it.span.as_ref().is_none_or(|span| span.overlaps(read));
        self.except.iter().any(|exception| exception.stations.contains(&station.0) && covers(exception))
    }
}

/// The keys that a port with a master of this family takes.
pub fn keys(family: Family) -> &'static [&'static str] {
    if tables(family).is_empty() { &[] } else { KEYS }
}

fn tables(family: Family) -> &'static [DataTable] {
    family.polled().map_or(&[], |polled| polled.tables())
}

pub fn read(table: &Table, family: Family) -> Result<Option<CacheConfig>, Fault> {
    let age = table.read("cache", |value| value.unless_off(|value| value.duration("1s", "30min")))?;
    let interval = table.read("cache_interval", |value| value.duration("100ms", "10min"))?;
    let except = table.read("cache_except", |value| {
        value.list("[3, \"10-19\"]")?.iter().map(|item| exception(item, family)).collect::<Result<Vec<_>, _>>()
    })?;
    let Some(age) = age else { return table.forbid(&KEYS[1..], "this needs `cache` as well").map(|()| None) };
    let Some(age) = age else { return Ok(None) };
    let longest = age / FEWEST_PASSES;
    if let Some(value) = table.get("cache_interval").filter(|_| interval > Some(longest)) {
        return Err(value.fault("this must be a third of `cache` at most, or answers grow too old between passes"));
    }
    let interval = interval.unwrap_or(USUAL_INTERVAL.min(longest));
    Ok(Some(CacheConfig { age, interval, except: except.unwrap_or_default() }))
}

fn exception(item: &Value, family: Family) -> Result<Exception, Fault> {
    let (tables, numbers) = (tables(family), &family.rules().notation().numbers);
    let parsed = match item.as_str() {
        Some(text) => parse_exception(text, tables, numbers),
        None => item.integer(numbers.clone()).ok().map(|station| Exception { stations: station..=station, span: None }),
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

fn parse_exception(text: &str, tables: &[DataTable], numbers: &RangeInclusive<u16>) -> Option<Exception> {
    let (stations, span) = match text.split_once(':') {
        Some((stations, items)) => (stations, Some(parse_span(items, tables)?)),
        None => (text, None),
    };
    let stations = if stations.trim() == "*" && span.is_some() { numbers.clone() } else { parse_range(stations)? };
    (numbers.contains(stations.start()) && numbers.contains(stations.end())).then_some(Exception { stations, span })
}

/// Railbus registers are written as a PCD's are, so the table's name alone decides whether the family has it.
fn parse_span(text: &str, tables: &[DataTable]) -> Option<Span> {
    let span = text.parse::<Selection>().ok()?.span()?;
    tables.iter().any(|table| table.name == span.table).then_some(span)
}

fn parse_range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    Some(Notation::parse_number(first)?..=Notation::parse_number(last)?).filter(|range| !range.is_empty())
}
