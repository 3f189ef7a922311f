//! A bus of serial frames on which any device may speak at any time, and each frame has a destination.
//!
//! A toggle must never run twice, so every frame is posted once and in order, and nothing is
//! repeated or suppressed. A frame waits for a quiet line, and briefly for an answer that is likely.

mod bounce;
mod duplex;
mod lines;
mod outbox;
mod pieces;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bounce::Bounces;
use duplex::Duplex;
pub use lines::Lines;
use outbox::{Outboxes, Post, StreamPart};
use pieces::{End, Runs, Shape};

use super::calls::{Calls, Timeliness};
use super::context::PortContext;
use super::handler::Handler;
use super::jobs::Jobs;
use super::line::{Line, LineTiming, LineUrgency, Loss, Spacing, Traffic};
use super::queue::Job;
use super::read_only::{Refusal, Screen, Verdict};
use super::series::{is_stale, life_of_post};
use crate::config::Access;
use crate::engine::call::{CallId, Conclusion, Destination, Draft, EndpointId};
use crate::engine::event::{Direction, FrameDrop};
use crate::engine::input_time::InputTime;
use crate::engine::interface::{DriverInput, Reading};
use crate::engine::lanes::LaneOwner;
use crate::engine::recent::Recent;
use crate::protocol::{Addressee, Effect, Frame, Lead, Life, Posted, Replies, Request};
use crate::wire::Address;
use crate::wire::link::{Failure, Outcome};

/// How long a device gets to begin its answer, unless it is known to need more or to send none.
const USUAL_ANSWER: Duration = Duration::from_millis(300);
/// The queued frames share this much time in which to wait for the answers to earlier ones.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// After this long, a frame no longer waits for line ends that may not come.
const OVERDUE: Duration = Duration::from_millis(200);

/// A master that has this many frames waiting sends a stream, and waits for no answer between them.
const STREAM: usize = 4;

pub struct PostedBus {
    rules: &'static dyn Posted,
    lines: Lines,
    duplex: Duplex,
    calls: Calls,
    jobs: Jobs,
    /// The commands on this line that may still be answered.
    commands: Recent<Command, 16>,
    /// The last command, while its answer is awaited.
    awaited: Option<Awaited>,
    habits: Recent<(Address, Habit), 64>,
    outboxes: Outboxes,
    bounces: Bounces,
    runs: Runs,
}

struct Command {
    /// `None` for a master on this line.
    call: Option<CallId>,
    from: Option<Address>,
    /// `None` for a broadcast.
    to: Option<Address>,
    sent: Instant,
    window: Duration,
    until: Instant,
}

struct Awaited {
    since: Instant,
    patience: Duration,
    /// The device that has not begun to answer.
    silent: Option<Address>,
}

#[derive(Clone, Copy)]
enum Habit {
    NeverAnswered,
    AnswersAfter(Duration),
}

impl PostedBus {
    pub fn new(lines: Lines, rules: &'static dyn Posted) -> Self {
        Self {
            rules,
            lines,
            duplex: Duplex::default(),
            calls: Calls::default(),
            jobs: Jobs::default(),
            commands: Recent::default(),
            awaited: None,
            habits: Recent::default(),
            outboxes: Outboxes::default(),
            bounces: Bounces::default(),
            runs: Runs::default(),
        }
    }

    pub fn is_unreachable(&self) -> bool {
        matches!(&self.lines, Lines::One(line) if line.is_unreachable())
    }

    pub fn queued(&self) -> usize {
        self.jobs.queue.len()
    }

    fn read_frames(&mut self, port: &mut PortContext) {
        while let Some((traffic, client)) = self.lines.next(port) {
            match traffic {
                Traffic::Frame(Frame::Request(request), stamp, bytes) => {
                    self.take_frame(port, client, request, stamp, bytes)
                }
                Traffic::Lost(Loss::Ended) => self.hang_up(port),
                Traffic::Lost(Loss::NotMade) => self.jobs.refuse_all(port),
                Traffic::Frame(Frame::Reply(_), ..) | Traffic::Damaged(_) => {}
            }
        }
    }

