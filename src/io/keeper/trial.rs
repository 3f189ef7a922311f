//! A pushed config, from its arrival until it is confirmed or undone.
//!
//! Nothing is written until it is confirmed, and then in one step. So a crash or a power cut at
//! any earlier moment undoes it.

use std::path::Path;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::push::{self, NewWay};
use crate::config::{Config, Keys, Name, Origin, Remark, Stored};
use crate::io::spool;
use crate::wire::management::PushId;

/// A config that a managing peer has sent. It is undone unless it is confirmed `within` this time.
pub struct Push {
    pub id: PushId,
    pub from: Name,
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
    let manager = stored.config.peers.iter().find(|peer| peer.name == push.from);
    let manager = manager.ok_or("another pushed config is on trial; wait until that has ended")?.id;
    let parse = |keys| Config::parse(&push.text, path, keys).map_err(|remark| at_line(&remark));
    let file = Config::text_of(path).map_err(|error| error.to_string())?;
    let mut candidate = Stored { config: parse(Keys::Skip)?, text: push.text.clone(), file, push: Some(push.id) };
    // The keys are read after this check, so that another node's config is refused as that, and not for a key
    // file that is missing here.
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

/// Stores a confirmed config, and returns it as the next start will find it.
pub fn keep(path: &Path, old: &Config, candidate: Stored) -> Result<Stored, String> {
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
