//! Another node: the paths to it, and the requests that run each way.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::answering::{Answering, Arrived};
use super::asking::Asking;
use super::clock::{Acquaintance, Recognition};
use super::path::{Demand, Fitness, Path};
use super::post::{Errand, Post, Urgency};
use crate::config::PeerConfig;
use crate::engine::call::{Aim, Call, CallId, Place, Step};
use crate::engine::context::Context;
use crate::engine::{
    DuplicateDetection, Event, Health, Output, PacketDrop, PathRole, PeerEvent, PeerState, Refusal, Ticket, Verdict,
};
use crate::wire::link::{Failure, HealthReport, Message, Outcome, Request, Signal, Stamp, Target};

/// With traffic but no pings, the peer's clock is read this often, so that drift costs little of a request's life.
const CLOCK_REFRESH: Duration = Duration::from_secs(600);
const PING_PATIENCE: Duration = Duration::from_secs(2);
const MAX_PINGS: usize = 64;

pub struct Peer {
    pub who: Acquaintance,
    /// The main path, then the backup.
    pub paths: Vec<Path>,
    /// The path that requests take; the last one that did, while the peer is down.
    active: PathRole,
    health: Health,
    heard: Option<Instant>,
    asking: Asking,
    answering: Answering,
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
    pub fn new(cx: &mut Context, config: &PeerConfig) -> Self {
        Self {
            who: Acquaintance::new(cx, config.id, config.name.clone()),
            paths: Vec::new(),
            active: PathRole::Main,
            health: Health::Down,
            heard: None,
            asking: Asking::new(config.id),
            answering: Answering::new(config.id),
            pings: Vec::new(),
            report: None,
            report_asked: None,
        }
    }

    pub fn serve(&mut self, cx: &mut Context, call: Call) {
        let target = match call.aim {
            Aim::Device(address) => Some(Target::Device(address)),
            Aim::Everyone => Some(Target::Everyone),
            Aim::Asker(asker) => self.answering.request_of(asker).map(Target::Asker),
        };
        match target {
            Some(target) => self.asking.push(cx, call, target),
            None => {
                cx.steps.push_back(Step::Finish(call.id, Place::Peer(self.who.id), Outcome::Failed(Failure::NoRoute)))
            }
        }
    }

    pub fn cancel(&mut self, post: &mut Post, call: CallId) {
        self.asking.cancel(post, call);
    }

    pub fn conclude(&mut self, post: &mut Post, call: CallId, outcome: Outcome) {
        if let Some((role, reply)) = self.answering.conclude(post.cx.now, call, outcome) {
            self.send(post, role, reply);
        }
    }

    pub fn send(&mut self, post: &mut Post, role: PathRole, message: Message) {
        if let Some(path) = self.paths.get_mut(role as usize) {
            path.send(post, &self.who, message);
        }
    }

    pub fn ping(&mut self, post: &mut Post, ticket: Ticket) {
        if self.pings.len() == MAX_PINGS {
            return post.cx.outputs.push_back(Output::Verdict(ticket, Verdict::Refused(Refusal::Busy)));
        }
        let Some(path) = self.paths.get_mut(self.active as usize) else { return };
        let (stamp, left) = path.ping(post, &self.who, Urgency::Request);
        self.pings.push(Ping { ticket, stamp, left, until: left + PING_PATIENCE.max(2 * path.timeout(post, [0, 0])) });
    }

    /// The peer leaves the config, or this node stops.
    pub fn take_leave(&mut self, post: &mut Post) {
        for path in self.paths.iter_mut().filter(|path| path.fitness().is_some()) {
            path.send(post, &self.who, Message::Signal(Signal::Goodbye));
        }
        post.cx.outputs.extend(self.pings.drain(..).map(|ping| Output::Verdict(ping.ticket, Verdict::Pong(None))));
    }
}

/// What arrives.
impl Peer {
    /// A handshake or a pong on path `role` proves that the run which made `stamp` was alive after `challenged`.
    pub fn meet(
        &mut self,
        post: &mut Post,
        role: PathRole,
        stamp: Stamp,
        heard: Instant,
        challenged: Instant,
    ) -> Result<(), PacketDrop> {
        let recognition = self.who.meet(post.cx.now, stamp, heard, challenged);
        for hop in self.paths.iter_mut().filter_map(Path::hop_mut) {
            hop.sessions.keep_only(self.who.remote_epoch());
        }
        match recognition {
            Recognition::Stale => return Err(PacketDrop::StaleEpoch),
            Recognition::Known | Recognition::First => {}
            Recognition::Restarted { by } => {
                self.report(post.cx, PeerEvent::Restarted);
                self.asking.peer_restarted(post, by);
                self.answering.peer_restarted(post.cx);
                for path in &mut self.paths {
                    path.start_over(post.cx.now);
                }
            }
        }
        self.hear_answer(post.cx.now, role);
        Ok(())
    }

