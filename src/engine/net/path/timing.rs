//! How long a path takes, and so when an answer is overdue.

use std::time::{Duration, Instant};

use super::{HANDSHAKE_LEN, Path, SECOND};
use crate::engine::net::estimate::{Estimate, Spread};
use crate::engine::net::hop::Hop;
use crate::engine::net::outbound::Outbound;
use crate::wire::link::Stamp;

/// What a timer allows beyond the mean round trip. Where packets get lost, an early
/// retransmission costs less than a late one; elsewhere it is the other way round.
const MARGIN_WHEN_LOSSY: Duration = Duration::from_millis(6);
const MARGIN_WHEN_CLEAN: Duration = Duration::from_millis(30);
/// The timeout of a direct path on which nothing has been timed yet.
const FIRST_TIMEOUT: Duration = Duration::from_millis(300);
const LONGEST_RELAYED_GUESS: Duration = Duration::from_secs(2);
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(30);

/// Header, seal and message envelope, near enough for timing.
const ENVELOPE: usize = 32;
/// What each byte of payload may cost beyond a relay, where there may be a radio at 9600 baud.
const RELAYED_BYTE: Duration = Duration::from_millis(2);

impl Path {
    /// How long after a question begins to leave its answer is overdue. `lens` are the lengths of the two payloads.
    pub fn timeout(&self, out: &Outbound, lens: [usize; 2]) -> Duration {
        let flight = match (self.delay.get(), self.link(out)) {
            (Some(Spread { mean, deviation }), _) => {
                let lossy = self.hop().is_some_and(Hop::is_lossy);
                let margin = if lossy { MARGIN_WHEN_LOSSY } else { MARGIN_WHEN_CLEAN.max(mean / 2) };
                // On a radio, the transit that is added below already keeps the timeout long enough.
                let least = if self.is_radio(out) { 2 * MARGIN_WHEN_LOSSY } else { SHORTEST_TIMEOUT };
                least.max(mean + margin.max(4 * deviation))
            }
            (None, Some(link)) => FIRST_TIMEOUT + 2 * link.mesh_delay(),
            (None, None) => SECOND,
        };
        let unknown = self.relay().map_or(Duration::ZERO, |_| RELAYED_BYTE * (lens[0] + lens[1]) as u32);
        flight + self.transit(out, lens) + unknown
    }

    /// How long after a request begins to leave it is sent again. Only the start of the answer must have come by
    /// then, since a radio asks for missing fragments by itself.
    pub fn resend_timeout(&self, out: &Outbound, lens: [usize; 2]) -> Duration {
        if self.relay().is_some() && !matches!(self.delay, Estimate::Measured(_)) {
            return self.timeout(out, lens).min(LONGEST_RELAYED_GUESS);
        }
        let (radio, len) = (self.hop().and_then(|hop| hop.radio(out)), ENVELOPE + lens[1]);
        self.timeout(out, lens) - radio.map_or(Duration::ZERO, |radio| radio.transit(len) - radio.noticed_after(len))
    }

    /// A question and its answer with payloads of `lens` took this long.
    pub fn measure(&mut self, out: &Outbound, took: Duration, lens: [usize; 2]) {
        if self.hop().is_some_and(|hop| hop.radio(out).is_some_and(|radio| radio.was_repaired(hop.neighbour))) {
            return;
        }
        let delay = took.saturating_sub(self.transit(out, lens));
        self.delay.update(delay);
        self.round_trip.update(took);
    }

    /// Takes a handshake's duration as a guess only, since the initiation may have waited for its receiver to start.
    pub fn measure_handshake(&mut self, out: &Outbound, took: Duration) {
        self.delay.guess(took.saturating_sub(self.transit(out, [HANDSHAKE_LEN - ENVELOPE; 2])));
        self.round_trip.guess(took);
    }

    /// Measures the path by a pong. `made` stands in for the ping's departure if that is forgotten, as on a slow path
    /// where many pings have followed it.
    pub fn measure_pong(&mut self, out: &Outbound, echo: Stamp, made: Instant) {
        let departure = self.pings.iter().find(|(millis, _)| *millis == echo.millis).map(|&(_, departure)| departure);
        match departure {
            // The ping may have waited at the relay for a radio, behind all that is more urgent, so the delay is only
            // a guess.
            Some(departure) if self.relay().is_some() => {
                let took = out.cx.now.saturating_duration_since(departure);
                self.delay.guess(took);
                self.round_trip.update(took);
            }
            Some(departure) => self.measure(out, out.cx.now.saturating_duration_since(departure), [0, 0]),
            None => self.measure_handshake(out, out.cx.now.saturating_duration_since(made)),
        }
    }

    /// The part of a round trip that the lengths of its payloads decide.
    pub fn transit(&self, out: &Outbound, lens: [usize; 2]) -> Duration {
        self.link(out).map_or(Duration::ZERO, |link| lens.iter().map(|len| link.transit(ENVELOPE + len)).sum())
    }
}
