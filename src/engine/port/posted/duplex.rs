//! Telling that a line carries both directions at once.
//!
//! On a line that takes turns, a sender falls silent after its message so that it can be answered. One that
//! goes on and on would never let a frame of ours through, and so cannot be expecting us to wait.

use std::time::{Duration, Instant};

use crate::engine::port::context::PortContext;
use crate::engine::port::line::Line;
use crate::wire::Address;

/// A sender that goes on for less than this is waited for, however many messages it sends.
const LONGEST_TURN: Duration = Duration::from_millis(500);
/// For how long a line still counts as full duplex, so that a short pause in a stream changes nothing.
const MEMORY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Duplex {
    run: Option<Run>,
    full_until: Option<Instant>,
}

/// One sender's frames, with no pause and no frame of ours between them.
struct Run {
    sender: Option<Address>,
    since: Instant,
    progress: Progress,
}

/// How far a sender has got.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    WithinMessage,
    PastMessage,
}

impl Duplex {
    /// A frame has been heard that `began` then, and with which its sender has made this `progress`.
    pub fn hear(&mut self, now: Instant, line: &Line, sender: Option<Address>, began: Instant, progress: Progress) {
        self.run.take_if(|run| run.sender != sender || run.since < line.busy_since());
        let fresh = Run { sender, since: began.max(line.busy_since()), progress: Progress::WithinMessage };
        let run = self.run.get_or_insert(fresh);
        if run.progress == Progress::PastMessage && now >= run.since + LONGEST_TURN {
            self.full_until = Some(now + MEMORY);
        }
        run.progress = run.progress.max(progress);
    }

    /// Waits until a frame of ours need not wait for the input to end.
    pub fn wait_until_full(&mut self, port: &mut PortContext, line: &Line) -> bool {
        if let Some((run, receiving_since)) = self.run.as_ref().zip(line.receiving_since())
            && run.progress == Progress::PastMessage
            && receiving_since <= run.since
            && port.cx.wait_until(run.since + LONGEST_TURN)
        {
            self.full_until = Some(port.cx.now + MEMORY);
        }
        line.is_full_duplex() || Some(port.cx.now) < self.full_until && !line.is_half_duplex()
    }

    /// A frame of ours has been sent. Unless the line is full duplex, what follows it is a new turn.
    pub fn note_sent(&mut self, now: Instant) {
        self.run.take_if(|_| Some(now) >= self.full_until);
    }
}