    pub fn hear(&mut self, now: Instant, role: PathRole) {
        self.heard = Some(now);
        if let Some(path) = self.paths.get_mut(role as usize) {
            path.hear(now);
        }
    }

    pub fn hear_answer(&mut self, now: Instant, role: PathRole) {
        self.hear(now, role);
        if self.paths.get_mut(role as usize).is_some_and(|path| path.hear_answer(now)) && role == self.active {
            self.asking.hurry(now);
        }
    }

    pub fn follow(&mut self, cx: &mut Context, role: PathRole, source: Option<SocketAddr>) {
        if let Some((hop, source)) = self.paths.get_mut(role as usize).and_then(Path::hop_mut).zip(source)
            && hop.address.replace(source).is_some_and(|before| before != source)
        {
            self.report(cx, PeerEvent::Moved(source));
        }
    }

    /// Pings on path `role`, unless it has just done so.
    pub fn nudge(&mut self, post: &mut Post, role: PathRole) {
        if let Some(path) = self.paths.get_mut(role as usize) {
            path.nudge(post, &self.who);
        }
    }

    /// A message from the peer's current run, or a ping or pong from any.
    pub fn take(
        &mut self,
        post: &mut Post,
        role: PathRole,
        message: Message,
        detection: DuplicateDetection,
    ) -> Result<(), PacketDrop> {
        let now = post.cx.now;
        self.hear(now, role);
        match message {
            Message::Signal(Signal::Ping(stamp)) => self.take_ping(post, role, stamp),
            Message::Signal(Signal::Pong { stamp, echo }) => self.take_pong(post, role, stamp, echo)?,
            Message::Signal(Signal::Goodbye) => {
                self.paths.iter_mut().for_each(|path| path.start_over(now));
                return Ok(());
            }
            Message::Signal(Signal::Cancel(id)) => self.answering.hear_cancel(post.cx, id),
            Message::Signal(Signal::AskHealth) => post.errands.push_back(Errand::Report(self.who.id, role)),
            Message::Request(request) => self.take_request(post, role, request, detection)?,
            answer => self.take_answer(post, role, answer),
        }
        if self.paths.get(role as usize).is_some_and(|path| path.fitness().is_none()) {
            self.nudge(post, role);
        }
        Ok(())
    }

    fn take_ping(&mut self, post: &mut Post, role: PathRole, echo: Stamp) {
        // Our ping goes first, so that we know the peer's run by the time its requests come.
        if !self.who.observe(echo, post.cx.now) {
            self.nudge(post, role);
        }
        self.send(post, role, Message::Signal(Signal::Pong { stamp: self.who.stamp(post.cx.now), echo }));
    }

    fn take_pong(&mut self, post: &mut Post, role: PathRole, stamp: Stamp, echo: Stamp) -> Result<(), PacketDrop> {
        let now = post.cx.now;
        let challenged = self.who.moment_of(now, echo).ok_or(PacketDrop::StaleEpoch)?;
        self.who.check(now, stamp, challenged);
        self.meet(post, role, stamp, now, challenged)?;
        if let Some(path) = self.paths.get_mut(role as usize) {
            path.measure_pong(post, echo);
        }
        for ping in self.pings.extract_if(.., |ping| ping.stamp == echo) {
            let took = now.saturating_duration_since(ping.left);
            post.cx.outputs.push_back(Output::Verdict(ping.ticket, Verdict::Pong(Some(took))));
        }
        Ok(())
    }

    fn take_request(
        &mut self,
        post: &mut Post,
        role: PathRole,
        request: Request,
        detection: DuplicateDetection,
    ) -> Result<(), PacketDrop> {
        let at = post.cx.now;
        let aim = match request.target {
            Target::Device(address) => Some(Aim::Device(address)),
            Target::Everyone => Some(Aim::Everyone),
            Target::Asker(id) => self.asking.call_of(id).map(Aim::Asker),
        };
        let expires = request.deadline.left(self.who.stamp(at).millis).map(|left| at + left);
        let heard = self.answering.hear(post.cx, Arrived { request, aim, path: role, at, expires }, detection);
        match heard {
            Ok(answer) => answer.into_iter().for_each(|answer| self.send(post, role, answer)),
            // The peer may have a poor idea of our clock, which a ping mends.
            Err(PacketDrop::Expired) => {
                self.nudge(post, role);
                return Err(PacketDrop::Expired);
            }
            Err(reason) => return Err(reason),
        }
        Ok(())
    }

