//! Fragments for transparent serial radios.
//!
//! A radio's output marks neither sender nor packet boundary, so each fragment is
//! COBS-encoded between two zeros and names its sender, its receiver and its place.

use super::NodeId;

/// An inverted CRC. A plain one still checks with a zero appended, which is what COBS makes of one
/// flipped bit in the closing delimiter.
const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_GENIBUS);
const LAST: u8 = 0x80;
/// Two zeros, the COBS byte, two node ids, the serial number, the index and the CRC.
pub const OVERHEAD: usize = 11;
/// Up to this size COBS adds exactly one byte.
pub const MAX_FRAGMENT: usize = 256;
pub const MIN_FRAGMENT: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FragmentIndex {
    Inner(u8),
    Last(u8),
}

impl FragmentIndex {
    pub fn index(self) -> u8 {
        let (Self::Inner(index) | Self::Last(index)) = self;
        index
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub from: NodeId,
    pub to: NodeId,
    /// The same in all fragments of one packet.
    pub serial: u8,
    pub place: FragmentIndex,
    pub data: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a radio fragment")]
pub struct DamagedFragment;

impl Fragment {
    /// Cuts a packet into fragments of at most `max_len` bytes on the line.
    pub fn split(from: NodeId, to: NodeId, serial: u8, packet: &[u8], max_len: usize) -> impl Iterator<Item = Self> {
        let chunks = packet.chunks(max_len.clamp(MIN_FRAGMENT, MAX_FRAGMENT) - OVERHEAD);
        let count = chunks.len();
        chunks.zip(0..LAST).map(move |(data, index)| {
            let place =
                if usize::from(index) + 1 == count { FragmentIndex::Last(index) } else { FragmentIndex::Inner(index) };
            Self { from, to, serial, place, data: data.to_vec() }
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let place = match self.place {
            FragmentIndex::Inner(index) => index,
            FragmentIndex::Last(index) => index | LAST,
        };
        let mut plain =
            [&self.from.0.to_be_bytes()[..], &self.to.0.to_be_bytes(), &[self.serial, place], &self.data].concat();
        plain.extend(CRC.checksum(&plain).to_be_bytes());
        cobs::encode_vec_including_sentinels(&plain)
    }

    fn parse(encoded: &[u8]) -> Option<Self> {
        let plain = cobs::decode_vec(encoded).ok()?;
        let (content, crc) = plain.split_last_chunk()?;
        let &[a, b, c, d, serial, place, ref data @ ..] = content else { return None };
        (CRC.checksum(content) == u16::from_be_bytes(*crc)).then(|| Self {
            from: NodeId(u16::from_be_bytes([a, b])),
            to: NodeId(u16::from_be_bytes([c, d])),
            serial,
            place: if place & LAST == 0 { FragmentIndex::Inner(place) } else { FragmentIndex::Last(place & !LAST) },
            data: data.to_vec(),
        })
    }
}

/// Finds fragments in a radio's output, however it is cut up and however long it pauses.
#[derive(Debug, Default)]
pub struct Framer {
    buffer: Vec<u8>,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) -> Vec<Result<Fragment, DamagedFragment>> {
        let mut found = Vec::new();
        for &byte in bytes {
            if byte != 0 {
                self.buffer.push(byte);
            }
            if byte == 0 && !self.buffer.is_empty() || self.buffer.len() > MAX_FRAGMENT {
                found.push(Fragment::parse(&self.buffer).ok_or(DamagedFragment));
                self.buffer.clear();
            }
        }
        found
    }
}

#[deprecated = "renamed"]
pub type Place = FragmentIndex;

#[doc(hidden)]
pub use DamagedFragment as Garbled;
