//! Transparent radios on serial lines, all within earshot of each other.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use super::running::Medium;
use super::wire::Wire;
use crate::sim::air::{Air, AirSettings, RadioId};

#[derive(Debug)]
pub struct RadioChannel {
    pub air: Air,
    radios: Vec<(RadioId, Wire)>,
}

impl RadioChannel {
    /// Puts a radio on each of the lines.
    pub fn new(settings: AirSettings, seed: u64, wires: impl IntoIterator<Item = Wire>) -> Self {
        let mut air = Air::new(settings, seed);
        let radios = wires.into_iter().map(|wire| (air.add_radio(), wire)).collect();
        Self { air, radios }
    }
}

impl Medium for RadioChannel {
    fn inputs(&self) -> Vec<BorrowedFd<'_>> {
        self.radios.iter().map(|(_, wire)| wire.as_fd()).collect()
    }

    fn turn(&mut self, now: Instant) -> io::Result<Option<Instant>> {
        for (radio, wire) in &self.radios {
            self.air.write(now, *radio, &wire.take()?);
        }
        while let Some((listener, packet)) = self.air.poll(now) {
            self.radios.iter().filter(|(radio, _)| *radio == listener).try_for_each(|(_, wire)| wire.send(&packet))?;
        }
        Ok(self.air.deadline())
    }
}
