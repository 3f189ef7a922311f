//! Asking a device: the timeout, and the repeats to one that stays silent.

use std::time::{Duration, Instant};

use super::context::PortContext;
use super::jobs::Jobs;
use super::queue::Job;
use crate::config::UnsafeRepeats;
use crate::protocol::{Repeat, Replies};
use crate::wire::link::{Class, Failure, Outcome};

/// A job that has been on the line.
pub struct Attempt {
    pub job: Job,
    /// When the last send had left.
    pub left: Instant,
    /// The answer to the last send must have started by then.
    pub answer_by: Instant,
    /// How long one send takes.
    sending: Duration,
    repeats: u8,
    allowed: u8,
}

impl Attempt {
    /// `left` is when the request's last byte has left.
    pub fn new(port: &PortContext, jobs: &Jobs, job: Job, left: Instant) -> Self {
        let now = port.cx.now;
        let is_unsafe = (job.request.repeat, port.config.unsafe_repeats) == (Repeat::Unsafe, UnsafeRepeats::Off);
        let is_one_try = is_unsafe || !expects_an_answer(&job) || jobs.queue.has_failed(now, &job);
        let allowed = if is_one_try { 0 } else { port.timing.repeats };
        Self { job, left, answer_by: left + port.timing.timeout, sending: left - now, repeats: 0, allowed }
    }

    pub fn repeated(&mut self, port: &PortContext, left: Instant) {
        self.repeats += 1;
        self.left = left;
        self.answer_by = left + port.timing.timeout;
    }

    pub fn send_no_more(&mut self) {
        self.allowed = 0;
    }

    /// Whether an answer that has come may be followed by another, to a later send.
    pub fn was_repeated(&self) -> bool {
        self.repeats > 0
    }

    /// Waits until the answer is of no use to anybody. A stored write is never given up: its sender will ask again, and
    /// only the answer keeps it from running twice.
    pub fn wait_until_given_up(&self, port: &mut PortContext, jobs: &Jobs) -> bool {
        !self.job.is_stored_write() && (jobs.is_cancelled(&self.job) || port.cx.wait_until(self.job.call.expires))
    }

    /// After a timeout: how it ends, or `None` if it is to be sent again.
    pub fn outcome(&self, port: &PortContext, jobs: &Jobs) -> Option<Outcome> {
        if self.job.request.replies != Replies::One {
            Some(Outcome::Delivered)
        } else if self.repeats >= self.allowed {
            Some(Outcome::Failed(Failure::Silent))
        } else if jobs.is_cancelled(&self.job) {
            Some(Outcome::Failed(Failure::Overtaken))
        } else {
            (port.cx.now >= self.last_repeat(port)).then_some(Outcome::Failed(Failure::Silent))
        }
    }

    /// It has ended without an answer, on a line where one would have been heard.
    pub fn note_silence(&self, port: &mut PortContext, jobs: &mut Jobs) {
        if let Some(station) = self.job.request.to.station().filter(|_| expects_an_answer(&self.job)) {
            jobs.note_silence(port, station);
        }
    }

    /// Until when a slow device may still answer the last send.
    pub fn guard(&self, port: &PortContext) -> Instant {
        self.answer_by + port.timing.guard
    }

    /// Until when it may be sent again. The master's next request will live as long as this one, and
    /// must find the line free for the last third of that time.
    pub fn last_repeat(&self, port: &PortContext) -> Instant {
        let Job { call, since, .. } = &self.job;
        let spare = call.expires.saturating_duration_since(*since) * 2 / 3;
        let cost = self.sending + port.timing.timeout + port.timing.guard;
        call.expires.checked_sub(cost.saturating_sub(spare)).unwrap_or(*since)
    }
}

/// Whether silence is a fault.
fn expects_an_answer(job: &Job) -> bool {
    job.call.class != Class::Probe && job.request.replies == Replies::One
}
