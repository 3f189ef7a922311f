//! `cache` and the keys that go with it.

use std::time::Duration;

use super::ConverterConfig;
use super::station_items::{self, StationItems};
use crate::protocol::{DataTable, Span, conversion};
use crate::settings::{Fault, Table};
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
    /// Reads that always go to the device.
    except: Vec<StationItems>,
}

impl CacheConfig {
    pub fn leaves_out(&self, station: Address, read: &Span) -> bool {
        let covers = |it: &StationItems| it.span.as_ref().is_none_or(|span| span.overlaps(read));
        self.except.iter().any(|exception| exception.stations.contains(&station.0) && covers(exception))
    }

    /// The same cache for the telegrams that `converter` makes of its master's requests.
    pub(crate) fn behind(&self, converter: &ConverterConfig) -> Self {
        let mut except = Vec::new();
        for (unit, pcd) in &converter.units {
            let of_pcd = |span| StationItems { stations: pcd.station.0..=pcd.station.0, span };
            for exception in self.except.iter().filter(|exception| exception.stations.contains(&unit.0)) {
                match &exception.span {
                    Some(span) => except.extend(
                        conversion::pcd_items(span).map(|items| of_pcd(Some(items.first().span(items.count())))),
                    ),
                    None => except.push(of_pcd(None)),
                }
            }
        }
        Self { except, ..*self }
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
        let items = value.list("[3, \"10-19\"]")?;
        items.iter().map(|item| station_items::read(item, family, tables(family))).collect::<Result<Vec<_>, _>>()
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
