//! TOML in, validated settings out.
//!
//! Everything that can be known to be wrong is refused here, with the line, the key and
//! what would be right. The rest of the program takes a [`Config`] at its word.

mod cache;
mod converter;
mod duty;
pub mod edit;
pub mod enrol;
mod key;
mod link;
pub(crate) mod merge;
mod peer;
mod plausibility;
mod port;
mod profiles;
pub mod push;
mod pushed;
mod renumber;
mod salvage;
mod serial;
mod site_copy;
pub(crate) mod sockets;
mod standby;
mod station_items;
mod stations;
mod stored;
mod text;
mod transport;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

pub use cache::CacheConfig;
pub use converter::ConverterConfig;
pub(crate) use converter::MAX_CACHED_PAIRS;
pub use duty::{DutyCycle, DutyLimit};
pub use key::{Key, Security};
pub use link::{LinkConfig, LinkKind, MAX_MESH_DELAY, RadioConfig, RadioMode, Redundancy, UdpConfig};
pub use peer::{Authority, BackupKey, HopConfig, PathConfig, PeerConfig};
pub(crate) use port::WriteLog;
pub use port::{Access, MasterTiming, Mode, NumberCheck, PortConfig, UnsafeRepeats};
pub use profiles::{PROFILES, Profile};
pub use serial::{
    BreakMethod, Breaks, DataBits, Direction, Echo, FlowControl, Latency, Level, Marks, Parity, Rts, SerialLine,
    StopBits,
};
pub(crate) use site_copy::SiteCopy;
pub use standby::Role;
pub use stations::{Stations, Unclaimed};
pub use stored::{Loss, Origin, Stored};
use text::Text;
#[allow(deprecated)]
pub use transport::PortKind;
pub use transport::{RemoteLine, Transport};
pub use values::{Host, Name, reaches};

pub use crate::protocol::Timing;
pub use crate::protocol::railbus::SpeedChange;
use crate::settings::{self, Fault, Source, Table};
pub use crate::settings::{Keys, Remark};
use crate::wire::{Address, BusId, NodeId};

pub const DEFAULT_PATH: &str = "/etc/farbus/farbus.toml";
pub const DEFAULT_STATE_DIR: &str = "/var/lib/farbus";
const DEFAULT_METRICS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 9464);
const VERSION: u8 = 1;
const MAX_FILE: u64 = 8 << 20;
const MISREAD: &str = "this line looks like neither UTF-8 nor Windows-1252, so it is misread; save the file as UTF-8";
pub const MAX_PORTS: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub id: NodeId,
    pub name: Option<Name>,
    pub role: Role,
    pub state_dir: PathBuf,
    /// Where `/metrics` and the status page are served.
    pub http: Option<SocketAddr>,
    /// How often to fetch each peer's health report.
    pub peer_health: Option<Duration>,
    pub ports: Vec<PortConfig>,
    /// The `[[port]]`s that have no line or socket.
    pub converters: Vec<ConverterConfig>,
    pub links: Vec<LinkConfig>,
    pub peers: Vec<PeerConfig>,
    pub warnings: Vec<Remark>,
    /// What looks unfinished, and may be meant. Only `farbus check` says it: a running node sees whether it works.
    pub doubts: Vec<Remark>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Invalid(#[from] Remark),
    #[error("the edit of {} does not fit what was pushed, which `farbus config show` prints: {why}. Take the edit back, and make it with `farbus config set`", path.display())]
    Conflict { path: PathBuf, why: String },
}

impl Config {
    pub fn load(path: &Path, keys: Keys) -> Result<Self, Error> {
        Ok(Self::of_file(&Self::read_file(path)?, path, keys)?)
    }

    /// The text of a config file, however it was saved.
    pub fn text_of(path: &Path) -> Result<String, Error> {
        Ok(Self::read_file(path)?.content)
    }

    /// The same, unless it is misread and so must not be written anywhere.
    pub fn text_to_keep(path: &Path) -> Result<String, Error> {
        let text = Self::read_file(path)?;
        misread(&text, path).map_or(Ok(text.content), |remark| Err(remark.into()))
    }

    fn read_file(path: &Path) -> Result<Text, Error> {
        text::read(path, MAX_FILE).map_err(|cause| Error::Unreadable { path: path.to_owned(), cause })
    }

    fn of_file(text: &Text, path: &Path, keys: Keys) -> Result<Self, Remark> {
        let misread = misread(text, path);
        let mut config = Self::parse(&text.content, path, keys)
            .map_err(|error| misread.iter().find(|misread| misread.line == error.line).cloned().unwrap_or(error))?;
        config.warnings.extend(misread);
        Ok(config)
    }

    /// The `state_dir` of a file that may have errors, as one that a running node has refused.
    pub fn salvage_state_dir(path: &Path) -> Option<PathBuf> {
        Some(salvage::state_dir(&Self::text_of(path).ok()?, path))
    }

    /// `path` names the file in messages, and anchors the relative paths in it.
    pub fn parse(text: &str, path: &Path, keys: Keys) -> Result<Self, Remark> {
        let source = Source::new(text, path, keys);
        let read = || Self::read(&Table::root(&source.parse()?, &source)?);
        let config = read().map_err(|fault| source.locate(fault))?;
        Ok(Self { doubts: source.take_doubts(), warnings: source.into_warnings(), ..config })
    }

    /// A node with nothing to do yet, for commands that build their own.
    pub fn empty(id: NodeId) -> Self {
        Self {
            id,
            name: None,
            role: Role::Unpaired,
            state_dir: DEFAULT_STATE_DIR.into(),
            http: None,
            peer_health: None,
            ports: Vec::new(),
            converters: Vec::new(),
            links: Vec::new(),
            peers: Vec::new(),
            warnings: Vec::new(),
            doubts: Vec::new(),
        }
    }

