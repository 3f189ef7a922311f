//! What a pushed config may not change, and what it must prove before it is kept.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use toml::{Table, Value};

use super::enrol::standby;
use super::{Authority, Config, HopConfig, Host, Mode, Name, PathConfig, PeerConfig, Role, Stored, sockets};
use crate::wire::NodeId;
use crate::wire::management::ConfigDigest;

/// Begins the line by which a text names the config that it was made from. To release 0.2 it is a comment.
const MARK: &str = "# Keep this line, so that a push undoes no later change. Made from config ";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Objection {
    #[error("this is the config of node {0}, and a push cannot change `id`")]
    OtherNode(NodeId),
    #[error("a push cannot change `state_dir`")]
    StateDir,
    #[error("a push cannot change the `key_file` of {0}")]
    KeyPath(String),
    #[error("a push cannot bring in a key file, and {0} names one that this node does not use")]
    NewKey(String),
    #[error("a push cannot change `insecure`, as it would for {0}")]
    Insecure(String),
    #[error("node {0} would no longer have `manage` here, so it could not confirm the push")]
    Unmanaged(NodeId),
    #[error("peer \"{0}\" would lose its `address`, so this node could no longer call it")]
    NoAddress(Name),
    #[error("{0}")]
    Clash(String),
    /// Managers know this refusal by its words, so they must not change.
    #[error("its config has changed since this one was made from it")]
    MovedOn,
}

/// The line that says that a text was made from `config`.
pub(crate) fn mark(config: &str) -> String {
    format!("{MARK}{}\n", ConfigDigest::of(config))
}

fn is_mark(line: &str) -> bool {
    line.trim_start().starts_with(MARK)
}

pub(crate) fn mark_in(text: &str) -> Option<&str> {
    text.split_inclusive('\n').find(|line| is_mark(line))
}

pub(crate) fn without_mark(text: &str) -> String {
    text.split_inclusive('\n').filter(|line| !is_mark(line)).collect()
}

/// `text`, whose mark now says that it was made from `config`.
pub(crate) fn with_mark_of(text: &str, config: &str) -> String {
    mark_in(text).map_or_else(|| text.to_owned(), |old| text.replace(old, &mark(config)))
}

/// Refuses a text that was made from another config than `current`, unless it would change nothing.
pub(crate) fn check_mark(text: &str, current: &str) -> Result<(), Objection> {
    let is_outdated = mark_in(text).is_some_and(|line| line.trim() != mark(current).trim());
    if is_outdated && without_mark(text) != current { Err(Objection::MovedOn) } else { Ok(()) }
}

pub fn check(old: &Stored, new: &Stored, manager: NodeId) -> Result<(), Objection> {
    let (before, after) = (&old.config, &new.config);
    if before.id != after.id {
        return Err(Objection::OtherNode(after.id));
    }
    if before.state_dir != after.state_dir {
        return Err(Objection::StateDir);
    }
    let given_keys =
        matches!(before.role, Role::Standby { primary } if primary == manager).then(|| standby::key_folder(&old.text));
    check_keys(&protections(&old.text), &protections(&new.text), given_keys.as_deref())?;
    if after.peer(manager).is_none_or(|peer| peer.authority != Authority::Manager || peer.standby_for.is_some()) {
        return Err(Objection::Unmanaged(manager));
    }
    check_next_start(before, after, manager)
}

/// Refuses what a trial would not show. A manager asks this too, since release 0.2 does not.
pub(crate) fn check_next_start(before: &Config, after: &Config, manager: NodeId) -> Result<(), Objection> {
    // The link that has its address now would keep it through the trial, and could lose it at the next start.
    sockets::new_clash(before, after).map_or(Ok(()), |clash| Err(Objection::Clash(clash)))?;
    // The trial would pass, because the node remembers where its manager is until that moves or the card is lost.
    match uncalled(after, manager).get(uncalled(before, manager).len()) {
        Some(peer) => Err(Objection::NoAddress(peer.name.clone())),
        None => Ok(()),
    }
}

/// For each path to `manager` on which this node can only wait to be called, the neighbour on that path.
fn uncalled(config: &Config, manager: NodeId) -> Vec<&PeerConfig> {
    let is_udp = |hop: &HopConfig| config.links.iter().any(|link| link.name == hop.link && link.listen().is_some());
    let paths = config.peer(manager).into_iter().flat_map(|peer| &peer.paths);
    let hops = paths.filter_map(|path| first_hop(config, manager, path));
    hops.filter(|(_, hop)| is_udp(hop) && hop.address.is_none()).map(|(peer, _)| peer).collect()
}

#[derive(PartialEq, Eq)]
enum Protection {
    KeyFile(String),
    /// With `key_salt`.
    DerivedFrom(String),
    Insecure,
    /// A link that leaves it to its peers, or a path that leaves it to its link.
    Elsewhere,
}

