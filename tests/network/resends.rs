//! Network clients that send a write again under a new number, or on a new connection.

use std::net::SocketAddr;
use std::time::Duration;

use farbus::sim::device::{Meter, Slave};
use farbus::wire::modbus::Unit;

use crate::sim::*;

const KEYS: &str = "master_timeout = '1s'\nmaster_sends = 3";
const WRITE: &str = "02 06 0001 0005";
const OTHER_WRITE: &str = "02 06 0001 0006";
const NO_RESPONSE: &str = "02 86 0B";

/// One of several sockets at one address.
fn socket(number: u16) -> SocketAddr {
    SocketAddr::new(ip(100), 40_000 + number)
}

fn message(transaction: u16, text: &str) -> Said {
    Said::Message(transaction, hex(text))
}

fn tcp_centre(listen: &str) -> Layout {
    node(1).udp().peer(2).with("stations = [2]").modbus_tcp(&format!("listen = '{listen}'")).with(KEYS)
}

fn gateway() -> Network {
    let mut net = Network::start([tcp_centre("0.0.0.0:502"), site(MODBUS)]);
    net.tcp_connects(1, socket(0));
    net
}

fn gateway_with_meter() -> Network {
    let mut net = gateway();
    net.attach(FAR, Slave::new(Meter::new(Unit(2))));
    net
}

#[test]
fn resends_under_new_transactions_run_once_and_the_next_write_is_new() {
    let mut net = gateway_with_meter();
    net.hold(2);
    for (transaction, wait) in [(1, 1000), (2, 1000), (3, 200)] {
        net.tcp_asks(1, socket(0), transaction, &hex(WRITE));
        net.run(ms(wait));
    }
    net.release(2);
    net.run(ms(100));
    assert_eq!((net.take_said(socket(0)), net.writes(FAR)), (vec![message(3, WRITE)], 1));
    net.tcp_asks(1, socket(0), 4, &hex(WRITE));
    assert_eq!((net.next_said(socket(0)), net.writes(FAR)), (message(4, WRITE), 2));
}

#[test]
fn resends_on_new_connections_run_once_whichever_way_the_link_fades() {
    for faded in [1, 2] {
        let mut net = gateway_with_meter();
        net.hold(faded);
        for number in 0..2 {
            net.tcp_asks(1, socket(number), 7, &hex(WRITE));
            net.run(secs(1));
            net.tcp_leaves(1, socket(number));
            net.tcp_connects(1, socket(number + 1));
        }
        net.tcp_asks(1, socket(2), 7, &hex(WRITE));
        net.release(faded);
        net.run(secs(5));
        assert_eq!((net.take_said(socket(2)), net.writes(FAR)), (vec![message(7, WRITE)], 1));
    }
}

#[test]
fn an_answer_that_comes_between_two_sends_is_kept_for_the_second() {
    for next in [socket(0), socket(1)] {
        let mut net = gateway_with_meter();
        net.hold(2);
        net.tcp_asks(1, socket(0), 1, &hex(WRITE));
        net.run(secs(1));
        if next != socket(0) {
            net.tcp_leaves(1, socket(0));
            net.tcp_connects(1, next);
        }
        net.release(2);
        net.run(ms(100));
        net.tcp_asks(1, next, 2, &hex(WRITE));
        net.run(secs(1));
        assert_eq!((net.take_said(next), net.writes(FAR)), (vec![message(2, WRITE)], 1));
    }
}

/// For one timeout, other clients connect to a stalled node. It then reads the site's answer before the next request.
fn keep_the_listener_busy(net: &mut Network) {
    for number in 1..=10 {
        net.tcp_connects(1, socket(number));
        net.run(ms(100));
    }
}

#[test]
fn a_resend_of_a_read_that_has_crossed_its_reply_in_a_stall_is_no_new_read() {
    let (mut net, read) = (gateway(), "02 03 0001 0001");
    net.tcp_asks(1, socket(0), 1, &hex(read));
    net.expect(FAR, &rtu(read));
    net.stall(1, ms(200), |net| {
        net.send(FAR, &rtu("02 03 02 0007"));
        keep_the_listener_busy(net);
        net.tcp_asks(1, socket(0), 1, &hex(read));
    });
    net.expect_silence(FAR, secs(1));
    assert_eq!(net.take_said(socket(0)), [message(1, "02 03 02 0007")]);
    net.tcp_asks(1, socket(0), 1, &hex(read));
    net.expect(FAR, &rtu(read));
}

