//! Writes that come again by another way: through a node's next run, or behind another write.

use std::net::SocketAddr;

use farbus::sim::device::{Meter, Slave};
use farbus::wire::modbus::Unit;

use crate::sim::*;

const KEYS: &str = "master_timeout = '3s'\nmaster_sends = 3";
const ON: &str = "02 06 0001 0001";
const OFF: &str = "02 06 0001 0000";
const NO_RESPONSE: &str = "02 86 0B";

/// A centre that runs again 2 s later, and has met its sites by then.
fn restart_centre(net: &mut Network) {
    net.restart(1);
    net.restore();
    net.run(secs(1));
}

fn serial(protocol: &str, keys: &str) -> Network {
    Network::start([centre(protocol).with(keys), site(protocol).with("timeout = '5s'\nrepeats = 0")])
}

#[test]
fn a_resend_to_the_centres_next_run_gets_the_answer_to_the_first_send() {
    for (bus, keys) in POLLED.iter().filter(|bus| bus.name != IEC101).flat_map(|bus| [(bus, KEYS), (bus, "")]) {
        let (mut net, write, ack) = (serial(bus.name, keys), (bus.write)(2, 1), (bus.ack)(2, 1));
        net.cross(NEAR, FAR, &write);
        net.mute(2);
        net.send(FAR, &ack);
        net.run(ms(900));
        restart_centre(&mut net);
        net.send(NEAR, &write);
        net.expect(NEAR, &ack);
        net.expect_silence(FAR, ms(200));
        net.exchange(NEAR, FAR, &write, &ack);
    }
}

#[test]
fn a_resend_waits_for_a_device_that_is_still_working_on_the_first_send() {
    let mut net = serial(DATA, KEYS);
    net.cross(NEAR, FAR, &write(2, 1));
    net.run(secs(1));
    restart_centre(&mut net);
    net.send(NEAR, &write(2, 1));
    net.expect_silence(FAR, secs(1));
    net.cross(FAR, NEAR, &ACK);
    net.expect_silence(FAR, secs(10));
}

#[test]
fn a_resend_runs_if_the_first_send_never_reached_the_bus() {
    let mut net = serial(DATA, KEYS);
    net.unplug(FAR);
    net.send(NEAR, &write(2, 1));
    net.run(secs(1));
    net.plug_in(FAR);
    restart_centre(&mut net);
    net.exchange(NEAR, FAR, &write(2, 1), &ACK);
}

#[test]
fn a_resend_of_a_write_that_met_silence_does_not_run() {
    for keys in [KEYS, ""] {
        for restarts in [false, true] {
            let mut net = Network::start([centre(DATA).with(keys), site(DATA).with("repeats = 0")]);
            net.cross(NEAR, FAR, &write(2, 1));
            net.run(secs(1));
            if restarts {
                restart_centre(&mut net)
            } else {
                net.run(secs(2))
            }
            for _ in 0..2 {
                net.send(NEAR, &write(2, 1));
                net.expect_silence(FAR, secs(3));
            }
        }
    }
}

#[test]
fn the_same_bytes_are_a_new_write_after_the_series_or_once_the_master_has_gone_on() {
    let sends_once = "master_timeout = '9s'\nmaster_sends = 1";
    for (keys, pause, polls) in [(KEYS, secs(8), false), (KEYS, ms(0), true), (sends_once, ms(0), false)] {
        let mut net = serial(DATA, keys);
        net.exchange(NEAR, FAR, &write(2, 1), &ACK);
        if polls {
            net.exchange(NEAR, FAR, &read(2, 1), &value(1));
        }
        net.run(pause);
        restart_centre(&mut net);
        net.exchange(NEAR, FAR, &write(2, 1), &ACK);
    }
}

#[test]
fn a_resend_fails_once_the_sites_own_master_has_written_to_the_station() {
    let mut net = serial(DATA, KEYS);
    net.cross(NEAR, FAR, &write(2, 1));
    net.mute(2);
    net.send(FAR, &ACK);
    net.run(ms(400));
    net.send(FAR, &write(2, 2));
    net.send(FAR, &ACK);
    net.run(ms(500));
    restart_centre(&mut net);
    net.send(NEAR, &write(2, 1));
    net.expect_silence(FAR, secs(1));
    net.expect_silence(NEAR, secs(1));
}

#[test]
fn a_slave_plus_write_that_was_stored_before_a_crash_is_not_stored_again() {
    let mut net = Network::start([centre(DATA), site(DATA).with("mode = 'slave-plus'").with(KEYS)]);
    net.add_pcds(NEAR, [0]);
    net.cut(1, 2);
    net.send(FAR, &write(0, 1));
    // The ACK waits for the next send, since damage may have been another command.
    net.send(FAR, &b"\xB5\x00\x01\x02\x03\x04".to_vec());
    net.expect_silence(FAR, secs(1));
    net.restart(2);
    net.run(secs(1));
    net.send(FAR, &write(0, 1));
    net.expect(FAR, &ACK);
    net.send(FAR, &write(0, 1));
    net.expect(FAR, &ACK);
    net.restore();
    net.drain_spools(secs(60));
    assert_eq!(net.writes(NEAR), 2);
}

