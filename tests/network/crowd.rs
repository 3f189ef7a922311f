//! Many sites on one radio channel, which cannot hear each other.

use farbus::config::RadioMode;
use farbus::engine::{LinkEvent, PeerEvent};

use crate::sim::*;

fn polls_per_second(net: &mut Network, seconds: u64) -> f64 {
    let score = Crowd::poll(net, [2], secs(seconds), |_| false);
    assert_eq!(score.failed, 0);
    score.per_second()
}

fn broadcasts_run(net: &Network, crowd: &Crowd) -> Vec<u64> {
    crowd.stations().map(|site| net.writes(&Crowd::bus(site))).collect()
}

/// Ten sites have ten writes each, and the master polls an eleventh.
fn drain_backlogs(crowd: Crowd) {
    let mut net = crowd.start();
    let quiet = polls_per_second(&mut net, 5);
    Crowd::build_backlogs(&mut net, 3..=12, 10);
    let busy = Crowd::poll(&mut net, [2], secs(100), |net| net.writes(LOGGER) == 100);
    assert!(net.writes(LOGGER) == 100 && busy.failed == 0 && busy.per_second() > 0.4 * quiet, "{busy:?}");
}

#[test]
fn backlogs_drain_while_polls_go_on() {
    drain_backlogs(Crowd::of(11));
}

#[test]
fn backlogs_drain_behind_a_relay() {
    drain_backlogs(Crowd { hill: Hill::Relay, ..Crowd::of(11) });
}

#[test]
fn backlogs_drain_in_api_mode() {
    drain_backlogs(Crowd { mode: RadioMode::Api, ..Crowd::of(11) });
}

#[test]
fn a_broadcast_is_ahead_of_the_next_poll_to_the_same_site_only() {
    for hill in [Hill::Centre, Hill::Relay] {
        let crowd = Crowd { hill, ..Crowd::of(12) };
        let mut net = crowd.start();
        net.send(NEAR, &write(EVERYONE, 1));
        net.run(ms(50));
        let score = net.poll_all(NEAR, Master::new([13], Work::Reads(2), 1).patient());
        assert!(score.slowest < secs(1) && net.writes(&Crowd::bus(13)) == 1, "{score:?}");
        assert!(net.poll_all(NEAR, Master::new([13], Work::Reads(2), 30).patient()).slowest < ms(600));
        assert_eq!(broadcasts_run(&net, &crowd), [1; 12]);
    }
}

#[test]
fn dead_sites_leave_the_air_to_the_live_one() {
    for hill in [Hill::Centre, Hill::Relay] {
        let alone = polls_per_second(&mut Crowd { hill, ..Crowd::of(1) }.start(), 12);
        let mut net = Crowd { hill, running: 1, ..Crowd::of(20) }.start();
        net.send(NEAR, &write(EVERYONE, 1));
        assert!(polls_per_second(&mut net, 12) > 0.8 * alone);
    }
}

#[test]
fn sites_behind_a_relay_that_start_together_are_soon_scanned() {
    let crowd = Crowd { hill: Hill::Relay, ..Crowd::of(14) };
    let mut net = crowd.switch_on();
    let began = net.now();
    while net.poll(NEAR, Master::new(crowd.stations(), Work::Reads(2), 14)).failed > 0 {
        assert!(net.now() < began + secs(40));
    }
}

#[test]
fn a_centre_polls_through_a_relay_on_its_own_channel() {
    let crowd = Crowd { hill: Hill::Repeater, ..Crowd::of(5) };
    let score = Crowd::poll(&mut crowd.start(), crowd.stations(), secs(30), |_| false);
    assert!(score.failed == 0 && score.per_second() > 2.5, "{score:?}");
}

#[test]
fn frequent_broadcasts_and_polls_share_a_relay_on_the_centres_own_channel() {
    let crowd = Crowd { hill: Hill::Repeater, ..Crowd::of(12) };
    let mut net = crowd.start();
    for value in 0..6 {
        net.send(NEAR, &write(EVERYONE, value));
        assert_eq!(Crowd::poll(&mut net, crowd.stations(), secs(5), |_| false).failed, 0);
    }
    net.run(secs(10));
    assert_eq!(broadcasts_run(&net, &crowd), [6; 12]);
}

#[test]
fn sites_with_backlogs_and_polls_recover_from_a_restart_of_the_node_on_the_hill() {
    for hill in [Hill::Centre, Hill::Relay] {
        let crowd = Crowd { hill, ..Crowd::of(12) };
        let mut net = crowd.start();
        net.crash(crowd.hill_id());
        Crowd::build_backlogs(&mut net, crowd.stations(), 5);
        net.run(secs(120));
        net.boot(crowd.hill_id());
        net.run(secs(10));
        let score = Crowd::poll(&mut net, crowd.stations(), secs(60), |net| net.writes(LOGGER) == 60);
        assert!(net.writes(LOGGER) == 60 && score.per_second() > 1.5, "{score:?}");
    }
}

