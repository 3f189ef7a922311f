//! Gives input its time.
//!
//! Neither a tty nor a TCP socket says when its input came. While the event loop keeps up, that is
//! when it is read. The loop also wakes often enough to notice a stall, as when the process was stopped
//! or swapped out, and what it reads until it has caught up may be as old as that stall.

use std::ops::Range;
use std::pin::Pin;
use std::task::Context;
use std::time::{Duration, Instant};

use tokio::time::{Sleep, sleep};

use crate::engine::input_time::InputTime;

const PULSE: Duration = Duration::from_millis(100);
/// A longer time without a turn is a stall.
const LONGEST_PAUSE: Duration = Duration::from_millis(150);
/// After a stall, the runtime needs a few rounds to notice all that waits.
const CATCHING_UP_PULSE: Duration = Duration::from_millis(5);
/// Under a flood no turn is quiet. The loop then counts as caught up after this long, which is enough to read the
/// kernel's buffers.
const LONGEST_CATCHING_UP: Duration = Duration::from_secs(1);

pub struct StallWatch {
    pulse: Pin<Box<Sleep>>,
    /// When the loop was last known to run.
    awake: Instant,
    /// The last stall, while input that came during it may be unread.
    stall: Option<Range<Instant>>,
}

impl StallWatch {
    pub fn new() -> Self {
        Self { pulse: Box::pin(sleep(PULSE)), awake: Instant::now(), stall: None }
    }

    /// Notes that the loop is running, and returns the time of what it has just read.
    pub fn stamp(&mut self, now: Instant) -> InputTime {
        let last = std::mem::replace(&mut self.awake, now);
        if now.saturating_duration_since(last) > LONGEST_PAUSE {
            self.stall = Some(self.stall.take().map_or(last, |unread| unread.start)..now);
            self.pulse.as_mut().reset((now + CATCHING_UP_PULSE).into());
        }
        self.stall.take_if(|stall| now > stall.end + LONGEST_CATCHING_UP);
        InputTime { earliest: self.stall.as_ref().map_or(now, |stall| stall.start), latest: now }
    }

    /// A connection has been accepted, and the runtime has yet to ask the kernel what it holds.
    pub fn note_connection(&mut self, now: Instant) {
        if self.stall.is_some() {
            self.pulse.as_mut().reset((now + CATCHING_UP_PULSE).into());
        }
    }

    /// For a turn in which no driver had anything. The runtime asks the kernel before it ends a
    /// sleep, so such a turn at the end of a pulse shows that nothing is left.
    pub fn poll_quiet(&mut self, cx: &mut Context, now: Instant) {
        self.stamp(now);
        while self.pulse.as_mut().poll(cx).is_ready() {
            // A pulse that ends in the very turn that found the stall shows nothing.
            self.stall.take_if(|stall| stall.end < now);
            let pause = if self.stall.is_some() { CATCHING_UP_PULSE } else { PULSE };
            self.pulse.as_mut().reset((Instant::now() + pause).into());
        }
    }
}
