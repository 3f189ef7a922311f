//! The input that a framer holds, with the time at which each part came.
//!
//! Framers find their footing again at silence, and steady noise leaves none. But a frame is a burst
//! at the line's speed, so the times show where one may lie in that noise, and how old it is.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::LONGEST_FRAME;
use super::noise::{NEXT_LUMP, SHORTEST_FRAME, SPARSENESS};
use crate::protocol::{Due, Frame, SerialFormat};
use crate::wire::{Activity, is_stray, only_strays};

pub struct Arrivals {
    character: Duration,
    bytes: Vec<u8>,
    lumps: Vec<Lump>,
    /// Bursts that had ended by then hold no frame.
    searched: Option<Instant>,
}

/// Bytes that came together.
struct Lump {
    place: Range<usize>,
    at: Instant,
}

impl Arrivals {
    pub fn new(character: Duration) -> Self {
        Self { character, bytes: Vec::new(), lumps: Vec::new(), searched: None }
    }

    pub fn push(&mut self, at: Instant, bytes: &[u8]) {
        if self.bytes.len() > 2 * LONGEST_FRAME {
            self.discard(LONGEST_FRAME);
        }
        self.lumps.push(Lump { place: self.bytes.len()..self.bytes.len() + bytes.len(), at });
        self.bytes.extend(bytes);
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.lumps.clear();
        self.searched = None;
    }

    /// Takes out the first `len` bytes.
    pub fn take(&mut self, len: usize) -> Vec<u8> {
        let taken = self.bytes[..len].to_vec();
        self.discard(len);
        taken
    }

    fn discard(&mut self, len: usize) {
        self.lumps.retain_mut(|Lump { place, .. }| {
            *place = place.start.saturating_sub(len)..place.end.saturating_sub(len);
            place.end > 0
        });
        self.bytes.drain(..len);
    }

    /// Takes out `piece` and all before it, and says when its last byte came.
    pub fn take_through(&mut self, piece: &[u8]) -> Option<Instant> {
        let end = position(&self.bytes, piece)? + piece.len();
        let at = self.lumps.iter().find(|lump| lump.place.end >= end)?.at;
        self.discard(end);
        Some(at)
    }

    /// Whether a burst lies in the first `len` bytes.
    pub fn has_burst_in(&self, len: usize) -> bool {
        self.bursts().any(|burst| burst.place.start + SHORTEST_FRAME <= len)
    }

    /// Whether all of it is too little for frames to have filled `time`.
    pub fn is_sparse_for(&self, time: Duration) -> bool {
        self.character * SPARSENESS * (self.bytes.len() as u32) < time
    }

    /// When the last burst ended, if it has not been searched and noise has followed it.
    pub fn buried_since(&self) -> Option<Instant> {
        let burst = self.unsearched().last()?;
        // Noise can be close enough to count as the burst's tail.
        let has_tail = self.lumps.iter().any(|lump| lump.place.start > burst.place.start && self.is_end(lump));
        has_tail.then_some(burst.at)
    }

    /// Whether it has a pause, and begins with no frame when it is read as one.
    pub fn reads_only_in_parts(&self, format: &dyn SerialFormat, due: Option<Due>) -> bool {
        self.lumps.iter().any(|lump| self.is_end(lump)) && self.first(format, due, 0..self.bytes.len()).is_none()
    }

    /// The first intact frame that begins about where a burst does, and its place.
    pub fn search(&mut self, format: &dyn SerialFormat, due: Option<Due>) -> Option<(Frame, Range<usize>)> {
        let found = self.unsearched().find_map(|burst| {
            let is_near = |lump: &&Lump| lump.place.start.abs_diff(burst.place.start) < SHORTEST_FRAME;
            let mut starts = self.lumps.iter().filter(is_near).filter(|lump| self.is_start(lump));
            starts.find_map(|lump| {
                let ends = self.lumps.iter().filter(|next| self.is_end(next)).map(|next| next.place.start);
                let mut ends = ends.chain([self.bytes.len()]).filter(|&end| end >= burst.place.start + SHORTEST_FRAME);
                let last = ends.clone().find(|&end| end >= burst.place.end + SHORTEST_FRAME).unwrap_or(usize::MAX);
                ends.find_map(|end| (end <= last).then(|| self.read(format, due, lump.place.start..end))?)
            })
        });
        if found.is_none() {
            self.searched = self.lumps.last().map(|lump| lump.at);
        }
        found
    }

