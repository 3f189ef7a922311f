//! One way to a peer, direct or through a relay: whether it works, and how long it takes.
//!
//! Only answers show that a path works, since hearing the peer proves one direction alone.

use std::time::{Duration, Instant};

use super::clock::Acquaintance;
use super::estimate::{Estimate, Spread};
use super::hop::Hop;
use super::link::Link;
use super::outbound::{Errand, Handling, Outbound, Parcel, Urgency};
use crate::config::PathConfig;
use crate::engine::context::Context;
use crate::engine::recent::Recent;
use crate::engine::{Health, PacketContent, PathRole};
use crate::wire::NodeId;
use crate::wire::link::{Kind, Message, Relayed, Signal, Stamp};

const SECOND: Duration = Duration::from_secs(1);
/// The least time between two pings.
const PROBE_GAP: Duration = Duration::from_millis(300);
/// An answer that is overdue by this much makes a fast path suspect, so that a backup takes over.
const SUSPECT_AFTER: Duration = SECOND;
const SUSPECT_AT_LATEST: Duration = Duration::from_secs(2);
const DOWN_AFTER: Duration = Duration::from_secs(5);
/// Pings on a radio are further apart, so as many take longer.
const RADIO_DOWN_AFTER: Duration = Duration::from_secs(20);
/// For this long after the start or a failure, the peer is greeted once a second.
const EAGER_FOR: Duration = Duration::from_secs(10);
const LONGEST_GREETING_PAUSE: Duration = Duration::from_secs(300);
/// A path that has failed gets its traffic back after this many answers, a second apart.
const PROOFS: u8 = 3;

/// What a timer allows beyond the mean round trip. Where packets get lost, an early
/// retransmission costs less than a late one; elsewhere it is the other way round.
const MARGIN_WHEN_LOSSY: Duration = Duration::from_millis(6);
const MARGIN_WHEN_CLEAN: Duration = Duration::from_millis(30);
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(30);

/// Header, seal and message envelope, near enough for timing.
const ENVELOPE: usize = 32;
const HANDSHAKE_LEN: usize = 64;
/// What each byte of payload may cost beyond a relay, where there may be a radio at 9600 baud.
const RELAYED_BYTE: Duration = Duration::from_millis(2);
pub const MAX_RELAYS: u8 = 8;

pub struct Path {
    pub config: PathConfig,
    pub role: PathRole,
    pub way: Way,
    standing: Standing,
    /// When the answer to the oldest unanswered question was due.
    overdue: Option<Instant>,
    /// When that question was asked.
    waiting_since: Instant,
    /// When the latest question left.
    asked: Instant,
    heard: Instant,
    probation: Option<Probation>,
    /// Without the part that packet lengths decide.
    delay: Estimate,
    round_trip: Estimate,
    /// The clock reading in each ping, and when it left.
    pings: Recent<(u64, Instant), 8>,
    greeted: Option<Instant>,
    greeting_pause: Duration,
    /// Between 0 and 1, drawn anew at each ping and greeting, so that nodes do not fall into step.
    jitter_draw: f32,
}

pub enum Way {
    Direct(Box<Hop>),
    Via(NodeId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Up,
    Suspect,
    Down { since: Instant },
}

/// After a failure: the answers that a path still owes, and when the next one counts.
#[derive(Clone, Copy)]
struct Probation {
    owed: u8,
    next_counts: Option<Instant>,
}

impl Probation {
    fn new() -> Self {
        Self { owed: PROOFS, next_counts: None }
    }

    /// `None` once it is served.
    fn after_answer(self, now: Instant) -> Option<Self> {
        if self.next_counts.is_some_and(|next| now < next) {
            return Some(self);
        }
        (self.owed > 1).then(|| Self { owed: self.owed - 1, next_counts: Some(now + SECOND) })
    }
}

/// Whether requests wait that this path should be carrying.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    Idle,
    Waiting,
}

/// How fit a path is for requests; higher is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fitness {
    Suspect,
    OnProbation,
    Trusted,
}

impl Path {
    pub fn new(cx: &mut Context, config: &PathConfig, role: PathRole, way: Way) -> Self {
        Self {
            config: config.clone(),
            role,
            way,
            standing: Standing::Down { since: cx.now },
            overdue: None,
            waiting_since: cx.now,
            asked: cx.now,
            heard: cx.now,
            probation: None,
            delay: Estimate::Unknown,
            round_trip: Estimate::Unknown,
            pings: Recent::default(),
            greeted: None,
            greeting_pause: SECOND,
            jitter_draw: cx.random.f32(),
        }
    }

