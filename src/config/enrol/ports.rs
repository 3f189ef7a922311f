//! Adds a port to a config and takes one out, and leaves the rest of that config valid.

use std::net::SocketAddr;

use toml_edit::{Array, Table};

use super::entry::{Neighbour, can_renumber};
use super::numbering::{self, Numbering};
use super::{Error, has_known_writes, is_polled, is_serial, listing, meaning, settings_in, table, unfit, value, with};
use crate::config::edit::{Document, Section, Setting, name_of, put, station_list};
use crate::config::{Authority, Config, Host, Name};
use crate::protocol::{Protocol, conversion};
use crate::wire::invitation::Settings;
use crate::wire::{BusId, Family, NodeId};

/// The shared settings that only a serial device has.
const OF_A_LINE: [&str; 5] = ["baud", "parity", "stop_bits", "data_bits", "gap"];

#[derive(Clone, Copy)]
pub enum Kind {
    Bus(&'static Protocol),
    Converter,
}

pub enum Place {
    Device(String),
    Connect(Host),
    Clients(SocketAddr),
}

pub struct NewPort {
    pub name: Name,
    pub kind: Kind,
    pub place: Option<Place>,
    pub baud: Option<u32>,
    /// As it was typed, with any renumbering.
    pub stations: Option<String>,
    pub changes: Vec<Setting>,
}

impl NewPort {
    /// Adds the port at the node that runs the command.
    pub fn add_here(&self, document: &mut Document, config: &Config) -> Result<(), Error> {
        let mut port = self.table(&Settings::new())?;
        let is_centre = !config.links.is_empty() && config.peers.iter().all(|peer| peer.authority == Authority::None);
        if let Some(protocol) = self.protocol().filter(|_| is_centre && self.stations.is_none()) {
            // Without a list, a master's line would be asked for every station that no site has.
            if is_polled(protocol) && matches!(self.place, Some(Place::Device(_))) {
                put(&mut port, "stations", Array::new());
            }
            if has_known_writes(protocol) && !matches!(self.place, Some(Place::Connect(_))) {
                put(&mut port, "log_writes", true);
            }
        }
        self.insert(document, config, port)
    }

    /// Adds the port to the config of `site`, with the settings that the bus has at its centre.
    pub fn add_at(&self, document: &mut Document, site: NodeId, centre: &Neighbour) -> Result<(), Error> {
        let config = meaning(&document.to_string())?;
        let bus = self.bus();
        let at_centre = centre.port(None, |port| port.bus == bus).ok().zip(self.protocol());
        let (shared, centres_stations) =
            at_centre.map(|(port, protocol)| centre.shared(&port, protocol)).unwrap_or_default();
        if let Some(typed) = &self.stations {
            let has_local_master = config.converters.iter().any(|converter| converter.to_bus == bus);
            if !has_local_master && centre.config.buses_of_ports().all(|other| other != bus) {
                return Err(unfit(format!(
                    "no port here is on bus {bus}, so nobody could ask those stations; first add the master's port, \
                     with `farbus port add` and no --at"
                )));
            }
            let (list, numbering) = Numbering::with_list(typed)?;
            centre.check_overlap(site, bus, &list, &numbering)?;
        }
        self.insert(document, &config, self.table(&shared)?)?;
        let config = meaning(&document.to_string())?;
        let is_unlisted = config.peer(centre.config.id).is_some_and(|peer| !peer.stations.contains_key(&bus));
        if let Some(list) = centres_stations.filter(|_| is_unlisted) {
            Neighbour { document, config: &config }.set_stations(centre.config.id, bus, station_list(&list));
        }
        Ok(())
    }

    fn protocol(&self) -> Option<&'static Protocol> {
        if let Kind::Bus(protocol) = self.kind { Some(protocol) } else { None }
    }

    /// What the options say of the port itself.
    fn settings(&self) -> Result<toml::Table, Error> {
        let (mut alone, name) = (Document::default(), self.name.as_str());
        alone.add(Section::Port, self.table(&Settings::new())?);
        // A setting of another table finds none here.
        self.changes.iter().for_each(|change| drop(alone.set(&change.for_port(name))));
        Ok(alone.named(Section::Port, name).map(settings_in).unwrap_or_default())
    }

    fn bus(&self) -> BusId {
        let named = self.settings().ok().and_then(|settings| settings.get("bus")?.as_str()?.parse().ok());
        named.unwrap_or(self.first_bus())
    }

