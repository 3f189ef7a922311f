//! A serial bus on which a master asks and one device replies.
//!
//! The port is symmetric. Its [`Server`] stands in for remote stations before a master on this
//! wire, and its [`Client`] is a master on behalf of remote ones. This file hands each frame to
//! the one that it concerns, and decides which of them may speak.

mod background;
mod client;
mod contention;
mod meter;
mod series;
mod server;

use std::any::Any;
use std::time::{Duration, Instant};

use background::Background;
use client::{Claim, Client};
use contention::{Contention, Risk, Turn};
use series::Estimate;
use server::{Answerer, Server};

use super::context::{PortContext, reported_station};
use super::handler::Handler;
use super::spool::Spool;
use super::wire::{Traffic, Urgency, Wire};
use crate::config::PortConfig;
use crate::engine::call::{Call, CallId};
use crate::engine::{DeviceInput, Direction, FrameDrop, MasterMeasurement, SpoolInput};
use crate::protocol::{BusFrame, Flaw, Frame, Lead, Masters, Polled, Request};
use crate::wire::link::Outcome;

/// How long a wire counts as having another master after that master's last request.
const MASTER_MEMORY: Duration = Duration::from_secs(60);

pub struct PolledBus {
    rules: &'static dyn Polled,
    wire: Wire,
    server: Server,
    client: Client,
    contention: Contention,
    master_heard: Option<Instant>,
    background: Background,
}

impl PolledBus {
    pub fn new(wire: Wire, rules: &'static dyn Polled, config: &PortConfig) -> Self {
        let server = Server::new(rules, config.has_spool().then(Spool::default));
        let (contention, master_heard, background) = Default::default();
        Self { rules, wire, server, client: Client::new(rules), contention, master_heard, background }
    }

    fn masters(&self, now: Instant) -> Masters {
        let heard = self.master_heard.is_some_and(|heard| now < heard + MASTER_MEMORY);
        if heard || self.server.spool.is_some() { Masters::Others } else { Masters::OnlyUs }
    }

    fn read_frames(&mut self, port: &mut PortContext) {
        while let Some(traffic) = self.wire.next(port, self.client.due(self.masters(port.cx.now))) {
            match traffic {
                Traffic::Frame(Frame::Request(request), bytes) => self.take_request(port, request, bytes),
                Traffic::Frame(Frame::Reply(reply), bytes) => self.take_reply(port, &reply, bytes),
                Traffic::Damaged(Flaw::DamagedReply(_)) if self.client.awaited().is_some() => self.server.disturb(),
                // With no reply due, the damage may be in the very byte that says it is one.
                Traffic::Damaged(_) => {
                    self.server.mute();
                    if self.masters(port.cx.now) == Masters::Others {
                        self.client.hear_garble(port);
                    }
                }
            }
        }
    }

    fn take_request(&mut self, port: &mut PortContext, request: Request, bytes: Vec<u8>) {
        let sending = self.wire.time_of(Lead::Nothing, bytes.len());
        port.report_request(Direction::In, &request, bytes);
        port.learn_route(request.from, port.endpoint());
        self.master_heard = Some(port.cx.now);
        self.background.hear_master(port.cx.now.checked_sub(sending).unwrap_or(port.cx.now));
        if port.finds_stale(&request, self.wire.frame_time.waited) {
            self.server.pass_over(port, &request);
            return self.client.hear_routed_request(port);
        }
        let answerer = self.server.hear(port, &self.wire, &request, sending);
        if self.client.wanted(port).is_some() && !self.client.wants_background(port) {
            self.contention.pass_over(port, self.server.turn_began(port));
        }
        match answerer {
            Answerer::Node => self.client.hear_routed_request(port),
            Answerer::Local => self.client.hear_local_request(port, request),
        }
    }

    fn take_reply(&mut self, port: &mut PortContext, reply: &[u8], bytes: Vec<u8>) {
        let replier = self.rules.replier(reply);
        let station = replier.or_else(|| reported_station(port.family(), self.client.awaited()?));
        port.report_frame(Direction::In, station, BusFrame::of_reply(port.family(), reply), bytes);
        port.learn_route(replier, port.endpoint());
        match self.client.hear_reply(port, reply, self.wire.frame_time) {
            Claim::Answer => self.contention.served(),
            Claim::Late => {}
            Claim::Neighbour => _ = self.server.hear_reply(port, reply),
            Claim::None(reason) => {
                if !self.server.hear_reply(port, reply) {
                    port.report_drop(reason, station);
                }
            }
        }
    }