    /// Whether a node would do the same with either.
    pub(crate) fn has_same_effect(&self, other: &Self) -> bool {
        let effect = |config: &Self| Self { warnings: Vec::new(), doubts: Vec::new(), ..config.clone() };
        effect(self) == effect(other)
    }

    /// Whether a port, a converter or a peer names this station.
    pub(crate) fn lists(&self, bus: BusId, station: Address) -> bool {
        enrol::listing::declared(self, bus).any(|(_, stations)| stations.listed.contains(&station))
            || self.peers.iter().any(|peer| peer.lists(bus, station))
    }

    pub(crate) fn peer(&self, id: NodeId) -> Option<&PeerConfig> {
        self.peers.iter().find(|peer| peer.id == id)
    }

    /// The buses of the node's ports, and those on which its peers have stations. A bus may come several times.
    pub fn buses(&self) -> impl Iterator<Item = BusId> {
        let of_peers = self.peers.iter().flat_map(|peer| peer.stations.keys().copied());
        self.buses_of_ports().chain(of_peers)
    }

    /// The buses of the node's ports. A converter is on two, and a bus may come several times.
    pub(crate) fn buses_of_ports(&self) -> impl Iterator<Item = BusId> {
        let of_converters = self.converters.iter().flat_map(|converter| [converter.bus, converter.to_bus]);
        self.ports.iter().map(|port| port.bus).chain(of_converters)
    }

    /// The name and the bus of each `[[port]]`, with the converters last.
    pub(crate) fn port_names(&self) -> impl Iterator<Item = (&Name, BusId)> {
        let of_converters = self.converters.iter().map(|converter| (&converter.name, converter.bus));
        self.ports.iter().map(|port| (&port.name, port.bus)).chain(of_converters)
    }

    fn read(root: &Table) -> Result<Self, Fault> {
        if let Some(version) = root.get("version").filter(|version| version.integer(VERSION..=VERSION).is_err()) {
            return Err(version.fault(format!("this release reads config version {VERSION}")));
        }
        let node = root.require("node", "a [node] table with id = 1")?.table("[node]")?;
        node.allow(&[&["id", "name", "state_dir", standby::KEY, enrol::entry::LAST_ID]])?;
        node.read(enrol::entry::LAST_ID, values::node_id)?;
        let mut config = Self::empty(values::node_id(&node.require("id", "id = 1")?)?);
        config.name = node.read("name", values::name)?;
        config.state_dir = node.read("state_dir", values::path)?.unwrap_or(config.state_dir);
        config.http = Some(DEFAULT_METRICS);
        if let Some(metrics) = root.read("metrics", |value| value.table("[metrics]"))? {
            metrics.allow(&[&["listen", "peer_health"]])?;
            config.http =
                metrics.read("listen", |value| value.unless_off(values::socket_address))?.unwrap_or(config.http);
            config.peer_health =
                metrics.read("peer_health", |value| value.unless_off(|value| value.duration("1s", "1day")))?.flatten();
        }

        let (ports, links, peers) = (root.tables("port")?, root.tables("link")?, root.tables("peer")?);
        if let Some(extra) = ports.get(MAX_PORTS) {
            return Err(extra.fault(format!("a node has at most {MAX_PORTS} ports")));
        }
        let (converters, ports): (Vec<_>, Vec<_>) = ports.into_iter().partition(converter::is_converter);
        let mut claims = stations::Claims::default();
        config.ports = ports.iter().map(|table| port::read(table, &mut claims)).collect::<Result<_, _>>()?;
        config.converters =
            converters.iter().map(|table| converter::read(table, &mut claims)).collect::<Result<_, _>>()?;
        config.links = links.iter().map(link::read).collect::<Result<_, _>>()?;
        settings::distinct(
            &[&ports[..], &converters[..]].concat(),
            "name",
            config.port_names().map(|(name, _)| Some(name)),
        )?;
        settings::distinct(&links, "name", config.links.iter().map(|link| Some(link.name.clone())))?;
        config.peers = peer::read_all(&peers, &config, &mut claims)?;
        standby::read(&node, &peers, &mut config)?;
        renumber::check_against_peers(&ports, &config)?;
        converter::check_routes(&converters, &config)?;
        link::check_keys(&links, &config)?;
        config.check_devices(&[&ports[..], &links[..]].concat())?;
        sockets::clash(&config).into_iter().for_each(|clash| root.warn(clash));
        port::warn_of_dead_ends(&ports, &config);
        plausibility::review(&config, &ports, &links, &peers);
        Ok(config)
    }

    /// Two ports or links cannot share a serial device or a socket.
    fn check_devices(&self, tables: &[Table]) -> Result<(), Fault> {
        let lines = self.ports.iter().map(PortConfig::line).chain(self.links.iter().map(LinkConfig::line));
        let device = |line: &SerialLine| fs::canonicalize(&line.device).unwrap_or_else(|_| line.device.clone());
        settings::distinct(tables, "device", lines.map(|line| line.map(device)))?;
        let of_ports = self.ports.iter().map(|port| (port.listen(), port.has_connections()));
        let sockets = of_ports.chain(self.links.iter().map(|link| (link.listen(), false)));
        let socket = |(at, is_tcp): (Option<SocketAddr>, _)| Some((at.filter(|at| at.port() != 0)?, is_tcp));
        settings::distinct(tables, "listen", sockets.map(socket))
    }
}

fn misread(text: &Text, path: &Path) -> Option<Remark> {
    text.misread_line.map(|line| Remark { file: path.to_owned(), line, message: MISREAD.into(), excerpt: None })
}
