//! The lines for `farbus log` that have not been saved yet.

use std::collections::VecDeque;
use std::fmt;
use std::sync::LazyLock;

use tokio::sync::watch;
use tracing::Subscriber;
use tracing::field::Field;
use tracing_subscriber::layer::{Context, Layer};

use super::{Style, WRITES};
use crate::text::printable;

/// While a backlog cannot be saved, it keeps its newest lines up to this size.
const MAX_BYTES: usize = 256 << 10;

/// The lines on writes are kept apart from the rest, so that no rate of writing pushes a fault out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Topic {
    Events,
    Writes,
}

impl Topic {
    /// The process's backlog on this topic.
    pub fn backlog(self) -> &'static watch::Sender<Backlog> {
        static BACKLOGS: LazyLock<[watch::Sender<Backlog>; 2]> = LazyLock::new(Default::default);
        &BACKLOGS[self as usize]
    }
}

#[derive(Default)]
pub struct Backlog {
    lines: VecDeque<String>,
    bytes: usize,
    /// How many lines have left `lines`, whether they were saved or lost.
    gone: u64,
    /// How many lines came before the first one that has not been saved.
    saved: u64,
}

/// A place in a backlog.
#[derive(Clone, Copy)]
pub struct Mark(u64);

impl Backlog {
    pub fn push(&mut self, line: String) {
        self.bytes += line.len();
        self.lines.push_back(line);
        while self.bytes > MAX_BYTES {
            self.pop();
        }
    }

    fn pop(&mut self) {
        self.bytes -= self.lines.pop_front().map_or(0, |line| line.len());
        self.gone += 1;
    }

    /// Copies the lines, behind one that counts those which had no room. The mark is at their end.
    pub fn unsaved(&self) -> (Vec<String>, Mark) {
        let gap = self.lines.front().filter(|_| self.gone > self.saved).map(|first| {
            format!(
                "{}  WARN lines that could not be kept for `farbus log`: {}",
                time_of(first),
                self.gone - self.saved
            )
        });
        (gap.into_iter().chain(self.lines.iter().cloned()).collect(), Mark(self.gone + self.lines.len() as u64))
    }

    pub fn note_saved(&mut self, Mark(end): Mark) {
        self.saved = end;
        while self.gone < end {
            self.pop();
        }
    }
}

/// The time with which a line begins. Such texts sort in the order of their times.
pub fn time_of(line: &str) -> &str {
    line.split_once(' ').map_or(line, |(time, _)| time)
}

/// Adds each line of the log to its backlog.
pub(super) struct Recorder;

impl<S: Subscriber> Layer<S> for Recorder {
    fn on_event(&self, event: &tracing::Event, _: Context<S>) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| message += &format!("{value:?}"));
        let line = Style::Plain.line(*event.metadata().level(), &printable(&message));
        let topic = if event.metadata().target() == WRITES { Topic::Writes } else { Topic::Events };
        topic.backlog().send_modify(|backlog| backlog.push(line.trim_end().into()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_have_no_room_are_counted_unless_they_were_being_saved() {
        let mut backlog = Backlog::default();
        let push = |backlog: &mut Backlog, count| (0..count).for_each(|_| backlog.push(format!("{:1024}", "03:00")));
        push(&mut backlog, 10);
        let (_, mark) = backlog.unsaved();
        push(&mut backlog, 300);
        backlog.note_saved(mark);
        let (lines, mark) = backlog.unsaved();
        assert_eq!((lines.len(), &*lines[0]), (257, "03:00  WARN lines that could not be kept for `farbus log`: 44"));
        backlog.note_saved(mark);
        assert!(backlog.unsaved().0.is_empty());
    }
}
