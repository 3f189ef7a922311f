//! All that the self-test needs of two adapters and a clock.

use std::ops::{Index, IndexMut};
use std::time::Instant;

use crate::config::SerialLine;
use crate::protocol::Lead;
use crate::text::spaced_hex;
use crate::wire::marks::Marked;

/// The adapters are numbered, since A and B are the names of an RS-485 pair's wires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum End {
    #[strum(to_string = "adapter 1")]
    First,
    #[strum(to_string = "adapter 2")]
    Second,
}

impl End {
    pub const BOTH: [Self; 2] = [Self::First, Self::Second];

    pub fn other(self) -> Self {
        if self == Self::First { Self::Second } else { Self::First }
    }
}

/// One value for each end of the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pair<T>(pub [T; 2]);

impl<T> Pair<T> {
    pub fn from_fn(value: impl FnMut(End) -> T) -> Self {
        Self(End::BOTH.map(value))
    }

    pub fn try_from_fn<E>(mut value: impl FnMut(End) -> Result<T, E>) -> Result<Self, E> {
        Ok(Self([value(End::First)?, value(End::Second)?]))
    }
}

impl<T> Index<End> for Pair<T> {
    type Output = T;

    fn index(&self, end: End) -> &T {
        &self.0[end as usize]
    }
}

impl<T> IndexMut<End> for Pair<T> {
    fn index_mut(&mut self, end: End) -> &mut T {
        &mut self.0[end as usize]
    }
}

/// Why the test cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Stop {
    #[error(
        "{end} hears bytes that the test did not send ({}), so the test has stopped. Take every device and master off \
         the wire. If there is none, the line floats and needs bias",
        spaced_hex(&bytes[..bytes.len().min(16)])
    )]
    Traffic { end: End, bytes: Vec<u8> },
    #[error("{end}: {cause}")]
    Failed { end: End, cause: String },
    #[error("the test was interrupted")]
    Interrupted,
}

/// What a driver says to a line's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Support {
    Taken,
    Refused,
}

pub trait Bench {
    fn now(&self) -> Instant;

    /// Leaves the adapter as a node would that opens it with these settings. The line's `device` is not used.
    fn set_up(&mut self, end: End, line: &SerialLine) -> Result<Support, Stop>;

    /// Starts to send, and returns at once. What cannot be sent is simply not heard.
    fn send(&mut self, end: End, lead: Lead, bytes: Vec<u8>) -> Result<(), Stop>;

    /// What has come in. It returns at `until`, or sooner.
    fn receive(&mut self, until: Instant) -> Result<Pair<Vec<Marked>>, Stop>;
}
