//! Ether-S-Bus: one telegram in a UDP datagram, with a sequence number.

use super::{CRC_LEN, Telegram, checked, with_crc};
use crate::wire::Damage;

pub const DEFAULT_PORT: u16 = 5050;
/// Length, version, protocol type and sequence.
const HEADER_LEN: usize = 8;

/// Chosen by the client and echoed by the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sequence(pub u16);

impl Sequence {
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub sequence: Sequence,
    pub telegram: Telegram,
}

impl Datagram {
    pub fn parse(bytes: &[u8]) -> Result<Self, Damage> {
        let stated = bytes.first_chunk().map(|length| u32::from_be_bytes(*length) as usize);
        if stated != Some(bytes.len()) {
            return Err(Damage::Malformed);
        }
        let &[_, _, _, _, _version, 0, high, low, ref attributed @ ..] = checked(bytes).ok_or(Damage::BadCrc)? else {
            return Err(Damage::Malformed);
        };
        let telegram = Telegram::parse(attributed).ok_or(Damage::Malformed)?;
        Ok(Self { sequence: Sequence(u16::from_be_bytes([high, low])), telegram })
    }

    pub fn emit(&self) -> Vec<u8> {
        // As on real networks: Saia's tool sends version 1, and PCDs answer with 0.
        let version = u8::from(matches!(self.telegram, Telegram::Command(_)));
        let mut attributed = Vec::new();
        self.telegram.emit(&mut attributed);
        let length = (HEADER_LEN + attributed.len() + CRC_LEN) as u32;
        with_crc([&length.to_be_bytes()[..], &[version, 0], &self.sequence.0.to_be_bytes(), &attributed].concat())
    }
}