#[test]
fn nor_is_that_of_a_write_a_new_write_even_without_the_keys() {
    let centre = node(1).udp().peer(2).with("stations = [2]").modbus_tcp("listen = '0.0.0.0:502'");
    let mut net = Network::start([centre, site(MODBUS)]);
    net.tcp_connects(1, socket(0));
    net.tcp_asks(1, socket(0), 1, &hex(WRITE));
    net.expect(FAR, &rtu(WRITE));
    net.stall(1, ms(200), |net| {
        net.send(FAR, &rtu(WRITE));
        keep_the_listener_busy(net);
        net.tcp_asks(1, socket(0), 1, &hex(WRITE));
    });
    net.expect_silence(FAR, secs(1));
    assert_eq!(net.take_said(socket(0)), [message(1, WRITE)]);
}

/// How often a write runs that is answered after `delay`, and comes again under the same number `pause` later.
/// It has the number 7, and the client's requests before it have the numbers `earlier`.
fn runs_without_the_keys(earlier: [u16; 2], delay: Duration, pause: Duration) -> u64 {
    let centre = node(1).udp().peer(2).with("stations = [2]").modbus_tcp("listen = '0.0.0.0:502'");
    let mut net = Network::start([centre, site(MODBUS)]);
    net.attach(FAR, Slave::new(Meter::new(Unit(2))));
    net.tcp_connects(1, socket(0));
    for number in earlier {
        net.tcp_asks(1, socket(0), number, &hex("02 03 0001 0001"));
        net.run(secs(1));
    }
    net.take_said(socket(0));
    net.hold(2);
    net.tcp_asks(1, socket(0), 7, &hex(WRITE));
    net.run(delay);
    net.release(2);
    net.run(ms(10));
    assert_eq!(net.take_said(socket(0)), [message(7, WRITE)]);
    net.run(pause);
    net.tcp_asks(1, socket(0), 7, &hex(WRITE));
    net.run(secs(1));
    net.writes(FAR)
}

#[test]
fn a_resend_that_has_crossed_its_reply_on_the_network_is_no_new_write_if_its_client_counts() {
    assert_eq!(runs_without_the_keys([5, 6], secs(1), ms(20)), 1);
}

#[test]
fn a_write_under_the_same_number_runs_again_if_it_cannot_be_a_crossed_resend() {
    assert_eq!(runs_without_the_keys([7, 7], secs(1), ms(20)), 2, "the client has one number for everything");
    assert_eq!(runs_without_the_keys([6, 6], secs(1), ms(20)), 2, "it has one for reads and one for writes");
    assert_eq!(runs_without_the_keys([5, 6], ms(100), ms(20)), 2, "no client's timeout is so short");
    assert_eq!(runs_without_the_keys([5, 6], secs(1), ms(300)), 2, "the reply has long arrived");
}

#[test]
fn a_refusal_that_the_client_has_not_heard_gives_its_resend_no_new_life() {
    let mut net = gateway();
    net.unplug(FAR);
    net.hold(2);
    net.tcp_asks(1, socket(0), 1, &hex(WRITE));
    net.run(secs(1));
    net.tcp_leaves(1, socket(0));
    net.release(2);
    net.run(ms(100));
    net.plug_in(FAR);
    net.hold(1);
    net.tcp_connects(1, socket(1));
    net.tcp_asks(1, socket(1), 2, &hex(WRITE));
    net.run(ms(2400));
    net.release(1);
    net.expect_silence(FAR, secs(3));
}

