//! Hands log lines to a thread of their own, so that a reader that stalls holds up nothing else.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

/// Room for a line from each of 2,500 peers at once.
const MAX_BYTES: usize = 512 << 10;

/// Each write to the queue is one line, which is queued whole or dropped.
#[derive(Default)]
pub struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    items: VecDeque<Item>,
    /// The size of the lines that wait or are being written.
    bytes: usize,
    dropped: u64,
}

enum Item {
    Line(Vec<u8>),
    /// This many lines had no room.
    Gap(u64),
}

impl Queue {
    /// Starts the thread that writes to `out`. `gap` makes the line that says how many lines were lost.
    pub fn start(out: impl Write + Send + 'static, gap: impl Fn(u64) -> String + Send + 'static) -> Arc<Self> {
        let queue = Arc::new(Self::default());
        let writer = Arc::clone(&queue);
        thread::spawn(move || writer.write_out(out, gap));
        queue
    }

    pub fn dropped(&self) -> u64 {
        self.state().dropped
    }

    pub fn wait_until_written(&self, patience: Duration) {
        drop(self.changed.wait_timeout_while(self.state(), patience, |state| state.bytes > 0));
    }

    fn write_out(&self, mut out: impl Write, gap: impl Fn(u64) -> String) {
        let mut unreported = 0;
        loop {
            let waited = self.changed.wait_while(self.state(), |state| state.items.is_empty());
            let item = waited.unwrap_or_else(PoisonError::into_inner).items.pop_front();
            if let Some(Item::Gap(count)) = item {
                unreported += count;
            }
            if unreported > 0 && out.write_all(gap(unreported).as_bytes()).is_ok() {
                unreported = 0;
            }
            if let Some(Item::Line(line)) = item {
                let lost = u64::from(out.write_all(&line).is_err());
                unreported += lost;
                let mut state = self.state();
                (state.bytes, state.dropped) = (state.bytes - line.len(), state.dropped + lost);
                drop(state);
                self.changed.notify_all();
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = self.state();
        if state.bytes + line.len() <= MAX_BYTES {
            state.bytes += line.len();
            state.items.push_back(Item::Line(line.to_vec()));
        } else {
            state.dropped += 1;
            match state.items.back_mut() {
                Some(Item::Gap(count)) => *count += 1,
                _ => state.items.push_back(Item::Gap(1)),
            }
        }
        self.changed.notify_all();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn every_line_is_written_in_order_or_counted_in_its_place() {
        const LINES: u64 = 2000;
        let (reader, writer) = io::pipe().unwrap();
        let queue = Queue::start(writer, |count| format!("lost {count}\n"));
        (0..LINES).for_each(|number| (&*queue).write_all(format!("{number:1000}\n").as_bytes()).unwrap());

        let (mut lines, mut next, mut lost) = (BufReader::new(reader).lines(), 0, 0);
        while next < LINES {
            let line = lines.next().unwrap().unwrap();
            if let Some(count) = line.strip_prefix("lost ").map(|count| count.parse::<u64>().unwrap()) {
                (next, lost) = (next + count, lost + count);
            } else {
                assert_eq!(line.trim().parse(), Ok(next));
                next += 1;
            }
        }
        assert!(lost > LINES / 2);
        assert_eq!((next, queue.dropped()), (LINES, lost));
    }

    #[test]
    fn a_line_that_cannot_be_written_is_counted() {
        let queue = Queue::start(io::Cursor::new([0; 4]), |_| String::new());
        ["fit\n", "does not\n"].iter().for_each(|line| (&*queue).write_all(line.as_bytes()).unwrap());
        queue.wait_until_written(Duration::from_secs(30));
        assert_eq!(queue.dropped(), 1);
    }
}
