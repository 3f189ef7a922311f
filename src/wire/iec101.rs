//! IEC 60870-5-101 on an unbalanced link: the three frames of FT1.2.

use std::fmt;

use super::{Activity, Address, Buffered, Cut, Damage, Found, PartialFrame, is_stray, only_strays};

const SINGLE: u8 = 0xE5;
const FIXED: u8 = 0x10;
const VARIABLE: u8 = 0x68;
const END: u8 = 0x16;
/// The most that a variable frame's length can count: control, address and data.
const MAX_CONTENT: usize = 255;
pub const MAX_FRAME: usize = 6 + MAX_CONTENT;

/// All ones, in an address of either size.
pub const BROADCAST: Address = Address(0xFFFF);

/// The bits and functions of the control byte.
pub mod control {
    pub const PRIMARY: u8 = 0x40;
    /// Flips with each new request to a station, and stays when one is sent again.
    pub const FCB: u8 = 0x20;
    pub const FCB_VALID: u8 = 0x10;
    pub const RESET_LINK: u8 = PRIMARY;
    pub const RESET_PROCESS: u8 = PRIMARY | 0x01;
    pub const TEST: u8 = PRIMARY | 0x02;
    pub const CONFIRMED_DATA: u8 = PRIMARY | 0x03;
    pub const UNANSWERED_DATA: u8 = PRIMARY | 0x04;
    pub(crate) const RESET_FCB: u8 = PRIMARY | 0x07;
    pub const ASK_ACCESS_DEMAND: u8 = PRIMARY | 0x08;
    pub const ASK_STATUS: u8 = PRIMARY | 0x09;
    pub const ASK_CLASS_1: u8 = PRIMARY | 0x0A;
    pub const ASK_CLASS_2: u8 = PRIMARY | 0x0B;
    pub const ACK: u8 = 0x00;
    pub const NACK: u8 = 0x01;
    pub const DATA: u8 = 0x08;
    pub const NO_DATA: u8 = 0x09;
    pub const STATUS: u8 = 0x0B;
    pub const NOT_WORKING: u8 = 0x0E;
    pub const NOT_IMPLEMENTED: u8 = 0x0F;
}

/// The types of the data in a frame.
pub mod asdu {
    pub const SCALED_VALUE: u8 = 11;
    pub const SINGLE_COMMAND: u8 = 45;
    pub const INTERROGATION: u8 = 100;
    pub(crate) const COUNTER_INTERROGATION: u8 = 101;
    pub const READ: u8 = 102;
    pub(crate) const TEST: u8 = 104;
    pub(crate) const DELAY_ACQUISITION: u8 = 106;
    pub(crate) const TEST_WITH_TIME: u8 = 107;
    pub(crate) const CALL_FILE: u8 = 122;

    /// The causes of transmission, which are the third byte.
    pub(crate) const REQUEST: u8 = 5;
    pub(crate) const ACTIVATION: u8 = 6;

    /// The most bytes up to the end of the first object's address. A frame does not show the sizes of these fields.
    pub(crate) const LONGEST_HEAD: usize = 9;

    /// How many bytes follow the object's address in a command of this type, if the standard says.
    pub(crate) fn command_len(kind: u8) -> Option<usize> {
        const TIME: usize = 7;
        Some(match kind {
            SINGLE_COMMAND..=47 | COUNTER_INTERROGATION | 105 | 113 => 1,
            DELAY_ACQUISITION => 2,
            48 | 49 | 110 | 111 => 3,
            51 | CALL_FILE | 124 => 4,
            50 | 112 => 5,
            103 => TIME,
            // These are the commands from 45 on, each with a time.
            58..=64 => command_len(kind - 13)? + TIME,
            _ => return None,
        })
    }
}

/// The size of the link address, which a frame does not show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AddressSize {
    #[default]
    One = 1,
    Two = 2,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// `E5`: an ACK or "no data", from no station in particular.
    Single,
    Addressed(Addressed),
}

/// A fixed frame if it has no data, and else a variable one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addressed {
    pub control: u8,
    pub address: Address,
    pub data: Vec<u8>,
}

