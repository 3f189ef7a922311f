//! The manager's side of a command or a push. It goes through the node's control socket, and every function blocks.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::config::push::{self, Objection};
use crate::config::{Config, DEFAULT_PATH, Key, Keys, Name, Origin};
use crate::engine::net::management::interface::{MAX_MANAGEMENT_MESSAGE, ManagementFailure, Progress};
use crate::io::control;
use crate::wire::NodeId;
use crate::wire::invitation::Secret;
use crate::wire::management::{JobId, Output, PushId, Request, Response};

pub const USUAL_TRIAL: Duration = Duration::from_secs(120);
/// How long the peer may be down before a command gives up.
const PATIENCE: Duration = Duration::from_secs(15);
/// How long a command that has begun rides out an outage.
const PATIENCE_ONCE_BEGUN: Duration = Duration::from_secs(60);
/// How long the peer gets to come back after it has undone a push.
const RETURN: Duration = Duration::from_secs(30);
const CONFIRM_EVERY: Duration = Duration::from_secs(1);
/// No config that can be pushed is longer.
const MAX_TEXT: usize = 1 << 20;
/// How a peer refuses a command or an option that its release does not have.
const UNKNOWN_WORDS: [&str; 2] = ["unrecognized subcommand", "unexpected argument"];
/// This many keys fit one request, although they do not compress.
const KEYS_AT_ONCE: usize = 500;

/// Why a command or a push has failed. Each message is worded to follow the peer's name.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot be asked: {0}")]
    Control(#[from] control::Error),
    #[error(transparent)]
    Failed(#[from] ManagementFailure),
    #[error("refuses: {0}")]
    Refused(String),
    #[error("is too old for this; upgrade farbus there. It says: {0}")]
    TooOld(String),
    #[error("refuses: {}", Objection::MovedOn)]
    MovedOn,
    #[error("cannot be sent this much; a pushed config has at most 1 MiB")]
    TooLong,
    #[error("gives an answer that this release does not know, or that does not fit")]
    Unknown,
    #[error("cannot show its config: {0}")]
    NotShown(String),
    #[error("is back on its old config: {0}")]
    Undone(String),
    #[error("has not answered since the push, which it undoes unless a confirmation has reached it")]
    Unconfirmed,
}

impl From<Response> for Error {
    fn from(unwanted: Response) -> Self {
        if let Response::Refused(why) = unwanted { Self::Refused(why) } else { Self::Unknown }
    }
}

/// The config that a peer keeps.
pub struct KeptConfig {
    pub text: String,
    /// The line by which a push names this config. Release 0.2 would only store it.
    mark: Option<String>,
    pub intent: Intent,
}

/// Whether a peer is meant to have the config that it keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    AsMeant,
    /// The peer has lost its pushed config, and runs with its file.
    Fallback,
}

impl KeptConfig {
    /// The release that has brought marks has also brought the standby.
    pub fn knows_standbys(&self) -> bool {
        self.mark.is_some()
    }
}

/// A push that the peer runs with, or may run with, until its `deadline`.
pub struct Trial {
    id: PushId,
    deadline: Instant,
    pub warnings: Vec<String>,
    /// What the peer keeps if the push is confirmed.
    pub text: String,
}

#[derive(Clone)]
pub struct Client {
    pub state_dir: PathBuf,
    pub peer: Name,
    pub show_progress: Arc<dyn Fn(Progress) + Send + Sync>,
}

impl Client {
    /// Hands each batch of output to `show`, and returns the exit status.
    pub fn run(
        &self,
        job: JobId,
        arguments: Vec<String>,
        mut show: impl FnMut(&Output) -> io::Result<()>,
    ) -> Result<io::Result<u8>, Error> {
        let (mut request, mut patience) = (Request::Run(job, arguments), PATIENCE);
        loop {
            let output = match self.ask(&request, patience)? {
                Response::Output(output) => output,
                Response::Refused(why) if UNKNOWN_WORDS.iter().any(|words| why.contains(words)) => {
                    return Err(Error::TooOld(why));
                }
                other => return Err(other.into()),
            };
            if let Some(ending) = show(&output).map(|()| output.exit).transpose() {
                return Ok(ending);
            }
            (request, patience) = (Request::More(job), PATIENCE_ONCE_BEGUN);
        }
    }

    pub fn stop(&self, job: JobId) {
        let _ = self.ask(&Request::Stop(job), Duration::ZERO);
    }

    pub fn config(&self) -> Result<KeptConfig, Error> {
        let (text, intent) = match self.ask(&Request::Config, PATIENCE)? {
            Response::Config(text) => (text, Intent::AsMeant),
            Response::Fallback(text) => (text, Intent::Fallback),
            Response::Refused(_) => return self.shown_config(),
            _ => return Err(Error::Unknown),
        };
        (text.len() <= MAX_TEXT)
            .then(|| KeptConfig { mark: Some(push::mark(&text)), text, intent })
            .ok_or(Error::Unknown)
    }

