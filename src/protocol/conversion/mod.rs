//! A PCD as a Modbus unit: the telegrams that serve a request, and the reply that their answers make.
//!
//! Nothing here sends or waits. `engine::converter` does that, and `docs/converter.md` has the map.

mod map;

use std::ops::RangeInclusive;

pub(crate) use map::{modbus_items, pcd_items};

use super::points::{FloatFormat, Items, Point, PointRequest, Points, Table, Value};
use crate::wire::Address;
use crate::wire::modbus::data::{Item, Operation};
use crate::wire::modbus::{Exception, Reply, Request};
use crate::wire::sbus::media::Medium;
use crate::wire::sbus::{self, morse};

/// The `protocol` of a converter's port.
pub const PROTOCOL: &str = "modbus-to-sbus";

/// Whether `typed` is [`PROTOCOL`], as people type it.
pub fn is_protocol(typed: &str) -> bool {
    typed.trim().eq_ignore_ascii_case(PROTOCOL)
}

/// The functions that read and write the four tables.
const FUNCTIONS: [u8; 8] = [0x01, 0x02, 0x03, 0x04, 0x05, 0x06, 0x0F, 0x10];
/// The reply to a write repeats the function, the address, and the count or the value.
const ACKNOWLEDGEMENT_LEN: usize = 5;

/// The PCD behind one unit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pcd {
    pub station: Address,
    /// These hold FFP, and are IEEE 754 on Modbus.
    pub floats: Registers,
    /// These may be written as one signed word.
    pub int16: Registers,
    /// The most items in one telegram, if S-Bus allows so many.
    pub max_items: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Registers(pub Vec<RangeInclusive<u16>>);

impl Registers {
    pub fn contains(&self, point: Point) -> bool {
        point.table == Table::Pcd(Medium::Register) && self.0.iter().any(|range| range.contains(&point.index))
    }

    /// A register that is in both.
    pub(crate) fn shared_with(&self, other: &Self) -> Option<u16> {
        let pairs = self.0.iter().flat_map(|a| other.0.iter().map(move |b| (a, b)));
        pairs.map(|(a, b)| *a.start().max(b.start())..=*a.end().min(b.end())).find_map(|mut both| both.next())
    }
}

/// Why a request cannot be converted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    UnknownFunction,
    /// It writes half a register, or runs past the last address.
    BadAddress,
    /// It is malformed, writes more than one telegram holds, or has a float that FFP cannot hold.
    BadValue,
}

impl Objection {
    pub fn exception(self) -> Exception {
        match self {
            Self::UnknownFunction => Exception::ILLEGAL_FUNCTION,
            Self::BadAddress => Exception::ILLEGAL_ADDRESS,
            Self::BadValue => Exception::ILLEGAL_VALUE,
        }
    }
}

/// A request, and the telegrams that serve it. A write has exactly one.
#[derive(Clone, Debug)]
pub struct Plan {
    request: Request,
    operation: Operation,
    pub telegrams: Vec<PointRequest>,
}

impl Pcd {
    pub fn plan(&self, request: &Request) -> Result<Plan, Objection> {
        let operation = Operation::parse(request).ok_or_else(|| objection_to(request))?;
        let (first, count) = operation.span();
        let span = Point { table: Table::Modbus(first.table), index: first.index }.span(count);
        let per_telegram = |items: Items| self.max_items.min(items.first().table.per_read());
        let pieces: Vec<_> = pcd_items(&span).flat_map(|items| items.split(per_telegram(items))).collect();
        let telegrams = match &operation {
            Operation::Read { .. } => {
                let reads = pieces.into_iter().map(|items| Points::Items(items).reads(self.station));
                reads.collect::<Result<Vec<_>, _>>().map(|reads| reads.concat())
            }
            Operation::Write { values, .. } => {
                let points: Vec<_> = pieces.iter().flat_map(|items| items.iter()).collect();
                let values = self.values_to_write(first, values, &points)?;
                let [items] = pieces[..] else { return Err(Objection::BadValue) };
                Points::Items(items).writes(self.station, &values)
            }
        };
        Ok(Plan { request: request.clone(), operation, telegrams: telegrams.map_err(|_| Objection::BadValue)? })
    }

