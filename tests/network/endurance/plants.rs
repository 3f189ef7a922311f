//! The plants. A seed chooses one, and their masters' manners, their caches, modes, keys and echoes.

use farbus::config::{Echo, RadioMode};
use farbus::sim::device::{GpioModule, Instrument, Meter, Outstation, RelayModule, Rtu, Slave as Attached};
use farbus::wire::Address;
use farbus::wire::modbus::Unit;
use fastrand::Rng;

use super::converter::{Place, UNITS};
use super::plant::{Plant, READ_ONLY};
use super::two_centres;
use crate::sim::*;

const SECOND_MASTER: &str = "second-master";
const GUEST: &str = "guest";
const IEC101_GUEST: &str = "iec101-guest";
const DNP3_GUEST: &str = "dnp3-guest";
const TOOL: &str = "tool";
const VIEWER: &str = "viewer";
pub const REPORTER: &str = "reporter";
const ARCHIVE: &str = "archive";
pub const GPIO: &str = "gpio";
pub const RELAYS: &str = "relays";
pub const METERS: &str = "meters";
pub const OUTSTATIONS: &str = "outstations";
pub const RTUS: &str = "rtus";
pub const INSTRUMENTS: &str = "instruments";
pub const SCAN: Work = Work::Scan(&[9100, 9200, 9300, 9400], 5);

pub fn of_seed(seed: u64) -> Plant {
    match seed % 20 {
        0 => crowded_channel(seed),
        9 | 19 => two_centres::plant(seed),
        _ => every_protocol(seed),
    }
}

pub fn unreliable() -> Slave {
    Slave { deaf: 0.005, late: 0.005, program: (&[9200, 9100], 0.02), ..Slave::default() }
}

/// A PCD has no measurement, one or two, by its station.
pub fn unreliable_pcd(station: u8) -> Slave {
    Slave { measurements: &[9300, 9400][..usize::from(station % 3)], ..unreliable() }
}

/// A master that scans without a pause or by its clock, and that the nodes first hear anywhere in its scan.
pub fn scanning(master: Master, rng: &mut Rng) -> Master {
    let period = rng.choice([0, 0, 300, 1000, 1000, 2500, 6000]).map(ms).unwrap();
    Master { work: SCAN, pause: ms(20), period, skipped: rng.usize(..master.stations.len() * SCAN.reads()), ..master }
}

