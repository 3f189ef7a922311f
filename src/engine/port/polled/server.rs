//! Standing in for remote stations before the master on this wire.
//!
//! A master has one request open, and its next one closes it. Only the answer to the open request
//! reaches the wire, which is all that keeps one station's value from passing for another's.

use std::time::{Duration, Instant};

use super::meter::Meter;
use super::series::{Attention, Estimate, Resend, Send, Series, Slot, Stage};
use crate::config::NumberCheck;
use crate::engine::call::{Call, CallId};
use crate::engine::port::context::{Ask, PortContext, WIRE_CLIENT, destination, never_ran, reported_station};
use crate::engine::port::spool::Spool;
use crate::engine::port::wire::{Urgency, Wire};
use crate::engine::{FrameDrop, LocalOutcome, MasterMeasurement, MasterTrouble, PortEvent, SpoolInput};
use crate::protocol::{Addressee, Effect, Fit, Lead, Polled, Repeat, Replies, Request, Wait};
use crate::wire::link::{Class, Failure, Outcome};

const MAX_FURTHER_REPLIES: usize = 4;

pub struct Server {
    rules: &'static dyn Polled,
    /// Present with SLAVE+.
    pub spool: Option<Spool>,
    series: Option<Series>,
    meter: Meter,
    /// A write that gives a device a new address, after which routes are learned anew.
    readdressing: Option<CallId>,
}

/// Who may answer a request.
#[derive(Clone, Copy)]
pub enum Answerer {
    Node,
    /// A station on this wire, if anyone.
    Local,
}

/// What the master does.
impl Server {
    pub fn new(rules: &'static dyn Polled, spool: Option<Spool>) -> Self {
        Self { rules, spool, series: None, meter: Meter::default(), readdressing: None }
    }

