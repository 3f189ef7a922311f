//! Handshakes that are slow, lost or recorded, and the introduction that follows them.

use std::net::SocketAddr;

use farbus::engine::{PacketDrop, PeerEvent};
use farbus::wire::link::{Abilities, Deadline, Feature, Header, Kind, Message, RequestId, VERSION, append_crc};

use crate::sim::*;

fn of_kind(net: &Network, kind: Kind) -> impl Iterator<Item = &Datagram> {
    net.datagrams().iter().filter(move |sent| Header::parse(&sent.bytes).unwrap().0.kind == kind)
}

fn dialled_centre() -> Layout {
    node(1).udp().with("rekey = '5s'").caller(2).with("stations = [2]").port(NEAR, DATA)
}

#[test]
fn a_link_comes_up_and_stays_up_with_a_round_trip_of_up_to_20_s() {
    let slow = |id| node(id).udp().with("rekey = '2min'");
    let master = |layout: Layout| layout.with("stations = [2]").port(NEAR, DATA).with("suppress = '60s'");
    let dialling = vec![master(slow(1).caller(2)), slow(2).peer(1).port(FAR, DATA)];
    let both_dial = vec![master(slow(1).peer(2)), slow(2).peer(1).port(FAR, DATA)];
    let relayed = vec![
        master(slow(1).peer(3).peer_via(2, 3)),
        slow(2).peer(3).peer_via(1, 3).port(FAR, DATA),
        slow(3).caller(1).caller(2),
    ];
    for (layouts, hops) in [(dialling, 1), (both_dial, 1), (relayed, 2)] {
        for round_trip in [secs(5), secs(11), secs(20)] {
            let mut net = Network::new(setting("FARBUS_SEED").unwrap_or(1));
            net.delay(round_trip / 2 / hops);
            layouts.iter().for_each(|layout| net.add(layout));
            net.add_pcds(FAR, [2]);
            net.wait(2 * round_trip + secs(2), |net| net.sees(1, 2) && net.sees(2, 1));
            // The first write waits for the introduction.
            net.wait(2 * round_trip, |net| net.peer(1, 2).abilities.is_some());
            let master = Master { timeout: secs(60), sends: 1, ..Master::new([2], Work::Writes, 30) };
            assert!(net.poll_all(NEAR, master).slowest < round_trip + secs(1));
            for id in [1, 2] {
                assert_eq!(
                    (net.packets_dropped(id, PacketDrop::BadAuth), net.peer_events(id, &PeerEvent::Down)),
                    (0, 0)
                );
            }
        }
    }
}

#[test]
fn recorded_initiations_from_many_ports_neither_keep_a_site_out_nor_disturb_its_rekeys() {
    let mut net = Network::of([node(2).udp().with("rekey = '5s'").peer(1).port(FAR, DATA)]);
    for _ in 0..150 {
        net.run(secs(2));
        net.restart(2);
    }
    net.crash(2);
    let recording: Vec<_> = of_kind(&net, Kind::Initiation).cloned().collect();
    let mut replays = recording.iter().cycle().zip((1..=16).cycle());
    let mut run_with_replays = |net: &mut Network, millis| {
        for (datagram, port) in replays.by_ref().take(millis) {
            net.inject(Datagram { from: SocketAddr::new(ip(999), port), ..datagram.clone() });
            net.run(ms(1));
        }
    };
    net.forget();
    net.delay(ms(50));
    net.add(&dialled_centre());
    net.boot(2);
    run_with_replays(&mut net, 1500);
    assert!(net.sees(1, 2));

    net.add_pcds(FAR, [2]);
    net.add_master(NEAR, Master::new([2], Work::Writes, 80));
    run_with_replays(&mut net, 12_000);
    let score = net.finish(NEAR);
    assert!(score.good == 80 && score.slowest < ms(150), "{score:?}");
    let answered = of_kind(&net, Kind::Response).filter(|sent| sent.to.ip() == ip(999)).count();
    assert_eq!(answered, recording.len(), "each is answered once");
}

#[test]
fn the_old_session_carries_the_polls_until_the_new_one_is_heard() {
    let mut net = Network::start([dialled_centre(), site(DATA)]);
    net.wait(secs(6), |net| of_kind(net, Kind::Response).count() == 1);
    net.mute(1);
    net.run(ms(6));
    net.restore();
    net.forget();
    net.exchange(NEAR, FAR, &write(2, 1), &ACK);
    let counter = |sent: &Datagram| Header::parse(&sent.bytes).unwrap().0.counter;
    assert!(counter(of_kind(&net, Kind::Direct).next().unwrap()) > 1, "the new session has had one packet");
    net.wait(secs(2), |net| of_kind(net, Kind::Direct).any(|sent| sent.from == address(2) && counter(sent) == 0));
}

#[test]
fn peers_learn_what_each_other_can_do_also_through_a_relay_and_anew_after_a_restart() {
    let end = |id, other| node(id).udp().peer(2).peer_via(other, 2);
    let mut net = Network::start([end(1, 3), node(2).udp().peer(1).peer(3), end(3, 1)]);
    let pairs = [(1, 2), (2, 1), (1, 3), (3, 1)];
    let know = |net: &Network| pairs.iter().all(|&(id, peer)| net.peer(id, peer).abilities == Some(Abilities::ours()));
    assert!(know(&net));
    net.restart(3);
    net.wait(secs(2), |net| net.peer(1, 3).abilities.is_none());
    net.wait(secs(2), know);
}

/// Sends a message as node 2, in the session that it has opened on an insecure link.
fn say_as_site(net: &mut Network, message: &Message) {
    let [(header, first), (_, second)] = [Kind::Initiation, Kind::Response]
        .map(|kind| Header::parse(&of_kind(net, kind).last().unwrap().bytes).unwrap());
    let numbers = [2, 1, header.counter].map(u16::to_be_bytes);
    let salt = [&b"farbus"[..], &[VERSION], numbers.as_flattened(), &first[..8], &second[..8]].concat();
    let mut bytes = Header { kind: Kind::Direct, counter: 50, ..header }.emit();
    append_crc(&salt, &mut bytes, &message.emit());
    net.inject(Datagram { sent: net.now(), from: address(2), to: address(1), bytes });
}

#[test]
fn a_bus_that_the_peer_lacks_is_not_sent_to_it_and_the_peer_is_named() {
    let centre = node(1).udp().caller(2).with("stations = [2]").port(NEAR, DCN);
    let mut net = Network::of([centre.insecure(), site(DCN).insecure()]);
    net.observe(1);
    net.run(secs(2));
    let sbus_only = Abilities { features: [Feature::Sbus].into_iter().collect(), ..Abilities::ours() };
    say_as_site(&mut net, &Message::Request(sbus_only.introduction(RequestId::truncate(1), Deadline::at(0))));
    net.send(NEAR, "/0002:RY1,T:XX\r");
    net.expect_silence(FAR, secs(5));
    assert_eq!(net.peer_events(1, &PeerEvent::TooOld(Feature::Dcn)), 1);
    net.watch(secs(5));
    let fault = &net.status(1).faults[0];
    assert!(fault.standing && fault.text.contains("does not carry DCN. Upgrade"), "{fault:?}");
}
