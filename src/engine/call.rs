//! A request on its way through this node, from the endpoint that makes it to those that serve it.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Instant;

use super::interface::DriverId;
use super::lanes::LaneOwner;
use super::logged_writes::WriteNumber;
use crate::protocol::{Addressee, Effect, Replies, Request};
use crate::wire::link::{Class, Lane, MasterTag, Outcome};
use crate::wire::{Address, BusId, NodeId};

/// Where a call comes from or goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum EndpointId {
    /// A port or a converter.
    Port(DriverId),
    /// The spool of this port.
    Spool(DriverId),
    Peer(NodeId),
    Operator,
    Cache,
    /// The memory of the writes that peers have made here.
    ResentWrites,
}

impl EndpointId {
    pub fn peer(&self) -> Option<NodeId> {
        if let Self::Peer(peer) = *self { Some(peer) } else { None }
    }
}

/// Never reused while the node runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId {
    /// Whose request it is. That decides its rights, and with its lane its turn.
    pub origin: EndpointId,
    pub serial: u64,
    /// The converter that has made it for its origin, if one has.
    pub converter: Option<DriverId>,
}

impl CallId {
    /// The endpoint that is told how it has ended.
    pub fn maker(self) -> EndpointId {
        self.converter.map_or(self.origin, EndpointId::Port)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Device(Address),
    Everyone,
    /// Whoever made this earlier call.
    OriginOf(CallId),
    /// The cache at the other end, for a message between this node's cache and that peer's.
    CacheOf(NodeId),
}

impl Destination {
    /// Where a request for `to` goes. One for the last caller has no route of its own.
    pub fn of(to: Addressee) -> Self {
        to.station().map_or(Self::Everyone, Self::Device)
    }

    /// The one device that is addressed, if there is one.
    pub fn device(self) -> Option<Address> {
        match self {
            Self::Device(address) => Some(address),
            Self::Everyone | Self::OriginOf(_) | Self::CacheOf(_) => None,
        }
    }
}

/// Who waits for a call. It tells the masters of one port apart for longer than their lanes do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Master {
    /// The one master of its lane.
    Only,
    Client(SocketAddr),
    /// No master waits, so a port serves the call only when it has nothing else to do.
    Nobody,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub id: CallId,
    pub lane: Lane,
    /// Known only at the node of the master itself.
    pub master: Master,
    /// Present for a write that its master may send again.
    pub resent_by: Option<MasterTag>,
    pub class: Class,
    pub bus: BusId,
    pub destination: Destination,
    pub payload: Vec<u8>,
    /// The likely length of the answer, which on a radio decides how long it takes.
    pub answer_len: usize,
    /// The earliest moment at which the master's node can have heard the request.
    pub heard: Instant,
    pub expires: Instant,
}

/// What a call asks, before it has a lane and a life.
#[derive(Clone)]
pub struct Draft {
    pub master: Master,
    pub resent_by: Option<MasterTag>,
    pub class: Class,
    pub destination: Destination,
    pub payload: Vec<u8>,
    pub answer_len: usize,
    /// Present for a write whose end is to be logged.
    pub logged: Option<WriteNumber>,
}

impl Draft {
    /// `class` is for a request that has a reply.
    pub fn of(request: &Request, class: Class) -> Self {
        let class = if request.replies == Replies::None { Class::Post } else { class };
        Self { class, answer_len: request.answer_len, ..Self::post(Destination::of(request.to), &request.payload) }
    }

    pub fn post(destination: Destination, payload: &[u8]) -> Self {
        Self {
            master: Master::Only,
            resent_by: None,
            class: Class::Post,
            destination,
            payload: payload.to_vec(),
            answer_len: 0,
            logged: None,
        }
    }

    pub fn into_call(self, id: CallId, owner: LaneOwner, bus: BusId, life: Range<Instant>) -> Call {
        let Self { master, resent_by, class, destination, payload, answer_len, .. } = self;
        let (lane, heard, expires) = (owner.lane(), life.start, life.end);
        Call { id, lane, master, resent_by, class, bus, destination, payload, answer_len, heard, expires }
    }
}

impl Call {
    /// Its master, if that is a client of `port`.
    pub fn client_of(&self, port: EndpointId) -> Option<SocketAddr> {
        if let (Master::Client(client), true) = (self.master, self.id.origin == port) { Some(client) } else { None }
    }

    /// Whether it is a write on a polled bus that dies when its master gives up.
    pub fn is_polled_write(&self) -> bool {
        self.bus.family().polled().is_some()
            && !matches!(self.class, Class::StoredWrite(_))
            && self.request().is_some_and(|request| request.effect == Effect::Write)
    }

    /// What its payload asks of a device, unless it is for something else.
    pub fn request(&self) -> Option<Request> {
        let to = match self.destination {
            Destination::Device(address) => Addressee::Station(address),
            Destination::Everyone => Addressee::Everyone,
            Destination::OriginOf(_) | Destination::CacheOf(_) => return None,
        };
        self.bus.family().rules().request(to, &self.payload)
    }
}

/// How an endpoint has finished a call.
#[derive(Clone, Debug)]
pub struct Conclusion {
    pub call: CallId,
    pub by: EndpointId,
    pub outcome: Outcome,
    /// Present if the outcome is a reply that was read earlier.
    pub earlier: Option<EarlierReply>,
}

#[derive(Clone, Copy, Debug)]
pub struct EarlierReply {
    /// The peer that has read it from the device.
    pub peer: NodeId,
    /// The reply is too old unless it has begun to leave for the master by then.
    pub send_by: Instant,
}

impl Conclusion {
    pub fn new(call: CallId, by: EndpointId, outcome: Outcome) -> Self {
        Self { call, by, outcome, earlier: None }
    }

    /// The endpoint that leads to the device.
    pub fn source(&self) -> EndpointId {
        self.earlier.map_or(self.by, |earlier| EndpointId::Peer(earlier.peer))
    }
}

/// What one endpoint has to say to others.
#[derive(Debug)]
pub enum Step {
    /// These endpoints are to serve the call. One that was asked can hand the call on in the same way.
    Ask(Call, Vec<EndpointId>),
    /// The origin no longer waits. Whatever has not happened yet should not.
    Abandon(CallId),
    /// Every endpoint that is given a call finishes it or hands it on. A peer may follow that with a late outcome.
    Finish(Conclusion),
    Tell(Observation<'static>),
}

/// What happens at one endpoint, as any other may learn of it.
#[derive(Debug)]
pub enum Observation<'a> {
    /// A call is about to be given to these endpoints.
    Asked(&'a Call, &'a [EndpointId]),
    /// An endpoint has finished a call. That call is no longer known if the outcome is a late one.
    Finished(&'a Conclusion, Option<&'a Call>),
    /// A write has passed a port, in either direction.
    Written(BusId, Request),
    /// A master has sent a write to a station on its own line, so no call is made for it.
    WrittenLocally(BusId, Request),
    /// A master's write has waited too long for this node, and is dropped. It may have run through the other centre.
    WriteMissed(BusId, Addressee),
    /// The spool of this port, or this converter, now holds writes for these stations, and for no others.
    WritesWaiting(DriverId, Vec<(BusId, Address)>),
    Restarted(NodeId),
    /// A port's `renumber` has changed, so the stations of this bus may now be other devices.
    Renumbered(BusId),
}
