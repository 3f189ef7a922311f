//! Stopping frames that go round between two adapters with an echo that their configs do not state.
//!
//! Where frames name no sender, an echo looks like a reply that begins with its request. So the first
//! few are carried. They are a loop if the line has lately returned all that it was given, and what
//! it is given again and again was first heard here.

use std::time::{Duration, Instant};

use crate::engine::recent::Recent;

/// How soon after a frame has left its echo begins.
const PROMPTLY: Duration = Duration::from_millis(100);
const MOST_ROUNDS: u8 = 8;
/// For how long returns are then dropped, so that every frame in the loop comes by.
const CLEARING: Duration = Duration::from_secs(3);
/// For how long a frame that has not come back shows that the line has no echo.
const PROOF: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Bounces {
    /// Our last frame and when it left, until something is heard.
    sent: Option<(Vec<u8>, Instant)>,
    /// The latest frames that were heard and were no return of ours.
    originals: Recent<Vec<u8>, 8>,
    rounds: u8,
    no_echo_until: Option<Instant>,
    clearing_until: Option<Instant>,
}

impl Bounces {
    pub fn sent(&mut self, frame: &[u8], left: Instant) {
        self.sent = Some((frame.to_vec(), left));
    }

    /// Notes a frame that has been heard. Returns whether it goes round, and must be dropped.
    pub fn hear(&mut self, began: Instant, frame: &[u8]) -> bool {
        let last = self.sent.take();
        let returned = last.as_ref().filter(|(sent, left)| frame.starts_with(sent) && began <= *left + PROMPTLY);
        let Some((sent, _)) = returned else {
            self.originals.push(frame.to_vec());
            if last.is_some() {
                (self.rounds, self.no_echo_until) = (0, Some(began + PROOF));
            }
            return false;
        };
        if self.no_echo_until < Some(began) && self.originals.iter().any(|original| sent.starts_with(original)) {
            self.rounds += 1;
        }
        if self.rounds == MOST_ROUNDS {
            (self.rounds, self.clearing_until) = (0, Some(began + CLEARING));
        }
        Some(began) < self.clearing_until
    }
}
