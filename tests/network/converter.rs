//! PCDs as Modbus units. The checker takes each telegram for the Modbus request that it serves.

use std::net::SocketAddr;
use std::time::Duration;

use farbus::engine::{CacheMiss, FrameDrop, Order, PortEvent, Presence, Verdict};
use farbus::protocol::Addressee;
use farbus::sim::impairment::Impairment;
use farbus::wire::{Address, BusId, Family};

use crate::sim::*;

const LISTEN: &str = "listen = '0.0.0.0:502'";
const CACHE: &str = "cache = '30s'";
const RESENDS: &str = "master_timeout = '3s'\nmaster_sends = 3";
const ONE_WAY: Duration = ms(100);
/// Of R100 of station 2, which starts at 200,100.
const READ: &str = "02 03 00C8 0002";
const VALUE: &str = "02 03 04 0003 0DA4";
/// Of 7, to the same register.
const WRITE: &str = "02 10 00C8 0002 04 0000 0007";
const WRITTEN: &str = "02 10 00C8 0002";
const SEVEN: &str = "02 03 04 0000 0007";
/// Of R0 to R61, which takes two telegrams.
const LONG_READ: &str = "02 03 0000 007C";

/// Where the converter runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Centre,
    Site,
    Gateway,
}

const LINKED: [Place; 2] = [Place::Centre, Place::Site];
const PLACES: [Place; 3] = [Place::Centre, Place::Site, Place::Gateway];

/// Units 2 and 3, for a master at node 1 on a wire and over TCP. Each field has further keys of one table.
#[derive(Clone, Copy)]
struct Plant<'a> {
    place: Place,
    masters: &'a str,
    converter: &'a str,
    /// The whole table of the PCDs' port.
    pcds: &'a str,
    centre_at_site: &'a str,
}

const DATA_PORT: &str = "name = 'far'\ndevice = 'far'\nprotocol = 'sbus-data'";

impl Plant<'_> {
    fn at(place: Place) -> Self {
        Self { place, masters: "", converter: "", pcds: DATA_PORT, centre_at_site: "" }
    }

    /// Node 1 first.
    fn layouts(self) -> Vec<Layout> {
        let masters =
            node(1).modbus_tcp(LISTEN).with(self.masters).port(NEAR, MODBUS).with("stations = []").with(self.masters);
        let converter = |layout: Layout| with_converter(layout).with(self.converter);
        let pcds = |layout: Layout| layout.with("[[port]]").with(self.pcds);
        let site = pcds(node(2).udp().peer(1).with(self.centre_at_site));
        match self.place {
            Place::Centre => vec![converter(masters).udp().peer(2).with("stations = { sbus = [0, 2, 3] }"), site],
            Place::Site => vec![masters.udp().peer(2).with("stations = { modbus = [2, 3] }"), converter(site)],
            Place::Gateway => vec![pcds(converter(masters))],
        }
    }

    fn start(self) -> Network {
        connected(Network::start(self.layouts()))
    }

    fn start_with_pcds(self) -> Network {
        let mut net = self.start();
        net.add_pcds(FAR, [0, 2, 3]);
        net
    }

    fn converters_node(self) -> u16 {
        if self.place == Place::Site { 2 } else { 1 }
    }

    fn reload(self, net: &mut Network) {
        net.reload(&self.layouts()[usize::from(self.converters_node()) - 1]);
    }
}

fn with_converter(layout: Layout) -> Layout {
    layout.with("[[port]]\nname = 'pcds'\nprotocol = 'modbus-to-sbus'\nstations = [2, 3]")
}

fn client() -> SocketAddr {
    address(100)
}

fn connected(mut net: Network) -> Network {
    net.tcp_connects(1, client());
    net
}

fn send(net: &mut Network, transaction: u16, request: &str) {
    net.tcp_asks(1, client(), transaction, &hex(request));
}

#[track_caller]
fn receive(net: &mut Network) -> Vec<u8> {
    let Said::Message(_, reply) = net.next_said(client()) else { panic!("the node has hung up") };
    reply
}

#[track_caller]
fn ask(net: &mut Network, request: &str) -> Vec<u8> {
    send(net, 1, request);
    receive(net)
}

#[track_caller]
fn expect(net: &mut Network, request: &str, reply: &str) {
    assert_eq!(show(&ask(net, request)), show(&hex(reply)), "for {request}");
}

