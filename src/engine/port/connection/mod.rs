//! A device on a network, asked one thing at a time.
//!
//! Its replies name their requests by [`numbering`], so a late one needs no guard. TCP would deliver a
//! write however late, so the [`Stream`] is aborted when a write on it ends without a reply.

mod numbering;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use numbering::{Cause, Numbering};

use super::attempt::Attempt;
use super::context::PortContext;
use super::handler::Handler;
use super::input::InputBuffer;
use super::jobs::Jobs;
use super::queue::Job;
use super::stream::Stream;
use crate::config::{Host, PortConfig};
use crate::engine::context::Context;
use crate::engine::event::{Direction, FrameDrop};
use crate::engine::input_time::InputTime;
use crate::engine::interface::DriverInput;
use crate::protocol::{Addressee, Effect, Envelope, Frame, Replies, Transaction};
use crate::wire::link::{Failure, Outcome};

/// A broadcast has a TCP connection to itself for this long, or until the device answers it. So it has
/// left before it counts as delivered, and before the next request can have the connection aborted.
const BROADCAST_TIME: Duration = Duration::from_millis(100);

pub struct Connection {
    envelope: Arc<dyn Envelope>,
    /// Jobs stay in the queue until they can be sent, so that they can expire.
    jobs: Jobs,
    stream: Stream,
    input: InputBuffer,
    numbering: Numbering,
    attempt: Option<Attempt>,
    /// When the last reply came or the last broadcast left. `turnaround` counts from then.
    quiet_since: Option<Instant>,
}

impl Connection {
    pub fn new(cx: &mut Context, config: &PortConfig, host: &Host, envelope: &Arc<dyn Envelope>) -> Self {
        Self {
            envelope: envelope.clone(),
            jobs: Jobs::default(),
            stream: Stream::new(cx, config, host),
            input: InputBuffer::default(),
            numbering: Numbering::new(Transaction(cx.random.u16(..))),
            attempt: None,
            quiet_since: None,
        }
    }

    pub fn is_delivering_stored_write(&self) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.job.is_stored_write())
    }

    pub fn queued(&self) -> usize {
        self.jobs.queue.len()
    }

    pub fn resolved(&mut self, host: &Host, addresses: &[SocketAddr]) {
        self.stream.resolved(host, addresses);
    }

    fn abort(&mut self, port: &mut PortContext) {
        self.stream.abort(port);
        self.lose_stream(port);
    }

    /// A request that was under way is not sent again: it may have run.
    fn lose_stream(&mut self, port: &mut PortContext) {
        if self.stream.is_opening() {
            self.jobs.refuse_all(port);
        }
        self.stream.lose(port);
        self.input.take_all();
        self.numbering.forget_requests();
        if let Some(Attempt { job, .. }) = self.attempt.take() {
            let outcome = if is_broadcast(&job) { Outcome::Delivered } else { Outcome::Failed(Failure::Interrupted) };
            self.jobs.finish(port, &job.call, outcome);
        }
    }
}

/// Requests.
impl Connection {
    fn wait_for_turnaround(&self, port: &mut PortContext) -> bool {
        self.quiet_since.is_none_or(|since| port.cx.wait_until(since + port.timing.turnaround))
    }

    /// While the host's name has no address, nothing leaves, and the device looks silent.
    fn send(&mut self, port: &mut PortContext, job: &Job) {
        let request = port.config.renumber.outward(port.family(), &job.request);
        let bytes = self.envelope.emit_request(self.numbering.current(), &request);
        if self.stream.send(port, &bytes, job.call.expires.min(port.cx.now + port.timing.timeout)) {
            port.report_request(Direction::Out, &job.request, bytes);
        }
    }

    /// Sends the next job, if there is one and its time has come.
    fn start(&mut self, port: &mut PortContext) -> Option<Attempt> {
        let now = port.cx.now;
        if self.numbering.would_confuse(&*self.envelope, &self.jobs.queue.peek(now)?.request) {
            self.abort(port);
        }
        let is_ready = self.stream.wait_until_ready(port) && self.wait_for_turnaround(port);
        let job = is_ready.then(|| self.jobs.queue.pop(now))??;
        self.numbering.advance(&*self.envelope);
        self.send(port, &job);
        let mut attempt = Attempt::new(port, &self.jobs, job, now);
        if is_broadcast(&attempt.job) {
            self.quiet_since = Some(now);
            attempt.answer_by = if port.config.has_connections() { now + BROADCAST_TIME } else { now };
        }
        Some(attempt)
    }

