//! Ordinary mistakes. The centre names the true cause and the site, and nothing else.

use farbus::sim::impairment::Impairment;
use farbus::telemetry::status::{Level, Severity};

use crate::sim::*;

const FOR_EVER: u64 = u64::MAX;

/// Node 1 is observed from its start, and the far wire has PCDs 2 and 3.
fn plant(centre: Layout, site: Layout) -> Network {
    let mut net = Network::of([centre, site]);
    net.observe(1);
    net.add_pcds(FAR, [2, 3]);
    net
}

fn polled(centre: Layout, site: Layout, stations: &[u8]) -> Network {
    let mut net = plant(centre, site);
    net.add_master(NEAR, Master::new(stations.to_vec(), Work::Reads(1), FOR_EVER));
    net
}

/// A centre that waits for node 2 to dial in.
fn waiting() -> Layout {
    node(1).udp().caller(2).with("stations = [2, 3]").port(NEAR, DATA).with(PCD)
}

const PCD: &str = "master_timeout = '375ms'\nmaster_sends = 3";

fn standing(net: &mut Network) -> Vec<String> {
    let faults = net.status(1).faults.into_iter().filter(|fault| fault.standing);
    faults.map(|fault| format!("{}: {}", fault.subject, fault.text)).collect()
}

/// Each fault that stands has the parts of one of `wanted`, and the verdict is `level`.
#[track_caller]
pub fn expect(net: &mut Network, level: Level, wanted: &[&str]) {
    let (faults, verdict) = (standing(net), net.status(1).verdict.unwrap());
    let is_told = |parts: &&str| faults.iter().any(|fault| parts.split(" ... ").all(|part| fault.contains(part)));
    assert!(faults.len() == wanted.len() && wanted.iter().all(is_told), "{faults:#?}, and not {wanted:?}");
    assert_eq!(verdict.level, level, "{}", verdict.text);
}

/// No fault has these words, whether it stands or is over.
#[track_caller]
fn never_says(net: &mut Network, words: &str) {
    let faults = net.status(1).faults;
    assert!(faults.iter().all(|fault| !fault.text.contains(words)), "{faults:#?}");
}

#[test]
fn a_normal_start_is_no_outage_and_leaves_no_fault() {
    let mut net = polled(waiting(), site(DATA), &[2, 3]);
    net.crash(2);
    net.watch(secs(20));
    expect(&mut net, Level::Starting, &[]);
    net.boot(2);
    net.watch(secs(10));
    expect(&mut net, Level::Good, &[]);
    assert_eq!(net.status(1).faults, []);
}

#[test]
fn thirty_sites_that_start_on_one_radio_channel_are_no_outage() {
    let centre = (2..32).fold(node(1).radio(), Layout::radio_peer);
    let mut net = Network::of([centre].into_iter().chain((2..32).map(|id| node(id).radio().radio_peer(1))));
    net.observe(1);
    while net.status(1).verdict.unwrap().level == Level::Starting {
        net.watch(secs(5));
    }
    expect(&mut net, Level::Good, &[]);
}

#[test]
fn a_site_that_cannot_connect_is_told_apart_by_what_it_sends() {
    let site = |id, centre| node(id).udp().caller(centre).with(format!("address = '{}'", address(1))).port(FAR, DATA);
    for (centre, site, wanted) in [
        (waiting(), site(2, 1).key(1, 7), "Compare the key files"),
        (waiting(), site(2, 5), "asks for node 5 ... `id = 1`"),
        (waiting().insecure(), site(2, 5).insecure(), "asks for node 5"),
        (waiting(), site(2, 1).insecure(), "with `insecure = true`, but this end has a key"),
        (waiting().insecure(), site(2, 1), "with a key, but this end has `insecure = true`"),
    ] {
        let mut net = plant(centre, site);
        net.watch(secs(10));
        expect(&mut net, Level::Outage, &[&format!("peer node-2: cannot connect ... {wanted}")]);
        if !wanted.contains("key files") {
            never_says(&mut net, "key files");
        }
    }
    let mut net = plant(waiting(), site(7, 1));
    net.watch(secs(60));
    expect(
        &mut net,
        Level::Outage,
        &["link wan: node 7 at ... no [[peer]] has id = 7", "peer node-2: does not answer"],
    );
    never_says(&mut net, "key");
}

#[test]
fn a_copy_of_a_working_sites_config_with_another_key_is_a_second_box() {
    let mut net = plant(waiting(), site(DATA));
    net.add_as(3, &node(2).udp().peer(1).key(1, 7));
    net.watch(secs(60));
    expect(&mut net, Level::Warning, &["peer node-2: another box at"]);
    net.crash(3);
    net.watch(secs(120));
    expect(&mut net, Level::Idle, &[]);
}

