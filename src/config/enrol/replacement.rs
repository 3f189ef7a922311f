//! The config of a box that replaces a site's old one, from the centre's copy.
//!
//! The old box may have been changed by a thief. So the ways to the centre and all keys come from the centre, and a
//! peer stays only if the centre has it too.

use std::collections::BTreeSet;

use toml_edit::{Table, TableLike};

use super::entry::{Neighbour, last_relays};
use super::numbering::{self, Numbering, numbers_in};
use super::site::{self, CENTRE_KEY, Devices, RELAY_KEY, link_for, main_port};
use super::{Error, listing, meaning, number, protocol_named, table, unfit, value};
use crate::config::edit::{Document, Section, backup_of, id_in, name_of, put, station_list, text_in, value_of};
use crate::config::{Config, Key, Name, PortConfig, standby};
use crate::wire::invitation::{BoxKind, Bus, Invitation, Party, Secret, Way, WholeConfig};
use crate::wire::management::ConfigDigest;
use crate::wire::{BusId, NodeId};

pub const BACKUP_RELAY_KEY: &str = "backup-relay.key";
const HOP_KEY_PREFIX: &str = "hop-";
const OF_A_PATH: [&str; 5] = ["link", "address", "via", "key_file", "key_salt"];

/// The file that holds the key between a relay and `site`, once the relay no longer has the key that it came from.
pub fn hop_key_file(site: NodeId, salt: &str) -> String {
    format!("{}{}.key", hop_key_prefix(site), ConfigDigest::of(salt))
}

pub fn hop_key_prefix(site: NodeId) -> String {
    format!("{HOP_KEY_PREFIX}{site}-")
}

/// The sites whose keys a relay derives from its own for `centre`, each with its salt.
pub fn derived_hops(relay: &Document, centre: NodeId) -> Vec<(NodeId, String)> {
    let own = relay.peer(centre).and_then(|centre| text_in(centre, "key_file"));
    let peers = relay.tables(Section::Peer).into_iter();
    let peers = peers.filter(|peer| text_in(*peer, "key_file") == own && !peer.contains_key(standby::KEY));
    peers.filter_map(|peer| Some((id_in(peer, "id")?, text_in(peer, "key_salt")?.to_owned()))).collect()
}

/// A new box has a key for each peer, and neither the key files of the old one's links nor their `insecure`.
pub(super) fn forget_link_keys(document: &mut Document) {
    for link in document.tables_mut(Section::Link) {
        ["key_file", "insecure"].iter().for_each(|key| drop(link.remove(key)));
    }
}

/// A site's old config, on its way to the new box.
pub struct Replacement {
    pub document: Document,
    /// What `document` meant before any change.
    pub config: Config,
}

/// What the centre has of the keys that the new box needs.
pub struct KnownKeys<'a> {
    /// The key that the old box shared with the centre.
    pub old: Option<&'a Key>,
    pub backup_relay: Option<(NodeId, Key)>,
    /// Reads a file beside the centre's config.
    pub kept: &'a dyn Fn(&str) -> Option<Key>,
}

impl Replacement {
    pub fn of(copy: &str, site: NodeId) -> Result<Self, Error> {
        let config = meaning(copy)?;
        if config.id != site {
            return Err(unfit(format!("it is the config of node {}", config.id)));
        }
        Ok(Self { document: Document::parse(copy)?, config })
    }

    /// The port that the options of `invite` and `join` are about.
    pub fn main_port(&self) -> Option<&PortConfig> {
        let name = main_port(&self.document)?;
        self.config.ports.iter().find(|port| port.name.as_str() == name)
    }

    /// The port with devices that `bus` describes: the main one, or else the only one on that bus.
    pub fn port_for(&self, bus: &Bus) -> Option<Name> {
        let family = protocol_named(&bus.protocol).ok()?.family;
        let id =
            bus.setting("bus").and_then(|text| value_of(text).as_str()?.parse().ok()).unwrap_or(BusId::first(family));
        let ports: Vec<_> = self.config.ports.iter().filter(|port| port.bus == id && port.listen().is_none()).collect();
        let only = ports.first().copied().filter(|_| ports.len() == 1);
        self.main_port().filter(|port| port.bus == id).or(only).map(|port| port.name.clone())
    }

