//! The spool file: one for each SLAVE+ port, in `state_dir`.
//!
//! It only grows, by one write and one sync for each batch, until most of it is history. Then a
//! new file takes its name. The lock is an `flock` on the file itself, so it dies with the process.

mod layout;
#[cfg(test)]
mod tests;

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

pub use layout::{Reading, path};
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::state_dir;
use crate::config::Name;
use crate::engine::spool::Contents;
use crate::wire::spool::{Record, Unreadable};

/// Below this size, a rewrite would wear the card more than the history does.
const COMPACT_ABOVE: u64 = 64 << 10;
/// How many damaged files are kept for each port. After that the last one is overwritten.
const MAX_COPIES: usize = 9;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another process has locked the spool")]
    Locked,
    #[error("cannot use {}: {cause}", path.display())]
    Format { path: PathBuf, cause: Unreadable },
    #[error("cannot use {}: {cause}", path.display())]
    Disk { path: PathBuf, cause: io::Error },
}

impl Error {
    fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| match cause.kind() {
            io::ErrorKind::WouldBlock => Self::Locked,
            _ => Self::Disk { path: path.to_owned(), cause },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Condition {
    Sound,
    /// It has damaged records, which do no harm to those that follow.
    Damaged,
    /// The disk may hold more or less than the contents, so nothing can be added to it.
    Unknown,
}

/// An open, locked spool. Every call blocks.
#[derive(Debug)]
pub struct SpoolFile {
    dir: PathBuf,
    port: Name,
    path: PathBuf,
    file: File,
    len: u64,
    records: usize,
    condition: Condition,
    contents: Contents,
    damaged: usize,
}

impl SpoolFile {
    /// Creates the file and `state_dir` if they are missing.
    pub fn open(state_dir: &Path, port: &Name) -> Result<Self, Error> {
        let path = path(state_dir, port);
        state_dir::create(state_dir).map_err(Error::at(state_dir))?;
        let mut file = lock(&path).map_err(Error::at(&path))?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(Error::at(&path))?;
        let Reading { port: named, contents, records, damaged } = parse(&path, &bytes)?;
        if bytes.is_empty() {
            give(&file, &fs::metadata(state_dir).map_err(Error::at(state_dir))?);
        }
        // A process that was killed may have left records that it had not synced yet.
        file.sync_all().and_then(|()| state_dir::sync(state_dir)).map_err(Error::at(&path))?;
        let condition = match damaged {
            0 if bytes.is_empty() => Condition::Unknown,
            0 => Condition::Sound,
            _ => Condition::Damaged,
        };
        let (dir, port, len) = (state_dir.to_owned(), port.clone(), bytes.len() as u64);
        let mut spool = Self { dir, port, path, file, len, records, condition, contents, damaged };
        if condition != Condition::Sound || named.as_ref() != Some(&spool.port) {
            // A full disk must not keep the entries from being delivered. Later calls try again.
            let _ = spool.rewrite();
        }
        Ok(spool)
    }

    pub fn contents(&self) -> &Contents {
        &self.contents
    }

    /// How many damaged records `open` skipped.
    pub fn damaged(&self) -> usize {
        self.damaged
    }

    /// Appends the records and syncs once. After an error none of them counts.
    pub fn append(&mut self, records: &[Record]) -> Result<(), Error> {
        if self.condition == Condition::Unknown || !self.is_in_place(self.len) {
            self.rewrite().map_err(Error::at(&self.path))?;
        }
        let bytes: Vec<u8> = records.iter().flat_map(Record::emit).collect();
        if let Err(cause) = self.extend(&bytes) {
            self.take_back();
            return Err(Error::at(&self.path)(cause));
        }
        self.len += bytes.len() as u64;
        self.records += records.len();
        records.iter().for_each(|record| self.contents.apply(record.clone()));
        Ok(())
    }

    /// Rewrites the file if most of it is history. A failure loses nothing.
    pub fn compact_if_due(&mut self) -> Result<(), Error> {
        // An entry takes two records at most.
        let mostly_history = self.len > COMPACT_ABOVE && self.records > 4 * self.contents.entries().len();
        if mostly_history || self.condition != Condition::Sound {
            self.rewrite().map_err(Error::at(&self.path))?;
        }
        Ok(())
    }

    fn extend(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;
        self.file.sync_data()?;
        let in_place = self.is_in_place(self.len + bytes.len() as u64);
        in_place.then_some(()).ok_or_else(|| io::Error::other("it was deleted or changed by another program"))
    }

    /// The PCD gets a NAK for what `extend` failed to store, so a restart must not find it.
    fn take_back(&mut self) {
        let cut = self.file.set_len(self.len).and_then(|()| self.file.sync_data());
        if cut.is_err() || !self.is_in_place(self.len) {
            self.condition = Condition::Unknown;
            let _ = self.rewrite();
        }
    }

    /// Whether the next start would open this very file, and find it this long.
    fn is_in_place(&self, len: u64) -> bool {
        self.file.metadata().is_ok_and(|file| file.len() == len && state_dir::leads_to(&self.path, &file))
    }

    /// Puts a file with just the contents in the place of whatever has the spool's name.
    fn rewrite(&mut self) -> io::Result<()> {
        state_dir::create(&self.dir)?;
        let old = self.file.metadata()?;
        // Ours may have been deleted, and another process may have made its own since.
        let stranger = if state_dir::leads_to(&self.path, &old) { None } else { Some(lock(&self.path)?) };
        let worth_keeping = match &stranger {
            Some(file) => file.metadata()?.len() > 0,
            None => self.condition == Condition::Damaged,
        };

        let bytes = layout::emit(&self.port, &self.contents);
        let draft = self.path.with_extension("new");
        let _ = fs::remove_file(&draft);
        let replace = || {
            let mut file = lock(&draft)?;
            give(&file, &old);
            file.write_all(&bytes)?;
            file.sync_all()?;
            if worth_keeping {
                keep_copy(&self.path)?;
            }
            fs::rename(&draft, &self.path).map(|()| file)
        };
        self.file = replace().inspect_err(|_| drop(fs::remove_file(&draft)))?;
        (self.len, self.records) = (bytes.len() as u64, self.contents.records().count());

        let synced = state_dir::sync(&self.dir);
        self.condition = if synced.is_ok() { Condition::Sound } else { Condition::Unknown };
        synced
    }
}

/// Opens or creates the file that has this name, and locks it.
fn lock(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    // Root may run this in a folder of the service's user, whose links it must not follow.
    options.read(true).append(true).create(true).mode(0o640).custom_flags(libc::O_NOFOLLOW);
    let file = options.open(path)?;
    flock(&file, FlockOperation::NonBlockingLockExclusive)?;
    // The holder of the lock may have renamed a new file into place, and let go of this one.
    if state_dir::leads_to(path, &file.metadata()?) { Ok(file) } else { Err(Errno::WOULDBLOCK.into()) }
}

/// What root makes must stay usable for the service. Nobody else can, or needs to, give a file away.
fn give(file: &File, owner: &Metadata) {
    let _ = fchown(file, Some(owner.uid()), Some(owner.gid()));
}

fn keep_copy(path: &Path) -> io::Result<()> {
    let name = |number| path.with_extension(format!("damaged-{number}"));
    let copy = (1..MAX_COPIES).map(name).find(|copy| !copy.exists()).unwrap_or_else(|| name(MAX_COPIES));
    let _ = fs::remove_file(&copy);
    // A link takes no space, but not every file system has links.
    fs::hard_link(path, &copy).or_else(|_| fs::copy(path, &copy).map(drop))
}

fn parse(path: &Path, bytes: &[u8]) -> Result<Reading, Error> {
    Reading::parse(bytes).map_err(|cause| Error::Format { path: path.to_owned(), cause })
}

/// Reads a spool without locking or changing it. A missing one is empty.
pub fn peek(path: &Path) -> Result<Reading, Error> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Reading::default()),
        bytes => parse(path, &bytes.map_err(Error::at(path))?),
    }
}

/// The ports that have a spool file with entries in `state_dir`.
pub fn ports_with_entries(state_dir: &Path) -> Vec<Name> {
    let mut ports: Vec<_> = (fs::read_dir(state_dir).into_iter().flatten())
        .filter_map(|file| Some(file.ok()?.path()))
        .filter(|path| path.extension().is_some_and(|extension| extension == layout::EXTENSION))
        .filter_map(|path| peek(&path).ok().filter(|reading| reading.contents.entries().len() > 0)?.port)
        .collect();
    ports.sort();
    ports
}
