//! The part of a standby's config that its primary owns: the sites, the ports that listen, and the converters.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use toml_edit::{InlineTable, Table, TableLike};

use super::{Medium, Obstacle, Plan, REVISION, Revision, Standby, Update, Urgency, mirror, state_dir_in, unreadable};
use crate::config::edit::{Document, Section, backup_of, id_in, name_of, put, station_list, text_in};
use crate::config::enrol::{copy_of, meaning, settings_in, table, value};
use crate::config::merge::has_same_settings;
use crate::config::{Access, Authority, Config, Key, PeerConfig, sockets};
use crate::protocol::conversion;
use crate::text::first_few;
use crate::wire::management::ConfigDigest;
use crate::wire::{BusId, NodeId};

const KEY_FOLDER: &str = "keys";

/// Where a standby with this config keeps the keys that its primary gives it, as its `key_file`s name that folder.
pub fn key_folder(text: &str) -> PathBuf {
    state_dir_in(&Document::parse(text).unwrap_or_default()).join(KEY_FOLDER)
}

/// A new key has a new name, so that it comes into force with the config that names it, and not before.
pub fn key_file(state_dir: &Path, site: NodeId, key: &Key) -> PathBuf {
    state_dir.join(KEY_FOLDER).join(format!("{site}-{}.key", ConfigDigest::of(&key.derive("its name").reveal())))
}

/// Whether `path` has a name that [`key_file`] gives.
pub fn is_key_file(path: &Path) -> bool {
    let parts = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".key")?.split_once('-'));
    parts.is_some_and(|(site, digest)| site.parse::<u16>().is_ok() && hex::decode(digest).is_ok())
}

/// Whether the standby's config `text` has this key for `site`.
pub fn names_key(text: &str, site: NodeId, key: &Key) -> bool {
    key_file(Path::new(""), site, key).to_str().is_some_and(|name| text.contains(name))
}

/// The settings of each table in a standby's config that comes from `primary`, by what a message calls the table.
pub fn owned_by_primary(document: &Document, primary: NodeId) -> BTreeMap<String, toml::Table> {
    let ports = document.tables(Section::Port).into_iter().filter(|port| is_copied(*port)).map(|it| ("port", it));
    let sites = document.tables(Section::Peer).into_iter().filter(|peer| id_in(*peer, "id") != Some(primary));
    let tables = ports.chain(sites.map(|site| ("site", site)));
    tables.map(|(kind, table)| (format!("{kind} \"{}\"", name_of(table)), settings_in(table))).collect()
}

fn is_copied(port: &dyn TableLike) -> bool {
    text_in(port, "protocol").is_some_and(conversion::is_protocol) || port.contains_key("listen")
}

/// The primary's ports as the standby has them.
pub(super) fn copied_ports(document: &Document, primary: &Config) -> Vec<Table> {
    let copy = |port: &dyn TableLike| {
        let mut copy = copy_of(port, |_| true);
        let listen =
            primary.ports.iter().find(|it| it.name.as_str() == name_of(port).trim()).and_then(|it| it.listen());
        listen.into_iter().for_each(|listen| put(&mut copy, "listen", on_any_address(listen).to_string()));
        copy
    };
    document.tables(Section::Port).into_iter().filter(|port| is_copied(*port)).map(copy).collect()
}

/// The standby has other addresses than the primary. What only the box itself may reach stays so.
pub(super) fn on_any_address(listen: SocketAddr) -> SocketAddr {
    match listen {
        _ if listen.ip().is_loopback() => listen,
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, listen.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, listen.port()).into(),
    }
}

/// The primary's sites that have a key of their own, each with its table.
fn sites<'a>(primary: &'a Config, standby: &'a Standby) -> impl Iterator<Item = (&'a PeerConfig, &'a dyn TableLike)> {
    let peers = primary.peers.iter().zip(standby.document.tables(Section::Peer));
    peers.filter(|(peer, _)| peer.own_key.is_some() && peer.standby_for.is_none() && peer.authority == Authority::None)
}

