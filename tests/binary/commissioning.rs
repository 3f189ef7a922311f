//! `farbus read`, `write`, `scan` and `ping`.

use std::process::Command;
use std::time::Duration;

use farbus::sim::device::Model;
use farbus::wire::sbus::Framing;
use rustix::process::Signal;

use crate::rig::{Bus, Pair, Process, Rig, Setup, fails, farbus, sbus, succeeds};

const PCD: Model = Model::Pcd(Framing::Data);

/// `farbus LINE --device BUS`.
fn straight(bus: &Bus, line: &str) -> Command {
    let mut command = farbus(line.split(' '));
    command.args(["--baud", "115200", "--device"]).arg(bus.path());
    command
}

/// Reads and writes each medium of station 2.
fn try_every_medium(command: impl Fn(&str) -> Command) {
    let run = |line: &str| succeeds(command(line)).lines().collect::<Vec<_>>().join(", ");
    assert_eq!(run("read 2 i0-1 R7"), "I0 = 0, I1 = 1, R7 = 200007");
    let writes = [
        ("O7 1 0 1", "O7-9", "O7 = 1, O8 = 0, O9 = 1"),
        ("f10-11 on", "f9-12", "F9 = 0, F10 = 1, F11 = 1, F12 = 0"),
        ("R100 -8 0xB5C5", "R100-101", "R100 = -8, R101 = 46533"),
        ("C5 9", "C5 --hex", "C5 = 0x00000009"),
        ("T5 10", "T5", "T5 = 10"),
        ("DB4000.3 11", "db4000.2-3", "DB4000.2 = 0, DB4000.3 = 11"),
        ("clock 2026-12-21 14:30:00", "clock", "clock = 2026-12-21 14:30:00"),
    ];
    for (write, read, values) in writes {
        assert!(run(&format!("write 2 {write}")).starts_with("wrote "));
        assert_eq!(run(&format!("read 2 {read}")), values);
    }
    let long: Vec<_> = (200..=270).map(|index| format!("R{index} = {}", 200_000 + index)).collect();
    assert_eq!(run("read 2 R200-270"), long.join(", "));
}

#[test]
fn every_medium_is_read_and_written_across_a_link() {
    let pair = Pair::new();
    let pcd = pair.slave.attach(PCD, &[2]);
    try_every_medium(|line| pair.near.line(line));
    assert_eq!(pcd.lock().writes(), 7);
    pair.master.expect_silence();
}

#[test]
fn every_medium_is_read_and_written_straight_on_a_device() {
    for (protocol, framing) in [("sbus-data", Framing::Data), ("sbus-break", Framing::Break)] {
        let rig = Rig::new();
        let bus = rig.bus("pcd");
        let pcd = bus.attach(Model::Pcd(framing), &[2]);
        try_every_medium(|line| straight(&bus, &format!("{line} --protocol {protocol} --timeout 10s")));
        assert_eq!(pcd.lock().writes(), 7);
    }
}

#[test]
fn a_port_of_the_config_is_used_only_while_no_node_has_it() {
    let rig = Rig::new();
    let bus = rig.bus("pcd");
    let _pcd = bus.attach(PCD, &[2]);
    let mut node = rig.node(1, &(bus.port("sbus-data") + "timeout = '10s'"));
    fails(node.line("read 2 R1 --port pcd"), "in use");
    assert_eq!(succeeds(node.line("read 2 R1")), "R1 = 200001\n");
    node.stop(Signal::TERM);
    fails(node.line("read 2 R1"), "no node is running");
    assert_eq!(succeeds(node.line("read 2 R1 --port pcd")), "R1 = 200001\n");
    fails(node.line("read 2 R1 --port pdc"), "the node has pcd");
}

#[test]
fn an_echo_is_not_taken_for_the_reply() {
    let rig = Rig::new();
    let bus = rig.bus("pcd");
    let mut read = Process::spawn(&mut straight(&bus, "read 2 R7-8 --echo --protocol sbus-break --timeout 10s"));
    let (request, reply) = sbus::read(Framing::Break, 2, 7);
    bus.expect(&request);
    bus.send(&[request, reply].concat());
    assert!(read.wait().success());
    assert_eq!(read.output(), "R7 = 200007\nR8 = 200008\n");
}

#[test]
fn a_bad_write_sends_nothing() {
    let rig = Rig::new();
    let bus = rig.bus("pcd");
    let mistakes = [
        ("I0 1", "inputs cannot be written"),
        ("R0 1 2 x", "\"x\" is not a whole number"),
        ("R0 21.5", "for a float, add --float"),
        ("R0-2 1 2", "one value or 3, not 2"),
        ("R65535 1 2", "past the highest address"),
        ("F0 2", "not a bit"),
        ("clock 2026-02-30 10:00:00", "not a time"),
    ];
    for (write, complaint) in mistakes {
        fails(straight(&bus, &format!("write 2 {write}")), complaint);
    }
    bus.expect_silence();
}

