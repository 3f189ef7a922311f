//! Two centres: node 1 with the wire `NEAR`, and its standby with the wire `SPARE`.

use std::net::SocketAddr;
use std::time::Duration;

use farbus::config::RadioMode;
use farbus::engine::{FrameDrop, PeerEvent};
use farbus::sim::device::{Meter, Slave};
use farbus::wire::modbus::Unit;

use crate::sim::*;

const KEYS: &str = "master_timeout = '3s'\nmaster_sends = 3";
const SENDS_ONCE: &str = "master_timeout = '9s'\nmaster_sends = 1";
const SLAVE_PLUS: &str = "mode = 'slave-plus'";
const ON: &str = "02 06 0001 0001";
const OFF: &str = "02 06 0001 0000";
const NO_RESPONSE: &str = "02 86 0B";
/// Each centre with its wire, and then the other.
const EITHER_WAY: [[(u16, &str); 2]; 2] = [[(1, NEAR), (STANDBY, SPARE)], [(STANDBY, SPARE), (1, NEAR)]];

/// A centre that node 2 calls from behind NAT.
fn linked(id: u16, protocol: &str) -> Layout {
    centre_of_pair(id).udp().partner_of(id).caller(2).with(stations(protocol, "2, 3"))
}

fn calling(protocol: &str) -> Layout {
    node(2).udp().peer(1).with(stations(protocol, "0")).peer(STANDBY).standing_by().port(FAR, protocol)
}

fn start(layouts: impl IntoIterator<Item = Layout>) -> Network {
    let mut net = Network::start(layouts);
    net.run(secs(2));
    net
}

fn serial(protocol: &str, at_centres: &str, at_site: &str) -> Network {
    let centre = |(id, wire)| linked(id, protocol).port(wire, protocol).with(at_centres);
    start(EITHER_WAY[0].map(centre).into_iter().chain([calling(protocol).with(at_site)]))
}

fn gateways(keys: &str) -> Network {
    let centre = |id| linked(id, MODBUS).modbus_tcp("listen = '0.0.0.0:502'").with(keys);
    let mut net = start([centre(1), centre(STANDBY), calling(MODBUS)]);
    net.attach(FAR, Slave::new(Meter::new(Unit(2))));
    net
}

fn socket(host: u16, number: u16) -> SocketAddr {
    SocketAddr::new(ip(host), 40_000 + number)
}

fn send(net: &mut Network, centre: u16, client: SocketAddr, request: &str) {
    net.tcp_connects(centre, client);
    net.tcp_asks(centre, client, 1, &hex(request));
}

/// A new connection asks one thing, and must be told `reply`.
#[track_caller]
fn ask(net: &mut Network, centre: u16, client: SocketAddr, request: &str, reply: &str) {
    send(net, centre, client, request);
    assert_eq!(net.next_said(client), Said::Message(1, hex(reply)));
    net.tcp_leaves(centre, client);
}

/// A client writes ON, and is gone before the answer comes.
fn leave_a_write(net: &mut Network, centre: u16) {
    send(net, centre, socket(100, 0), ON);
    net.tcp_leaves(centre, socket(100, 0));
    net.run(ms(300));
}

#[test]
fn a_serial_masters_resend_through_the_other_centre_gets_the_answer_to_the_first_send() {
    for bus in POLLED.iter().filter(|bus| bus.name != IEC101) {
        for [(first, from), (_, to)] in EITHER_WAY {
            let (mut net, write, ack) = (serial(bus.name, KEYS, ""), (bus.write)(2, 1), (bus.ack)(2, 1));
            net.cross(from, FAR, &write);
            net.crash(first);
            net.send(FAR, &ack);
            net.run(secs(3));
            net.send(to, &write);
            net.expect(to, &ack);
            net.expect_silence(FAR, ms(200));
            net.exchange(to, FAR, &write, &ack);
        }
    }
}

#[test]
fn a_clients_resend_through_the_other_centre_runs_once_and_its_next_writes_run() {
    for (keys, [(first, _), (second, _)]) in [KEYS, ""].into_iter().flat_map(|keys| EITHER_WAY.map(|way| (keys, way))) {
        let mut net = gateways(keys);
        leave_a_write(&mut net, first);
        for (number, request, runs) in [(1, ON, 1), (2, OFF, 2), (3, ON, 3), (4, ON, 4)] {
            ask(&mut net, second, socket(100, number), request, request);
            assert_eq!(net.writes(FAR), runs);
        }
    }
}