    /// Gives a site that has only relayed its first port, for which `join` has to be given the adapter.
    pub fn add_port(&mut self, bus: &Bus) -> Result<(), Error> {
        self.document.add(Section::Port, site::port(bus, &Devices::Serial(String::new()), None, None)?);
        Ok(())
    }

    /// Gives the port the stations of `bus` that no other port of the site has.
    pub fn set_stations(&mut self, port: &Name, bus: &Bus) -> Result<(), Error> {
        let on = self.config.ports.iter().find(|known| known.name == *port).map(|port| port.bus);
        let others =
            on.into_iter().flat_map(|on| listing::declared(&self.config, on)).filter(|(name, _)| *name != port);
        let taken: BTreeSet<_> = others.flat_map(|(_, stations)| stations.listed).map(|station| station.0).collect();
        let mut list = station_list(&bus.stations);
        if numbers_in(&list).any(|station| taken.contains(&station)) {
            list = numbers_in(&list).filter(|station| !taken.contains(station)).map(i64::from).collect();
        }
        let numbering = bus.setting(numbering::PORT_KEY).map(Numbering::parse).transpose()?.unwrap_or_default();
        let numbering = Numbering::default().completed(&numbering, &list)?;
        let Some(table) = self.document.named_mut(Section::Port, port.as_str()) else { return Ok(()) };
        if table.contains_key("stations") {
            put(table, "stations", list);
        }
        if numbering.is_empty() {
            table.remove(numbering::PORT_KEY);
        } else {
            put(table, numbering::PORT_KEY, numbering.table());
        }
        Ok(())
    }

    pub fn has_line(&self, port: &Name) -> bool {
        self.config.ports.iter().any(|known| known.name == *port && known.line().is_some())
    }

    pub fn set(&mut self, port: &Name, key: &str, text: &str) {
        if let Some(port) = self.document.named_mut(Section::Port, port.as_str()) {
            put(port, key, value_of(text));
        }
    }

    /// Returns the new box's config, and the names of the peers that it lacks. `centre` has the new entry.
    pub fn finish(
        mut self,
        invitation: &Invitation,
        centre: &Document,
        known: KnownKeys,
    ) -> (WholeConfig, Vec<String>) {
        let mut keys = self.keep_hop_keys(invitation.centre.0, centre, &known);
        let kind = if keys.is_empty() { BoxKind::Site } else { BoxKind::Relay };
        if let Some((relay, key)) = known.backup_relay.filter(|(relay, _)| self.config.peer(*relay).is_some()) {
            self.as_neighbour().set_key(relay, BACKUP_RELAY_KEY, None);
            keys.push((relay, BACKUP_RELAY_KEY.into(), key));
        }
        let mut kept: BTreeSet<_> = keys.iter().map(|(peer, ..)| *peer).collect();
        kept.extend([&invitation.centre].into_iter().chain(invitation.relay.iter().map(|it| &it.0)).map(|it| it.0));
        self.set_ways(invitation);
        let left_out = self.keep_peers(kept, centre, invitation.centre.0);
        forget_link_keys(&mut self.document);
        let text = self.document.to_string();
        let keys = keys.into_iter().map(|(_, file, key)| (file, Secret(*key.bytes()))).collect();
        (WholeConfig { text, keys, kind }, left_out)
    }