#[test]
fn a_peer_that_is_given_a_new_key_is_no_second_box() {
    let mut net = plant(centre(DATA), site(DATA));
    net.watch(secs(20));
    net.reload(&site(DATA).key(1, 7));
    net.watch(secs(90));
    expect(&mut net, Level::Outage, &["peer node-2: ... Compare the key files"]);
    never_says(&mut net, "another box");
}

#[test]
fn neither_restarts_nor_a_slow_or_noisy_path_are_blamed_on_a_config() {
    for impairment in [
        Impairment { delay: secs(4), ..Impairment::default() },
        Impairment { corruption: 0.05, jitter: ms(300), duplication: 0.2, ..Impairment::default() },
    ] {
        let mut net = polled(centre(DATA), site(DATA), &[2]);
        net.impair(impairment);
        for _ in 0..5 {
            net.watch(secs(60));
            net.restart(2);
        }
        ["key", "`id`", "firewall", "does not hear"].into_iter().for_each(|words| never_says(&mut net, words));
    }
}

#[test]
fn a_peer_that_goes_down_is_one_fault_that_says_what_was_seen() {
    type Act = fn(&mut Network);
    let acts: [(Act, _); 3] = [
        (|net| net.shut_down(2), "down. It has signed off"),
        (|net| net.cut(1, 2), "down. Nothing comes back on link wan"),
        (|net| net.mute(1), "down. Its packets arrive, but it does not hear the answers"),
    ];
    for (act, wanted) in acts {
        let mut net = polled(waiting(), site(DATA), &[2, 3]);
        net.watch(secs(10));
        act(&mut net);
        net.watch(secs(90));
        expect(&mut net, Level::Outage, &[wanted]);
        assert_eq!(net.status(1).faults.len(), 1);
        never_says(&mut net, "firewall");
    }
}

#[test]
fn a_site_behind_a_dead_relay_is_put_down_to_the_relay() {
    let mut net = Network::of([node(1).udp().peer(2).peer_via(3, 2), node(2).udp().peer(1).peer(3)]);
    net.add(&node(3).udp().peer(2).peer_via(1, 2));
    net.observe(1);
    net.watch(secs(20));
    net.crash(2);
    net.watch(secs(120));
    expect(&mut net, Level::Outage, &["peer node-2: down", "peer node-3: down. Its relay, node-2, is down."]);
}

#[test]
fn a_dead_backup_is_a_warning_but_one_that_is_slow_to_return_after_a_restart_is_not() {
    let end = |id, peer| node(id).udp().radio().peer(peer).with("backup = { link = 'radio' }");
    let mut net = plant(end(1, 2), end(2, 1).port(FAR, DATA));
    net.watch(secs(60));
    net.restart(2);
    net.watch(secs(240));
    never_says(&mut net, "backup path is down");
    net.air.settings.loss = 1.0;
    net.watch(secs(120));
    expect(&mut net, Level::Warning, &["peer node-2: its backup path is down ... link radio"]);
}

#[test]
fn a_station_that_is_not_routed_is_named_with_the_table_that_it_belongs_in() {
    let mut net = polled(waiting().with("stations = [8, 9]"), site(DATA), &[2, 77, 8, 9, 10]);
    net.add_pcds(NEAR, [9, 10]);
    net.watch(secs(20));
    let wanted = ["station 77: ... no peer lists it", "station 8: is listed under this [[port]] ... move it"];
    expect(&mut net, Level::Outage, &wanted);
    net.add_master(NEAR, Master::new([2], Work::Reads(1), FOR_EVER));
    net.watch(secs(70));
    expect(&mut net, Level::Good, &[]);
}

#[test]
fn a_scan_of_the_masters_own_wire_is_no_fault() {
    let mut net = plant(centre(DATA), site(DATA));
    net.add_master(NEAR, Master::new(50..100, Work::Reads(1), 50));
    net.watch(secs(60));
    assert_eq!(net.status(1).faults, []);
}

#[test]
fn a_site_without_its_adapter_is_one_fault_until_any_of_its_stations_answers() {
    let mut net = polled(waiting(), site(DATA), &[2, 3]);
    net.watch(secs(10));
    net.unplug(FAR);
    net.watch(secs(10));
    expect(&mut net, Level::Outage, &["peer node-2: its port for stations 2, 3 is down"]);
    net.plug_in(FAR);
    net.add_master(NEAR, Master::new([2], Work::Reads(1), FOR_EVER));
    net.watch(secs(70));
    expect(&mut net, Level::Good, &[]);
}