    /// The frame that these bytes would begin with on a quiet wire.
    fn first(
        &self,
        format: &dyn SerialFormat,
        due: Option<Due>,
        within: Range<usize>,
    ) -> Option<(Frame, Range<usize>)> {
        let mut framer = format.framer();
        framer.push(&self.bytes[within.clone()]);
        let heard = framer.next(due, Activity::Silent)?;
        let start = within.start + position(&self.bytes[within], &heard.bytes)?;
        Some((heard.frame.ok()?, start..start + heard.bytes.len()))
    }

    /// The same, if noise cannot have made it.
    fn read(&self, format: &dyn SerialFormat, due: Option<Due>, within: Range<usize>) -> Option<(Frame, Range<usize>)> {
        let (frame, Range { start, end }) = self.first(format, due, within)?;
        // A lone ACK has no checksum, and zeros pass a CRC that starts from zero.
        let is_checked = end - start >= SHORTEST_FRAME && !only_strays(&self.bytes[start..end]);
        // With such a CRC, a value between zeros also checks a byte further on, as another value.
        let may_be_shifted = matches!(frame, Frame::Reply(_))
            && self.bytes[start] == 0
            && self.bytes[end - 1..].iter().take(2).any(|&byte| byte == 0);
        (is_checked && !may_be_shifted).then_some((frame, start..end))
    }

    fn before(&self, lump: &Lump) -> Option<&Lump> {
        self.lumps.get(self.lumps.partition_point(|other| other.place.start < lump.place.start).checked_sub(1)?)
    }

    /// Whether a frame may begin with `lump`. A stray byte just ahead may be the frame's own, so the framer must see it.
    fn is_start(&self, lump: &Lump) -> bool {
        self.before(lump).is_none_or(|last| !is_stray(self.bytes[last.place.end - 1]) || lump.at > last.at + NEXT_LUMP)
    }

    /// Whether a frame may end before `lump`: the line was idle, and no stray byte is cut off that may be its own.
    fn is_end(&self, lump: &Lump) -> bool {
        self.before(lump).is_some_and(|last| {
            lump.at > last.at + self.character * (lump.place.len() as u32 + 1)
                && (!is_stray(self.bytes[lump.place.start]) || lump.at > last.at + NEXT_LUMP)
        })
    }

    fn unsearched(&self) -> impl Iterator<Item = Lump> {
        self.bursts().filter(|burst| Some(burst.at) > self.searched)
    }

    /// The runs of bytes at a frame's pace that are long enough for one, each with the time of its end.
    fn bursts(&self) -> impl Iterator<Item = Lump> {
        let keeps_pace = |last: &Lump, next: &Lump| {
            let latency = if last.place.len() >= SHORTEST_FRAME { NEXT_LUMP } else { Duration::ZERO };
            next.at <= last.at + latency.max(self.character * (next.place.len() as u32 + SPARSENESS))
        };
        let whole =
            |run: &[Lump]| Some(Lump { place: run.first()?.place.start..run.last()?.place.end, at: run.last()?.at });
        self.lumps.chunk_by(keeps_pace).filter_map(whole).filter(|run| run.place.len() >= SHORTEST_FRAME)
    }
}

fn position(bytes: &[u8], piece: &[u8]) -> Option<usize> {
    bytes.windows(piece.len().max(1)).position(|window| window == piece)
}
