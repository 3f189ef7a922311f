//! A port's spool file, written and synced off the event loop.

use std::path::{Path, PathBuf};

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::timeout;

use super::{RETRY, Report, Reporter, blocking};
use crate::config::Name;
use crate::engine::{Input, SpoolInput};
use crate::io::spool::{self, Error, SpoolFile};
use crate::telemetry::Notice;
use crate::wire::spool::Record;

/// Ends when `records` closes.
pub async fn run(state_dir: PathBuf, port: Name, mut records: UnboundedReceiver<Record>, mut reporter: Reporter) {
    let mut file = loop {
        match open(&state_dir, &port, &mut reporter).await {
            Some(file) => break file,
            // The engine stores nothing before the file is loaded, so only the end can arrive.
            None if timeout(RETRY, records.recv()).await.is_ok() => return,
            None => {}
        }
    };
    // Records that arrive during one sync share the next.
    let mut batch = Vec::new();
    while records.recv_many(&mut batch, usize::MAX).await > 0 {
        let appended;
        (appended, file, batch) = blocking(move || (file.append(&batch), file, batch)).await;
        for _ in batch.drain(..) {
            let input = if appended.is_ok() { SpoolInput::Synced } else { SpoolInput::Failed };
            reporter.send(Report::Input(Input::Spool(reporter.device, input))).await;
        }
        let condition;
        (condition, file) = blocking(move || (appended.and_then(|()| file.compact_if_due()), file)).await;
        reporter.condition(condition.map_err(|error| error.to_string())).await;
    }
}

async fn open(state_dir: &Path, port: &Name, reporter: &mut Reporter) -> Option<SpoolFile> {
    let (dir, name) = (state_dir.to_owned(), port.clone());
    let opened = blocking(move || SpoolFile::open(&dir, &name)).await;
    match &opened {
        Ok(file) => {
            reporter
                .send(Report::Input(Input::Spool(reporter.device, SpoolInput::Loaded(file.contents().clone()))))
                .await;
            if file.damaged() > 0 {
                reporter.send(Report::Notice(Notice::SpoolDamaged(port.clone(), file.damaged()))).await;
            }
        }
        Err(Error::Locked) => reporter.send(Report::SpoolLocked(spool::path(state_dir, port))).await,
        Err(_) => {}
    }
    reporter.condition(opened.as_ref().map(drop).map_err(Error::to_string)).await;
    opened.ok()
}