    /// The reply to the request of `plan`, from the answers to its telegrams so far. The answers end early only at a
    /// NAK. The reply is `None` if an answer is missing, or does not fit its telegram.
    pub fn reply(&self, plan: &Plan, answers: &[&[u8]]) -> Option<Reply> {
        let Plan { request, operation, telegrams } = plan;
        if answers.iter().any(|answer| is_nak(answer)) {
            return Some(request.refusal(Exception::DEVICE_FAILURE));
        }
        let &Operation::Read { first, count } = operation else {
            let is_acknowledged = morse::parse_reply(answers.first()?) == Some(sbus::Reply::Ack);
            return request.reply(request.bytes()[1..].get(..ACKNOWLEDGEMENT_LEN)?).filter(|_| is_acknowledged);
        };
        let mut words = Vec::new();
        for (telegram, answer) in telegrams.iter().zip(answers) {
            let Points::Items(items) = telegram.points else { return None };
            for (point, value) in items.iter().zip(telegram.points.decode(answer).ok()?) {
                self.show(point, value, &mut words);
            }
        }
        let skipped = usize::from(!first.table.is_binary() && first.index % 2 == 1);
        request.reply(&[vec![request.function()], first.table.pack(words.get(skipped..skipped + count)?)].concat())
    }

    /// Adds what Modbus shows of `point` to `words`.
    fn show(&self, point: Point, value: Value, words: &mut Vec<u16>) {
        match value {
            Value::Bit(bit) => words.push(bit.into()),
            Value::DoubleWord(word) => {
                let word = if self.floats.contains(point) { FloatFormat::Ffp.decode(word).to_bits() } else { word };
                words.extend([(word >> u16::BITS) as u16, word as u16]);
            }
            Value::Word(_) | Value::Time(_) => {}
        }
    }

    /// What a write of `words` from `first` on puts into the `points` that it touches.
    fn values_to_write(&self, first: Item, words: &[u16], points: &[Point]) -> Result<Vec<Value>, Objection> {
        if first.table.is_binary() {
            return Ok(words.iter().map(|&bit| Value::Bit(bit != 0)).collect());
        }
        let whole = |(&[high, low], &point): (&[u16; 2], &Point)| {
            let word = u32::from(high) << u16::BITS | u32::from(low);
            let word =
                if self.floats.contains(point) { FloatFormat::Ffp.encode(f32::from_bits(word)) } else { Some(word) };
            word.map(Value::DoubleWord).ok_or(Objection::BadValue)
        };
        match (first.index % 2, words.as_chunks(), points) {
            (0, (pairs, []), _) => pairs.iter().zip(points).map(whole).collect(),
            (1, ([], &[low]), &[point]) if self.int16.contains(point) => {
                Ok(vec![Value::DoubleWord(i32::from(low.cast_signed()).cast_unsigned())])
            }
            _ => Err(Objection::BadAddress),
        }
    }
}

pub(crate) fn is_nak(answer: &[u8]) -> bool {
    matches!(morse::parse_reply(answer), Some(sbus::Reply::Nak(_)))
}

/// Why `request` is no read or write of a table.
fn objection_to(request: &Request) -> Objection {
    let from_zero = [&[request.function(), 0, 0], request.data().get(2..).unwrap_or_default()].concat();
    match Request::new(request.unit(), &from_zero).as_ref().and_then(Operation::parse) {
        Some(_) => Objection::BadAddress,
        None if FUNCTIONS.contains(&request.function()) => Objection::BadValue,
        None => Objection::UnknownFunction,
    }
}

#[cfg(test)]
mod tests;
