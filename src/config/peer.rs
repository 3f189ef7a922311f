//! `[[peer]]`: another node, the ways to it and the stations behind it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use super::enrol::{self, numbering};
use super::stations::Claims;
use super::{Access, Config, Host, Key, Keys, LinkConfig, Name, Security, Stations, key, link, standby, values};
use crate::settings::{self, Fault, Table, Value};
use crate::wire::{Address, BusId, NodeId};

const PEER: &[&str] = &["id", "name", "stations", "backup", "read_only", "manage", standby::KEY, numbering::PEER_KEY];
const PATH: &[&str] = &["link", "address", "key_file", "key_salt", "keepalive", "via"];
const RELAYED_KEEPALIVE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerConfig {
    pub id: NodeId,
    pub name: Name,
    /// The main path, then the backup if there is one.
    pub paths: Vec<PathConfig>,
    pub backup_key: BackupKey,
    pub stations: BTreeMap<BusId, Stations>,
    /// What its requests may do at this node's buses, and beyond if this node relays them.
    pub access: Access,
    /// The key that no other peer has, which management needs.
    pub own_key: Option<Key>,
    pub authority: Authority,
    /// The primary, if this peer is a standby centre. That may be this node. A standby lists no `stations`: the
    /// primary's stand for both.
    pub standby_for: Option<NodeId>,
}

/// Whether a peer may read and change this node's config.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Authority {
    #[default]
    None,
    Manager,
}

/// Whether a backup path undoes the key that a peer has to itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BackupKey {
    #[default]
    Sound,
    /// The main path has the peer's own key, and the backup only what its link has.
    OfLink,
}

impl PeerConfig {
    pub fn hops(&self) -> impl Iterator<Item = &HopConfig> {
        self.paths.iter().filter_map(|path| if let PathConfig::Direct(hop) = path { Some(hop) } else { None })
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        let of_hops =
            self.hops().filter_map(|hop| if let Security::Keyed(key) = &hop.security { Some(key) } else { None });
        of_hops.chain(&self.own_key)
    }

