//! The families whose stations farbus can ask by itself: how it finds them, and how they refuse.

use std::fmt;
use std::ops::RangeInclusive;

use crate::protocol::frame::Addressee;
use crate::protocol::notation::Notation;
use crate::wire::iec101::{Addressed, Frame, control};
use crate::wire::modbus::data::{Item, Operation, Table};
use crate::wire::modbus::{self, Exception, Unit};
use crate::wire::sbus::{self, Command, NakCode, Station, morse};
use crate::wire::{Address, Family};

const SBUS_READ_VERSION: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Sbus,
    Modbus,
    /// An IEC 101 station can be found, but has no points: a poll would take events that its master is owed.
    Iec101,
}

/// What the reply to a probe says of its station.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identity {
    /// The station answers, and says no more.
    Anonymous,
    Pcd {
        model: Vec<u8>,
        firmware: Vec<u8>,
    },
    /// An S-Bus station that does not give its version.
    OtherSbus(sbus::Reply),
    /// A Modbus device that refuses the probe's read.
    Exception(Exception),
}

/// A device's refusal of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("{0}")]
    Nak(NakCode),
    #[error("{0}")]
    Exception(Exception),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StationError {
    #[error("on {title}, a station is a number from {} to {}", numbers.start(), numbers.end())]
    OutOfRange { title: &'static str, numbers: RangeInclusive<u16> },
    #[error("{0} is the broadcast, which no station answers")]
    Broadcast(u16),
}

impl Dialect {
    pub const ALL: [Self; 3] = [Self::Sbus, Self::Modbus, Self::Iec101];

    pub fn of(family: Family) -> Option<Self> {
        Self::ALL.into_iter().find(|dialect| dialect.family() == family)
    }

    pub fn family(self) -> Family {
        match self {
            Self::Sbus => Family::Sbus,
            Self::Modbus => Family::Modbus,
            Self::Iec101 => Family::Iec101,
        }
    }

    pub fn notation(self) -> &'static Notation {
        self.family().rules().notation()
    }

    /// Whom a user means by `number`: one station, or all of them.
    pub fn addressee(self, number: u16) -> Result<Addressee, StationError> {
        let Notation { title, numbers, broadcast, .. } = self.notation();
        if *broadcast == Some(Address(number)) {
            return Ok(Addressee::Everyone);
        }
        let station = Address::from_number(self.family(), number);
        station.map(Addressee::Station).ok_or_else(|| StationError::OutOfRange { title, numbers: numbers.clone() })
    }

    /// The station with this number, which must be one that can answer.
    pub fn station(self, number: u16) -> Result<Address, StationError> {
        self.addressee(number)?.station().ok_or(StationError::Broadcast(number))
    }

    /// The stations that a scan asks, unless it is given a list.
    pub fn usual_stations(self) -> RangeInclusive<u16> {
        match self {
            Self::Sbus => 0..=254,
            Self::Modbus => 1..=247,
            Self::Iec101 => 1..=254,
        }
    }

    /// The payload of a request that any station answers, and that changes nothing.
    pub fn probe(self, address: Address) -> Option<Vec<u8>> {
        let number = u8::try_from(address.0).ok();
        Some(match self {
            Self::Sbus => morse::emit_command(&Command::new(Station(number?), &[SBUS_READ_VERSION])?),
            // Many devices ignore the functions that would identify them, but one that lacks HR0 says so.
            Self::Modbus => {
                let first = Item { table: Table::HoldingRegisters, index: 0 };
                Operation::Read { first, count: 1 }.request(Unit(number?))?.bytes().to_vec()
            }
            // This request has no frame count bit, so the station's master notices nothing.
            Self::Iec101 => {
                Frame::Addressed(Addressed { control: control::ASK_STATUS, address, data: Vec::new() }).payload()
            }
        })
    }

    /// What the reply to a probe says of its station; `None` if it says that there is none.
    pub fn identity(self, reply: &[u8]) -> Option<Identity> {
        Some(match self {
            Self::Sbus => match morse::parse_reply(reply)? {
                sbus::Reply::Data(data) if data.len() >= 8 => {
                    Identity::Pcd { model: data[..5].trim_ascii().to_vec(), firmware: data[5..8].to_vec() }
                }
                other => Identity::OtherSbus(other),
            },
            Self::Modbus => match modbus::Reply::parse(reply)?.exception() {
                None => Identity::Anonymous,
                Some(Exception::NO_PATH | Exception::NO_RESPONSE) => return None,
                Some(exception) => Identity::Exception(exception),
            },
            Self::Iec101 => Identity::Anonymous,
        })
    }

    /// Why a reply refuses its request, if it does.
    pub fn rejection(self, reply: &[u8]) -> Option<Rejection> {
        match self {
            Self::Sbus => match morse::parse_reply(reply)? {
                sbus::Reply::Nak(code) => Some(Rejection::Nak(code)),
                _ => None,
            },
            Self::Modbus => modbus::Reply::parse(reply)?.exception().map(Rejection::Exception),
            Self::Iec101 => None,
        }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Anonymous => f.write_str("answers"),
            Self::Pcd { model, firmware } => {
                write!(f, "PC{}, firmware {}", model.escape_ascii(), firmware.escape_ascii())
            }
            Self::OtherSbus(reply) => write!(f, "answers with {reply}"),
            Self::Exception(exception) => write!(f, "answers a read of HR0 with {exception}"),
        }
    }
}
