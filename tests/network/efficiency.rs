//! What a poll costs, and how fast polls go on a bad link.

use std::time::Duration;

use farbus::sim::device::{Meter, Slave as Attached};
use farbus::sim::impairment::Impairment;
use farbus::wire::modbus::Unit;

use crate::sim::*;

const POLLS: u64 = 500;

/// A pair whose wires take no time, on a link with a round trip of 40 ms.
fn fast_pair(loss: f64) -> Network {
    let mut net = pair(DATA);
    net.wire(NEAR).char_time = ms(0);
    net.wire(FAR).char_time = ms(0);
    net.add_slaves(FAR, [2], &Slave { answer_time: ms(0), ..Slave::default() });
    net.impair(Impairment { loss, delay: ms(20), ..Impairment::default() });
    net
}

/// Polls a second, and datagrams a poll.
fn measure(net: &mut Network) -> (f64, f64) {
    net.forget();
    let score = net.poll_all(NEAR, Master { pause: ms(0), ..Master::new([2], Work::Reads(2), POLLS).patient() });
    let figures = (score.per_second(), net.datagrams().len() as f64 / POLLS as f64);
    println!("{:.1} polls/s, {:.2} datagrams each", figures.0, figures.1);
    figures
}

#[test]
fn reading_two_registers_is_two_datagrams_within_the_byte_budget() {
    let keyed = [centre(DATA), site(DATA)];
    for (layouts, budget) in [(keyed.clone().map(Layout::insecure), 54), (keyed, 86)] {
        let mut net = Network::start(layouts);
        net.add_pcds(FAR, [2]);
        assert!(measure(&mut net).1 < 2.02);
        let bytes: usize = net.datagrams().iter().map(|datagram| datagram.bytes.len()).sum();
        assert!(bytes as u64 <= budget * POLLS, "{} bytes a poll", bytes as u64 / POLLS);
    }
}

#[test]
fn morses_payload_crosses_the_link_and_the_bus_crc_does_not() {
    let mut net = Network::start([centre(DATA), site(DATA)].map(Layout::insecure));
    net.exchange(NEAR, FAR, &hex("B5 00 02 06 01 0064 F3DB"), &hex("B5 01 00000163 000000BB C4E2"));
    assert!(net.has_sent(&hex("01 06 01 0064")) && !net.has_sent(&hex("64 F3DB")));
    assert!(net.has_sent(&hex("04 00000163 000000BB")) && !net.has_sent(&hex("BB C4E2")));
}

#[test]
fn a_clean_link_runs_at_its_round_trip() {
    let (rate, datagrams) = measure(&mut fast_pair(0.0));
    assert!(rate > 24.5 && datagrams < 2.05);
}

#[test]
fn a_fifth_of_the_packets_lost_each_way_leaves_most_of_the_rate() {
    let mut net = fast_pair(0.2);
    let (rate, datagrams) = measure(&mut net);
    // A transparent tunnel makes 4.2.
    assert!(rate > 18.0 && datagrams <= 4.5);

    net.delay(ms(20));
    measure(&mut net);
    assert!(measure(&mut net).1 < 2.05, "sending twice ends with the loss");
}

/// A Modbus TCP client at node 1, and a meter at the site.
fn gateway(centre: Layout, others: impl IntoIterator<Item = Layout>) -> Network {
    let centre = centre.with("stations = [2]").modbus_tcp("listen = '0.0.0.0:502'");
    let mut net = Network::start([centre].into_iter().chain(others));
    net.attach(FAR, Attached::new(Meter::new(Unit(2))));
    net.tcp_connects(1, address(100));
    net
}

/// The client reads 32 registers once a second, over a round trip of 150 ms. Returns the 99th percentile of the times,
/// and the bytes that a read puts on the link with its IP and UDP headers.
fn read_each_second(net: &mut Network, loss: f64, reads: u16) -> (Duration, usize) {
    net.forget();
    net.impair(Impairment { loss, delay: ms(75), ..Impairment::default() });
    let read = |transaction| {
        let asked = net.now();
        net.tcp_asks(1, address(100), transaction, &hex("02 03 0000 0020"));
        assert!(matches!(net.next_said(address(100)), Said::Message(_, reply) if reply[1] == 3));
        let took = net.now() - asked;
        net.run(secs(1).saturating_sub(took));
        took
    };
    let mut times: Vec<_> = (0..reads).map(read).collect();
    times.sort();
    let bytes: usize = net.datagrams().iter().map(|datagram| 28 + datagram.bytes.len()).sum();
    let figures = (times[times.len() * 99 / 100], bytes / times.len());
    println!("at a loss of {loss}: {:?} at the 99th percentile, {} bytes a read", figures.0, figures.1);
    figures
}