/// ```text
/// master --[1]-- UDP, radio backup --[2]-- stations 2, 3
///           |  \-- UDP --[4]-- UDP --[3]-- station 4, behind a relay
///           |  \-- UDP ------------- [5]-- a SLAVE+ PCD that writes to station 0
///           \-- station 0
/// master --[6]-- UDP ----------------[2]
/// master --[7]-- UDP, `read_only` ---[2]
/// ```
///
/// Every other protocol has a master at node 6 and its devices at node 2, which also has a meter on
/// Ethernet. Node 1 has two Ether-S-Bus clients and an operator. Node 6 has two Modbus TCP clients, and
/// a Modbus master on a port with `read_only`. Node 7 also has masters of IEC 101 and DNP3. The Modbus
/// masters also ask stations 2 and 3, through a converter at node 6 or node 2. In half of the plants,
/// some of those masters and devices are reached over TCP, and some devices are renumbered.
fn every_protocol(seed: u64) -> Plant {
    let mut rng = Rng::with_seed(!seed);
    let cache = if seed % 4 < 2 { format!("cache = '{}s'", rng.u8(2..=30)) } else { String::new() };
    let converter = Place::of_seed(seed);
    let mixed = |stations: &[u8]| Master::new(stations.to_vec(), Work::Mixed, u64::MAX);
    let cached = |master, rng: &mut Rng| if cache.is_empty() { master } else { scanning(master, rng) };
    let timed = |master: Master| if seed % 2 == 1 { master.fixed() } else { master };
    let keys = |master: &Master| if master.manner == Manner::Fixed { master.keys() } else { String::new() };
    let posting = Master { timeout: secs(1), sends: 1, ..mixed(&[2]) };
    let sbus = timed(cached(mixed(&[2, 3, 4]), &mut rng));
    let modbus = timed(cached(Master { timeout: secs(1), sends: rng.u32(1..=3), ..mixed(&UNITS) }, &mut rng));
    let (railbus, iec101) = (timed(mixed(&[2])), timed(Master { timeout: ms(500), ..mixed(&[2, 3]) }));
    let ether = clients(Dialect::EtherSbus, 1, &mut rng);
    let tcp = clients(Dialect::ModbusTcp, 6, &mut rng);
    let [ether_keys, tcp_keys] =
        [&ether, &tcp].map(|[client, _]| if rng.u8(..4) > 0 { client.keys() } else { String::new() });

    let echoing = [NEAR, FAR, THIRD, REPORTER, ARCHIVE, GPIO, RELAYS, METERS, OUTSTATIONS, RTUS];
    let echoing: Vec<_> = echoing.into_iter().filter(|_| rng.u8(..3) == 0).collect();
    let mut wiring = Wiring { rng: Rng::with_seed(seed), unusual: if seed % 8 < 4 { 0 } else { 50 } };
    let mut mode = || if rng.u8(..4) == 0 { BREAK } else { DATA };
    let backed_up = |id, peer| node(id).udp().radio().peer(peer).with("backup = { link = 'radio' }");
    let centre = (backed_up(1, 2).with("stations = [2, 3]").peer(4).peer_via(3, 4).with("stations = [4]").caller(5))
        .ether("scada")
        .with(format!("listen = '0.0.0.0:5050'\n{ether_keys}\n{cache}"))
        .port(NEAR, mode())
        .with(format!("stations = []\n{}\n{cache}", keys(&sbus)))
        .port(ARCHIVE, mode())
        .with("stations = [0]");
    let site = (backed_up(2, 1).peer(6).with("stations = { dnp3 = [1], raw = ['*'] }").peer(7))
        .with(format!("read_only = true\nstations = {{ dnp3 = [{}] }}", GUESTS_OUTSTATION - 1))
        .modbus_tcp(&format!("connect = '{}'\nstations = [4]", address(98)))
        .devices(&mut wiring, METERS, MODBUS, "750ms")
        // Only the config can tell an echo from the reply to a Modbus write.
        .with(format!("stations = [2, 3]\necho = {}\n{}", echoing.contains(&METERS), wiring.numbers()))
        .devices(&mut wiring, OUTSTATIONS, DNP3, "300ms")
        .with(wiring.numbers())
        .devices(&mut wiring, RTUS, IEC101, "300ms")
        .with(wiring.numbers())
        .devices(&mut wiring, INSTRUMENTS, RAW, "300ms")
        .devices(&mut wiring, GPIO, DCN, "300ms")
        .devices(&mut wiring, RELAYS, RAILBUS, "300ms")
        .port(FAR, mode())
        .with(wiring.numbers());
    let second_centre = (node(6).udp().peer(2))
        .with("[peer.stations]\nsbus = [2, 3]\ndcn = [2]\nrailbus = [2]\ndnp3 = [2]\niec101 = [2, 3]\nraw = ['*']")
        .with(format!("modbus = {:?}", converter.units_at_site()))
        .modbus_tcp(&format!("listen = '0.0.0.0:502'\n{tcp_keys}\n{cache}"))
        .port(VIEWER, MODBUS)
        .with("stations = []\nread_only = true")
        .masters(&mut wiring, MODBUS, "stations = []")
        .with(format!("{}\n{cache}", keys(&modbus)))
        .masters(&mut wiring, IEC101, "")
        .with(keys(&iec101))
        .masters(&mut wiring, RAILBUS, "")
        .with(keys(&railbus))
        .masters(&mut wiring, DNP3, "")
        .masters(&mut wiring, RAW, "")
        .masters(&mut wiring, DCN, "")
        .port(SECOND_MASTER, mode())
        .with("suppress = '2s'");
    let layouts = [
        centre,
        converter.equip(Place::Site, site),
        match mode() {
            DATA => node(3).udp().peer(4).peer_via(1, 4).devices(&mut wiring, THIRD, DATA, "300ms"),
            _ => node(3).udp().peer(4).peer_via(1, 4).port(THIRD, BREAK),
        },
        node(4).udp().with("rekey = '5min'").peer(1).peer(3).port("unused", DATA),
        node(5).udp().peer(1).with("stations = [0]").port(REPORTER, mode()).with("mode = 'slave-plus'"),
        converter.equip(Place::Centre, second_centre),
        (node(7).udp().peer(2))
            .with(format!("stations = {{ sbus = [2, 3], iec101 = [4], dnp3 = [{GUESTS_OUTSTATION}] }}"))
            .port(DNP3_GUEST, DNP3)
            .port(GUEST, mode())
            .port(IEC101_GUEST, IEC101),
    ];
    let layouts = if rng.u8(..4) == 0 { layouts.map(Layout::insecure) } else { layouts };

    let mut net = Network::new(seed);
    layouts.iter().for_each(|layout| net.add(layout));
    attach_devices(&mut net);
    net.attach(OUTSTATIONS, Attached::new(Outstation::new(GUESTS_OUTSTATION.into())));
    net.attach(RELAYS, RelayModule::new(2));
    net.wire(RELAYS).habits = Some(Slave { late: 0.0, ..unreliable() });
    echoing.into_iter().for_each(|wire| net.wire(wire).echo = Echo::Heard);
    let mut plant = Plant::new(net, rng, layouts.into());
    plant.add_pcds(FAR, &[2, 3]);
    plant.add_pcds(THIRD, &[4]);
    plant.add_pcds(ARCHIVE, &[0]);
    plant.devices = vec![GPIO, RELAYS, METERS, OUTSTATIONS, RTUS, INSTRUMENTS];
    plant.add_reporter(5, REPORTER, ms(250));
    plant.add_master("S-Bus", NEAR, sbus);
    plant.add_master("S-Bus", SECOND_MASTER, Master { timeout: ms(900), ..mixed(&[2, 3]) });
    if plant.net.is_over_tcp(MODBUS) {
        plant.net.add_stream_client(MODBUS, TOOL, ip(201));
        if modbus.manner == Manner::Fixed {
            plant.net.socket(TOOL).role = SocketRole::Reconnecting;
        }
        plant.add_master("Modbus RTU over TCP", TOOL, Master { work: Work::Mixed, pause: ms(300), ..modbus.clone() });
    }
    plant.add_master("Modbus RTU", MODBUS, modbus);
    plant.add_master("Railbus", RAILBUS, railbus);
    plant.add_master("IEC 101", IEC101, iec101);
    plant.add_master("DCN", DCN, posting.clone());
    plant.add_master("DNP3", DNP3, posting.clone());
    plant.add_master("raw", RAW, posting);
    for (wire, stations) in [(GUEST, &[2, 3][..]), (VIEWER, &UNITS), (IEC101_GUEST, &[4])] {
        plant.add_master(READ_ONLY, wire, Master { timeout: secs(1), pause: ms(500), ..mixed(stations) });
    }
    // The checker's search for the cause of a refusal is slow on this bus.
    plant.add_master(READ_ONLY, DNP3_GUEST, Master { timeout: secs(1), pause: secs(2), ..mixed(&[GUESTS_OUTSTATION]) });
    ether.into_iter().chain(tcp).for_each(|client| plant.net.add_client(client));
    plant.operator = Some((1, vec![2, 3, 4]));
    plant
}

