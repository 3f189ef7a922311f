//! A bus of serial frames on which a master asks and one device replies.
//!
//! The port is symmetric. Its [`Server`] stands in for remote stations before a master on this
//! line, and its [`Client`] is a master on behalf of remote ones. This file hands each frame to
//! the one that it concerns, and decides which of them may speak. A port with `listen` has only
//! servers, one for each connection, and those are its [`TcpMasters`].

mod background;
mod client;
mod contention;
mod masters;
mod meter;
mod server;

use std::time::{Duration, Instant};

use background::Background;
use client::{Claim, Client};
use contention::{Contention, Risk, Turn};
pub use masters::TcpMasters;
use server::{Answerer, Estimate, Seat, Server};

use super::context::PortContext;
use super::handler::Handler;
use super::jobs::Jobs;
use super::line::{Line, LineUrgency, Loss, Traffic};
use super::series::{Sending, is_stale};
use crate::engine::call::{Call, CallId, Conclusion};
use crate::engine::event::{Direction, FrameDrop, MasterMeasurement};
use crate::engine::input_time::InputTime;
use crate::engine::interface::DriverInput;
use crate::protocol::{Flaw, Frame, Lead, Masters, Polled, Request};

/// How long a line counts as having another master after that master's last request.
const MASTER_MEMORY: Duration = Duration::from_secs(60);

pub struct PolledBus {
    rules: &'static dyn Polled,
    line: Line,
    server: Server,
    client: Client,
    contention: Contention,
    master_heard: Option<Instant>,
    background: Background,
}

impl PolledBus {
    pub fn new(line: Line, rules: &'static dyn Polled) -> Self {
        Self {
            rules,
            line,
            server: Server::new(rules, Seat::Line),
            client: Client::new(rules),
            contention: Contention::default(),
            master_heard: None,
            background: Background::default(),
        }
    }

    /// Takes over from a port that a reload has retired.
    pub fn succeed(&mut self, old: &mut Self) {
        self.server.succeed(&mut old.server);
        self.master_heard = old.master_heard;
    }

    /// No request of ours goes on the line before `until`.
    pub fn hold_requests(&mut self, until: Instant) {
        self.client.hold(until);
    }

    pub fn owed_until(&self) -> Option<Instant> {
        self.client.owed_until()
    }

    pub fn is_delivering_stored_write(&self) -> bool {
        self.client.is_delivering_stored_write()
    }

    pub fn is_unreachable(&self) -> bool {
        self.line.is_unreachable()
    }

    pub fn queued(&self) -> usize {
        self.client.jobs.queue.len()
    }

    pub fn measured_master(&self) -> Option<MasterMeasurement> {
        self.server.measured()
    }

    fn masters(&self, port: &PortContext) -> Masters {
        let heard = self.master_heard.is_some_and(|heard| port.cx.now < heard + MASTER_MEMORY);
        // With SLAVE+, the devices on the line are masters.
        if heard || port.config.has_spool() { Masters::Others } else { Masters::OnlyUs }
    }

    fn read_frames(&mut self, port: &mut PortContext) {
        while let Some(traffic) = self.line.next(port, self.client.due(self.masters(port))) {
            if let Traffic::Damaged(_) = traffic {
                self.client.note_damaged_reply();
            }
            match traffic {
                Traffic::Frame(Frame::Request(request), stamp, bytes) => self.take_request(port, request, stamp, bytes),
                Traffic::Frame(Frame::Reply(reply), stamp, bytes) => self.take_reply(port, &reply, stamp, bytes),
                Traffic::Lost(Loss::Ended) => self.hang_up(port),
                Traffic::Lost(Loss::NotMade) => self.client.jobs.refuse_all(port),
                Traffic::Damaged(Flaw::DamagedReply(_)) if self.client.awaited().is_some() => self.server.disturb(),
                // This may have been a master's request. With no reply due, that goes even for what looks like a reply,
                // since the damage may be in the very byte that tells the two apart.
                Traffic::Damaged(_) => {
                    self.server.mute();
                    if self.masters(port) == Masters::Others {
                        self.client.hear_damage(port);
                    }
                }
            }
        }
    }

    fn take_request(&mut self, port: &mut PortContext, request: Request, stamp: InputTime, bytes: Vec<u8>) {
        let send = Sending { end: stamp, took: self.line.timing.frame(Lead::Nothing, bytes.len()) };
        port.report_request(Direction::In, &request, bytes);
        port.learn_route(request.from, port.endpoint);
        self.master_heard = Some(port.cx.now);
        self.background.hear_master(port.cx.now.checked_sub(send.took).unwrap_or(port.cx.now));
        if is_stale(port, &request, stamp) {
            port.keep_back(FrameDrop::Stale, &request, None);
            self.server.pass_over(port, &request, stamp);
            return self.client.hear_routed_request(port);
        }
        let answerer = self.server.hear(port, &request, send);
        if self.client.wanted(port).is_some() && !self.client.wants_background(port) {
            self.contention.pass_over(port, self.server.turn_began(port));
        }
        match answerer {
            Answerer::Node => self.client.hear_routed_request(port),
            Answerer::Local => self.client.hear_local_request(port, request),
        }
    }

