//! A port's `device`, `listen` or `connect`, and which other keys go with each.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::{Echo, Host, SerialLine, cache, converter, serial, values};
use crate::protocol::{self, Protocol, Shape, Socket};
use crate::settings::{Fault, Table, Value};

const COMMON: &[&str] = &["name", "protocol", "bus", "suppress", "renumber"];
const ASKING: &[&str] = &["stations", "timeout", "repeats"];
const ASKED: &[&str] = &["master_timeout", "master_sends", "read_only", "log_writes"];
const LINE: &[&str] = &["turnaround", "gap"];
const POLLED: &[&str] = &["guard", "check_numbers"];
const POSTED: &[&str] = &["stations", "timeout", "log_writes"];
const LISTEN: &[&str] = &["listen", "allow"];
const CONNECT: &[&str] = &["connect", "connect_delay", "turnaround"];
/// For serial frames over TCP.
const REMOTE_LINE: &[&str] = &["gap", "echo", "remote_baud"];

/// How a port's bytes move.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transport {
    Serial(SerialLine),
    /// An empty `allow` admits everyone.
    Listen {
        socket: Socket,
        listen: SocketAddr,
        allow: Vec<IpNet>,
    },
    Connect {
        socket: Socket,
        host: Host,
    },
}

#[deprecated = "renamed"]
pub type PortKind = Transport;

/// What a port that carries serial frames over TCP is told of the line behind a serial server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RemoteLine {
    /// Frames are sent no faster than this. Without it they leave at once.
    pub baud: Option<u32>,
    pub echo: Echo,
}

/// Refuses a key that no port has.
pub fn check_keys(table: &Table) -> Result<(), Fault> {
    let of_shapes = [COMMON, ASKING, ASKED, LINE, POLLED, cache::KEYS, converter::KEYS];
    let of_transports = [LISTEN, CONNECT, REMOTE_LINE, serial::KEYS, serial::RS485_KEYS];
    let of_protocols = protocol::all().map(|protocol| protocol.keys);
    table.allow(&of_shapes.into_iter().chain(of_transports).chain(of_protocols).collect::<Vec<_>>())
}

pub fn read(table: &Table, protocol: &Protocol) -> Result<Transport, Fault> {
    if table.get("connect").is_none() {
        table.forbid(&["connect_delay"], "this is for a port with `connect`, which opens a TCP connection")?;
    }
    match (table.get("listen"), table.get("connect"), &protocol.on_line) {
        (None, None, Some(defaults)) => {
            let of_line = [COMMON, LINE, serial::KEYS, serial::RS485_KEYS];
            table.allow_for(protocol.title, &[&of_line[..], &of_line_rules(protocol)].concat())?;
            Ok(Transport::Serial(serial::read_for(table, protocol.title, defaults.data_bits, defaults.parity)?))
        }
        (Some(value), None, _) => listener(table, protocol, &value),
        (None, Some(value), _) => connection(table, protocol, &value),
        (.., Some(_)) => {
            Err(table.fault(format!("{} has only one of `device`, `listen` and `connect`", protocol.title)))
        }
        (.., None) => {
            let (title, device) = (protocol.title, protocol.device());
            Err(table
                .fault(format!("{title} has either `listen`, for clients, or `connect`, for an Ethernet {device}")))
        }
    }
}

pub fn remote_line(table: &Table) -> Result<RemoteLine, Fault> {
    let baud = table.read("remote_baud", |value| value.integer(110..=1_000_000))?;
    Ok(RemoteLine { baud, echo: table.switch("echo", Echo::Heard, Echo::Absent)? })
}

/// The keys of a port that has one line, on which there may be masters as well as devices.
fn of_line_rules(protocol: &Protocol) -> Vec<&'static [&'static str]> {
    match protocol.family.rules().shape() {
        Shape::Polled(_) => vec![ASKING, ASKED, POLLED, cache::keys(protocol.family), protocol.keys],
        Shape::Posted(_) => vec![POSTED, protocol.keys],
    }
}

/// The socket of a port whose `listen` or `connect` is `value`.
fn socket(table: &Table, protocol: &Protocol, value: &Value) -> Result<Socket, Fault> {
    if let Some(defaults) = protocol.on_network {
        return Ok(defaults.socket);
    }
    if let Some(objection) = protocol::sbus::objection_to_tcp(protocol) {
        return Err(value.fault(objection));
    }
    table.forbid(&["device"], &format!("a port has either this or `{}`; take one of them out", value.key))?;
    table.forbid(&["baud"], "TCP has no speed; set it at the serial server, and give it here as `remote_baud`")?;
    table.forbid(&["parity", "stop_bits", "data_bits"], "TCP has no such setting; set it at the serial server")?;
    Ok(Socket::Tcp)
}

fn listener(table: &Table, protocol: &Protocol, value: &Value) -> Result<Transport, Fault> {
    let socket = socket(table, protocol, value)?;
    table.forbid(&["turnaround"], "this is for a port with `device` or `connect`; clients need no pause")?;
    let mut keys = vec![COMMON, LISTEN, protocol.keys];
    keys.extend(match protocol.family.rules().shape() {
        Shape::Polled(_) => [ASKED, cache::keys(protocol.family)],
        Shape::Posted(_) => [POSTED, &[]],
    });
    keys.extend(protocol.on_line.as_ref().map(|_| REMOTE_LINE));
    table.allow_for(&format!("{} with `listen`", protocol.title), &keys)?;
    let listen = values::socket_address(value)?;
    let allow = table.read("allow", networks)?.unwrap_or_default();
    if allow.is_empty() && !listen.ip().is_loopback() {
        value.warn(format!("anyone who can reach {listen} can command the stations; list the clients in `allow`"));
    }
    Ok(Transport::Listen { socket, listen, allow })
}

fn connection(table: &Table, protocol: &Protocol, value: &Value) -> Result<Transport, Fault> {
    let (socket, title) = (socket(table, protocol, value)?, protocol.title);
    if socket == Socket::Udp {
        table.forbid(&["connect_delay"], &format!("{title} uses UDP, which has no connection to wait for"))?;
    }
    let keys = match protocol.on_line {
        Some(_) => [vec![COMMON, CONNECT, REMOTE_LINE], of_line_rules(protocol)].concat(),
        None => vec![COMMON, ASKING, CONNECT, &["read_only"], protocol.keys],
    };
    table.allow_for(&format!("{title} with `connect`"), &keys)?;
    if let Some(value) = table.get("read_only").filter(|value| matches!(value.boolean(), Ok(true)))
        && protocol.on_line.is_none()
    {
        let device = protocol.device();
        value.warn(format!(
            "this does not shield the {device}; set it on the ports where masters and clients are heard"
        ));
    }
    Ok(Transport::Connect { socket, host: values::host(value)? })
}

fn networks(value: &Value) -> Result<Vec<IpNet>, Fault> {
    let what = "an address or a network, like \"192.0.2.7\" or \"192.0.2.0/24\"";
    let items = value.list("[\"192.0.2.7\", \"198.51.100.0/24\"]")?;
    if items.is_empty() {
        return Err(value.fault("an empty list would admit nobody; list the clients, or leave the key out"));
    }
    items.iter().map(|item| item.parsed::<IpAddr>(what).map(IpNet::from).or_else(|_| item.parsed(what))).collect()
}
