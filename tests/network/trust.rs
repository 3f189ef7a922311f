//! What a key holder can and cannot do, such as a site that has been stolen.

use farbus::engine::{FrameDrop, PacketDrop};

use crate::sim::*;

/// Station 0 is at node 1, and node 2 has a master.
fn expect_reads_only(net: &mut Network) {
    net.add_pcds(NEAR, [0]);
    assert_eq!(net.poll(FAR, Master::new([0], Work::Writes, 2)).good, 0);
    net.send(FAR, &write(EVERYONE, 1));
    net.run(secs(15));
    net.poll_all(FAR, Master::new([0], Work::Reads(2), 3));
    assert_eq!(net.writes(NEAR), 0);
}

#[test]
fn a_read_only_peer_reads_and_neither_writes_nor_broadcasts() {
    let centre = node(1).udp().peer(2).with("read_only = true").port(NEAR, DATA);
    let mut net = Network::start([centre, site(DATA)]);
    expect_reads_only(&mut net);
    assert!(net.frames_dropped(1, FrameDrop::PeerReadOnly) >= 3);
}

#[test]
fn a_read_only_peers_writes_and_broadcasts_are_not_relayed() {
    let mut net = Network::start([
        node(1).udp().peer(3).peer_via(2, 3).port(NEAR, DATA),
        node(3).udp().peer(1).peer(2).with("read_only = true"),
        node(2).udp().peer(3).peer_via(1, 3).with("stations = [0]").port(FAR, DATA),
    ]);
    expect_reads_only(&mut net);
    assert!(net.packets_dropped(3, PacketDrop::ReadOnly) >= 3);
    assert!(net.peer(1, 2).abilities.is_some() && net.peer(2, 1).abilities.is_some());
}

#[test]
fn a_site_cannot_report_as_another_sites_device() {
    let mut net = star(DCN);
    net.send(FAR, "/0300:ALARM:XX\r");
    net.expect_silence(NEAR, secs(2));
    assert_eq!(net.frames_dropped(1, FrameDrop::WrongSender), 1);
    net.cross(FAR, NEAR, "/0200:ALARM:XX\r");
}
