//! Where a master's round of one station starts.
//!
//! Two values that change at every read were never in the device together, so a master that reads them
//! in a circle must once be given the older after the newer. That is allowed only at the start of its round.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::order::NewestShown;
use super::read::Read;
use crate::engine::call::Master;

/// A pause stands out if it is twice any other, and this much more.
const DISTINCT_PAUSE: Duration = Duration::from_millis(20);
const MAX_MASTERS: usize = 64;

type Reads = HashMap<Vec<u8>, Read>;

/// One for each master, in the order of their coming.
#[derive(Default)]
pub struct Rounds {
    rounds: Vec<Round>,
    /// The first read of a master that is alone. `None` while that is in doubt.
    start: Option<Vec<u8>>,
}

struct Round {
    master: Master,
    /// The first read that it ever made.
    opening: Vec<u8>,
    last_read: Instant,
    shown: NewestShown,
}

impl Rounds {
    /// `master` makes the read `payload`, which is one of `reads`.
    pub fn note_read(&mut self, now: Instant, master: Master, payload: &[u8], reads: &Reads) {
        let is_watched = |payload: &[u8]| reads.get(payload).is_some_and(|read| read.span.is_some());
        if !is_watched(payload) {
            return;
        }
        if self.rounds.iter().all(|round| round.master != master) {
            return self.add(now, master, payload);
        }
        let is_alone = self.rounds.len() == 1;
        for round in self.rounds.iter_mut().filter(|round| round.master == master) {
            round.last_read = now;
            if !is_watched(&round.opening) {
                round.opening = payload.to_vec();
            }
            if Some(payload) == if is_alone { self.start.as_deref() } else { Some(&round.opening[..]) } {
                round.shown = NewestShown::default();
            }
        }
    }

    /// A client that connects anew for each read goes on with the round of the last connection.
    fn add(&mut self, now: Instant, master: Master, opening: &[u8]) {
        let latest = self.rounds.iter().max_by_key(|round| round.last_read);
        let shown =
            latest.filter(|_| self.start.as_deref() != Some(opening)).map_or_else(NewestShown::default, |it| it.shown);
        if let Some(oldest) = (0..self.rounds.len()).min_by_key(|&at| self.rounds[at].last_read)
            && self.rounds.len() == MAX_MASTERS
        {
            self.rounds.remove(oldest);
        }
        self.rounds.push(Round { master, opening: opening.to_vec(), last_read: now, shown });
    }

    /// The newest that `master` has been shown in this round.
    pub fn shown(&self, master: Master) -> NewestShown {
        self.rounds.iter().find(|round| round.master == master).map_or_else(NewestShown::default, |round| round.shown)
    }

    pub fn shown_mut(&mut self, master: Master) -> Option<&mut NewestShown> {
        self.rounds.iter_mut().find(|round| round.master == master).map(|round| &mut round.shown)
    }

    /// Whether the site is to read in the order of `master`. It can follow only one.
    pub fn sets_order(&self, master: Master) -> bool {
        self.start.is_some() && self.rounds.first().is_some_and(|round| round.master == master)
    }

    /// A round starts with the read that was learned first, unless a pause says otherwise: the node may have
    /// started in the middle of one. Unless the master spent that pause on other stations, either may be right.
    pub fn find_start(&mut self, reads: &Reads) {
        let watched = || reads.iter().filter_map(|(payload, read)| Some((read.watch.handle()?, payload, read)));
        let first = watched().min_by_key(|(handle, ..)| *handle);
        let paused = watched().max_by_key(|(handle, _, read)| (read.pause, *handle)).filter(|(handle, _, longest)| {
            let mut others = watched().filter(|(other, ..)| other != handle);
            self.rounds.len() == 1 && others.all(|(.., read)| longest.pause > 2 * read.pause + DISTINCT_PAUSE)
        });
        let start = match paused {
            Some((.., read)) if read.follows_another_station => paused,
            Some((handle, ..)) => first.filter(|(first, ..)| *first == handle),
            None => first,
        };
        self.start = start.map(|(_, payload, _)| payload.clone());
    }

    /// Forgets the masters that have made no read for `idle`.
    pub fn sweep(&mut self, now: Instant, idle: Duration) {
        self.rounds.retain(|round| now < round.last_read + idle);
    }

    pub fn forget_ticks(&mut self) {
        self.rounds.iter_mut().for_each(|round| round.shown.forget_ticks());
    }
}
