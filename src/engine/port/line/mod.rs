//! A line that carries serial frames: those that others put on it, and when it is free for ours.
//!
//! These rules know their transport only by its [`LineTiming`] and its [`Outlet`].

mod bursts;
mod echo;
mod noise;
mod outlet;
mod sending;
mod timing;

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bursts::Bursts;
use echo::EchoFilter;
use noise::{SHORTEST_FRAME, Unframed};
pub use outlet::Loss;
use outlet::{Arrival, Outlet};
use sending::LastSent;
pub use sending::{LineUrgency, Spacing};
pub use timing::LineTiming;
use timing::Medium;

use super::context::PortContext;
use super::input::InputBuffer;
use crate::config::{Host, PortConfig};
use crate::engine::context::Context;
use crate::engine::event::{FrameDrop, PortEvent};
use crate::engine::input_time::InputTime;
use crate::engine::interface::{DriverInput, Reading};
use crate::protocol::{Due, Flaw, Frame, Framer, Partial, PartialKind, SerialFormat};
use crate::wire::{Activity, Damage, Found, only_strays};

/// Over TCP, the rest of a frame may take this long to follow its start, as when a segment is lost.
const SEGMENT_PATIENCE: Duration = Duration::from_secs(2);
/// A frame that noise has followed for this many times `gap` is too old to act on.
const STALE_AFTER: u32 = 5;
const MAY_HIDE_A_FRAME: Traffic = Traffic::Damaged(Flaw::Damaged(Damage::Malformed));

pub struct Line {
    pub timing: LineTiming,
    format: Arc<dyn SerialFormat>,
    outlet: Outlet,
    /// What has happened to the connection, until the port has been told.
    loss: Option<Loss>,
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
    /// When the last intact frame was read.
    last_frame: Instant,
    /// When the first byte after the last pause of `gap` was read.
    busy_since: Instant,
    /// When our own last frame will have left.
    sending_until: Instant,
    last_sent: LastSent,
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
    /// Nothing more comes on this connection.
    Lost(Loss),
}

impl Line {
    /// The line of a port with `device` or `connect`.
    pub fn new(cx: &mut Context, config: &PortConfig, format: &Arc<dyn SerialFormat>) -> Self {
        let timing = LineTiming::of(config);
        Self::with(cx.now, format, timing, Outlet::of(cx, config), EchoFilter::new(timing.echo))
    }

    /// The line of one client of a port with `listen`, if that port carries serial frames.
    pub fn to_client(port: &PortContext, client: SocketAddr) -> Option<Self> {
        let (format, timing) = (port.config.format()?, LineTiming::of(port.config));
        Some(Self::with(port.cx.now, format, timing, Outlet::to_client(client), EchoFilter::for_client(timing.echo)))
    }

    fn with(
        now: Instant,
        format: &Arc<dyn SerialFormat>,
        timing: LineTiming,
        outlet: Outlet,
        echo: EchoFilter,
    ) -> Self {
        Self {
            timing,
            format: format.clone(),
            outlet,
            loss: None,
            input: InputBuffer::default(),
            framer: format.framer(),
            echo,
            unframed: Unframed::new(now),
            searched: None,
            ending: None,
            last_heard: now,
            last_signal: now,
            last_disturbed: now,
            last_frame: now,
            busy_since: now,
            sending_until: now,
            last_sent: LastSent::Whole,
        }
    }

    pub fn resolved(&mut self, host: &Host, addresses: &[SocketAddr]) {
        self.outlet.resolved(host, addresses);
    }

    pub fn format(&self) -> &dyn SerialFormat {
        &*self.format
    }

    pub fn set_format(&mut self, format: &Arc<dyn SerialFormat>) {
        if self.format != format.clone() {
            (self.format, self.framer) = (format.clone(), format.framer());
        }
    }

    /// Forgets what was half heard.
    pub fn hang_up(&mut self, now: Instant) {
        self.echo.hang_up(now, self.sending_until);
        (self.input, self.framer, self.unframed) = (InputBuffer::default(), self.format.framer(), Unframed::new(now));
        (self.searched, self.ending) = (None, None);
        (self.last_heard, self.last_signal, self.busy_since, self.sending_until) = (now, now, now, now);
    }

