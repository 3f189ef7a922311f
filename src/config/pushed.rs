//! The file in `state_dir` that holds a pushed config, since the service cannot write its own config file.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use blake2::{Blake2s256, Digest};
use serde::{Deserialize, Serialize};

use super::{Authority, Config, Keys};
use crate::files;
use crate::wire::management::PushId;

pub const FILE: &str = "pushed.toml";
/// The config begins after this many lines of the file.
pub const HEAD_LINES: usize = 2;
/// A second copy of that file. It counts only while [`FILE`] exists and is damaged.
const SPARE: &str = "pushed-spare.toml";
const SET_ASIDE: &str = "pushed.toml.old";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pushed {
    pub config: String,
    /// The config file as the node last loaded it. Whatever differs from this is an edit.
    pub file: String,
    /// Where that file is.
    pub path: PathBuf,
    #[serde(with = "hex")]
    id: [u8; 8],
}

pub enum Found {
    Nothing,
    Whole(Pushed),
    /// The file is damaged, and its spare is not.
    Spare(Pushed),
    /// It was pushed for the config file at this other path.
    OfAnother(PathBuf),
    /// There is a pushed config, which cannot be used for this reason.
    Unusable(String),
}

impl Pushed {
    pub fn new(id: PushId, config: &str, file: &str, path: &Path) -> Self {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        Self { config: config.into(), file: file.into(), path, id: id.0.to_be_bytes() }
    }

    pub fn id(&self) -> PushId {
        PushId(u64::from_be_bytes(self.id))
    }

    /// What has been pushed in the place of the config file at `path`, which now holds `file`.
    pub fn find(state_dir: &Path, path: &Path, file: &str) -> Found {
        let error = match files::read_record::<Self>(&state_dir.join(FILE)) {
            Ok(pushed) if pushed.is_for_another_file(path, file) => return Found::OfAnother(pushed.path),
            Ok(pushed) => return Found::Whole(pushed),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => error,
            Err(error) if state_dir.join(FILE).is_file() => return Found::Unusable(error.to_string()),
            Err(_) => return Found::Nothing,
        };
        match fs::read_to_string(state_dir.join(FILE)) {
            Ok(text) if text.starts_with(FIRST_FORMAT) => Self::of_first_format(&text, path, file),
            _ => files::read_record(&state_dir.join(SPARE)).map_or(Found::Unusable(error.to_string()), Found::Spare),
        }
    }

    /// A draft may name the same `state_dir`. A file that has only been moved keeps what was pushed.
    fn is_for_another_file(&self, path: &Path, file: &str) -> bool {
        let paths = fs::canonicalize(&self.path).ok().zip(fs::canonicalize(path).ok());
        self.file != file && paths.is_some_and(|(own, other)| own != other)
    }

    /// Release 0.2 kept only a digest of the config file, and no checksum.
    fn of_first_format(text: &str, path: &Path, file: &str) -> Found {
        let heading = format!("{FIRST_FORMAT}{}. Push ", hex::encode(&Blake2s256::digest(file)[..16]));
        let Some(rest) = text.strip_prefix(&heading) else {
            return Found::Unusable("release 0.2 stored it, and the config file has been edited since".into());
        };
        // No push takes its manager away, so a config that has none has been cut short.
        let has_manager = |config: Config| config.peers.iter().any(|peer| peer.authority == Authority::Manager);
        let whole =
            rest.split_once('\n').filter(|(_, config)| Config::parse(config, path, Keys::Skip).is_ok_and(has_manager));
        match whole.and_then(|(id, config)| Some((u64::from_str_radix(id, 16).ok()?, config))) {
            Some((id, config)) => Found::Whole(Self::new(PushId(id), config, file, path)),
            None => Found::Unusable("it is damaged".into()),
        }
    }

    /// Once this has returned, a restart finds it. An error leaves what was there.
    pub fn store(&self, state_dir: &Path) -> io::Result<()> {
        let is_stored = |name| files::read_record(&state_dir.join(name)).is_ok_and(|stored: Self| stored == *self);
        if !is_stored(FILE) {
            files::write_record(&state_dir.join(FILE), self)?;
        }
        if !is_stored(SPARE) && files::write_record(&state_dir.join(SPARE), self).is_err() {
            // An older spare must not stand in for this push.
            let _ = fs::remove_file(state_dir.join(SPARE));
        }
        Ok(())
    }
}

const FIRST_FORMAT: &str = "# Stands for the config file with the digest ";

/// Ends the pushed config, and keeps it under another name.
pub fn set_aside(state_dir: &Path) -> io::Result<()> {
    if state_dir.join(FILE).is_file() { rename(state_dir, FILE, SET_ASIDE) } else { Ok(()) }
}

/// Undoes [`set_aside`].
pub fn take_back(state_dir: &Path) -> io::Result<()> {
    if state_dir.join(FILE).exists() { Ok(()) } else { rename(state_dir, SET_ASIDE, FILE) }
}

fn rename(state_dir: &Path, from: &str, to: &str) -> io::Result<()> {
    fs::rename(state_dir.join(from), state_dir.join(to))?;
    File::open(state_dir)?.sync_all()
}
