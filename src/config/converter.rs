//! A `[[port]]` with `protocol = "modbus-to-sbus"`. It has no line or socket, and shows PCDs as Modbus units.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::stations::Claims;
use super::{
    Config, Name, PortConfig, SerialLine, Stations, Transport, port, renumber, serial, station_items, transport, values,
};
use crate::protocol::conversion::{Pcd, Registers, is_protocol};
use crate::protocol::{self, DataTable, Framing, Notation};
use crate::settings::{Fault, Table, Value};
use crate::wire::sbus::media::Medium;
use crate::wire::{Address, BusId, Family, sbus};

/// The keys that no other port has.
pub const KEYS: &[&str] = &["to_bus", "floats", "int16", "max_items"];
const COMMON: &[&str] = &["name", "protocol", "bus", "stations", "renumber"];
const RENUMBER: &str = "renumber = { 20 = 0 }";
/// Each pair of a converter and a port with `cache` on its bus needs a lane that no port has.
pub(crate) const MAX_CACHED_PAIRS: usize = 125;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConverterConfig {
    pub name: Name,
    /// The Modbus that has the units.
    pub bus: BusId,
    /// The S-Bus that has the PCDs.
    pub to_bus: BusId,
    /// No two have the same station.
    pub units: BTreeMap<Address, Pcd>,
}

impl ConverterConfig {
    pub(crate) fn stations(&self) -> Stations {
        Stations { listed: self.units.keys().copied().collect(), ..Stations::default() }
    }

    /// The unit that shows the PCD at `station`.
    pub(crate) fn unit_of(&self, station: Address) -> Option<Address> {
        self.units.iter().find(|(_, pcd)| pcd.station == station).map(|(unit, _)| *unit)
    }

    /// The converter as its PCDs see it: a master in data mode. It has no device.
    pub(crate) fn as_master(&self) -> PortConfig {
        let (mode, line) = (sbus::Framing::Data, SerialLine::new(PathBuf::new(), serial::DEFAULT_BAUD));
        let (protocol, framing) = (protocol::sbus::protocol(mode), Framing::serial(mode));
        PortConfig {
            bus: self.to_bus,
            ..PortConfig::new(self.name.clone(), protocol, framing, Transport::Serial(line))
        }
    }

    /// Whether `port` has masters of these units, and a cache for them.
    pub(crate) fn is_cached_by(&self, port: &PortConfig) -> bool {
        port.bus == self.bus && port.cache.is_some()
    }
}

pub fn is_converter(table: &Table) -> bool {
    table.get("protocol").and_then(|value| value.as_str()).is_some_and(is_protocol)
}

pub fn read(table: &Table, claims: &mut Claims) -> Result<ConverterConfig, Fault> {
    transport::check_keys(table)?;
    table.forbid(
        &["device", "listen", "connect"],
        "a converter has no line or socket; the masters and the PCDs each need a [[port]] of their own",
    )?;
    table.forbid(&["cache", "read_only"], "set this on the port where the Modbus master is heard")?;
    table.allow_for("a converter", &[COMMON, KEYS])?;
    let name = values::name(&table.require("name", "name = \"pcds\"")?)?;
    let bus = table.read("bus", |value| port::bus(value, Family::Modbus))?.unwrap_or(BusId::first(Family::Modbus));
    let to_bus = table.read("to_bus", to_bus)?.unwrap_or(BusId::SBUS);
    let most = Medium::Flag.per_telegram();
    let max_items = table.read("max_items", |value| value.integer(1..=most))?.unwrap_or(most);
    let pcd = |station| Pcd { station, floats: Registers::default(), int16: Registers::default(), max_items };
    let stations = stations(table, bus, &format!("port \"{name}\""), claims)?;
    let mut units = stations.into_iter().map(|(unit, station)| (unit, pcd(station))).collect();
    table.read("floats", |value| mark(value, &mut units, |pcd| &mut pcd.floats))?;
    table.read("int16", |value| mark(value, &mut units, |pcd| &mut pcd.int16))?;
    Ok(ConverterConfig { name, bus, to_bus, units })
}

fn to_bus(value: &Value) -> Result<BusId, Fault> {
    if value.as_str().and_then(|name| name.parse::<BusId>().ok()).is_some_and(|bus| bus.family() == Family::Modbus) {
        return Err(value.fault("on a Modbus the converter would ask itself; name the PCDs' bus, like \"sbus\""));
    }
    port::bus(value, Family::Sbus)
}

