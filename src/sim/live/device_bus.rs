//! Simulated devices that share one line.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use super::running::Medium;
use super::wire::Wire;
use crate::sim::device::Device;

/// Bytes on the line, as the devices see them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Traffic {
    /// In pieces of any size.
    Heard(Vec<u8>),
    /// One whole frame.
    Said(Vec<u8>),
}

pub struct DeviceBus {
    wire: Wire,
    devices: Vec<Box<dyn Device>>,
    tap: Box<dyn FnMut(Traffic) + Send>,
}

impl DeviceBus {
    pub fn new(wire: Wire, devices: impl IntoIterator<Item = Box<dyn Device>>) -> Self {
        Self { wire, devices: devices.into_iter().collect(), tap: Box::new(drop) }
    }

    /// `tap` runs on the devices' thread, so it must not block.
    pub fn tapped(self, tap: impl FnMut(Traffic) + Send + 'static) -> Self {
        Self { tap: Box::new(tap), ..self }
    }

    /// How many commands that change something the devices have carried out.
    pub fn writes(&self) -> u64 {
        self.devices.iter().map(|device| device.writes()).sum()
    }

    fn next_frame(&mut self, now: Instant) -> Option<(usize, Vec<u8>)> {
        self.devices.iter_mut().enumerate().find_map(|(place, device)| Some((place, device.poll(now)?)))
    }
}

impl Medium for DeviceBus {
    fn inputs(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.wire.as_fd()]
    }

    fn turn(&mut self, now: Instant) -> io::Result<Option<Instant>> {
        let heard = self.wire.take()?;
        if !heard.is_empty() {
            self.devices.iter_mut().for_each(|device| device.hear(now, &heard));
            (self.tap)(Traffic::Heard(heard));
        }
        while let Some((speaker, frame)) = self.next_frame(now) {
            self.wire.send(&frame)?;
            for (_, device) in self.devices.iter_mut().enumerate().filter(|(place, _)| *place != speaker) {
                device.hear(now, &frame);
            }
            (self.tap)(Traffic::Said(frame));
        }
        Ok(self.devices.iter().filter_map(|device| device.deadline()).min())
    }
}
