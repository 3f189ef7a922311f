//! Modbus RTU: a message and its CRC.
//!
//! On paper silence parts the frames, but USB adapters split and join them. A matching CRC is no
//! end mark either, since one frame in 256 also checks a byte early. So a frame is cut by its
//! function's length, and by silence and CRC only where that fails.

use super::function::Length;
pub use super::side::Frame;
use super::side::Side;
use super::{MAX_MESSAGE, Request};
use crate::wire::{Activity, Buffered, Cut, Damage, Found, PartialFrame, is_stray, only_strays};

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
pub(super) const CRC_LEN: usize = 2;
const MIN_FRAME: usize = 2 + CRC_LEN;
pub const MAX_FRAME: usize = MAX_MESSAGE + CRC_LEN;
/// How many stray bytes a driver that switches on can put ahead of a frame.
const MAX_STRAYS: usize = 3;

pub fn emit(message: &[u8]) -> Vec<u8> {
    [message, &CRC.checksum(message).to_le_bytes()].concat()
}

/// The message in `frame`, if the CRC matches.
pub fn checked(frame: &[u8]) -> Option<&[u8]> {
    let (message, crc) = frame.split_last_chunk()?;
    (CRC.checksum(message) == u16::from_le_bytes(*crc)).then_some(message)
}

/// The `frame` on this `side`, if its CRC matches.
fn parse(side: Side, frame: &[u8]) -> Option<Frame> {
    side.parse(checked(frame)?)
}

fn len_of(frame: &Frame) -> usize {
    frame.message().len() + CRC_LEN
}

enum Reading {
    Whole(Frame),
    /// The length that the function calls for has not come yet.
    Short,
    Nothing,
}

/// The frame at the start of `bytes`, by its function's length.
fn by_length(bytes: &[u8], due: Option<&Request>, activity: Activity) -> Reading {
    for side in Side::in_order(bytes, due) {
        let frame = match side.len(bytes) {
            Length::Known(len @ ..=MAX_MESSAGE) => bytes.get(..len + CRC_LEN),
            Length::NotYet if bytes.len() < MAX_FRAME => None,
            _ => continue,
        };
        match frame.map(|frame| parse(side, frame)) {
            Some(Some(frame)) => return Reading::Whole(frame),
            None if activity == Activity::Ongoing => return Reading::Short,
            _ => {}
        }
    }
    Reading::Nothing
}

/// The same, when no more bytes will come.
fn whole(bytes: &[u8], due: Option<&Request>) -> Option<Frame> {
    let Reading::Whole(frame) = by_length(bytes, due, Activity::Silent) else { return None };
    Some(frame)
}

/// Whether a frame can have ended before `rest`. One CRC in 65536 matches by chance, so a frame that
/// was searched for counts only if silence or another frame comes after it.
fn follows_a_frame(rest: &[u8]) -> bool {
    only_strays(rest) || whole(rest, None).is_some() || checked(rest).is_some()
}

/// The frame at the start of `bytes`, by its CRC alone. A frame also checks with zeros after it,
/// and they may be its own, so the longest reading wins.
fn by_crc(bytes: &[u8], due: Option<&Request>) -> Option<Frame> {
    let mut digest = CRC.digest();
    let mut checks = |byte| {
        digest.update(&[byte]);
        digest.clone().finalize() == 0
    };
    let ends: Vec<_> = (1..=MAX_FRAME).zip(bytes).filter(|&(_, &byte)| checks(byte)).map(|(end, _)| end).collect();
    let end = ends.into_iter().rfind(|&end| end >= MIN_FRAME && follows_a_frame(&bytes[end..]))?;
    let mut sides = Side::in_order(bytes, due).into_iter();
    sides.find_map(|side| parse(side, &bytes[..end]).filter(|frame| !is_short_request(frame)))
}

/// Some devices take more data than a function calls for, but none takes less. So such a request is what a
/// collision has left of another frame.
fn is_short_request(frame: &Frame) -> bool {
    let Frame::Request(request) = frame else { return false };
    match Side::Request.len(request.bytes()) {
        Length::Known(len) => request.bytes().len() < len,
        Length::NotYet => true,
        Length::Unknown => false,
    }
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
        // The reply that is due need not wait for silence to show that a zero was no broadcast.
        let is_due = |frame: &Frame| matches!((frame, due), (Frame::Reply(reply), Some(due)) if reply.answers(due));
        let found = (0..=strays(bytes)).find_map(|start| match by_length(&bytes[start..], due, activity) {
            Reading::Whole(frame) if start == 0 || is_due(&frame) => Some((start, frame)),
            _ => None,
        });
        let is_overfull = bytes.len() > 2 * MAX_FRAME;
        let found = found.or_else(|| (activity == Activity::Silent || is_overfull).then(|| search(bytes, due))?);
        match found {
            Some((start, frame)) => Some(Found::intact(bytes, start, len_of(&frame), frame, Damage::BadCrc)),
            None if is_overfull => Found::damaged(&bytes[..bytes.len() - MAX_FRAME], Damage::TooLong),
            None if activity == Activity::Ongoing => None,
            None if bytes.len() < MIN_FRAME => Found::damaged(bytes, Damage::Malformed),
            None if bytes.len() > MAX_FRAME => Found::damaged(bytes, Damage::TooLong),
            None => Found::damaged(bytes, Damage::BadCrc),
        }
    }

    pub(crate) fn pending(&self, bytes: &[u8]) -> PartialFrame {
        let is_short = |start| matches!(by_length(&bytes[start..], None, Activity::Ongoing), Reading::Short);
        let is_whole = |start| whole(&bytes[start..], None).is_some();
        match bytes {
            [] => PartialFrame::Nothing,
            _ if only_strays(bytes) || (0..=strays(bytes)).any(is_whole) => PartialFrame::OpenEnded,
            _ if (0..=strays(bytes)).any(is_short) => PartialFrame::Incomplete,
            _ => PartialFrame::OpenEnded,
        }
    }
}

fn strays(bytes: &[u8]) -> usize {
    bytes.iter().take(MAX_STRAYS).take_while(|&&byte| is_stray(byte)).count()
}

/// The first frame of an unknown function, of an unusual length, or behind damage.
fn search(bytes: &[u8], due: Option<&Request>) -> Option<(usize, Frame)> {
    (0..bytes.len()).find_map(|start| {
        let rest = &bytes[start..];
        let known = whole(rest, due).filter(|frame| follows_a_frame(&rest[len_of(frame)..]));
        Some((start, known.or_else(|| (start <= strays(bytes)).then(|| by_crc(rest, due))?)?))
    })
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