impl Addressed {
    pub fn is_from_master(&self) -> bool {
        self.control & control::PRIMARY != 0
    }

    /// One of [`control`]'s functions.
    pub fn function(&self) -> u8 {
        self.control & (control::PRIMARY | 0x0F)
    }

    /// From the control byte, the address and the data.
    fn parse(content: &[u8], size: AddressSize) -> Option<Self> {
        let (control, address, data) = match (size, content) {
            (AddressSize::One, &[control, 0xFF, ref data @ ..]) => (control, BROADCAST, data),
            (AddressSize::One, &[control, address, ref data @ ..]) => (control, address.into(), data),
            (AddressSize::Two, &[control, low, high, ref data @ ..]) => {
                (control, Address(u16::from_le_bytes([low, high])), data)
            }
            _ => return None,
        };
        Some(Self { control, address, data: data.to_vec() })
    }

    fn content(&self, size: AddressSize) -> Vec<u8> {
        [&[self.control], &self.address.0.to_le_bytes()[..size as usize], &self.data].concat()
    }
}

impl Frame {
    /// From the form that does not depend on a line's settings: a frame's content with two bytes of address.
    pub fn from_payload(payload: &[u8]) -> Option<Self> {
        match payload {
            [SINGLE] => Some(Self::Single),
            _ if payload.len() > MAX_CONTENT + 1 => None,
            _ => Addressed::parse(payload, AddressSize::Two).map(Self::Addressed),
        }
    }

    pub fn payload(&self) -> Vec<u8> {
        match self {
            Self::Single => vec![SINGLE],
            Self::Addressed(frame) => frame.content(AddressSize::Two),
        }
    }

    /// `None` if the address or the data does not fit.
    pub fn emit(&self, size: AddressSize) -> Option<Vec<u8>> {
        let Self::Addressed(frame) = self else { return Some(vec![SINGLE]) };
        let content = frame.content(size);
        let len = u8::try_from(content.len()).ok()?;
        let head = if frame.data.is_empty() { vec![FIXED] } else { vec![VARIABLE, len, len, VARIABLE] };
        let fits = size == AddressSize::Two || frame.address == BROADCAST || frame.address.0 < 0xFF;
        fits.then(|| [&head[..], &content, &[sum(&content), END]].concat())
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Addressed(frame) = self else { return f.write_str("E5 (ACK, or no data)") };
        match frame.address {
            BROADCAST => f.write_str("broadcast: ")?,
            Address(station) => write!(f, "station {station}: ")?,
        }
        match function_name(frame.function()) {
            Some(name) => f.write_str(name)?,
            None => write!(f, "control {:02X}", frame.control)?,
        }
        frame.data.first().map_or(Ok(()), |kind| write!(f, ", type {kind}, {} bytes", frame.data.len()))
    }
}

fn function_name(function: u8) -> Option<&'static str> {
    Some(match function {
        control::RESET_LINK => "reset link",
        control::RESET_PROCESS => "reset process",
        control::TEST => "test link",
        control::CONFIRMED_DATA | control::UNANSWERED_DATA | control::DATA => "data",
        control::ASK_ACCESS_DEMAND => "request access demand",
        control::ASK_STATUS => "request link status",
        control::ASK_CLASS_1 => "request class 1",
        control::ASK_CLASS_2 => "request class 2",
        control::ACK => "ACK",
        control::NACK => "NACK",
        control::NO_DATA => "no data",
        control::STATUS => "link status",
        control::NOT_WORKING => "link not working",
        control::NOT_IMPLEMENTED => "not implemented",
        _ => return None,
    })
}

