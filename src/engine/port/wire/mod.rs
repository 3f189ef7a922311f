//! A half-duplex serial wire: the frames that others put on it, and when it is free for ours.

mod arrivals;
mod echo;
mod noise;
mod stalled;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrivals::Arrivals;
use echo::{EchoFilter, Likeness};
use noise::{SHORTEST_FRAME, Unframed};
use stalled::StalledInput;

use super::context::{FrameTime, PortContext};
use crate::config::{Direction as Switching, SerialLine};
use crate::engine::{DeviceInput, Direction, FrameDrop, Output, PortEvent};
use crate::protocol::{BusFrame, Due, Flaw, Frame, Framer, Heard, Lead, Partial, PartialKind, Request, SerialFormat};
use crate::wire::{Activity, Address, Damage, only_strays};

/// The longest frame of any protocol, with every byte stuffed.
const LONGEST_FRAME: usize = 2056;
/// How long a frame that is being typed keeps us off the wire.
const TYPING_PAUSE: Duration = Duration::from_secs(1);
/// A frame that noise has followed for this many times `gap` is too old to act on.
const STALE_AFTER: u32 = 5;

pub struct Wire {
    settings: SerialLine,
    pub format: Arc<dyn SerialFormat>,
    framer: Box<dyn Framer>,
    echo: EchoFilter,
    unframed: Unframed,
    /// Kept only for frames with a checksum.
    arrivals: Arrivals,
    stalled: StalledInput,
    /// The first bytes that the framer has been given since it last found something, or held nothing.
    unclaimed: Vec<u8>,
    /// What has ended the input that the framer holds.
    ending: Option<Ending>,
    /// The last byte from somebody else.
    pub last_heard: Instant,
    /// Of the last intact frame.
    pub frame_time: FrameTime,
    /// The last byte that was not noise.
    last_signal: Instant,
    /// When our own last frame will have left.
    sending_until: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Silence,
    Break,
    /// It is still going on, but we need the wire.
    Noise,
    /// Only noise has followed a burst for `gap`. That ends it if it is a frame.
    Lull,
}

/// What somebody else has put on the wire.
pub enum Traffic {
    Frame(Frame, Vec<u8>),
    /// Damaged, and long enough to have been a frame. It has been counted.
    Damaged(Flaw),
}

/// Whether to wait for a line end that a whole frame may still get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Normal,
    Overdue,
}

impl Wire {
    pub fn new(now: Instant, settings: &SerialLine, format: &Arc<dyn SerialFormat>) -> Self {
        Self {
            settings: settings.clone(),
            format: format.clone(),
            framer: format.framer(),
            echo: EchoFilter::new(settings.echo),
            unframed: Unframed::new(now),
            arrivals: Arrivals::new(settings.wire_time(1)),
            stalled: StalledInput::default(),
            unclaimed: Vec::new(),
            ending: None,
            last_heard: now,
            frame_time: FrameTime { end: now, waited: Duration::ZERO },
            last_signal: now,
            sending_until: now,
        }
    }

    pub fn hang_up(&mut self, now: Instant) {
        let closed = std::mem::replace(self, Self::new(now, &self.settings, &self.format));
        self.echo = closed.echo;
        self.echo.hang_up(now, closed.sending_until);
    }

    /// A frame that `old` has sent may still come back.
    pub fn succeed(&mut self, old: &mut Self) {
        if self.settings.device == old.settings.device {
            self.echo.succeed(&mut old.echo);
        }
    }

    /// How long the longest frame takes.
    pub fn longest_frame(&self) -> Duration {
        self.settings.wire_time(LONGEST_FRAME)
    }

    /// How long a frame of `len` bytes takes.
    pub fn time_of(&self, lead: Lead, len: usize) -> Duration {
        let lead = match lead {
            Lead::Break => self.settings.break_time() + self.settings.wire_time(1),
            Lead::Nothing => Duration::ZERO,
        };
        let switching = match self.settings.direction {
            Switching::Kernel(rts) | Switching::UserSpace(rts) => rts.before + rts.after,
            Switching::Adapter => Duration::ZERO,
        };
        lead + self.settings.wire_time(len) + switching
    }
}

/// Receiving. Call [`Self::next`] until it returns `None` after each of the others.
impl Wire {
    pub fn hear(&mut self, port: &mut PortContext, input: DeviceInput) {
        let now = port.cx.now;
        match input {
            DeviceInput::Bytes(bytes) => {
                let foreign = self.echo.filter(port, bytes);
                self.push(port, now, &foreign);
            }
            DeviceInput::Break if !self.echo.is_certain_to_come(now) => self.ending = Some(Ending::Break),
            _ => {}
        }
    }

