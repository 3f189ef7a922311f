//! What a centre knows of one peer's config, and when it next asks for that or changes it.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::visit::{KeysToGive, Outcome};
use crate::config::enrol::standby::{Obstacle, Plan, Urgency};
use crate::config::{Name, SiteCopy};
use crate::engine::Manageability;
use crate::wire::NodeId;

/// The pause after a failed visit doubles from the first to the second.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// A site of release 0.2 does not announce its changes. Its copy is renewed this long after the centre's start, and
/// then once a day.
const UNANNOUNCED_AFTER_START: Duration = Duration::from_secs(3600);
const UNANNOUNCED_EVERY: Duration = Duration::from_secs(24 * 3600);

pub struct Site {
    pub name: Name,
    copy: Option<SiteCopy>,
    /// When the copy is to be renewed, since it may be out of date.
    renewal: Option<Instant>,
    standing: Standing,
    /// Since when a push would change `standing`.
    push_due: Option<Instant>,
    visit: Visit,
}

/// How the peer's config stands to what the centre wants there.
enum Standing {
    /// There is no copy, although the two may have met.
    Unknown,
    /// It has been invited, and has not been heard since.
    Unmet,
    InStep,
    Behind(Urgency),
    Blocked(Obstacle),
}

/// A node that may still let in a box that has been removed or replaced.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Admitter {
    pub id: NodeId,
    pub name: Name,
    pub outlook: Outlook,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outlook {
    BeingTold,
    OutOfReach,
}

enum Visit {
    None,
    /// `pause` came before it.
    UnderWay {
        pause: Option<Duration>,
    },
    Failed {
        why: String,
        pause: Duration,
        again: Instant,
    },
}

impl Site {
    pub fn new(name: Name, copy: Option<SiteCopy>) -> Self {
        Self { name, copy, renewal: None, standing: Standing::Unknown, push_due: None, visit: Visit::None }
    }

    pub fn note_state(&mut self, now: Instant, state: Manageability) {
        match state {
            Manageability::Keeps(_) => self.renewal = Some(now),
            Manageability::Unannounced if self.renewal.is_none() && !self.is_visited() => {
                self.renewal = Some(if self.copy.is_some() { now + UNANNOUNCED_AFTER_START } else { now });
            }
            _ => {}
        }
        // A peer that is down gets no visit. Its pause ends here, so that it is tried as soon as it is back.
        if let (Manageability::Down, Visit::Failed { again, .. }) = (state, &mut self.visit) {
            *again = now;
        }
    }

    pub fn note_command(&mut self, now: Instant) {
        self.renewal = Some(now);
    }

    pub fn compare(&mut self, now: Instant, id: NodeId, plan: &Plan) {
        self.standing = match self.copy.as_ref().map(|copy| plan.update(id, &copy.config)) {
            None if SiteCopy::is_unmet(plan.state_dir(), id) => Standing::Unmet,
            None => Standing::Unknown,
            Some(Ok(None)) => Standing::InStep,
            Some(Ok(Some(update))) => Standing::Behind(update.urgency),
            Some(Err(obstacle)) => Standing::Blocked(obstacle),
        };
        self.push_due = matches!(self.standing, Standing::Behind(_)).then_some(now);
        if let Visit::Failed { again, .. } = &mut self.visit {
            *again = (*again).min(now + FIRST_PAUSE);
        }
    }

    pub fn next_visit(&self, state: Manageability) -> Option<Instant> {
        let due = match state {
            Manageability::Keeps(digest) => {
                let renewal = self.renewal.filter(|_| self.copy.as_ref().is_none_or(|copy| copy.digest != digest));
                renewal.into_iter().chain(self.push_due).min()
            }
            // The peer runs release 0.2, which knows no standby. So nothing is pushed, even if its copy is behind.
            Manageability::Unannounced => self.renewal,
            Manageability::Down | Manageability::TooOld | Manageability::Unmanaged => None,
        };
        match self.visit {
            Visit::None => due,
            Visit::UnderWay { .. } => None,
            Visit::Failed { again, .. } => due.map(|due| due.max(again)),
        }
    }

    pub fn is_visited(&self) -> bool {
        matches!(self.visit, Visit::UnderWay { .. })
    }

