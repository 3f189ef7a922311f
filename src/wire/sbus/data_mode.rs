//! Data mode (SM2): `B5`, an attribute, the content and a CRC, stuffed.

use std::collections::VecDeque;

use super::{
    CRC_LEN, Evidence, Expected, Frame, Heard, MAX_DATA, PartialFrame, Telegram, attribute, checked, table, with_crc,
};
use crate::wire::{Activity, Damage, is_stray, only_strays};

const START: u8 = 0xB5;
const ESCAPE: u8 = 0xC5;
const SECURE_COMMAND: u8 = 0x10;
const SECURE_REPLY: u8 = 0x11;
const SECURE_HEADER_LEN: usize = 4;
/// The start byte and the attribute.
const HEADER_LEN: usize = 2;
const MAX_FRAME: usize = HEADER_LEN + MAX_DATA + CRC_LEN;
/// The reply to a read of 32 words, the most that a PCD asks for.
const USUAL_FRAME: usize = HEADER_LEN + 128 + CRC_LEN;
/// Fewer bytes than this outside a frame are line noise, not a command that lost its start.
const SHORTEST_REMNANT: usize = 3;

pub fn emit(telegram: &Telegram) -> Vec<u8> {
    let mut plain = Vec::with_capacity(USUAL_FRAME);
    plain.push(START);
    telegram.emit(&mut plain);
    let plain = with_crc(plain);
    if !plain[1..].iter().any(|byte| [START, ESCAPE].contains(byte)) {
        return plain;
    }
    let mut stuffed = Vec::with_capacity(plain.len() + 4);
    stuffed.push(START);
    for &byte in &plain[1..] {
        match byte {
            START => stuffed.extend([ESCAPE, 0]),
            ESCAPE => stuffed.extend([ESCAPE, 1]),
            _ => stuffed.push(byte),
        }
    }
    stuffed
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Idle,
    Frame,
    Escaped,
    /// Bytes without a start.
    Remnant,
    /// The tail of something that was already reported.
    Skipping,
}

