//! How long each command is, and how long its answer.
//!
//! S-Bus has no length field, and a matching CRC is no end mark: the CRC starts
//! from zero, so a frame still checks with zeros added or a trailing zero cut.
//!
//! The codes are those that Wireshark's dissector names.

use super::Reply;

pub const READ_STATION_NUMBER: u8 = 0x1D;
/// In place of a count: the arguments run to the end of the telegram.
const UNCOUNTED: u8 = 0xFF;
/// A read of unknown length with more bytes of arguments than this may be something else.
const MOST_READ_ARGUMENTS: usize = 16;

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
    /// The same, unless w is [`UNCOUNTED`].
    CountedIfShort,
    Unknown,
}

#[derive(Clone, Copy)]
enum ReplyLength {
    Ack,
    Fixed(usize),
    /// This many bytes for each item; the first argument is the count less one.
    PerItem(usize),
    Bits,
    /// Four bytes for each item; the second argument is the count less one.
    EepromWords,
    Prefixed,
    Any,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    Read,
    Write,
    /// A read if all the commands that it holds are.
    Mixed,
    /// Its second argument tells.
    Block,
}

struct Row(&'static str, Effect, Arguments, ReplyLength, Evidence);

#[rustfmt::skip]
fn row(code: u8) -> Option<Row> {
    use {ReplyLength::*, Arguments::{Counted, CountedIfShort, Fixed as Args, Unknown}, Effect::*, Evidence::*};
    Some(match code {
        0x00 | 0x06 | 0x07 => Row("read words",              Read,  Args(3), PerItem(4),  Verified),
        0x02 | 0x03 | 0x05 => Row("read bits",               Read,  Args(3), Bits,        Verified),
        0x01               => Row("read display register",   Read,  Args(0), Fixed(4),    Verified),
        0x04               => Row("read clock",              Read,  Args(0), Fixed(8),    Verified),
        0x0A | 0x0E | 0x0F => Row("write words",             Write, Counted, Ack,         Verified),
        0x0B | 0x0D        => Row("write bits",              Write, Counted, Ack,         Verified),
        0x0C               => Row("write clock",             Write, Args(8), Ack,         Verified),
        0x13               => Row("mixed reads and writes",  Mixed, Counted, Prefixed,    Unverified),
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
        0xA9               => Row("read or write a block",   Block, CountedIfShort, Any,  Unverified),
        0x21               => Row("read text",               Read,  Unknown, Any,         Unverified),
        0x22 | 0x9E        => Row("read program state",      Read,  Unknown, Any,         Unverified),
        0x91               => Row("read hang-up timeout",    Read,  Unknown, Any,         Unverified),
        0xA8               => Row("read system buffer",      Read,  Unknown, Any,         Unverified),
        0xAA               => Row("read diagnostics",        Read,  Unknown, Any,         Unverified),
        _                  => Row(other_write(code)?,        Write, Unknown, Any,         Unverified),
    })
}

/// The commands that change something, and whose lengths are not published.
fn other_write(code: u8) -> Option<&'static str> {
    Some(match code {
        0x24 | 0x6E | 0x70 | 0x72 | 0xAC => "change the program",
        0x25 | 0x75 | 0x9A => "change a text",
        0x28..=0x2E | 0x32..=0x38 | 0x3C..=0x43 | 0x64..=0x6A | 0xA6 => "run, stop or restart",
        0x50 | 0x52 | 0x53 => "write status",
        0x5A..=0x5E => "clear media",
        0x6F => "clear history",
        0x71 | 0x73 | 0x74 | 0x76 | 0x77 => "step through the program",
        0x82..=0x84 => "raise an interrupt",
        0x98 | 0x99 => "make or clear a data block",
        0xA3 => "write EEPROM registers",
        0xA5 | 0xAD => "change flash memory",
        0xA7 => "write system buffer",
        0xAE => "download firmware",
        0xAF => "web server request",
        _ => return None,
    })
}

pub fn meaning(code: u8) -> Option<&'static str> {
    row(code).map(|Row(meaning, ..)| meaning)
}

/// Whether this whole body is known to change nothing.
pub fn is_read(body: &[u8]) -> bool {
    let Some(Row(_, effect, arguments, ..)) = body.first().copied().and_then(row) else { return false };
    let is_whole = match arguments {
        Arguments::Unknown => body.len() <= 1 + MOST_READ_ARGUMENTS,
        _ => body_len(body) == Some(body.len()),
    };
    match (effect, body) {
        _ if !is_whole => false,
        (Effect::Read, _) => true,
        (Effect::Mixed, [_, _, parts @ ..]) => are_media_reads(parts),
        // Start, go on with or abort a read stream; read bytes, a block's size or the list of blocks.
        (Effect::Block, [_, _, 0x10 | 0x11 | 0x17 | 0x18 | 0x21 | 0x22, ..]) => true,
        _ => false,
    }
}

/// Each part is its length less one, and a body.
fn are_media_reads(mut parts: &[u8]) -> bool {
    while let Some((&count, rest)) = parts.split_first() {
        match rest.split_at_checked(1 + usize::from(count)) {
            Some((body @ [0x00..=0x07 | 0x96, ..], rest)) if is_read(body) => parts = rest,
            _ => return false,
        }
    }
    true
}

pub fn evidence(code: u8) -> Evidence {
    row(code).map_or(Evidence::Unverified, |Row(.., evidence)| evidence)
}

/// The length of the body that starts with these bytes, or its least length while the
/// count has not arrived. `None` if the table cannot tell.
pub fn body_len(start: &[u8]) -> Option<usize> {
    let Row(_, _, arguments, ..) = row(*start.first()?)?;
    Some(match arguments {
        Arguments::Fixed(count) => 1 + count,
        Arguments::CountedIfShort if start.get(1) == Some(&UNCOUNTED) => return None,
        Arguments::Counted | Arguments::CountedIfShort => 3 + usize::from(start.get(1).copied().unwrap_or(0)),
        Arguments::Unknown => return None,
    })
}

pub fn expected(body: &[u8]) -> Expected {
    let Some(Row(_, _, _, answer, mut evidence)) = body.first().copied().and_then(row) else {
        return Expected { shape: Shape::Unknown, evidence: Evidence::Unverified };
    };
    let count = |index: usize| 1 + usize::from(body.get(index).copied().unwrap_or(0));
    // Block addresses and sizes have been seen only one at a time.
    if matches!(answer, ReplyLength::PerItem(3)) && count(1) > 1 {
        evidence = Evidence::Unverified;
    }
    let shape = match answer {
        ReplyLength::Ack => Shape::Ack,
        ReplyLength::Fixed(len) => Shape::Bytes(len),
        ReplyLength::PerItem(size) => Shape::Bytes(size * count(1)),
        ReplyLength::Bits => Shape::Bytes(count(1).div_ceil(8)),
        ReplyLength::EepromWords => Shape::Bytes(4 * count(2)),
        ReplyLength::Prefixed => Shape::Prefixed,
        ReplyLength::Any => Shape::Unknown,
    };
    Expected { shape, evidence }
}
