//! Which nodes take no writes from which peers.

use std::time::Instant;

use farbus::config::{Access, Config, PathConfig};
use foldhash::HashMap;

use super::history::Series;

#[derive(Default)]
pub struct ReadOnlyPeers {
    /// Since when, by the node and its peer.
    since: HashMap<(u16, u16), Instant>,
    /// By the node and the peer that it reaches in no other way.
    relays: HashMap<(u16, u16), u16>,
}

impl ReadOnlyPeers {
    pub fn configure(&mut self, now: Instant, node: u16, config: &Config) {
        for peer in &config.peers {
            let pair = (node, peer.id.0);
            match peer.access {
                Access::ReadOnly => _ = self.since.entry(pair).or_insert(now),
                Access::ReadWrite => _ = self.since.remove(&pair),
            }
            match peer.paths[..] {
                [PathConfig::Via { relay, .. }] => _ = self.relays.insert(pair, relay.0),
                _ => _ = self.relays.remove(&pair),
            }
        }
    }

    /// What `series` may do on a bus of `node`, by its port, that node and the relay between them.
    pub(super) fn access_at(&self, node: u16, series: &Series) -> Access {
        let binds =
            |node: &u16| self.since.get(&(*node, series.node)).is_some_and(|since| *since <= series.heard.start);
        let is_bound = binds(&node) || self.relays.get(&(series.node, node)).is_some_and(binds);
        if is_bound { Access::ReadOnly } else { series.access }
    }

    /// Whether any node may refuse the writes of `peer`.
    pub(super) fn has(&self, peer: u16) -> bool {
        self.since.keys().any(|(_, bound)| *bound == peer)
    }
}
