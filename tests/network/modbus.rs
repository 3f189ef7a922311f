//! What Modbus adds to the rules of polled buses, on a wire and over TCP.

use std::net::SocketAddr;

use farbus::config::Echo;
use farbus::engine::FrameDrop;
use farbus::sim::device::{Meter, Slave};
use farbus::sim::impairment::Impairment;
use farbus::wire::modbus::Unit;

use crate::sim::*;

const READ: &str = "02 03 0007 0001";
const VALUE: &str = "02 03 02 07D7";
const WRITE: &str = "02 06 0001 0005";

fn client(number: u16) -> SocketAddr {
    address(100 + number)
}

fn message(transaction: u16, text: &str) -> Said {
    Said::Message(transaction, hex(text))
}

/// Client 0 is connected to node 1, and the serial bus is at node 2.
fn gateway(keys: &str) -> Network {
    let centre = node(1).udp().peer(2).with("stations = [2, 3]").modbus_tcp("listen = '0.0.0.0:502'").with(keys);
    let mut net = Network::start([centre, site(MODBUS)]);
    net.tcp_connects(1, client(0));
    net
}

/// A serial master at node 1, and a device on Ethernet behind node 2.
fn ethernet_meter() -> (Network, SocketAddr) {
    let site = node(2).udp().peer(1).modbus_tcp(&format!("connect = '{}'", address(50)));
    (Network::start([centre(MODBUS), site]), address(50))
}

#[track_caller]
fn transaction_of(said: Said, text: &str) -> u16 {
    let Said::Message(transaction, _) = said else { panic!("{said:?}") };
    assert_eq!(said, message(transaction, text));
    transaction
}

#[test]
fn only_the_right_unit_and_function_answer() {
    let mut net = pair(MODBUS);
    net.cross(NEAR, FAR, &rtu(READ));
    for wrong in ["03 03 02 0001", "02 04 02 0001", "02 84 02"] {
        net.send(FAR, &rtu(wrong));
        net.expect_silence(NEAR, ms(50));
    }
    net.cross(FAR, NEAR, &rtu("02 83 06"));
    assert_eq!(net.frames_dropped(2, FrameDrop::WrongReply), 3);
}

#[test]
fn a_repeat_to_a_dead_unit_does_not_cost_the_master_its_next_poll() {
    let mut net = pair(MODBUS);
    net.send(NEAR, &rtu("03 03 0007 0001"));
    assert_eq!(net.listen(FAR, secs(1)).len(), 2);
    assert!(net.exchange(NEAR, FAR, &rtu(READ), &rtu(VALUE)) < ms(100));
}

#[test]
fn a_reply_may_begin_with_its_request() {
    let mut net = pair(MODBUS);
    assert!(rtu("02 07 41").starts_with(&rtu("02 07")));
    net.exchange(NEAR, FAR, &rtu("02 07"), &rtu("02 07 41"));
    for _ in 0..20 {
        net.exchange(NEAR, FAR, &rtu(WRITE), &rtu(WRITE));
    }
}

#[test]
fn an_echo_that_is_configured_is_not_the_reply_to_a_write() {
    let mut net = Network::start([centre(MODBUS), site(MODBUS)].map(|node| node.with("echo = true")));
    net.cross(NEAR, FAR, &rtu(WRITE));
    net.expect_silence(NEAR, ms(200));
    net.cross(FAR, NEAR, &rtu(WRITE));
    net.expect_silence(FAR, secs(2));
    assert_eq!(net.wire(FAR).echo, Echo::Heard);
}

#[test]
fn a_write_that_meets_silence_is_not_run_again_unless_the_config_asks() {
    for (keys, runs) in [("", 1), ("repeats = 5", 1), ("repeat_writes = true", 4)] {
        for write in [WRITE, "02 42 01", "02 18 0001"] {
            let mut net = Network::start([centre(MODBUS), site(MODBUS).with(keys)]);
            for _ in 0..3 {
                net.send(NEAR, &rtu(write));
                net.run(secs(1));
            }
            assert_eq!(net.listen(FAR, secs(5)).len(), runs, "{keys}, {write}");
        }
    }
}