    /// Repeats or ends `attempt` when its time is up. Hands it back unless it has ended.
    fn watch(&mut self, port: &mut PortContext, mut attempt: Attempt) -> Option<Attempt> {
        let job = &attempt.job;
        let must_not_linger = port.config.has_connections() && job.request.effect != Effect::Read && !is_broadcast(job);
        if !port.cx.wait_until(attempt.answer_by) {
            if !(must_not_linger && attempt.wait_until_given_up(port, &self.jobs)) {
                return Some(attempt);
            }
            let failure = if self.jobs.is_cancelled(job) { Failure::Overtaken } else { Failure::Expired };
            self.abort(port);
            self.jobs.finish(port, &job.call, Outcome::Failed(failure));
            return None;
        }
        let Some(outcome) = attempt.outcome(port, &self.jobs) else {
            if self.wait_for_turnaround(port) {
                self.stream.note_timeout(port);
                self.send(port, job);
                attempt.repeated(port, port.cx.now);
                port.cx.wake_at(attempt.answer_by);
            }
            return Some(attempt);
        };
        // After a reply that stops short, the start of the next one could not be found.
        let is_cut = !is_broadcast(job) && !self.input.bytes().is_empty();
        if is_cut {
            port.report_cut_message(self.input.take_all());
        }
        self.jobs.finish(port, &job.call, outcome);
        self.numbering.leave(&*self.envelope, job.request.clone());
        if !is_broadcast(job) {
            attempt.note_silence(port, &mut self.jobs);
            self.stream.note_timeout(port);
            if must_not_linger || is_cut || self.stream.seems_dead(port) {
                self.abort(port);
            }
        }
        None
    }
}

/// Replies.
impl Connection {
    /// Takes the messages that `bytes` complete. The connection is of no more use once the next cannot be found.
    fn hear_stream(&mut self, port: &mut PortContext, stamp: InputTime, bytes: &[u8]) {
        self.input.push(stamp, bytes);
        loop {
            match self.envelope.reply_len(self.input.bytes()) {
                Ok(Some(len)) => {
                    let message = self.input.take(0..len);
                    self.hear_message(port, message);
                }
                Ok(None) => return,
                Err(damage) => {
                    port.report_damage(damage.into(), self.input.take_all());
                    return self.abort(port);
                }
            }
        }
    }

    fn hear_message(&mut self, port: &mut PortContext, bytes: Vec<u8>) {
        match self.envelope.parse_reply(&bytes, self.attempt.as_ref().map(|attempt| &attempt.job.request)) {
            Ok((transaction, Frame::Reply(reply))) => self.hear_reply(port, transaction, reply, bytes),
            Ok((_, Frame::Request(_))) => port.report_drop(FrameDrop::NoRoute, None),
            Err(damage) => port.report_damage(damage.into(), bytes),
        }
    }

    fn hear_reply(&mut self, port: &mut PortContext, transaction: Transaction, reply: Vec<u8>, bytes: Vec<u8>) {
        self.quiet_since = Some(port.cx.now);
        self.stream.note_reply(port.cx.now);
        let cause = self.numbering.hear(&*self.envelope, transaction, &reply);
        let attempt = self.attempt.take_if(|_| cause == Cause::Current);
        let to = match cause {
            Cause::Earlier(to) => Some(to),
            Cause::Current | Cause::Unknown => attempt.as_ref().map(|attempt| attempt.job.request.to),
        };
        let station = to.and_then(Addressee::station);
        port.report_reply(Direction::In, station, &reply, bytes);
        let Some(attempt) = attempt else {
            if to != Some(Addressee::Everyone) {
                port.report_drop(FrameDrop::LateReply, station);
            }
            return;
        };
        let Job { call, request, .. } = &attempt.job;
        if is_broadcast(&attempt.job) && self.envelope.is_alike(&request.payload, &reply) {
            self.jobs.finish(port, call, Outcome::Delivered);
        } else if port.rules().fits(request, &reply) {
            self.jobs.finish(port, call, Outcome::Answered(reply));
            if attempt.was_repeated() {
                self.numbering.leave(&*self.envelope, attempt.job.request);
            }
        } else {
            port.report_drop(FrameDrop::WrongReply, station);
            self.attempt = Some(attempt);
        }
    }
}

impl Handler for Connection {
    fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput) {
        match input {
            DriverInput::Datagram(from, bytes) if self.stream.is_device(from) => self.hear_message(port, bytes),
            DriverInput::Datagram(from, _) => port.report_stranger(from),
            DriverInput::Stream(from, bytes) if self.stream.remote() == Some(from) => {
                self.hear_stream(port, stamp, &bytes)
            }
            DriverInput::Connected(remote) => self.stream.connected(port, remote),
            DriverInput::HungUp(remote) if self.stream.remote() == Some(remote) => {
                port.report_cut_message(self.input.take_all());
                self.lose_stream(port);
            }
            _ => {}
        }
    }

    fn hang_up(&mut self, port: &mut PortContext) {
        self.lose_stream(port);
    }

    fn advance(&mut self, port: &mut PortContext) {
        while let Some(attempt) = self.attempt.take().or_else(|| self.start(port)) {
            self.attempt = self.watch(port, attempt);
            if self.attempt.is_some() {
                break;
            }
        }
        if self.stream.wait_until_overdue(port) {
            self.abort(port);
        }
    }

    fn jobs(&mut self) -> Option<&mut Jobs> {
        Some(&mut self.jobs)
    }
}

fn is_broadcast(job: &Job) -> bool {
    job.request.replies == Replies::None
}