    fn take_reply(&mut self, port: &mut PortContext, reply: &[u8], stamp: InputTime, bytes: Vec<u8>) {
        let replier = self.rules.replier(reply);
        let station = replier.or_else(|| port.reported_address(self.client.awaited()?));
        port.report_reply(Direction::In, station, reply, bytes);
        port.learn_route(replier, port.endpoint);
        if self.line.format().may_be_a_last_byte(reply) && self.client.doubt_last_byte() {
            return port.report_drop(FrameDrop::WrongReply, station);
        }
        match self.client.hear_reply(port, &mut self.server.calls, reply, stamp) {
            Claim::Answer => self.contention.served(),
            Claim::Late => {}
            Claim::OtherMaster => _ = self.server.hear_reply(port, reply),
            Claim::None(reason) => {
                if !self.server.hear_reply(port, reply) {
                    port.report_drop(reason, station);
                }
            }
        }
    }

    /// Puts requests on the line for as long as its master leaves room.
    fn speak(&mut self, port: &mut PortContext) {
        while let Some(request) = self.client.wanted(port) {
            if self.client.wants_background(port) {
                return self.speak_in_background(port);
            }
            let risk = match self.server.last_request() {
                Some(masters) if self.rules.misleads_master(masters, request) => Risk::Misleads,
                Some(_) if self.server.is_for_node() && self.line.format().marks_requests() => Risk::None,
                _ => Risk::Collides,
            };
            let turn = self.contention.wait_for_turn(port, risk);
            let estimate = if turn == Turn::Ordinary { Estimate::Configured } else { Estimate::Measured };
            let listens_until = self.server.master_listens_until(port, estimate);
            let is_waiting = listens_until.is_some_and(|until| !port.cx.wait_until(until));
            if is_waiting {
                self.contention.pass_over(port, self.server.turn_began(port));
            }
            // A master's next send usually follows its timeout at once.
            let is_pause = listens_until.is_none_or(|until| port.cx.wait_until(until + port.timing.gap))
                && self.client.wait_for_masters_pause(port);
            let has_room = match turn {
                Turn::Ordinary | Turn::AnyPause => is_pause,
                Turn::BehindReply if risk == Risk::Misleads => is_pause || listens_until.is_none(),
                Turn::BehindReply => !is_waiting,
                Turn::DuringWait => is_pause || is_waiting,
            };
            if !(has_room && self.client.wait_until_ready(port) && self.line.wait_until_free(port, LineUrgency::Normal))
            {
                return;
            }
            self.client.send(port, &mut self.line);
            self.server.disturb();
            self.contention.sent(port, if is_pause { Turn::Ordinary } else { turn });
        }
    }

    /// Requests that no master waits for never press for a turn, and leave another master half of the line's time.
    fn speak_in_background(&mut self, port: &mut PortContext) {
        let is_shared = self.masters(port) == Masters::Others;
        let rest = is_shared.then(|| self.background.free_from(port.cx.now));
        let listens_until = self.server.master_listens_until(port, Estimate::Configured);
        let free_from = listens_until.map(|until| until + port.timing.gap).max(rest);
        if free_from.is_none_or(|from| port.cx.wait_until(from))
            && self.client.wait_for_masters_pause(port)
            && self.client.wait_until_ready(port)
            && self.line.wait_until_free(port, LineUrgency::Normal)
        {
            self.client.send(port, &mut self.line);
            self.server.disturb();
            self.background.begin(port.cx.now);
        }
    }
}

impl Handler for PolledBus {
    fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput) {
        self.line.hear(port, stamp, input);
        self.read_frames(port);
    }

    fn hang_up(&mut self, port: &mut PortContext) {
        self.line.hang_up(port.cx.now);
        self.server.lose_reply(port);
        self.client.hang_up(port);
    }

    fn advance(&mut self, port: &mut PortContext) {
        self.line.watch_time(port, self.client.due(self.masters(port)));
        self.read_frames(port);
        self.client.watch_time(port, &mut self.line);
        self.server.watch_time(port);
        if !self.client.awaits_reply(port) {
            self.background.end(port.cx.now);
        }
        // A reply to the master must not meet the device's reply to us.
        if !self.client.awaits_reply(port)
            && let Some(left) = self.server.reply(port, &mut self.line)
        {
            self.client.yield_to_master(port, left);
        }
        self.speak(port);
    }

    fn lines(&mut self) -> Vec<&mut Line> {
        vec![&mut self.line]
    }

    fn unsent(&mut self, port: &mut PortContext) {
        self.server.lose_reply(port);
    }

    fn jobs(&mut self) -> Option<&mut Jobs> {
        Some(&mut self.client.jobs)
    }

    fn conclude(&mut self, port: &mut PortContext, conclusion: Conclusion) {
        self.server.conclude(port, &conclusion);
    }

    fn follow_up(&mut self, port: &mut PortContext, first: CallId, call: Call) {
        self.server.follow_up(port, first, &call);
    }
}