    /// Release 0.2 can only run `config show`.
    fn shown_config(&self) -> Result<KeptConfig, Error> {
        let (mut text, mut remarks) = (String::new(), String::new());
        let exit = self.run(JobId(fastrand::u32(..)), vec!["config".into(), "show".into()], |output| {
            text.push_str(&output.stdout);
            remarks.push_str(&output.stderr);
            let is_bounded = text.len() + remarks.len() <= MAX_TEXT;
            is_bounded.then_some(()).ok_or_else(|| io::Error::other("it is too long"))
        })?;
        match exit {
            Ok(0) if Origin::OnTrial.note() != Some(remarks.trim()) => {
                let mark = push::mark_in(&text).map(str::to_owned);
                Ok(KeptConfig { mark, text: push::without_mark(&text), intent: Intent::AsMeant })
            }
            Ok(_) => Err(Error::NotShown(remarks.trim().into())),
            Err(error) => Err(Error::NotShown(error.to_string())),
        }
    }

    pub fn give_keys(&self, keys: &[(NodeId, Key)]) -> Result<(), Error> {
        keys.chunks(KEYS_AT_ONCE).try_for_each(|keys| {
            let keys = keys.iter().map(|(site, key)| (*site, Secret(*key.bytes()))).collect();
            match self.ask(&Request::Keys(keys), PATIENCE)? {
                Response::Done => Ok(()),
                other => Err(other.into()),
            }
        })
    }

    /// Puts `text`, which was made from `base`, on trial. After an error, nothing has changed.
    pub fn push(&self, text: &str, base: &KeptConfig, within: Duration) -> Result<Trial, Error> {
        // At the end, the mark leaves the line numbers of the peer's messages as they are in `text`.
        let mark = base.mark.as_deref().filter(|_| push::mark_in(text).is_none()).unwrap_or_default();
        let text = [text, if text.ends_with('\n') { "" } else { "\n" }, mark].concat();
        if text.len() > MAX_TEXT {
            return Err(Error::TooLong);
        }
        let (id, began) = (PushId(fastrand::u64(..)), Instant::now());
        let push = Request::Push { id, text: text.clone(), seconds: within.as_secs().try_into().unwrap_or(u32::MAX) };
        let (deadline, warnings) = match self.ask(&push, within + RETURN) {
            Ok(Response::OnTrial { warnings }) => (Instant::now() + within + RETURN, warnings),
            Ok(Response::Refused(why)) if why == Objection::MovedOn.to_string() => return Err(Error::MovedOn),
            Ok(Response::Refused(why)) if is_too_old(&why, &text) => return Err(Error::TooOld(why)),
            Ok(other) => return Err(other.into()),
            Err(Error::Failed(failure)) if failure.leaves_doubt() => {
                ((began + within + RETURN).max(Instant::now() + PATIENCE), Vec::new())
            }
            Err(error) => return Err(error),
        };
        Ok(Trial { id, deadline, warnings, text: push::without_mark(&text) })
    }

    /// Succeeds once the peer has stored the config for good.
    pub fn confirm(&self, trial: &Trial) -> Result<(), Error> {
        let mut doubt = "it could not be confirmed over the new config in time".to_owned();
        while let Some(left) = trial.deadline.checked_duration_since(Instant::now()) {
            match self.ask(&Request::Confirm(trial.id), left) {
                Ok(Response::Done) => return Ok(()),
                Ok(Response::Undone) => return Err(Error::Undone(doubt)),
                Ok(Response::Refused(why)) => return Err(Error::Undone(why)),
                Ok(Response::Unproven(why)) => doubt = why,
                Err(Error::Failed(_)) => {}
                Ok(_) | Err(_) => break,
            }
            thread::sleep(CONFIRM_EVERY);
        }
        Err(Error::Unconfirmed)
    }

    fn ask(&self, request: &Request, patience: Duration) -> Result<Response, Error> {
        let bytes = request.emit();
        if bytes.len() > MAX_MANAGEMENT_MESSAGE {
            return Err(ManagementFailure::TooLarge.into());
        }
        let bytes = control::manage(&self.state_dir, self.peer.clone(), &bytes, patience, &*self.show_progress)??;
        Response::parse(&bytes).ok_or(Error::Unknown)
    }
}

/// Whether a peer has refused `text` for a key or a value that it does not know, and this release does.
fn is_too_old(refusal: &str, text: &str) -> bool {
    ["has no such key", "expected one of"].iter().any(|words| refusal.contains(words))
        && Config::parse(text, Path::new(DEFAULT_PATH), Keys::Skip).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_is_too_old_only_if_it_does_not_know_what_this_release_does() {
        let port = "[node]\nid = 2\n[[port]]\nname = 'p'\ndevice = '/dev/p'\nprotocol = 'modbus-ascii'\n";
        let unknown_key = "`data_bits`: [[port]] has no such key; its keys are name, protocol";
        assert!(is_too_old("`protocol`: expected one of \"sbus-data\", not \"modbus-ascii\"", port));
        assert!(is_too_old(unknown_key, &format!("{port}data_bits = 8")));
        assert!(!is_too_old(unknown_key, &format!("{port}databits = 8")));
        assert!(!is_too_old("a push cannot change `state_dir`", port));
    }
}
