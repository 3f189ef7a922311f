//! `farbus config`

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{anyhow, ensure};

use super::config_file::state_dir_for_peer;
use super::remote::{self, At, Count, Sites, change_site};
use super::{ConfigFile, edit};
use crate::config::edit::{Document, Setting};
use crate::config::enrol::meaning;
use crate::config::{Config, Keys, Name, push};
use crate::files;
use crate::io::management::LONGEST_TRIAL;
use crate::io::management::client::USUAL_TRIAL;
use crate::wire::NodeId;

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
    /// With --at, the changed config is pushed, and this node lists the stations that the site gains by it.
    Set {
        /// Like port.baud=19200, port.renumber=11=1,12=2 or peer.pump-house.stations=2,10-19; an empty value removes the key
        #[arg(value_name = "TABLE[.NAME].KEY=VALUE", value_parser = Setting::typed, required = true)]
        settings: Vec<Setting>,
        /// The peer whose config to change; or several, like a,b or '*'
        #[arg(id = "peer", long = "at", value_name = "PEER")]
        at: Option<At>,
        #[command(flatten)]
        trial: Trial,
    },
    /// Give a peer a new config, which it undoes unless it can still be reached afterwards
    ///
    /// The peer checks the file, runs with it, and keeps it once this node has confirmed it over
    /// the new config. It refuses a file that was shown before its config last changed. No key file is sent.
    Push {
        /// As printed by `farbus config show --at PEER`, with your changes
        file: PathBuf,
        /// The peer, which must have `manage = true` for this node
        #[arg(id = "peer", long = "at", value_name = "PEER")]
        at: At,
        /// Push it even if the peer's config has changed since the file was shown
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        trial: Trial,
    },
}

#[derive(clap::Args)]
pub struct Trial {
    /// How long the peer waits for the confirmation [default: 2min]
    #[arg(long, value_name = "TIME", value_parser = trial, requires = "peer")]
    confirm_within: Option<Duration>,
}

impl Trial {
    /// Changes each of `sites`, and says so if it is only one. `added` is the port that the change adds.
    pub fn change(
        &self,
        file: &ConfigFile,
        sites: &Sites,
        added: Option<&Name>,
        change: impl Fn(NodeId, &str) -> anyhow::Result<String> + Sync,
    ) -> anyhow::Result<()> {
        edit::refuse_at_standby(&file.load(Keys::Skip)?)?;
        sites.each(|site| {
            change_site(file, site, self.confirm_within.unwrap_or(USUAL_TRIAL), added, |text| change(site.id, text))?;
            if sites.count == Count::One {
                writeln!(io::stdout(), "peer \"{}\" runs with the new config, and keeps it", site.name())?;
            }
            Ok(())
        })
    }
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
                trial.change(&self.config, &Sites::find(&self.config, &at)?, None, |_, text| {
                    let mut document = Document::parse(text)?;
                    settings.iter().try_for_each(|setting| document.set(setting))?;
                    Ok(document.to_string())
                })
            }
            Action::Push { file, at, force, trial } => {
                let (text, sites) = (Config::text_to_keep(&file)?, Sites::find(&self.config, &at)?);
                ensure!(sites.peers.len() == 1, "a config is one node's; change several with `farbus config set`");
                trial.change(&self.config, &sites, None, |site, kept| match push::check_mark(&text, kept) {
                    Ok(()) => Ok(text.clone()),
                    Err(_) if force => Ok(push::with_mark_of(&text, kept)),
                    // The peer names the better reason.
                    Err(_) if meaning(&text).is_ok_and(|config| config.id != site) => Ok(text.clone()),
                    Err(_) => Err(anyhow!(
                        "nothing was changed: the config there has changed since this file was shown, and the push \
                         would undo that; show it again and repeat your edit, or push with --force"
                    )),
                })?;
                renew_mark(&file, &text);
                Ok(())
            }
        }
    }
}

/// Lets the file that has just been pushed be edited and pushed again. If it cannot be written, it takes --force.
fn renew_mark(file: &Path, text: &str) {
    if push::mark_in(text).is_some() && file.is_file() {
        let _ = files::replace(file, push::with_mark_of(text, &push::without_mark(text)).as_bytes());
    }
}

fn show(config: &ConfigFile) -> anyhow::Result<()> {
    let (text, origin) = match config.running() {
        Some((_, running)) => (running.text, running.origin),
        None => config.stored(Keys::Skip).map(|stored| (stored.text.clone(), stored.origin()))?,
    };
    writeln!(io::stderr(), "{}", origin.note().unwrap_or("the config file is in force, as it was last loaded"))?;
    let mark = state_dir_for_peer().map(|_| push::mark(&text)).unwrap_or_default();
    Ok(io::stdout().write_all(crate::text::printable_lines(&(mark + &text)).as_bytes())?)
}
