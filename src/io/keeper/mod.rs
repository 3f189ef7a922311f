//! Keeps the running node's config: reloads it, notices edits, and puts a pushed one on trial.

pub(super) mod given_keys;
mod listener;
mod trial;

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use listener::Listener;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{self, MissedTickBehavior};
pub use trial::Push;
use trial::{Trial, keep, vet};

use super::fleet::Fleet;
use super::handle::{LinkCheck, LoopRequest};
use super::{Handle, Stopped, spool, state_dir};
use crate::config::push::{self, NewWay};
use crate::config::{Authority, Config, Keys, Origin, Stored};
use crate::engine::event::PathRole;
use crate::engine::host::canonical;
use crate::files;
use crate::io::task::blocking;
use crate::telemetry::{ConfigNotice, Notice};
use crate::wire::NodeId;
use crate::wire::management::{ConfigDigest, PushId, Response};

const WAITING_MESSAGES: usize = 16;
/// How often the config file is read. An edit is reported at the second reading, which leaves time to reload it.
const READ_EVERY: Duration = Duration::from_secs(2);
/// A name look-up that takes longer is tried again at the next confirmation.
const LOOK_UP: Duration = Duration::from_secs(2);

/// The config that a node runs with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Running {
    /// The absolute path of the config file.
    pub path: PathBuf,
    pub text: String,
    pub origin: Origin,
}

/// What the rest of the process asks of the keeper's task, with the channel for the answer.
enum Message {
    Running(oneshot::Sender<Running>),
    Reload(oneshot::Sender<Result<Vec<String>, String>>),
    Push(Push, oneshot::Sender<Response>),
    Confirm(PushId, oneshot::Sender<Response>),
}

/// A handle on the task that owns the running config.
#[derive(Clone)]
pub struct Keeper {
    messages: mpsc::Sender<Message>,
    kept: watch::Receiver<Arc<Stored>>,
    fleet: Fleet,
}

impl Keeper {
    /// `node` has been started with `stored`, which was loaded from `path`.
    pub fn start(path: PathBuf, stored: Stored, node: Handle) -> Self {
        let (messages, inbox) = mpsc::channel(WAITING_MESSAGES);
        let listener = Listener::start(stored.config.http, &node);
        let seen = SeenFile { file: Some(stored.file.clone()), state: Some(FileState::InForce) };
        let (stored, fleet) = (Arc::new(stored), Fleet::start(node.clone()));
        let (published, kept) = watch::channel(stored.clone());
        let task = Task { path, stored, trial: None, seen, listener, published, fleet: fleet.clone(), node };
        tokio::spawn(task.run(inbox));
        Self { messages, kept, fleet }
    }

    /// The config that the node keeps, whatever is on trial.
    pub(super) fn kept(&self) -> Arc<Stored> {
        self.kept.borrow().clone()
    }

    pub(super) fn may_be_changed_by(&self, peer: NodeId) -> bool {
        self.kept().config.peer(peer).is_some_and(|it| it.authority == Authority::Manager && it.standby_for.is_none())
    }

    pub(super) fn fleet(&self) -> &Fleet {
        &self.fleet
    }

    pub async fn running(&self) -> Result<Running, Stopped> {
        self.ask(Message::Running).await
    }

    /// Returns the new config's warnings, or why the old one stays.
    pub async fn reload(&self) -> Result<Result<Vec<String>, String>, Stopped> {
        self.ask(Message::Reload).await
    }

    pub async fn push(&self, push: Push) -> Result<Response, Stopped> {
        self.ask(|answer| Message::Push(push, answer)).await
    }

    pub async fn confirm(&self, id: PushId) -> Result<Response, Stopped> {
        self.ask(|answer| Message::Confirm(id, answer)).await
    }

    async fn ask<T>(&self, message: impl FnOnce(oneshot::Sender<T>) -> Message) -> Result<T, Stopped> {
        let (answer, answered) = oneshot::channel();
        self.messages.send(message(answer)).await.map_err(|_| Stopped)?;
        answered.await.map_err(|_| Stopped)
    }
}

struct Task {
    path: PathBuf,
    /// The config that runs unless another is on trial.
    stored: Arc<Stored>,
    trial: Option<Trial>,
    seen: SeenFile,
    listener: Listener,
    published: watch::Sender<Arc<Stored>>,
    fleet: Fleet,
    node: Handle,
}

