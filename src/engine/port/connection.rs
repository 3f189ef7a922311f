//! A device on a network, asked one thing at a time. Its replies carry the request's transaction,
//! so a late one needs no guard.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::attempt::Attempt;
use super::context::PortContext;
use super::handler::Handler;
use super::input::InputBuffer;
use super::jobs::Jobs;
use crate::config::{Host, PortConfig};
use crate::engine::context::Context;
use crate::engine::event::{Direction, FrameDrop};
use crate::engine::host::ResolvedHost;
use crate::engine::input_time::InputTime;
use crate::engine::interface::DriverInput;
use crate::protocol::{Envelope, Frame, Replies, Request, Transaction};
use crate::wire::link::{Failure, Outcome};

/// Some devices hang up after each reply, and a request that met that would be lost. So the first
/// reply on a connection is followed by this much time in which to do it.
const PARTING: Duration = Duration::from_millis(40);

pub struct Connection {
    envelope: Arc<dyn Envelope>,
    jobs: Jobs,
    stream: Stream,
    input: InputBuffer,
    /// No request before then.
    hold_until: Option<Instant>,
    device: ResolvedHost,
    /// Counts timeouts, so that each tries the host's next address.
    silences: usize,
    /// The attempt's number, which its repeats keep, as those of Saia's own tool do.
    transaction: Transaction,
    attempt: Option<Attempt>,
}

/// The TCP connection, which is opened when there is something to ask.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stream {
    /// The protocol is carried in datagrams.
    NotNeeded,
    Closed,
    /// To this address, if the host's name has one, and until then.
    Opening(Option<SocketAddr>, Instant),
    /// No reply has come on it yet.
    New(SocketAddr),
    Proven(SocketAddr),
}

impl Stream {
    fn remote(self) -> Option<SocketAddr> {
        match self {
            Self::NotNeeded | Self::Closed => None,
            Self::Opening(remote, _) => remote,
            Self::New(remote) | Self::Proven(remote) => Some(remote),
        }
    }
}

impl Connection {
    pub fn new(cx: &mut Context, config: &PortConfig, host: &Host, envelope: &Arc<dyn Envelope>) -> Self {
        let mut device = ResolvedHost::new(host);
        device.doubt(cx);
        let stream = if config.has_connections() { Stream::Closed } else { Stream::NotNeeded };
        let (envelope, transaction) = (envelope.clone(), Transaction(cx.random.u16(..)));
        let (jobs, input) = (Jobs::default(), InputBuffer::default());
        Self { envelope, jobs, stream, input, hold_until: None, device, silences: 0, transaction, attempt: None }
    }

    pub fn queued(&self) -> usize {
        self.jobs.queue.len()
    }

    pub fn resolved(&mut self, host: &Host, addresses: &[SocketAddr]) {
        self.device.resolved(host, addresses.iter().copied());
    }

    fn address(&self) -> Option<SocketAddr> {
        let addresses = self.device.addresses();
        self.stream.remote().or_else(|| addresses.get(self.silences % addresses.len().max(1)).copied())
    }

    fn doubt_address(&mut self, port: &mut PortContext) {
        self.silences = self.silences.wrapping_add(1);
        self.device.doubt(port.cx);
    }

    /// Opens the connection, and waits until a job can be sent. Jobs stay in the queue meanwhile, where they can expire.
    fn wait_until_ready(&mut self, port: &mut PortContext) -> bool {
        match self.stream {
            Stream::Closed | Stream::Opening(None, _) if self.address().is_some() => {
                self.stream = Stream::Opening(self.address(), port.cx.now + port.timing.timeout);
                if let Some(address) = self.address() {
                    port.connect(address);
                }
            }
            Stream::Closed => self.stream = Stream::Opening(None, port.cx.now + port.timing.timeout),
            Stream::Opening(..) => {}
            Stream::NotNeeded | Stream::New(_) | Stream::Proven(_) => {
                return self.hold_until.is_none_or(|until| port.cx.wait_until(until));
            }
        }
        false
    }

    fn close(&mut self, port: &mut PortContext) {
        if let Some(remote) = self.stream.remote() {
            port.hang_up(remote);
        }
        self.lose_stream(port);
    }

