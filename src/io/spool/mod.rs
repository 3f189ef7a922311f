//! The spool file: one for each SLAVE+ port, in `state_dir`.
//!
//! It only grows, by one write and one sync for each batch, until most of it is history. Then a
//! new file takes its name. The lock is an `flock` on the file itself, so it dies with the process.
//!
//! A write is taken only with a [`reserve`] for the record of its fate, so a full disk does not stop
//! its delivery. Without one, as in a file of the first release, that record is a [`patch`].

#[cfg(test)]
mod full_disk_tests;
mod layout;
mod patch;
mod reserve;
#[cfg(test)]
mod tests;

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

pub use layout::{Reading, path};
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use self::patch::{Patch, Slots};
use self::reserve::Reserve;
use super::state_dir;
use crate::config::{Config, Name, push};
use crate::engine::spool::Contents;
use crate::wire::spool::{Change, EntryId, Record, Unreadable};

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
    reserve: Reserve,
    /// Kept from one patch to the next.
    slots: Option<Slots>,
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
        let (reserve, slots) = (Reserve::default(), None);
        let mut spool = Self { dir, port, path, file, len, reserve, slots, records, condition, contents, damaged };
        if condition != Condition::Sound || named.as_ref() != Some(&spool.port) {
            // A full disk must not keep the entries from being delivered. Later calls try again.
            let _ = spool.rewrite();
        }
        spool.try_to_reserve();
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
        self.add(records, reserve::needed(&self.contents, records)).map_err(Error::at(&self.path))
    }

    /// Like [`Self::append`], but if the records cannot all be stored, each has a result of its own.
    pub fn store(&mut self, records: &[Record]) -> Vec<Result<(), Error>> {
        match (self.append(records), records) {
            (Ok(()), _) => records.iter().map(|_| Ok(())).collect(),
            (Err(error), [record]) => vec![if self.store_without_room(record) { Ok(()) } else { Err(error) }],
            (Err(_), _) => records.chunks(1).flat_map(|record| self.store(record)).collect(),
        }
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

    /// Appends the records if `spare` more bytes are certain to fit behind them.
    fn add(&mut self, records: &[Record], spare: u64) -> io::Result<()> {
        let bytes: Vec<u8> = records.iter().flat_map(Record::emit).collect();
        let len = self.len + bytes.len() as u64;
        self.reserve.extend_to(&self.file, len + spare)?;
        self.extend(&bytes).inspect_err(|_| self.take_back())?;
        (self.len, self.records, self.slots) = (len, self.records + records.len(), None);
        records.iter().for_each(|record| self.contents.apply(record.clone()));
        Ok(())
    }

    fn try_to_reserve(&mut self) {
        let _ = self.reserve.extend_to(&self.file, self.len + reserve::needed(&self.contents, &[]));
    }

    /// Returns whether the record is stored after all.
    fn store_without_room(&mut self, record: &Record) -> bool {
        if self.condition == Condition::Unknown || !self.is_in_place(self.len) {
            return false;
        }
        let alone = std::slice::from_ref(record);
        match *record {
            Record::Stored(..) => self.cut_history().is_some() && self.append(alone).is_ok(),
            // Erasing is tried first, which leaves the rest of the last block for records that set an entry aside.
            Record::Changed(id, Change::Delivered | Change::Dropped) => {
                self.erasure(id).is_some_and(|patches| self.patch(&patches, record).is_ok())
                    || self.add(alone, 0).is_ok()
            }
            Record::Changed(id, Change::SetAside(objection)) => {
                self.slots = None;
                let plan = |spool: &Self| patch::set_aside(&spool.read()?, &spool.contents, id, objection);
                self.add(alone, 0).is_ok() || plan(self).is_some_and(|patches| self.patch(&patches, record).is_ok())
            }
            Record::Changed(_, Change::Retried(..)) => false,
        }
    }

    /// Compacts a spool that has no entries. Unlike a rewrite, this takes no space.
    fn cut_history(&mut self) -> Option<()> {
        if self.contents.entries().len() > 0 {
            return None;
        }
        let heading = layout::emit(&self.port, &self.contents);
        self.read()?.strip_prefix(&heading[..]).filter(|history| !history.is_empty())?;
        self.file.set_len(heading.len() as u64).ok()?;
        (self.len, self.records, self.reserve, self.slots) = (heading.len() as u64, 0, Reserve::default(), None);
        self.file.sync_data().inspect_err(|_| self.condition = Condition::Unknown).ok()
    }

    fn erasure(&mut self, id: EntryId) -> Option<Vec<Patch>> {
        if self.slots.is_none() {
            self.slots = Some(Slots::of(&self.read()?));
        }
        self.slots.as_ref()?.erase(id)
    }

    /// Writes the patches that stand for `record`.
    fn patch(&mut self, patches: &[Patch], record: &Record) -> io::Result<()> {
        // Our own descriptor can only append.
        let file = OpenOptions::new().write(true).custom_flags(libc::O_NOFOLLOW).open(&self.path)?;
        if !self.is_in_place(self.len) || !state_dir::leads_to(&self.path, &file.metadata()?) {
            return Err(changed_by_another());
        }
        for Patch { at, bytes } in patches {
            file.write_all_at(bytes, *at as u64)?;
            file.sync_data()?;
        }
        self.contents.apply(record.clone());
        Ok(())
    }

    fn read(&self) -> Option<Vec<u8>> {
        let mut bytes = vec![0; self.len.try_into().ok()?];
        self.file.read_exact_at(&mut bytes, 0).ok().map(|()| bytes)
    }

    fn extend(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;
        self.file.sync_data()?;
        let in_place = self.is_in_place(self.len + bytes.len() as u64);
        in_place.then_some(()).ok_or_else(changed_by_another)
    }

    /// The PCD gets a NAK for what `extend` failed to store, so a restart must not find it.
    fn take_back(&mut self) {
        let cut = self.file.set_len(self.len).and_then(|()| self.file.sync_data());
        if cut.is_err() || !self.is_in_place(self.len) {
            self.condition = Condition::Unknown;
            let _ = self.rewrite();
        }
        // Cutting a file frees all that is behind its end.
        self.reserve = Reserve::default();
        self.try_to_reserve();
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

        // A file that can still be added to is not given up for one with less room.
        let is_usable = stranger.is_none() && self.condition != Condition::Unknown && old.len() == self.len;
        let spare = if is_usable { reserve::needed(&self.contents, &[]) } else { 0 };

        let draft = self.path.with_extension("new");
        let _ = fs::remove_file(&draft);
        let replace = || {
            let mut file = lock(&draft)?;
            give(&file, &old);
            let mut reserve = Reserve::default();
            // On a full disk this is tried after every batch, so it fails before the work is done.
            reserve.extend_to(&file, spare)?;
            let bytes = layout::emit(&self.port, &self.contents);
            reserve.extend_to(&file, bytes.len() as u64 + spare)?;
            file.write_all(&bytes)?;
            file.sync_all()?;
            if worth_keeping {
                keep_copy(&self.path)?;
            }
            fs::rename(&draft, &self.path).map(|()| (file, bytes.len() as u64, reserve))
        };
        (self.file, self.len, self.reserve) = replace().inspect_err(|_| drop(fs::remove_file(&draft)))?;
        (self.records, self.slots) = (self.contents.records().count(), None);

        let synced = state_dir::sync(&self.dir);
        self.condition = if synced.is_ok() { Condition::Sound } else { Condition::Unknown };
        synced
    }
}

fn changed_by_another() -> io::Error {
    io::Error::other("it was deleted or changed by another program")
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

/// The ports with stored writes that `old` delivers and `new` does not.
pub(crate) fn stranded(old: &Config, new: &Config) -> Vec<Name> {
    let given_up = push::spools_given_up(old, new);
    let is_stranded = |port: &Name| old.state_dir != new.state_dir || given_up.contains(port);
    ports_with_entries(&old.state_dir).into_iter().filter(is_stranded).collect()
}
