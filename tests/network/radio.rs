//! Transparent radios on one channel.

use std::time::Duration;

use farbus::engine::{DriverInput, LinkEvent, PeerEvent};
use farbus::sim::air::{AirSettings, Overlap};

use crate::sim::*;

/// A centre and two sites whose links are set up for these radios.
fn radio_star(protocol: &str, air: AirSettings) -> Network {
    let link = format!(
        "baud = {}\nmax_packet = {}\npacket_time = '{}ms'\nmesh_delay = '{}ms'",
        air.baud,
        air.max_packet,
        air.packet_time.as_millis(),
        air.mesh_delay.as_millis()
    );
    let on_air = |id| node(id).radio().with(&link);
    let site = |id, wire| on_air(id).radio_peer(1).with("stations = [0]").port(wire, protocol);
    let centre = on_air(1).radio_peer(2).with("stations = [2]").radio_peer(3).with("stations = [3]");
    let mut net = Network::of([]);
    net.air.settings = air;
    [centre.port(NEAR, protocol), site(2, FAR), site(3, THIRD)].iter().for_each(|layout| net.add(layout));
    net.settle();
    net
}

fn polled_star(air: AirSettings) -> Network {
    let mut net = radio_star(DATA, air);
    net.add_pcds(FAR, [2]);
    net.add_pcds(THIRD, [3]);
    net
}

fn retransmissions(net: &Network) -> usize {
    net.link_events(1, |event| *event == LinkEvent::Retransmitted)
}

#[test]
fn a_keyed_read_of_four_registers_and_its_reply_are_one_packet_each() {
    let mut net = polled_star(AirSettings::default());
    let before = net.air.tally().packets;
    net.poll_all(NEAR, Master::new([2, 3], Work::Reads(4), 100).patient());
    assert!((200..=204).contains(&(net.air.tally().packets - before)));
}

#[test]
fn polls_come_within_a_tenth_of_the_store_and_forward_limit() {
    let mut net = polled_star(AirSettings::default());
    let before = net.air.tally();
    let score = net.poll_all(NEAR, Master::new([2], Work::Reads(2), 200).patient());
    let air_bytes = (net.air.tally().bytes - before.bytes) as f64 / 200.0;
    let bus_bytes = (net.bytes(NEAR, &read_many(2, 0, 2)).len() + net.bytes(NEAR, &values(&[0, 0])).len()) as f64;
    // Each frame crosses two buses. Each packet crosses two serial lines, waits out the radio's
    // three idle characters, and is on the air. Slave and master take 2 ms each.
    let limit = 1.0 / ((2.0 * bus_bytes + 2.0 * air_bytes + 6.0) / 960.0 + 2.0 * 0.072 + 0.004);
    println!("{:.2} polls/s, limit {limit:.2}, {air_bytes:.1} bytes on the air for each", score.per_second());
    assert!(score.per_second() > 0.9 * limit && air_bytes <= 108.0);
}

#[test]
fn the_longest_frames_cross_a_lossy_channel_once_and_overflow_no_radio() {
    let mut net = radio_star(DATA, AirSettings { loss: 0.1, ..AirSettings::default() });
    for round in 0..20 {
        net.exchange(NEAR, FAR, &write_many(2, &[round; 32]), &ACK);
        net.exchange(NEAR, THIRD, &read_many(3, 0, 32), &values(&[round; 32]));
    }
    assert_eq!(net.air.tally().overflowed, 0);
}

#[test]
fn a_slow_mesh_causes_no_retransmissions() {
    let mut net = polled_star(AirSettings { mesh_delay: ms(1500), ..AirSettings::default() });
    net.poll_all(NEAR, Master::new([2, 3], Work::Writes, 40).patient());
    assert_eq!((net.writes(FAR), net.writes(THIRD), retransmissions(&net)), (20, 20, 0));
}

#[test]
fn a_mesh_that_is_slower_than_configured_is_learned() {
    let mut net = polled_star(AirSettings::default());
    net.air.settings.mesh_delay = ms(1500);
    net.poll_all(NEAR, Master::new([2], Work::Writes, 40).patient());
    assert!(net.writes(FAR) == 40 && retransmissions(&net) < 15, "{}", retransmissions(&net));
}

#[test]
fn nodes_find_each_other_through_a_mesh_delay_that_nobody_configured() {
    let end = |id, peer| node(id).radio().radio_peer(peer);
    let mut net = Network::of([end(1, 2), end(2, 1)]);
    net.air.settings.mesh_delay = ms(1500);
    net.wait(secs(20), |net| net.sees(1, 2) && net.sees(2, 1));
}

