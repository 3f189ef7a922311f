//! Telling noise from a frame that is still under way.
//!
//! A frame's bytes come at the line's speed. Noise is sparse, and may never pause for `gap`.

use std::time::{Duration, Instant};

use crate::engine::event::FrameDrop;
use crate::engine::port::context::PortContext;

/// Input counts as a frame for as long as it keeps up one part in this many of the line's speed.
pub const SPARSENESS: u32 = 4;
/// So many bytes in a row may be a frame.
pub const SHORTEST_FRAME: usize = 4;
/// A USB adapter hands over what it has every 16 ms.
pub const USB_LATENCY: Duration = Duration::from_millis(20);
/// For this long after noise, the next is recognised sooner.
const MEMORY: Duration = Duration::from_secs(10);
/// Input that is too dense to talk over, and is no frame, is reported when it has lasted this long.
const LONGEST_UNREPORTED: Duration = Duration::from_secs(3);

/// The input since the last frame or silence.
pub struct Unframed {
    stretch: Option<Stretch>,
    last_noise: Option<Instant>,
    /// A frame that keeps up its pace sends more by then.
    dense_until: Instant,
}

#[derive(Clone, Copy)]
struct Stretch {
    since: Instant,
    origin: Origin,
    /// When it first held something up.
    asked: Option<Instant>,
    /// How many bytes have come in a row at a frame's pace, lately and at most.
    run: usize,
    longest_run: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    QuietLine,
    Damage,
}

impl Unframed {
    pub fn new(now: Instant) -> Self {
        Self { stretch: None, last_noise: None, dense_until: now }
    }

    pub fn hear(&mut self, now: Instant, count: usize, character: Duration, gap: Duration) {
        if self.stretch.is_none() {
            self.dense_until = now;
        }
        let stretch = self.stretch.get_or_insert(Stretch::new(now));
        stretch.run = count + if now <= self.dense_until { stretch.run } else { 0 };
        stretch.longest_run = stretch.longest_run.max(stretch.run);
        let paced = self.dense_until.max(now) + character * SPARSENESS * count.min(u16::MAX.into()) as u32;
        // After a long pause, even one byte may be the start of a frame whose rest is still in the adapter.
        let may_be_a_frame = count >= SHORTEST_FRAME || now > self.dense_until + 5 * gap;
        let next_read = if may_be_a_frame { now + USB_LATENCY } else { now };
        self.dense_until = paced.max(next_read).min(now + gap);
    }

    /// A break that interrupts other input shows no more than noise does.
    pub fn hear_break(&mut self, now: Instant) {
        self.hear_damage();
        self.stretch.get_or_insert(Stretch::new(now));
    }

    pub fn hear_damage(&mut self) {
        if let Some(stretch) = &mut self.stretch {
            stretch.origin = Origin::Damage;
        }
    }

    pub fn end(&mut self) {
        self.stretch = None;
    }

    pub fn follows_damage(&self) -> bool {
        self.stretch.is_some_and(|stretch| stretch.origin == Origin::Damage)
    }

    pub fn may_hide_a_frame(&self) -> bool {
        self.stretch.is_some_and(|stretch| stretch.longest_run >= SHORTEST_FRAME)
    }

    /// Whether what has come until `heard` has no burst, and is too long or too familiar for a frame in pieces.
    pub fn was_noise(&self, heard: Instant, gap: Duration) -> bool {
        let is_long = self.stretch.is_some_and(|stretch| heard > stretch.since + 5 * gap);
        !self.may_hide_a_frame() && (is_long || self.remembers_noise(heard))
    }

    fn remembers_noise(&self, now: Instant) -> bool {
        self.last_noise.is_some_and(|last| now < last + MEMORY)
    }

    /// Waits until the input has gone on for `time`, and does not keep up a frame's pace.
    pub fn wait_until_slow(&mut self, port: &mut PortContext, time: Duration) -> bool {
        let stretch = self.stretch.get_or_insert(Stretch::new(port.cx.now));
        port.cx.wait_until(self.dense_until.max(stretch.since + time))
    }

    /// Waits until the input has proved to be noise that we may talk over. Input that is too dense for
    /// that, and too long for a frame, is reported.
    pub fn wait_until_noise(&mut self, port: &mut PortContext, last_heard: Instant, longest_frame: Duration) -> bool {
        let (now, gap) = (port.cx.now, port.timing.gap);
        let doubt = if self.remembers_noise(now) { gap } else { 5 * gap };
        let stretch = self.stretch.get_or_insert(Stretch::new(now));
        let certain = (stretch.since + doubt).max(*stretch.asked.get_or_insert(now));
        // Noise is often periodic, so the longest pause is the one that its next bytes begin.
        let pause = if last_heard >= certain { certain } else { certain + gap };
        if port.cx.wait_until(self.dense_until.max(pause)) {
            self.last_noise = Some(now);
            return true;
        }
        if now > stretch.since + LONGEST_UNREPORTED.max(longest_frame) {
            stretch.since = now;
            port.report_damage(FrameDrop::Noise, Vec::new());
        }
        false
    }
}

impl Stretch {
    fn new(since: Instant) -> Self {
        Self { since, origin: Origin::QuietLine, asked: None, run: 0, longest_run: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_long_after_noise_is_given_time_to_turn_out_a_frame() {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        for (pause, patience) in [(ms(50), ms(4)), (ms(300), USB_LATENCY)] {
            let mut unframed = Unframed::new(start);
            [start, start + pause].into_iter().for_each(|at| unframed.hear(at, 1, ms(1), ms(40)));
            assert_eq!(unframed.dense_until, start + pause + patience);
        }
    }
}
