//! DNP3 link frames: `05 64`, a header, and data in blocks of 16 bytes, each with a CRC.

use std::fmt;

use super::{Activity, Address, Buffered, Cut, Damage, Found, PartialFrame};

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_DNP);
const CRC_LEN: usize = 2;
const START: [u8; 2] = [0x05, 0x64];
const HEADER_LEN: usize = 10;
/// The control byte and the two addresses, which the length counts with the data.
const FIELDS_LEN: usize = 5;
const BLOCK_LEN: usize = 16;
pub const MAX_DATA: usize = 250;
/// Noise is reported when there is this much of it, if no silence comes first.
const MAX_NOISE: usize = 512;

pub const DEFAULT_PORT: u16 = 20000;
/// A device may be set to take this address for its own. It answers with its real one.
pub(crate) const SELF_ADDRESS: Address = Address(0xFFFC);
/// The first of the three addresses that mean every station.
pub const FIRST_BROADCAST: Address = Address(0xFFFD);

/// The bits and functions of the control byte.
pub mod control {
    pub const FROM_MASTER: u8 = 0x80;
    pub const PRIMARY: u8 = 0x40;
    /// The frame count bit, and the bit that says that it is in use.
    pub(crate) const COUNT: u8 = 0x30;
    pub const RESET: u8 = PRIMARY;
    pub const TEST: u8 = PRIMARY | 0x02;
    pub const CONFIRMED_DATA: u8 = PRIMARY | 0x03;
    pub const DATA: u8 = PRIMARY | 0x04;
    pub const ASK_STATUS: u8 = PRIMARY | 0x09;
    pub const ACK: u8 = 0x00;
    pub const NACK: u8 = 0x01;
    pub const STATUS: u8 = 0x0B;
    pub const NOT_SUPPORTED: u8 = 0x0F;
}

/// The functions of the application layer.
pub mod application {
    pub const CONFIRM: u8 = 0x00;
    pub const READ: u8 = 0x01;
    pub(crate) const WRITE: u8 = 0x02;
    pub const DIRECT_OPERATE: u8 = 0x05;
    pub const MEASURE_DELAY: u8 = 0x17;
    pub(crate) const GET_FILE_INFO: u8 = 0x1C;
    pub const RESPONSE: u8 = 0x81;
    pub const UNSOLICITED_RESPONSE: u8 = 0x82;
    /// A confirmation, and the variants without a response of direct operate, the three freezes and authentication.
    pub(crate) const UNANSWERED: [u8; 6] = [CONFIRM, 0x06, 0x08, 0x0A, 0x0C, 0x21];
    /// The bits of a fragment's first byte that mark it as the first and last of its message, and that number it.
    pub(crate) const ALONE: u8 = 0xC0;
    pub(crate) const SEQUENCE: u8 = 0x0F;
    /// The group of objects that a response's indications are written as, and the one of them that tells of a restart.
    pub(crate) const INDICATIONS: u8 = 80;
    pub(crate) const RESTARTED: u8 = 0x80;
    /// The indications of a response which say only that the function is not supported.
    pub(crate) const NO_SUCH_FUNCTION: [u8; 2] = [0x00, 0x01];
}

/// The bits of the transport header, which is a frame's first byte of data.
pub(crate) mod transport {
    pub const LAST: u8 = 0x80;
    pub const FIRST: u8 = 0x40;
    pub const SEQUENCE: u8 = 0x3F;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub control: u8,
    pub destination: Address,
    pub source: Address,
    /// At most [`MAX_DATA`] bytes.
    data: Vec<u8>,
}

/// What a frame's data is to the application layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment {
    /// The frame is the link layer's own.
    None,
    /// The start of a fragment, with its function unless that comes in the next frame.
    First(Option<u8>),
    Later,
}

impl Frame {
    pub fn new(control: u8, destination: Address, source: Address, data: &[u8]) -> Option<Self> {
        (data.len() <= MAX_DATA).then(|| Self { control, destination, source, data: data.to_vec() })
    }

    /// From the control byte and what follows it, without CRCs.
    pub fn from_content(content: &[u8]) -> Option<Self> {
        let (&[control, a, b, c, d], data) = content.split_first_chunk()?;
        Self::new(control, Address(u16::from_le_bytes([a, b])), Address(u16::from_le_bytes([c, d])), data)
    }

    pub fn content(&self) -> Vec<u8> {
        [&[self.control][..], &self.destination.0.to_le_bytes(), &self.source.0.to_le_bytes(), &self.data].concat()
    }

    pub fn emit(&self) -> Vec<u8> {
        let content = self.content();
        let header = [&START[..], &[content.len() as u8], &content[..FIELDS_LEN]].concat();
        let blocks = [&header[..]].into_iter().chain(self.data.chunks(BLOCK_LEN));
        blocks.flat_map(|block| block.iter().copied().chain(CRC.checksum(block).to_le_bytes())).collect()
    }

    pub fn data(&self) -> &[u8] {
        &self.data
    }

    pub fn is_from_master(&self) -> bool {
        self.control & control::FROM_MASTER != 0
    }

    /// One of [`control`]'s functions.
    pub fn function(&self) -> u8 {
        self.control & (control::PRIMARY | 0x0F)
    }

    /// Whether the fragment goes on in another frame.
    pub fn is_continued(&self) -> bool {
        self.data.first().is_some_and(|header| header & transport::LAST == 0)
    }

