//! What a primary wants in the configs of its standby and of its sites.
//!
//! Nothing records what has been sent. The primary compares its copy of each config with what it wants there, and
//! pushes the difference. So whatever a node has missed arrives when the two meet again.

mod at_site;
mod at_standby;
mod invitation;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

pub use at_standby::{is_key_file, key_file, key_folder, names_key, owned_by_primary};
pub use invitation::{enter, first_config};
use toml_edit::{Table, TableLike};

use super::{copy_of, number, table, value};
use crate::config::edit::{Document, Section, backup_of, id_in, put, text_in};
use crate::config::{Config, DEFAULT_STATE_DIR, Key, LinkConfig, Name, Role, SiteCopy, values};
use crate::settings::{self, Fault};
use crate::wire::NodeId;

/// Where sites call the standby. In a site's entry, it overrides that for this one site.
const ADDRESS: &str = "standby_address";
/// A site's key for the standby is derived from its key for the primary, with this salt.
const SALT: &str = "standby_salt";
/// Counts the changes to the primary's config. Each centre has it in its entry for the other.
const REVISION: &str = "revision";
pub const KEYS: &[&str] = &[ADDRESS, SALT, REVISION];

pub(in crate::config) fn check_keys(peer: &settings::Table) -> Result<(), Fault> {
    peer.read(REVISION, |value| value.integer(0..=u32::MAX))?;
    if peer.get(crate::config::standby::KEY).is_none() {
        peer.read(ADDRESS, values::host)?;
        return peer.forbid(&[SALT], "this is for a peer with `standby_for`");
    }
    match (peer.read(ADDRESS, values::host)?, peer.read(SALT, values::name)?) {
        (Some(_), None) | (None, Some(_)) => Err(peer.fault(format!("`{ADDRESS}` and `{SALT}` need each other"))),
        _ => Ok(()),
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Revision(i64);

impl Revision {
    fn in_entry(document: &Document, partner: NodeId) -> Self {
        document.peer(partner).and_then(|peer| peer.get(REVISION)?.as_integer()).map(Self).unwrap_or_default()
    }
}

/// A standby that `farbus invite` has added.
#[derive(Clone)]
struct Standby {
    id: NodeId,
    name: Name,
    address: String,
    salt: String,
    revision: Revision,
    /// The primary's config as text.
    document: Document,
    /// The standby's config, once the two have met.
    config: Option<Config>,
}

#[derive(Clone)]
pub struct Plan {
    primary: Config,
    standby: Option<Standby>,
    /// The sites that call the standby at an address of their own.
    addresses: BTreeMap<NodeId, String>,
    /// The sites that the standby has a path to.
    reached: BTreeSet<NodeId>,
}

/// A config to push, and the keys that a standby needs for it.
pub struct Update {
    pub text: String,
    pub keys: Vec<(NodeId, Key)>,
    pub urgency: Urgency,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// The node still admits a box that has been removed or replaced.
    AdmitsOldBox,
    Routine,
}

/// Why a node cannot be brought in step. Each message is worded to follow its name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("has no key of its own, from which one for the standby could be derived; use `farbus invite --replace`")]
    NoOwnKey,
    #[error("can be reached only by radio, and the standby has none")]
    NoRadio,
    #[error("cannot have a copy of port \"{port}\": {why}")]
    PortNotCopied { port: String, why: String },
    #[error("has a config that this release cannot read: {0}")]
    Unreadable(String),
    #[error(
        "has a later list than this node, which may have been restored from an old backup, so nothing is sent. They \
         differ in {differences}. Restore a later backup; or invite again the sites that are missing here, and make this list the standby's with \
         `farbus config set peer.{standby}.{REVISION}={revision}`"
    )]
    Ahead { standby: Name, differences: String, revision: i64 },
}

impl Plan {
    /// `text` and `primary` are this node's config, with its keys.
    pub fn new(text: &str, primary: &Config) -> Self {
        let standby = Standby::of(text, primary);
        let peers = standby.iter().flat_map(|standby| standby.document.tables(Section::Peer));
        let addresses =
            peers.filter_map(|peer| Some((id_in(peer, "id")?, text_in(peer, ADDRESS)?.trim().into()))).collect();
        let plan = Self { primary: primary.clone(), standby, addresses, reached: BTreeSet::new() };
        match plan.standby().and_then(|(id, _)| SiteCopy::read(&primary.state_dir, id)) {
            Some(copy) => plan.with_standby(&copy),
            None => plan,
        }
    }

    /// The plan for a standby whose config is `copy`.
    pub fn with_standby(&self, copy: &SiteCopy) -> Self {
        let mut plan = self.clone();
        if let Some(standby) = &mut plan.standby {
            standby.config = super::meaning(&copy.config).ok().filter(|it| it.role.partner() == Some(self.primary.id));
            plan.reached = at_standby::reached(&self.primary, standby);
        }
        plan
    }

    pub fn state_dir(&self) -> &Path {
        &self.primary.state_dir
    }

    pub fn has_own_key(&self, peer: NodeId) -> bool {
        self.primary.peer(peer).is_some_and(|peer| peer.own_key.is_some())
    }

    /// Whether this peer is to know of the standby.
    pub fn is_for(&self, peer: NodeId) -> bool {
        self.is_under_way() && self.primary.peer(peer).is_some_and(|peer| peer.standby_for.is_none())
    }

