//! How `read`, `write` and `scan` reach a station.
//!
//! Straight on a device, they start a node of their own with that one port, so echo, breaks,
//! repeats and late replies are dealt with exactly as in `farbus run`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context as _, anyhow, bail, ensure};
use clap::builder::PossibleValuesParser;
use tokio::runtime::{self, Runtime};

use super::{ConfigFile, line};
use crate::config::{Config, ConverterConfig, Echo, Host, Keys, Mode, Name, PortConfig, SerialLine, Transport};
use crate::engine::interface::{Order, Presence, Verdict};
use crate::io::{Handle, Node, control, tty};
use crate::protocol::points::{Dialect, Identity};
use crate::protocol::{self, Addressee, Renumbering};
use crate::wire::link::Failure;
use crate::wire::{Address, BusId, NodeId};

const USUAL_BAUD: u32 = 9600;
/// A port is at work for this long after an answer.
const AT_WORK: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(next_help_heading = "Through the running node (the default)")]
pub struct Way {
    #[command(flatten)]
    config: ConfigFile,
    /// Which bus, if several have the station, like sbus-2 or modbus
    #[arg(long, conflicts_with = "straight")]
    bus: Option<BusId>,
    #[command(flatten)]
    straight: Straight,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Straight on a serial device, which no node may have open")]
#[command(group = clap::ArgGroup::new("straight").args(["device", "port"]))]
struct Straight {
    /// The serial device, like /dev/ttyUSB0
    #[arg(short, long, value_name = "PATH", conflicts_with = "path")]
    device: Option<PathBuf>,
    /// The device of this port of the config, with all its settings
    #[arg(long, value_name = "NAME", conflicts_with_all = ["baud", "data_bits", "parity", "protocol", "echo"])]
    port: Option<Name>,
    #[arg(long, requires = "device", value_parser = line::baud())]
    /// The speed of the line [default: 9600]
    baud: Option<u32>,
    /// [default: 7 for modbus-ascii, and otherwise 8]
    #[arg(long, value_name = "BITS", requires = "device", value_parser = line::data_bits())]
    data_bits: Option<u8>,
    /// [default: none for S-Bus, and otherwise even]
    #[arg(long, requires = "device", value_parser = line::parity())]
    parity: Option<String>,
    /// [default: sbus-data, or modbus-rtu for a Modbus address]
    #[arg(long, requires = "device", value_parser = protocols())]
    protocol: Option<String>,
    /// The adapter hears its own transmission
    #[arg(long, requires = "device")]
    echo: bool,
    /// How long to wait for each reply [default: 300ms, and more for Modbus and below 9600 baud]
    #[arg(long, requires = "straight", value_parser = span)]
    timeout: Option<Duration>,
}

fn protocols() -> PossibleValuesParser {
    let is_serial = |protocol: &&protocol::Protocol| protocol.on_line.is_some();
    let spoken = protocol::all().filter(is_serial).filter(|protocol| Dialect::of(protocol.family).is_some());
    PossibleValuesParser::new(spoken.map(|protocol| protocol.name))
}

/// A wait that is given on the command line.
pub fn span(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(60);
    let span = humantime::parse_duration(text).ok().filter(|span| allowed.contains(span));
    span.ok_or("give a time from 1ms to 60s with its unit, like 500ms")
}

/// What the command line says of a bus whose settings are to be found.
pub struct Known {
    pub line: SerialLine,
    pub baud: Option<u32>,
    pub data_bits: Option<u8>,
    pub parity: Option<String>,
    pub protocol: Option<String>,
    pub timeout: Option<Duration>,
    pub renumber: Renumbering,
    _loan: Option<control::Loan>,
}

impl Way {
    pub fn known(self) -> anyhow::Result<Known> {
        let (port, loan) = match &self.straight.device {
            Some(device) => {
                // Only the line is wanted, and this protocol can have any.
                (self.straight.port_on(device, "raw")?, None)
            }
            None => {
                let config = self.config.load(Keys::Skip).context("without --device, the node's config is needed")?;
                let name = self.straight.port.as_ref().map_or_else(|| only_serial_port(&config, self.bus), Ok)?;
                let port = configured_port(&config, name)?;
                ensure!(
                    port.line().is_some(),
                    "port \"{name}\" is on a network, so it has no speed or parity to find here"
                );
                (port, borrow(&config.state_dir, name)?)
            }
        };
        let line = port.line().context("this needs a serial device")?.clone();
        let Straight { baud, data_bits, parity, protocol, timeout, .. } = self.straight;
        Ok(Known { line, baud, data_bits, parity, protocol, timeout, renumber: port.renumber, _loan: loan })
    }

