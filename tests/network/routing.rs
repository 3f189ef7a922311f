//! Which request goes where: sites, broadcasts, several masters, ports and buses.

use farbus::engine::FrameDrop;
use farbus::sim::device::{GpioModule, RelayModule};
use farbus::sim::impairment::Impairment;
use farbus::wire::sbus::Reply;

use crate::sim::*;

#[test]
fn each_station_is_reached_at_its_own_site() {
    let mut net = star(DATA);
    net.exchange(NEAR, THIRD, &read(3, 1), &value(3));
    net.exchange(NEAR, FAR, &read(2, 1), &value(2));
    net.expect_silence(FAR, secs(1));
    net.expect_silence(THIRD, ms(0));
}

#[test]
fn polls_of_a_local_slave_and_its_replies_stay_off_the_link() {
    for protocol in [DATA, BREAK] {
        let mut net = pair(protocol);
        net.add_pcds(NEAR, [50]);
        net.poll_all(NEAR, Master::new([50], Work::Reads(2), 50));
        assert_eq!(net.datagrams(), []);
        net.add_pcds(FAR, [2]);
        net.poll_all(NEAR, Master::new([50, 2], Work::Mixed, 100));
    }
}

#[test]
fn a_dead_site_does_not_slow_the_others() {
    let mut net = star(DATA);
    net.add_pcds(THIRD, [3]);
    net.crash(2);
    let score = net.poll(NEAR, Master::new([2, 3], Work::Reads(1), 100));
    assert!(score.good == 50 && score.slowest < ms(60), "{score:?}");
}

#[test]
fn a_broadcast_reaches_every_site_once_and_ahead_of_the_next_poll() {
    let mut net = star(DATA);
    net.impair(Impairment { loss: 0.3, duplication: 0.3, jitter: ms(50), ..Impairment::default() });
    for round in 0..40 {
        net.send(NEAR, &write(EVERYONE, round));
        net.send(NEAR, &read(2, 1));
        net.expect(FAR, &write(EVERYONE, round));
        net.expect(FAR, &read(2, 1));
        net.cross(FAR, NEAR, &value(round));
        net.expect(THIRD, &write(EVERYONE, round));
    }
    for wire in [NEAR, FAR, THIRD] {
        net.expect_silence(wire, secs(15));
    }
}

#[test]
fn a_broadcast_that_is_found_late_lives_from_when_it_was_sent() {
    let mut net = Network::start([centre(BREAK).with("suppress = '2s'"), site(BREAK)]);
    net.hold(1);
    // With no pause between them, neither is known for a frame until the wire falls silent.
    let sent = net.send(NEAR, &write(EVERYONE, 1));
    net.send(NEAR, &write_many(EVERYONE, &[7; 32]));
    net.run(sent + ms(2020) - net.now());
    net.release(1);
    assert_eq!(net.listen(FAR, secs(5)), [net.bytes(FAR, &write_many(EVERYONE, &[7; 32]))]);
}

#[test]
fn two_broadcasts_that_are_alike_are_two() {
    let mut net = pair(DATA);
    net.send(NEAR, &write(EVERYONE, 1));
    net.send(NEAR, &write(EVERYONE, 1));
    assert_eq!(net.listen(FAR, secs(5)).len(), 2);
}

#[test]
fn the_broadcast_that_asks_for_a_station_number_is_answered() {
    pair(DATA).exchange(NEAR, FAR, &command(EVERYONE, &[0x1D]), &Reply::Data(vec![2]));
}

#[test]
fn masters_at_two_nodes_share_a_bus_fairly() {
    let master = |id, wire| node(id).udp().peer(2).with("stations = [2, 3]").port(wire, DATA);
    let mut net = Network::start([master(1, NEAR), master(3, THIRD), node(2).udp().peer(1).peer(3).port(FAR, DATA)]);
    net.add_pcds(FAR, [2, 3]);
    net.add_master(THIRD, Master::new([2, 3], Work::Writes, 1000));
    net.poll_all(NEAR, Master::new([2, 3], Work::Writes, 200));
    let other = net.stop_master(THIRD);
    assert!(other.failed == 0 && other.good.abs_diff(200) < 5, "{other:?}");
    assert_eq!((net.writes(FAR), net.wire(FAR).collisions), (200 + other.good, 0));
}

#[test]
fn masters_on_two_ports_of_one_node_do_not_replace_each_other() {
    let near = centre(DATA).with("stations = []").port(THIRD, BREAK).with("stations = []");
    let mut net = Network::start([near, site(DATA)]);
    net.cross(NEAR, FAR, &read(2, 1));
    net.send(THIRD, &read(2, 1));
    net.run(ms(100));
    net.cross(FAR, NEAR, &value(1));
    net.expect(FAR, &read(2, 1));
    net.cross(FAR, THIRD, &value(2));
}

