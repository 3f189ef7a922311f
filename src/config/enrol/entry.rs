//! A site's `[[peer]]` at the centre and at its relays, and what its invitation takes from their configs.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use toml_edit::{Array, InlineTable, TableLike, Value};

use super::numbering::{self, Numbering, SiteNumbering, numbers_in};
use super::{Error, bare, is_polled, is_serial, listing, number, settings_of, table, unfit, value};
use crate::config::edit::{Document, Section, backup_of, id_in, put};
use crate::config::{Config, Host, LinkConfig, Name, PortConfig, plausibility};
use crate::protocol::{Protocol, Wildcard};
use crate::wire::invitation::{Bus, Settings, Way};
use crate::wire::{Address, BusId, NodeId};

/// The keys of a port that every device on the bus shares, beside its protocol's own.
const OF_THE_BUS: &[&str] = &["bus", "baud", "parity", "stop_bits", "gap"];

/// The key of `[node]` that keeps the id of a removed site from being given again.
pub(in crate::config) const LAST_ID: &str = "last_site_id";

/// A node's config, as text to change and as what that meant before.
pub struct Neighbour<'a> {
    pub document: &'a mut Document,
    pub config: &'a Config,
}

/// How a node reaches a site.
pub enum Route {
    Link(Name),
    Via(NodeId),
}

