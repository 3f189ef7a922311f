//! What the operator asks of a running node.

use farbus::engine::{Order, Refusal, Verdict};
use farbus::wire::BusId;
use farbus::wire::link::Failure;

use crate::sim::*;

#[test]
fn the_operator_reads_a_station_while_the_master_polls_it() {
    let mut net = pair(DATA);
    net.add_pcds(FAR, [2]);
    net.add_master(NEAR, Master::new([2], Work::Writes, 50));
    for id in [1, 2] {
        assert_eq!(
            net.order(id, Order::Query(BusId::SBUS, read(2, id))),
            Verdict::Reply(value(200_000 + u32::from(id)))
        );
    }
    assert_eq!(net.finish(NEAR).good, 50);
}

#[test]
fn a_probe_asks_once_and_its_silence_is_no_fault() {
    let mut net = pair(DATA);
    assert_eq!(net.order(1, Order::Probe(BusId::SBUS, read(2, 1))), Verdict::Failed(Failure::Silent));
    assert_eq!((net.listen(FAR, secs(2)).len(), net.wire_link_fails(1) + net.wire_link_fails(2)), (1, 0));
    assert_eq!(net.order(1, Order::Query(BusId::SBUS, read(2, 2))), Verdict::Failed(Failure::Silent));
    assert_eq!((net.listen(FAR, secs(2)).len(), net.wire_link_fails(2)), (4, 1));
}

#[test]
fn an_order_for_a_dead_peer_gets_its_verdict() {
    let mut net = pair(DATA);
    net.crash(2);
    assert_eq!(net.order(1, Order::Query(BusId::SBUS, read(2, 1))), Verdict::Failed(Failure::Expired));
    assert_eq!(net.order(1, Order::Ping(name("node-2"))), Verdict::Pong(None));
}

#[test]
fn a_ping_times_the_path() {
    let mut net = pair(DATA);
    net.delay(ms(35));
    assert_eq!(net.order(1, Order::Ping(name("node-2"))), Verdict::Pong(Some(ms(70))));
    assert_eq!(net.order(1, Order::Ping(name("nobody"))), Verdict::Refused(Refusal::NoSuchPeer));
}

#[test]
fn the_centre_fetches_a_sites_health() {
    let mut net = Network::start([centre(DATA).with("[metrics]\npeer_health = '1min'"), site(DATA)]);
    net.unplug(FAR);
    net.run(secs(130));
    let (report, age) = net.peer(1, 2).report.expect("a report");
    assert!((report.ports, report.ports_up) == (1, 0) && age <= secs(70), "{report:?}, {age:?} old");
}
