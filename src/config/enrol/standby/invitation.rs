//! The standby's entry at the primary, and the config that it starts with.

use super::at_standby::on_any_address;
use super::{ADDRESS, SALT};
use crate::config::edit::{Document, Section, name_of, put};
use crate::config::enrol::entry::{Neighbour, Route, host};
use crate::config::enrol::replacement::forget_link_keys;
use crate::config::enrol::site::{CENTRE_KEY, link_for};
use crate::config::enrol::{Error, copy_of, document, number, rewrite, table, unfit, value};
use crate::config::{Host, LinkConfig, Name, serial, standby};
use crate::wire::NodeId;
use crate::wire::invitation::{BoxKind, Invitation, Party, Way, WholeConfig};

/// The keys of a port that depend on its adapter, beside those for RS-485.
const OF_THE_ADAPTER: [&str; 4] = ["low_latency", "reopen_after", "break_method", "break_marks"];

/// Adds the standby, or gives it a new `salt`. Sites call it at `address`, or else where they have so far. Returns that
/// address.
pub fn enter(
    primary: &mut Neighbour,
    (id, name): (NodeId, &Name),
    link: &LinkConfig,
    address: Option<&str>,
    salt: &str,
) -> Result<Host, Error> {
    let port =
        link.listen().map(|listen| listen.port()).ok_or_else(|| unfit("a standby calls its primary over UDP"))?;
    primary.enter(id, name, &Route::Link(link.name.clone()));
    let entry = primary.document.peer_mut(id).ok_or_else(|| unfit("the config has no room for a [[peer]]"))?;
    let address = address.or_else(|| entry.get(ADDRESS)?.as_str());
    let address = host(address.ok_or_else(|| unfit("say with --standby where the sites call the standby"))?, port)?;
    put(entry, standby::KEY, i64::from(primary.config.id.0));
    put(entry, ADDRESS, address.to_string());
    put(entry, SALT, salt);
    Ok(address)
}

/// The part of the config that is the standby's own. The primary pushes the rest once the two have met. A box that
/// replaces another has the ports and links of the `old` one.
pub fn first_config(
    primary: &Neighbour,
    invitation: &Invitation,
    address: &Host,
    old: Option<Document>,
) -> Result<WholeConfig, Error> {
    let Invitation { centre: Party(primary_id, primary_name), way, .. } = invitation;
    let mut config = old.map_or_else(|| own_part(primary, invitation), Ok)?;
    let (port, is_ipv6) = match address {
        Host::Address(address) => (address.port(), address.is_ipv6()),
        Host::Named { port, .. } => (*port, false),
    };
    let needs_ipv6 = is_ipv6 || primary.config.links.iter().filter_map(LinkConfig::listen).any(|it| it.is_ipv6());
    let udp = config.tables_mut(Section::Link).into_iter().find(|link| link.contains_key("listen"));
    let link = udp.map(|udp| {
        put(udp, "listen", format!("{}:{port}", if needs_ipv6 { "[::]" } else { "0.0.0.0" }));
        name_of(udp)
    });
    let entry = table([
        ("id", number(primary_id.0)),
        ("name", value(primary_name)),
        ("link", link.and_then(value)),
        ("address", if let Way::Udp(address, _) = way { value(address) } else { None }),
        ("key_file", value(CENTRE_KEY)),
    ]);
    forget_link_keys(&mut config);
    config.retain(Section::Peer, |_| false);
    config.add(Section::Peer, entry);
    Ok(WholeConfig { text: config.to_string(), keys: Vec::new(), kind: BoxKind::Standby })
}

fn own_part(primary: &Neighbour, invitation: &Invitation) -> Result<Document, Error> {
    let Invitation { site: Party(id, name), centre, way, .. } = invitation;
    let node = table([("id", number(id.0)), ("name", value(name)), (standby::KEY, number(centre.0.0))]);
    let serial_port = primary.document.tables(Section::Port).into_iter().find(|port| port.contains_key("device"));
    let serial_port = serial_port.map(|port| {
        let mut port = copy_of(port, |key| !OF_THE_ADAPTER.contains(&key) && !serial::RS485_KEYS.contains(&key));
        put(&mut port, "device", "");
        port
    });
    let ports = serial_port.into_iter();

    let udp = link_for(way, "");
    let radio = primary.config.links.iter().find(|link| link.line().is_some());
    let radio = radio.map(|link| primary.way(link, None)).transpose()?.map(|way| link_for(&way, ""));

    let tables =
        ports.map(|port| (Section::Port, port)).chain([udp].into_iter().chain(radio).map(|it| (Section::Link, it)));
    let comment = "A standby centre, written by `farbus join`. Its primary keeps the sites and the listening ports.";
    let mut config = document(comment, node, tables.collect(), &[])?;
    if let Some((own, primarys)) =
        primary.document.section(Section::Metrics).and_then(|it| Some((config.single(Section::Metrics)?, it)))
    {
        rewrite(own, &copy_of(primarys, |_| true));
        primary.config.http.into_iter().for_each(|listen| put(own, "listen", on_any_address(listen).to_string()));
    }
    Ok(config)
}