    /// Ends the connection to a server, so that a frame which the kernel still holds cannot arrive late.
    pub fn abort(&mut self, port: &mut PortContext) {
        if let Some(loss) = self.outlet.abort(port) {
            self.loss = Some(loss);
            port.advance_again();
        }
    }

    /// Whether the last try to connect to its server has failed.
    pub fn is_unreachable(&self) -> bool {
        self.outlet.is_unreachable()
    }

    /// Whether its frames can be held up by a connection that this node has opened.
    pub fn is_dialled(&self) -> bool {
        self.timing.medium == Medium::Tcp && !self.outlet.is_client()
    }

    /// `old` had the same adapter, so a frame that it has sent may still come back.
    pub fn succeed(&mut self, old: &mut Self) {
        self.echo.succeed(&mut old.echo);
    }
}

/// Receiving. Call [`Self::next`] until it returns `None` after each of the others.
impl Line {
    pub fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput) {
        match self.outlet.hear(port, input) {
            Some(Arrival::Bytes(bytes)) => {
                if let Some((stamp, foreign)) = self.echo.filter(port, stamp, bytes) {
                    self.push(port, stamp, &foreign);
                }
            }
            Some(Arrival::Break) if !self.echo.is_certain_to_come(stamp.earliest) => {
                self.ending = Some(InputEnd::Break)
            }
            // What has come before the end of a connection is all that there will be, so it need not wait for silence.
            Some(Arrival::Loss(loss)) => (self.loss, self.ending) = (Some(loss), Some(InputEnd::Silence)),
            Some(Arrival::Break) | None => {}
        }
    }

    /// Has TCP slow the sender, or let it go on.
    pub fn set_reading(&mut self, port: &mut PortContext, reading: Reading) {
        if (self.outlet.reading(), reading) == (Reading::Paused, Reading::On) {
            // The time in which nothing was read is no silence on the line.
            self.last_heard = port.cx.now;
            port.advance_again();
        }
        self.outlet.set_reading(port, reading);
    }

    /// Whether [`Self::next`] may give something, now or when time has passed.
    pub fn has_input(&self) -> bool {
        !self.input.bytes().is_empty() || self.echo.holds_input() || self.ending.is_some() || self.loss.is_some()
    }

    /// Since when input has come with no pause, if a frame is under way.
    pub fn receiving_since(&self) -> Option<Instant> {
        (!self.input.bytes().is_empty()).then_some(self.busy_since)
    }

    /// When the input that has led up to the last frame began.
    pub fn busy_since(&self) -> Instant {
        self.busy_since
    }

    /// Notices silence, and keeps the connection to a server open.
    pub fn watch_time(&mut self, port: &mut PortContext, due: Option<Due>) {
        self.loss = self.outlet.watch_time(port).or(self.loss);
        if let Some((stamp, bytes)) = self.echo.release(port) {
            self.push(port, stamp, &bytes);
            // The silence after these bytes may have lasted long enough already.
            port.advance_again();
        } else if self.wait_until_silent(port, due) {
            self.ending = Some(InputEnd::Silence);
        } else if let Some(since) = self.bursts().and_then(|bursts| bursts.followed_by_noise_since())
            && port.cx.wait_until(since + port.timing.gap)
        {
            self.ending.get_or_insert(InputEnd::NoiseAfterBurst);
        }
    }

    /// Waits until silence has ended the input that is no frame yet.
    fn wait_until_silent(&self, port: &mut PortContext, due: Option<Due>) -> bool {
        let Some(partial) = self.partial(port).filter(|_| self.outlet.reading() == Reading::On) else { return false };
        let may_go_on = || {
            let input = self.input.bytes();
            let may_be_a_start =
                partial.kind == PartialKind::Started || input.len() < SHORTEST_FRAME && !only_strays(input);
            self.timing.medium == Medium::Tcp
                && may_be_a_start
                && self.format.frames(input, due).all(|(frame, _)| frame.is_err())
        };
        self.ends_in_frame_behind_noise(partial.kind, due)
            || port.cx.wait_until(self.last_heard + partial.silence)
                && (!may_go_on() || port.cx.wait_until(self.last_heard + SEGMENT_PATIENCE))
    }

    /// A serial server passes on the noise of its line. Over TCP the times show no bursts, and steady noise leaves no
    /// silence, so a frame is known by its length and checksum as soon as it is whole.
    fn ends_in_frame_behind_noise(&self, partial: PartialKind, due: Option<Due>) -> bool {
        let input = self.input.bytes();
        // The data of a frame that has begun may look like another frame.
        let is_noise =
            |ahead: &[u8]| partial != PartialKind::Started || ahead.len() < SHORTEST_FRAME || only_strays(ahead);
        let is_frame = |rest: &[u8]| match self.format.framer().next(rest, due, Activity::Ongoing) {
            Some(Found::Frame(Ok(frame), place)) => {
                place.len() == rest.len() && matches!(frame, Frame::Reply(_)) == due.is_some()
            }
            _ => false,
        };
        let splits = (1..=input.len().saturating_sub(SHORTEST_FRAME)).map(|start| input.split_at(start));
        self.timing.medium == Medium::Tcp
            && self.format.has_checksum()
            && splits.take_while(|(ahead, _)| is_noise(ahead)).any(|(_, rest)| is_frame(rest))
    }

    /// The frames have the plant's numbers, and so has the request that is `due`.
    pub fn next(&mut self, port: &mut PortContext, due: Option<Due>) -> Option<Traffic> {
        let asked = due.map(|due| port.config.renumber.outward(port.family(), due.request));
        let due = due.zip(asked.as_deref()).map(|(due, request)| Due { request, ..due });
        self.next_in_input(port, due).or_else(|| self.loss.take().map(Traffic::Lost))
    }

    fn next_in_input(&mut self, port: &mut PortContext, due: Option<Due>) -> Option<Traffic> {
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
        (self.last_signal, self.last_frame) = (self.last_heard, self.last_heard);
        if self.echo.claim_frame(port, &bytes, stamp.earliest) {
            return None;
        }
        // Another device has got a whole frame through, so ours has left, whatever the clock says.
        if self.last_sent == LastSent::Whole {
            self.sending_until = self.sending_until.min(port.cx.now);
        }
        let Some(frame) = port.config.renumber.inward(port.family(), frame) else {
            port.report(PortEvent::Dropped { reason: FrameDrop::Renumbered, station: None, sender: None, bytes });
            return Some(MAY_HIDE_A_FRAME);
        };
        Some(Traffic::Frame(frame, stamp, bytes))
    }

    /// Takes out the damage at `place`, and passes it on if it may have been a frame.
    fn count_damage(&mut self, port: &mut PortContext, flaw: Flaw, place: Range<usize>) -> Option<Traffic> {
        let has_burst = match self.timing.medium {
            // No pause parts noise from the frame that follows it, so this may end with that frame's start.
            Medium::Tcp => place.len() >= SHORTEST_FRAME,
            _ => self.bursts().is_some_and(|bursts| bursts.has_one_in(place.end)),
        };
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
            if stamp.latest >= self.last_heard + port.timing.gap {
                self.busy_since = stamp.latest;
            }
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

    /// The same, and the last of those bytes were no frame.
    pub fn is_damaged_since(&self, moment: Instant) -> bool {
        self.is_disturbed_since(moment.max(self.last_frame))
    }

    fn partial(&self, port: &PortContext) -> Option<Partial> {
        self.framer.partial(self.input.bytes(), port.timing.gap, self.timing.character)
    }

    /// `None` for frames without a checksum, which cannot be told from the noise around them, and over TCP.
    fn bursts(&self) -> Option<Bursts<'_>> {
        let bursts = Bursts {
            input: &self.input,
            format: &*self.format,
            character: self.timing.character,
            searched: self.searched,
        };
        (self.format.has_checksum() && self.timing.medium != Medium::Tcp).then_some(bursts)
    }
}
