//! Promise 4: what farbus acknowledged, farbus delivers. The PCD on `FAR` writes to station 0 on `NEAR`.

use farbus::engine::spool::Entry;
use farbus::engine::{FrameDrop, Order, Refusal, SpoolOrder, Verdict};
use farbus::sim::impairment::Impairment;
use farbus::wire::sbus::media::{Clock, Operation};
use farbus::wire::sbus::{Command, NakCode, Reply, Station};
use farbus::wire::spool::Objection;

use crate::sim::*;

const SLAVE_PLUS: &str = "mode = 'slave-plus'";

fn reporting(protocol: &str, settings: &str) -> Network {
    Network::start([centre(protocol), site(protocol).with(SLAVE_PLUS).with(settings)])
}

/// The PCD writes, and is acknowledged.
#[track_caller]
fn report(net: &mut Network, command: &Command) {
    net.send(FAR, command);
    net.expect(FAR, &ACK);
}

fn objections(net: &mut Network) -> Vec<Option<Objection>> {
    net.disk(2).entries().into_iter().map(|entry| entry.objection).collect()
}

fn set_clock() -> Command {
    Operation::WriteClock(Clock([0x02, 0x01, 0x26, 0x01, 0x05, 0x12, 0, 0])).command(Station(0)).unwrap()
}

#[test]
fn a_write_is_acknowledged_once_and_stays_until_the_device_has_it() {
    for protocol in [DATA, BREAK] {
        let mut net = reporting(protocol, "");
        report(&mut net, &write(0, 1));
        net.expect(NEAR, &write(0, 1));
        assert_eq!(net.spooled(2), 1);
        net.send(NEAR, &ACK);
        net.expect_silence(FAR, secs(1));
        assert_eq!(net.spooled(2), 0);
    }
}

#[test]
fn a_write_crosses_the_link_with_morses_prefix() {
    let mut net = Network::start([centre(DATA), site(DATA).with(SLAVE_PLUS)].map(Layout::insecure));
    report(&mut net, &write(0, 1));
    assert!(net.has_sent(&[&[0x02], write(0, 1).body()].concat()));
}

#[test]
fn other_commands_for_routed_stations_are_refused_and_local_ones_left_alone() {
    let mut net = reporting(DATA, "");
    for refused in [read(0, 1), command(0, &[0xE1, 1])] {
        net.send(FAR, &refused);
        net.expect(FAR, &NAK);
    }
    net.send(FAR, &write(50, 1));
    net.expect_silence(FAR, secs(1));
    net.expect_silence(NEAR, ms(0));
    assert_eq!(net.frames_dropped(2, FrameDrop::NotStorable), 2);
}

#[test]
fn a_repeat_during_a_slow_sync_is_the_same_write() {
    let mut net = reporting(DATA, "");
    net.add_pcds(NEAR, [0]);
    net.disk(2).sync_time = ms(600);
    net.poll_all(FAR, Master::new([0], Work::Writes, 1));
    net.drain_spools(secs(5));
    assert_eq!(net.writes(NEAR), 1);
}

#[test]
fn no_ack_is_sent_once_the_pcd_has_moved_on() {
    let mut net = reporting(DATA, "");
    net.disk(2).sync_time = ms(300);
    net.send(FAR, &write(0, 1));
    net.run(ms(100));
    net.send(FAR, &write(50, 2));
    net.expect_silence(FAR, secs(2));
}

#[test]
fn a_full_spool_or_a_failing_disk_gives_nak() {
    let mut net = reporting(DATA, "spool_limit = 2");
    net.add_pcds(NEAR, [0]);
    net.cut(1, 2);
    net.disk(2).condition = Condition::Failing;
    assert_eq!(net.poll(FAR, Master::new([0], Work::Writes, 3)).refused, 3);
    net.disk(2).condition = Condition::Sound;
    let score = net.poll(FAR, Master::new([0], Work::Writes, 3));
    assert_eq!((score.good, score.refused), (2, 1));
    assert_eq!((net.frames_dropped(2, FrameDrop::SpoolFailed), net.frames_dropped(2, FrameDrop::SpoolFull)), (3, 1));
    net.restore();
    net.drain_spools(secs(60));
    assert_eq!(net.writes(NEAR), 2);
}

