//! What a spool file is called, and what is in it: a line that names the port, then records.

use std::path::{Path, PathBuf};

use crate::config::Name;
use crate::engine::spool::Contents;
use crate::wire::spool::{Record, Unreadable};

pub const EXTENSION: &str = "spool";
const HEADING: &str = "farbus spool of port ";
/// Leaves room for a checksum and any extension in the 255 bytes of a file name.
const MAX_STEM: usize = 200;

/// The port's name is percent-encoded. One that gets too long is cut, and told apart by a checksum.
pub fn path(state_dir: &Path, port: &Name) -> PathBuf {
    const CRC: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_XZ);
    let encode = |byte: u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'_' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let mut stem: String = port.as_str().bytes().map(encode).collect();
    if stem.len() > MAX_STEM {
        stem = format!("{}~{:016x}", &stem[..MAX_STEM], CRC.checksum(port.as_str().as_bytes()));
    }
    state_dir.join(stem).with_extension(EXTENSION)
}

/// A whole file, without history.
pub fn emit(port: &Name, contents: &Contents) -> Vec<u8> {
    let records = contents.records().flat_map(|record| record.emit());
    format!("{HEADING}{port}\n").into_bytes().into_iter().chain(records).collect()
}

/// All that can be made of a file.
#[derive(Debug, Default)]
pub struct Reading {
    /// The port that its first line names.
    pub port: Option<Name>,
    pub contents: Contents,
    pub records: usize,
    pub damaged: usize,
}

impl Reading {
    /// Fails only for a later format version.
    pub fn parse(file: &[u8]) -> Result<Self, Unreadable> {
        let (port, body) = heading(file).map_or((None, file), |(port, body)| (Some(port), body));
        let mut reading = Self { port, ..Self::default() };
        // Two zeros meet only between records, so one that damage has cut in two still counts once.
        for piece in body.chunk_by(|a, b| (*a, *b) != (0, 0)) {
            let mut damaged = false;
            for record in Record::parse_all(piece) {
                match record {
                    Ok(record) => {
                        reading.contents.apply(record);
                        reading.records += 1;
                    }
                    Err(Unreadable::Damaged) => damaged = true,
                    Err(version @ Unreadable::Version(_)) => return Err(version),
                }
            }
            reading.damaged += usize::from(damaged);
        }
        // A block that never reached the disk reads as zeros, and may have held whole records.
        let has_hole = body.windows(3).any(|bytes| bytes == [0; 3]);
        let cut_after_opening_zero = body == [0] || body.ends_with(&[0, 0]);
        if has_hole || cut_after_opening_zero {
            reading.damaged = reading.damaged.max(1);
        }
        Ok(reading)
    }
}

fn heading(file: &[u8]) -> Option<(Name, &[u8])> {
    let rest = file.strip_prefix(HEADING.as_bytes())?;
    let end = rest.iter().position(|&byte| byte == b'\n')?;
    Some((str::from_utf8(&rest[..end]).ok()?.parse().ok()?, &rest[end + 1..]))
}
