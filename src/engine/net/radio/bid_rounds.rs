//! When a leader that keeps the channel busy opens a round of bids, to learn who else wants it.
//!
//! A site that is polled asks for a turn in its answers, and need not bid. Rounds come quickly for as long as they
//! find bidders, and ever more seldom when they do not.

use std::time::{Duration, Instant};

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// A loss may be a collision with a site that has stopped waiting for its turn. On a channel that is simply lossy,
/// rounds for that reason become this rare.
const LONGEST_PAUSE_AFTER_LOSS: Duration = Duration::from_secs(32);
/// With more turns to give than this, there is no hurry to find others who want one.
const ENOUGH_OWED: usize = 2;
/// A site of the first release cannot bid, and gets through only when it hits a gap. It tries
/// every second or two.
const PAUSE_BETWEEN_GAPS: Duration = Duration::from_millis(700);
const GAPS_AFTER_LOSS_FOR: Duration = Duration::from_secs(4);

/// The neighbours that may be waiting for the channel.
#[derive(Clone, Copy)]
pub struct Audience {
    /// Neighbours that may be able to bid.
    pub bidders: usize,
    /// Those of the bidders that have not been heard of late.
    pub unheard: usize,
    /// Neighbours that take no turns.
    pub turnless: usize,
}

pub struct BidRounds {
    busy_since: Instant,
    busy_until: Instant,
    last: Instant,
    pause: Duration,
    lost: Option<Instant>,
    pause_after_loss: Duration,
}

impl Audience {
    pub fn slots(self) -> u8 {
        let for_bids = self.bidders.next_power_of_two().ilog2().clamp(2, 7) as u8;
        if self.turnless > 0 { for_bids.max(6) } else { for_bids }
    }
}

impl BidRounds {
    pub fn new(now: Instant) -> Self {
        let (pause, pause_after_loss) = (LONGEST_PAUSE, SHORTEST_PAUSE);
        Self { busy_since: now, busy_until: now, last: now, pause, lost: None, pause_after_loss }
    }

    /// This node sends, which keeps the others waiting `until` then.
    pub fn note_busy(&mut self, now: Instant, until: Instant) {
        if now > self.busy_until {
            self.busy_since = now;
        }
        self.busy_until = until;
    }

    pub fn note_loss(&mut self, now: Instant) {
        if self.lost.is_none_or(|lost| now > lost + LONGEST_PAUSE_AFTER_LOSS) {
            self.pause_after_loss = SHORTEST_PAUSE;
        }
        self.lost = Some(now);
    }

    /// Notes that a round has ended, and has `found` this many new bidders.
    pub fn note_round(&mut self, now: Instant, found: usize) {
        if found > 0 {
            (self.pause, self.pause_after_loss) = (SHORTEST_PAUSE, SHORTEST_PAUSE);
        } else {
            self.pause = LONGEST_PAUSE.min(2 * self.pause);
            if self.lost > Some(self.last) {
                self.pause_after_loss = LONGEST_PAUSE_AFTER_LOSS.min(4 * self.pause_after_loss);
            }
        }
        self.last = now;
    }

    /// When the next round is due, if one is needed. `owed` is how many neighbours wait for their turns.
    pub fn due(&self, now: Instant, audience: Audience, owed: usize) -> Option<Instant> {
        let least = if owed > ENOUGH_OWED { LONGEST_PAUSE } else { Duration::ZERO };
        let has_rivals = audience.bidders > 0 && audience.bidders + audience.turnless > 1;
        let is_wanted = audience.unheard > 0 || self.pause < LONGEST_PAUSE;
        let routine = (has_rivals && is_wanted).then(|| self.last.max(self.busy_since) + self.pause.max(least));
        let after_loss =
            (has_rivals && self.lost > Some(self.last)).then(|| self.last + self.pause_after_loss.max(least));
        let is_colliding = audience.turnless > 0 && self.lost.is_some_and(|lost| now < lost + GAPS_AFTER_LOSS_FOR);
        let gap = is_colliding.then(|| self.last + PAUSE_BETWEEN_GAPS);
        [routine, after_loss, gap].into_iter().flatten().min().filter(|&due| due.max(now) < self.busy_until)
    }
}
