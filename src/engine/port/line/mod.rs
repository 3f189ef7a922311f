//! A half-duplex line: the frames that others put on it, and when it is free for ours.
//!
//! These rules know their transport only by its [`LineTiming`].

mod bursts;
mod echo;
mod noise;
mod timing;

use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bursts::Bursts;
use echo::{EchoFilter, Likeness};
use noise::{SHORTEST_FRAME, Unframed};
use timing::LineTiming;

use super::context::PortContext;
use super::input::InputBuffer;
use crate::engine::event::{Direction, FrameDrop, PortEvent};
use crate::engine::input_time::InputTime;
use crate::engine::interface::{DriverInput, Output};
use crate::protocol::{Due, Flaw, Frame, Framer, Lead, Partial, PartialKind, Request, SerialFormat};
use crate::wire::{Activity, Address, Damage, Found, only_strays};

/// How long a frame that is being typed keeps us off the line.
const TYPING_PAUSE: Duration = Duration::from_secs(1);
/// A frame that noise has followed for this many times `gap` is too old to act on.
const STALE_AFTER: u32 = 5;
const MAY_HIDE_A_FRAME: Traffic = Traffic::Damaged(Flaw::Damaged(Damage::Malformed));

pub struct Line {
    pub timing: LineTiming,
    format: Arc<dyn SerialFormat>,
    /// What others have sent, and the framer has not used up.
    input: InputBuffer,
    framer: Box<dyn Framer>,
    echo: EchoFilter,
    unframed: Unframed,
    /// Bursts that had ended by then are known to hold no frame.
    searched: Option<Instant>,
    /// What has ended the input.
    ending: Option<InputEnd>,
    /// When the last byte from somebody else was read.
    last_heard: Instant,
    /// The same for the last byte that was not noise.
    last_signal: Instant,
    /// The same for the last byte that an idle line does not make by itself.
    last_disturbed: Instant,
    /// When our own last frame will have left.
    sending_until: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum InputEnd {
    Silence,
    Break,
    /// The input goes on, but it is noise, and we need the line.
    Noise,
    /// Only noise has followed a burst for `gap`. That ends the burst if it is a frame.
    NoiseAfterBurst,
}

/// What somebody else has put on the line.
pub enum Traffic {
    /// With the time of its end, and its bytes.
    Frame(Frame, InputTime, Vec<u8>),
    /// Damaged, and long enough to have been a frame. It has been counted.
    Damaged(Flaw),
}

/// Whether to wait for a line end that a whole frame may still get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Normal,
    Overdue,
}

impl Line {
    pub fn new(now: Instant, format: &Arc<dyn SerialFormat>, timing: LineTiming) -> Self {
        Self {
            timing,
            format: format.clone(),
            input: InputBuffer::default(),
            framer: format.framer(),
            echo: EchoFilter::new(timing.echo),
            unframed: Unframed::new(now),
            searched: None,
            ending: None,
            last_heard: now,
            last_signal: now,
            last_disturbed: now,
            sending_until: now,
        }
    }

    pub fn format(&self) -> &dyn SerialFormat {
        &*self.format
    }

    pub fn set_format(&mut self, format: &Arc<dyn SerialFormat>) {
        if self.format != format.clone() {
            (self.format, self.framer) = (format.clone(), format.framer());
        }
    }

    pub fn hang_up(&mut self, now: Instant) {
        let closed = mem::replace(self, Self::new(now, &self.format, self.timing));
        self.echo = closed.echo;
        self.echo.hang_up(now, closed.sending_until);
    }

    /// `old` had the same adapter, so a frame that it has sent may still come back.
    pub fn succeed(&mut self, old: &mut Self) {
        self.echo.succeed(&mut old.echo);
    }
}