fn sum(content: &[u8]) -> u8 {
    content.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

/// The fixed or variable frame at the start of `bytes` and its length; `None` while it is good so far.
fn parse(bytes: &[u8], size: AddressSize) -> Result<Option<(Frame, usize)>, Damage> {
    let fixed_len = 1 + size as usize;
    let (head_len, len) = match *bytes {
        [FIXED, ..] => (1, fixed_len),
        [VARIABLE, len, again, VARIABLE, ..] if len == again && usize::from(len) > fixed_len => (4, len.into()),
        [VARIABLE, ..] if bytes.len() < 4 => return Ok(None),
        _ => return Err(Damage::Malformed),
    };
    match bytes.get(head_len..head_len + len + 2) {
        None => Ok(None),
        Some([content @ .., check, END]) if sum(content) == *check => {
            let frame = Addressed::parse(content, size).ok_or(Damage::Malformed)?;
            Ok(Some((Frame::Addressed(frame), head_len + len + 2)))
        }
        Some([.., END]) => Err(Damage::BadCrc),
        Some(_) => Err(Damage::Malformed),
    }
}

/// The checks of FT1.2 are weak, and `E5` has none. So after damage nothing is believed until the
/// line is silent, and then only frames with a sum that fill the rest.
#[derive(Debug)]
pub struct Scanner(pub(crate) AddressSize);

impl Scanner {
    pub(crate) fn scan(&self, bytes: &[u8], activity: Activity) -> Option<Found<Result<Frame, Damage>>> {
        let strays = strays(bytes);
        let damage = match (&bytes[strays..], parse(&bytes[strays..], self.0)) {
            (_, Ok(Some((frame, len)))) => return Some(Found::intact(bytes, strays, len, frame, Damage::Malformed)),
            // A byte with a parity error reads as zero, and the next may be a length that happens to be E5.
            ([SINGLE, rest @ ..], _) if strays == 0 || activity == Activity::Silent && self.is_frames(rest) => {
                return Some(Found::intact(bytes, strays, 1, Frame::Single, Damage::Malformed));
            }
            (_, reading) => reading.err().unwrap_or(Damage::Malformed),
        };
        let is_overfull = bytes.len() > 3 * MAX_FRAME;
        if activity == Activity::Ongoing && !is_overfull {
            return None;
        }
        let resumes = |&start: &usize| matches!(bytes[start], FIXED | VARIABLE) && self.is_frames(&bytes[start..]);
        match ((strays + 1..bytes.len()).find(resumes), activity) {
            (Some(start), _) => Found::damaged(&bytes[..start], damage),
            (None, Activity::Silent) => Found::damaged(bytes, damage),
            // What stays must not begin like a frame.
            (None, Activity::Ongoing) => {
                let is_plain = |&byte: &u8| !is_stray(byte) && ![SINGLE, FIXED, VARIABLE].contains(&byte);
                let keep = bytes[..bytes.len() - MAX_FRAME].iter().rposition(is_plain).filter(|&keep| keep > strays);
                Found::damaged(&bytes[..keep.unwrap_or(bytes.len())], Damage::TooLong)
            }
        }
    }

    pub(crate) fn pending(&self, input: &[u8]) -> PartialFrame {
        match input {
            [] => PartialFrame::Nothing,
            bytes if parse(&bytes[strays(bytes)..], self.0) == Ok(None) => PartialFrame::Incomplete,
            _ => PartialFrame::OpenEnded,
        }
    }

    /// Whether `bytes` are whole frames, the first with a sum, and perhaps strays after them.
    fn is_frames(&self, mut bytes: &[u8]) -> bool {
        while let Ok(Some((_, len))) = parse(bytes, self.0) {
            bytes = &bytes[len..];
            bytes = bytes.strip_prefix(&[SINGLE]).unwrap_or(bytes);
        }
        only_strays(bytes)
    }
}

fn strays(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|&&byte| is_stray(byte)).count()
}

pub type Framer = Buffered<Scanner>;

impl Framer {
    pub fn new(size: AddressSize) -> Self {
        Self { scanner: Scanner(size), input: Vec::new() }
    }

    pub fn next(&mut self, activity: Activity) -> Option<Cut<Frame>> {
        self.take(|scanner, input| scanner.scan(input, activity)).map(|(frame, bytes)| Cut { frame, bytes })
    }

    pub fn pending(&self) -> PartialFrame {
        self.scanner.pending(&self.input)
    }
}
