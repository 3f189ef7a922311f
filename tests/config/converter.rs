//! A port with `protocol = "modbus-to-sbus"`.

use farbus::protocol::conversion::Registers;
use farbus::wire::Address;

use crate::support::*;

const CLIENTS: &str = "[[port]]\nname = 'bms'\nprotocol = 'modbus-tcp'\nlisten = '127.0.0.1:1502'";
const PCDS: &str = "[[port]]\nname = 'bus'\nprotocol = 'sbus-data'\ndevice = '/dev/ttyUSB0'";

fn node(keys: &str, others: &[&str]) -> String {
    format!("[node]\nid = 1\n[[port]]\nname = 'pcds'\nprotocol = 'modbus-to-sbus'\n{keys}\n{}", others.join("\n"))
}

#[test]
fn its_keys_name_units() {
    let keys = "stations = [2]\nrenumber = { 20 = 0 }\nfloats = ['20:R100-199']\nint16 = ['*:r0-9', 2]\nmax_items = 10";
    let config = parse(&node(keys, &[CLIENTS, PCDS])).unwrap();
    assert_eq!((config.ports.len(), &config.warnings[..]), (2, &[][..]));
    let [two, twenty] = [2, 20].map(|unit| &config.converters[0].units[&Address(unit)]);
    assert_eq!((two.station, twenty.station, two.max_items), (Address(2), Address(0), 10));
    assert_eq!((&two.floats, &two.int16), (&Registers::default(), &Registers(vec![0..=9, 0..=u16::MAX])));
    assert_eq!((&twenty.floats, &twenty.int16), (&Registers(vec![100..=199]), &Registers(vec![0..=9])));
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    for (keys, complaint) in [
        ("", "`stations`"),
        ("stations = []", "at least one unit"),
        ("stations = [255]", "broadcast of S-Bus"),
        ("stations = [0]", "0 is the broadcast"),
        ("stations = [2]\nrenumber = { 2 = 255 }", "no broadcast"),
        ("stations = [2, 3]\nrenumber = { 3 = 2 }", "would both be station 2"),
        ("stations = [2]\nrenumber = { 3 = 4, 03 = 5 }", "given twice"),
        ("stations = [2]\nto_bus = 'modbus'", "ask itself"),
        ("stations = [2]\nto_bus = 'dcn'", "\"sbus\""),
        ("stations = [2]\nto_bus = 'sbus-2'", "bus sbus-2 has no PCD"),
        ("stations = [2]\nbus = 'sbus'", "\"modbus\""),
        ("stations = [2]\nfloats = ['3:R1']", "names no unit"),
        ("stations = [2]\nfloats = ['2:HR1']", "2:R100-199"),
        ("stations = [2]\nfloats = ['2:R5-9']\nint16 = ['*:R0-5']", "R5 of unit 2"),
        ("stations = [2]\nmax_items = 0", "1 to 128"),
        ("stations = [2]\nlisten = '127.0.0.1:502'", "no line or socket"),
        ("stations = [2]\nread_only = true", "where the Modbus master is heard"),
        ("stations = [2]\ntimeout = '1s'", "a converter"),
    ] {
        let error = parse(&node(keys, &[CLIENTS, PCDS])).unwrap_err().to_string();
        assert!(error.contains(complaint), "{keys}: {error}");
    }
    let only_clients = "[[port]]\nname = 'e'\nprotocol = 'ether-sbus'\nlisten = '127.0.0.1:5050'";
    let same_unit = "[[port]]\nname = 'm'\nprotocol = 'modbus-rtu'\ndevice = '/dev/m'\nstations = [2]";
    for (others, complaint) in [
        ([CLIENTS, only_clients], "has no PCD"),
        ([PCDS, same_unit], "overlaps"),
        ([PCDS, &CLIENTS.replace("bms", "pcds")], "name"),
        ([CLIENTS, &format!("{PCDS}\nfloats = [2]")], "floats"),
    ] {
        let error = parse(&node("stations = [2]", &others)).unwrap_err().to_string();
        assert!(error.contains(complaint), "{others:?}: {error}");
    }
}

#[test]
fn a_unit_without_a_pcd_and_a_converter_without_a_master_are_warned_of() {
    let warnings = |others: &[&str]| format!("{:?}", parse(&node("stations = [2, 3]", others)).unwrap().warnings);
    assert!(warnings(&[CLIENTS, &format!("{PCDS}\nstations = [2]")]).contains("unit 3 is station 3"));
    assert!(warnings(&[PCDS]).contains("no master can reach"));
}

#[test]
fn the_example_on_its_page_is_valid() {
    let example = include_str!("../../docs/converter.md").split("```toml").nth(1).unwrap().split("```").next().unwrap();
    assert_eq!(parse(&format!("[node]\nid = 1\n{example}")).unwrap().warnings, []);
}