    /// `dialects` are those that the command can use. A device is taken to speak the first. `station` is the one that
    /// the command is for, if there is one.
    pub fn open(self, dialects: &[Dialect], station: Option<Address>) -> anyhow::Result<Bus> {
        let mut port = match (&self.straight.device, &self.straight.port) {
            (Some(device), _) => self.straight.port_on(device, dialects[0].family().rules().protocols()[0].name)?,
            (None, Some(name)) => {
                let config = self.config.load(Keys::Skip)?;
                let port = configured_port(&config, name)?;
                // Nothing locks a serial server, and its line would have two masters.
                if port.connect().is_some() && port.format().is_some() && control::status(&config.state_dir).is_ok() {
                    bail!(
                        "the node is running, and has the line of port \"{name}\"; leave out --port to ask through it"
                    );
                }
                port
            }
            (None, None) => {
                let config = self.config.load(Keys::Skip).context("without --device, the node's config is needed")?;
                let (id, dialect) = choose_bus(&config, dialects, self.bus, station)?;
                return Ok(Bus { id, dialect, config, own_node: None });
            }
        };
        let Some(dialect) = dialect_of(port.bus, dialects) else {
            bail!("port \"{}\" is {}, and this needs {}", port.name, port.protocol.title, titles(dialects));
        };
        let timing = &mut port.timing;
        timing.timeout = self.straight.timeout.unwrap_or(timing.timeout);
        // No master waits here, so nothing should expire before its last repeat.
        timing.suppress = timing.suppress.max((timing.timeout + timing.guard) * (u32::from(timing.repeats) + 2));
        Bus::straight_on(port, dialect)
    }
}

impl Straight {
    fn port_on(&self, device: &Path, usual: &str) -> anyhow::Result<PortConfig> {
        let protocol = self.protocol.as_deref().unwrap_or(usual);
        let mut port =
            line::port(protocol, device, self.baud.unwrap_or(USUAL_BAUD), self.data_bits, self.parity.as_deref())?;
        if let (Transport::Serial(line), true) = (&mut port.transport, self.echo) {
            line.echo = Echo::Heard;
        }
        Ok(port)
    }
}

/// The port takes every station, and leaves its spool alone.
fn configured_port(config: &Config, name: &Name) -> anyhow::Result<PortConfig> {
    let is_converter = config.converters.iter().any(|converter| converter.name == *name);
    ensure!(
        !is_converter,
        "port \"{name}\" is a converter, and has no device; leave out --port to ask through the node"
    );
    let port = super::named("port", name, &config.ports, |port| &port.name)?.clone();
    ensure!(port.listen().is_none(), "port \"{name}\" has clients, and no device");
    Ok(PortConfig { stations: None, mode: Mode::MasterSlave, ..port })
}

fn only_serial_port(config: &Config, bus: Option<BusId>) -> anyhow::Result<&Name> {
    let ports = || config.ports.iter().filter(|port| bus.is_none_or(|bus| port.bus == bus));
    match &ports().filter(|port| port.line().is_some()).map(|port| &port.name).collect::<Vec<_>>()[..] {
        [] if ports().any(|port| port.connect().is_some()) => {
            bail!("the devices are on a network, so there is no speed or parity to find here; leave out --detect")
        }
        [] => bail!("the config has no such serial port; name a device with --device"),
        [only] => Ok(only),
        all => bail!("say which port with --port: {}", all.iter().map(|it| it.as_str()).collect::<Vec<_>>().join(", ")),
    }
}

/// Takes the port from the running node, if there is one, but never a port that works.
fn borrow(state_dir: &Path, port: &Name) -> anyhow::Result<Option<control::Loan>> {
    let status = match control::status(state_dir) {
        Err(control::Error::NotRunning(_)) => return Ok(None),
        status => status?,
    };
    let mut stations = status.stations.iter().filter(|station| station.port == *port);
    if let Some(live) = stations.find(|station| station.last_answer_seconds.is_some_and(|age| age < AT_WORK.as_secs()))
    {
        bail!("station {} has just answered on port \"{port}\", so its settings are right", live.station);
    }
    let loan = control::borrow(state_dir, port.clone())?;
    loan.map(Some).with_context(|| format!("the running node has no port \"{port}\", or another scan has it"))
}

fn dialect_of(bus: BusId, dialects: &[Dialect]) -> Option<Dialect> {
    dialects.iter().copied().find(|dialect| dialect.family() == bus.family())
}

fn titles(dialects: &[Dialect]) -> String {
    dialects.iter().map(|dialect| dialect.notation().title).collect::<Vec<_>>().join(" or ")
}

fn choose_bus(
    config: &Config,
    dialects: &[Dialect],
    wanted: Option<BusId>,
    station: Option<Address>,
) -> anyhow::Result<(BusId, Dialect)> {
    let mut buses: BTreeMap<_, _> = config.buses().filter_map(|bus| Some((bus, dialect_of(bus, dialects)?))).collect();
    let titles = titles(dialects);
    ensure!(!buses.is_empty(), "the config has no {titles} port, and no peer with {titles} stations");
    let has_it = |bus: &BusId| station.is_some_and(|station| config.lists(*bus, station));
    if wanted.is_none() && buses.keys().any(has_it) {
        buses.retain(|bus, _| has_it(bus));
    }
    let names = buses.keys().map(BusId::to_string).collect::<Vec<_>>().join(", ");
    let chosen = match wanted {
        Some(bus) => buses.remove_entry(&bus),
        // The same number is another device on each bus, so a guess could write to the wrong one.
        None => buses.pop_first().filter(|_| buses.is_empty()),
    };
    chosen.with_context(|| format!("say which bus with --bus: {names}"))
}

/// One bus, as a node reaches it.
pub struct Bus {
    id: BusId,
    pub dialect: Dialect,
    config: Config,
    own_node: Option<(Runtime, Handle)>,
}

impl Bus {
    pub fn straight_on(port: PortConfig, dialect: Dialect) -> anyhow::Result<Self> {
        // A node would wait for the device to appear. Here the user wants to know what is wrong.
        if let Some(line) = port.line() {
            tty::open_blocking(line, Duration::ZERO).map_err(|error| {
                let is_address = line.device.to_str().is_some_and(|text| text.parse::<Host>().is_ok());
                let hint = match error {
                    tty::OpenError::InUse => IN_USE,
                    tty::OpenError::Missing if is_address => NOT_A_DEVICE,
                    _ => "",
                };
                anyhow!("cannot open {}: {error}{hint}", line.device.display())
            })?;
        }
        let (id, config) = (port.bus, Config { ports: vec![port], ..Config::empty(NodeId(1)) });
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let node = runtime.block_on(Node::start(config.clone()))?;
        Ok(Self { id, dialect, config, own_node: Some((runtime, node)) })
    }

