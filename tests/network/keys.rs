//! Promise 6: over a keyed link, only key holders reach a bus.

use std::net::SocketAddr;

use farbus::engine::{PacketDrop, PeerEvent};
use farbus::sim::impairment::Impairment;
use farbus::wire::NodeId;
use farbus::wire::link::{Advice, Header, Kind};

use crate::sim::*;

fn stranger() -> SocketAddr {
    address(999)
}

/// A pair in which one write has run, and all that the nodes have sent since they started.
fn recorded() -> (Network, Vec<Datagram>) {
    let mut net = Network::of([centre(DATA), site(DATA)]);
    net.run(secs(2));
    net.exchange(NEAR, FAR, &write(2, 1), &ACK);
    let recording = net.datagrams().to_vec();
    net.forget();
    (net, recording)
}

fn replay(net: &mut Network, recording: &[Datagram]) {
    for datagram in recording {
        net.inject(datagram.clone());
        net.run(ms(20));
    }
}

#[test]
fn a_keyed_packet_does_not_show_its_payload() {
    let mut net = pair(DATA);
    net.exchange(NEAR, FAR, &read(2, 1), &value(0xDEAD_BEEF));
    assert!(!net.has_sent(&hex("DEADBEEF")));
}

#[test]
fn recorded_traffic_does_nothing_whoever_has_restarted() {
    for restarted in [&[][..], &[1], &[2], &[1, 2]] {
        let (mut net, recording) = recorded();
        restarted.iter().for_each(|&id| net.restart(id));
        replay(&mut net, &recording);
        net.expect_silence(FAR, secs(1));
        net.expect_silence(NEAR, ms(0));
        net.exchange(NEAR, FAR, &write(2, 2), &ACK);
    }
}

#[test]
fn recorded_traffic_does_not_stand_in_for_a_peer_that_is_gone() {
    let (mut net, recording) = recorded();
    net.crash(1);
    net.restart(2);
    replay(&mut net, &recording);
    net.expect_silence(FAR, secs(1));
    assert!(!net.sees(2, 1));
}

#[test]
fn a_replayed_handshake_does_not_cut_a_live_session() {
    let (mut net, recording) = recorded();
    // Any sooner, the master's first write would pass for a resend of the recorded one.
    net.run(secs(12));
    net.restart(1);
    net.settle();
    net.add_pcds(FAR, [2]);
    net.add_master(NEAR, Master::new([2], Work::Writes, 100));
    for _ in 0..20 {
        replay(&mut net, &recording);
    }
    let score = net.finish(NEAR);
    assert!(score.good == 100 && score.slowest < ms(60), "{score:?}");
    assert_eq!(net.peer_events(2, &PeerEvent::Restarted), 0);
}

#[test]
fn a_packet_that_is_sent_back_to_its_sender_does_nothing() {
    let (mut net, recording) = recorded();
    let mirrored: Vec<_> =
        recording.into_iter().map(|sent| Datagram { from: sent.to, to: sent.from, ..sent }).collect();
    replay(&mut net, &mirrored);
    net.expect_silence(NEAR, secs(1));
    net.exchange(NEAR, FAR, &write(2, 2), &ACK);
}

#[test]
fn a_node_with_another_key_or_none_reaches_no_bus() {
    for intruder in [centre(DATA).key(2, 7), centre(DATA).insecure()] {
        let mut net = Network::of([intruder, site(DATA)]);
        net.send(NEAR, &write(2, 1));
        net.expect_silence(FAR, secs(15));
        assert!(!net.sees(2, 1) && net.packets_dropped(2, PacketDrop::BadAuth) > 0);
    }
}

#[test]
fn a_stolen_sites_key_does_not_open_another_site() {
    let centre = node(1).udp().caller(2).caller(3).key(2, 2).key(3, 3).port(NEAR, DATA);
    let site = |id, wire| node(id).udp().peer(1).with("stations = [0]").key(1, 2).port(wire, DATA);
    let mut net = Network::of([centre, site(2, FAR), site(3, THIRD)]);
    net.send(THIRD, &write(0, 3));
    net.expect_silence(NEAR, secs(15));
    assert!(!net.sees(1, 3));
    net.exchange(FAR, NEAR, &write(0, 2), &ACK);
}

