//! A changed config, applied while the node runs.

use farbus::engine::PeerEvent;

use crate::sim::*;

#[test]
fn an_open_request_outlives_a_reload_that_adds_a_port_and_a_peer() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &write(2, 1));
    net.reload(&centre(DATA).peer(3).with("stations = [4]"));
    net.reload(&site(DATA).port("spare", DATA).with("stations = [9]"));
    net.cross(FAR, NEAR, &ACK);
    assert_eq!(net.datagrams().iter().filter(|datagram| datagram.to != address(3)).count(), 2);

    net.add(&node(3).udp().peer(1).port(THIRD, DATA));
    net.exchange(NEAR, THIRD, &write(4, 2), &ACK);
}

#[test]
fn a_station_moves_to_another_site() {
    let mut net = star(DATA);
    net.reload(&node(1).udp().peer(2).peer(3).with("stations = [2, 3]").port(NEAR, DATA));
    net.exchange(NEAR, THIRD, &read(2, 1), &value(2));
    net.expect_silence(FAR, secs(1));
}

#[test]
fn a_peer_that_is_removed_no_longer_reaches_the_bus() {
    let mut net = star(DATA);
    net.reload(&node(1).udp().peer(3).with("stations = [3]").port(NEAR, DATA));
    net.send(FAR, &write(0, 1));
    net.expect_silence(NEAR, secs(15));
    net.exchange(THIRD, NEAR, &write(0, 2), &ACK);
}

#[test]
fn a_changed_port_takes_its_new_settings_and_does_not_run_its_open_write_again() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &write(2, 1));
    net.reload(&site(BREAK));
    net.expect_silence(FAR, secs(15));
    net.exchange(NEAR, FAR, &write(2, 2), &ACK);
    assert_eq!(net.peer_events(1, &PeerEvent::Down), 0);
}

#[test]
fn a_new_key_ends_the_old_session_and_works_once_both_ends_have_it() {
    let mut net = pair(DATA);
    net.reload(&site(DATA).key(1, 7));
    net.send(NEAR, &write(2, 1));
    net.expect_silence(FAR, secs(15));
    net.reload(&centre(DATA).key(2, 7));
    net.exchange(NEAR, FAR, &write(2, 2), &ACK);
}

#[test]
fn a_changed_link_does_not_run_an_open_write_again() {
    let mut net = pair(DATA);
    net.mute(2);
    net.cross(NEAR, FAR, &write(2, 1));
    net.send(FAR, &ACK);
    net.reload(&node(2).udp().with("keepalive = '20s'").peer(1).with("stations = [0]").port(FAR, DATA));
    net.restore();
    net.expect_silence(FAR, secs(15));
    net.forget();
    net.exchange(NEAR, FAR, &write(2, 2), &ACK);
}

#[test]
fn stored_writes_outlive_a_change_to_their_port() {
    let reporting = site(DATA).with("mode = 'slave-plus'");
    let mut net = Network::start([centre(DATA), reporting.clone()]);
    net.add_pcds(NEAR, [0]);
    net.cut(1, 2);
    net.poll_all(FAR, Master::new([0], Work::Writes, 5));
    net.reload(&reporting.with("timeout = '400ms'"));
    net.restore();
    net.drain_spools(secs(60));
    assert_eq!(net.writes(NEAR), 5);
}

#[test]
fn a_change_of_policy_keeps_the_open_request_and_applies_to_the_next() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &write(2, 1));
    let read_only = centre(DATA).with("read_only = true");
    net.reload(&read_only);
    net.judge_as(NEAR, &read_only);
    net.cross(FAR, NEAR, &ACK);
    net.send(NEAR, &write(2, 2));
    net.expect(NEAR, &NAK);
}

#[test]
fn a_centre_with_new_link_settings_still_reaches_a_site_that_dials_in_rarely() {
    let centre = |settings| node(1).udp().with(settings).caller(2).with("stations = [2]").port(NEAR, DATA);
    let mut net =
        Network::start([centre("keepalive = '1h'"), node(2).udp().with("keepalive = '1h'").peer(1).port(FAR, DATA)]);
    for (value, settings) in [(1, "keepalive = '2h'"), (2, "keepalive = '2h'\ndscp = 46")] {
        net.reload(&centre(settings));
        assert!(net.exchange(NEAR, FAR, &write(2, value), &ACK) < secs(1));
    }
}
