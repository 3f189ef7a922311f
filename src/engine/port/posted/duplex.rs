//! Telling that a line carries both directions at once.
//!
//! On a line that takes turns, a sender falls silent after its message so that it can be answered. One that
//! goes on and on would never let a frame of ours through, and so cannot be expecting us to wait.

use std::time::{Duration, Instant};

use crate::engine::port::context::PortContext;
use crate::engine::port::line::Line;
use crate::protocol::{Posted, Request};

/// A sender that goes on for less than this is waited for, however many messages it sends.
const LONGEST_TURN: Duration = Duration::from_millis(500);
/// For how long a line still counts as full duplex, so that a short pause in a stream changes nothing.
const MEMORY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Duplex {
    run: Option<Run>,
    full_until: Option<Instant>,
    /// The last frame has not ended its message, and the next one begins by then.
    continued_until: Option<Instant>,
}

/// One sender's frames, with no pause and no frame of ours between them.
struct Run {
    last: Request,
    since: Instant,
    progress: Progress,
}

/// How far a sender has got.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    WithinMessage,
    PastMessage,
}

impl Duplex {
    /// `frame` has been heard, and `began` then.
    pub fn hear(&mut self, port: &PortContext, rules: &dyn Posted, line: &Line, frame: &Request, began: Instant) {
        let (now, is_continued) = (port.cx.now, rules.is_continued(frame));
        self.continued_until = (is_continued || line.format().is_cut(&frame.payload)).then(|| now + port.timing.gap);
        let run = self.run.take().filter(|run| run.last.from == frame.from && run.since >= line.busy_since());
        let since = run.as_ref().map_or(began.max(line.busy_since()), |run| run.since);
        let is_in_one_message = rules.segmented().is_some_and(|rules| {
            let is_first = rules.part(frame).is_some_and(|part| part.is_first);
            run.as_ref().map_or(is_first, |run| !is_first && rules.follows(&run.last, frame))
        });
        let progress = match run.map(|run| run.progress) {
            Some(Progress::PastMessage) => {
                if now >= since + LONGEST_TURN {
                    self.full_until = Some(now + MEMORY);
                }
                Progress::PastMessage
            }
            _ if is_continued && is_in_one_message => Progress::WithinMessage,
            _ => Progress::PastMessage,
        };
        self.run = Some(Run { last: frame.clone(), since, progress });
    }

    /// Between two frames of one message, the line only seems to be free.
    pub fn wait_for_message_end(&self, port: &mut PortContext) -> bool {
        self.continued_until.is_none_or(|until| port.cx.wait_until(until))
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
