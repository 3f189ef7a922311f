//! The simulated parts in real time, on ptys and loopback sockets.
//!
//! A [`Master`] polls on its caller's thread. Whatever has to react by itself is a [`Medium`],
//! which [`Running`] drives on a thread of its own: a [`DeviceBus`], a [`UdpRelay`] or a
//! [`RadioChannel`]. None of them shares a thread with the nodes that they test.

mod device_bus;
mod ledger;
mod master;
mod meters;
mod radio_channel;
mod running;
mod script;
mod udp_relay;
mod wire;

pub use device_bus::{DeviceBus, Traffic};
pub use ledger::Ledger;
#[doc(hidden)]
pub use master::Judgement as Answer;
pub use master::{Judgement, Master, Outcome, Patience, Score};
pub use meters::serve_meters;
pub use radio_channel::RadioChannel;
pub use running::{Medium, Running};
pub use script::{Effect, Poll, Target, repeated_scan, script};
pub use udp_relay::{Side, UdpRelay};
pub use wire::{Pty, Wire};
