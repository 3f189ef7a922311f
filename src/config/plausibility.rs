//! What is valid, and yet unlikely to work.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::{Config, Host, LinkConfig, PathConfig, PeerConfig, PortConfig, Stations, standby};
use crate::settings::{Table, Value};

const USUAL_SPEEDS: [u32; 10] = [300, 600, 1200, 2400, 4800, 9600, 19_200, 38_400, 57_600, 115_200];
const RARE_SPEEDS: [u32; 16] = [
    110, 150, 200, 1800, 7200, 14_400, 28_800, 56_000, 76_800, 230_400, 250_000, 460_800, 500_000, 576_000, 921_600,
    1_000_000,
];
/// How Linux spells the usual serial devices, without their numbers.
const DEVICES: [&str; 5] = ["ttyUSB", "ttyACM", "ttyAMA", "ttyS", "serial"];
/// RFC 2606, RFC 5737 and RFC 3849 keep these for manuals.
const EXAMPLE_DOMAINS: [&str; 4] = [".example.com", ".example.net", ".example.org", ".example"];
const EXAMPLE_NETWORKS: [&str; 4] = ["192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32"];

pub fn review(config: &Config, ports: &[Table], links: &[Table], peers: &[Table]) {
    let lines = config.ports.iter().map(PortConfig::line).chain(config.links.iter().map(LinkConfig::line));
    for (table, line) in ports.iter().chain(links).zip(lines) {
        if let Some(value) = table.get("device") {
            device(&value);
        }
        if let Some((value, line)) = table.get("baud").zip(line) {
            speed(&value, line.baud);
        }
    }
    for (table, port) in ports.iter().zip(&config.ports) {
        if let Some((value, host)) = table.get("connect").zip(port.connect()) {
            example(&value, host);
        }
    }
    for (table, peer) in peers.iter().zip(&config.peers) {
        let backup = table.get("backup").and_then(|value| value.table("").ok());
        for (table, path) in [table].into_iter().chain(&backup).zip(&peer.paths) {
            table.get("address").and_then(|value| address(&value, path, config));
        }
    }
    idle_peers(config, peers);
}

fn device(value: &Value) {
    let text = value.as_str().unwrap_or_default().trim();
    if text.contains(['*', '?']) {
        return value.warn("a pattern is not expanded; name one device, as `ls /dev/serial/by-id` lists them");
    }
    if !text.contains('/') && text.parse::<Host>().is_ok() {
        return value.warn(format!("{text} is a network address, and this is for a serial device of this box"));
    }
    let name = text.rsplit(['/', '\\']).next().unwrap_or_default().trim_end_matches(':');
    let (stem, number) = name.split_at(name.trim_end_matches(|c: char| c.is_ascii_digit() || c == 'O').len());
    let is_in_dev = ["", "dev/", "/dev/", "/"].contains(&text.strip_suffix(name).unwrap_or(text));
    if number.is_empty() {
        return;
    }
    if stem.eq_ignore_ascii_case("com") && (is_in_dev || !text.contains('/')) {
        value.warn(format!(
            "{name} is a Windows name; here an adapter is like /dev/ttyUSB0, and `ls /dev/serial/by-id` lists them"
        ));
    } else if let Some(stem) = DEVICES.iter().find(|known| known.eq_ignore_ascii_case(stem)).filter(|_| is_in_dev) {
        let meant = format!("/dev/{stem}{}", number.replace('O', "0"));
        if meant != text {
            value.warn(format!("{text} is unlikely to exist; did you mean {meant}?"));
        }
    }
}

fn speed(value: &Value, baud: u32) {
    let slips =
        |usual: &u32| (strsim::damerau_levenshtein(&usual.to_string(), &baud.to_string()), usual.abs_diff(baud));
    if let Some(nearest) =
        USUAL_SPEEDS.into_iter().min_by_key(slips).filter(|&nearest| nearest != baud && !RARE_SPEEDS.contains(&baud))
    {
        value.warn(format!("{baud} is not a usual speed; did you mean {nearest}?"));
    }
}

fn example(value: &Value, host: &Host) {
    if is_example(host) {
        value.doubt(format!("{host} is only an example; put in the real name or address"));
    }
}

