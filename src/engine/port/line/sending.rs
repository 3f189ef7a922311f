//! When a line is free for a frame of ours, and the sending of one.

use std::time::{Duration, Instant};

use super::echo::Likeness;
use super::noise::SHORTEST_FRAME;
use super::timing::Medium;
use super::{InputEnd, Line};
use crate::engine::event::Direction;
use crate::engine::interface::Reading;
use crate::engine::port::context::PortContext;
use crate::protocol::{Effect, Lead, PartialKind, Request};
use crate::wire::{Address, only_strays};

/// How long a frame that is being typed keeps us off the line.
const TYPING_PAUSE: Duration = Duration::from_secs(1);
/// A frame that is to follow the last one directly is handed over this much early, since timers fire late.
const HEAD_START: Duration = Duration::from_millis(20);

/// Whether to wait for a line end that a whole frame may still get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LineUrgency {
    Normal,
    Overdue,
}

/// The silence between our last frame and the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spacing {
    Usual,
    None,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LastSent {
    Whole,
    /// A piece of a longer run of bytes, which the next frame goes on with.
    Cut,
}

impl Line {
    /// Waits until no frame is under way. Noise that holds this up is cut short, so call it only
    /// when something needs the line.
    pub fn wait_until_quiet(&mut self, port: &mut PortContext, urgency: LineUrgency) -> bool {
        let Some(partial) = self.partial(port) else { return !self.echo.may_hold_a_frame() };
        let ending = match partial.kind {
            PartialKind::Whole if urgency == LineUrgency::Normal => None,
            PartialKind::Whole => {
                let line_end = self.last_heard + self.timing.characters(2) + port.timing.turnaround;
                port.cx.wait_until(line_end).then_some(InputEnd::Silence)
            }
            PartialKind::Started if !self.unframed.follows_damage() => {
                let may_be_typed = partial.silence > (2 * TYPING_PAUSE).max(5 * port.timing.gap);
                return may_be_typed && self.unframed.wait_until_slow(port, TYPING_PAUSE);
            }
            PartialKind::Started | PartialKind::Unrecognised => self
                .unframed
                .wait_until_noise(port, self.last_heard, self.timing.longest_frame())
                .then_some(InputEnd::Noise),
        };
        if ending.is_some() {
            // The port reads the input that this ends before it asks again.
            self.ending = ending;
            port.advance_again();
        }
        false
    }

    /// Waits until a frame may follow both those of others and our own last one.
    pub fn wait_until_free(&mut self, port: &mut PortContext, urgency: LineUrgency) -> bool {
        self.wait_until_clear(port, urgency) && self.wait_until_sent(port, Spacing::Usual)
    }

    /// Waits until no frame of another's is under way, and the last one is `turnaround` ago.
    pub fn wait_until_clear(&mut self, port: &mut PortContext, urgency: LineUrgency) -> bool {
        let turnaround = port.timing.turnaround;
        let after_noise = self.last_heard + turnaround.min(self.timing.characters(2));
        self.wait_until_quiet(port, urgency) && port.cx.wait_until(after_noise.max(self.last_signal + turnaround))
    }

    /// Waits until our own last frame has made room for the next.
    pub fn wait_until_sent(&mut self, port: &mut PortContext, spacing: Spacing) -> bool {
        let free = match (spacing, self.last_sent) {
            (Spacing::Usual, LastSent::Whole) => self.sending_until + self.format.spacing(&port.timing),
            _ => self.sending_until.checked_sub(HEAD_START).unwrap_or(self.sending_until),
        };
        self.outlet.wait_until_open(port) && port.cx.wait_until(free)
    }

    pub fn has_room(&self) -> bool {
        self.outlet.has_room()
    }

    /// Whether a frame of ours cannot meet another's: the other end is a TCP client, or waits to be read.
    pub fn is_full_duplex(&self) -> bool {
        self.outlet.is_client() || self.outlet.reading() == Reading::Paused
    }

    /// Whether both directions are known to share one pair of wires.
    pub fn is_half_duplex(&self) -> bool {
        self.timing.medium == Medium::SwitchedWire || self.echo.has_echo()
    }

    /// `request` has the plant's numbers, and dies at `expires`. Returns when its last byte will have left.
    pub fn send_request(&mut self, port: &mut PortContext, request: &Request, expires: Instant) -> Instant {
        let (lead, bytes) = self.format.emit_request(&port.config.renumber.outward(port.family(), request));
        port.report_request(Direction::Out, request, bytes.clone());
        let likeness = if self.format.is_distinct(&bytes) { Likeness::Nothing } else { Likeness::Reply };
        // A report does no harm when it comes late, so it is not worth a connection.
        self.send(port, (lead, bytes), likeness, (request.effect != Effect::Report).then_some(expires))
    }

    /// Returns when the last byte will have left.
    pub fn send_reply(&mut self, port: &mut PortContext, station: Option<Address>, reply: &[u8]) -> Instant {
        let bytes = self.format.emit_reply(reply);
        port.report_reply(Direction::Out, station, reply, bytes.clone());
        let likeness = match bytes.len() {
            _ if self.format.is_distinct(&bytes) => Likeness::Nothing,
            SHORTEST_FRAME.. if !only_strays(&bytes) => Likeness::Request,
            _ => Likeness::Reply,
        };
        self.send(port, (Lead::Nothing, bytes), likeness, None)
    }

    fn send(
        &mut self,
        port: &mut PortContext,
        (lead, bytes): (Lead, Vec<u8>),
        likeness: Likeness,
        expires: Option<Instant>,
    ) -> Instant {
        self.sending_until = self.sending_until.max(port.cx.now) + self.timing.frame(lead, bytes.len());
        self.echo.expect(port, &bytes, likeness, self.sending_until);
        if self.last_sent == LastSent::Cut {
            self.outlet.note_continuation();
        }
        self.last_sent = if self.format.is_cut(&bytes) { LastSent::Cut } else { LastSent::Whole };
        self.outlet.send(port, lead, bytes, expires);
        self.sending_until
    }
}
