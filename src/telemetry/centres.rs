//! How a centre stands to its partner, and whether masters should be sent to it.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::faults::{Area, Kind, Reporter};
use super::notice::{ConfigNotice, Notice};
use super::subject::Subject;
use crate::config::{Config, Name, Role};
use crate::engine::snapshot::{Health, Snapshot};

/// The standby may reach fewer sites than the primary for this long, as it does while they are being told of it.
const MISSING_FOR: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Rank {
    Primary,
    Standby,
}

/// The other centre of a pair.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartnerStatus {
    pub name: Name,
    pub role: Rank,
    pub up: bool,
    /// Whether the standby and the sites have all that they need. Only the primary knows.
    pub in_step: Option<bool>,
}

/// Why masters should use the other centre.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotReady {
    #[error("port \"{0}\" is not listening")]
    Listener(Name),
    #[error("no site is up")]
    NoSite,
    #[error("this standby has no sites, and its primary is down")]
    NoList,
}

#[derive(Clone, Default)]
pub struct Centres {
    partner: Option<(Name, Rank)>,
    listeners: Vec<Name>,
    is_out_of_step: bool,
    /// How many sites the standby has said that it does not reach.
    down_at_standby: u16,
    /// Since when the standby has had more sites down than this node has.
    missing_since: Option<Instant>,
    misses_sites: bool,
}

impl Centres {
    pub fn reconfigure(&mut self, config: &Config) {
        let rank = if matches!(config.role, Role::Standby { .. }) { Rank::Primary } else { Rank::Standby };
        self.partner = config.role.partner().and_then(|id| Some((config.peer(id)?.name.clone(), rank)));
        let listeners = config.ports.iter().filter(|port| port.listen().is_some());
        self.listeners = listeners.map(|port| port.name.clone()).collect();
    }

    pub fn follow(&mut self, notice: &Notice) {
        if let Notice::Config(ConfigNotice::OutOfStep(lags)) = notice {
            self.is_out_of_step = lags.is_some();
        }
    }

    pub fn note_sites_down(&mut self, from: &Name, down: u16) {
        if self.partner.as_ref().is_some_and(|(name, rank)| name == from && *rank == Rank::Standby) {
            self.down_at_standby = down;
        }
    }

    /// Finds a standby that has all its sites in its config, and is still of no use to some.
    pub fn sample(&mut self, faults: &mut Reporter, snapshot: &Snapshot) {
        let Some(PartnerStatus { name, up, .. }) = self.partner(snapshot) else { return };
        let down_here = snapshot.peers.iter().filter(|peer| peer.health == Health::Down).count();
        let missed = usize::from(self.down_at_standby).saturating_sub(down_here);
        let is_missing = up && missed > 0 && !self.is_out_of_step;
        self.missing_since = is_missing.then(|| self.missing_since.unwrap_or(faults.now));
        self.misses_sites = self.missing_since.is_some_and(|since| faults.now >= since + MISSING_FOR);
        if !self.misses_sites {
            return faults.end(Subject::Peer(name), Kind::OutOfStep, "is no longer known to miss sites");
        }
        let text = format!(
            "the standby does not reach {missed} of the sites that are up here; `farbus status --at {name}` shows \
             which. Check `standby_address`, and that its UDP port is open to the sites."
        );
        faults.begin(Subject::Peer(name), Kind::OutOfStep, Area::Link, text);
    }

    pub fn partner(&self, snapshot: &Snapshot) -> Option<PartnerStatus> {
        let (name, role) = self.partner.clone()?;
        let up = snapshot.peers.iter().any(|peer| peer.name == name && peer.health == Health::Up);
        Some(PartnerStatus {
            name,
            role,
            up,
            in_step: (role == Rank::Standby).then_some(!self.is_out_of_step && !self.misses_sites),
        })
    }

    pub fn readiness(&self, snapshot: &Snapshot) -> Result<(), NotReady> {
        let mut listeners = snapshot.ports.iter().filter(|port| self.listeners.contains(&port.name));
        if let Some(closed) = listeners.find(|port| port.health != Health::Up) {
            return Err(NotReady::Listener(closed.name.clone()));
        }
        let partner = self.partner(snapshot);
        let sites = || snapshot.peers.iter().filter(|peer| partner.as_ref().is_none_or(|it| it.name != peer.name));
        match (sites().next(), &partner) {
            (Some(_), _) if sites().all(|site| site.health != Health::Up) => Err(NotReady::NoSite),
            (None, Some(PartnerStatus { role: Rank::Primary, up: false, .. })) => Err(NotReady::NoList),
            _ => Ok(()),
        }
    }
}
