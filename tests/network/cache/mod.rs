//! `cache` on the master's port. The checker holds every test to the terms.

mod company;
mod measurements;
mod order;

use std::time::Duration;

use farbus::engine::{CacheMiss, MAX_WATCHED, Order, Verdict};
use farbus::sim::device::{self, Meter, RelayModule};
use farbus::sim::impairment::Impairment;
use farbus::wire::BusId;
use farbus::wire::modbus::Unit;
use farbus::wire::sbus::Reply;

use crate::sim::*;

const CACHE: &str = "cache = '30s'";
const ONE_WAY: Duration = ms(100);
const FLAG: u16 = 9100;
const DATUM: u16 = 9200;
const BOTH: &[u16] = &[FLAG, DATUM];

fn cached(keys: &str) -> Network {
    let mut net = Network::start([centre(DATA).with(keys), site(DATA)]);
    net.add_pcds(FAR, [2, 3]);
    net.delay(ONE_WAY);
    net
}

fn scan(stations: impl IntoIterator<Item = u8>, registers: &'static [u16]) -> Master {
    Master { timeout: secs(1), ..Master::new(stations, Work::Scan(registers, 0), u64::MAX) }
}

/// The reply to a request on the master's wire, and whether it came faster than the link could bring it.
fn ask(net: &mut Network, request: &(impl Frame + ?Sized)) -> (Vec<u8>, bool) {
    let asked = net.send(NEAR, request);
    let reply = net.next_frame(NEAR);
    (reply.bytes, reply.start - asked < ONE_WAY)
}

fn number(reply: Reply) -> u32 {
    let Reply::Data(data) = reply else { panic!("{reply}") };
    u32::from_be_bytes(data[..].try_into().unwrap())
}

fn get(net: &mut Network, station: u8, register: u16) -> u32 {
    let (reply, _) = ask(net, &read(station, register));
    let Some(Meaning::Answer(Answer::Sbus(reply))) = net.meaning(NEAR, &reply) else { panic!("{reply:?}") };
    number(reply)
}

fn learn(net: &mut Network, request: &(impl Frame + ?Sized)) {
    (0..3).for_each(|_| _ = ask(net, request));
    net.run(secs(1));
    assert!(ask(net, request).1);
}

fn link_bytes(net: &mut Network, time: Duration) -> usize {
    net.forget();
    net.run(time);
    net.datagrams().iter().map(|datagram| datagram.bytes.len() + 28).sum()
}

#[test]
fn a_repeated_read_is_answered_at_once_and_a_write_is_read_back_in_every_protocol() {
    for bus in POLLED.into_iter().filter(|bus| bus.name != IEC101) {
        let mut net = Network::start([centre(bus.name).with(CACHE), site(bus.name)]);
        net.delay(ONE_WAY);
        let read: Box<dyn Frame> = match bus.name {
            RAILBUS => (net.attach(FAR, RelayModule::new(2)), (bus.read)(2)).1,
            MODBUS => (net.attach(FAR, device::Slave::new(Meter::new(Unit(2)))), (bus.read)(2)).1,
            ASCII => (net.attach(FAR, device::Slave::new(Meter::ascii(Unit(2)))), (bus.read)(2)).1,
            _ => (net.add_pcds(FAR, [2]), Box::new(read(2, 10_000))).1,
        };
        learn(&mut net, &read);
        for number in 1..4 {
            let (before, _) = ask(&mut net, &read);
            ask(&mut net, &(bus.write)(2, number));
            let (after, _) = ask(&mut net, &read);
            net.run(secs(5));
            assert!(after != before && ask(&mut net, &read) == (after, true), "{}", bus.name);
        }
    }
}

