//! A port's spool file, written and synced off the event loop.

use std::path::{Path, PathBuf};
use std::task::{Context, Poll};

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::time::timeout;

use super::{Gate, RETRY, Report, Reporter};
use crate::config::Name;
use crate::engine::interface::{DriverId, Input, SpoolInput};
use crate::io::spool::{self, Error, SpoolFile};
use crate::io::task::blocking;
use crate::telemetry::{Notice, Part};
use crate::wire::spool::Record;

/// Neither channel needs a bound, since the engine limits how many records it has under way.
pub struct Spool {
    records: UnboundedSender<Record>,
    reports: UnboundedReceiver<Vec<Report>>,
    has_reported: bool,
}

impl Spool {
    pub(super) fn new(driver: DriverId, state_dir: &Path, port: &Name, gate: Gate) -> Self {
        let ((records, waiting), (outbox, reports)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let reporter = Reporter::new(driver, Part::Spool(port.clone()));
        tokio::spawn(
            Writer { state_dir: state_dir.to_owned(), port: port.clone(), reporter, outbox }.run(waiting, gate),
        );
        Self { records, reports, has_reported: false }
    }

    pub fn has_tried(&self) -> bool {
        self.has_reported
    }

    pub fn store(&self, record: Record) {
        // The writer outlives this sender.
        let _ = self.records.send(record);
    }

    pub fn poll(&mut self, cx: &mut Context, reports: &mut Vec<Report>) {
        while let Poll::Ready(Some(news)) = self.reports.poll_recv(cx) {
            self.has_reported = true;
            reports.extend(news);
        }
    }

    /// Returns once the last records are written and the file is unlocked.
    pub async fn close(self) {
        let Self { records, mut reports, .. } = self;
        drop(records);
        while reports.recv().await.is_some() {}
    }
}

struct Writer {
    state_dir: PathBuf,
    port: Name,
    reporter: Reporter,
    outbox: UnboundedSender<Vec<Report>>,
}

impl Writer {
    /// Ends when `records` closes.
    async fn run(mut self, mut records: UnboundedReceiver<Record>, gate: Gate) {
        gate.pass().await;
        let mut file = loop {
            match self.open().await {
                Some(file) => break file,
                // The engine stores nothing before the file is loaded, so only the end can arrive.
                None if timeout(RETRY, records.recv()).await.is_ok() => return,
                None => {}
            }
        };
        // Records that arrive during one sync share the next.
        let mut batch = Vec::new();
        // A new write's error stands until another is stored. The record of a delivery fits even on a full disk, and so
        // does not show that there is room again.
        let mut refusal = None;
        while records.recv_many(&mut batch, usize::MAX).await > 0 {
            let results;
            (results, file, batch) = blocking(move || (file.store(&batch), file, batch)).await;
            let fate = |result: &Result<_, _>| if result.is_ok() { SpoolInput::Synced } else { SpoolInput::Failed };
            self.send(results.iter().map(|result| self.input(fate(result))).collect());
            let mut failure = None;
            for (record, result) in batch.drain(..).zip(results) {
                match record {
                    Record::Stored(..) => refusal = result.err(),
                    Record::Changed(..) => failure = failure.or(result.err()),
                }
            }
            if failure.is_none() {
                (failure, file) = blocking(move || (file.compact_if_due().err(), file)).await;
            }
            self.send_with_condition(Vec::new(), refusal.as_ref().or(failure.as_ref()));
        }
    }

    async fn open(&mut self) -> Option<SpoolFile> {
        let (dir, port) = (self.state_dir.clone(), self.port.clone());
        let opened = blocking(move || SpoolFile::open(&dir, &port)).await;
        let mut reports = Vec::new();
        match &opened {
            Ok(file) => {
                reports.push(self.input(SpoolInput::Loaded(file.contents().clone())));
                if file.damaged() > 0 {
                    reports.push(Report::Notice(Notice::SpoolDamaged(self.port.clone(), file.damaged())));
                }
            }
            Err(Error::Locked) => reports.push(Report::SpoolLocked(spool::path(&self.state_dir, &self.port))),
            Err(_) => {}
        }
        self.send_with_condition(reports, opened.as_ref().err());
        opened.ok()
    }

    fn input(&self, input: SpoolInput) -> Report {
        Report::Input(Input::Spool(self.reporter.driver, input))
    }

    fn send_with_condition(&mut self, mut reports: Vec<Report>, error: Option<&Error>) {
        self.reporter.condition(&mut reports, error.map_or(Ok(()), |error| Err(error.to_string())));
        self.send(reports);
    }

    /// A port that has been removed no longer listens.
    fn send(&self, reports: Vec<Report>) {
        let _ = self.outbox.send(reports);
    }
}
