//! Requests and their replies. What the payload means is the bus's business.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::MAX_PAYLOAD;
use crate::wire::codec::{self, Decode, Encode};
use crate::wire::{Address, BusId};

/// The low 32 bits of a count of the requests from one node to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct RequestId([u8; 4]);

impl RequestId {
    pub fn truncate(count: u64) -> Self {
        Self((count as u32).to_be_bytes())
    }

    /// The full count that is nearest to `near`.
    pub fn widen(self, near: u64) -> u64 {
        near.wrapping_add_signed(u32::from_be_bytes(self.0).wrapping_sub(near as u32).cast_signed().into())
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}", hex::encode(self.0))
    }
}

/// Which transmission of a request this is, so that a retransmitted one still times the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct SendNumber(pub u8);

/// One master or client at the asking node. A lane's requests run in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Lane(pub u16);

/// Names a stored write across restarts of its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode, Serialize, Deserialize)]
pub struct WriteId(pub [u8; 8]);

/// A moment on the receiver's clock: 24 bits of 16 ms, which wrap after three days.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Deadline([u8; 3]);

impl Deadline {
    const TICK_MS: u64 = 16;
    const SPAN_MS: u64 = Self::TICK_MS << 24;
    /// Further ahead than any request lives: such a deadline is an old one that has wrapped.
    const HORIZON_MS: u64 = 3_600_000;

    /// Rounds down, so that a request never gains time.
    pub fn at(millis: u64) -> Self {
        let [.., high, middle, low] = (millis / Self::TICK_MS).to_be_bytes();
        Self([high, middle, low])
    }

    /// The time left when the clock reads `millis`; `None` once it has passed.
    pub fn left(self, millis: u64) -> Option<Duration> {
        let [high, middle, low] = self.0;
        let deadline = u64::from(u32::from_be_bytes([0, high, middle, low])) * Self::TICK_MS;
        let left = (deadline + Self::SPAN_MS - millis % Self::SPAN_MS) % Self::SPAN_MS;
        (2..Self::HORIZON_MS).contains(&left).then(|| Duration::from_millis(left - 1))
    }
}

/// How a request is delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Class {
    /// From a master that asks one thing at a time: the lane's next request replaces it.
    Poll,
    /// One of several that may be open at once.
    Query,
    /// A query to a device that may not exist: asked once, and silence is no fault.
    Probe,
    /// Expects no answer.
    Post,
    /// A stored write, which must run once however often it is asked for.
    #[strum(to_string = "stored write")]
    StoredWrite(WriteId),
    /// A write that says when its sender first heard it.
    #[strum(to_string = "{0}")]
    Dated(Dated),
}

impl Class {
    /// The class without a date, as every release knows it.
    pub(crate) fn plain(self) -> Self {
        match self {
            Self::Dated(Dated { manner: Manner::Poll, .. }) => Self::Poll,
            Self::Dated(Dated { manner: Manner::Query, .. }) => Self::Query,
            Self::Dated(Dated { manner: Manner::Probe, .. }) => Self::Probe,
            Self::Dated(Dated { manner: Manner::Post, .. }) => Self::Post,
            plain => plain,
        }
    }

    /// Whether a request of this class for `target` is sent once and gets no reply. That is so of a probe for the
    /// cache, which needs [`Feature::Pushes`](super::Feature::Pushes).
    pub(crate) fn is_one_way(self, target: Target) -> bool {
        (self, target) == (Self::Probe, Target::Cache)
    }

    /// This class for a write that was first heard `life` before its deadline, and that `master` may send again. It
    /// needs [`Feature::Resends`](super::Feature::Resends).
    pub fn resendable(self, master: MasterTag, life: Duration) -> Self {
        self.with_date(Some(master), life)
    }

    /// The same for a write that is never sent again. It needs [`Feature::Standby`](super::Feature::Standby).
    pub fn dated(self, life: Duration) -> Self {
        self.with_date(None, life)
    }

