//! How a path that has failed proves that it works again.

use std::time::{Duration, Instant};

/// A path that has failed gets its traffic back after this many answers, a second apart.
const PROOFS: u8 = 3;
const PROOF_INTERVAL: Duration = Duration::from_secs(1);

/// After a failure: the answers that a path still owes, and when the next one counts.
#[derive(Clone, Copy)]
pub struct Probation {
    owed: u8,
    pub next_counts: Option<Instant>,
}

impl Probation {
    pub fn new() -> Self {
        Self { owed: PROOFS, next_counts: None }
    }

    /// Counts an answer, and returns `None` if that ends the probation.
    pub fn after_answer(self, now: Instant) -> Option<Self> {
        if self.next_counts.is_some_and(|next| now < next) {
            return Some(self);
        }
        (self.owed > 1).then(|| Self { owed: self.owed - 1, next_counts: Some(now + PROOF_INTERVAL) })
    }
}
