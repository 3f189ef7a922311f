//! The levels on a line, and what a UART with any settings makes of them. Times are in seconds.

use std::ops::Range;

use crate::config::{Parity, SerialLine};

/// The stretches in which a line is low, in order. None touches the next.
#[derive(Clone, Debug, Default)]
pub struct Signal(Vec<Range<f64>>);

/// What comes from one UART without a pause.
#[derive(Clone, Debug)]
pub struct Burst {
    pub signal: Signal,
    pub time: Range<f64>,
}

impl Burst {
    pub fn starting_at(start: f64) -> Self {
        Self { signal: Signal::default(), time: start..start }
    }

    pub fn hold(&mut self, is_high: bool, length: f64) {
        let stretch = self.time.end..self.time.end + length;
        self.time.end = stretch.end;
        match self.signal.0.last_mut() {
            _ if is_high => {}
            Some(low) if low.end == stretch.start => low.end = stretch.end,
            _ => self.signal.0.push(stretch),
        }
    }

    pub fn add(&mut self, line: &SerialLine, byte: u8) {
        let data = (0..line.data_bits as u8).map(|bit| byte >> bit & 1 == 1);
        let parity = parity_bit(line.parity, data.clone().filter(|&bit| bit).count() as u32);
        for bit in [false].into_iter().chain(data).chain(parity).chain(vec![true; line.stop_bits as usize]) {
            self.hold(bit, 1.0 / f64::from(line.baud));
        }
    }

    /// With A and B swapped. While nobody sends, the receiver's bias still holds the line high.
    pub fn swapped(&self) -> Self {
        let lows = &self.signal.0;
        let starts = lows.iter().map(|low| low.end);
        let ends = lows.iter().skip(1).map(|low| low.start).chain([self.time.end]);
        Self { signal: Signal(starts.zip(ends).map(|(start, end)| start..end).collect()), time: self.time.clone() }
    }
}

fn parity_bit(parity: Parity, ones: u32) -> Option<bool> {
    (parity != Parity::None).then_some(ones.is_multiple_of(2) == (parity == Parity::Odd))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Good,
    Damaged,
    Break,
}

#[derive(Clone, Copy, Debug)]
pub struct Character {
    pub start: f64,
    pub byte: u8,
    pub condition: Condition,
}

/// What a UART does after a stop bit that was low.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    WaitsForAnEdge,
    /// As a 16550 does.
    TakesItForAStartBit,
}

impl Signal {
    /// `bursts` must not overlap.
    pub fn of(bursts: impl Iterator<Item = Burst>) -> Self {
        Self(bursts.flat_map(|burst| burst.signal.0).collect())
    }

    fn is_high(&self, time: f64) -> bool {
        self.0.get(self.0.partition_point(|low| low.end <= time)).is_none_or(|low| time < low.start)
    }

    fn falling_edge(&self, earliest: f64) -> Option<f64> {
        Some(self.0.get(self.0.partition_point(|low| low.start < earliest))?.start)
    }

    /// Each bit is sampled in its middle, and only the first stop bit is.
    pub fn read(&self, line: &SerialLine, recovery: Recovery) -> Vec<Character> {
        let (bit, size) = (1.0 / f64::from(line.baud), line.data_bits as u8);
        let stop_bit = 1 + size + u8::from(line.parity != Parity::None);
        let (mut characters, mut next) = (Vec::new(), self.falling_edge(f64::MIN));
        while let Some(start) = next {
            let middle = |index: u8| start + (f64::from(index) + 0.5) * bit;
            let level = |index| self.is_high(middle(index));
            if level(0) {
                next = self.falling_edge(middle(0));
                continue;
            }
            let byte = (0..size).fold(0, |byte, index| byte | u8::from(level(1 + index)) << index);
            let parity_fits = parity_bit(line.parity, byte.count_ones()).is_none_or(|bit| bit == level(1 + size));
            let condition = match level(stop_bit) {
                true if parity_fits => Condition::Good,
                false if byte == 0 => Condition::Break,
                _ => Condition::Damaged,
            };
            characters.push(Character { start, byte, condition });
            let goes_on = recovery == Recovery::TakesItForAStartBit && !level(stop_bit) && byte != 0;
            next = if goes_on { Some(middle(stop_bit) - bit / 2.0) } else { self.falling_edge(middle(stop_bit)) };
        }
        characters
    }
}