    fn take_frame(
        &mut self,
        port: &mut PortContext,
        client: Option<SocketAddr>,
        request: Request,
        stamp: InputTime,
        bytes: Vec<u8>,
    ) {
        let took = LineTiming::of(port.config).frame(Lead::Nothing, bytes.len());
        let began = stamp.latest.checked_sub(took).unwrap_or(stamp.latest);
        if let Some(line) = self.lines.only().filter(|_| self.rules.may_be_full_duplex()) {
            self.duplex.hear(port, self.rules, line, &request, began);
        }
        let is_cut = port.config.format().is_some_and(|format| format.is_cut(&request.payload));
        let end = if is_cut { End::Cut } else { End::Own };
        let heard = self.lines.only().map(|line| self.runs.hear(end, stamp, line.busy_since()));
        let (part, shape) = heard.unwrap_or((StreamPart::Start, Shape::AsSent));
        let part =
            if self.rules.may_slow_its_sender() && port.config.has_connections() { part } else { StreamPart::Start };
        if request.from.is_none() && self.bounces.hear(began, &request.payload) {
            return port.report_drop(FrameDrop::Echo, None);
        }
        self.commands.retain(|command| port.cx.now < command.until);
        port.report_request(Direction::In, &request, bytes);
        match request.to {
            _ if shape == Shape::CutByStall || is_stale(port, &request, stamp) => {
                port.keep_back(FrameDrop::Stale, &request, client)
            }
            Addressee::LastCaller => self.take_text(port, &request, stamp),
            Addressee::Station(_) | Addressee::Everyone => self.take(port, client, &request, stamp, part),
        }
    }

    fn take(
        &mut self,
        port: &mut PortContext,
        client: Option<SocketAddr>,
        request: &Request,
        stamp: InputTime,
        part: StreamPart,
    ) {
        let request = &self.jobs.screen.pass_on(port, request);
        let (now, station) = (port.cx.now, port.reported_address(request));
        port.learn_route(request.from, port.endpoint);
        port.note_asked(request);
        let endpoints = port.routes_of(request);
        // On DCN, the answer to a master with an address of its own looks like a write.
        let is_command = self.is_command(request);
        if endpoints.is_empty() {
            if is_command {
                port.log_kept_back(FrameDrop::NoRoute, request, client);
            }
        } else if let Some(passed) = self.screen(port, client, request) {
            let copies = if self.rules.life() == Life::FromTurn { endpoints.len() } else { 1 };
            let logged = if is_command { port.log_at_end(&passed, client, copies) } else { None };
            let draft = Draft { logged, ..Draft::post(Destination::of(passed.to), &passed.payload) };
            self.post(port, Post { draft, station, heard: stamp, part }, &endpoints);
        }
        // An answer also goes back to whoever asked, if the routes do not lead to that master.
        let answered = self.answered(request).map(|command| (command.call, command.to, command.sent));
        if let Some((call, device, sent)) = answered {
            if let Some(call) = call.filter(|call| !endpoints.contains(&call.origin)) {
                self.post_back(port, call, request, station, stamp);
            }
            self.note_answer(device, now.saturating_duration_since(sent));
        } else if request.effect == Effect::Report && endpoints.is_empty() && port.rules().master_address().is_none() {
            // No master on this line has asked either.
            port.drop_request(FrameDrop::NoRoute, request);
        }
        if is_command {
            self.note_command(port, now, None, request);
            if endpoints.is_empty() && request.to != Addressee::Everyone {
                self.expect_answer(port, now, request);
            }
        } else if self.commands.iter().next().is_some_and(|last| self.is_addressee(last.to, request.from)) {
            self.awaited = None;
        }
        if self.rules.is_continued(request) {
            self.awaited = Some(Awaited { since: now, patience: USUAL_ANSWER, silent: None });
        }
        if port.rules().changes_an_address(request) {
            port.cx.routes.forget(port.config.bus);
        }
    }

    /// What the port's `read_only` lets through for `request`, if anything.
    fn screen(&mut self, port: &mut PortContext, client: Option<SocketAddr>, request: &Request) -> Option<Request> {
        let verdict = match port.config.access {
            Access::ReadOnly => self.jobs.screen.judge(port, None, request),
            Access::ReadWrite => Verdict::Pass,
        };
        let stand_in = match verdict {
            Verdict::Pass => return Some(request.clone()),
            Verdict::Replace(stand_in) => Some(stand_in),
            Verdict::Stop => None,
        };
        port.keep_back(FrameDrop::ReadOnly, request, client);
        stand_in
    }

