//! Locking out the box that a site or a standby has had, wherever it could still get in.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context as _, ensure};

use super::relay::Relay;
use super::say;
use crate::cli::ConfigFile;
use crate::cli::edit::Edit;
use crate::config::edit::Document;
use crate::config::enrol::entry;
use crate::config::enrol::replacement::hop_key_prefix;
use crate::config::enrol::standby::{Obstacle, Plan, Urgency};
use crate::config::{Config, Key, Keys, PeerConfig, SiteCopy};
use crate::io::control;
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

/// Gives the relay of the site's backup a new key for it, and returns that.
pub fn new_backup_key(edit: &Edit, site: NodeId, relay: NodeId) -> anyhow::Result<Key> {
    let mut relay = Relay::fetch(&edit.config, &edit.state_dir, relay)?;
    let is_neighbour = relay.config.peer(site).is_some_and(|site| site.hops().count() == site.paths.len());
    ensure!(is_neighbour, "the relay \"{}\" is not the site's neighbour", relay.peer.name());
    let key = relay.new_key_for(site, edit)?;
    relay.push().map(|()| key)
}

/// Takes `site` out of the configs of these relays, and returns those that still have it.
pub fn remove_at_relays(centre: &Config, state_dir: &Path, site: NodeId, relays: &[NodeId]) -> Vec<String> {
    let tell = |id| {
        let mut relay = Relay::fetch(centre, state_dir, id)?;
        relay.document.remove_peer(site);
        relay.push()
    };
    let name = |id: NodeId| centre.peer(id).map_or_else(|| id.into(), |relay| relay.name.clone());
    let failure =
        |&id| tell(id).err().map(|error| format!("\"{}\", until you push a config without it ({error:#})", name(id)));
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

    /// Waits while the node tells the others, and fails if any still admits the box. `relays` are known to.
    pub fn await_lockout(self, file: &ConfigFile, relays: Vec<String>) -> anyhow::Result<()> {
        let mut admitting = self.await_fleet(file).context("cannot tell which nodes still admit the old box")?;
        if !admitting.is_empty() {
            say("This node tells the others as soon as it reaches them. `farbus status` shows a fault until then.")?;
        }
        admitting.extend(relays);
        ensure!(
            admitting.is_empty(),
            "the old box is locked out here, but is still admitted by {}",
            first_few(&admitting)
        );
        Ok(())
    }

    fn await_fleet(self, file: &ConfigFile) -> anyhow::Result<Vec<String>> {
        let (text, config) = file.in_force(Keys::Skip)?;
        // Only the standby's keys are compared, so a centre that has none need not be able to read its own.
        let config =
            if config.role.partner().is_some() { Config::parse(&text, &file.path, Keys::Read)? } else { config };
        let plan = Plan::new(&text, &config);
        let is_concerned = |peer: &&PeerConfig| Self::of(peer) != self;
        let mut admitting: Vec<_> = config.peers.iter().filter(is_concerned).collect();
        let mut progressed = Instant::now();
        loop {
            let before = admitting.len();
            admitting.retain(|peer| admits_old_box(&plan, peer.id));
            if admitting.len() < before {
                progressed = Instant::now();
            }
            let is_one_up = || {
                let mut up = control::status(&config.state_dir).into_iter().flat_map(|it| it.peers).filter(|it| it.up);
                up.any(|up| admitting.iter().any(|peer| peer.id == up.id))
            };
            if admitting.is_empty() || progressed.elapsed() > PATIENCE || !is_one_up() {
                return Ok(admitting.iter().map(|peer| format!("\"{}\"", peer.name)).collect());
            }
            thread::sleep(LOOK_EVERY);
        }
    }
}

fn admits_old_box(plan: &Plan, peer: NodeId) -> bool {
    SiteCopy::read(plan.state_dir(), peer).is_some_and(|copy| match plan.update(peer, &copy.config) {
        Ok(update) => update.is_some_and(|update| update.urgency == Urgency::AdmitsOldBox),
        Err(obstacle) => matches!(obstacle, Obstacle::Ahead { .. }),
    })
}

/// The relays on both paths to `site`, the nearest to it first.
pub fn relays_of(document: &Document, site: NodeId) -> Vec<NodeId> {
    let chains = entry::last_relays(document, site).into_iter().flatten().map(|last| entry::relays(document, last));
    chains.flat_map(|chain| chain.into_iter().rev()).fold(Vec::new(), |mut all, relay| {
        all.extend((!all.contains(&relay)).then_some(relay));
        all
    })
}
