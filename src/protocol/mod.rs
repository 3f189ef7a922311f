//! What sets one bus protocol apart from another. Each family is one module, behind one list.
//!
//! A module supplies facts: its [`Protocol`]s with their keys and defaults, the [`Rules`] that
//! say what a payload means, and the [`Framing`] that turns it into bytes. It keeps no
//! time and makes no call. What to do with a frame is decided once, in `engine::port`.

mod content;
pub mod conversion;
pub mod dcn;
pub mod dnp3;
mod frame;
mod framing;
pub mod iec101;
pub mod modbus;
mod notation;
pub mod points;
pub mod railbus;
pub mod raw;
mod recognise;
mod renumbering;
mod rules;
pub mod sbus;
mod segments;
mod spec;

pub use content::*;
pub use frame::*;
pub use framing::*;
pub use notation::{Notation, Spelling, Wildcard};
pub use recognise::{Variant, recognise, recognise_relative, variants};
use renumbering::overwrite;
pub use renumbering::{Addressing, Renumbering};
pub use rules::*;
pub use segments::{Part, Segmented};
pub use spec::*;
use strum::IntoEnumIterator;

use crate::wire::{Address, BusId, Family};

impl Family {
    /// The one list of families: it gives each the rules in its module.
    pub fn rules(self) -> &'static dyn Rules {
        match self {
            Self::Sbus => &sbus::Sbus,
            Self::Dcn => &dcn::Dcn,
            Self::Railbus => &railbus::Railbus,
            Self::Modbus => &modbus::Modbus,
            Self::Dnp3 => &dnp3::Dnp3,
            Self::Iec101 => &iec101::Iec101,
            Self::Raw => &raw::Raw,
        }
    }

    pub fn polled(self) -> Option<&'static dyn Polled> {
        if let Shape::Polled(polled) = self.rules().shape() { Some(polled) } else { None }
    }
}

/// Every value of a port's `protocol`.
pub fn all() -> impl Iterator<Item = &'static Protocol> {
    Family::iter().flat_map(|family| family.rules().protocols())
}

pub fn named(name: &str) -> Option<&'static Protocol> {
    all().find(|protocol| protocol.name == name)
}

/// Whether `payload`, for `station` or else for everyone, is known to change nothing.
pub fn is_harmless(bus: BusId, station: Option<Address>, payload: &[u8]) -> bool {
    let to = station.map_or(Addressee::Everyone, Addressee::Station);
    bus.family().rules().request(to, payload).is_some_and(|request| request.is_harmless())
}
