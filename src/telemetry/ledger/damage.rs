//! What the damaged frames on a port say: whether the line is noisy, or the port is set wrongly.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::recurrence::Recurrence;
use crate::config::PortConfig;
use crate::protocol::{self, SerialFormat, Variant};
use crate::wire::link::note::Excerpt;

/// A port that has heard a good frame this recently is set rightly.
const MEMORY: Duration = Duration::from_secs(60);
/// So many damaged frames, without a good one, are not noise.
const UNREADABLE_AFTER: u32 = 5;
/// Damage within this time counts once.
const ONE_FRAME: Duration = Duration::from_millis(100);
/// A frame of another protocol is dropped in pieces. Pieces this close together are joined to recognise it.
const PIECES_WITHIN: Duration = Duration::from_millis(250);
const LONGEST_REQUEST: usize = 512;
/// Trying the other protocols takes time from the bus, so noise gets this many tries a sample.
const TRIES: u8 = 64;

/// What damaged frames have turned out to be.
#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    /// Good requests for a port with other settings.
    Other(&'static Variant),
    /// Good requests in the framing of this name, which no serial port takes.
    NotCarried(&'static str),
    /// Pieces of a good request.
    Cut,
}

#[derive(Clone, Default)]
pub struct Damage {
    protocol: &'static str,
    format: Option<Arc<dyn SerialFormat>>,
    last_good: Option<Instant>,
    last_bad: Option<Instant>,
    /// How many damaged frames have come since the last good one.
    in_a_row: u32,
    /// When `in_a_row` was last raised.
    counted: Option<Instant>,
    /// The latest pieces, unless they have been recognised.
    pieces: Vec<Vec<u8>>,
    tries: u8,
    /// The start of the first damage since the last good frame.
    pub excerpt: Excerpt,
    cause: Option<(Cause, Recurrence)>,
}

impl Damage {
    pub(super) fn on(port: &PortConfig) -> Self {
        Self { protocol: port.protocol(), format: port.format().cloned(), ..Self::default() }
    }

    pub(super) fn is_on(&self, port: &PortConfig) -> bool {
        (self.protocol, self.format.as_ref()) == (port.protocol(), port.format())
    }

    pub(super) fn hear_good_frame(&mut self, now: Instant) {
        (self.last_good, self.in_a_row) = (Some(now), 0);
        self.pieces.clear();
    }

    pub(super) fn hear(&mut self, now: Instant, bytes: &[u8]) {
        let pause = self.last_bad.replace(now).map_or(Duration::MAX, |last| now.duration_since(last));
        if self.counted.is_none_or(|counted| now > counted + ONE_FRAME) {
            self.in_a_row = if pause < MEMORY { self.in_a_row.saturating_add(1) } else { 1 };
            self.counted = Some(now);
            if self.in_a_row == 1 {
                self.excerpt = Excerpt::of(bytes);
            }
        }
        if pause > PIECES_WITHIN || self.pieces.iter().map(Vec::len).sum::<usize>() > LONGEST_REQUEST {
            self.pieces.clear();
        }
        if bytes.is_empty() || self.tries == TRIES {
            return;
        }
        self.tries += 1;
        self.pieces.push(bytes.into());
        let alone = || self.recognise(bytes).filter(|cause| *cause != Cause::Cut);
        let joined = (self.pieces.len() > 1).then(|| self.recognise(&self.pieces.concat()));
        if let Some(cause) = joined.flatten().or_else(alone) {
            let earlier = self.cause.filter(|(earlier, _)| *earlier == cause).map(|(_, seen)| seen);
            self.cause = Some((cause, Recurrence::after(earlier, now)));
            self.pieces.clear();
        }
    }

    fn recognise(&self, bytes: &[u8]) -> Option<Cause> {
        let is_own = |variant: &Variant| {
            variant.protocol.name == self.protocol
                && variant.seven_bits.is_none()
                && (variant.key.is_none() || self.format.as_ref() == Some(&variant.format))
        };
        match protocol::recognise(bytes) {
            Some(variant) => Some(if is_own(variant) { Cause::Cut } else { Cause::Other(variant) }),
            None => self.format.as_ref().and_then(|_| protocol::recognise_relative(bytes)).map(Cause::NotCarried),
        }
    }

    pub(super) fn sample(&mut self) {
        self.tries = 0;
    }

    pub fn has_heard_a_good_frame(&self) -> bool {
        self.last_good.is_some()
    }

    /// Whether good frames come as well as damaged ones.
    pub fn is_partial(&self, now: Instant) -> bool {
        self.last_good.is_some_and(|last| now < last + MEMORY)
    }

    /// Whether damaged frames keep coming, and no good one does.
    pub fn is_total(&self, now: Instant) -> bool {
        self.in_a_row >= UNREADABLE_AFTER && !self.is_partial(now) && self.is_recent(now)
    }

    pub fn is_recent(&self, now: Instant) -> bool {
        self.last_bad.is_some_and(|last| now < last + MEMORY)
    }

    /// What the damaged frames keep turning out to be. Requests that are cut only now and then do not count.
    pub fn cause(&self, now: Instant) -> Option<Cause> {
        let (cause, _) = self.cause.filter(|(_, seen)| seen.persists(now))?;
        (cause != Cause::Cut || self.is_total(now)).then_some(cause)
    }

    /// What the latest damaged frame was, if that is known.
    pub fn latest(&self) -> Option<Cause> {
        self.cause.filter(|(_, seen)| Some(seen.last) == self.last_bad).map(|(cause, _)| cause)
    }
}