/// Receiving. Call [`Self::next`] until it returns `None` after each of the others.
impl Line {
    pub fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput) {
        match input {
            DriverInput::Bytes(bytes) => {
                if let Some((stamp, foreign)) = self.echo.filter(port, stamp, bytes) {
                    self.push(port, stamp, &foreign);
                }
            }
            DriverInput::Break if !self.echo.is_certain_to_come(port.cx.now) => self.ending = Some(InputEnd::Break),
            _ => {}
        }
    }

    /// Notices silence.
    pub fn watch_time(&mut self, port: &mut PortContext) {
        if let Some((stamp, bytes)) = self.echo.release(port) {
            self.push(port, stamp, &bytes);
            // The silence after these bytes may have lasted long enough already.
            port.advance_again();
        } else if self.partial(port).is_some_and(|partial| port.cx.wait_until(self.last_heard + partial.silence)) {
            self.ending = Some(InputEnd::Silence);
        } else if let Some(since) = self.bursts().and_then(|bursts| bursts.followed_by_noise_since())
            && port.cx.wait_until(since + port.timing.gap)
        {
            self.ending.get_or_insert(InputEnd::NoiseAfterBurst);
        }
    }

    pub fn next(&mut self, port: &mut PortContext, due: Option<Due>) -> Option<Traffic> {
        let may_be_in_noise = match self.ending {
            Some(InputEnd::NoiseAfterBurst | InputEnd::Noise) => true,
            Some(InputEnd::Silence) => self.bursts().is_some_and(|bursts| bursts.reads_only_in_parts(due)),
            Some(InputEnd::Break) | None => false,
        };
        if may_be_in_noise && let Some(traffic) = self.next_in_noise(port, due) {
            return Some(traffic);
        }
        self.ending.take_if(|ending| *ending == InputEnd::NoiseAfterBurst);
        let activity = if self.ending.is_some() { Activity::Silent } else { Activity::Ongoing };
        while let Some(found) = self.framer.next(self.input.bytes(), due, activity) {
            let traffic = match found {
                Found::Frame(Ok(frame), place) => self.accept(port, frame, place),
                Found::Frame(Err(flaw), place) => self.count_damage(port, flaw, place),
                Found::Skipped(len) => {
                    port.report(PortEvent::Skipped(self.input.take(0..len)));
                    None
                }
            };
            if traffic.is_some() {
                return traffic;
            }
        }
        match self.ending.take() {
            Some(InputEnd::Break) => {
                self.framer.mark_break();
                self.last_heard = port.cx.now;
                self.unframed.hear_break(port.cx.now);
            }
            Some(InputEnd::Silence) => self.last_signal = self.last_heard,
            Some(InputEnd::Noise | InputEnd::NoiseAfterBurst) | None => {}
        }
        if self.partial(port).is_none() {
            self.unframed.end();
        }
        None
    }

    /// A frame that the framer cannot find for the noise around it, or first the damage ahead of that frame.
    fn next_in_noise(&mut self, port: &mut PortContext, due: Option<Due>) -> Option<Traffic> {
        loop {
            let bursts = self.bursts()?;
            let Some((frame, place)) = bursts.search(due) else {
                self.searched = self.input.reads().last().map(|read| read.stamp.latest);
                return None;
            };
            let may_hide_a_frame = bursts.has_one_in(place.start);
            let noise = self.input.take(0..place.start);
            if !only_strays(&noise) {
                self.echo.hear_damage();
                port.report_damage(FrameDrop::Noise, noise);
            }
            self.framer = self.format.framer();
            let traffic =
                if may_hide_a_frame { Some(MAY_HIDE_A_FRAME) } else { self.accept(port, frame, 0..place.len()) };
            if traffic.is_some() {
                return traffic;
            }
        }
    }

    /// Takes out the intact frame at `place`, and passes it on unless it is noise, stale or our own.
    fn accept(&mut self, port: &mut PortContext, frame: Frame, place: Range<usize>) -> Option<Traffic> {
        let (stamp, bytes) = (self.input.stamp(&place), self.input.take(place));
        let stamp = stamp?;
        // Zeros pass a CRC that starts from zero, and anything passes where there is none.
        let is_noise = only_strays(&bytes) || !(self.format.has_checksum() || self.unframed.may_hide_a_frame());
        if self.ending == Some(InputEnd::Noise) && is_noise {
            port.report_damage(FrameDrop::Noise, bytes);
            return None;
        }
        let followed_for = self.last_heard.saturating_duration_since(stamp.latest);
        if followed_for > STALE_AFTER * port.timing.gap
            && self.bursts().is_some_and(|rest| rest.is_sparse_for(followed_for))
        {
            port.report_damage(FrameDrop::Noise, Vec::new());
            return Some(MAY_HIDE_A_FRAME);
        }
        self.unframed.end();
        self.last_signal = self.last_heard;
        if self.echo.claim_frame(port, &bytes, stamp.latest) {
            return None;
        }
        // Another device has got a whole frame through, so ours has left, whatever the clock says.
        self.sending_until = self.sending_until.min(port.cx.now);
        Some(Traffic::Frame(frame, stamp, bytes))
    }

    /// Takes out the damage at `place`, and passes it on if it may have been a frame.
    fn count_damage(&mut self, port: &mut PortContext, flaw: Flaw, place: Range<usize>) -> Option<Traffic> {
        let has_burst = self.bursts().is_some_and(|bursts| bursts.has_one_in(place.end));
        let (bytes, has_checksum) = (self.input.take(place), self.format.has_checksum());
        self.unframed.hear_damage();
        self.echo.hear_damage();
        let is_sparse = has_checksum && self.unframed.was_noise(self.last_heard, port.timing.gap);
        if self.ending == Some(InputEnd::Noise) || is_sparse {
            port.report_damage(FrameDrop::Noise, bytes);
            return (has_burst || self.unframed.may_hide_a_frame()).then_some(Traffic::Damaged(flaw));
        }
        let (Flaw::Damaged(damage) | Flaw::DamagedReply(damage)) = flaw;
        // Where no checksum tells noise from a frame, even short damage may have been one.
        let may_be_a_frame = bytes.len() >= SHORTEST_FRAME || !has_checksum;
        port.report_damage(damage.into(), bytes);
        if may_be_a_frame {
            self.last_signal = self.last_heard;
        }
        may_be_a_frame.then_some(Traffic::Damaged(flaw))
    }

    fn push(&mut self, port: &PortContext, stamp: InputTime, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.last_heard = stamp.latest;
            self.unframed.hear(stamp.latest, bytes.len(), self.timing.character, port.timing.gap);
            self.input.push(stamp, bytes);
        }
        if !only_strays(bytes) {
            self.last_disturbed = stamp.latest;
        }
    }

    /// Whether anything has come after `moment` that may have spoiled or hidden a reply, which can be one byte long.
    pub fn is_disturbed_since(&self, moment: Instant) -> bool {
        self.last_disturbed > moment
    }

    fn partial(&self, port: &PortContext) -> Option<Partial> {
        self.framer.partial(self.input.bytes(), port.timing.gap, self.timing.character)
    }

    /// `None` for frames without a checksum, which cannot be told from the noise around them.
    fn bursts(&self) -> Option<Bursts<'_>> {
        let bursts = Bursts {
            input: &self.input,
            format: &*self.format,
            character: self.timing.character,
            searched: self.searched,
        };
        self.format.has_checksum().then_some(bursts)
    }
}

