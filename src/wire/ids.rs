//! The names that nodes, buses and devices have on a link.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A node's number, unique in its network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u16);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Protocols whose devices can talk to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumString, Serialize, Deserialize)]
#[strum(serialize_all = "lowercase")]
pub enum Family {
    Sbus,
    Dcn,
    Railbus,
}

/// One address space, spread over any number of nodes: `sbus`, `dcn`, `sbus-2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub struct BusId(u8);

impl BusId {
    pub const SBUS: Self = Self::first(Family::Sbus);
    const PER_FAMILY: u8 = 64;

    pub const fn first(family: Family) -> Self {
        Self(family as u8 * Self::PER_FAMILY)
    }

    pub fn family(self) -> Family {
        match self.0 / Self::PER_FAMILY {
            0 => Family::Sbus,
            1 => Family::Dcn,
            _ => Family::Railbus,
        }
    }

    pub(super) fn to_byte(self) -> u8 {
        self.0
    }

    pub(super) fn from_byte(byte: u8) -> Option<Self> {
        (byte < 3 * Self::PER_FAMILY).then_some(Self(byte))
    }
}

impl fmt::Display for BusId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 % Self::PER_FAMILY {
            0 => self.family().fmt(f),
            index => write!(f, "{}-{}", self.family(), index + 1),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a bus is \"sbus\", \"dcn\" or \"railbus\", or one of them with a number up to 64, like \"sbus-2\"")]
pub struct BadBusName;

impl TryFrom<u8> for BusId {
    type Error = BadBusName;

    fn try_from(byte: u8) -> Result<Self, BadBusName> {
        Self::from_byte(byte).ok_or(BadBusName)
    }
}

impl FromStr for BusId {
    type Err = BadBusName;

    fn from_str(name: &str) -> Result<Self, BadBusName> {
        let (family, number) = name.split_once('-').unwrap_or((name, "1"));
        match (family.parse(), number.parse::<u8>()) {
            (Ok(family), Ok(number @ 1..=Self::PER_FAMILY)) => Ok(Self(Self::first(family).0 + number - 1)),
            _ => Err(BadBusName),
        }
    }
}

/// A device's address on its bus: a number for S-Bus and Railbus, two characters for DCN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Address(pub u16);

impl Address {
    pub const fn from_chars(chars: [u8; 2]) -> Self {
        Self(u16::from_be_bytes(chars))
    }

    /// The address that users mean by `number`, if the family has one.
    pub fn from_number(family: Family, number: u8) -> Option<Self> {
        match family {
            Family::Sbus => (number < 255).then_some(number.into()),
            Family::Railbus => Some(number.into()),
            Family::Dcn => (number < 100).then(|| Self::from_chars([b'0' + number / 10, b'0' + number % 10])),
        }
    }

    /// The inverse of [`Self::from_number`]; `None` for a DCN address with letters.
    pub fn number(self, family: Family) -> Option<u8> {
        match (family, self.0.to_be_bytes()) {
            (Family::Dcn, [tens @ b'0'..=b'9', ones @ b'0'..=b'9']) => Some((tens - b'0') * 10 + (ones - b'0')),
            (Family::Sbus | Family::Railbus, [0, number]) => Some(number),
            _ => None,
        }
    }

    /// The address as users write it.
    pub fn text(self, family: Family) -> String {
        match family {
            Family::Dcn => self.0.to_be_bytes().escape_ascii().to_string(),
            Family::Sbus | Family::Railbus => self.0.to_string(),
        }
    }
}

impl From<u8> for Address {
    fn from(number: u8) -> Self {
        Self(number.into())
    }
}