#[test]
fn frames_that_a_link_has_squeezed_together_leave_with_their_pauses() {
    let mut net = Network::start([centre(MODBUS), site(MODBUS).with("baud = 1200")]);
    net.hold(1);
    net.send(NEAR, &rtu("00 06 0001 0005"));
    net.run(ms(100));
    net.send(NEAR, &rtu(READ));
    net.release(1);
    let broadcast = net.expect(FAR, &rtu("00 06 0001 0005"));
    assert!(net.expect(FAR, &rtu(READ)).start >= broadcast.end + ms(100));

    let mut net = Network::start([centre(MODBUS).with("baud = 1200"), site(MODBUS).with("baud = 115200")]);
    let silence = net.exchange(NEAR, FAR, &rtu(READ), &rtu(VALUE));
    assert!(silence >= net.wire(NEAR).char_time * 7 / 2, "{silence:?}");
}

#[test]
fn clients_with_many_open_requests_each_get_their_own_answers_on_a_bad_link() {
    let mut net = gateway("");
    net.attach(FAR, Slave::new(Meter::new(Unit(2))));
    net.impair(Impairment { loss: 0.2, duplication: 0.2, jitter: ms(50), ..Impairment::default() });
    for number in 0..4 {
        net.tcp_connects(1, client(number));
        (0..16)
            .for_each(|at| net.tcp_asks(1, client(number), at, &hex(&format!("02 03 {:04X} 0001", 16 * number + at))));
    }
    net.tcp_asks(1, client(0), 16, &hex(WRITE));
    assert_eq!(net.next_said(client(0)), message(16, "02 86 06"));
    net.run(secs(10));
    for number in 0..4 {
        let said = net.take_said(client(number));
        let right = |at| message(at, &format!("02 03 02 {:04X}", 2000 + 16 * number + at));
        assert!(said.len() == 16 && (0..16).all(|at| said.contains(&right(at))), "{said:?}");
    }
}

#[test]
fn each_failure_has_its_exception() {
    let mut net = gateway("master_timeout = '1s'\nmaster_sends = 1");
    let ask = |net: &mut Network, text| {
        let asked = net.now();
        net.tcp_asks(1, client(0), 1, &hex(text));
        let said = net.next_said(client(0));
        assert!(net.now() < asked + secs(1), "the client has given up");
        said
    };
    assert_eq!(ask(&mut net, "09 03 0000 0001"), message(1, "09 83 0A"));
    assert_eq!(ask(&mut net, "00 03 0000 0001"), message(1, "00 83 0A"));
    assert_eq!(ask(&mut net, WRITE), message(1, "02 86 0B"));
    net.unplug(FAR);
    assert_eq!(ask(&mut net, READ), message(1, "02 83 0A"));
    net.cut(1, 2);
    assert_eq!(ask(&mut net, READ), message(1, "02 83 0B"));
}

#[test]
fn a_client_with_one_number_for_all_requests_is_not_taken_to_repeat_itself() {
    let mut net = gateway("");
    net.attach(FAR, Slave::new(Meter::new(Unit(2))));
    for request in [WRITE, WRITE, "00 06 0001 0005", "00 06 0001 0005", WRITE] {
        net.tcp_asks(1, client(0), 0, &hex(request));
        if request == WRITE {
            assert_eq!(net.next_said(client(0)), message(0, WRITE));
        }
    }
    assert_eq!(net.writes(FAR), 5);
}

#[test]
fn a_retry_of_an_open_request_runs_once() {
    let mut net = gateway("");
    net.tcp_asks(1, client(0), 7, &hex(WRITE));
    net.expect(FAR, &rtu(WRITE));
    net.tcp_asks(1, client(0), 7, &hex(WRITE));
    net.send(FAR, &rtu(WRITE));
    net.expect_silence(FAR, secs(2));
    assert_eq!(net.take_said(client(0)), [message(7, WRITE)]);
}