#[test]
fn a_clients_broadcast_that_is_resent_through_the_other_centre_runs_once_and_is_acknowledged_unless_overwritten() {
    const ALL_ON: &str = "00 06 0001 0001";
    for (between, said) in [(None, vec![Said::Message(1, hex(ALL_ON))]), (Some(OFF), vec![])] {
        let mut net = gateways(KEYS);
        send(&mut net, 1, socket(100, 0), ALL_ON);
        net.tcp_leaves(1, socket(100, 0));
        net.run(ms(300));
        between.into_iter().for_each(|write| ask(&mut net, 1, socket(101, 0), write, write));
        send(&mut net, STANDBY, socket(100, 1), ALL_ON);
        net.run(secs(2));
        assert_eq!(net.take_said(socket(100, 1)), said);
        assert_eq!(net.writes(FAR), between.map_or(1, |_| 2));
    }
}

#[test]
fn a_resend_waits_for_a_device_that_is_still_working_on_the_first_send() {
    let mut net = serial(DATA, KEYS, "timeout = '5s'");
    net.cross(NEAR, FAR, &write(2, 1));
    net.crash(1);
    net.run(secs(3));
    net.send(SPARE, &write(2, 1));
    net.expect_silence(FAR, secs(1));
    net.cross(FAR, SPARE, &ACK);
    net.expect_silence(FAR, secs(10));
}

#[test]
fn a_resend_takes_the_place_of_a_first_send_that_still_waits_for_the_bus() {
    let mut net = serial(DATA, KEYS, "timeout = '5s'");
    net.cross(SPARE, FAR, &read(3, 1));
    net.send(NEAR, &write(2, 1));
    net.run(ms(100));
    net.crash(1);
    net.run(secs(3));
    net.send(SPARE, &write(2, 1));
    net.run(ms(100));
    net.send(FAR, &value(1));
    net.expect(FAR, &write(2, 1));
    net.cross(FAR, SPARE, &ACK);
    net.expect_silence(FAR, secs(10));
}

#[test]
fn a_first_send_that_arrives_after_its_resend_does_not_run() {
    for [(first, _), (second, _)] in EITHER_WAY {
        let mut net = gateways(KEYS);
        net.hold(first);
        leave_a_write(&mut net, first);
        ask(&mut net, second, socket(100, 1), ON, ON);
        net.release(first);
        net.run(secs(1));
        assert_eq!(net.writes(FAR), 1);
        ask(&mut net, second, socket(100, 2), ON, ON);
        assert_eq!(net.writes(FAR), 2);
    }
}

#[test]
fn after_another_write_a_resend_is_new_if_its_master_sent_that_and_else_it_fails() {
    for (writer, reply, runs) in [(100, ON, 3), (101, NO_RESPONSE, 2)] {
        let mut net = gateways(KEYS);
        leave_a_write(&mut net, 1);
        ask(&mut net, STANDBY, socket(writer, 1), OFF, OFF);
        ask(&mut net, STANDBY, socket(100, 2), ON, reply);
        assert_eq!(net.writes(FAR), runs);
    }
}

#[test]
fn the_writes_of_a_master_that_sends_once_are_never_merged_however_fast_it_changes_centres() {
    let mut net = gateways(SENDS_ONCE);
    for number in 0..200 {
        ask(&mut net, EITHER_WAY[usize::from(number % 2)][0].0, socket(100, number), ON, ON);
    }
    assert_eq!(net.writes(FAR), 200);
}

#[test]
fn a_write_that_the_other_centre_has_overtaken_is_refused() {
    for (keys, late) in [(KEYS, ON), (SENDS_ONCE, ON), (SENDS_ONCE, "00 06 0001 0001")] {
        for [(first, _), (second, _)] in EITHER_WAY {
            let mut net = gateways(keys);
            net.hold(first);
            send(&mut net, first, socket(100, 0), late);
            net.run(ms(300));
            ask(&mut net, second, socket(100, 1), OFF, OFF);
            net.release(first);
            assert_eq!(net.listen(FAR, secs(10)), [rtu(OFF)]);
            assert_eq!(net.frames_dropped(first, FrameDrop::Overtaken), 1);
        }
    }
}

