//! Frames as a pcap file, each in the form that its protocol has on a network.
//!
//! The addresses are made up: on the nth port seen, the master is 127.n.0.1 and station s is
//! 127.n.1.s. Wireshark pairs a reply with its command by these and by the sequence number.

use std::collections::HashMap;
use std::io::{self, Write};
use std::mem;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::SystemTime;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use super::line::{Line, Location};
use crate::config::Name;
use crate::protocol::{Effect, Role, Service, Transaction};

const TCP: u8 = 6;
const UDP: u8 = 17;
const MASTER_PORT: u16 = 50_500;
/// Stands for a station that is not known.
const ANY_STATION: u16 = 255;

pub struct Capture<W: Write> {
    file: PcapWriter<W>,
    ports: HashMap<Name, u8>,
    /// The command that each station has yet to answer, by the station's made-up address.
    open: HashMap<Ipv4Addr, Transaction>,
    latest: Transaction,
    /// How many bytes each end of a made-up TCP connection has sent to the other.
    sent: HashMap<(SocketAddrV4, SocketAddrV4), u32>,
}

impl<W: Write> Capture<W> {
    pub fn new(file: W) -> io::Result<Self> {
        let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
        let file = PcapWriter::with_header(file, header).map_err(io::Error::other)?;
        Ok(Self { file, ports: HashMap::new(), open: HashMap::new(), latest: Transaction(0), sent: HashMap::new() })
    }

    /// Skips a line that is not an intact frame on a port, or that Wireshark could not decode.
    pub fn add(&mut self, line: &Line) -> io::Result<()> {
        let (Location::Port(port), Some(frame)) = (&line.place, &line.frame) else { return Ok(()) };
        let Some(format) = frame.family.rules().capture() else { return Ok(()) };
        let next = (self.ports.len() + 1) as u8;
        let net = *self.ports.entry(port.clone()).or_insert(next);
        let [high, low] = line.station.map_or(ANY_STATION, |station| station.address.0).to_be_bytes();
        let (Service::Udp(number) | Service::Tcp(number)) = format.service();
        let station = SocketAddrV4::new([127, net, high.saturating_add(1), low].into(), number);
        let master = SocketAddrV4::new([127, net, 0, 1].into(), MASTER_PORT);
        let (from, to, sequence) = match frame.role {
            _ if frame.request().is_some_and(|request| request.effect == Effect::Report) => {
                (station, master, self.latest)
            }
            Role::Request { .. } => {
                let sequence = self.unused_sequence();
                self.open.insert(*station.ip(), sequence);
                (master, station, sequence)
            }
            Role::Reply => (station, master, self.open.remove(station.ip()).unwrap_or_else(|| self.unused_sequence())),
        };
        let Some(message) = format.message(frame, &line.bytes, sequence) else { return Ok(()) };
        let packet = match format.service() {
            Service::Udp(_) => ip(UDP, from, to, &[8 + message.len() as u16, 0], &message),
            Service::Tcp(_) => ip(TCP, from, to, &self.tcp_fields(from, to, message.len()), &message),
        };
        let time = line.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let packet = PcapPacket::new(time, packet.len() as u32, packet).map_err(io::Error::other)?;
        self.file.write_packet(&packet).map(drop).map_err(io::Error::other)
    }

    /// After a gap in the lines, a reply may be to a command that was missed.
    pub fn forget_commands(&mut self) {
        self.open.clear();
    }

    /// The header after the ports: 20 bytes long, with PSH and ACK, and the widest window.
    fn tcp_fields(&mut self, from: SocketAddrV4, to: SocketAddrV4, len: usize) -> Vec<u16> {
        let received = *self.sent.entry((to, from)).or_insert(1);
        let sent = self.sent.entry((from, to)).or_insert(1);
        let first = mem::replace(sent, sent.wrapping_add(len as u32));
        [&halves(first)[..], &halves(received), &[0x5018, u16::MAX, 0, 0]].concat()
    }

    fn unused_sequence(&mut self) -> Transaction {
        self.latest = self.latest.next();
        self.latest
    }
}

fn halves(number: u32) -> [u16; 2] {
    [(number >> 16) as u16, number as u16]
}

/// An IPv4 packet, with `fields` after the ports. Wireshark does not look at their checksum, which is left out.
fn ip(protocol: u8, from: SocketAddrV4, to: SocketAddrV4, fields: &[u16], payload: &[u8]) -> Vec<u8> {
    const VERSION_AND_LENGTH: u16 = 0x4500;
    const TTL: u8 = 64;
    const CHECKSUM: usize = 5;
    let length = (24 + 2 * fields.len() + payload.len()) as u16;
    let start = [VERSION_AND_LENGTH, length, 0, 0, u16::from_be_bytes([TTL, protocol]), 0];
    let mut ip = [&start[..], &halves(from.ip().to_bits()), &halves(to.ip().to_bits())].concat();
    ip[CHECKSUM] = !ip.iter().fold(0, |sum: u16, &word| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    });
    let words = ip.into_iter().chain([from.port(), to.port()]).chain(fields.iter().copied());
    words.flat_map(u16::to_be_bytes).chain(payload.iter().copied()).collect()
}