/// The reply to [`LONG_READ`], while no register has changed.
fn long_reply() -> Vec<u8> {
    [hex("02 03 F8"), (200_000_u32..200_062).flat_map(u32::to_be_bytes).collect()].concat()
}

fn is_cached(net: &mut Network, request: &str) -> bool {
    let asked = net.now();
    ask(net, request);
    net.now() - asked < ONE_WAY
}

#[track_caller]
fn learn(net: &mut Network, request: &str) {
    net.delay(ONE_WAY);
    (0..3).for_each(|_| _ = ask(net, request));
    net.run(secs(2));
    assert!(is_cached(net, request), "{request}");
}

#[test]
fn both_kinds_of_master_reach_pcds_in_every_mode_wherever_the_converter_runs() {
    let (break_port, ether) = (DATA_PORT.replace(DATA, BREAK), address(50));
    let ether_port = format!("name = 'far'\nprotocol = 'ether-sbus'\nconnect = '{ether}'");
    for (place, pcds) in
        PLACES.into_iter().flat_map(|place| [DATA_PORT, &break_port, &ether_port].map(|it| (place, it)))
    {
        let mut net = Plant { pcds, ..Plant::at(place) }.start();
        if pcds == ether_port {
            net.add_ether_pcd(ether, 2)
        } else {
            net.add_pcds(FAR, [2])
        }
        assert_eq!(ask(&mut net, LONG_READ), long_reply());
        let long = (LONG_READ, &*show(&long_reply()));
        for (request, reply) in [(READ, VALUE), long, (WRITE, WRITTEN), (READ, SEVEN)] {
            net.send(NEAR, &rtu(request));
            net.expect(NEAR, &rtu(reply));
        }
        for (request, reply) in [
            ("02 0F 0008 0003 01 05", "02 0F 0008 0003"),
            ("02 01 0007 0005", "02 01 01 0A"),
            ("02 05 4E21 FF00", "02 05 4E21 FF00"),
            ("02 01 4E20 0003", "02 01 01 02"),
            ("02 02 0000 0004", "02 02 01 0A"),
            ("02 04 0000 0002", "02 04 04 0000 0000"),
            ("02 04 2711 0001", "02 04 02 0000"),
        ] {
            expect(&mut net, request, reply);
        }
    }
}

#[test]
fn floats_halves_and_other_numbers_are_converted() {
    for place in PLACES {
        let converter = "renumber = { 3 = 0 }\nfloats = ['3:R100-199']\nint16 = ['*:R0-99']";
        let mut net = Plant { converter, ..Plant::at(place) }.start();
        for (request, telegram, answer, reply) in [
            ("03 10 00C8 0002 04 41AC 0000", write_to(0, 100, &[0xAC00_0045]), ACK, "03 10 00C8 0002"),
            (
                "03 03 00C7 0005",
                read_many(0, 99, 3),
                values(&[5, 0xAC00_0045, 1000]),
                "03 03 0A 0005 41AC0000 7FC00000",
            ),
            ("02 03 00C8 0002", read(2, 100), value(0xAC00_0045), "02 03 04 AC000045"),
            ("02 06 0003 FFFB", write_to(2, 1, &[0xFFFF_FFFB]), ACK, "02 06 0003 FFFB"),
            ("02 06 0003 0001", write_to(2, 1, &[1]), NAK, "02 86 04"),
            (LONG_READ, read_many(2, 0, 32), NAK, "02 83 04"),
        ] {
            send(&mut net, 1, request);
            net.expect(FAR, &telegram);
            net.send(FAR, &answer);
            assert_eq!(show(&receive(&mut net)), show(&hex(reply)));
        }
        net.expect_silence(FAR, secs(2));
    }
}

#[test]
fn what_cannot_be_converted_reaches_no_pcd_and_is_a_fault() {
    for place in PLACES {
        let plant = Plant { converter: "max_items = 2\nfloats = ['2:R100']", ..Plant::at(place) };
        let (mut net, id) = (plant.start(), plant.converters_node());
        net.observe(id);
        expect(&mut net, "02 16 0001 00FF 0000", "02 96 01");
        expect(&mut net, "02 06 0003 0001", "02 86 02");
        expect(&mut net, "02 10 0000 0006 0C 000000010000000200000003", "02 90 03");
        expect(&mut net, "02 10 00C8 0002 04 7F80 0000", "02 90 03");
        send(&mut net, 2, "00 10 00C8 0002 04 0000 0007");
        net.expect_silence(FAR, secs(3));
        let drops = [FrameDrop::UnknownFunction, FrameDrop::BadAddress, FrameDrop::BadValue];
        assert_eq!(drops.map(|why| net.frames_dropped(id, why)), [1, 1, 2]);
        let status = net.status(id);
        assert!(status.ports.iter().any(|port| port.protocol == "modbus-to-sbus" && port.up));
        assert!(format!("{:?}", status.faults).contains("`int16`"), "{:?}", status.faults);
    }
}

