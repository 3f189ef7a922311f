//! The config of a site or a standby, from its invitation.

use std::net::SocketAddr;

use toml_edit::{Table, TableLike, Value};

use super::numbering;
use super::{
    Error, RADIO, UDP, copy_of, document, is_polled, is_serial, meaning, number, protocol_named, rewrite, table, unfit,
    value, with,
};
use crate::config::edit::{Document, Section, Setting, name_of, put, text_in, value_of};
use crate::config::{Authority, Host};
use crate::protocol::Protocol;
use crate::wire::invitation::{BoxKind, Bus, FullInvitation, Invitation, Party, Way};

pub const CENTRE_KEY: &str = "centre.key";
pub const RELAY_KEY: &str = "relay.key";
const PORT: &str = "bus";

/// What only somebody at the site knows.
pub struct Site {
    pub devices: Option<Devices>,
    pub protocol: Option<&'static Protocol>,
    pub baud: Option<u32>,
    pub radio: Option<String>,
    /// Where other sites call, if this one relays for them over UDP.
    pub listen: Option<SocketAddr>,
    pub state_dir: Option<String>,
    pub centre: Authority,
    pub changes: Vec<Setting>,
}

pub enum Devices {
    Serial(String),
    Network(Host),
}

/// Fails if a site could not run with what `invitation` says, whatever its hardware is.
pub(crate) fn rehearse(invitation: &FullInvitation) -> Result<(), Error> {
    let needs_devices = match &invitation.whole {
        Some(whole) => Document::parse(&whole.text)?.tables(Section::Port).into_iter().any(awaits_device),
        None => invitation.basic.bus.is_some(),
    };
    let site = Site {
        devices: needs_devices.then(|| Devices::Serial("/dev/bus".into())),
        protocol: None,
        baud: None,
        radio: Some("/dev/radio".into()),
        listen: None,
        state_dir: None,
        centre: Authority::None,
        changes: Vec::new(),
    };
    let config = meaning(&site.config_of(invitation)?.to_string());
    config.map(drop).map_err(|why| unfit(format!("the site would refuse its config: {why}")))
}

/// The port that the options of `join` are about: the one that `join` has made, or else the only one with devices.
pub(super) fn main_port(document: &Document) -> Option<String> {
    let ports = document.tables(Section::Port).into_iter();
    let ports: Vec<_> = ports.filter(|port| port.contains_key("device") || port.contains_key("connect")).collect();
    let is_main = |port: &&&dyn TableLike| ports.len() == 1 || name_of(**port) == PORT || awaits_device(**port);
    ports.iter().find(is_main).map(|port| name_of(*port))
}

fn awaits_device(table: &dyn TableLike) -> bool {
    text_in(table, "device") == Some("")
}

/// A node that dials out needs no port of its own.
pub(super) fn link_for(way: &Way, radio: &str) -> Table {
    match way {
        Way::Udp(address, settings) => {
            with(udp_link(if address.starts_with('[') { "[::]:0" } else { "0.0.0.0:0" }), settings)
        }
        Way::Radio(settings) => with(radio_link(radio), settings),
    }
}

fn udp_link(listen: &str) -> Table {
    table([("name", value(UDP)), ("type", value("udp")), ("listen", value(listen))])
}

fn radio_link(device: &str) -> Table {
    table([("name", value(RADIO)), ("type", value("xbee")), ("device", value(device))])
}

impl Site {
    pub fn config(&self, invitation: &Invitation) -> Result<Document, Error> {
        let Invitation { site: Party(id, name), centre, relay, way, backup, bus, .. } = invitation;
        let mut tables = Vec::new();
        match (bus, &self.devices) {
            (Some(bus), Some(devices)) => tables.push((Section::Port, port(bus, devices, self.protocol, self.baud)?)),
            (Some(bus), None) => {
                return Err(unfit(format!(
                    "this site has the stations {}; name their adapter with --device",
                    bus.stations
                )));
            }
            (None, Some(_)) => return Err(no_stations()),
            (None, None) => {}
        }
        tables.extend([way].into_iter().chain(backup).map(|way| (Section::Link, link_for(way, ""))));

        let mut to_centre = peer(centre);
        match relay {
            Some((relay, _)) => {
                tables.push((Section::Peer, over(peer(relay), way, RELAY_KEY)));
                to_centre.extend([("via", Value::from(i64::from(relay.0.0))), ("key_file", CENTRE_KEY.into())]);
            }
            None => to_centre = over(to_centre, way, CENTRE_KEY),
        }
        to_centre.extend(table([
            ("backup", backup.as_ref().and_then(|way| value(over(Table::new(), way, CENTRE_KEY).into_inline_table()))),
            ("stations", bus.as_ref().and_then(|bus| bus.at_centre.as_deref()).map(value_of)),
        ]));
        tables.push((Section::Peer, to_centre));
        let node = table([("id", number(id.0)), ("name", value(name))]);
        self.fit(document("A site, written by `farbus join`.", node, tables, &[])?, invitation)
    }

    /// The whole config that `invitation` brings, or else a new one.
    pub fn config_of(&self, FullInvitation { basic, whole }: &FullInvitation) -> Result<Document, Error> {
        let Some(whole) = whole else { return self.config(basic) };
        let mut document = Document::parse(&whole.text)?;
        if self.devices.is_some() || self.protocol.is_some() || self.baud.is_some() {
            self.move_port(&mut document, basic.bus.as_ref())?;
        }
        if whole.kind != BoxKind::Standby && document.tables(Section::Port).into_iter().any(awaits_device) {
            return Err(unfit("this site has new stations; name their adapter with --device"));
        }
        document.retain(Section::Port, |port| !awaits_device(port));
        self.fit(document, basic)
    }

