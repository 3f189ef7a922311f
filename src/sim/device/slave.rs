//! The timing that the devices of the binary protocols share.

use std::time::{Duration, Instant};

use super::Device;
use super::outbox::Outbox;
use crate::wire::{Activity, PartialFrame};

const ANSWER_DELAY: Duration = Duration::from_millis(2);
/// Longer than the pause between two pieces of a frame from a USB adapter.
const GAP: Duration = Duration::from_millis(20);
/// How long the rest of a frame of known length may take.
const PATIENCE: Duration = Duration::from_millis(100);

/// What a device makes of the bytes that it hears.
pub trait Firmware: Send {
    fn push(&mut self, bytes: &[u8]);

    /// Takes the next frame, if there is one, and gives the frames that answer it.
    fn step(&mut self, activity: Activity) -> Option<Vec<Vec<u8>>>;

    fn pending(&self) -> PartialFrame;

    /// How many commands that change something it has carried out.
    fn writes(&self) -> u64;
}

/// A device that speaks only when it is spoken to.
#[derive(Debug)]
pub struct Slave<F> {
    firmware: F,
    last_heard: Option<Instant>,
    outbox: Outbox,
}

impl<F: Firmware> Slave<F> {
    pub fn new(firmware: F) -> Self {
        Self { firmware, last_heard: None, outbox: Outbox::default() }
    }

    /// When silence ends whatever the firmware holds.
    fn frame_end(&self) -> Option<Instant> {
        match self.firmware.pending() {
            PartialFrame::Nothing => None,
            PartialFrame::OpenEnded => Some(self.last_heard? + GAP),
            PartialFrame::Incomplete => Some(self.last_heard? + PATIENCE),
        }
    }

    fn notice_silence(&mut self, now: Instant) {
        if let Some(end) = self.frame_end().filter(|&end| end <= now) {
            self.take_frames(end, Activity::Silent);
        }
    }

    fn take_frames(&mut self, now: Instant, activity: Activity) {
        while let Some(answers) = self.firmware.step(activity) {
            answers.into_iter().for_each(|answer| self.outbox.put(now + ANSWER_DELAY, answer));
        }
    }
}

impl<F: Firmware> Device for Slave<F> {
    fn hear(&mut self, now: Instant, bytes: &[u8]) {
        self.notice_silence(now);
        self.last_heard = Some(now);
        self.firmware.push(bytes);
        self.take_frames(now, Activity::Ongoing);
    }

    fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.notice_silence(now);
        self.outbox.take(now)
    }

    fn deadline(&self) -> Option<Instant> {
        self.frame_end().into_iter().chain(self.outbox.deadline()).min()
    }

    fn writes(&self) -> u64 {
        self.firmware.writes()
    }
}