    pub fn lists(&self, bus: BusId, station: Address) -> bool {
        self.stations.get(&bus).is_some_and(|stations| stations.listed.contains(&station))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PathConfig {
    Direct(HopConfig),
    /// `relay` is a neighbour, even where the file names a node beyond it.
    Via {
        relay: NodeId,
        keepalive: Duration,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HopConfig {
    pub link: Name,
    /// `None` on a radio, and for a peer that dials in.
    pub address: Option<Host>,
    pub security: Security,
    pub keepalive: Duration,
}

pub fn read_all(tables: &[Table], config: &Config, claims: &mut Claims) -> Result<Vec<PeerConfig>, Fault> {
    let mut relays = HashMap::new();
    for table in tables {
        table.allow(&[PEER, PATH, enrol::standby::KEYS])?;
        relays.insert(id(table, config)?, table.read("via", values::node_id)?);
    }
    let reader = Reader { config, relays, buses: config.buses_of_ports().collect() };
    settings::distinct(tables, "id", tables.iter().map(|table| id(table, config).ok()))?;
    let mut peers: Vec<_> = tables.iter().map(|table| reader.peer(table, claims)).collect::<Result<_, _>>()?;
    settings::distinct(tables, "name", peers.iter().map(|peer| Some(&peer.name)))?;
    warn_of_writers_behind_readers(tables, &peers);
    check_own_keys(tables, &mut peers)?;
    Ok(peers)
}

/// A key that two peers have is neither's own, and a manager needs one.
fn check_own_keys(tables: &[Table], peers: &mut [PeerConfig]) -> Result<(), Fault> {
    let mut holders: HashMap<_, BTreeSet<_>> = HashMap::new();
    for peer in peers.iter() {
        for key in peer.keys() {
            holders.entry(key.clone()).or_default().insert(peer.id);
        }
    }
    for (table, peer) in tables.iter().zip(peers) {
        if table.get("key_file").is_some_and(|value| value.source.keys == Keys::Read) {
            peer.own_key.take_if(|key| holders.get(key).is_some_and(|holders| holders.len() > 1));
        }
        if let (Some(value), Authority::Manager, None) = (table.get("manage"), peer.authority, &peer.own_key) {
            return Err(value.fault("this needs a `key_file` in this table, with a key that no other peer has"));
        }
    }
    Ok(())
}

/// The key that a peer's table, or its backup's, names.
fn own_key(table: &Table) -> Result<Option<Key>, Fault> {
    let Some(key) = table.read("key_file", key::read)? else {
        return table.forbid(&["key_salt"], "this needs `key_file` as well").map(|()| None);
    };
    Ok(Some(match table.read("key_salt", values::name)? {
        Some(salt) => key.derive(salt.as_str()),
        None => key,
    }))
}

/// A relay can send in the name of any node behind it.
fn warn_of_writers_behind_readers(tables: &[Table], peers: &[PeerConfig]) {
    let readers: BTreeSet<_> =
        peers.iter().filter(|peer| peer.access == Access::ReadOnly).map(|peer| peer.id).collect();
    for (table, peer) in tables.iter().zip(peers).filter(|(_, peer)| peer.access == Access::ReadWrite) {
        for path in &peer.paths {
            if let PathConfig::Via { relay, .. } = path
                && readers.contains(relay)
            {
                table.warn(format!(
                    "node {relay} has `read_only`, but relays for this peer and so can write in its name"
                ));
            }
        }
    }
}

fn id(table: &Table, config: &Config) -> Result<NodeId, Fault> {
    let value = table.require("id", "the id from the other node's [node] table")?;
    Some(values::node_id(&value)?)
        .filter(|&id| id != config.id)
        .ok_or_else(|| value.fault("that is this node's own id; use the id from the other node's [node] table"))
}

struct Reader<'a> {
    config: &'a Config,
    /// Every peer, and the relay of its main path.
    relays: HashMap<NodeId, Option<NodeId>>,
    buses: BTreeSet<BusId>,
}

impl Reader<'_> {
    fn peer(&self, table: &Table, claims: &mut Claims) -> Result<PeerConfig, Fault> {
        let id = id(table, self.config)?;
        let name = table.read("name", values::name)?.unwrap_or_else(|| id.into());
        let key = own_key(table)?;
        let mut paths = vec![self.path(table, id, key.clone())?];
        let mut backup_key = BackupKey::Sound;
        if let Some(value) = table.get("backup") {
            let backup = value.table("backup = { link = \"radio\" }")?;
            backup.allow_for("a backup path", &[PATH])?;
            if backup.get("via").is_some() {
                backup.forbid(&["key_file"], "a backup with `via` uses its relay's key")?;
            }
            paths.push(self.path(&backup, id, own_key(&backup)?)?);
            let same = match &paths[..] {
                [PathConfig::Direct(main), PathConfig::Direct(backup)] => main.link == backup.link,
                [PathConfig::Via { relay: main, .. }, PathConfig::Via { relay: backup, .. }] => main == backup,
                _ => false,
            };
            if same {
                return Err(value.fault("this is the main path again; name another link or another relay"));
            }
            if let [PathConfig::Direct(main), PathConfig::Direct(spare)] = &paths[..]
                && table.get("key_file").is_some()
                && backup.get("key_file").is_none()
                && (value.source.keys == Keys::Skip || main.security != spare.security)
            {
                backup_key = BackupKey::OfLink;
                value.warn(format!(
                    "this path does not use the peer's own key, so others on link \"{}\" can pose as the peer; \
                     put `key_file` in `backup` at both ends",
                    spare.link
                ));
            }
        }
        let stations = table.read("stations", |value| self.stations(value, &format!("peer \"{name}\""), claims))?;
        table.read(numbering::PEER_KEY, numbering::check_remembered)?;
        enrol::standby::check_keys(table)?;
        let access = table.switch("read_only", Access::ReadOnly, Access::ReadWrite)?;
        let authority = table.switch("manage", Authority::Manager, Authority::None)?;
        Ok(PeerConfig {
            id,
            name,
            paths,
            backup_key,
            stations: stations.unwrap_or_default(),
            access,
            own_key: key,
            authority,
            standby_for: None,
        })
    }

    fn path(&self, table: &Table, peer: NodeId, key: Option<Key>) -> Result<PathConfig, Fault> {
        let keepalive = link::keepalive(table)?;
        if let Some(via) = table.get("via") {
            table.forbid(&["link", "address"], "a path with `via` uses its relay's link, address and key")?;
            return Ok(PathConfig::Via {
                relay: self.neighbour(&via, peer)?,
                keepalive: keepalive.unwrap_or(RELAYED_KEEPALIVE),
            });
        }
        let link = self.link(&table.require("link", "link = \"wan\", or via = 2 for a peer behind node 2")?)?;
        Ok(PathConfig::Direct(HopConfig {
            link: link.name.clone(),
            address: table.read("address", |value| address(value, link))?,
            security: key.map_or_else(|| link.security.clone(), Security::Keyed),
            keepalive: keepalive.unwrap_or(link.keepalive),
        }))
    }

    fn link(&self, value: &Value) -> Result<&LinkConfig, Fault> {
        let (links, name) = (&self.config.links, values::name(value)?);
        links.iter().find(|link| link.name == name).ok_or_else(|| {
            let names: Vec<_> = links.iter().map(|link| format!("\"{}\"", link.name)).collect();
            let cure = if names.is_empty() { "add one".into() } else { format!("there is {}", names.join(", ")) };
            value.fault(format!("there is no [[link]] named \"{name}\"; {cure}"))
        })
    }

    /// Follows `via` to the peer that this node reaches directly.
    fn neighbour(&self, via: &Value, peer: NodeId) -> Result<NodeId, Fault> {
        let mut relay = values::node_id(via)?;
        for _ in 0..self.relays.len() {
            match self.relays.get(&relay) {
                None => {
                    return Err(via.fault(format!("there is no [[peer]] with id {relay}; name the peer that relays")));
                }
                Some(_) if relay == peer => break,
                Some(None) => return Ok(relay),
                Some(Some(next)) => relay = *next,
            }
        }
        Err(via.fault("the relays form a loop; one of them must be a peer with a `link`"))
    }

    fn stations(&self, value: &Value, owner: &str, claims: &mut Claims) -> Result<BTreeMap<BusId, Stations>, Fault> {
        let is_converted = |bus: &&BusId| self.config.converters.iter().any(|converter| converter.bus == **bus);
        let remote = self.buses.iter().filter(|bus| !is_converted(bus));
        let example: Vec<_> = remote.map(|bus| format!("{bus} = [2]")).collect();
        let example = format!("stations = {{ {} }}", example.join(", "));
        if !value.is_table() {
            if self.buses.len() > 1 {
                return Err(value.fault(format!("this node has several buses, so name each list: {example}")));
            }
            let bus = self.buses.first().copied().unwrap_or(BusId::SBUS);
            return Ok([(bus, claims.read(value, bus, owner)?)].into());
        }
        let read = |list: Value| {
            let bus = list.key.parse().map_err(|error| list.fault(error))?;
            if !self.buses.is_empty() && !self.buses.contains(&bus) {
                return Err(list.fault(format!("no port is on this bus; expected {example}")));
            }
            Ok((bus, claims.read(&list, bus, owner)?))
        };
        value.table(&example)?.entries().map(read).collect()
    }
}

fn address(value: &Value, link: &LinkConfig) -> Result<Host, Fault> {
    let listen = link.listen().ok_or_else(|| value.fault("radios find each other by node id; leave this out"))?;
    match values::host(value)? {
        Host::Address(address) if !values::reaches(listen, address) => Err(value.fault(format!(
            "link \"{}\" listens on {listen} and cannot reach {address}; listen on \"[::]:{}\" for both IPv4 and IPv6",
            link.name,
            listen.port()
        ))),
        host => Ok(host),
    }
}
