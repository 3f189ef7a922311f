//! A site's config, from its invitation.

use std::net::SocketAddr;
use std::path::Path;

use toml_edit::{Table, Value};

use super::numbering;
use super::{Error, RADIO, UDP, document, is_polled, is_serial, number, protocol_named, table, unfit, value, with};
use crate::config::edit::{Document, Section, Setting, put, value_of};
use crate::config::{Authority, Config, DEFAULT_PATH, Host, Keys};
use crate::protocol::Protocol;
use crate::wire::invitation::{Bus, Invitation, Party, Way};

pub const CENTRE_KEY: &str = "centre.key";
pub const RELAY_KEY: &str = "relay.key";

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
pub(crate) fn rehearse(invitation: &Invitation) -> Result<(), Error> {
    let site = Site {
        devices: invitation.bus.as_ref().map(|_| Devices::Serial("/dev/ttyUSB0".into())),
        protocol: None,
        baud: None,
        radio: Some("/dev/ttyUSB1".into()),
        listen: None,
        state_dir: None,
        centre: Authority::None,
        changes: Vec::new(),
    };
    let config = Config::parse(&site.config(invitation)?.to_string(), Path::new(DEFAULT_PATH), Keys::Skip);
    config.map(drop).map_err(|remark| unfit(format!("the site would refuse its config: {}", remark.message)))
}

impl Site {
    pub fn config(&self, invitation: &Invitation) -> Result<Document, Error> {
        let Invitation { site: Party(id, name), centre, relay, way, backup, bus, .. } = invitation;
        let node = table([
            ("id", number(id.0)),
            ("name", value(name)),
            ("state_dir", self.state_dir.as_ref().and_then(value)),
        ]);
        let mut tables = Vec::new();
        match (bus, &self.devices) {
            (Some(bus), Some(devices)) => tables.push((Section::Port, self.port(bus, devices)?)),
            (Some(bus), None) => {
                return Err(unfit(format!(
                    "this site has the stations {}; name their adapter with --device",
                    bus.stations
                )));
            }
            (None, Some(_)) => {
                return Err(unfit("the invitation lists no stations; leave out --device, or invite with --stations"));
            }
            (None, None) => {}
        }
        tables.extend(self.links([Some(way), backup.as_ref()])?.into_iter().map(|link| (Section::Link, link)));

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
            ("manage", value(self.centre == Authority::Manager)),
        ]));
        tables.push((Section::Peer, to_centre));
        document("A site, written by `farbus join`.", node, tables, &self.changes)
    }

    fn port(&self, bus: &Bus, devices: &Devices) -> Result<Table, Error> {
        let invited = protocol_named(&bus.protocol)?;
        let (place, wants_serial) = match devices {
            Devices::Serial(device) => (("device", value(device)), true),
            Devices::Network(host) => (("connect", value(host.to_string())), false),
        };
        let mut relatives = invited.family.rules().protocols().iter();
        let protocol = match self.protocol {
            Some(named) => {
                Some(named).filter(|_| named.family == invited.family && (is_serial(named) || !wants_serial))
            }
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
        let mut port = with(table([("name", value("bus")), ("protocol", value(protocol.name)), place]), &settings);
        if let Some(baud) = self.baud {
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

    fn links(&self, ways: [Option<&Way>; 2]) -> Result<Vec<Table>, Error> {
        let (mut udp, mut radio, none) = (None, None, Vec::new());
        for way in ways.into_iter().flatten() {
            match way {
                Way::Udp(address, settings) => udp = Some((address, settings)),
                Way::Radio(settings) => radio = Some(settings),
            }
        }
        if radio.is_some() && self.radio.is_none() {
            return Err(unfit("this site is reached by radio; name the radio's serial device with --radio"));
        }
        // A node that dials out needs no port of its own.
        let any_port = udp.map(|(address, _)| if address.starts_with('[') { "[::]:0" } else { "0.0.0.0:0" }.to_owned());
        let udp = self.listen.map(|listen| listen.to_string()).or(any_port).map(|listen| {
            let link = table([("name", value(UDP)), ("type", value("udp")), ("listen", value(listen))]);
            with(link, udp.map_or(&none, |(_, settings)| settings))
        });
        let radio = self.radio.as_ref().map(|device| {
            let link = table([("name", value(RADIO)), ("type", value("xbee")), ("device", value(device))]);
            with(link, radio.unwrap_or(&none))
        });
        Ok(udp.into_iter().chain(radio).collect())
    }
}

fn peer(Party(id, name): &Party) -> Table {
    table([("id", number(id.0)), ("name", value(name))])
}

fn over(mut path: Table, way: &Way, key_file: &str) -> Table {
    let (link, address) = if let Way::Udp(address, _) = way { (UDP, value(address)) } else { (RADIO, None) };
    path.extend(table([("link", value(link)), ("address", address), ("key_file", value(key_file))]));
    path
}
