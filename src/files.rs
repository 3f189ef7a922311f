//! Replaces a file so that a power cut leaves the old one or the new, and keeps records under a checksum.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::wire::codec;

/// For the service's user and its group.
const PRIVATE: u32 = 0o640;

/// Keeps the file's owner and mode, and any symbolic link to it.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    match fs::metadata(path) {
        Ok(old) => write(&fs::canonicalize(path)?, content, old.mode(), Some(&old)),
        Err(_) => write(path, content, PRIVATE, None),
    }
}

/// Writes a file that other users cannot read, with the owner and group of `sibling` if that exists.
pub fn write_secret(path: &Path, content: &[u8], sibling: &Path) -> io::Result<()> {
    let owner = fs::metadata(path).or_else(|_| fs::metadata(sibling)).ok();
    write(&fs::canonicalize(path).unwrap_or_else(|_| path.to_owned()), content, PRIVATE, owner.as_ref())
}

/// Writes `record` as TOML, under a line with its checksum.
pub fn write_record(path: &Path, record: &impl Serialize) -> io::Result<()> {
    let body = toml::to_string(record).map_err(io::Error::other)?;
    replace(path, format!("{}\n{body}", heading(&body)).as_bytes())
}

/// A file that is cut short or has been changed gives `InvalidData`.
pub fn read_record<T: DeserializeOwned>(path: &Path) -> io::Result<T> {
    let text = fs::read_to_string(path)?;
    let body = text.split_once('\n').filter(|(first, body)| *first == heading(body)).map(|(_, body)| body);
    let record = body.and_then(|body| toml::from_str(body).ok());
    record.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "it is damaged, or has been edited"))
}

fn heading(body: &str) -> String {
    format!("# Written by farbus, and not to be edited. Checksum {}", checksum(body))
}

/// The CRC-32C of `text`, in hex.
pub fn checksum(text: &str) -> String {
    hex::encode(codec::crc32(&[text.as_bytes()]))
}

/// Waits until no other process has locked `folder`. The lock lasts as long as the result.
pub fn lock(folder: &Path) -> io::Result<File> {
    let folder = File::open(folder)?;
    flock(&folder, FlockOperation::LockExclusive)?;
    Ok(folder)
}

/// As [`lock`], but `None` if it would have to wait.
pub fn try_lock(folder: &Path) -> io::Result<Option<File>> {
    let folder = File::open(folder)?;
    match flock(&folder, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::WOULDBLOCK) => Ok(None),
        result => Ok(result.map(|()| Some(folder))?),
    }
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn write(path: &Path, content: &[u8], mode: u32, owner: Option<&Metadata>) -> io::Result<()> {
    let folder = folder_of(path);
    let mut file = tempfile::Builder::new().prefix(".farbus-").tempfile_in(folder)?;
    let made = file.as_file().metadata()?;
    if let Some(owner) = owner.filter(|owner| (owner.uid(), owner.gid()) != (made.uid(), made.gid())) {
        // Only root can give a file away. For anyone else, the group is what lets the service read it.
        fchown(&file, Some(owner.uid()), Some(owner.gid())).or_else(|_| fchown(&file, None, Some(owner.gid())))?;
    }
    file.as_file().set_permissions(Permissions::from_mode(mode))?;
    file.write_all(content)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(folder)?.sync_all()
}
