//! Telling the pieces of a long run of bytes from frames that a stall has joined.
//!
//! A stalled node loses the pauses between raw frames. If those frames together are over the limit, the cut
//! falls inside one of them, and a piece that is lost would leave the device with half a command.

use std::time::Instant;

use crate::engine::input_time::InputTime;

/// What is known of the runs of bytes on a line.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Runs {
    /// Every run has fitted one frame.
    #[default]
    Short,
    /// The run that is being read has waited for this node, and is too long. Its first bytes were read at this moment.
    Joined(Instant),
    /// The sender itself makes runs that cross in pieces.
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
    /// The line has had no pause since `began`.
    pub fn hear(&mut self, end: End, stamp: InputTime, began: Instant) -> Shape {
        let (runs, shape) = match (*self, end) {
            (Self::Long, _) => (Self::Long, Shape::AsSent),
            // This is a stream, which may never end, so it is carried even if its head was dropped.
            (_, End::Cut) if stamp.is_exact() => (Self::Long, Shape::AsSent),
            (_, End::Cut) => (Self::Joined(began), Shape::CutByStall),
            (Self::Joined(run), End::Own) if run == began || !stamp.is_exact() => (Self::Short, Shape::CutByStall),
            (_, End::Own) => (Self::Short, Shape::AsSent),
        };
        *self = runs;
        shape
    }
}
