//! Another node: the paths to it, and the requests that run each way.

mod identity;

use std::time::{Duration, Instant};

use super::action::Action;
use super::clock::{Meeting, PeerClock};
use super::copies::Copies;
use super::handling::{Handling, Subject, Urgency};
use super::id_conflict::{Claim, IdConflict};
use super::introduction::Introduction;
use super::link::Link;
use super::management::Management;
use super::outbound::Outbound;
use super::path::{Demand, Path};
use super::paths::Paths;
use super::requester::Requester;
use super::responder::{Arrived, Responder};
use super::support::Support;
use crate::config::{Access, PeerConfig, Role};
use crate::engine::call::{Call, CallId, Destination, EndpointId};
use crate::engine::context::Context;
use crate::engine::event::{Event, PacketDrop, PathRole, PeerEvent};
use crate::engine::interface::{DriverId, Flow, Output, Refusal, Verdict};
use crate::engine::snapshot::{Health, PeerSnapshot};
use crate::engine::ticket::Ticket;
use crate::wire::link::note::Note;
use crate::wire::link::{
    Class, Failure, Feature, HealthReport, Message, Outcome, Reply, Request, Signal, Stamp, Target,
};

/// With traffic but no pings, the peer's clock is read this often, so that drift costs little of a request's life.
const CLOCK_REFRESH: Duration = Duration::from_secs(600);
/// The same at one of two centres, where a site orders the writes of both by that clock. A radio cannot afford it.
const PAIRED_CLOCK_REFRESH: Duration = Duration::from_secs(30);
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
    id_conflict: IdConflict,
    heard: Option<Instant>,
    introduction: Introduction,
    requester: Requester,
    responder: Responder,
    /// The operator's pings that have had no answer yet.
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
            id_conflict: IdConflict::default(),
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
            None => cx.finish(call.id, EndpointId::Peer(self.clock.id), Outcome::Failed(Failure::NoRoute)),
        }
    }

    pub fn cancel(&mut self, out: &mut Outbound, call: CallId) {
        self.requester.cancel(out, call);
    }

    pub fn conclude(&mut self, out: &mut Outbound, call: CallId, outcome: Outcome) {
        if let Some((role, class, reply)) = self.responder.conclude(out.cx.now, call, outcome) {
            self.reply(out, role, class, reply);
        }
    }

    /// Sends the reply to a request of `class`.
    fn reply(&mut self, out: &mut Outbound, role: PathRole, class: Class, reply: Reply) {
        let (copies, message) = (Copies::of(class, reply.send), Message::Reply(reply));
        let handling = Handling { copies, ..Handling::of(&message, out.us, self.clock.id) };
        self.paths.get_mut(role).send_with(out, &self.clock, handling, message);
    }

    pub fn send(&mut self, out: &mut Outbound, role: PathRole, message: Message) {
        self.paths.get_mut(role).send(out, &self.clock, message);
    }

    /// Sends `note` once, if the peer is up and can read it.
    pub fn tell(&mut self, out: &mut Outbound, note: Note) {
        if self.health == Health::Up && self.has(Feature::Notes) {
            self.send(out, self.paths.active().role, Message::Signal(Signal::Note(note)));
        }
    }

    pub fn ping(&mut self, out: &mut Outbound, ticket: Ticket) {
        if self.pings.len() == MAX_PINGS {
            return out.cx.outputs.push_back(Output::Verdict(ticket, Verdict::Refused(Refusal::Busy)));
        }
        let stamp = self.paths.active_mut().ping(out, &self.clock, Urgency::Request);
        self.pings.push(Ping { ticket, stamp, left: out.cx.now, until: out.cx.now + PING_LEAVES_WITHIN });
    }

    /// A question on path `role` has begun to leave.
    pub fn note_departure(&mut self, out: &mut Outbound, role: PathRole, subject: Subject) {
        let (now, path) = (out.cx.now, self.paths.get_mut(role));
        path.note_departure(out, subject);
        match subject {
            Subject::Request(id) => self.requester.note_departure(now, role, id),
            Subject::ManagementQuestion(id) => self.management.note_departure(now, id),
            Subject::Introduction => self.introduction.note_departure(out, path),
            Subject::Ping(_, millis) => {
                for ping in self.pings.iter_mut().filter(|ping| ping.stamp.millis == millis) {
                    (ping.left, ping.until) = (now, now + PING_PATIENCE.max(2 * path.timeout(out, [0, 0])));
                }
            }
            _ => {}
        }
    }

    /// Expects an answer to a relayed question that has just left for this neighbour.
    pub fn expect_onward(&mut self, out: &mut Outbound) {
        let onward = ONWARD.max(self.least_keepalive());
        if let Some(path) = self.paths.best(|path| path.hop().is_some()) {
            path.expect_onward(out.cx.now, out.cx.now + path.timeout(out, [0, 0]) + onward);
        }
    }

    /// Tells each radio that reaches the peer what the peer's introduction has said.
    fn share_support(&self, out: &mut Outbound) {
        for hop in self.paths.iter().filter_map(Path::hop) {
            if let Some(radio) = out.links.get_mut(&hop.link).and_then(Link::radio_mut) {
                radio.introduce(self.clock.id, self.introduction.support(Feature::Turns), self.least_keepalive());
            }
        }
    }

    /// Says goodbye and ends what is open, because the peer leaves the config or this node stops.
    pub fn say_goodbye(&mut self, out: &mut Outbound) {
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
        self.paths.get_mut(role).hear(now);
    }

    pub fn hear_answer(&mut self, out: &mut Outbound, role: PathRole) {
        let now = out.cx.now;
        self.hear(now, role);
        self.paths.get_mut(role).withdraw_probe(out, &self.clock);
        if self.paths.get_mut(role).hear_answer(now) && role == self.paths.active().role {
            self.requester.hurry(now);
        }
    }

    /// Sends to `source` from now on, because the newest packet on path `role` has come from there.
    pub fn follow(&mut self, out: &mut Outbound, role: PathRole, source: Option<Flow>) {
        let Some((hop, flow)) = self.paths.get_mut(role).hop_mut().zip(source) else { return };
        let before = hop.address.flow.replace(flow);
        if before != source
            && hop.address.dials_in()
            && let Some(link) = out.links.get(&hop.link)
        {
            out.cx.outputs.push_back(Output::Remember(link.config.name.clone(), self.clock.id, flow));
        }
        if before.is_some_and(|before| before.remote != flow.remote) {
            self.report(out.cx, PeerEvent::Moved(flow.remote));
        }
    }

    /// Tries `flow` for a peer that dials in, because an earlier run of this node last heard it there.
    pub fn restore_address(&mut self, now: Instant, link: DriverId, flow: Flow) {
        for path in self.paths.iter_mut() {
            if let Some(hop) = path.hop_mut().filter(|hop| hop.link == link && hop.address.dials_in()) {
                hop.address.flow.get_or_insert(flow);
                path.hurry(now);
            }
        }
    }

    /// Sends a ping on path `role`, unless the last one is too recent.
    pub fn ping_unless_recent(&mut self, out: &mut Outbound, role: PathRole) {
        self.paths.get_mut(role).ping_unless_recent(out, &self.clock);
    }

    /// Acts on a message from the peer's current run, or on a ping or pong from any run.
    pub fn take(&mut self, out: &mut Outbound, role: PathRole, message: Message) -> Result<(), PacketDrop> {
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
            Message::Signal(Signal::Note(note)) => self.report(out.cx, PeerEvent::Noted(note)),
            Message::Signal(Signal::Config(digest)) => {
                let noted = self.management.announcement.hear(digest);
                self.send(out, role, Message::Signal(noted));
            }
            Message::Request(request) => self.take_request(out, role, request)?,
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
            self.ping_unless_recent(out, role);
        }
        Ok(())
    }

    fn take_ping(&mut self, out: &mut Outbound, role: PathRole, echo: Stamp) {
        // Our ping goes first, so that we know the peer's run by the time its requests come.
        if !self.clock.observe(echo, out.cx.now) {
            self.ping_unless_recent(out, role);
        }
        self.send(out, role, Message::Signal(Signal::Pong { stamp: self.clock.stamp(out.cx.now), echo }));
    }

    fn take_pong(&mut self, out: &mut Outbound, role: PathRole, stamp: Stamp, echo: Stamp) -> Result<(), PacketDrop> {
        let now = out.cx.now;
        let challenged = self.clock.moment_of(now, echo).ok_or(PacketDrop::StaleEpoch)?;
        self.clock.correct(now, stamp, challenged);
        self.meet(out, Claim { meeting: Meeting { stamp, heard: now, challenged }, role, source: None })?;
        self.paths.get_mut(role).measure_pong(out, echo, challenged);
        for ping in self.pings.extract_if(.., |ping| ping.stamp == echo) {
            let took = now.saturating_duration_since(ping.left);
            out.cx.outputs.push_back(Output::Verdict(ping.ticket, Verdict::Pong(Some(took))));
        }
        Ok(())
    }

    fn take_request(&mut self, out: &mut Outbound, role: PathRole, request: Request) -> Result<(), PacketDrop> {
        if let Some(reply) = self.introduction.hear_request(out, &request) {
            out.withdraw(out.tag(self.clock.id, Subject::Introduction));
            self.send(out, role, Message::Reply(reply));
            return Ok(());
        }
        let (at, class) = (out.cx.now, request.class);
        let destination = match request.target {
            Target::Device(address) => Some(Destination::Device(address)),
            Target::Everyone => Some(Destination::Everyone),
            Target::Cache => Some(Destination::CacheOf(self.clock.id)),
            Target::OriginOf(id) => self.requester.calls.call_of(request.bus, id).map(Destination::OriginOf),
        };
        let expires = request.deadline.left(self.clock.stamp(at).millis).map(|left| at + left);
        let heard = self.responder.hear(out.cx, Arrived { request, destination, path: role, at, expires });
        match heard {
            Ok(None) => {}
            Ok(Some(Message::Reply(reply))) => self.reply(out, role, class, reply),
            Ok(Some(answer)) => self.send(out, role, answer),
            // The peer may have a poor idea of our clock, which a ping corrects.
            Err(PacketDrop::Expired) => {
                self.ping_unless_recent(out, role);
                return Err(PacketDrop::Expired);
            }
            Err(reason) => return Err(reason),
        }
        Ok(())
    }

    fn take_answer(&mut self, out: &mut Outbound, role: PathRole, answer: Message) {
        let path = self.paths.get_mut(role);
        match answer {
            Message::Reply(reply) => {
                self.introduction.hear_reply(&reply);
                self.requester.hear_reply(out, path, reply);
            }
            Message::Signal(Signal::Working(id, send)) => self.requester.hear_working(out, path, id, send),
            Message::Signal(Signal::Health(report)) => self.report = Some((report, out.cx.now)),
            Message::Signal(Signal::ConfigNoted(digest)) => self.management.announcement.hear_noted(digest),
            _ => return,
        }
        self.hear_answer(out, role);
    }
}

