//! A pushed config, from its arrival until it is confirmed or undone.
//!
//! Nothing is written until it is confirmed, and then in one step. So a crash or a power cut at
//! any earlier moment undoes it.

use std::path::Path;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::push::{self, NewWay};
use crate::config::{Config, Keys, Name, Remark, Stored};
use crate::io::spool;
use crate::wire::NodeId;
use crate::wire::management::PushId;

/// A config that a managing peer has sent. It is undone unless it is confirmed `within` this time.
pub struct Push {
    pub id: PushId,
    pub from: Name,
    pub(crate) manager: NodeId,
    pub text: String,
    pub within: Duration,
}

pub struct Trial {
    pub candidate: Stored,
    pub deadline: Instant,
    /// The path to the manager, if the candidate changes it. It must work before the push can be confirmed.
    pub new_way: Option<NewWay>,
    pub warnings: Vec<String>,
}

/// Checks a pushed config against the `stored` one, and returns its trial or why it is refused.
pub fn vet(path: &Path, stored: &Stored, push: Push) -> Result<Trial, String> {
    let manager = push.manager;
    let parse = |keys| Config::parse(&push.text, path, keys).map_err(|remark| at_line(&remark));
    let mut candidate = stored.after_push(push.id, push::without_mark(&push.text), parse(Keys::Skip)?);
    // The keys are read after this check, so that another node's config is refused as that, and not for a key
    // file that is missing here.
    push::check(stored, &candidate, manager).map_err(|objection| objection.to_string())?;
    push::check_mark(&push.text, &stored.text).map_err(|objection| objection.to_string())?;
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
    match spool::stranded(old, new).first() {
        Some(port) => Err(format!("this would strand the writes in the spool of port \"{port}\"; see `farbus spool`")),
        None => Ok(()),
    }
}

/// Makes a confirmed config that of the next start.
pub fn keep(old: &Config, candidate: &Stored) -> Result<(), String> {
    // A write can have been stored between the first check and the start of the trial.
    check_spools(old, &candidate.config)?;
    // The next start finds the pushed config by the file's `state_dir`.
    if Config::salvage_state_dir(&candidate.path).as_ref() != Some(&old.state_dir) {
        return Err("the config file there cannot be read, or has lost its `state_dir`".into());
    }
    candidate.store_pushed().map_err(|why| format!("it cannot be stored in {}: {why}", old.state_dir.display()))
}
