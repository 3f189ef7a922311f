//! Simulated bus devices. Like the engine, they have no I/O and no clock.

use std::time::Instant;

/// Something that listens on a serial bus and may answer.
pub trait Device: Send {
    /// Takes bytes from the wire, in pieces of any size.
    fn hear(&mut self, now: Instant, bytes: &[u8]);

    /// The next frame to put on the wire, once it is due. Call until it returns `None`.
    fn poll(&mut self, now: Instant) -> Option<Vec<u8>>;

    /// When to call [`Self::poll`] next.
    fn deadline(&self) -> Option<Instant>;

    /// How many commands that change something it has carried out.
    fn writes(&self) -> u64;
}
