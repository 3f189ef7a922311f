//! Whether a path works, and the pings and initiations that find out.
//!
//! Only answers count, since hearing the peer proves one direction alone.

use std::time::{Duration, Instant};

use super::probation::Probation;
use super::{Demand, HANDSHAKE_LEN, Liveness, Path, SECOND};
use crate::config::PathConfig;
use crate::engine::net::clock::PeerClock;
use crate::engine::net::handling::{Awaits, Handling, Subject, Urgency};
use crate::engine::net::outbound::Outbound;
use crate::engine::snapshot::Health;
use crate::wire::link::{Message, Signal, Stamp};

/// The least time between two pings.
const PROBE_GAP: Duration = Duration::from_millis(300);
/// An answer that is overdue by this much makes a fast path suspect, so that a backup takes over.
const SUSPECT_AFTER: Duration = SECOND;
const SUSPECT_AT_LATEST: Duration = Duration::from_secs(2);
/// An answer that is overdue by this much takes a fast path down.
const DOWN_AFTER: Duration = Duration::from_secs(5);
/// The same on a radio, where pings are further apart. The time may also have gone in waiting for a turn, so one more
/// question must leave after it and go unanswered.
const RADIO_DOWN_AFTER: Duration = Duration::from_secs(20);
/// For this long after the start or a failure, the peer gets a handshake once a second.
const EAGER_FOR: Duration = Duration::from_secs(10);
const LONGEST_INITIATION_PAUSE: Duration = Duration::from_secs(300);
/// The longest round trip that a handshake is made for.
const SLOWEST_PATH: Duration = Duration::from_secs(20);
/// The first release keeps only six handshakes open.
const INITIATIONS_PER_ROUND_TRIP: u32 = 3;

/// Drawing conclusions.
impl Path {
    pub fn expect(&mut self, now: Instant, answer_by: Instant) {
        if self.overdue.is_some_and(|overdue| now >= overdue + self.wait_at_relay() + RADIO_DOWN_AFTER) {
            self.final_deadline.get_or_insert(answer_by + self.wait_at_relay());
        }
        self.expect_onward(now, answer_by);
    }

    /// Expects an answer that depends on nodes beyond the neighbour. If none comes, a ping decides whether this path
    /// works.
    pub fn expect_onward(&mut self, now: Instant, answer_by: Instant) {
        if self.overdue.is_none() {
            (self.waiting_since, self.final_deadline) = (now, None);
        }
        self.overdue = Some(self.overdue.map_or(answer_by, |overdue| overdue.min(answer_by)));
    }

    /// How long a relay's duty cycle may hold a question back, which this node does not see.
    pub fn wait_at_relay(&self) -> Duration {
        self.relay().map_or(Duration::ZERO, |_| self.least_keepalive)
    }

    pub fn hear(&mut self, now: Instant) {
        self.heard = now;
    }

    /// Notes that a question has been answered, and returns whether the path was suspect or down until now.
    pub fn hear_answer(&mut self, now: Instant) -> bool {
        self.probation = self.probation.and_then(|probation| probation.after_answer(now));
        self.overdue = None;
        if let Some(hop) = self.hop_mut() {
            hop.address.note_answer();
        }
        self.initiation_pause = SECOND;
        std::mem::replace(&mut self.liveness, Liveness::Up) != Liveness::Up
    }

    pub fn end_probation(&mut self) {
        self.probation = None;
    }

    fn fail(&mut self, now: Instant) {
        if self.fitness().is_some() {
            self.liveness = Liveness::Down { since: now };
            self.probation = Some(Probation::new());
        }
    }

    /// Has a path that is down tried again now, because something has changed that may let an initiation through.
    pub fn hurry(&mut self, now: Instant) {
        if self.fitness().is_none() {
            self.liveness = Liveness::Down { since: now };
            (self.initiated, self.initiation_pause) = (None, SECOND);
        }
    }

    /// Takes the path down because the peer has stopped or restarted. The path is not at fault, so it gets no
    /// probation.
    pub fn start_over(&mut self, now: Instant) {
        self.liveness = Liveness::Down { since: now };
        (self.overdue, self.probation) = (None, None);
        // The peer's new run connects by itself, if it can.
        (self.initiated, self.initiation_pause) = (Some(now), SECOND);
    }

