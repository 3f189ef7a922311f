//! `--at PEER`: the command runs at that peer, and its text comes back.

mod arguments;
mod peer;
mod progress;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

pub use arguments::vet;
use clap::{Arg, ArgMatches, value_parser};
pub use peer::ManagedPeer;
pub use progress::progress_target;
use tokio::time;

use super::{ConfigFile, block_on, interruption};
use crate::config::{self, Name};
use crate::io::task::blocking;
use crate::text::{printable, printable_lines};
use crate::wire::management::JobId;

const AT: &str = "at";
/// How long telling the peer to stop may hold up Ctrl-C. It also stops by itself, later.
const LAST_WORDS: Duration = Duration::from_secs(3);

pub fn option() -> Arg {
    Arg::new(AT)
        .long(AT)
        .value_name("PEER")
        .value_parser(value_parser!(Name))
        .global(true)
        .help_heading("Options")
        .help("Run this at that peer, which must have `manage = true` for this node")
}

/// Runs the command at the peer that it names, if it does.
pub fn run(matches: &ArgMatches) -> Option<anyhow::Result<ExitCode>> {
    let innermost = std::iter::successors(Some(matches), |outer| Some(outer.subcommand()?.1)).last()?;
    let peer: &Name = innermost.try_get_one(AT).ok()??;
    let path = innermost.try_get_one("path").ok().flatten().cloned().unwrap_or_else(|| config::DEFAULT_PATH.into());
    Some(arguments::for_peer(matches).and_then(|arguments| run_at(&ConfigFile { path }, peer, arguments)))
}

fn run_at(config: &ConfigFile, peer: &Name, arguments: Vec<String>) -> anyhow::Result<ExitCode> {
    let (peer, job) = (ManagedPeer::find(config, peer)?, JobId(fastrand::u32(..)));
    block_on(async {
        let (interrupted, runner) = (interruption()?, peer.clone());
        let running = blocking(move || {
            runner.run(job, arguments, |stdout, stderr| {
                // The site may be in a thief's hands, so its text must not act on this terminal.
                io::stdout().write_all(printable_lines(stdout).as_bytes())?;
                let place = format!("farbus: at {}: ", runner.name);
                stderr.lines().try_for_each(|line| {
                    let line = line.strip_prefix("farbus: ").map_or_else(|| line.into(), |rest| place.clone() + rest);
                    writeln!(io::stderr(), "{}", printable(&line))
                })
            })
        });
        let result = tokio::select! {
            result = running => match result {
                Err(error) if error.is::<io::Error>() => Err(error),
                ended => return ended.map(ExitCode::from),
            },
            () = interrupted => Ok(ExitCode::SUCCESS),
        };
        let _ = time::timeout(LAST_WORDS, blocking(move || peer.stop(job))).await;
        result
    })
}