    pub fn begin_visit(&mut self) -> KeysToGive {
        let pause = if let Visit::Failed { pause, .. } = self.visit { Some(pause) } else { None };
        (self.visit, self.renewal) = (Visit::UnderWay { pause }, None);
        // The last push may have failed for a key file that is gone.
        if pause.is_some() { KeysToGive::All } else { KeysToGive::New }
    }

    /// Returns the copy, if it has changed.
    pub fn note_visit(&mut self, now: Instant, state: Manageability, outcome: Outcome) -> Option<&SiteCopy> {
        let earlier = if let Visit::UnderWay { pause } = self.visit { pause } else { None };
        let next = if outcome.failure.is_some() { Some(now) } else { None };
        let routine = (state == Manageability::Unannounced).then(|| now + UNANNOUNCED_EVERY);
        self.renewal = self.renewal.or(next).or(routine);
        self.visit = outcome.failure.map_or(Visit::None, |why| {
            let pause = earlier.map_or(FIRST_PAUSE, |pause| (2 * pause).min(LONGEST_PAUSE));
            Visit::Failed { why, pause, again: now + pause }
        });
        if matches!(self.visit, Visit::None) {
            self.push_due = None;
        }
        self.note_copy(outcome.copy?)
    }

    /// Returns the copy, if it has changed.
    pub fn note_copy(&mut self, new: SiteCopy) -> Option<&SiteCopy> {
        if self.copy.as_ref() == Some(&new) {
            return None;
        }
        if self.copy.is_some() {
            tracing::info!("peer {}: its config has changed, and the copy here is renewed", self.name);
        }
        Some(self.copy.insert(new))
    }

    pub fn admitter(&self, id: NodeId, state: Manageability, plan: &Plan) -> Option<Admitter> {
        let may_admit = match (&self.standing, state) {
            // The push that is under way may have been made for the config before the last.
            _ if self.is_visited() => true,
            (Standing::Behind(urgency), _) => *urgency == Urgency::AdmitsOldBox,
            (Standing::Blocked(obstacle), _) => matches!(obstacle, Obstacle::Ahead { .. } | Obstacle::Unreadable(_)),
            (Standing::Unknown, Manageability::Down | Manageability::Keeps(_)) => plan.has_own_key(id),
            (Standing::Unknown | Standing::Unmet | Standing::InStep, _) => false,
        };
        let is_being_told = self.is_visited() || self.next_visit(state).is_some();
        let outlook = if is_being_told { Outlook::BeingTold } else { Outlook::OutOfReach };
        may_admit.then(|| Admitter { id, name: self.name.clone(), outlook })
    }

    /// What the fault says of this peer, if it is not in step.
    pub fn lag(&self, id: NodeId, state: Manageability, plan: &Plan) -> Option<String> {
        let is_standby = plan.standby().is_some_and(|(standby, _)| standby == id);
        let what = match &self.standing {
            Standing::Blocked(obstacle) => return Some(format!("\"{}\" {obstacle}", self.name)),
            Standing::Behind(Urgency::AdmitsOldBox) => "still admits a box that was removed or replaced",
            Standing::Behind(Urgency::Routine) if is_standby => "lacks the latest list of sites",
            Standing::Unmet if is_standby => "has not joined",
            Standing::Unknown if is_standby => "may lack the latest list of sites",
            Standing::Behind(Urgency::Routine) => "does not know of the standby",
            Standing::Unmet | Standing::Unknown if plan.is_for(id) => "does not know of the standby",
            Standing::Unmet | Standing::Unknown | Standing::InStep => return None,
        };
        let why = match (state, &self.visit) {
            _ if !plan.has_own_key(id) => return Some(format!("\"{}\" {}", self.name, Obstacle::NoOwnKey)),
            (Manageability::Down, _) => "is down",
            (Manageability::TooOld | Manageability::Unannounced, _) => "runs a release that is too old; upgrade it",
            (Manageability::Unmanaged, _) => "is not managed from here; that takes `manage = true` there",
            (Manageability::Keeps(_), Visit::Failed { why, .. }) => why,
            (Manageability::Keeps(_), _) => "is being told",
        };
        Some(format!("\"{}\" {what} (it {why})", self.name))
    }
}
