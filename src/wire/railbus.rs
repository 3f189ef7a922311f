//! In-Circuit's Railbus: `RP`, an address, a type letter and fixed fields, in hex text.

use std::fmt;

use super::{Activity, Buffered, Damage, Found};

const CRC7: crc::Crc<u8> = crc::Crc::<u8>::new(&crc::CRC_7_MMC);
const MAGIC: &[u8] = b"RP";
const TERMINATOR: &[u8] = b"\r\n";
/// The top bit of the checksum says that it is a real one.
const CHECKED: u8 = 0x80;
const SHORT_LEN: usize = 9;
const LONG_LEN: usize = 17;
const BINARY_ENVELOPE: usize = 14;
/// The longest binary packet that is carried.
pub const MAX_PACKET: usize = 1024;

pub const SPEED_REGISTER: u8 = 0xFD;
pub const SETTINGS_REGISTER: u8 = 0xFE;
pub const ADDRESS_REGISTER: u8 = 0xFF;
/// The speed that writing zero selects.
pub const DEFAULT_BAUD: u32 = 9600;

/// The data field of an `n` packet.
pub mod notice {
    pub const RECEIVED: u32 = 0x01;
    pub const EXECUTING: u32 = 0x02;
    pub const INVALID: u32 = 0x09;
    pub const SYNCED: u32 = 0x10;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `R`
    Read {
        register: u8,
    },
    /// `W`
    Write {
        register: u8,
        value: u32,
    },
    /// `S`
    Sync {
        register: u8,
    },
    /// `K`
    Value {
        register: u8,
        value: u32,
    },
    /// `I`
    Written {
        register: u8,
        value: u32,
    },
    /// `N`
    Unknown {
        register: u8,
    },
    /// `n`
    Notice {
        register: u8,
        code: u32,
    },
    Binary {
        from: u8,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    Dummy,
    Real,
}

/// A checked packet, with the very bytes that it came in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub module: u8,
    pub kind: Kind,
    pub checksum: Checksum,
    bytes: Vec<u8>,
    /// Without the terminator.
    len: usize,
}

impl Packet {
    /// Parses one packet, with or without its terminator.
    pub fn parse(bytes: &[u8]) -> Result<Self, Damage> {
        let len = length(bytes)?.filter(|&len| len <= bytes.len()).ok_or(Damage::Malformed)?;
        let (packet, terminator) = bytes.split_at(len);
        if terminator_len(terminator) != terminator.len() {
            return Err(Damage::Malformed);
        }
        let byte = |at| number(packet, at, 2).map(|value| value as u8);
        let (register, value) = (|| byte(5), || number(packet, 7, 8));
        let kind = match packet[4] {
            b'R' => Kind::Read { register: register()? },
            b'W' => Kind::Write { register: register()?, value: value()? },
            b'S' => Kind::Sync { register: register()? },
            b'K' => Kind::Value { register: register()?, value: value()? },
            b'I' => Kind::Written { register: register()?, value: value()? },
            b'N' => Kind::Unknown { register: register()? },
            b'n' => Kind::Notice { register: register()?, code: value()? },
            _ => Kind::Binary { from: byte(9)? },
        };
        let covered = &packet[..len - 2];
        // Whether the CRC covers the leading `RP` is unverified, so either reading passes.
        let checksum = match byte(len - 2)? {
            sum if sum & CHECKED == 0 => Checksum::Dummy,
            sum if sum == crc7(covered) || sum == crc7(&covered[MAGIC.len()..]) => Checksum::Real,
            _ => return Err(Damage::BadCrc),
        };
        Ok(Self { module: byte(2)?, kind, checksum, bytes: bytes.to_vec(), len })
    }

