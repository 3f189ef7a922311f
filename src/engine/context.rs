//! What every part of the engine is handed: the time, and somewhere to put what it decides.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::call::{CallId, Endpoint, Step};
use super::timers::Timers;
use super::{Event, Output};
use crate::wire::spool::WallTime;

pub struct Context {
    pub now: Instant,
    pub outputs: VecDeque<Output>,
    pub events: VecDeque<Event>,
    pub steps: VecDeque<Step>,
    pub timers: Timers,
    /// For jitter and for names that must not repeat. Keys never come from it.
    pub random: fastrand::Rng,
    pub tally: Tally,
    /// How many watches this node keeps for the caches of others. Without one, nobody overhears a port's answers.
    pub watches: usize,
    wall_clock: (WallTime, Instant),
    stall: Option<Stall>,
    calls: u64,
    wake: Option<Instant>,
}

/// The last time that the node did not run.
#[derive(Clone, Copy)]
struct Stall {
    since: Instant,
    caught_up: Option<Instant>,
}

/// The counts that go into a health report.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub bad_frames: u32,
    pub wire_link_fails: u32,
}

impl Context {
    pub fn new(now: Instant, seed: u64) -> Self {
        Self {
            now,
            outputs: VecDeque::new(),
            events: VecDeque::new(),
            steps: VecDeque::new(),
            timers: Timers::default(),
            random: fastrand::Rng::with_seed(seed),
            tally: Tally::default(),
            watches: 0,
            wall_clock: (WallTime::default(), now),
            stall: None,
            calls: 0,
            wake: None,
        }
    }

    /// Whether `moment` has come. If not, the part that asks is advanced again when it has.
    ///
    /// This is the engine's only kind of timer. A part states what it waits for each time that
    /// it is advanced, so there is nothing to cancel and nothing to forget.
    pub fn reached(&mut self, moment: Instant) -> bool {
        if moment > self.now {
            self.wake_at(moment);
        }
        moment <= self.now
    }

    /// Has the part that is being advanced advanced again at `moment`.
    pub fn wake_at(&mut self, moment: Instant) {
        self.wake = Some(self.wake.map_or(moment, |wake| wake.min(moment)));
    }

    /// The earliest moment that was asked about since the last call.
    pub fn take_wake(&mut self) -> Option<Instant> {
        self.wake.take()
    }

    pub fn new_call(&mut self, origin: Endpoint) -> CallId {
        self.calls += 1;
        CallId { origin, serial: self.calls }
    }

    /// A random part of `span`, up to all of it.
    pub fn share_of(&mut self, span: Duration) -> Duration {
        span.mul_f32(self.random.f32())
    }

    pub fn note_stall(&mut self, since: Instant) {
        let unread = self.stall.filter(|stall| stall.caught_up.is_none());
        self.stall = unread.or(Some(Stall { since, caught_up: None }));
    }

    pub fn end_stall(&mut self) {
        self.stall.iter_mut().for_each(|stall| _ = stall.caught_up.get_or_insert(self.now));
    }

    /// How long input that was read at `heard` may have waited for the node.
    pub fn waited(&self, heard: Instant) -> Duration {
        let stall = self.stall.filter(|stall| stall.caught_up.is_none_or(|caught_up| heard < caught_up));
        stall.map_or(Duration::ZERO, |stall| heard.saturating_duration_since(stall.since))
    }

    pub fn set_wall_clock(&mut self, time: WallTime) {
        self.wall_clock = (time, self.now);
    }

    pub fn wall_clock(&self, now: Instant) -> WallTime {
        let (time, read_at) = self.wall_clock;
        WallTime(time.0.saturating_add(now.saturating_duration_since(read_at).as_secs()))
    }
}