    /// Notices silence.
    pub fn watch_time(&mut self, port: &mut PortContext) {
        if let Some((heard, bytes)) = self.echo.release(port) {
            self.push(port, heard, &bytes);
        } else if self.partial(port).is_some_and(|partial| port.cx.reached(self.last_heard + partial.silence)) {
            self.ending = Some(Ending::Silence);
        } else if self.arrivals.buried_since().is_some_and(|since| port.cx.reached(since + port.timing.gap)) {
            self.ending.get_or_insert(Ending::Lull);
        }
    }

    pub fn next(&mut self, port: &mut PortContext, due: Option<Due>) -> Option<Traffic> {
        let may_be_buried = match self.ending {
            Some(Ending::Lull | Ending::Noise) => true,
            Some(Ending::Silence) => self.arrivals.reads_only_in_parts(&*self.format, due),
            Some(Ending::Break) | None => false,
        };
        if may_be_buried && let Some(traffic) = self.next_in_noise(port, due) {
            return Some(traffic);
        }
        self.ending.take_if(|ending| *ending == Ending::Lull);
        let activity = if self.ending.is_some() { Activity::Silent } else { Activity::Ongoing };
        while let Some(Heard { frame, bytes }) = self.framer.next(due, activity) {
            if frame.is_err() && bytes.is_empty() {
                self.report_unclaimed(port);
            }
            self.unclaimed.clear();
            let traffic = match frame {
                Ok(frame) => self.accept(port, frame, bytes),
                Err(flaw) => self.count_damage(port, flaw, bytes).then_some(Traffic::Damaged(flaw)),
            };
            if traffic.is_some() {
                return traffic;
            }
        }
        match self.ending.take() {
            Some(Ending::Break) => {
                self.framer.push_break();
                self.last_heard = port.cx.now;
                self.unframed.hear_break(port.cx.now);
            }
            Some(Ending::Silence) => self.last_signal = self.last_heard,
            Some(Ending::Noise | Ending::Lull) | None => {}
        }
        if self.partial(port).is_none() {
            self.unframed.end();
            self.arrivals.clear();
            self.stalled.clear();
            self.report_unclaimed(port);
        }
        None
    }

    /// A frame that the framer cannot find for the noise around it, or first the damage ahead of that frame.
    fn next_in_noise(&mut self, port: &mut PortContext, due: Option<Due>) -> Option<Traffic> {
        loop {
            let (frame, place) = self.arrivals.search(&*self.format, due)?;
            let may_hide_a_frame = self.arrivals.has_burst_in(place.start);
            let noise = self.arrivals.take(place.start);
            if !only_strays(&noise) {
                self.echo.hear_damage();
                port.report_damage(FrameDrop::Noise, noise);
            }
            let traffic = match may_hide_a_frame {
                true => Some(Traffic::Damaged(Flaw::Damaged(Damage::Malformed))),
                false => self.accept(port, frame, self.arrivals.bytes()[..place.len()].to_vec()),
            };
            self.unclaimed.clear();
            self.framer = self.format.framer();
            self.framer.push(self.arrivals.bytes());
            if traffic.is_some() {
                return traffic;
            }
        }
    }

    /// Passes on an intact frame, unless it is noise, stale or our own.
    fn accept(&mut self, port: &mut PortContext, frame: Frame, bytes: Vec<u8>) -> Option<Traffic> {
        let known_end = self.arrivals.take_through(&bytes);
        let (end, waited) = (known_end.unwrap_or(self.last_heard), self.stalled.take_frame(known_end, self.last_heard));
        // Zeros pass a CRC that starts from zero, and anything passes where there is none.
        let is_noise = only_strays(&bytes) || !(self.format.has_checksum() || self.unframed.may_hide_a_frame());
        if self.ending == Some(Ending::Noise) && is_noise {
            port.report_damage(FrameDrop::Noise, bytes);
            return None;
        }
        let followed_for = self.last_heard.saturating_duration_since(end);
        if followed_for > STALE_AFTER * port.timing.gap && self.arrivals.is_sparse_for(followed_for) {
            port.report_damage(FrameDrop::Noise, Vec::new());
            return Some(Traffic::Damaged(Flaw::Damaged(Damage::Malformed)));
        }
        self.unframed.end();
        (self.frame_time, self.last_signal) = (FrameTime { end, waited }, self.last_heard);
        if self.echo.is_own_frame(port, &bytes, end) {
            return None;
        }
        // Another device has got a whole frame through, so ours has left, whatever the clock says.
        self.sending_until = self.sending_until.min(port.cx.now);
        Some(Traffic::Frame(frame, bytes))
    }