    /// Builds a text packet; a reply gets CR LF. `None` for a binary one.
    pub fn new(module: u8, kind: Kind, checksum: Checksum) -> Option<Self> {
        let (letter, register, data) = match kind {
            Kind::Read { register } => ('R', register, None),
            Kind::Write { register, value } => ('W', register, Some(value)),
            Kind::Sync { register } => ('S', register, None),
            Kind::Value { register, value } => ('K', register, Some(value)),
            Kind::Written { register, value } => ('I', register, Some(value)),
            Kind::Unknown { register } => ('N', register, None),
            Kind::Notice { register, code } => ('n', register, Some(code)),
            Kind::Binary { .. } => return None,
        };
        let data = data.map(|data| format!("{data:08X}")).unwrap_or_default();
        let text = format!("RP{module:02X}{letter}{register:02X}{data}");
        let sum = if checksum == Checksum::Real { crc7(text.as_bytes()) } else { 0 };
        let terminator = if kind.is_request() { "" } else { "\r\n" };
        Self::parse(format!("{text}{sum:02X}{terminator}").as_bytes()).ok()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether this could be the module's reply to `request`.
    pub fn answers(&self, request: &Self) -> bool {
        self.module == request.module
            && match (request.kind, self.kind) {
                (Kind::Read { register: asked }, Kind::Value { register, .. })
                | (
                    Kind::Write { register: asked, .. },
                    Kind::Written { register, .. } | Kind::Notice { register, .. },
                )
                | (Kind::Read { register: asked } | Kind::Write { register: asked, .. }, Kind::Unknown { register }) => {
                    asked == register
                }
                (Kind::Read { register: asked }, Kind::Notice { register, .. }) => {
                    asked == register && !self.promises_more()
                }
                (Kind::Sync { .. }, Kind::Notice { .. } | Kind::Unknown { .. }) => !self.promises_more(),
                _ => false,
            }
    }

    /// Whether this says that a write has begun, so that its result is still to come.
    pub fn promises_more(&self) -> bool {
        matches!(self.kind, Kind::Notice { code: notice::RECEIVED | notice::EXECUTING, .. })
    }
}

impl Kind {
    pub fn is_request(self) -> bool {
        matches!(self, Self::Read { .. } | Self::Write { .. } | Self::Sync { .. })
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "module {}: ", self.module)?;
        match self.kind {
            Kind::Read { register } => write!(f, "read register {register}"),
            Kind::Write { register, value } => write!(f, "write {value:#X} to register {register}"),
            Kind::Sync { .. } => f.write_str("sync"),
            Kind::Value { register, value } => write!(f, "register {register} is {value:#X}"),
            Kind::Written { register, value } => write!(f, "register {register} is now {value:#X}"),
            Kind::Unknown { register } => write!(f, "no register {register}"),
            Kind::Notice { register, code } => write!(f, "notice {code:02X} for register {register}"),
            Kind::Binary { from } => write!(f, "{} binary bytes from module {from}", self.len - BINARY_ENVELOPE),
        }
    }
}

fn crc7(bytes: &[u8]) -> u8 {
    CRC7.checksum(bytes) | CHECKED
}

fn number(bytes: &[u8], at: usize, digits: usize) -> Result<u32, Damage> {
    let field = bytes.get(at..at + digits).ok_or(Damage::Malformed)?;
    field.iter().try_fold(0, |value, &digit| Ok(value << 4 | char::from(digit).to_digit(16).ok_or(Damage::Malformed)?))
}

/// The length of the packet that starts with `bytes`; `None` while that cannot be told.
fn length(bytes: &[u8]) -> Result<Option<usize>, Damage> {
    match *bytes {
        [b'R', b'P', _, _, b'R' | b'S' | b'N', ..] => Ok(Some(SHORT_LEN)),
        [b'R', b'P', _, _, b'W' | b'K' | b'I' | b'n', ..] => Ok(Some(LONG_LEN)),
        [b'R', b'P', _, _, 0x80..=0xFF, ..] if bytes.len() < 9 => Ok(None),
        [b'R', b'P', _, _, 0x80..=0xFF, ..] => match number(bytes, 5, 4)? as usize {
            ..BINARY_ENVELOPE => Err(Damage::Malformed),
            len @ ..=MAX_PACKET => Ok(Some(len)),
            _ => Err(Damage::TooLong),
        },
        [b'R'] | [b'R', b'P'] | [b'R', b'P', _] | [b'R', b'P', _, _] => Ok(None),
        _ => Err(Damage::Malformed),
    }
}

