//! Everything that the self-test sends.
//!
//! A device may be on the wire after all, at any speed and parity, and must not find a command in it.
//! So a break and what follows it, or a question and its answer, are only two low pulses in all, which
//! is too few for a frame. A longer probe repeats one character between two silences. That leaves so
//! few ways to misread it that `tests/harmless.rs` can give them to the scanner of each protocol.
//!
//! **Other characters and lengths are not as safe.** Twenty times `FC`, for one, reads as a Modbus
//! broadcast with a good CRC at some speeds. After a change, run that test with `PROPTEST_CASES=20000`.

use crate::config::{DataBits, Parity, SerialLine};

#[derive(Clone, Copy, Debug)]
pub struct Probe {
    character: u8,
    count: usize,
}

/// More than the 16 bytes that a UART usually buffers.
const LONG: usize = 17;

impl Probe {
    /// The level changes at every bit, which a slow transceiver cannot follow.
    pub const ALTERNATING: Self = Self { character: 0x55, count: LONG };
    /// It is high for longer than low, so swapped wires change it. They only delay `ALTERNATING` by a bit.
    pub const MOSTLY_HIGH: Self = Self { character: 0xF8, count: LONG };
    pub const AFTER_BREAK: Self = Self { character: 0xFC, count: 1 };
    pub const QUESTION: Self = Self { character: 0xFC, count: 1 };
    /// It differs from the echo of `QUESTION`.
    pub const ANSWER: Self = Self { character: 0xE0, count: 1 };

    pub fn bytes(self, line: &SerialLine) -> Vec<u8> {
        let character = if line.data_bits == DataBits::Seven { self.character & 0x7F } else { self.character };
        // A low parity bit would be a second pulse, and at some speeds the two read as the slash that starts a DCN
        // packet. Clearing the lowest set bit makes the parity bit high, and only lengthens the first pulse.
        let low_with = if character.count_ones().is_multiple_of(2) { Parity::Even } else { Parity::Odd };
        vec![if line.parity == low_with { character & (character - 1) } else { character }; self.count]
    }
}