    /// The payload of the reply; empty for a broadcast.
    pub fn query(&self, to: Addressee, payload: Vec<u8>) -> anyhow::Result<Vec<u8>> {
        let (began, is_read) = (Instant::now(), protocol::is_harmless(self.id, to.station(), &payload));
        let doubt = if is_read { "" } else { ", so the write may or may not have run" };
        match self.order(Order::Ask { bus: self.id, to, payload, presence: Presence::Expected })? {
            Verdict::Answer(reply) => match self.dialect.rejection(&reply) {
                Some(why) => {
                    bail!("refused with {why}; does the device have that address, and does the port allow the command?")
                }
                None => Ok(reply),
            },
            Verdict::Done if to == Addressee::Everyone => Ok(Vec::new()),
            Verdict::Failed(Failure::Expired) => bail!("{}{doubt}", self.place_of(to.station()).cause_of_delay()),
            Verdict::Failed(failure @ (Failure::Silent | Failure::Interrupted)) => {
                match to.station().and_then(|station| self.invalid_replies(began, station).remove(&station)) {
                    Some(heard) if is_read => bail!("the device {heard}"),
                    Some(heard) => bail!("the write may or may not have run: the device {heard}"),
                    None if failure == Failure::Interrupted => Err(failure.into()),
                    None => {
                        let place = self.place_of(to.station());
                        bail!("{failure}{doubt}; check its station number, {}", place.things_to_check())
                    }
                }
            }
            Verdict::Failed(Failure::PortDown) => bail!(self.place_of(to.station()).cause_of_outage()),
            Verdict::Failed(Failure::NoRoute) => match to.station().and_then(|station| self.peer_with(station)) {
                Some(peer) => bail!(
                    "peer \"{peer}\" takes no requests for it; check `protocol`, `bus` and `stations` of the [[port]] \
                     there, and that its release carries this protocol"
                ),
                None => match to.station().and_then(|own| Some((own, self.in_the_plant(own)?))) {
                    Some((own, station)) => bail!(other_number(own, station)),
                    None => Err(Failure::NoRoute.into()),
                },
            },
            other => Err(unwanted(other)),
        }
    }

