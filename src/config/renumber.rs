//! `renumber`: the numbers that the plant gives to the devices on one port.

use super::stations::Claims;
use super::{Config, PortConfig};
use crate::protocol::{Notation, Renumbering, Shape};
use crate::settings::{Fault, Table, Value};
use crate::wire::{Address, Family};

const EXAMPLE: &str = "renumber = { 11 = 1, 12 = 2 }";

/// `port` has all its other settings, and is given the plant's numbers as stations of its own.
pub fn read(table: &Table, port: &PortConfig, claims: &mut Claims) -> Result<Renumbering, Fault> {
    let mut numbers = Renumbering::default();
    let Some(value) = table.get("renumber") else { return Ok(numbers) };
    let family = port.family();
    if family.rules().addressing().is_none() {
        let title = family.rules().notation().title;
        return Err(value.fault(format!(
            "{title} cannot be renumbered, only S-Bus, Modbus, DNP3 and IEC 101; give each such site a `bus` of its own"
        )));
    }
    if port.has_only_masters() {
        return Err(value.fault("this port has only clients; put `renumber` on the port that has the devices"));
    }
    table.forbid(&["unit"], "this gives every station one number, and `renumber` gives each its own; keep one")?;
    for entry in value.table(EXAMPLE)?.entries() {
        let own = own_number(&entry);
        let (plant, own) = (address(&entry, Notation::parse_number(entry.key), family)?, address(&entry, own, family)?);
        if !can_reach(port, own) {
            return Err(entry.fault(format!("{} does not fit this port's `address_bytes`, or is its broadcast", own.0)));
        }
        if let Some(other) = numbers.plant(own) {
            return Err(entry.fault(format!(
                "the device with the number {} is station {} already, and can have only one number in the plant; \
                 write the plant's number first, like {EXAMPLE}",
                own.0, other.0
            )));
        }
        if numbers.own(plant).is_some() {
            return Err(entry.fault(format!("station {} is given twice", plant.0)));
        }
        if !lists(port, plant) {
            claims.claim(&entry, port.bus, plant, &format!("port \"{}\"", port.name))?;
        }
        numbers.add(plant, own);
    }
    let listed_as_own = numbers.pairs().find(|&(_, own)| numbers.hides(own) && lists(port, own));
    match listed_as_own {
        Some((plant, own)) => Err(value.fault(format!(
            "`stations` lists {0}, but that device is station {1} in the plant; list {1} instead",
            own.0, plant.0
        ))),
        None => Ok(numbers),
    }
}

/// The right side of an entry.
pub fn own_number(entry: &Value) -> Option<u16> {
    entry.as_str().map_or_else(|| entry.integer(0..=u16::MAX).ok(), Notation::parse_number)
}

fn lists(port: &PortConfig, station: Address) -> bool {
    port.stations.as_ref().is_some_and(|stations| stations.listed.contains(&station))
}

fn address(entry: &Value, number: Option<u16>, family: Family) -> Result<Address, Fault> {
    let numbers = &family.rules().notation().numbers;
    let self_address = if let Shape::Posted(rules) = family.rules().shape() { rules.self_address() } else { None };
    match number.and_then(|number| Address::from_number(family, number)) {
        Some(address) if Some(address) == self_address => {
            Err(entry.fault(format!("{} is the self address, which any device may answer", address.0)))
        }
        Some(address) => Ok(address),
        None => Err(entry.fault(format!(
            "each side must be one station from {} to {}, and no broadcast, like {EXAMPLE}",
            numbers.start(),
            numbers.end()
        ))),
    }
}

/// Whether the port's frames have room for the address `own`.
fn can_reach(port: &PortConfig, own: Address) -> bool {
    port.format().is_none_or(|format| format.has_room_for(own))
}

/// A master on the port's line could not tell a device there from a peer's station with the same number.
pub fn check_against_peers(tables: &[Table], config: &Config) -> Result<(), Fault> {
    for (table, port) in tables.iter().zip(&config.ports) {
        let lister = |own| config.peers.iter().find(|peer| peer.lists(port.bus, own));
        let clash = port.renumber.pairs().find_map(|(_, own)| Some((own, lister(own)?)));
        if let Some((value, (own, peer))) = table.get("renumber").zip(clash) {
            return Err(value.fault(format!(
                "{} is the own number of a device here, and also a station of peer \"{}\"; \
                 on this port's line they could not be told apart, so give one of them another number",
                own.0, peer.name
            )));
        }
    }
    Ok(())
}
