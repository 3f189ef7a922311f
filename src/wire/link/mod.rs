//! The link packet, in two layers; `docs/maintainers/link-format.md` has the bytes.
//!
//! A [`Header`] and a seal cover one hop. Inside is a [`Message`] that goes from end to
//! end, behind a [`Relayed`] prefix if the two ends are not neighbours.

mod abilities;
mod header;
pub mod management;
mod message;
pub mod note;
mod request;

pub use abilities::{Abilities, Feature, Features, Release};
pub use header::{Advice, Header, Kind, Relayed, append_crc, strip_crc};
pub use message::{Epoch, HealthReport, Message, Pairing, Signal, Stamp};
pub use request::{
    Class, Dated, Deadline, Failure, Lane, MasterTag, Outcome, Reply, Request, RequestId, SendNumber, Target, WriteId,
};

pub const VERSION: u8 = 1;
/// The most that a request or an answer carries for its bus.
pub const MAX_PAYLOAD: usize = 1040;
/// The longest packet, sealed. It fits the smallest IPv6 MTU.
pub const MAX_PACKET: usize = MAX_PAYLOAD + 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("the packet is malformed")]
    Malformed,
    #[error("the packet has another format version")]
    Version,
}
