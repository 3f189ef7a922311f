//! How long each command is, and how long its answer.
//!
//! S-Bus has no length field, and a matching CRC is no end mark: the CRC starts
//! from zero, so a frame still checks with zeros added or a trailing zero cut.

use super::Reply;

pub const READ_STATION_NUMBER: u8 = 0x1D;

/// Whether bytes from a real PCD or the vendor back a table row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// The frame ends at its last byte, and any other length is an error.
    Verified,
    /// The frame ends at silence; the table only breaks ties.
    Unverified,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Ack,
    Bytes(usize),
    /// A length byte, then that many.
    Prefixed,
    Unknown,
}

/// The answer that a command calls for. A NAK can replace any answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expected {
    pub shape: Shape,
    pub evidence: Evidence,
}

impl Expected {
    /// The length of a data answer that starts with `data`, as far as the table tells.
    pub fn data_len(self, data: &[u8]) -> Option<usize> {
        match self.shape {
            Shape::Bytes(len) => Some(len),
            Shape::Prefixed => Some(1 + usize::from(data.first().copied().unwrap_or(0))),
            Shape::Ack | Shape::Unknown => None,
        }
    }

    /// Whether `reply` could be the answer.
    pub fn admits(self, reply: &Reply) -> bool {
        match reply {
            _ if self.evidence == Evidence::Unverified => true,
            Reply::Nak(_) => true,
            Reply::Ack => self.shape == Shape::Ack,
            Reply::Data(data) => self.data_len(data) == Some(data.len()),
        }
    }
}

#[derive(Clone, Copy)]
enum Arguments {
    Fixed(usize),
    /// The first argument is w, and there are w + 2 in all.
    Counted,
}

#[derive(Clone, Copy)]
enum Answer {
    Ack,
    Fixed(usize),
    /// This many bytes for each item; the first argument is the count less one.
    PerItem(usize),
    Bits,
    /// Four bytes for each item; the second argument is the count less one.
    EepromWords,
    Prefixed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    Read,
    Write,
}

struct Row(&'static str, Effect, Arguments, Answer, Evidence);

#[rustfmt::skip]
fn row(code: u8) -> Option<Row> {
    use {Answer::*, Arguments::{Counted, Fixed as Args}, Effect::*, Evidence::*};
    Some(match code {
        0x00 | 0x06 | 0x07 => Row("read words",              Read,  Args(3), PerItem(4),  Verified),
        0x02 | 0x03 | 0x05 => Row("read bits",               Read,  Args(3), Bits,        Verified),
        0x01               => Row("read display register",   Read,  Args(0), Fixed(4),    Verified),
        0x04               => Row("read clock",              Read,  Args(0), Fixed(8),    Verified),
        0x0A | 0x0E | 0x0F => Row("write words",             Write, Counted, Ack,         Verified),
        0x0B | 0x0D        => Row("write bits",              Write, Counted, Ack,         Verified),
        0x0C               => Row("write clock",             Write, Args(8), Ack,         Verified),
        0x13               => Row("mixed reads and writes",  Write, Counted, Prefixed,    Unverified),
        0x14..=0x1B        => Row("read CPU status",         Read,  Args(0), Fixed(1),    Verified),
        0x1D               => Row("read station number",     Read,  Args(0), Fixed(1),    Unverified),
        0x1E               => Row("read user memory",        Read,  Args(4), PerItem(4),  Verified),
        0x1F               => Row("read program lines",      Read,  Args(4), PerItem(4),  Unverified),
        0x20               => Row("read version",            Read,  Args(0), Fixed(9),    Verified),
        0x23               => Row("write user memory",       Write, Counted, Ack,         Unverified),
        0x2F | 0x39        => Row("run, stop or restart",    Write, Args(0), Ack,         Verified),
        0x30 | 0x44 | 0x6B => Row("run, stop or restart",    Write, Args(0), Ack,         Unverified),
        0x46               => Row("read status",             Read,  Args(0), Fixed(1),    Verified),
        0x47               => Row("read bytes",              Read,  Args(4), PerItem(1),  Verified),
        0x48               => Row("read status",             Read,  Args(0), Fixed(26),   Verified),
        0x49               => Row("read status",             Read,  Args(0), Fixed(2),    Verified),
        0x4A | 0x9D        => Row("read status",             Read,  Args(0), Fixed(3),    Verified),
        0x4B               => Row("read status",             Read,  Args(0), Fixed(5),    Verified),
        0x51               => Row("write bytes",             Write, Counted, Ack,         Verified),
        0x96               => Row("read data block",         Read,  Args(5), PerItem(4),  Unverified),
        0x97               => Row("write data block",        Write, Counted, Ack,         Unverified),
        0x9B               => Row("read block addresses",    Read,  Args(4), PerItem(3),  Verified),
        0x9C               => Row("read block sizes",        Read,  Args(4), PerItem(3),  Verified),
        0x9F               => Row("read DBX",                Read,  Args(6), PerItem(4),  Verified),
        0xA1               => Row("read EEPROM registers",   Read,  Counted, EepromWords, Verified),
        0xAB               => Row("read system information", Read,  Counted, Prefixed,    Verified),
        _ => return None,
    })
}

pub fn meaning(code: u8) -> Option<&'static str> {
    row(code).map(|Row(meaning, ..)| meaning)
}

pub fn is_read(code: u8) -> bool {
    row(code).is_some_and(|Row(_, effect, ..)| effect == Effect::Read)
}

pub fn evidence(code: u8) -> Evidence {
    row(code).map_or(Evidence::Unverified, |Row(.., evidence)| evidence)
}

/// The length of the body that starts with these bytes, or its least length while the
/// count has not arrived. `None` for an unknown code.
pub fn body_len(start: &[u8]) -> Option<usize> {
    let Row(_, _, arguments, ..) = row(*start.first()?)?;
    Some(match arguments {
        Arguments::Fixed(count) => 1 + count,
        Arguments::Counted => 3 + usize::from(start.get(1).copied().unwrap_or(0)),
    })
}

pub fn expected(body: &[u8]) -> Expected {
    let Some(Row(_, _, _, answer, mut evidence)) = body.first().copied().and_then(row) else {
        return Expected { shape: Shape::Unknown, evidence: Evidence::Unverified };
    };
    let count = |index: usize| 1 + usize::from(body.get(index).copied().unwrap_or(0));
    // Block addresses and sizes have been seen only one at a time.
    if matches!(answer, Answer::PerItem(3)) && count(1) > 1 {
        evidence = Evidence::Unverified;
    }
    let shape = match answer {
        Answer::Ack => Shape::Ack,
        Answer::Fixed(len) => Shape::Bytes(len),
        Answer::PerItem(size) => Shape::Bytes(size * count(1)),
        Answer::Bits => Shape::Bytes(count(1).div_ceil(8)),
        Answer::EepromWords => Shape::Bytes(4 * count(2)),
        Answer::Prefixed => Shape::Prefixed,
    };
    Expected { shape, evidence }
}
