//! Devices behind a port with `connect`, with the habits that real ones have.

use std::net::SocketAddr;
use std::time::Duration;

use farbus::engine::FrameDrop;
use farbus::telemetry::status::StationState;

use crate::sim::*;

const READ: &str = "02 03 0007 0001";
const VALUE: &str = "02 03 02 07D7";
const WRITE: &str = "02 06 0001 0005";
const BROADCAST: &str = "00 06 0001 0005";
const ONE_SEND: &str = "master_timeout = '1s'\nmaster_sends = 1";

fn device() -> SocketAddr {
    address(50)
}

/// A serial master at node 1, and the device behind node 2. Both nodes are observed.
fn plant(master: &str, keys: &str) -> Network {
    let site = node(2).udp().peer(1).modbus_tcp(&format!("connect = '{}'", device())).with(keys);
    let mut net = Network::start([centre(MODBUS).with(master), site]);
    net.observe(1);
    net.observe(2);
    net
}

/// The transaction with which `request` reaches the device.
#[track_caller]
fn arrives(net: &mut Network, request: &str) -> u16 {
    let Said::Message(transaction, message) = net.next_said(device()) else { panic!("no request") };
    assert_eq!(message, hex(request));
    transaction
}

#[track_caller]
fn ask(net: &mut Network, request: &str) -> u16 {
    net.send(NEAR, &rtu(request));
    arrives(net, request)
}

#[track_caller]
fn ask_anew(net: &mut Network, request: &str) -> u16 {
    net.send(NEAR, &rtu(request));
    net.tcp_accepts(2, device());
    arrives(net, request)
}

#[track_caller]
fn answer(net: &mut Network, transaction: u16, reply: &str) {
    net.tcp_answers(2, device(), transaction, &hex(reply));
    net.expect(NEAR, &rtu(reply));
}

fn connected(master: &str, keys: &str) -> Network {
    let mut net = plant(master, keys);
    let transaction = ask_anew(&mut net, READ);
    answer(&mut net, transaction, VALUE);
    net
}

#[test]
fn a_write_takes_its_connection_with_it_when_it_times_out_or_its_master_gives_up() {
    for (master, keys, within) in [("", "timeout = '300ms'", ms(300)), (ONE_SEND, "timeout = '10s'", secs(1))] {
        let mut net = plant(master, keys);
        ask_anew(&mut net, WRITE);
        net.run(within);
        assert_eq!(net.take_said(device()), [Said::HangUp], "{keys}");
    }
    let mut net = connected("", "timeout = '10s'");
    ask(&mut net, WRITE);
    net.run(ms(500));
    net.send(NEAR, &rtu(READ));
    net.run(ms(100));
    assert_eq!(net.take_said(device()), [Said::HangUp, Said::Connect]);
}

#[test]
fn the_pauses_hold_for_masters_and_for_the_cache() {
    let mut net = plant("cache = '30s'\ncache_interval = '100ms'", "connect_delay = '700ms'\nturnaround = '250ms'");
    net.send(NEAR, &rtu(READ));
    net.tcp_accepts(2, device());
    let (mut since, mut pause) = (net.now(), ms(700));
    // The master asks three times, and all further reads are the cache's.
    for number in 0..10 {
        let transaction = arrives(&mut net, READ);
        assert!(net.now() - since >= pause, "read {number} came after {:?}", net.now() - since);
        net.tcp_answers(2, device(), transaction, &hex(VALUE));
        (since, pause) = (net.now(), ms(250));
        if number < 2 {
            net.expect(NEAR, &rtu(VALUE));
            net.send(NEAR, &rtu(READ));
        }
    }
}

#[test]
fn an_ethernet_pcd_gets_its_turnaround() {
    let site = node(2).udp().peer(1).ether("plc").with(format!("connect = '{}'\nturnaround = '200ms'", device()));
    let mut net = Network::start([centre(DATA), site]);
    net.add_ether_pcd(device(), 2);
    let [first, second] = [1, 2].map(|register| {
        net.send(NEAR, &read(2, register));
        net.next_frame(NEAR).start
    });
    assert!(second - first >= ms(200), "{:?}", second - first);
}

/// Polls 40 times. `answers` says whether the device answers, by the number of its connection, the age of that,
/// and the number of the request on it. Returns whether the last poll was answered, and the number of connections.
fn poll(request: &str, reply: &str, answers: impl Fn(usize, Duration, usize) -> bool) -> (bool, usize) {
    let mut net = plant("master_timeout = '400ms'\nmaster_sends = 1", "timeout = '200ms'");
    let (mut opened, mut connections, mut heard, mut is_answered) = (None, 0, 0, false);
    for _ in 0..40 {
        net.send(NEAR, &rtu(request));
        if opened.is_none() {
            net.tcp_accepts(2, device());
            (opened, connections, heard) = (Some(net.now()), connections + 1, 0);
        }
        is_answered = false;
        for _ in 0..50 {
            net.run(ms(10));
            for said in net.take_said(device()) {
                let (Said::Message(transaction, _), Some(since)) = (said, opened) else {
                    opened = None;
                    continue;
                };
                heard += 1;
                is_answered = answers(connections, net.now() - since, heard);
                if is_answered {
                    net.tcp_answers(2, device(), transaction, &hex(reply));
                }
            }
        }
    }
    (is_answered, connections)
}

#[test]
fn a_device_that_misses_early_requests_is_not_locked_out() {
    assert_eq!(poll(READ, VALUE, |_, age, _| age > ms(1500)), (true, 1));
    assert_eq!(poll(READ, VALUE, |_, _, number| number > 2), (true, 1));
    assert_eq!(poll(WRITE, WRITE, |_, age, _| age > secs(1)), (true, 3));
}

