//! Each slip in the TOML gets its own hint, and following the hint fixes the file.

use crate::support::*;

#[track_caller]
fn hint(text: &str) -> String {
    let message = parse(text).unwrap_err().message;
    message.split_once("; ").map_or_else(|| panic!("no hint in {message}"), |(_, hint)| hint.to_owned())
}

#[test]
fn a_value_is_written_out_as_it_should_be() {
    let stations = ["1,2,3", "1 2 3", "[1 2 3]", "[1;2;3]", "(1, 2, 3)", "[01, 02, 03]", "[1,,2,3]"];
    let ranges = ["[10-19]", "10-19", "[10..19]", "[10 - 19]", "[10 to 19]"];
    let lists =
        stations.map(|typed| (typed, "[1, 2, 3]")).into_iter().chain(ranges.map(|typed| (typed, "[\"10-19\"]")));
    for (typed, meant) in lists.chain([("[2, 10-19] # pumps", "[2, \"10-19\"]")]) {
        let meant = format!("stations = {meant}");
        assert_eq!(hint(&edited(PEER, &format!("stations = {typed}"))), format!("write {meant}"), "{typed}");
        parse(&edited(PEER, &meant)).unwrap();
    }
    for (typed, meant) in [
        ("echo = yes", "echo = true"),
        ("echo = True", "echo = true"),
        ("echo = OFF", "echo = false"),
        ("reopen_after = off", "reopen_after = \"off\""),
        ("baud = 09600", "baud = 9600"),
        ("baud = 19,200", "baud = 19200"),
        ("baud = 115 200", "baud = 115200"),
        ("baud = 38'400", "baud = 38400"),
        ("baud = 9600;", "baud = 9600"),
        ("baud = 9600 baud", "baud = 9600"),
        ("baud: 9600", "baud = 9600"),
        ("baud 9600", "baud = 9600"),
        ("parity = even", "parity = \"even\""),
        ("parity = \"even\",", "parity = \"even\""),
        ("timeout = 1.5s", "timeout = \"1.5s\""),
    ] {
        let hint = hint(&with(PORT, typed));
        assert!(hint.ends_with(meant), "{typed}: {hint}");
        parse(&with(PORT, meant)).unwrap();
    }
}

#[test]
fn other_slips_are_named_and_quotes_are_not_blamed() {
    for (text, words) in [
        (with(PEER, "id = 3\nlink = 'wan'"), "put a line [[peer]] above"),
        (edited("[[peer]]", ""), "put a line [[peer]] above"),
        (edited("[[link]]", ""), "put a line [[link]] above"),
        (edited("[[peer]]\nid = 2\nname = \"pump-house\"", "id = 2"), "it belongs under a line [[peer]]"),
        (with(LINK, "address = 'pump:5151'"), "it belongs under a line [[peer]]"),
        (with(NODE, "master_timeout = '1s'"), "it belongs under a line [[port]]"),
        (with(PORT, "baud_rate = 9600"), "did you mean `baud`"),
        (with(PEER, "IP = 'pump:5151'"), "did you mean `address`"),
        (with(PORT, "stations = {2,3}"), "write stations = [2, 3]"),
        (format!("```toml\n{CENTRE}```"), "remove it"),
        (with(PORT, "baud = 1200\nbaud = 9600"), "has `baud` already"),
        (with(PEER, "[node]"), "only one [node]"),
        (with(PEER, "[peer]\nid = 3"), "every one as [[peer]]"),
        (with(PEER, "[[peer]\nid = 3"), "write [[peer]], alone"),
        (with(PEER, "[[peer 3]]"), "write [[peer]], alone"),
        (with(PORT, "baud ="), "the value is missing"),
        (with(PORT, "baud == 9600"), "one equals sign"),
        (with(PORT, "stop bits = 2"), "write stop_bits"),
        (with(PORT, "; the master"), "a comment starts with #"),
        (with(PORT, "// the master"), "a comment starts with #"),
        (with(PORT, "baud = 9600 // slow"), "a comment starts with #"),
        (with(PORT, "The master is in room 4"), "a comment starts with #"),
        (with(PORT, "baud = 9600 echo = true"), "a line of its own"),
        (with(PORT, "baud\u{200B} = 9600"), "invisible character"),
        (with(PORT, "stations = [4, 5\nbaud = 9600"), "closing ]"),
        (with(PORT, "stations = [4, 5"), "closing ]"),
        (edited(PEER, "stations = [\n2\n3\n]"), "a comma after each"),
        (edited(PEER, "stations = [\n2,\n10-19,\n]"), "write \"10-19\""),
        (edited("/dev/ttyUSB0", r"\\.\COM3"), "forward slashes"),
    ] {
        let hint = hint(&text);
        assert!(hint.contains(words) && !hint.contains("quotes"), "{hint}, and not {words}");
    }
    assert_eq!(hint(&with(PORT, "parity = \"even")), "the closing quote is missing");
}

#[track_caller]
fn snippet(text: &str) -> String {
    parse(text).unwrap_err().snippet().expect("a syntax error")
}

#[test]
fn the_place_where_the_parser_stopped_is_marked_in_its_line() {
    let shown = snippet(&edited(PEER, "stations = [2, 10-19] # Süd"));
    assert_eq!(shown, "   |\n20 | stations = [2, 10-19] # Süd\n   |                ^^^^^");
    assert_eq!(parse(&with(PORT, "buad = 9600")).unwrap_err().snippet(), None);
}

#[test]
fn the_marked_line_has_no_key_and_no_control_character_and_fits_a_terminal() {
    let (front, back) = KEY.split_at(32);
    let lines = [
        format!("key_file = {KEY}"),
        format!("key_file = '{KEY}"),
        format!("key_file = \"\\U{KEY}\""),
        "name = \u{1B}[2J\u{9B}2J\u{202E} x".into(),
        format!("name = {}", "long ".repeat(10_000)),
        "name = \"\"\"never closed".into(),
    ];
    for line in lines {
        let shown = snippet(&edited(LINK, &line));
        assert!(!shown.contains(&front[8..16]) && !shown.contains(&back[..8]), "{shown}");
        assert_eq!(shown, farbus::text::printable_lines(&shown));
        assert!(shown.contains('^') && shown.lines().all(|line| line.chars().count() <= 160), "{shown}");
    }
}

#[test]
fn a_list_that_is_left_open_is_named_though_the_parser_stops_in_the_next_table() {
    let text = with(PORT, "stations = [\n  4, # a = b\n  5,");
    assert_eq!(hint(&text), "the list of `stations` above has no closing ]");
}
