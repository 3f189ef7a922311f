//! The config of a centre that has no sites yet.

use std::net::SocketAddr;
use std::time::Duration;

use toml_edit::Array;

use super::{Error, RADIO, UDP, document, has_known_writes, is_polled, is_serial, number, table, unfit, value};
use crate::config::edit::{Document, Section, Setting};
use crate::protocol::Protocol;

pub struct Centre {
    pub protocol: &'static Protocol,
    pub master: Master,
    pub baud: Option<u32>,
    pub master_timeout: Option<Duration>,
    pub master_sends: Option<u8>,
    /// Where sites call.
    pub listen: Option<SocketAddr>,
    pub radio: Option<String>,
    pub changes: Vec<Setting>,
}

pub enum Master {
    Device(String),
    Clients(SocketAddr),
}

impl Centre {
    pub fn config(self) -> Result<Document, Error> {
        let name = self.protocol.name;
        let (place, has_only_a_master) = match self.master {
            Master::Device(_) if !is_serial(self.protocol) => {
                return Err(unfit(format!("{name} is a network protocol; say where to listen with --clients")));
            }
            Master::Device(device) => (("device", value(device)), is_polled(self.protocol)),
            Master::Clients(listen) => (("listen", value(listen.to_string())), false),
        };
        let port = table([
            ("name", value("master")),
            ("protocol", value(name)),
            place,
            ("baud", self.baud.and_then(number)),
            ("stations", has_only_a_master.then(|| Array::new().into())),
            ("master_timeout", self.master_timeout.and_then(|time| value(format!("{}ms", time.as_millis())))),
            ("master_sends", self.master_sends.and_then(number)),
            ("log_writes", value(true).filter(|_| has_known_writes(self.protocol))),
        ]);
        // Health reports show a site's missing adapter before anything is asked there, and on a raw bus too.
        let health = format!("metrics.peer_health={}", if self.radio.is_some() { "10min" } else { "1min" });
        let changes: Vec<_> = [health.parse()?].into_iter().chain(self.changes).collect();
        let udp =
            self.listen.map(|at| [("name", value(UDP)), ("type", value("udp")), ("listen", value(at.to_string()))]);
        let radio =
            self.radio.map(|device| [("name", value(RADIO)), ("type", value("xbee")), ("device", value(device))]);
        let links = udp.into_iter().chain(radio).map(|link| (Section::Link, table(link)));
        let tables = [(Section::Port, port)].into_iter().chain(links).collect();
        let node = table([("id", number(1)), ("name", value("centre"))]);
        document("A centre. `farbus invite` adds its sites.", node, tables, &changes)
    }
}