impl Protection {
    fn file(&self) -> Option<&Path> {
        match self {
            Self::KeyFile(file) | Self::DerivedFrom(file) => Some(Path::new(file)),
            Self::Insecure | Self::Elsewhere => None,
        }
    }
}

/// How each link and path in `text` is protected, by the name that messages give it.
fn protections(text: &str) -> BTreeMap<String, Protection> {
    let root: Table = text.parse().unwrap_or_default();
    let tables = |key| root.get(key).and_then(Value::as_array).into_iter().flatten();
    let field = |table: &Value, key| table.get(key).cloned();
    let mut users = Vec::new();
    for link in tables("link") {
        users.push((format!("link \"{}\"", link.get("name").and_then(Value::as_str).unwrap_or_default()), link));
    }
    for peer in tables("peer") {
        let id = peer.get("id").and_then(Value::as_integer).unwrap_or_default();
        users.push((format!("peer {id}"), peer));
        users.extend(peer.get("backup").map(|backup| (format!("the backup of peer {id}"), backup)));
    }
    let protection = |table| match (field(table, "key_file"), field(table, "insecure")) {
        (Some(Value::String(path)), _) if field(table, "key_salt").is_some() => {
            Protection::DerivedFrom(path.trim().into())
        }
        (Some(Value::String(path)), _) => Protection::KeyFile(path.trim().into()),
        (_, Some(Value::Boolean(true))) => Protection::Insecure,
        _ => Protection::Elsewhere,
    };
    users.into_iter().map(|(user, table)| (user, protection(table))).collect()
}

/// `given` is the folder of the keys that a standby gets from its primary.
fn check_keys(
    old: &BTreeMap<String, Protection>,
    new: &BTreeMap<String, Protection>,
    given: Option<&Path>,
) -> Result<(), Objection> {
    let in_use: BTreeSet<_> = old.values().filter_map(Protection::file).collect();
    for (user, protection) in new {
        let file = protection.file();
        match (old.get(user), protection) {
            (Some(before), _) if before == protection || file.is_some() && before.file() == file => {}
            (Some(Protection::Insecure), _) | (_, Protection::Insecure) => {
                return Err(Objection::Insecure(user.clone()));
            }
            // This is how a relay gets a new key for a site behind it.
            (_, Protection::DerivedFrom(_)) if file.is_some_and(|file| in_use.contains(file)) => {}
            _ if given.is_some() && file.and_then(Path::parent) == given => {}
            (Some(_), _) => return Err(Objection::KeyPath(user.clone())),
            (None, _) if file.is_some_and(|file| !in_use.contains(file)) => {
                return Err(Objection::NewKey(user.clone()));
            }
            (None, _) => {}
        }
    }
    Ok(())
}

/// A new way to the manager. That the manager gets through does not show that it works: there may
/// be a backup, and the manager can call a node that has its address wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NewWay {
    pub neighbour: NodeId,
    pub address: Option<Host>,
}

pub fn new_way(old: &Config, new: &Config, manager: NodeId) -> Option<NewWay> {
    let way = |config: &Config| {
        let (peer, hop) = first_hop(config, manager, config.peer(manager)?.paths.first()?)?;
        let link = config.links.iter().find(|link| link.name == hop.link)?;
        Some((NewWay { neighbour: peer.id, address: hop.address.clone() }, link.kind.clone(), hop.security.clone()))
    };
    way(new).filter(|new| Some(new) != way(old).as_ref()).map(|(way, ..)| way)
}

/// The config for the trial. It starts no spool, which could not be undone once it held a write.
pub fn for_trial(old: &Config, new: &Config) -> Config {
    let mut trial = new.clone();
    for port in trial.ports.iter_mut().filter(|port| !spools(old).contains(&port.name)) {
        port.mode = Mode::MasterSlave;
    }
    trial
}

/// The ports whose spools `new` would not deliver.
pub fn spools_given_up(old: &Config, new: &Config) -> BTreeSet<Name> {
    &spools(old) - &spools(new)
}

fn spools(config: &Config) -> BTreeSet<Name> {
    config.ports.iter().filter(|port| port.has_spool()).map(|port| port.name.clone()).collect()
}

/// The neighbour on a `path` to the node `to`.
fn first_hop<'a>(config: &'a Config, to: NodeId, path: &'a PathConfig) -> Option<(&'a PeerConfig, &'a HopConfig)> {
    match path {
        PathConfig::Direct(hop) => Some((config.peer(to)?, hop)),
        PathConfig::Via { relay, .. } => config.peer(*relay).and_then(|relay| Some((relay, relay.hops().next()?))),
    }
}
