//! The bytes of a line or a TCP connection that have not been cut into frames, and when each arrived.

use std::ops::Range;

use crate::engine::input_time::InputTime;
use crate::protocol::Envelope;
use crate::wire::Damage;

#[derive(Default)]
pub struct InputBuffer {
    bytes: Vec<u8>,
    /// They cover the bytes, in order. None is empty.
    reads: Vec<Read>,
}

/// Bytes that the driver has read together.
pub struct Read {
    pub place: Range<usize>,
    pub stamp: InputTime,
}

impl InputBuffer {
    pub fn push(&mut self, stamp: InputTime, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.reads.push(Read { place: self.bytes.len()..self.bytes.len() + bytes.len(), stamp });
            self.bytes.extend(bytes);
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn reads(&self) -> &[Read] {
        &self.reads
    }

    /// When the bytes at `place` had arrived; `None` if there are none.
    pub fn stamp(&self, place: &Range<usize>) -> Option<InputTime> {
        let overlaps = |read: &&Read| read.place.start < place.end && place.start < read.place.end;
        self.reads.iter().filter(overlaps).map(|read| read.stamp).reduce(InputTime::followed_by)
    }

    /// Takes out the bytes at `place`, and drops those before it.
    pub fn take(&mut self, Range { start, end }: Range<usize>) -> Vec<u8> {
        self.reads.retain_mut(|Read { place, .. }| {
            *place = place.start.saturating_sub(end)..place.end.saturating_sub(end);
            place.end > 0
        });
        self.bytes.drain(..end).skip(start).collect()
    }

    pub fn take_all(&mut self) -> Vec<u8> {
        self.take(0..self.bytes.len())
    }

    /// Takes out the next message, once all of it is there. After an error no further one can be found.
    pub fn take_message(&mut self, envelope: &dyn Envelope) -> Result<Option<(InputTime, Vec<u8>)>, Damage> {
        let place = 0..envelope.message_len(&self.bytes)?.unwrap_or(0);
        Ok(self.stamp(&place).map(|stamp| (stamp, self.take(place))))
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;

    #[test]
    fn a_frame_has_the_time_of_its_last_byte_unless_a_part_of_it_has_waited() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut input = InputBuffer::default();
        input.push(at(1).into(), b"ab");
        input.push(InputTime { earliest: at(2), latest: at(5) }, b"cd");
        input.push(at(6).into(), b"ef");
        input.push(at(7).into(), b"gh");
        assert_eq!(input.stamp(&(0..2)), Some(at(1).into()));
        assert_eq!(input.stamp(&(1..5)), Some(InputTime { earliest: at(2), latest: at(6) }));
        assert_eq!(input.take(1..5), b"bcde");
        assert_eq!((input.bytes(), input.stamp(&(0..3))), (&b"fgh"[..], Some(at(7).into())));
    }
}
