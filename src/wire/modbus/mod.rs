//! Modbus: requests and replies, and their framing on a serial line and over TCP.

pub mod ascii;
pub mod data;
mod function;
pub mod rtu;
mod side;
pub mod tcp;

use std::fmt;

use super::Address;
use data::Operation;
use function::Length;

/// The unit and the longest PDU.
pub const MAX_MESSAGE: usize = 254;
/// Added to the function in a reply that refuses.
const EXCEPTION: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Unit(pub u8);

impl Unit {
    pub const BROADCAST: Self = Self(0);
}

impl From<Unit> for Address {
    fn from(unit: Unit) -> Self {
        unit.0.into()
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::BROADCAST => f.write_str("broadcast"),
            Self(unit) => write!(f, "unit {unit}"),
        }
    }
}

/// The function that a request asks for, or that a reply answers.
pub(crate) fn function_of(message: &[u8]) -> Option<u8> {
    message.get(1).map(|function| function & !EXCEPTION)
}

/// What a master sends: a unit, a function and its data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request(Vec<u8>);

impl Request {
    pub fn parse(message: &[u8]) -> Option<Self> {
        matches!(message, [_, 1..EXCEPTION, ..] if message.len() <= MAX_MESSAGE).then(|| Self(message.to_vec()))
    }

    pub fn new(unit: Unit, pdu: &[u8]) -> Option<Self> {
        Self::parse(&[&[unit.0], pdu].concat())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn unit(&self) -> Unit {
        Unit(self.0[0])
    }

    pub fn function(&self) -> u8 {
        self.0[1]
    }

    pub fn data(&self) -> &[u8] {
        &self.0[2..]
    }

    /// Whether its function only ever reads. A request that is longer than its function allows
    /// is not: a device would end the frame early, and could take the rest for a write.
    pub fn is_read(&self) -> bool {
        function::is_read(self.function()) && function::request_len(&self.0) == Length::Known(self.0.len())
    }

    /// Whether it is known to change nothing: it is a read, or a diagnostic that only returns something.
    pub(crate) fn changes_nothing(&self) -> bool {
        self.is_read() || function::is_reading_diagnostic(&self.0) && !self.hides_a_write()
    }

    /// Whether a device that ends this request early could find a write in the rest. The CRC of such a
    /// write is in the data too, or is the one that ends the whole frame.
    fn hides_a_write(&self) -> bool {
        (2..self.0.len()).map(|start| &self.0[start..]).any(|rest| match function::request_len(rest) {
            Length::Known(len) if len <= rest.len() && !function::is_read(rest[1]) => {
                rest.get(..len + rtu::CRC_LEN).is_none_or(|frame| rtu::checked(frame).is_some())
            }
            _ => false,
        })
    }

    /// "Force listen only" is obeyed without a word.
    pub fn silences_device(&self) -> bool {
        matches!(self.0[1..], [function::DIAGNOSTICS, 0, 4, ..])
    }

    /// Whether the reply may begin with the very bytes of the request and its CRC, as it may for any unknown function.
    pub fn may_be_copied(&self) -> bool {
        self.unit() != Unit::BROADCAST && function::may_be_copied(&self.0)
    }

    /// The reply with this PDU.
    pub fn reply(&self, pdu: &[u8]) -> Option<Reply> {
        Reply::parse(&[&self.0[..1], pdu].concat())
    }

    pub fn refusal(&self, exception: Exception) -> Reply {
        Reply(vec![self.unit().0, self.function() | EXCEPTION, exception.0])
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Operation::parse(self) {
            Some(operation) => write!(f, "{}: {operation}", self.unit()),
            None => write!(f, "{}: {}", self.unit(), function::name(self.function())),
        }
    }
}

/// What a device sends. It names its unit and the function, but a read's reply names no address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply(Vec<u8>);

impl Reply {
    pub fn parse(message: &[u8]) -> Option<Self> {
        let is_reply = match *message {
            [0, ..] | [_, EXCEPTION, ..] => false,
            [_, 1..EXCEPTION, ..] | [_, EXCEPTION..=0xFF, _] => true,
            [_, EXCEPTION..=0xFF, ..] => function::reply_len(message) == Length::Known(message.len()),
            _ => false,
        };
        (is_reply && message.len() <= MAX_MESSAGE).then(|| Self(message.to_vec()))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn unit(&self) -> Unit {
        Unit(self.0[0])
    }

    /// The function that it answers.
    pub fn function(&self) -> u8 {
        self.0[1] & !EXCEPTION
    }

    pub fn data(&self) -> &[u8] {
        &self.0[2..]
    }

    pub fn exception(&self) -> Option<Exception> {
        (self.0[1] >= EXCEPTION).then(|| Exception(self.0[self.0.len() - 1]))
    }

    /// A read's size is not compared: Enron Modbus has registers of four bytes, and logs of any length.
    pub fn answers(&self, request: &Request) -> bool {
        let repeats_address = self.exception().is_none() && function::repeats_address(self.function());
        (self.unit(), self.function()) == (request.unit(), request.function())
            && (!repeats_address || self.data().get(..2) == request.data().get(..2))
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.exception() {
            Some(exception) => write!(f, "{}: {exception}", self.unit()),
            None => write!(f, "{}: reply to {}", self.unit(), function::name(self.function())),
        }
    }
}

/// Why a device or a gateway refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exception(pub u8);

impl Exception {
    pub const ILLEGAL_FUNCTION: Self = Self(0x01);
    pub const ILLEGAL_ADDRESS: Self = Self(0x02);
    pub const ILLEGAL_VALUE: Self = Self(0x03);
    pub const DEVICE_FAILURE: Self = Self(0x04);
    pub(crate) const ACCEPTED: Self = Self(0x05);
    pub const BUSY: Self = Self(0x06);
    pub const NO_PATH: Self = Self(0x0A);
    pub const NO_RESPONSE: Self = Self(0x0B);
}

impl fmt::Display for Exception {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match self.0 {
            0x01 => "illegal function",
            0x02 => "illegal data address",
            0x03 => "illegal data value",
            0x04 => "device failure",
            0x05 => "accepted, but it takes long",
            0x06 => "busy",
            0x08 => "memory error",
            0x0A => "the gateway has no path",
            0x0B => "the gateway got no answer",
            code => return write!(f, "exception {code:02X}"),
        };
        write!(f, "exception {:02X} ({meaning})", self.0)
    }
}
