//! Locking out the box that a site or a standby has had, wherever it could still get in.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context as _, ensure};

use super::relay::Relay;
use super::say;
use crate::cli::edit::Edit;
use crate::config::edit::{Document, Section, id_in};
use crate::config::enrol::entry;
use crate::config::enrol::replacement::hop_key_prefix;
use crate::config::{Config, Name, PeerConfig, SiteCopy};
use crate::io::control;
use crate::io::fleet::{Admitter, Outlook};
use crate::text::first_few;
use crate::wire::NodeId;

/// How long a command waits for the next of the nodes that are up to be told.
const PATIENCE: Duration = Duration::from_secs(15);
const LOOK_EVERY: Duration = Duration::from_millis(200);

/// The other sites that a thief of `site` can pose as, or deceive as their relay.
pub fn exposed_with(edit: &Edit, site: NodeId) -> Vec<String> {
    let Ok(config) = edit.with_keys() else { return Vec::new() };
    let held: Vec<_> = config.peer(site).into_iter().flat_map(PeerConfig::keys).collect();
    let behind = entry::behind(&edit.document, site);
    let is_exposed = |peer: &&PeerConfig| behind.contains(&peer.id) || peer.keys().any(|key| held.contains(&key));
    config
        .peers
        .iter()
        .filter(|peer| peer.id != site)
        .filter(is_exposed)
        .map(|peer| format!("\"{}\"", peer.name))
        .collect()
}

/// Takes `site` out of the configs of these relays, and returns those that still have it.
pub fn remove_at_relays(centre: &Config, state_dir: &Path, site: NodeId, relays: &[NodeId]) -> Vec<String> {
    let tell = |id| {
        let mut relay = Relay::fetch(centre, state_dir, id)?;
        relay.document.remove_peer(site);
        relay.push()
    };
    let name = |id: NodeId| centre.peer(id).map_or_else(|| id.into(), |relay| relay.name.clone());
    let failure = |&id| tell(id).err().map(|error| format!("\"{}\" ({error:#})", name(id)));
    relays.iter().filter_map(failure).collect()
}

/// Deletes the keys that the centre has kept for the hops between `site` and its relays.
pub fn delete_hop_keys(folder: &Path, site: NodeId) {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    let is_its = |file: &fs::DirEntry| file.file_name().to_string_lossy().starts_with(&hop_key_prefix(site));
    files.filter(is_its).for_each(|file| drop(fs::remove_file(file.path())));
}

/// Whose box has been removed or replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OldBox {
    Site,
    Standby,
}

impl OldBox {
    pub fn of(peer: &PeerConfig) -> Self {
        if peer.standby_for.is_some() { Self::Standby } else { Self::Site }
    }

    /// Waits while the node tells the others, and fails if any may still admit the box. `relays` names the relays
    /// that are already known to admit it. `before` is this node's config with the old box in it.
    pub fn await_lockout(self, before: &Config, state_dir: &Path, relays: Vec<String>) -> anyhow::Result<()> {
        let admitters = before.role.partner().map(|standby| self.await_fleet(state_dir, standby)).transpose();
        let admitters = admitters.context("the old box is locked out here, but the other nodes have not been told")?;
        let mut names: Vec<_> = admitters.into_iter().flatten().map(|it| format!("\"{}\"", it.name)).collect();
        if !names.is_empty() {
            say("This node tells the others as soon as it reaches them.")?;
        }
        names.extend(relays);
        ensure!(names.is_empty(), "the old box is locked out here, but may still be admitted by {}", first_few(&names));
        Ok(())
    }

    fn await_fleet(self, state_dir: &Path, standby: NodeId) -> anyhow::Result<Vec<Admitter>> {
        let (mut fewest, mut progressed) = (usize::MAX, Instant::now());
        loop {
            let mut admitters = control::admitters(state_dir)?;
            admitters.retain(|admitter| (admitter.id == standby) == (self == Self::Site));
            if admitters.len() < fewest {
                (fewest, progressed) = (admitters.len(), Instant::now());
            }
            if progressed.elapsed() > PATIENCE || admitters.iter().all(|it| it.outlook == Outlook::OutOfReach) {
                return Ok(admitters);
            }
            thread::sleep(LOOK_EVERY);
        }
    }
}

/// Each relay whose copy still has a site with this name that the centre has removed, with that site's id.
pub fn left_at_relays(centre: &Config, state_dir: &Path, name: &Name) -> Vec<(NodeId, NodeId)> {
    let left_at = |relay: &PeerConfig| {
        let copy = Document::parse(&SiteCopy::read(state_dir, relay.id)?.config).ok()?;
        let id = id_in(copy.named(Section::Peer, name.as_str())?, "id")?;
        (id != centre.id && centre.peer(id).is_none()).then_some((relay.id, id))
    };
    centre.peers.iter().filter(|peer| centre.role.partner() != Some(peer.id)).filter_map(left_at).collect()
}

/// The relays on both paths to `site`, the nearest to it first.
pub fn relays_of(document: &Document, site: NodeId) -> Vec<NodeId> {
    let chains = entry::last_relays(document, site).into_iter().flatten().map(|last| entry::relays(document, last));
    chains.flat_map(|chain| chain.into_iter().rev()).fold(Vec::new(), |mut all, relay| {
        all.extend((!all.contains(&relay)).then_some(relay));
        all
    })
}