#[test]
fn a_stored_acknowledgement_is_not_given_after_a_write_by_a_master_on_the_devices_line() {
    for is_overwritten in [false, true] {
        let gateway = node(1).modbus_tcp("listen = '0.0.0.0:502'").with(KEYS).port(FAR, MODBUS);
        let mut net = Network::start([gateway]);
        net.tcp_connects(1, socket(0));
        net.tcp_asks(1, socket(0), 1, &hex(WRITE));
        net.expect(FAR, &rtu(WRITE));
        net.tcp_leaves(1, socket(0));
        net.send(FAR, &rtu(WRITE));
        net.run(ms(500));
        if is_overwritten {
            net.send(FAR, &rtu(OTHER_WRITE));
        }
        net.run(ms(500));
        net.tcp_connects(1, socket(1));
        net.tcp_asks(1, socket(1), 2, &hex(WRITE));
        net.expect_silence(FAR, secs(1));
        assert_eq!(net.take_said(socket(1)), [message(2, if is_overwritten { "02 86 0B" } else { WRITE })]);
    }
}

#[test]
fn a_write_of_unknown_fate_is_not_run_again_until_the_client_has_used_its_sends() {
    let mut net = gateway();
    for (transaction, runs) in [(1, 1), (2, 0), (3, 0), (4, 1)] {
        net.tcp_asks(1, socket(0), transaction, &hex(WRITE));
        assert_eq!(net.next_said(socket(0)), message(transaction, NO_RESPONSE));
        assert_eq!(net.listen(FAR, ms(50)).len(), runs, "send {transaction}");
    }
}

#[test]
fn a_reload_does_not_forget_a_write_that_may_have_run() {
    let mut net = gateway_with_meter();
    net.hold(2);
    net.tcp_asks(1, socket(0), 1, &hex(WRITE));
    net.run(ms(900));
    net.reload(&tcp_centre("10.0.0.1:502"));
    net.run(ms(100));
    net.release(2);
    net.tcp_connects(1, socket(1));
    net.tcp_asks(1, socket(1), 2, &hex(WRITE));
    net.run(secs(1));
    assert_eq!((net.take_said(socket(1)), net.writes(FAR)), (vec![message(2, NO_RESPONSE)], 1));
}

#[test]
fn pipelined_writes_and_those_of_other_clients_each_run() {
    let mut net = gateway_with_meter();
    net.hold(2);
    let sends = [(socket(0), 1, 0), (socket(0), 2, 0), (socket(1), 1, 700), (address(101), 1, 0)];
    [socket(1), address(101)].into_iter().for_each(|client| net.tcp_connects(1, client));
    for (client, transaction, wait) in sends {
        net.tcp_asks(1, client, transaction, &hex(WRITE));
        net.run(ms(wait));
    }
    net.release(2);
    for (client, transaction, _) in sends {
        assert_eq!(net.next_said(client), message(transaction, WRITE));
    }
    assert_eq!(net.writes(FAR), 4);
}

#[test]
fn a_client_that_connects_anew_does_not_overtake_the_write_that_it_left_open() {
    let mut net = gateway();
    net.mute(1);
    net.tcp_asks(1, socket(0), 1, &hex(WRITE));
    net.tcp_leaves(1, socket(0));
    net.run(ms(10));
    net.restore();
    net.tcp_connects(1, socket(1));
    net.tcp_asks(1, socket(1), 2, &hex(OTHER_WRITE));
    assert_eq!(net.listen(FAR, secs(3)), [rtu(WRITE), rtu(OTHER_WRITE)]);
}

#[test]
fn an_ether_clients_resends_under_new_sequences_or_from_new_ports_run_once() {
    for sends in [[(0, 1), (0, 2), (0, 3)], [(0, 1), (1, 1), (2, 1)], [(0, 1), (0, 1), (0, 1)]] {
        let centre = node(1).udp().peer(2).with("stations = [2]").ether("scada").with("listen = '0.0.0.0:5050'");
        let mut net = Network::start([centre.with(KEYS), site(DATA)]);
        net.add_pcds(FAR, [2]);
        net.hold(2);
        for ((number, sequence), wait) in sends.into_iter().zip([1000, 1000, 200]) {
            net.client_asks(socket(number), 1, sequence, &write(2, 1));
            net.run(ms(wait));
        }
        net.release(2);
        let (client, sequence) = (socket(sends[2].0), sends[2].1);
        assert_eq!((net.await_client_replies(client, 1), net.writes(FAR)), (vec![(sequence, ACK)], 1));
        net.client_asks(client, 1, 9, &write(2, 1));
        assert_eq!((net.await_client_replies(client, 1), net.writes(FAR)), (vec![(9, ACK)], 2));
    }
}
