//! A Modbus TCP client's write to unit 0, which no device answers.

use crate::sim::*;

const KEYS: &str = "master_timeout = '1s'\nmaster_sends = 3";
const BROADCAST: &str = "00 06 0001 0005";
const READ: &str = "02 03 0000 0001";
const VALUE: &str = "02 03 02 0007";

fn gateway(keys: &str) -> Network {
    let centre = node(1).udp().peer(2).with("stations = [2]").modbus_tcp("listen = '0.0.0.0:502'").with(keys);
    let mut net = Network::start([centre, site(MODBUS)]);
    net.tcp_connects(1, address(100));
    net
}

fn send(net: &mut Network, transaction: u16, request: &str) {
    net.tcp_asks(1, address(100), transaction, &hex(request));
}

#[test]
fn a_client_that_waits_is_acknowledged_as_a_device_would() {
    let several = ("00 10 0001 0002 04 0005 0006", "00 10 0001 0002");
    for (keys, (request, reply)) in [("", (BROADCAST, BROADCAST)), (KEYS, several)] {
        let mut net = gateway(keys);
        for transaction in [1, 2] {
            send(&mut net, transaction, request);
            assert_eq!(net.listen(FAR, ms(450)), [rtu(request)]);
            assert_eq!(net.take_said(address(100)), [Said::Message(transaction, hex(reply))]);
        }
    }
}

#[test]
fn the_resends_of_a_client_that_waits_on_a_slow_link_run_once() {
    for (keys, transactions) in [("", [7, 7, 7]), (KEYS, [7, 7, 7]), (KEYS, [5, 6, 7])] {
        let mut net = gateway(keys);
        net.hold(2);
        for (transaction, wait) in transactions.into_iter().zip([1000, 1000, 100]) {
            send(&mut net, transaction, BROADCAST);
            net.run(ms(wait));
        }
        net.release(2);
        assert_eq!(net.listen(FAR, secs(5)), [rtu(BROADCAST)]);
        assert_eq!(net.take_said(address(100)), [Said::Message(7, hex(BROADCAST))]);
    }
}

#[test]
fn two_resends_that_have_waited_for_a_stalled_centre_run_nothing_again() {
    for transactions in [[7, 7], [8, 9]] {
        let mut net = gateway(KEYS);
        send(&mut net, 7, BROADCAST);
        net.expect(FAR, &rtu(BROADCAST));
        net.run(ms(50));
        net.stall(1, ms(50), |net| {
            for (transaction, other) in transactions.into_iter().zip([101, 111]) {
                // The node turns to its timers before it has read past these.
                (other..other + 9).for_each(|other| net.tcp_connects(1, address(other)));
                net.run(ms(900));
                send(net, transaction, BROADCAST);
            }
        });
        net.expect_silence(FAR, secs(5));
    }
}

#[test]
fn a_resend_that_meets_a_restarted_centre_runs_once_and_the_next_broadcast_runs() {
    let mut net = gateway(KEYS);
    send(&mut net, 1, BROADCAST);
    net.expect(FAR, &rtu(BROADCAST));
    net.restart(1);
    net.run(ms(900));
    net.tcp_connects(1, address(100));
    for (transaction, runs) in [(1, vec![]), (2, vec![rtu(BROADCAST)])] {
        send(&mut net, transaction, BROADCAST);
        assert_eq!(net.listen(FAR, ms(600)), runs);
        assert_eq!(net.take_said(address(100)), [Said::Message(transaction, hex(BROADCAST))]);
    }
}

#[test]
fn a_client_that_does_not_wait_gets_no_reply_and_each_of_its_broadcasts_runs() {
    for (keys, transactions) in [("", [1, 1, 1]), (KEYS, [1, 1, 1]), (KEYS, [1, 2, 3])] {
        let mut net = gateway(keys);
        for transaction in &transactions[..2] {
            send(&mut net, *transaction, BROADCAST);
            assert_eq!(net.listen(FAR, ms(200)), [rtu(BROADCAST)]);
        }
        send(&mut net, transactions[2], READ);
        net.expect(FAR, &rtu(READ));
        net.send(FAR, &rtu(VALUE));
        net.run(secs(5));
        assert_eq!(net.take_said(address(100)), [Said::Message(transactions[2], hex(VALUE))]);
    }
}

#[test]
fn a_client_that_pipelines_is_acknowledged_whatever_it_sends_meanwhile() {
    let mut net = gateway(KEYS);
    [(1, READ), (2, BROADCAST), (3, READ)]
        .into_iter()
        .for_each(|(transaction, request)| send(&mut net, transaction, request));
    net.expect(FAR, &rtu(READ));
    net.send(FAR, &rtu(VALUE));
    net.run(ms(100));
    assert_eq!(net.take_said(address(100)), [Said::Message(1, hex(VALUE)), Said::Message(2, hex(BROADCAST))]);
}
