//! Lists of stations, and the rule that no station is in two places.

use std::collections::{BTreeSet, HashMap};

use super::reader::{Fault, Value};
use crate::wire::{Address, BusId, Family, dcn};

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
                if bus.family() == Family::Sbus {
                    return Err(item.fault("\"*\" is for DCN and Railbus; list S-Bus stations, like [2, \"10-19\"]"));
                }
                stations.unclaimed = Unclaimed::MayBeHere;
                continue;
            }
            for address in addresses(&item, bus.family())? {
                if let Some(other) = self.0.insert((bus, address), owner.into()) {
                    let station = address.text(bus.family());
                    return Err(item.fault(format!(
                        "station {station} overlaps with the stations of {other}; list each station of bus {bus} once"
                    )));
                }
                stations.listed.insert(address);
            }
        }
        Ok(stations)
    }
}

fn addresses(item: &Value, family: Family) -> Result<Vec<Address>, Fault> {
    let number = |text: &str| match text.trim().strip_prefix("0x") {
        Some(digits) => u8::from_str_radix(digits, 16).ok(),
        None => text.trim().parse().ok(),
    };
    let range = match item.as_str() {
        Some(text) => match *text.as_bytes() {
            [a, b] if family == Family::Dcn && dcn::is_address_char(a) && dcn::is_address_char(b) => {
                return Ok(vec![Address::from_chars([a, b])]);
            }
            _ => {
                let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
                number(first).zip(number(last))
            }
        },
        None => item.integer(0..=u8::MAX).ok().map(|number| (number, number)),
    };
    range
        .filter(|(first, last)| first <= last)
        .and_then(|(first, last)| (first..=last).map(|number| Address::from_number(family, number)).collect())
        .ok_or_else(|| {
            item.expected(match family {
                Family::Sbus => "a station from 0 to 254 (255 is the broadcast) or a rising range like \"10-19\"",
                Family::Dcn => {
                    "a number from 0 to 99, two characters like \"BB\", a rising range like \"1-9\", or \"*\""
                }
                Family::Railbus => "a module from 0 to 255 (0x93 is hex), a rising range like \"10-19\", or \"*\"",
            })
        })
}
