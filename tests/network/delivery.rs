//! Loss, duplication, reordering, corruption and restarts.

use farbus::engine::{FrameDrop, PacketDrop, PeerEvent};
use farbus::sim::impairment::Impairment;

use crate::sim::*;

/// Makes 300 writes through a bad link, keyed and not. Each must be answered, and run once.
fn writes_run_once(impairment: Impairment) -> [Network; 2] {
    let keyed = [centre(DATA), site(DATA)];
    [keyed.clone(), keyed.map(Layout::insecure)].map(|layouts| {
        let mut net = Network::start(layouts);
        net.add_pcds(FAR, [2, 3]);
        net.impair(Impairment { delay: ms(20), ..impairment });
        net.poll_all(NEAR, Master::new([2, 3], Work::Writes, 300).patient());
        net.run(secs(15));
        assert_eq!(net.writes(FAR), 300);
        net
    })
}

#[test]
fn every_write_runs_once_through_loss() {
    for net in writes_run_once(Impairment { loss: 0.3, ..Impairment::default() }) {
        assert!(net.tally().lost > 100);
    }
}

#[test]
fn every_write_runs_once_through_bursts_of_loss() {
    for net in writes_run_once(Impairment { burst: 0.05, burst_length: 4, ..Impairment::default() }) {
        assert!(net.tally().lost > 50);
    }
}

#[test]
fn every_write_runs_once_through_duplication() {
    for net in writes_run_once(Impairment { duplication: 1.0, jitter: ms(100), ..Impairment::default() }) {
        assert!(net.packets_dropped(2, PacketDrop::Replay) >= 300);
    }
}

#[test]
fn every_write_runs_once_through_corruption() {
    let [keyed, insecure] = writes_run_once(Impairment { corruption: 0.3, ..Impairment::default() });
    assert!(keyed.packets_dropped(2, PacketDrop::BadAuth) > 50);
    assert!(insecure.packets_dropped(2, PacketDrop::Corrupt) > 50);
}

#[test]
fn a_master_that_moves_on_gets_no_wrong_answer_through_reordering() {
    let mut net = pair(DATA);
    net.add_pcds(FAR, [2, 3]);
    net.impair(Impairment { jitter: ms(400), duplication: 0.2, ..Impairment::default() });
    let score = net.poll(NEAR, Master { sends: 1, ..Master::new([2, 3], Work::Mixed, 1000) });
    assert!(score.good > 200 && score.failed > 200 && net.tally().reordered > 20, "{score:?}");
}

#[test]
fn a_request_that_a_newer_one_overtakes_is_dropped() {
    let mut net = pair(DATA);
    net.hold(1);
    net.send(NEAR, &write(2, 1));
    net.run(ms(10));
    let older = net.seize(1);
    net.exchange(NEAR, FAR, &write(2, 2), &ACK);
    older.into_iter().for_each(|datagram| net.inject(datagram));
    net.expect_silence(FAR, secs(1));
}

#[test]
fn a_lost_reply_is_replayed_and_the_slave_is_not_asked_again() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &write(2, 1));
    net.mute(2);
    net.send(FAR, &ACK);
    net.run(secs(2));
    net.restore();
    net.expect(NEAR, &ACK);
    net.expect_silence(FAR, secs(1));
}

#[test]
fn polls_go_on_within_half_a_second_after_either_node_restarts() {
    let keyed = [centre(DATA), site(DATA)];
    for layouts in [keyed.clone(), keyed.map(Layout::insecure)] {
        let mut net = Network::start(layouts);
        for (round, id) in [1, 2, 2, 1, 1].into_iter().enumerate() {
            net.restart(id);
            net.run(ms(400));
            assert!(net.exchange(NEAR, FAR, &write(2, round as u32), &ACK) < ms(100));
        }
        assert_eq!(net.peer_events(1, &PeerEvent::Restarted), 2);
    }
}

#[test]
fn a_write_that_ran_before_the_far_node_crashed_does_not_run_again() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &write(2, 1));
    net.restart(2);
    net.expect_silence(FAR, secs(15));
    net.expect_silence(NEAR, ms(0));
    assert_eq!(net.frames_dropped(1, FrameDrop::Interrupted), 1);
}

