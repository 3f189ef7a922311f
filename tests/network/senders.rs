//! What a site that holds its own key can do to the centre's buses.

use farbus::engine::FrameDrop;
use farbus::protocol::Addressee;
use farbus::wire::Family;

use crate::sim::*;

#[test]
fn a_site_cannot_report_as_another_sites_device() {
    let mut net = star(DCN);
    for forged in ["/0200:ALARM:XX\r", "/0300:NOTE,/0200:ALARM:XX\r"] {
        net.send(THIRD, forged);
        assert!(!net.listen(NEAR, secs(1)).iter().any(|line| line.windows(5).any(|start| start == b"/0200")));
    }
    assert!(net.frames_dropped(1, FrameDrop::WrongSender) > 0);
    net.cross(THIRD, NEAR, "/0300:ALARM:XX\r");
}

#[test]
fn a_site_with_a_wildcard_cannot_draw_a_listed_devices_commands() {
    let site = |id, wire| node(id).udp().peer(1).with("stations = [0]").port(wire, DCN);
    let centre = node(1).udp().peer(2).with("stations = [2]").peer(3).with("stations = ['*']").port(NEAR, DCN);
    let mut net = Network::start([centre, site(2, FAR), site(3, THIRD)]);
    net.send(THIRD, "/0200:HELLO:XX\r");
    net.expect_silence(NEAR, secs(1));
    net.cross(NEAR, FAR, "/0002:RY1,T:XX\r");
    net.expect_silence(THIRD, secs(1));
}

#[test]
fn a_read_only_peer_reads_and_does_not_write() {
    for bus in POLLED {
        let centre = node(1).udp().peer(2).with("read_only = true").port(NEAR, bus.name);
        let mut net = Network::start([centre, site(bus.name)]);
        net.exchange(FAR, NEAR, &(bus.read)(0), &(bus.value)(0, 7));
        net.send(FAR, &(bus.write)(0, 1));
        net.expect_silence(NEAR, secs(2));
        assert_eq!(net.frames_dropped(1, FrameDrop::PeerReadOnly), 1);
    }
}

#[test]
fn a_read_only_peer_reports_and_sends_no_command_or_broadcast() {
    let centre = |protocol| node(1).udp().peer(2).with("stations = [2]\nread_only = true").port(NEAR, protocol);
    let site = |protocol| node(2).udp().peer(1).with("stations = [0, 1]").port(FAR, protocol);
    let mut net = Network::start([centre(DCN), site(DCN)]);
    net.cross(FAR, NEAR, "/0200:ALARM:XX\r");
    for command in ["/0201:RY1,T:XX\r", "//RY1,T\r"] {
        net.send(FAR, command);
        net.expect_silence(NEAR, secs(1));
    }
    let mut net = Network::start([centre(DATA), site(DATA)]);
    net.send(FAR, &write(EVERYONE, 1));
    net.expect_silence(NEAR, secs(1));
    assert_eq!(net.frames_dropped(1, FrameDrop::PeerReadOnly), 1);
}

#[test]
fn a_read_only_peer_hides_no_command_in_a_report_or_an_answer() {
    let centre = node(1).udp().peer(2).with("stations = [2]\nread_only = true").port(NEAR, DCN);
    let mut net = Network::start([centre, node(2).udp().peer(1).with("stations = [0]").port(FAR, DCN)]);
    let lines = [
        "/0200:X:XX/0001:RY1,T:XX\r",
        "/0200:X:XX//RY1,T\r",
        "/0200:X:XX/00\x7F01:RY1,T:XX\r",
        "see /0001:RY1,T:XX\r",
        "see //RY1,T\r",
        "see /00\n",
    ];
    for line in lines {
        net.cross(NEAR, FAR, "/0002:HELP:XX\r");
        net.send(FAR, line);
        net.expect_silence(NEAR, secs(1));
    }
    assert_eq!(net.frames_dropped(1, FrameDrop::PeerReadOnly), lines.len());
    net.cross(FAR, NEAR, "relay 1 is on\r");
}

#[test]
fn a_peer_cannot_spread_a_packet_over_two_lines() {
    let is_taken = |line: &str| Family::Dcn.rules().request(Addressee::LastCaller, line.as_bytes()).is_some();
    assert_eq!(["/03", "ok /", "/0200:X", "login: ", "3 m/s\r"].map(is_taken), [false, false, false, true, true]);
}