    /// `request` is the last frame of `wire`, and was on the wire for `took`.
    pub fn hear(&mut self, port: &mut PortContext, wire: &Wire, request: &Request, took: Duration) -> Answerer {
        let send = Send { end: wire.frame_time.end, took, waited: wire.frame_time.waited };
        self.meter.hear(port, request, send);
        let resent = self.series.take_if(|series| series.take_resend(port, request, send));
        if let Some(mut series) = resent {
            series.attention = Attention::Listening;
            match series.stage {
                Stage::Local => {}
                Stage::Unanswered(Resend::AsksAgain) if port.cx.now < series.expires(port) => {
                    self.forward(port, wire, &mut series);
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
            self.post(port, wire, request);
        } else {
            self.close(port);
            let mut series = Series::new(request, send);
            self.forward(port, wire, &mut series);
            self.series = Some(series);
        }
        if self.is_for_node() && request.to != Addressee::Everyone { Answerer::Node } else { Answerer::Local }
    }

    /// Whether a device on this wire has answered the master, so that no remote one may.
    pub fn hear_reply(&mut self, port: &mut PortContext, reply: &[u8]) -> bool {
        self.meter.discard();
        let is_answer = self.series.as_ref().is_some_and(|Series { request, stage, .. }| {
            let replier = self.rules.replier(reply).map_or(Addressee::Everyone, Addressee::Station);
            (*stage == Stage::Local || request.to == replier) && self.rules.fit(request, reply).fits()
        });
        if let Some(local) = self.series.take_if(|series| is_answer && series.stage == Stage::Local) {
            port.report_unrouted(&local.request, LocalOutcome::Answered);
        } else if is_answer {
            self.close(port);
        }
        is_answer
    }

    /// Something was on the wire that the master may have taken for a bad reply.
    pub fn disturb(&mut self) {
        self.meter.discard();
    }

    /// The master has sent `request` at some unknown time, and it is not taken.
    pub fn pass_over(&mut self, port: &mut PortContext, request: &Request) {
        self.mute();
        if self.last_request() != Some(request) {
            self.close(port);
        }
    }

    /// The master may have sent something else.
    pub fn mute(&mut self) {
        self.meter.discard();
        if let Some(series) = &mut self.series {
            series.attention = Attention::Unknown;
        }
    }

    /// The device has failed, and a reply that was just handed to it may not have left.
    pub fn lose_reply(&mut self, port: &PortContext) {
        self.mute();
        if let Some(series) = &mut self.series
            && let Stage::Answered { reply, left } = &series.stage
            && port.cx.now < *left + port.timing.gap
        {
            series.stage = Stage::Answering(reply.clone());
        }
    }

    /// The calls of `old` end with it, and so does its knowledge of the disk.
    pub fn succeed(&mut self, old: &mut Self) {
        self.meter.measured = old.meter.measured;
        self.series = old.series.take().filter(|series| series.request.effect != Effect::Read);
        if let Some(Series { stage: stage @ (Stage::Forwarded | Stage::Storing(_)), request, .. }) = &mut self.series {
            *stage = Stage::Unanswered(resend_after_doubt(request));
        }
    }

    pub fn last_request(&self) -> Option<&Request> {
        self.series.as_ref().map(|series| &series.request)
    }

    /// Whether the master's last request was for this node to answer.
    pub fn is_for_node(&self) -> bool {
        self.series.as_ref().is_some_and(|series| series.stage != Stage::Local)
    }

    /// With `master_timeout`, the wire is the master's for a whole series.
    pub fn turn_began(&self, port: &PortContext) -> Instant {
        let began = |series: &Series| if port.config.master.is_some() { series.first } else { series.last.end };
        self.series.as_ref().map_or(port.cx.now, began)
    }

    /// Until then, the master would take the reply to a request of ours for its own.
    pub fn master_listens_until(&self, port: &PortContext, estimate: Estimate) -> Option<Instant> {
        let measured = self.meter.timeout().filter(|_| estimate == Estimate::Measured);
        self.series.as_ref()?.listens_until(port, measured)
    }

    pub fn measured(&self) -> Option<MasterMeasurement> {
        self.meter.measured
    }

    fn post(&mut self, port: &mut PortContext, wire: &Wire, request: &Request) {
        if !port.routes_away(request) || port.denies(request) {
            return;
        }
        match self.spool {
            Some(_) => port.drop_request(FrameDrop::NotStorable, request),
            None => port.post(WIRE_CLIENT, Ask::of(port.family(), request, Class::Post), wire.frame_time),
        }
    }

    fn forward(&mut self, port: &mut PortContext, wire: &Wire, series: &mut Series) {
        let request = &series.request;
        let endpoints = port.route(destination(request)).len();
        let waited = wire.frame_time.waited.max(series.life_lost);
        let sent = series.first.checked_sub(waited).unwrap_or(series.first);
        let refuse = |port: &mut PortContext, reason: Option<FrameDrop>| {
            reason.inspect(|&reason| port.drop_request(reason, request));
            port.rules().refusal(request).map_or(Stage::Unanswered(Resend::AsksAgain), Stage::Answering)
        };
        series.stage = match &mut self.spool {
            _ if endpoints == 0 => Stage::Local,
            _ if port.denies(request) => refuse(port, None),
            _ if wire.format.strands_device(request) => refuse(port, Some(FrameDrop::SpeedChange)),
            Some(spool) => {
                spool.store(port, request, sent).map_or_else(|reason| refuse(port, Some(reason)), Stage::Storing)
            }
            None => {
                let class = match request.to {
                    _ if request.wait == Wait::Sometimes => Class::Query,
                    // The device is at one of them at most, so silence at the others is no fault.
                    Addressee::Station(_) if endpoints > 1 => Class::Probe,
                    _ => Class::Poll,
                };
                let expires = series.expires(port);
                series.call =
                    Some(port.ask_for(WIRE_CLIENT, Ask::of(port.family(), request, class).after(waited), expires));
                if port.rules().changes_an_address(request) {
                    self.readdressing = series.call;
                }
                Stage::Forwarded
            }
        };
    }

    /// The master has moved on.
    fn close(&mut self, port: &mut PortContext) {
        let Some(Series { request, stage, call, attention, .. }) = self.series.take() else { return };
        match (stage, call) {
            (Stage::Forwarded, Some(call)) if request.wait == Wait::Always => port.abandon(call),
            (Stage::Local, _) if attention == Attention::Listening => {
                port.report_unrouted(&request, LocalOutcome::Unanswered);
            }
            (Stage::Answering(_), _) => port.drop_request(FrameDrop::LateReply, &request),
            _ => {}
        }
    }
}

/// What comes back.
impl Server {
    pub fn conclude(&mut self, port: &mut PortContext, call: CallId, outcome: Outcome) {
        if self.readdressing == Some(call) {
            port.routes.forget(port.config.bus);
        }
        match (self.series.as_mut().filter(|series| series.call == Some(call)), &mut self.spool) {
            (Some(series), _) => series.stage = next_stage(port, self.rules, series, outcome),
            (None, Some(spool)) => spool.conclude(port, call, outcome),
            (None, None) if matches!(outcome, Outcome::Answered(_)) => port.report_drop(FrameDrop::LateReply, None),
            (None, None) => {}
        }
    }

    /// Returns whether the answer is still of use.
    pub fn late_answer(&mut self, port: &mut PortContext, call: CallId, reply: Vec<u8>) -> bool {
        let Some(series) = &mut self.series else { return false };
        match (&series.stage, series.call) {
            // The cache has not seen it, and could follow it with an older value.
            _ if port.config.cache.is_some() && series.request.effect == Effect::Read => return false,
            (Stage::Unanswered(_), Some(own)) if own == call => {}
            (Stage::Forwarded, Some(own)) if port.config.numbers == NumberCheck::Off => port.abandon(own),
            _ => return false,
        }
        series.stage = next_stage(port, self.rules, series, Outcome::Answered(reply));
        true
    }

    /// `call` holds a further reply to `first`.
    pub fn follow_up(&mut self, port: &mut PortContext, first: CallId, call: &Call) {
        let is_wanted = |series: &&mut Series| {
            series.call == Some(first)
                && port.cx.now < call.expires
                && series.further.len() < MAX_FURTHER_REPLIES
                && !matches!(series.stage, Stage::Answered { .. })
                && self.rules.fit(&series.request, &call.payload).fits()
        };
        if let Some(series) = self.series.as_mut().filter(is_wanted) {
            series.further.push_back(call.payload.clone());
            port.end(call, Outcome::Delivered);
        } else {
            port.report_drop(FrameDrop::LateReply, self.rules.replier(&call.payload));
            port.end(call, Outcome::Failed(Failure::Overtaken));
        }
    }

    pub fn stored(&mut self, port: &mut PortContext, input: SpoolInput) {
        let Some(receipt) = self.spool.as_mut().and_then(|spool| spool.input(port, input)) else { return };
        if let Some(series) = self.series.as_mut().filter(|series| series.stage == Stage::Storing(receipt.entry)) {
            series.stage = Stage::Answering(receipt.reply);
        }
    }

    pub fn watch_time(&mut self, port: &mut PortContext) {
        self.meter.watch_time(port);
        if let Some(spool) = &mut self.spool {
            spool.advance(port);
        }
    }

    /// If it has answered the master, returns when the reply will have left.
    pub fn reply(&mut self, port: &mut PortContext, wire: &mut Wire) -> Option<Instant> {
        let series = self.series.as_mut()?;
        if let Stage::Unanswered(_) = series.stage {
            series.stage = Stage::Answering(series.further.pop_front()?);
        }
        let is_outdated = |(call, sent_by)| series.call == Some(call) && port.cx.now > sent_by;
        if matches!(series.stage, Stage::Answering(_)) && port.state.cached.is_some_and(is_outdated) {
            port.drop_request(FrameDrop::LateReply, &series.request);
            series.stage = Stage::Unanswered(Resend::AsksAgain);
        }
        let (reply, slot) = match &series.stage {
            Stage::Answering(reply) => {
                (reply, series.slot(port, wire.time_of(Lead::Nothing, wire.format.emit_reply(reply).len())))
            }
            Stage::Promised if series.attention == Attention::Listening => (series.further.front()?, Slot::Now),
            _ => return None,
        };
        let too_late = PortEvent::Master(MasterTrouble::ReplyTooLate { took: port.cx.now - series.first });
        if slot == Slot::Missed {
            port.drop_request(FrameDrop::LateReply, &series.request);
            // After a stall, the master's timing is not to blame.
            if series.attention == Attention::Listening && series.last.waited.is_zero() {
                port.report(too_late);
            }
            let resend = resend_after_doubt(&series.request);
            (series.stage, series.further) = (Stage::Unanswered(resend), Default::default());
            return None;
        }
        if slot == Slot::NextSend || !wire.is_free(port, Urgency::Normal) {
            return None;
        }
        let reply = reply.clone();
        if series.stage == Stage::Promised {
            series.further.pop_front();
        } else if self.meter.has_given_up(port, series.last) {
            port.report(too_late);
        }
        let left = wire.send_reply(port, reported_station(port.family(), &series.request), &reply);
        if self.rules.fit(&series.request, &reply) == Fit::Interim {
            series.stage = Stage::Promised;
            port.advance_again();
        } else {
            series.stage = Stage::Answered { reply, left };
        }
        self.meter.discard();
        Some(left)
    }
}

fn next_stage(port: &mut PortContext, rules: &dyn Polled, series: &Series, outcome: Outcome) -> Stage {
    let is_guessing = port.config.master.is_none();
    let may_run_again = match outcome {
        Outcome::Answered(reply) if rules.fit(&series.request, &reply).fits() => return Stage::Answering(reply),
        Outcome::Answered(_) => {
            port.drop_request(FrameDrop::WrongReply, &series.request);
            false
        }
        // The device was slower than the far port's timeout, or sends nothing.
        Outcome::Delivered if is_guessing => return Stage::Promised,
        // So early in `suppress`, the next identical request is more likely a new one.
        Outcome::Failed(Failure::Silent) => {
            is_guessing
                && series.request.repeat == Repeat::Usual
                && port.cx.now < series.first + port.timing.suppress / 2
        }
        ref outcome => never_ran(outcome),
    };
    Stage::Unanswered(if may_run_again { Resend::AsksAgain } else { resend_after_doubt(&series.request) })
}

/// For a request that may have run.
fn resend_after_doubt(request: &Request) -> Resend {
    let is_harmless = request.effect == Effect::Read || request.repeat == Repeat::Numbered;
    if is_harmless { Resend::AsksAgain } else { Resend::Suppressed }
}
