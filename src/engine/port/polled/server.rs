//! Standing in for remote stations before the master on this line.
//!
//! A master has one request open, and its next one closes it. Only the answer to the open request
//! reaches the line, which is all that keeps one station's value from passing for another's.

use std::net::SocketAddr;
use std::time::Instant;

use super::meter::Meter;
use crate::config::NumberCheck;
use crate::engine::call::{Call, CallId, Conclusion, Draft, Master, Observation};
use crate::engine::event::{FrameDrop, LocalOutcome, MasterMeasurement, MasterTrouble, PortEvent};
use crate::engine::input_time::InputTime;
use crate::engine::lanes::{ClientNumber, LaneOwner};
use crate::engine::port::calls::{Calls, Timeliness};
use crate::engine::port::context::PortContext;
use crate::engine::port::line::{Line, LineUrgency};
use crate::engine::port::read_only;
use crate::engine::port::series::{
    Attention, Count, MissedWrite, ReplySlot, Resend, Sending, Series, SeriesState, SinceWrite, life_of_post,
};
use crate::protocol::{Addressee, Effect, Fit, Lead, Polled, Replies, Request, Wait};
use crate::wire::link::{Class, Failure, Outcome};

const MAX_FURTHER_REPLIES: usize = 4;

pub struct Server {
    rules: &'static dyn Polled,
    pub seat: Seat,
    pub calls: Calls,
    series: Option<Series>,
    /// The master's last write, if that has not run and its resend begins a series.
    missed: Option<MissedWrite>,
    meter: Meter,
    /// A write that gives a device a new address, after which routes are learned anew.
    readdressing: Option<CallId>,
    /// The station of the last write, if it has answered. A Railbus module can be set to answer no write.
    acknowledging: Option<Addressee>,
}

/// Where the master is.
#[derive(Clone, Copy)]
pub enum Seat {
    /// On the port's one line.
    Line,
    /// At the other end of one of the port's connections.
    Client(SocketAddr, ClientNumber),
}

impl Seat {
    pub fn client(self) -> Option<(SocketAddr, ClientNumber)> {
        if let Self::Client(client, number) = self { Some((client, number)) } else { None }
    }

    fn address(self) -> Option<SocketAddr> {
        self.client().map(|(client, _)| client)
    }

    fn lane(self, port: &PortContext) -> LaneOwner {
        self.client().map_or(LaneOwner::Line(port.slot), |(_, number)| LaneOwner::Client(port.slot, number))
    }

    fn draft(self, port: &mut PortContext, request: &Request, class: Class) -> Draft {
        let logged = port.log_at_end(request, self.address(), 1);
        let Some((client, number)) = self.client() else { return Draft { logged, ..Draft::of(request, class) } };
        // In a shared lane, the poll of one client must not replace another's.
        let class = if class == Class::Poll && number.is_shared() { Class::Query } else { class };
        Draft { master: Master::Client(client), logged, ..Draft::of(request, class) }
    }
}

/// Who may answer a request.
#[derive(Clone, Copy)]
pub enum Answerer {
    Node,
    /// A station on this line, if anyone.
    Local,
}

/// What to believe about a master that has no `master_timeout`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Estimate {
    Configured,
    Measured,
}

/// What the master does.
impl Server {
    pub fn new(rules: &'static dyn Polled, seat: Seat) -> Self {
        Self {
            rules,
            seat,
            calls: Calls::default(),
            series: None,
            missed: None,
            meter: Meter::default(),
            readdressing: None,
            acknowledging: None,
        }
    }