#[test]
fn a_client_that_hangs_up_takes_back_all_but_its_broadcast() {
    let mut net = gateway("");
    net.mute(1);
    net.tcp_asks(1, client(0), 1, &hex(WRITE));
    net.tcp_asks(1, client(0), 2, &hex("00 06 0001 0005"));
    net.tcp_leaves(1, client(0));
    net.restore();
    assert_eq!(net.listen(FAR, secs(5)), [rtu("00 06 0001 0005")]);
    assert_eq!(net.take_said(client(0)), []);
}

#[test]
fn connections_are_bounded_in_number_and_in_idle_time() {
    let mut net = gateway("allow = ['10.0.0.0/20']");
    net.tcp_connects(1, address(5000));
    assert_eq!(net.next_said(address(5000)), Said::HangUp);
    for number in 0..1024 {
        net.run(ms(1));
        net.tcp_connects(1, client(number));
    }
    net.tcp_asks(1, client(0), 1, &hex("09 03 0000 0001"));
    net.next_said(client(0));
    net.tcp_connects(1, client(1024));
    net.tcp_connects(1, client(1025));
    let cut_off =
        |net: &mut Network| (0..=1025).filter(|&it| net.take_said(client(it)) == [Said::HangUp]).collect::<Vec<_>>();
    assert_eq!(cut_off(&mut net), [1, 2], "those that have been silent longest make room");
    net.run(secs(599));
    assert_eq!(net.take_said(client(0)), []);
    net.run(secs(2));
    assert_eq!(net.take_said(client(0)), [Said::HangUp]);
}

#[test]
fn only_its_transaction_answers_a_request_to_an_ethernet_device() {
    let (mut net, meter) = ethernet_meter();
    net.send(NEAR, &rtu(READ));
    net.tcp_accepts(2, meter);
    let transaction = transaction_of(net.next_said(meter), READ);
    net.tcp_answers(2, meter, transaction.wrapping_sub(1), &hex("02 03 02 0BAD"));
    net.expect_silence(NEAR, ms(100));
    net.tcp_answers(2, meter, transaction, &hex(VALUE));
    net.expect(NEAR, &rtu(VALUE));
    net.send(NEAR, &rtu(READ));
    transaction_of(net.next_said(meter), READ);
    assert_eq!(net.next_said(meter), Said::HangUp, "silence closes the connection");
}

#[test]
fn a_write_whose_connection_breaks_is_not_sent_again() {
    let (mut net, meter) = ethernet_meter();
    net.send(NEAR, &rtu(WRITE));
    net.tcp_accepts(2, meter);
    transaction_of(net.next_said(meter), WRITE);
    net.tcp_drops(2, meter);
    net.run(secs(1));
    net.send(NEAR, &rtu(WRITE));
    net.expect_silence(NEAR, secs(3));
    assert_eq!(net.take_said(meter), []);
}

#[test]
fn a_write_that_its_master_gave_up_while_the_node_dialled_is_not_sent() {
    let (mut net, meter) = ethernet_meter();
    net.send(NEAR, &rtu(WRITE));
    net.run(ms(500));
    net.send(NEAR, &rtu(READ));
    net.run(ms(100));
    net.tcp_accepts(2, meter);
    transaction_of(net.next_said(meter), READ);
}

#[test]
fn a_device_that_takes_no_connection_is_dialled_again_for_the_resend() {
    let (mut net, meter) = ethernet_meter();
    net.send(NEAR, &rtu(WRITE));
    net.run(secs(3));
    assert_eq!(net.take_said(meter), [Said::Connect, Said::HangUp]);
    net.send(NEAR, &rtu(WRITE));
    net.tcp_accepts(2, meter);
    transaction_of(net.next_said(meter), WRITE);
}