    fn with_date(self, master: Option<MasterTag>, life: Duration) -> Self {
        let manner = match self {
            Self::Poll => Manner::Poll,
            Self::Query => Manner::Query,
            Self::Probe => Manner::Probe,
            Self::Post => Manner::Post,
            Self::StoredWrite(_) | Self::Dated(_) => return self,
        };
        let ticks = life.as_millis().div_ceil(Deadline::TICK_MS.into()).min(0xFF_FFFF) as u32;
        let [_, high, middle, low] = ticks.to_be_bytes();
        Self::Dated(Dated { manner, master, life: [high, middle, low] })
    }
}

/// What a receiver needs in order to compare a write with those that come by another way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dated {
    manner: Manner,
    /// Present if the master may send it again.
    pub(crate) master: Option<MasterTag>,
    /// In the ticks of a [`Deadline`].
    life: [u8; 3],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
enum Manner {
    Poll,
    Query,
    Probe,
    Post,
}

impl Dated {
    /// How long before the request's deadline its sender first heard the write.
    pub(crate) fn life(self) -> Duration {
        let [high, middle, low] = self.life;
        Duration::from_millis(u64::from(u32::from_be_bytes([0, high, middle, low])) * Deadline::TICK_MS)
    }
}

impl fmt::Display for Dated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Class::Dated(*self).plain().fmt(f)
    }
}

/// Names a master in the same way in every run of its node and at both centres of a pair, which its lane does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct MasterTag(pub [u8; 4]);

impl MasterTag {
    /// For the master on the port with this name, or for that port's clients at one address.
    pub(crate) fn of(port: &str, client: Option<IpAddr>) -> Self {
        let client = client.map(|address| format!(" {address}")).unwrap_or_default();
        Self(codec::crc32(&[port.as_bytes(), client.as_bytes()]))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Device(Address),
    Everyone,
    /// Whoever sent this earlier request in the other direction.
    OriginOf(RequestId),
    /// The receiver's cache; see [`crate::wire::cache`].
    Cache,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub id: RequestId,
    pub send: SendNumber,
    pub deadline: Deadline,
    pub lane: Lane,
    /// The lane's previous request, if it may not have arrived yet.
    pub after: Option<RequestId>,
    pub class: Class,
    pub bus: BusId,
    pub target: Target,
    pub payload: Vec<u8>,
}

impl Request {
    pub(super) const MARK: u8 = 0x80;
    const HAS_AFTER: u8 = 0x20;
    /// The first of the classes of writes that may be resent, and of dated writes that may not.
    const RESENDABLE: u8 = 5;
    const DATED: u8 = 0x40;
    /// The three bits that begin at `RESENDABLE` have no room for this one.
    const RESENDABLE_POST: u8 = Self::DATED + 4;

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let class = match self.class {
            Class::Poll => 0,
            Class::Query => 1,
            Class::Probe => 2,
            Class::Post => 3,
            Class::StoredWrite(_) => 4,
            Class::Dated(Dated { manner: Manner::Post, master: Some(_), .. }) => Self::RESENDABLE_POST,
            Class::Dated(write) => write.master.map_or(Self::DATED, |_| Self::RESENDABLE) + write.manner as u8,
        };
        let target = match self.target {
            Target::Device(_) => 0,
            Target::Everyone => 1,
            Target::OriginOf(_) => 2,
            Target::Cache => 3,
        };
        let first = Self::MARK | self.after.map_or(0, |_| Self::HAS_AFTER) | target << 3 | class;
        codec::put(out, (first, self.id, self.send, self.deadline, self.lane));
        self.bus.emit(out);
        match self.target {
            Target::Device(address) => codec::put(out, address.0),
            Target::Everyone | Target::Cache => {}
            Target::OriginOf(id) => codec::put(out, id),
        }
        if let Some(after) = self.after {
            codec::put(out, after);
        }
        match self.class {
            Class::StoredWrite(write) => codec::put(out, write),
            Class::Dated(Dated { master: Some(master), life, .. }) => codec::put(out, (master, life)),
            Class::Dated(Dated { master: None, life, .. }) => codec::put(out, life),
            Class::Poll | Class::Query | Class::Probe | Class::Post => {}
        }
        out.extend(&self.payload);
    }

