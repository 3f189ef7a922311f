//! Being the master on this line, on behalf of others.
//!
//! A reply may not say what it answers. So one request is on the line at a time, whoever sent it,
//! and the next waits until no reply to an earlier one can still pass for its own.

use std::time::{Duration, Instant};

use crate::engine::call::{CallId, Destination, Draft};
use crate::engine::event::{FrameDrop, PortEvent};
use crate::engine::input_time::InputTime;
use crate::engine::lanes::LaneOwner;
use crate::engine::port::attempt::Attempt;
use crate::engine::port::calls::Calls;
use crate::engine::port::context::PortContext;
use crate::engine::port::jobs::Jobs;
use crate::engine::port::line::{Line, LineUrgency};
use crate::engine::port::queue::Job;
use crate::engine::port::series::life_of_post;
use crate::engine::recent::Recent;
use crate::protocol::{Due, Effect, Fit, Masters, Polled, Repeat, Replies, Request, Wait};
use crate::wire::link::{Failure, Outcome};

/// How long after its request a reply that names its station is still recognised.
const RESULT_WINDOW: Duration = Duration::from_secs(30);
/// Damage that nothing answers is noise, once it has held us back for so many timeouts in a row.
const DAMAGE_HOLDS: u32 = 2;

pub struct Client {
    rules: &'static dyn Polled,
    pub jobs: Jobs,
    attempt: Option<(Attempt, Hearing)>,
    owed: Option<Owed>,
    unsettled: Recent<Unsettled, 16>,
    /// No request of ours before then.
    hold_until: Option<Instant>,
    /// A master on this line is likely to speak again before then.
    masters_turn: Option<Instant>,
    /// The first and the last of damaged frames that follow each other, with no stray reply among them.
    damage: Option<(Instant, Instant)>,
    /// The last call that was reported to wait in vain behind a dead station.
    held_up: Option<CallId>,
}

/// Whether the next reply that fits is ours.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Hearing {
    Clear,
    /// Another master has asked something, or may have.
    Spoiled,
}

/// The last request on the line, while its reply may come.
struct Owed {
    request: Request,
    asker: Asker,
    until: Instant,
}

/// Who has sent a request. In this file, a neighbour is another master on the same line.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Asker {
    Us,
    OtherMaster,
}

/// A request that has ended here and may still be answered.
struct Unsettled {
    request: Request,
    recipient: Recipient,
    /// A request with the same kind of reply waits until then.
    guard: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Recipient {
    Caller(CallId),
    OtherMaster,
    /// The reply is late.
    Nobody,
}

/// Whose a reply is.
pub enum Claim {
    /// It answers the request that is under way.
    Answer,
    /// It answers an earlier one of ours.
    Late,
    OtherMaster,
    /// Nobody's that is known here, for this reason.
    None(FrameDrop),
}

/// What others do on the line.
impl Client {
    pub fn new(rules: &'static dyn Polled) -> Self {
        Self {
            rules,
            jobs: Jobs::default(),
            attempt: None,
            owed: None,
            unsettled: Recent::default(),
            hold_until: None,
            masters_turn: None,
            damage: None,
            held_up: None,
        }
    }

    pub fn awaited(&self) -> Option<&Request> {
        self.owed.as_ref().map(|owed| &owed.request)
    }

    pub fn is_delivering_stored_write(&self) -> bool {
        self.attempt.as_ref().is_some_and(|(attempt, _)| attempt.job.is_stored_write())
    }

    pub fn due(&self, masters: Masters) -> Option<Due<'_>> {
        self.awaited().map(|request| Due { request, masters })
    }

    /// No station here answers the request that has been heard, so a reply that we are owed is still ours.
    pub fn hear_routed_request(&mut self, port: &PortContext) {
        if let Some(owed) = self.owed.take_if(|owed| owed.asker == Asker::OtherMaster) {
            self.leave(owed.request, Recipient::Nobody, owed.until);
        }
        self.masters_turn = Some(port.cx.now + port.timing.gap);
    }