    /// What the station says of itself.
    pub fn probe(&self, station: Address) -> anyhow::Result<Result<Identity, Failure>> {
        let (to, payload) =
            (Addressee::Station(station), self.dialect.probe(station).context("there is no such station")?);
        match self.order(Order::Ask { bus: self.id, to, payload, presence: Presence::Unknown })? {
            Verdict::Answer(reply) => Ok(self.dialect.identity(&reply).ok_or(Failure::Silent)),
            Verdict::Failed(failure) => Ok(Err(failure)),
            other => Err(unwanted(other)),
        }
    }

    /// What stations have given in place of replies since `began`, and what to check. `last` is the one that has
    /// failed last. A node of an earlier release does not say, and the result is then empty.
    pub fn invalid_replies(&self, began: Instant, last: Address) -> BTreeMap<Address, String> {
        // A site's note follows the outcome, so it has arrived once a ping has come back.
        if let Some(peer) = self.peer_with(last) {
            let _ = self.order(Order::Ping(peer.clone()));
        }
        match &self.own_node {
            Some((runtime, node)) => {
                runtime.block_on(node.invalid_replies(self.id, began.elapsed())).unwrap_or_default()
            }
            None => control::invalid_replies(&self.config.state_dir, self.id, began.elapsed()).unwrap_or_default(),
        }
    }

    /// The stations that the config lists.
    pub fn listed(&self) -> impl Iterator<Item = Address> {
        let of_ports = self.ports().flat_map(|port| &port.stations);
        let of_peers = self.config.peers.iter().filter_map(|peer| peer.stations.get(&self.id));
        let listed = of_ports.chain(of_peers).flat_map(|stations| stations.listed.iter().copied());
        let units = self.converters().flat_map(|converter| converter.units.keys().copied());
        listed.chain(units).chain(self.renumbered().map(|(station, _)| station))
    }

    /// The stations that this node's ports renumber, each with its device's own number.
    pub fn renumbered(&self) -> impl Iterator<Item = (Address, Address)> {
        self.ports().flat_map(|port| port.renumber.pairs())
    }

    /// What the plant calls the device with the number `own`, if a port of this node renumbers it.
    pub fn in_the_plant(&self, own: Address) -> Option<Address> {
        self.ports().find_map(|port| port.renumber.plant(own))
    }

    fn ports(&self) -> impl Iterator<Item = &PortConfig> {
        self.config.ports.iter().filter(|port| port.bus == self.id)
    }

    fn converters(&self) -> impl Iterator<Item = &ConverterConfig> {
        self.config.converters.iter().filter(|converter| converter.bus == self.id)
    }

    pub fn peer_with(&self, station: Address) -> Option<&Name> {
        let pcd = self.converters().find_map(|it| Some((it.to_bus, it.units.get(&station)?.station)));
        let (bus, station) = pcd.unwrap_or((self.id, station));
        let peer = self.config.peers.iter().find(|peer| peer.lists(bus, station))?;
        Some(&peer.name)
    }