#[derive(Clone, Copy, strum::Display)]
pub(super) enum Owner<'a> {
    #[strum(to_string = "port \"{0}\"")]
    Port(&'a Name),
    #[strum(to_string = "peer \"{0}\"")]
    Peer(&'a Name),
}

impl<'a> Neighbour<'a> {
    /// The link with this name. Without one, the UDP link if there is an address, and else the radio.
    pub fn link(&self, name: Option<&Name>, address: Option<&str>) -> Result<&'a LinkConfig, Error> {
        let links = &self.config.links;
        let fits =
            |link: &&LinkConfig| name.map_or(link.listen().is_some() == address.is_some(), |name| link.name == *name);
        let names = || links.iter().map(|link| link.name.as_str()).collect::<Vec<_>>().join(", ");
        match (&links.iter().filter(fits).collect::<Vec<_>>()[..], name, address) {
            ([link], ..) => Ok(link),
            _ if links.is_empty() => Err(unfit("there is no [[link]] for a site to use")),
            ([], Some(name), _) => Err(unfit(format!("there is no link \"{name}\"; the config has {}", names()))),
            ([], None, Some(_)) => Err(unfit("there is no UDP link; leave out --address for a radio")),
            ([], None, None) => Err(no_address()),
            _ => Err(unfit(format!("say which link with --link: {}", names()))),
        }
    }

    pub fn way(&self, link: &LinkConfig, address: Option<&str>) -> Result<Way, Error> {
        let table = self.document.named(Section::Link, link.name.as_str());
        let settings = table.map(|table| settings_of(table, |_| true)).unwrap_or_default();
        match link.listen().map(|listen| listen.port()) {
            None => Ok(Way::Radio(settings)),
            Some(0) => {
                Err(unfit(format!("link \"{}\" has no fixed port in `listen`, so no site can call it", link.name)))
            }
            Some(port) => Ok(Way::Udp(host(address.ok_or_else(no_address)?, port)?.to_string(), settings)),
        }
    }

    /// Why a site that calls `link` at `address` may not get through.
    pub fn doubt(link: &LinkConfig, address: Option<&str>) -> Option<String> {
        let listen = link.listen()?;
        plausibility::doubt_of_call(&host(address?, listen.port()).ok()?, listen)
    }

    /// Adds the site, or changes the way to it.
    pub fn enter(&mut self, id: NodeId, name: &Name, route: &Route) {
        if self.document.peer(id).is_none() {
            self.document.add(Section::Peer, table([("id", number(id.0)), ("name", value(name.as_str()))]));
        }
        let Some(peer) = self.document.peer_mut(id) else { return };
        let (key, value, others): (_, Value, &[_]) = match route {
            Route::Link(link) => ("link", link.as_str().into(), &["via"]),
            Route::Via(relay) => ("via", i64::from(relay.0).into(), &["link", "address"]),
        };
        if peer.get(key).and_then(|item| item.as_value()).map(bare) != Some(bare(&value)) {
            others.iter().for_each(|other| drop(peer.remove(other)));
            put(peer, key, value);
        }
    }

    /// Sets the key of the peer `id` for its main path, and for a backup over a link.
    pub fn set_key(&mut self, id: NodeId, key_file: &str, salt: Option<&str>) {
        let set = |path: &mut dyn TableLike| {
            put(path, "key_file", key_file);
            match salt {
                Some(salt) => put(path, "key_salt", salt),
                None => drop(path.remove("key_salt")),
            }
        };
        let Some(peer) = self.document.peer_mut(id) else { return };
        set(peer);
        let backup = peer.get_mut("backup").and_then(|backup| backup.as_table_like_mut());
        if let Some(backup) = backup.filter(|backup| backup.contains_key("link")) {
            set(backup);
        }
    }

    pub fn set_backup(&mut self, id: NodeId, link: &Name) {
        let backup = InlineTable::from_iter([("link", link.as_str())]);
        if let Some(peer) = self.document.peer_mut(id) {
            put(peer, "backup", backup);
        }
    }

    pub fn set_stations(&mut self, id: NodeId, bus: BusId, stations: Array) {
        let has_one_bus = self.config.buses_of_ports().all(|other| other == bus) && !self.config.ports.is_empty();
        let Some(peer) = self.document.peer_mut(id) else { return };
        match peer.get_mut("stations").and_then(|lists| lists.as_table_like_mut()) {
            Some(lists) => put(lists, &bus.to_string(), stations),
            None if has_one_bus => put(peer, "stations", stations),
            None => put(peer, "stations", InlineTable::from_iter([(bus.to_string(), stations)])),
        }
        listing::tidy(peer);
    }

    /// Lists the stations that have been `typed`, if any, and remembers how the site renumbers them. A station that
    /// is typed without an `=` keeps the numbering that it had.
    pub(crate) fn number_stations(&mut self, id: NodeId, bus: BusId, typed: Option<&str>) -> Result<(), Error> {
        let (list, wanted) = match typed {
            Some(typed) => Numbering::with_list(typed)?,
            None => (self.listed(id, bus).cloned().unwrap_or_default(), Numbering::default()),
        };
        if !wanted.is_empty() {
            can_renumber(bus)?;
        }
        let mut site = SiteNumbering::remembered(self.document, id);
        site.set(bus, wanted.completed(&site.on(bus), &list)?);
        if typed.is_some() {
            if list.is_empty() {
                return Err(unfit("--stations lists none; give them like 2,10-19"));
            }
            self.check_overlap(id, bus, &list, &site.on(bus))?;
            self.set_stations(id, bus, list);
        }
        site.remember(self.document, id);
        Ok(())
    }

    /// Refuses a station that is somebody else's, with a number that is free.
    pub(super) fn check_overlap(
        &self,
        id: NodeId,
        bus: BusId,
        list: &Array,
        numbering: &Numbering,
    ) -> Result<(), Error> {
        let owners = self.owners(id, bus);
        let owner_of = |number| owners.get(&Address(number));
        let taken = numbers_in(list).find_map(|number| Some((number, owner_of(number)?)));
        let Some((number, owner)) = taken.filter(|_| can_renumber(bus).is_ok()) else { return Ok(()) };
        let numbers = bus.family().rules().notation().numbers.clone();
        let mut candidates = (number..=*numbers.end()).step_by(10).chain(numbers);
        let free = candidates.find(|&other| owner_of(other).is_none() && !numbers_in(list).any(|it| it == other));
        let cure = free.map(|free| {
            let own = numbering.own(number);
            format!("; to renumber this site's device {own} as station {free}, write {free}={own} in --stations")
        });
        Err(unfit(format!("station {number} overlaps with the stations of {owner}{}", cure.unwrap_or_default())))
    }

    /// Who has each station of `bus`, other than the site `id`.
    pub(super) fn owners(&self, id: NodeId, bus: BusId) -> HashMap<Address, Owner<'a>> {
        let ports = listing::declared(self.config, bus).map(|(name, stations)| (Owner::Port(name), stations));
        let peers = self.config.peers.iter().filter(|peer| peer.id != id);
        let peers = peers.filter_map(|peer| Some((Owner::Peer(&peer.name), peer.stations.get(&bus)?.clone())));
        ports
            .chain(peers)
            .flat_map(|(owner, stations)| stations.listed.into_iter().map(move |it| (it, owner)))
            .collect()
    }

    fn listed(&self, id: NodeId, bus: BusId) -> Option<&Array> {
        let lists = self.document.peer(id)?.get("stations")?;
        lists.as_array().or_else(|| lists.get(bus.to_string())?.as_array())
    }

    /// The port whose bus the site is on: the one with this name, or one of the only bus that `fits`.
    pub fn port(&self, name: Option<&Name>, fits: impl Fn(&PortConfig) -> bool) -> Result<PortConfig, Error> {
        let mut ports = self.config.ports.clone();
        for converter in &self.config.converters {
            if ports.iter().all(|port| port.bus != converter.to_bus) {
                ports.push(converter.as_master());
            }
        }
        let found: Vec<_> =
            ports.iter().filter(|port| name.map_or_else(|| fits(port), |name| port.name == *name)).collect();
        let names = || ports.iter().map(|port| port.name.as_str()).collect::<Vec<_>>().join(", ");
        match found.iter().copied().min_by_key(|port| (port.line().is_none(), !is_serial(port.protocol))) {
            Some(port) if found.iter().all(|other| other.bus == port.bus) => Ok(port.clone()),
            _ if ports.is_empty() => Err(unfit("there is no [[port]] here, so nobody could ask those stations")),
            _ => Err(unfit(format!(
                "say with --protocol what the site speaks, or with --port which of these has its bus: {}",
                names()
            ))),
        }
    }

    /// The site's end of the bus that `port` is on, after [`Self::set_stations`].
    pub fn bus(
        &self,
        id: NodeId,
        port: &PortConfig,
        protocol: Option<&'static Protocol>,
    ) -> Result<Option<Bus>, Error> {
        let family = port.protocol.family;
        let serial = [port.protocol].into_iter().chain(family.rules().protocols()).find(|protocol| is_serial(protocol));
        let protocol = protocol.or(serial).unwrap_or(port.protocol);
        if protocol.family != family {
            return Err(unfit(format!(
                "port \"{}\" has {}, which cannot reach {}",
                port.name, port.protocol.name, protocol.name
            )));
        }
        let Some(stations) = self.listed(id, port.bus).map(|list| bare(&list.clone().into())) else { return Ok(None) };
        let (mut settings, at_centre) = self.shared(port, protocol);
        let numbering = Some(SiteNumbering::remembered(self.document, id).on(port.bus)).filter(|it| !it.is_empty());
        settings.extend(numbering.map(|numbering| (numbering::PORT_KEY.into(), numbering.table().to_string())));
        Ok(Some(Bus { protocol: protocol.name.into(), port: settings, stations, at_centre }))
    }

    /// The settings that a site's port with this `protocol` takes from `port`, and the stations that it finds here.
    pub(super) fn shared(&self, port: &PortConfig, protocol: &Protocol) -> (Settings, Option<String>) {
        let family = protocol.family;
        // A converter's own keys are about its Modbus.
        let is_converter = self.config.converters.iter().any(|converter| converter.name == port.name);
        let of_bus = table([("bus", (port.bus != BusId::first(family)).then(|| port.bus.to_string().into()))]);
        let table = self.document.named(Section::Port, port.name.as_str()).filter(|_| !is_converter).unwrap_or(&of_bus);
        let usual_size = protocol.on_line.as_ref().and_then(|line| line.data_bits.first());
        let has_unusual_size = port.line().is_some_and(|line| Some(&line.data_bits) != usual_size);
        let is_shared = |key: &str| match is_serial(protocol) {
            true if key == "data_bits" => protocol == port.protocol && has_unusual_size,
            // A stream has other pauses than a line.
            true if key == "gap" => port.line().is_some(),
            true => OF_THE_BUS.contains(&key) || protocol == port.protocol && protocol.keys.contains(&key),
            false => key == "bus",
        };
        let own = table.get("stations").and_then(|list| list.as_value()).map(bare).filter(|list| list != "[]");
        let speaks_unasked = !is_polled(protocol) && family.rules().notation().wildcard == Wildcard::Allowed;
        (settings_of(table, is_shared), own.or_else(|| speaks_unasked.then(|| "[\"*\"]".into())))
    }
}