#[test]
fn max_items_cuts_a_read_and_a_later_write_does_not_pass_it() {
    for place in PLACES {
        let mut net = Plant { converter: "max_items = 25", ..Plant::at(place) }.start_with_pcds();
        send(&mut net, 1, LONG_READ);
        send(&mut net, 2, "02 10 007A 0002 04 0000 0007");
        assert_eq!(receive(&mut net), long_reply());
        let telegrams = [read_many(2, 0, 25), read_many(2, 25, 25), read_many(2, 50, 12), write_to(2, 61, &[7])];
        assert_eq!(net.listen(FAR, secs(2)), telegrams.map(|telegram| net.bytes(FAR, &telegram)));
    }
}

#[test]
fn a_silent_pcd_is_silence_on_a_wire_and_an_exception_over_tcp() {
    for place in PLACES {
        let mut net = Plant::at(place).start_with_pcds();
        net.switch_off(FAR, 3);
        expect(&mut net, "03 03 0000 007C", "03 83 0B");
        net.send(NEAR, &rtu("03 03 0000 0002"));
        net.expect_silence(NEAR, secs(3));
        expect(&mut net, READ, VALUE);
        assert!(net.wire_link_fails(1) >= 2);
    }
}

#[test]
fn a_read_that_its_master_has_given_up_asks_no_further() {
    for place in PLACES {
        let mut net = Plant::at(place).start();
        net.send(NEAR, &rtu(LONG_READ));
        net.expect(FAR, &read_many(2, 0, 32));
        net.send(NEAR, &rtu(READ));
        net.send(FAR, &values(&[1; 32]));
        net.expect(FAR, &read(2, 100));
        net.send(FAR, &value(7));
        net.expect(NEAR, &rtu(SEVEN));
        net.expect_silence(FAR, secs(3));
    }
}

#[test]
fn resent_writes_run_once_on_a_bad_link() {
    for place in LINKED {
        let mut net =
            Plant { masters: "master_timeout = '1s'\nmaster_sends = 3", ..Plant::at(place) }.start_with_pcds();
        net.impair(Impairment { loss: 0.3, delay: ms(200), jitter: ms(200), ..Impairment::default() });
        let mut acknowledged = 0;
        for value in 0..100 {
            let write = rtu(&format!("02 10 00C8 0002 04 {value:08X}"));
            acknowledged += u64::from((0..3).any(|_| {
                net.send(NEAR, &write);
                !net.listen(NEAR, secs(1)).is_empty()
            }));
        }
        assert!(acknowledged > 50 && (acknowledged..=100).contains(&net.writes(FAR)), "{acknowledged}");
    }
}

/// The PCD has acknowledged [`WRITE`], and the centre has restarted without hearing that.
fn interrupted_write(plant: Plant, meanwhile: impl FnOnce(&mut Network)) -> Network {
    let mut net = Plant { masters: RESENDS, ..plant }.start();
    net.send(NEAR, &rtu(WRITE));
    net.expect(FAR, &write_to(2, 100, &[7]));
    net.mute(2);
    net.send(FAR, &ACK);
    net.run(ms(500));
    meanwhile(&mut net);
    net.restart(1);
    net.restore();
    net.run(secs(1));
    net.send(NEAR, &rtu(WRITE));
    net
}

#[test]
fn a_resend_to_the_centres_next_run_gets_the_first_ones_answer() {
    for place in LINKED {
        let mut net = interrupted_write(Plant::at(place), |net| net.run(ms(400)));
        net.expect(NEAR, &rtu(WRITTEN));
        net.expect_silence(FAR, secs(5));
    }
}

