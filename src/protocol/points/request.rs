//! The requests that read and write points, and the values in their replies.

use super::address::{Items, Point, Points, Table};
use super::value::{self, Value, ValueError};
use crate::wire::Address;
use crate::wire::modbus::{self, Unit, data};
use crate::wire::sbus::media::{self, Clock};
use crate::wire::sbus::{self, Station, morse};

/// One request, and the points that it reads or writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PointRequest {
    pub points: Points,
    pub payload: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("inputs cannot be written; outputs are O, like O{0}")]
    PcdInput(u16),
    #[error("inputs cannot be written; coils are CO, and holding registers HR")]
    ModbusInput,
    #[error("{items} takes one value or {}, not {given}", items.count())]
    ValueCount { items: Items, given: usize },
    #[error("the values run past the highest address, 65535")]
    PastTheEnd,
    #[error("a value is not of the kind that its address holds")]
    WrongKind,
    #[error("no request to station {} can do this", .0.0)]
    Impossible(Address),
    #[error(transparent)]
    Value(#[from] ValueError),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply has the wrong length")]
pub struct WrongLength;

/// Reading.
impl Points {
    /// The requests that read these points from `station`, in as few as its protocol allows.
    pub fn reads(self, station: Address) -> Result<Vec<PointRequest>, RequestError> {
        match self {
            Self::Items(items) => items.split(items.first().table.per_read()).map(|it| read(station, it)).collect(),
            Self::Clock => Ok(vec![sbus_request(station, self, &media::Operation::ReadClock)?]),
        }
    }

    /// The values in `reply`, which answers one request that read exactly these points.
    pub fn decode(self, reply: &[u8]) -> Result<Vec<Value>, WrongLength> {
        let values = match self {
            Self::Items(items) => decode(items, reply),
            Self::Clock => sbus_data(reply).and_then(|data| Some(vec![Value::Time(Clock(data.try_into().ok()?))])),
        };
        values.ok_or(WrongLength)
    }
}

/// Writing.
impl Points {
    /// Reads the values that a user wants to write here. A time may come as two words.
    pub fn parse_values(self, texts: &[String]) -> Result<Vec<Value>, RequestError> {
        let Self::Items(items) = self else { return Ok(vec![Value::Time(value::clock(&texts.join(" "))?)]) };
        ensure_writable(items.first())?;
        texts.iter().map(|text| Ok(Value::parse(items.first().table, text)?)).collect()
    }

    /// The requests that write `values` to `station`. One value fills a range, and several values
    /// for a single point go to that point and those after it.
    pub fn writes(self, station: Address, values: &[Value]) -> Result<Vec<PointRequest>, RequestError> {
        let Self::Items(items) = self else {
            let &[Value::Time(clock)] = values else { return Err(RequestError::WrongKind) };
            return Ok(vec![sbus_request(station, self, &media::Operation::WriteClock(clock))?]);
        };
        let first = items.first();
        ensure_writable(first)?;
        let items = match (items.count(), values.len()) {
            (1, given @ 1..) => Items::new(first, given).ok_or(RequestError::PastTheEnd)?,
            (count, given) if given == 1 || given == count => items,
            (_, given) => return Err(RequestError::ValueCount { items, given }),
        };
        let mut values = values.iter().copied().cycle();
        items.split(first.table.per_write()).map(|piece| write(station, piece, &mut values)).collect()
    }
}

fn ensure_writable(first: Point) -> Result<(), RequestError> {
    match first.table {
        table if table.per_write() > 0 => Ok(()),
        Table::Pcd(_) => Err(RequestError::PcdInput(first.index)),
        Table::Modbus(_) => Err(RequestError::ModbusInput),
    }
}

fn read(station: Address, items: Items) -> Result<PointRequest, RequestError> {
    let (points, Point { table, index }, count) = (Points::Items(items), items.first(), items.count());
    match table {
        Table::Pcd(medium) => {
            sbus_request(station, points, &media::Operation::Read { first: media::Item { medium, index }, count })
        }
        Table::Modbus(table) => {
            modbus_request(station, points, &data::Operation::Read { first: data::Item { table, index }, count })
        }
    }
}

/// Takes as many of `values` as there are `items`.
fn write(station: Address, items: Items, values: impl Iterator<Item = Value>) -> Result<PointRequest, RequestError> {
    let (points, Point { table, index }, values) = (Points::Items(items), items.first(), values.take(items.count()));
    match table {
        Table::Pcd(medium) => {
            let values = values.map(|it| it.for_pcd(medium)).collect::<Option<_>>().ok_or(RequestError::WrongKind)?;
            sbus_request(station, points, &media::Operation::Write { first: media::Item { medium, index }, values })
        }
        Table::Modbus(table) => {
            let values = values.map(|it| it.for_modbus(table)).collect::<Option<_>>().ok_or(RequestError::WrongKind)?;
            modbus_request(station, points, &data::Operation::Write { first: data::Item { table, index }, values })
        }
    }
}

fn decode(items: Items, reply: &[u8]) -> Option<Vec<Value>> {
    let (Point { table, index }, count) = (items.first(), items.count());
    match table {
        Table::Pcd(medium) => {
            let value = |raw| if medium.is_binary() { Value::Bit(raw != 0) } else { Value::DoubleWord(raw) };
            Some(medium.unpack(&sbus_data(reply)?, count)?.into_iter().map(value).collect())
        }
        Table::Modbus(table) => {
            let value = |raw| if table.is_binary() { Value::Bit(raw != 0) } else { Value::Word(raw) };
            let read = data::Operation::Read { first: data::Item { table, index }, count };
            Some(read.values(&modbus::Reply::parse(reply)?)?.into_iter().map(value).collect())
        }
    }
}

fn sbus_request(station: Address, points: Points, operation: &media::Operation) -> Result<PointRequest, RequestError> {
    let command = station.0.try_into().ok().and_then(|number| operation.command(Station(number)));
    Ok(PointRequest { points, payload: morse::emit_command(&command.ok_or(RequestError::Impossible(station))?) })
}

fn modbus_request(station: Address, points: Points, operation: &data::Operation) -> Result<PointRequest, RequestError> {
    let request = station.0.try_into().ok().and_then(|number| operation.request(Unit(number)));
    Ok(PointRequest { points, payload: request.ok_or(RequestError::Impossible(station))?.bytes().to_vec() })
}

fn sbus_data(reply: &[u8]) -> Option<Vec<u8>> {
    if let sbus::Reply::Data(data) = morse::parse_reply(reply)? { Some(data) } else { None }
}