#[test]
fn sessions_get_new_keys_without_losing_a_poll() {
    let end = |id, peer| node(id).udp().with("rekey = '2s'").peer(peer).with(format!("stations = [{peer}]"));
    for loss in [0.0, 0.2] {
        let mut net = Network::start([end(1, 2).port(NEAR, DATA), end(2, 1).port(FAR, DATA)]);
        net.add_pcds(FAR, [2]);
        net.impair(Impairment { loss, delay: ms(20), jitter: ms(20), ..Impairment::default() });
        let score = net.poll_all(NEAR, Master::new([2], Work::Writes, 600).patient());
        let is_response = |sent: &&Datagram| Header::parse(&sent.bytes).unwrap().0.kind == Kind::Response;
        assert!(net.datagrams().iter().filter(is_response).count() as u64 > score.took.as_secs() / 4);
        assert!(loss > 0.0 || score.slowest < ms(130), "{score:?}");
        assert_eq!((net.writes(FAR), net.peer_events(1, &PeerEvent::Down)), (600, 0));
    }
}

#[test]
fn a_flood_of_junk_leaves_memory_flat_and_polls_running() {
    let memory_after = |junk_per_millisecond| {
        let (mut net, mut rng) = (pair(DATA), fastrand::Rng::with_seed(1));
        net.add_pcds(FAR, [2]);
        net.add_master(NEAR, Master::new([2], Work::Writes, 40));
        for _ in 0..2000 {
            for _ in 0..junk_per_millisecond {
                let kind = rng.choice([Kind::Initiation, Kind::Response, Kind::Direct, Kind::Relayed]).unwrap();
                let from = NodeId(if rng.bool() { 1 } else { rng.u16(..) });
                let mut bytes = Header { kind, advice: Advice::SendTwice, from, counter: rng.u16(..) }.emit();
                bytes.extend((0..rng.usize(..100)).map(|_| rng.u8(..)));
                net.inject(Datagram { sent: net.now(), from: address(rng.u16(3..)), to: address(2), bytes });
            }
            net.run(ms(1));
        }
        let score = net.finish(NEAR);
        assert!(score.good == 40 && score.slowest < ms(60), "{score:?}");
        assert_eq!(net.datagrams().len(), 80, "junk is not answered, and its advice is not taken");
        net.crash(2)
    };
    assert!(memory_after(10) <= memory_after(0) + 1024);
}

#[test]
fn a_peer_is_followed_to_a_new_address() {
    let mut net = Network::start([node(1).udp().caller(2).with("stations = [2]").port(NEAR, DATA), site(DATA)]);
    net.move_to(2, ip(200));
    net.wait(secs(15), |net| net.peer(1, 2).address == Some(address(200)));
    net.exchange(NEAR, FAR, &write(2, 1), &ACK);
    assert_eq!(net.peer_events(1, &PeerEvent::Moved(address(200))), 1);
}

#[test]
fn a_stranger_who_replays_a_peers_packets_does_not_draw_its_traffic() {
    let (mut net, recording) = recorded();
    net.cross(NEAR, FAR, &read(2, 1));
    for datagram in recording {
        net.inject(Datagram { from: stranger(), ..datagram });
    }
    net.cross(FAR, NEAR, &value(2));
    assert_eq!((net.peer(1, 2).address, net.peer(2, 1).address), (Some(address(2)), Some(address(1))));
}

#[test]
fn an_old_packet_that_arrives_late_from_elsewhere_does_not_move_the_peer() {
    let mut net = pair(DATA);
    net.hold(1);
    net.send(NEAR, &read(2, 1));
    net.run(ms(5));
    let withheld = net.seize(1);
    net.expect(FAR, &read(2, 1));
    withheld.into_iter().for_each(|datagram| net.inject(Datagram { from: stranger(), ..datagram }));
    assert_eq!(net.peer(2, 1).address, Some(address(1)));
}

#[test]
fn an_origin_is_believed_only_from_the_hop_that_is_configured_for_it() {
    // Node 1 has node 3 behind node 4, and node 3 comes through node 2.
    let centre = node(1).udp().peer(2).peer(4).peer_via(3, 4).port(NEAR, DATA);
    let intruder = node(3).udp().peer(2).peer_via(1, 2).with("stations = [0]").port(THIRD, DATA);
    let mut net = Network::of([centre, node(2).udp().peer(1).peer(3), intruder, node(4).udp().peer(1)]);
    net.run(secs(2));
    net.send(THIRD, &write(0, 1));
    net.expect_silence(NEAR, secs(15));
    assert!(net.packets_dropped(1, PacketDrop::WrongHop) > 0);
}

#[test]
fn a_relay_passes_on_nothing_from_a_node_without_its_key() {
    let centre = node(1).udp().peer(2).peer_via(3, 2).port(NEAR, DATA);
    let intruder = node(3).udp().peer(2).key(2, 7).peer_via(1, 2).with("stations = [0]").port(THIRD, DATA);
    let mut net = Network::of([centre, node(2).udp().peer(1).peer(3), intruder]);
    net.send(THIRD, &write(0, 1));
    net.expect_silence(NEAR, secs(15));
    assert_eq!(net.peer(1, 3).silent_for, None);
}
