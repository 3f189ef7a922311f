//! Waiting after a loss, for the whole link: senders that have collided must not try again in step.

use std::time::{Duration, Instant};

use crate::engine::net::handling::Urgency;

/// How often the span that a sender picks its moment from can double.
const LEADER_DOUBLINGS: u8 = 3;
const REQUEST_DOUBLINGS: u8 = 4;
const BACKGROUND_DOUBLINGS: u8 = 7;

/// Whether the others on the channel give way to this node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Leader,
    Contender,
}

#[derive(Default)]
pub struct BackOff {
    /// How many questions in a row have gone unanswered.
    pub losses: u8,
    /// When the last loss was, and a random number between 0 and 1 that was drawn then.
    last: Option<(Instant, f32)>,
}

impl BackOff {
    pub fn note_loss(&mut self, now: Instant, draw: f32) {
        (self.losses, self.last) = (self.losses.saturating_add(1), Some((now, draw)));
    }

    /// When the back-off ends, if there is one. A leader has none after its first loss, which is most likely noise.
    pub fn until(&self, role: Role, urgency: Urgency, slot: Duration) -> Option<Instant> {
        let (lost, draw) = self.last?;
        let doublings = match role {
            Role::Leader => self.losses.checked_sub(2)?.min(LEADER_DOUBLINGS),
            Role::Contender if urgency.is_background() => self.losses.saturating_mul(2).min(BACKGROUND_DOUBLINGS),
            Role::Contender => self.losses.min(REQUEST_DOUBLINGS),
        };
        Some(lost + (slot * (1 << doublings)).mul_f32(draw))
    }
}
