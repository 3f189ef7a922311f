//! What the framers of all bus protocols have in common.
//!
//! Each format has a *scanner*, which looks at input that its caller holds and says where the first
//! frame lies. The caller then removes the input up to [`Found::end`], and asks again.

use std::ops::Range;

use super::{Damage, only_strays};

/// What a scanner has found at the start of the input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found<T> {
    /// A frame or a stretch of damage, and its place. Whatever lies before that place means nothing.
    Frame(T, Range<usize>),
    /// So many bytes belong to no frame, and are not worth a report of damage.
    Skipped(usize),
}

impl<T> Found<T> {
    /// `None` if there is nothing to skip.
    pub(super) fn skip(len: usize) -> Option<Self> {
        (len > 0).then_some(Self::Skipped(len))
    }

    /// How many bytes of the input are used up.
    pub fn end(&self) -> usize {
        match self {
            Self::Frame(_, place) => place.end,
            Self::Skipped(len) => *len,
        }
    }

    pub fn map<U>(self, meaning: impl FnOnce(T) -> U) -> Found<U> {
        match self {
            Self::Frame(frame, place) => Found::Frame(meaning(frame), place),
            Self::Skipped(len) => Found::Skipped(len),
        }
    }
}

impl<T> Found<Result<T, Damage>> {
    /// `frame`, which has `len` bytes from `start`. If more than strays come before it, those are
    /// given first, as `damage`, and the next scan finds the frame again.
    pub(super) fn intact(input: &[u8], start: usize, len: usize, frame: T, damage: Damage) -> Self {
        if only_strays(&input[..start]) {
            Self::Frame(Ok(frame), start..start + len)
        } else {
            Self::Frame(Err(damage), 0..start)
        }
    }

    /// `bytes`, with which the input begins, are no frame. Strays alone do not count as damage.
    pub(super) fn damaged(bytes: &[u8], damage: Damage) -> Option<Self> {
        if only_strays(bytes) { Self::skip(bytes.len()) } else { Some(Self::Frame(Err(damage), 0..bytes.len())) }
    }
}

/// What the input holds that is not a frame yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartialFrame {
    Nothing,
    /// Bytes that only silence can end.
    OpenEnded,
    /// The first part of a frame of known length.
    Incomplete,
}

/// A frame, or a stretch of damage, and the bytes that it was made of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cut<T> {
    pub frame: Result<T, Damage>,
    pub bytes: Vec<u8>,
}

/// A scanner that holds its own input, for a reader that needs no times, such as a simulated device.
/// Call its `next` until that returns `None` after each push.
#[derive(Debug, Default)]
pub struct Buffered<S> {
    pub(super) scanner: S,
    pub(super) input: Vec<u8>,
}

impl<S> Buffered<S> {
    pub fn push(&mut self, bytes: &[u8]) {
        self.input.extend(bytes);
    }

    pub fn is_empty(&self) -> bool {
        self.input.is_empty()
    }

    /// Takes out the next frame that `scan` finds, with its bytes.
    pub(super) fn take<T>(&mut self, scan: impl Fn(&mut S, &[u8]) -> Option<Found<T>>) -> Option<(T, Vec<u8>)> {
        loop {
            let found = scan(&mut self.scanner, &self.input)?;
            let used: Vec<_> = self.input.drain(..found.end()).collect();
            if let Found::Frame(frame, place) = found {
                return Some((frame, used[place].to_vec()));
            }
        }
    }
}
