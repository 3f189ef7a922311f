//! What goes into the engine, and what it wants done.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::net::management::interface::{ManagementInput, ManagementOutput};
use super::spool::contents::{Contents, Entry};
use super::ticket::Ticket;
use crate::config::{Host, LinkConfig, Name, PortConfig};
use crate::protocol::{Addressee, Lead};
use crate::wire::link::Failure;
use crate::wire::link::note::Note;
use crate::wire::sbus::{Command, Reply};
use crate::wire::spool::{EntryId, Record, WallTime};
use crate::wire::{BusId, NodeId};

/// Names the driver of one port or link. Never reused, so whatever a replaced driver still
/// reports reaches nobody.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DriverId(pub(super) u32);

impl DriverId {
    /// Becomes the next id, and returns it.
    pub(super) fn advance(&mut self) -> Self {
        self.0 += 1;
        *self
    }
}

#[derive(Clone, Copy, Debug)]
pub enum DriverConfig<'a> {
    Port(&'a PortConfig),
    Link(&'a LinkConfig),
}

#[derive(Debug)]
pub enum Input {
    Driver(DriverId, DriverInput),
    /// About the spool of this port.
    Spool(DriverId, SpoolInput),
    /// The answer to [`Output::Resolve`]; empty if the look-up failed.
    Resolved(Host, Vec<SocketAddr>),
    /// Dates spool entries: for the operator, and so that a write which is resent across a restart is stored once.
    WallClock(WallTime),
    Order(Ticket, Order),
    /// The operator's command has ended, so its request must not reach a bus any more. It still gets a verdict.
    Withdraw(Ticket),
    Management(ManagementInput),
    /// A note from telemetry for this peer. It may be lost.
    Tell(NodeId, Note),
}

/// How the node's last run has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EarlierRun {
    /// It was stopped in good order, and waited for no device.
    WasOwedNothing,
    MayBeOwedAReply,
}

/// A driver starts closed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DriverInput {
    Opened,
    Closed,
    Bytes(Vec<u8>),
    Break,
    /// On a port's UDP socket.
    Datagram(SocketAddr, Vec<u8>),
    /// The next bytes on the TCP connection with this address.
    Stream(SocketAddr, Vec<u8>),
    /// A client has connected over TCP, or an [`Output::Connect`] has succeeded.
    Connected(SocketAddr),
    /// That connection has ended, or could not be made.
    HungUp(SocketAddr),
    /// Whether the other end of that connection takes what it is sent.
    Room(SocketAddr, Room),
    /// On a UDP link.
    Packet(Flow, Vec<u8>),
    /// What an earlier run was told to [`Output::Remember`] for this link.
    LastHeard(NodeId, Flow),
    /// The system would not take a frame or a datagram.
    Unsent,
}

impl DriverInput {
    /// The other end of the TCP connection that it concerns.
    pub(crate) fn connection(&self) -> Option<SocketAddr> {
        match *self {
            Self::Stream(remote, _) | Self::Connected(remote) | Self::HungUp(remote) | Self::Room(remote, _) => {
                Some(remote)
            }
            _ => None,
        }
    }
}

/// A TCP connection starts with room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Room {
    #[default]
    Free,
    /// The driver holds bytes that the system would not take. It ends the connection if many more follow.
    Full,
}

/// Whether a driver reads a TCP connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reading {
    #[default]
    On,
    /// The bytes wait in the system's buffers, so that TCP slows their sender.
    Paused,
}

#[derive(Debug)]
pub enum SpoolInput {
    /// What the file holds. Until this arrives, writes are refused.
    Loaded(Contents),
    /// The record of the oldest unanswered [`Output::Store`] is on the disk.
    Synced,
    /// That record is not on the disk, and will not be there after a restart.
    Failed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// One whole frame or radio fragment for a serial line.
    Write(DriverId, Lead, Vec<u8>),
    /// For a port's UDP socket. The address is never an IPv4-mapped one.
    Datagram(DriverId, SocketAddr, Vec<u8>),
    /// For a port's TCP connection with this address.
    Stream(DriverId, SocketAddr, Vec<u8>),
    /// Opens a TCP connection in place of the port's last one.
    Connect(DriverId, SocketAddr),
    /// The system is to end that connection if what is sent on it stays unacknowledged for this long.
    DeliverWithin(DriverId, SocketAddr, Duration),
    Reading(DriverId, SocketAddr, Reading),
    /// Closes a TCP connection, or stops opening it. No [`DriverInput::HungUp`] follows for one that was open.
    HangUp(DriverId, SocketAddr),
    /// For a UDP link.
    Packet(DriverId, Flow, Vec<u8>),
    /// This peer dials in on the link with this name, and is now here.
    Remember(Name, NodeId, Flow),
    /// Append to this port's spool, and answer with a [`SpoolInput`].
    Store(DriverId, Record),
    Resolve(Host),
    /// Every [`Order`] gets exactly one.
    Verdict(Ticket, Verdict),
    Management(ManagementOutput),
}

/// The two ends of a link's datagrams, as a NAT between them sees it. No address is an IPv4-mapped one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub remote: SocketAddr,
    /// Which of the box's addresses; `None` leaves that to the system.
    pub local: Option<IpAddr>,
    pub port: LocalPort,
}

impl Flow {
    pub fn to(remote: SocketAddr) -> Self {
        Self { remote, local: None, port: LocalPort::Listening }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LocalPort {
    /// The one in `listen`.
    Listening,
    /// One that the system picks when this number is first used.
    Spare(u32),
}

/// Something that the operator wants.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Asks a PCD, with the port's repeats.
    Query(BusId, Command),
    /// Asks a PCD that may not exist: once, and silence is no fault.
    Probe(BusId, Command),
    /// A query or a probe in any protocol: a request's payload, which is answered by a reply's.
    Ask { bus: BusId, to: Addressee, payload: Vec<u8>, presence: Presence },
    /// Sends the peer one ping, which is not retransmitted.
    Ping(Name),
    /// For the spool of the port with this name.
    Spool(Name, SpoolOrder),
}

/// Whether the station that is asked should exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Presence {
    Expected,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SpoolOrder {
    List,
    /// Puts an entry that was set aside at the end of the queue.
    Retry(EntryId),
    Drop(EntryId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Reply(Reply),
    /// To an [`Order::Ask`]. It fits the request.
    Answer(Vec<u8>),
    /// A broadcast has left, or a change to a spool is on the disk.
    Done,
    Failed(Failure),
    /// The round trip; `None` if no pong came.
    Pong(Option<Duration>),
    Entries(Vec<Entry>),
    Refused(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Refusal {
    #[error("the node has no such peer")]
    NoSuchPeer,
    #[error("the node has no such port with mode = \"slave-plus\"")]
    NoSuchSpool,
    #[error("the spool has no such entry")]
    NoSuchEntry,
    #[error("the entry was not set aside, and is still being delivered")]
    NotSetAside,
    #[error("the spool file cannot be read or written")]
    DiskFailed,
    #[error("too many orders are waiting")]
    Busy,
}