#[test]
fn a_station_that_two_ports_ask_for_is_named_once() {
    let mut net = polled(waiting().port(THIRD, DATA).with(PCD), site(DATA), &[2]);
    net.add_master(THIRD, Master::new([2], Work::Reads(1), FOR_EVER));
    net.watch(secs(10));
    net.unplug(FAR);
    net.watch(secs(10));
    expect(&mut net, Level::Outage, &["peer node-2: its port for station 2 is down"]);
}

#[test]
fn a_site_whose_port_does_not_take_the_station_is_named() {
    for site in [site(DATA).with("stations = [7]"), site(DATA).with("bus = 'sbus-2'")] {
        let mut net = polled(waiting(), site, &[2]);
        net.watch(secs(10));
        expect(&mut net, Level::Outage, &["peer node-2: takes no requests for station 2"]);
    }
}

#[test]
fn a_dead_station_is_named_with_its_site_and_the_master_is_not_blamed() {
    for keys in ["", PCD] {
        let centre = node(1).udp().peer(2).with("stations = [2, 4]").port(NEAR, DATA).with(keys);
        let mut net = polled(centre, site(DATA), &[2, 4]);
        net.watch(secs(30));
        expect(&mut net, Level::Outage, &["station 4: WIRE_LINK_FAIL, the device at node-2"]);
        never_says(&mut net, "gave up before");
    }
}

#[test]
fn a_master_that_is_too_hasty_for_the_link_is_named_whether_or_not_it_pauses() {
    for (keys, pause) in [("", ms(2)), ("", secs(2)), (PCD, ms(2)), (PCD, secs(2))] {
        let mut net = plant(centre(DATA).with(keys), site(DATA));
        net.delay(ms(650));
        net.watch(secs(10));
        net.add_master(NEAR, Master { pause, ..Master::new([2], Work::Reads(1), FOR_EVER) });
        net.watch(secs(30));
        assert_eq!(net.score(NEAR).good, 0);
        expect(&mut net, Level::Outage, &["peer node-2: ... station 2 ... Raise the master's timeout"]);
    }
}

#[test]
fn polls_that_fail_now_and_then_turn_the_verdict() {
    let mut net = plant(waiting(), site(DATA));
    net.add_master(NEAR, Master { pause: ms(500), ..Master::new([2, 3], Work::Reads(1), FOR_EVER) });
    for _ in 0..5 {
        net.watch(secs(5));
        net.cut(1, 2);
        net.run(secs(2));
        net.restore();
    }
    net.watch(secs(5));
    let verdict = net.status(1).verdict.unwrap();
    assert!(verdict.level == Level::Warning && verdict.text.contains("requests had no answer"), "{verdict:?}");
}

#[test]
fn a_master_in_another_protocol_is_named_and_the_wire_is_not_blamed() {
    let in_mode = |protocol| {
        let net = Network::of([centre(protocol)]);
        net.bytes(NEAR, &read(2, 100))
    };
    for (port, frame, master) in [
        (DATA, [&[0][..], &in_mode(BREAK)].concat(), BREAK),
        (BREAK, in_mode(DATA), DATA),
        (RAILBUS, in_mode(DATA), DATA),
        (DATA, b"/0002:PING:XX\r".to_vec(), DCN),
        (DCN, in_mode(DATA), DATA),
        (DATA, hex("02 03 00 00 00 01 84 39"), "modbus-rtu"),
        (BREAK, hex("02 03 00 00 00 01 84 39"), "modbus-rtu"),
        (DATA, hex("10 49 02 4B 16"), "iec101"),
        (DATA, hex("10 49 02 00 4B 16"), "iec101"),
        (MODBUS, b":020300000001FA\r\n".to_vec(), "modbus-ascii"),
        (MODBUS, hex("3A 30 B2 30 33 30 30 30 30 30 30 30 B1 C6 41 8D 0A"), "modbus-ascii"),
        (MODBUS, hex("00 01 00 00 00 06 02 03 00 00 00 01"), "Modbus TCP"),
    ] {
        let mut net = plant(centre(port), site(DATA));
        for _ in 0..6 {
            net.send(NEAR, &frame);
            net.run(ms(400));
        }
        net.watch(secs(5));
        expect(&mut net, Level::Outage, &[&format!("port near: hears good {master} requests")]);
        never_says(&mut net, "termination");
    }
}

