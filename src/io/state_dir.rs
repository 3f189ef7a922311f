//! The folder that holds the spools, the control socket and all else that a node keeps, and its signs of the last run.

use std::fs::{self, DirBuilder, File, Metadata};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use crate::engine::interface::EarlierRun;

const USED: &str = "has-run";
const STOPPED_IDLE: &str = "stopped-idle";

pub fn create(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o750).create(dir)
}

/// Why nothing can be stored in the folder, if that is so.
pub(super) fn trouble(dir: &Path) -> Option<String> {
    let writable = create(dir).and_then(|()| Ok(rustix::fs::access(dir, rustix::fs::Access::WRITE_OK)?));
    writable.err().map(|error| format!("{} cannot be written: {error}", dir.display()))
}

/// Makes the folder's entries, and the folder itself, survive a power cut.
pub fn sync(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()?;
    // A parent that we may not read, or that is read-only, is not one in which we made a folder.
    for parent in fs::canonicalize(dir)?.ancestors().skip(1) {
        let _ = File::open(parent).and_then(|parent| parent.sync_all());
    }
    Ok(())
}

/// Whether `path` still leads to this file, which may have been deleted or replaced.
pub fn leads_to(path: &Path, file: &Metadata) -> bool {
    fs::metadata(path).is_ok_and(|found| (found.dev(), found.ino()) == (file.dev(), file.ino()))
}

/// Leaves a sign for the next start, which then keeps off its buses until a reply to this run can no longer come.
pub fn mark_used(dir: &Path) -> io::Result<()> {
    create(dir)?;
    File::options().append(true).create(true).open(dir.join(USED)).map(drop)
}

pub fn has_been_used(dir: &Path) -> bool {
    dir.join(USED).exists()
}

/// How the last run has ended; `None` if there was none. Until [`note_stop`], the next start hears of a crash.
pub(super) fn take_earlier_run(dir: &Path) -> Option<EarlierRun> {
    let is_idle = fs::remove_file(dir.join(STOPPED_IDLE)).is_ok();
    // A folder that cannot be written has kept no sign of an earlier run.
    let has_run =
        has_been_used(dir) || rustix::fs::access(dir, rustix::fs::Access::WRITE_OK) == Err(rustix::io::Errno::ROFS);
    has_run.then_some(if is_idle { EarlierRun::WasOwedNothing } else { EarlierRun::MayBeOwedAReply })
}

/// Without this sign the next start only waits longer, so a failure is not reported.
pub(super) fn note_stop(dir: &Path, run: EarlierRun) {
    if run == EarlierRun::WasOwedNothing && has_been_used(dir) {
        let _ = File::create(dir.join(STOPPED_IDLE));
    }
}
