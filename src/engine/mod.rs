//! Every decision that a node makes. No I/O, no clock, no tokio.
#![allow(unused)]

mod event;
mod interface;
mod snapshot;
pub mod spool;

use std::time::Instant;

pub use event::*;
pub use interface::*;
pub use snapshot::*;

use crate::config::Config;

/// Lets the simulator show that it notices a broken promise. No config reaches it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DuplicateDetection {
    #[default]
    On,
    Off,
}

pub struct Engine;

impl Engine {
    /// `seed` must differ from one start to the next: it is how peers notice a restart.
    pub fn new(now: Instant, config: &Config, seed: u64) -> Self {
        todo!()
    }
    pub fn set_duplicate_detection(&mut self, detection: DuplicateDetection) {
        todo!()
    }
    /// Ports, links and peers whose settings are the same carry on undisturbed.
    pub fn reconfigure(&mut self, now: Instant, config: &Config) {
        todo!()
    }
    /// The devices that need a driver: ports, then links, in the config's order.
    pub fn devices(&self) -> impl Iterator<Item = (DeviceId, DeviceConfig<'_>)> {
        std::iter::empty()
    }
    pub fn handle(&mut self, now: Instant, input: Input) {
        todo!()
    }
    pub fn handle_timeout(&mut self, now: Instant) {
        todo!()
    }
    /// Tells the peers that this node is going away.
    pub fn shut_down(&mut self, now: Instant) {
        todo!()
    }
    pub fn poll_output(&mut self) -> Option<Output> {
        todo!()
    }
    pub fn poll_event(&mut self) -> Option<Event> {
        todo!()
    }
    /// When to call [`Self::handle_timeout`] next.
    pub fn deadline(&self) -> Option<Instant> {
        todo!()
    }
    pub fn snapshot(&self, now: Instant) -> Snapshot {
        todo!()
    }
}
