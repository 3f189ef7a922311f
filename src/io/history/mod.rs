//! Keeps the log's last lines and the recent faults in `state_dir`, so that they outlive the process.
//!
//! Nothing else waits for these files, or depends on them. A failure to write is logged once, and tried again.

mod checked;
mod fault_file;
pub mod log_file;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{self, Instant};

use super::Handle;
use super::task::blocking;
use crate::telemetry::Notice;
use crate::telemetry::logging::backlog::Topic;
use crate::telemetry::status::FaultStatus;

const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
/// So many writes to one file may follow each other with only the shortest pause.
const BURST: u32 = 30;
/// The pauses between writes that keep coming. The log's are not synced, so the kernel joins them further.
const EVENTS_PAUSE: Duration = Duration::from_secs(2);
const WRITES_PAUSE: Duration = Duration::from_secs(10);
const FAULTS_PAUSE: Duration = Duration::from_secs(5 * 60);
/// A fault that stands is saved again this often, so that after a kill it is known for how long it stood.
const FAULTS_REFRESH: Duration = Duration::from_secs(15 * 60);
/// The faults are looked at no more often than this, however fast the log's lines come.
const FAULTS_CHECK: Duration = Duration::from_millis(200);
/// How long a slow disk may hold up the end of the process, for each [`Saving`].
const LAST_WRITE: Duration = Duration::from_secs(1);
/// The disk's last free bytes are left to the spools and the config.
const LEFT_FREE: u64 = 1 << 20;

/// Tasks that write to `state_dir` until they are told to finish.
#[derive(Default)]
pub struct Saving {
    tasks: JoinSet<()>,
    /// It is dropped to make the tasks finish.
    running: watch::Sender<()>,
}

impl Saving {
    pub fn log(state_dir: &Path) -> Self {
        let mut saving = Self::default();
        for (topic, pause) in [(Topic::Events, EVENTS_PAUSE), (Topic::Writes, WRITES_PAUSE)] {
            saving.tasks.spawn(save_lines(topic, Writer::new(state_dir, pause), saving.running.subscribe()));
        }
        saving
    }

    /// First gives `node` the faults that its earlier runs have saved.
    pub fn faults(state_dir: &Path, node: Handle) -> Self {
        let mut saving = Self::default();
        saving.tasks.spawn(save_faults(node, Writer::new(state_dir, FAULTS_PAUSE), saving.running.subscribe()));
        saving
    }

    /// Saves what is new, without the usual pause.
    pub async fn finish(self) {
        drop(self.running);
        let _ = time::timeout(LAST_WRITE, self.tasks.join_all()).await;
    }
}

async fn save_lines(topic: Topic, mut writer: Writer, mut running: watch::Receiver<()>) {
    let mut backlog = topic.backlog().subscribe();
    loop {
        let is_last = running.has_changed().is_err();
        let (lines, mark) = backlog.borrow_and_update().unsaved();
        if !lines.is_empty() && writer.write("the log", move |dir| log_file::append(dir, topic, &lines)).await {
            topic.backlog().send_if_modified(|backlog| {
                backlog.note_saved(mark);
                false
            });
        }
        if is_last {
            return;
        }
        tokio::select! {
            _ = running.changed() => {}
            () = writer.wait_for_turn(backlog.changed()) => {}
        }
    }
}

/// A fault that begins or ends has a line in the log, so the faults are looked at after each line.
async fn save_faults(node: Handle, mut writer: Writer, mut running: watch::Receiver<()>) {
    let (mut lines, state_dir) = (Topic::Events.backlog().subscribe(), writer.state_dir.clone());
    let mut saved = blocking(move || fault_file::read(&state_dir, SystemTime::now())).await.unwrap_or_else(|error| {
        tracing::warn!("the faults from before this start cannot be read: {error}");
        Vec::new()
    });
    let _ = node.notify(Notice::Recalled(saved.clone())).await;
    let mut saved_at = Instant::now();
    loop {
        let is_last = running.has_changed().is_err();
        lines.mark_unchanged();
        let Ok(faults) = node.faults().await else { return };
        let is_due = (is_last || saved_at.elapsed() >= FAULTS_REFRESH) && faults.iter().any(|fault| fault.standing);
        if is_due || !faults.iter().map(ageless).eq(saved.iter().map(ageless)) {
            let copy = faults.clone();
            if writer.write("the recent faults", move |dir| fault_file::write(dir, SystemTime::now(), copy)).await {
                (saved, saved_at) = (faults, Instant::now());
            }
        }
        if is_last {
            return;
        }
        let news = async {
            time::sleep(FAULTS_CHECK).await;
            time::timeout(FAULTS_REFRESH, lines.changed()).await
        };
        tokio::select! {
            _ = running.changed() => {}
            () = writer.wait_for_turn(news) => {}
        }
    }
}

fn ageless(fault: &FaultStatus) -> FaultStatus {
    FaultStatus { age_seconds: 0, ..fault.clone() }
}

/// Spares an SD card: a few writes may follow each other closely, and after those there is one in each `period`.
struct Pace {
    period: Duration,
    /// When the writes so far would have been made, at one in each period.
    paid_until: Instant,
    free_from: Instant,
}

impl Pace {
    fn new(now: Instant, period: Duration) -> Self {
        Self { period, paid_until: now, free_from: now }
    }

    fn note_write(&mut self, now: Instant) {
        self.paid_until = self.paid_until.max(now) + self.period;
        let owed = (self.paid_until - now).saturating_sub(self.period * BURST);
        self.free_from = now + owed.max(SHORTEST_PAUSE);
    }
}

/// Makes the writes to one file.
struct Writer {
    state_dir: PathBuf,
    pace: Pace,
    has_failed: bool,
}

impl Writer {
    fn new(state_dir: &Path, period: Duration) -> Self {
        Self { state_dir: state_dir.to_owned(), pace: Pace::new(Instant::now(), period), has_failed: false }
    }

    /// Waits for the end of the pause, and then for `news`, unless the last write has to be tried again.
    async fn wait_for_turn(&self, news: impl Future) {
        time::sleep_until(self.pace.free_from).await;
        if !self.has_failed {
            news.await;
        }
    }

    /// Runs `write` off the event loop's thread, and returns whether it has succeeded.
    async fn write(&mut self, what: &str, write: impl FnOnce(&Path) -> io::Result<()> + Send + 'static) -> bool {
        let state_dir = self.state_dir.clone();
        let result = blocking(move || ensure_room(&state_dir).and_then(|()| write(&state_dir))).await;
        if let (Err(error), false) = (&result, self.has_failed) {
            tracing::warn!("cannot keep {what} in {} for after a restart: {error}", self.state_dir.display());
        }
        self.pace.note_write(Instant::now());
        self.has_failed = result.is_err();
        result.is_ok()
    }
}

fn ensure_room(state_dir: &Path) -> io::Result<()> {
    let disk = rustix::fs::statvfs(state_dir)?;
    // Some file systems do not say how large they are.
    if disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < LEFT_FREE {
        return Err(io::Error::new(io::ErrorKind::StorageFull, "the disk is nearly full"));
    }
    Ok(())
}
