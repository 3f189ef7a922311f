//! `farbus remove`

use std::fs;
use std::path::Path;

use anyhow::ensure;

use super::old_box::{self, OldBox};
use super::say;
use crate::cli::edit::{self, Edit};
use crate::cli::{ConfigFile, peer_called};
use crate::config::enrol::entry;
use crate::config::{Config, Keys, Name};
use crate::files;
use crate::text::first_few;

/// Remove a site or the standby from this node's config, and delete its key
///
/// The running node stops talking to it at once, and tells its relays, the standby or the sites. The exit
/// status is 1 if one of those may still admit it; repeat the command for a relay. The box itself is not changed. To keep the site and lock out
/// its box, use `farbus invite --replace`.
#[derive(clap::Args)]
pub struct Args {
    /// The site's name or id
    site: Name,
    #[command(flatten)]
    config: ConfigFile,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        edit::refuse_at_standby(&self.config.load(Keys::Skip)?)?;
        let mut edit = Edit::begin(&self.config)?;
        let (config, state_dir) = (edit.config.clone(), edit.state_dir.clone());
        let site = match peer_called(&config, &self.site) {
            Ok(site) => site,
            Err(unknown) => {
                drop(edit);
                return self.finish_at_relays(&config, &state_dir).unwrap_or(Err(unknown));
            }
        };
        let behind = entry::behind(&edit.document, site.id);
        let behind = config.peers.iter().filter(|peer| behind.contains(&peer.id));
        let behind: Vec<_> = behind.map(|peer| peer.name.to_string()).collect();
        ensure!(
            behind.is_empty(),
            "\"{}\" relays for {}; remove those first, or lock its box out with `farbus invite --replace`",
            site.name,
            first_few(&behind)
        );
        let (relays, exposed) = (old_box::relays_of(&edit.document, site.id), old_box::exposed_with(&edit, site.id));
        let key = edit.key_file_of_only(site.id).map(|file| edit.key_path(&file));

        // A stolen site is locked out here first, whatever becomes of its relays.
        entry::retire(&mut edit.document, site.id);
        edit.finish()?;
        if let Some(Err(error)) = key.as_ref().map(fs::remove_file) {
            say(format_args!("warning: its key file could not be deleted: {error}"))?;
        }
        old_box::delete_hop_keys(files::folder_of(&self.config.path), site.id);
        if !exposed.is_empty() {
            say(format_args!(
                "warning: its box holds the key of {}; use `farbus invite --replace`",
                first_few(&exposed)
            ))?;
        }
        let untold = old_box::remove_at_relays(&config, &state_dir, site.id, &relays);
        say(format_args!("Removed \"{}\".", site.name))?;
        OldBox::of(site).await_lockout(&config, &state_dir, untold)
    }

    /// Tells the relays that an earlier `remove` has not reached. `None` if there are none.
    fn finish_at_relays(&self, config: &Config, state_dir: &Path) -> Option<anyhow::Result<()>> {
        let left = Some(old_box::left_at_relays(config, state_dir, &self.site)).filter(|left| !left.is_empty())?;
        let tell = |&(relay, site)| old_box::remove_at_relays(config, state_dir, site, &[relay]);
        Some(OldBox::Site.await_lockout(config, state_dir, left.iter().flat_map(tell).collect()))
    }
}