    pub fn hear_local_request(&mut self, port: &PortContext, request: Request) {
        if request.replies == Replies::None {
            return self.hear_routed_request(port);
        }
        let until = port.cx.now + port.timing.timeout + port.timing.guard;
        let rules = self.rules;
        let is_alike = |other: &Request| rules.needs_guard(other, &request) && rules.misleads_master(other, &request);
        // The next reply may be the earlier request's, and then this one's is still to come.
        if let Some(earlier) = self.owed.take() {
            if is_alike(&earlier.request) {
                self.hold(until);
            }
            self.leave(earlier.request, Recipient::Nobody, earlier.until);
        }
        if let Some((attempt, hearing)) = &mut self.attempt
            && is_alike(&attempt.job.request)
        {
            *hearing = Hearing::Spoiled;
        }
        if request.replies == Replies::Optional {
            self.leave(request.clone(), Recipient::OtherMaster, port.cx.now);
        }
        self.owed = Some(Owed { request, asker: Asker::OtherMaster, until });
    }

    /// Another master may have said something that a station here answers, and then nobody can
    /// tell whose the next reply is.
    pub fn hear_damage(&mut self, port: &PortContext) {
        let timeout = port.config.master.map_or(Duration::ZERO, |master| master.timeout).max(port.timing.timeout);
        let (now, wait) = (port.cx.now, timeout + port.timing.guard);
        let first = self.damage.filter(|&(_, last)| now < last + DAMAGE_HOLDS * wait).map_or(now, |(first, _)| first);
        self.damage = Some((first, now));
        // Even damage that counts as noise holds us back for `guard`, but it does not extend a hold that is running.
        if self.hold_until.is_none_or(|until| until <= now) {
            self.hold(now + port.timing.guard);
        }
        self.hold((now + wait).min(first + DAMAGE_HOLDS * wait));
        self.write_off();
    }

    /// A further reply to an earlier request is passed on as one of `calls`.
    pub fn hear_reply(&mut self, port: &mut PortContext, calls: &mut Calls, reply: &[u8], stamp: InputTime) -> Claim {
        let (now, rules) = (port.cx.now, self.rules);
        let fit = |request: &Request| rules.fit(request, reply);
        let is_named = rules.replier(reply).is_some();
        let ours = match &self.attempt {
            Some((attempt, Hearing::Clear)) => fit(&attempt.job.request),
            _ => Fit::No,
        };
        let is_neighbours = |owed: &mut Owed| {
            owed.asker == Asker::OtherMaster && (fit(&owed.request).fits() || !is_named && !ours.fits())
        };
        if self.owed.take_if(is_neighbours).is_some() {
            self.masters_turn = Some(now + port.timing.gap);
            return Claim::OtherMaster;
        }
        let is_earlier = |open: &Unsettled| {
            let window = if is_named { RESULT_WINDOW } else { Duration::ZERO };
            let is_better = match fit(&open.request) {
                Fit::Exact => ours != Fit::Exact,
                theirs => theirs.fits() && !ours.fits(),
            };
            now < open.guard + window && is_better
        };
        if let Some(open) = self.unsettled.take(is_earlier) {
            self.pass_on(port, calls, open, reply, stamp)
        } else if let Some((attempt, _)) = self.attempt.take_if(|_| ours.fits()) {
            self.take_answer(port, attempt, ours, reply);
            Claim::Answer
        } else if let Some((_, Hearing::Clear)) = self.attempt {
            Claim::None(FrameDrop::WrongReply)
        } else {
            self.damage = None;
            Claim::None(FrameDrop::LateReply)
        }
    }

    fn take_answer(&mut self, port: &mut PortContext, attempt: Attempt, fit: Fit, reply: &[u8]) {
        self.jobs.finish(port, &attempt.job.call, Outcome::Answered(reply.to_vec()));
        if attempt.was_repeated() {
            let guard = attempt.guard(port);
            self.leave(attempt.job.request.clone(), Recipient::Nobody, guard);
        } else {
            self.owed.take_if(|owed| owed.asker == Asker::Us);
        }
        if fit == Fit::Interim {
            self.leave(attempt.job.request, Recipient::Caller(attempt.job.call.id), port.cx.now);
        }
    }