#[test]
fn writes_survive_a_long_outage_and_a_crash_in_order() {
    let mut net = reporting(DATA, "");
    net.add_pcds(NEAR, [0]);
    net.cut(1, 2);
    net.poll_all(FAR, Master::new([0], Work::Writes, 40));
    net.restart(2);
    net.run(secs(3600));
    assert_eq!(net.snapshot(2).ports[0].spool.unwrap().pending, 40);
    net.restore();
    net.impair(Impairment { loss: 0.2, duplication: 0.2, jitter: ms(50), ..Impairment::default() });
    net.drain_spools(secs(120));
    assert_eq!(net.writes(NEAR), 40);
}

#[test]
fn a_sender_that_crashes_at_any_moment_delivers_nothing_twice() {
    for moment in (0..120).step_by(3) {
        let mut net = reporting(DATA, "");
        net.add_pcds(NEAR, [0]);
        report(&mut net, &write(0, 1));
        net.start_sending(FAR, &write(0, 2));
        net.run(ms(moment));
        net.restart(2);
        let acknowledged = 1 + net.listen(FAR, ms(0)).len() as u64;
        net.drain_spools(secs(30));
        net.run(secs(5));
        assert!((acknowledged..=2).contains(&net.writes(NEAR)), "crashed after {moment} ms");
    }
}

#[test]
fn a_sender_that_was_off_for_a_day_does_not_deliver_its_last_write_again() {
    let mut net = reporting(DATA, "");
    report(&mut net, &write(0, 1));
    net.expect(NEAR, &write(0, 1));
    net.crash(2);
    net.send(NEAR, &ACK);
    net.run(secs(86_400));
    net.boot(2);
    net.drain_spools(secs(30));
    net.expect_silence(NEAR, secs(1));
}

#[test]
fn a_receiver_that_crashes_before_it_has_confirmed_runs_the_write_again() {
    let mut net = reporting(DATA, "");
    report(&mut net, &write(0, 1));
    net.expect(NEAR, &write(0, 1));
    net.restart(1);
    net.expect(NEAR, &write(0, 1));
    net.send(NEAR, &ACK);
    net.drain_spools(secs(1));
}

#[test]
fn a_silent_device_is_asked_until_it_answers_and_holds_up_no_other() {
    let site = node(2).udp().peer(1).with("stations = [0, 1]").port(FAR, DATA).with(SLAVE_PLUS);
    let mut net = Network::start([centre(DATA), site]);
    net.add_pcds(NEAR, [1]);
    net.poll_all(FAR, Master::new([0, 1], Work::Writes, 20));
    net.run(secs(20));
    assert_eq!((net.writes(NEAR), net.spooled(2)), (10, 10));
    net.run(secs(600));
    net.add_pcds(NEAR, [0]);
    net.drain_spools(secs(90));
    assert_eq!(net.writes(NEAR), 20);
}

#[test]
fn a_refused_write_is_kept_for_the_operator_who_may_retry_or_drop_it() {
    let mut net = reporting(DATA, "");
    for number in [1, 2] {
        report(&mut net, &write(0, number));
        net.expect(NEAR, &write(0, number));
        net.send(NEAR, &Reply::Nak(NakCode(2)));
    }
    net.run(secs(1));
    net.restart(2);
    net.expect_silence(NEAR, secs(60));
    assert_eq!(objections(&mut net), [Some(Objection::Refused(2)); 2]);

    let order = |net: &mut Network, order| net.order(2, Order::Spool(name(FAR), order));
    let entries: Vec<Entry> = net.disk(2).entries();
    assert_eq!(order(&mut net, SpoolOrder::List), Verdict::Entries(entries.clone()));
    assert_eq!(order(&mut net, SpoolOrder::Drop(entries[0].id)), Verdict::Done);
    assert_eq!(order(&mut net, SpoolOrder::Retry(entries[0].id)), Verdict::Refused(Refusal::NoSuchEntry));
    assert_eq!(order(&mut net, SpoolOrder::Retry(entries[1].id)), Verdict::Done);
    net.expect(NEAR, &write(0, 2));
    net.send(NEAR, &ACK);
    net.wait(secs(1), |net| net.spooled(2) == 0);
}

