//! What happens on ports.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::direction::Direction;
use super::write::{Fate, Write};
use crate::config::{MasterTiming, Name};
use crate::protocol::{BusFrame, Request};
use crate::wire::link::Failure;
use crate::wire::spool::{EntryId, Objection};
use crate::wire::{Address, Damage, Family, NodeId};

/// A device on some bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StationId {
    pub family: Family,
    pub address: Address,
}

impl fmt::Display for StationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.address.text(self.family))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PortEvent {
    /// An intact frame. `station` is the one addressed, or the one that a reply is taken to come from.
    Frame {
        direction: Direction,
        station: Option<StationId>,
        /// What the port calls that station, if it renumbers it. `frame` has the plant's number, and `bytes` this one.
        own_number: Option<Address>,
        frame: BusFrame,
        bytes: Vec<u8>,
    },
    /// A converter has taken or made a request or a reply, on either of its buses. No line has carried it yet.
    Converted {
        direction: Direction,
        station: StationId,
        frame: BusFrame,
    },
    /// `bytes` are given for a damaged frame, which has no [`Self::Frame`] event.
    Dropped {
        reason: FrameDrop,
        station: Option<StationId>,
        /// Given where a client or a peer is refused.
        sender: Option<Sender>,
        bytes: Vec<u8>,
    },
    /// Bytes that are no frame, and that the framer has not kept.
    Skipped(Vec<u8>),
    /// A request heard on this port has ended. `peer` is `None` if it stayed on this node, or was abandoned.
    Transaction {
        station: StationId,
        peer: Option<Name>,
        ending: Ending,
        took: Duration,
    },
    /// A station has replied to a request that was heard on this port. `refusal` is the reply, if it is one.
    Replied {
        station: StationId,
        request: Request,
        refusal: Option<Vec<u8>>,
    },
    /// A write has ended that was heard on this port, which has `log_writes`.
    Written(Box<Write>, Fate),
    /// This node has asked a device on this port. A probe that meets silence is not reported.
    Asked {
        station: StationId,
        /// The peer whose request it was.
        asker: Option<NodeId>,
        ending: Ending,
    },
    /// A device on this port has given no valid reply to `farbus read`, `write` or `scan`.
    OperatorUnanswered {
        station: StationId,
        /// The peer at which that command runs.
        asker: Option<NodeId>,
    },
    /// A master has asked for a station that is not routed away from this port.
    Unrouted {
        station: StationId,
        outcome: LocalOutcome,
    },
    /// A device stayed silent through all repeats. Reported on its port, and on the master's.
    WireLinkFail {
        station: StationId,
    },
    /// A gateway has answered that it cannot reach the station. Reported like [`Self::WireLinkFail`].
    Unreached {
        station: StationId,
    },
    /// A request for a live station will die during the `wait` for a dead one.
    HeldUp {
        dead: StationId,
        wait: Duration,
    },
    /// A SLAVE+ write now waits for the operator.
    SetAside {
        entry: EntryId,
        station: StationId,
        objection: Objection,
    },
    Master(MasterTrouble),
    /// A read on a port with `cache`: the age of its answer, or why it goes through.
    CacheRead {
        station: StationId,
        result: Result<Duration, CacheMiss>,
    },
    /// A read that has waited for a new pass of its station has been answered from that.
    CacheCaughtUp {
        age: Duration,
    },
    /// A site watches as many reads as it can.
    CacheFull,
}

/// Who has sent a frame that did not come from the port's own line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sender {
    Client(IpAddr),
    Peer(Name),
}

impl fmt::Display for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Client(address) => address.to_canonical().fmt(f),
            Self::Peer(name) => write!(f, "peer {name}"),
        }
    }
}

/// The variant's name is the metric's `result`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, strum::IntoStaticStr, strum::EnumIter)]
#[strum(serialize_all = "snake_case")]
pub enum CacheMiss {
    #[error("it is not watched yet")]
    #[strum(serialize = "miss")]
    NotWatched,
    #[error("the site has reported no value for it")]
    NoValue,
    #[error("its answer is older than `cache`")]
    Stale,
    #[error("its answer is older than a write")]
    Written,
    #[error("its answer is older than one that the master has had")]
    Behind,
    #[error("it is in `cache_except`")]
    Excluded,
    #[error("it is no read of plain values")]
    Uncacheable,
    #[error("the node watches as many reads as it can")]
    Full,
}