pub(super) fn reached(primary: &Config, standby: &Standby) -> BTreeSet<NodeId> {
    let mut reached = BTreeSet::new();
    loop {
        let is_open = |path: &dyn TableLike| match Medium::of_path(path, primary) {
            Some(Medium::Relay(relay)) => reached.contains(&relay),
            medium => medium.and_then(|medium| standby.link(medium)).is_some(),
        };
        let sites =
            sites(primary, standby).filter(|(_, table)| is_open(*table) || backup_of(*table).is_some_and(is_open));
        let more: BTreeSet<_> = sites.map(|(site, _)| site.id).collect();
        if more == reached {
            return reached;
        }
        reached = more;
    }
}

pub(super) fn update(plan: &Plan, standby: &Standby, text: &str) -> Result<Option<Update>, Obstacle> {
    let (primary, old) = (&plan.primary, Document::parse(text).map_err(unreadable)?);
    let mut new = old.clone();
    new.retain(Section::Port, |port| !is_copied(port));
    new.retain(Section::Peer, |peer| id_in(peer, "id") == Some(primary.id));
    let left_out = add_ports(&mut new, copied_ports(&standby.document, primary));
    let buses: BTreeSet<_> = meaning(&new.to_string()).map_err(unreadable)?.buses_of_ports().collect();
    let (mut keys, state_dir) = (Vec::new(), state_dir_in(&old));
    for (site, table) in sites(primary, standby) {
        let Some(key) = site.own_key.as_ref().map(|key| key.derive(&standby.salt)) else { continue };
        if let Some(entry) = entry(plan, standby, (site, table), &key_file(&state_dir, site.id, &key), &buses) {
            new.add(Section::Peer, entry);
            keys.push((site.id, key));
        }
    }

    let theirs = Revision::in_entry(&old, primary.id);
    if theirs > standby.revision {
        let [old, new] = [&old, &new].map(|document| owned_by_primary(document, primary.id));
        let differing: BTreeSet<_> = old.keys().chain(new.keys()).filter(|it| old.get(*it) != new.get(*it)).collect();
        let differences = first_few(&differing.into_iter().cloned().collect::<Vec<_>>());
        let ahead = Obstacle::Ahead { standby: standby.name.clone(), differences, revision: theirs.0 };
        return if old == new { left_out.map(|()| None) } else { Err(ahead) };
    }
    new.peer_mut(primary.id).into_iter().for_each(|entry| put(entry, REVISION, standby.revision.0));
    let wanted: BTreeSet<_> = new.key_files().into_iter().collect();
    let has_old_key = old.key_files().iter().any(|file| !wanted.contains(file));
    let urgency = if has_old_key { Urgency::AdmitsOldBox } else { Urgency::Routine };
    let new = new.to_string();
    if has_same_settings(text, &new) { left_out.map(|()| None) } else { Ok(Some(Update { text: new, keys, urgency })) }
}

/// Adds each port that fits beside those before it, so that one that does not holds up no site and no key.
fn add_ports(document: &mut Document, ports: Vec<Table>) -> Result<(), Obstacle> {
    let mut result = Ok(());
    for port in ports {
        let (mut with_it, name) = (document.clone(), name_of(&port));
        with_it.add(Section::Port, port);
        match meaning(&with_it.to_string()).map_or_else(|why| Some(why.to_string()), |it| sockets::clash(&it)) {
            None => *document = with_it,
            Some(why) => result = result.and(Err(Obstacle::PortNotCopied { port: name, why })),
        }
    }
    result
}

/// `buses` are those that the standby has ports on.
fn entry(
    plan: &Plan,
    standby: &Standby,
    (site, at_primary): (&PeerConfig, &dyn TableLike),
    key_file: &Path,
    buses: &BTreeSet<BusId>,
) -> Option<Table> {
    let adapt = |medium, path: &mut Table| match medium {
        Medium::Relay(relay) => plan.reached.contains(&relay).then_some(()),
        _ => standby.link(medium).map(|link| put(path, "link", link.as_str())),
    };
    let key = table([("key_file", value(key_file.to_str()?))]);
    let mut entry = mirror((site.id, &site.name), at_primary, &plan.primary, &key, adapt)?;
    let lists = site.stations.iter().filter(|(bus, _)| buses.is_empty() || buses.contains(bus));
    let lists: InlineTable =
        lists.map(|(bus, list)| (bus.to_string(), station_list(&list.text(bus.family())))).collect();
    let read_only = (site.access == Access::ReadOnly).then(|| true.into());
    entry.extend(table([("stations", (!lists.is_empty()).then(|| lists.into())), ("read_only", read_only)]));
    Some(entry)
}