#[test]
fn such_a_resend_fails_after_a_write_on_the_sbus_or_a_new_meaning_of_its_unit() {
    for place in LINKED {
        let mut net = interrupted_write(Plant::at(place), |net| {
            net.place_order(2, Order::Query(BusId::SBUS, write_to(2, 100, &[8])));
            net.expect(FAR, &write_to(2, 100, &[8]));
            net.send(FAR, &ACK);
            net.run(ms(300));
        });
        net.expect_silence(NEAR, secs(3));
        net.expect_silence(FAR, secs(1));
    }
    let plant = Plant::at(Place::Site);
    let mut net = interrupted_write(plant, |net| Plant { converter: "floats = [2]", ..plant }.reload(net));
    net.expect_silence(NEAR, secs(3));
    net.expect_silence(FAR, secs(1));
}

#[test]
fn a_stored_acknowledgement_is_not_given_after_a_write_on_the_sbus() {
    for is_overwritten in [false, true] {
        let mut net = Plant { masters: RESENDS, ..Plant::at(Place::Centre) }.start_with_pcds();
        send(&mut net, 1, WRITE);
        net.tcp_leaves(1, client());
        net.run(secs(1));
        if is_overwritten {
            net.order(1, Order::Query(BusId::SBUS, write_to(2, 100, &[8])));
        }
        expect(&mut connected(net), WRITE, if is_overwritten { "02 90 0B" } else { WRITTEN });
    }
}

#[test]
fn nor_is_it_given_after_a_broadcast_to_a_site_that_has_the_converter() {
    for is_overwritten in [false, true] {
        let centre = node(1).modbus_tcp(LISTEN).with(RESENDS).port(NEAR, DATA).with("stations = []");
        let centre = centre.udp().peer(2).with("stations = { modbus = [2, 3], sbus = [2, 3] }");
        let mut net = connected(Network::start([centre, Plant::at(Place::Site).layouts().remove(1)]));
        net.add_pcds(FAR, [2]);
        send(&mut net, 1, WRITE);
        net.tcp_leaves(1, client());
        net.run(ms(700));
        if is_overwritten {
            net.send(NEAR, &write_to(EVERYONE, 100, &[8]));
        }
        net.run(ms(300));
        expect(&mut connected(net), WRITE, if is_overwritten { "02 90 0B" } else { WRITTEN });
    }
}

#[test]
fn a_write_dies_with_its_master() {
    for place in LINKED {
        let mut net = Plant { masters: "master_timeout = '1s'\nmaster_sends = 1", ..Plant::at(place) }.start();
        net.hold(1);
        send(&mut net, 1, WRITE);
        net.run(ms(1500));
        net.release(1);
        net.expect_silence(FAR, secs(5));
    }
    for place in PLACES {
        let mut net = Plant { masters: "master_timeout = '9s'\nmaster_sends = 1", ..Plant::at(place) }.start();
        send(&mut net, 1, READ);
        send(&mut net, 2, WRITE);
        net.expect(FAR, &read(2, 100));
        net.tcp_leaves(1, client());
        net.run(ms(50));
        net.send(FAR, &value(1));
        net.expect_silence(FAR, secs(10));
    }
}

#[test]
fn read_only_holds_on_the_masters_port_and_on_a_peer() {
    let on_port = PLACES.map(|place| (Plant { masters: "read_only = true", ..Plant::at(place) }, "02 90 01"));
    let on_peer = |place| Plant { centre_at_site: "read_only = true", ..Plant::at(place) };
    for (plant, refusal) in
        on_port.into_iter().chain([(on_peer(Place::Site), "02 90 01"), (on_peer(Place::Centre), "02 90 04")])
    {
        let mut net = plant.start_with_pcds();
        expect(&mut net, WRITE, refusal);
        expect(&mut net, READ, VALUE);
        assert_eq!(net.writes(FAR), 0);
    }
}

#[test]
fn one_site_cannot_command_another_through_the_centre() {
    let centre = with_converter(node(1).port(NEAR, DATA)).udp().peer(2).with("stations = { sbus = [2] }").peer(3);
    let other_site = node(3).udp().peer(1).with("stations = [2, 3]").modbus_tcp(LISTEN);
    let mut net = Network::start([centre, site(DATA), other_site]);
    net.add_pcds(NEAR, [3]);
    net.tcp_connects(3, client());
    net.tcp_asks(3, client(), 1, &hex(WRITE));
    assert_eq!(receive(&mut net), hex("02 90 0A"));
    net.expect_silence(FAR, secs(2));
    net.expect_silence(NEAR, ms(1));
    assert_eq!(net.frames_dropped(1, FrameDrop::NoPcd), 1);
    net.tcp_asks(3, client(), 2, &hex("03 03 0000 0002"));
    assert_eq!(receive(&mut net), hex("03 03 04 0004 93E0"));
}