#[test]
fn a_write_that_is_overtaken_while_it_waits_for_the_bus_is_refused() {
    let centre = |id| linked(id, MODBUS).modbus_tcp("listen = '0.0.0.0:502'").with(SENDS_ONCE);
    let (mut net, client) = (start([centre(1), centre(STANDBY), calling(MODBUS)]), socket(100, 0));
    let (read, value) = ("03 03 0000 0001", rtu("03 03 02 0000"));
    send(&mut net, 1, client, read);
    net.tcp_asks(1, client, 2, &hex(read));
    net.tcp_asks(1, client, 3, &hex(ON));
    net.run(ms(300));
    send(&mut net, STANDBY, socket(100, 1), OFF);
    for _ in 0..2 {
        net.expect(FAR, &rtu(read));
        net.send(FAR, &value);
    }
    net.expect(FAR, &rtu(OFF));
    net.send(FAR, &rtu(OFF));
    net.expect_silence(FAR, secs(10));
}

/// The site takes the two centres for unrelated peers.
fn strangers() -> Network {
    let centre = |id| linked(id, MODBUS).modbus_tcp("listen = '0.0.0.0:502'").with(KEYS);
    let mut net = start([centre(1), centre(STANDBY), site(MODBUS).peer(STANDBY)]);
    net.attach(FAR, Slave::new(Meter::new(Unit(2))));
    net
}

#[test]
#[should_panic(expected = "runs twice")]
fn the_checker_notices_a_resend_that_runs_again_through_the_other_centre() {
    let mut net = strangers();
    leave_a_write(&mut net, 1);
    ask(&mut net, STANDBY, socket(100, 1), ON, ON);
}

#[test]
#[should_panic(expected = "runs after a newer request")]
fn the_checker_notices_a_write_that_runs_after_a_newer_one_through_the_other_centre() {
    let mut net = strangers();
    net.hold(1);
    leave_a_write(&mut net, 1);
    ask(&mut net, STANDBY, socket(100, 1), OFF, OFF);
    net.release(1);
    net.run(secs(1));
}

#[test]
fn a_site_that_restarts_does_not_run_a_write_that_its_earlier_run_may_have_seen_overtaken() {
    let mut net = gateways(SENDS_ONCE);
    net.part(1, 2);
    net.run(secs(20));
    send(&mut net, 1, socket(100, 0), ON);
    net.run(ms(300));
    ask(&mut net, STANDBY, socket(100, 1), OFF, OFF);
    net.restart(2);
    net.restore();
    assert_eq!(net.listen(FAR, secs(10)), [rtu(OFF)]);
    assert_eq!(net.frames_dropped(1, FrameDrop::Overtaken), 1);
}

#[test]
fn a_cached_value_follows_a_write_through_the_other_centre() {
    for [(reader, reads), (_, writes)] in EITHER_WAY {
        let mut net = serial(DATA, "cache = '30s'\ncache_interval = '10s'", "");
        net.add_pcds(FAR, [2]);
        net.poll_all(reads, Master { pause: ms(500), ..Master::new([2], Work::Scan(&[9100], 0), 10) });
        net.forget();
        net.send(writes, &write_to(2, 9100, &[77]));
        net.expect(writes, &ACK);
        net.run(ms(300));
        net.send(reads, &read(2, 9100));
        net.expect(reads, &value(77));
        assert_eq!(net.hits(reader), 1);
    }
}

#[test]
fn a_sites_master_is_answered_by_the_primary_while_that_is_up() {
    let mut net = serial(DATA, "", "");
    net.exchange(FAR, NEAR, &read(0, 1), &value(1));
    net.shut_down(1);
    net.run(ms(100));
    net.exchange(FAR, SPARE, &read(0, 1), &value(2));
    net.boot(1);
    net.settle();
    net.exchange(FAR, NEAR, &read(0, 1), &value(3));
    net.expect_silence(SPARE, secs(1));
}

#[test]
fn a_site_that_meets_the_standby_first_waits_a_moment_for_the_primary() {
    let mut net = serial(DATA, "", "");
    net.part(1, 2);
    net.restart(2);
    net.wait(secs(1), |net| net.sees(2, STANDBY));
    net.send(FAR, &write(0, 1));
    net.restore();
    net.expect(NEAR, &write(0, 1));
}

fn report(net: &mut Network, wire: &str, number: u32) {
    net.send(wire, &write(0, number));
    net.expect(wire, &ACK);
}

