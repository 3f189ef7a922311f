//! The requests that wait for a port.
//!
//! Each master has a turn in rotation. Its requests to one station keep their order, and nothing passes its broadcast.
//! Those for a station that has just failed wait behind all others. Those for which no master waits come last, except
//! that they pass the reads of failed stations.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::engine::call::{Call, CallId, Master};
use crate::protocol::{Addressee, Effect, Replies, Request};
use crate::wire::Address;
use crate::wire::link::Class;

const MAX_PER_MASTER: usize = 256;
const MAX_CALLS: usize = 4096;
/// How many of one master's jobs may wait for failed stations. A link keeps only a few of that master's requests open,
/// and these jobs must not take every place.
const MAX_FOR_FAILED: usize = 3;
/// On a bus that is never idle, failed stations get one try between them in this time.
const TRY_EVERY: Duration = Duration::from_secs(5);
/// A station that nobody has asked for this long gets its repeats again.
const FAILURE_MEMORY: Duration = Duration::from_secs(60);

/// A call that a port is to carry out.
pub struct Job {
    pub call: Call,
    pub request: Request,
    /// When it reached the port.
    pub since: Instant,
}

impl Job {
    /// Whether no master waits for it.
    pub fn is_background(&self) -> bool {
        self.call.master == Master::Nobody
    }

    pub fn is_stored_write(&self) -> bool {
        matches!(self.call.class, Class::StoredWrite(_))
    }

    pub fn has_master_of(&self, other: &Self) -> bool {
        (self.call.id.origin, self.call.lane) == (other.call.id.origin, other.call.lane)
    }
}

#[derive(Default)]
pub struct Queue {
    /// One list for each master that has jobs waiting; none is empty.
    turns: VecDeque<VecDeque<Job>>,
    /// When each station that has not answered since was last silent.
    failed: HashMap<Address, Instant>,
}

impl Queue {
    pub fn has_room_for(&self, job: &Job) -> bool {
        self.len() < MAX_CALLS && self.list_of(job).is_none_or(|at| self.turns[at].len() < MAX_PER_MASTER)
    }

    pub fn push(&mut self, job: Job) {
        match self.list_of(&job) {
            Some(at) => self.turns[at].push_back(job),
            None => self.turns.push_back([job].into()),
        }
    }

    pub fn peek(&self, now: Instant) -> Option<&Job> {
        self.choose(now).map(|(list, at)| &self.turns[list][at])
    }

    pub fn pop(&mut self, now: Instant) -> Option<Job> {
        let (list, at) = self.choose(now)?;
        let mut jobs = self.turns.remove(list)?;
        let job = jobs.remove(at);
        if !jobs.is_empty() {
            self.turns.push_back(jobs);
        }
        job
    }

    pub fn remove(&mut self, id: CallId) -> Option<Job> {
        self.remove_first(|job| job.call.id == id)
    }

    pub fn pop_expired(&mut self, now: Instant) -> Option<Job> {
        self.remove_first(|job| job.call.expires <= now)
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.turns.iter().flatten().map(|job| job.call.expires).min()
    }

    pub fn len(&self) -> usize {
        self.turns.iter().map(VecDeque::len).sum()
    }

    /// The jobs of the master of `job`, in their order.
    pub fn of_master(&self, job: &Job) -> impl Iterator<Item = &Job> {
        self.list_of(job).into_iter().flat_map(|at| &self.turns[at])
    }

    pub fn note_silence(&mut self, now: Instant, station: Address) {
        self.failed.retain(|_, at| now < *at + FAILURE_MEMORY);
        self.failed.insert(station, now);
    }

    pub fn note_answer(&mut self, station: Address) {
        self.failed.remove(&station);
    }

    /// When the station of `job` was last silent, if it counts as failed.
    fn failed_at(&self, now: Instant, job: &Job) -> Option<Instant> {
        self.failed.get(&job.request.to.station()?).copied().filter(|&at| now < at + FAILURE_MEMORY)
    }

    /// Whether `job` is for a station that counts as failed.
    pub fn has_failed(&self, now: Instant, job: &Job) -> bool {
        self.failed_at(now, job).is_some()
    }

    /// The oldest job of a master that has too many waiting for failed stations.
    pub fn pop_surplus(&mut self, now: Instant) -> Option<Job> {
        let surplus = self.turns.iter().find_map(|jobs| {
            let mut for_failed = jobs.iter().filter(|job| self.has_failed(now, job));
            for_failed.next().filter(|_| for_failed.count() >= MAX_FOR_FAILED)
        });
        self.remove(surplus?.call.id)
    }

    /// The list and the place in it of the job that is next.
    fn choose(&self, now: Instant) -> Option<(usize, usize)> {
        let awaited = self.turns.iter().enumerate().filter(|(_, jobs)| !jobs.front().is_some_and(Job::is_background));
        let first = awaited.clone().next().map(|(list, _)| (list, 0));
        let (Some(_), Some(&last_try)) = (first, self.failed.values().max()) else {
            return first.or(self.turns.front().map(|_| (0, 0)));
        };
        let candidates = awaited.flat_map(|(list, jobs)| {
            // A frame that nobody answers costs no timeout, and its master has not given it up by sending the next.
            let in_order =
                jobs.iter().any(|job| job.request.to == Addressee::Everyone || job.request.replies == Replies::None);
            let jobs = jobs.iter().enumerate().take(if in_order { 1 } else { jobs.len() });
            jobs.map(move |(at, job)| (self.failed_at(now, job).filter(|_| !in_order), (list, at)))
        });
        let live = candidates.clone().find(|(failed, _)| failed.is_none());
        let failed = || candidates.filter(|(failed, _)| failed.is_some()).min();
        let chosen = if now >= last_try + TRY_EVERY { failed().or(live) } else { live.or_else(failed) };
        let is_try = |&(failed, (list, at)): &(Option<Instant>, (usize, usize))| {
            failed.is_some() && now < last_try + TRY_EVERY && self.turns[list][at].request.effect == Effect::Read
        };
        let background = self.turns.iter().position(|jobs| jobs.front().is_some_and(Job::is_background));
        chosen.map(|chosen| background.filter(|_| is_try(&chosen)).map_or(chosen.1, |list| (list, 0)))
    }

    fn list_of(&self, job: &Job) -> Option<usize> {
        self.turns.iter().position(|jobs| jobs.front().is_some_and(|first| first.has_master_of(job)))
    }

    fn remove_first(&mut self, matches: impl Fn(&Job) -> bool) -> Option<Job> {
        let job = self.turns.iter_mut().find_map(|jobs| jobs.remove(jobs.iter().position(&matches)?))?;
        self.turns.retain(|jobs| !jobs.is_empty());
        Some(job)
    }
}
