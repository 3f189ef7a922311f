//! What happens on links, and to peers.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::direction::Direction;
use crate::config::Name;
use crate::wire::link::note::Note;
use crate::wire::link::{Feature, Message, Unreadable};
use crate::wire::xbee::Delivery;
use crate::wire::{BusId, NodeId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// A packet to or from the neighbour `peer`. One that came in has passed its check.
    Packet {
        direction: Direction,
        peer: Name,
        /// The neighbour's end of a UDP link, or `None` on a radio.
        address: Option<SocketAddr>,
        content: PacketContent,
        bytes: Vec<u8>,
    },
    /// `peer` is the neighbour that the packet was for, or that it claims to come from.
    Dropped {
        reason: PacketDrop,
        peer: Option<Name>,
    },
    /// Node `from` has tried to connect, and a config does not fit. Anyone can make this claim.
    Refused {
        from: NodeId,
        source: Option<SocketAddr>,
        why: Mismatch,
    },
    /// A request was sent again.
    Retransmitted,
    /// A radio was given something that keeps it on the air for this long.
    Airtime(Duration),
    /// A neighbour was sent the fragments that it had asked for.
    FragmentsRepeated,
    /// A packet has to wait for the duty cycle.
    HeldByDuty,
    Radio(RadioEvent),
}

/// What a radio in API mode says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RadioEvent {
    /// Its settings have been checked.
    Ready,
    /// It answers no command.
    Silent,
    /// It is in API mode without escaping.
    WrongMode,
    /// It gives out packets in the form of the 802.15.4 firmware.
    OldFrames,
    Reset,
    /// What became of a fragment.
    Sent(Delivery),
    /// It has not said in time what became of a fragment.
    NoStatus,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PacketContent {
    Initiation,
    Response,
    /// Between this node and `peer`, which is not the neighbour if a relay is between them.
    Message {
        peer: Name,
        message: Message,
    },
    /// Passed on for two other nodes.
    Transit {
        from: NodeId,
        to: NodeId,
    },
}

/// Why a node cannot connect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// No peer on the link has its id.
    UnknownId,
    /// It takes this node for the one with this id.
    Addresses(NodeId),
    /// It has another key, or it addresses an id that was not tried.
    OtherKey,
    HasKey,
    HasNoKey,
}

/// Why a packet went no further. The variant's name is the metric's `reason`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error, strum::IntoStaticStr, strum::EnumIter)]
#[strum(serialize_all = "snake_case")]
pub enum PacketDrop {
    #[error("it is from a session that has ended, or no key of this link opens it")]
    BadAuth,
    #[error("it has been seen before")]
    Replay,
    #[error("it is damaged, or from a session that has ended")]
    Corrupt,
    #[error("it has another format version")]
    Version,
    #[error("its sender is not a peer on this link")]
    UnknownPeer,
    #[error("its origin is not configured behind the neighbour that relayed it")]
    WrongHop,
    #[error("it was made before a restart")]
    StaleEpoch,
    #[error("another box or run with its sender's id has not ended")]
    OtherRun,
    #[error("it may be a write, and its origin has `read_only`")]
    ReadOnly,
    #[error("there is no path to its destination")]
    NoRoute,
    #[error("it has crossed too many relays")]
    HopLimit,
    #[error("its queue is full")]
    QueueFull,
    #[error("its deadline has passed")]
    Expired,
    #[error("a newer request from the same master arrived first")]
    Overtaken,
    #[error("the system would not send it")]
    Unsent,
    #[error("a fragment of it is missing")]
    Incomplete,
}

impl From<Unreadable> for PacketDrop {
    fn from(unreadable: Unreadable) -> Self {
        match unreadable {
            Unreadable::Malformed => Self::Corrupt,
            Unreadable::Version => Self::Version,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PeerEvent {
    Up,
    Down,
    Restarted,
    /// Requests now take this path.
    Switched(PathRole),
    /// Its packets now come from here.
    Moved(SocketAddr),
    /// A request was not sent to it, because its release lacks this feature.
    TooOld(Feature),
    /// Two boxes run under its id. Their addresses are known on UDP.
    SameId {
        kept: Option<SocketAddr>,
        refused: Option<SocketAddr>,
    },
    /// Only one of those boxes is left.
    OneBoxAgain,
    /// It has sent this note.
    Noted(Note),
    /// It is one of two centres, and was refused on this bus since the other is being served there.
    NotServed(BusId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::EnumIter, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum PathRole {
    Main,
    Backup,
}