#[test]
fn the_operator_reads_a_unit() {
    for place in PLACES {
        let (bus, to) = (BusId::first(Family::Modbus), Addressee::Station(Address(2)));
        let order = Order::Ask { bus, to, payload: hex(READ), presence: Presence::Expected };
        assert_eq!(Plant::at(place).start_with_pcds().order(1, order), Verdict::Answer(hex(VALUE)));
    }
}

#[test]
fn a_change_of_meaning_fails_the_open_requests_and_another_reload_does_not() {
    let changes = ["renumber = { 2 = 0 }", "floats = [2]", "int16 = [2]"].map(|keys| (keys, "02 83 0B"));
    for (place, (converter, reply)) in
        PLACES.into_iter().flat_map(|place| changes.into_iter().chain([("", SEVEN)]).map(move |it| (place, it)))
    {
        let mut net = Plant::at(place).start();
        send(&mut net, 1, READ);
        net.expect(FAR, &read(2, 100));
        Plant { converter, ..Plant::at(place) }.reload(&mut net);
        net.send(FAR, &value(7));
        assert_eq!(receive(&mut net), hex(reply), "{place:?}, {converter}");
    }
}

fn cached(place: Place) -> Plant<'static> {
    Plant { masters: CACHE, ..Plant::at(place) }
}

#[test]
fn the_cache_answers_wherever_the_converter_runs_and_a_master_reads_its_writes() {
    for place in LINKED {
        let mut net = cached(place).start_with_pcds();
        learn(&mut net, LONG_READ);
        assert_eq!(ask(&mut net, LONG_READ), long_reply());
        learn(&mut net, READ);
        assert_eq!(net.snapshot(1).ports[0].cache.unwrap().watched, if place == Place::Site { 2 } else { 3 });
        expect(&mut net, WRITE, WRITTEN);
        expect(&mut net, READ, SEVEN);
        let hits = net.hits(1);
        for _ in 0..8 {
            net.send(NEAR, &rtu(LONG_READ));
            net.expect(NEAR, &rtu(&show(&long_reply())));
        }
        assert!(net.hits(1) > hits, "{place:?}");
    }
}

#[test]
fn cache_except_names_units_and_modbus_addresses() {
    for place in LINKED {
        let masters = "cache = '30s'\ncache_except = ['3:HR201']";
        let mut net = Plant { masters, converter: "renumber = { 3 = 0 }", ..Plant::at(place) }.start_with_pcds();
        learn(&mut net, READ);
        learn(&mut net, "03 03 00CA 0002");
        for _ in 0..5 {
            assert!(!is_cached(&mut net, "03 03 00C8 0002"));
            net.run(secs(1));
        }
        assert_eq!(net.misses(1, CacheMiss::Excluded), 5);
    }
}

#[test]
fn a_cached_part_of_a_read_is_taken_anew_when_the_rest_has_come_from_the_pcd() {
    let mut net = cached(Place::Centre).start_with_pcds();
    learn(&mut net, "02 03 0000 0040");
    net.forget();
    assert_eq!(ask(&mut net, LONG_READ), long_reply());
    let looked_up = net.port_events(1, |event| matches!(event, PortEvent::CacheRead { .. }));
    assert_eq!((looked_up, net.misses(1, CacheMiss::NotWatched)), (3, 1));
}

#[test]
fn nothing_is_served_while_a_write_waits_behind_a_long_read() {
    let mut net = cached(Place::Centre).start_with_pcds();
    for _ in 0..4 {
        net.send(NEAR, &rtu(READ));
        net.listen(NEAR, secs(1));
    }
    let hits = net.hits(1);
    assert!(hits > 0);
    net.hold(2);
    send(&mut net, 1, LONG_READ);
    send(&mut net, 2, WRITE);
    net.run(ms(300));
    net.send(NEAR, &rtu(READ));
    net.expect_silence(NEAR, ms(300));
    assert_eq!(net.hits(1), hits);
}

