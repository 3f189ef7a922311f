//! Callers, host names, relays and backup paths.

use farbus::engine::{DriverInput, PacketDrop, PathRole, PeerEvent};
use farbus::sim::impairment::Impairment;

use crate::sim::*;

/// Node 1 reaches station 2 at node 3 through node 2, whose second hop is a radio.
fn relayed() -> Network {
    Network::start([
        node(1).udp().peer(2).peer_via(3, 2).with("stations = [2]").port(NEAR, DATA),
        node(2).udp().radio().caller(1).radio_peer(3),
        node(3).radio().radio_peer(2).peer_via(1, 2).port(FAR, DATA),
    ])
}

/// A pair on UDP, with a radio behind it.
fn backed_up() -> Network {
    let end = |id, peer| node(id).udp().radio().peer(peer).with("backup = { link = 'radio' }");
    let mut net = Network::start([end(1, 2).with("stations = [2]").port(NEAR, DATA), end(2, 1).port(FAR, DATA)]);
    net.add_pcds(FAR, [2]);
    net
}

#[test]
fn keepalives_leave_no_silence_in_which_a_nat_would_forget_a_caller() {
    let mut net = Network::start([node(1).udp().caller(2), site(DATA)]);
    net.run(secs(3600));
    let sent: Vec<_> = net.datagrams().iter().filter(|sent| sent.from == address(2)).map(|sent| sent.sent).collect();
    assert!(sent.len() > 300 && sent.windows(2).all(|pair| pair[1] - pair[0] < secs(13)));
    assert_eq!(net.peer_events(1, &PeerEvent::Down), 0);
}

#[test]
fn a_long_keepalive_spares_a_metered_sim() {
    let end = |id, peer| node(id).udp().with("keepalive = '10min'").peer(peer);
    let mut net = Network::start([end(1, 2), end(2, 1)]);
    net.run(secs(36_000));
    assert!((100..=150).contains(&net.datagrams().len()), "{}", net.datagrams().len());
    assert_eq!(net.peer_events(1, &PeerEvent::Down), 0);
}

#[test]
fn a_caller_finds_a_centre_that_has_restarted() {
    let mut net = Network::start([node(1).udp().caller(2).with("stations = [2]").port(NEAR, DATA), site(DATA)]);
    net.restart(1);
    net.wait(secs(20), |net| net.sees(1, 2));
    net.exchange(NEAR, FAR, &write(2, 1), &ACK);
}

#[test]
fn a_host_name_is_looked_up_until_it_exists_and_again_when_its_peer_goes_quiet() {
    let centre = node(1).udp().caller(2).with("address = 'pump.example.net:5151'\nstations = [2]").port(NEAR, DATA);
    let mut net = Network::of([centre, node(2).udp().caller(1).port(FAR, DATA)]);
    net.run(secs(60));
    net.publish("pump.example.net", ip(2));
    net.settle();
    let look_ups = net.look_ups();
    net.run(secs(600));
    assert!(net.look_ups() == look_ups && look_ups < 30, "{look_ups} look-ups");

    net.move_to(2, ip(200));
    net.mute(2);
    net.run(secs(60));
    net.publish("pump.example.net", ip(200));
    net.restore();
    net.wait(secs(90), |net| net.sees(1, 2));
    assert!(net.look_ups() > look_ups);
    net.exchange(NEAR, FAR, &write(2, 1), &ACK);
}

#[test]
fn a_relay_joins_udp_to_radio() {
    let mut net = relayed();
    assert!(net.exchange(NEAR, FAR, &read_many(2, 0, 32), &values(&[7; 32])) < secs(2));
    net.cross(NEAR, FAR, &write(EVERYONE, 1));
}

#[test]
fn writes_run_once_through_a_relay_with_loss_on_both_hops() {
    let mut net = relayed();
    net.add_pcds(FAR, [2]);
    net.impair(Impairment { loss: 0.1, duplication: 0.2, jitter: ms(50), ..Impairment::default() });
    net.air.settings.loss = 0.1;
    net.poll_all(NEAR, Master::new([2], Work::Writes, 100).patient());
    assert_eq!(net.writes(FAR), 100);
}

#[test]
fn a_request_outlives_the_restart_of_its_relay() {
    let mut net = relayed();
    net.cross(NEAR, FAR, &write(2, 1));
    net.crash(2);
    net.send(FAR, &ACK);
    net.run(secs(1));
    net.boot(2);
    net.expect(NEAR, &ACK);
    net.expect_silence(FAR, secs(1));
}

#[test]
fn a_write_does_not_run_again_when_a_node_behind_a_relay_restarts() {
    let mut net = relayed();
    net.cross(NEAR, FAR, &write(2, 1));
    net.restart(3);
    net.expect_silence(FAR, secs(15));
    net.exchange(NEAR, FAR, &write(2, 2), &ACK);
    net.restart(1);
    net.exchange(NEAR, FAR, &write(2, 3), &ACK);
}

#[test]
fn a_request_crosses_three_relays() {
    let chain = (1..=5_u16).map(|id| {
        let others = (1..=5).filter(|&other| other != id);
        let layout = others.fold(node(id).udp(), |layout, other| match other.abs_diff(id) {
            1 => layout.peer(other),
            _ => layout.peer_via(other, if other < id { id - 1 } else { id + 1 }),
        });
        match id {
            1 => layout.with("stations = [2]").port(NEAR, DATA),
            5 => layout.port(FAR, DATA),
            _ => layout,
        }
    });
    Network::start(chain).exchange(NEAR, FAR, &write(2, 1), &ACK);
}