#[test]
fn a_clock_write_is_delivered_only_while_it_is_fresh() {
    let mut net = reporting(DATA, "");
    net.add_pcds(NEAR, [0]);
    report(&mut net, &set_clock());
    net.drain_spools(secs(1));
    assert_eq!(net.writes(NEAR), 1);

    net.cut(1, 2);
    report(&mut net, &set_clock());
    report(&mut net, &write(0, 1));
    net.run(secs(12));
    net.restore();
    net.drain_spools(secs(60));
    assert_eq!((net.writes(NEAR), objections(&mut net)), (2, vec![Some(Objection::StaleClock)]));
}

#[test]
fn a_clock_write_from_before_a_restart_is_of_unknown_age_and_is_set_aside() {
    let mut net = reporting(DATA, "");
    net.cut(1, 2);
    report(&mut net, &set_clock());
    net.restart(2);
    net.restore();
    net.expect_silence(NEAR, secs(20));
    assert_eq!(objections(&mut net), [Some(Objection::StaleClock)]);
}

#[test]
fn a_poll_that_meets_the_stations_own_write_is_still_answered() {
    let mut net = reporting(DATA, "");
    net.add_pcds(NEAR, [0]);
    net.cross(NEAR, FAR, &read(2, 1));
    // The PCD was about to send, and did not listen.
    report(&mut net, &write(0, 1));
    net.expect(FAR, &read(2, 1));
    net.cross(FAR, NEAR, &value(2));
    net.drain_spools(secs(2));
}

#[test]
fn a_backlog_neither_starves_polls_nor_cuts_into_them() {
    let mut net = reporting(DATA, "");
    net.add_pcds(NEAR, [0]);
    net.add_pcds(FAR, [2]);
    net.cut(1, 2);
    net.poll_all(FAR, Master::new([0], Work::Writes, 100));
    net.restore();
    net.wait(secs(60), |net| net.writes(NEAR) > 0);
    let score = net.poll_all(NEAR, Master { pause: ms(100), ..Master::new([2], Work::Reads(2), 100) });
    assert!(score.slowest < ms(500) && net.writes(NEAR) > 50, "{score:?}");
    net.drain_spools(secs(30));
}

#[test]
fn a_write_reaches_an_ethernet_pcd() {
    let centre = node(1).udp().peer(2).ether("plc").with(format!("connect = '{}'\nstations = [0]", address(50)));
    let mut net = Network::start([centre, site(DATA).with(SLAVE_PLUS)]);
    net.add_ether_pcd(address(50), 0);
    report(&mut net, &write(0, 1));
    net.drain_spools(secs(1));
    assert_eq!(net.take_ether(address(50)).len(), 1);
}

#[test]
fn a_serial_server_is_given_time_for_the_ack_of_a_write_whose_sender_has_given_up_or_restarted() {
    for (life, restarts) in [("suppress = '1s'", 0), ("", 1)] {
        let centre = node(1).udp().peer(2).dialler(NEAR, DATA).with("stations = [0]\ntimeout = '5s'");
        let mut net = Network::start([centre, site(DATA).with(SLAVE_PLUS).with(life)]);
        net.add_slaves(NEAR, [0], &Slave { answer_time: secs(4), ..Slave::default() });
        net.cross(FAR, NEAR, &write(0, 1));
        (0..restarts).for_each(|_| net.restart(2));
        net.drain_spools(secs(60));
        assert_eq!(net.writes(NEAR), 1, "after {restarts} restarts");
    }
}

#[test]
fn a_reload_at_the_receiver_waits_for_the_ack_of_the_write_that_is_on_its_wire() {
    let mut net = Network::start([centre(DATA), site(DATA).with("mode = 'slave-plus'")]);
    net.add_slaves(NEAR, [0], &Slave { answer_time: ms(100), ..Slave::default() });
    net.cross(FAR, NEAR, &write(0, 1));
    net.reload(&centre(DATA).with("low_latency = false"));
    net.drain_spools(secs(60));
    assert_eq!(net.writes(NEAR), 1);
}
