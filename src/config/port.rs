//! `[[port]]`: where a bus, or its clients or a device on a network, meet this node.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::stations::Claims;
use super::transport::{self, RemoteLine, Transport};
use super::{CacheConfig, Config, Host, Name, SerialLine, Stations, Unclaimed, cache, renumber, serial, values};
use crate::protocol::{self, Framing, Protocol, Renumbering, Replies, Request, SerialFormat, Socket, Speed, Timing};
use crate::settings::{Fault, Table, Value};
use crate::wire::{Address, BusId, Family};

const DEFAULT_SPOOL_LIMIT: usize = 10_000;
/// How often a PCD and most other masters send a request that gets no answer.
const USUAL_SENDS: u8 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortConfig {
    pub name: Name,
    pub protocol: &'static Protocol,
    pub bus: BusId,
    /// `None`: whatever is sent to this node and belongs to no other port.
    pub stations: Option<Stations>,
    pub renumber: Renumbering,
    pub timing: Timing,
    /// The wait between connecting to a device and the first request.
    pub(crate) connect_delay: Duration,
    /// `None`: it is guessed from `suppress`.
    pub master: Option<MasterTiming>,
    pub cache: Option<CacheConfig>,
    pub access: Access,
    pub(crate) write_log: WriteLog,
    pub mode: Mode,
    pub numbers: NumberCheck,
    pub unsafe_repeats: UnsafeRepeats,
    pub framing: Framing,
    pub transport: Transport,
    pub(crate) remote_line: RemoteLine,
}

/// How a master sends a request that is not answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MasterTiming {
    pub timeout: Duration,
    /// Including the first.
    pub sends: u8,
}

impl MasterTiming {
    /// From the first send until the master gives up.
    pub fn series(self) -> Duration {
        self.timeout * self.sends.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    MasterSlave,
    SlavePlus { spool_limit: usize },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    #[default]
    ReadWrite,
    ReadOnly,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NumberCheck {
    #[default]
    On,
    Off,
}

/// Whether each write that the port's masters make gets a line in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WriteLog {
    #[default]
    Off,
    On,
}

/// Whether `repeats` also applies to a write that the device could run twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UnsafeRepeats {
    #[default]
    Off,
    On,
}

impl PortConfig {
    /// A port with its protocol's defaults, which takes every station.
    pub fn new(name: Name, protocol: &'static Protocol, framing: Framing, transport: Transport) -> Self {
        Self {
            name,
            protocol,
            bus: BusId::first(protocol.family),
            stations: None,
            renumber: Renumbering::default(),
            timing: default_timing(protocol, &transport, RemoteLine::default()),
            connect_delay: Duration::ZERO,
            master: None,
            cache: None,
            access: Access::default(),
            write_log: WriteLog::default(),
            mode: Mode::MasterSlave,
            numbers: NumberCheck::default(),
            unsafe_repeats: UnsafeRepeats::default(),
            framing,
            transport,
            remote_line: RemoteLine::default(),
        }
    }

    pub fn line(&self) -> Option<&SerialLine> {
        if let Transport::Serial(line) = &self.transport { Some(line) } else { None }
    }

    pub fn format(&self) -> Option<&Arc<dyn SerialFormat>> {
        self.framing.format()
    }

    pub fn listen(&self) -> Option<SocketAddr> {
        if let Transport::Listen { listen, .. } = self.transport { Some(listen) } else { None }
    }

    pub fn connect(&self) -> Option<&Host> {
        if let Transport::Connect { host, .. } = &self.transport { Some(host) } else { None }
    }

    pub fn has_connections(&self) -> bool {
        matches!(
            self.transport,
            Transport::Listen { socket: Socket::Tcp, .. } | Transport::Connect { socket: Socket::Tcp, .. }
        )
    }

    /// Whether the port speaks Modbus TCP. Its clients are told of a failure, and their broadcasts are acknowledged.
    pub(crate) fn is_tcp_gateway(&self) -> bool {
        self.has_connections() && self.format().is_none()
    }