    /// Sends the refusals of `read_only` that are due, each the way that its request came.
    fn send_refusals(&mut self, port: &mut PortContext) {
        while let Some(Refusal { asker, frame, .. }) = self.jobs.screen.take_refusal(port, |port, refusal| {
            refusal.asker.is_some()
                || self.lines.only().is_none_or(|line| line.wait_until_free(port, LineUrgency::Normal))
        }) {
            match asker {
                Some(call) => self.post_back(port, call, &frame, frame.from, port.cx.now.into()),
                None => _ = self.lines.send(port, self.rules, &frame, port.cx.now + port.timing.suppress),
            }
        }
    }

    /// Posts `frame` to whoever made `call`.
    fn post_back(
        &mut self,
        port: &mut PortContext,
        call: CallId,
        frame: &Request,
        station: Option<Address>,
        heard: InputTime,
    ) {
        let draft = Draft::post(Destination::OriginOf(call), &frame.payload);
        self.post(port, Post { draft, station, heard, part: StreamPart::Start }, &[call.origin]);
    }

    /// `endpoints` are those that `post` is routed to.
    fn post(&mut self, port: &mut PortContext, post: Post, endpoints: &[EndpointId]) {
        match self.rules.life() {
            Life::FromArrival => {
                let life = life_of_post(port.config, post.heard);
                self.calls.make(port, LaneOwner::Line(port.slot), post.draft, post.station, life);
            }
            Life::FromTurn => endpoints.iter().for_each(|&endpoint| self.outboxes.push(port, endpoint, post.clone())),
        }
    }

    /// A frame with no address belongs to the answer to the last command.
    fn take_text(&mut self, port: &mut PortContext, request: &Request, stamp: InputTime) {
        let now = port.cx.now;
        let Some(last) = self.commands.iter_mut().next() else { return port.report_drop(FrameDrop::NoRoute, None) };
        last.until = last.until.max(now + last.window);
        let (device, delay) = (last.to, now.saturating_duration_since(last.sent));
        if let Some(call) = last.call {
            self.post_back(port, call, request, device, stamp);
        }
        if self.awaited.as_ref().is_none_or(|awaited| awaited.silent.is_some()) {
            self.note_answer(device, delay);
        }
        // More may follow, and nothing marks the last.
        self.awaited = Some(Awaited { since: now, patience: USUAL_ANSWER, silent: None });
    }

    /// The command that `request` would answer.
    fn answered(&self, request: &Request) -> Option<&Command> {
        let (from, to) = (request.from?, request.to.station()?);
        let is_asked = |command: &Command| command.to.is_none() || self.is_addressee(command.to, Some(from));
        self.commands.iter().find(|command| command.from == Some(to) && is_asked(command))
    }

    /// Whether `device` is the one device that a frame for `to` is meant for.
    fn is_addressee(&self, to: Option<Address>, device: Option<Address>) -> bool {
        to.is_some() && (to == device || to == self.rules.self_address())
    }

    fn is_command(&self, request: &Request) -> bool {
        request.effect != Effect::Report && self.answered(request).is_none()
    }

    fn note_command(&mut self, port: &PortContext, sent: Instant, call: Option<CallId>, request: &Request) {
        let (from, window) = (request.from.or(port.rules().master_address()), self.rules.answer_window(request));
        self.commands.push(Command { call, from, to: request.to.station(), sent, window, until: sent + window });
    }

    fn note_answer(&mut self, device: Option<Address>, delay: Duration) {
        if let Some(device) = device {
            self.habits.retain(|(known, _)| *known != device);
            self.habits.push((device, Habit::AnswersAfter(delay)));
        }
    }

    fn habit(&self, device: Option<Address>) -> Option<Habit> {
        self.habits.iter().find(|(known, _)| Some(*known) == device).map(|(_, habit)| *habit)
    }

    fn expect_answer(&mut self, port: &PortContext, since: Instant, request: &Request) {
        let patience = match self.habit(request.to.station()) {
            _ if request.replies == Replies::None => return,
            None => USUAL_ANSWER,
            Some(Habit::NeverAnswered) => port.timing.gap,
            Some(Habit::AnswersAfter(delay)) => USUAL_ANSWER.max(delay * 3 / 2),
        };
        self.awaited = Some(Awaited { since, patience, silent: request.to.station() });
    }