    pub(super) fn parse(mut bytes: &[u8]) -> Option<Self> {
        let input = &mut bytes;
        let (first, id, send, deadline, lane): (u8, _, _, _, _) = codec::take(input)?;
        let bus = BusId::parse(input)?;
        let target = match first >> 3 & 0b11 {
            0 => Target::Device(Address(codec::take(input)?)),
            1 => Target::Everyone,
            2 => Target::OriginOf(codec::take(input)?),
            _ => Target::Cache,
        };
        let after = if first & Self::HAS_AFTER == 0 { None } else { Some(codec::take(input)?) };
        let class = match first & (Self::DATED | 0b111) {
            0 => Class::Poll,
            1 => Class::Query,
            2 => Class::Probe,
            3 => Class::Post,
            4 => Class::StoredWrite(codec::take(input)?),
            class => {
                let (manner, master) = match class {
                    Self::RESENDABLE_POST => (Manner::Post as u8, Some(codec::take(input)?)),
                    Self::DATED.. => (class - Self::DATED, None),
                    _ => (class - Self::RESENDABLE, Some(codec::take(input)?)),
                };
                Class::Dated(Dated { manner: Manner::from_repr(manner)?, master, life: codec::take(input)? })
            }
        };
        Some(Self { id, send, deadline, lane, after, class, bus, target, payload: payload(bytes)? })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, strum::FromRepr, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[repr(u8)]
pub enum Failure {
    /// WIRE_LINK_FAIL.
    #[error("the device did not answer")]
    Silent = 2,
    #[error("it was not carried out in time")]
    Expired = 3,
    #[error("a newer request replaced it")]
    Overtaken = 4,
    #[error("no port or peer has that station")]
    NoRoute = 5,
    #[error("too many requests are waiting")]
    Busy = 6,
    #[error("the station's port is down")]
    PortDown = 7,
    #[error("it is not a valid frame for that bus")]
    Malformed = 8,
    /// It may or may not have run.
    #[error("a node, a port or a connection restarted, so it may or may not have run")]
    Interrupted = 9,
    /// Only a centre that has a standby, or is one, is told this.
    #[error("it can have only one master, and the site is serving the other centre")]
    OtherCentre = 10,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Answered(Vec<u8>),
    /// Accepted for the bus, with no answer to return.
    Delivered,
    Failed(Failure),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub id: RequestId,
    pub send: SendNumber,
    /// How long the request was at the answering node; `None` when a stored reply is replayed.
    pub held: Option<Duration>,
    pub outcome: Outcome,
}

impl Reply {
    pub(super) const MARK: u8 = 0x40;

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let (code, payload) = match &self.outcome {
            Outcome::Answered(payload) => (0, &payload[..]),
            Outcome::Delivered => (1, &[][..]),
            Outcome::Failed(failure) => (*failure as u8, &[][..]),
        };
        let held = self.held.map_or(0, |held| u32::try_from(held.as_millis() + 1).unwrap_or(u32::MAX));
        codec::put(out, (Self::MARK | code, self.id, self.send, held));
        out.extend(payload);
    }

    pub(super) fn parse(mut bytes: &[u8]) -> Option<Self> {
        let (first, id, send, held): (u8, _, _, u32) = codec::take(&mut bytes)?;
        let outcome = match first & !Self::MARK {
            0 => Outcome::Answered(payload(bytes)?),
            1 => Outcome::Delivered,
            // A failure that a later release has added: assume the worst.
            code => Outcome::Failed(Failure::from_repr(code).unwrap_or(Failure::Interrupted)),
        };
        Some(Self { id, send, held: held.checked_sub(1).map(|millis| Duration::from_millis(millis.into())), outcome })
    }
}

fn payload(bytes: &[u8]) -> Option<Vec<u8>> {
    (bytes.len() <= MAX_PAYLOAD).then(|| bytes.to_vec())
}
