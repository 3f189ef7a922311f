//! Codecs, one file per format.
//!
//! Each turns bytes into a checked, typed value and back. None keeps time or
//! decides anything; where a format depends on silence or on what was asked,
//! the caller says so.

pub mod cache;
pub mod channel;
pub(crate) mod codec;
mod compressed;
pub mod dcn;
pub mod dnp3;
mod ids;
pub mod iec101;
pub mod invitation;
pub mod link;
pub mod management;
pub mod marks;
pub mod modbus;
pub mod radio;
pub mod railbus;
pub mod raw;
mod received;
pub mod sbus;
pub mod spool;
pub mod xbee;

pub use ids::{Address, BusId, Family, NodeId};
pub use received::{Buffered, Cut, Found, PartialFrame};

/// Why bytes heard on a bus are not a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("the checksum does not match")]
    BadCrc,
    #[error("the bytes do not form a frame")]
    Malformed,
    #[error("the frame is longer than the protocol allows")]
    TooLong,
}

/// Whether more bytes of the current frame may still come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Ongoing,
    Silent,
}

/// What an unbiased RS-485 pair produces when a driver switches on or off.
pub fn is_stray(byte: u8) -> bool {
    matches!(byte, 0x00 | 0xFF)
}

pub fn only_strays(bytes: &[u8]) -> bool {
    bytes.iter().copied().all(is_stray)
}
