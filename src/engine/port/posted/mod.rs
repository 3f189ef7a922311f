//! A serial bus on which any device may speak at any time, and each frame has a destination.
//!
//! A toggle must never run twice, so every frame is posted once and in order, and nothing is
//! repeated or suppressed. A frame waits for a quiet line, and briefly for an answer that is likely.

mod bounce;
mod outbox;

use std::time::{Duration, Instant};

use bounce::Bounces;
use outbox::Outboxes;

use super::context::{Ask, PortContext, WIRE_CLIENT, destination, reported_station};
use super::handler::Handler;
use super::queue::Job;
use super::wire::{Traffic, Urgency, Wire};
use crate::engine::call::{CallId, Destination, Endpoint};
use crate::engine::recent::Recent;
use crate::engine::{DeviceInput, Direction, FrameDrop};
use crate::protocol::{Addressee, Effect, Frame, Lead, Life, Posted, Replies, Request};
use crate::wire::Address;
use crate::wire::link::Outcome;

/// How long a device gets to begin its answer, unless it is known to need more or to send none.
const USUAL_ANSWER: Duration = Duration::from_millis(300);
/// The frames that wait have this much time between them to wait for answers, and none waits longer.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// After this long, a frame no longer waits for line ends that may not come.
const OVERDUE: Duration = Duration::from_millis(200);

pub struct PostedBus {
    rules: &'static dyn Posted,
    wire: Wire,
    /// The commands on this wire that may still be answered.
    commands: Recent<Command, 16>,
    /// The last command, while its answer is awaited.
    awaited: Option<Awaited>,
    habits: Recent<(Address, Habit), 64>,
    outboxes: Outboxes,
    bounces: Bounces,
}

struct Command {
    /// `None` for a master on this wire.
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
    pub fn new(wire: Wire, rules: &'static dyn Posted) -> Self {
        let (commands, habits, outboxes, bounces) = Default::default();
        Self { rules, wire, commands, awaited: None, habits, outboxes, bounces }
    }

    fn read_frames(&mut self, port: &mut PortContext) {
        while let Some(traffic) = self.wire.next(port, None) {
            if let Traffic::Frame(Frame::Request(request), bytes) = traffic {
                let began = self
                    .wire
                    .last_heard
                    .checked_sub(self.wire.time_of(Lead::Nothing, bytes.len()))
                    .unwrap_or(port.cx.now);
                if request.from.is_none() && self.bounces.is_loop(began, &request.payload) {
                    port.report_drop(FrameDrop::Echo, None);
                    continue;
                }
                self.commands.retain(|command| port.cx.now < command.until);
                port.report_request(Direction::In, &request, bytes);
                match request.to {
                    _ if port.finds_stale(&request, self.wire.frame_time.waited) => {}
                    Addressee::LastCaller => self.take_text(port, &request),
                    Addressee::Station(_) | Addressee::Everyone => self.take(port, &request),
                }
            }
        }
    }

    fn take(&mut self, port: &mut PortContext, request: &Request) {
        let (now, station) = (port.cx.now, reported_station(port.family(), request));
        port.learn_route(request.from, port.endpoint());
        let endpoints = port.route(destination(request));
        if !endpoints.is_empty() && !port.denies(request) {
            self.post(port, Ask::post(destination(request), station, &request.payload), &endpoints);
        }
        // An answer also finds a master that no list has, or has elsewhere.
        let answered = self.answered(request).map(|command| (command.call, command.to, command.sent));
        if let Some((call, to, sent)) = answered {
            if let Some(call) = call.filter(|call| !endpoints.contains(&call.origin)) {
                self.post(port, Ask::post(Destination::OriginOf(call), station, &request.payload), &[call.origin]);
            }
            self.note_answer(to, now.saturating_duration_since(sent));
        } else if request.effect == Effect::Report && endpoints.is_empty() && port.rules().master_address().is_none() {
            // No master on this wire has asked either.
            port.drop_request(FrameDrop::NoRoute, request);
        }
        if self.is_command(request) {
            self.note_command(port, now, None, request);
            if endpoints.is_empty() && request.to != Addressee::Everyone {
                self.await_answer(port, now, request);
            }
        } else if self.commands.iter().next().is_some_and(|last| last.to.is_some() && last.to == request.from) {
            self.awaited = None;
        }
        if self.rules.is_continued(request) {
            self.awaited = Some(Awaited { since: now, patience: USUAL_ANSWER, silent: None });
        }
        if port.rules().changes_an_address(request) {
            port.routes.forget(port.config.bus);
        }
    }

