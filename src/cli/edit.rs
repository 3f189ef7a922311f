//! Changes this node's config file and keys: all of it, or nothing.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, anyhow, bail, ensure};
use zeroize::Zeroizing;

use super::config_file::real;
use super::{ConfigFile, reload};
use crate::config::edit::{Document, text_in};
use crate::config::enrol::standby::{self, Plan};
use crate::config::merge::has_same_settings;
use crate::config::{Config, Key, Keys, Origin, Role, Stored, sockets};
use crate::files;
use crate::io::{control, spool};
use crate::text::printable;
use crate::wire::NodeId;

pub struct Edit {
    pub document: Document,
    /// What `document` meant before any change.
    pub config: Config,
    before: Stored,
    pub path: PathBuf,
    /// Where the node is reached.
    pub state_dir: PathBuf,
    keys: Vec<(PathBuf, Key)>,
    /// Of two commands at once, the second would undo the first.
    _lock: File,
}

impl Edit {
    /// Starts from the config in force, so that an edit of the file does not throw a pushed one away.
    pub fn begin(file: &ConfigFile) -> anyhow::Result<Self> {
        let (state_dir, folder) = (file.state_dir()?, files::folder_of(&file.path));
        let lock = files::lock(folder).with_context(|| format!("cannot open {}", folder.display()))?;
        let before = file.stored(Keys::Skip)?;
        tempfile::tempfile_in(folder).map_err(|error| unwritable(&file.path, &error))?;
        Config::text_to_keep(&file.path)?;
        let (document, config, path) = (Document::parse(&before.text)?, before.config.clone(), file.path.clone());
        Ok(Self { document, config, before, path, state_dir, keys: Vec::new(), _lock: lock })
    }

    /// The config as it was, with its keys.
    pub fn with_keys(&self) -> anyhow::Result<Config> {
        Ok(Config::parse(&self.before.text, &self.path, Keys::Read)?)
    }

    /// A `key_file` of this config.
    pub fn key_path(&self, key_file: &str) -> PathBuf {
        files::folder_of(&self.path).join(key_file.trim())
    }

    /// The peer's `key_file`, unless a link or another peer has that file too.
    pub fn key_file_of_only(&self, peer: NodeId) -> Option<String> {
        let own = text_in(self.document.peer(peer)?, "key_file")?;
        let own_path = real(&self.key_path(own));
        let mut others = self.document.clone();
        others.remove_peer(peer);
        others.key_files().iter().all(|other| real(&self.key_path(other)) != own_path).then(|| own.to_owned())
    }

    pub fn write_key(&mut self, key_file: &str, key: Key) {
        self.keys.push((self.key_path(key_file), key));
    }

    /// The config as it will be.
    pub fn check(&self) -> anyhow::Result<Config> {
        if let Role::Standby { primary } = self.config.role {
            let owned = |document| standby::owned_by_primary(document, primary);
            if owned(&self.document) != owned(&Document::parse(&self.before.text)?) {
                refuse_at_standby(&self.config)?;
            }
        }
        let config = Config::parse(&self.document.to_string(), &self.path, Keys::Skip);
        let config = config.map_err(|remark| anyhow!("nothing was changed: {}", remark.message))?;
        sockets::new_clash(&self.config, &config).map_or(Ok(config), |clash| bail!("nothing was changed: {clash}"))
    }

    /// Writes the files and has the node load them. If a running node does not, they are put back.
    pub fn finish(mut self) -> anyhow::Result<()> {
        if matches!(self.config.role, Role::Primary { .. }) {
            // Without its keys the config may be the very thing that this edit repairs.
            let config = self.with_keys().unwrap_or_else(|_| self.config.clone());
            Plan::new(&self.before.text, &config).count_change(&mut self.document);
        }
        let known: HashSet<_> = self.config.warnings.iter().map(|remark| &remark.message).collect();
        let config = self.check()?;
        for warning in config.warnings.iter().filter(|remark| !known.contains(&remark.message)) {
            writeln!(io::stderr(), "warning: {warning}")?;
        }
        let paths = self.keys.iter().map(|(path, _)| path).chain([&self.path]);
        let before: Vec<_> = paths.map(|path| (path, fs::read(path).ok().map(Zeroizing::new))).collect();
        let outcome = self.write().and_then(|()| self.load());
        if outcome.is_err() {
            let _ = self.before.take_pushed_back();
            for (path, content) in before.iter().rev() {
                let _ = content.as_ref().map_or_else(|| fs::remove_file(path), |old| files::replace(path, old));
            }
            // A reload ends the node's report of a refused reload.
            if !self.is_reload_harmful() {
                let _ = control::reload(&self.state_dir);
            }
        }
        writeln!(io::stderr(), "{}", printable(&outcome.context("nothing was changed")?))?;
        Ok(warn_of_stranded(&self.config, &config)?)
    }

