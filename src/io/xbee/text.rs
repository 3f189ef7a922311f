//! Command mode, in which commands and answers are lines of text.
//!
//! The radio may deliver data from the air at any moment, and nothing sets its answers apart
//! from that. So an answer has to stand alone on its line.

use std::time::Duration;
use std::{io, thread};

use super::line::Line;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AtReply {
    Ok,
    Error,
    Value(u64),
    /// More than 64 bits, which only a channel mask has.
    Mask(u128),
}

impl AtReply {
    pub(super) fn of_number(number: u128) -> Self {
        number.try_into().map_or(Self::Mask(number), Self::Value)
    }
}

/// Returns whether the radio is now in command mode. The line must have been silent for `guard`.
pub fn enter(line: &mut Line, guard: Duration) -> io::Result<bool> {
    line.send(b"+++")?;
    thread::sleep(guard);
    Ok(line.listen(|heard| answers(heard).find(|&answer| answer == AtReply::Ok))?.is_some())
}

/// The last answer that `fits`.
pub fn ask(line: &mut Line, command: &str, fits: impl Fn(AtReply) -> bool) -> io::Result<Option<AtReply>> {
    line.send(format!("AT{command}\r").as_bytes())?;
    line.listen(|heard| answers(heard).filter(|&answer| fits(answer)).last())
}

/// Only a word may have text before it. Digits in front of a value would change it.
pub fn answers(heard: &[u8]) -> impl Iterator<Item = AtReply> {
    heard.split_inclusive(|&byte| byte == b'\r').filter_map(|line| {
        let text = line.strip_suffix(b"\r")?.rsplit(|byte| !(b' '..=b'~').contains(byte)).next()?;
        match str::from_utf8(text).ok()? {
            text if text.ends_with("OK") => Some(AtReply::Ok),
            text if text.ends_with("ERROR") => Some(AtReply::Error),
            text => u128::from_str_radix(text, 16).ok().map(AtReply::of_number),
        }
    })
}
