//! What the engine takes and gives for management.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::Name;
use crate::engine::ticket::Ticket;
use crate::wire::NodeId;
use crate::wire::link::management::{ExchangeId, Refusal};
use crate::wire::management::ConfigDigest;

/// The longest request or response: what Noise seals in one message.
pub const MAX_MANAGEMENT_MESSAGE: usize = 65_519;

#[derive(Debug)]
pub enum ManagementInput {
    Ask(Ticket, Name, ManagementRequest),
    /// Nobody waits for the request with this ticket any more.
    Withdraw(Ticket, Name),
    Respond(Received, Vec<u8>),
    /// This node keeps this config, which its managers are to be told.
    Announce(ConfigDigest),
}

#[derive(Clone, Debug)]
pub struct ManagementRequest {
    pub bytes: Vec<u8>,
    /// How long the peer may be down. While it is up, a lossy path gets all the tries that it needs.
    pub patience: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ManagementOutput {
    Progress(Ticket, Progress),
    /// The result of a request. Every request that is not withdrawn gets exactly one.
    Finished(Ticket, Result<Vec<u8>, ManagementFailure>),
    /// A request from the peer with this name, which is marked `manage` and has proved its own key. Each request
    /// comes once.
    Request(Received, Name, Vec<u8>),
    /// A change in a peer that has a key of its own, and does not manage this node.
    Peer(Name, Manageability),
}

/// What is known of whether this node can manage a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Manageability {
    /// It is down, or has not said yet what it can do.
    #[default]
    Down,
    /// Its release cannot be managed.
    TooOld,
    /// Its release can be managed, but says neither whether this node may, nor when its config changes.
    Unannounced,
    /// It would have announced its config if this node managed it.
    Unmanaged,
    Keeps(ConfigDigest),
}

/// Names a request that this node has yet to answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Received {
    pub(crate) from: NodeId,
    pub(super) exchange: ExchangeId,
    /// Tells exchanges with the same id apart, since a manager that has restarted can use an id again.
    pub(super) serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Progress {
    Sent { bytes: usize, of: usize },
    Fetched { bytes: usize, of: usize },
}

/// Why a request has failed. Each message is worded to follow the peer's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum ManagementFailure {
    #[error("is not in the running node's config")]
    NoSuchPeer,
    #[error(
        "has no key of its own, which management needs; give its [[peer]] a `key_file` that no other peer has, \
         at both ends"
    )]
    NoOwnKey,
    #[error("runs a release of farbus that is too old to be managed; upgrade it")]
    TooOld,
    #[error("does not let this node manage it; that takes `manage = true` in its [[peer]] for this node")]
    NotAllowed,
    #[error("has another key for this node; compare the `key_file` of the [[peer]] at both ends")]
    WrongKey,
    #[error("has too many commands under way; try again")]
    Busy,
    #[error("cannot be sent this much; the limit is 64 KiB after compression")]
    TooLarge,
    #[error("is down; `farbus status` shows since when")]
    Down,
    #[error("has stopped answering")]
    Silent,
    #[error("has restarted, or its key has changed, during the command")]
    Interrupted,
}

impl ManagementFailure {
    /// Whether the peer may have got the request all the same.
    pub fn leaves_doubt(self) -> bool {
        matches!(self, Self::Silent | Self::Interrupted)
    }
}

impl From<Refusal> for ManagementFailure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotAllowed => Self::NotAllowed,
            Refusal::WrongKey => Self::WrongKey,
            Refusal::UnknownExchange => Self::Interrupted,
        }
    }
}
