//! `--at PEER`: the command runs at that peer, or at several, and its text comes back.

mod arguments;
mod change;
mod peer;
mod progress;
mod sites;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{anyhow, ensure};
pub use arguments::vet;
pub use change::change_site;
use clap::{Arg, ArgMatches, value_parser};
pub use peer::ManagedPeer;
pub use progress::progress_target;
pub use sites::{At, Count, Sites};
use tokio::task::JoinSet;
use tokio::time;

use super::{ConfigFile, block_on, interruption};
use crate::config;
use crate::io::management::{Effect, Overflow};
use crate::io::task::blocking;
use crate::text::{printable, printable_lines};
use crate::wire::NodeId;
use crate::wire::management::JobId;

const AT: &str = "at";
/// How long telling the peer to stop may hold up Ctrl-C. It also stops by itself, later.
const LAST_WORDS: Duration = Duration::from_secs(3);
/// With several sites, each one's output is printed in one piece, unless it is longer than this.
const MAX_HELD: usize = 4 << 20;

pub fn option() -> Arg {
    Arg::new(AT)
        .long(AT)
        .value_name("PEER")
        .value_parser(value_parser!(At))
        .global(true)
        .help_heading("Options")
        .help("Run this at that peer, which must have `manage = true` for this node; or at several, like a,b or '*'")
}

/// Runs the command at the peers that it names, if it does.
pub fn run(matches: &ArgMatches) -> Option<anyhow::Result<ExitCode>> {
    let innermost = std::iter::successors(Some(matches), |outer| Some(outer.subcommand()?.1)).last()?;
    let at: &At = innermost.try_get_one(AT).ok()??;
    let path = innermost.try_get_one("path").ok().flatten().cloned().unwrap_or_else(|| config::DEFAULT_PATH.into());
    Some(arguments::for_peer(matches).and_then(|arguments| run_at(&ConfigFile { path }, at, arguments)))
}

fn run_at(file: &ConfigFile, at: &At, arguments: Vec<String>) -> anyhow::Result<ExitCode> {
    let (sites, admission) = (Sites::find(file, at)?, vet(&arguments).map_err(|why| anyhow!(why))?);
    let is_endless = admission.overflow == Overflow::SkipOldest;
    ensure!(!is_endless || sites.peers.len() <= sites::AT_ONCE, "this runs at {} sites at most", sites::AT_ONCE);
    let printing = match sites.count {
        Count::One => Printing::AsItComes,
        Count::Several if is_endless => Printing::NamedAsItComes,
        Count::Several if arguments.iter().any(|argument| argument == "--json") => Printing::InOnePiece,
        Count::Several => Printing::NamedInOnePiece,
    };
    let job = Arc::new(Job { id: JobId(fastrand::u32(..)), arguments, printing, running: Mutex::default() });
    block_on(async {
        let (interrupted, work) = (interruption()?, job.clone());
        let running = blocking(move || match (sites.count, &sites.peers[..]) {
            (Count::One, [only]) => work.run(&sites.peer(only)?),
            _ => sites.each(|peer| work.succeed(peer)).map(|()| 0),
        });
        let result = tokio::select! {
            result = running => result.map(ExitCode::from),
            () = interrupted => match admission.effect {
                Effect::Shows => Ok(ExitCode::SUCCESS),
                Effect::Changes => Err(anyhow!("interrupted; the command may have run or not")),
            },
        };
        let mut stops = JoinSet::new();
        for (peer, id) in job.running().values().map(|peer| (peer.clone(), job.id)) {
            stops.spawn_blocking(move || peer.stop(id));
        }
        let _ = time::timeout(LAST_WORDS, stops.join_all()).await;
        result
    })
}

/// How a site's output is printed. Named lines begin with the site's name, and one piece is not mixed with another's.
#[derive(Clone, Copy)]
enum Printing {
    AsItComes,
    NamedAsItComes,
    InOnePiece,
    NamedInOnePiece,
}

struct Job {
    id: JobId,
    arguments: Vec<String>,
    printing: Printing,
    /// The peers at which the command may still run.
    running: Mutex<BTreeMap<NodeId, ManagedPeer>>,
}

impl Job {
    fn running(&self) -> MutexGuard<'_, BTreeMap<NodeId, ManagedPeer>> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn succeed(&self, peer: &ManagedPeer) -> anyhow::Result<()> {
        let exit = self.run(peer)?;
        ensure!(exit == 0, "the command has ended with status {exit} there");
        Ok(())
    }

    fn run(&self, peer: &ManagedPeer) -> anyhow::Result<u8> {
        self.running().insert(peer.id, peer.clone());
        let (name, mut waiting) = (peer.name(), String::new());
        let (prefix, held) = match self.printing {
            Printing::AsItComes => (String::new(), 0),
            Printing::NamedAsItComes => (format!("{name}: "), 0),
            Printing::InOnePiece => (String::new(), MAX_HELD),
            Printing::NamedInOnePiece => (format!("{name}: "), MAX_HELD),
        };
        let print = |text: String| {
            // The site may be in a thief's hands, so its text must not act on this terminal.
            let lines: String = printable_lines(&text).split_inclusive('\n').flat_map(|line| [&prefix, line]).collect();
            io::stdout().write_all(lines.as_bytes())
        };
        let result = peer.run(self.id, self.arguments.clone(), |output| {
            waiting += &output.stdout;
            if waiting.len() > held || output.exit.is_some() {
                print(std::mem::take(&mut waiting))?;
            }
            output.stderr.lines().try_for_each(|line| {
                let complaint = line.strip_prefix("farbus: ").map(|rest| format!("farbus: at {name}: {rest}"));
                writeln!(io::stderr(), "{}", printable(&complaint.unwrap_or_else(|| prefix.clone() + line)))
            })
        });
        // After any other failure the peer cannot be told.
        if !result.as_ref().is_err_and(|error| error.is::<io::Error>()) {
            self.running().remove(&peer.id);
            print(waiting)?;
        }
        result
    }
}
