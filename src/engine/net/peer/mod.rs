//! Another node: the paths to it, and the requests that run each way.

mod identity;

use std::time::{Duration, Instant};

use super::clock::{Meeting, PeerClock};
use super::handling::{Subject, Urgency};
use super::introduction::Introduction;
use super::link::Link;
use super::management::Management;
use super::outbound::{Action, Outbound};
use super::path::{Demand, Path};
use super::paths::Paths;
use super::requester::Requester;
use super::responder::{Arrived, Responder};
use super::twins::{Claim, Twins};
use crate::config::{Access, PeerConfig};
use crate::engine::call::{Call, CallId, Destination, Endpoint, Step};
use crate::engine::context::Context;
use crate::engine::timers::Part;
use crate::engine::{
    DeviceId, DuplicateDetection, Event, Flow, Health, Output, PacketDrop, PathRole, PeerEvent, PeerSnapshot, Refusal,
    Ticket, Verdict,
};
use crate::wire::link::{Failure, Feature, HealthReport, Message, Outcome, Request, Signal, Stamp, Target};

/// With traffic but no pings, the peer's clock is read this often, so that drift costs little of a request's life.
const CLOCK_REFRESH: Duration = Duration::from_secs(600);
const WANTED_FOR: Duration = Duration::from_secs(2);
const PING_PATIENCE: Duration = Duration::from_secs(2);
const PING_LEAVES_WITHIN: Duration = Duration::from_secs(30);
/// What is allowed for the rest of a relayed packet's way before the neighbour is asked whether it is there.
const ONWARD: Duration = Duration::from_secs(1);
const MAX_PINGS: usize = 64;

pub struct Peer {
    pub clock: PeerClock,
    pub paths: Paths,
    pub access: Access,
    pub management: Management,
    /// Until when packets that this node relays count as waiting for the peer.
    wanted_until: Option<Instant>,
    health: Health,
    went_down: Instant,
    twins: Twins,
    heard: Option<Instant>,
    introduction: Introduction,
    requester: Requester,
    responder: Responder,
    /// The operator's.
    pings: Vec<Ping>,
    report: Option<(HealthReport, Instant)>,
    report_asked: Option<Instant>,
}

struct Ping {
    ticket: Ticket,
    stamp: Stamp,
    left: Instant,
    until: Instant,
}

/// Calls.
impl Peer {
    pub fn new(cx: &mut Context, config: &PeerConfig, paths: Paths) -> Self {
        Self {
            clock: PeerClock::new(cx, config.id, config.name.clone()),
            paths,
            access: config.access,
            management: Management::new(config),
            wanted_until: None,
            health: Health::Down,
            went_down: cx.now,
            twins: Twins::default(),
            heard: None,
            introduction: Introduction::default(),
            requester: Requester::new(config.id),
            responder: Responder::new(config.id),
            pings: Vec::new(),
            report: None,
            report_asked: None,
        }
    }

    pub fn serve(&mut self, cx: &mut Context, call: Call) {
        let target = match call.destination {
            Destination::Device(address) => Some(Target::Device(address)),
            Destination::Everyone => Some(Target::Everyone),
            Destination::CacheOf(_) => Some(Target::Cache),
            Destination::OriginOf(earlier) => self.responder.calls.request_of(call.bus, earlier).map(Target::OriginOf),
        };
        match target {
            Some(target) => self.requester.push(cx, call, target),
            None => cx.steps.push_back(Step::Finish(
                call.id,
                Endpoint::Peer(self.clock.id),
                Outcome::Failed(Failure::NoRoute),
            )),
        }
    }

    /// Whether `call` is open, and none of its sends has begun to leave.
    pub fn has_yet_to_send(&self, call: CallId) -> bool {
        self.requester.has_yet_to_send(call)
    }

    pub fn cancel(&mut self, out: &mut Outbound, call: CallId) {
        self.requester.cancel(out, call);
    }

    pub fn conclude(&mut self, out: &mut Outbound, call: CallId, outcome: Outcome) {
        if let Some((role, reply)) = self.responder.conclude(out.cx.now, call, outcome) {
            self.send(out, role, reply);
        }
    }

    pub fn send(&mut self, out: &mut Outbound, role: PathRole, message: Message) {
        self.paths.get(role).send(out, &self.clock, message);
    }