    /// Where a request for `station`, or else a broadcast, goes from this node.
    pub fn place_of(&self, station: Option<Address>) -> Place<'_> {
        if let Some(peer) = station.and_then(|station| self.peer_with(station)) {
            return Place::Peer(peer);
        }
        if station.is_some_and(|unit| self.converters().any(|converter| converter.units.contains_key(&unit))) {
            return Place::Unknown;
        }
        let has_it = |port: &&PortConfig| {
            let is_listed = |station| port.stations.as_ref().is_some_and(|list| list.listed.contains(&station));
            station.is_some_and(|station| is_listed(station) || port.renumber.own(station).is_some())
        };
        let port = self.ports().find(has_it).or_else(|| self.ports().find(|port| port.is_catch_all()));
        match port.map(|port| &port.transport) {
            Some(Transport::Serial(_)) => Place::Line,
            Some(Transport::Connect { host, .. }) if port.is_some_and(|port| port.format().is_some()) => {
                Place::SerialServer(host)
            }
            Some(Transport::Connect { host, .. }) => Place::Ethernet(host),
            Some(Transport::Listen { .. }) | None => Place::Unknown,
        }
    }

    fn order(&self, order: Order) -> anyhow::Result<Verdict> {
        Ok(match &self.own_node {
            Some((runtime, node)) => runtime.block_on(node.order(order))?,
            None => control::order(&self.config.state_dir, order)?,
        })
    }
}

/// How a station is attached, as far as this node's config tells.
#[derive(Clone, Copy)]
pub enum Place<'a> {
    Line,
    /// A serial protocol over TCP.
    SerialServer(&'a Host),
    Ethernet(&'a Host),
    Peer(&'a Name),
    Unknown,
}

impl Place<'_> {
    /// For a station that does not answer.
    pub fn things_to_check(self) -> String {
        match self {
            Self::Line => "the speed, the protocol, the parity, and whether A and B are swapped".into(),
            Self::SerialServer(host) => {
                format!("the protocol, and that {host} passes raw TCP to a line with the right settings and wiring")
            }
            Self::Ethernet(host) => format!("the protocol, and that {host} is the device's address"),
            Self::Peer(peer) => format!("the port's settings at \"{peer}\", and the device's connection there"),
            Self::Unknown => "the port's settings, and the device's connection".into(),
        }
    }

    /// For a request whose port is down.
    pub fn cause_of_outage(self) -> String {
        match self {
            Self::SerialServer(host) | Self::Ethernet(host) => {
                format!("{}: {host} cannot be reached", Failure::PortDown)
            }
            Self::Line | Self::Peer(_) | Self::Unknown => Failure::PortDown.to_string(),
        }
    }

    /// For a request that has expired.
    pub fn cause_of_delay(self) -> String {
        match self {
            Self::Line => "the bus was not free in time".into(),
            Self::SerialServer(host) | Self::Ethernet(host) => format!("no answer came from {host} in time"),
            Self::Peer(peer) => format!("no answer came from peer \"{peer}\" in time; `farbus ping` tests the link"),
            Self::Unknown => "no answer came in time".into(),
        }
    }
}

impl Drop for Bus {
    fn drop(&mut self) {
        if let Some((runtime, node)) = self.own_node.take() {
            runtime.block_on(node.stop());
            runtime.shutdown_background();
        }
    }
}

const IN_USE: &str = "; if that is a farbus node, leave out --device and --port to ask through it";
const NOT_A_DEVICE: &str = " For a network address, give a port with `connect` in a config, and name it with --port";

pub fn other_number(own: Address, station: Address) -> String {
    format!("the device with the number {} is station {} in the plant", own.0, station.0)
}

/// The error for a verdict that is not the one hoped for.
pub fn unwanted(verdict: Verdict) -> anyhow::Error {
    match verdict {
        Verdict::Failed(failure) => failure.into(),
        Verdict::Refused(refusal) => refusal.into(),
        Verdict::Reply(_) | Verdict::Answer(_) | Verdict::Done | Verdict::Pong(_) | Verdict::Entries(_) => {
            control::Error::OtherRelease.into()
        }
    }
}
