//! SAIA S-Bus: commands and replies, and the three ways they are framed.

pub mod break_mode;
pub mod data_mode;
pub mod ether;
mod framing;
pub mod media;
pub mod morse;
mod table;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use framing::{Due, Frame, Framer, Framing, Heard, Masters, PartialFrame, Scanner};
pub use table::{Evidence, Expected, Shape};

use super::{Address, Damage};

const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);
const CRC_LEN: usize = 2;

/// Code and arguments of the longest telegram. Serial ones have up to 258, and block writes over Ethernet more.
pub const MAX_BODY: usize = MAX_DATA - 1;
/// The most that a read's count field can ask for: 256 words.
pub const MAX_DATA: usize = 1024;

fn with_crc(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(CRC.checksum(&bytes).to_be_bytes());
    bytes
}

/// The bytes before the CRC, if it matches.
fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (content, crc) = bytes.split_last_chunk()?;
    (CRC.checksum(content) == u16::from_be_bytes(*crc)).then_some(content)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Station(pub u8);

impl Station {
    pub const BROADCAST: Self = Self(255);
}

impl From<Station> for Address {
    fn from(station: Station) -> Self {
        station.0.into()
    }
}

impl fmt::Display for Station {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a master sends: a station, a command code and its arguments.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>", into = "Vec<u8>")]
pub struct Command {
    station: Station,
    /// Never empty.
    body: Vec<u8>,
}

impl Command {
    /// Refuses a body whose length contradicts the verified table: a slave would end the
    /// frame elsewhere, and could take the rest for a second command.
    pub fn new(station: Station, body: &[u8]) -> Option<Self> {
        let verified = table::evidence(*body.first()?) == Evidence::Verified;
        let fits = body.len() <= MAX_BODY && (!verified || table::body_len(body) == Some(body.len()));
        fits.then(|| Self { station, body: body.to_vec() })
    }

    /// From the station byte and what follows it.
    fn parse(content: &[u8]) -> Option<Self> {
        let (&station, body) = content.split_first()?;
        Self::new(Station(station), body)
    }

    fn content(&self) -> Vec<u8> {
        [&[self.station.0], self.body()].concat()
    }

    pub fn station(&self) -> Station {
        self.station
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }

    pub fn code(&self) -> u8 {
        self.body[0]
    }

    /// True only for commands known to change nothing.
    pub fn is_read(&self) -> bool {
        table::is_read(&self.body)
    }

    /// The reply to wait for; `None` for a broadcast.
    pub fn expected(&self) -> Option<Expected> {
        let answered = self.station != Station::BROADCAST || self.code() == table::READ_STATION_NUMBER;
        answered.then(|| table::expected(&self.body))
    }
}

impl From<Command> for Vec<u8> {
    fn from(command: Command) -> Self {
        command.content()
    }
}

impl TryFrom<Vec<u8>> for Command {
    type Error = Damage;

    fn try_from(content: Vec<u8>) -> Result<Self, Damage> {
        Self::parse(&content).ok_or(Damage::Malformed)
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.station {
            Station::BROADCAST => f.write_str("broadcast: ")?,
            station => write!(f, "station {station}: ")?,
        }
        match (media::Operation::parse(&self.body), table::meaning(self.code())) {
            (Some(operation), _) => operation.fmt(f),
            (None, Some(meaning)) => f.write_str(meaning),
            (None, None) => write!(f, "command {:02X}", self.code()),
        }
    }
}

/// Why a slave refused. Never zero, which is an ACK.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NakCode(pub u16);

impl NakCode {
    pub const NO_REASON: Self = Self(1);
}

impl fmt::Display for NakCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            1 => f.write_str("NAK"),
            2 => f.write_str("NAK (password needed)"),
            3 => f.write_str("NAK (reduced protocol)"),
            4 => f.write_str("NAK (port in use)"),
            code => write!(f, "NAK (code {code})"),
        }
    }
}

/// What a slave sends. It names neither the station nor the request.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Reply {
    Data(Vec<u8>),
    Ack,
    Nak(NakCode),
}

impl Reply {
    pub const NAK: Self = Self::Nak(NakCode::NO_REASON);

    fn from_code(code: u16) -> Self {
        match code {
            0 => Self::Ack,
            code => Self::Nak(NakCode(code)),
        }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Data(data) if data.len() == 1 => f.write_str("1 byte of data"),
            Self::Data(data) => write!(f, "{} bytes of data", data.len()),
            Self::Ack => f.write_str("ACK"),
            Self::Nak(code) => code.fmt(f),
        }
    }
}

/// A command or a reply, free of framing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Telegram {
    Command(Command),
    Reply(Reply),
}

/// The byte that tells telegrams apart in data mode and in Ether-S-Bus.
mod attribute {
    pub const COMMAND: u8 = 0;
    pub const DATA: u8 = 1;
    pub const ACK_NAK: u8 = 2;
}

impl Telegram {
    /// From the attribute and what follows it.
    fn parse(attributed: &[u8]) -> Option<Self> {
        match attributed {
            [attribute::COMMAND, content @ ..] => Command::parse(content).map(Self::Command),
            [attribute::DATA, data @ ..] if data.len() <= MAX_DATA => Some(Self::Reply(Reply::Data(data.to_vec()))),
            &[attribute::ACK_NAK, high, low] => Some(Self::Reply(Reply::from_code(u16::from_be_bytes([high, low])))),
            _ => None,
        }
    }

    fn attributed(&self) -> Vec<u8> {
        match self {
            Self::Command(command) => [&[attribute::COMMAND, command.station.0], command.body()].concat(),
            Self::Reply(Reply::Data(data)) => [&[attribute::DATA], &data[..]].concat(),
            Self::Reply(Reply::Ack) => vec![attribute::ACK_NAK, 0, 0],
            Self::Reply(Reply::Nak(code)) => [&[attribute::ACK_NAK], &code.0.to_be_bytes()[..]].concat(),
        }
    }
}

impl fmt::Display for Telegram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Command(command) => command.fmt(f),
            Self::Reply(reply) => reply.fmt(f),
        }
    }
}

#[deprecated = "renamed"]
pub type Pending = PartialFrame;