    pub fn ping(&mut self, out: &mut Outbound, ticket: Ticket) {
        if self.pings.len() == MAX_PINGS {
            return out.cx.outputs.push_back(Output::Verdict(ticket, Verdict::Refused(Refusal::Busy)));
        }
        let stamp = self.paths.active_mut().ping(out, &self.clock, Urgency::Request);
        self.pings.push(Ping { ticket, stamp, left: out.cx.now, until: out.cx.now + PING_LEAVES_WITHIN });
    }

    /// A question on path `role` has begun to leave.
    pub fn left(&mut self, out: &mut Outbound, role: PathRole, subject: Subject) {
        let (now, path) = (out.cx.now, self.paths.get(role));
        path.left(out, subject);
        match subject {
            Subject::Request(id) => self.requester.left(now, role, id),
            Subject::ManagementQuestion(id) => self.management.left(now, id),
            Subject::Introduction => self.introduction.left(out, path),
            Subject::Ping(_, millis) => {
                for ping in self.pings.iter_mut().filter(|ping| ping.stamp.millis == millis) {
                    (ping.left, ping.until) = (now, now + PING_PATIENCE.max(2 * path.timeout(out, [0, 0])));
                }
            }
            _ => {}
        }
    }

    /// A question has left through this peer, or for it in another's name.
    pub fn expect_onward(&mut self, out: &mut Outbound) {
        let onward = ONWARD.max(self.least_keepalive());
        if let Some(path) = self.paths.best(|path| path.hop().is_some()) {
            path.expect_onward(out.cx.now, out.cx.now + path.timeout(out, [0, 0]) + onward);
        }
    }

    /// Tells the radios that the peer is on what it understands.
    fn share_support(&self, out: &mut Outbound) {
        for hop in self.paths.iter().filter_map(Path::hop) {
            if let Some(radio) = out.links.get_mut(&hop.link).and_then(Link::radio_mut) {
                radio.introduce(self.clock.id, &self.introduction);
            }
        }
    }

    /// The peer leaves the config, or this node stops.
    pub fn take_leave(&mut self, out: &mut Outbound) {
        for path in self.paths.iter_mut().filter(|path| path.fitness().is_some()) {
            path.send(out, &self.clock, Message::Signal(Signal::Goodbye));
        }
        self.management.interrupt(out.cx);
        out.cx.outputs.extend(self.pings.drain(..).map(|ping| Output::Verdict(ping.ticket, Verdict::Pong(None))));
    }
}

/// What arrives.
impl Peer {
    pub fn hear(&mut self, now: Instant, role: PathRole) {
        self.heard = Some(now);
        self.paths.get(role).hear(now);
    }

    pub fn hear_answer(&mut self, out: &mut Outbound, role: PathRole) {
        let now = out.cx.now;
        self.hear(now, role);
        self.paths.get(role).withdraw_probe(out, &self.clock);
        if self.paths.get(role).hear_answer(now) && role == self.paths.active().role {
            self.requester.hurry(now);
        }
    }

    /// A fresh packet on path `role` has come from `source`.
    pub fn follow(&mut self, out: &mut Outbound, role: PathRole, source: Option<Flow>) {
        let Some((hop, flow)) = self.paths.get(role).hop_mut().zip(source) else { return };
        let before = hop.whereabouts.flow.replace(flow);
        if before != source
            && hop.whereabouts.dials_in()
            && let Some(link) = out.links.get(&hop.link)
        {
            out.cx.outputs.push_back(Output::Remember(link.config.name.clone(), self.clock.id, flow));
        }
        if before.is_some_and(|before| before.remote != flow.remote) {
            self.report(out.cx, PeerEvent::Moved(flow.remote));
        }
    }

    /// An earlier run of this node last heard the peer in `flow`.
    pub fn recall(&mut self, now: Instant, link: DeviceId, flow: Flow) {
        for path in self.paths.iter_mut() {
            if let Some(hop) = path.hop_mut().filter(|hop| hop.link == link && hop.whereabouts.dials_in()) {
                hop.whereabouts.flow.get_or_insert(flow);
                path.hurry(now);
            }
        }
    }

    /// Pings on path `role`, unless it has just done so.
    pub fn nudge(&mut self, out: &mut Outbound, role: PathRole) {
        self.paths.get(role).nudge(out, &self.clock);
    }

