//! The recent faults on the disk: a line of JSON for each, in a file that is replaced whole.

use std::io;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::checked;
use crate::files;
use crate::telemetry::status::{FaultStatus, MAX_OVER};

pub(super) const FILE: &str = "faults.log";

#[derive(Serialize, Deserialize)]
struct Record {
    /// The moment from which the fault's age counts, in seconds since 1970.
    saved: u64,
    fault: FaultStatus,
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

pub fn write(state_dir: &Path, now: SystemTime, faults: Vec<FaultStatus>) -> io::Result<()> {
    let (standing, over): (Vec<_>, Vec<_>) = faults.into_iter().partition(|fault| fault.standing);
    let mut text = String::new();
    for fault in standing.into_iter().take(MAX_OVER).chain(over) {
        text += &checked::line(&serde_json::to_string(&Record { saved: seconds(now), fault })?);
    }
    files::replace(&state_dir.join(FILE), text.as_bytes())
}

/// The faults as they are `now`, when none of them stands any more. Damaged ones are left out.
pub fn read(state_dir: &Path, now: SystemTime) -> io::Result<Vec<FaultStatus>> {
    let lines = checked::read(&state_dir.join(FILE))?;
    let records: Vec<Record> = lines.iter().flatten().filter_map(|line| serde_json::from_str(line).ok()).collect();
    if records.len() < lines.len() {
        tracing::warn!("damaged lines of {FILE} that were skipped: {}", lines.len() - records.len());
    }
    // A box without a clock of its own may start at a time before the last save.
    let recall = |Record { saved, fault }| recalled(fault, seconds(now).saturating_sub(saved));
    Ok(records.into_iter().map(recall).collect())
}

fn recalled(fault: FaultStatus, seconds_since: u64) -> FaultStatus {
    if !fault.standing {
        return FaultStatus { age_seconds: fault.age_seconds.saturating_add(seconds_since), ..fault };
    }
    let lasted_seconds = Some(fault.age_seconds);
    FaultStatus { standing: false, outlasted_run: true, age_seconds: seconds_since, lasted_seconds, ..fault }
}
