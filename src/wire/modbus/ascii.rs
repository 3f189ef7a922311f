//! Modbus ASCII: a colon, a message and its LRC in hex digits, then CR LF.
//!
//! A frame is marked at both ends, so silence only ends damage. Every colon starts a frame afresh.

use super::function::Length;
pub use super::side::Frame;
use super::side::Side;
use super::{MAX_MESSAGE, Request};
use crate::wire::{Activity, Buffered, Cut, Damage, Found, PartialFrame, is_stray};

const START: u8 = b':';
const END: &[u8] = b"\r\n";
pub const MAX_FRAME: usize = 1 + 2 * (MAX_MESSAGE + 1) + END.len();

/// The negated sum.
fn lrc(message: &[u8]) -> u8 {
    message.iter().fold(0, |lrc, &byte| lrc.wrapping_sub(byte))
}

pub fn emit(message: &[u8]) -> Vec<u8> {
    let digits = hex::encode_upper([message, &[lrc(message)]].concat());
    [&[START], digits.as_bytes(), END].concat()
}

/// The message in `frame`, if its LRC matches.
pub fn checked(frame: &[u8]) -> Option<Vec<u8>> {
    decode(frame).ok()
}

fn decode(frame: &[u8]) -> Result<Vec<u8>, Damage> {
    let digits = frame.strip_prefix(&[START]).and_then(|rest| rest.strip_suffix(END));
    let mut message = digits.and_then(|digits| hex::decode(digits).ok()).ok_or(Damage::Malformed)?;
    let check = message.pop().ok_or(Damage::Malformed)?;
    if check == lrc(&message) { Ok(message) } else { Err(Damage::BadCrc) }
}

/// What `message` is, while the reply to `due` may come.
///
/// An LRC does not change when a pair of zeros is lost, so a message that is shorter than its
/// function calls for is damaged. A longer one is not: Enron Modbus has those.
pub(crate) fn read(message: &[u8], due: Option<&Request>) -> Option<Frame> {
    let sides @ [likely, _] = Side::in_order(message, due);
    let mut exact = sides.into_iter().filter(|side| side.len(message) == Length::Known(message.len()));
    exact.find_map(|side| side.parse(message)).or_else(|| match likely.len(message) {
        Length::Known(len) if len > message.len() => None,
        Length::NotYet => None,
        Length::Known(_) | Length::Unknown => likely.parse(message),
    })
}

#[derive(Debug, Default)]
pub struct Scanner;

impl Scanner {
    /// `due` is the last request on the line, while its reply may come.
    pub(crate) fn scan(
        &self,
        bytes: &[u8],
        due: Option<&Request>,
        activity: Activity,
    ) -> Option<Found<Result<Frame, Damage>>> {
        let is_started = *bytes.first()? == START;
        let end = bytes.iter().enumerate().take(MAX_FRAME).skip(1).find_map(|(at, &byte)| match byte {
            START => Some(at),
            b'\n' if is_started => Some(at + 1),
            _ => None,
        });
        let (len, frame) = match end {
            Some(len) => (len, decode(&bytes[..len]).and_then(|message| read(&message, due).ok_or(Damage::Malformed))),
            None if bytes.len() >= MAX_FRAME => (MAX_FRAME, Err(Damage::TooLong)),
            None if activity == Activity::Silent => (bytes.len(), Err(Damage::Malformed)),
            None => return None,
        };
        // With seven data bits, the stray FF reads as 7F.
        if bytes[..len].iter().all(|&byte| is_stray(byte) || byte == 0x7F) {
            return Found::skip(len);
        }
        Some(Found::Frame(frame, 0..len))
    }

    pub(crate) fn pending(&self, bytes: &[u8]) -> PartialFrame {
        match bytes.strip_suffix(b"\r").unwrap_or(bytes) {
            _ if bytes.is_empty() => PartialFrame::Nothing,
            [START, digits @ ..] if digits.iter().all(u8::is_ascii_hexdigit) => PartialFrame::Incomplete,
            _ => PartialFrame::OpenEnded,
        }
    }
}

pub type Framer = Buffered<Scanner>;

impl Framer {
    pub fn next(&mut self, due: Option<&Request>, activity: Activity) -> Option<Cut<Frame>> {
        self.take(|scanner, input| scanner.scan(input, due, activity)).map(|(frame, bytes)| Cut { frame, bytes })
    }

    pub fn pending(&self) -> PartialFrame {
        self.scanner.pending(&self.input)
    }
}