    pub fn hear(&mut self, port: &mut PortContext, request: &Request, send: Sending) -> Answerer {
        self.meter.hear(port, request, send);
        if matches!(self.seat, Seat::Line) && request.effect == Effect::Write && !port.is_routed(request) {
            port.cx.tell(Observation::WrittenLocally(port.config.bus, request.clone()));
        }
        let began = self.missed.take().and_then(|missed| missed.beginning(port.config, request, send.end));
        let resent = self.series.take_if(|series| series.take_resend(port.config, request, send));
        if let Some(mut series) = resent {
            match series.state {
                SeriesState::Local => {}
                SeriesState::Unanswered(Resend::AsksAgain) if port.cx.now < series.life_of_call(port.config).end => {
                    self.forward(port, &mut series);
                }
                SeriesState::Answering(_) if series.since != SinceWrite::Nothing => {
                    port.drop_request(FrameDrop::Suppressed, request);
                    series.leave_in_doubt();
                }
                _ => port.drop_request(FrameDrop::Suppressed, request),
            }
            self.series = Some(series);
        } else if request.replies == Replies::None {
            // A frame that names its sender need not be the master's.
            if request.from.is_some() {
                self.mute()
            } else {
                self.close(port)
            }
            self.post(port, request, send.end);
        } else {
            self.begin(port, Series::new(request.clone(), send, began.unwrap_or(send.end)));
        }
        if self.is_for_node() && request.to != Addressee::Everyone { Answerer::Node } else { Answerer::Local }
    }

    /// A device on this line has sent `reply`. Returns whether that answers the master, so that no remote one may.
    pub fn hear_reply(&mut self, port: &mut PortContext, reply: &[u8]) -> bool {
        self.meter.discard();
        let is_answer = self.series.as_ref().is_some_and(|Series { request, state, .. }| {
            let replier = self.rules.replier(reply).map_or(Addressee::Everyone, Addressee::Station);
            (*state == SeriesState::Local || request.to == replier) && self.rules.fit(request, reply).fits()
        });
        if let Some(local) = self.series.take_if(|series| is_answer && series.state == SeriesState::Local) {
            port.report_unrouted(&local.request, LocalOutcome::Answered);
        } else if is_answer {
            self.close(port);
        }
        is_answer
    }

    /// Something was on the line that the master may have taken for a bad reply.
    pub fn disturb(&mut self) {
        self.meter.discard();
    }

    /// The master has sent `request` at some unknown time, and it is not taken.
    pub fn pass_over(&mut self, port: &mut PortContext, request: &Request, stamp: InputTime) {
        let time = self.missed.take().and_then(|missed| missed.beginning(port.config, request, stamp)).unwrap_or(stamp);
        self.missed = Some(MissedWrite { request: request.clone(), time });
        self.mute();
        if self.last_request() != Some(request) {
            self.close(port);
        }
    }

    /// The master may have sent something else.
    pub fn mute(&mut self) {
        self.meter.discard();
        if let Some(series) = &mut self.series {
            series.attention = Attention::Away;
        }
    }

    /// The driver has failed, and a reply that was just handed to it may not have left.
    pub fn lose_reply(&mut self, port: &PortContext) {
        self.mute();
        if let Some(series) = &mut self.series
            && let SeriesState::Answered { reply, left } = &series.state
            && port.cx.now < *left + port.timing.gap
        {
            series.state = SeriesState::Answering(reply.clone());
        }
    }

    /// The calls of `old` end with it, but a write that may have run is remembered.
    pub fn succeed(&mut self, old: &mut Self) {
        (self.meter.measured, self.missed) = (old.meter.measured, old.missed.take());
        self.series = old.series.take().filter(|series| series.request.effect != Effect::Read);
        if let Some(series) = &mut self.series {
            series.lose_call();
        }
    }

    pub fn last_request(&self) -> Option<&Request> {
        self.series.as_ref().map(|series| &series.request)
    }

    /// Whether the master's last request was for this node to answer.
    pub fn is_for_node(&self) -> bool {
        self.series.as_ref().is_some_and(|series| series.state != SeriesState::Local)
    }

    /// With `master_timeout`, the line is the master's for a whole series.
    pub fn turn_began(&self, port: &PortContext) -> Instant {
        let began =
            |series: &Series| if port.config.master.is_some() { series.first.latest } else { series.last.end.latest };
        self.series.as_ref().map_or(port.cx.now, began)
    }

    /// Until then, the master would take the reply to a request of ours for its own.
    pub fn master_listens_until(&self, port: &PortContext, estimate: Estimate) -> Option<Instant> {
        let measured = self.meter.timeout().filter(|_| estimate == Estimate::Measured);
        self.series.as_ref()?.listens_until(port.config, measured)
    }

