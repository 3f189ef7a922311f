//! The frames between a host and an XBee in API mode.
//!
//! A frame is `7E`, the body's length, the body and a checksum. With AP 2, the bytes `7E`, `7D`,
//! `11` and `13` are escaped everywhere behind the first, so a `7E` always starts a frame.
//!
//! The checksum has only eight bits, so the data needs a check of its own.

use std::fmt;

use super::Damage;

const START: u8 = 0x7E;
const ESCAPE: u8 = 0x7D;
const ESCAPED: [u8; 4] = [START, ESCAPE, 0x11, 0x13];
const FLIP: u8 = 0x20;
/// Stands where Zigbee has a 16-bit address.
const NO_SHORT_ADDRESS: [u8; 2] = [0xFF, 0xFE];
/// The cluster of plain serial data.
const SERIAL_DATA: u16 = 0x0011;
const WAS_ACKNOWLEDGED: u8 = 0x01;
const WAS_BROADCAST: u8 = 0x02;
const DIGIMESH: u8 = 0xC0;
/// Twice what the largest NP needs.
pub const MAX_BODY: usize = 512;
/// The AO with which an XBee 3 gives out packets in the frames of the old 802.15.4 firmware.
pub(crate) const OLD_FORM: u8 = 2;

mod kind {
    pub const COMMAND: u8 = 0x08;
    pub const TRANSMIT: u8 = 0x10;
    pub const OLD_RECEIVED: [u8; 2] = [0x80, 0x81];
    pub const RESPONSE: u8 = 0x88;
    pub const MODEM_STATUS: u8 = 0x8A;
    pub const TRANSMIT_STATUS: u8 = 0x8B;
    pub const RECEIVED: u8 = 0x90;
    pub const RECEIVED_EXPLICIT: u8 = 0x91;
}

/// Pairs a request with its status or response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FrameId(pub u8);

impl FrameId {
    /// Asks for no answer.
    pub const NONE: Self = Self(0);

    /// Never [`Self::NONE`].
    pub fn next(self) -> Self {
        Self(self.0 % u8::MAX + 1)
    }
}

/// A radio's SH and SL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RadioAddress(pub u64);

impl RadioAddress {
    pub const BROADCAST: Self = Self(0xFFFF);
}

impl fmt::Display for RadioAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016X}", self.0)
    }
}

/// The two characters behind `AT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AtName(pub [u8; 2]);

impl AtName {
    /// The form of received packets.
    pub const AO: Self = Self(*b"AO");
    /// The API mode.
    pub const AP: Self = Self(*b"AP");
    /// The strength of the last packet on its last hop, in -dBm; 0 if there was none.
    pub const DB: Self = Self(*b"DB");
    /// The most data in a packet.
    pub const NP: Self = Self(*b"NP");
    /// Saves the settings.
    pub const WR: Self = Self(*b"WR");
}

impl fmt::Display for AtName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

/// A setting's value. Its width depends on the setting and the model.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Value(pub Vec<u8>);

impl Value {
    /// `None` if there is none, or if it does not fit.
    pub fn number<T: TryFrom<u128>>(&self) -> Option<T> {
        let (&first, rest) = self.0.split_first()?;
        let append = |number: u128, &byte: &u8| Some(number.checked_mul(0x100)? | u128::from(byte));
        rest.iter().try_fold(first.into(), append)?.try_into().ok()
    }
}

impl From<u128> for Value {
    fn from(number: u128) -> Self {
        Self(number.to_be_bytes()[(number | 1).leading_zeros() as usize / 8..].to_vec())
    }
}

/// An enum for a one-byte code, which keeps the codes that it has no name for.
macro_rules! codes {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $code:literal, $text:literal;)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $($variant,)*
            Other(u8),
        }

        impl From<u8> for $name {
            fn from(code: u8) -> Self {
                match code {
                    $($code => Self::$variant,)*
                    _ => Self::Other(code),
                }
            }
        }

        impl From<$name> for u8 {
            fn from(value: $name) -> Self {
                match value {
                    $($name::$variant => $code,)*
                    $name::Other(code) => code,
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$variant => f.write_str($text),)*
                    Self::Other(code) => write!(f, "code {code:02X}"),
                }
            }
        }
    };
}