#[test]
fn a_dead_connection_is_replaced() {
    assert_eq!(poll(READ, VALUE, |connection, _, _| connection > 1), (true, 2));
    assert_eq!(poll(READ, VALUE, |connection, _, number| connection > 1 || number < 4), (true, 2));
    assert_eq!(poll(READ, VALUE, |connection, _, number| connection > 1 || number == 2), (true, 2));
}

#[test]
fn transaction_0_answers_only_where_it_cannot_be_a_late_reply() {
    let mut net = plant(ONE_SEND, "timeout = '300ms'");
    ask_anew(&mut net, "02 03 0001 0001");
    net.run(secs(1));
    ask(&mut net, READ);
    net.tcp_answers(2, device(), 0, &hex("02 03 02 0BAD"));
    net.expect_silence(NEAR, secs(1));
    net.send(NEAR, &rtu(READ));
    assert_eq!(net.next_said(device()), Said::HangUp);
    net.tcp_accepts(2, device());
    arrives(&mut net, READ);
    answer(&mut net, 0, VALUE);
    ask(&mut net, READ);
    answer(&mut net, 0, VALUE);
}

#[test]
fn an_answer_to_a_broadcast_is_no_fault_and_no_reply() {
    for is_blank in [false, true] {
        for is_slow in [false, true] {
            let number = |transaction| if is_blank { 0 } else { transaction };
            let mut net = connected("", "");
            let broadcast = ask(&mut net, BROADCAST);
            let next = is_slow.then(|| ask(&mut net, READ));
            net.tcp_answers(2, device(), number(broadcast), &hex("02 86 02"));
            let next = next.unwrap_or_else(|| ask(&mut net, READ));
            answer(&mut net, number(next), VALUE);
            assert_eq!((net.status(2).faults, net.take_said(device())), (vec![], vec![]));
        }
    }
    let mut net = connected("", "");
    ask(&mut net, BROADCAST);
    ask(&mut net, WRITE);
    net.tcp_answers(2, device(), 0, &hex("02 86 02"));
    net.expect_silence(NEAR, secs(1));
}

fn state(net: &mut Network, id: u16) -> StationState {
    net.status(id).stations[0].state
}

#[test]
fn a_station_that_its_gateway_cannot_reach_is_not_up_at_either_node() {
    for exception in ["02 83 0A", "02 83 0B"] {
        let mut net = connected("", "");
        for (reply, wanted) in [(exception, StationState::Silent), ("02 83 02", StationState::Answering)] {
            let transaction = ask(&mut net, READ);
            answer(&mut net, transaction, reply);
            for id in [1, 2] {
                assert_eq!(state(&mut net, id), wanted);
                let [fault] = &net.status(id).faults[..] else { panic!("not one fault") };
                assert!(fault.text.contains("its gateway") && fault.standing == (reply == exception), "{fault:?}");
                assert_eq!(net.wire_link_fails(id), 0);
            }
        }
    }
}

#[test]
fn a_station_that_its_gateway_cannot_reach_waits_behind_the_others() {
    let gateway = node(2).modbus_tcp(&format!("connect = '{}'", device()));
    let mut net =
        Network::start([gateway.with("[[port]]\nname = 'scada'\nprotocol = 'modbus-tcp'\nlisten = '0.0.0.0:502'")]);
    let (client, live) = (address(100), "03 03 0007 0001");
    net.tcp_connects(2, client);
    for (transaction, request) in (1..).zip([READ, "02 03 0008 0001", live]) {
        net.tcp_asks(2, client, transaction, &hex(request));
    }
    net.tcp_accepts(2, device());
    let transaction = arrives(&mut net, READ);
    net.tcp_answers(2, device(), transaction, &hex("02 83 0B"));
    assert_eq!(net.next_said(client), Said::Message(1, hex("02 83 0B")));
    arrives(&mut net, live);
}

#[test]
fn the_cache_serves_nothing_of_a_station_that_its_gateway_cannot_reach() {
    let mut net = plant("cache = '30s'", "");
    net.send(NEAR, &rtu(READ));
    net.tcp_accepts(2, device());
    let serve = |net: &mut Network, reply: Option<&str>| {
        for _ in 0..100 {
            net.run(ms(10));
            for said in net.take_said(device()) {
                let Said::Message(transaction, request) = said else { continue };
                let reply = reply.filter(|_| request == hex(READ)).unwrap_or(VALUE);
                net.tcp_answers(2, device(), transaction, &hex(reply));
            }
        }
    };
    let other = "02 03 0008 0001";
    serve(&mut net, None);
    for request in [READ, other].repeat(5) {
        net.send(NEAR, &rtu(request));
        serve(&mut net, None);
    }
    let hits = net.hits(1);
    assert!(hits > 0);
    (0..5).for_each(|_| serve(&mut net, Some("02 83 0B")));
    net.send(NEAR, &rtu(other));
    serve(&mut net, Some("02 83 0B"));
    assert_eq!(net.hits(1), hits);
}

#[test]
fn a_refused_identification_may_repeat_its_interface_type() {
    let request = "02 2B 0E 01 00";
    for refusal in ["02 AB 01", "02 AB 0E 01"] {
        let mut net = pair(MODBUS);
        assert!(net.exchange(NEAR, FAR, &rtu(request), &rtu(refusal)) < ms(30));
        assert_eq!(net.frames_dropped(2, FrameDrop::BadCrc), 0);
        let mut net = plant("", "");
        let transaction = ask_anew(&mut net, request);
        answer(&mut net, transaction, refusal);
    }
}
