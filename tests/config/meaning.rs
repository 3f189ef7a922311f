//! What a good file turns into.

use std::path::Path;
use std::time::Duration;

use farbus::config::*;
use farbus::wire::{Family, NodeId};

use crate::support::*;

fn port(lines: &str) -> PortConfig {
    parse(&edited(PORT, lines)).unwrap().ports.remove(0)
}

#[test]
fn timing_follows_saias_table_below_9600_baud() {
    for (protocol, baud, millis) in [
        ("sbus-data", 115_200, [300, 1, 40]),
        ("sbus-data", 4800, [750, 2, 40]),
        ("sbus-break", 4800, [500, 2, 40]),
        ("sbus-break", 300, [5000, 20, 133]),
    ] {
        let timing = port(&format!("protocol = '{protocol}'\nbaud = {baud}")).timing;
        assert_eq!([timing.timeout, timing.turnaround, timing.gap].map(|time| time.as_millis()), millis);
    }
}

#[test]
fn each_timing_key_reaches_its_setting() {
    let keys = "timeout = '1.5s'\nrepeats = 0\nsuppress = '1min'\nturnaround = '0ms'\nguard = '7 ms'\ngap = '8ms'";
    let [timeout, suppress, turnaround, guard, gap] = [1500, 60_000, 0, 7, 8].map(Duration::from_millis);
    let expected = Timing { timeout, repeats: 0, suppress, turnaround, guard, gap };
    assert_eq!(port(&format!("{PORT}\n{keys}")).timing, expected);
}

#[test]
fn each_serial_key_reaches_its_setting() {
    let port = port(
        "protocol = 'sbus-break'\nbaud = 19_200\nparity = 'Even'\nstop_bits = 2\necho = true\nlow_latency = false
         rs485 = 'rts'\nrts_on_send = 'low'\nrts_before = '1ms'\nrts_after = '2ms'\nreopen_after = '1min'
         break_length = 10\nbreak_method = 'slow-zero'\nbreak_marks = true",
    );
    let [before, after, minute] = [1, 2, 60_000].map(Duration::from_millis);
    let expected = SerialLine {
        parity: Parity::Even,
        stop_bits: StopBits::Two,
        echo: Echo::Heard,
        direction: Direction::UserSpace(Rts { on_send: Level::Low, before, after }),
        latency: Latency::DriverDefault,
        breaks: Breaks { length: 10, method: BreakMethod::SlowZero, marks: Marks::On },
        reopen_after: Some(minute),
        ..SerialLine::new("/dev/ttyUSB0".into(), 19_200)
    };
    assert_eq!(port.line(), Some(&expected));
    assert_eq!(expected.break_time(), Duration::from_micros(6250));
}

#[test]
fn only_text_can_have_seven_data_bits() {
    let character = |keys: &str| port(keys).line().map(|line| (line.data_bits, line.parity, line.bits_per_char()));
    assert_eq!(character("protocol = 'modbus-ascii'"), Some((DataBits::Seven, Parity::Even, 10)));
    assert_eq!(character("protocol = 'modbus-ascii'\ndata_bits = 8"), Some((DataBits::Eight, Parity::Even, 11)));
    let raw = edited(PORT, "protocol = 'raw'\ndata_bits = 7").replace(PEER, "stations = ['*']");
    assert_eq!(parse(&raw).unwrap().ports[0].line().unwrap().bits_per_char(), 9);
    let refusal = parse(&edited(PORT, "protocol = 'modbus-rtu'\ndata_bits = 7")).unwrap_err().message;
    assert_eq!(refusal, "`data_bits`: a Modbus RTU port needs 8 data bits; only modbus-ascii and raw can have 7");
    let warnings = parse(&edited(PORT, "protocol = 'modbus-ascii'\nparity = 'none'")).unwrap().warnings;
    assert!(warnings[0].message.ends_with("add data_bits = 8 or stop_bits = 2"));
}

#[test]
fn each_bus_has_its_own_way_to_list_stations() {
    for (protocol, family, list, meant) in [
        ("sbus-data", Family::Sbus, "[3, 0, '10 - 12', '2', 254]", "[0, 2-3, 10-12, 254]"),
        ("dcn", Family::Dcn, "[2, '03', 'BB', '8-11', '*']", "[02-03, 08-11, BB, *]"),
        ("railbus", Family::Railbus, "[0x93, '0x10-0x1F', 255]", "[16-31, 147, 255]"),
    ] {
        let text = edited(PEER, &format!("stations = {list}")).replace("sbus-data", protocol);
        let config = parse(&text).unwrap();
        assert_eq!(config.peers[0].stations[&config.ports[0].bus].text(family), meant);
    }
}

#[test]
fn a_chain_of_relays_is_followed_to_the_neighbour() {
    let config = parse(&with(PEER, "[[peer]]\nid = 4\nvia = 3\n[[peer]]\nid = 3\nvia = 2")).unwrap();
    assert!(matches!(config.peers[1].paths[..], [PathConfig::Via { relay: NodeId(2), .. }]));
    assert_eq!(config.peers[1].name.as_str(), "node-4");
}

#[test]
fn a_relative_path_starts_at_the_config() {
    assert_eq!(parse(&with(NODE, "state_dir = 'state'")).unwrap().state_dir, Path::new("/etc/farbus/state"));
}

#[test]
fn metrics_stay_on_loopback_unless_moved_or_turned_off() {
    let http = |lines| parse(&with(NODE, lines)).unwrap().http.map(|address| address.to_string());
    assert_eq!(http("").unwrap(), "127.0.0.1:9464");
    assert_eq!(http("[metrics]\nlisten = 'localhost:9000'").unwrap(), "127.0.0.1:9000");
    assert_eq!(http("[metrics]\nlisten = 'off'"), None);
}
