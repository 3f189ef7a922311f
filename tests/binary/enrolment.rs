//! Setting up sites that renumber, and serial protocols over TCP, by command alone.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use farbus::sim::device::Model;
use farbus::sim::live::script;
use farbus::wire::sbus::Framing::Break;

use crate::rig::{Node, PATIENCE, Rig, fails, farbus, free_address, succeeds, with_input};

const PTY: &str = "--set port.parity=none --set port.timeout=10s";

/// A running centre for clients, and the option with which its sites call it.
fn centre(rig: &Rig, protocol: &str) -> (Node, String) {
    let link = free_address();
    (
        rig.centre(&format!("--protocol {protocol} --clients {} --listen {link}", free_address())),
        format!("--address {link}"),
    )
}

/// The config that `join` writes.
fn joined(rig: &Rig, invitation: &str, options: &str) -> String {
    let site = rig.blank("spare");
    with_input(site.join(&format!("--force {options}")), invitation.as_bytes()).success();
    site.config_text()
}

#[test]
fn a_site_that_is_built_like_another_is_renumbered_and_keeps_that_when_it_is_replaced() {
    let rig = Rig::new();
    let ((centre, address), bus) = (centre(&rig, "modbus-tcp"), rig.bus("bus"));
    let invite = |arguments: &str| centre.line(&format!("invite {arguments} {address}"));
    succeeds(invite("dam --stations 1,2"));
    fails(invite("well --stations 1,2"), "write 11=1 in --stations");
    fails(invite("well --stations 1=3"), "write 11=3 in --stations");

    let invited = with_input(invite("well --stations 5, 11 = 1 12=2"), b"").success();
    let [line, notes] =
        [&invited.get_output().stdout, &invited.get_output().stderr].map(|it| String::from_utf8_lossy(it));
    assert!(notes.contains("needs a newer release") && centre.config_text().contains("stations = [5, 11, 12]"));
    let site = rig.site("well", &line, &format!("--device {} {PTY}", bus.path().display()));
    assert!(site.config_text().contains("renumber = { 11 = 1, 12 = 2 }"));
    let _meters = bus.attach(Model::Meter, &[1, 2, 3, 5]);
    centre.expect_peers_up(1);
    let read = |station| succeeds(centre.line(&format!("read {station} HR0")));
    assert_eq!([5, 11, 12].map(read), ["HR0 = 5000\n", "HR0 = 1000\n", "HR0 = 2000\n"]);
    assert!(succeeds(centre.line("scan 11 --at well")).starts_with("station 11 (own number 1): "));
    assert!(succeeds(site.line("check")).contains("renumbers 1 as 11 and 2 as 12"));
    for command in ["read 1 HR0", "scan 1"] {
        fails(site.line(command), "is station 11 in the plant");
    }

    succeeds(centre.line("config set port.renumber=11=1,12=3 --at well"));
    assert_eq!(read(12), "HR0 = 3000\n");
    let replaced =
        |stations| joined(&rig, &succeeds(invite(&format!("well --replace{stations}"))), "--connect 127.0.0.1:1");
    assert!(replaced("").contains("renumber = { 11 = 1, 12 = 3 }"));
    assert!(replaced(" --stations 12,13=4").contains("renumber = { 12 = 3, 13 = 4 }"));
    let new_key = with_input(site.line("join"), succeeds(invite("well --replace")).as_bytes()).success();
    assert!(String::from_utf8_lossy(&new_key.get_output().stderr).contains("config set port.renumber=12=3,13=4"));
    assert!(!replaced(" --stations 12=12").contains("renumber") && !centre.config_text().contains("renumber"));
}

#[test]
fn a_numbering_that_cannot_work_is_refused_and_changes_nothing() {
    for (protocol, stations, complaint) in [
        ("modbus-tcp", "11=1,12=1", "device 1 would be both station 11 and station 12"),
        ("modbus-tcp", "1,11=1", "device 1 would be both station 1 and station 11"),
        ("modbus-tcp", "10-12,11=1", "station 11 is given twice"),
        ("modbus-tcp", "11=0", "the site would refuse its config: `"),
        ("modbus-tcp", "11:1", "is not like 11=1"),
        ("railbus", "11=1", "Railbus cannot be renumbered"),
    ] {
        let rig = Rig::new();
        let centre = rig.blank("centre");
        succeeds(centre.line(&format!("init centre --protocol {protocol} --clients 127.0.0.1:1")));
        let before = centre.config_text();
        fails(centre.line(&format!("invite well --stations {stations} --address 127.0.0.1")), complaint);
        assert_eq!(centre.config_text(), before);
    }
}

