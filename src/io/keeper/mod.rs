//! Keeps the running node's config: reloads it, notices edits, and puts a pushed one on trial.

mod listener;
mod trial;

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use listener::Listener;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{self, MissedTickBehavior};
pub use trial::Push;
use trial::{Trial, keep, vet};

use super::handle::LinkCheck;
use super::{Handle, Stopped, spool};
use crate::config::push::{self, NewWay};
use crate::config::{Config, Keys, Origin, Stored};
use crate::engine::{PathRole, canonical};
use crate::io::task::{blocking, spawn};
use crate::telemetry::{ConfigNotice, Notice};
use crate::wire::management::{PushId, Response};

const CALLS: usize = 16;
/// An edit is reported once two looks in a row have found it, which leaves time for its reload.
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// A look-up that takes longer is tried again at the next confirmation.
const LOOK_UP: Duration = Duration::from_secs(2);

/// The config that a node runs with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Running {
    /// Of the config file, from the root.
    pub path: PathBuf,
    pub text: String,
    pub origin: Origin,
}

enum Call {
    Running(oneshot::Sender<Running>),
    Reload(oneshot::Sender<Result<Vec<String>, String>>),
    Push(Push, oneshot::Sender<Response>),
    Confirm(PushId, oneshot::Sender<Response>),
}

#[derive(Clone)]
pub struct Keeper(mpsc::Sender<Call>);

impl Keeper {
    /// `node` has been started with `stored`, which was loaded from `path`.
    pub fn start(path: PathBuf, stored: Stored, node: Handle) -> Self {
        let (calls, called) = mpsc::channel(CALLS);
        let listener = Listener::start(stored.config.http, &node);
        let seen = Look { file: Some(stored.file.clone()), verdict: Some(File::InForce) };
        spawn(State { path, stored, trial: None, seen, listener, node }.run(called));
        Self(calls)
    }

    pub async fn running(&self) -> Result<Running, Stopped> {
        self.call(Call::Running).await
    }

    /// Returns the new config's warnings, or why the old one stays.
    pub async fn reload(&self) -> Result<Result<Vec<String>, String>, Stopped> {
        self.call(Call::Reload).await
    }

    pub async fn push(&self, push: Push) -> Result<Response, Stopped> {
        self.call(|answer| Call::Push(push, answer)).await
    }

    pub async fn confirm(&self, id: PushId) -> Result<Response, Stopped> {
        self.call(|answer| Call::Confirm(id, answer)).await
    }

    async fn call<T>(&self, call: impl FnOnce(oneshot::Sender<T>) -> Call) -> Result<T, Stopped> {
        let (answer, answered) = oneshot::channel();
        self.0.send(call(answer)).await.map_err(|_| Stopped)?;
        answered.await.map_err(|_| Stopped)
    }
}

struct State {
    path: PathBuf,
    /// What runs unless there is a trial.
    stored: Stored,
    trial: Option<Trial>,
    seen: Look,
    listener: Listener,
    node: Handle,
}

/// The last look at the config file.
struct Look {
    /// `None` if it could not be read.
    file: Option<String>,
    /// `None` until a second look has found the same.
    verdict: Option<File>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum File {
    InForce,
    Edited,
    Refused,
}

impl State {
    async fn run(mut self, mut calls: mpsc::Receiver<Call>) -> Result<(), Stopped> {
        self.settle().await?;
        let mut looks = time::interval(LOOK_EVERY);
        looks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let deadline = self.trial.as_ref().map(|trial| trial.deadline);
            tokio::select! {
                biased;
                () = time::sleep_until(deadline.unwrap_or_else(time::Instant::now)), if deadline.is_some() => {
                    self.undo("it was not confirmed in time").await?;
                }
                call = calls.recv() => self.take(call.ok_or(Stopped)?).await?,
                _ = looks.tick() => self.look().await?,
            }
        }
    }