#[test]
fn a_reply_from_before_the_near_node_restarted_answers_nothing() {
    let mut net = Network::start([centre(DATA), site(DATA)].map(Layout::insecure));
    net.hold(2);
    net.cross(NEAR, FAR, &read(2, 1));
    net.send(FAR, &value(2));
    net.run(ms(10));
    let old = net.seize(2);
    net.restart(1);
    net.cross(NEAR, FAR, &read(3, 1));
    old.into_iter().for_each(|datagram| net.inject(datagram));
    net.cross(FAR, NEAR, &value(3));
}

#[test]
fn a_request_for_a_peer_that_is_down_leaves_as_soon_as_it_is_up() {
    let mut net = Network::of([centre(DATA)]);
    net.send(NEAR, &write(2, 1));
    net.run(secs(3));
    net.add(&node(2).udp().caller(1).port(FAR, DATA));
    let started = net.now();
    assert!(net.expect(FAR, &write(2, 1)).start - started < ms(1100));
    net.cross(FAR, NEAR, &ACK);
}

#[test]
fn nodes_that_start_at_the_same_moment_on_a_bad_link_find_each_other() {
    for seed in 0..30 {
        let mut net = Network::new(seed);
        net.impair(Impairment { loss: 0.3, duplication: 0.3, jitter: ms(300), ..Impairment::default() });
        net.add(&centre(DATA));
        net.add(&site(DATA));
        net.add_pcds(FAR, [2]);
        net.settle();
        net.poll_all(NEAR, Master::new([2], Work::Writes, 5).patient());
    }
}

#[test]
fn a_dead_peer_is_reported_once_and_so_is_its_return() {
    let mut net = pair(DATA);
    net.cut(1, 2);
    net.poll(NEAR, Master::new([2], Work::Reads(1), 100));
    net.run(secs(600));
    assert!(!net.sees(1, 2));
    net.restore();
    net.wait(secs(60), |net| net.sees(1, 2));
    assert_eq!((net.peer_events(1, &PeerEvent::Down), net.peer_events(1, &PeerEvent::Up)), (1, 1));
}

#[test]
fn a_peer_that_shuts_down_is_down_at_once() {
    let mut net = pair(DATA);
    net.shut_down(2);
    net.wait(ms(10), |net| !net.sees(1, 2));
}

#[test]
fn a_far_port_that_is_unplugged_means_silence_until_it_is_back() {
    let mut net = pair(DATA);
    net.unplug(FAR);
    net.send(NEAR, &write(2, 1));
    net.expect_silence(NEAR, secs(15));
    assert_eq!(net.frames_dropped(1, FrameDrop::PortDown), 1);
    net.plug_in(FAR);
    net.exchange(NEAR, FAR, &write(2, 2), &ACK);
}

#[test]
fn deadlines_hold_after_weeks_of_idling() {
    let layouts = [(1, 2, NEAR), (2, 1, FAR)].map(|(id, peer, wire)| {
        node(id).udp().with("keepalive = '1h'").peer(peer).with(format!("stations = [{peer}]")).port(wire, DATA)
    });
    let mut net = Network::start(layouts);
    for day in 0..60 {
        net.run(secs(86_400));
        net.exchange(NEAR, FAR, &write(2, day), &ACK);
    }
}

#[test]
fn a_reply_that_is_owed_to_a_nodes_last_run_answers_nothing() {
    let mut net = Network::start([centre(DATA), site(DATA).with("timeout = '1s'")]);
    net.cross(NEAR, FAR, &read(2, 1));
    net.restart(2);
    net.send(NEAR, &read(3, 1));
    net.expect_silence(FAR, ms(800));
    net.send(FAR, &value(2));
    net.expect(FAR, &read(3, 1));
    net.cross(FAR, NEAR, &value(3));
}

#[test]
fn a_blocked_far_port_holds_up_no_poll_of_its_neighbour() {
    let site = node(2).udp().peer(1).with("stations = [0]").port(FAR, DATA).with("stations = [2]");
    let mut net = Network::start([centre(DATA), site.port(THIRD, DATA).with("stations = [3]")]);
    // Each of the two masters waits for the other's bus.
    net.send(NEAR, &read(3, 1));
    net.send(THIRD, &read(0, 1));
    net.cross(NEAR, FAR, &write(255, 1));
    for register in 0..20 {
        assert!(net.exchange(NEAR, FAR, &read(2, register), &value(7)) < ms(200));
    }
}
