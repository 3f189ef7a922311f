//! Changes a site's config and, in the same step, the stations that this node lists for it.

use std::time::Duration;

use anyhow::{Context as _, anyhow};
use toml_edit::Item;

use super::ManagedPeer;
use crate::cli::ConfigFile;
use crate::cli::edit::Edit;
use crate::config::edit::Document;
use crate::config::enrol::entry::Neighbour;
use crate::config::enrol::standby::Plan;
use crate::config::enrol::{listing, meaning, numbering};
use crate::config::{Config, Keys, Name, SiteCopy, push};
use crate::io::management::client::{self, Intent};

/// How often a change is made anew because the site's config has changed meanwhile.
const TRIES: usize = 3;
/// The keys of the site's entry here that follow its config.
const FOLLOWING: [&str; 2] = ["stations", numbering::PEER_KEY];

/// Puts what `change` makes of the site's config on trial there, lists its stations here, and then confirms it.
/// The stations of the port `added` are listed even if the site has had it before.
pub fn change_site(
    file: &ConfigFile,
    site: &ManagedPeer,
    within: Duration,
    added: Option<&Name>,
    change: impl Fn(&str) -> anyhow::Result<String>,
) -> anyhow::Result<()> {
    let mut tries = 1;
    let (reservation, trial, listing) = loop {
        let (reservation, kept) = site.reserve()?;
        if kept.intent == Intent::Fallback {
            let lost = SiteCopy::lost_path(&file.state_dir()?, site.id);
            let copy = lost.exists().then(|| format!("; `farbus config push {}` puts it back", lost.display()));
            site.warn(format_args!("it has lost its pushed config{}", copy.unwrap_or_default()));
        }
        let text = change(&kept.text)?;
        let listing = rehearse(file, site, added, &kept.text, &text).context("nothing was changed")?;
        match site.push(&text, &kept, within) {
            Ok(trial) => break (reservation, trial, listing),
            Err(client::Error::MovedOn) if tries < TRIES => tries += 1,
            Err(error) => return Err(site.failed(error).context("nothing was changed")),
        }
    };
    let entry_before = listing.map(|listing| listing.commit(file, site)).transpose();
    let entry_before = entry_before.context("the site undoes the push when its trial ends")?;
    let confirmed = site.confirm(&trial);
    match (&confirmed, entry_before) {
        (Ok(()), _) => reservation.end_with(&trial.text),
        (Err(client::Error::Undone(_)), Some(before)) => put_back(file, site, before)
            .unwrap_or_else(|error| site.warn(format_args!("its new stations stay listed here: {error:#}"))),
        (Err(_), _) => {}
    }
    confirmed.map_err(|error| site.failed(error))
}

type Entry = [Option<Item>; FOLLOWING.len()];

/// A change of a site's config that this node's entry for the site has to follow.
struct Listing {
    old: Config,
    new: Config,
}

impl Listing {
    /// Returns the entry as it has been, and the warnings.
    fn follow(&self, document: &mut Document, config: &Config, site: &ManagedPeer) -> (Entry, Vec<String>) {
        (entry(document, site), listing::follow(&mut Neighbour { document, config }, site.id, &self.old, &self.new))
    }

    fn commit(&self, file: &ConfigFile, site: &ManagedPeer) -> anyhow::Result<Entry> {
        let mut edit = Edit::begin(file)?;
        let (before, _) = self.follow(&mut edit.document, &edit.config, site);
        edit.finish().map(|()| before)
    }
}

/// Refuses what this node can see to be wrong. `None` if its own config stays as it is.
fn rehearse(
    file: &ConfigFile,
    site: &ManagedPeer,
    added: Option<&Name>,
    old: &str,
    new: &str,
) -> anyhow::Result<Option<Listing>> {
    let (text, config) = file.in_force(Keys::Skip)?;
    // A config that does not load is the site's to refuse, unless only a later release can read it.
    let (Ok(mut before), Ok(after)) = (meaning(old), meaning(new)) else { return Ok(None) };
    if after.id != site.id {
        return Ok(None);
    }
    push::check_next_start(&before, &after, config.id)?;
    Plan::new(&text, &config).objection(site.id, old, new).map_or(Ok(()), |why| Err(anyhow!(why)))?;
    before.ports.retain(|port| Some(&port.name) != added);
    before.converters.retain(|converter| Some(&converter.name) != added);

    let (listing, mut document) = (Listing { old: before, new: after }, Document::parse(&text)?);
    let (entry_before, warnings) = listing.follow(&mut document, &config, site);
    warnings.iter().for_each(|warning| site.warn(warning));
    let shown = |entry: Entry| entry.map(|item| item.as_ref().map(Item::to_string));
    // Most changes leave this node's file alone, and need no right to write it.
    if shown(entry_before) == shown(entry(&document, site)) {
        return Ok(None);
    }
    let mut edit = Edit::begin(file)?;
    listing.follow(&mut edit.document, &edit.config, site);
    edit.check().map(|_| Some(listing))
}

fn entry(document: &Document, site: &ManagedPeer) -> Entry {
    FOLLOWING.map(|key| document.peer(site.id)?.get(key).cloned())
}

fn put_back(file: &ConfigFile, site: &ManagedPeer, before: Entry) -> anyhow::Result<()> {
    let mut edit = Edit::begin(file)?;
    let entry = edit.document.peer_mut(site.id).context("the site has been removed")?;
    for (key, item) in FOLLOWING.into_iter().zip(before) {
        match item {
            Some(item) => entry.insert(key, item),
            None => entry.remove(key),
        };
    }
    edit.finish()
}