#[test]
fn a_tcp_client_loses_one_retransmission_to_a_lossy_link_and_does_not_pay_double() {
    let mut net = gateway(node(1).udp().peer(2), [site(MODBUS)]);
    read_each_second(&mut net, 0.0, 50);
    let (clean_time, clean_bytes) = read_each_second(&mut net, 0.0, 200);
    let (time, bytes) = read_each_second(&mut net, 0.1, 2000);
    assert!(time < clean_time * 5 / 2 && bytes < clean_bytes * 3 / 2);
}

/// How many copies of the reply each of `senders` sends for a read whose first send is lost, on a link that is otherwise clean.
fn replies_after_one_loss<const N: usize>(mut net: Network, senders: [u16; N]) -> [usize; N] {
    read_each_second(&mut net, 0.0, 50);
    net.hold(1);
    net.tcp_asks(1, address(100), 50, &hex("02 03 0000 0020"));
    net.run(ms(10));
    assert_eq!(net.seize(1).len(), 1);
    net.forget();
    net.next_said(address(100));
    // Every other packet is shorter than the reply.
    let is_reply = |datagram: &&Datagram| datagram.bytes.len() > 80;
    senders.map(|id| net.datagrams().iter().filter(is_reply).filter(|datagram| datagram.from == address(id)).count())
}

#[test]
fn the_reply_to_a_retransmitted_query_goes_twice_before_any_loss_is_reported() {
    assert_eq!(replies_after_one_loss(gateway(node(1).udp().peer(2), [site(MODBUS)]), [2]), [2]);

    let sparing = node(2).udp().with("send_twice = false").peer(1).port(FAR, MODBUS);
    assert_eq!(replies_after_one_loss(gateway(node(1).udp().peer(2), [sparing]), [2]), [1]);
}

#[test]
fn copies_do_not_multiply_at_a_relay() {
    let (relay, site) = (node(3).udp().peer(1).peer(2), node(2).udp().peer(3).peer_via(1, 3).port(FAR, MODBUS));
    let net = gateway(node(1).udp().peer(3).peer_via(2, 3), [relay, site]);
    assert_eq!(replies_after_one_loss(net, [2, 3]), [1, 1]);
}

#[test]
fn a_slow_slave_causes_no_storm() {
    let mut net = fast_pair(0.0);
    measure(&mut net);
    net.add_slaves(FAR, [2], &Slave { answer_time: ms(250), ..Slave::default() });
    assert!(measure(&mut net).1 <= 4.1);
}

#[test]
fn a_slave_that_takes_seconds_causes_no_storm() {
    let mut net = Network::start([centre(DATA), site(DATA).with("timeout = '10s'")]);
    net.cross(NEAR, FAR, &read(2, 1));
    net.run(secs(8));
    net.cross(FAR, NEAR, &value(1));
    assert!(net.datagrams().len() <= 30, "{}", net.datagrams().len());
}

#[test]
fn a_sudden_rise_in_delay_causes_no_storm() {
    let mut net = fast_pair(0.0);
    measure(&mut net);
    net.forget();
    net.delay(ms(1000));
    net.poll_all(NEAR, Master::new([2], Work::Reads(2), 1).patient());
    assert!(net.datagrams().len() <= 24, "{} datagrams for the first poll", net.datagrams().len());
    assert!(measure(&mut net).1 < 2.2);
}

#[test]
fn a_dead_link_is_tried_ever_more_gently() {
    let mut net = fast_pair(0.0);
    measure(&mut net);
    net.forget();
    net.cut(1, 2);
    net.send(NEAR, &read(2, 1));
    net.run(secs(12));
    assert!(net.datagrams().len() <= 60, "{}", net.datagrams().len());
}

#[test]
fn an_idle_node_wakes_only_for_its_keepalives() {
    let mut net = pair(DATA);
    let before = net.engine_calls;
    net.run(secs(3600));
    assert!(net.engine_calls - before < 3600, "{}", net.engine_calls - before);
}
