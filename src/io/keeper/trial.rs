//! A pushed config, from its arrival until it is confirmed or undone.
//!
//! Nothing is written until it is confirmed, and then in one step. So a crash or a power cut at
//! any earlier moment undoes it.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use tokio::time::{self, Instant};

use super::{File, Push, State};
use crate::config::push::{self, NewWay};
use crate::config::{Config, Keys, Origin, Remark, Stored};
use crate::engine::{PathRole, canonical};
use crate::io::handle::LinkCheck;
use crate::io::task::blocking;
use crate::io::{Stopped, spool};
use crate::telemetry::ConfigNotice;
use crate::wire::management::{PushId, Response};

/// A look-up that takes longer is tried again at the next confirmation.
const LOOK_UP: Duration = Duration::from_secs(2);

pub struct Trial {
    pub candidate: Stored,
    pub deadline: Instant,
    new_way: Option<NewWay>,
    warnings: Vec<String>,
}

impl State {
    pub(super) async fn push(&mut self, push: Push) -> Result<Response, Stopped> {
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

    pub(super) async fn confirm(&mut self, id: PushId) -> Result<Response, Stopped> {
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

    pub(super) async fn undo(&mut self, why: &str) -> Result<(), Stopped> {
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
}

fn vet(path: &Path, stored: &Stored, push: Push) -> Result<Trial, String> {
    let manager = stored.config.peers.iter().find(|peer| peer.name == push.from);
    let manager = manager.ok_or("another pushed config is on trial; wait until that has ended")?.id;
    let parse = |keys| Config::parse(&push.text, path, keys).map_err(|remark| at_line(&remark));
    let file = Config::text_of(path).map_err(|error| error.to_string())?;
    let mut candidate = Stored { config: parse(Keys::Skip)?, text: push.text.clone(), file, push: Some(push.id) };
    // First, since another node's config is better named as that than by the key file that it lacks here.
    push::check(stored, &candidate, manager).map_err(|objection| objection.to_string())?;
    candidate.config = parse(Keys::Read)?;
    check_spools(&stored.config, &candidate.config)?;
    let new_way = push::new_way(&stored.config, &candidate.config, manager);
    let warnings = warnings(&candidate.config);
    Ok(Trial { candidate, deadline: Instant::now() + push.within, new_way, warnings })
}

fn warnings(config: &Config) -> Vec<String> {
    let devices = config.ports.iter().filter_map(|port| Some(&port.line()?.device));
    let missing = devices.filter(|device| !device.exists());
    let missing =
        missing.map(|device| format!("there is no {} there now; the node will wait for it", device.display()));
    config.warnings.iter().map(at_line).chain(missing).collect()
}

fn at_line(remark: &Remark) -> String {
    format!("line {}: {}", remark.line, remark.message)
}

fn check_spools(old: &Config, new: &Config) -> Result<(), String> {
    let given_up = push::spools_given_up(old, new);
    match spool::ports_with_entries(&old.state_dir).iter().find(|port| given_up.contains(port)) {
        Some(port) => Err(format!("this would strand the writes in the spool of port \"{port}\"; see `farbus spool`")),
        None => Ok(()),
    }
}

/// Returns the config as the next start will find it.
fn keep(path: &Path, old: &Config, candidate: Stored) -> Result<Stored, String> {
    // A write can have been stored between the first check and the start of the trial.
    check_spools(old, &candidate.config)?;
    let failed = |why| format!("it cannot be stored in {}: {why}", old.state_dir.display());
    candidate.store_pushed().map_err(|error| failed(error.to_string()))?;
    match Stored::load(path, Keys::Read) {
        Ok(kept) if kept.origin() == Origin::Pushed => Ok(kept),
        _ => {
            let _ = candidate.set_pushed_aside();
            Err("the config file there has been edited meanwhile, or has lost its `state_dir`".into())
        }
    }
}
