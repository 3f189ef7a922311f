//! A manager's requests and their responses, whatever they mean.

use std::time::Duration;

use farbus::engine::{
    MAX_MANAGEMENT_MESSAGE, Manageability, ManagementFailure, ManagementInput, ManagementOutput, ManagementRequest,
    Ticket,
};
use farbus::sim::air::{AirSettings, Overlap};
use farbus::sim::impairment::Impairment;
use farbus::wire::management::ConfigDigest;

use crate::sim::*;

const OWN_KEY: &str = "key_file = 'own'";
const MANAGER: &str = "key_file = 'own'\nmanage = true";
const PATIENCE: Duration = secs(15);
/// A site's status, once it is compressed.
const STATUS: usize = 700;

fn managed_pair() -> Network {
    let centre = node(1).udp().peer(2).with(OWN_KEY).key(2, 7);
    Network::start([centre, node(2).udp().peer(1).with(MANAGER).key(1, 7)])
}

/// Node 3 is behind node 2, which has other keys.
fn relayed(site_key: u8) -> Network {
    let centre = node(1).udp().peer(2).peer_via(3, 2).with(OWN_KEY).key(3, 7);
    let site = node(3).udp().peer(2).peer_via(1, 2).with(MANAGER).key(1, site_key);
    Network::start([centre, node(2).udp().peer(1).peer(3), site])
}

fn on_air(seed: u64, loss: f64) -> Network {
    let centre = node(1).radio().radio_peer(2).with(OWN_KEY).with("stations = [2]").port(NEAR, DATA);
    let mut net = Network::new(seed);
    net.air.settings = AirSettings { overlap: Overlap::Collides, ..AirSettings::default() };
    net.add(&centre);
    net.add(&node(2).radio().radio_peer(1).with(MANAGER).port(FAR, DATA));
    net.settle();
    net.air.settings.loss = loss;
    net
}

fn bytes(len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(len as u64);
    (0..len).map(|_| rng.u8(..)).collect()
}

fn ask(net: &mut Network, site: u16, request: &[u8]) {
    let request = ManagementRequest { bytes: request.to_vec(), patience: PATIENCE };
    net.manage(1, ManagementInput::Ask(Ticket(1), name(&format!("node-{site}")), request));
}

/// Plays the site, which must get `request` once at most, until the centre has its result.
#[track_caller]
fn finish(net: &mut Network, request: &[u8], response: &[u8]) -> Result<Vec<u8>, ManagementFailure> {
    let mut requests = 0;
    loop {
        net.wait(secs(600), |net| !net.management.is_empty());
        match net.management.remove(0) {
            (_, ManagementOutput::Progress(..) | ManagementOutput::Peer(..)) => {}
            (_, ManagementOutput::Finished(_, result)) => return result,
            (site, ManagementOutput::Request(received, from, bytes)) => {
                requests += 1;
                assert!((requests, from, &bytes[..]) == (1, name("node-1"), request), "request {requests}");
                net.manage(site, ManagementInput::Respond(received, response.to_vec()));
            }
        }
    }
}

/// Says how long it took.
#[track_caller]
fn exchange(net: &mut Network, site: u16, lens: [usize; 2]) -> Duration {
    let ([request, response], began) = (lens.map(bytes), net.now());
    ask(net, site, &request);
    assert!(finish(net, &request, &response) == Ok(response), "{lens:?}");
    net.now() - began
}

fn failure(net: &mut Network, site: u16) -> ManagementFailure {
    ask(net, site, b"refused");
    finish(net, b"nothing may arrive", b"").unwrap_err()
}

#[test]
fn messages_of_any_length_arrive_once_and_whole_through_loss_repeats_and_reordering() {
    let mut net = managed_pair();
    net.impair(Impairment { loss: 0.2, duplication: 0.2, delay: ms(20), jitter: ms(60), ..Impairment::default() });
    for lens in [[0, 0], [1, 1008], [1008, 1009], [1009, 1], [MAX_MANAGEMENT_MESSAGE; 2]] {
        exchange(&mut net, 2, lens);
    }
    ask(&mut net, 2, &bytes(MAX_MANAGEMENT_MESSAGE + 1));
    assert_eq!(finish(&mut net, b"", b""), Err(ManagementFailure::TooLarge));
}

#[test]
fn long_messages_cross_a_path_that_drops_datagrams_above_576_bytes() {
    for (mut net, site) in [(managed_pair(), 2), (relayed(7), 3)] {
        net.limit_datagrams(576);
        for lens in [[5000, 1], [1, 5000], [5000, 5000]] {
            assert!(exchange(&mut net, site, lens) < secs(3), "{lens:?}");
        }
    }
}

