//! How a command finds its node's config.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use crate::config::{self, Config, Keys, Stored};
use crate::io::keeper::Running;
use crate::io::{control, management};

#[derive(clap::Args)]
pub struct ConfigFile {
    /// The node's config file
    #[arg(short = 'c', long = "config", value_name = "FILE", default_value = config::DEFAULT_PATH)]
    pub path: PathBuf,
}

impl ConfigFile {
    /// What the node would start with. While the file does not load, what it still runs with.
    pub fn load(&self, keys: Keys) -> anyhow::Result<Config> {
        Ok(self.in_force(keys)?.1)
    }

    /// The same, with its text.
    pub fn in_force(&self, keys: Keys) -> anyhow::Result<(String, Config)> {
        let running = match state_dir_for_peer() {
            Some(state_dir) => control::running(&state_dir)?,
            None => match self.stored(keys) {
                Ok(stored) => return Ok((stored.text, stored.config)),
                Err(error) => self.running().ok_or(error)?.1,
            },
        };
        let config = Config::parse(&running.text, &running.path, keys)?;
        Ok((running.text, config))
    }

    /// What the node would start with.
    pub fn stored(&self, keys: Keys) -> anyhow::Result<Stored> {
        Stored::load(&self.path, keys).map_err(|error| match &error {
            config::Error::Unreadable { cause, .. } if cause.kind() == io::ErrorKind::NotFound => {
                anyhow::anyhow!("{error}; name a config with --config, or write one with `farbus init`")
            }
            config::Error::Unreadable { cause, .. } if cause.kind() == io::ErrorKind::PermissionDenied => {
                anyhow::anyhow!("{error}; use sudo")
            }
            _ => error.into(),
        })
    }

    /// The `state_dir` and config of the node that was started with this file, whatever the file holds now.
    pub fn running(&self) -> Option<(PathBuf, Running)> {
        if let Some(state_dir) = state_dir_for_peer() {
            return control::running(&state_dir).ok().map(|running| (state_dir, running));
        }
        let places = Config::salvage_state_dir(&self.path).into_iter().chain([config::DEFAULT_STATE_DIR.into()]);
        let mut nodes = places.filter_map(|dir: PathBuf| control::running(&dir).ok().map(|running| (dir, running)));
        nodes.find(|(_, running)| real(&running.path) == real(&self.path))
    }

    /// Where to reach the node.
    pub fn state_dir(&self) -> anyhow::Result<PathBuf> {
        self.running().map_or_else(|| Ok(self.load(Keys::Skip)?.state_dir), |(state_dir, _)| Ok(state_dir))
    }
}

/// Set in a command that the node runs for a peer.
pub fn state_dir_for_peer() -> Option<PathBuf> {
    env::var_os(management::FOR_PEER).map(PathBuf::from)
}

pub fn real(path: &Path) -> PathBuf {
    fs::canonicalize(path).or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.to_owned())
}
