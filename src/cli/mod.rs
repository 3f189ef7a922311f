//! The command line, one file per subcommand.

mod bus;
mod check;
mod completions;
mod config;
mod config_file;
mod demo;
mod detect;
mod edit;
mod floats;
mod init;
mod keygen;
mod line;
mod log;
mod man;
mod monitor;
mod ping;
mod points;
mod port;
mod read;
mod reload;
mod remote;
mod renamed;
mod run;
mod scan;
mod selftest;
mod simulate;
mod sites;
mod spool;
mod status;
mod write;
mod xbee;

use std::io::{self, Write as _};
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory as _, FromArgMatches as _, Parser, Subcommand};
use config_file::ConfigFile;
pub use remote::vet;
pub use renamed::{dialect, notation};
use tokio::signal::unix::{SignalKind, signal};

use crate::config::{Config, Name, PeerConfig};

/// Extends S-Bus, Modbus, DNP3 and other serial buses over UDP or XBee radios.
#[derive(Parser)]
#[command(name = "farbus", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Demo(demo::Args),
    Init(init::Args),
    Invite(sites::invite::Args),
    Join(sites::join::Args),
    Remove(sites::remove::Args),
    Port(port::Args),
    Check(check::Args),
    Config(config::Args),
    #[command(arg = remote::option())]
    Reload(reload::Args),
    Keygen(keygen::Args),
    #[command(arg = remote::option())]
    Status(status::Args),
    #[command(arg = remote::option())]
    Log(log::Args),
    #[command(arg = remote::option())]
    Monitor(monitor::Args),
    #[command(arg = remote::option())]
    Ping(ping::Args),
    Read(read::Args),
    Write(write::Args),
    #[command(arg = remote::option())]
    Scan(scan::Args),
    #[command(arg = remote::option())]
    Spool(spool::Args),
    Selftest(selftest::Args),
    Simulate(simulate::Args),
    Xbee(xbee::Args),
    Completions(completions::Args),
    Man(man::Args),
}

/// How long a thread for blocking work waits for more. The idle ones take turns, so with tokio's 10 s a job every
/// second would keep all the threads of a past burst alive, each with a heap of its own.
const IDLE_THREAD: Duration = Duration::from_millis(250);

/// Runs `task` on one thread. Whatever still blocks on another one afterwards is left behind.
fn block_on<T>(task: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().thread_keep_alive(IDLE_THREAD).build()?;
    let result = runtime.block_on(task);
    runtime.shutdown_background();
    result
}

/// Ends at SIGINT or SIGTERM, which from this call on no longer end the process.
fn interruption() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// The port or peer that the user has named, or an error that lists those that there are.
fn named<'a, T>(kind: &str, wanted: &Name, all: &'a [T], name: fn(&T) -> &Name) -> anyhow::Result<&'a T> {
    const LISTED: usize = 20;
    all.iter().find(|item| name(item) == wanted).ok_or_else(|| {
        let mut names: Vec<_> = all.iter().take(LISTED).map(|item| name(item).as_str()).collect();
        names.extend((all.len() > LISTED).then_some("..."));
        let names = if names.is_empty() { "none".into() } else { names.join(", ") };
        anyhow::anyhow!("there is no {kind} \"{wanted}\"; the node has {names}")
    })
}

/// The peer with this name, or else with this id.
fn peer_called<'a>(config: &'a Config, name: &Name) -> anyhow::Result<&'a PeerConfig> {
    let by_id = config.peers.iter().find(|peer| peer.id.to_string() == name.as_str());
    named("peer", name, &config.peers, |peer| &peer.name).or_else(|error| by_id.ok_or(error))
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(args) => args.run(),
        Command::Demo(args) => args.run(),
        Command::Init(args) => args.run(),
        Command::Invite(args) => args.run(),
        Command::Join(args) => args.run(),
        Command::Remove(args) => args.run(),
        Command::Port(args) => args.run(),
        Command::Check(args) => args.run(),
        Command::Config(args) => args.run(),
        Command::Reload(args) => args.run(),
        Command::Keygen(args) => args.run(),
        Command::Status(args) => args.run(),
        Command::Log(args) => args.run(),
        Command::Monitor(args) => args.run(),
        Command::Ping(args) => args.run(),
        Command::Read(args) => args.run(),
        Command::Write(args) => args.run(),
        Command::Scan(args) => args.run(),
        Command::Spool(args) => args.run(),
        Command::Selftest(args) => args.run(),
        Command::Simulate(args) => args.run(),
        Command::Xbee(args) => args.run(),
        Command::Completions(args) => args.run(),
        Command::Man(args) => args.run(),
    }
}

pub fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    match remote::run(&matches).unwrap_or_else(|| run(cli.command).map(|()| ExitCode::SUCCESS)) {
        Ok(code) => code,
        // As in `farbus monitor | head`: the reader has all that it wanted.
        Err(error) if error.downcast_ref().is_some_and(is_broken_pipe) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "farbus: {}", crate::text::printable(&format!("{error:#}")));
            if let Some(crate::config::Error::Invalid(remark)) = error.downcast_ref()
                && let Some(snippet) = remark.snippet()
            {
                let _ = writeln!(io::stderr(), "{snippet}");
            }
            ExitCode::FAILURE
        }
    }
}

fn is_broken_pipe(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::BrokenPipe
}