    /// `reply` belongs to a request that has ended here.
    fn pass_on(
        &mut self,
        port: &mut PortContext,
        calls: &mut Calls,
        open: Unsettled,
        reply: &[u8],
        stamp: InputTime,
    ) -> Claim {
        let (station, recipient) = (port.reported_address(&open.request), open.recipient);
        if let Some(address) = open.request.to.station() {
            self.jobs.queue.note_answer(address);
        }
        if recipient == Recipient::Nobody || self.rules.fit(&open.request, reply) == Fit::Interim {
            self.unsettled.push(open);
        }
        match recipient {
            Recipient::Caller(call) => {
                let (draft, life) = (Draft::post(Destination::OriginOf(call), reply), life_of_post(port.config, stamp));
                calls.make(port, LaneOwner::FurtherReplies(port.slot), draft, station, life);
            }
            Recipient::Nobody => port.report_drop(FrameDrop::LateReply, station),
            Recipient::OtherMaster => return Claim::OtherMaster,
        }
        Claim::Late
    }

    /// A master that has just been answered is likely to speak again at once.
    pub fn yield_to_master(&mut self, port: &PortContext, answered: Instant) {
        self.owed.take_if(|owed| owed.asker == Asker::OtherMaster);
        self.masters_turn = Some(answered + port.timing.gap);
    }

    pub fn hang_up(&mut self, port: &mut PortContext) {
        self.write_off();
        if let Some((attempt, _)) = self.attempt.take() {
            self.jobs.finish(port, &attempt.job.call, Outcome::Failed(Failure::Interrupted));
        }
    }

    /// The reply that is owed is of no use any more, but it may still come.
    fn write_off(&mut self) {
        if let Some(owed) = self.owed.take() {
            self.hold(owed.until);
        }
        if let Some((_, hearing)) = &mut self.attempt {
            *hearing = Hearing::Spoiled;
        }
    }

    /// Until when a reply to an earlier request may still come.
    pub fn owed_until(&self) -> Option<Instant> {
        let guards = self.unsettled.iter().map(|open| open.guard);
        guards.chain(self.owed.as_ref().map(|owed| owed.until)).chain(self.hold_until).max()
    }

    pub fn hold(&mut self, until: Instant) {
        self.hold_until = self.hold_until.max(Some(until));
    }

    fn leave(&mut self, request: Request, recipient: Recipient, guard: Instant) {
        self.unsettled.push(Unsettled { request, recipient, guard });
    }
}

/// Our own requests.
impl Client {
    /// Stops waiting for replies whose time is up. One that is under way is not cut off.
    pub fn watch_time(&mut self, port: &mut PortContext, line: &mut Line) {
        if self.attempt.as_ref().is_some_and(|(attempt, _)| line.is_disturbed_since(attempt.left)) {
            self.note_damaged_reply();
        }
        if let Some((attempt, hearing)) = self.attempt.take() {
            self.report_hold_up(port, &attempt);
            self.attempt = self.watch_attempt(port, line, attempt, hearing).map(|attempt| (attempt, hearing));
        }
        self.owed.take_if(|owed| port.cx.wait_until(owed.until) && line.wait_until_quiet(port, LineUrgency::Normal));
    }