codes! {
    /// Success means that the far radio has the packet; a broadcast succeeds with nobody listening.
    /// All else is a failure, though with a missing ACK the packet may have arrived.
    Delivery {
        Success = 0x00, "success";
        NoMacAck = 0x01, "no MAC ACK";
        ChannelBusy = 0x02, "channel busy";
        NoNetworkAck = 0x21, "no network ACK";
        NotJoined = 0x22, "not joined";
        AddressNotFound = 0x24, "address not found";
        NoRoute = 0x25, "no route";
        InternalError = 0x31, "internal error";
        OutOfBuffers = 0x32, "out of buffers";
        TooLong = 0x74, "packet too long";
        NotCollected = 0x75, "not collected by a sleeping radio";
    }
}

codes! {
    CommandStatus {
        Ok = 0x00, "OK";
        Error = 0x01, "error";
        UnknownCommand = 0x02, "unknown command";
        BadValue = 0x03, "bad value";
    }
}

codes! {
    ModemStatus {
        HardwareReset = 0x00, "hardware reset";
        WatchdogReset = 0x01, "watchdog reset";
        Joined = 0x02, "joined";
        Left = 0x03, "left";
        Woke = 0x0B, "woke";
        Asleep = 0x0C, "asleep";
    }
}

impl ModemStatus {
    /// Whether queued packets, their statuses and all unsaved settings are gone.
    pub fn is_reset(self) -> bool {
        matches!(self, Self::HardwareReset | Self::WatchdogReset)
    }
}

/// How a received packet was addressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addressing {
    Unicast,
    Broadcast,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// With the radio's own NH and TO. It refuses more than NP bytes of data.
    Transmit {
        id: FrameId,
        to: RadioAddress,
        data: Vec<u8>,
    },
    TransmitStatus {
        id: FrameId,
        retries: u8,
        delivery: Delivery,
    },
    /// Also read from the form that AO 1 gives it.
    Received {
        from: RadioAddress,
        addressing: Addressing,
        data: Vec<u8>,
    },
    /// For the local radio. An empty value reads the setting; any other takes effect at once.
    Command {
        id: FrameId,
        name: AtName,
        value: Value,
    },
    Response {
        id: FrameId,
        name: AtName,
        status: CommandStatus,
        value: Value,
    },
    Modem(ModemStatus),
    /// Sound, and to be skipped.
    Other {
        kind: u8,
        content: Vec<u8>,
    },
}

impl Frame {
    /// Whether it is a received packet in the form of the 802.15.4 firmware, which is not read.
    pub(crate) fn is_old_packet(&self) -> bool {
        matches!(self, Self::Other { kind, .. } if kind::OLD_RECEIVED.contains(kind))
    }

    /// For AP 2.
    pub fn emit(&self) -> Vec<u8> {
        let mut bytes = vec![START];
        for &byte in &self.emit_unescaped()[1..] {
            if ESCAPED.contains(&byte) { bytes.extend([ESCAPE, byte ^ FLIP]) } else { bytes.push(byte) }
        }
        bytes
    }

    /// For AP 1.
    pub fn emit_unescaped(&self) -> Vec<u8> {
        let body = self.body();
        let len = u16::try_from(body.len()).unwrap_or(u16::MAX);
        [&[START][..], &len.to_be_bytes(), &body, &[checksum(&body)]].concat()
    }

    /// The frame that `bytes` start with, for AP 1. `None` while it is not whole.
    pub fn parse_unescaped(bytes: &[u8]) -> Option<Result<Self, Damage>> {
        let (&[start, high, low], rest) = bytes.split_first_chunk()?;
        let len = usize::from(u16::from_be_bytes([high, low]));
        Some(match len {
            _ if start != START => Err(Damage::Malformed),
            _ if len > MAX_BODY => Err(Damage::TooLong),
            _ if *rest.get(len)? != checksum(&rest[..len]) => Err(Damage::BadCrc),
            _ => Self::from_body(&rest[..len]).ok_or(Damage::Malformed),
        })
    }

    fn body(&self) -> Vec<u8> {
        match self {
            Self::Transmit { id, to, data } => {
                [&[kind::TRANSMIT, id.0][..], &to.0.to_be_bytes(), &NO_SHORT_ADDRESS, &[0, 0], data].concat()
            }
            &Self::TransmitStatus { id, retries, delivery } => {
                [&[kind::TRANSMIT_STATUS, id.0][..], &NO_SHORT_ADDRESS, &[retries, delivery.into(), 0]].concat()
            }
            Self::Received { from, addressing, data } => {
                let how = if *addressing == Addressing::Broadcast { WAS_BROADCAST } else { WAS_ACKNOWLEDGED };
                [&[kind::RECEIVED][..], &from.0.to_be_bytes(), &NO_SHORT_ADDRESS, &[DIGIMESH | how], data].concat()
            }
            Self::Command { id, name, value } => [&[kind::COMMAND, id.0][..], &name.0, &value.0].concat(),
            Self::Response { id, name, status, value } => {
                [&[kind::RESPONSE, id.0][..], &name.0, &[(*status).into()], &value.0].concat()
            }
            &Self::Modem(status) => vec![kind::MODEM_STATUS, status.into()],
            Self::Other { kind, content } => [&[*kind][..], content].concat(),
        }
    }

