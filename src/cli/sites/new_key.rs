//! `farbus join` at a box that is this site already: it takes the new keys, and keeps its config.

use anyhow::{Context as _, bail};

use super::{numbering, say};
use crate::cli::edit::{self, Edit};
use crate::cli::{ConfigFile, reload};
use crate::config::edit::{Document, Section, id_in, text_in};
use crate::config::enrol::entry::Neighbour;
use crate::config::enrol::replacement::{BACKUP_RELAY_KEY, derived_hops, hop_key_file};
use crate::config::{Key, Keys};
use crate::files;
use crate::io::control;
use crate::wire::NodeId;
use crate::wire::invitation::{FullInvitation, Party, Secret};

pub enum Node {
    HasLoaded,
    IsNotRunning,
}

pub fn take(file: &ConfigFile, invitation: &FullInvitation) -> anyhow::Result<Node> {
    let FullInvitation { basic, .. } = invitation;
    let (stored, Party(centre, _)) = (file.stored(Keys::Skip)?, &basic.centre);
    let document = Document::parse(&stored.text)?;
    let own_file = |(id, Secret(key)): (NodeId, &Secret)| {
        let table = document.peer(id).filter(|table| !table.contains_key("key_salt"))?;
        Some((files::folder_of(&file.path).join(text_in(table, "key_file")?.trim()), Key::from(*key)))
    };
    let of_relay = basic.relay.iter().map(|(Party(relay, _), key)| (*relay, key));
    let keys = [(*centre, &basic.key)].into_iter().chain(of_relay).map(own_file).collect::<Option<Vec<_>>>();
    let Some(mut keys) = keys.filter(|_| stored.config.id == basic.site.0) else {
        bail!(
            "{} is not the config of \"{}\" with a key of its own; replace it with --force",
            file.path.display(),
            basic.site.1
        );
    };
    keys.extend(backup_relay_key(invitation).and_then(own_file));
    keep_hop_keys(file, &document, *centre).context("the sites behind this relay would be cut off")?;
    keys.iter().try_for_each(|(path, key)| edit::write_key(path, key, &file.path))?;
    say("Took the new key, and kept the config.")?;
    numbering::warn_if_other(basic, &stored.config)?;
    match control::reload(&stored.config.state_dir) {
        Ok(result) => result.map(|_| Node::HasLoaded).map_err(reload::refused),
        Err(control::Error::NotRunning(_)) => Ok(Node::IsNotRunning),
        Err(error) => bail!("the running node has not loaded the key: {error}"),
    }
}

fn backup_relay_key(invitation: &FullInvitation) -> Option<(NodeId, &Secret)> {
    let whole = invitation.whole.as_ref()?;
    let (_, key) = whole.keys.iter().find(|(file, _)| file == BACKUP_RELAY_KEY)?;
    let document = Document::parse(&whole.text).ok()?;
    let mut peers = document.tables(Section::Peer).into_iter();
    Some((id_in(peers.find(|peer| text_in(*peer, "key_file") == Some(BACKUP_RELAY_KEY))?, "id")?, key))
}

/// A relay derives its keys for the sites behind it from its own. Before that changes, each goes into a file.
fn keep_hop_keys(file: &ConfigFile, document: &Document, centre: NodeId) -> anyhow::Result<()> {
    let hops = derived_hops(document, centre);
    if hops.is_empty() {
        return Ok(());
    }
    let mut edit = Edit::begin(file)?;
    let config = edit.with_keys()?;
    for (site, salt) in hops {
        let key_file = hop_key_file(site, &salt);
        Neighbour { document: &mut edit.document, config: &config }.set_key(site, &key_file, None);
        edit.write_key(
            &key_file,
            config.peer(site).and_then(|site| site.own_key.clone()).context("a site has no key")?,
        );
    }
    edit.finish()
}
