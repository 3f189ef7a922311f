//! Changes a site's config and, in the same step, the stations that this node lists for it.

use std::time::Duration;

use anyhow::Context as _;
use toml_edit::Item;

use super::ManagedPeer;
use crate::cli::ConfigFile;
use crate::cli::edit::Edit;
use crate::config::edit::Document;
use crate::config::enrol::entry::Neighbour;
use crate::config::enrol::{listing, meaning, numbering};
use crate::config::{Config, Keys};
use crate::io::management::client;

/// How often a change is made anew because the site's config has changed meanwhile.
const TRIES: usize = 3;
/// The keys of the site's entry here that follow its config.
const FOLLOWING: [&str; 2] = ["stations", numbering::PEER_KEY];

/// Puts what `change` makes of the site's config on trial there, lists its stations here, and then confirms it.
pub fn change_site(
    file: &ConfigFile,
    site: &ManagedPeer,
    within: Duration,
    change: impl Fn(&str) -> anyhow::Result<String>,
) -> anyhow::Result<()> {
    let mut tries = 1;
    let (_reservation, trial, edit) = loop {
        let (reservation, kept) = site.reserve()?;
        let text = change(&kept.text)?;
        let edit = edit_here(file, site, &kept.text, &text)?;
        match site.push(&text, &kept, within) {
            Ok(trial) => break (reservation, trial, edit),
            Err(client::Error::MovedOn) if tries < TRIES => tries += 1,
            Err(error) => return Err(site.failed(error).context("nothing was changed")),
        }
    };
    let entry_before = edit.map(|(edit, before)| edit.finish().map(|()| before)).transpose();
    let entry_before = entry_before.context("the site undoes the push when its trial ends")?;
    let confirmed = site.confirm(&trial);
    if let (Err(client::Error::Undone(_)), Some(before)) = (&confirmed, entry_before)
        && let Err(error) = put_back(file, site, before)
    {
        site.warn(format_args!("its new stations stay listed here: {error:#}"));
    }
    confirmed.map_err(|error| site.failed(error))
}

type Entry = [Option<Item>; FOLLOWING.len()];

/// The checked edit that this node needs, if any, and the site's entry as it has been.
fn edit_here(file: &ConfigFile, site: &ManagedPeer, old: &str, new: &str) -> anyhow::Result<Option<(Edit, Entry)>> {
    // A config that does not load is the site's to refuse, unless only a later release can read it.
    let (Ok(old), Ok(new)) = (meaning(old), meaning(new)) else { return Ok(None) };
    if new.id != site.id {
        return Ok(None);
    }
    let follow = |document: &mut Document, config: &Config| {
        let before = entry(document, site);
        let warnings = listing::follow(&mut Neighbour { document, config }, site.id, &old, &new);
        let text = |entry: &Entry| entry.each_ref().map(|item| item.as_ref().map(Item::to_string));
        ((text(&before) != text(&entry(document, site))).then_some(before), warnings)
    };
    // Most changes leave this node's file alone, and need no right to write it.
    let (text, config) = file.in_force(Keys::Skip)?;
    let (difference, warnings) = follow(&mut Document::parse(&text)?, &config);
    warnings.iter().for_each(|warning| site.warn(warning));
    if difference.is_none() {
        return Ok(None);
    }
    let mut edit = Edit::begin(file)?;
    let (before, _) = follow(&mut edit.document, &edit.config);
    edit.check()?;
    Ok(before.map(|before| (edit, before)))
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
