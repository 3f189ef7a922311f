//! `[[link]]`: a UDP socket or a serial radio.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Config, DutyLimit, Name, Security, SerialLine, duty, key, serial, values};
use crate::settings::{Fault, Table};
use crate::wire::radio;

const COMMON: &[&str] = &["name", "type", "key_file", "insecure", "keepalive", "rekey"];
const UDP: &[&str] = &["listen", "interface", "dscp", "send_twice"];
const XBEE: &[&str] = &["max_packet", "packet_time", "mesh_delay", "rts_cts", "api", "duty_cycle", "duty_window"];

/// Well inside the 30 s after which the strictest NATs forget a UDP flow.
const UDP_KEEPALIVE: Duration = Duration::from_secs(10);
const RADIO_KEEPALIVE: Duration = Duration::from_secs(60);
/// What one broadcast takes with an XBee DigiMesh 2.4.
const PACKET_TIME: Duration = Duration::from_millis(72);
pub const MAX_MESH_DELAY: Duration = Duration::from_secs(30);
const DEFAULT_REKEY: Duration = Duration::from_secs(12 * 3600);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkConfig {
    pub name: Name,
    pub security: Security,
    pub keepalive: Duration,
    pub rekey: Duration,
    pub kind: LinkKind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkKind {
    Udp(UdpConfig),
    Xbee(RadioConfig),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UdpConfig {
    pub listen: SocketAddr,
    pub interface: Option<Name>,
    pub dscp: Option<u8>,
    pub redundancy: Redundancy,
}

/// Whether a packet may be sent twice to make up for loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Redundancy {
    #[default]
    OnLoss,
    Never,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RadioConfig {
    pub line: SerialLine,
    pub max_packet: usize,
    pub packet_time: Duration,
    /// The longest that a packet takes to cross the mesh.
    pub mesh_delay: Duration,
    pub mode: RadioMode,
    pub duty: Option<DutyLimit>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RadioMode {
    #[default]
    Transparent,
    /// An XBee's API mode with escaping.
    Api,
}

impl LinkConfig {
    pub fn line(&self) -> Option<&SerialLine> {
        match &self.kind {
            LinkKind::Xbee(radio) => Some(&radio.line),
            LinkKind::Udp(_) => None,
        }
    }

    pub fn listen(&self) -> Option<SocketAddr> {
        match &self.kind {
            LinkKind::Udp(udp) => Some(udp.listen),
            LinkKind::Xbee(_) => None,
        }
    }
}

type Reader = fn(&Table) -> Result<(LinkKind, Duration), Fault>;

pub fn read(table: &Table) -> Result<LinkConfig, Fault> {
    table.allow(&[COMMON, UDP, XBEE, serial::KEYS])?;
    let name = values::name(&table.require("name", "name = \"wan\"")?)?;
    let read_kind = table
        .require("type", "type = \"udp\" or type = \"xbee\"")?
        .choice::<Reader>(&[("udp", udp), ("xbee", xbee)])?;
    let (kind, default_keepalive) = read_kind(table)?;
    Ok(LinkConfig {
        name,
        security: security(table)?,
        keepalive: keepalive(table)?.unwrap_or(default_keepalive),
        rekey: table.read("rekey", |value| value.duration("1s", "1day"))?.unwrap_or(DEFAULT_REKEY),
        kind,
    })
}

pub fn keepalive(table: &Table) -> Result<Option<Duration>, Fault> {
    table.read("keepalive", |value| value.duration("1s", "12h"))
}

fn security(table: &Table) -> Result<Security, Fault> {
    match (table.get("key_file"), table.read("insecure", |value| value.boolean())?) {
        (Some(file), Some(true)) => Err(file.fault("a link has either a key or `insecure = true`, not both")),
        (Some(file), _) => key::read(&file).map(Security::Keyed),
        (None, Some(true)) => Ok(Security::Insecure),
        (None, _) => Ok(Security::OfEachPeer),
    }
}

/// A link needs a key of its own as soon as one of its peers has none.
pub fn check_keys(tables: &[Table], config: &Config) -> Result<(), Fault> {
    for peer in &config.peers {
        for hop in peer.hops().filter(|hop| hop.security == Security::OfEachPeer) {
            if let Some((table, _)) = tables.iter().zip(&config.links).find(|(_, link)| link.name == hop.link) {
                return Err(table.fault(format!(
                    "`key_file` is missing, here or for peer \"{}\"; make a key with `farbus keygen`, or say `insecure = true`",
                    peer.name
                )));
            }
        }
    }
    Ok(())
}

fn udp(table: &Table) -> Result<(LinkKind, Duration), Fault> {
    table.allow_for("a UDP link", &[COMMON, UDP])?;
    let udp = UdpConfig {
        listen: values::socket_address(&table.require("listen", "listen = \"0.0.0.0:5151\"")?)?,
        interface: table.read("interface", values::name)?,
        dscp: table.read("dscp", |value| value.integer(0..=63))?,
        redundancy: table.switch("send_twice", Redundancy::OnLoss, Redundancy::Never)?,
    };
    Ok((LinkKind::Udp(udp), UDP_KEEPALIVE))
}

fn xbee(table: &Table) -> Result<(LinkKind, Duration), Fault> {
    table.allow_for("an XBee link", &[COMMON, XBEE, serial::KEYS])?;
    let longest_delay = humantime::format_duration(MAX_MESH_DELAY).to_string();
    let packet_time = table.read("packet_time", |value| value.duration("0ms", "10s"))?.unwrap_or(PACKET_TIME);
    let radio = RadioConfig {
        line: serial::read(table)?,
        max_packet: table
            .read("max_packet", |value| value.integer(radio::MIN_FRAGMENT..=radio::MAX_FRAGMENT))?
            .unwrap_or(73),
        packet_time,
        mode: table.switch("api", RadioMode::Api, RadioMode::Transparent)?,
        duty: duty::read(table, packet_time)?,
        mesh_delay: table.read("mesh_delay", |value| value.duration("0ms", &longest_delay))?.unwrap_or_default(),
    };
    Ok((LinkKind::Xbee(radio), RADIO_KEEPALIVE))
}
