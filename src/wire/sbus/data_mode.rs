//! Data mode (SM2): `B5`, an attribute, the content and a CRC, stuffed.

use std::ops::Range;

use super::{
    CRC_LEN, Evidence, Expected, Frame, MAX_DATA, PartialFrame, Telegram, attribute, checked, table, with_crc,
};
use crate::wire::{Activity, Damage, Found, is_stray, only_strays};

const START: u8 = 0xB5;
const ESCAPE: u8 = 0xC5;
const SECURE_COMMAND: u8 = 0x10;
const SECURE_REPLY: u8 = 0x11;
const SECURE_HEADER_LEN: usize = 4;
/// The start byte and the attribute.
const HEADER_LEN: usize = 2;
const MAX_FRAME: usize = HEADER_LEN + MAX_DATA + CRC_LEN;
/// Fewer bytes than this outside a frame are line noise, not a command that lost its start.
const SHORTEST_REMNANT: usize = 3;

pub fn emit(telegram: &Telegram) -> Vec<u8> {
    let plain = with_crc([&[START], &telegram.attributed()[..]].concat());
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
pub struct Scanner {
    state: State,
    /// Where the frame or remnant that is under way begins in the input.
    start: usize,
    /// How much of the input has been looked at.
    read: usize,
    /// The frame so far, unstuffed.
    plain: Vec<u8>,
    length: Option<(usize, Evidence)>,
}

impl Scanner {
    pub(crate) fn scan(&mut self, input: &[u8], due: Option<Expected>, activity: Activity) -> Option<Found<Frame>> {
        while let Some(&byte) = input.get(self.read) {
            if byte == START
                && let Some(frame) = self.ended()
            {
                return Some(self.finish(frame, State::Idle));
            }
            self.read += 1;
            if let Some(found) = self.step(byte, due) {
                return Some(found);
            }
        }
        match (activity, self.state) {
            (Activity::Ongoing, State::Idle | State::Skipping) => Found::skip(self.reset(self.state).end),
            (Activity::Ongoing, _) => None,
            (Activity::Silent, _) => match self.ended() {
                Some(frame) => Some(self.finish(frame, State::Idle)),
                None => Found::skip(self.reset(State::Idle).end),
            },
        }
    }

    pub(crate) fn pending(&self) -> PartialFrame {
        match (self.state, self.length) {
            (State::Idle, _) => PartialFrame::Nothing,
            (State::Frame | State::Escaped, Some((_, Evidence::Verified))) => PartialFrame::Incomplete,
            _ => PartialFrame::OpenEnded,
        }
    }

    fn step(&mut self, byte: u8, due: Option<Expected>) -> Option<Found<Frame>> {
        if byte == START {
            *self =
                Self { state: State::Frame, start: self.read - 1, read: self.read, plain: vec![START], length: None };
            return None;
        }
        if self.state == State::Skipping || self.state == State::Idle && is_stray(byte) {
            self.start = self.read;
            return None;
        }
        match (self.state, byte) {
            (State::Idle | State::Remnant | State::Skipping, _) => {
                self.state = State::Remnant;
                (self.read - self.start > MAX_FRAME).then(|| self.reject(Damage::TooLong))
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

    fn accept(&mut self, byte: u8, due: Option<Expected>) -> Option<Found<Frame>> {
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

    /// What is under way, if silence or a new start byte ends it here.
    fn ended(&self) -> Option<Frame> {
        let secure_header = matches!(self.plain[..], [START, SECURE_COMMAND | SECURE_REPLY, ..])
            && self.plain.len() <= SECURE_HEADER_LEN;
        match self.state {
            State::Idle | State::Skipping => None,
            State::Remnant => (self.read - self.start >= SHORTEST_REMNANT).then_some(Frame::Damaged(Damage::Malformed)),
            State::Frame if secure_header => None,
            State::Frame | State::Escaped => {
                Some(self.by_silence().map_or_else(|damage| self.damaged(damage), Frame::Intact))
            }
        }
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

    fn reject(&mut self, damage: Damage) -> Found<Frame> {
        self.finish(self.damaged(damage), State::Skipping)
    }

    fn finish(&mut self, frame: Frame, next: State) -> Found<Frame> {
        Found::Frame(frame, self.reset(next))
    }

    /// Returns the place of what was under way.
    fn reset(&mut self, state: State) -> Range<usize> {
        let Self { start, read, .. } = std::mem::replace(self, Self { state, ..Self::default() });
        start..read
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

#[deprecated = "renamed"]
pub type Framer = Scanner;