#[test]
fn a_radio_with_small_slow_packets_works_through_the_same_settings() {
    let lora = AirSettings { max_packet: 40, buffer: 80, packet_time: ms(400), ..AirSettings::default() };
    let mut net = polled_star(lora);
    net.poll_all(NEAR, Master::new([2, 3], Work::Reads(16), 20).patient());
    // A keepalive may get in the way of one.
    assert!(net.air.tally().overflowed == 0 && retransmissions(&net) <= 2);
}

#[test]
fn senders_that_collided_do_not_retry_in_step() {
    let mut net = radio_star(DATA, AirSettings { overlap: Overlap::Collides, ..AirSettings::default() });
    net.add_pcds(NEAR, [0]);
    for _ in 0..20 {
        // On a quiet channel, nobody waits for a turn.
        net.run(secs(3));
        net.add_master(FAR, Master::new([0], Work::Writes, 1).patient());
        net.add_master(THIRD, Master::new([0], Work::Writes, 1).patient());
        assert_eq!((net.finish(FAR).good, net.finish(THIRD).good), (1, 1));
    }
    assert!(net.air.tally().collided >= 40 && net.writes(NEAR) == 40);
}

#[test]
fn twenty_sites_that_start_together_all_come_up() {
    let centre = (2..22).fold(node(1).radio(), Layout::radio_peer);
    let mut net = Network::of([]);
    net.air.settings.overlap = Overlap::Collides;
    (2..22).map(|id| node(id).radio().radio_peer(1)).chain([centre]).for_each(|layout| net.add(&layout));
    net.wait_coarsely(secs(300), |net| (2..22).all(|id| net.sees(1, id)));
    let before = net.air.tally().packets;
    net.run(secs(600));
    // A ping and a pong for each site and minute are 400.
    assert!(net.air.tally().packets - before < 800, "{:?}", net.air.tally());
    assert_eq!(net.air.tally().overflowed, 0);
}

#[test]
fn an_idle_site_on_a_lossy_channel_is_seldom_taken_for_dead() {
    let mut net = radio_star(DATA, AirSettings { loss: 0.2, ..AirSettings::default() });
    net.run(secs(3 * 3600));
    assert!(net.peer_events(1, &PeerEvent::Down) <= 2, "{}", net.peer_events(1, &PeerEvent::Down));
    net.crash(2);
    net.wait_coarsely(secs(90), |net| !net.sees(1, 2));
}

#[test]
fn a_broadcast_reaches_every_site_once() {
    let mut net = radio_star(DATA, AirSettings { loss: 0.2, ..AirSettings::default() });
    for round in 0..10 {
        net.cross(NEAR, FAR, &write(EVERYONE, round));
        net.expect(THIRD, &write(EVERYONE, round));
    }
    net.expect_silence(FAR, secs(15));
}

#[test]
fn long_packets_from_two_sites_at_once_are_not_mixed() {
    let mut net = radio_star(DCN, AirSettings::default());
    let packets = [2, 3].map(|site| format!("/0{site}00:{}:XX\r", site.to_string().repeat(276)));
    net.start_sending(FAR, &packets[0]);
    net.start_sending(THIRD, &packets[1]);
    let mut heard = net.listen(NEAR, secs(8));
    heard.sort();
    assert_eq!(heard, packets.map(String::into_bytes));
}

#[test]
fn a_reply_goes_ahead_of_bulk() {
    let end = |id, peer, stations| node(id).radio().radio_peer(peer).with(stations);
    let mut net = Network::start([
        end(1, 2, "stations = { sbus = [2] }").port(NEAR, DATA).port("near-dcn", DCN),
        end(2, 1, "stations = { dcn = [0] }").port(FAR, DATA).port("far-dcn", DCN).with("baud = 115200"),
    ]);
    net.add_pcds(FAR, [2]);
    for line in 0..6 {
        net.send("far-dcn", &format!("/0200:{}:XX\r", line.to_string().repeat(400)));
    }
    let slowest: Duration = net.poll_all(NEAR, Master::new([2], Work::Reads(2), 2).patient()).slowest;
    assert!(slowest < ms(1500), "{slowest:?}");
    assert_eq!(net.listen("near-dcn", secs(15)).len(), 6);
}

#[test]
fn polls_go_on_when_an_unplugged_radio_is_back() {
    let mut net = polled_star(AirSettings::default());
    net.tell_of_radio(1, DriverInput::Closed);
    assert_eq!(net.poll(NEAR, Master::new([2], Work::Writes, 5).patient()).good, 0);
    net.tell_of_radio(1, DriverInput::Opened);
    net.poll_all(NEAR, Master::new([2, 3], Work::Writes, 10).patient());
}