/// Sending.
impl Line {
    /// Waits until no frame is under way. Noise that holds this up is cut short, so call it only
    /// when something needs the line.
    pub fn wait_until_quiet(&mut self, port: &mut PortContext, urgency: Urgency) -> bool {
        let Some(partial) = self.partial(port) else { return !self.echo.may_hold_a_frame() };
        let ending = match partial.kind {
            PartialKind::Whole if urgency == Urgency::Normal => None,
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

    /// Waits until no frame is under way, and the last one is `turnaround` ago.
    pub fn wait_until_free(&mut self, port: &mut PortContext, urgency: Urgency) -> bool {
        let turnaround = port.timing.turnaround;
        let after_noise = self.last_heard + turnaround.min(self.timing.characters(2));
        let after_ours = self.sending_until + self.format.spacing(&port.timing);
        self.wait_until_quiet(port, urgency)
            && port.cx.wait_until(after_noise.max(after_ours).max(self.last_signal + turnaround))
    }

    /// Returns when the last byte will have left.
    pub fn send_request(&mut self, port: &mut PortContext, request: &Request) -> Instant {
        let (lead, bytes) = self.format.emit_request(request);
        port.report_request(Direction::Out, request, bytes.clone());
        let likeness = if self.format.is_distinct(&bytes) { Likeness::Nothing } else { Likeness::Reply };
        self.send(port, lead, bytes, likeness)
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
        self.send(port, Lead::Nothing, bytes, likeness)
    }

    fn send(&mut self, port: &mut PortContext, lead: Lead, bytes: Vec<u8>, likeness: Likeness) -> Instant {
        self.sending_until = self.sending_until.max(port.cx.now) + self.timing.frame(lead, bytes.len());
        self.echo.expect(port, &bytes, likeness, self.sending_until);
        port.cx.outputs.push_back(Output::Write(port.driver, lead, bytes));
        self.sending_until
    }
}
