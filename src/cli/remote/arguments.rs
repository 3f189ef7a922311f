//! Which command lines may run at a peer. Both ends check.

use std::path::PathBuf;

use anyhow::{Context as _, bail};
use clap::parser::ValueSource;
use clap::{ArgMatches, Command, CommandFactory as _};

use super::AT;
use crate::cli::Cli;
use crate::io::management::{Admission, Effect, Overflow};

const CONFIG: &str = "path";
/// The only path that is the peer's to open.
const DEVICE: &str = "device";

/// The command line again, without `--at` and this node's `--config`.
pub fn for_peer(matches: &ArgMatches) -> anyhow::Result<Vec<String>> {
    let mut root = Cli::command();
    root.build();
    let (mut command, mut matches, mut arguments) = (&root, matches, Vec::new());
    while let Some((name, inner)) = matches.subcommand() {
        (command, matches) = (command.find_subcommand(name).context("there is no such command")?, inner);
        arguments.push(name.to_owned());
    }
    arguments.extend(given(command, matches)?);
    Ok(arguments)
}

fn given(command: &Command, matches: &ArgMatches) -> anyhow::Result<Vec<String>> {
    let (mut options, mut positionals) = (Vec::new(), Vec::new());
    for argument in command.get_arguments() {
        let id = argument.get_id().as_str();
        if [AT, CONFIG].contains(&id) || !is_given(matches, id) {
            continue;
        }
        let long = argument.get_long();
        if id != DEVICE && matches.try_get_one::<PathBuf>(id).is_ok() {
            bail!("--{} names a file, and cannot be used with --at", long.unwrap_or(id));
        }
        let values = matches.get_raw(id).into_iter().flatten().map(|value| value.to_string_lossy());
        match long {
            Some(long) if argument.get_action().takes_values() => {
                options.extend(values.map(|value| format!("--{long}={value}")));
            }
            Some(long) => options.push(format!("--{long}")),
            None => positionals.extend(values.map(String::from)),
        }
    }
    let separator = (!positionals.is_empty()).then(|| "--".to_owned());
    Ok(options.into_iter().chain(separator).chain(positionals).collect())
}

fn is_given(matches: &ArgMatches, id: &str) -> bool {
    matches.try_contains_id(id).is_ok() && matches.value_source(id) == Some(ValueSource::CommandLine)
}

/// Admits just what [`for_peer`] can make, for a command that has `--at`.
pub fn vet(arguments: &[String]) -> Result<Admission, String> {
    let line = ["farbus"].into_iter().chain(arguments.iter().map(String::as_str));
    let matches = Cli::command().try_get_matches_from(line).map_err(|error| {
        error.render().to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned()
    })?;
    let levels: Vec<_> = std::iter::successors(matches.subcommand(), |(_, outer)| outer.subcommand()).collect();
    let Some(&(name, innermost)) = levels.last() else { return Err("there is no command".into()) };
    let mut root = Cli::command();
    root.build();
    let command = levels.iter().try_fold(&root, |command, (name, _)| command.find_subcommand(name));
    // `config push` has an `--at` of its own, which is not this one.
    if command.is_none_or(|command| command.get_arguments().all(|argument| argument.get_id() != AT)) {
        return Err(format!("`{name}` cannot run for a peer"));
    }
    if is_given(innermost, AT) || is_given(innermost, CONFIG) {
        return Err("a peer cannot name another node or config".into());
    }
    for_peer(&matches).map_err(|error| error.to_string())?;
    let path: Vec<_> = levels.iter().map(|(name, _)| *name).collect();
    let effect = match path[..] {
        // These take a line from the node, or open one of their own.
        ["scan"] if ["detect", "port", DEVICE].iter().any(|id| is_given(innermost, id)) => Effect::Changes,
        ["status" | "monitor" | "ping" | "scan" | "log" | "spool"] | ["spool", "list"] | ["config", "show"] => {
            Effect::Shows
        }
        _ => Effect::Changes,
    };
    Ok(Admission { overflow: if name == "monitor" { Overflow::SkipOldest } else { Overflow::Wait }, effect })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<String> {
        line.split(' ').map(String::from).collect()
    }

    fn forwarded(line: &str) -> anyhow::Result<Vec<String>> {
        for_peer(&Cli::command().try_get_matches_from(words(&format!("farbus {line}")))?)
    }

    #[test]
    fn a_command_line_is_passed_on_without_what_concerns_this_node() {
        let cases = [
            ("status --at a -c /x --json", "status --json"),
            ("scan 1-3,7 --at=a 9", "scan -- 1-3 7 9"),
            ("spool --port p --at a retry 4 5 --config /x", "spool retry --port=p -- 4 5"),
            ("spool --at a", "spool"),
            ("monitor -n3 --peer b --peer c --at a", "monitor --peer=b --peer=c --count=3"),
            ("config show --at a", "config show"),
        ];
        for (line, expected) in cases {
            assert_eq!(forwarded(line).unwrap(), words(expected));
            assert!(vet(&words(expected)).is_ok(), "{expected}");
        }
        assert!(forwarded("monitor --at a --pcap x").unwrap_err().to_string().contains("--pcap"));
    }

    #[test]
    fn only_what_changes_nothing_is_open_to_a_standby() {
        let effect = |line| vet(&words(line)).unwrap().effect;
        for line in ["status", "monitor", "ping -- a", "scan -- 2", "spool", "spool list", "config show"] {
            assert_eq!(effect(line), Effect::Shows, "{line}");
        }
        for line in [
            "reload",
            "spool drop -- 1",
            "spool retry --refused",
            "scan --detect",
            "scan --port=bus",
            "scan --device=/dev/x",
        ] {
            assert_eq!(effect(line), Effect::Changes, "{line}");
        }
    }

    #[test]
    fn a_peer_can_neither_name_a_file_nor_run_another_command() {
        let lines = [
            "status --config /etc/farbus/centre.key",
            "spool -c /x list",
            "monitor --pcap /var/lib/farbus/pushed.toml",
            "status --at other",
            "config push /etc/farbus/centre.key --at other",
            "config set node.name=x",
            "keygen",
            "run",
            "write 2 R1 1",
            "--version",
            "nonsense",
        ];
        for line in lines {
            assert!(vet(&words(line)).is_err(), "{line}");
        }
    }
}