/// The station of each unit.
fn stations(table: &Table, bus: BusId, owner: &str, claims: &mut Claims) -> Result<BTreeMap<Address, Address>, Fault> {
    let list = table.require("stations", "the Modbus units that stand for PCDs, like stations = [2, \"10-19\"]")?;
    let mut stations: BTreeMap<_, _> = claims.read(&list, bus, owner)?.listed.into_iter().map(|it| (it, it)).collect();
    let renumber = table.get("renumber");
    let mut renumbered = Vec::new();
    for entry in table.read("renumber", |value| value.table(RENUMBER))?.iter().flat_map(Table::entries) {
        let address = |number: Option<u16>, family| Address::from_number(family, number?);
        let unit = address(Notation::parse_number(entry.key), Family::Modbus);
        let Some((unit, station)) = unit.zip(address(renumber::own_number(&entry), Family::Sbus)) else {
            return Err(entry.fault(format!(
                "write a unit from 1 to 255 and then a station from 0 to 254, and no broadcast, like {RENUMBER}"
            )));
        };
        if renumbered.contains(&unit) {
            return Err(entry.fault(format!("unit {} is given twice", unit.0)));
        }
        renumbered.push(unit);
        if stations.insert(unit, station).is_none() {
            claims.claim(&entry, bus, unit, owner)?;
        }
    }
    let mut units = BTreeMap::new();
    for (unit, station) in &stations {
        if Address::from_number(Family::Sbus, station.0).is_none() {
            return Err(list.fault(format!(
                "unit {0} would be the broadcast of S-Bus; leave it out, or give it a station with renumber = {{ {0} = 2 }}",
                unit.0
            )));
        }
        if let Some(other) = units.insert(station, unit) {
            return Err(renumber.as_ref().unwrap_or(&list).fault(format!(
                "units {} and {} would both be station {}; a PCD has one unit",
                other.0, unit.0, station.0
            )));
        }
    }
    if stations.is_empty() {
        return Err(list.fault("a converter needs at least one unit, like stations = [2]"));
    }
    Ok(stations)
}

/// Adds the registers that `value` lists to the `kind` of each unit's.
fn mark(value: &Value, units: &mut BTreeMap<Address, Pcd>, kind: fn(&mut Pcd) -> &mut Registers) -> Result<(), Fault> {
    for item in value.list("[\"2:R100-199\"]")? {
        let entry = station_items::read(&item, Family::Modbus, &[DataTable::of_items(Medium::Register.letter())])?;
        let registers = entry.span.map_or(0..=u16::MAX, |span| *span.items.start() as u16..=*span.items.end() as u16);
        let mut named = units.iter_mut().filter(|(unit, _)| entry.stations.contains(&unit.0)).peekable();
        if named.peek().is_none() {
            return Err(
                item.fault("this names no unit in `stations`; write the Modbus unit, and not the PCD's station")
            );
        }
        for (unit, pcd) in named {
            kind(pcd).0.push(registers.clone());
            if let Some(register) = pcd.floats.shared_with(&pcd.int16) {
                return Err(item.fault(format!(
                    "R{register} of unit {} is in `floats` and in `int16`, and can hold only one kind of number",
                    unit.0
                )));
            }
        }
    }
    Ok(())
}

/// Refuses a converter that can never reach a PCD, and warns of one that is of use only in part.
pub fn check_routes(tables: &[Table], config: &Config) -> Result<(), Fault> {
    let mut cached_pairs = 0;
    for (table, converter) in tables.iter().zip(&config.converters) {
        let ConverterConfig { name, bus, to_bus, units } = converter;
        let has_route = |station| {
            let on_port = |port: &PortConfig| port.bus == *to_bus && port.may_have(station);
            config.ports.iter().any(on_port) || config.peers.iter().any(|peer| peer.lists(*to_bus, station))
        };
        let cure = |station: Address| {
            format!(
                "add the port that it is on with `farbus port add`, or give its [[peer]] stations = {{ {to_bus} = [{}] }}",
                station.0
            )
        };
        let unrouted: Vec<_> = units.iter().filter(|(_, pcd)| !has_route(pcd.station)).collect();
        if let Some((unit, Pcd { station, .. })) = unrouted.first() {
            let what = format!("unit {} is station {}", unit.0, station.0);
            // A centre has its converter before its first site with a PCD.
            if unrouted.len() == units.len() && config.links.is_empty() {
                return Err(
                    table.fault(format!("bus {to_bus} has no PCD for port \"{name}\": {what}; {}", cure(*station)))
                );
            }
            table.warn(format!("{what}, which bus {to_bus} does not have; {}", cure(*station)));
        }
        if config.peers.is_empty() && config.ports.iter().all(|port| port.bus != *bus) {
            table.warn(format!(
                "no master can reach port \"{name}\": there is no [[peer]], and no other port on bus {bus}"
            ));
        }
        cached_pairs += config.ports.iter().filter(|port| converter.is_cached_by(port)).count();
        if cached_pairs > MAX_CACHED_PAIRS {
            return Err(table.fault(format!(
                "a node has at most {MAX_CACHED_PAIRS} pairs of a converter and a port with `cache` on its bus"
            )));
        }
    }
    Ok(())
}
