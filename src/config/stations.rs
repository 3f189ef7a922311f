//! Lists of stations, and the rule that no station is in two places.

use std::collections::{BTreeSet, HashMap};

use strum::IntoEnumIterator;

use crate::protocol::{Notation, Wildcard};
use crate::settings::{Fault, Value};
use crate::wire::{Address, BusId, Family};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stations {
    pub listed: BTreeSet<Address>,
    pub unclaimed: Unclaimed,
}

/// What happens to addresses that no list has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Unclaimed {
    #[default]
    NotHere,
    /// `"*"`: they may be here.
    MayBeHere,
}

impl Stations {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The list with its runs joined, like `[2, 10-19]`.
    pub fn text(&self, family: Family) -> String {
        let listed: Vec<_> = self.listed.iter().collect();
        let follows = |a: &&Address, b: &&Address| {
            a.number(family).zip(b.number(family)).is_some_and(|(a, b)| a.checked_add(1) == Some(b))
        };
        let runs = listed.chunk_by(follows).map(|run| match run {
            [first, .., last] => format!("{}-{}", first.text(family), last.text(family)),
            _ => run[0].text(family),
        });
        let rest = (self.unclaimed == Unclaimed::MayBeHere).then(|| "*".into());
        format!("[{}]", runs.chain(rest).collect::<Vec<_>>().join(", "))
    }
}

/// Who has listed each station so far.
#[derive(Default)]
pub struct Claims(HashMap<(BusId, Address), String>);

impl Claims {
    pub fn read(&mut self, value: &Value, bus: BusId, owner: &str) -> Result<Stations, Fault> {
        let mut stations = Stations::default();
        for item in value.list("[2, \"10-19\"]")? {
            if item.as_str() == Some("*") {
                if bus.family().rules().notation().wildcard == Wildcard::Refused {
                    return Err(item.fault(no_wildcard(bus.family())));
                }
                stations.unclaimed = Unclaimed::MayBeHere;
                continue;
            }
            for address in addresses(&item, bus.family())? {
                self.claim(&item, bus, address, owner)?;
                stations.listed.insert(address);
            }
        }
        Ok(stations)
    }

    /// `item` says that `owner` has the station `address`.
    pub fn claim(&mut self, item: &Value, bus: BusId, address: Address, owner: &str) -> Result<(), Fault> {
        let Some(other) = self.0.insert((bus, address), owner.into()) else { return Ok(()) };
        let (family, station) = (bus.family(), address.text(bus.family()));
        let is_free = |number: &u16| !self.0.contains_key(&(bus, Address(*number)));
        let numbers = family.rules().notation().numbers.clone();
        let spare = numbers.clone().skip(usize::from(address.0) + 10).chain(numbers).find(is_free);
        let cure = spare.filter(|_| family.rules().addressing().is_some() && other != owner).map(|spare| {
            format!(
                ". If two devices have this number, list one as {spare}, \
                 and put renumber = {{ {spare} = {station} }} on the port that it is wired to"
            )
        });
        Err(item.fault(format!(
            "station {station} overlaps with the stations of {other}; list each station of bus {bus} once{}",
            cure.unwrap_or_default()
        )))
    }
}

fn no_wildcard(family: Family) -> String {
    let notations = Family::iter().map(|family| family.rules().notation());
    let takers: Vec<_> =
        notations.filter(|notation| notation.wildcard == Wildcard::Allowed).map(|notation| notation.title).collect();
    let pairs: Vec<_> = takers.chunks(2).map(|pair| pair.join(" and ")).collect();
    let title = family.rules().notation().title;
    format!("\"*\" is for {}; list {title} stations, like [2, \"10-19\"]", pairs.join(", and for "))
}

fn addresses(item: &Value, family: Family) -> Result<Vec<Address>, Fault> {
    let notation = family.rules().notation();
    if let Some(address) = item.as_str().and_then(|text| notation.parse_characters(text)) {
        return Ok(vec![address]);
    }
    let range = match item.as_str() {
        Some(text) => {
            let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
            Notation::parse_number(first).zip(Notation::parse_number(last))
        }
        None => item.integer(0..=u16::MAX).ok().map(|number| (number, number)),
    };
    range
        .filter(|(first, last)| first <= last)
        .and_then(|(first, last)| (first..=last).map(|number| Address::from_number(family, number)).collect())
        .ok_or_else(|| item.expected(notation.expected))
}
