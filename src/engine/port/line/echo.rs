//! Keeping this node's own frames out of its input, whether or not `echo` is set.
//!
//! Input that begins as our last frame is held back until it turns out to be that frame or
//! something else. An echo that has noise ahead of it is caught again as a whole frame.
//!
//! A reply can also be a valid request, as that to a Modbus write is. A prompt copy of one is taken
//! for its echo until the line has shown that it has none, since a write in doubt must not run.

use std::collections::VecDeque;
use std::mem;
use std::time::{Duration, Instant};

use crate::config::Echo;
use crate::engine::event::FrameDrop;
use crate::engine::input_time::InputTime;
use crate::engine::port::context::PortContext;
use crate::wire::is_stray;

/// An echo that has not come this long after the frame has left is not coming.
const PATIENCE: Duration = Duration::from_secs(1);
/// The wait is shorter on a line that is not known to have an echo, since on most lines the same bytes can only come
/// from another device.
const PATIENCE_IN_DOUBT: Duration = Duration::from_millis(250);
/// A break and a driver switching on can each put a stray byte ahead of an echo.
const MAX_STRAYS: usize = 3;
const ADAPTER_DELAY: Duration = Duration::from_millis(20);
const MAX_FRAMES: usize = 64;

#[derive(Default)]
pub struct EchoFilter {
    knowledge: Knowledge,
    /// Our frames, oldest first, as far as they have not come back.
    awaited: VecDeque<Vec<u8>>,
    /// Our frames that other input has come ahead of. Their echo may still be found as a whole frame.
    missed: Vec<Vec<u8>>,
    /// When the frames in both lists are no longer expected.
    until: Option<Instant>,
    held: Held,
    /// What the return of the last frame would show.
    likeness: Likeness,
    /// Our last frame, until it or anything else has been heard.
    unreturned: Option<Vec<u8>>,
    /// The device closed during our frame. If it opens again at once, the rest of the echo comes by then.
    cut_until: Option<Instant>,
}

/// What else a copy of our frame could be, heard just after it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Likeness {
    #[default]
    Nothing,
    /// The master's next request.
    Request,
    /// Its reply, or the start of any frame.
    Reply,
}

/// What is known of the line's echo.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Knowledge {
    Configured,
    Detected,
    #[default]
    None,
    /// A frame of ours has not come back, or the line is a TCP client's.
    Absent,
}

impl Knowledge {
    fn has_echo(self) -> bool {
        matches!(self, Self::Configured | Self::Detected)
    }
}

/// Input that is an echo so far: stray bytes, then the start of the oldest frame.
#[derive(Default)]
struct Held {
    bytes: Vec<u8>,
    strays: usize,
    /// `None` while there are no bytes.
    stamp: Option<InputTime>,
}

impl EchoFilter {
    pub fn new(echo: Echo) -> Self {
        let knowledge = if echo == Echo::Heard { Knowledge::Configured } else { Knowledge::None };
        Self { knowledge, ..Self::default() }
    }

    /// A TCP client may repeat a write the moment that it has the reply, and hardly any has an echo.
    pub fn for_client(echo: Echo) -> Self {
        let knowledge = if echo == Echo::Heard { Knowledge::Configured } else { Knowledge::Absent };
        Self { knowledge, ..Self::default() }
    }

    pub fn has_echo(&self) -> bool {
        self.knowledge.has_echo()
    }

    /// The adapter that comes back may be another, so only what is safe to believe of it is kept.
    pub fn hang_up(&mut self, now: Instant, sending_until: Instant) {
        self.cut_until = Some(if now < sending_until { sending_until + ADAPTER_DELAY } else { now });
        self.forget_cut_frame(now);
        self.unreturned = None;
        if self.knowledge == Knowledge::Absent {
            self.knowledge = Knowledge::None;
        }
    }

    pub fn succeed(&mut self, old: &mut Self) {
        *self = Self { knowledge: self.knowledge, unreturned: None, ..mem::take(old) };
    }

    /// `frame` is being sent, and will have left at `left`.
    pub fn expect(&mut self, port: &PortContext, frame: &[u8], likeness: Likeness, left: Instant) {
        if self.cut_until.take().is_some()
            || self.is_over(port.cx.now)
            || self.awaited.len() + self.missed.len() >= MAX_FRAMES
        {
            self.forget();
        }
        self.unreturned = (likeness != Likeness::Reply).then(|| frame.to_vec());
        let patience = match (self.knowledge, likeness) {
            _ if frame.is_empty() => return,
            (Knowledge::Configured | Knowledge::Detected, _) => PATIENCE,
            (_, Likeness::Nothing) => PATIENCE_IN_DOUBT,
            (Knowledge::None, Likeness::Request) => port.timing.gap,
            (_, Likeness::Request | Likeness::Reply) => return,
        };
        self.awaited.push_back(frame.to_vec());
        (self.until, self.likeness) = (Some(left + patience), likeness);
    }

