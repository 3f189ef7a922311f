//! The peers that `--at` names, and work at several of them side by side.

use std::convert::Infallible;
use std::io::{self, Write};
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Mutex;
use std::thread;

use anyhow::{Context as _, ensure};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use super::ManagedPeer;
use crate::cli::{ConfigFile, peer_called};
use crate::config::{Authority, Config, Keys, PeerConfig};
use crate::text::printable;

/// How many sites are worked on at once. Each takes two of the node's control connections, and on a radio air time from
/// the polls.
pub const AT_ONCE: usize = 16;

/// `well`, `well,dam` or `*`, as it was typed.
#[derive(Clone, Debug)]
pub struct At(String);

impl FromStr for At {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self(text.into()))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Count {
    One,
    /// A list or `*`, however many that comes to.
    Several,
}

#[derive(Clone)]
pub struct Sites {
    pub peers: Vec<PeerConfig>,
    pub count: Count,
    state_dir: PathBuf,
    bars: MultiProgress,
}

impl Sites {
    pub fn find(file: &ConfigFile, At(text): &At) -> anyhow::Result<Self> {
        let config = file.load(Keys::Skip)?;
        let one = |name: &str| anyhow::Ok(peer_called(&config, &name.parse()?)?.clone());
        let (peers, count) = match one(text) {
            Ok(peer) => (vec![peer], Count::One),
            Err(_) if text.trim() == "*" => (all_sites(&config), Count::Several),
            Err(_) if text.contains(',') => {
                let names = text.split(',').map(str::trim).filter(|name| !name.is_empty());
                let named = names.map(one).collect::<anyhow::Result<Vec<_>>>()?;
                let is_named = |peer: &&PeerConfig| named.iter().any(|other| other.id == peer.id);
                (config.peers.iter().filter(is_named).cloned().collect(), Count::Several)
            }
            Err(error) => return Err(error),
        };
        ensure!(!peers.is_empty(), "--at names no site");
        Ok(Self { peers, count, state_dir: file.state_dir()?, bars: MultiProgress::new() })
    }

    pub fn peer(&self, peer: &PeerConfig) -> anyhow::Result<ManagedPeer> {
        ManagedPeer::new(peer, &self.state_dir, &self.bars)
    }

    /// Does `work` at each site. For several, it ends with a line for each, and fails if any has failed.
    pub fn each(&self, work: impl Fn(&ManagedPeer) -> anyhow::Result<()> + Sync) -> anyhow::Result<()> {
        if let (Count::One, [only]) = (self.count, &self.peers[..]) {
            return work(&self.peer(only)?);
        }
        let style = ProgressStyle::with_template("{bar:20} {pos} of {len} sites ({elapsed})")?;
        let bar = self.bars.add(ProgressBar::new(self.peers.len().try_into()?).with_style(style));
        let waiting = Mutex::new(self.peers.iter().enumerate());
        let worker = || {
            let mut results = Vec::new();
            while let Some((place, peer)) = waiting.lock().ok().and_then(|mut waiting| waiting.next()) {
                results.push((place, &peer.name, self.peer(peer).and_then(|peer| work(&peer))));
                bar.inc(1);
            }
            results
        };
        let mut results = thread::scope(|scope| {
            let workers: Vec<_> = (0..AT_ONCE.min(self.peers.len())).map(|_| scope.spawn(worker)).collect();
            workers.into_iter().map(|worker| worker.join().ok()).collect::<Option<Vec<_>>>()
        })
        .context("a thread has failed")?
        .into_iter()
        .flatten()
        .collect::<Vec<_>>();
        bar.finish_and_clear();
        results.sort_by_key(|(place, ..)| *place);
        for (_, name, result) in &results {
            let outcome = result.as_ref().map_or_else(|error| format!("FAILED: {error:#}"), |()| "done".into());
            writeln!(io::stderr(), "{name}: {}", printable(&outcome))?;
        }
        let failed = results.iter().filter(|(.., result)| result.is_err()).count();
        ensure!(failed == 0, "this has failed at {failed} of {} sites", results.len());
        Ok(())
    }
}

/// Every peer but the other centre and this node's own managers.
fn all_sites(config: &Config) -> Vec<PeerConfig> {
    let is_site = |peer: &&PeerConfig| peer.authority == Authority::None && config.role.partner() != Some(peer.id);
    config.peers.iter().filter(is_site).cloned().collect()
}