/// Chooses how each port is reached, apart from the plant's other chances.
struct Wiring {
    rng: Rng,
    /// In a hundred.
    unusual: u8,
}

impl Wiring {
    fn is_unusual(&mut self) -> bool {
        self.rng.u8(..100) < self.unusual
    }

    fn numbers(&mut self) -> &'static str {
        if self.is_unusual() { "renumber = { 2 = 12, 3 = 2 }" } else { "" }
    }
}

impl Layout {
    /// A port for the masters of `protocol`. `on_wire` are the keys that it has unless it is a listener.
    fn masters(self, wiring: &mut Wiring, protocol: &str, on_wire: &str) -> Self {
        if wiring.is_unusual() {
            self.listener(protocol, protocol)
        } else {
            self.port(protocol, protocol).with(on_wire)
        }
    }

    /// A port with devices. Behind a serial server it keeps the `timeout` of a wire, around which the devices are late.
    fn devices(self, wiring: &mut Wiring, name: &str, protocol: &str, timeout: &str) -> Self {
        if !wiring.is_unusual() {
            return self.port(name, protocol);
        }
        self.dialler(name, protocol).with(format!("remote_baud = 9600\ntimeout = '{timeout}'"))
    }
}

/// Two clients of one port, whose keys describe both. The first pipelines.
pub fn clients(dialect: Dialect, node: u16, rng: &mut Rng) -> [Client; 2] {
    let (timeout, sends) = (ms(rng.u64(800..2500)), rng.choice([1, 2, 3, 3]).unwrap());
    [(100, rng.usize(2..=4)), (110, 1)].map(|(host, pipeline)| Client {
        dialect,
        host: ip(host + node),
        node,
        stations: if dialect == Dialect::ModbusTcp { UNITS.into() } else { vec![2, 3, 4] },
        work: vec![Work::Mixed, Work::Mixed, Work::Scan(&[9100], 30)],
        timeout,
        sends,
        resending: rng.choice([Resending::SameNumber, Resending::NewNumber, Resending::NewSocket]).unwrap(),
        pipeline,
        pause: ms(1000) * pipeline as u32,
        quits: 0.03,
    })
}