    /// A caller that has gone away needs no answer.
    async fn take(&mut self, call: Call) -> Result<(), Stopped> {
        match call {
            Call::Running(caller) => drop(caller.send(self.running())),
            Call::Reload(caller) => drop(caller.send(self.reload().await?)),
            Call::Push(push, caller) => drop(caller.send(self.push(push).await?)),
            Call::Confirm(id, caller) => drop(caller.send(self.confirm(id).await?)),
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
                self.seen = Look { file, verdict: Some(File::Refused) };
                self.notify(ConfigNotice::NotEdited).await?;
                return Ok(Err(why));
            }
        };
        if self.trial.take().is_some() {
            self.notify(ConfigNotice::Undone("the config was reloaded".into())).await?;
        }
        self.stored = stored;
        self.settle().await?;
        Ok(Ok(self.stored.config.warnings.iter().map(ToString::to_string).collect()))
    }

    /// The stored config has just come into force.
    async fn settle(&mut self) -> Result<(), Stopped> {
        self.listener.follow(self.stored.config.http, &self.node).await;
        self.seen = Look { file: Some(self.stored.file.clone()), verdict: Some(File::InForce) };
        self.notify(ConfigNotice::NotEdited).await?;
        self.notify(ConfigNotice::InForce(self.stored.origin())).await?;
        let stored = self.stored.clone();
        blocking(move || {
            if stored.origin() == Origin::File
                && let Err(error) = stored.set_pushed_aside()
            {
                tracing::warn!("cannot set the pushed config aside: {error}");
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

    async fn look(&mut self) -> Result<(), Stopped> {
        let path = self.path.clone();
        let file = blocking(move || Config::text_of(&path).ok()).await;
        if file != self.seen.file {
            self.seen = Look { file, verdict: None };
        } else if self.seen.verdict.is_none() {
            let (verdict, notice) = match self.edit().await? {
                None => (File::InForce, ConfigNotice::NotEdited),
                Some(Ok(())) => (File::Edited, ConfigNotice::Edited),
                Some(Err(why)) => (File::Refused, ConfigNotice::Spoiled(why)),
            };
            self.seen.verdict = Some(verdict);
            self.notify(notice).await?;
        }
        Ok(())
    }

    /// Whether the file would load, if a reload would change more than its comments.
    async fn edit(&self) -> Result<Option<Result<(), String>>, Stopped> {
        let path = self.path.clone();
        let settings = |config: &Config| Config { warnings: Vec::new(), ..config.clone() };
        Ok(match blocking(move || Stored::load(&path, Keys::Read)).await {
            Ok(stored) => (settings(&stored.config) != settings(&self.stored.config)).then_some(Ok(())),
            Err(error) => Some(Err(error.to_string())),
        })
    }

    async fn push(&mut self, push: Push) -> Result<Response, Stopped> {
        let (from, within) = (push.from.clone(), push.within);
        let is_edited = matches!(self.edit().await?, Some(Ok(())));
        let (path, stored) = (self.path.clone(), self.stored.clone());
        let trial = match blocking(move || vet(&path, &stored, push)).await {
            Ok(trial) => trial,
            Err(why) => return Ok(Response::Refused(why)),
        };
        // An edit at the site wins, unless the node has refused it.
        if is_edited
            && (self.seen.verdict, self.seen.file.as_ref()) != (Some(File::Refused), Some(&trial.candidate.file))
        {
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
        let (path, old) = (self.path.clone(), self.stored.config.clone());
        match blocking(move || keep(&path, &old, candidate)).await {
            Ok(kept) => {
                (self.trial, self.stored) = (None, kept);
                let _ = self.apply(self.stored.config.clone(), LinkCheck::Skip).await?;
                self.notify(ConfigNotice::Confirmed).await?;
                self.settle().await.map(|()| Response::Done)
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
    for warning in &config.warnings {
        tracing::warn!("{warning}");
    }
    let is_served = |name: &_| config.ports.iter().any(|port| port.name == *name && port.has_spool());
    for name in spool::ports_with_entries(&config.state_dir).iter().filter(|name| !is_served(name)) {
        tracing::warn!(
            "stored writes wait for port \"{name}\", which this config does not have with mode = \"slave-plus\""
        );
    }
}