    /// Waits until the next job may be sent.
    fn wait_for_turn(&mut self, port: &mut PortContext) -> bool {
        let queue = &self.jobs.queue;
        let Some(job) = queue.peek(port.cx.now) else { return false };
        let silent = self.awaited.as_ref().and_then(|awaited| awaited.silent);
        let has_answered = matches!(self.habit(silent), Some(Habit::AnswersAfter(_)));
        let Some(line) = self.lines.only() else { return true };
        // Only frames that show their own end can follow each other with no silence.
        let is_stream = self.rules.segmented().is_some()
            && queue.of_master(job).take_while(|next| next.request.to == job.request.to).count() >= STREAM;
        if !self.duplex.wait_until_full(port, line) {
            if let Some(awaited) = self.awaited.as_ref().filter(|_| !is_stream) {
                let share = LONGEST_WAIT / queue.len() as u32;
                let patience = awaited.patience.min(port.timing.timeout).min(share);
                let until = (awaited.since + patience).min(job.since + LONGEST_WAIT);
                // However long the queue, a device that is known to answer gets the time to begin.
                let least = if has_answered { awaited.since + port.timing.gap } else { until };
                if !port.cx.wait_until(until.max(least)) {
                    return false;
                }
            }
            let urgency =
                if port.cx.wait_until(job.since + OVERDUE) { LineUrgency::Overdue } else { LineUrgency::Normal };
            if !(self.duplex.wait_for_message_end(port) && line.wait_until_clear(port, urgency)) {
                return false;
            }
        }
        line.wait_until_sent(port, if is_stream { Spacing::None } else { Spacing::Usual })
    }

    fn send(&mut self, port: &mut PortContext, Job { call, request, .. }: &Job) {
        let silent = self.awaited.take().and_then(|awaited| awaited.silent);
        if let Some(device) = silent.filter(|_| self.habit(silent).is_none()) {
            self.habits.push((device, Habit::NeverAnswered));
        }
        let request = &self.jobs.screen.pass_on(port, request);
        let Some(left) = self.lines.send(port, self.rules, request, call.expires) else {
            port.drop_request(FrameDrop::NoClient, request);
            return port.cx.finish(call.id, port.endpoint, Outcome::Failed(Failure::PortDown));
        };
        self.duplex.note_sent(port.cx.now);
        self.bounces.sent(&request.payload, left);
        self.commands.retain(|command| port.cx.now < command.until);
        if self.is_command(request) {
            self.note_command(port, left, Some(call.id), request);
            self.expect_answer(port, left, request);
        }
        if port.rules().changes_an_address(request) {
            port.cx.routes.forget(port.config.bus);
        }
        port.learn_route(request.from, call.id.origin);
        // A master that is sent a report is no station that has been asked.
        match request.effect == Effect::Report && port.rules().master_address().is_none() {
            true => port.cx.finish(call.id, port.endpoint, Outcome::Delivered),
            false => self.jobs.finish(port, call, Outcome::Delivered),
        }
    }
}

impl Handler for PostedBus {
    fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput) {
        self.lines.hear(port, stamp, input);
        self.read_frames(port);
    }

    fn hang_up(&mut self, port: &mut PortContext) {
        self.lines.hang_up(port.cx.now);
        // The rest of a packet that the outage has cut would pass for a plain answer to an earlier command.
        self.commands.clear();
        self.jobs.screen = Screen::default();
    }

    fn advance(&mut self, port: &mut PortContext) {
        self.lines.watch_time(port);
        self.read_frames(port);
        self.send_refusals(port);
        self.outboxes.advance(port, &mut self.calls);
        if let Some(line) = self.lines.only().filter(|_| self.rules.may_slow_its_sender()) {
            line.set_reading(port, if self.outboxes.is_backed_up() { Reading::Paused } else { Reading::On });
        }
        while self.wait_for_turn(port)
            && let Some(job) = self.jobs.queue.pop(port.cx.now)
        {
            self.send(port, &job);
            self.send_refusals(port);
        }
    }

    fn jobs(&mut self) -> Option<&mut Jobs> {
        Some(&mut self.jobs)
    }

    fn lines(&mut self) -> Vec<&mut Line> {
        self.lines.all()
    }

    fn clients(&self) -> Vec<SocketAddr> {
        self.lines.clients()
    }

    fn conclude(&mut self, port: &mut PortContext, conclusion: Conclusion) {
        if let Timeliness::InTime = self.calls.conclude(port, &conclusion) {
            self.outboxes.conclude(port.cx.now, conclusion.call, &conclusion.outcome);
        }
    }
}