#[test]
fn an_ether_client_has_the_same_cache_and_a_write_on_another_port_counts() {
    let centre = centre(DATA).with("stations = []").ether("scada").with("listen = '0.0.0.0:5050'").with(CACHE);
    let (mut net, client) = (Network::start([centre, site(DATA)]), address(100));
    net.add_pcds(FAR, [2]);
    net.delay(ONE_WAY);
    for sequence in 0..4 {
        net.client_asks(client, 1, sequence, &read(2, 10_000));
        assert_eq!(net.client_replies(client).len(), usize::from(sequence >= 2));
        net.run(secs(1));
        net.client_replies(client);
    }
    net.send(NEAR, &write(2, 7));
    net.client_asks(client, 1, 4, &read(2, 10_000));
    assert_eq!(net.await_client_replies(client, 1), [(4, value(7))]);
}

#[test]
fn unchanged_values_cost_one_exchange_in_each_age_however_many_they_are() {
    let mut net = cached(CACHE);
    net.add_master(NEAR, scan([2, 3], &[1, 2, 3, 4, 5, 6]));
    net.run(secs(20));
    link_bytes(&mut net, secs(60));
    let pulls = net.datagrams().iter().filter(|datagram| datagram.from == address(1)).count();
    assert!(pulls <= 12 && net.datagrams().iter().all(|datagram| datagram.bytes.len() < 50), "{pulls}");
    assert!(net.hits(1) > 2000 && net.misses(1, CacheMiss::Stale) == 0);
}

#[test]
fn a_change_comes_by_itself_within_a_pass() {
    let mut net = cached(CACHE);
    learn(&mut net, &read(2, FLAG));
    for _ in 0..5 {
        let number = net.change(FAR, 2, &[FLAG]);
        net.run(ms(1400));
        assert_eq!(ask(&mut net, &read(2, FLAG)), (net.bytes(NEAR, &value(number)), true));
    }
}

#[test]
fn a_change_needs_no_round_trip() {
    let mut net = cached(&format!("{CACHE}\ncache_interval = '100ms'"));
    learn(&mut net, &read(2, FLAG));
    // Only a pull can show that the site's passes are newer than the reads that went through.
    net.change(FAR, 2, &[FLAG]);
    net.run(secs(2));
    for _ in 0..5 {
        let number = net.change(FAR, 2, &[FLAG]);
        net.run(2 * ONE_WAY + ms(60));
        assert_eq!(ask(&mut net, &read(2, FLAG)), (net.bytes(NEAR, &value(number)), true));
        net.run(secs(5));
    }
}

#[test]
fn the_pull_after_a_write_answers_the_read_back_and_the_reads_behind_it() {
    let mut net = cached(CACHE);
    [10_000, FLAG].into_iter().for_each(|register| learn(&mut net, &read(2, register)));
    net.run(secs(1));
    net.forget();
    ask(&mut net, &write(2, 7));
    assert_eq!(ask(&mut net, &read(2, 10_000)), (net.bytes(NEAR, &value(7)), false));
    assert!(ask(&mut net, &read(2, FLAG)).1);
    net.run(secs(3));
    assert_eq!(net.datagrams().len(), 4, "the write and one pull, with their answers");
}

#[test]
fn values_that_change_at_every_read_are_served_and_cost_what_polling_would() {
    for registers in [&[FLAG][..], BOTH] {
        let bytes = |keys| {
            let mut net = cached(keys);
            net.add_slaves(FAR, [2, 3], &Slave { program: (registers, 1.0), ..Slave::default() });
            net.delay(ms(400));
            net.add_master(NEAR, Master { timeout: secs(3), ..scan([2, 3], BOTH) });
            net.run(secs(40));
            let before = net.score(NEAR).good;
            (link_bytes(&mut net, secs(120)), net.score(NEAR).good - before)
        };
        let ((plain, plain_reads), (cached, reads)) = (bytes(""), bytes(CACHE));
        assert!(
            cached < plain * 6 / 5 && reads > 20 * plain_reads,
            "{cached}, {plain} bytes; {reads}, {plain_reads} reads"
        );
    }
}