    /// Marks the path as suspect or down if its answers are overdue. `spare` is the timeout of a path that could take
    /// over.
    pub fn judge(&mut self, out: &mut Outbound, spare: Option<Duration>) {
        if self.link(out).is_some_and(|link| link.health == Health::Down) {
            self.fail(out.cx.now);
        }
        let Some(overdue) = self.overdue.filter(|_| self.fitness().is_some()) else { return };
        let gap = self.probe_gap(out);
        let suspect = overdue + SUSPECT_AFTER.max(gap + gap / 2);
        // A spike in delay leaves the timers long for a while, which is no reason to keep a faster path waiting.
        let suspect = spare.map_or(suspect, |spare| suspect.min(self.waiting_since + SUSPECT_AT_LATEST.max(2 * spare)));
        let down_at = if self.is_shared(out) { self.final_deadline } else { Some(overdue + DOWN_AFTER) };
        if down_at.is_some_and(|down_at| out.cx.wait_until(down_at.max(overdue + 6 * gap))) {
            self.fail(out.cx.now);
        } else if self.liveness == Liveness::Up && out.cx.wait_until(suspect) {
            self.liveness = Liveness::Suspect;
            self.probation = Some(Probation::new());
        }
    }
}

/// Asking.
impl Path {
    /// Sends a ping, and returns its stamp.
    pub fn ping(&mut self, out: &mut Outbound, peer: &PeerClock, urgency: Urgency) -> Stamp {
        let stamp = peer.stamp(out.cx.now);
        let tag = out.tag(peer.id, Subject::Ping(self.role, stamp.millis));
        self.send_with(out, peer, Handling::new(tag, urgency, Awaits::Echo), Message::Signal(Signal::Ping(stamp)));
        self.pings.push((stamp.millis, out.cx.now));
        (self.asked, self.jitter_draw) = (out.cx.now, out.cx.random.f32());
        stamp
    }

    /// A question has begun to leave.
    pub fn note_departure(&mut self, out: &Outbound, subject: Subject) {
        let now = out.cx.now;
        match subject {
            Subject::Ping(_, millis) => {
                self.pings.iter_mut().filter(|ping| ping.0 == millis).for_each(|ping| ping.1 = now);
                self.initiated = self.initiated.map(|last| if self.relay().is_some() { now } else { last });
                self.expect(now, now + self.timeout(out, [0, 0]));
            }
            Subject::Initiation => {
                self.initiated = Some(now);
                if let Some(hop) = self.hop_mut() {
                    hop.sessions.note_departure(now);
                }
                return;
            }
            _ => {}
        }
        self.asked = now;
    }

    /// Sends a ping, unless the last one is too recent.
    pub fn ping_unless_recent(&mut self, out: &mut Outbound, peer: &PeerClock) {
        if self.next_ping(out).is_none_or(|next| next <= out.cx.now) {
            self.withdraw_probe(out, peer);
            self.probe_with_ping(out, peer, Urgency::Request);
        }
    }

    /// Pings and starts handshakes as far as that is due.
    pub fn probe(&mut self, out: &mut Outbound, peer: &PeerClock, demand: Demand) {
        if self.link(out).is_some_and(|link| link.health == Health::Down) {
            return;
        }
        if self.probe.is_some_and(|probe| out.is_under_way(out.tag(peer.id, probe), self.role)) {
            return;
        }
        if self.ping_due(out).is_some_and(|due| out.cx.wait_until(due)) {
            self.probe_with_ping(out, peer, Urgency::Upkeep);
        }
        // When a centre dies, all its sites search for it at once, over a radio that the other centre needs. It will
        // connect by itself when it is back.
        let has_failed = self.fitness().is_none() && self.probation.is_some();
        if has_failed && self.is_shared(out) && out.cx.routes.pairs.has_partner_up(peer.id) {
            self.initiation_pause = self.keepalive().min(LONGEST_INITIATION_PAUSE);
        }
        while self.initiation_due(out, demand).is_some_and(|due| out.cx.wait_until(due)) {
            self.initiate(out, peer);
        }
    }

    /// Takes back the ping or initiation that still waits for a radio, because an answer has made it needless.
    pub fn withdraw_probe(&mut self, out: &mut Outbound, peer: &PeerClock) {
        if let Some(probe) = self.probe.take() {
            out.withdraw(out.tag(peer.id, probe));
        }
    }

