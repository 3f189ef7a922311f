//! Ether-S-Bus: one telegram in a UDP datagram, with a sequence number.

use super::{CRC_LEN, MAX_DATA, Telegram, checked, with_crc};
use crate::wire::Damage;

pub const DEFAULT_PORT: u16 = 5050;
/// Length, version, protocol type and sequence.
const HEADER_LEN: usize = 8;
/// With the attribute and the longest data.
const MAX_LEN: usize = HEADER_LEN + 1 + MAX_DATA + CRC_LEN;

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
        let attributed = self.telegram.attributed();
        let length = (HEADER_LEN + attributed.len() + CRC_LEN) as u32;
        with_crc([&length.to_be_bytes()[..], &[version, 0], &self.sequence.0.to_be_bytes(), &attributed].concat())
    }
}

/// The length of the datagram at the start of `stream`, once all of it is there.
pub(crate) fn first_len(stream: &[u8]) -> Result<Option<usize>, Damage> {
    let Some(length) = stream.first_chunk() else { return Ok(None) };
    match u32::from_be_bytes(*length) as usize {
        ..=HEADER_LEN => Err(Damage::Malformed),
        len @ ..=MAX_LEN => Ok((len <= stream.len()).then_some(len)),
        _ => Err(Damage::TooLong),
    }
}
