//! Config files, written a table at a time.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use farbus::config::{Config, Keys, PathConfig, Security};

use super::Network;

pub const DATA: &str = "sbus-data";
pub const BREAK: &str = "sbus-break";
pub const DCN: &str = "dcn";
pub const RAILBUS: &str = "railbus";
pub const MODBUS: &str = "modbus-rtu";
pub const ASCII: &str = "modbus-ascii";
pub const DNP3: &str = "dnp3";
pub const IEC101: &str = "iec101";
pub const RAW: &str = "raw";

/// The wire at node 1.
pub const NEAR: &str = "near";
/// The wire at node 2.
pub const FAR: &str = "far";
/// The wire at node 3.
pub const THIRD: &str = "third";

/// The standby of node 1.
pub const STANDBY: u16 = 90;
/// The standby's wire.
pub const SPARE: &str = "spare";

const KEY: &str = "key_file = 'key'";

#[derive(Clone)]
pub struct Layout {
    text: String,
    keys: Vec<(u16, u8)>,
}

pub fn node(id: u16) -> Layout {
    Layout { text: format!("[node]\nid = {id}\n"), keys: Vec::new() }
}

/// Node 1 or its standby.
pub fn centre_of_pair(id: u16) -> Layout {
    if id == STANDBY { node(id).standing_by() } else { node(id) }
}

/// Raw frames have no address, and on Modbus unit 1 stands in for station 0.
pub fn stations(protocol: &str, list: &str) -> String {
    match (protocol, list) {
        (RAW, _) => "stations = ['*']".into(),
        (MODBUS | ASCII, "0") => "stations = [1]".into(),
        _ => format!("stations = [{list}]"),
    }
}

/// Node 1, with a master's port last and stations 2 and 3 at node 2.
pub fn centre(protocol: &str) -> Layout {
    node(1).udp().peer(2).with(stations(protocol, "2, 3")).port(NEAR, protocol)
}

/// Node 2, with its port last and station 0 at node 1.
pub fn site(protocol: &str) -> Layout {
    node(2).udp().peer(1).with(stations(protocol, "0")).port(FAR, protocol)
}

pub fn pair(protocol: &str) -> Network {
    Network::start([centre(protocol), site(protocol)])
}

/// A centre with station 2 at node 2 and station 3 at node 3.
pub fn star(protocol: &str) -> Network {
    let site = |id, wire| node(id).udp().peer(1).with(stations(protocol, "0")).port(wire, protocol);
    let centre =
        node(1).udp().peer(2).with(stations(protocol, "2")).peer(3).with(stations(protocol, "3")).port(NEAR, protocol);
    Network::start([centre, site(2, FAR), site(3, THIRD)])
}

/// Where a node is until it is moved.
pub fn ip(node: u16) -> IpAddr {
    let [high, low] = node.to_be_bytes();
    Ipv4Addr::new(10, 0, high, low).into()
}

/// Where a node's UDP link listens.
pub fn address(node: u16) -> SocketAddr {
    SocketAddr::new(ip(node), 5151)
}

impl Layout {
    /// Adds lines to the last table, or starts another.
    pub fn with(mut self, lines: impl AsRef<str>) -> Self {
        self.text.extend([lines.as_ref(), "\n"]);
        self
    }

    /// Adds lines to any one of the serial ports.
    pub fn with_in_a_port(&self, lines: &str, rng: &mut fastrand::Rng) -> Self {
        let ports = self.text.match_indices("\ndevice = ").filter(|(at, _)| !self.text[..*at].ends_with("'xbee'"));
        let mut changed = self.clone();
        if let Some((at, _)) = rng.choice(ports.collect::<Vec<_>>()) {
            changed.text.insert_str(at, &format!("\n{lines}"));
        }
        changed
    }

    /// A serial port, on a wire of the same name.
    pub fn port(self, name: &str, protocol: &str) -> Self {
        self.with(format!("[[port]]\nname = '{name}'\ndevice = '{name}'\nprotocol = '{protocol}'"))
    }