    /// Whether a master on this port waits for a reply to `request`.
    pub(crate) fn owes_reply(&self, request: &Request) -> bool {
        request.replies != Replies::None || self.is_tcp_gateway()
    }

    pub(crate) fn family(&self) -> Family {
        self.bus.family()
    }

    /// Whether `request` would leave a device at a speed that this port's line does not have.
    pub(crate) fn strands_device(&self, request: &Request) -> bool {
        let baud = self.line().map(|line| line.baud).or(self.remote_line.baud);
        !self.has_only_masters() && self.format().is_some_and(|format| format.strands_device(request, baud))
    }

    pub fn has_spool(&self) -> bool {
        self.mode != Mode::MasterSlave
    }

    pub fn protocol(&self) -> &'static str {
        self.protocol.name
    }

    /// Whether its clients ask and never answer. On a posted bus, a client may as well be a device.
    pub(crate) fn has_only_masters(&self) -> bool {
        self.listen().is_some() && self.family().polled().is_some()
    }

    /// Whether `allow` lets a client at this address in.
    pub(crate) fn admits(&self, client: IpAddr) -> bool {
        let Transport::Listen { allow, .. } = &self.transport else { return true };
        allow.is_empty() || allow.iter().any(|network| network.contains(&client))
    }

    /// Whether a request for `station` can go to this port.
    pub(crate) fn may_have(&self, station: Address) -> bool {
        let is_listed = self.stations.as_ref().is_some_and(|stations| stations.listed.contains(&station));
        is_listed || self.renumber.own(station).is_some() || self.is_catch_all()
    }

    /// Whether the port takes the stations that no other port lists.
    pub fn is_catch_all(&self) -> bool {
        self.listen().is_none()
            && self.stations.as_ref().is_none_or(|stations| stations.unclaimed == Unclaimed::MayBeHere)
    }
}

pub fn read(table: &Table, claims: &mut Claims) -> Result<PortConfig, Fault> {
    transport::check_keys(table)?;
    let name = values::name(&table.require("name", "name = \"pcd\"")?)?;
    let protocol = protocol(&table.require("protocol", "protocol = \"sbus-data\"")?)?;
    let (transport, remote_line) = (transport::read(table, protocol)?, transport::remote_line(table)?);
    let default = PortConfig::new(name, protocol, (protocol.framing)(table)?, transport);
    let bus = table.read("bus", |value| bus(value, protocol.family))?.unwrap_or(default.bus);
    let port = PortConfig {
        bus,
        stations: table.read("stations", |value| claims.read(value, bus, &format!("port \"{}\"", default.name)))?,
        timing: timing(table, default_timing(protocol, &default.transport, remote_line))?,
        remote_line,
        connect_delay: table.read("connect_delay", |value| value.duration("0ms", "60s"))?.unwrap_or_default(),
        master: master(table)?,
        cache: cache::read(table, protocol.family)?,
        access: table.switch("read_only", Access::ReadOnly, Access::ReadWrite)?,
        write_log: table.switch("log_writes", WriteLog::On, WriteLog::Off)?,
        mode: mode(table)?,
        numbers: numbers(table)?,
        unsafe_repeats: table.switch("repeat_writes", UnsafeRepeats::On, UnsafeRepeats::Off)?,
        ..default
    };
    Ok(PortConfig { renumber: renumber::read(table, &port, claims)?, ..port })
}

fn protocol(value: &Value) -> Result<&'static Protocol, Fault> {
    if let Some(objection) = value.as_str().and_then(protocol::sbus::objection_to) {
        return Err(value.fault(objection));
    }
    // A converter's table does not come here, but the message for a misspelt name must offer it.
    let choices = protocol::all().map(|protocol| (protocol.name, Some(protocol)));
    let chosen = value.choice(&choices.chain([(protocol::conversion::PROTOCOL, None)]).collect::<Vec<_>>())?;
    chosen.ok_or_else(|| value.expected(format!("\"{}\"", protocol::conversion::PROTOCOL)))
}

