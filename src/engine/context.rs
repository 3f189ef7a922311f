//! What every part of the engine is handed: the time, the routes, and somewhere to put what it decides.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::call::{Call, CallId, Conclusion, EndpointId, Observation, Step};
use super::event::Event;
use super::interface::Output;
use super::logged_writes::LoggedWrites;
use super::routes::Routes;
use super::safeguard::Safeguard;
use super::timers::Timers;
use crate::wire::link::Outcome;
use crate::wire::spool::WallTime;

pub struct Context {
    pub now: Instant,
    pub routes: Routes,
    pub outputs: VecDeque<Output>,
    pub events: VecDeque<Event>,
    pub steps: Vec<Step>,
    pub timers: Timers,
    /// For jitter and for names that must not repeat. Keys never come from it.
    pub random: fastrand::Rng,
    pub tally: Tally,
    pub writes: LoggedWrites,
    pub disabled: Option<Safeguard>,
    wall_clock: (WallTime, Instant),
    calls: u64,
    wake: Option<Instant>,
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
            routes: Routes::default(),
            outputs: VecDeque::new(),
            events: VecDeque::new(),
            steps: Vec::new(),
            timers: Timers::default(),
            random: fastrand::Rng::with_seed(seed),
            tally: Tally::default(),
            writes: LoggedWrites::default(),
            disabled: None,
            wall_clock: (WallTime::default(), now),
            calls: 0,
            wake: None,
        }
    }

    /// Whether `moment` has come. If not, the part that asks is advanced again when it has.
    ///
    /// This is the engine's only kind of timer. A part states what it waits for each time that
    /// it is advanced, so there is nothing to cancel and nothing to forget.
    pub fn wait_until(&mut self, moment: Instant) -> bool {
        if moment > self.now {
            self.wake_at(moment);
        }
        moment <= self.now
    }

    /// Has the part that is being advanced advanced again at `moment`.
    pub fn wake_at(&mut self, moment: Instant) {
        self.wake = Some(self.wake.map_or(moment, |wake| wake.min(moment)));
    }

    /// Takes the earliest moment that has been waited for since this was last taken.
    pub fn take_wake(&mut self) -> Option<Instant> {
        self.wake.take()
    }

    pub fn new_call(&mut self, origin: EndpointId) -> CallId {
        self.calls += 1;
        CallId { origin, serial: self.calls, converter: None }
    }

    /// Sends `call` on its way: to its first stop if it has one, and else to its destination.
    pub fn ask(&mut self, call: Call) {
        let legs = self.routes.first_stop(&call).map_or_else(|| self.route(&call), |stop| vec![stop]);
        self.steps.push(Step::Ask(call, legs));
    }

    /// The endpoints that lead to the destination of `call`.
    pub fn route(&self, call: &Call) -> Vec<EndpointId> {
        let endpoints = match call.id.converter {
            Some(_) => self.routes.find_pcd(self.now, call),
            None => self.routes.find(self.now, call.id.origin, call.bus, call.destination),
        };
        match endpoints.iter().any(|&endpoint| self.routes.pairs.has(endpoint)).then(|| call.request()).flatten() {
            Some(request) => self.routes.pairs.choose(self.now, endpoints, call.bus, &request),
            None => endpoints,
        }
    }

    pub fn abandon(&mut self, call: CallId) {
        self.steps.push(Step::Abandon(call));
    }

    pub fn finish(&mut self, call: CallId, by: EndpointId, outcome: Outcome) {
        self.steps.push(Step::Finish(Conclusion::new(call, by, outcome)));
    }

    pub fn tell(&mut self, observation: Observation<'static>) {
        self.steps.push(Step::Tell(observation));
    }

    pub fn has(&self, safeguard: Safeguard) -> bool {
        self.disabled != Some(safeguard)
    }

    /// A random part of `span`, up to all of it.
    pub fn share_of(&mut self, span: Duration) -> Duration {
        span.mul_f32(self.random.f32())
    }

    pub fn set_wall_clock(&mut self, time: WallTime) {
        self.wall_clock = (time, self.now);
    }

    pub fn wall_clock(&self, now: Instant) -> WallTime {
        let (time, read_at) = self.wall_clock;
        WallTime(time.0.saturating_add(now.saturating_duration_since(read_at).as_secs()))
    }
}
