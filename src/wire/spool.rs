//! The records of a spool file.
//!
//! Each stands alone between two zeros with its own version and CRC-32, so damage
//! anywhere in the file costs the record that it hits and no other.
//!
//! A variant's place in its enum is its tag on the disk, so new variants go at the end.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::codec::{self, Decode, Encode};
use super::link::WriteId;
use super::sbus::{Command, Station};

pub const VERSION: u8 = 1;

/// An entry's place in its spool, and the number by which the operator names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode, Serialize, Deserialize)]
pub struct EntryId(pub u64);

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Seconds since 1970, by a clock that may be wrong. It is shown, and decides only whether a write that comes just
/// after a restart is the resend of a stored one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct WallTime(pub u64);

impl From<SystemTime> for WallTime {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs())
    }
}

impl WallTime {
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_secs(self.0.saturating_sub(earlier.0))
    }
}

/// Why an entry waits for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
pub enum Objection {
    #[strum(to_string = "the device refused it with NAK code {0}")]
    Refused(u16),
    #[strum(to_string = "it would set the clock to a time that has passed")]
    StaleClock,
    #[strum(to_string = "the record of its delivery was damaged, so it may have run")]
    FateUnknown,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    pub id: WriteId,
    pub stored_at: WallTime,
    pub command: Command,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Stored(EntryId, Write),
    Changed(EntryId, Change),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Change {
    Delivered,
    SetAside(Objection),
    Dropped,
    /// Back to the end of the queue, as a write that the receiver has not seen.
    Retried(EntryId, WriteId),
}

#[derive(Encode, Decode)]
enum Stored {
    Write { entry: EntryId, id: WriteId, at: WallTime, station: u8, body: Vec<u8> },
    Change(EntryId, Change),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("a record is damaged")]
    Damaged,
    #[error("it has format version {0}, and this release reads only version {VERSION}")]
    Version(u8),
}

impl Record {
    pub fn emit(&self) -> Vec<u8> {
        let stored = match self {
            Self::Stored(entry, Write { id, stored_at, command }) => Stored::Write {
                entry: *entry,
                id: *id,
                at: *stored_at,
                station: command.station().0,
                body: command.body().to_vec(),
            },
            Self::Changed(entry, change) => Stored::Change(*entry, *change),
        };
        let mut plain = vec![VERSION];
        codec::put(&mut plain, stored);
        plain.extend(codec::crc32(&[&plain]));
        // Not `encode_vec_including_sentinels`: it pads long records with a third zero, which reads as a hole.
        [&[0], &cobs::encode_vec(&plain)[..], &[0]].concat()
    }

    /// Every record of a file, in order.
    pub fn parse_all(file: &[u8]) -> impl Iterator<Item = Result<Self, Unreadable>> {
        file.split(|&byte| byte == 0).filter(|encoded| !encoded.is_empty()).map(Self::parse)
    }

    fn parse(encoded: &[u8]) -> Result<Self, Unreadable> {
        let plain = cobs::decode_vec(encoded).map_err(|_| Unreadable::Damaged)?;
        let checked = plain.split_last_chunk().filter(|(content, crc)| codec::crc32(&[content]) == **crc);
        let stored = match checked {
            Some(([VERSION, content @ ..], _)) => codec::whole(content).ok_or(Unreadable::Damaged)?,
            Some(([version, ..], _)) => return Err(Unreadable::Version(*version)),
            _ => return Err(Unreadable::Damaged),
        };
        Ok(match stored {
            Stored::Write { entry, id, at, station, body } => {
                let command = Command::new(Station(station), &body).ok_or(Unreadable::Damaged)?;
                Self::Stored(entry, Write { id, stored_at: at, command })
            }
            Stored::Change(entry, change) => Self::Changed(entry, change),
        })
    }
}