/// Whether a device on the master's own line has answered it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LocalOutcome {
    Answered,
    Unanswered,
}

/// What is wrong with the master on a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MasterTrouble {
    /// It went on to another request or send after this long, which is less than the config says.
    Hasty { waited: Duration, configured: Duration },
    /// A whole series was not what the config says. Without the keys, `suppress` stands for them.
    Disagrees { measured: MasterMeasurement, configured: Option<MasterTiming> },
    /// A reply came this long after the first send, when the master had stopped listening.
    ReplyTooLate { took: Duration },
    /// Requests for this line find no pause between its polls.
    NoPause,
}

/// The last series that a master sent in vain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MasterMeasurement {
    /// `None` for a master that does not resend.
    pub timeout: Option<Duration>,
    pub sends: u8,
}

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The device answered, if only with a NAK.
    Answered,
    /// It was passed on, and calls for no answer.
    Delivered,
    /// The master gave up before the reply, and went on to something else.
    Abandoned,
    Failed(Failure),
}

/// Why a frame went no further. The variant's name is the metric's `reason`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error, strum::IntoStaticStr, strum::EnumIter)]
#[strum(serialize_all = "snake_case")]
pub enum FrameDrop {
    #[error("its checksum does not match")]
    BadCrc,
    #[error("it is not a valid frame")]
    Malformed,
    #[error("it is longer than the protocol allows")]
    TooLong,
    #[error("it repeats a request that is still open")]
    Suppressed,
    #[error("it answers a request that is no longer open")]
    LateReply,
    #[error("it does not fit the request that is open")]
    WrongReply,
    #[error("it outlived `suppress`, or its master's last send")]
    Expired,
    #[error("a newer request replaced it")]
    Overtaken,
    #[error("no port or peer has its station")]
    NoRoute,
    #[error("too many requests are waiting")]
    Busy,
    #[error("the station's port is down")]
    PortDown,
    #[error("a node, a port or a connection restarted, so it may or may not have run")]
    Interrupted,
    #[error("it is not a read, and the port has `read_only`")]
    ReadOnly,
    #[error("its sender is not in `allow`")]
    NotAllowed,
    #[error("SLAVE+ carries only writes to a PCD's media")]
    NotStorable,
    #[error("the spool is full")]
    SpoolFull,
    #[error("the spool cannot be written")]
    SpoolFailed,
    #[error("the speed change would strand the module")]
    SpeedChange,
    #[error("it is the echo of this node's own frame")]
    Echo,
    #[error("it is noise: bytes that start no frame")]
    Noise,
    #[error("its station does not answer, and more requests wait for it")]
    StationDown,
    #[error("it is not a read, and its peer has `read_only`")]
    PeerReadOnly,
    #[error("its sender's address is not routed to the peer that it came from")]
    WrongSender,
    #[error("too many clients are connected, so the one that was silent longest was cut off")]
    TooManyClients,
    #[error("it came while the node was not running, and its master may have given it up")]
    Stale,
    #[error("no client is connected that it could be for")]
    NoClient,
    #[error("it has a number that this port's `renumber` has replaced")]
    Renumbered,
    #[error("the converter does not know its function")]
    UnknownFunction,
    #[error("it writes half of a PCD's register, or runs past the last address")]
    BadAddress,
    #[error("its count or value does not fit a telegram")]
    BadValue,
    #[error("its PCD has no route, or is at another site than the one that asks")]
    NoPcd,
    #[error("it can have only one master, and the site is serving the other centre")]
    OtherCentre,
}

impl FrameDrop {
    pub fn is_damage(self) -> bool {
        matches!(self, Self::BadCrc | Self::Malformed | Self::TooLong | Self::Noise)
    }
}

impl From<Damage> for FrameDrop {
    fn from(damage: Damage) -> Self {
        match damage {
            Damage::BadCrc => Self::BadCrc,
            Damage::Malformed => Self::Malformed,
            Damage::TooLong => Self::TooLong,
        }
    }
}
