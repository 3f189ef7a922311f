//! Ether-S-Bus clients and Ethernet PCDs.

use std::net::SocketAddr;

use farbus::engine::FrameDrop;
use farbus::sim::impairment::Impairment;
use farbus::wire::sbus::Telegram;
use farbus::wire::sbus::ether::{self, Sequence};

use crate::sim::*;

const LISTEN: &str = "listen = '0.0.0.0:5050'";

fn client(number: u16) -> SocketAddr {
    address(100 + number)
}

/// Clients at node 1, and a serial bus at node 2.
fn remote(settings: &str) -> Network {
    let centre = node(1).udp().peer(2).with("stations = [2, 3]").ether("scada").with(LISTEN).with(settings);
    Network::start([centre, site(DATA)])
}

/// A serial master at node 1, and an Ethernet PCD behind node 2.
fn ethernet_pcd() -> Network {
    let site = node(2).udp().peer(1).ether("plc").with(format!("connect = '{}'", address(50)));
    Network::start([centre(DATA), site])
}

#[test]
fn several_clients_with_several_open_requests_each_get_their_own_answers() {
    let mut net = remote("");
    net.add_pcds(FAR, [2]);
    net.impair(Impairment { loss: 0.2, duplication: 0.2, jitter: ms(50), ..Impairment::default() });
    for (number, sequence) in (0..4).flat_map(|number| (0..3).map(move |sequence| (number, sequence))) {
        net.client_asks(client(number), 1, sequence, &read(2, number * 10 + sequence));
    }
    for number in 0..4 {
        let mut replies = net.await_client_replies(client(number), 3);
        replies.sort_by_key(|(sequence, _)| *sequence);
        let right = |sequence| (sequence, value(200_000 + u32::from(number * 10 + sequence)));
        assert_eq!(replies, [0, 1, 2].map(right));
    }
}

#[test]
fn a_clients_writes_run_in_its_order() {
    let mut net = remote("");
    net.impair(Impairment { loss: 0.2, jitter: ms(100), ..Impairment::default() });
    for round in 0..10 {
        let sequences = round * 3..round * 3 + 3;
        sequences.clone().for_each(|sequence| net.client_asks(client(0), 1, sequence, &write(2, sequence.into())));
        for sequence in sequences {
            net.expect(FAR, &write(2, sequence.into()));
            net.send(FAR, &ACK);
        }
        net.await_client_replies(client(0), 3);
    }
}

#[test]
fn a_client_that_moves_to_a_new_socket_does_not_overtake_the_write_that_it_left_behind() {
    for station in [EVERYONE, 2] {
        let mut net = remote("");
        net.add_pcds(FAR, [2]);
        net.mute(1);
        net.client_asks(client(0), 1, 1, &write(station, 1));
        net.run(ms(1));
        net.restore();
        net.client_asks(SocketAddr::new(client(0).ip(), 1000), 1, 2, &write(2, 2));
        net.expect(FAR, &write(station, 1));
        net.expect(FAR, &write(2, 2));
    }
}

#[test]
fn a_retry_runs_once_before_and_after_the_answer() {
    let mut net = remote("");
    net.client_asks(client(0), 1, 7, &write(2, 1));
    net.expect(FAR, &write(2, 1));
    net.client_asks(client(0), 1, 7, &write(2, 1));
    net.send(FAR, &ACK);
    assert_eq!(net.await_client_replies(client(0), 1), [(7, ACK)]);
    net.run(secs(3));
    net.client_asks(client(0), 1, 7, &write(2, 1));
    assert_eq!(net.client_replies(client(0)), [(7, ACK)]);
    net.expect_silence(FAR, secs(1));
}

#[test]
fn the_same_sequence_with_other_bytes_or_much_later_is_another_request() {
    let mut net = remote("");
    net.add_pcds(FAR, [2]);
    for (number, pause) in [(1, 0), (2, 300), (2, 0)] {
        net.client_asks(client(0), 1, 7, &write(2, number));
        assert_eq!(net.await_client_replies(client(0), 1), [(7, ACK)]);
        net.run(secs(pause));
    }
    assert_eq!(net.writes(FAR), 3);
}

#[test]
fn a_client_that_gives_every_request_one_number_reads_fresh_values_and_repeats_writes() {
    // The checker takes the same request under the same number for a resend, also after its reply.
    let mut net = remote("").waiving(Promise::NeverTwiceOrStale);
    for number in 0..3 {
        for (request, reply) in
            [(read(2, 1), value(number)), (read(2, 1), value(!number)), (write(2, 1), ACK), (write(2, 1), ACK)]
        {
            net.client_asks(client(0), 1, 0, &request);
            net.expect(FAR, &request);
            net.send(FAR, &reply);
            assert_eq!(net.await_client_replies(client(0), 1), [(0, reply)]);
        }
    }
}

