//! What a node tells a peer of its own trouble, so that the peer can name the cause. No decision depends on it.

use crate::wire::codec::{Decode, Encode};
use crate::wire::{Address, BusId};

/// It needs [`Feature::Notes`](super::Feature::Notes).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Note {
    /// A station that the receiver asks gives no valid reply.
    Station(NotedStation, Hearing),
    Ports {
        all: u16,
        down: u16,
    },
    /// A standby tells its primary how many of its sites it does not reach.
    SitesDown(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub struct NotedStation {
    bus: u16,
    address: u16,
}

impl NotedStation {
    pub fn new(bus: BusId, address: Address) -> Self {
        Self { bus: bus.into(), address: address.0 }
    }

    /// It is `None` for a bus that this release does not know.
    pub fn place(self) -> Option<(BusId, Address)> {
        Some((self.bus.try_into().ok()?, Address(self.address)))
    }
}

/// What a device's port makes of a station that fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Hearing {
    pub heard: Heard,
    pub medium: Medium,
    pub others: OtherStations,
}

/// What has come in place of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Heard {
    Nothing,
    Damaged(Excerpt),
    /// A reply that does not fit the request.
    Wrong,
    Late,
    /// Bytes after the timeout. Some framings cannot read a reply that is no longer due.
    LateOrDamaged,
}

/// How a port reaches its devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Medium {
    Line { baud: u32 },
    SerialServer,
    Network,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum OtherStations {
    /// None on the same port is known to answer.
    NoneAnswers,
    SomeAnswer,
}

/// The first bytes of something that was heard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Excerpt {
    len: u8,
    bytes: [u8; 8],
}

impl Excerpt {
    pub fn of(heard: &[u8]) -> Self {
        let mut excerpt = Self::default();
        let len = heard.len().min(excerpt.bytes.len());
        excerpt.bytes[..len].copy_from_slice(&heard[..len]);
        Self { len: len as u8, ..excerpt }
    }

    pub fn bytes(&self) -> &[u8] {
        self.bytes.get(..self.len.into()).unwrap_or(&self.bytes)
    }
}