    /// Applies what the options say of the main port of a whole config.
    fn move_port(&self, document: &mut Document, bus: Option<&Bus>) -> Result<(), Error> {
        let port = main_port(document).and_then(|name| document.named_mut(Section::Port, &name)).ok_or_else(|| {
            unfit("this config has no one port for those options; name the port, as in --set port.NAME.device=PATH")
        })?;
        match (&self.devices, port.contains_key("device")) {
            (Some(Devices::Serial(device)), true) => put(port, "device", device),
            (Some(Devices::Network(host)), false) => put(port, "connect", host.to_string()),
            (None, _) => {}
            // Few settings of a serial line hold for a connection, or the other way round.
            (Some(devices), _) => {
                let mut new = self::port(bus.ok_or_else(no_stations)?, devices, self.protocol, None)?;
                new.remove(numbering::PORT_KEY);
                new.extend(copy_of(port, |key| ["name", "bus", "stations", numbering::PORT_KEY].contains(&key)));
                rewrite(port, &new);
            }
        }
        self.protocol.iter().for_each(|protocol| put(port, "protocol", protocol.name));
        let speed = if port.contains_key("device") { "baud" } else { "remote_baud" };
        self.baud.iter().for_each(|&baud| put(port, speed, i64::from(baud)));
        Ok(())
    }

    /// Applies the options that describe the box.
    fn fit(&self, mut document: Document, invitation: &Invitation) -> Result<Document, Error> {
        let listen = self.listen.map(|listen| listen.to_string());
        for (key, given, new) in
            [("listen", &listen, udp_link as fn(&str) -> Table), ("device", &self.radio, radio_link)]
        {
            let Some(given) = given else { continue };
            match document.tables_mut(Section::Link).into_iter().find(|link| link.contains_key(key)) {
                Some(link) => put(link, key, given),
                None => document.add(Section::Link, new(given)),
            }
        }
        let uses_radio =
            [&invitation.way].into_iter().chain(&invitation.backup).any(|way| matches!(way, Way::Radio(_)));
        if uses_radio && document.tables(Section::Link).into_iter().any(awaits_device) {
            return Err(unfit("this site is reached by radio; name the radio's serial device with --radio"));
        }
        document.retain(Section::Link, |link| !awaits_device(link));
        if let Some((node, state_dir)) = document.single(Section::Node).zip(self.state_dir.as_ref()) {
            put(node, "state_dir", state_dir);
        }
        if let Some(centre) = document.peer_mut(invitation.centre.0) {
            put(centre, "manage", self.centre == Authority::Manager);
        }
        let port = main_port(&document);
        for change in &self.changes {
            document.set(&port.as_ref().map_or_else(|| change.clone(), |port| change.for_port(port)))?;
        }
        Ok(document)
    }
}

/// `named` and `baud` are what the options say.
pub(super) fn port(
    bus: &Bus,
    devices: &Devices,
    named: Option<&'static Protocol>,
    baud: Option<u32>,
) -> Result<Table, Error> {
    let invited = protocol_named(&bus.protocol)?;
    let (place, wants_serial) = match devices {
        Devices::Serial(device) => (("device", value(device)), true),
        Devices::Network(host) => (("connect", value(host.to_string())), false),
    };
    let mut relatives = invited.family.rules().protocols().iter();
    let protocol = match named {
        Some(named) => Some(named).filter(|_| named.family == invited.family && (is_serial(named) || !wants_serial)),
        None if wants_serial => [invited].into_iter().chain(relatives).find(|protocol| is_serial(protocol)),
        // Text comes only from a serial line, so the address is that of a serial server.
        None if invited.fits_seven_bits() => Some(invited),
        None => relatives.find(|protocol| !is_serial(protocol)).or(Some(invited)),
    };
    let protocol = protocol.ok_or_else(|| {
        unfit(format!("the centre has {}, which cannot be joined to that protocol or kind of device", invited.name))
    })?;
    let applies = |key: &str| match key {
        "bus" | numbering::PORT_KEY => true,
        "baud" | "parity" | "stop_bits" => wants_serial,
        _ => protocol == invited && (wants_serial || protocol.keys.contains(&key)),
    };
    let settings = bus.port.iter().filter(|(key, _)| applies(key)).cloned().collect();
    let mut port = with(table([("name", value(PORT)), ("protocol", value(protocol.name)), place]), &settings);
    if let Some(baud) = baud {
        if !is_serial(protocol) {
            return Err(unfit(format!(
                "{} has no speed; leave out --baud, or name a serial protocol with --protocol",
                protocol.name
            )));
        }
        put(&mut port, if wants_serial { "baud" } else { "remote_baud" }, i64::from(baud));
    }
    // A polled port takes whatever the centre sends, so a further station needs no change here.
    // Where devices speak unasked, the list keeps what they say to each other off the link.
    if !is_polled(protocol) && !bus.stations.contains('*') {
        put(&mut port, "stations", value_of(&bus.stations));
    }
    Ok(port)
}

fn no_stations() -> Error {
    unfit("the invitation lists no stations; leave out --device, or invite with --stations")
}

fn peer(Party(id, name): &Party) -> Table {
    table([("id", number(id.0)), ("name", value(name))])
}

fn over(mut path: Table, way: &Way, key_file: &str) -> Table {
    let (link, address) = if let Way::Udp(address, _) = way { (UDP, value(address)) } else { (RADIO, None) };
    path.extend(table([("link", value(link)), ("address", address), ("key_file", value(key_file))]));
    path
}