fn terminator_len(bytes: &[u8]) -> usize {
    match bytes {
        [b'\r', b'\n', ..] => 2,
        [b'\r' | b'\n', ..] => 1,
        _ => 0,
    }
}

/// What the input holds that is not a packet yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartialPacket {
    Nothing,
    /// A whole packet, to which CR LF may still be added.
    Terminator,
    Text,
    Binary,
}

#[derive(Debug, Default)]
pub struct Scanner {
    /// What is left of a binary packet that is too long. Its data may look like packets.
    to_skip: usize,
}

impl Scanner {
    pub(crate) fn scan(&mut self, input: &[u8], activity: Activity) -> Option<Found<Result<Packet, Damage>>> {
        let skipped = self.to_skip.min(input.len());
        self.to_skip = if activity == Activity::Silent { 0 } else { self.to_skip - skipped };
        let start = next_start(input, skipped);
        match self.first(&input[start..], activity) {
            Some((packet, len)) => Some(Found::Frame(packet, start..start + len)),
            None => Found::skip(start),
        }
    }

    /// The packet or the damage that `bytes` begin with, and its length.
    fn first(&mut self, bytes: &[u8], activity: Activity) -> Option<(Result<Packet, Damage>, usize)> {
        let up_to_next = |damage| Some((Err(damage), next_start(bytes, 1)));
        let len = match length(bytes) {
            _ if bytes.is_empty() => return None,
            Ok(Some(len)) if len <= bytes.len() => len,
            Ok(_) if self.is_abandoned(bytes) => return up_to_next(Damage::Malformed),
            Ok(_) => return (activity == Activity::Silent).then_some((Err(Damage::Malformed), bytes.len())),
            Err(Damage::TooLong) => {
                self.to_skip = number(bytes, 5, 4).unwrap_or(0) as usize;
                return Some((Err(Damage::TooLong), 0));
            }
            Err(damage) => return up_to_next(damage),
        };
        let rest = &bytes[len..];
        let used = len + terminator_len(rest);
        let may_go_on = activity == Activity::Ongoing && matches!(rest, [] | [b'\r']);
        match Packet::parse(&bytes[..used]) {
            // A request has no terminator to wait for.
            Ok(packet) if may_go_on && !packet.kind.is_request() => None,
            // A text packet that was cut short holds the start of the next. A binary one's data only looks so.
            Err(damage) if bytes[4] < 0x80 => up_to_next(damage),
            packet => Some((packet, used)),
        }
    }

    pub(crate) fn pending(&self, input: &[u8]) -> PartialPacket {
        match length(input) {
            _ if self.to_skip > 0 => PartialPacket::Binary,
            _ if input.is_empty() => PartialPacket::Nothing,
            Ok(Some(len)) if len <= input.len() => PartialPacket::Terminator,
            _ if input.get(4).is_some_and(|kind| *kind >= 0x80) => PartialPacket::Binary,
            _ => PartialPacket::Text,
        }
    }

    /// Whether `bytes` begin with a text packet that has ended or been started over before it was whole.
    fn is_abandoned(&self, bytes: &[u8]) -> bool {
        self.pending(bytes) == PartialPacket::Text
            && bytes[1..].windows(2).any(|pair| pair == MAGIC || pair == TERMINATOR)
    }
}

/// Where the next `RP` is or may be, at `from` or later.
fn next_start(bytes: &[u8], from: usize) -> usize {
    (from..bytes.len()).find(|&at| bytes[at..].starts_with(MAGIC) || bytes[at..] == MAGIC[..1]).unwrap_or(bytes.len())
}

pub type Framer = Buffered<Scanner>;

impl Framer {
    pub fn next(&mut self, activity: Activity) -> Option<Result<Packet, Damage>> {
        self.take(|scanner, input| scanner.scan(input, activity)).map(|(packet, _)| packet)
    }

    pub fn pending(&self) -> PartialPacket {
        self.scanner.pending(&self.input)
    }
}

#[deprecated = "renamed"]
pub type Pending = PartialPacket;
