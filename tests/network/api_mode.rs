//! XBees in API mode.

use farbus::config::RadioMode;
use farbus::engine::{Dbm, LinkEvent, RadioEvent};
use farbus::io::xbee::Setting;
use farbus::wire::xbee::Delivery;

use crate::sim::*;

fn two_sites() -> Crowd {
    Crowd { mode: RadioMode::Api, ..Crowd::of(2) }
}

fn reads(count: usize, requests: u64) -> Master {
    Master::new([2, 3], Work::Reads(count), requests).patient()
}

fn said(net: &Network, node: u16, event: RadioEvent) -> usize {
    net.link_events(node, |said| *said == LinkEvent::Radio(event))
}

#[test]
fn polls_go_by_unicast_and_so_faster_than_two_broadcasts_could() {
    let mut net = two_sites().start();
    let score = net.poll_all(NEAR, reads(2, 50));
    assert!(score.slowest < 2 * net.api_air.settings.broadcast_time, "{score:?}");
    assert_eq!(said(&net, 1, RadioEvent::Sent(Delivery::Success)), 50);
}

#[test]
fn each_peer_has_its_own_signal() {
    let mut net = two_sites().start();
    for (site, strength) in [(2, 61), (3, 94)] {
        net.api_air.set_strength(net.radio(site), strength);
    }
    net.poll_all(NEAR, reads(2, 20));
    assert_eq!([2, 3].map(|site| net.peer(1, site).signal), [Some(Dbm(-61)), Some(Dbm(-94))]);
}

#[test]
fn a_radio_is_replaced_at_either_end_and_no_poll_fails() {
    let mut net = two_sites().start();
    for node in [2, 1] {
        net.api_air.replace(net.now(), net.radio(node));
        net.watch_air();
        net.poll_all(NEAR, reads(2, 6));
        assert!(net.poll_all(NEAR, reads(2, 10)).slowest < 2 * net.api_air.settings.broadcast_time);
    }
}

#[test]
fn a_box_and_its_radio_are_replaced() {
    let mut net = two_sites().start();
    net.api_air.replace(net.now(), net.radio(2));
    net.restart(2);
    net.run(secs(15));
    net.poll_all(NEAR, reads(2, 6));
}

#[test]
fn a_radio_that_resets_at_any_moment_is_counted_and_loses_no_write() {
    let mut net = two_sites().start();
    net.add_master(NEAR, Master::new([2, 3], Work::Writes, 100).patient());
    for round in 0..20 {
        net.run(ms(200 + 7 * round));
        net.api_air.reset(net.now(), net.radio(1));
        net.watch_air();
    }
    assert_eq!((net.finish(NEAR).good, said(&net, 1, RadioEvent::Reset)), (100, 20));
}

#[test]
fn a_radio_that_has_left_api_mode_is_reported_and_used_again_once_it_is_back() {
    let mut net = two_sites().start();
    let radio = net.radio(1);
    net.api_air.xbee(radio).active.insert(Setting::Ap, 0);
    assert_eq!(net.poll(NEAR, reads(2, 1)).good, 0);
    assert_eq!(said(&net, 1, RadioEvent::Silent), 1);
    net.api_air.xbee(radio).active.insert(Setting::Ap, 2);
    net.poll_all(NEAR, reads(2, 4));
}

#[test]
fn fragments_keep_to_the_radios_own_limit() {
    let mut net = Crowd { link: "max_packet = 256", ..two_sites() }.start();
    net.poll_all(NEAR, reads(32, 10));
    assert_eq!(said(&net, 2, RadioEvent::Sent(Delivery::TooLong)), 0);
}

#[test]
fn long_frames_cross_once_although_packets_and_acknowledgements_are_lost() {
    let mut net = two_sites().start();
    (net.api_air.settings.loss, net.api_air.settings.ack_loss) = (0.4, 0.3);
    net.poll_all(NEAR, reads(32, 50));
    net.poll_all(NEAR, Master::new([2], Work::Writes, 50).patient());
    assert!(net.writes(&Crowd::bus(2)) == 50 && said(&net, 1, RadioEvent::Sent(Delivery::NoMacAck)) > 0);
}

#[test]
fn a_dead_radio_costs_the_others_no_poll_however_late_its_status_comes() {
    for search in [ms(800), secs(5), secs(3600)] {
        let mut net = two_sites().start();
        net.poll_all(NEAR, reads(2, 4));
        net.listen(NEAR, ms(100));
        net.api_air.settings.route_search = search;
        net.api_air.hide(net.radio(1), net.radio(3));
        for index in 0..6 {
            net.send(NEAR, &read(3, index));
            net.expect_silence(NEAR, ms(500));
            let asked = net.send(NEAR, &read(2, index));
            let waited = net.next_frame(NEAR).start - asked;
            assert!(waited < ms(800), "{waited:?} in round {index}, with a search of {search:?}");
        }
        net.run(secs(10));
        let failures = [RadioEvent::Sent(Delivery::NoRoute), RadioEvent::NoStatus].map(|event| said(&net, 1, event));
        assert_eq!(failures, if search < secs(1) { [2, 0] } else { [0, 1] });
    }
}

#[test]
fn a_radio_with_the_frames_of_802_15_4_is_reported() {
    for form in [None, Some(2)] {
        let mut net = two_sites().start();
        let radio = net.radio(1);
        let saved = &mut net.api_air.xbee(radio).saved;
        saved.remove(&Setting::Ao);
        saved.extend(form.map(|form| (Setting::Ao, form)));
        net.api_air.reset(net.now(), radio);
        net.watch_air();
        net.run(ms(100));
        assert_eq!(said(&net, 1, RadioEvent::OldFrames), 1);
    }
}