#[test]
fn a_loop_of_relays_ends_at_the_hop_limit() {
    let ring = [(2, 3, 4), (3, 4, 2), (4, 2, 3)].map(|(id, next, previous)| {
        let relay = node(id).udp().peer(next).peer(previous).peer_via(9, next);
        if id == 2 { relay.peer(1) } else { relay.peer_via(1, previous) }
    });
    let centre = node(1).udp().peer(2).peer_via(9, 2).with("stations = [2]").port(NEAR, DATA);
    let mut net = Network::of(ring.into_iter().chain([centre]));
    net.send(NEAR, &write(2, 1));
    net.run(secs(30));
    let stopped = |id| net.packets_dropped(id, PacketDrop::HopLimit) + net.packets_dropped(id, PacketDrop::WrongHop);
    assert!((2..=4).map(stopped).sum::<usize>() > 0 && net.datagrams().len() < 500);
}

#[test]
fn the_backup_takes_over_within_one_poll_and_hands_back() {
    let mut net = backed_up();
    let writes = Master { timeout: secs(3), sends: 1, ..Master::new([2], Work::Writes, 20) };
    net.poll_all(NEAR, writes.clone());
    assert_eq!(net.peer(1, 2).path, PathRole::Main);

    net.cut(1, 2);
    net.poll_all(NEAR, writes.clone());
    assert_eq!(net.peer(1, 2).path, PathRole::Backup);
    assert!(net.poll_all(NEAR, writes.clone()).slowest < ms(500), "the dead path is not tried first");

    net.restore();
    net.wait(secs(60), |net| net.peer(1, 2).path == PathRole::Main);
    assert!(net.poll_all(NEAR, writes).slowest < ms(60));
    assert_eq!((net.writes(FAR), net.peer_events(1, &PeerEvent::Down)), (80, 0));
}

#[test]
fn a_write_whose_reply_died_with_the_main_path_is_answered_over_the_backup_and_runs_once() {
    let mut net = backed_up();
    net.mute(2);
    net.poll_all(NEAR, Master { timeout: secs(3), sends: 1, ..Master::new([2], Work::Writes, 5) });
    assert_eq!(net.writes(FAR), 5);
}

#[test]
fn a_main_path_that_comes_and_goes_runs_nothing_twice() {
    let (mut net, mut rng) = (backed_up(), fastrand::Rng::with_seed(1));
    net.add_master(NEAR, Master::new([2], Work::Writes, u64::MAX).patient());
    for _ in 0..20 {
        net.mute(rng.u16(1..=2));
        net.run(ms(rng.u64(..5000)));
        net.restore();
        net.run(ms(rng.u64(..8000)));
    }
    let score = net.stop_master(NEAR);
    assert!(score.failed == 0 && score.slowest < secs(3) && net.writes(FAR) == score.good, "{score:?}");
}

#[test]
fn a_dead_backup_costs_the_main_path_nothing() {
    let mut net = backed_up();
    net.tell_of_radio(1, DriverInput::Closed);
    net.run(secs(300));
    assert!(net.poll_all(NEAR, Master::new([2], Work::Writes, 20)).slowest < ms(60));
    assert_eq!(net.peer_events(1, &PeerEvent::Down), 0);
}

#[test]
fn a_relay_may_be_the_backup() {
    let end = |id, peer| node(id).udp().radio().radio_peer(3).peer(peer).with("backup = { via = 3 }");
    let relay = node(3).radio().radio_peer(1).radio_peer(2);
    let mut net = Network::start([end(1, 2).with("stations = [2]").port(NEAR, DATA), end(2, 1).port(FAR, DATA), relay]);
    net.cut(1, 2);
    assert!(net.exchange(NEAR, FAR, &write(2, 1), &ACK) < secs(3));
}

#[test]
fn a_spike_in_delay_does_not_slow_the_next_change_to_the_backup() {
    let mut net = backed_up();
    let writes = Master { timeout: secs(3), sends: 1, ..Master::new([2], Work::Writes, 1) };
    net.hold(2);
    net.poll_all(NEAR, writes.clone());
    net.run(secs(3));
    net.release(2);
    net.wait(secs(60), |net| net.peer(1, 2).path == PathRole::Main);
    net.cut(1, 2);
    net.poll_all(NEAR, writes);
    assert_eq!(net.writes(FAR), 2);
}

#[test]
fn a_request_for_a_peer_behind_a_relay_hastens_the_initiations_to_the_relay() {
    let rarely = |id| node(id).udp().with("keepalive = '5min'");
    let mut net = Network::start([
        rarely(1).peer(2).peer_via(3, 2).with("stations = [2]").port(NEAR, DATA),
        rarely(2).caller(1).peer(3),
        rarely(3).peer(2).peer_via(1, 2).port(FAR, DATA),
    ]);
    net.cut(1, 2);
    net.run(secs(3600));
    net.restore();
    assert!(net.exchange(NEAR, FAR, &write(2, 1), &ACK) < secs(3));
}