    pub fn measured(&self) -> Option<MasterMeasurement> {
        self.meter.measured
    }

    fn begin(&mut self, port: &mut PortContext, mut series: Series) {
        series.count = self.series.as_ref().map_or(Count::Doubtful, |last| last.count_of(port.config, &series));
        let may_be_made = self.series.as_ref().is_some_and(|last| last.may_have_made(port.config, &series));
        self.close(port);
        if may_be_made {
            port.drop_request(FrameDrop::Suppressed, &series.request);
            series.state = SeriesState::Unanswered(Resend::Suppressed);
        } else {
            self.forward(port, &mut series);
        }
        self.series = Some(series);
    }

    fn post(&mut self, port: &mut PortContext, request: &Request, stamp: InputTime) {
        port.note_asked(request);
        if !port.is_routed(request) {
            return port.log_kept_back(FrameDrop::NoRoute, request, self.seat.address());
        }
        if port.is_forbidden(request) {
            return port.keep_back(FrameDrop::ReadOnly, request, self.seat.address());
        }
        let (station, life) = (port.reported_address(request), life_of_post(port.config, stamp));
        let draft = self.seat.draft(port, request, Class::Post);
        self.calls.make(port, self.seat.lane(port), draft, station, life);
    }

    fn forward(&mut self, port: &mut PortContext, series: &mut Series) {
        let client = self.seat.address();
        let stand_in = read_only::replace(port, &series.request, client);
        let request = stand_in.as_ref().unwrap_or(&series.request);
        port.note_asked(request);
        let routes = port.routes_of(request).len();
        let refuse = |port: &mut PortContext, reason| {
            port.keep_back(reason, request, client);
            port.rules().refusal(request).map_or(SeriesState::Unanswered(Resend::AsksAgain), SeriesState::Answering)
        };
        series.state = if routes == 0 {
            port.log_kept_back(FrameDrop::NoRoute, request, client);
            SeriesState::Local
        } else if port.is_forbidden(request) {
            refuse(port, FrameDrop::ReadOnly)
        } else if port.config.strands_device(request) {
            refuse(port, FrameDrop::SpeedChange)
        } else {
            let class = match request.to {
                _ if request.wait == Wait::Sometimes => Class::Query,
                // The device is behind only one of several routes, so silence at the others is no fault.
                Addressee::Station(_) if routes > 1 => Class::Probe,
                _ => Class::Poll,
            };
            let (station, life) = (port.reported_address(request), series.life_of_call(port.config));
            let resent_by = series.resent_by(port.config, client.map(|client| client.ip()));
            let draft = Draft { resent_by, ..self.seat.draft(port, request, class) };
            series.call = Some(self.calls.make(port, self.seat.lane(port), draft, station, life));
            if port.rules().changes_an_address(request) {
                self.readdressing = series.call;
            }
            SeriesState::Forwarded
        };
    }

    /// The master has moved on.
    pub fn close(&mut self, port: &mut PortContext) {
        let Some(Series { request, state, call, attention, .. }) = self.series.take() else { return };
        match (state, call) {
            (SeriesState::Forwarded, Some(call)) if request.wait == Wait::Always => self.calls.abandon(port, call),
            (SeriesState::Local, _) if attention == Attention::Listening => {
                port.report_unrouted(&request, LocalOutcome::Unanswered);
            }
            (SeriesState::Answering(_), _) => port.drop_request(FrameDrop::LateReply, &request),
            _ => {}
        }
    }
}

/// A master that resends on a new connection.
impl Server {
    /// The master has hung up. Its call ends too, unless the port's keys say that it will send again.
    pub fn leave(&mut self, port: &mut PortContext) {
        self.mute();
        if let Some(series) = &mut self.series
            && let (SeriesState::Forwarded, Wait::Always, Some(call)) =
                (&series.state, series.request.wait, series.call)
            && !series.has_sends_left(port.config)
        {
            self.calls.abandon(port, call);
            series.leave_in_doubt();
        }
    }

