//! What a poll costs, and how fast polls go on a bad link.

use farbus::sim::impairment::Impairment;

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
