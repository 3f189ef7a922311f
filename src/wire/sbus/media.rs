//! Reads and writes of a PCD's media: the commands of RACOM's table 1.

use std::fmt;

use super::{Command, Station};

const READ_CLOCK: u8 = 0x04;
const WRITE_CLOCK: u8 = 0x0C;
const READ_BLOCK: u8 = 0x96;
const WRITE_BLOCK: u8 = 0x97;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Medium {
    Input,
    Output,
    Flag,
    Register,
    Counter,
    Timer,
    /// The elements of the data block with this number.
    DataBlock(u16),
}

impl Medium {
    /// Every medium that its letter alone names.
    pub const PLAIN: [Self; 6] = [Self::Input, Self::Output, Self::Flag, Self::Register, Self::Counter, Self::Timer];

    /// The read code, the write code, Saia's letter and the noun.
    fn facts(self) -> (u8, Option<u8>, &'static str, &'static str) {
        match self {
            Self::Input => (0x03, None, "I", "input"),
            Self::Output => (0x05, Some(0x0D), "O", "output"),
            Self::Flag => (0x02, Some(0x0B), "F", "flag"),
            Self::Register => (0x06, Some(0x0E), "R", "register"),
            Self::Counter => (0x00, Some(0x0A), "C", "counter"),
            Self::Timer => (0x07, Some(0x0F), "T", "timer"),
            Self::DataBlock(_) => (READ_BLOCK, Some(WRITE_BLOCK), "DB", "element"),
        }
    }

    pub fn letter(self) -> &'static str {
        self.facts().2
    }

    pub fn is_binary(self) -> bool {
        matches!(self, Self::Input | Self::Output | Self::Flag)
    }

    /// How many items an ordinary telegram carries.
    pub fn per_telegram(self) -> usize {
        if self.is_binary() { 128 } else { 32 }
    }

    /// Bits go first item in bit 0; words go high byte first.
    pub fn pack(self, values: &[u32]) -> Vec<u8> {
        if self.is_binary() {
            values
                .chunks(8)
                .map(|bits| bits.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit != 0)))
                .collect()
        } else {
            values.iter().flat_map(|value| value.to_be_bytes()).collect()
        }
    }

    /// `None` unless `data` holds exactly `count` items.
    pub fn unpack(self, data: &[u8], count: usize) -> Option<Vec<u32>> {
        if self.is_binary() {
            (data.len() == count.div_ceil(8))
                .then(|| (0..count).map(|i| u32::from(data[i / 8] >> (i % 8) & 1)).collect())
        } else {
            (data.len() == 4 * count).then(|| data.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect())
        }
    }
}

/// One item, such as `R100` or `DB4000.3`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Item {
    pub medium: Medium,
    pub index: u16,
}

impl Item {
    fn emit(self) -> Vec<u8> {
        match self.medium {
            Medium::DataBlock(block) => [block.to_be_bytes(), self.index.to_be_bytes()].concat(),
            _ => self.index.to_be_bytes().to_vec(),
        }
    }

    /// The item at the start of `bytes`, and what follows it.
    fn parse(code: u8, bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (medium, bytes) = if matches!(code, READ_BLOCK | WRITE_BLOCK) {
            let (block, rest) = bytes.split_first_chunk()?;
            (Medium::DataBlock(u16::from_be_bytes(*block)), rest)
        } else {
            (
                Medium::PLAIN.into_iter().find(|medium| medium.facts().0 == code || medium.facts().1 == Some(code))?,
                bytes,
            )
        };
        let (index, rest) = bytes.split_first_chunk()?;
        Some((Self { medium, index: u16::from_be_bytes(*index) }, rest))
    }
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.medium {
            Medium::DataBlock(block) => write!(f, "DB{block}.{}", self.index),
            medium => write!(f, "{}{}", medium.letter(), self.index),
        }
    }
}

/// Week, weekday, year, month, day, hour, minute and second, in BCD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clock(pub [u8; 8]);

impl fmt::Display for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [_, _, year, month, day, hour, minute, second] = self.0;
        write!(f, "20{year:02X}-{month:02X}-{day:02X} {hour:02X}:{minute:02X}:{second:02X}")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    Read { first: Item, count: usize },
    Write { first: Item, values: Vec<u32> },
    ReadClock,
    WriteClock(Clock),
}

impl Operation {
    pub fn parse(body: &[u8]) -> Option<Self> {
        match *body {
            [READ_CLOCK] => Some(Self::ReadClock),
            [WRITE_CLOCK, ref clock @ ..] => Some(Self::WriteClock(Clock(clock.try_into().ok()?))),
            [code, count, ref arguments @ ..] => {
                let (first, data) = Item::parse(code, arguments)?;
                if code == first.medium.facts().0 {
                    return data.is_empty().then_some(Self::Read { first, count: usize::from(count) + 1 });
                }
                let values = match data {
                    [bits, data @ ..] if first.medium.is_binary() => first.medium.unpack(data, usize::from(*bits) + 1),
                    _ => first.medium.unpack(data, data.len() / 4),
                };
                Some(Self::Write { first, values: values.filter(|values| !values.is_empty())? })
            }
            _ => None,
        }
    }

    /// `None` for a write to inputs, and for a count that no telegram holds.
    pub fn command(&self, station: Station) -> Option<Command> {
        let less_one = |count: usize| u8::try_from(count.checked_sub(1)?).ok();
        let body = match self {
            Self::Read { first, count } => [vec![first.medium.facts().0, less_one(*count)?], first.emit()].concat(),
            Self::Write { first, values } => {
                let mut arguments = first.emit();
                let count = less_one(values.len())?;
                arguments.extend(first.medium.is_binary().then_some(count));
                arguments.extend(first.medium.pack(values));
                [vec![first.medium.facts().1?, less_one(arguments.len())?], arguments].concat()
            }
            Self::ReadClock => vec![READ_CLOCK],
            Self::WriteClock(clock) => [&[WRITE_CLOCK], &clock.0[..]].concat(),
        };
        Command::new(station, &body)
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let items =
            |first: &Item, count| format!("{count} {}{}", first.medium.facts().3, if count == 1 { "" } else { "s" });
        match self {
            Self::Read { first, count } => write!(f, "read {} from {first}", items(first, *count)),
            Self::Write { first, values } => {
                write!(f, "write {} to {first}:", items(first, values.len()))?;
                values.iter().try_for_each(|value| write!(f, " {}", value.cast_signed()))
            }
            Self::ReadClock => f.write_str("read clock"),
            Self::WriteClock(clock) => write!(f, "set clock to {clock}"),
        }
    }
}

impl Command {
    /// Whether this is one of the writes that SLAVE+ stores.
    pub fn is_media_write(&self) -> bool {
        matches!(self.code(), WRITE_CLOCK | WRITE_BLOCK)
            || Medium::PLAIN.iter().any(|medium| medium.facts().1 == Some(self.code()))
    }

    pub fn sets_clock(&self) -> bool {
        self.code() == WRITE_CLOCK
    }
}