    /// Whether `request`, from this master's host but on another connection, is a resend of its own.
    pub fn awaits(&self, port: &PortContext, request: &Request) -> bool {
        let (now, config) = (port.cx.now, port.config);
        let is_resent = |series: &Series| {
            let is_undelivered = match series.state {
                SeriesState::Forwarded | SeriesState::Answering(_) | SeriesState::Unanswered(Resend::Suppressed) => {
                    true
                }
                // The resend asks again, but the request must still die when its master gives up.
                SeriesState::Unanswered(Resend::AsksAgain) => config.master.is_some(),
                SeriesState::Local | SeriesState::Promised | SeriesState::Answered { .. } => false,
            };
            // Another program on that host may well make the same read, and must not take this one's away.
            let is_own = match request.effect {
                Effect::Read => series.attention == Attention::Away && config.master.is_some(),
                _ => series.is_resend_due(config, now) && series.since != SinceWrite::MasterWentOn,
            };
            series.request == *request
                && is_undelivered
                && is_own
                && now < series.recognised_until(config)
                && (config.master.is_none() || series.has_sends_left(config))
        };
        self.series.as_ref().is_some_and(is_resent)
            || self.missed.as_ref().is_some_and(|missed| missed.beginning(config, request, now.into()).is_some())
    }

    /// The master is now at `client`, and is about to resend.
    pub fn resume(&mut self, port: &mut PortContext, client: SocketAddr) {
        self.meter.discard();
        if let Seat::Client(address, _) = &mut self.seat {
            *address = client;
        }
        if let Some(series) = self.series.as_mut().filter(|series| series.since == SinceWrite::AnotherWrite) {
            if let Some(call) = series.call.take() {
                self.calls.abandon(port, call);
            }
            series.leave_in_doubt();
        }
    }

    /// `write` goes to its station, which means `since` for an earlier request. A local master's write has no `call`.
    pub fn note_write(&mut self, call: Option<CallId>, write: &Request, since: SinceWrite) {
        if let Some(series) = self.series.as_mut().filter(|series| series.call.is_some_and(|own| Some(own) != call)) {
            series.note_write(write, since);
        }
    }

    pub fn note_may_be_undone(&mut self, call: CallId) {
        if let Some(series) = self.series.as_mut().filter(|series| series.call == Some(call)) {
            series.note_may_be_undone();
        }
    }

    /// Whether a master that has hung up is still worth remembering.
    pub fn is_of_use(&self, port: &PortContext) -> bool {
        let is_open = |series: &Series| {
            !matches!(series.state, SeriesState::Local | SeriesState::Answered { .. })
                && port.cx.now < series.recognised_until(port.config)
        };
        self.calls.has_open_ones()
            || self.series.as_ref().is_some_and(is_open)
            || self.missed.as_ref().is_some_and(|missed| self.awaits(port, &missed.request))
    }

    pub fn has_made(&self, call: CallId) -> bool {
        self.calls.knows(call) || self.series.as_ref().is_some_and(|series| series.call == Some(call))
    }
}

/// What comes back.
impl Server {
    pub fn conclude(&mut self, port: &mut PortContext, conclusion: &Conclusion) {
        let (call, is_answer) = (Some(conclusion.call), matches!(conclusion.outcome, Outcome::Answered(_)));
        let timeliness = self.calls.conclude(port, conclusion);
        if self.readdressing.take_if(|readdressing| *readdressing == conclusion.call).is_some() {
            port.cx.routes.forget(port.config.bus);
        }
        let is_wanted = |series: &&mut Series| match (timeliness, &series.state) {
            (Timeliness::InTime, _) => series.call == call,
            (Timeliness::Late, _) if !is_answer => false,
            // The cache has not seen this value, and could follow it with an older one.
            (Timeliness::Late, _) if port.config.cache.is_some() && series.request.effect == Effect::Read => false,
            (Timeliness::Late, SeriesState::Unanswered(_)) => series.call == call,
            (Timeliness::Late, state) => *state == SeriesState::Forwarded && port.config.numbers == NumberCheck::Off,
        };
        match self.series.as_mut().filter(is_wanted) {
            Some(series) => {
                if let Some(own) = series.call.filter(|_| series.call != call) {
                    self.calls.abandon(port, own);
                }
                series.conclude(port, conclusion);
                // Without `master_timeout` the resend is a new series, which must not outlive this one's master.
                self.missed = series.missed().filter(|_| port.config.master.is_none()).or(self.missed.take());
                // The device was slower than the far port's timeout, or sends nothing. Without `master_timeout`,
                // the master's next identical request is taken for a new one, unless the station answers writes.
                let is_missed = self.acknowledging == Some(series.request.to);
                if conclusion.outcome == Outcome::Delivered && port.config.master.is_none() && !is_missed {
                    series.state = SeriesState::Promised;
                }
                if series.request.wait == Wait::Sometimes {
                    self.acknowledging = is_answer.then_some(series.request.to);
                }
            }
            None if is_answer => port.report_drop(FrameDrop::LateReply, None),
            None => {}
        }
    }

