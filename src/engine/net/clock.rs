//! What two nodes know of each other's run and clock. Neither needs the time of day or a saved counter.

use std::time::{Duration, Instant};

use crate::config::Name;
use crate::engine::context::Context;
use crate::wire::NodeId;
use crate::wire::link::{Deadline, Epoch, Pairing, Stamp};

/// Two crystals differ by 200 parts in a million at most.
pub const DRIFT_DIVISOR: u32 = 5000;

/// This node's clock as one peer sees it, and what this node knows of that peer's clock.
pub struct PeerClock {
    pub id: NodeId,
    pub name: Name,
    epoch: Epoch,
    began: Instant,
    remote: Option<Remote>,
}

struct Remote {
    /// The peer's clock read at least this when ours read `at`.
    stamp: Stamp,
    at: Instant,
    refreshed: Instant,
    /// When we took this epoch for the current one.
    adopted: Instant,
}

/// What a finished handshake or a pong proves: the run that made `stamp` was alive after `challenged`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Meeting {
    pub stamp: Stamp,
    /// When the stamp came.
    pub heard: Instant,
    /// When our initiation, response or ping left.
    pub challenged: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recognition {
    Known,
    First,
    /// The stamp is of a new run, which began no later than `by`.
    Restarted {
        by: Option<Instant>,
    },
    /// The stamp is of a run that has been replaced since.
    Stale,
}

impl PeerClock {
    pub fn new(cx: &mut Context, id: NodeId, name: Name) -> Self {
        Self { id, name, epoch: Epoch(cx.random.u32(..).to_be_bytes()), began: cx.now, remote: None }
    }

    pub fn stamp(&self, now: Instant) -> Stamp {
        Stamp { epoch: self.epoch, millis: millis(now - self.began) }
    }

    /// When we made `stamp`, if we did.
    pub fn moment_of(&self, now: Instant, stamp: Stamp) -> Option<Instant> {
        let is_ours = stamp.epoch == self.epoch && stamp.millis <= self.stamp(now).millis;
        is_ours.then(|| self.began + Duration::from_millis(stamp.millis))
    }

    pub fn remote_epoch(&self) -> Option<Epoch> {
        self.remote.as_ref().map(|remote| remote.stamp.epoch)
    }

    pub fn pairing(&self) -> Option<Pairing> {
        self.remote_epoch().map(|remote| Pairing::of(self.epoch, remote))
    }

    pub fn refreshed(&self) -> Option<Instant> {
        self.remote.as_ref().map(|remote| remote.refreshed)
    }

    /// Whether `meeting`, which is with another run than the current one, is with an older run.
    ///
    /// Epochs have no order. But only one run of a box lives at a time, so one that was alive
    /// after we adopted another is the newer of the two.
    pub fn is_stale(&self, meeting: Meeting) -> bool {
        self.remote.as_ref().is_some_and(|remote| meeting.challenged < remote.adopted)
    }

    pub fn meet(&mut self, now: Instant, meeting: Meeting) -> Recognition {
        let Meeting { stamp, heard, .. } = meeting;
        if self.observe(stamp, heard) {
            return Recognition::Known;
        }
        let recognition = match &self.remote {
            Some(_) if self.is_stale(meeting) => return Recognition::Stale,
            Some(_) => Recognition::Restarted { by: heard.checked_sub(Duration::from_millis(stamp.millis)) },
            None => Recognition::First,
        };
        self.remote = Some(Remote { stamp, at: heard, refreshed: heard, adopted: now });
        recognition
    }

    /// Takes note of a stamp, and returns whether it is of the peer's current run. Others are ignored.
    pub fn observe(&mut self, stamp: Stamp, heard: Instant) -> bool {
        let Some(remote) = self.remote.as_mut().filter(|remote| remote.stamp.epoch == stamp.epoch) else {
            return false;
        };
        remote.refreshed = remote.refreshed.max(heard);
        if heard >= remote.at && stamp.millis > remote.at_least(heard) {
            (remote.stamp, remote.at) = (stamp, heard);
        }
        true
    }

    /// Sets our estimate of the peer's clock back if that clock has stood still. `stamp` was made after `challenged`,
    /// so it cannot be behind a correct estimate for that moment.
    pub fn correct(&mut self, now: Instant, stamp: Stamp, challenged: Instant) {
        if let Some(remote) = self.remote.as_mut().filter(|remote| remote.stamp.epoch == stamp.epoch)
            && challenged >= remote.at
            && stamp.millis.saturating_add(1) < remote.at_least(challenged)
        {
            (remote.stamp, remote.at) = (stamp, now);
        }
    }

    /// A reading that the peer's clock reaches no later than `expires`.
    pub fn deadline(&self, expires: Instant) -> Option<Deadline> {
        self.remote.as_ref().map(|remote| Deadline::at(remote.at_least(expires)))
    }
}

impl Remote {
    fn at_least(&self, moment: Instant) -> u64 {
        let elapsed = millis(moment.saturating_duration_since(self.at));
        self.stamp.millis.saturating_add(elapsed - elapsed.div_ceil(DRIFT_DIVISOR.into()))
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