    /// Whether a reload, once the files have been put back, would do more than undo this edit. It would load an edit
    /// by hand that the node has not been told of, and end a trial.
    fn is_reload_harmful(&self) -> bool {
        control::running(&self.state_dir).is_ok_and(|running| {
            let has_settings_of = |text: &str| has_same_settings(&running.text, text);
            let is_as_before = running.origin != Origin::OnTrial && has_settings_of(&self.before.text);
            !is_as_before && !has_settings_of(&self.document.to_string())
        })
    }

    fn write(&self) -> anyhow::Result<()> {
        for (path, key) in &self.keys {
            write_key(path, key, &self.path)?;
        }
        let had_crlf = fs::read(&self.path).is_ok_and(|old| old.windows(2).any(|pair| pair == b"\r\n"));
        let text = self.document.to_string().replace('\n', if had_crlf { "\r\n" } else { "\n" });
        files::replace(&self.path, text.as_bytes()).map_err(|error| unwritable(&self.path, &error))?;
        // The file now has all that was pushed, and may be the old file to the letter.
        Stored::start_anew(&self.path).context("cannot set the pushed config aside")
    }

    /// Fails if the change would keep a node from starting. A config that is broken already is let through, since
    /// its repair may take several changes.
    fn check_keys(&self) -> anyhow::Result<()> {
        match Config::parse(&self.document.to_string(), &self.path, Keys::Read) {
            Err(remark) if self.with_keys().is_ok() => bail!(remark.message),
            _ => Ok(()),
        }
    }

    fn load(&self) -> anyhow::Result<String> {
        let shown = self.path.display();
        match control::reload(&self.state_dir) {
            Ok(result) => result.map_err(reload::refused)?,
            Err(control::Error::NotRunning(_)) => {
                self.check_keys()?;
                return Ok(format!("Changed {shown}. The node is not running."));
            }
            Err(error) => bail!("the running node cannot be told: {error}"),
        };
        let running = control::running(&self.state_dir).context("the running node cannot be told")?;
        if has_same_settings(&running.text, &self.document.to_string()) {
            return Ok(format!("Changed {shown}, and the node has loaded it."));
        }
        ensure!(real(&running.path) != real(&self.path), "the node runs with another config all the same; try again");
        Ok(format!("Changed {shown}. The running node has another config file, {}.", running.path.display()))
    }
}

/// Names the ports whose stored writes wait in vain now that the config `new` has taken the place of `old`.
pub fn warn_of_stranded(old: &Config, new: &Config) -> io::Result<()> {
    spool::stranded(old, new).iter().try_for_each(|port| {
        let warning = format!(
            "warning: the stored writes of port \"{port}\" are no longer delivered; they stay in {}",
            old.state_dir.display()
        );
        writeln!(io::stderr(), "{}", printable(&warning))
    })
}

/// Fails at a standby, whose sites and listening ports are its primary's to change.
pub fn refuse_at_standby(config: &Config) -> anyhow::Result<()> {
    let Role::Standby { primary } = config.role else { return Ok(()) };
    let name = config.peer(primary).map_or_else(|| primary.into(), |peer| peer.name.clone());
    bail!("this node is a standby; do that at its primary, \"{name}\", which passes it on")
}

pub fn write_key(path: &Path, key: &Key, config: &Path) -> anyhow::Result<()> {
    let content = Zeroizing::new(key.reveal() + "\n");
    files::write_secret(path, content.as_bytes(), config).map_err(|error| unwritable(path, &error))
}

pub fn unwritable(path: &Path, error: &io::Error) -> anyhow::Error {
    let cure = if error.kind() == io::ErrorKind::PermissionDenied { "; use sudo" } else { "" };
    anyhow!("cannot write {}: {}{cure}", path.display(), error.kind())
}