    fn report_unclaimed(&mut self, port: &mut PortContext) {
        if !self.unclaimed.is_empty() {
            port.report(PortEvent::Skipped(std::mem::take(&mut self.unclaimed)));
        }
    }

    fn push(&mut self, port: &PortContext, heard: Instant, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.last_heard = heard;
            self.stalled.hear(heard, port.cx.waited(heard));
            self.unframed.hear(heard, bytes.len(), self.settings.wire_time(1), port.timing.gap);
            self.framer.push(bytes);
            if self.format.has_checksum() {
                self.arrivals.push(heard, bytes);
            }
            let room = LONGEST_FRAME.saturating_sub(self.unclaimed.len());
            self.unclaimed.extend_from_slice(&bytes[..room.min(bytes.len())]);
        }
    }

    /// Returns whether it may have been a frame.
    fn count_damage(&mut self, port: &mut PortContext, flaw: Flaw, bytes: Vec<u8>) -> bool {
        let has_burst = self.arrivals.has_burst_in(bytes.len());
        self.arrivals.take_through(&bytes);
        self.unframed.hear_damage();
        self.echo.hear_damage();
        let is_sparse = self.format.has_checksum() && self.unframed.was_noise(self.last_heard, port.timing.gap);
        if self.ending == Some(Ending::Noise) || is_sparse {
            port.report_damage(FrameDrop::Noise, bytes);
            return has_burst || self.unframed.may_hide_a_frame();
        }
        let (Flaw::Damaged(damage) | Flaw::DamagedReply(damage)) = flaw;
        let is_substantial = !(1..SHORTEST_FRAME).contains(&bytes.len());
        port.report_damage(damage.into(), bytes);
        if is_substantial {
            self.last_signal = self.last_heard;
        }
        is_substantial
    }

    fn partial(&self, port: &PortContext) -> Option<Partial> {
        self.framer.partial(port.timing.gap, self.settings.wire_time(1))
    }
}

/// Sending.
impl Wire {
    /// Whether a frame may be under way. Ask only when the answer holds something up: noise is then cut short.
    pub fn is_receiving(&mut self, port: &mut PortContext, urgency: Urgency) -> bool {
        let Some(partial) = self.partial(port) else { return self.echo.may_hold_a_frame() };
        let ending = match partial.kind {
            PartialKind::Whole if urgency == Urgency::Normal => None,
            PartialKind::Whole => {
                let line_end = self.last_heard + self.settings.wire_time(2) + port.timing.turnaround;
                port.cx.reached(line_end).then_some(Ending::Silence)
            }
            PartialKind::Started if !self.unframed.follows_damage() => {
                return partial.silence <= TYPING_PAUSE.max(5 * port.timing.gap)
                    || !self.unframed.is_slow_after(port, TYPING_PAUSE);
            }
            PartialKind::Started | PartialKind::Unrecognised => {
                self.unframed.is_noise(port, self.last_heard, self.longest_frame()).then_some(Ending::Noise)
            }
        };
        if ending.is_some() {
            self.ending = ending;
            port.advance_again();
        }
        true
    }

    /// Whether nothing is under way, and the last frame is `turnaround` ago.
    pub fn is_free(&mut self, port: &mut PortContext, urgency: Urgency) -> bool {
        let turnaround = port.timing.turnaround;
        let after_noise = self.last_heard + turnaround.min(self.settings.wire_time(2));
        let after_ours = self.sending_until + self.format.spacing(&port.timing);
        !self.is_receiving(port, urgency)
            && port.cx.reached(after_noise.max(after_ours).max(self.last_signal + turnaround))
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
        port.report_frame(Direction::Out, station, BusFrame::of_reply(port.family(), reply), bytes.clone());
        let likeness = match bytes.len() {
            _ if self.format.is_distinct(&bytes) => Likeness::Nothing,
            SHORTEST_FRAME.. if !only_strays(&bytes) => Likeness::Request,
            _ => Likeness::Reply,
        };
        self.send(port, Lead::Nothing, bytes, likeness)
    }

    fn send(&mut self, port: &mut PortContext, lead: Lead, bytes: Vec<u8>, likeness: Likeness) -> Instant {
        self.sending_until = self.sending_until.max(port.cx.now) + self.time_of(lead, bytes.len());
        self.echo.expect(port, &bytes, likeness, self.sending_until);
        port.cx.outputs.push_back(Output::Write(port.state.device, lead, bytes));
        self.sending_until
    }
}