/// What the config file held when it was last read.
struct SeenFile {
    /// The file's text, or `None` if it could not be read.
    file: Option<String>,
    /// How that text stands to the running config, or `None` until a second reading has found the same text.
    state: Option<FileState>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FileState {
    InForce,
    Edited,
    Refused,
}

impl Task {
    async fn run(mut self, mut inbox: mpsc::Receiver<Message>) -> Result<(), Stopped> {
        self.node.tell(LoopRequest::ReportPeers(self.fleet.clone())).await?;
        self.announce_stored().await?;
        let mut readings = time::interval(READ_EVERY);
        readings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let deadline = self.trial.as_ref().map(|trial| trial.deadline);
            tokio::select! {
                biased;
                () = time::sleep_until(deadline.unwrap_or_else(time::Instant::now)), if deadline.is_some() => {
                    self.undo("it was not confirmed in time").await?;
                }
                message = inbox.recv() => self.take(message.ok_or(Stopped)?).await?,
                _ = readings.tick() => self.check_file().await?,
            }
        }
    }

    /// A failure to send an answer is ignored, since it only means that nobody waits for it.
    async fn take(&mut self, message: Message) -> Result<(), Stopped> {
        match message {
            Message::Running(answer) => drop(answer.send(self.running())),
            Message::Reload(answer) => drop(answer.send(self.reload().await?)),
            Message::Push(push, answer) => drop(answer.send(self.push(push).await?)),
            Message::Confirm(id, answer) => drop(answer.send(self.confirm(id).await?)),
        }
        Ok(())
    }

    fn running(&self) -> Running {
        let (text, origin) = match &self.trial {
            Some(trial) => (trial.candidate.text.clone(), Origin::OnTrial),
            None => (self.stored.text.clone(), self.stored.origin()),
        };
        Running { path: std::path::absolute(&self.path).unwrap_or_else(|_| self.path.clone()), text, origin }
    }

    async fn reload(&mut self) -> Result<Result<Vec<String>, String>, Stopped> {
        let path = self.path.clone();
        let (file, loaded) = blocking(move || (Config::text_of(&path).ok(), Stored::load(&path, Keys::Read))).await;
        let loaded = loaded.map_err(|error| error.to_string());
        let config = loaded.as_ref().map(|stored| stored.config.clone()).map_err(String::clone);
        let stored = match self.node.reload(config).await?.and(loaded) {
            Ok(stored) => stored,
            Err(why) => {
                self.seen = SeenFile { file, state: Some(FileState::Refused) };
                self.notify(ConfigNotice::NotEdited).await?;
                return Ok(Err(why));
            }
        };
        if self.trial.take().is_some() {
            self.notify(ConfigNotice::Undone("the config was reloaded".into())).await?;
        }
        self.stored = stored.into();
        self.announce_stored().await?;
        let warnings = self.stored.config.warnings.iter().map(ToString::to_string);
        Ok(Ok(warnings.chain(self.stored.loss.iter().map(ToString::to_string)).collect()))
    }

    /// Does all that follows when the stored config has come into force.
    async fn announce_stored(&mut self) -> Result<(), Stopped> {
        self.listener.follow(self.stored.config.http, &self.node).await;
        self.seen = SeenFile { file: Some(self.stored.file.clone()), state: Some(FileState::InForce) };
        self.notify(ConfigNotice::NotEdited).await?;
        self.notify(ConfigNotice::InForce(self.stored.origin())).await?;
        self.notify(ConfigNotice::Lost(self.stored.loss.clone())).await?;
        self.published.send_replace(self.stored.clone());
        self.fleet.note_config(self.stored.clone());
        self.node.tell(LoopRequest::Announce(ConfigDigest::of(&self.stored.text))).await?;
        let stored = self.stored.clone();
        blocking(move || {
            if let Err(error) = stored.note_in_force() {
                tracing::warn!("cannot bring the pushed config in `state_dir` up to date: {error}");
            }
            warn_of(&stored.config);
        })
        .await;
        Ok(())
    }

    async fn apply(&mut self, config: Config, check: LinkCheck) -> Result<Result<(), String>, Stopped> {
        let address = config.http;
        let result = self.node.reconfigure(config, check).await?;
        if result.is_ok() {
            self.listener.follow(address, &self.node).await;
        }
        Ok(result)
    }

    async fn check_file(&mut self) -> Result<(), Stopped> {
        let (path, folder) = (self.path.clone(), self.stored.config.state_dir.clone());
        let (file, trouble) = blocking(move || (Config::text_of(&path).ok(), state_dir::trouble(&folder))).await;
        self.notify(ConfigNotice::StateDir(trouble)).await?;
        if file != self.seen.file {
            self.seen = SeenFile { file, state: None };
        } else if self.seen.state.is_none() {
            let (state, notice) = match self.pending_edit().await? {
                None => (FileState::InForce, ConfigNotice::NotEdited),
                Some(Ok(())) => (FileState::Edited, ConfigNotice::Edited),
                Some(Err(why)) => (FileState::Refused, ConfigNotice::Spoiled(why)),
            };
            self.seen.state = Some(state);
            self.notify(notice).await?;
        }
        Ok(())
    }