pub(super) fn can_renumber(bus: BusId) -> Result<(), Error> {
    let rules = bus.family().rules();
    let title = rules.notation().title;
    let refusal = || unfit(format!("{title} cannot be renumbered; only S-Bus, Modbus, DNP3 and IEC 101 can"));
    rules.addressing().map(drop).ok_or_else(refusal)
}

/// `last` and the relays before it, beginning with this node's neighbour.
pub fn relays(document: &Document, last: NodeId) -> Vec<NodeId> {
    let before = |relay: &NodeId| id_in(document.peer(*relay)?, "via");
    let mut relays: Vec<_> =
        std::iter::successors(Some(last), before).take(document.tables(Section::Peer).len()).collect();
    relays.reverse();
    relays
}

/// The last relay of the main path to `site`, and that of its backup.
pub(crate) fn last_relays(document: &Document, site: NodeId) -> [Option<NodeId>; 2] {
    let peer = document.peer(site);
    [peer, peer.and_then(backup_of)].map(|path| id_in(path?, "via"))
}

/// The peers that name `relay` in a path.
pub(crate) fn behind(document: &Document, relay: NodeId) -> BTreeSet<NodeId> {
    let is_behind = |peer: &&dyn TableLike| {
        [Some(*peer), backup_of(*peer)].into_iter().flatten().any(|path| id_in(path, "via") == Some(relay))
    };
    document.tables(Section::Peer).into_iter().filter(is_behind).filter_map(|peer| id_in(peer, "id")).collect()
}