    fn as_neighbour(&mut self) -> Neighbour<'_> {
        Neighbour { document: &mut self.document, config: &self.config }
    }

    /// The sites behind a relay keep their keys for it, which its new key no longer gives. So each goes into a file.
    fn keep_hop_keys(&mut self, centre_id: NodeId, centre: &Document, known: &KnownKeys) -> Vec<(NodeId, String, Key)> {
        let mut keys = Vec::new();
        let derived = derived_hops(&self.document, centre_id);
        for site in self.config.peers.iter().map(|peer| peer.id) {
            let salt = derived.iter().find(|(id, _)| *id == site).map(|(_, salt)| salt);
            let named = self.document.peer(site).and_then(|peer| text_in(peer, "key_file"));
            let named = named.filter(|file| file.starts_with(&hop_key_prefix(site)) && !file.contains('/'));
            let file = salt.map(|salt| hop_key_file(site, salt)).or(named.map(str::to_owned));
            let Some(file) = file.filter(|_| last_relays(centre, site).contains(&Some(self.config.id))) else {
                continue;
            };
            let key = (known.kept)(&file).or_else(|| Some(known.old?.derive(salt?)));
            keys.extend(key.map(|key| (site, file, key)));
        }
        keys.iter().for_each(|(site, file, _)| self.as_neighbour().set_key(*site, file, None));
        keys
    }

    fn set_ways(&mut self, Invitation { centre, relay, way, backup, .. }: &Invitation) {
        let neighbour = relay.as_ref().map_or(centre, |(relay, _)| relay);
        let main =
            self.path(self.document.peer(neighbour.0).and_then(|peer| text_in(peer, "link")).map(Into::into), way);
        self.set_path(neighbour, main);
        if relay.is_some() {
            self.as_neighbour().set_key(neighbour.0, RELAY_KEY, None);
            self.set_path(centre, table([("via", number(neighbour.0.0))]));
        }
        let old_link = self.document.peer(centre.0).and_then(backup_of).and_then(|it| text_in(it, "link"));
        let old_link = old_link.map(str::to_owned);
        if let Some(backup) = backup.as_ref().map(|way| self.path(old_link, way))
            && let Some(peer) = self.document.peer_mut(centre.0)
        {
            put(peer, "backup", backup.into_inline_table());
        }
        self.as_neighbour().set_key(centre.0, CENTRE_KEY, None);
    }

    /// The path for `way`, over the link that it has had if that is of the right kind.
    fn path(&mut self, old_link: Option<String>, way: &Way) -> Table {
        let address = if let Way::Udp(address, _) = way { value(address) } else { None };
        let links = self.config.links.iter().filter(|link| link.listen().is_some() == address.is_some());
        let link = links.map(|link| link.name.to_string()).min_by_key(|name| Some(name) != old_link.as_ref());
        let link = link.unwrap_or_else(|| {
            let link = link_for(way, "");
            let name = name_of(&link);
            self.document.add(Section::Link, link);
            name
        });
        table([("link", value(link)), ("address", address)])
    }

    fn set_path(&mut self, Party(id, name): &Party, path: Table) {
        if self.document.peer(*id).is_none() {
            self.document.add(Section::Peer, table([("id", number(id.0)), ("name", value(name))]));
        }
        let Some(peer) = self.document.peer_mut(*id) else { return };
        OF_A_PATH.iter().filter(|key| !path.contains_key(key)).for_each(|key| drop(peer.remove(key)));
        path.get_values().into_iter().for_each(|(key, value)| put(peer, key[0].get(), value.clone()));
    }

    /// Keeps the peers in `kept`, and those behind them that the centre has. The primary adds its standby again.
    fn keep_peers(&mut self, mut kept: BTreeSet<NodeId>, centre: &Document, manager: NodeId) -> Vec<String> {
        let id = |peer: &dyn TableLike| id_in(peer, "id");
        while let Some(next) = self.document.tables(Section::Peer).into_iter().find_map(|peer| {
            let is_behind = id_in(peer, "via").is_some_and(|via| kept.contains(&via)) && !peer.contains_key("key_file");
            id(peer).filter(|id| is_behind && !kept.contains(id) && centre.peer(*id).is_some())
        }) {
            kept.insert(next);
        }
        let stays = |peer: &dyn TableLike| id(peer).is_some_and(|id| kept.contains(&id));
        let gone = self.document.tables(Section::Peer).into_iter().filter(|peer| !stays(*peer));
        let left_out = gone.filter(|peer| id_in(*peer, standby::KEY) != Some(manager)).map(name_of).collect();
        self.document.retain(Section::Peer, stays);
        for peer in self.document.tables_mut(Section::Peer) {
            let is_usable = |backup: &dyn TableLike| match id_in(backup, "via") {
                Some(via) => kept.contains(&via),
                None => text_in(backup, "key_file").is_some_and(|file| Some(file) == text_in(&*peer, "key_file")),
            };
            if backup_of(peer).is_some_and(|backup| !is_usable(backup)) {
                peer.remove("backup");
            }
            if id(peer) != Some(manager) {
                ["manage", standby::KEY].iter().for_each(|key| drop(peer.remove(key)));
            }
        }
        left_out
    }
}