#[test]
fn a_master_that_writes_before_every_read_pays_little_for_the_cache() {
    let bytes = |keys| {
        let mut net = cached(keys);
        net.add_master(NEAR, Master { work: Work::Scan(BOTH, 60), ..scan([2], BOTH) });
        link_bytes(&mut net, secs(300))
    };
    let (plain, cached) = (bytes(""), bytes(CACHE));
    assert!(cached < plain * 3 / 2, "{cached} bytes, and {plain} without");
}

#[test]
fn on_a_radio_the_pull_after_a_write_answers_the_reads_that_queue_behind_it() {
    let centre = node(1).radio().radio_peer(2).with("stations = [2]").port(NEAR, DATA).with(CACHE);
    let mut net = Network::start([centre, node(2).radio().radio_peer(1).port(FAR, DATA)]);
    net.add_pcds(FAR, [2]);
    let scan = |net: &mut Network| [10_000, FLAG, DATUM].map(|register| ask(net, &read(2, register)).0);
    (0..4).for_each(|_| _ = scan(&mut net));
    net.run(secs(2));
    for number in 1..4 {
        let packets = net.air.tally().packets;
        ask(&mut net, &write(2, number));
        assert_eq!(scan(&mut net)[0], net.bytes(NEAR, &value(number)));
        assert_eq!(net.air.tally().packets - packets, 4, "the write and one pull, with their answers");
        net.run(secs(2));
    }
}

#[test]
fn flags_and_data_stay_in_order_whichever_the_master_reads_first_and_whatever_the_link_does() {
    for registers in [BOTH, &[DATUM, FLAG], &[FLAG, 1, DATUM, 2]] {
        let mut net = cached("cache = '5s'");
        net.add_slaves(FAR, [2, 3], &Slave { program: (&[DATUM, FLAG], 0.05), ..Slave::default() });
        net.impair(Impairment { loss: 0.2, duplication: 0.2, jitter: ms(300), ..Impairment::default() });
        let score = net.poll(NEAR, Master { requests: 3000, work: Work::Scan(registers, 1), ..scan([2, 3], BOTH) });
        assert!(net.hits(1) as u64 > score.good * 3 / 4, "{} hits, {score:?}", net.hits(1));
    }
}

#[test]
fn data_is_no_older_than_a_flag_that_is_not_cached() {
    let mut net = cached(&format!("{CACHE}\ncache_except = ['*:R{FLAG}']"));
    ask(&mut net, &read(2, FLAG));
    learn(&mut net, &read(2, DATUM));
    ask(&mut net, &read(2, FLAG));
    assert!(ask(&mut net, &read(2, DATUM)).1, "the flag has not changed");
    let number = net.change(FAR, 2, BOTH);
    assert_eq!(ask(&mut net, &read(2, FLAG)), (net.bytes(NEAR, &value(number)), false));
    assert_eq!(ask(&mut net, &read(2, DATUM)).0, net.bytes(NEAR, &value(number)));
}

#[test]
fn a_register_that_two_reads_hold_never_goes_backwards() {
    let mut net = cached(CACHE);
    net.add_slaves(FAR, [2], &Slave { program: (&[FLAG], 1.0), ..Slave::default() });
    let mut newest = 0;
    for count in [1, 2].into_iter().cycle().take(200) {
        let (reply, _) = ask(&mut net, &read_many(2, FLAG, count));
        let Some(Meaning::Answer(Answer::Sbus(Reply::Data(data)))) = net.meaning(NEAR, &reply) else { panic!() };
        let flag = u32::from_be_bytes(data[..4].try_into().unwrap());
        assert!(flag >= newest);
        newest = flag;
    }
}

#[test]
fn a_write_of_unknown_fate_holds_its_station_back_until_it_is_dead() {
    let mut net = cached(CACHE);
    learn(&mut net, &read(2, 10_000));
    learn(&mut net, &read(3, 10_000));
    net.hold(1);
    net.send(NEAR, &write(2, 7));
    net.run(ms(300));
    assert!(ask(&mut net, &read(3, 10_000)).1);
    net.send(NEAR, &read(2, 10_000));
    net.expect_silence(NEAR, secs(1));
    assert_eq!(net.misses(1, CacheMiss::Written), 1);
}

