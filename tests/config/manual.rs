//! `docs/configuration.md` agrees with the program.

use std::collections::BTreeSet;

use crate::support::*;

const PAGE: &str = include_str!("../../docs/configuration.md");

/// The rows of the key tables in the section whose heading starts with `title`.
fn rows(title: &str) -> impl Iterator<Item = Vec<&'static str>> {
    let section = PAGE.split("\n## ").find(|section| section.starts_with(title)).unwrap();
    let rows = section.lines().filter(|line| line.starts_with("| `"));
    rows.map(|row| row.trim_matches('|').split('|').map(str::trim).collect())
}

fn key(row: &[&'static str]) -> &'static str {
    row[0].trim_matches('`')
}

/// Tables that between them take every key, with the section that describes them.
const TABLES: [(&str, &str); 8] = [
    ("`[node]`", ""),
    ("`[metrics]`", "[metrics]"),
    ("`[[port]]`", "[[port]]\nname = 'p'\nprotocol = 'sbus-break'\ndevice = '/dev/p'"),
    ("`[[port]]`", "[[port]]\nname = 'p'\nprotocol = 'railbus'\ndevice = '/dev/p'\nrs485 = 'rts'"),
    ("`[[port]]`", "[[port]]\nname = 'p'\nprotocol = 'ether-sbus'\nlisten = '127.0.0.1:5050'"),
    ("`[[link]]`", "[[link]]\nname = 'l'\ntype = 'udp'\nlisten = '[::]:0'\nkey_file = 'k'"),
    ("`[[link]]`", "[[link]]\nname = 'l'\ntype = 'xbee'\ndevice = '/dev/l'\nkey_file = 'k'"),
    (
        "`[[peer]]`",
        "[[link]]\nname = 'l'\ntype = 'udp'\nlisten = '[::]:0'\ninsecure = true\n[[peer]]\nid = 2\nlink = 'l'",
    ),
];

fn config(table: &str, line: &str) -> String {
    format!("[node]\nid = 1\n{table}\n{line}")
}

#[test]
fn the_page_lists_every_key_and_no_other() {
    for (title, table) in TABLES {
        let refusal = parse(&config(table, "no_such_key_at_all = 1")).unwrap_err().message;
        let known: BTreeSet<_> = refusal.split_once("its keys are ").unwrap().1.split(", ").collect();
        let mut listed: BTreeSet<_> = rows(title).map(|row| key(&row)).collect();
        if title == "`[[link]]`" {
            let serial = PAGE.split("\n### ").find(|section| section.starts_with("Serial device")).unwrap();
            listed.extend(serial.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next()));
        }
        assert_eq!(listed, known, "{title}");
    }
}

#[test]
fn writing_out_a_stated_default_changes_nothing() {
    for title in BTreeSet::from(TABLES.map(|(title, _)| title)) {
        for row in rows(title).filter(|row| row[1].starts_with('`')) {
            let line = format!("{} = {}", key(&row), row[1].trim_matches('`'));
            let tables = TABLES.iter().filter(|(section, _)| *section == title);
            let takers: Vec<_> =
                tables.filter_map(|(_, table)| Some((table, parse(&config(table, &line)).ok()?))).collect();
            assert!(!takers.is_empty(), "no table takes {line}");
            for (table, written) in takers {
                assert_eq!(written, parse(&config(table, "")).unwrap(), "{line}");
            }
        }
    }
}

#[test]
fn the_examples_are_valid() {
    let examples: Vec<_> = PAGE.split("```toml").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    assert!(!examples.is_empty());
    for example in examples {
        assert_eq!(parse(example).unwrap().warnings, []);
    }
}