    /// Whether this path, just read from a config, goes the same way as `old`.
    pub fn continues(&self, old: &Self) -> bool {
        match (&self.config, &old.config) {
            (PathConfig::Direct(new), PathConfig::Direct(old)) => new.link == old.link,
            _ => self.relay() == old.relay(),
        }
    }

    /// Takes over all of `old`; with another key or address, only where its neighbour was last heard.
    pub fn inherit(&mut self, old: &mut Self) {
        if let (PathConfig::Direct(new), PathConfig::Direct(before)) = (&self.config, &old.config)
            && (&new.security, &new.address) != (&before.security, &before.address)
        {
            let address = old.hop().and_then(|hop| hop.address).filter(|_| new.address == before.address);
            self.hop_mut().into_iter().for_each(|hop| hop.address = address);
            return;
        }
        let (config, role, link) = (self.config.clone(), self.role, self.hop().map(|hop| hop.link));
        std::mem::swap(self, old);
        (self.config, self.role) = (config, role);
        if let Some((hop, link)) = self.hop_mut().zip(link) {
            hop.link = link;
        }
    }

    pub fn hop(&self) -> Option<&Hop> {
        match &self.way {
            Way::Direct(hop) => Some(hop),
            Way::Via(_) => None,
        }
    }

    pub fn hop_mut(&mut self) -> Option<&mut Hop> {
        match &mut self.way {
            Way::Direct(hop) => Some(hop),
            Way::Via(_) => None,
        }
    }

    pub fn relay(&self) -> Option<NodeId> {
        match self.way {
            Way::Direct(_) => None,
            Way::Via(relay) => Some(relay),
        }
    }

    /// `None` while it is down.
    pub fn fitness(&self) -> Option<Fitness> {
        match (self.standing, self.probation) {
            (Standing::Up, None) => Some(Fitness::Trusted),
            (Standing::Up, _) => Some(Fitness::OnProbation),
            (Standing::Suspect, _) => Some(Fitness::Suspect),
            (Standing::Down { .. }, _) => None,
        }
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.get().map(|spread| spread.mean)
    }

    /// Whether senders on this path can collide.
    pub fn is_shared(&self, out: &Outbound) -> bool {
        self.link(out).is_none_or(Link::is_radio)
    }

    fn is_radio(&self, out: &Outbound) -> bool {
        self.link(out).is_some_and(Link::is_radio)
    }

    fn link<'a>(&self, out: &'a Outbound) -> Option<&'a Link> {
        out.links.get(&self.hop()?.link)
    }
}

/// Sending, and timing the answers.
impl Path {
    /// Returns when the message begins to leave.
    pub fn send(&mut self, out: &mut Outbound, peer: &Acquaintance, message: Message) -> Instant {
        self.send_with(out, peer, Handling::of(&message, peer.id), message)
    }

    pub fn send_with(
        &mut self,
        out: &mut Outbound,
        peer: &Acquaintance,
        handling: Handling,
        message: Message,
    ) -> Instant {
        let (plain, asks) = (message.emit(), message.asks());
        let content = PacketContent::Message { peer: peer.name.clone(), message };
        let departure = match &mut self.way {
            Way::Direct(hop) => hop.send(out, Parcel { kind: Kind::Direct, plain, content, handling }),
            Way::Via(relay) => {
                let pairing = peer.pairing().unwrap_or_default();
                let plain = Relayed { from: out.us, to: peer.id, relays_left: MAX_RELAYS, pairing }.emit(&plain);
                out.errands.push_back(Errand::Hand(*relay, Parcel { kind: Kind::Relayed, plain, content, handling }));
                None
            }
        };
        let departure = departure.unwrap_or(out.cx.now);
        if asks {
            self.asked = departure;
        }
        departure
    }

    /// Returns the ping's stamp, and when it leaves.
    pub fn ping(&mut self, out: &mut Outbound, peer: &Acquaintance, urgency: Urgency) -> (Stamp, Instant) {
        let stamp = peer.stamp(out.cx.now);
        let message = Message::Signal(Signal::Ping(stamp));
        let handling =
            if urgency == Urgency::Bulk { Handling::of(&message, peer.id) } else { Handling::plain(urgency) };
        let departure = self.send_with(out, peer, handling, message);
        self.pings.push((stamp.millis, departure));
        self.jitter_draw = out.cx.random.f32();
        self.expect(out.cx.now, departure + self.timeout(out, [0, 0]));
        (stamp, departure)
    }

    /// Pings, unless it has just done so.
    pub fn nudge(&mut self, out: &mut Outbound, peer: &Acquaintance) {
        if self.next_ping(out).is_none_or(|next| next <= out.cx.now) {
            self.ping(out, peer, Urgency::Request);
        }
    }