    pub fn standby(&self) -> Option<(NodeId, &Name)> {
        self.standby.as_ref().map(|standby| (standby.id, &standby.name))
    }

    /// Whether the standby has been met, so that the sites are to know of it.
    fn is_under_way(&self) -> bool {
        self.standby.as_ref().is_some_and(|standby| standby.config.is_some())
    }

    /// What to push to the peer `id`, whose config is `text`. `None` if it is in step.
    pub fn update(&self, id: NodeId, text: &str) -> Result<Option<Update>, Obstacle> {
        match &self.standby {
            Some(standby) if standby.id == id => at_standby::update(self, standby, text),
            // Whoever has written a standby's entries by hand also keeps them.
            None if self.primary.role != Role::Unpaired => Ok(None),
            _ => at_site::update(self, id, text),
        }
    }

    /// Why a push that changes the config of `id` from `old` to `new` would soon be undone, if it would.
    pub fn objection(&self, id: NodeId, old: &str, new: &str) -> Option<String> {
        let (standby, [old_document, new_document]) = (self.standby.as_ref()?, [old, new].map(Document::parse));
        let documents = [old_document.ok()?, new_document.ok()?];
        if id == standby.id {
            let [old, new] = documents.map(|document| owned_by_primary(&document, self.primary.id));
            let why = "the standby's sites, listening ports and converters follow this node's; change them here, without --at";
            return (old != new).then(|| why.into());
        }
        let [before, after] = documents.map(|document| document.peer(standby.id).map(super::settings_in));
        (before != after && matches!(self.update(id, new), Ok(Some(_)))).then(|| {
            format!("a site's entry for the standby follows its entry for this node; for another address, set `{ADDRESS}` in this node's entry for the site")
        })
    }

    /// Counts a change to `document`, the primary's config. A restored primary must not overtake its standby, so it
    /// counts none while that has a later list, or may have one.
    pub fn count_change(&self, document: &mut Document) {
        let Some(standby) = &self.standby else { return };
        let theirs = match SiteCopy::read(&self.primary.state_dir, standby.id).map(|copy| copy.config) {
            Some(copy) if matches!(self.update(standby.id, &copy), Err(Obstacle::Ahead { .. })) => return,
            Some(copy) => Revision::in_entry(&Document::parse(&copy).unwrap_or_default(), self.primary.id),
            None if SiteCopy::is_unmet(&self.primary.state_dir, standby.id) => Revision::default(),
            None => return,
        };
        let Revision(last) = Revision::in_entry(document, standby.id).max(theirs);
        document.peer_mut(standby.id).into_iter().for_each(|peer| put(peer, REVISION, last + 1));
    }
}

impl Standby {
    fn of(text: &str, primary: &Config) -> Option<Self> {
        let Role::Primary { standby: id } = primary.role else { return None };
        let document = Document::parse(text).ok()?;
        let key = |key| Some(text_in(document.peer(id)?, key)?.trim().to_owned());
        let (address, salt, name) = (key(ADDRESS)?, key(SALT)?, primary.peer(id)?.name.clone());
        Some(Self { id, name, address, salt, revision: Revision::in_entry(&document, id), document, config: None })
    }

    fn link(&self, medium: Medium) -> Option<&Name> {
        let mut links = self.config.iter().flat_map(|config| &config.links);
        links.find(|link| Medium::of_link(link) == medium).map(|link| &link.name)
    }
}

/// What a path runs over. The standby has one path to a site for each that the primary has and that differs in this.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Medium {
    Udp,
    Radio,
    Relay(NodeId),
}

impl Medium {
    fn of_link(link: &LinkConfig) -> Self {
        if link.listen().is_some() { Self::Udp } else { Self::Radio }
    }

    fn of_path(path: &dyn TableLike, config: &Config) -> Option<Self> {
        let link = || config.links.iter().find(|link| Some(link.name.as_str()) == text_in(path, "link").map(str::trim));
        id_in(path, "via").map(Self::Relay).or_else(|| link().map(Self::of_link))
    }
}

/// An entry with the paths of `peer`, which is in `config`. `adapt` changes each, or leaves it out by returning `None`.
/// `key` has the keys that name the entry's key.
fn mirror(
    (id, name): (NodeId, &Name),
    peer: &dyn TableLike,
    config: &Config,
    key: &Table,
    adapt: impl Fn(Medium, &mut Table) -> Option<()>,
) -> Option<Table> {
    let mut paths = [Some(peer), backup_of(peer)].into_iter().flatten().filter_map(|path| {
        let medium = Medium::of_path(path, config)?;
        let mut path = copy_of(path, |key| ["link", "address", "via", "keepalive"].contains(&key));
        adapt(medium, &mut path).map(|()| (medium, path))
    });
    let (first, main) = paths.next()?;
    let mut entry = table([("id", number(id.0)), ("name", value(name.as_str()))]);
    entry.extend(main.into_iter().chain(key.clone()));
    if let Some((medium, mut backup)) = paths.find(|(medium, _)| *medium != first) {
        if !matches!(medium, Medium::Relay(_)) {
            backup.extend(key.clone());
        }
        put(&mut entry, "backup", backup.into_inline_table());
    }
    Some(entry)
}

fn unreadable(error: impl ToString) -> Obstacle {
    Obstacle::Unreadable(error.to_string())
}

fn state_dir_in(document: &Document) -> PathBuf {
    document.node().and_then(|node| text_in(node, "state_dir")).map_or(DEFAULT_STATE_DIR, str::trim).into()
}