fn socket(host: u16, number: u16) -> SocketAddr {
    SocketAddr::new(ip(host), 40_000 + number)
}

fn gateway() -> Network {
    let centre = node(1).udp().peer(2).with("stations = [2]").modbus_tcp("listen = '0.0.0.0:502'").with(KEYS);
    let mut net = Network::start([centre, site(MODBUS)]);
    net.attach(FAR, Slave::new(Meter::new(Unit(2))));
    net
}

/// A new connection that asks one thing, and what it is told.
fn ask(net: &mut Network, client: SocketAddr, request: &str) -> Said {
    net.tcp_connects(1, client);
    net.tcp_asks(1, client, 1, &hex(request));
    net.next_said(client)
}

/// A client writes ON, and ends before the answer comes.
fn leave_a_write(net: &mut Network) {
    net.tcp_connects(1, socket(100, 0));
    net.tcp_asks(1, socket(100, 0), 1, &hex(ON));
    net.tcp_leaves(1, socket(100, 0));
    net.run(ms(300));
}

#[test]
fn after_another_write_the_same_bytes_are_new_if_their_master_sent_that_and_else_they_fail() {
    for restarts in [false, true] {
        for (writer, reply, runs) in [(100, ON, 3), (101, NO_RESPONSE, 2)] {
            let mut net = gateway();
            leave_a_write(&mut net);
            assert_eq!(ask(&mut net, socket(writer, 1), OFF), Said::Message(1, hex(OFF)));
            if restarts {
                restart_centre(&mut net);
            }
            let said = ask(&mut net, socket(100, 2), ON);
            assert_eq!((said, net.writes(FAR)), (Said::Message(1, hex(reply)), runs), "{writer}, {restarts}");
        }
    }
}

#[test]
fn a_write_whose_answer_has_missed_its_client_behind_another_write_fails_at_every_resend() {
    for hangs_up in [false, true] {
        let (mut net, client, other) = (gateway(), socket(100, 0), socket(101, 0));
        [client, other].into_iter().for_each(|client| net.tcp_connects(1, client));
        net.hold(2);
        net.tcp_asks(1, client, 1, &hex(ON));
        net.tcp_asks(1, other, 1, &hex(OFF));
        net.run(secs(3));
        if hangs_up {
            net.tcp_leaves(1, client);
        } else {
            net.tcp_asks(1, client, 2, &hex(ON));
        }
        net.release(2);
        net.run(secs(3));
        assert_eq!((ask(&mut net, socket(100, 1), ON), net.writes(FAR)), (Said::Message(1, hex(NO_RESPONSE)), 2));
    }
}

#[test]
fn a_resend_fails_if_another_masters_earlier_write_has_run_after_the_first_send() {
    let (mut net, client, other) = (gateway(), socket(100, 0), socket(101, 0));
    [client, other].into_iter().for_each(|client| net.tcp_connects(1, client));
    net.mute(1);
    net.tcp_asks(1, other, 1, &hex(OFF));
    net.run(ms(5));
    net.restore();
    net.tcp_asks(1, client, 1, &hex(ON));
    net.tcp_leaves(1, client);
    assert_eq!(net.listen(FAR, secs(3)), [rtu(ON), rtu(OFF)]);
    assert_eq!((ask(&mut net, socket(100, 1), ON), net.writes(FAR)), (Said::Message(1, hex(NO_RESPONSE)), 2));
}

#[test]
fn a_resend_fails_while_another_masters_broadcast_may_still_wait_at_a_port_of_the_site() {
    let mut net = gateway();
    // With both open at once, the two clients have lanes of their own.
    for (client, request) in [(socket(100, 9), "02 03 0000 0001"), (socket(101, 0), "00 06 0001 0000")] {
        net.tcp_connects(1, client);
        net.tcp_asks(1, client, 1, &hex(request));
    }
    net.run(ms(500));
    leave_a_write(&mut net);
    assert_eq!(ask(&mut net, socket(100, 1), ON), Said::Message(1, hex(NO_RESPONSE)));
}

#[test]
fn a_clients_resend_to_the_centres_next_run_runs_once() {
    let mut net = gateway();
    leave_a_write(&mut net);
    restart_centre(&mut net);
    assert_eq!((ask(&mut net, socket(100, 1), ON), net.writes(FAR)), (Said::Message(1, hex(ON)), 1));
}

#[test]
fn two_writes_that_are_pipelined_and_both_resent_each_run_once() {
    let (mut net, client) = (gateway(), socket(100, 0));
    net.tcp_connects(1, client);
    net.hold(2);
    for (transaction, request, wait) in [(1, ON, 0), (2, OFF, 3000), (3, ON, 0), (4, OFF, 100)] {
        net.tcp_asks(1, client, transaction, &hex(request));
        net.run(ms(wait));
    }
    net.release(2);
    net.run(secs(1));
    let said = vec![Said::Message(3, hex(NO_RESPONSE)), Said::Message(4, hex(OFF))];
    assert_eq!((net.take_said(client), net.writes(FAR)), (said, 2));
}