#[test]
fn no_command_goes_onto_a_bus_whose_own_master_awaits_a_reply() {
    let mut net = pair(DATA);
    net.send(FAR, &read(50, 1));
    net.send(NEAR, &read(2, 1));
    net.expect_silence(FAR, ms(200));
    net.send(FAR, &value(50));
    net.expect(FAR, &read(2, 1));
    net.cross(FAR, NEAR, &value(2));
}

#[test]
fn either_end_may_have_the_master() {
    let mut net = pair(DATA);
    net.exchange(NEAR, FAR, &read(2, 1), &value(2));
    net.exchange(FAR, NEAR, &read(0, 1), &value(0));
}

#[test]
fn masters_that_ask_each_other_at_once_are_not_stuck_for_good() {
    let mut net = pair(DATA);
    net.add_pcds(NEAR, [0]);
    net.add_pcds(FAR, [2]);
    net.start_sending(NEAR, &read(2, 1));
    net.send(FAR, &read(0, 1));
    net.run(secs(15));
    net.poll_all(NEAR, Master::new([2], Work::Reads(1), 10));
}

#[test]
fn ports_of_one_node_reach_each_other_without_a_link() {
    let ports = node(1).port(NEAR, DATA).with("stations = []").port(FAR, BREAK).with("stations = [2]");
    let mut net = Network::start([ports.port(THIRD, DATA).with("stations = [3]")]);
    net.exchange(NEAR, FAR, &read(2, 1), &value(2));
    net.exchange(NEAR, THIRD, &read(3, 1), &value(3));
    net.send(NEAR, &write(EVERYONE, 1));
    net.expect(FAR, &write(EVERYONE, 1));
    net.expect(THIRD, &write(EVERYONE, 1));
    net.expect_silence(NEAR, secs(1));
}

#[test]
fn a_station_that_the_far_node_does_not_have_is_silent() {
    let mut net = Network::start([centre(DATA), site(DATA).with("stations = [2]")]);
    net.send(NEAR, &read(3, 1));
    net.expect_silence(FAR, secs(1));
    net.expect_silence(NEAR, ms(0));
    assert_eq!(net.frames_dropped(1, FrameDrop::NoRoute), 1);
}

#[test]
fn four_buses_with_the_same_address_share_one_link() {
    let buses = [(DATA, "sbus"), (BREAK, "sbus-2"), (DCN, "dcn"), (RAILBUS, "railbus")];
    let with_ports = |layout: Layout, side| {
        let add = |layout: Layout, &(protocol, bus)| {
            layout.port(&format!("{side}-{bus}"), protocol).with(format!("bus = '{bus}'"))
        };
        buses.iter().fold(layout, add)
    };
    let near = node(1).udp().peer(2).with("stations = { sbus = [2], sbus-2 = [2], dcn = [2], railbus = [2] }");
    let far = node(2).udp().peer(1).with("stations = { dcn = [0] }");
    let mut net = Network::start([with_ports(near, NEAR), with_ports(far, FAR)]);
    net.add_pcds("far-sbus", [2]);
    net.add_pcds("far-sbus-2", [2]);
    net.attach("far-dcn", GpioModule::new(2));
    net.attach("far-railbus", RelayModule::new(2));
    net.add_master("near-sbus", Master::new([2], Work::Writes, 30));
    net.add_master("near-sbus-2", Master::new([2], Work::Writes, 20));
    net.send("near-dcn", "/0002:ECHO,hello:XX\r");
    net.send("near-railbus", "RP02R0000");
    net.expect("near-dcn", "/0200:hello:XX\r");
    net.expect("near-railbus", "RP02K000015000000\r\n");
    net.run(secs(5));
    assert_eq!((net.writes("far-sbus"), net.writes("far-sbus-2")), (30, 20));
}

#[test]
fn a_read_only_port_refuses_all_but_known_reads_for_routed_stations() {
    let mut net = Network::start([centre(DATA).with("read_only = true"), site(DATA)]);
    for refused in [write(2, 1), command(2, &[0xE1, 1])] {
        net.send(NEAR, &refused);
        net.expect(NEAR, &NAK);
    }
    for unanswered in [write(EVERYONE, 1), write(50, 1)] {
        net.send(NEAR, &unanswered);
        net.expect_silence(NEAR, secs(1));
    }
    assert_eq!(net.frames_dropped(1, FrameDrop::ReadOnly), 3);
    net.exchange(NEAR, FAR, &read(2, 1), &value(2));
}