#[test]
fn a_site_tells_its_manager_which_config_it_keeps_through_loss_and_restarts_and_then_is_quiet() {
    let mut net = managed_pair();
    let learn = |net: &mut Network, state| {
        let report = (1, ManagementOutput::Peer(name("node-2"), state));
        net.wait(secs(600), |net| net.management.last() == Some(&report));
        net.management.clear();
    };
    learn(&mut net, Manageability::Unmanaged);
    net.impair(Impairment { loss: 0.4, delay: ms(20), ..Impairment::default() });
    for digest in ["first", "second"].map(ConfigDigest::of) {
        net.manage(2, ManagementInput::Announce(digest));
        learn(&mut net, Manageability::Keeps(digest));
        net.restart(1);
        learn(&mut net, Manageability::Keeps(digest));
    }
    let idle = |net: &mut Network| {
        net.delay(ms(20));
        net.run(secs(600));
        let before = net.datagrams().len();
        net.run(secs(3600));
        net.datagrams().len() - before
    };
    assert!(idle(&mut net) <= idle(&mut managed_pair()) + 4);
}

#[test]
fn a_status_crosses_a_lossy_radio() {
    for (loss, limit) in [(0.0, secs(10)), (0.1, secs(25)), (0.3, secs(90))] {
        let mut times: Vec<_> = (0..11).map(|seed| exchange(&mut on_air(seed, loss), 2, [40, STATUS])).collect();
        times.sort();
        println!("{loss} loss: median {:?}, longest {:?}", times[5], times[10]);
        assert!(times[5] < limit, "{loss}: {times:?}");
    }
}

#[test]
fn polls_on_a_radio_go_on_during_a_long_exchange() {
    let mut net = on_air(1, 0.0);
    net.add_pcds(FAR, [2]);
    let alone = net.poll_all(NEAR, Master::new([2], Work::Reads(2), 100).patient()).per_second();
    net.add_master(NEAR, Master::new([2], Work::Reads(2), 100_000).patient());
    let took = exchange(&mut net, 2, [2000, 2000]);
    let score = net.stop_master(NEAR);
    println!("{alone:.2} polls/s alone, {:.2} beside 4,000 bytes in {took:?}", score.per_second());
    assert!(score.good == score.ended() && score.per_second() > alone / 3.0, "{score:?}");
}

#[test]
fn a_site_that_takes_its_time_is_waited_for() {
    let mut net = managed_pair();
    ask(&mut net, 2, b"scan");
    net.run(10 * PATIENCE);
    assert_eq!(finish(&mut net, b"scan", b"found"), Ok(b"found".to_vec()));
}

#[test]
fn only_a_manager_with_its_own_key_is_heard() {
    let centre = |keys| node(1).udp().peer(2).with(keys);
    let site = |keys| node(2).udp().peer(1).with(keys);
    assert_eq!(failure(&mut Network::start([centre(OWN_KEY), site(OWN_KEY)]), 2), ManagementFailure::NotAllowed);
    assert_eq!(failure(&mut Network::start([centre(""), site(MANAGER)]), 2), ManagementFailure::NoOwnKey);
    assert_eq!(failure(&mut relayed(8), 3), ManagementFailure::WrongKey);
    assert_eq!(failure(&mut managed_pair(), 9), ManagementFailure::NoSuchPeer);
}

#[test]
fn a_relay_carries_an_exchange_and_cannot_read_it_even_where_its_hops_are_open() {
    let centre = node(1).udp().insecure().peer(2).peer_via(3, 2).with(OWN_KEY).key(3, 7);
    let site = node(3).udp().insecure().peer(2).peer_via(1, 2).with(MANAGER).key(1, 7);
    let mut net = Network::start([centre, node(2).udp().insecure().peer(1).peer(3), site]);
    ask(&mut net, 3, b"the request");
    assert_eq!(finish(&mut net, b"the request", b"the response"), Ok(b"the response".to_vec()));
    assert!(!net.datagrams().is_empty() && !net.has_sent(b"the re"));
}

#[test]
fn a_site_that_is_gone_is_given_up_and_the_failure_says_whether_it_may_have_heard() {
    let mut net = relayed(7);
    ask(&mut net, 3, b"push");
    net.run(secs(1));
    net.crash(3);
    net.management.clear();
    assert_eq!(finish(&mut net, b"", b""), Err(ManagementFailure::Silent));
    let began = net.now();
    assert_eq!((failure(&mut net, 3), net.now() - began), (ManagementFailure::Down, PATIENCE));
}

#[test]
fn a_request_is_not_given_to_a_sites_next_run() {
    let mut net = managed_pair();
    ask(&mut net, 2, b"drop entry 4");
    net.run(secs(1));
    net.management.clear();
    net.restart(2);
    assert_eq!(finish(&mut net, b"nothing may arrive", b""), Err(ManagementFailure::Interrupted));
    exchange(&mut net, 2, [10, 10]);
}

#[test]
fn a_request_that_is_withdrawn_costs_no_more_packets() {
    let mut net = on_air(1, 0.0);
    ask(&mut net, 2, &bytes(20_000));
    net.run(secs(3));
    net.manage(1, ManagementInput::Withdraw(Ticket(1), name("node-2")));
    net.run(secs(2));
    let before = net.air.tally().packets;
    net.run(secs(20));
    assert_eq!(net.air.tally().packets, before);
}
