//! `farbus config`

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use super::remote::{self, ManagedPeer};
use super::sites::numbering;
use super::{ConfigFile, edit};
use crate::config::edit::{Document, Setting};
use crate::config::{Config, Keys, Name};
use crate::io::management::LONGEST_TRIAL;

pub const USUAL_TRIAL: Duration = Duration::from_secs(120);
const SHORTEST_TRIAL: Duration = Duration::from_secs(1);

/// Show or change the config in force, here or at a peer
#[derive(clap::Args)]
#[command(mut_arg("path", |config| config.global(true)))]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the config that the node runs with, or else would start with
    #[command(arg = remote::option())]
    Show,
    /// Change some keys, keep the rest of the config as it is, and put it in force
    ///
    /// With --at, the changed config is pushed.
    Set {
        /// Like port.baud=19200, port.renumber=11=1,12=2 or peer.pump-house.stations=2,10-19; an empty value removes the key
        #[arg(value_name = "TABLE[.NAME].KEY=VALUE", required = true)]
        settings: Vec<Setting>,
        /// The peer whose config to change
        #[arg(id = "peer", long = "at", value_name = "PEER")]
        at: Option<Name>,
        #[command(flatten)]
        trial: Trial,
    },
    /// Give a peer a new config, which it undoes unless it can still be reached afterwards
    ///
    /// The peer checks the file, runs with it, and keeps it once this node has confirmed it over
    /// the new config. An edit of the peer's own file ends it. No key file is sent.
    Push {
        /// As printed by `farbus config show --at PEER`, with your changes
        file: PathBuf,
        /// The peer, which must have `manage = true` for this node
        #[arg(id = "peer", long = "at", value_name = "PEER")]
        at: Name,
        #[command(flatten)]
        trial: Trial,
    },
}

#[derive(clap::Args)]
struct Trial {
    /// How long the peer waits for the confirmation [default: 2min]
    #[arg(long, value_name = "TIME", value_parser = trial, requires = "peer")]
    confirm_within: Option<Duration>,
}

fn trial(text: &str) -> Result<Duration, &'static str> {
    let span = humantime::parse_duration(text).ok().filter(|span| (SHORTEST_TRIAL..=LONGEST_TRIAL).contains(span));
    span.ok_or("give a time from 1s to 1h with its unit, like 90s")
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        match self.action {
            Action::Show => show(&self.config),
            Action::Set { settings, at: None, .. } => {
                let mut edit = edit::Edit::begin(&self.config)?;
                settings.iter().try_for_each(|setting| edit.document.set(setting))?;
                edit.finish()
            }
            Action::Set { settings, at: Some(at), trial } => {
                let peer = ManagedPeer::find(&self.config, &at)?;
                let mut document = Document::parse(&peer.config_text()?)?;
                settings.iter().try_for_each(|setting| document.set(setting))?;
                push(&self.config, &peer, document.to_string(), &trial)
            }
            Action::Push { file, at, trial } => {
                let text = Config::text_to_keep(&file)?;
                push(&self.config, &ManagedPeer::find(&self.config, &at)?, text, &trial)
            }
        }
    }
}

fn show(config: &ConfigFile) -> anyhow::Result<()> {
    let (text, origin) = match config.running() {
        Some((_, running)) => (running.text, running.origin),
        None => config.stored(Keys::Skip).map(|stored| (stored.text.clone(), stored.origin()))?,
    };
    writeln!(io::stderr(), "{}", origin.note().unwrap_or("the config file is in force, as it was last loaded"))?;
    Ok(io::stdout().write_all(crate::text::printable_lines(&text).as_bytes())?)
}

fn push(file: &ConfigFile, peer: &ManagedPeer, text: String, trial: &Trial) -> anyhow::Result<()> {
    peer.push(text.clone(), trial.confirm_within.unwrap_or(USUAL_TRIAL))?;
    numbering::follow_push(file, &peer.name, &text)?;
    Ok(writeln!(io::stdout(), "peer \"{}\" runs with the new config, and keeps it", peer.name)?)
}