    /// Puts requests on the wire for as long as its master leaves room.
    fn speak(&mut self, port: &mut PortContext) {
        while let Some(request) = self.client.wanted(port) {
            if self.client.wants_background(port) {
                return self.speak_in_background(port);
            }
            let risk = match self.server.last_request() {
                Some(masters) if self.rules.misleads_master(masters, request) => Risk::Misleads,
                Some(_) if self.server.is_for_node() && self.wire.format.marks_requests() => Risk::None,
                _ => Risk::Collides,
            };
            let turn = self.contention.turn(port, risk);
            let estimate = if turn == Turn::Ordinary { Estimate::Configured } else { Estimate::Measured };
            let listens_until = self.server.master_listens_until(port, estimate);
            let is_waiting = listens_until.is_some_and(|until| !port.cx.reached(until));
            if is_waiting {
                self.contention.pass_over(port, self.server.turn_began(port));
            }
            // A master's next send usually follows its timeout at once.
            let is_pause = listens_until.is_none_or(|until| port.cx.reached(until + port.timing.gap))
                && self.client.master_has_paused(port);
            let has_room = match turn {
                Turn::Ordinary | Turn::AnyPause => is_pause,
                Turn::BehindReply if risk == Risk::Misleads => is_pause || listens_until.is_none(),
                Turn::BehindReply => !is_waiting,
                Turn::DuringWait => is_pause || is_waiting,
            };
            if !(has_room && self.client.is_ready(port) && self.wire.is_free(port, Urgency::Normal)) {
                return;
            }
            self.client.send(port, &mut self.wire);
            self.server.disturb();
            self.contention.sent(port, if is_pause { Turn::Ordinary } else { turn });
        }
    }

    /// The cache's reads never press for a turn, and leave another master half of the wire's time.
    fn speak_in_background(&mut self, port: &mut PortContext) {
        let is_shared = self.masters(port.cx.now) == Masters::Others;
        let rest = is_shared.then(|| self.background.free_from(port.cx.now));
        let listens_until = self.server.master_listens_until(port, Estimate::Configured);
        let free_from = listens_until.map(|until| until + port.timing.gap).max(rest);
        if free_from.is_none_or(|from| port.cx.reached(from))
            && self.client.master_has_paused(port)
            && self.client.is_ready(port)
            && self.wire.is_free(port, Urgency::Normal)
        {
            self.client.send(port, &mut self.wire);
            self.server.disturb();
            self.background.begin(port.cx.now);
        }
    }
}

impl Handler for PolledBus {
    fn hear(&mut self, port: &mut PortContext, input: DeviceInput) {
        self.wire.hear(port, input);
        self.read_frames(port);
    }

    fn hang_up(&mut self, port: &mut PortContext) {
        self.wire.hang_up(port.cx.now);
        self.server.lose_reply(port);
        self.client.hang_up(port);
    }

    fn advance(&mut self, port: &mut PortContext) {
        self.wire.watch_time(port);
        self.read_frames(port);
        self.client.watch_time(port, &mut self.wire);
        self.server.watch_time(port);
        if !self.client.awaits_reply(port) {
            self.background.end(port.cx.now);
        }
        // A reply to the master must not meet the device's reply to us.
        if !self.client.awaits_reply(port)
            && let Some(left) = self.server.reply(port, &mut self.wire)
        {
            self.client.yield_to_master(port, left);
        }
        self.speak(port);
    }

    fn unsent(&mut self, port: &mut PortContext) {
        self.server.lose_reply(port);
    }

    fn conclude(&mut self, port: &mut PortContext, call: CallId, outcome: Outcome) {
        self.server.conclude(port, call, outcome);
    }

    fn late_answer(&mut self, port: &mut PortContext, call: CallId, reply: Vec<u8>) {
        if !self.server.late_answer(port, call, reply) {
            port.report_drop(FrameDrop::LateReply, None);
        }
    }

    fn follow_up(&mut self, port: &mut PortContext, first: CallId, call: Call) {
        self.server.follow_up(port, first, &call);
    }

    fn hold_commands(&mut self, until: Instant) {
        self.client.hold(until);
    }

    fn succeed(&mut self, old: &mut dyn Any) {
        if let Some(old) = old.downcast_mut::<Self>() {
            self.server.succeed(&mut old.server);
            self.master_heard = old.master_heard;
        }
    }

    fn stored(&mut self, port: &mut PortContext, input: SpoolInput) {
        self.server.stored(port, input);
    }

    fn master(&self) -> Option<MasterMeasurement> {
        self.server.measured()
    }

    fn wire(&mut self) -> Option<&mut Wire> {
        Some(&mut self.wire)
    }

    fn spool(&self) -> Option<&Spool> {
        self.server.spool.as_ref()
    }

    fn spool_mut(&mut self) -> Option<&mut Spool> {
        self.server.spool.as_mut()
    }
}
