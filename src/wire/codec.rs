//! The only place that calls bincode, and the CRC-32 that guards what it encodes.
//!
//! bincode is no longer maintained, so the formats built on it are pinned by
//! golden bytes in the tests and could be carried on by any other encoder.

use bincode::config::{self, Config};
pub use bincode::{Decode, Encode};

const CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);

/// Without a limit, a forged length field makes the decoder allocate until the process aborts.
const MEMORY_LIMIT: usize = 4096;

fn format() -> impl Config {
    config::standard().with_big_endian().with_limit::<MEMORY_LIMIT>()
}

pub fn put(out: &mut Vec<u8>, value: impl Encode) {
    bincode::encode_into_std_write(value, out, format()).expect("writing to a Vec cannot fail");
}

/// Decodes one value and moves `input` past it.
pub fn take<T: Decode<()>>(input: &mut &[u8]) -> Option<T> {
    let (value, used) = bincode::decode_from_slice(input, format()).ok()?;
    *input = input.get(used..)?;
    Some(value)
}

/// Decodes one value that must fill `input`.
pub fn whole<T: Decode<()>>(mut input: &[u8]) -> Option<T> {
    take(&mut input).filter(|_| input.is_empty())
}

/// CRC-32C of the parts, joined.
pub fn crc32(parts: &[&[u8]]) -> [u8; 4] {
    let mut digest = CRC32.digest();
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize().to_be_bytes()
}