#[test]
fn a_broadcast_and_the_operators_write_count_for_the_cache() {
    let mut net = cached(CACHE);
    learn(&mut net, &read(2, 10_000));
    net.send(NEAR, &write(EVERYONE, 7));
    net.run(ms(5));
    assert_eq!(ask(&mut net, &read(2, 10_000)), (net.bytes(NEAR, &value(7)), false));
    net.run(secs(2));
    net.order(1, Order::Query(BusId::SBUS, write(2, 8)));
    assert_eq!(ask(&mut net, &read(2, 10_000)), (net.bytes(NEAR, &value(8)), false));
}

#[test]
fn the_operators_read_asks_the_device() {
    let mut net = cached(CACHE);
    learn(&mut net, &read(2, FLAG));
    let number = net.change(FAR, 2, &[FLAG]);
    assert_eq!(net.order(1, Order::Query(BusId::SBUS, read(2, FLAG))), Verdict::Reply(value(number)));
}

#[test]
fn a_stored_write_holds_its_station_back_until_it_has_run() {
    let centre = centre(DATA).with(CACHE).with("stations = []").port(THIRD, DATA).with("mode = 'slave-plus'");
    let mut net = Network::start([centre, site(DATA)]);
    net.add_pcds(FAR, [2]);
    net.delay(ONE_WAY);
    learn(&mut net, &read(2, 10_000));
    net.disk(1).sync_time = secs(1);
    net.send(THIRD, &write(2, 7));
    assert!(!ask(&mut net, &read(2, 10_000)).1);
    net.run(secs(5));
    assert_eq!(ask(&mut net, &read(2, 10_000)), (net.bytes(NEAR, &value(7)), true));
}

#[test]
fn a_write_by_a_master_at_the_site_starts_a_pass() {
    let mut net = cached(&format!("{CACHE}\ncache_interval = '10s'"));
    learn(&mut net, &read(2, 10_000));
    net.send(FAR, &write(2, 7));
    net.run(secs(1));
    assert_eq!(ask(&mut net, &read(2, 10_000)), (net.bytes(NEAR, &value(7)), true));
}

#[test]
fn a_dead_device_is_silent_at_once_and_its_neighbour_is_still_served() {
    let mut net = cached(CACHE);
    net.trust_links();
    net.add_master(NEAR, Master { sends: 1, ..scan([2, 3], BOTH) });
    net.run(secs(10));
    net.switch_off(FAR, 3);
    net.run(secs(3));
    net.forget();
    net.run(secs(60));
    assert!(net.hits(1).abs_diff(net.misses(1, CacheMiss::NoValue)) <= 2 && net.hits(1) > 50);
    net.add_pcds(FAR, [3]);
    net.run(secs(6));
    net.forget();
    net.run(secs(5));
    assert_eq!(net.misses(1, CacheMiss::NoValue), 0);
}

#[test]
fn a_read_that_the_master_drops_ends_at_the_site_while_the_others_go_on() {
    let mut net = cached("cache = '10s'");
    net.add_master(NEAR, scan([2], BOTH));
    net.run(secs(10));
    net.stop_master(NEAR);
    net.add_master(NEAR, scan([2], &[FLAG]));
    net.run(secs(10));
    net.forget();
    assert_eq!(net.listen(FAR, secs(10)), vec![net.bytes(FAR, &read(2, FLAG)); 10]);
    assert_eq!(net.misses(1, CacheMiss::Stale), 0);
}

#[test]
fn rare_reads_clocks_unknown_commands_and_refusals_are_not_watched_or_served() {
    let mut net = cached("cache = '4s'\ncache_except = [3]");
    for (request, pause) in [(read(2, 1), 4), (command(2, &[0x04]), 0), (command(2, &[0x1B]), 0), (read(3, 1), 0)] {
        for _ in 0..4 {
            assert!(!ask(&mut net, &request).1, "{request}");
            net.run(secs(pause));
        }
        assert_eq!(net.listen(FAR, secs(3)).len(), 4, "{request}");
    }
    for _ in 0..5 {
        assert_eq!(ask(&mut net, &read(2, 60_000)), (net.bytes(NEAR, &NAK), false));
    }
}