pub fn attach_devices(net: &mut Network) {
    net.attach(GPIO, GpioModule::new(2));
    net.attach(OUTSTATIONS, Attached::new(Outstation::new(Address(2))));
    net.attach(INSTRUMENTS, Attached::new(Instrument::new(2)));
    net.add_tcp_meter(address(98), 4);
    for station in [2, 3] {
        net.attach(METERS, Attached::new(Meter::new(Unit(station))));
        net.attach(RTUS, Attached::new(Rtu::new(station)));
    }
    // An IEC 101 station counts the frames of one master, so the guest has one to itself.
    net.attach(RTUS, Attached::new(Rtu::new(4)));
    net.wire(METERS).habits = Some(Slave { late_by: ms(730)..ms(840), ..unreliable() });
    net.wire(RTUS).habits = Some(Slave { late_by: ms(280)..ms(390), ..unreliable() });
    // A node that starts in the middle of a raw frame cannot tell, and carries the rest.
    for wire in [RAW, INSTRUMENTS] {
        net.wire(wire).char_time = std::time::Duration::ZERO;
    }
}

/// Up to 16 sites on one radio channel, hidden from each other. Each has a PCD, and one that reports by SLAVE+.
pub fn crowded_channel(seed: u64) -> Plant {
    let mut rng = Rng::with_seed(!seed);
    let (port, work, manner) = rng
        .choice([
            ("", Work::Mixed, Manner::Polite),
            ("master_timeout = '2s'\nmaster_sends = 3", Work::Mixed, Manner::Fixed),
            ("cache = '30s'", SCAN, Manner::Polite),
            ("master_timeout = '2s'\nmaster_sends = 3\ncache = '30s'", SCAN, Manner::Fixed),
        ])
        .unwrap();
    let hill = rng.choice([Hill::Centre, Hill::Relay, Hill::Repeater]).unwrap();
    // API mode escapes some bytes, so the time of an encrypted packet would depend on keys that no seed decides.
    let (mode, links) =
        rng.choice([(RadioMode::Transparent, Links::Keyed), (RadioMode::Api, Links::Insecure)]).unwrap();
    let crowd = Crowd { hill, mode, links, port, ..Crowd::of(rng.u8(4..=16)) };
    let mut plant = Plant::new(crowd.switch_on_in(Network::new(seed)), rng, crowd.layouts());
    plant.add_pcds(LOGGER, &[0]);
    for site in crowd.stations() {
        plant.add_pcds(&Crowd::bus(site), &[site]);
        plant.add_reporter(site.into(), &Crowd::reporter(site), secs(2) * crowd.sites.into());
    }
    let master = Master { timeout: secs(2), manner, ..Master::new(crowd.stations(), work, u64::MAX) };
    let master = if port.contains("cache") { scanning(master, &mut plant.rng) } else { master };
    plant.add_master("S-Bus on a crowded channel", NEAR, master);
    plant
}