    /// A port that takes serial frames from clients. The first of those is on the wire of the same name.
    pub fn listener(self, name: &str, protocol: &str) -> Self {
        let port = self.next_tcp_port();
        self.with(format!("[[port]]\nname = '{name}'\nlisten = '0.0.0.0:{port}'\nprotocol = '{protocol}'"))
    }

    /// A port that calls a serial server, whose wire has the same name.
    pub fn dialler(self, name: &str, protocol: &str) -> Self {
        let server = SocketAddr::new(ip(97), self.next_tcp_port());
        self.with(format!("[[port]]\nname = '{name}'\nconnect = '{server}'\nprotocol = '{protocol}'"))
    }

    fn next_tcp_port(&self) -> u16 {
        4001 + self.text.matches("[[port]]").count() as u16
    }

    pub fn ether(self, name: &str) -> Self {
        self.with(format!("[[port]]\nname = '{name}'\nprotocol = 'ether-sbus'"))
    }

    /// `place` is its `listen` or `connect`.
    pub fn modbus_tcp(self, place: &str) -> Self {
        self.with(format!("[[port]]\nname = 'tcp'\nprotocol = 'modbus-tcp'\n{place}"))
    }

    pub fn udp(self) -> Self {
        self.with(format!("[[link]]\nname = 'wan'\ntype = 'udp'\nlisten = '[::]:5151'\n{KEY}"))
    }

    pub fn radio(self) -> Self {
        self.with(format!("[[link]]\nname = 'radio'\ntype = 'xbee'\ndevice = 'xbee'\n{KEY}"))
    }

    /// A peer at its usual address.
    pub fn peer(self, id: u16) -> Self {
        self.caller(id).with(format!("address = '{}'", address(id)))
    }

    /// A peer without an address.
    pub fn caller(self, id: u16) -> Self {
        self.with(format!("[[peer]]\nid = {id}\nlink = 'wan'"))
    }

    pub fn radio_peer(self, id: u16) -> Self {
        self.with(format!("[[peer]]\nid = {id}\nlink = 'radio'"))
    }

    pub fn peer_via(self, id: u16, relay: u16) -> Self {
        self.with(format!("[[peer]]\nid = {id}\nvia = {relay}"))
    }

    /// The node or the peer that was added last is the standby of node 1.
    pub fn standing_by(self) -> Self {
        self.with("standby_for = 1")
    }

    /// The other centre of the pair, over UDP.
    pub fn partner_of(self, id: u16) -> Self {
        if id == STANDBY { self.peer(1) } else { self.peer(STANDBY).standing_by() }
    }

    /// Takes the key from the links that have been added.
    pub fn insecure(self) -> Self {
        Self { text: self.text.replace(KEY, "insecure = true"), ..self }
    }

    /// Gives one peer a key of its own, with `byte` all through it. All other keys are zeros.
    pub fn key(mut self, peer: u16, byte: u8) -> Self {
        self.keys.push((peer, byte));
        self
    }

    pub fn id(&self) -> u16 {
        self.config().id.0
    }

    pub fn ports(&self) -> u64 {
        let config = self.config();
        (config.ports.len() + config.converters.len()) as u64
    }

    pub(super) fn config(&self) -> Config {
        let parsed = Config::parse(&self.text, Path::new("/simulated/farbus.toml"), Keys::Skip);
        let mut config = parsed.unwrap_or_else(|remark| panic!("{remark}\n{}", self.text));
        for &(id, byte) in &self.keys {
            let peer = config.peers.iter_mut().find(|peer| peer.id.0 == id && peer.own_key.is_some());
            peer.into_iter().for_each(|peer| peer.own_key = Some([byte; 32].into()));
            for path in config.peers.iter_mut().filter(|peer| peer.id.0 == id).flat_map(|peer| &mut peer.paths) {
                if let PathConfig::Direct(hop) = path {
                    hop.security = Security::Keyed([byte; 32].into());
                }
            }
        }
        config
    }
}
