//! The centre's copy of a managed site's config, in `state_dir`.

use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::wire::NodeId;
use crate::wire::management::ConfigDigest;
use crate::{files, settings};

const FOLDER: &str = "sites";
const UNMET: &str = "invited";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SiteCopy {
    /// The site's config, without any key that somebody has pasted into a comment.
    pub config: String,
    /// The digest of the site's own text, before anything was concealed.
    pub digest: ConfigDigest,
}

impl SiteCopy {
    pub fn of(text: &str) -> Self {
        Self { config: settings::concealed(text), digest: ConfigDigest::of(text) }
    }

    /// `None` if there is none, or if it is damaged.
    pub fn read(state_dir: &Path, site: NodeId) -> Option<Self> {
        files::read_record(&path(state_dir, site)).ok()
    }

    /// The copy before this one stays beside it, for a site that has been changed by mistake or by a thief.
    pub fn write(&self, state_dir: &Path, site: NodeId) -> io::Result<()> {
        fs::create_dir_all(state_dir.join(FOLDER))?;
        let path = path(state_dir, site);
        if let Some(earlier) = Self::read(state_dir, site) {
            files::write_record(&path.with_extension("toml.old"), &earlier)?;
        }
        files::write_record(&path, self)?;
        // A failure does no harm, since the note that a site is new counts only while there is no copy.
        let _ = fs::remove_file(path.with_extension(UNMET));
        Ok(())
    }

    /// Writes this copy as a plain config that can be pushed, where later copies do not replace it.
    pub(crate) fn keep_as_lost(&self, state_dir: &Path, site: NodeId) -> io::Result<()> {
        let path = Self::lost_path(state_dir, site);
        if fs::read_to_string(&path).is_ok_and(|kept| kept == self.config) {
            return Ok(());
        }
        files::replace(&path, self.config.as_bytes())
    }

    /// Where the last pushed config that this site has lost is kept.
    pub(crate) fn lost_path(state_dir: &Path, site: NodeId) -> PathBuf {
        path(state_dir, site).with_extension("lost.toml")
    }

    /// Leaves a sign that this site has no copy because it is new, and not because the copy has been lost.
    pub fn note_unmet(state_dir: &Path, site: NodeId) -> io::Result<()> {
        fs::create_dir_all(state_dir.join(FOLDER))?;
        fs::write(path(state_dir, site).with_extension(UNMET), "")
    }

    pub fn is_unmet(state_dir: &Path, site: NodeId) -> bool {
        let path = path(state_dir, site);
        !path.exists() && path.with_extension(UNMET).exists()
    }

    /// Gives the copy another text, until the site's own config next changes.
    pub fn amend(state_dir: &Path, site: NodeId, config: String) -> io::Result<()> {
        let path = path(state_dir, site);
        // A command with root's rights does this, in a folder of the service's.
        if [path.as_path(), files::folder_of(&path)].iter().any(|it| it.is_symlink()) {
            return Err(io::Error::other("it is behind a symbolic link"));
        }
        files::write_record(&path, &Self { config, ..files::read_record(&path)? })
    }

    /// When the site's config was last found to have changed.
    pub fn date(state_dir: &Path, site: NodeId) -> Option<SystemTime> {
        fs::metadata(path(state_dir, site)).and_then(|file| file.modified()).ok()
    }
}

fn path(state_dir: &Path, site: NodeId) -> PathBuf {
    state_dir.join(FOLDER).join(format!("{site}.toml"))
}
