//! Simulated bus devices. Like the engine, they have no I/O and no clock.

mod gpio;
mod outbox;
mod pcd;
mod relay;

use std::time::Instant;

pub use gpio::GpioModule;
pub use pcd::Pcd;
pub use relay::RelayModule;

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

/// Everything that `device` says if it hears `bytes` at `now` and then nothing, with the delay of each frame.
#[cfg(test)]
fn exchange(device: &mut impl Device, now: Instant, bytes: &[u8]) -> Vec<(std::time::Duration, Vec<u8>)> {
    device.hear(now, bytes);
    let mut said = Vec::new();
    while let Some(at) = device.deadline() {
        said.extend(std::iter::from_fn(|| device.poll(at)).map(|frame| (at - now, frame)));
    }
    said
}
