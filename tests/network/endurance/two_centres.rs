//! The plant with a standby centre.

use std::time::Duration;

use farbus::sim::air::Overlap;
use fastrand::Rng;

use super::converter::{Place, UNITS};
use super::plant::{Plant, RIVAL};
use super::plants::{GPIO, INSTRUMENTS, METERS, OUTSTATIONS, REPORTER, RTUS, attach_devices, clients, scanning};
use crate::sim::*;

const ONE_MASTER: [&str; 4] = [IEC101, DNP3, DCN, RAW];
const ON_AIR: &str = "on-air";
const RADIO_MASTER: &str = "radio-master";
const RADIO_REPORTER: &str = "radio-reporter";
const SITE_MASTER: &str = "site-master";

/// The wire at `centre` that is called `name` at the primary.
fn wire_at(centre: u16, name: &str) -> String {
    if centre == STANDBY { format!("spare-{name}") } else { name.into() }
}

/// ```text
/// masters, station 0 --[1]--+-- UDP -------------[2]-- stations 2, 3, and the devices of the other protocols
///       clients <       |   +-- UDP --[4]-- UDP -[3]-- station 4, and a master for station 0
/// masters, station 0 --[90]-+-- UDP -------------[5]-- a SLAVE+ PCD
///                           +-- radio -----------[6]-- station 6, and a SLAVE+ PCD
/// ```
///
/// Sites 2 and 5 are behind NAT. Two Ether-S-Bus and two Modbus TCP clients change between the centres. On the buses
/// that can have only one master, the standby's asks now and then, and is served only while the primary's is not.
/// The Modbus masters also ask stations 2 and 3, through a converter at each centre or one at node 2.
pub fn plant(seed: u64) -> Plant {
    let mut rng = Rng::with_seed(!seed);
    let cache = if rng.bool() { format!("cache = '{}s'", rng.u8(2..=30)) } else { String::new() };
    let converter = Place::of_seed(seed);
    let mixed = |stations: &[u8]| Master::new(stations.to_vec(), Work::Mixed, u64::MAX);
    let sbus = Master { timeout: ms(900), pause: ms(100), ..mixed(&[2, 3, 4]) };
    let sbus = if cache.is_empty() { sbus } else { scanning(sbus, &mut rng) };
    let sbus = if rng.bool() { sbus.fixed() } else { sbus };
    let sbus_keys = if sbus.manner == Manner::Fixed { sbus.keys() } else { String::new() };
    let modbus = Master { timeout: secs(1), pause: ms(300), manner: sbus.manner, ..mixed(&UNITS) };
    let modbus = if cache.is_empty() { modbus } else { Master { pause: ms(200), ..scanning(modbus, &mut rng) } };
    let modbus_keys = if modbus.manner == Manner::Fixed { modbus.keys() } else { String::new() };
    let [ether, tcp] = [Dialect::EtherSbus, Dialect::ModbusTcp].map(|dialect| {
        let host = if dialect == Dialect::EtherSbus { 1 } else { 6 };
        clients(dialect, host, &mut rng).map(|client| Client { node: 1, pause: client.pause / 2, ..client })
    });
    let [ether_keys, tcp_keys] =
        [&ether, &tcp].map(|[client, _]| if rng.u8(..4) > 0 { client.keys() } else { String::new() });

    let centre = |id| {
        let wire = |name| wire_at(id, name);
        let layout = (centre_of_pair(id).udp().radio().with("baud = 115200").partner_of(id).caller(2))
            .with("[peer.stations]\nsbus = [2, 3]\ndcn = [2]\ndnp3 = [2]\niec101 = [2, 3]\nraw = ['*']")
            .with(format!("modbus = {:?}", converter.units_at_site()))
            .peer(4)
            .peer_via(3, 4)
            .with("stations = { sbus = [4] }")
            .caller(5)
            .radio_peer(6)
            .with("stations = { sbus-2 = [6] }")
            .ether("scada")
            .with(format!("listen = '0.0.0.0:5050'\n{ether_keys}\n{cache}"))
            .modbus_tcp(&format!("listen = '0.0.0.0:502'\n{tcp_keys}\n{cache}"))
            .port(&wire(NEAR), DATA)
            .with(format!("stations = []\n{sbus_keys}\n{cache}"))
            .port(&wire(MODBUS), MODBUS)
            .with(format!("stations = []\n{modbus_keys}\n{cache}"))
            .port(&wire(RADIO_MASTER), DATA)
            .with("bus = 'sbus-2'\nstations = []")
            .port(&wire(LOGGER), DATA)
            .with("stations = [0]");
        let layout = converter.equip(Place::Centre, layout);
        ONE_MASTER.into_iter().fold(layout, |layout, protocol| layout.port(&wire(protocol), protocol))
    };
    let calling = |id, stations: &str| node(id).udp().peer(1).with(stations).peer(STANDBY).standing_by();
    let layouts = [
        centre(1),
        centre(STANDBY),
        converter
            .equip(Place::Site, calling(2, "stations = { dnp3 = [1], raw = ['*'] }"))
            .modbus_tcp(&format!("connect = '{}'\nstations = [4]", address(98)))
            .port(METERS, MODBUS)
            .with("stations = [2, 3]")
            .port(OUTSTATIONS, DNP3)
            .port(RTUS, IEC101)
            .port(INSTRUMENTS, RAW)
            .port(GPIO, DCN)
            .port(FAR, DATA),
        (node(3).udp().peer(4).peer_via(1, 4).with("stations = [0]").peer_via(STANDBY, 4).standing_by())
            .port(THIRD, DATA)
            .port(SITE_MASTER, DATA)
            .with("stations = []"),
        calling(4, "").peer(3).port("unused", DATA),
        calling(5, "stations = [0]").port(REPORTER, DATA).with("mode = 'slave-plus'"),
        (node(6).radio().with("baud = 115200").radio_peer(1).with("stations = { sbus = [0] }"))
            .radio_peer(STANDBY)
            .standing_by()
            .port(ON_AIR, DATA)
            .with("bus = 'sbus-2'")
            .port(RADIO_REPORTER, DATA)
            .with("stations = []\nmode = 'slave-plus'"),
    ];

    let mut net = Network::new(seed);
    (net.air.settings.baud, net.air.settings.overlap) = (115_200, Overlap::Collides);
    layouts.iter().for_each(|layout| net.add(layout));
    attach_devices(&mut net);
    net.wire(&wire_at(STANDBY, RAW)).char_time = Duration::ZERO;
    let mut plant = Plant::new(net, rng, layouts.into());
    plant.add_pcds(FAR, &[2, 3]);
    plant.add_pcds(THIRD, &[4]);
    plant.add_pcds(ON_AIR, &[6]);
    plant.devices = vec![GPIO, METERS, OUTSTATIONS, RTUS, INSTRUMENTS];
    plant.add_reporter(5, REPORTER, ms(250));
    plant.add_reporter(6, RADIO_REPORTER, secs(5));
    plant.add_master("S-Bus from a site", SITE_MASTER, Master { timeout: secs(1), pause: ms(500), ..mixed(&[0]) });
    for centre in [1, STANDBY] {
        plant.add_pcds(&wire_at(centre, LOGGER), &[0]);
        plant.add_master("S-Bus", &wire_at(centre, NEAR), sbus.clone());
        plant.add_master("Modbus RTU", &wire_at(centre, MODBUS), modbus.clone());
        let pause = plant.rng.choice([ms(100), secs(2), secs(10)]).unwrap();
        let master = Master { timeout: secs(2), pause, ..mixed(&[6]) };
        plant.add_master("S-Bus by radio", &wire_at(centre, RADIO_MASTER), master);
    }
    for (centre, kind, pause) in [(1, "a bus with one master", ms(200)), (STANDBY, RIVAL, secs(15))] {
        for protocol in ONE_MASTER {
            let master = match protocol {
                IEC101 => Master { timeout: ms(500), ..mixed(&[2, 3]) },
                _ => Master { timeout: secs(1), sends: 1, ..mixed(&[2]) },
            };
            plant.add_master(kind, &wire_at(centre, protocol), Master { pause, ..master });
        }
    }
    ether.into_iter().chain(tcp).for_each(|client| plant.net.add_client(client));
    plant.operator = Some((STANDBY, vec![2, 3, 4]));
    plant
}
