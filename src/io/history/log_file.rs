//! The log's last lines on the disk. Each topic has a file that grows, and the one that was full before it.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::checked;
use crate::telemetry::logging::backlog::Topic;

pub(super) const MAX_FILE: u64 = 256 << 10;
const USER_AND_GROUP: u32 = 0o640;

/// The older file and the newer.
fn paths(state_dir: &Path, topic: Topic) -> [PathBuf; 2] {
    let name = match topic {
        Topic::Events => "events.log",
        Topic::Writes => "writes.log",
    };
    [state_dir.join(format!("{name}.old")), state_dir.join(name)]
}

/// Adds all of `lines`, or none.
pub(super) fn append(state_dir: &Path, topic: Topic, lines: &[String]) -> io::Result<()> {
    let [older, newer] = paths(state_dir, topic);
    let mut text: String = lines.iter().map(|line| checked::line(line)).collect();
    if fs::metadata(&newer).is_ok_and(|file| file.len() >= MAX_FILE) {
        fs::rename(&newer, older)?;
    }
    let mut file = File::options().read(true).append(true).create(true).mode(USER_AND_GROUP).open(newer)?;
    let (len, mut last) = (file.metadata()?.len(), [b'\n']);
    if len > 0 {
        file.read_exact_at(&mut last, len - 1)?;
    }
    // A power cut can leave a line without its end, which must not spoil the next.
    if last != [b'\n'] {
        text.insert(0, '\n');
    }
    file.write_all(text.as_bytes()).inspect_err(|_| drop(file.set_len(len)))
}

pub struct Lines {
    /// The oldest first.
    pub intact: Vec<String>,
    pub damaged: usize,
}

/// The saved lines, and then those of `unsaved` that have not been saved since the node gave them.
pub fn read(state_dir: &Path, topic: Topic, mut unsaved: Vec<String>) -> io::Result<Lines> {
    let [older, newer] = paths(state_dir, topic);
    // If the newer file becomes the older between these reads, it is read twice and no line is missed. The same first
    // line shows that, and the second reading is used.
    let (newer, mut lines) = (checked::read(&newer)?, checked::read(&older)?);
    if newer.first().is_some_and(Option::is_none) || lines.first() != newer.first() {
        lines.extend(newer);
    }
    let damaged = lines.iter().filter(|line| line.is_none()).count();
    let mut intact: Vec<_> = lines.into_iter().flatten().collect();
    let saved: HashSet<_> = intact.iter().collect();
    unsaved.retain(|line| !saved.contains(line));
    intact.extend(unsaved);
    Ok(Lines { intact, damaged })
}