/// Time passing.
impl Peer {
    /// Does all that is due for the peer. `reports` is how often to ask for its health report.
    pub fn advance(&mut self, out: &mut Outbound, reports: Option<Duration>) {
        let now = out.cx.now;
        self.share_support(out);
        self.paths.judge(out);
        self.settle_identity(out);
        self.choose_path(out);
        let mut path = (self.health == Health::Up).then(|| self.paths.active_mut());
        let demand = self.requester.screen(out, &self.clock, &self.introduction);
        self.requester.advance(out, &self.clock, &self.introduction, path.as_deref_mut());
        self.management.advance(out, &self.clock, path.as_deref_mut(), self.introduction.support(Feature::Management));
        self.management.announcement.advance(out, &self.clock, path.as_deref_mut(), &self.introduction);
        let demand = demand.max(self.management.demand());
        let is_busy = self.requester.len() > 0 || demand == Demand::Waiting;
        if let Some(path) = path {
            self.introduction.advance(out, &self.clock, path, demand, || self.requester.new_id());
            let is_paired = out.cx.routes.pairs.role != Role::Unpaired && !path.is_shared(out);
            let refresh = if is_paired { PAIRED_CLOCK_REFRESH } else { CLOCK_REFRESH };
            if is_busy && self.clock.refreshed().is_some_and(|refreshed| now >= refreshed + refresh) {
                path.ping_unless_recent(out, &self.clock);
            }
            if let Some(interval) = reports
                && self.report_asked.is_none_or(|asked| out.cx.wait_until(asked + interval))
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
        let unanswered: Vec<_> = self.pings.extract_if(.., |ping| out.cx.wait_until(ping.until)).collect();
        out.cx.outputs.extend(unanswered.into_iter().map(|ping| Output::Verdict(ping.ticket, Verdict::Pong(None))));
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.introduction.support(feature) == Support::Present
    }

    /// The shortest `keepalive` that the peer's duty cycle leaves room for.
    pub fn least_keepalive(&self) -> Duration {
        self.introduction.least_keepalive()
    }

    /// Has the peer searched for more often, because a packet that was to be relayed to it has found no path.
    pub fn note_unrelayed(&mut self, now: Instant) {
        self.wanted_until = Some(now + WANTED_FOR);
    }

    fn choose_path(&mut self, out: &mut Outbound) {
        let switched = self.paths.choose();
        let health = self.paths.active().fitness().map_or(Health::Down, |_| Health::Up);
        if health != self.health {
            out.cx.routes.pairs.note_health(out.cx.now, self.clock.id, health);
        }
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
            address: hop.and_then(|hop| hop.address.current()),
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