    /// A message from the peer's current run, or a ping or pong from any.
    pub fn take(
        &mut self,
        out: &mut Outbound,
        role: PathRole,
        message: Message,
        detection: DuplicateDetection,
    ) -> Result<(), PacketDrop> {
        let now = out.cx.now;
        self.hear(now, role);
        match message {
            Message::Signal(Signal::Ping(stamp)) => self.take_ping(out, role, stamp),
            Message::Signal(Signal::Pong { stamp, echo }) => self.take_pong(out, role, stamp, echo)?,
            Message::Signal(Signal::Goodbye) => {
                self.paths.iter_mut().for_each(|path| path.start_over(now));
                return Ok(());
            }
            Message::Signal(Signal::Cancel(id)) => self.responder.hear_cancel(out.cx, id),
            Message::Signal(Signal::AskHealth) => out.actions.push_back(Action::Report(self.clock.id, role)),
            Message::Request(request) => self.take_request(out, role, request, detection)?,
            Message::Management(packet) => {
                if packet.is_answer() {
                    self.hear_answer(out, role);
                }
                if let Some(answer) = self.management.hear(out, &self.clock, packet) {
                    self.send(out, role, Message::Management(answer));
                }
            }
            answer => self.take_answer(out, role, answer),
        }
        self.share_support(out);
        if self.paths.get(role).fitness().is_none() {
            self.nudge(out, role);
        }
        Ok(())
    }

    fn take_ping(&mut self, out: &mut Outbound, role: PathRole, echo: Stamp) {
        // Our ping goes first, so that we know the peer's run by the time its requests come.
        if !self.clock.observe(echo, out.cx.now) {
            self.nudge(out, role);
        }
        self.send(out, role, Message::Signal(Signal::Pong { stamp: self.clock.stamp(out.cx.now), echo }));
    }

    fn take_pong(&mut self, out: &mut Outbound, role: PathRole, stamp: Stamp, echo: Stamp) -> Result<(), PacketDrop> {
        let now = out.cx.now;
        let challenged = self.clock.moment_of(now, echo).ok_or(PacketDrop::StaleEpoch)?;
        self.clock.check(now, stamp, challenged);
        self.meet(out, Claim { meeting: Meeting { stamp, heard: now, challenged }, role, source: None })?;
        self.paths.get(role).measure_pong(out, echo, challenged);
        for ping in self.pings.extract_if(.., |ping| ping.stamp == echo) {
            let took = now.saturating_duration_since(ping.left);
            out.cx.outputs.push_back(Output::Verdict(ping.ticket, Verdict::Pong(Some(took))));
        }
        Ok(())
    }

    fn take_request(
        &mut self,
        out: &mut Outbound,
        role: PathRole,
        request: Request,
        detection: DuplicateDetection,
    ) -> Result<(), PacketDrop> {
        if let Some(reply) = self.introduction.hear_request(out, &request) {
            out.withdraw(out.tag(self.clock.id, Subject::Introduction));
            self.send(out, role, Message::Reply(reply));
            return Ok(());
        }
        let at = out.cx.now;
        let destination = match request.target {
            Target::Device(address) => Some(Destination::Device(address)),
            Target::Everyone => Some(Destination::Everyone),
            Target::Cache => Some(Destination::CacheOf(self.clock.id)),
            Target::OriginOf(id) => self.requester.calls.call_of(request.bus, id).map(Destination::OriginOf),
        };
        let expires = request.deadline.left(self.clock.stamp(at).millis).map(|left| at + left);
        let heard = self.responder.hear(out.cx, Arrived { request, destination, path: role, at, expires }, detection);
        match heard {
            Ok(None) => {}
            Ok(Some(answer)) => self.send(out, role, answer),
            // The peer may have a poor idea of our clock, which a ping corrects.
            Err(PacketDrop::Expired) => {
                self.nudge(out, role);
                return Err(PacketDrop::Expired);
            }
            Err(reason) => return Err(reason),
        }
        Ok(())
    }

    fn take_answer(&mut self, out: &mut Outbound, role: PathRole, answer: Message) {
        let path = self.paths.get(role);
        match answer {
            Message::Reply(reply) => {
                self.introduction.hear_reply(&reply);
                self.requester.hear_reply(out, path, reply);
            }
            Message::Signal(Signal::Working(id, send)) => self.requester.hear_working(out, path, id, send),
            Message::Signal(Signal::Health(report)) => self.report = Some((report, out.cx.now)),
            _ => return,
        }
        self.hear_answer(out, role);
    }
}