fn default_timing(protocol: &Protocol, transport: &Transport, remote_line: RemoteLine) -> Timing {
    let on_line = |line: &SerialLine| {
        let speed = Speed { baud: line.baud, character: line.line_time(1) };
        protocol.on_line.as_ref().map_or_else(Timing::default, |defaults| (defaults.timing)(speed))
    };
    match (transport, protocol.on_network) {
        (Transport::Serial(line), _) => on_line(line),
        // A network has no transmitter that must switch off first.
        (_, Some(defaults)) => Timing { turnaround: Duration::ZERO, ..(defaults.timing)() },
        (_, None) => {
            on_line(&SerialLine::new(Default::default(), remote_line.baud.unwrap_or(serial::DEFAULT_BAUD))).over_tcp()
        }
    }
}

fn timing(table: &Table, default: Timing) -> Result<Timing, Fault> {
    let duration = |key, least, most| table.read(key, |value| value.duration(least, most));
    Ok(Timing {
        timeout: duration("timeout", "1ms", "60s")?.unwrap_or(default.timeout),
        repeats: table.read("repeats", |value| value.integer(0..=20))?.unwrap_or(default.repeats),
        suppress: duration("suppress", "100ms", "10min")?.unwrap_or(default.suppress),
        turnaround: duration("turnaround", "0ms", "15s")?.unwrap_or(default.turnaround),
        guard: duration("guard", "0ms", "60s")?.unwrap_or(default.guard),
        gap: duration("gap", "1ms", "15s")?.unwrap_or(default.gap),
    })
}

fn master(table: &Table) -> Result<Option<MasterTiming>, Fault> {
    let sends = table.read("master_sends", |value| value.integer(1..=20))?;
    let Some(value) = table.get("master_timeout") else {
        return table.forbid(&["master_sends"], "this needs `master_timeout` as well").map(|()| None);
    };
    let timeout = value.duration("20ms", "60s")?;
    if sends.is_none() {
        value.warn(format!("add `master_sends`, the master's sends including the first; {USUAL_SENDS} is assumed"));
    }
    Ok(Some(MasterTiming { timeout, sends: sends.unwrap_or(USUAL_SENDS) }))
}

pub fn bus(value: &Value, family: Family) -> Result<BusId, Fault> {
    let what = format!("\"{family}\", or \"{family}-2\" to \"{family}-64\" for further buses");
    Some(value.parsed::<BusId>(&what)?).filter(|bus| bus.family() == family).ok_or_else(|| value.expected(what))
}

fn mode(table: &Table) -> Result<Mode, Fault> {
    let spool_limit = table.read("spool_limit", |value| value.integer(1..=1_000_000))?.unwrap_or(DEFAULT_SPOOL_LIMIT);
    let modes = [("master-slave", Mode::MasterSlave), ("slave-plus", Mode::SlavePlus { spool_limit })];
    Ok(table.read("mode", |value| value.choice(&modes))?.unwrap_or(Mode::MasterSlave))
}

fn numbers(table: &Table) -> Result<NumberCheck, Fault> {
    let numbers = table.switch("check_numbers", NumberCheck::On, NumberCheck::Off)?;
    if let (NumberCheck::Off, Some(value)) = (numbers, table.get("check_numbers")) {
        value.warn("with this off, a late reply can reach the master as another station's value");
    }
    Ok(numbers)
}

/// Warns of ports that no frame can leave or reach.
pub fn warn_of_dead_ends(tables: &[Table], config: &Config) {
    for (table, port) in tables.iter().zip(&config.ports) {
        let neighbours = || config.ports.iter().filter(|other| other.bus == port.bus);
        let is_converted = config.converters.iter().any(|it| [it.bus, it.to_bus].contains(&port.bus));
        if config.peers.is_empty() && neighbours().count() == 1 && !is_converted {
            table.warn(format!(
                "port \"{}\" routes nowhere: there is no [[peer]], and no other port on its bus",
                port.name
            ));
        }
        let first = neighbours().find(|other| other.is_catch_all());
        if let Some(first) = first.filter(|first| port.is_catch_all() && first.name != port.name) {
            table.warn(format!(
                "requests for unlisted stations go to port \"{}\", not here; list this port's `stations`, or write stations = [] if it has only a master",
                first.name
            ));
        }
    }
}
