//! `farbus scan --detect`

use std::time::{Duration, Instant};

use farbus::protocol;
use farbus::sim::device::Model;
use farbus::wire::sbus::Framing::{Break, Data};

use crate::rig::sbus::read;
use crate::rig::{Bus, PATIENCE, Process, Rig, fails, farbus, succeeds};

const TURN: Duration = Duration::from_millis(10);

fn detect(bus: &Bus, options: &str) -> Process {
    Process::spawn(farbus(["scan", "--detect", "--device"]).arg(bus.path()).args(options.split_whitespace()))
}

#[test]
fn a_device_that_hears_only_its_own_speed_is_found() {
    for (model, baud) in [
        (Model::Pcd(Data), 19_200),
        (Model::Pcd(Break), 9600),
        (Model::Meter, 19_200),
        (Model::AsciiMeter, 9600),
        (Model::Rtu, 9600),
    ] {
        let rig = Rig::new();
        let (bus, mut device) = (rig.bus("bus"), model.at(2));
        let (mut scan, end) = (detect(&bus, "2 --timeout 1s --parity none"), Instant::now() + 2 * PATIENCE);
        while !scan.has_exited() && Instant::now() < end {
            let heard = bus.listen(TURN, usize::MAX);
            if !heard.is_empty() && bus.speed() == baud {
                device.hear(Instant::now(), &heard);
            }
            std::iter::from_fn(|| device.poll(Instant::now())).for_each(|reply| bus.send(&reply));
        }
        let settings = format!("protocol = \"{}\"\nbaud = {baud}\nparity = \"none\"\n", model.protocol());
        assert!(scan.wait().success() && scan.output().contains(&settings), "{}", scan.output());
        assert_eq!(device.writes(), 0);
    }
}

#[test]
fn a_renumbered_device_is_found_by_either_number() {
    let rig = Rig::new();
    let bus = rig.bus("bus");
    let site = rig.configure(2, &format!("{}renumber = {{ 31 = 1 }}\n", bus.port("sbus-data")));
    let _pcd = bus.attach(Model::Pcd(Data), &[1]);
    for number in [31, 1] {
        let found = succeeds(site.line(&format!("scan {number} --detect --port bus --timeout 5s")));
        assert!(found.starts_with("station 31 (own number 1): "), "{found}");
    }
}

#[test]
fn devices_on_a_network_have_no_line_to_detect() {
    let rig = Rig::new();
    let site = rig.configure(2, "[[port]]\nname = 'bus'\nprotocol = 'modbus-rtu'\nconnect = '127.0.0.1:1'\n");
    fails(site.line("scan --detect"), "leave out --detect");
}

#[test]
fn a_bus_with_a_master_is_only_listened_to() {
    let rig = Rig::new();
    let (bus, (request, reply)) = (rig.bus("bus"), read(Data, 2, 0));
    let (mut scan, end) = (detect(&bus, ""), Instant::now() + PATIENCE);
    while !scan.has_exited() && Instant::now() < end {
        bus.send(&if bus.speed() == 19_200 { [&request[..], &reply].concat() } else { vec![0xFE, 0x80, 0xF8] });
        assert!(bus.listen(10 * TURN, 1).is_empty());
    }
    assert!(
        scan.output().starts_with("a master is polling\nprotocol = \"sbus-data\"\nbaud = 19200"),
        "{}",
        scan.output()
    );
}

#[test]
fn an_ascii_master_is_found_with_its_data_bits_and_parity() {
    let is_odd = |byte: u8| byte.count_ones() % 2 == 1;
    let lines: [(&dyn Fn(u8) -> bool, _, _); 5] = [
        (&is_odd, "", "parity = \"even\"\ndata_bits = 7\n"),
        (&is_odd, "--parity even", "parity = \"even\"\ndata_bits = 7\n"),
        (&|byte| !is_odd(byte), "", "parity = \"odd\"\ndata_bits = 7\n"),
        (&|_| true, "", "parity = \"none\"\ndata_bits = 7\nstop_bits = 2\n"),
        (&|_| false, "", "parity = \"none\"\ndata_bits = 8\n"),
    ];
    for (top_bit, options, settings) in lines {
        let rig = Rig::new();
        let bus = rig.bus("bus");
        let (mut scan, end) = (detect(&bus, options), Instant::now() + PATIENCE);
        while !scan.has_exited() && Instant::now() < end {
            bus.send(&b":010300000002FA\r\n".map(|byte| byte | u8::from(top_bit(byte)) << 7));
            assert!(bus.listen(10 * TURN, 1).is_empty());
        }
        assert!(scan.output().ends_with(&format!("\"modbus-ascii\"\nbaud = 9600\n{settings}")), "{}", scan.output());
    }
}

#[test]
fn a_silent_bus_is_asked_in_each_protocol_and_the_failure_says_what_to_check() {
    let rig = Rig::new();
    let bus = rig.bus("bus");
    let (mut scan, mut asked) = (detect(&bus, "7 --baud 115200"), Vec::new());
    while !scan.has_exited() {
        asked.extend(bus.listen(TURN, usize::MAX));
    }
    assert!(!scan.wait().success() && scan.output().contains("no station of 7 answered"), "{}", scan.output());
    let mut protocols = Vec::new();
    while let Some((len, variant)) = (1..=asked.len()).find_map(|len| Some((len, protocol::recognise(&asked[..len])?)))
    {
        protocols.push(variant.protocol.name);
        asked.drain(..len);
    }
    assert_eq!(
        (protocols, asked.len()),
        (vec!["sbus-data", "sbus-break", "modbus-ascii", "modbus-rtu", "iec101", "iec101"], 0)
    );
}

#[test]
fn a_key_that_the_frames_depend_on_is_found_too() {
    let rig = Rig::new();
    let bus = rig.bus("bus");
    let (mut scan, end) = (detect(&bus, "2 --baud 9600 --parity none --protocol iec101"), Instant::now() + PATIENCE);
    while !scan.has_exited() && Instant::now() < end {
        if bus.listen(TURN, usize::MAX) == [0x10, 0x49, 2, 0, 0x4B, 0x16] {
            bus.send(&[0x10, 0x0B, 2, 0, 0x0D, 0x16]);
        }
    }
    assert!(scan.wait().success() && scan.output().ends_with("address_bytes = 2\n"), "{}", scan.output());
}
