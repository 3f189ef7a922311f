//! Reads and writes of a device's four tables. Addresses count from 0, as on the line.

use std::fmt;

use super::{Reply, Request, Unit};

const WRITE_COIL: u8 = 0x05;
const WRITE_REGISTER: u8 = 0x06;
const WRITE_COILS: u8 = 0x0F;
const WRITE_REGISTERS: u8 = 0x10;
const COIL_ON: u16 = 0xFF00;

/// Its number is the function that reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumIter, strum::FromRepr)]
#[repr(u8)]
pub enum Table {
    #[strum(to_string = "CO")]
    Coils = 1,
    #[strum(to_string = "DI")]
    DiscreteInputs = 2,
    #[strum(to_string = "HR")]
    HoldingRegisters = 3,
    #[strum(to_string = "IR")]
    InputRegisters = 4,
}

impl Table {
    pub fn is_binary(self) -> bool {
        matches!(self, Self::Coils | Self::DiscreteInputs)
    }

    pub fn per_read(self) -> usize {
        if self.is_binary() { 2000 } else { 125 }
    }

    /// Zero for a table that cannot be written.
    pub fn per_write(self) -> usize {
        match self {
            Self::Coils => 1968,
            Self::HoldingRegisters => 123,
            Self::DiscreteInputs | Self::InputRegisters => 0,
        }
    }

    pub fn packed_len(self, count: usize) -> usize {
        if self.is_binary() { count.div_ceil(8) } else { 2 * count }
    }

    /// A count of bytes, then bits with the first in bit 0, or words with the high byte first.
    pub fn pack(self, values: &[u16]) -> Vec<u8> {
        let mut packed = vec![self.packed_len(values.len()) as u8];
        if self.is_binary() {
            let byte = |bits: &[u16]| bits.iter().zip(0..).map(|(&bit, place)| u8::from(bit != 0) << place).sum::<u8>();
            packed.extend(values.chunks(8).map(byte));
        } else {
            packed.extend(values.iter().flat_map(|value| value.to_be_bytes()));
        }
        packed
    }

    /// `None` unless `packed` holds exactly `count` items.
    pub fn unpack(self, packed: &[u8], count: usize) -> Option<Vec<u16>> {
        let (&len, bytes) = packed.split_first()?;
        let item = |at: usize| match self.is_binary() {
            true => u16::from(bytes[at / 8] >> (at % 8) & 1),
            false => u16::from_be_bytes([bytes[2 * at], bytes[2 * at + 1]]),
        };
        (bytes.len() == usize::from(len) && bytes.len() == self.packed_len(count))
            .then(|| (0..count).map(item).collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Item {
    pub table: Table,
    pub index: u16,
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.table, self.index)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    Read {
        first: Item,
        count: usize,
    },
    /// One value goes with function 05 or 06, and more with 0F or 10.
    Write {
        first: Item,
        values: Vec<u16>,
    },
}

impl Operation {
    pub fn parse(request: &Request) -> Option<Self> {
        let (&[a, b, c, d], rest) = request.data().split_first_chunk()?;
        let (index, number) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
        let write = |table, values| Self::Write { first: Item { table, index }, values };
        let write_packed = |table: Table| Some(write(table, table.unpack(rest, number.into())?));
        let operation = match (request.function(), number, rest) {
            (WRITE_COIL, 0 | COIL_ON, []) => write(Table::Coils, vec![u16::from(number == COIL_ON)]),
            (WRITE_REGISTER, _, []) => write(Table::HoldingRegisters, vec![number]),
            (WRITE_COILS, ..) => write_packed(Table::Coils)?,
            (WRITE_REGISTERS, ..) => write_packed(Table::HoldingRegisters)?,
            (read, _, []) => Self::Read { first: Item { table: Table::from_repr(read)?, index }, count: number.into() },
            _ => return None,
        };
        operation.is_possible().then_some(operation)
    }

    /// `None` if no single request can do it.
    pub fn request(&self, unit: Unit) -> Option<Request> {
        let (first, count) = Some(self.span()).filter(|_| self.is_possible())?;
        let (function, number, packed) = match (self, first.table) {
            (Self::Read { .. }, table) => (table as u8, count as u16, Vec::new()),
            (Self::Write { values, .. }, table) => match (table, &values[..]) {
                (Table::Coils, &[bit]) => (WRITE_COIL, if bit == 0 { 0 } else { COIL_ON }, Vec::new()),
                (Table::Coils, _) => (WRITE_COILS, count as u16, table.pack(values)),
                (_, &[word]) => (WRITE_REGISTER, word, Vec::new()),
                _ => (WRITE_REGISTERS, count as u16, table.pack(values)),
            },
        };
        Request::new(unit, &[&[function][..], &first.index.to_be_bytes(), &number.to_be_bytes(), &packed].concat())
    }

    /// The first item, and how many there are.
    pub fn span(&self) -> (Item, usize) {
        match self {
            Self::Read { first, count } => (*first, *count),
            Self::Write { first, values } => (*first, values.len()),
        }
    }

    /// What `reply` says, if this is a read and the reply has its size.
    pub fn values(&self, reply: &Reply) -> Option<Vec<u16>> {
        let Self::Read { first, count } = self else { return None };
        first.table.unpack(reply.data(), *count).filter(|_| reply.exception().is_none())
    }

    fn is_possible(&self) -> bool {
        let (first, count) = self.span();
        let most = if let Self::Read { .. } = self { first.table.per_read() } else { first.table.per_write() };
        (1..=most).contains(&count) && usize::from(first.index) + count <= 1 << 16
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Read { first, count: 0 | 1 } => write!(f, "read {first}"),
            Self::Read { first, count } => write!(f, "read {first}-{}", usize::from(first.index) + count - 1),
            Self::Write { first, values } => {
                write!(f, "write {first} =")?;
                values.iter().try_for_each(|value| write!(f, " {value}"))
            }
        }
    }
}
