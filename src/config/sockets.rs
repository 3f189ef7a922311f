//! Two sockets that are written differently, and still cannot both be opened.

use std::net::SocketAddr;

use super::Config;

/// Says which two of a config's sockets overlap, if any do.
pub fn clash(config: &Config) -> Option<String> {
    let links = config.links.iter().map(|link| (format!("link \"{}\"", link.name), link.listen(), false));
    let ports =
        config.ports.iter().map(|port| (format!("port \"{}\"", port.name), port.listen(), port.has_connections()));
    let sockets: Vec<_> = links.chain(ports).chain([("the status page".into(), config.http, true)]).collect();
    sockets.iter().enumerate().find_map(|(index, (second, at, is_tcp))| {
        let is_taken = |other: &Option<_>| other.zip(*at).is_some_and(|(other, at)| overlap(other, at));
        let (first, other, _) = sockets[..index].iter().find(|(_, other, tcp)| tcp == is_tcp && is_taken(other))?;
        Some(format!("{second} on {} and {first} on {} cannot both listen; give each its own port", (*at)?, (*other)?))
    })
}

/// The same, unless `before` has had that clash too.
pub fn new_clash(before: &Config, after: &Config) -> Option<String> {
    clash(after).filter(|new| clash(before).as_ref() != Some(new))
}

fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let covers = |wide: SocketAddr, other: SocketAddr| {
        wide.ip().is_unspecified() && (wide.is_ipv6() || other.ip().to_canonical().is_ipv4())
    };
    let is_same_address = a.ip().to_canonical() == b.ip().to_canonical();
    a.port() == b.port() && a.port() != 0 && (is_same_address || covers(a, b) || covers(b, a))
}