#[test]
fn a_failure_names_its_cause_and_what_was_written() {
    let rig = Rig::new();
    let bus = rig.bus("pcd");
    let _pcd = bus.attach(PCD, &[2]);
    let written =
        fails(straight(&bus, "write 2 R16352-16400 1 --timeout 10s"), "R16384-16400 of station 2: refused with NAK");
    assert_eq!(written, "wrote R16352-16383 of station 2\n");
    fails(straight(&bus, "read 3 R0 --timeout 20ms"), "the device did not answer");
    fails(straight(&bus, "write 3 R0 1 --timeout 20ms"), "may or may not have run");
}

#[test]
fn a_broadcast_leaves_before_the_command_ends() {
    let rig = Rig::new();
    let bus = rig.bus("pcd");
    assert!(succeeds(straight(&bus, "write 255 R1 5")).starts_with("broadcast R1"));
    bus.expect(&sbus::write(Framing::Data, 255, 1, 5).0);
}

#[test]
fn a_node_with_two_buses_does_not_guess() {
    let rig = Rig::new();
    let (first, second) = (rig.bus("first"), rig.bus("second"));
    let _pcd = second.attach(PCD, &[2]);
    let node = rig.node(1, &(first.port("sbus-data") + &second.port("sbus-data") + "bus = 'sbus-2'\ntimeout = '10s'"));
    fails(node.line("write 2 R0 1"), "--bus: sbus, sbus-2");
    succeeds(node.line("write 2 R0 1 --bus sbus-2"));
    first.expect_silence();
}

#[test]
fn a_site_with_another_protocol_is_told_from_a_station_that_nobody_lists() {
    let pair = Pair::start(Setup { near_port: "stations = []", ..Setup::default() });
    let as_modbus = pair.far.config_text().replace("sbus-data'", "modbus-rtu'\nparity = 'none'");
    std::fs::write(&pair.far.config, as_modbus).unwrap();
    succeeds(pair.far.line("reload"));
    fails(pair.near.line("read 2 R1"), "peer \"node-2\" takes no requests for it; check `protocol`");
    fails(pair.near.line("read 99 R1"), "no port or peer has that station");
}

#[test]
fn a_scan_finds_the_stations_and_raises_no_alarm() {
    let pair = Pair::start(Setup { near_port: "stations = []", far_port: "timeout = '2s'", ..Setup::default() });
    let _pcds = pair.slave.attach(PCD, &[18, 20]);
    assert_eq!(
        succeeds(pair.near.line("scan 18-254")),
        "station 18 at node-2: PCD2SIM, firmware 100\nstation 20 at node-2: PCD2SIM, firmware 100\n\
         2 answered, 1 silent, 234 on no port or peer\n"
    );
    assert_eq!(pair.far.metric("farbus_wire_link_fail_total", &[]), 0.0);
}

#[test]
fn a_scan_of_an_empty_bus_fails() {
    let rig = Rig::new();
    let tally = fails(straight(&rig.bus("pcd"), "scan 1,2-3 --timeout 10ms"), "no station answered");
    assert_eq!(tally, "0 answered, 3 silent\n");
}

#[test]
fn a_peer_is_pinged_by_name_or_id() {
    let pair = Pair::new();
    for peer in ["node-2", "2"] {
        let output = succeeds(pair.near.line(&format!("ping {peer} -n 3 -i 10ms")));
        assert!(output.contains("ping 3 to node-2: ") && output.contains("round trip min"), "{output}");
    }
    fails(pair.near.line("ping pump"), "the node has node-2");
}

#[test]
fn a_peer_that_is_down_is_not_taken_for_silent_stations() {
    let mut pair = Pair::start(Setup { near_port: "suppress = '500ms'", ..Setup::default() });
    pair.far.stop(Signal::TERM);
    assert!(fails(pair.near.line("ping node-2 -n 1"), "did not answer").contains("100% loss"));
    fails(pair.near.line("scan 1-20"), "could not ask stations [1-20]: no answer came from peer \"node-2\"");
}

#[test]
fn damaged_replies_are_told_from_silence_here_and_at_a_site() {
    const DAMAGED: &str = "gave only damaged replies, beginning like 02 03";
    let far_port = "parity = 'none'\ntimeout = '1s'\nrepeats = 0";
    let setup = Setup { protocols: ["modbus-rtu"; 2], near_port: "parity = 'none'", far_port, ..Setup::default() };
    let mut pair = Pair::start(setup);
    let collide = |slave: &Bus, mut command: Command| {
        let mut process = Process::spawn(&mut command);
        assert_eq!(slave.listen(Duration::from_secs(20), 8).len(), 8);
        slave.send(&[0x02, 0x03, 0x02, 0x5A, 0xA5, 0x11, 0x22]);
        process.expect_line(DAMAGED);
        assert_eq!(process.wait().code(), Some(1));
    };
    for line in ["scan 2", "read 2 HR0", "read 2 HR0", "write 2 HR0 1"] {
        collide(&pair.slave, pair.near.line(line));
    }
    collide(&pair.slave, pair.far.line("read 2 HR0"));
    fails(pair.near.line("read 2 HR0"), "did not answer");
    pair.slave.listen(Duration::from_secs(20), 8);
    pair.far.stop(Signal::TERM);
    collide(&pair.slave, pair.far.line("scan 2 --port slave"));
}