    pub fn segment(&self) -> Segment {
        match self.data.first() {
            None => Segment::None,
            Some(header) if header & transport::FIRST != 0 => Segment::First(self.data.get(2).copied()),
            Some(_) => Segment::Later,
        }
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.destination {
            to if to >= FIRST_BROADCAST => write!(f, "{} to all: ", self.source.0)?,
            to => write!(f, "{} to {}: ", self.source.0, to.0)?,
        }
        let len = self.data.len();
        match (self.segment(), self.function()) {
            (Segment::First(Some(function)), _) => match application_name(function) {
                Some(name) => write!(f, "{name}, {len} bytes"),
                None => write!(f, "function {function:02X}, {len} bytes"),
            },
            (Segment::First(None) | Segment::Later, _) => write!(f, "part of a message, {len} bytes"),
            (Segment::None, control::RESET) => f.write_str("reset link"),
            (Segment::None, control::TEST) => f.write_str("test link"),
            (Segment::None, control::ASK_STATUS) => f.write_str("request link status"),
            (Segment::None, control::ACK) => f.write_str("ACK"),
            (Segment::None, control::NACK) => f.write_str("NACK"),
            (Segment::None, control::STATUS) => f.write_str("link status"),
            (Segment::None, control::NOT_SUPPORTED) => f.write_str("not supported"),
            (Segment::None, _) => write!(f, "control {:02X}", self.control),
        }
    }
}

fn application_name(function: u8) -> Option<&'static str> {
    Some(match function {
        application::CONFIRM => "confirm",
        application::READ => "read",
        application::WRITE => "write",
        0x03 => "select",
        0x04 => "operate",
        application::DIRECT_OPERATE | 0x06 => "direct operate",
        0x07..=0x0C => "freeze",
        0x0D => "cold restart",
        0x0E => "warm restart",
        0x14 => "enable unsolicited",
        0x15 => "disable unsolicited",
        application::MEASURE_DELAY => "measure delay",
        application::RESPONSE => "response",
        application::UNSOLICITED_RESPONSE => "unsolicited response",
        _ => return None,
    })
}

/// The bytes before the CRC, if it matches.
fn checked(block: &[u8]) -> Result<&[u8], Damage> {
    let (content, crc) = block.split_last_chunk().ok_or(Damage::Malformed)?;
    (CRC.checksum(content) == u16::from_le_bytes(*crc)).then_some(content).ok_or(Damage::BadCrc)
}

/// The frame at the start of `bytes` and its length; `None` while it is good so far.
fn parse(bytes: &[u8]) -> Result<Option<(Frame, usize)>, Damage> {
    if bytes.iter().zip(START).any(|(&byte, start)| byte != start) {
        return Err(Damage::Malformed);
    }
    let Some((header, mut rest)) = bytes.split_at_checked(HEADER_LEN) else { return Ok(None) };
    let mut content = checked(header)?[START.len() + 1..].to_vec();
    let len = usize::from(header[START.len()]);
    while content.len() < len {
        let Some(block) = rest.split_off(..BLOCK_LEN.min(len - content.len()) + CRC_LEN) else { return Ok(None) };
        content.extend(checked(block)?);
    }
    let frame = Frame::from_content(&content[..len]).ok_or(Damage::Malformed)?;
    Ok(Some((frame, bytes.len() - rest.len())))
}

#[derive(Debug, Default)]
pub struct Scanner;

impl Scanner {
    pub(crate) fn scan(&self, input: &[u8], activity: Activity) -> Option<Found<Result<Frame, Damage>>> {
        let (start, found) = search(input, activity);
        let before = &input[..start];
        let has_bad_crc = (0..start).any(|at| parse(&before[at..]) == Err(Damage::BadCrc));
        let damage = if has_bad_crc { Damage::BadCrc } else { Damage::Malformed };
        match found {
            Some((frame, len)) => Some(Found::intact(input, start, len, frame, damage)),
            None if activity == Activity::Silent || start >= MAX_NOISE => Found::damaged(before, damage),
            None => None,
        }
    }

    pub(crate) fn pending(&self, input: &[u8]) -> PartialFrame {
        match input.len() {
            0 => PartialFrame::Nothing,
            len if search(input, Activity::Ongoing).0 < len => PartialFrame::Incomplete,
            _ => PartialFrame::OpenEnded,
        }
    }
}

/// Where the first frame begins or may begin, and that frame if it is whole. A frame that was
/// cut short can hold the start of the next, so after a failure the search goes on at the second byte.
fn search(bytes: &[u8], activity: Activity) -> (usize, Option<(Frame, usize)>) {
    let candidate = |start| Some((start, parse(&bytes[start..]).ok()?));
    let mut candidates = (0..bytes.len()).filter_map(candidate);
    candidates.find(|(_, found)| found.is_some() || activity == Activity::Ongoing).unwrap_or((bytes.len(), None))
}

pub type Framer = Buffered<Scanner>;

impl Framer {
    pub fn next(&mut self, activity: Activity) -> Option<Cut<Frame>> {
        self.take(|scanner, input| scanner.scan(input, activity)).map(|(frame, bytes)| Cut { frame, bytes })
    }

    pub fn pending(&self) -> PartialFrame {
        self.scanner.pending(&self.input)
    }
}
