//! A request on its way through this node. Ports and peers both make calls and serve them,
//! and neither knows which kind is at the other end.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::DeviceId;
use crate::protocol::Addressee;
use crate::wire::link::{Class, Lane, Outcome};
use crate::wire::{Address, BusId, NodeId};

/// Where a call comes from or goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Endpoint {
    Port(DeviceId),
    Peer(NodeId),
    Operator,
    Cache,
}

impl Endpoint {
    pub fn peer(&self) -> Option<NodeId> {
        if let Self::Peer(peer) = *self { Some(peer) } else { None }
    }
}

/// Never reused while the node runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId {
    pub origin: Endpoint,
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Device(Address),
    Everyone,
    /// Whoever made this earlier call.
    OriginOf(CallId),
    /// The other end of a talk between this node's cache and that peer's.
    CacheOf(NodeId),
}

impl Destination {
    /// The one device that is addressed, if there is one.
    pub fn device(self) -> Option<Address> {
        match self {
            Self::Device(address) => Some(address),
            Self::Everyone | Self::OriginOf(_) | Self::CacheOf(_) => None,
        }
    }
}

/// Tells the masters of one port apart, for longer than their lanes do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Master {
    Only,
    Client(SocketAddr),
}

#[derive(Clone, Debug)]
pub struct Call {
    pub id: CallId,
    pub lane: Lane,
    /// Known only at the node of the master itself.
    pub master: Master,
    pub class: Class,
    pub bus: BusId,
    pub destination: Destination,
    pub payload: Vec<u8>,
    /// The likely length of the answer, which on a radio decides how long it takes.
    pub answer_len: usize,
    /// How long it may have waited for this node, through a stall.
    pub waited: Duration,
    pub expires: Instant,
}

/// What one endpoint has to say to another.
#[derive(Debug)]
pub enum Step {
    Ask(Call),
    /// For just one of the endpoints that its destination is routed to.
    AskOf(Endpoint, Call),
    /// The origin no longer waits. Whatever has not happened yet should not.
    Abandon(CallId),
    /// Every endpoint that is given a call finishes it. A peer may follow that up with a late outcome.
    Finish(CallId, Endpoint, Outcome),
    /// A write has passed a port, in either direction.
    Written(BusId, Addressee),
    /// A station on a port has not answered a master.
    Silent(BusId, Address),
    /// A station on a port has answered this call with this reply.
    Answered(Call, Vec<u8>),
    Restarted(NodeId),
    /// The cache may now be able to answer this read, which is for that peer.
    CatchUp(CallId, NodeId),
}

/// The lane of one `client` of the port in `slot`. A serial master is client 0.
pub fn lane(slot: u8, client: u8) -> Lane {
    Lane(u16::from_be_bytes([client, slot]))
}