    /// How long after a question begins to leave its answer is overdue. `lens` are their payloads'.
    pub fn timeout(&self, out: &Outbound, lens: [usize; 2]) -> Duration {
        let flight = match (self.delay.get(), self.link(out)) {
            (Some(Spread { mean, deviation }), _) => {
                let lossy = self.hop().is_some_and(Hop::is_lossy);
                let margin = if lossy { MARGIN_WHEN_LOSSY } else { MARGIN_WHEN_CLEAN.max(mean / 2) };
                SHORTEST_TIMEOUT.max(mean + margin.max(4 * deviation))
            }
            (None, Some(link)) => PROBE_GAP + 2 * link.mesh_delay(),
            (None, None) => SECOND,
        };
        let unknown = self.relay().map_or(Duration::ZERO, |_| RELAYED_BYTE * (lens[0] + lens[1]) as u32);
        flight + self.transit(out, lens) + unknown
    }

    /// A question and its answer with payloads of `lens` took this long.
    pub fn measure(&mut self, out: &Outbound, took: Duration, lens: [usize; 2]) {
        let delay = took.saturating_sub(self.transit(out, lens));
        self.delay.update(delay);
        self.round_trip.update(took);
    }

    /// A greeting may have waited for its receiver to start, so this is only a guess.
    pub fn measure_handshake(&mut self, out: &Outbound, took: Duration) {
        self.delay.guess(took.saturating_sub(self.transit(out, [HANDSHAKE_LEN - ENVELOPE; 2])));
        self.round_trip.guess(took);
    }

    pub fn measure_pong(&mut self, out: &Outbound, echo: Stamp) {
        let ping = self.pings.iter().find(|(millis, _)| *millis == echo.millis).copied();
        if let Some((_, departure)) = ping {
            self.measure(out, out.cx.now.saturating_duration_since(departure), [0, 0]);
        }
    }

    /// The part of a round trip that the lengths of its payloads decide.
    pub fn transit(&self, out: &Outbound, lens: [usize; 2]) -> Duration {
        self.link(out).map_or(Duration::ZERO, |link| lens.iter().map(|len| link.transit(ENVELOPE + len)).sum())
    }
}

/// Whether it works.
impl Path {
    pub fn expect(&mut self, now: Instant, answer_by: Instant) {
        if self.overdue.is_none() {
            self.waiting_since = now;
        }
        self.overdue = Some(self.overdue.map_or(answer_by, |overdue| overdue.min(answer_by)));
    }

    pub fn hear(&mut self, now: Instant) {
        self.heard = now;
    }

    /// Something has got through and back. Returns whether that was in doubt.
    pub fn hear_answer(&mut self, now: Instant) -> bool {
        self.probation = self.probation.and_then(|probation| probation.after_answer(now));
        self.overdue = None;
        self.greeting_pause = SECOND;
        std::mem::replace(&mut self.standing, Standing::Up) != Standing::Up
    }

    pub fn end_probation(&mut self) {
        self.probation = None;
    }

    fn fail(&mut self, now: Instant) {
        if self.fitness().is_some() {
            self.standing = Standing::Down { since: now };
            self.probation = Some(Probation::new());
        }
    }

    /// Something has changed that may let a greeting through.
    pub fn hurry(&mut self, now: Instant) {
        if self.fitness().is_none() {
            self.standing = Standing::Down { since: now };
            (self.greeted, self.greeting_pause) = (None, SECOND);
        }
    }

    /// The peer has stopped or restarted. That is no fault of the path's.
    pub fn start_over(&mut self, now: Instant) {
        self.standing = Standing::Down { since: now };
        (self.overdue, self.probation) = (None, None);
        // The peer's new run greets by itself, if it can.
        (self.greeted, self.greeting_pause) = (Some(now), SECOND);
    }

    /// Draws the conclusions from silence. `spare` is the timeout of a path that could take over.
    pub fn judge(&mut self, out: &mut Outbound, spare: Option<Duration>) {
        if self.link(out).is_some_and(|link| link.health == Health::Down) {
            self.fail(out.cx.now);
        }
        let Some(overdue) = self.overdue.filter(|_| self.fitness().is_some()) else { return };
        let gap = self.probe_gap(out);
        let suspect = overdue + SUSPECT_AFTER.max(gap + gap / 2);
        // A spike in delay leaves the timers long for a while, which is no reason to keep a faster path waiting.
        let suspect = spare.map_or(suspect, |spare| suspect.min(self.waiting_since + SUSPECT_AT_LATEST.max(2 * spare)));
        let down_after = if self.is_radio(out) { RADIO_DOWN_AFTER } else { DOWN_AFTER };
        if out.cx.reached(overdue + down_after.max(6 * gap)) {
            self.fail(out.cx.now);
        } else if self.standing == Standing::Up && out.cx.reached(suspect) {
            self.standing = Standing::Suspect;
            self.probation = Some(Probation::new());
        }
    }

