//! What `invite --replace` makes of the centre's copy of a site's config.

use std::io;

use anyhow::{anyhow, ensure};

use super::relay::Relay;
use super::say;
use crate::cli::edit::Edit;
use crate::config::enrol::replacement::{BACKUP_RELAY_KEY, KnownKeys, Replacement};
use crate::config::enrol::site;
use crate::config::{Key, PeerConfig, SiteCopy};
use crate::text::first_few;
use crate::wire::NodeId;
use crate::wire::invitation::{FullInvitation, Invitation, WholeConfig};

const WITHOUT_A_COPY: &str = "a new box gets only one bus, with this centre's settings";

pub fn read(edit: &Edit, site: &PeerConfig) -> io::Result<Option<Replacement>> {
    let Some(copy) = SiteCopy::read(&edit.state_dir, site.id) else {
        return say(format_args!("warning: this node has no copy of the site's config, so {WITHOUT_A_COPY}"))
            .map(|()| None);
    };
    Replacement::of(&copy.config, site.id).map(Some).or_else(|error| unusable(&error.into()))
}

fn unusable<T>(why: &anyhow::Error) -> io::Result<Option<T>> {
    say(format_args!("warning: the copy of the site's config cannot be used, so {WITHOUT_A_COPY}: {why:#}"))
        .map(|()| None)
}

/// Gives the relay of the site's backup a new key for the site, and returns that key. If there can be none, the backup
/// is taken out.
pub fn renew_backup(
    edit: &mut Edit,
    site: NodeId,
    (relay, fetched): (NodeId, anyhow::Result<Relay>),
    copy: Option<&Replacement>,
) -> io::Result<Option<(NodeId, Key)>> {
    let renewed = fetched.and_then(|mut fetched| {
        ensure!(
            copy.is_some_and(|copy| copy.config.peer(relay).is_some()),
            "this node does not know how the site reaches that relay"
        );
        let is_neighbour = fetched.config.peer(site).is_some_and(|site| site.hops().count() == site.paths.len());
        ensure!(is_neighbour, "that relay is not the site's neighbour");
        let key = fetched.new_key_for(site, edit)?;
        fetched.push().map(|()| key)
    });
    renewed.map(|key| Some((relay, key))).or_else(|why| {
        edit.document.peer_mut(site).and_then(|entry| entry.remove("backup"));
        say(format_args!(
            "warning: the backup through node {relay} is taken out, since the old box could use it: {why:#}"
        ))?;
        Ok(None)
    })
}

/// The config of the new box. The centre keeps the keys in it for the sites behind a relay.
pub fn whole_config(
    edit: &mut Edit,
    copy: Replacement,
    basic: &Invitation,
    backup_relay: Option<(NodeId, Key)>,
) -> io::Result<Option<WholeConfig>> {
    let (site, before) = (basic.site.0, edit.with_keys().ok());
    let old = before.as_ref().and_then(|config| config.peer(site)?.own_key.as_ref());
    let known = KnownKeys { old, backup_relay, kept: &|file| Key::of_file(&edit.key_path(file)) };
    let (whole, left_out) = copy.finish(basic, &edit.document, known);
    let invitation = FullInvitation { basic: basic.clone(), whole: Some(whole.clone()) };
    if let Err(error) = site::rehearse(&invitation) {
        return unusable(&error.into());
    }
    if invitation.emit().is_none() {
        return unusable(&anyhow!("it is too long for an invitation"));
    }
    for (file, key) in whole.keys.iter().filter(|(file, _)| file != BACKUP_RELAY_KEY) {
        edit.write_key(file, key.0.into());
    }
    let date = SiteCopy::date(&edit.state_dir, site)
        .map(|date| format!(", as of {}", humantime::format_rfc3339_seconds(date)));
    say(format_args!("A new box gets the config of the old one{}.", date.unwrap_or_default()))?;
    if !left_out.is_empty() {
        let names: Vec<_> = left_out.iter().map(|name| format!("\"{name}\"")).collect();
        say(format_args!("warning: it does not get these peers, which were added at the site: {}", first_few(&names)))?;
    }
    Ok(Some(whole))
}