    /// `endpoints` are those that `ask` is routed to.
    fn post(&mut self, port: &mut PortContext, ask: Ask, endpoints: &[Endpoint]) {
        let came = self.wire.frame_time;
        match self.rules.life() {
            Life::FromArrival => port.post(WIRE_CLIENT, ask, came),
            Life::FromTurn => {
                endpoints.iter().for_each(|&endpoint| self.outboxes.push(port, endpoint, ask.clone(), came))
            }
        }
    }

    /// A frame with no address belongs to the answer to the last command.
    fn take_text(&mut self, port: &mut PortContext, request: &Request) {
        let now = port.cx.now;
        let Some(last) = self.commands.iter_mut().next() else { return port.report_drop(FrameDrop::NoRoute, None) };
        last.until = last.until.max(now + last.window);
        let (device, delay) = (last.to, now.saturating_duration_since(last.sent));
        if let Some(call) = last.call {
            let ask = Ask::post(Destination::OriginOf(call), device, &request.payload);
            port.post(WIRE_CLIENT, ask, self.wire.frame_time);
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
        self.commands.iter().find(|command| command.from == Some(to) && command.to.is_none_or(|asked| asked == from))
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

    fn await_answer(&mut self, port: &PortContext, since: Instant, request: &Request) {
        let patience = match self.habit(request.to.station()) {
            _ if request.replies == Replies::None => return,
            None => USUAL_ANSWER,
            Some(Habit::NeverAnswered) => port.timing.gap,
            Some(Habit::AnswersAfter(delay)) => USUAL_ANSWER.max(delay * 3 / 2),
        };
        self.awaited = Some(Awaited { since, patience, silent: request.to.station() });
    }

    /// For a job that has waited since `queued`.
    fn may_speak(&mut self, port: &mut PortContext, queued: Instant) -> bool {
        if let Some(awaited) = &self.awaited {
            let share = LONGEST_WAIT / port.state.queue.len().max(1) as u32;
            let patience = awaited.patience.min(port.timing.timeout).min(share);
            if !port.cx.reached((awaited.since + patience).min(queued + LONGEST_WAIT)) {
                return false;
            }
        }
        let urgency = if port.cx.reached(queued + OVERDUE) { Urgency::Overdue } else { Urgency::Normal };
        self.wire.is_free(port, urgency)
    }

    fn send(&mut self, port: &mut PortContext, Job { call, request, .. }: &Job) {
        let silent = self.awaited.take().and_then(|awaited| awaited.silent);
        if let Some(device) = silent.filter(|_| self.habit(silent).is_none()) {
            self.habits.push((device, Habit::NeverAnswered));
        }
        let left = self.wire.send_request(port, request);
        self.bounces.sent(&request.payload, left);
        self.commands.retain(|command| port.cx.now < command.until);
        if self.is_command(request) {
            self.note_command(port, left, Some(call.id), request);
            self.await_answer(port, left, request);
        }
        if port.rules().changes_an_address(request) {
            port.routes.forget(port.config.bus);
        }
        port.learn_route(request.from, call.id.origin);
        // A master that is sent a report is no station that has been asked.
        match request.effect == Effect::Report && port.rules().master_address().is_none() {
            true => port.end(call, Outcome::Delivered),
            false => port.finish(call, Outcome::Delivered),
        }
    }
}

impl Handler for PostedBus {
    fn hear(&mut self, port: &mut PortContext, input: DeviceInput) {
        self.wire.hear(port, input);
        self.read_frames(port);
    }

    fn hang_up(&mut self, port: &mut PortContext) {
        self.wire.hang_up(port.cx.now);
        // The rest of a packet that the gap cuts would pass for a plain answer to one of these.
        self.commands.clear();
    }

    fn advance(&mut self, port: &mut PortContext) {
        self.wire.watch_time(port);
        self.read_frames(port);
        self.outboxes.advance(port);
        while let Some(queued) = port.peek_job().map(|job| job.since)
            && self.may_speak(port, queued)
            && let Some(job) = port.next_job()
        {
            self.send(port, &job);
        }
    }

    fn conclude(&mut self, port: &mut PortContext, call: CallId, outcome: Outcome) {
        self.outboxes.conclude(port.cx.now, call, &outcome);
    }

    fn wire(&mut self) -> Option<&mut Wire> {
        Some(&mut self.wire)
    }
}