    /// Hands the attempt back unless it has ended.
    fn watch_attempt(
        &mut self,
        port: &mut PortContext,
        line: &mut Line,
        attempt: Attempt,
        hearing: Hearing,
    ) -> Option<Attempt> {
        if self.wait_until_outpaced(port, &attempt) && line.wait_until_quiet(port, LineUrgency::Normal) {
            self.jobs.finish(port, &attempt.job.call, Outcome::Delivered);
            self.leave(attempt.job.request, Recipient::Nobody, port.cx.now);
            return None;
        }
        // TCP would deliver a write however late, so its connection ends when it does.
        let must_not_linger = line.is_dialled()
            && (attempt.job.request.effect, attempt.job.request.replies) == (Effect::Write, Replies::One);
        if must_not_linger && attempt.wait_until_given_up(port, &self.jobs) {
            line.abort(port);
            return Some(attempt);
        }
        // Input that never ends must not keep the attempt open for ever.
        let latest = attempt.job.call.expires.max(attempt.answer_by + line.timing.longest_frame());
        let has_timed_out = (port.cx.wait_until(attempt.answer_by) || self.wait_until_in_vain(port, &attempt))
            && (line.wait_until_quiet(port, LineUrgency::Normal) || port.cx.wait_until(latest));
        if !has_timed_out {
            return Some(attempt);
        }
        let Some(outcome) = attempt.outcome(port, &self.jobs) else {
            // Its repeat waits for the line, but not for longer than this.
            port.cx.wake_at(attempt.last_repeat(port));
            return Some(attempt);
        };
        if must_not_linger {
            line.abort(port);
        }
        // A reply that is optional may have come damaged. The master then resends, which must not pass for a new write.
        let is_reply_lost = outcome == Outcome::Delivered && line.is_damaged_since(attempt.left);
        let outcome = if is_reply_lost { Outcome::Failed(Failure::Silent) } else { outcome };
        let (call, guard) = (&attempt.job.call, attempt.guard(port));
        let recipient = if outcome == Outcome::Delivered { Recipient::Caller(call.id) } else { Recipient::Nobody };
        self.jobs.finish(port, call, outcome);
        if hearing == Hearing::Clear {
            attempt.note_silence(port, &mut self.jobs);
        }
        self.leave(attempt.job.request, recipient, guard);
        None
    }

    /// A master that has sent on without waiting for the reply expects none, and waiting out `timeout`
    /// after each would not keep up with it. A device that does reply has `gap` to begin.
    fn wait_until_outpaced(&self, port: &mut PortContext, Attempt { job, left, .. }: &Attempt) -> bool {
        job.request.wait == Wait::Sometimes
            && self.jobs.queue.peek(port.cx.now).is_some_and(|next| next.has_master_of(job))
            && port.cx.wait_until(*left + port.timing.gap)
    }

    /// A repeat, or the try of a dead station, that nobody waits for any more gets only `guard`, if its late
    /// reply could not pass for the next one's.
    fn wait_until_in_vain(&self, port: &mut PortContext, attempt: &Attempt) -> bool {
        (attempt.was_repeated() || self.jobs.queue.has_failed(port.cx.now, &attempt.job))
            && self
                .jobs
                .queue
                .peek(port.cx.now)
                .is_some_and(|next| !self.rules.needs_guard(&attempt.job.request, &next.request))
            && attempt.wait_until_given_up(port, &self.jobs)
            && port.cx.wait_until(attempt.left + port.timing.guard)
    }

    /// Reports a request that will die while the line waits for a dead station, whose late reply could pass
    /// for that request's. Only a shorter `timeout` would let it through.
    fn report_hold_up(&mut self, port: &mut PortContext, attempt: &Attempt) {
        let is_held_up = |next: &&Job| {
            next.call.expires <= attempt.guard(port)
                && self.held_up != Some(next.call.id)
                && self.jobs.queue.has_failed(port.cx.now, &attempt.job)
                && !self.jobs.queue.has_failed(port.cx.now, next)
                && self.rules.needs_guard(&attempt.job.request, &next.request)
        };
        if let Some(next) = self.jobs.queue.peek(port.cx.now).filter(is_held_up)
            && let Some(dead) = port.station(attempt.job.request.to.station())
        {
            self.held_up = Some(next.call.id);
            port.report(PortEvent::HeldUp { dead, wait: port.timing.timeout + port.timing.guard });
        }
    }