#[test]
fn a_master_whose_timeout_is_shorter_than_the_link_gets_its_values() {
    let plan = Master { timeout: ms(375), sends: 1, ..scan([2, 3], BOTH).fixed() };
    let mut net = cached(&format!("{CACHE}\n{}", plan.keys()));
    net.add_slaves(FAR, [2, 3], &Slave { program: (BOTH, 1.0), ..Slave::default() });
    net.delay(ms(600));
    net.add_master(NEAR, plan);
    net.run(secs(30));
    let before = net.score(NEAR);
    net.run(secs(120));
    assert!(net.score(NEAR).failed == before.failed && net.score(NEAR).good > before.good + 1000);
}

#[test]
fn either_node_may_restart_or_reload() {
    let mut net = cached(CACHE);
    net.add_master(NEAR, scan([2], BOTH));
    for round in 0..6 {
        match round % 3 {
            0 => net.restart(1),
            1 => net.restart(2),
            _ => net.reload(&centre(DATA).with(format!("{CACHE}\ncache_interval = '{}ms'", 400 + round))),
        }
        net.run(secs(5));
        let number = net.change(FAR, 2, BOTH);
        net.run(secs(2));
        net.stop_master(NEAR);
        net.forget();
        assert_eq!(ask(&mut net, &read(2, DATUM)), (net.bytes(NEAR, &value(number)), true));
        net.add_master(NEAR, scan([2], BOTH));
    }
}

#[test]
fn a_write_and_a_master_at_the_site_come_before_the_passes() {
    let mut net = cached(&format!("{CACHE}\ncache_interval = '100ms'"));
    net.add_pcds(FAR, [9]);
    net.add_master(NEAR, Master { work: Work::Scan(&[FLAG, 1, 2, 3, 4, 5, 6, 7, 8], 1), ..scan([2, 3], BOTH) });
    net.run(secs(60));
    let alone = net.stop_master(NEAR);
    assert!(alone.slowest < 2 * ONE_WAY + ms(100), "{alone:?}");
    net.add_master(NEAR, scan([2, 3], &[FLAG, 1, 2, 3, 4, 5, 6, 7, 8]));
    let local = net.poll(FAR, Master { pause: ms(200), ..Master::new([9], Work::Reads(2), 200) });
    assert!(local.good == 200 && local.took < secs(60), "{local:?}");
}

#[test]
fn a_report_of_any_length_arrives_whole() {
    let mut net = cached(CACHE);
    for _ in 0..6 {
        (0..10).for_each(|block| _ = ask(&mut net, &read_many(2, 9000 + 32 * block, 32)));
    }
    let number = net.change(FAR, 2, &Vec::from_iter(9000..9320));
    net.run(secs(12));
    for block in 0..10 {
        assert_eq!(
            ask(&mut net, &read_many(2, 9000 + 32 * block, 32)),
            (net.bytes(NEAR, &values(&[number; 32])), true)
        );
    }
}

#[test]
fn past_the_limit_reads_go_through_and_are_counted() {
    let centre = node(1).udp().peer(2).with("stations = [2]").ether("scada").with("listen = '0.0.0.0:5050'");
    let (mut net, client) = (Network::start([centre.with("cache = '30min'"), site(DATA)]), address(100));
    net.cut(1, 2);
    for sequence in 0..2 * (MAX_WATCHED as u16 + 10) {
        net.client_asks(client, 1, 0, &read(2, sequence / 2));
        net.client_asks(client, 1, 0, &command(2, &[0x04]));
    }
    assert_eq!(net.snapshot(1).ports[0].cache.unwrap().watched, MAX_WATCHED);
    assert_eq!(net.misses(1, CacheMiss::Full), 20);
}