    fn first_bus(&self) -> BusId {
        BusId::first(self.protocol().map_or(Family::Modbus, |protocol| protocol.family))
    }

    fn table(&self, shared: &Settings) -> Result<Table, Error> {
        let place = match (self.kind, &self.place) {
            (Kind::Converter, None) => ("device", None),
            (Kind::Converter, Some(_)) => {
                return Err(unfit("a converter has no line or socket; leave out --device, --connect and --clients"));
            }
            (Kind::Bus(_), None) => return Err(unfit("say where the port is, with --device, --connect or --clients")),
            (Kind::Bus(protocol), Some(Place::Device(_))) if !is_serial(protocol) => {
                return Err(unfit(format!("{} is a network protocol; use --connect or --clients", protocol.name)));
            }
            (Kind::Bus(_), Some(Place::Device(device))) => ("device", value(device)),
            (Kind::Bus(_), Some(Place::Connect(host))) => ("connect", value(host.to_string())),
            (Kind::Bus(_), Some(Place::Clients(listen))) => ("listen", value(listen.to_string())),
        };
        let has_line = matches!(self.place, Some(Place::Device(_)));
        let shared = shared.iter().filter(|(key, _)| has_line || !OF_A_LINE.contains(&key.as_str())).cloned().collect();
        let protocol = self.protocol().map_or(conversion::PROTOCOL, |protocol| protocol.name);
        let mut port =
            with(table([("name", value(self.name.as_str())), ("protocol", value(protocol)), place]), &shared);
        if let Some(baud) = self.baud {
            if !self.protocol().is_some_and(is_serial) {
                return Err(unfit(format!("{protocol} has no speed; leave out --baud")));
            }
            put(&mut port, if has_line { "baud" } else { "remote_baud" }, i64::from(baud));
        }
        if let Some(typed) = &self.stations {
            let (list, numbering) = Numbering::with_list(typed)?;
            if list.is_empty() {
                return Err(unfit("--stations lists none; give them like 2,10-19"));
            }
            put(&mut port, "stations", list);
            if !numbering.is_empty() {
                can_renumber(self.first_bus())?;
                put(&mut port, numbering::PORT_KEY, numbering.table());
            }
        }
        Ok(port)
    }

    /// A port that is there already with all that the options say stays as it is, so that a command can be repeated.
    fn insert(&self, document: &mut Document, config: &Config, port: Table) -> Result<(), Error> {
        let name = self.name.as_str();
        match document.named(Section::Port, name).map(settings_in) {
            Some(old) if self.settings()?.iter().all(|(key, value)| old.get(key) == Some(value)) => {}
            Some(_) => {
                return Err(unfit(format!(
                    "there is a port \"{name}\" already; change it with `farbus config set`, or remove it first"
                )));
            }
            None => document.add(Section::Port, port),
        }
        self.changes.iter().try_for_each(|change| document.set(&change.for_port(name)))?;
        let bus = self.bus();
        if matches!(self.kind, Kind::Converter) || config.buses_of_ports().all(|other| other != bus) {
            listing::name_the_lists(document, config);
        }
        Ok(())
    }
}

/// Takes the port out. A bus that goes with it also goes from the lists of a manager, and must be in no other peer's.
pub fn remove(document: &mut Document, config: &Config, name: &Name) -> Result<(), Error> {
    if config.port_names().all(|(known, _)| known != name) {
        let names: Vec<_> = config.port_names().map(|(name, _)| name.as_str()).collect();
        let names = if names.is_empty() { "none".into() } else { names.join(", ") };
        return Err(unfit(format!("there is no port \"{name}\"; the config has {names}")));
    }
    document.retain(Section::Port, |port| name_of(port) != name.as_str());
    let mut left = config.clone();
    left.ports.retain(|port| port.name != *name);
    left.converters.retain(|converter| converter.name != *name);
    for bus in config.buses_of_ports().filter(|bus| left.buses_of_ports().all(|other| other != *bus)) {
        let listers = || config.peers.iter().filter(|peer| peer.stations.contains_key(&bus));
        let sites = listers().filter(|peer| peer.authority == Authority::None && !peer.stations[&bus].is_empty());
        let sites: Vec<_> = sites.map(|peer| format!("\"{}\"", peer.name)).collect();
        if !sites.is_empty() {
            return Err(unfit(format!(
                "this is the last port on bus {bus}, which has the stations of {}; add another first, or remove those",
                crate::text::first_few(&sites)
            )));
        }
        listers().for_each(|peer| listing::unlist(document, peer.id, bus));
    }
    Ok(())
}
