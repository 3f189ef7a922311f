//! Telling the pieces of a long run of bytes from frames that a stall has joined.
//!
//! A stalled node loses the pauses between raw frames. If those frames together are over the limit, the cut
//! falls inside one of them, and a piece that is lost would leave the device with half a command.

use std::mem;
use std::time::Instant;

use super::outbox::StreamPart;
use crate::engine::input_time::InputTime;

/// What is known of the runs of bytes on a line.
#[derive(Default)]
pub struct Runs {
    length: Length,
    /// Since when the line had been busy, if the last frame was cut off for its length.
    cut: Option<Instant>,
}

/// How long the runs are that the sender itself makes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Length {
    /// Each has fitted one frame.
    #[default]
    Short,
    /// They cross in pieces.
    Long,
}

/// What has ended a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Own,
    /// The frame was cut off for its length.
    Cut,
}

/// Whether the sender has made a frame as it is, as far as can be known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    AsSent,
    CutByStall,
}

impl Runs {
    /// Notes a frame from a line that has had no pause since `began`.
    pub fn hear(&mut self, end: End, stamp: InputTime, began: Instant) -> (StreamPart, Shape) {
        let cut = mem::replace(&mut self.cut, (end == End::Cut).then_some(began));
        let part = if cut == Some(began) { StreamPart::RestOfStream } else { StreamPart::Start };
        // This is a stream, which may never end, so it is carried even if its head was dropped.
        if end == End::Cut && stamp.is_exact() {
            self.length = Length::Long;
        }
        let is_piece = end == End::Cut || part == StreamPart::RestOfStream || cut.is_some() && !stamp.is_exact();
        (part, if is_piece && self.length == Length::Short { Shape::CutByStall } else { Shape::AsSent })
    }
}