    /// A request that was under way is not sent again: it may have run.
    fn lose_stream(&mut self, port: &mut PortContext) {
        if let Stream::Opening(..) = self.stream {
            self.doubt_address(port);
            self.jobs.refuse_all(port);
        }
        self.input.take_all();
        if let Some(attempt) = self.attempt.take() {
            self.jobs.finish(port, &attempt.job.call, Outcome::Failed(Failure::Interrupted));
        }
        if self.stream != Stream::NotNeeded {
            (self.stream, self.hold_until) = (Stream::Closed, None);
        }
    }

    /// While the host's name has no address, nothing leaves, and the device looks silent.
    fn send(&self, port: &mut PortContext, request: &Request) {
        let Some(address) = self.address() else { return };
        let bytes = self.envelope.emit_request(self.transaction, request);
        port.send_to(address, bytes.clone());
        port.report_request(Direction::Out, request, bytes);
    }

    fn hear_reply(&mut self, port: &mut PortContext, transaction: Transaction, reply: Vec<u8>, bytes: Vec<u8>) {
        let job = self.attempt.as_ref().filter(|_| transaction == self.transaction).map(|attempt| &attempt.job);
        let station = job.and_then(|job| port.reported_address(&job.request));
        port.report_reply(Direction::In, station, &reply, bytes);
        match job {
            Some(job) if port.rules().fits(&job.request, &reply) => {
                self.jobs.finish(port, &job.call, Outcome::Answered(reply));
                self.attempt = None;
                if let Stream::New(remote) = self.stream {
                    (self.stream, self.hold_until) = (Stream::Proven(remote), Some(port.cx.now + PARTING));
                }
            }
            Some(_) => port.report_drop(FrameDrop::WrongReply, station),
            None => port.report_drop(FrameDrop::LateReply, None),
        }
    }

    /// Takes the messages that `bytes` complete. The connection is of no more use once the next cannot be found.
    fn hear_stream(&mut self, port: &mut PortContext, stamp: InputTime, bytes: &[u8]) {
        self.input.push(stamp, bytes);
        loop {
            match self.input.take_message(&*self.envelope) {
                Ok(Some((_, message))) => self.hear_message(port, message),
                Ok(None) => return,
                Err(damage) => {
                    port.report_damage(damage.into(), self.input.take_all());
                    return self.close(port);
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
}

impl Handler for Connection {
    fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput) {
        match (input, self.stream) {
            (DriverInput::Datagram(from, bytes), _) if self.device.addresses().contains(&from) => {
                self.hear_message(port, bytes)
            }
            (DriverInput::Datagram(..), _) => port.report_drop(FrameDrop::NotAllowed, None),
            (DriverInput::Stream(from, bytes), stream) if stream.remote() == Some(from) => {
                self.hear_stream(port, stamp, &bytes)
            }
            (DriverInput::Connected(to), Stream::Opening(Some(remote), _)) if to == remote => {
                self.stream = Stream::New(to)
            }
            (DriverInput::HungUp(remote), stream) if stream.remote() == Some(remote) => {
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
        if let Some(mut attempt) = self.attempt.take_if(|attempt| attempt.answer_by <= port.cx.now) {
            self.doubt_address(port);
            if let Some(outcome) = attempt.outcome(port, &self.jobs) {
                self.jobs.finish(port, &attempt.job.call, outcome);
                attempt.note_silence(port, &mut self.jobs);
                // A device that has restarted, or a firewall that has forgotten the connection, says nothing either.
                self.close(port);
            } else {
                self.send(port, &attempt.job.request);
                attempt.repeated(port, port.cx.now);
                self.attempt = Some(attempt);
            }
        }
        while self.attempt.is_none()
            && !self.jobs.queue.is_empty()
            && self.wait_until_ready(port)
            && let Some(job) = self.jobs.queue.pop(port.cx.now)
        {
            self.transaction = self.transaction.next();
            self.send(port, &job.request);
            match job.request.replies {
                Replies::None => self.jobs.finish(port, &job.call, Outcome::Delivered),
                Replies::One | Replies::Optional => {
                    self.attempt = Some(Attempt::new(port, &self.jobs, job, port.cx.now))
                }
            }
        }
        if matches!(self.stream, Stream::Opening(_, until) if port.cx.wait_until(until)) {
            self.close(port);
        }
        if let Some(attempt) = &self.attempt {
            port.cx.wake_at(attempt.answer_by);
        }
    }

    fn jobs(&mut self) -> Option<&mut Jobs> {
        Some(&mut self.jobs)
    }
}
