//! A command that runs for a manager, in a process of its own, and its output in batches.

use std::io;
use std::mem;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{self, Instant};

use crate::wire::management::Output;

/// This environment variable tells the command that it runs for a peer, and holds the node's `state_dir`.
pub const FOR_PEER: &str = "FARBUS_FOR_PEER";
/// This character begins a line of standard error that shows the command's progress.
pub const PROGRESS_MARK: char = '\u{1E}';

/// A batch has at most this many bytes of each stream, so that it fits one response however badly it compresses.
const BATCH: usize = 24 << 10;
/// A command that never ends keeps only this many bytes of unsent output, which a radio carries in a few seconds.
const BACKLOG: usize = 8 << 10;
/// How long a batch waits for more if it has output, if it has only progress, and if it is empty.
const WAIT_WITH_OUTPUT: Duration = Duration::from_millis(500);
const WAIT_WITH_PROGRESS: Duration = Duration::from_secs(2);
const WAIT_WHILE_EMPTY: Duration = Duration::from_secs(20);
/// A command is ended when its manager has not asked for this long.
const ABANDONED: Duration = Duration::from_secs(300);

/// What happens to output that comes faster than the link carries it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overflow {
    Wait,
    SkipOldest,
}

pub type NextOutput = oneshot::Receiver<Output>;

/// A running command. Dropping the job ends the command.
pub struct Job(mpsc::Sender<oneshot::Sender<Output>>);

impl Job {
    pub fn start(arguments: &[String], state_dir: &Path, overflow: Overflow) -> io::Result<Self> {
        // This path leads to the running program even after an upgrade has replaced its file.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("farbus").args(arguments).env(FOR_PEER, state_dir).kill_on_drop(true);
        let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let (asks, asked) = mpsc::channel(1);
        tokio::spawn(attend(child, Backlog { overflow, output: Output::default(), skipped: 0 }, asked));
        Ok(Self(asks))
    }

    pub fn next_output(&self) -> NextOutput {
        let (answer, answered) = oneshot::channel();
        let _ = self.0.try_send(answer);
        answered
    }

    pub fn is_over(&self) -> bool {
        self.0.is_closed()
    }
}

async fn attend(
    mut child: Child,
    mut backlog: Backlog,
    mut asked: mpsc::Receiver<oneshot::Sender<Output>>,
) -> Option<()> {
    let mut stdout = BufReader::new(child.stdout.take()?).split(b'\n');
    let mut stderr = BufReader::new(child.stderr.take()?).split(b'\n');
    let (mut stdout_is_open, mut stderr_is_open) = (true, true);
    let (mut waiting, mut since) = (None, Instant::now());
    loop {
        let due = since + if waiting.is_some() { backlog.time_to_wait() } else { ABANDONED };
        tokio::select! {
            line = stdout.next_segment(), if stdout_is_open && !backlog.is_full() => match line {
                Ok(Some(line)) => backlog.add_stdout(&String::from_utf8_lossy(&line)),
                _ => stdout_is_open = false,
            },
            line = stderr.next_segment(), if stderr_is_open && !backlog.is_full() => match line {
                Ok(Some(line)) => backlog.add_stderr(&String::from_utf8_lossy(&line)),
                _ => stderr_is_open = false,
            },
            status = child.wait(), if !stdout_is_open && !stderr_is_open && backlog.output.exit.is_none() => {
                backlog.output.exit = Some(status.ok().and_then(|status| status.code()?.try_into().ok()).unwrap_or(1));
            }
            ask = asked.recv() => (waiting, since) = (Some(ask?), Instant::now()),
            () = time::sleep_until(due) => {
                let batch = backlog.take();
                let is_last = batch.exit.is_some();
                waiting.take()?.send(batch).ok().filter(|()| !is_last)?;
                since = Instant::now();
            }
        }
    }
}

struct Backlog {
    overflow: Overflow,
    output: Output,
    skipped: usize,
}

impl Backlog {
    fn is_full(&self) -> bool {
        self.output.stdout.len().max(self.output.stderr.len()) >= BATCH
    }

    fn add_stdout(&mut self, line: &str) {
        let text = &mut self.output.stdout;
        text.extend([line, "\n"]);
        while self.overflow == Overflow::SkipOldest && text.len() > BACKLOG {
            text.drain(..text.find('\n').map_or(text.len(), |end| end + 1));
            self.skipped += 1;
        }
    }

    fn add_stderr(&mut self, line: &str) {
        match line.strip_prefix(PROGRESS_MARK) {
            Some(progress) => self.output.progress = Some(progress.into()),
            None => self.output.stderr.extend([line, "\n"]),
        }
    }

    fn time_to_wait(&self) -> Duration {
        let Output { stdout, stderr, progress, exit } = &self.output;
        match (stdout.is_empty() && stderr.is_empty(), progress) {
            _ if exit.is_some() || self.is_full() => Duration::ZERO,
            (false, _) => WAIT_WITH_OUTPUT,
            (true, Some(_)) => WAIT_WITH_PROGRESS,
            (true, None) => WAIT_WHILE_EMPTY,
        }
    }

    fn take(&mut self) -> Output {
        let Output { stdout, stderr, progress, exit } = &mut self.output;
        let mut batch =
            Output { stdout: take_front(stdout), stderr: take_front(stderr), progress: progress.take(), exit: None };
        batch.exit = exit.filter(|_| stdout.is_empty() && stderr.is_empty());
        if let skipped @ 1.. = mem::take(&mut self.skipped) {
            batch
                .stdout
                .insert_str(0, &format!("... skipped {skipped} lines: they came faster than they were fetched\n"));
        }
        batch
    }
}

/// Takes as much from the front of `text` as fits a batch.
fn take_front(text: &mut String) -> String {
    let end = (0..=BATCH.min(text.len())).rfind(|&end| text.is_char_boundary(end)).unwrap_or(0);
    text.drain(..end).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn backlog(overflow: Overflow) -> Backlog {
        Backlog { overflow, output: Output::default(), skipped: 0 }
    }

    #[test]
    fn a_long_line_comes_whole_in_several_batches_and_the_exit_comes_last() {
        let (mut backlog, line) = (backlog(Overflow::Wait), format!("x{}", "ä".repeat(BATCH)));
        backlog.add_stdout(&line);
        backlog.output.exit = Some(0);
        let batches = [backlog.take(), backlog.take(), backlog.take()];
        assert_eq!(batches.each_ref().map(|batch| batch.exit), [None, None, Some(0)]);
        assert_eq!(batches.map(|batch| batch.stdout).concat(), line + "\n");
    }

    #[test]
    fn a_monitor_keeps_its_newest_lines_and_counts_the_rest() {
        let mut backlog = backlog(Overflow::SkipOldest);
        (0..1000).for_each(|number| backlog.add_stdout(&format!("{number:063}")));
        let batch = backlog.take().stdout;
        assert!(batch.starts_with("... skipped 872 lines") && batch.ends_with("0999\n"), "{batch}");
        assert_eq!(backlog.take(), Output::default());
    }
}
