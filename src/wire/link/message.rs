//! What the two ends say to each other.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::note::Note;
use super::{Abilities, Class, Outcome, Reply, Request, RequestId, SendNumber, Target, Unreadable, management};
use crate::wire::codec::{self, Decode, Encode};
use crate::wire::management::ConfigDigest;

/// Drawn at random whenever a node starts without memory of a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Epoch(pub [u8; 4]);

/// Names two epochs at once. A message counts only between the two that it was made for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Pairing([u8; 4]);

impl Pairing {
    pub fn of(a: Epoch, b: Epoch) -> Self {
        Self(std::array::from_fn(|i| a.0[i] ^ b.0[i]))
    }
}

/// A reading of a node's monotonic clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Stamp {
    pub epoch: Epoch,
    /// Milliseconds since the epoch began.
    pub millis: u64,
}

impl Stamp {
    pub fn emit(self) -> Vec<u8> {
        let mut out = Vec::new();
        codec::put(&mut out, self);
        out
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        codec::whole(bytes)
    }
}

/// A node's condition in one radio packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct HealthReport {
    pub uptime_seconds: u32,
    pub ports: u16,
    pub ports_up: u16,
    pub bad_frames: u32,
    pub wire_link_fails: u32,
    pub spool_entries: u32,
    pub spool_set_aside: u32,
    pub spool_oldest_seconds: u32,
    /// Of the packets from the node that asked for the report.
    pub loss_percent: u8,
}

/// The messages without a bus payload. A new variant goes at the end, and is sent only to a
/// peer that has announced its [`Feature`](super::Feature).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Signal {
    Ping(Stamp),
    Pong {
        stamp: Stamp,
        echo: Stamp,
    },
    /// The request has arrived, and its outcome will follow.
    Working(RequestId, SendNumber),
    /// Nobody waits for this request any more.
    Cancel(RequestId),
    /// The sender is shutting down.
    Goodbye,
    AskHealth,
    Health(HealthReport),
    Note(Note),
    /// The sender keeps this config. It tells its manager so until that has noted it.
    Config(ConfigDigest),
    ConfigNoted(ConfigDigest),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(Request),
    Reply(Reply),
    Signal(Signal),
    Management(management::Packet),
}

impl Message {
    pub fn emit(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(48);
        match self {
            Self::Request(request) => request.emit(&mut out),
            Self::Reply(reply) => reply.emit(&mut out),
            Self::Signal(signal) => codec::put(&mut out, signal),
            Self::Management(packet) => packet.emit(&mut out),
        }
        out
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Unreadable> {
        match bytes.first() {
            Some(Request::MARK..) => Request::parse(bytes).map(Self::Request),
            Some(Reply::MARK..) => Reply::parse(bytes).map(Self::Reply),
            Some(management::Packet::FIRST_MARK..=management::Packet::LAST_MARK) => {
                management::Packet::parse(bytes).map(Self::Management)
            }
            _ => codec::whole(bytes).map(Self::Signal),
        }
        .ok_or(Unreadable::Malformed)
    }

    /// Whether the receiver sends something back.
    pub fn asks(&self) -> bool {
        matches!(self, Self::Request(_) | Self::Signal(Signal::Ping(_) | Signal::AskHealth | Signal::Config(_)))
    }

    /// Whether this shows that something got through in the other direction.
    pub fn answers(&self) -> bool {
        matches!(
            self,
            Self::Reply(_)
                | Self::Signal(Signal::Pong { .. } | Signal::Working(..) | Signal::Health(_) | Signal::ConfigNoted(_))
        ) || matches!(self, Self::Management(packet) if packet.is_answer())
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Request(request) if Abilities::of_introduction(request).is_some() => {
                write!(f, "introduction {}", request.id)
            }
            Self::Request(Request { target: Target::Cache, class, id, bus, .. }) => {
                let kind = if matches!(class, Class::Post | Class::Probe) { "news" } else { "pull" };
                write!(f, "cache {kind} {id} on {bus}")
            }
            Self::Request(Request { class, id, send: SendNumber(0), bus, .. }) => write!(f, "{class} {id} on {bus}"),
            Self::Request(Request { class, id, send, bus, .. }) => {
                write!(f, "{class} {id} on {bus}, retransmission {}", send.0)
            }
            Self::Reply(Reply { id, outcome: Outcome::Answered(_), .. }) => write!(f, "answer to {id}"),
            Self::Reply(Reply { id, outcome: Outcome::Delivered, .. }) => write!(f, "{id} delivered"),
            Self::Reply(Reply { id, outcome: Outcome::Failed(failure), .. }) => write!(f, "{id} failed: {failure}"),
            Self::Signal(Signal::Ping(_)) => f.write_str("ping"),
            Self::Signal(Signal::Pong { .. }) => f.write_str("pong"),
            Self::Signal(Signal::Working(id, _)) => write!(f, "working on {id}"),
            Self::Signal(Signal::Cancel(id)) => write!(f, "cancel {id}"),
            Self::Signal(Signal::Goodbye) => f.write_str("goodbye"),
            Self::Signal(Signal::AskHealth) => f.write_str("ask for health"),
            Self::Signal(Signal::Health(_)) => f.write_str("health report"),
            Self::Signal(Signal::Note(Note::Station(..))) => f.write_str("note on a station that fails"),
            Self::Signal(Signal::Note(Note::Ports { all, down })) => write!(f, "note: {down} of {all} ports down"),
            Self::Signal(Signal::Note(Note::SitesDown(down))) => write!(f, "note: {down} sites down"),
            Self::Signal(Signal::Config(digest)) => write!(f, "keeps config {digest}"),
            Self::Signal(Signal::ConfigNoted(digest)) => write!(f, "noted config {digest}"),
            Self::Management(packet) => packet.fmt(f),
        }
    }
}