    /// Fields that newer firmware may add behind a status are passed over.
    fn from_body(body: &[u8]) -> Option<Self> {
        let (&kind, content) = body.split_first()?;
        let other = || Self::Other { kind, content: content.to_vec() };
        let mut fields = Fields(content);
        Some(match kind {
            kind::TRANSMIT => {
                let ([id], to, _options) = (fields.take()?, fields.address()?, fields.take::<2>()?);
                Self::Transmit { id: FrameId(id), to, data: fields.rest() }
            }
            kind::TRANSMIT_STATUS => {
                let [id, _, _, retries, delivery, _discovery] = fields.take()?;
                Self::TransmitStatus { id: FrameId(id), retries, delivery: delivery.into() }
            }
            kind::RECEIVED | kind::RECEIVED_EXPLICIT => {
                let from = fields.address()?;
                if kind == kind::RECEIVED_EXPLICIT {
                    let [_, _, high, low, _, _] = fields.take()?;
                    if u16::from_be_bytes([high, low]) != SERIAL_DATA {
                        return Some(other());
                    }
                }
                let [options] = fields.take()?;
                let addressing = if options & WAS_BROADCAST == 0 { Addressing::Unicast } else { Addressing::Broadcast };
                Self::Received { from, addressing, data: fields.rest() }
            }
            kind::COMMAND => {
                let ([id], name) = (fields.take()?, AtName(fields.take()?));
                Self::Command { id: FrameId(id), name, value: Value(fields.rest()) }
            }
            kind::RESPONSE => {
                let ([id], name, [status]) = (fields.take()?, AtName(fields.take()?), fields.take()?);
                Self::Response { id: FrameId(id), name, status: status.into(), value: Value(fields.rest()) }
            }
            kind::MODEM_STATUS => Self::Modem((*content.first()?).into()),
            _ => other(),
        })
    }
}

struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    /// Passes over the short address behind it.
    fn address(&mut self) -> Option<RadioAddress> {
        let (long, _short) = (self.take()?, self.take::<2>()?);
        Some(RadioAddress(u64::from_be_bytes(long)))
    }

    fn rest(self) -> Vec<u8> {
        self.0.to_vec()
    }
}

fn checksum(body: &[u8]) -> u8 {
    body.iter().fold(0xFF, |rest, &byte| rest.wrapping_sub(byte))
}

/// Finds frames under AP 2, however the input is cut up and however long it pauses.
///
/// All that is no frame between one `7E` and the next counts as one piece of damage.
#[derive(Debug, Default)]
pub struct Framer {
    state: State,
    /// Without escapes.
    frame: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default)]
enum State {
    #[default]
    Between,
    Inside,
    AfterEscape,
    Skipping,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) -> Vec<Result<Frame, Damage>> {
        bytes.iter().filter_map(|&byte| self.take(byte)).collect()
    }

    fn take(&mut self, byte: u8) -> Option<Result<Frame, Damage>> {
        let found;
        (self.state, found) = match (self.state, byte) {
            (State::Between | State::Skipping, START) => (self.restart(), None),
            (State::Inside | State::AfterEscape, START) => (self.restart(), Some(Err(Damage::Malformed))),
            (State::Between, _) => (State::Skipping, Some(Err(Damage::Malformed))),
            (State::Skipping, _) => (State::Skipping, None),
            (State::Inside, ESCAPE) => (State::AfterEscape, None),
            (State::Inside, _) => self.add(byte),
            (State::AfterEscape, _) => self.add(byte ^ FLIP),
        };
        found
    }

    fn restart(&mut self) -> State {
        self.frame.clear();
        self.frame.push(START);
        State::Inside
    }

    fn add(&mut self, byte: u8) -> (State, Option<Result<Frame, Damage>>) {
        self.frame.push(byte);
        match Frame::parse_unescaped(&self.frame) {
            None => (State::Inside, None),
            found @ Some(Ok(_)) => (State::Between, found),
            found @ Some(Err(_)) => (State::Skipping, found),
        }
    }
}
