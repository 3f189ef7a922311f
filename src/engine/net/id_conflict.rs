//! Telling a peer that has restarted from a second box with its id, as from a copied SD card.
//!
//! Both show as a new epoch. They are two boxes if the old epoch is alive after the new one was.

use std::time::{Duration, Instant};

use super::clock::Meeting;
use super::initiations::HANDSHAKE_LIFE;
use crate::engine::context::Context;
use crate::engine::event::PathRole;
use crate::engine::interface::Flow;
use crate::engine::recent::Recent;
use crate::wire::link::Epoch;

/// A refused box that has not been heard for this long is gone. A running one sends initiations more often.
const GONE_AFTER: Duration = Duration::from_secs(600);
/// Stamps count whole milliseconds.
const STAMP_ERROR: Duration = Duration::from_millis(1);

/// A run that has shown itself alive under the peer's id, and where.
#[derive(Clone, Copy)]
pub struct Claim {
    pub meeting: Meeting,
    pub role: PathRole,
    pub source: Option<Flow>,
}

impl Claim {
    pub fn epoch(&self) -> Epoch {
        self.meeting.stamp.epoch
    }
}

#[derive(Default)]
pub struct IdConflict {
    newcomer: Option<Newcomer>,
    /// Runs that were taken to have ended.
    replaced: Recent<Epoch, 8>,
    /// The runs of refused boxes, and when each was last heard.
    refused: Recent<(Epoch, Instant), 8>,
}

/// A new run, which waits while the current one is asked whether it is still there.
struct Newcomer {
    claim: Claim,
    since: Instant,
}

impl IdConflict {
    /// Keeps a new run waiting, and returns whether it was not waiting already.
    pub fn hold(&mut self, now: Instant, claim: Claim) -> bool {
        let known = self.newcomer.take().filter(|newcomer| newcomer.claim.epoch() == claim.epoch());
        self.newcomer = Some(Newcomer { claim, since: known.as_ref().map_or(now, |known| known.since) });
        known.is_none()
    }

    /// The current run was alive after `moment`. Returns the newcomer, if that makes it a second box.
    pub fn expose(&mut self, moment: Instant) -> Option<Claim> {
        self.newcomer.take_if(|newcomer| moment + STAMP_ERROR >= newcomer.since).map(|newcomer| newcomer.claim)
    }

    /// The current run does not answer. Returns the newcomer, if it still waits.
    pub fn release(&mut self, now: Instant) -> Option<Claim> {
        self.newcomer.take().map(|newcomer| newcomer.claim).filter(|claim| now < claim.meeting.heard + HANDSHAKE_LIFE)
    }

    pub fn refuse(&mut self, now: Instant, epoch: Epoch) {
        self.refused.push((epoch, now));
    }

    /// Notes that `epoch` has been heard, and returns whether it is the run of a refused box.
    pub fn hear_refused(&mut self, now: Instant, epoch: Epoch) -> bool {
        let Some((_, heard)) = self.refused.iter_mut().find(|(refused, _)| *refused == epoch) else { return false };
        *heard = now;
        true
    }

    pub fn was_replaced(&self, epoch: Epoch) -> bool {
        self.replaced.iter().any(|replaced| *replaced == epoch)
    }

    /// `new` is now the current run. Returns whether it is known to have run beside another.
    pub fn replace(&mut self, old: Option<Epoch>, new: Epoch) -> bool {
        let was_refused = self.refused.take(|(refused, _)| *refused == new).is_some();
        let was_replaced = self.replaced.take(|replaced| *replaced == new).is_some();
        if let Some(old) = old {
            self.replaced.push(old);
        }
        self.newcomer = None;
        was_refused || was_replaced
    }

    pub fn forget_silent_boxes(&mut self, cx: &mut Context) {
        self.refused.retain(|(_, heard)| !cx.wait_until(*heard + GONE_AFTER));
    }

    pub fn any_refused(&self) -> bool {
        self.refused.iter().next().is_some()
    }
}