    /// Input has come that may be only the last byte of a reply. Returns whether it must not be believed,
    /// because the late reply to a read may have met its repeat. The device is then asked no more.
    pub fn doubt_last_byte(&mut self) -> bool {
        let is_repeated_read = |attempt: &&mut Attempt| attempt.was_repeated() && attempt.job.request.answer_len > 0;
        let Some(attempt) = self.attempt.as_mut().map(|(attempt, _)| attempt).filter(is_repeated_read) else {
            return false;
        };
        attempt.send_no_more();
        true
    }

    /// Damaged input has come while a device may be answering us. It is not silent, then, and may have run a write.
    pub fn note_damaged_reply(&mut self) {
        if let Some((attempt, _)) = &mut self.attempt
            && attempt.job.request.effect == Effect::Write
            && attempt.job.request.repeat != Repeat::Numbered
        {
            attempt.send_no_more();
        }
    }

    /// Whether a device may be about to answer us.
    pub fn awaits_reply(&self, port: &PortContext) -> bool {
        matches!(&self.attempt, Some((attempt, Hearing::Clear)) if port.cx.now < attempt.answer_by)
    }

    /// The request that waits for the line: a repeat, or the next job.
    pub fn wanted(&self, port: &PortContext) -> Option<&Request> {
        match &self.attempt {
            Some((attempt, _)) => (attempt.answer_by <= port.cx.now).then_some(&attempt.job.request),
            None => self.jobs.queue.peek(port.cx.now).map(|job| &job.request),
        }
    }

    pub fn wants_background(&self, port: &PortContext) -> bool {
        self.attempt.is_none() && self.jobs.queue.peek(port.cx.now).is_some_and(Job::is_background)
    }

    pub fn wait_for_masters_pause(&self, port: &mut PortContext) -> bool {
        self.masters_turn.is_none_or(|until| port.cx.wait_until(until))
    }

    /// Waits until the next reply could only be to the request that is wanted.
    pub fn wait_until_ready(&self, port: &mut PortContext) -> bool {
        let (now, is_repeat) = (port.cx.now, self.attempt.is_some());
        let Some(request) = self.wanted(port) else { return false };
        let is_in_the_way = |open: &&Unsettled| {
            open.guard > now
                && !(is_repeat && open.request == *request)
                && self.rules.needs_guard(&open.request, request)
        };
        let guard = self.unsettled.iter().filter(is_in_the_way).map(|open| open.guard).max();
        self.owed.as_ref().is_none_or(|owed| owed.asker == Asker::Us)
            && guard.max(self.hold_until).is_none_or(|until| port.cx.wait_until(until))
    }

    /// Sends the request that is wanted.
    pub fn send(&mut self, port: &mut PortContext, line: &mut Line) {
        let attempt = if let Some((mut attempt, _)) = self.attempt.take() {
            let left = line.send_request(port, &attempt.job.request, latest_arrival(port, &attempt.job));
            attempt.repeated(port, left);
            attempt
        } else {
            let Some(job) = self.jobs.queue.pop(port.cx.now) else { return };
            let left = line.send_request(port, &job.request, latest_arrival(port, &job));
            port.learn_route(job.request.from, job.call.id.origin);
            if job.request.replies == Replies::None {
                self.hold(left + self.rules.pause_after_post(&port.timing));
                return self.jobs.finish(port, &job.call, Outcome::Delivered);
            }
            Attempt::new(port, &self.jobs, job, left)
        };
        let (rules, request) = (self.rules, attempt.job.request.clone());
        self.unsettled.retain(|open| match open.recipient {
            Recipient::Caller(_) | Recipient::OtherMaster => open.request != request,
            Recipient::Nobody => !rules.needs_guard(&open.request, &request),
        });
        self.owed = Some(Owed { request, asker: Asker::Us, until: attempt.guard(port) });
        self.attempt = Some((attempt, Hearing::Clear));
        self.watch_time(port, line);
    }
}

/// A request that reached its device after its timeout would have its reply taken for a later one's.
fn latest_arrival(port: &PortContext, job: &Job) -> Instant {
    job.call.expires.min(port.cx.now + port.timing.timeout)
}