#[test]
fn stored_writes_move_to_the_standby_in_order_within_one_life() {
    let mut net = serial(DATA, "", SLAVE_PLUS);
    [NEAR, SPARE].into_iter().for_each(|wire| net.add_pcds(wire, [0]));
    report(&mut net, FAR, 1);
    net.drain_spools(secs(1));
    net.crash(1);
    [2, 3].into_iter().for_each(|number| report(&mut net, FAR, number));
    net.drain_spools(secs(12));
    assert_eq!(net.listen(SPARE, secs(1)), [2, 3].map(|number| net.bytes(SPARE, &write(0, number))));
    net.boot(1);
    net.settle();
    report(&mut net, FAR, 4);
    net.drain_spools(secs(1));
    assert_eq!((net.writes(NEAR), net.writes(SPARE)), (2, 2));
}

#[test]
fn a_stored_write_moves_only_when_its_request_to_the_first_centre_has_died() {
    for restarts in [false, true] {
        let mut net = serial(DATA, "", SLAVE_PLUS);
        [NEAR, SPARE].into_iter().for_each(|wire| net.add_pcds(wire, [0]));
        net.hold(2);
        [1, 2].into_iter().for_each(|number| report(&mut net, FAR, number));
        let delayed = net.seize(2);
        net.part(1, 2);
        if restarts {
            net.restart(2);
        }
        net.expect_silence(SPARE, secs(9));
        assert!(!net.sees(2, 1));
        delayed.into_iter().for_each(|datagram| net.inject(datagram));
        net.drain_spools(secs(5));
        assert_eq!((net.writes(NEAR), net.writes(SPARE)), (1, 2));
        assert_eq!(net.excuses().0.get(&Excuse::StoredWriteMoved), Some(&1));
    }
}

/// A frame from the master at `master` for outstation `station`, and one in the other direction.
fn dnp3_frames(master: u16, station: u16) -> [Vec<u8>; 2] {
    [dnp3(0xC4, station, master, &hex("C0 C1 01")), dnp3(0x44, master, station, &hex("C0 F0 82 8000"))]
}