    /// `call` holds a further reply to `first`.
    pub fn follow_up(&mut self, port: &mut PortContext, first: CallId, call: &Call) {
        let is_wanted = |series: &&mut Series| {
            series.call == Some(first)
                && port.cx.now < call.expires
                && series.further.len() < MAX_FURTHER_REPLIES
                && !matches!(series.state, SeriesState::Answered { .. })
                && self.rules.fit(&series.request, &call.payload).fits()
        };
        if let Some(series) = self.series.as_mut().filter(is_wanted) {
            series.further.push_back(call.payload.clone());
            port.cx.finish(call.id, port.endpoint, Outcome::Delivered);
        } else {
            port.report_drop(FrameDrop::LateReply, self.rules.replier(&call.payload));
            port.cx.finish(call.id, port.endpoint, Outcome::Failed(Failure::Overtaken));
        }
    }

    pub fn watch_time(&mut self, port: &mut PortContext) {
        self.meter.watch_time(port);
    }

    /// Answers the master if there is a reply and the time for it. Returns when that reply will have left.
    pub fn reply(&mut self, port: &mut PortContext, line: &mut Line) -> Option<Instant> {
        let series = self.series.as_mut()?;
        if let SeriesState::Unanswered(_) = series.state {
            series.state = SeriesState::Answering(series.further.pop_front()?);
        }
        if matches!(series.state, SeriesState::Answering(_)) && series.send_by.is_some_and(|by| port.cx.now > by) {
            port.drop_request(FrameDrop::LateReply, &series.request);
            series.state = SeriesState::Unanswered(Resend::AsksAgain);
        }
        let (reply, slot) = match &series.state {
            SeriesState::Answering(reply) => {
                let duration = line.timing.frame(Lead::Nothing, line.format().emit_reply(reply).len());
                (reply, series.reply_slot(port.config, port.cx.now, duration))
            }
            SeriesState::Promised if series.attention == Attention::Listening => {
                (series.further.front()?, ReplySlot::Now)
            }
            _ => return None,
        };
        let too_late = PortEvent::Master(MasterTrouble::ReplyTooLate { took: port.cx.now - series.first.latest });
        if slot == ReplySlot::Missed {
            port.drop_request(FrameDrop::LateReply, &series.request);
            // If its sends waited for this node, the master's timing is not to blame.
            if series.attention == Attention::Listening && series.first.followed_by(series.last.end).is_exact() {
                port.report(too_late);
            }
            series.leave_in_doubt();
            series.further.clear();
            return None;
        }
        if slot == ReplySlot::NextSend || !line.wait_until_free(port, LineUrgency::Normal) {
            return None;
        }
        let reply = reply.clone();
        if series.state == SeriesState::Promised {
            series.further.pop_front();
        } else if self.meter.notice_giving_up(port, series.last) {
            port.report(too_late);
        }
        let left = line.send_reply(port, port.reported_address(&series.request), &reply);
        if self.rules.fit(&series.request, &reply) == Fit::Interim {
            series.state = SeriesState::Promised;
            port.advance_again();
        } else {
            series.state = SeriesState::Answered { reply, left };
        }
        self.meter.discard();
        Some(left)
    }
}