    fn probe_with_ping(&mut self, out: &mut Outbound, peer: &PeerClock, urgency: Urgency) {
        self.probe = Some(Subject::Ping(self.role, self.ping(out, peer, urgency).millis));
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
            (Some(overdue), _) if self.is_shared(out) => {
                let overdue = overdue + self.wait_at_relay();
                let pause = self.probe_gap(out) + self.asked.saturating_duration_since(overdue) / 4;
                let due = self.asked.max(overdue) + pause.mul_f32(0.5 + 3.0 * self.jitter_draw);
                if self.final_deadline.is_none() { due.min(overdue + RADIO_DOWN_AFTER) } else { due }
            }
            // A request that is overdue has just been sent again, and the answer to that usually makes a ping needless.
            (Some(overdue), _) => overdue + PROBE_GAP.max(self.probe_gap(out) / 2),
            (None, Some(probation)) => probation.next_counts.unwrap_or(self.heard),
            // On a shared channel the node with many neighbours asks first, since its packets do not collide.
            (None, None) if self.is_from_hub(out) => {
                self.heard + self.keepalive().mul_f32(0.9 - self.jitter_draw / 5.0)
            }
            (None, None) => self.heard + self.keepalive().mul_f32(1.0 - self.jitter_draw / 10.0),
        };
        self.next_ping(out).max(Some(due))
    }

    fn initiation_due(&self, out: &Outbound, demand: Demand) -> Option<Instant> {
        let (wanted, eager) = match (self.liveness, self.hop().zip(self.link(out))) {
            (Liveness::Down { since }, _) => (since, self.initiated.is_none_or(|last| self.is_eager(out, since, last))),
            // The peer may have restarted and not know our address. On a radio it would connect by itself.
            (Liveness::Suspect, Some(_)) if !self.is_radio(out) => (self.heard, true),
            (Liveness::Up, Some((hop, _)))
                if out.is_under_way(out.tag(hop.neighbour, Subject::Initiation), self.role) =>
            {
                return None;
            }
            (Liveness::Up, Some((hop, link))) => (hop.sessions.rekey_at(link.config.rekey)?, true),
            _ => return None,
        };
        // Initiations may take a sixth of a radio's time. The neighbours share that, but a peer that traffic waits
        // for gets all of it.
        let sharing = self.link(out).filter(|_| demand == Demand::Idle).map_or(1, |link| link.neighbours.len());
        let airtime = self.link(out).map_or(Duration::ZERO, |link| link.transit(HANDSHAKE_LEN) * sharing as u32);
        let Some(last) = self.initiated else { return Some(wanted + airtime.mul_f32(2.0 * self.jitter_draw)) };
        let pause = if eager || demand == Demand::Waiting { SECOND } else { self.initiation_pause };
        let delay = self.delay.get().map_or(Duration::ZERO, |delay| delay.mean.min(SLOWEST_PATH));
        let pause = pause.max(delay / INITIATIONS_PER_ROUND_TRIP);
        let share = if self.is_radio(out) { 0.5 + self.jitter_draw } else { 0.95 - self.jitter_draw / 3.0 };
        Some(wanted.max(last + pause.max(6 * airtime).mul_f32(share)))
    }

    /// Whether initiations are still sent once a second at `moment`. A site cannot tell how many others share its
    /// radio channel, so there it backs off from the start.
    fn is_eager(&self, out: &Outbound, down_since: Instant, moment: Instant) -> bool {
        !self.is_radio(out) && moment < down_since + EAGER_FOR
    }

    /// Starts a handshake. A path through a relay has none, and sends a ping instead.
    fn initiate(&mut self, out: &mut Outbound, peer: &PeerClock) {
        let now = out.cx.now;
        let is_quiet = self.liveness != Liveness::Up;
        let urgency = if is_quiet { Urgency::Search } else { Urgency::Upkeep };
        let handling = Handling::new(out.tag(peer.id, Subject::Initiation), urgency, Awaits::Echo);
        let handling = Handling { path: Some(self.role), ..handling };
        match self.hop_mut() {
            Some(hop) => {
                let flow = if is_quiet { hop.search(out) } else { hop.address.flow };
                hop.initiate(out, flow, peer.stamp(now), handling);
                self.probe = is_quiet.then_some(Subject::Initiation);
            }
            None => self.probe_with_ping(out, peer, Urgency::Upkeep),
        }
        (self.initiated, self.jitter_draw) = (Some(now), out.cx.random.f32());
        if matches!(self.liveness, Liveness::Down { since } if !self.is_eager(out, since, now)) {
            self.initiation_pause = (2 * self.initiation_pause).min(self.keepalive()).min(LONGEST_INITIATION_PAUSE);
        }
    }

    fn keepalive(&self) -> Duration {
        let configured = match &self.config {
            PathConfig::Direct(hop) => hop.keepalive,
            PathConfig::Via { keepalive, .. } => *keepalive,
        };
        configured.max(self.least_keepalive)
    }
}