#[test]
fn a_write_on_either_bus_ends_the_cached_values_on_both() {
    for place in LINKED {
        // So seldom that only a write can have the site read again.
        let keys = "cache = '10min'\ncache_interval = '3min'";
        let centre = node(1).modbus_tcp(LISTEN).with(keys).port(NEAR, DATA).with("stations = []").with(keys);
        let site = node(2).udp().peer(1).port(FAR, DATA);
        let mut net = connected(Network::start(match place {
            Place::Centre => [with_converter(centre).udp().peer(2).with("stations = { sbus = [2, 3] }"), site],
            _ => [centre.udp().peer(2).with("stations = { sbus = [2], modbus = [2, 3] }"), with_converter(site)],
        }));
        // Only a converter at the centre tells it that the unit and the station are one device.
        let lag = if place == Place::Centre { Duration::ZERO } else { secs(1) };
        net.add_pcds(FAR, [2]);
        learn(&mut net, READ);
        for _ in 0..4 {
            net.send(NEAR, &read(2, 100));
            net.expect(NEAR, &value(200_100));
            net.run(secs(1));
        }
        assert!(net.hits(1) >= 2);
        expect(&mut net, WRITE, WRITTEN);
        net.run(lag);
        net.send(NEAR, &read(2, 100));
        net.expect(NEAR, &value(7));
        expect(&mut net, READ, SEVEN);
        net.run(secs(3));
        assert!(is_cached(&mut net, READ));
        net.send(NEAR, &write_to(2, 100, &[8]));
        net.expect(NEAR, &ACK);
        net.run(lag);
        expect(&mut net, READ, "02 03 04 0000 0008");
    }
}

#[test]
fn a_change_of_meaning_ends_the_cached_values() {
    for place in LINKED {
        for (converter, reply) in
            [("renumber = { 2 = 0 }", "02 03 04 0000 0064"), ("floats = [2]", "02 03 04 7FC0 0000")]
        {
            let mut net =
                Plant { masters: "cache = '10min'\ncache_interval = '3min'", ..Plant::at(place) }.start_with_pcds();
            learn(&mut net, READ);
            Plant { masters: "cache = '10min'\ncache_interval = '3min'", converter, ..Plant::at(place) }
                .reload(&mut net);
            net.run(if place == Place::Site { ms(500) } else { Duration::ZERO });
            expect(&mut net, READ, reply);
        }
    }
}

#[test]
fn renumbering_the_pcds_port_ends_the_cached_values_of_their_units() {
    for place in LINKED {
        let plant = Plant { masters: "cache = '10min'\ncache_interval = '3min'", ..Plant::at(place) };
        let mut net = plant.start_with_pcds();
        learn(&mut net, READ);
        let pcds = &format!("{DATA_PORT}\nrenumber = {{ 2 = 9 }}");
        net.reload(&Plant { pcds, ..plant }.layouts()[1]);
        // The site's notice, the centre's pull and its answer must cross the link.
        net.run(4 * ONE_WAY);
        assert!(!is_cached(&mut net, READ), "{place:?}");
    }
}

/// The PCD has been sent [`WRITE`], and the client waits.
fn write_under_way() -> Network {
    let mut net = Plant::at(Place::Centre).start();
    send(&mut net, 1, WRITE);
    net.expect(FAR, &write_to(2, 100, &[7]));
    net
}

#[test]
#[should_panic(expected = "promise 2 broken")]
fn the_checker_catches_a_converted_write_that_runs_twice() {
    let mut net = write_under_way();
    net.send(FAR, &ACK);
    net.run(ms(100));
    net.forge_frame(FAR, &write_to(2, 100, &[7]));
}

#[test]
#[should_panic(expected = "promise 3 broken")]
fn the_checker_catches_a_write_to_the_wrong_register() {
    write_under_way().forge_frame(FAR, &write_to(2, 200, &[7]));
}

#[test]
#[should_panic(expected = "promise 1 broken")]
fn the_checker_catches_an_acknowledgement_that_no_pcd_gave() {
    write_under_way().forge_tcp_reply(1, client(), 1, &hex(WRITTEN));
}

#[test]
#[should_panic(expected = "promise 1 broken")]
fn the_checker_catches_words_in_the_wrong_order() {
    let mut net = Plant::at(Place::Centre).start_with_pcds();
    send(&mut net, 1, READ);
    net.mute(2);
    net.run(ms(200));
    net.forge_tcp_reply(1, client(), 1, &hex("02 03 04 0DA4 0003"));
}
