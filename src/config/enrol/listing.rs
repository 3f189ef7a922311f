//! Keeps the stations that a centre lists for a site in step with that site's ports.

use std::collections::BTreeSet;

use toml_edit::{InlineTable, Item, TableLike};

use super::entry::Neighbour;
use super::numbering::SiteNumbering;
use crate::config::edit::{Document, Section, put, station_list};
use crate::config::{Config, Name, Stations, Unclaimed};
use crate::wire::{Address, BusId, NodeId};

/// The stations that each port of `config` on `bus` lists or renumbers.
pub(in crate::config) fn declared(config: &Config, bus: BusId) -> impl Iterator<Item = (&Name, Stations)> {
    let ports = config.ports.iter().filter(move |port| port.bus == bus).map(|port| {
        let mut stations = port.stations.clone().unwrap_or_default();
        stations.listed.extend(port.renumber.pairs().map(|(station, _)| station));
        (&port.name, stations)
    });
    let converters = config.converters.iter().filter(move |converter| converter.bus == bus);
    ports.chain(converters.map(|converter| (&converter.name, converter.stations())))
}

fn all_declared(config: &Config, bus: BusId) -> Stations {
    declared(config, bus).fold(Stations::default(), |mut all, (_, stations)| {
        all.listed.extend(stations.listed);
        if stations.unclaimed == Unclaimed::MayBeHere {
            all.unclaimed = Unclaimed::MayBeHere;
        }
        all
    })
}

/// The name of the port that a request for `station` goes to.
fn port_for(config: &Config, bus: BusId, station: Address) -> Option<&Name> {
    let lister = declared(config, bus).find(|(_, stations)| stations.listed.contains(&station)).map(|(name, _)| name);
    let catch_all = config.ports.iter().find(|port| port.bus == bus && port.is_catch_all());
    lister.or(catch_all.filter(|port| !port.renumber.hides(station)).map(|port| &port.name))
}

/// Whether the site has had `station`, and has it no more.
fn is_lost(old: &Config, new: &Config, bus: BusId, station: Address) -> bool {
    let Some(before) = port_for(old, bus, station) else { return false };
    let Some(after) = port_for(new, bus, station) else { return true };
    let is_declared = |config| declared(config, bus).any(|(_, stations)| stations.listed.contains(&station));
    let was_renumbered = old.ports.iter().any(|port| port.bus == bus && port.renumber.own(station).is_some());
    // A port that takes any station would now be asked for this one, but would reach another device than before.
    is_declared(old) && !is_declared(new) && (was_renumbered || before != after)
}

/// Lists what the config of `site` gains from `old` to `new`, and unlists what it loses. Returns a warning for the
/// stations that somebody else has.
pub fn follow(centre: &mut Neighbour, site: NodeId, old: &Config, new: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for bus in centre.config.buses_of_ports().collect::<BTreeSet<_>>() {
        let listed = centre.config.peer(site).and_then(|peer| peer.stations.get(&bus)).cloned().unwrap_or_default();
        let (before, after, mut wanted) = (all_declared(old, bus), all_declared(new, bus), listed.clone());
        wanted.listed.retain(|&station| !is_lost(old, new, bus, station));
        let has_catch_all = |config: &Config| config.ports.iter().any(|port| port.bus == bus && port.is_catch_all());
        if has_catch_all(old) && !has_catch_all(new) {
            wanted.unclaimed = Unclaimed::NotHere;
        } else if before.unclaimed == Unclaimed::NotHere && after.unclaimed == Unclaimed::MayBeHere {
            wanted.unclaimed = Unclaimed::MayBeHere;
        }
        let (gained, owners) = (after.listed.difference(&before.listed), centre.owners(site, bus));
        let (taken, free): (Vec<Address>, _) = gained.partition(|station| owners.contains_key(station));
        wanted.listed.extend(free);
        warnings.extend(taken.first().map(|first| {
            let stations = Stations { listed: taken.iter().copied().collect(), ..Stations::default() };
            let (list, owner) = (stations.text(bus.family()), owners[first]);
            format!("the site's {bus} stations {list} are not listed here, because they overlap with those of {owner}")
        }));
        if wanted.is_empty() && !listed.is_empty() {
            unlist(centre.document, site, bus);
        } else if wanted != listed {
            centre.set_stations(site, bus, station_list(&wanted.text(bus.family())));
        }
    }
    SiteNumbering::of_ports(new).remember(centre.document, site);
    warnings
}

pub(super) fn unlist(document: &mut Document, peer: NodeId, bus: BusId) {
    let Some(peer) = document.peer_mut(peer) else { return };
    let lists = peer.get_mut("stations").and_then(|lists| lists.as_table_like_mut());
    let left = lists.map_or(0, |lists| {
        lists.remove(&bus.to_string());
        lists.len()
    });
    if left == 0 {
        peer.remove("stations");
    }
    tidy(peer);
}

/// Evens out the spaces between a peer's lists, after one has come or gone.
pub(super) fn tidy(peer: &mut dyn TableLike) {
    peer.get_mut("stations").and_then(Item::as_inline_table_mut).into_iter().for_each(InlineTable::fmt);
}

/// Gives each peer's list the name of its bus, which a node with several buses needs. `config` is the one in which
/// the lists have been valid.
pub(super) fn name_the_lists(document: &mut Document, config: &Config) {
    let bus = config.buses_of_ports().next().unwrap_or(BusId::SBUS).to_string();
    for peer in document.tables_mut(Section::Peer) {
        if let Some(mut list) = peer.get("stations").and_then(|list| list.as_array()).cloned() {
            list.decor_mut().clear();
            put(peer, "stations", InlineTable::from_iter([(bus.as_str(), list)]));
        }
    }
}