#[test]
fn a_block_write_that_is_longer_than_a_serial_telegram_reaches_an_ethernet_pcd() {
    let centre = node(1).udp().peer(2).with("stations = [2]").ether("scada").with(LISTEN);
    let mut net =
        Network::start([centre, node(2).udp().peer(1).ether("plc").with(format!("connect = '{}'", address(50)))]);
    let block = command(2, &[hex("A9 FF 01 08"), vec![0x55; 512]].concat());
    net.client_asks(client(0), 1, 1, &block);
    net.run(ms(20));
    assert_eq!(net.take_ether(address(50))[0].1.telegram, Telegram::Command(block));
}

#[test]
fn a_greedy_client_does_not_starve_another() {
    let gateway = node(1).ether("scada").with(LISTEN).port(FAR, DATA).with("stations = [2]");
    for mut net in [Network::start([gateway]), remote("")] {
        net.add_pcds(FAR, [2]);
        (0..1000).for_each(|sequence| net.client_asks(client(0), 1, sequence, &read(2, sequence)));
        net.run(ms(20));
        let asked = net.now();
        net.client_asks(client(1), 1, 0, &read(2, 5000));
        net.await_client_replies(client(1), 1);
        assert!(net.now() - asked < ms(100), "{:?}", net.now() - asked);
        assert!(net.frames_dropped(1, FrameDrop::Busy) > 900);
    }
}

#[test]
fn countless_clients_take_bounded_memory() {
    let memory_after = |clients| {
        let mut net = remote("");
        net.add_pcds(FAR, [2]);
        for number in 0..clients {
            net.client_asks(client(number), 1, 0, &read(2, 1));
            net.run(ms(1));
        }
        net.crash(1) + net.crash(2)
    };
    let (some, many) = (memory_after(2000), memory_after(8000));
    assert!(many < some * 3 / 2, "{some} bytes, then {many}");
}

#[test]
fn only_allowed_clients_are_served() {
    let mut net = remote(&format!("allow = ['{}']", client(0).ip()));
    net.add_pcds(FAR, [2]);
    net.client_asks(client(1), 1, 0, &write(2, 1));
    net.client_asks(client(0), 1, 0, &write(2, 2));
    net.run(secs(1));
    assert_eq!((net.client_replies(client(0)), net.client_replies(client(1))), (vec![(0, ACK)], vec![]));
    assert_eq!((net.writes(FAR), net.frames_dropped(1, FrameDrop::NotAllowed)), (1, 1));
}

#[test]
fn a_read_only_listener_refuses_writes() {
    let mut net = remote("read_only = true");
    net.client_asks(client(0), 1, 1, &write(2, 1));
    assert_eq!(net.client_replies(client(0)), [(1, NAK)]);
    net.expect_silence(FAR, secs(1));
}

#[test]
fn a_silent_or_unknown_station_and_a_broadcast_get_no_reply() {
    let mut net = remote("");
    net.client_asks(client(0), 1, 1, &write(EVERYONE, 1));
    net.client_asks(client(0), 1, 2, &read(2, 1));
    net.client_asks(client(0), 1, 3, &read(99, 1));
    net.expect(FAR, &write(EVERYONE, 1));
    net.run(secs(15));
    assert_eq!(net.client_replies(client(0)), []);
    assert_eq!((net.wire_link_fails(1), net.frames_dropped(1, FrameDrop::NoRoute)), (1, 1));
}

#[test]
fn a_serial_master_polls_an_ethernet_pcd() {
    let mut net = ethernet_pcd();
    net.add_ether_pcd(address(50), 2);
    net.poll_all(NEAR, Master::new([2], Work::Mixed, 100));
    assert_eq!(net.take_ether(address(50)).len(), 100);
}

#[test]
fn an_ethernet_pcds_reply_counts_only_from_its_address_and_with_the_sequence() {
    // The replies are injected, so the checker sees no device give them.
    let mut net = ethernet_pcd().waiving(Promise::NoWrongAnswer);
    net.send(NEAR, &read(2, 1));
    net.run(ms(20));
    let (node, asked) = net.take_ether(address(50)).remove(0);
    let other = Sequence(asked.sequence.0 ^ 1);
    for (from, sequence, answer) in [(50, other, 1), (51, asked.sequence, 2), (50, asked.sequence, 3)] {
        let bytes = ether::Datagram { sequence, telegram: Telegram::Reply(value(answer)) }.emit();
        net.inject(Datagram { sent: net.now(), from: address(from), to: node, bytes });
    }
    net.expect(NEAR, &value(3));
}

#[test]
fn a_silent_ethernet_pcd_is_asked_again_with_the_same_sequence() {
    let mut net = ethernet_pcd();
    net.send(NEAR, &write(2, 1));
    net.expect_silence(NEAR, secs(5));
    let asked = net.take_ether(address(50));
    assert!(asked.len() == 4 && asked.iter().all(|datagram| *datagram == asked[0]), "{asked:?}");
    assert_eq!(net.wire_link_fails(1), 1);
}