    fn take_answer(&mut self, post: &mut Post, role: PathRole, answer: Message) {
        let Some(path) = self.paths.get_mut(role as usize) else { return };
        match answer {
            Message::Reply(reply) => self.asking.hear_reply(post, path, reply),
            Message::Signal(Signal::Working(id, send)) => self.asking.hear_working(post, path, id, send),
            Message::Signal(Signal::Health(report)) => self.report = Some((report, post.cx.now)),
            _ => return,
        }
        self.hear_answer(post.cx.now, role);
    }
}

/// Time passing.
impl Peer {
    /// `reports` is how often to ask for the peer's health report.
    pub fn advance(&mut self, post: &mut Post, reports: Option<Duration>) {
        let now = post.cx.now;
        self.paths.iter_mut().for_each(|path| path.judge(post));
        self.choose_path(post);
        let mut path = self.paths.get_mut(self.active as usize).filter(|_| self.health == Health::Up);
        self.asking.advance(post, &self.who, path.as_deref_mut());
        let is_busy = self.asking.len() > 0;
        if let Some(path) = path {
            if is_busy && self.who.refreshed().is_some_and(|refreshed| now >= refreshed + CLOCK_REFRESH) {
                path.nudge(post, &self.who);
            }
            if let Some(interval) = reports
                && self.report_asked.is_none_or(|asked| post.cx.reached(asked + interval))
            {
                path.send(post, &self.who, Message::Signal(Signal::AskHealth));
                self.report_asked = Some(now);
                post.cx.wake_at(now + interval);
            }
        }
        for path in &mut self.paths {
            let is_needed = is_busy && (path.role == PathRole::Main || self.health == Health::Down);
            path.probe(post, &self.who, if is_needed { Demand::Waiting } else { Demand::Idle });
        }
        let unanswered: Vec<_> = self.pings.extract_if(.., |ping| post.cx.reached(ping.until)).collect();
        post.cx.outputs.extend(unanswered.into_iter().map(|ping| Output::Verdict(ping.ticket, Verdict::Pong(None))));
    }

    /// The fittest of the paths that `usable` accepts; of two that are as fit, the main one.
    pub fn best_path(&mut self, usable: impl Fn(&Path) -> bool) -> Option<&mut Path> {
        let working = self.paths.iter_mut().rev().filter(|path| path.fitness().is_some() && usable(path));
        working.max_by_key(|path| path.fitness())
    }

    fn choose_path(&mut self, post: &mut Post) {
        let best = self.best_path(|_| true).map(|path| (path.role, path.fitness()));
        let health = best.map_or(Health::Down, |_| Health::Up);
        if std::mem::replace(&mut self.health, health) != health {
            self.report(post.cx, if health == Health::Up { PeerEvent::Up } else { PeerEvent::Down });
            post.errands.extend(best.map(|_| Errand::Reached(self.who.id)));
        }
        // Between two suspect paths there is nothing to gain by changing.
        let current = self.paths.get(self.active as usize).and_then(Path::fitness);
        let is_better = |fitness| fitness != Some(Fitness::Suspect) || current.is_none();
        if let Some((role, _)) = best.filter(|&(role, fitness)| role != self.active && is_better(fitness)) {
            self.active = role;
            self.report(post.cx, PeerEvent::Switched(role));
            self.asking.hurry(post.cx.now);
        }
    }

    fn report(&self, cx: &mut Context, event: PeerEvent) {
        cx.events.push_back(Event::Peer(self.who.name.clone(), event));
    }

    pub fn active_path(&self) -> Option<&Path> {
        self.paths.get(self.active as usize)
    }

    pub fn state(&self, now: Instant) -> PeerState {
        let hop = self.active_path().and_then(Path::hop);
        PeerState {
            id: self.who.id,
            name: self.who.name.clone(),
            health: self.health,
            path: self.active,
            address: hop.and_then(|hop| hop.address),
            round_trip: self.active_path().and_then(Path::round_trip),
            loss: hop.map_or(0.0, |hop| hop.loss()),
            silent_for: self.heard.map(|heard| now.saturating_duration_since(heard)),
            queued: self.asking.len(),
            report: self.report.map(|(report, at)| (report, now.saturating_duration_since(at))),
        }
    }
}
