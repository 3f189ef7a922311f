//! `[[port]]`: where a bus or an Ether-S-Bus device meets this node.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use super::reader::{Fault, Table, Value};
use super::stations::Claims;
use super::{Config, Host, Name, SerialLine, Stations, Unclaimed, serial, values};
use crate::wire::sbus::Framing;
use crate::wire::{BusId, Family};

const COMMON: &[&str] = &["name", "protocol", "bus", "suppress"];
const ASKING: &[&str] = &["stations", "timeout", "repeats"];
const WIRE: &[&str] = &["turnaround", "gap"];
const SBUS: &[&str] = &["mode", "guard", "check_numbers", "read_only", "spool_limit"];
const DCN: &[&str] = &["stations", "timeout"];
const RAILBUS: &[&str] = &["guard", "allow_speed_change"];
const LISTEN: &[&str] = &["listen", "allow", "read_only"];
const CONNECT: &[&str] = &["connect", "read_only"];

const DEFAULT_SPOOL_LIMIT: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortConfig {
    pub name: Name,
    pub bus: BusId,
    /// `None`: whatever is sent to this node and belongs to no other port.
    pub stations: Option<Stations>,
    pub timing: Timing,
    pub kind: PortKind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PortKind {
    Sbus {
        line: SerialLine,
        framing: Framing,
        mode: Mode,
        access: Access,
        numbers: NumberCheck,
    },
    /// An empty `allow` admits everyone.
    EtherListen {
        listen: SocketAddr,
        allow: Vec<IpNet>,
        access: Access,
    },
    EtherConnect {
        host: Host,
    },
    Dcn {
        line: SerialLine,
    },
    Railbus {
        line: SerialLine,
        speed_change: SpeedChange,
    },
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SpeedChange {
    #[default]
    Refused,
    Allowed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// From the end of our command to the start of the reply.
    pub timeout: Duration,
    pub repeats: u8,
    /// How long a request lives.
    pub suppress: Duration,
    /// Quiet time before we transmit.
    pub turnaround: Duration,
    /// Extra wait for a late reply before the next request.
    pub guard: Duration,
    /// Silence that ends a frame of unknown length.
    pub gap: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self { timeout: ms(300), repeats: 3, suppress: ms(11_500), turnaround: ms(1), guard: ms(100), gap: ms(40) }
    }
}

impl Timing {
    /// The defaults for a line, with Saia's recommendations below 9600 baud.
    pub fn for_line(line: &SerialLine, framing: Framing) -> Self {
        let (break_timeout, data_timeout, turnaround) = match line.baud {
            9600.. => (300, 300, 1),
            4800.. => (500, 750, 2),
            2400.. => (1000, 1500, 2),
            1200.. => (2000, 3000, 3),
            600.. => (3000, 4500, 5),
            300.. => (5000, 7500, 20),
            150.. => (9000, 15_000, 20),
            _ => (15_000, 15_000, 27),
        };
        let default = Self::default();
        Self {
            timeout: Duration::from_millis(if framing == Framing::Break { break_timeout } else { data_timeout }),
            turnaround: Duration::from_millis(turnaround),
            gap: default.gap.max(line.wire_time(4)),
            ..default
        }
    }

    fn read(self, table: &Table) -> Result<Self, Fault> {
        let duration = |key, least, most| table.read(key, |value| value.duration(least, most));
        Ok(Self {
            timeout: duration("timeout", "1ms", "60s")?.unwrap_or(self.timeout),
            repeats: table.read("repeats", |value| value.integer(0..=20))?.unwrap_or(self.repeats),
            suppress: duration("suppress", "100ms", "10min")?.unwrap_or(self.suppress),
            turnaround: duration("turnaround", "0ms", "15s")?.unwrap_or(self.turnaround),
            guard: duration("guard", "0ms", "60s")?.unwrap_or(self.guard),
            gap: duration("gap", "1ms", "15s")?.unwrap_or(self.gap),
        })
    }
}

impl PortConfig {
    pub fn line(&self) -> Option<&SerialLine> {
        match &self.kind {
            PortKind::Sbus { line, .. } | PortKind::Dcn { line } | PortKind::Railbus { line, .. } => Some(line),
            PortKind::EtherListen { .. } | PortKind::EtherConnect { .. } => None,
        }
    }

    pub fn listen(&self) -> Option<SocketAddr> {
        match self.kind {
            PortKind::EtherListen { listen, .. } => Some(listen),
            _ => None,
        }
    }

    pub fn has_spool(&self) -> bool {
        matches!(self.kind, PortKind::Sbus { mode: Mode::SlavePlus { .. }, .. })
    }

    pub fn protocol(&self) -> &'static str {
        match self.kind {
            PortKind::Sbus { framing: Framing::Data, .. } => "sbus-data",
            PortKind::Sbus { framing: Framing::Break, .. } => "sbus-break",
            PortKind::EtherListen { .. } | PortKind::EtherConnect { .. } => "ether-sbus",
            PortKind::Dcn { .. } => "dcn",
            PortKind::Railbus { .. } => "railbus",
        }
    }

    /// Whether the port takes the stations that no other port lists.
    pub fn is_catch_all(&self) -> bool {
        self.listen().is_none()
            && self.stations.as_ref().is_none_or(|stations| stations.unclaimed == Unclaimed::MayBeHere)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Sbus(Framing),
    Ether,
    Dcn,
    Railbus,
}

pub fn read(table: &Table, claims: &mut Claims) -> Result<PortConfig, Fault> {
    table.allow(&[
        COMMON,
        ASKING,
        WIRE,
        SBUS,
        RAILBUS,
        LISTEN,
        CONNECT,
        serial::KEYS,
        serial::RS485_KEYS,
        serial::BREAK_KEYS,
    ])?;
    let name = values::name(&table.require("name", "name = \"pcd\"")?)?;
    let protocol = protocol(&table.require("protocol", "protocol = \"sbus-data\"")?)?;
    let access = table.switch("read_only", Access::ReadOnly, Access::ReadWrite)?;
    let serial = |what, keys: &[&[&str]], framing| {
        table.allow_for(what, &[&[COMMON, WIRE, serial::KEYS, serial::RS485_KEYS], keys].concat())?;
        serial::read(table).map(|line| (Timing::for_line(&line, framing), line))
    };
    let (family, timing, kind) = match protocol {
        Protocol::Sbus(framing) => {
            let (timing, line) = serial("a serial S-Bus port", &[ASKING, SBUS, serial::BREAK_KEYS], framing)?;
            if framing == Framing::Data {
                table.forbid(&["break_method", "break_marks"], "only protocol = \"sbus-break\" has breaks")?;
            }
            (
                Family::Sbus,
                timing,
                PortKind::Sbus { line, framing, mode: mode(table)?, access, numbers: numbers(table)? },
            )
        }
        Protocol::Ether => (Family::Sbus, Timing::default(), ether(table, access)?),
        Protocol::Dcn => {
            let (timing, line) = serial("a DCN port", &[DCN], Framing::Data)?;
            (Family::Dcn, timing, PortKind::Dcn { line })
        }
        Protocol::Railbus => {
            let (timing, line) = serial("a Railbus port", &[ASKING, RAILBUS], Framing::Data)?;
            let speed_change = table.switch("allow_speed_change", SpeedChange::Allowed, SpeedChange::Refused)?;
            (Family::Railbus, timing, PortKind::Railbus { line, speed_change })
        }
    };
    let bus = table.read("bus", |value| bus(value, family))?.unwrap_or(BusId::first(family));
    let stations = table.read("stations", |value| claims.read(value, bus, &format!("port \"{name}\"")))?;
    Ok(PortConfig { name, bus, stations, timing: timing.read(table)?, kind })
}

fn protocol(value: &Value) -> Result<Protocol, Fault> {
    if value.as_str().map(str::to_lowercase).is_some_and(|text| text.contains("parity") || text.contains("sm1")) {
        return Err(value.fault(
            "parity mode (SM1) is obsolete and not carried; set the PCDs to data mode (\"sbus-data\") or break mode (\"sbus-break\")",
        ));
    }
    value.choice(&[
        ("sbus-data", Protocol::Sbus(Framing::Data)),
        ("sbus-break", Protocol::Sbus(Framing::Break)),
        ("ether-sbus", Protocol::Ether),
        ("dcn", Protocol::Dcn),
        ("railbus", Protocol::Railbus),
    ])
}

fn bus(value: &Value, family: Family) -> Result<BusId, Fault> {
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

fn ether(table: &Table, access: Access) -> Result<PortKind, Fault> {
    match (table.get("listen"), table.get("connect")) {
        (Some(value), None) => {
            table.allow_for("an Ether-S-Bus port with `listen`", &[COMMON, LISTEN])?;
            let listen = values::socket_address(&value)?;
            let allow = table.read("allow", networks)?.unwrap_or_default();
            if allow.is_empty() && !listen.ip().is_loopback() {
                value.warn(format!(
                    "anyone who can reach {listen} can command the stations; list the clients in `allow`"
                ));
            }
            Ok(PortKind::EtherListen { listen, allow, access })
        }
        (None, Some(value)) => {
            table.allow_for("an Ether-S-Bus port with `connect`", &[COMMON, ASKING, CONNECT])?;
            if let (Access::ReadOnly, Some(value)) = (access, table.get("read_only")) {
                value.warn("this does not shield the PCD; set it on the ports where masters and clients are heard");
            }
            Ok(PortKind::EtherConnect { host: values::host(&value)? })
        }
        _ => {
            Err(table.fault("an Ether-S-Bus port has either `listen`, for clients, or `connect`, for an Ethernet PCD"))
        }
    }
}

fn networks(value: &Value) -> Result<Vec<IpNet>, Fault> {
    let what = "an address or a network, like \"192.0.2.7\" or \"192.0.2.0/24\"";
    let items = value.list("[\"192.0.2.7\", \"198.51.100.0/24\"]")?;
    if items.is_empty() {
        return Err(value.fault("an empty list would admit nobody; list the clients, or leave the key out"));
    }
    items.iter().map(|item| item.parsed::<IpAddr>(what).map(IpNet::from).or_else(|_| item.parsed(what))).collect()
}

/// Warns of ports that no frame can leave or reach.
pub fn warn_of_dead_ends(tables: &[Table], config: &Config) {
    for (table, port) in tables.iter().zip(&config.ports) {
        let neighbours = || config.ports.iter().filter(|other| other.bus == port.bus);
        if config.peers.is_empty() && neighbours().count() == 1 {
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
