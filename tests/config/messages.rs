//! A message names the file, the line, the key and what would be right.

use farbus::config::{MAX_PORTS, Remark};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::*;

const RADIO: &str = "[[link]]\nname = 'radio'\ntype = 'xbee'\ninsecure = true";
const ETHER: &str = "[[port]]\nname = 'scada'\nprotocol = 'ether-sbus'";

/// The remark must point at the line of `text` that ends in `#!`.
#[track_caller]
fn assert_at_mark(remark: &Remark, text: &str, words: &str) {
    let line = 1 + text.lines().position(|line| line.ends_with("#!")).expect("a marked line");
    let shown = remark.to_string();
    assert!(shown.starts_with(&format!("/etc/farbus/farbus.toml:{line}: ")), "not on line {line}: {shown}");
    assert!(words.split(" ... ").all(|part| shown.contains(part)), "{shown}");
}

#[track_caller]
fn refused(text: String, words: &str) {
    assert_at_mark(&parse(&text).unwrap_err(), &text, words);
}

#[track_caller]
fn warned(text: String, words: &str) {
    let warnings = parse(&text).unwrap().warnings;
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert_at_mark(&warnings[0], &text, words);
}

#[test]
fn an_unknown_key_gets_the_nearest_one_or_the_list() {
    refused(with(PORT, "buad = 9600 #!"), "`buad` ... did you mean `baud`?");
    refused(edited(PORT, "Protocol = 'dcn' #!"), "`Protocol` ... did you mean `protocol`?");
    refused(with(NODE, "colour = 'red' #!"), "`colour` ... id, name, state_dir");
    refused(edited("[[peer]]", "[[peers]] #!"), "`peers` ... did you mean `peer`?");
}

#[test]
fn a_key_of_another_protocol_or_link_type_is_refused() {
    refused(edited(PORT, "protocol = 'dcn'\nrepeats = 2 #!"), "`repeats` ... a DCN port");
    refused(with(PORT, "break_marks = true #!"), "`break_marks` ... \"sbus-break\"");
    refused(with(PORT, "rts_after = '1ms' #!"), "`rts_after` ... rs485 = \"kernel\"");
    refused(with(LINK, "max_packet = 73 #!"), "`max_packet` ... a UDP link");
    let radio = |lines| {
        with(LINK, &format!("[[link]]\nname = 'air'\ntype = 'xbee'\ndevice = '/dev/x'\ninsecure = true\n{lines}"))
    };
    for share in ["1", "'0.01'", "'0%'", "'101%'", "'NaN%'"] {
        refused(radio(format!("duty_cycle = {share} #!")), "a share from \"0.01%\" to \"100%\"");
    }
    refused(radio("duty_window = '1h' #!".into()), "needs `duty_cycle`");
    refused(radio("duty_cycle = '1%' #!\nduty_window = '10s'".into()), "fewer than 8 packets");
    refused(radio("duty_cycle = '1%' #!\npacket_time = '0ms'".into()), "`packet_time` ... zero");
}

#[test]
fn a_missing_key_comes_with_an_example() {
    refused("#!".into(), "`node` is missing ... id = 1");
    refused(edited("[[port]]\nname = \"master\"", "[[port]] #!"), "`name` is missing; add name = ");
    refused(edited(LINK, "").replace("[[link]]", "[[link]] #!"), "`key_file` ... farbus keygen ... insecure = true");
    refused(with(PEER, &ETHER.replace("]]", "]] #!")), "`listen` ... `connect`");
}

#[test]
fn a_value_out_of_range_gets_the_range() {
    refused(edited(NODE, "id = 65535 #!"), "`id` ... from 1 to 65534, not 65535");
    refused(
        with(PORT, "baud = '9600' #!"),
        "`baud` ... a whole number from 110 to 1000000 without quotes, not \"9600\"",
    );
    refused(with(PORT, "repeats = -1 #!"), "`repeats` ... from 0 to 20");
    refused(with(PORT, "timeout = '2min' #!"), "`timeout` ... from \"1ms\" to \"60s\"");
    refused(with(PORT, "echo = 'yes' #!"), "`echo` ... true or false");
    refused(edited(PORT, "protocol = 'modbus' #!"), "`protocol` ... \"sbus-data\" ... \"railbus\"");
    refused(with(PORT, "bus = 'dcn' #!"), "`bus` ... \"sbus-2\"");
    refused(format!("version = 2 #!\n{CENTRE}"), "`version` ... version 1");
}

#[test]
fn a_bare_number_for_a_duration_is_asked_for_its_unit() {
    refused(with(PORT, "timeout = 300 #!"), "`timeout`: 300 needs a unit; write \"300ms\" or \"300s\"");
    refused(with(PORT, "timeout = '300' #!"), "300 needs a unit");
    refused(with(PORT, "suppress = 11.5 #!"), "`suppress`: 11.5 needs a unit");
    refused(with(PORT, "reopen_after = 0 #!"), "needs a unit ... \"off\"");
}

#[test]
fn parity_mode_is_refused_with_the_two_other_modes() {
    refused(edited(PORT, "protocol = 'sbus-parity' #!"), "obsolete ... \"sbus-data\" ... \"sbus-break\"");
}

#[test]
fn bad_syntax_quotes_the_line_and_guesses_the_slip() {
    refused(with(PORT, "timeout = 300ms #!"), "`timeout = 300ms ... go in quotes");
    refused(with(PORT, "mode = “slave-plus” #!"), "straight quotes");
    refused(with(PORT, "baud\u{A0}= 9600 #!"), "no-break space");
    refused(with(PORT, "name = 'again' #!"), "`name = 'again' ... duplicate key");
    refused(edited("[[port]]", "[port] #!"), "write [[port]]");
}

