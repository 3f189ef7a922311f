//! The config that a node starts with: its file, or what was pushed to it with the file's later edits applied.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::merge::{has_same_settings, merge};
use super::pushed::{self, Found, Pushed};
use super::{Config, Error, Keys, Remark, salvage};
use crate::wire::management::PushId;

/// Where a config has come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    #[default]
    File,
    Pushed,
    /// Pushed, and undone unless it is confirmed.
    OnTrial,
}

impl Origin {
    /// Says which config is in force, unless that is simply the file.
    pub fn note(self) -> Option<&'static str> {
        match self {
            Self::File => None,
            Self::Pushed => Some("a pushed config is in force, and edits of the config file apply over it"),
            Self::OnTrial => Some("a pushed config is on trial, and is undone unless it is confirmed"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Stored {
    pub config: Config,
    /// What `config` was read from.
    pub text: String,
    /// The text of the config file as it was loaded. Its edits up to then are in `text`.
    pub file: String,
    pub push: Option<PushId>,
    pub(crate) path: PathBuf,
    pub(crate) loss: Option<Loss>,
}

/// What this load has found to be gone of a pushed config.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Loss {
    #[error("the edit of the config file has replaced what was pushed for {}", .0.join(", "))]
    Replaced(Vec<String>),
    #[error("{} is damaged, so its spare is in force. Check the card", pushed::FILE)]
    Damaged,
    #[error(
        "the pushed config is not in force, and the config file runs without its changes: {0}. Push them again; any push or `farbus config set` ends this"
    )]
    Whole(String),
}

impl Stored {
    pub fn load(path: &Path, keys: Keys) -> Result<Self, Error> {
        let file = Config::read_file(path)?;
        let (of_file, file) = (Config::of_file(&file, path, keys), file.content);
        let state_dir = of_file.as_ref().map_or_else(|_| salvage::state_dir(&file, path), |it| it.state_dir.clone());
        let alone = |loss| {
            let (config, text) = (of_file.clone()?, file.clone());
            Ok(Self { config, text, file: file.clone(), push: None, path: path.to_owned(), loss })
        };
        let (pushed, loss) = match Pushed::find(&state_dir, path, &file) {
            Found::Nothing => return alone(None),
            Found::OfAnother(other) => return alone(Some(Loss::Whole(format!("it belongs to {}", other.display())))),
            Found::Unusable(why) => return alone(Some(Loss::Whole(why))),
            Found::Whole(pushed) => (pushed, None),
            Found::Spare(pushed) => (pushed, Some(Loss::Damaged)),
        };
        let load = |text: &str, loss| Self::pushed(Pushed::new(pushed.id(), text, &file, path), path, keys, loss);
        let unedited = load(&pushed.config, loss.clone());
        if pushed.file == file {
            return unedited.or_else(|remark| alone(Some(Loss::Whole(remark.message))));
        }
        let conflict = |why| of_file.clone().map_or_else(Error::from, |_| Error::Conflict { path: path.into(), why });
        let merged = merge(&pushed.file, &file, &pushed.config).ok_or_else(|| conflict("it is no config".into()))?;
        let loss = loss.or((!merged.replaced.is_empty()).then_some(Loss::Replaced(merged.replaced)));
        if has_same_settings(&merged.text, &file) {
            return alone(loss);
        }
        load(&merged.text, loss).or_else(|remark| match unedited {
            Ok(_) => Err(conflict(in_its_table(&remark, &merged.text))),
            Err(remark) => alone(Some(Loss::Whole(remark.message))),
        })
    }

    /// The pushed config without the edits that keep [`Self::load`] from succeeding, if one was pushed.
    pub(crate) fn last_working(path: &Path, keys: Keys) -> Option<Self> {
        let file = Config::text_of(path).ok()?;
        match Pushed::find(&salvage::state_dir(&file, path), path, &file) {
            Found::Whole(pushed) | Found::Spare(pushed) => Self::pushed(pushed, path, keys, None).ok(),
            Found::Nothing | Found::Unusable(_) | Found::OfAnother(_) => None,
        }
    }

    /// Relative paths start at the config file's folder, as they do in that file.
    fn pushed(pushed: Pushed, path: &Path, keys: Keys, loss: Option<Loss>) -> Result<Self, Remark> {
        let mut config = Config::parse(&pushed.config, path, keys)?;
        for remark in config.warnings.iter_mut().chain(&mut config.doubts) {
            (remark.file, remark.line) = (config.state_dir.join(pushed::FILE), remark.line + pushed::HEAD_LINES);
        }
        let push = Some(pushed.id());
        Ok(Self { config, text: pushed.config, file: pushed.file, push, path: path.to_owned(), loss })
    }

    /// This node's config once `text`, which means `config`, has been pushed to it.
    pub(crate) fn after_push(&self, id: PushId, text: String, config: Config) -> Self {
        Self { config, text, file: self.file.clone(), push: Some(id), path: self.path.clone(), loss: None }
    }

    pub fn origin(&self) -> Origin {
        if self.push.is_some() { Origin::Pushed } else { Origin::File }
    }

    /// Whether the file runs alone because the pushed config cannot be used.
    pub(crate) fn has_lost_push(&self) -> bool {
        matches!(self.loss, Some(Loss::Whole(_)))
    }

    /// Makes this the config of the next start, if it was pushed.
    pub fn store_pushed(&self) -> io::Result<()> {
        let Some(id) = self.push else { return Ok(()) };
        Pushed::new(id, &self.text, &self.file, &self.path).store(&self.config.state_dir)
    }

    /// Brings `state_dir` up to date once this is in force, so that the next edit is found against the file as it is.
    pub(crate) fn note_in_force(&self) -> io::Result<()> {
        match self.origin() {
            // What cannot be used stays, and is a fault at each start until somebody has seen to it.
            Origin::File if self.has_lost_push() => Ok(()),
            Origin::File => self.set_pushed_aside(),
            _ => self.store_pushed(),
        }
    }

    /// Leaves the config file alone in force.
    pub fn set_pushed_aside(&self) -> io::Result<()> {
        pushed::set_aside(&self.config.state_dir)
    }

    /// Undoes [`Self::start_anew`], if this config was loaded beside a pushed one.
    pub(crate) fn take_pushed_back(&self) -> io::Result<()> {
        if self.push.is_some() || self.has_lost_push() { pushed::take_back(&self.config.state_dir) } else { Ok(()) }
    }

    /// Ends what was pushed for the config file at `path`, which has just been written anew.
    pub(crate) fn start_anew(path: &Path) -> io::Result<()> {
        let file = Config::text_of(path).unwrap_or_default();
        let state_dir = salvage::state_dir(&file, path);
        match Pushed::find(&state_dir, path, &file) {
            Found::Whole(_) | Found::Spare(_) | Found::Unusable(_) => pushed::set_aside(&state_dir),
            Found::Nothing | Found::OfAnother(_) => Ok(()),
        }
    }
}

/// The message with the name of its table, since the operator has no file with the lines of `text`.
fn in_its_table(remark: &Remark, text: &str) -> String {
    let before: Vec<_> = text.lines().take(remark.line).collect();
    let start = before.iter().rposition(|line| line.starts_with('[')).unwrap_or_default();
    let name = text.lines().skip(start).take(4).find(|line| line.starts_with("name")).unwrap_or_default();
    format!("{} {name}: {}", before.get(start).unwrap_or(&""), remark.message)
}
