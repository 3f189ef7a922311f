//! The two ways from the SCADA system to its meters.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use farbus::sim::device::Device;
use farbus::sim::live::{DeviceBus, Running};
use farbus::wire::modbus::Unit;

use crate::client::{Framing, TIMEOUT};
use crate::meter::{BAUD, WiredMeter};
use crate::network::{CENTRE, Network, SITES};
use crate::rig::{Bus, Node, Process, Rig, udp_link, udp_peer, wait_for};

const GATEWAY_PORT: u16 = 502;
const LINK_PORT: u16 = 5151;
/// ser2net listens for each unit on this port plus the unit's number.
const SER2NET_PORTS: u16 = 4000;

#[derive(Clone, Copy, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Contender {
    Ser2net,
    Farbus,
}

impl Contender {
    pub fn framing(self) -> Framing {
        match self {
            Self::Ser2net => Framing::Rtu,
            Self::Farbus => Framing::ModbusTcp,
        }
    }

    /// Where the SCADA system connects to for `unit`.
    pub fn address(self, unit: Unit) -> SocketAddr {
        match self {
            Self::Ser2net => (SITES, SER2NET_PORTS + u16::from(unit.0)).into(),
            Self::Farbus => (Ipv4Addr::LOCALHOST, GATEWAY_PORT).into(),
        }
    }
}

/// It works for as long as it is kept.
pub struct Way {
    _centre: Option<Node>,
    _at_sites: Vec<Process>,
    _meters: Vec<Running<DeviceBus>>,
    _buses: Vec<(Unit, Bus)>,
    pub network: Network,
    _rig: Rig,
}

impl Way {
    pub fn new(contender: Contender, units: &[Unit]) -> Self {
        let (rig, network) = (Rig::new(), Network::new());
        let buses = Vec::from_iter(units.iter().map(|&unit| (unit, rig.bus(&format!("bus-{}", unit.0)))));
        let meters = Vec::from_iter(buses.iter().map(|(unit, bus)| {
            Running::start(DeviceBus::new(bus.wire(), [Box::new(WiredMeter::new(*unit)) as Box<dyn Device>])).unwrap()
        }));
        let (centre, at_sites) = match contender {
            Contender::Ser2net => (None, vec![ser2net(&rig, &network, &buses)]),
            Contender::Farbus => {
                let centre = centre(&rig, units);
                let sites = Vec::from_iter(buses.iter().map(|(unit, bus)| site(&rig, &network, *unit, bus)));
                centre.expect_peers_up(units.len() as u32);
                (Some(centre), sites)
            }
        };
        Self { _centre: centre, _at_sites: at_sites, _meters: meters, _buses: buses, network, _rig: rig }
    }
}

/// One process stands for those of all the sites.
fn ser2net(rig: &Rig, network: &Network, buses: &[(Unit, Bus)]) -> Process {
    let connection = |(unit, bus): &(Unit, Bus)| {
        let (port, device) = (Contender::Ser2net.address(*unit).port(), bus.path().display());
        format!(
            "connection: &port{port}
  accepter: tcp(nodelay),{SITES},{port}
  connector: serialdev(nouucplock),{device},{BAUD}n81,local
  options: {{ kickolduser: true, chardelay: false, dev-to-net-bufsize: 256 }}
"
        )
    };
    let config = rig.path("ser2net.yaml");
    fs::write(&config, String::from_iter(buses.iter().map(connection))).unwrap();
    let process = Process::spawn(&mut network.at_sites(Command::new("ser2net").args(["-d", "-c"]).arg(config)));
    wait_for("ser2net to listen", || {
        let listeners = network.at_sites(Command::new("ss").arg("-Hltn")).output().unwrap();
        String::from_utf8_lossy(&listeners.stdout).lines().count() == buses.len()
    });
    process
}

fn centre(rig: &Rig, units: &[Unit]) -> Node {
    let port = format!(
        "[[port]]\nname = 'scada'\nprotocol = 'modbus-tcp'\nlisten = '127.0.0.1:{GATEWAY_PORT}'\n\
         master_timeout = '{}s'\nmaster_sends = 1\n",
        TIMEOUT.as_secs()
    );
    let peer = |&unit: &Unit| format!("[[peer]]\nid = {}\nlink = 'wan'\nstations = [{}]\n", node_of(unit), unit.0);
    rig.node(1, &(port + &udp_link(format!("{CENTRE}:{LINK_PORT}")) + &String::from_iter(units.iter().map(peer))))
}

fn site(rig: &Rig, network: &Network, unit: Unit, bus: &Bus) -> Process {
    let link = udp_link(format!("{SITES}:0")) + &udp_peer(1, format!("{CENTRE}:{LINK_PORT}"), "");
    let port = bus.port_at("modbus-rtu", BAUD) + "parity = 'none'\n";
    let node = rig.configure(node_of(unit), &(port + &link));
    Process::spawn(&mut network.at_sites(&node.command(&["run"])))
}

fn node_of(unit: Unit) -> u16 {
    u16::from(unit.0) + 1
}