#[test]
fn only_damage_among_good_frames_is_put_down_to_the_wiring() {
    let mut net = plant(centre(DATA), site(DATA));
    for _ in 0..10 {
        net.send(NEAR, &hex("F8 80 00 78 FE 1E E0"));
        net.run(ms(400));
    }
    net.watch(secs(5));
    expect(&mut net, Level::Outage, &["port near: hears nothing but damaged frames ... 9600 baud"]);
    never_says(&mut net, "termination");
    net.poll_all(NEAR, Master::new([2], Work::Reads(1), 5));
    net.watch(secs(5));
    net.send(NEAR, &net.damaged(NEAR, &read(2, 1)));
    net.watch(secs(5));
    expect(&mut net, Level::Good, &[]);
    assert!(net.status(1).faults[0].text.contains("termination"));
}

#[test]
fn a_network_port_gets_no_advice_on_wires() {
    let centre = node(1).udp().peer(2).with("stations = [2]").ether("scada").with("listen = '0.0.0.0:5050'");
    let site = node(2).udp().peer(1).ether("plc").with(format!("connect = '{}'", address(50)));
    let mut net = Network::of([centre, site]);
    net.observe(1);
    let (from, to) = (address(100), std::net::SocketAddr::new(ip(1), 5050));
    for sequence in 0..6 {
        net.inject(Datagram { from, to, bytes: b"GET / HTTP/1.1".to_vec(), sent: net.now() });
        net.watch(secs(5));
        net.client_asks(from, 1, 2 * sequence, &read(2, 1));
        net.client_asks(from, 1, 2 * sequence + 1, &read(77, 1));
    }
    expect(&mut net, Level::Outage, &["station 2: WIRE_LINK_FAIL", "station 77: a client asks for it"]);
    ["wir", "baud", "termination"].into_iter().for_each(|words| never_says(&mut net, words));
}

#[test]
fn a_master_with_another_address_size_is_named_with_the_key() {
    for (own, frame, other) in [(1, "10 49 02 00 4B 16", 2), (2, "10 49 02 4B 16", 1)] {
        let mut net = plant(centre(IEC101).with(format!("address_bytes = {own}")), site(DATA));
        for _ in 0..6 {
            net.send(NEAR, &hex(frame));
            net.run(ms(400));
        }
        net.watch(secs(5));
        expect(&mut net, Level::Outage, &[&format!("requests that are good with `address_bytes = {other}`")]);
    }
}

#[test]
fn frames_that_come_in_pieces_are_put_down_to_the_gap() {
    for protocol in [DATA, MODBUS, IEC101] {
        let mut net = plant(centre(protocol).with("gap = '10ms'"), site(DATA));
        let frame = match protocol {
            DATA => net.bytes(NEAR, &read(2, 100)),
            MODBUS => rtu("02 03 00 00 00 01"),
            _ => hex("10 49 02 4B 16"),
        };
        for _ in 0..10 {
            for (piece, pause) in [(&frame[..3], ms(100)), (&frame[3..], ms(900))] {
                net.send(NEAR, &piece.to_vec());
                net.run(pause);
            }
        }
        net.watch(secs(5));
        expect(&mut net, Level::Outage, &["port near: good requests come in pieces ... `gap`"]);
    }
}

#[test]
fn a_bus_that_expects_no_answers_is_green_only_once_frames_pass_both_ways() {
    let mut net = Network::of([centre(DCN), site(DCN)]);
    net.observe(1);
    net.watch(secs(5));
    net.send(NEAR, "/0002:PING:XX\r");
    net.watch(secs(5));
    expect(&mut net, Level::Idle, &[]);
    net.send(NEAR, "/0002:PING:XX\r");
    net.run(ms(100));
    net.send(FAR, "/0200:PING:XX\r");
    net.watch(secs(5));
    expect(&mut net, Level::Good, &[]);
}

#[test]
fn a_sites_report_of_a_missing_adapter_ends_with_the_first_answer() {
    let mut net = plant(waiting().with("[metrics]\npeer_health = '10min'"), site(DATA));
    net.unplug(FAR);
    net.watch(secs(20));
    expect(&mut net, Level::Outage, &["peer node-2: reports a port that is not open"]);
    net.plug_in(FAR);
    net.add_master(NEAR, Master::new([2], Work::Reads(1), FOR_EVER));
    net.watch(secs(10));
    expect(&mut net, Level::Good, &[]);
}

/// As [`polled`], and the site sends its notes.
fn polled_with_notes(site: Layout, stations: &[u8]) -> Network {
    let mut net = polled(node(1).udp().peer(2).with("stations = [2, 3, 4]").port(NEAR, DATA), site, stations);
    net.observe(2);
    net
}

