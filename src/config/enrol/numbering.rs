//! A site's renumbering: as it is typed, as its port has it, and as the centre remembers it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::RangeInclusive;

use toml_edit::{Array, InlineTable, Item, TableLike, Value};

use crate::config::Config;
use crate::config::edit::{Document, put, station_list};
use crate::protocol::Notation;
use crate::settings::{self, Fault};
use crate::wire::{BusId, NodeId};

/// The key of a site's port.
pub const PORT_KEY: &str = "renumber";
/// The key of the centre's `[[peer]]`. It changes nothing there, and is kept for the site's next invitation.
pub const PEER_KEY: &str = "site_renumber";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("\"{0}\" is not like 11=1 or 11-19=1-9: first the number in the plant, then the device's own")]
    Form(String),
    #[error("\"{0}\" is ambiguous: both sides need as many numbers, like 11-19=1-9")]
    Uneven(String),
    #[error("the numbering is ambiguous: station {0} is given twice")]
    StationTwice(u16),
    #[error("the numbering is ambiguous: device {own} would be both station {} and station {}", .stations[0], .stations[1])]
    DeviceTwice { own: u16, stations: [u16; 2] },
}

/// Each device's own number, by its number in the plant.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Numbering(BTreeMap<u16, u16>);

impl Numbering {
    /// The own number of the device that is `station`.
    pub fn own(&self, station: u16) -> u16 {
        self.0.get(&station).copied().unwrap_or(station)
    }

    /// `2,11=1,20-21=3-4` as the list of the plant's numbers, and the numbering of those that have an `=`.
    pub fn with_list(text: &str) -> Result<(Array, Self), Error> {
        let text = text.replace(['{', '}', '"', '\''], " ").split('=').map(str::trim).collect::<Vec<_>>().join("=");
        let (mut list, mut numbering) = (Array::new(), Self::default());
        for item in station_list(&text) {
            // Any two characters may be a DCN address. A pair with another sign than `=` is taken here to be refused.
            let is_pair = |text: &&str| text.len() > 2 && text.contains(['=', ':', '>', '→']);
            match item.as_str().filter(is_pair) {
                Some(pair) => list.extend(station_list(numbering.add(pair)?)),
                None => list.push(item),
            }
        }
        Ok((list, numbering))
    }

    /// `11=1,12=2`
    pub fn parse(text: &str) -> Result<Self, Error> {
        let (list, numbering) = Self::with_list(text)?;
        let is_all_pairs =
            list.iter().all(|item| range_of(item).is_some()) && numbers_in(&list).count() == numbering.0.len();
        if is_all_pairs { Ok(numbering) } else { Err(Error::Form(text.into())) }
    }

    /// Returns the plant's side of `pair`.
    fn add<'a>(&mut self, pair: &'a str) -> Result<&'a str, Error> {
        let sides = pair
            .split_once('=')
            .and_then(|(plant, own)| Some((plant, Notation::parse_range(plant)?, Notation::parse_range(own)?)));
        let (plant, stations, devices) = sides.ok_or_else(|| Error::Form(pair.into()))?;
        if stations.len() != devices.len() {
            return Err(Error::Uneven(pair.into()));
        }
        for (station, own) in stations.zip(devices) {
            if self.0.insert(station, own).is_some() {
                return Err(Error::StationTwice(station));
            }
        }
        Ok(plant)
    }

    /// For the stations of `list`: this numbering, and `earlier` where this says nothing.
    pub fn completed(&self, earlier: &Self, list: &Array) -> Result<Self, Error> {
        if self.is_empty() && earlier.is_empty() {
            return Ok(Self::default());
        }
        let (mut seen, mut stations) = (BTreeSet::new(), BTreeMap::new());
        for station in numbers_in(list) {
            let own = *self.0.get(&station).or(earlier.0.get(&station)).unwrap_or(&station);
            if !seen.insert(station) {
                return Err(Error::StationTwice(station));
            }
            if let Some(other) = stations.insert(own, station) {
                return Err(Error::DeviceTwice { own, stations: [other, station] });
            }
        }
        Ok(Self(stations.into_iter().map(|(own, station)| (station, own)).filter(|(a, b)| a != b).collect()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn table(&self) -> InlineTable {
        self.0.iter().map(|(station, own)| (station.to_string(), i64::from(*own))).collect()
    }

    fn of_table(table: &dyn TableLike) -> Self {
        let pair =
            |(station, own): (&str, &Item)| Notation::parse_number(station).zip(own.as_integer()?.try_into().ok());
        Self(table.iter().filter_map(pair).collect())
    }
}

impl fmt::Display for Numbering {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(|(station, own)| format!("{station}={own}")).collect::<Vec<_>>().join(","))
    }
}

fn range_of(item: &Value) -> Option<RangeInclusive<u16>> {
    let number = || item.as_integer()?.try_into().ok().map(|number| number..=number);
    item.as_str().map_or_else(number, Notation::parse_range)
}

/// What is no number is left for the config's reader to refuse.
pub fn numbers_in(list: &Array) -> impl Iterator<Item = u16> {
    list.iter().filter_map(range_of).flatten()
}

/// How one site renumbers, on each bus where it does.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct SiteNumbering(BTreeMap<BusId, Numbering>);

impl SiteNumbering {
    /// From the site's own config.
    pub fn of_ports(config: &Config) -> Self {
        let mut site = Self::default();
        for port in &config.ports {
            for (station, own) in port.renumber.pairs() {
                site.0.entry(port.bus).or_default().0.insert(station.0, own.0);
            }
        }
        site
    }

    /// From the centre's config.
    pub fn remembered(centre: &Document, site: NodeId) -> Self {
        let buses = centre.peer(site).and_then(|peer| peer.get(PEER_KEY)?.as_table_like());
        let numberings = buses
            .into_iter()
            .flat_map(TableLike::iter)
            .filter_map(|(bus, pairs)| Some((bus.parse().ok()?, Numbering::of_table(pairs.as_table_like()?))));
        Self(numberings.collect())
    }

    pub fn remember(&self, centre: &mut Document, site: NodeId) {
        let is_known = *self == Self::remembered(centre, site);
        let Some(peer) = centre.peer_mut(site).filter(|_| !is_known) else { return };
        let buses: InlineTable = self.0.iter().map(|(bus, numbering)| (bus.to_string(), numbering.table())).collect();
        if buses.is_empty() { drop(peer.remove(PEER_KEY)) } else { put(peer, PEER_KEY, buses) }
    }

    pub fn on(&self, bus: BusId) -> Numbering {
        self.0.get(&bus).cloned().unwrap_or_default()
    }

    pub fn set(&mut self, bus: BusId, numbering: Numbering) {
        self.0.insert(bus, numbering);
        self.0.retain(|_, numbering| !numbering.is_empty());
    }
}

/// Checks the form of [`PEER_KEY`], so that no invitation leaves out what somebody has mistyped there.
pub(in crate::config) fn check_remembered(value: &settings::Value) -> Result<(), Fault> {
    let example = format!("{PEER_KEY} = {{ modbus = {{ 11 = 1 }} }}");
    for pairs in value.table(&example)?.entries() {
        let form = || value.fault(format!("name the bus and number the stations, as in {example}"));
        pairs.key.parse::<BusId>().map_err(|_| form())?;
        for own in pairs.table(&example)?.entries() {
            Notation::parse_number(own.key).ok_or_else(form)?;
            own.integer(0..=u16::MAX)?;
        }
    }
    Ok(())
}
