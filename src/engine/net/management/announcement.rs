//! A managed node tells its manager which config it keeps, so that the manager need never ask in vain.

use std::time::Instant;

use super::interface::{Manageability, ManagementOutput};
use crate::config::{Authority, Name, PeerConfig};
use crate::engine::interface::Output;
use crate::engine::net::clock::PeerClock;
use crate::engine::net::handling::Subject;
use crate::engine::net::introduction::Introduction;
use crate::engine::net::outbound::Outbound;
use crate::engine::net::path::Path;
use crate::wire::link::{Feature, Message, Signal};
use crate::wire::management::ConfigDigest;

/// The pause between two tries doubles this often at most.
const MOST_DOUBLINGS: u32 = 8;

/// Which of this node and a peer would manage the other.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Relation {
    /// The peer has no key of its own, or is the standby of this node's manager.
    #[default]
    Neither,
    PeerManages,
    PeerMayBeManaged,
}

#[derive(Default)]
pub struct Announcement {
    relation: Relation,
    ours: Option<ConfigDigest>,
    /// The last digest of ours that the peer's present run has noted.
    noted: Option<ConfigDigest>,
    tries: u32,
    due: Option<Instant>,
    /// What the peer's present run has announced.
    theirs: Option<ConfigDigest>,
    /// The last report, and the name that the peer had then.
    reported: Option<(Name, Manageability)>,
}

impl Announcement {
    pub fn reconfigure(&mut self, config: &PeerConfig) {
        self.relation = match (&config.own_key, config.authority, config.standby_for) {
            (None, ..) | (_, Authority::Manager, Some(_)) => Relation::Neither,
            (_, Authority::Manager, None) => Relation::PeerManages,
            (_, Authority::None, _) => Relation::PeerMayBeManaged,
        };
    }

    pub fn announce(&mut self, ours: ConfigDigest) {
        (self.ours, self.tries, self.due) = (Some(ours), 0, None);
    }

    pub fn peer_restarted(&mut self) {
        (self.noted, self.theirs, self.tries, self.due) = (None, None, 0, None);
    }

    /// Returns the answer.
    pub fn hear(&mut self, theirs: ConfigDigest) -> Signal {
        self.theirs = Some(theirs);
        Signal::ConfigNoted(theirs)
    }

    pub fn hear_noted(&mut self, ours: ConfigDigest) {
        self.noted = Some(ours);
    }

    /// `path` is `None` while the peer is down.
    pub fn advance(&mut self, out: &mut Outbound, peer: &PeerClock, path: Option<&mut Path>, known: &Introduction) {
        let features = known.abilities().filter(|_| path.is_some()).map(|abilities| abilities.features);
        let has = |feature| features.is_some_and(|features| features.has(feature));
        match (self.relation, path) {
            (Relation::PeerManages, Some(path)) if has(Feature::ConfigDigests) => self.repeat(out, peer, path),
            (Relation::PeerMayBeManaged, _) => {
                let state = match self.theirs {
                    _ if features.is_none() => Manageability::Down,
                    Some(digest) => Manageability::Keeps(digest),
                    None if has(Feature::ConfigDigests) => Manageability::Unmanaged,
                    None if has(Feature::Management) => Manageability::Unannounced,
                    None => Manageability::TooOld,
                };
                if self.reported.as_ref().is_none_or(|(name, known)| (name, *known) != (&peer.name, state)) {
                    self.reported = Some((peer.name.clone(), state));
                    out.cx.outputs.push_back(Output::Management(ManagementOutput::Peer(peer.name.clone(), state)));
                }
            }
            _ => {}
        }
    }

    fn repeat(&mut self, out: &mut Outbound, peer: &PeerClock, path: &mut Path) {
        let Some(ours) = self.ours.filter(|ours| self.noted != Some(*ours)) else { return };
        if self.due.is_some_and(|due| !out.cx.wait_until(due)) {
            return;
        }
        if !out.is_under_way(out.tag(peer.id, Subject::Config), path.role) {
            path.send(out, peer, Message::Signal(Signal::Config(ours)));
        }
        self.tries = self.tries.saturating_add(1);
        // Senders that have collided on a radio must not try again in step.
        let timeout = path.timeout(out, [0, 0]);
        let due = out.cx.now + timeout * (1 << self.tries.min(MOST_DOUBLINGS)) + out.cx.share_of(timeout);
        self.due = Some(due);
        out.cx.wake_at(due);
    }
}