#[derive(Debug, Default)]
pub struct Framer {
    unread: VecDeque<u8>,
    state: State,
    raw: Vec<u8>,
    /// `raw`, unstuffed.
    plain: Vec<u8>,
    length: Option<(usize, Evidence)>,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.unread.extend(bytes);
    }

    pub fn next(&mut self, due: Option<Expected>, activity: Activity) -> Option<Heard> {
        while let Some(byte) = self.unread.pop_front() {
            if let Some(heard) = self.step(byte, due) {
                return Some(heard);
            }
        }
        match activity {
            Activity::Ongoing => None,
            Activity::Silent => self.end(),
        }
    }

    pub fn pending(&self) -> PartialFrame {
        match (self.state, self.length) {
            (State::Idle, _) => PartialFrame::Nothing,
            (State::Frame | State::Escaped, Some((_, Evidence::Verified))) => PartialFrame::Incomplete,
            _ => PartialFrame::OpenEnded,
        }
    }

    fn step(&mut self, byte: u8, due: Option<Expected>) -> Option<Heard> {
        if byte == START {
            let previous = self.end();
            self.state = State::Frame;
            self.raw.push(byte);
            self.plain.push(byte);
            return previous;
        }
        if self.state == State::Skipping || self.state == State::Idle && is_stray(byte) {
            return None;
        }
        self.raw.push(byte);
        match (self.state, byte) {
            (State::Idle | State::Remnant | State::Skipping, _) => {
                self.state = State::Remnant;
                (self.raw.len() > MAX_FRAME).then(|| self.reject(Damage::TooLong))
            }
            (State::Frame, ESCAPE) => {
                self.state = State::Escaped;
                None
            }
            (State::Frame, _) => self.accept(byte, due),
            (State::Escaped, 0) => self.accept(START, due),
            (State::Escaped, 1) => self.accept(ESCAPE, due),
            (State::Escaped, _) => Some(self.reject(Damage::Malformed)),
        }
    }

    fn accept(&mut self, byte: u8, due: Option<Expected>) -> Option<Heard> {
        self.state = State::Frame;
        self.plain.push(byte);
        self.length = frame_len(&self.plain, due);
        if self.length == Some((self.plain.len(), Evidence::Verified)) {
            return Some(match parse(&self.plain) {
                Ok(telegram) => self.finish(Frame::Intact(telegram), State::Idle),
                Err(damage) => self.reject(damage),
            });
        }
        (self.plain.len() > MAX_FRAME).then(|| self.reject(Damage::TooLong))
    }

    /// Silence or a new start byte has ended whatever was under way.
    fn end(&mut self) -> Option<Heard> {
        let secure_header = matches!(self.plain[..], [START, SECURE_COMMAND | SECURE_REPLY, ..])
            && self.plain.len() <= SECURE_HEADER_LEN;
        let frame = match self.state {
            State::Idle | State::Skipping => None,
            State::Remnant => (self.raw.len() >= SHORTEST_REMNANT).then_some(Frame::Damaged(Damage::Malformed)),
            State::Frame if secure_header => None,
            State::Frame | State::Escaped => {
                Some(self.by_silence().map_or_else(|damage| self.damaged(damage), Frame::Intact))
            }
        };
        let bytes = self.reset(State::Idle);
        frame.map(|frame| Heard { frame, bytes })
    }

    fn by_silence(&self) -> Result<Telegram, Damage> {
        let hinted = match self.length {
            Some((_, Evidence::Verified)) => return Err(Damage::Malformed),
            Some((len, Evidence::Unverified)) => self.plain.split_at_checked(len),
            None => None,
        };
        // A trailing zero may be the CRC's, so the longest reading that checks wins.
        let trimmed = (0..=2).filter_map(|strays| self.plain.split_at_checked(self.plain.len().checked_sub(strays)?));
        hinted
            .into_iter()
            .chain(trimmed)
            .filter(|(_, rest)| only_strays(rest))
            .find_map(|(frame, _)| parse(frame).ok())
            .ok_or(Damage::BadCrc)
    }

    fn damaged(&self, damage: Damage) -> Frame {
        match self.plain[..] {
            [START, attribute::DATA | attribute::ACK_NAK, ..] => Frame::DamagedReply(damage),
            _ => Frame::Damaged(damage),
        }
    }

    fn reject(&mut self, damage: Damage) -> Heard {
        self.finish(self.damaged(damage), State::Skipping)
    }

    fn finish(&mut self, frame: Frame, next: State) -> Heard {
        Heard { frame, bytes: self.reset(next) }
    }

    fn reset(&mut self, next: State) -> Vec<u8> {
        self.state = next;
        self.length = None;
        self.plain.clear();
        let bytes = self.raw.clone();
        self.raw.clear();
        bytes
    }
}

/// The unstuffed length of the frame that starts with `plain`, as far as it is known.
fn frame_len(plain: &[u8], due: Option<Expected>) -> Option<(usize, Evidence)> {
    let (content, evidence) = match plain {
        [_, attribute::COMMAND] | [_, attribute::COMMAND, _] => (2, Evidence::Verified),
        [_, attribute::COMMAND, _, body @ ..] => (1 + table::body_len(body)?, table::evidence(*body.first()?)),
        [_, attribute::DATA, data @ ..] => (due?.data_len(data)?, due?.evidence),
        [_, attribute::ACK_NAK, ..] => (2, Evidence::Verified),
        _ => return None,
    };
    Some((HEADER_LEN + content + CRC_LEN, evidence))
}

fn parse(plain: &[u8]) -> Result<Telegram, Damage> {
    let content = checked(plain).ok_or(Damage::BadCrc)?;
    content.get(1..).and_then(Telegram::parse).ok_or(Damage::Malformed)
}