/// Time passing.
impl Peer {
    /// `reports` is how often to ask for the peer's health report.
    pub fn advance(&mut self, out: &mut Outbound, reports: Option<Duration>) {
        let now = out.cx.now;
        self.share_support(out);
        self.paths.judge(out);
        self.settle_identity(out);
        self.choose_path(out);
        let mut path = (self.health == Health::Up).then(|| self.paths.active_mut());
        let demand = self.requester.screen(out, &self.clock, &self.introduction);
        let outputs = out.cx.outputs.len();
        self.requester.advance(out, &self.clock, &self.introduction, path.as_deref_mut());
        if out.cx.outputs.len() > outputs {
            // The request leaves first. The second advance sees to the rest, and to the moments that it waits for.
            return out.cx.timers.wake(Part::Peer(self.clock.id));
        }
        self.management.advance(out, &self.clock, path.as_deref_mut(), self.introduction.support(Feature::Management));
        let demand = demand.max(self.management.demand());
        let is_busy = self.requester.len() > 0 || demand == Demand::Waiting;
        if let Some(path) = path {
            self.introduction.advance(out, &self.clock, path, demand, || self.requester.new_id());
            if is_busy && self.clock.refreshed().is_some_and(|refreshed| now >= refreshed + CLOCK_REFRESH) {
                path.nudge(out, &self.clock);
            }
            if let Some(interval) = reports
                && self.report_asked.is_none_or(|asked| out.cx.reached(asked + interval))
            {
                path.send(out, &self.clock, Message::Signal(Signal::AskHealth));
                self.report_asked = Some(now);
                out.cx.wake_at(now + interval);
            }
        }
        let is_wanted = is_busy || self.wanted_until.is_some_and(|until| now < until);
        for path in self.paths.iter_mut() {
            let is_needed = is_wanted && (path.role == PathRole::Main || self.health == Health::Down);
            path.probe(out, &self.clock, if is_needed { Demand::Waiting } else { Demand::Idle });
        }
        let unanswered: Vec<_> = self.pings.extract_if(.., |ping| out.cx.reached(ping.until)).collect();
        out.cx.outputs.extend(unanswered.into_iter().map(|ping| Output::Verdict(ping.ticket, Verdict::Pong(None))));
    }

    /// The shortest `keepalive` that the peer's duty cycle leaves room for.
    pub fn least_keepalive(&self) -> Duration {
        self.introduction.least_keepalive()
    }

    /// A packet that is relayed through the peer has found no path to it.
    pub fn miss(&mut self, now: Instant) {
        self.wanted_until = Some(now + WANTED_FOR);
    }

    fn choose_path(&mut self, out: &mut Outbound) {
        let switched = self.paths.choose();
        let health = self.paths.active().fitness().map_or(Health::Down, |_| Health::Up);
        match (std::mem::replace(&mut self.health, health), health) {
            (Health::Down, Health::Up) => {
                self.report(out.cx, PeerEvent::Up);
                out.actions.push_back(Action::Reached(self.clock.id));
            }
            (Health::Up, Health::Down) => {
                self.went_down = out.cx.now;
                self.report(out.cx, PeerEvent::Down);
            }
            _ => {}
        }
        if let Some(role) = switched {
            self.report(out.cx, PeerEvent::Switched(role));
            self.requester.hurry(out.cx.now);
        }
    }

    fn report(&self, cx: &mut Context, event: PeerEvent) {
        cx.events.push_back(Event::Peer(self.clock.name.clone(), event));
    }

    pub fn state(&self, now: Instant) -> PeerSnapshot {
        let path = self.paths.active();
        let hop = path.hop();
        PeerSnapshot {
            id: self.clock.id,
            name: self.clock.name.clone(),
            health: self.health,
            paths: self.paths.health(),
            path: path.role,
            address: hop.and_then(|hop| hop.whereabouts.address()),
            round_trip: path.round_trip(),
            loss: hop.map_or(0.0, |hop| hop.loss()),
            silent_for: self.heard.map(|heard| now.saturating_duration_since(heard)),
            queued: self.requester.len(),
            signal: None,
            abilities: self.introduction.abilities(),
            report: self.report.map(|(report, at)| (report, now.saturating_duration_since(at))),
        }
    }
}