#[test]
fn a_wrong_address_is_told_from_a_line_on_which_nothing_answers() {
    let mut net = polled_with_notes(site(DATA).with("baud = 19200"), &[2, 4]);
    net.watch(secs(30));
    expect(&mut net, Level::Outage, &["station 4: ... stayed silent ... Other stations on its line answer"]);
    assert_eq!(logged("port near, station 4: WIRE_LINK_FAIL").len(), 1);
    net.switch_off(FAR, 2);
    net.watch(secs(60));
    let wanted = "at 19200 baud ... A and B ... `parity` ... `farbus scan --detect --at node-2`";
    expect(&mut net, Level::Outage, &[wanted, wanted]);
}

#[test]
fn a_centre_that_restarts_is_told_again_what_the_site_hears() {
    let mut net = polled_with_notes(site(DATA), &[4]);
    net.watch(secs(900));
    net.restart(1);
    net.observe(1);
    net.watch(secs(40));
    expect(&mut net, Level::Outage, &["station 4: ... as the site hears it"]);
}

#[test]
fn damage_at_a_site_is_named_for_a_converted_pcd_and_for_an_outstation() {
    let converter = "[[port]]\nname = 'pcds'\nprotocol = 'modbus-to-sbus'\nstations = [20]\nrenumber = { 20 = 2 }";
    let converting = node(1).udp().peer(2).with("stations = { sbus = [2] }").port(NEAR, MODBUS).with("stations = []");
    for (layouts, read) in [
        ([converting.with(converter), site(DATA).with("repeats = 0")], rtu("14 03 0000 0002")),
        (
            [
                node(1).udp().peer(2).with("stations = [20]").port(NEAR, MODBUS),
                node(2).udp().peer(1).port(FAR, DATA).with("repeats = 0").with(converter),
            ],
            rtu("14 03 0000 0002"),
        ),
        ([centre(DNP3), site(DNP3)], dnp3(0xC4, 2, 0, &hex("C0 C1 01 3C 02 06"))),
    ] {
        let mut net = Network::start(layouts);
        [1, 2].into_iter().for_each(|id| net.observe(id));
        for _ in 0..7 {
            net.send(NEAR, &read);
            net.next_frame(FAR);
            net.send(FAR, &hex("05 64 78 FE 1E E0 11 22 33 44"));
            net.watch(secs(15));
        }
        expect(&mut net, Level::Outage, &["gave only damaged replies ... as the site hears it ... two devices"]);
        never_says(&mut net, "power");
    }
}

#[test]
fn a_managed_site_says_that_a_port_is_down_which_nobody_asks() {
    let site = node(2).udp().peer(1).with("manage = true\nkey_file = 'own'").port(FAR, DATA).port(THIRD, MODBUS);
    let centre = node(1).udp().peer(2).with("key_file = 'own'\nstations = [2]").port(NEAR, DATA);
    let mut net = polled(centre, site, &[2]);
    net.observe(2);
    net.watch(secs(20));
    net.unplug(THIRD);
    net.watch(secs(10));
    expect(&mut net, Level::Outage, &["peer node-2: reports a port that is not open"]);
    net.plug_in(THIRD);
    net.watch(secs(10));
    expect(&mut net, Level::Good, &[]);

    net.unplug(THIRD);
    net.watch(secs(10));
    net.restart(2);
    // A simulated node starts with all its adapters.
    net.unplug(THIRD);
    net.observe(2);
    for _ in 0..10 {
        net.watch(secs(5));
        assert_eq!(net.status(1).verdict.unwrap().level, Level::Outage);
    }
    net.plug_in(THIRD);
    net.restart(2);
    net.observe(2);
    net.watch(secs(90));
    expect(&mut net, Level::Good, &[]);
}

#[test]
fn a_standby_that_is_down_is_only_a_warning_while_its_primary_is_up() {
    let primary = centre(DATA).peer(9).with("standby_for = 1");
    let mut net = polled(primary, site(DATA).peer(9).with("standby_for = 1"), &[2]);
    net.observe(2);
    net.watch(secs(60));
    expect(&mut net, Level::Warning, &["peer node-9: does not answer, so no standby can take over"]);
    let status = net.status(2);
    assert_eq!(status.verdict.unwrap().text, "Working, but the standby \"node-9\" is down");
    assert_eq!(status.faults[0].severity, Severity::Warning);
    net.crash(1);
    net.watch(secs(300));
    let status = net.status(2);
    assert_eq!(status.verdict.unwrap().text, "2 peers down");
    assert!(status.faults.iter().filter(|fault| fault.standing).all(|fault| fault.severity == Severity::Critical));
}
