//! `farbus check`

use std::io::{self, Write};

use super::ConfigFile;
use crate::config::{
    Access, Config, ConverterConfig, DataBits, Keys, LinkConfig, LinkKind, PathConfig, PeerConfig, PortConfig,
    Security, SerialLine, Transport, WriteLog,
};
use crate::protocol::conversion::{PROTOCOL, Pcd, Registers};
use crate::text::printable;
use crate::wire::Address;

/// Check a config file, and say what the node would do
///
/// No device or socket is opened, so this is safe beside a running node. Warnings go to standard
/// error. The exit status is 1 if the node would refuse the file.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// Do not open the key files, as when checking the config of another machine
    #[arg(long)]
    without_keys: bool,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let stored = self.config.stored(if self.without_keys { Keys::Skip } else { Keys::Read })?;
        let config = &stored.config;
        for warning in &config.warnings {
            writeln!(io::stderr(), "warning: {warning}")?;
        }
        stored.loss.iter().try_for_each(|loss| writeln!(io::stderr(), "warning: {}", printable(&loss.to_string())))?;
        let verdict = match config.warnings.len() {
            0 => String::new(),
            1 => ", with 1 warning".into(),
            count => format!(", with {count} warnings"),
        };
        let mut out = io::stdout().lock();
        let last = match stored.origin().note() {
            Some(note) => format!("{note}; that config is valid{verdict}"),
            None => format!("{} is valid{verdict}", self.config.path.display()),
        };
        for line in summary(config).chain([last]) {
            writeln!(out, "{}", printable(&line))?;
        }
        for doubt in &config.doubts {
            writeln!(io::stderr(), "warning: it may still not work: {doubt}")?;
        }
        Ok(())
    }
}

fn summary(config: &Config) -> impl Iterator<Item = String> {
    let name = config.name.as_ref().map(|name| format!(" \"{name}\"")).unwrap_or_default();
    let http = config.http.map_or("no metrics".into(), |address| format!("metrics on http://{address}/metrics"));
    [format!("node {}{name}: state in {}, {http}", config.id, config.state_dir.display())]
        .into_iter()
        .chain(config.ports.iter().map(port))
        .chain(config.converters.iter().flat_map(converter))
        .chain(config.links.iter().map(link))
        .chain(config.peers.iter().map(peer))
}

fn port(port: &PortConfig) -> String {
    let place = match &port.transport {
        Transport::Serial(line) => device(line),
        Transport::Listen { listen, .. } if port.format().is_some() => format!("over TCP for clients on {listen}"),
        Transport::Connect { host, .. } if port.format().is_some() => format!("over TCP to {host}"),
        Transport::Listen { listen, .. } => format!("for clients on {listen}"),
        Transport::Connect { host, .. } => format!("to the {} at {host}", port.protocol.device()),
    };
    let mut facts = vec![format!("{} {place}", port.protocol())];
    if port.has_spool() {
        facts.push("SLAVE+".into());
    }
    if !port.renumber.is_empty() {
        let pairs = port.renumber.pairs().map(|(station, own)| format!("{} as {}", own.0, station.0));
        facts.push(format!("renumbers {}", pairs.collect::<Vec<_>>().join(" and ")));
    }
    facts.extend(port.remote_line.baud.map(|baud| format!("a line at {baud} baud behind it")));
    if port.access == Access::ReadOnly && (port.connect().is_none() || port.format().is_some()) {
        facts.push("read only".into());
    }
    if port.write_log == WriteLog::On {
        facts.push("logs writes".into());
    }
    if !port.connect_delay.is_zero() {
        facts.push(format!("a pause of {} ms after connecting", port.connect_delay.as_millis()));
    }
    if port.connect().is_some() && port.format().is_none() && !port.timing.turnaround.is_zero() {
        facts.push(format!("a pause of {} ms after each reply", port.timing.turnaround.as_millis()));
    }
    facts.extend(port.master.map(|master| format!("a master at {} ms x {}", master.timeout.as_millis(), master.sends)));
    facts.push(match &port.stations {
        Some(stations) => format!("{} stations {}", port.bus, stations.text(port.bus.family())),
        None if port.is_catch_all() => format!("any {} station sent to this node", port.bus),
        None => format!("bus {}", port.bus),
    });
    format!("port \"{}\": {}", port.name, facts.join(", "))
}

/// A line for the port, and one for each unit that is not plainly the PCD of its number.
fn converter(converter: &ConverterConfig) -> impl Iterator<Item = String> {
    let ConverterConfig { name, bus, to_bus, units } = converter;
    let stations = converter.stations().text(bus.family());
    let unit = |(unit, pcd): (&Address, &Pcd)| {
        let list = |key, Registers(ranges): &Registers| {
            let ranges: Vec<_> = ranges.iter().map(|range| format!(" R{}-{}", range.start(), range.end())).collect();
            if ranges.is_empty() { String::new() } else { format!(", {key}{}", ranges.concat()) }
        };
        let lists = list("floats", &pcd.floats) + &list("int16", &pcd.int16);
        (*unit != pcd.station || !lists.is_empty())
            .then(|| format!("  unit {} is station {}{lists}", unit.0, pcd.station.0))
    };
    let port = format!("port \"{name}\": {PROTOCOL}, {bus} stations {stations} are PCDs on bus {to_bus}");
    [port].into_iter().chain(units.iter().filter_map(unit))
}

fn link(link: &LinkConfig) -> String {
    let place = match &link.kind {
        LinkKind::Udp(udp) => format!("UDP on {}", udp.listen),
        LinkKind::Xbee(radio) => format!("radio {}", device(&radio.line)),
    };
    let security = match link.security {
        Security::Keyed(_) => "keyed",
        Security::OfEachPeer => "a key for each peer",
        Security::Insecure => "no key",
    };
    format!("link \"{}\": {place}, {security}", link.name)
}

fn peer(peer: &PeerConfig) -> String {
    let paths: Vec<_> = peer.paths.iter().map(path).collect();
    let stations = peer.stations.iter().map(|(bus, list)| format!(", {bus} stations {}", list.text(bus.family())));
    format!("peer {} \"{}\": {}{}", peer.id, peer.name, paths.join(", backup "), stations.collect::<String>())
}

fn path(path: &PathConfig) -> String {
    match path {
        PathConfig::Via { relay, .. } => format!("via node {relay}"),
        PathConfig::Direct(hop) => match &hop.address {
            Some(address) => format!("over \"{}\" at {address}", hop.link),
            None => format!("over \"{}\"", hop.link),
        },
    }
}

fn device(line: &SerialLine) -> String {
    let size = if line.data_bits == DataBits::Seven { " with 7 data bits" } else { "" };
    format!("on {} at {} baud{size}", line.device.display(), line.baud)
}
