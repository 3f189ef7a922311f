//! Requests and replies that must not outlive whoever waited for them.

use farbus::engine::{Order, Verdict};
use farbus::wire::BusId;
use farbus::wire::link::Failure;

use crate::sim::*;

const KEYS: &str = "master_timeout = '1s'\nmaster_sends = 3";
const WRITE: &str = "02 06 0001 0005";

fn gateway() -> Network {
    let centre = node(1).udp().peer(2).with("stations = [2]").modbus_tcp("listen = '0.0.0.0:502'").with(KEYS);
    let mut net = Network::start([centre, site(MODBUS)]);
    net.tcp_connects(1, address(100));
    net
}

#[test]
fn an_operators_write_ends_with_its_command() {
    let mut net = pair(DATA);
    net.cut(1, 2);
    let ticket = net.place_order(1, Order::Query(BusId::SBUS, write(2, 1)));
    net.run(secs(2));
    net.withdraw(1, ticket);
    net.restore();
    net.expect_silence(FAR, secs(15));
    assert_eq!(net.verdict(ticket), Some(&Verdict::Failed(Failure::Overtaken)));
}

#[test]
fn a_write_whose_first_sends_waited_in_a_stall_dies_with_its_master() {
    // The third send is the first that can be forwarded, and its master gives up a second later.
    for (held, runs) in [(ms(700), 1), (ms(1200), 0)] {
        let mut serial = Network::start([centre(DATA).with(KEYS), site(DATA).with("repeats = 0")]);
        serial.stall(1, ms(700), |net| {
            net.send(NEAR, &write(2, 1));
            net.run(secs(1));
            net.send(NEAR, &write(2, 1));
        });
        serial.run(ms(300));
        serial.hold(1);
        serial.send(NEAR, &write(2, 1));

        let mut tcp = gateway();
        tcp.stall(1, ms(700), |net| {
            net.tcp_asks(1, address(100), 1, &hex(WRITE));
            net.run(secs(1));
            net.tcp_asks(1, address(100), 2, &hex(WRITE));
        });
        tcp.run(ms(300));
        tcp.hold(1);
        tcp.tcp_asks(1, address(100), 3, &hex(WRITE));

        for mut net in [serial, tcp] {
            net.run(held);
            net.release(1);
            assert_eq!(net.listen(FAR, secs(5)).len(), runs, "held for {held:?}");
        }
    }
}

#[test]
fn a_clients_resend_that_waits_in_a_stall_does_not_make_its_next_a_new_write() {
    let mut net = gateway();
    net.hold(1);
    net.tcp_asks(1, address(100), 1, &hex(WRITE));
    net.run(ms(300));
    net.stall(1, ms(700), |net| {
        net.run(ms(700));
        net.tcp_asks(1, address(100), 2, &hex(WRITE));
    });
    net.run(ms(300));
    net.tcp_asks(1, address(100), 3, &hex(WRITE));
    net.release(1);
    assert_eq!(net.listen(FAR, secs(5)).len(), 1);
}

#[test]
fn a_slow_reply_does_not_answer_the_next_read_after_a_reload_or_a_restart() {
    let slow = || site(DATA).with("timeout = '3s'");
    let changes: [&dyn Fn(&mut Network); 3] = [
        &|net| net.reload(&slow().with("low_latency = false")),
        &|net| {
            net.reload(&node(2).udp().peer(1).port("spare", DATA));
            net.reload(&slow());
        },
        &|net| net.restart(2),
    ];
    for change in changes {
        let mut net = Network::start([centre(DATA).with("master_timeout = '9s'\nmaster_sends = 1"), slow()]);
        net.cross(NEAR, FAR, &read(2, 1));
        let answer_at = net.now() + ms(2900);
        change(&mut net);
        net.run(ms(500));
        net.send(NEAR, &read(2, 2));
        net.expect_silence(FAR, answer_at - net.now());
        net.send(FAR, &value(111));
        net.expect(FAR, &read(2, 2));
        net.cross(FAR, NEAR, &value(222));
    }
}

#[test]
fn the_last_send_of_a_read_on_a_slow_line_gets_the_reply_that_was_kept_for_it() {
    let keys = "baud = 1200\nmaster_timeout = '300ms'\nmaster_sends = 6";
    let mut net = Network::start([centre(DATA).with(keys), site(DATA).with("timeout = '3s'")]);
    for _ in 0..4 {
        net.send(NEAR, &read(2, 1));
        net.run(ms(300));
    }
    net.send(NEAR, &read(2, 1));
    net.expect(FAR, &read(2, 1));
    net.run(ms(270));
    net.send(FAR, &value(1));
    net.run(ms(20));
    net.send(NEAR, &read(2, 1));
    net.expect(NEAR, &value(1));
}

#[test]
fn a_write_whose_reply_is_damaged_is_not_repeated_but_a_read_is() {
    for (command, reply, repeats) in [(write(2, 1), ACK, 0), (read(2, 1), value(1), 3)] {
        let mut net = pair(DATA);
        net.cross(NEAR, FAR, &command);
        let mut damaged = net.bytes(FAR, &reply);
        damaged[3] ^= 0x40;
        net.send(FAR, &damaged);
        assert_eq!(net.listen(FAR, secs(5)).len(), repeats);
    }
}

#[test]
fn in_break_mode_a_nak_to_a_repeated_read_may_be_the_end_of_a_late_reply_and_is_not_passed_on() {
    let mut net = pair(BREAK);
    net.cross(NEAR, FAR, &read(2, 1));
    net.expect(FAR, &read(2, 1));
    net.send(FAR, &NAK);
    net.expect_silence(NEAR, secs(1));
    net.exchange(NEAR, FAR, &read(2, 2), &NAK);
}