    /// Pings and greets as far as that is due.
    pub fn probe(&mut self, out: &mut Outbound, peer: &Acquaintance, demand: Demand) {
        if self.link(out).is_some_and(|link| link.health == Health::Down) {
            return;
        }
        while self.ping_due(out).is_some_and(|due| out.cx.reached(due)) {
            self.ping(out, peer, Urgency::Bulk);
        }
        while self.greeting_due(out, demand).is_some_and(|due| out.cx.reached(due)) {
            self.greet(out, peer);
        }
    }

    fn probe_gap(&self, out: &Outbound) -> Duration {
        PROBE_GAP.max(self.timeout(out, [0, 0]))
    }

    fn next_ping(&self, out: &Outbound) -> Option<Instant> {
        let gap = self.probe_gap(out);
        self.pings.iter().next().map(|&(_, last)| last + gap + self.jitter(out, gap))
    }

    fn jitter(&self, out: &Outbound, span: Duration) -> Duration {
        if self.is_shared(out) { span.mul_f32(self.jitter_draw / 2.0) } else { Duration::ZERO }
    }

    fn ping_due(&self, out: &Outbound) -> Option<Instant> {
        self.fitness()?;
        let due = match (self.overdue, self.probation) {
            // Silence on a radio may be collisions, which more pings would only make worse.
            (Some(overdue), _) if self.is_radio(out) => {
                let pause = self.probe_gap(out) + self.asked.saturating_duration_since(overdue) / 4;
                self.asked.max(overdue) + pause.mul_f32(0.5 + 3.0 * self.jitter_draw)
            }
            (Some(overdue), _) => overdue + self.probe_gap(out) / 2,
            (None, Some(probation)) => probation.next_counts.unwrap_or(self.heard),
            (None, None) => self.heard + self.keepalive().mul_f32(1.0 - self.jitter_draw / 10.0),
        };
        self.next_ping(out).max(Some(due))
    }

    fn greeting_due(&self, out: &Outbound, demand: Demand) -> Option<Instant> {
        let (wanted, eager) = match (self.standing, self.hop().zip(self.link(out))) {
            (Standing::Down { since }, _) => (since, self.greeted.is_none_or(|last| self.is_eager(out, since, last))),
            // The peer may have restarted and not know our address. On a radio it would be greeting us.
            (Standing::Suspect, Some(_)) if !self.is_radio(out) => (self.heard, true),
            (Standing::Up, Some((hop, link))) => (hop.sessions.rekey_at(link.config.rekey)?, true),
            _ => return None,
        };
        // Greetings may take a quarter of a radio's time: all of that for a peer that traffic waits for.
        let sharing = self.link(out).filter(|_| demand == Demand::Idle).map_or(1, |link| link.neighbours.len());
        let airtime = self.link(out).map_or(Duration::ZERO, |link| link.transit(HANDSHAKE_LEN) * sharing as u32);
        let Some(last) = self.greeted else { return Some(wanted + airtime.mul_f32(2.0 * self.jitter_draw)) };
        let pause = if eager || demand == Demand::Waiting { SECOND } else { self.greeting_pause };
        let share = if self.is_radio(out) { 0.5 + self.jitter_draw } else { 0.95 - self.jitter_draw / 3.0 };
        Some(wanted.max(last + pause.max(6 * airtime).mul_f32(share)))
    }

    /// A site cannot tell how many others share its radio channel, so there it backs off from the start.
    fn is_eager(&self, out: &Outbound, down_since: Instant, moment: Instant) -> bool {
        !self.is_radio(out) && moment < down_since + EAGER_FOR
    }

    /// Through a relay there is no handshake, and a ping does its work.
    fn greet(&mut self, out: &mut Outbound, peer: &Acquaintance) {
        let now = out.cx.now;
        let is_quiet = self.standing != Standing::Up;
        match self.hop_mut() {
            Some(hop) => {
                if is_quiet {
                    hop.doubt(out.cx);
                }
                hop.greet(out, peer.stamp(now));
            }
            None => {
                self.ping(out, peer, Urgency::Bulk);
            }
        }
        (self.greeted, self.jitter_draw) = (Some(now), out.cx.random.f32());
        if matches!(self.standing, Standing::Down { since } if !self.is_eager(out, since, now)) {
            self.greeting_pause = (2 * self.greeting_pause).min(self.keepalive()).min(LONGEST_GREETING_PAUSE);
        }
    }

    fn keepalive(&self) -> Duration {
        match &self.config {
            PathConfig::Direct(hop) => hop.keepalive,
            PathConfig::Via { keepalive, .. } => *keepalive,
        }
    }
}