#[test]
fn a_station_is_listed_once_and_fits_its_bus() {
    let second = "[[peer]]\nid = 3\nvia = 2\nstations = [\n  3,\n  '19-25', #!\n]";
    refused(with(PEER, second), "`stations`: station 19 overlaps ... peer \"pump-house\"");
    refused(with(PORT, "stations = [2]").replace(PEER, "stations = [2] #!"), "station 2 ... port \"master\"");
    for list in ["[255]", "['250-255']", "['19-10']", "[-1]", "[2.5]"] {
        refused(edited(PEER, &format!("stations = {list} #!")), "`stations` ... 0 to 254");
    }
    refused(edited(PEER, "stations = ['*'] #!"), "for DCN and Railbus");
    refused(edited(PEER, "stations = 2 #!"), "a list like [2, \"10-19\"]");
}

#[test]
fn with_several_buses_each_list_is_named() {
    let dcn = "[[port]]\nname = 'mast'\nprotocol = 'dcn'\ndevice = '/dev/ttyUSB1'";
    refused(edited(PEER, &format!("stations = [2] #!\n{dcn}")), "stations = { sbus = [2], dcn = [2] }");
    refused(edited(PEER, "stations = { dcn = [2] } #!"), "`dcn`: no port is on this bus");
}

#[test]
fn a_path_must_lead_somewhere() {
    refused(edited("link = \"wan\"", "link = 'lan' #!"), "`link` ... named \"lan\"; there is \"wan\"");
    refused(with(PEER, "[[peer]]\nid = 3\nvia = 4 #!"), "`via` ... no [[peer]] with id 4");
    refused(with(PEER, "[[peer]]\nid = 3\nvia = 4 #!\n[[peer]]\nid = 4\nvia = 3"), "`via` ... loop");
    refused(with(PEER, "[[peer]]\nid = 3\nvia = 2\nlink = 'wan' #!"), "`link` ... its relay's");
    refused(with(PEER, "backup = { link = 'wan' } #!"), "`backup` ... main path again");
    refused(edited("id = 2", "id = 1 #!"), "`id` ... this node's own");
}

#[test]
fn an_address_must_be_reachable_from_its_link() {
    let address = |text| edited("\"pump.example.net:5151\"", &format!("'{text}' #!"));
    for text in ["pump.example.net", "192.0.2.300:5151", "0.0.0.0:5151", "192.0.2.7:0", "udp://pump:5151"] {
        refused(address(text), "`address`: expected a host and a port, like");
    }
    refused(address("[2001:db8::7]:5151"), "`address` ... listen on \"[::]:5151\"");
}

#[test]
fn names_devices_and_sockets_are_not_shared() {
    refused(with(PEER, "[[peer]]\nid = 2 #!\nlink = 'wan'"), "`id` ... [[peer]] on line 15");
    refused(with(PEER, "[[peer]]\nid = 3\nname = 'pump-house' #!\nvia = 2"), "`name` ... on line 15");
    refused(with(PEER, &format!("{RADIO}\ndevice = '/dev/ttyUSB0' #!")), "`device` ... [[port]] on line 4");
    let listener = format!("{ETHER}\nlisten = '0.0.0.0:5151'");
    refused(with(PORT, &listener).replace(":5151\"\nkey", ":5151\" #!\nkey"), "`listen` ... on line 8");
}

#[test]
fn the_port_past_the_limit_is_refused() {
    refused(with(PEER, &format!("{}[[port]] #!", "[[port]]\n".repeat(MAX_PORTS - 1))), "at most 128 ports");
}

#[test]
fn control_characters_from_the_file_do_not_reach_the_terminal() {
    refused(with(NODE, r#"name = "a\u001B[2J" #!"#), r"`name` ... printable ... a\u{1b}[2J");
}

#[test]
fn what_is_allowed_but_risky_gets_a_warning() {
    assert_eq!(parse(CENTRE).unwrap().warnings, []);
    warned(with(PORT, "check_numbers = false #!"), "`check_numbers` ... late reply");
    warned(with(PEER, &format!("{ETHER}\nlisten = '0.0.0.0:5050' #!")), "`listen` ... `allow`");
    let pcd = format!("{ETHER}\nconnect = 'pcd:5050'\nstations = [5]");
    warned(with(PEER, &format!("{pcd}\nread_only = true #!")), "`read_only` ... does not shield");
    warned(with(PEER, "[[port]] #!\nname = 'b'\nprotocol = 'sbus-data'\ndevice = '/dev/b'"), "go to port \"master\"");
    warned(CENTRE.split("[[link]]").next().unwrap().replace("]]", "]] #!"), "routes nowhere");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_slip_is_accepted_or_placed_on_a_line(at in 0..CENTRE.len() - 8, cut in 0..8usize, typed in "[\\[\\]{}=\"'.,#\n\0 0-9a-zé“-]{0,4}") {
        let text = [&CENTRE[..at], &typed, &CENTRE[at + cut..]].concat();
        if let Err(remark) = parse(&text) {
            prop_assert!((1..=text.split('\n').count()).contains(&remark.line));
            prop_assert!(!remark.to_string().contains(char::is_control));
            prop_assert!(!remark.snippet().unwrap_or_default().replace('\n', "").contains(char::is_control));
        }
    }
}