/// For each posted protocol: a command, a frame that a device sends unasked, and a frame's life.
fn posted() -> [(&'static str, [Vec<u8>; 2], Duration); 3] {
    [
        (DNP3, dnp3_frames(0, 2), secs(3)),
        (DCN, ["/0002:RY1,T:XX\r", "/0200:ALARM:XX\r"].map(Vec::from), ms(11_500)),
        (RAW, ["TOGGLE", "ALARM"].map(Vec::from), secs(3)),
    ]
}

#[test]
fn what_a_device_sends_unasked_goes_to_the_centre_that_is_served_or_else_to_the_one_that_is_up() {
    for (protocol, [command, alarm], _) in posted() {
        let mut net = serial(protocol, "", "");
        net.cross(FAR, NEAR, &alarm);
        net.cross(SPARE, FAR, &command);
        net.run(secs(100));
        net.cross(FAR, SPARE, &alarm);
        net.crash(STANDBY);
        net.run(secs(16));
        net.cross(FAR, NEAR, &alarm);
        net.boot(STANDBY);
        net.cross(NEAR, FAR, &command);
        net.crash(1);
        net.run(secs(16));
        net.cross(FAR, SPARE, &alarm);
        [NEAR, SPARE].into_iter().for_each(|wire| net.expect_silence(wire, secs(1)));
    }
}

#[test]
fn a_posted_bus_changes_centres_after_a_life_of_silence_or_when_the_served_one_is_down() {
    for (protocol, [command, _], life) in posted() {
        for [(_, first), (second, other)] in EITHER_WAY {
            let mut net = serial(protocol, "", "");
            net.cross(first, FAR, &command);
            net.run(life - ms(500));
            net.send(other, &command);
            net.expect_silence(FAR, ms(600));
            assert_eq!(net.frames_dropped(second, FrameDrop::OtherCentre), 1);
            net.cross(other, FAR, &command);
            net.send(first, &command);
            net.expect_silence(FAR, ms(500));
            net.shut_down(second);
            net.cross(first, FAR, &command);
        }
    }
}

#[test]
fn each_pair_of_dnp3_addresses_has_its_own_centre() {
    let mut net = serial(DNP3, "", "");
    let ([first, first_answer], [other_station, its_answer]) = (dnp3_frames(0, 2), dnp3_frames(0, 3));
    let [other_master, answer_for_it] = dnp3_frames(7, 2);
    net.exchange(NEAR, FAR, &first, &first_answer);
    net.exchange(SPARE, FAR, &other_station, &its_answer);
    net.exchange(SPARE, FAR, &other_master, &answer_for_it);
    net.cross(FAR, NEAR, &first_answer);
    [NEAR, SPARE].into_iter().for_each(|wire| net.expect_silence(wire, secs(1)));
}

#[test]
fn each_iec101_station_has_its_own_centre_and_both_ends_name_the_refusal() {
    let (mut net, bus) = (serial(IEC101, KEYS, ""), POLLED.iter().find(|bus| bus.name == IEC101).unwrap());
    [2, STANDBY].into_iter().for_each(|id| net.observe(id));
    net.exchange(NEAR, FAR, &(bus.read)(2), &(bus.value)(2, 1));
    net.exchange(SPARE, FAR, &(bus.read)(3), &(bus.value)(3, 2));
    net.send(SPARE, &(bus.read)(2));
    net.expect_silence(FAR, secs(9));
    assert_eq!(net.peer_events(2, &PeerEvent::NotServed("iec101".parse().unwrap())), 1);
    for id in [2, STANDBY] {
        let faults = net.status(id).faults;
        assert!(matches!(&faults[..], [fault] if fault.text.contains("stop one of the two masters")), "{faults:?}");
    }
    net.exchange(SPARE, FAR, &(bus.read)(2), &(bus.value)(2, 3));
}

#[test]
fn the_refusal_of_a_centre_stands_at_both_ends_for_as_long_as_it_goes_on() {
    let posted = posted().map(|(protocol, [command, _], _)| (protocol, command));
    for (protocol, command) in posted.into_iter().chain([(IEC101, hex("10 49 02 4B 16"))]) {
        for [(_, served), (refused, other)] in EITHER_WAY {
            let mut net = serial(protocol, if protocol == IEC101 { KEYS } else { "" }, "");
            [2, refused].into_iter().for_each(|id| net.observe(id));
            let standing = |net: &mut Network, time| {
                net.watch(time);
                [2, refused].map(|id| {
                    net.status(id).faults.iter().any(|fault| fault.standing && fault.text.contains("two masters"))
                })
            };
            for round in 1..=8 {
                net.cross(served, FAR, &command);
                if protocol == IEC101 {
                    net.cross(FAR, served, &hex("10 0B 02 0D 16"));
                }
                net.send(other, &command);
                assert_eq!(standing(&mut net, secs(10)), [round >= 3; 2], "{protocol}, round {round}");
            }
            assert_eq!(standing(&mut net, secs(70)), [false; 2], "{protocol}");
        }
    }
}

#[test]
fn a_site_behind_nat_is_followed_to_a_new_address_by_both_centres() {
    let mut net = serial(DATA, "", "");
    net.move_to(2, ip(200));
    net.run(secs(11));
    for wire in [NEAR, SPARE] {
        net.exchange(wire, FAR, &read(2, 1), &value(1));
    }
}

#[test]
fn a_reload_that_brings_the_standby_leaves_the_primary_served() {
    let centre = |(id, wire)| linked(id, DATA).port(wire, DATA);
    let mut net = Network::of(EITHER_WAY[0].map(centre).into_iter().chain([site(DATA)]));
    net.run(secs(5));
    net.exchange(NEAR, FAR, &write(2, 1), &ACK);
    net.reload(&calling(DATA));
    net.run(secs(5));
    net.exchange(FAR, NEAR, &read(0, 1), &value(1));
    net.exchange(SPARE, FAR, &write(2, 2), &ACK);
}

fn two_centres(sites: u8) -> Crowd {
    Crowd { centres: Centres::Two, ..Crowd::of(sites) }
}

/// A master on each of `wires` polls all stations without a pause, for two minutes. Returns their polls in a second.
fn rates<const N: usize>(net: &mut Network, crowd: &Crowd, wires: [&str; N]) -> [f64; N] {
    for wire in wires {
        net.add_master(wire, Master::new(crowd.stations(), Work::Reads(2), u64::MAX).patient());
    }
    net.run(secs(120));
    wires.map(|wire| {
        let score = net.stop_master(wire);
        assert_eq!(score.failed, 0, "{crowd:?} {wire}: {score:?}");
        score.per_second()
    })
}

#[test]
fn either_centre_has_most_of_a_radio_channel_while_the_other_is_idle_or_dead() {
    let many = setting("FARBUS_SITES").map_or(12, |sites| sites as u8);
    for crowd in [
        two_centres(1),
        two_centres(3),
        two_centres(many),
        Crowd { mode: RadioMode::Api, ..two_centres(many) },
        Crowd { hill: Hill::Relay, ..two_centres(many) },
        Crowd { hill: Hill::Repeater, ..two_centres(6) },
    ] {
        let [alone] = rates(&mut Crowd { centres: Centres::One, ..crowd.clone() }.start(), &crowd, [NEAR]);
        let mut net = crowd.start();
        let ([primary], [standby]) = (rates(&mut net, &crowd, [NEAR]), rates(&mut net, &crowd, [SPARE]));
        let both = rates(&mut net, &crowd, [NEAR, SPARE]);
        net.crash(1);
        let [survivor] = rates(&mut net, &crowd, [SPARE]);
        let shares = [primary, standby, survivor, both[0], both[1]].map(|rate| (100.0 * rate / alone).round());
        println!(
            "{} sites, {:?}, {:?}: {alone:.1} polls a second, and {shares:?}%",
            crowd.sites, crowd.hill, crowd.mode
        );
        assert!(
            crowd.sites > 12
                || shares.into_iter().zip([75.0, 75.0, 55.0, 10.0, 10.0]).all(|(share, least)| share >= least),
            "{crowd:?}: {shares:?}"
        );
    }
}

#[test]
fn backlogs_on_a_radio_reach_the_centre_that_is_up_while_the_standby_polls() {
    for hill in [Hill::Centre, Hill::Relay] {
        let mut net = Crowd { hill, ..two_centres(6) }.start();
        net.add_master(SPARE, Master::new([2], Work::Reads(2), u64::MAX).patient());
        for (logger, first) in [(LOGGER, 0), (SPARE_LOGGER, 50)] {
            for (number, site) in (0..5).flat_map(|number| (3..=7).map(move |site| (number, site))) {
                report(&mut net, &Crowd::reporter(site), 100 * u32::from(site) + first + number);
            }
            net.drain_spools(secs(120));
            assert_eq!(net.writes(logger), 25);
            if logger == LOGGER {
                net.crash(1);
            }
        }
        assert_eq!(net.stop_master(SPARE).failed, 0);
    }
}

#[test]
fn a_resend_through_the_standby_runs_once_behind_a_relay_and_on_a_radio() {
    for hill in [Hill::Centre, Hill::Relay, Hill::Repeater] {
        let mut net = Crowd { hill, port: KEYS, ..two_centres(3) }.start();
        net.cross(NEAR, &Crowd::bus(2), &write(2, 1));
        net.crash(1);
        net.run(secs(3));
        net.send(SPARE, &write(2, 1));
        net.expect(SPARE, &ACK);
        assert_eq!(net.writes(&Crowd::bus(2)), 1);
    }
}

#[test]
fn a_site_that_knows_only_the_primary_is_served_on_a_radio_that_the_standby_uses() {
    let mut net = two_centres(4).start();
    net.reload(Crowd::of(4).layouts().iter().find(|layout| layout.id() == 2).unwrap());
    net.add_master(SPARE, Master::new(3..=5, Work::Reads(2), u64::MAX).patient());
    net.poll_all(NEAR, Master { pause: ms(500), ..Master::new([2], Work::Writes, 50).patient() });
    (0..5).for_each(|number| report(&mut net, &Crowd::reporter(2), 1000 + number));
    net.drain_spools(secs(120));
    assert_eq!((net.writes(LOGGER), net.stop_master(SPARE).failed), (5, 0));
}

#[test]
fn a_standby_that_misses_a_site_which_the_primary_reaches_is_a_fault_there_until_it_does() {
    let mut net = Network::new(1);
    let centre = |(id, wire)| linked(id, DATA).port(wire, DATA);
    EITHER_WAY[0].map(centre).iter().for_each(|layout| net.add(layout));
    [1, STANDBY].into_iter().for_each(|id| net.observe(id));
    let misses_sites = |net: &mut Network| {
        net.watch(secs(90));
        let status = net.status(1);
        let stands = status.faults.iter().any(|fault| fault.standing && fault.text.contains("does not reach 1 of"));
        assert_eq!(status.partner.unwrap().in_step, Some(!stands));
        stands
    };
    assert!(!misses_sites(&mut net), "the site is down for both");
    net.add(&node(2).udp().peer(1).port(FAR, DATA));
    assert!(misses_sites(&mut net));
    net.reload(&calling(DATA));
    assert!(!misses_sites(&mut net));
}