    /// Returns `None` if the file has the running settings, and otherwise whether it would load.
    async fn pending_edit(&self) -> Result<Option<Result<(), String>>, Stopped> {
        let path = self.path.clone();
        Ok(match blocking(move || Stored::load(&path, Keys::Read)).await {
            Ok(stored) => (!stored.config.has_same_effect(&self.stored.config)).then_some(Ok(())),
            Err(error) => Some(Err(error.to_string())),
        })
    }

    async fn push(&mut self, push: Push) -> Result<Response, Stopped> {
        let (from, within) = (push.from.clone(), push.within);
        let is_edited = matches!(self.pending_edit().await?, Some(Ok(())));
        let (path, stored) = (self.path.clone(), self.stored.clone());
        let (file, vetted) = blocking(move || (Config::text_of(&path).ok(), vet(&path, &stored, push))).await;
        let trial = match vetted {
            Ok(trial) => trial,
            Err(why) => return Ok(Response::Refused(why)),
        };
        // The next start would add the file's edit to the pushed config, and so run what no trial has tested. An edit
        // that the node has refused does not count.
        if is_edited && (self.seen.state, &self.seen.file) != (Some(FileState::Refused), &file) {
            let why = "the config file there has been edited and not reloaded; `farbus reload --at` loads it";
            return Ok(Response::Refused(why.into()));
        }
        let config = push::for_trial(&self.stored.config, &trial.candidate.config);
        if let Err(why) = self.apply(config, LinkCheck::Try).await? {
            return Ok(Response::Refused(why));
        }
        let warnings = trial.warnings.clone();
        self.trial = Some(trial);
        self.notify(ConfigNotice::OnTrial { from, within }).await?;
        Ok(Response::OnTrial { warnings })
    }

    async fn confirm(&mut self, id: PushId) -> Result<Response, Stopped> {
        let Some(trial) = self.trial.as_ref().filter(|trial| trial.candidate.push == Some(id)) else {
            return Ok(if self.stored.push == Some(id) { Response::Done } else { Response::Undone });
        };
        let candidate = trial.candidate.clone();
        if let Some(way) = trial.new_way.clone()
            && let Some(doubt) = self.doubt_about(way).await?
        {
            return Ok(Response::Unproven(doubt));
        }
        let (folder, old) = (files::folder_of(&self.path).to_owned(), self.stored.clone());
        let kept = blocking(move || {
            // A command that holds this lock is about to put its own config in the place of the pushed one.
            let lock = files::try_lock(&folder);
            (!matches!(lock, Ok(None))).then(|| keep(&old.config, &candidate).map(|()| candidate))
        });
        let Some(kept) = kept.await else {
            return Ok(Response::Unproven("a command there is changing its config".into()));
        };
        match kept {
            Ok(kept) => {
                (self.trial, self.stored) = (None, kept.into());
                let stored = self.stored.clone();
                blocking(move || given_keys::delete_unused(&stored)).await;
                let _ = self.apply(self.stored.config.clone(), LinkCheck::Skip).await?;
                self.notify(ConfigNotice::Confirmed).await?;
                self.announce_stored().await.map(|()| Response::Done)
            }
            Err(why) => self.undo(&why).await.map(|()| Response::Refused(why)),
        }
    }

    async fn undo(&mut self, why: &str) -> Result<(), Stopped> {
        self.trial = None;
        // The old link is taken back even if its device is missing just now.
        let _ = self.apply(self.stored.config.clone(), LinkCheck::Skip).await?;
        self.notify(ConfigNotice::Undone(why.into())).await?;
        self.notify(ConfigNotice::InForce(self.stored.origin())).await
    }

    /// Returns why the new path to the manager is not yet known to work, or `None` if it works.
    async fn doubt_about(&self, way: NewWay) -> Result<Option<String>, Stopped> {
        let peers = self.node.status().await?.peers;
        let works = peers.iter().find(|peer| peer.id == way.neighbour && peer.up && peer.path == PathRole::Main);
        let Some(peer) = works else { return Ok(Some(format!("the main path to node {} is down", way.neighbour))) };
        let Some(host) = way.address else { return Ok(None) };
        let name = host.to_string();
        let look_up = blocking(move || name.to_socket_addrs().into_iter().flatten().map(canonical).collect());
        let found: Vec<SocketAddr> = time::timeout(LOOK_UP, look_up).await.unwrap_or_default();
        let is_there = peer.address.is_some_and(|address| found.contains(&address));
        Ok((!is_there).then(|| format!("node {} has not answered at {host}", way.neighbour)))
    }

    async fn notify(&self, notice: ConfigNotice) -> Result<(), Stopped> {
        self.node.notify(Notice::Config(notice)).await
    }
}

fn warn_of(config: &Config) {
    let is_served = |name: &_| config.ports.iter().any(|port| port.name == *name && port.has_spool());
    for name in spool::ports_with_entries(&config.state_dir).iter().filter(|name| !is_served(name)) {
        tracing::warn!(
            "stored writes wait for port \"{name}\", which this config does not have with mode = \"slave-plus\""
        );
    }
}