fn is_example(host: &Host) -> bool {
    let is_within = |ip: IpAddr, network: &str| network.parse().is_ok_and(|network: IpNet| network.contains(&ip));
    match host {
        Host::Address(address) => EXAMPLE_NETWORKS.iter().any(|network| is_within(address.ip(), network)),
        Host::Named { name, .. } => {
            EXAMPLE_DOMAINS.iter().any(|domain| format!(".{}", name.to_lowercase()).ends_with(domain))
        }
    }
}

/// Whether `host` is on this box, and its port.
fn place(host: &Host) -> (bool, u16) {
    match host {
        Host::Address(address) => (address.ip().is_loopback(), address.port()),
        Host::Named { name, port } => (name == "localhost", *port),
    }
}

/// Why another box that calls `host` may not reach a link that listens on `listen`.
pub fn doubt_of_call(host: &Host, listen: SocketAddr) -> Option<String> {
    let ((is_here, port), own_port) = (place(host), listen.port());
    Some(match host {
        _ if is_example(host) => format!("{host} is only an example; give the real name or address"),
        _ if is_here => format!("{host} reaches only the box that calls it"),
        _ if listen.ip().is_loopback() => {
            format!("the link listens on {listen}, which no other box reaches; listen on \"0.0.0.0:{own_port}\"")
        }
        _ if port != own_port => format!("the link listens on port {own_port}, so port {port} must be forwarded to it"),
        _ => return None,
    })
}

fn address(value: &Value, path: &PathConfig, config: &Config) -> Option<()> {
    let PathConfig::Direct(hop) = path else { return None };
    let (host, listen) = (hop.address.as_ref()?, config.links.iter().find(|link| link.name == hop.link)?.listen()?);
    example(value, host);
    let (is_here, port) = place(host);
    if *host == Host::Address(listen) || is_here && port == listen.port() && listen.ip().is_unspecified() {
        value.warn(format!("{host} is where this node itself listens; give the other node's address"));
    } else if listen.ip().is_loopback() && !is_here {
        value.doubt(format!(
            "link \"{}\" listens on {listen}, which reaches only this box; listen on \"0.0.0.0:{}\"",
            hop.link,
            listen.port()
        ));
    }
    Some(())
}

/// Notes a doubt about each peer that nothing is routed to, where that looks like a mistake.
fn idle_peers(config: &Config, tables: &[Table]) {
    let has_stations = |peer: &PeerConfig| !peer.stations.values().all(Stations::is_empty);
    let is_dialled = |peer: &PeerConfig| {
        peer.paths.iter().any(|path| match path {
            PathConfig::Direct(hop) => {
                hop.address.is_some() || config.links.iter().any(|link| link.name == hop.link && link.line().is_some())
            }
            PathConfig::Via { .. } => true,
        })
    };
    let relays: BTreeSet<_> = (config.peers.iter().flat_map(|peer| &peer.paths))
        .filter_map(|path| if let PathConfig::Via { relay, .. } = path { Some(*relay) } else { None })
        .collect();
    let sites = config.peers.iter().filter(|peer| has_stations(peer)).count();
    let has_only_masters = config.ports.iter().all(|port| {
        let is_for_master = port.master.is_some() && sites == 0;
        port.listen().is_some() || is_for_master || port.stations.as_ref().is_some_and(Stations::is_empty)
    });
    let dials_nobody = !config.peers.iter().any(is_dialled);
    for (table, peer) in tables.iter().zip(&config.peers) {
        let has_a_use = has_stations(peer) || relays.contains(&peer.id) || standby::needs_no_stations(peer, config);
        if config.ports.is_empty() || has_a_use {
            continue;
        }
        if has_only_masters || sites > 1 || sites == 1 && !is_dialled(peer) {
            table.doubt(format!(
                "peer \"{}\" has no `stations`, so no request goes to it; list those at its site",
                peer.name
            ));
        } else if dials_nobody {
            table.doubt(format!(
                "peer \"{}\" has no `address`, so this node dials nobody, and no `stations`, so no request goes to it; \
                 a site needs the centre's `address`, unless the centre dials it",
                peer.name
            ));
        }
    }
}
