//! Simulated bus devices. Like the engine, they have no I/O and no clock.

mod gpio;
mod instrument;
mod meter;
mod outbox;
mod outstation;
mod pcd;
mod relay;
mod rtu;
mod slave;

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

pub use gpio::GpioModule;
pub use instrument::Instrument;
pub use meter::Meter;
pub use outstation::Outstation;
pub use pcd::Pcd;
pub use relay::RelayModule;
pub use rtu::Rtu;
pub use slave::{Firmware, Slave};

use crate::wire::Family;
use crate::wire::modbus::Unit;
use crate::wire::sbus::{Framing, Station};

/// The device that stands in for each serial protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    Pcd(Framing),
    Gpio,
    Relay,
    Meter,
    AsciiMeter,
    Outstation,
    Rtu,
    Instrument,
}

impl Model {
    pub const ALL: [Self; 9] = [
        Self::Pcd(Framing::Data),
        Self::Pcd(Framing::Break),
        Self::Gpio,
        Self::Relay,
        Self::Meter,
        Self::AsciiMeter,
        Self::Outstation,
        Self::Rtu,
        Self::Instrument,
    ];

    pub fn at(self, address: u8) -> Box<dyn Device> {
        match self {
            Self::Pcd(framing) => Box::new(Pcd::new(Station(address), framing)),
            Self::Gpio => Box::new(GpioModule::new(address)),
            Self::Relay => Box::new(RelayModule::new(address)),
            Self::Meter => Box::new(Slave::new(Meter::new(Unit(address)))),
            Self::AsciiMeter => Box::new(Slave::new(Meter::ascii(Unit(address)))),
            Self::Outstation => Box::new(Slave::new(Outstation::new(address.into()))),
            Self::Rtu => Box::new(Slave::new(Rtu::new(address))),
            Self::Instrument => Box::new(Slave::new(Instrument::new(address.into()))),
        }
    }

    /// Its port's `protocol` in a config.
    pub fn protocol(self) -> &'static str {
        match self {
            Self::Pcd(Framing::Data) => "sbus-data",
            Self::Pcd(Framing::Break) => "sbus-break",
            Self::Gpio => "dcn",
            Self::Relay => "railbus",
            Self::Meter => "modbus-rtu",
            Self::AsciiMeter => "modbus-ascii",
            Self::Outstation => "dnp3",
            Self::Rtu => "iec101",
            Self::Instrument => "raw",
        }
    }

    pub fn family(self) -> Family {
        match self {
            Self::Pcd(_) => Family::Sbus,
            Self::Gpio => Family::Dcn,
            Self::Relay => Family::Railbus,
            Self::Meter | Self::AsciiMeter => Family::Modbus,
            Self::Outstation => Family::Dnp3,
            Self::Rtu => Family::Iec101,
            Self::Instrument => Family::Raw,
        }
    }

    pub fn noun(self) -> &'static str {
        match self {
            Self::Pcd(_) => "PCD",
            Self::Gpio => "GPIO module",
            Self::Relay => "relay module",
            Self::Meter | Self::AsciiMeter => "meter",
            Self::Outstation => "DNP3 outstation",
            Self::Rtu => "remote terminal unit",
            Self::Instrument => "raw instrument",
        }
    }

    pub fn addresses(self) -> RangeInclusive<u8> {
        match self {
            Self::Pcd(_) | Self::Rtu => 0..=254,
            Self::Gpio => 0..=99,
            Self::Meter | Self::AsciiMeter => 1..=255,
            Self::Relay | Self::Outstation | Self::Instrument => 0..=255,
        }
    }
}

/// Something that listens on a serial bus and may answer.
pub trait Device: Send {
    /// Takes bytes from the line, in pieces of any size.
    fn hear(&mut self, now: Instant, bytes: &[u8]);

    /// The next frame to put on the line, once it is due. Call until it returns `None`.
    fn poll(&mut self, now: Instant) -> Option<Vec<u8>>;

    /// When to call [`Self::poll`] next.
    fn deadline(&self) -> Option<Instant>;

    /// How many commands that change something it has carried out.
    fn writes(&self) -> u64;
}

/// Everything that `device` says if it hears `bytes` at `now` and then nothing, with the delay of each frame.
pub fn exchange(device: &mut impl Device, now: Instant, bytes: &[u8]) -> Vec<(Duration, Vec<u8>)> {
    device.hear(now, bytes);
    let mut said = Vec::new();
    while let Some(at) = device.deadline() {
        said.extend(std::iter::from_fn(|| device.poll(at)).map(|frame| (at - now, frame)));
    }
    said
}