#[test]
fn every_serial_protocol_but_break_mode_is_set_up_over_tcp_at_both_ends() {
    for model in Model::ALL.into_iter().filter(|model| *model != Model::Pcd(Break)) {
        let (rig, clients, link, protocol) = (Rig::new(), free_address(), free_address(), model.protocol());
        let patient = "--set port.suppress=30s";
        let centre = rig.centre(&format!("--protocol {protocol} --clients {clients} --listen {link} {patient}"));
        let stations = if model == Model::Instrument { "*" } else { "2" };
        let invitation = succeeds(centre.line(&format!("invite well --stations {stations} --address {link}")));
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let options = format!("--connect {} --protocol {protocol} {patient}", server.local_addr().unwrap());
        let site = rig.site("well", &invitation, &format!("{options} --set port.timeout=10s"));
        [&centre, &site].into_iter().for_each(|node| node.expect_peers_up(1));
        assert!(succeeds(site.line("check")).contains(&format!("{protocol} over TCP to 127.0.0.1")));

        let (mut master, poll) = (TcpStream::connect(clients).unwrap(), script(model, &[2]).next().unwrap());
        let expect = |stream: &mut TcpStream, expected: &[u8]| {
            let mut heard = vec![0; expected.len()];
            stream.set_read_timeout(Some(PATIENCE)).and_then(|()| stream.read_exact(&mut heard)).expect(protocol);
            assert_eq!(heard, expected, "{protocol}");
        };
        master.write_all(&poll.request).unwrap();
        let (mut device, _) = server.accept().unwrap();
        expect(&mut device, &poll.request);
        device.write_all(&poll.reply).unwrap();
        expect(&mut master, &poll.reply);
    }
}

#[test]
fn connect_means_an_ethernet_device_where_the_bus_has_those() {
    let rig = Rig::new();
    let centre = rig.blank("centre");
    for (master, site) in [
        ("modbus-rtu", "modbus-tcp"),
        ("sbus-break", "ether-sbus"),
        ("modbus-ascii", "modbus-ascii"),
        ("dnp3", "dnp3"),
        ("iec101 --set port.address_bytes=2", "iec101\"\nconnect = \"127.0.0.1:1\"\naddress_bytes = 2"),
    ] {
        succeeds(centre.line(&format!("init centre --force --device /dev/null --baud 19200 --protocol {master}")));
        let invitation = succeeds(centre.line("invite well --stations 2 --address 127.0.0.1"));
        let config = joined(&rig, &invitation, "--connect 127.0.0.1:1");
        assert!(config.contains(&format!("protocol = \"{site}")) && !config.contains("baud"), "{config}");
    }
    let invitation = succeeds(centre.line("invite dam --stations 3 --address 127.0.0.1"));
    assert!(joined(&rig, &invitation, "--connect 127.0.0.1:1 --baud 1200").contains("remote_baud = 1200"));
    fails(centre.line("init centre --force --clients 127.0.0.1:1"), "say with --protocol");
    fails(centre.line("init centre --force --clients 127.0.0.1:1 --protocol sbus-break"), "sbus-data");
}

#[test]
fn a_line_behind_a_serial_server_is_asked_directly_only_while_no_node_has_it() {
    let (rig, server) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = server.local_addr().unwrap();
    let port = format!("[[port]]\nname = 'p'\nprotocol = 'modbus-rtu'\nconnect = '{address}'\ntimeout = '200ms'\n");
    let mut node = rig.configure(1, &port);
    fails(node.line("scan 2 --port p"), &format!("that {address} passes raw TCP"));
    fails(node.line("scan --detect --port p"), "is on a network");
    fails(farbus(["read", "2", "HR0", "--device", &address.to_string()]), "For a network address");
    drop(server);
    fails(node.line("read 2 HR0 --port p"), &format!("{address} cannot be reached"));
    node.start();
    fails(node.line("read 2 HR0 --port p"), "leave out --port");
}

#[test]
fn a_centre_that_converts_invites_a_site_with_pcds() {
    let rig = Rig::new();
    let (centre, address) = centre(&rig, "modbus-tcp");
    succeeds(centre.line(&format!("invite dam {address}")));
    let converter = "[[port]]\nname = 'pcds'\nprotocol = 'modbus-to-sbus'\nstations = [2, 3]\nto_bus = 'sbus-2'";
    centre.edit("[[link]]", &format!("{converter}\n[[link]]"));
    centre.edit("name = \"dam\"", "name = \"dam\"\nstations = { sbus-2 = [2] }");
    let line = succeeds(centre.line(&format!("invite well --stations 3 --protocol sbus-data {address}")));
    assert!(centre.config_text().contains("stations = { sbus-2 = [3] }"));
    let site = joined(&rig, &line, "--device /dev/null");
    assert!(site.contains("\"sbus-data\"") && site.contains("bus = \"sbus-2\"") && !site.contains("[2, 3]"), "{site}");
    assert!(succeeds(centre.line("check")).contains("modbus stations [2-3] are PCDs on bus sbus-2"));
}