#[test]
fn backlogs_drain_and_writes_get_through_beside_a_cache() {
    for hill in [Hill::Centre, Hill::Relay] {
        let crowd = Crowd { hill, port: "cache = '30s'", ..Crowd::of(12) };
        let mut net = crowd.start();
        let scan = Master::new(crowd.stations(), Work::Scan(&[1, 2], 2), u64::MAX).patient();
        net.add_master(NEAR, Master { pause: ms(50), ..scan });
        net.run(secs(30));
        Crowd::build_backlogs(&mut net, crowd.stations(), 2);
        net.wait(secs(60), |net| net.writes(LOGGER) == 24);
        let score = net.stop_master(NEAR);
        assert!(score.failed == 0 && score.per_second() > 7.0, "{score:?}");
    }
}

#[test]
fn fifty_sites_come_up_and_recover_from_an_outage_and_no_poll_fails() {
    let crowd = Crowd::of(50);
    let mut net = crowd.switch_on();
    net.wait_coarsely(secs(60), |net| crowd.is_up(net));
    net.run(secs(30));
    Crowd::build_backlogs(&mut net, crowd.stations(), 2);
    let score = Crowd::poll(&mut net, crowd.stations(), secs(120), |net| net.writes(LOGGER) == 100);
    assert!(net.writes(LOGGER) == 100 && score.failed == 0 && score.per_second() > 2.0, "{score:?}");
    assert_eq!(net.peer_events(1, &PeerEvent::Down), 0);
}

#[test]
fn a_broadcast_reaches_fifty_sites_while_the_master_polls() {
    let crowd = Crowd::of(50);
    let mut net = crowd.start();
    net.send(NEAR, &write(EVERYONE, 1));
    let score = Crowd::poll(&mut net, [2], secs(12), |_| false);
    // The first poll waits for its own site's broadcast, and for three others before and after that.
    assert!(score.failed == 0 && score.slowest < ms(1400), "{score:?}");
    assert_eq!(broadcasts_run(&net, &crowd), [1; 50]);
}

#[test]
fn an_alarm_from_a_site_that_is_never_polled_gets_through_a_full_channel() {
    for hill in [Hill::Centre, Hill::Relay] {
        let mut net = Crowd { hill, ..Crowd::of(12) }.start();
        net.add_master(NEAR, Master::new([2], Work::Reads(2), u64::MAX).patient());
        for site in 3..=13 {
            net.run(secs(20) + ms(370 * u64::from(site)));
            let before = net.writes(LOGGER);
            net.send(&Crowd::reporter(site), &write(0, site.into()));
            net.wait(secs(10), |net| net.writes(LOGGER) > before);
        }
        assert_eq!(net.stop_master(NEAR).failed, 0);
    }
}

#[test]
fn masters_at_the_centre_and_at_hidden_sites_all_get_their_share() {
    let mut net = Crowd::of(4).start();
    let wires = [NEAR.to_owned(), Crowd::bus(3), Crowd::bus(4), Crowd::bus(5)];
    for wire in &wires {
        net.add_master(wire, Master::new([if wire == NEAR { 2 } else { 0 }], Work::Reads(2), u64::MAX).patient());
    }
    net.run(secs(120));
    let scores = wires.map(|wire| net.stop_master(&wire));
    assert!(scores.iter().all(|score| score.failed == 0 && score.per_second() > 0.6), "{scores:?}");
}

#[test]
fn a_site_that_is_switched_on_joins_a_full_channel() {
    let mut net = Crowd::of(12).start();
    net.crash(9);
    net.add_master(NEAR, Master::new([2], Work::Reads(2), u64::MAX).patient());
    net.run(secs(300));
    net.boot(9);
    net.wait_coarsely(secs(20), |net| net.sees(1, 9) && net.sees(9, 1));
}

#[test]
fn a_scan_of_all_sites_has_no_packet_but_polls_and_replies() {
    let crowd = Crowd::of(8);
    let mut net = crowd.start();
    Crowd::poll(&mut net, crowd.stations(), secs(10), |_| false);
    let before = net.air.tally().packets;
    let score = Crowd::poll(&mut net, crowd.stations(), secs(120), |_| false);
    assert_eq!(net.air.tally().packets - before, 2 * score.good);
}

#[test]
fn only_the_fragment_that_is_missing_is_sent_again_and_soon() {
    let crowd = Crowd::of(2);
    let mut net = crowd.start();
    let reads = Master::new([2, 3], Work::Reads(32), 400).patient();
    let clean = net.poll_all(NEAR, reads.clone());
    net.air.settings.loss = 0.1;
    let before = net.transmissions(2).len() + net.transmissions(3).len();
    let lossy = net.poll_all(NEAR, reads);
    // Three fragments each. Whole replies would take 4.1 on average.
    let fragments = (net.transmissions(2).len() + net.transmissions(3).len() - before) as f64 / 400.0;
    assert!(fragments < 3.5 && lossy.took < clean.took.mul_f64(1.25), "{fragments}, {clean:?}, {lossy:?}");
    assert!(net.link_events(2, |event| *event == LinkEvent::FragmentsRepeated) > 0);
}
