//! Finding a frame in steady noise.
//!
//! A framer starts afresh at silence, and steady noise leaves none. But a frame is a burst at the
//! line's speed, so the times of the reads show where one may lie.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::noise::{SHORTEST_FRAME, SPARSENESS, USB_LATENCY};
use crate::engine::port::input::{InputBuffer, Read};
use crate::protocol::{Due, Frame, SerialFormat};
use crate::wire::{is_stray, only_strays};

/// A look at the input of a line whose frames have a checksum.
pub struct Bursts<'a> {
    pub input: &'a InputBuffer,
    pub format: &'a dyn SerialFormat,
    pub character: Duration,
    /// Bursts that had ended by then are known to hold no frame.
    pub searched: Option<Instant>,
}

/// Bytes that came at a frame's pace, and are enough for one.
struct Burst {
    place: Range<usize>,
    end: Instant,
}

impl Bursts<'_> {
    /// Whether a burst lies in the first `len` bytes.
    pub fn has_one_in(&self, len: usize) -> bool {
        self.all().any(|burst| burst.place.start + SHORTEST_FRAME <= len)
    }

    /// Whether the input is too little for frames to have filled `time`.
    pub fn is_sparse_for(&self, time: Duration) -> bool {
        self.character * SPARSENESS * (self.input.bytes().len() as u32) < time
    }

    /// When the last burst ended, if it has not been searched and noise has followed it.
    pub fn followed_by_noise_since(&self) -> Option<Instant> {
        let burst = self.unsearched().last()?;
        // Noise can be close enough to count as the burst's tail.
        let has_tail = self.reads().any(|read| read.place.start > burst.place.start && self.may_end_before(read));
        has_tail.then_some(burst.end)
    }

    /// Whether the input has a pause in it, and begins with no frame when it is read as a whole.
    pub fn reads_only_in_parts(&self, due: Option<Due>) -> bool {
        self.reads().any(|read| self.may_end_before(read)) && self.first(due, 0..self.input.bytes().len()).is_none()
    }

    /// The first intact frame that begins about where a burst does, and its place.
    pub fn search(&self, due: Option<Due>) -> Option<(Frame, Range<usize>)> {
        self.unsearched().find_map(|burst| {
            let is_near = |read: &&Read| read.place.start.abs_diff(burst.place.start) < SHORTEST_FRAME;
            let mut starts = self.reads().filter(is_near).filter(|read| self.may_start_with(read));
            starts.find_map(|read| {
                let ends = self.reads().filter(|next| self.may_end_before(next)).map(|next| next.place.start);
                let mut ends =
                    ends.chain([self.input.bytes().len()]).filter(|&end| end >= burst.place.start + SHORTEST_FRAME);
                let last = ends.clone().find(|&end| end >= burst.place.end + SHORTEST_FRAME).unwrap_or(usize::MAX);
                ends.find_map(|end| (end <= last).then(|| self.first_beyond_doubt(due, read.place.start..end))?)
            })
        })
    }

    /// The frame that these bytes would begin with on a quiet line.
    fn first(&self, due: Option<Due>, within: Range<usize>) -> Option<(Frame, Range<usize>)> {
        let (frame, place) = self.format.frames(&self.input.bytes()[within.clone()], due).next()?;
        Some((frame.ok()?, within.start + place.start..within.start + place.end))
    }

    /// The same, if noise cannot have made it.
    fn first_beyond_doubt(&self, due: Option<Due>, within: Range<usize>) -> Option<(Frame, Range<usize>)> {
        let (bytes, (frame, Range { start, end })) = (self.input.bytes(), self.first(due, within)?);
        // A lone ACK has no checksum, and zeros pass a CRC that starts from zero.
        let is_checked = end - start >= SHORTEST_FRAME && !only_strays(&bytes[start..end]);
        // With such a CRC, a value between zeros also checks a byte further on, as another value.
        let may_be_shifted = matches!(frame, Frame::Reply(_))
            && bytes[start] == 0
            && bytes[end - 1..].iter().take(2).any(|&byte| byte == 0);
        (is_checked && !may_be_shifted).then_some((frame, start..end))
    }

    fn reads(&self) -> impl Iterator<Item = &Read> + Clone {
        self.input.reads().iter()
    }

    /// The time from the read before `read` until that one.
    fn pause_before(&self, read: &Read) -> Option<Duration> {
        let reads = self.input.reads();
        let last = reads.get(reads.partition_point(|other| other.place.start < read.place.start).checked_sub(1)?)?;
        Some(read.stamp.latest.saturating_duration_since(last.stamp.latest))
    }

    /// A stray byte just ahead of `read` may be the frame's own, and then the framer must see it too.
    fn may_start_with(&self, read: &Read) -> bool {
        self.pause_before(read)
            .is_none_or(|pause| !is_stray(self.input.bytes()[read.place.start - 1]) || pause > USB_LATENCY)
    }

    /// Whether the line was idle before `read`, and no stray byte is cut off that may be a frame's own.
    fn may_end_before(&self, read: &Read) -> bool {
        self.pause_before(read).is_some_and(|pause| {
            pause > self.character * (read.place.len() as u32 + 1)
                && (!is_stray(self.input.bytes()[read.place.start]) || pause > USB_LATENCY)
        })
    }

    fn unsearched(&self) -> impl Iterator<Item = Burst> {
        self.all().filter(|burst| Some(burst.end) > self.searched)
    }

    fn all(&self) -> impl Iterator<Item = Burst> {
        let keeps_pace = |last: &Read, next: &Read| {
            let latency = if last.place.len() >= SHORTEST_FRAME { USB_LATENCY } else { Duration::ZERO };
            next.stamp.latest
                <= last.stamp.latest + latency.max(self.character * (next.place.len() as u32 + SPARSENESS))
        };
        let whole = |run: &[Read]| {
            let (first, last) = run.first().zip(run.last())?;
            Some(Burst { place: first.place.start..last.place.end, end: last.stamp.latest })
        };
        self.input.reads().chunk_by(keeps_pace).filter_map(whole).filter(|run| run.place.len() >= SHORTEST_FRAME)
    }
}
