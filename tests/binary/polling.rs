//! The main job: a master polls devices through two nodes.

use std::net::{Ipv6Addr, UdpSocket};
use std::time::Duration;

use farbus::sim::air::AirSettings;
use farbus::sim::device::Model;
use farbus::sim::impairment::Impairment;
use farbus::sim::live::{Judgement, Ledger, Master, Patience, RadioChannel, Running, Score, script};
use farbus::wire::sbus::Framing::{self, Break, Data};
use rustix::process::Signal;

use crate::rig::sbus::{read, write};
use crate::rig::{Bus, PATIENCE, Pair, Rig, Setup, free_address, udp_link, udp_peer};

fn protocol(framing: Framing) -> &'static str {
    Model::Pcd(framing).protocol()
}

/// Polls simulated devices, and insists that every poll is answered rightly and every write runs once.
#[track_caller]
pub fn poll_devices(model: Model, master: &Bus, slave: &Bus, stations: &[u8], rounds: usize) {
    let ledger = Ledger::default();
    let devices = Running::start(slave.devices(model, stations).tapped(ledger.tap())).unwrap();
    let mut master = Master::new(master.wire(), Patience { timeout: PATIENCE, sends: 1 }, ledger);
    let writes = rounds * stations.len();
    for poll in script(model, stations).take(2 * writes) {
        assert_eq!(master.ask(&poll).unwrap().answer, Judgement::Right, "{}", poll.question);
    }
    assert_eq!(master.score(), Score { right: 2 * writes, writes, ..Score::default() });
    assert_eq!(devices.lock().writes(), writes as u64);
}

#[test]
fn each_end_speaks_its_own_mode() {
    for (near, far) in [(Data, Data), (Break, Break), (Data, Break), (Break, Data)] {
        let pair = Pair::start(Setup { protocols: [near, far].map(protocol), ..Setup::default() });
        // B5 and C5 are the bytes that data mode escapes.
        let polls = |framing| [read(framing, 2, 100), write(framing, 20, 0xB5, 0xB5C5_00FF)];
        for ((request, answer), (far_request, far_answer)) in polls(near).into_iter().zip(polls(far)) {
            pair.master.send(&request);
            pair.slave.expect(&far_request);
            pair.slave.send(&far_answer);
            pair.master.expect(&answer);
        }
    }
}

#[test]
fn every_protocol_crosses_a_link_that_loses_repeats_reorders_and_damages() {
    let jitter = Duration::from_millis(20);
    let bad = Impairment { loss: 0.15, duplication: 0.2, corruption: 0.05, jitter, ..Impairment::default() };
    for model in Model::ALL {
        let protocols = [model.protocol(); 2];
        // A pty has eight bits and no parity.
        let near_port = "suppress = '30s'\ndata_bits = 8\nparity = 'none'";
        let far_port = "timeout = '10s'\nsuppress = '30s'\ndata_bits = 8\nparity = 'none'";
        let mut setup = Setup { protocols, near_port, far_port, ..Setup::default() };
        if model == Model::Instrument {
            (setup.near_stations, setup.far_stations) = ("'*'", "'*'");
        }
        let pair = Pair::start(setup);
        pair.relay.lock().impair(bad);
        poll_devices(model, &pair.master, &pair.slave, &[2, 3, 4], 4);
        let tally = pair.relay.lock().tally();
        assert!(tally.lost > 0 && tally.duplicated > 0, "{tally:?}");
    }
}

#[test]
fn three_nodes_share_a_radio_channel() {
    let rig = Rig::new();
    let buses = ["master", "site2", "site3"].map(|name| rig.bus(name));
    let radios = ["radio1", "radio2", "radio3"].map(|name| rig.bus(name));
    let settings = AirSettings { baud: 115_200, packet_time: Duration::from_millis(10), ..AirSettings::default() };
    let _channel = Running::start(RadioChannel::new(settings, 1, radios.iter().map(Bus::wire))).unwrap();
    let node = |id: u16, peers: &[u16]| {
        let place = usize::from(id) - 1;
        let port = buses[place].port("sbus-data") + "timeout = '10s'\nsuppress = '30s'\n";
        let link = format!(
            "[[link]]\nname = 'air'\ntype = 'xbee'\ndevice = '{}'\nbaud = 115200\npacket_time = '10ms'\nkey_file = 'link.key'\n",
            radios[place].path().display()
        );
        let peers = peers.iter().map(|peer| format!("[[peer]]\nid = {peer}\nlink = 'air'\nstations = [{peer}]\n"));
        rig.node(id, &(port + &link + &peers.collect::<String>()))
    };
    let nodes = [node(1, &[2, 3]), node(2, &[1]), node(3, &[1])];
    nodes[0].expect_peers_up(2);
    poll_devices(Model::Pcd(Data), &buses[0], &buses[1], &[2], 2);
    poll_devices(Model::Pcd(Data), &buses[0], &buses[2], &[3], 2);
    buses[1].expect_silence();
}

#[test]
fn a_silent_station_is_asked_again_then_reported_and_the_master_hears_nothing() {
    let pair = Pair::start(Setup { far_port: "timeout = '50ms'\nrepeats = 2", ..Setup::default() });
    let (request, _) = read(Data, 7, 0);
    pair.master.send(&request);
    pair.slave.expect(&request.repeat(3));
    for node in [&pair.near, &pair.far] {
        node.expect_metric("farbus_wire_link_fail_total", &[("station", "7")], 1);
        node.process().expect_line("WIRE_LINK_FAIL");
    }
    pair.master.expect_silence();
    pair.slave.expect_silence();
}

#[test]
fn polls_go_on_after_either_node_is_killed() {
    let mut pair = Pair::new();
    pair.exchange(&write(Data, 2, 0, 1));

    pair.near.stop(Signal::KILL);
    pair.master.unlock();
    pair.near.start();
    pair.exchange(&write(Data, 2, 0, 2));

    pair.far.stop(Signal::KILL);
    pair.slave.unlock();
    pair.far.start();
    pair.far.expect_peers_up(1);
    pair.exchange(&write(Data, 2, 0, 3));
    pair.slave.expect_silence();
}

/// Node 1 finds node 2 at `host`. Node 2 has no address for node 1, and learns it.
fn dial(near_listen: &str, far_listen: &str, host: &str) {
    let (rig, port) = (Rig::new(), free_address().port());
    let (master, slave) = (rig.bus("master"), rig.bus("slave"));
    let far_port = slave.port("sbus-data") + "timeout = '10s'\n";
    let far_link = udp_link(format!("{far_listen}:{port}"));
    let _far = rig.node(2, &[far_port, far_link, "[[peer]]\nid = 1\nlink = 'wan'\n".into()].concat());
    let (link, peer) = (udp_link(format!("{near_listen}:0")), udp_peer(2, format!("{host}:{port}"), "2"));
    let near = rig.node(1, &[master.port("sbus-data"), link, peer].concat());
    near.expect_peers_up(1);
    master.exchange(&slave, &read(Data, 2, 100));
}

#[test]
fn a_peer_is_found_by_its_host_name() {
    dial("127.0.0.1", "127.0.0.1", "localhost");
}

#[test]
fn ipv6_works_alone_and_beside_ipv4() {
    if let Err(error) = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)) {
        return eprintln!("not tested: this machine has no IPv6 loopback: {error}");
    }
    dial("[::1]", "[::1]", "[::1]");
    dial("127.0.0.1", "[::]", "127.0.0.1");
    dial("[::]", "127.0.0.1", "127.0.0.1");
    dial("[::]", "127.0.0.1", "localhost");
}