pub fn free_id<'a>(configs: impl IntoIterator<Item = &'a Config>) -> Option<NodeId> {
    next_id(&Document::default(), configs)
}

/// An id above all that these configs use and that `centre` has given, since a removed site's box may still run.
pub(crate) fn next_id<'a>(centre: &Document, configs: impl IntoIterator<Item = &'a Config>) -> Option<NodeId> {
    let ids = configs.into_iter().flat_map(|config| config.peers.iter().map(|peer| peer.id).chain([config.id]));
    let used: BTreeSet<_> = ids.chain(last_id(centre)).map(|id| id.0).collect();
    (*used.last()?..u16::MAX).chain(1..u16::MAX).find(|id| !used.contains(id)).map(NodeId)
}

fn last_id(centre: &Document) -> Option<NodeId> {
    id_in(centre.node()?, LAST_ID)
}

/// Removes a site, and remembers its id if no higher one is left.
pub(crate) fn retire(centre: &mut Document, site: NodeId) {
    centre.remove_peer(site);
    let others = centre.tables(Section::Peer).into_iter().filter_map(|peer| id_in(peer, "id"));
    if others.chain(last_id(centre)).all(|other| other < site)
        && let Some(node) = centre.single(Section::Node)
    {
        put(node, LAST_ID, i64::from(site.0));
    }
}

fn no_address() -> Error {
    unfit("say where the site calls with --address, like centre.example.net:5151")
}

/// `port` is for an address without one.
pub(super) fn host(address: &str, port: u16) -> Result<Host, Error> {
    let address = address.trim();
    let whole = match address.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => std::net::SocketAddr::new(ip, port).to_string(),
        Err(_) if address.contains(':') => address.to_owned(),
        Err(_) => format!("{address}:{port}"),
    };
    whole.parse().map_err(|()| {
        unfit(format!(
            "no site can call \"{address}\"; give a name or an address, like centre.example.net:5151 or 192.0.2.7"
        ))
    })
}