    /// Damaged input has come, which may have been our echo.
    pub fn hear_damage(&mut self) {
        self.unreturned = None;
    }

    pub fn is_certain_to_come(&self, now: Instant) -> bool {
        self.knowledge.has_echo() && !self.awaited.is_empty() && !self.is_over(now)
    }

    pub fn holds_input(&self) -> bool {
        !self.held.bytes.is_empty()
    }

    /// Whether what is held back is more likely the start of another device's frame.
    pub fn may_hold_a_frame(&self) -> bool {
        !self.knowledge.has_echo() && self.held.bytes.len() > self.held.strays
    }

    /// What others have sent, of the bytes that have arrived and those that were held back.
    pub fn filter(&mut self, port: &mut PortContext, stamp: InputTime, bytes: Vec<u8>) -> Option<(InputTime, Vec<u8>)> {
        self.forget_cut_frame(port.cx.now);
        if self.is_over(stamp.earliest) && self.held.bytes.is_empty() {
            self.awaited.clear();
        }
        if self.awaited.is_empty() {
            return Some((stamp, bytes));
        }
        let mut rest = bytes.into_iter();
        while let Some(byte) = rest.next() {
            self.held.bytes.push(byte);
            self.held.stamp = Some(self.held.stamp.map_or(stamp, |earlier| earlier.followed_by(stamp)));
            match self.align() {
                Some(frame_len) if self.held.bytes.len() - self.held.strays == frame_len => {
                    self.awaited.pop_front();
                    self.held = Held::default();
                    self.detect(port);
                }
                Some(_) => {}
                // Not an echo after all, or one that a collision has damaged. The framer can tell.
                None => {
                    self.held.bytes.extend(rest);
                    return self.give_up();
                }
            }
        }
        None
    }

    /// The held input, once the rest of the frame has failed to follow.
    pub fn release(&mut self, port: &mut PortContext) -> Option<(InputTime, Vec<u8>)> {
        self.forget_cut_frame(port.cx.now);
        let patience = if self.knowledge.has_echo() { PATIENCE } else { port.timing.gap };
        port.cx.wait_until(self.held.stamp?.latest + patience).then(|| self.give_up())?
    }

    /// Learns from an intact frame that has passed the filter, and came no earlier than `heard`. Returns whether it is
    /// one of ours all the same.
    pub fn claim_frame(&mut self, port: &mut PortContext, bytes: &[u8], heard: Instant) -> bool {
        if self.is_over(heard) {
            self.missed.clear();
        }
        let is_copy = |sent: &Vec<u8>| {
            bytes.len() <= sent.len() + MAX_STRAYS && bytes.windows(sent.len()).any(|window| window == sent)
        };
        if let Some(at) = self.missed.iter().position(|sent| sent.len() > MAX_STRAYS && is_copy(sent)) {
            self.missed.drain(..=at);
            self.detect(port);
            return true;
        }
        // An echo would have come first.
        let is_overtaken = !mem::take(&mut self.missed).is_empty();
        let is_lost = self.unreturned.take().is_some_and(|sent| !is_copy(&sent));
        match self.knowledge {
            Knowledge::Detected if is_overtaken => self.knowledge = Knowledge::None,
            Knowledge::None if is_lost => self.knowledge = Knowledge::Absent,
            _ => {}
        }
        false
    }

    fn detect(&mut self, port: &mut PortContext) {
        self.unreturned = None;
        if self.knowledge != Knowledge::Configured {
            if self.likeness == Likeness::Nothing {
                self.knowledge = Knowledge::Detected;
            }
            port.report_drop(FrameDrop::Echo, None);
        }
    }

    /// Finds where in the held input the oldest frame starts, and gives that frame's length.
    fn align(&mut self) -> Option<usize> {
        let (frame, Held { bytes, strays, .. }) = (self.awaited.front()?, &mut self.held);
        let leading = bytes.iter().take(MAX_STRAYS).take_while(|&&byte| is_stray(byte)).count();
        *strays = (*strays..=leading).find(|&strays| frame.starts_with(&bytes[strays..]))?;
        Some(frame.len())
    }

    /// Stops waiting for the echo, and returns the input that was held back for it.
    fn give_up(&mut self) -> Option<(InputTime, Vec<u8>)> {
        self.missed.extend(self.awaited.drain(..));
        let Held { bytes, stamp, .. } = mem::take(&mut self.held);
        Some((stamp?, bytes))
    }

    fn is_over(&self, now: Instant) -> bool {
        self.until.is_none_or(|until| until <= now)
    }

    fn forget_cut_frame(&mut self, now: Instant) {
        if self.cut_until.take_if(|until| *until <= now).is_some() {
            self.forget();
        }
    }

    fn forget(&mut self) {
        self.give_up();
        self.missed.clear();
    }
}
