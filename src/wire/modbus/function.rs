//! The public functions: how long their messages are, and what they do.

use std::borrow::Cow;

use super::EXCEPTION;

pub const DIAGNOSTICS: u8 = 0x08;
const ENCAPSULATED: u8 = 0x2B;
const DEVICE_IDENTIFICATION: u8 = 0x0E;
const ENCAPSULATED_EXCEPTION: u8 = ENCAPSULATED | EXCEPTION;

/// The length of a message, from its unit to the end of its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    Known(usize),
    /// A byte that is still to come will tell.
    NotYet,
    /// Nothing in the message tells.
    Unknown,
}

/// `fixed` bytes, and as many more as the byte at `offset` says.
fn counted(start: &[u8], offset: usize, fixed: usize) -> Length {
    start.get(offset).map_or(Length::NotYet, |&count| Length::Known(fixed + usize::from(count)))
}

/// Of the request that begins with `start`.
pub fn request_len(start: &[u8]) -> Length {
    match *start {
        [] | [_] | [_, DIAGNOSTICS | ENCAPSULATED] | [_, DIAGNOSTICS, _] => Length::NotYet,
        // "Return query data" takes any amount.
        [_, DIAGNOSTICS, 0, 0, ..] => Length::Unknown,
        [_, 0x01..=0x06 | DIAGNOSTICS, ..] => Length::Known(6),
        [_, 0x07 | 0x0B | 0x0C | 0x11, ..] => Length::Known(2),
        [_, 0x0F | 0x10, ..] => counted(start, 6, 7),
        [_, 0x14 | 0x15, ..] => counted(start, 2, 3),
        [_, 0x16, ..] => Length::Known(8),
        [_, 0x17, ..] => counted(start, 10, 11),
        [_, 0x18, ..] => Length::Known(4),
        [_, ENCAPSULATED, DEVICE_IDENTIFICATION, ..] => Length::Known(5),
        _ => Length::Unknown,
    }
}

/// Of the reply that begins with `start`.
pub fn reply_len(start: &[u8]) -> Length {
    match *start {
        [_, ENCAPSULATED_EXCEPTION] => Length::NotYet,
        // Some devices repeat the interface's type ahead of the code. No exception has that type's number.
        [_, ENCAPSULATED_EXCEPTION, DEVICE_IDENTIFICATION, ..] => Length::Known(4),
        [_, 0x07 | EXCEPTION..=0xFF, ..] => Length::Known(3),
        [_, 0x01..=0x04 | 0x0C | 0x11 | 0x17, ..] => counted(start, 2, 3),
        [_, 0x0B | 0x0F | 0x10, ..] => Length::Known(6),
        [_, 0x18, high, low, ..] => Length::Known(4 + usize::from(u16::from_be_bytes([high, low]))),
        [_, 0x18, ..] => Length::NotYet,
        [_, ENCAPSULATED, DEVICE_IDENTIFICATION, ..] => identification_len(start).map_or(Length::NotYet, Length::Known),
        _ => request_len(start),
    }
}

/// A header that counts the objects, each of which is an id, a length and that many bytes.
fn identification_len(start: &[u8]) -> Option<usize> {
    (0..*start.get(7)?).try_fold(8, |len, _| Some(len + 2 + usize::from(*start.get(len + 1)?)))
}

/// Some devices empty a queue when it is read, so `18` is not among these.
pub fn is_read(function: u8) -> bool {
    matches!(function, 0x01..=0x04 | 0x07 | 0x0B | 0x0C | 0x11 | 0x14 | ENCAPSULATED)
}

/// The sub-functions of diagnostics that return the request's data, the diagnostic register or a counter.
pub fn is_reading_diagnostic(request: &[u8]) -> bool {
    matches!(*request, [_, DIAGNOSTICS, 0, 0, ..] | [_, DIAGNOSTICS, 0, 0x02 | 0x0B..=0x12, _, _])
}

pub fn may_be_copied(request: &[u8]) -> bool {
    match *request {
        // Three bytes of bits, from an address that begins with 03.
        [_, 0x01 | 0x02, 0x03, _, 0, 17..=24] => true,
        // The reply's first data can be the request's CRC.
        [_, 0x07 | 0x0B | 0x0C | 0x11] => true,
        [_, 0x01..=0x04 | 0x07 | 0x0B | 0x0C | 0x0F..=0x11 | 0x14 | 0x17 | 0x18, ..] => false,
        [_, ENCAPSULATED, DEVICE_IDENTIFICATION, ..] => false,
        _ => true,
    }
}

/// Whether the reply's data begins with the request's address.
pub fn repeats_address(function: u8) -> bool {
    matches!(function, 0x05 | 0x06 | 0x0F | 0x10 | 0x16)
}

pub fn name(function: u8) -> Cow<'static, str> {
    Cow::Borrowed(match function {
        0x01 => "read coils",
        0x02 => "read discrete inputs",
        0x03 => "read holding registers",
        0x04 => "read input registers",
        0x05 => "write coil",
        0x06 => "write register",
        0x07 => "read exception status",
        DIAGNOSTICS => "diagnostics",
        0x0B => "get event counter",
        0x0C => "get event log",
        0x0F => "write coils",
        0x10 => "write registers",
        0x11 => "report server id",
        0x14 => "read file record",
        0x15 => "write file record",
        0x16 => "mask write register",
        0x17 => "write and read registers",
        0x18 => "read FIFO queue",
        ENCAPSULATED => "device identification or other interface",
        _ => return format!("function {function:02X}").into(),
    })
}
