//! A meter as a Modbus slave, in RTU or ASCII.

use std::collections::HashMap;

use super::slave::Firmware;
use crate::wire::modbus::data::{Item, Operation};
use crate::wire::modbus::rtu::{self, Frame};
use crate::wire::modbus::{Exception, Reply, Request, Unit, ascii};
use crate::wire::{Activity, PartialFrame};

/// The items in each table.
const SIZE: usize = 10_000;

/// A slave whose register n starts at `unit * 1000 + n`, cut to 16 bits, so that an answer from
/// the wrong unit or to the wrong request shows. Odd bits start on.
#[derive(Debug)]
pub struct Meter {
    unit: Unit,
    framer: Framer,
    /// What another unit was asked. Only this tells its reply from a request.
    neighbour: Option<Request>,
    written: HashMap<Item, u16>,
    writes: u64,
}

#[derive(Debug)]
enum Framer {
    Rtu(rtu::Framer),
    Ascii(ascii::Framer),
}

impl Meter {
    /// One that speaks RTU.
    pub fn new(unit: Unit) -> Self {
        Self { unit, framer: Framer::Rtu(rtu::Framer::default()), neighbour: None, written: HashMap::new(), writes: 0 }
    }

    pub fn ascii(unit: Unit) -> Self {
        Self { framer: Framer::Ascii(ascii::Framer::default()), ..Self::new(unit) }
    }

    /// `message` as it is on this meter's line.
    pub fn frame(&self, message: &[u8]) -> Vec<u8> {
        match self.framer {
            Framer::Rtu(_) => rtu::emit(message),
            Framer::Ascii(_) => ascii::emit(message),
        }
    }

    /// Carries out a request. `None` if it is for another unit or for all.
    pub fn execute(&mut self, request: &Request) -> Option<Reply> {
        if ![self.unit, Unit::BROADCAST].contains(&request.unit()) {
            return None;
        }
        let reply = match self.operate(request) {
            Ok(data) => request.reply(&[&[request.function()], &data[..]].concat())?,
            Err(exception) => request.refusal(exception),
        };
        (request.unit() == self.unit).then_some(reply)
    }

    fn value(&self, item: Item) -> u16 {
        let register = u16::from(self.unit.0).wrapping_mul(1000).wrapping_add(item.index);
        self.written.get(&item).copied().unwrap_or(if item.table.is_binary() { item.index % 2 } else { register })
    }

    /// Gives the data of the reply.
    fn operate(&mut self, request: &Request) -> Result<Vec<u8>, Exception> {
        let operation = Operation::parse(request).ok_or(match request.function() {
            0x01..=0x06 | 0x0F | 0x10 => Exception::ILLEGAL_VALUE,
            _ => Exception::ILLEGAL_FUNCTION,
        })?;
        let (first, count) = operation.span();
        if usize::from(first.index) + count > SIZE {
            return Err(Exception::ILLEGAL_ADDRESS);
        }
        let items = (first.index..).take(count).map(|index| Item { index, ..first });
        let Operation::Write { values, .. } = operation else {
            return Ok(first.table.pack(&items.map(|item| self.value(item)).collect::<Vec<_>>()));
        };
        self.written.extend(items.zip(values));
        self.writes += 1;
        Ok(request.data()[..4].to_vec())
    }
}

impl Firmware for Meter {
    fn push(&mut self, bytes: &[u8]) {
        match &mut self.framer {
            Framer::Rtu(framer) => framer.push(bytes),
            Framer::Ascii(framer) => framer.push(bytes),
        }
    }

    fn step(&mut self, activity: Activity) -> Option<Vec<Vec<u8>>> {
        let frame = match &mut self.framer {
            Framer::Rtu(framer) => framer.next(self.neighbour.as_ref(), activity)?.frame,
            Framer::Ascii(framer) => framer.next(self.neighbour.as_ref(), activity)?.frame,
        };
        self.neighbour = None;
        let Ok(Frame::Request(request)) = frame else { return Some(Vec::new()) };
        let reply = self.execute(&request);
        self.neighbour = reply.is_none().then_some(request);
        Some(reply.iter().map(|reply| self.frame(reply.bytes())).collect())
    }

    fn pending(&self) -> PartialFrame {
        match &self.framer {
            Framer::Rtu(framer) => framer.pending(),
            Framer::Ascii(framer) => framer.pending(),
        }
    }

    fn writes(&self) -> u64 {
        self.writes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(meter: &mut Meter, message: &str) -> Option<String> {
        let request = Request::parse(&hex::decode(message.replace(' ', "")).unwrap()).unwrap();
        meter.execute(&request).map(|reply| hex::encode_upper(reply.bytes()))
    }

    #[test]
    fn it_keeps_what_is_written_and_refuses_what_it_lacks() {
        let mut meter = Meter::new(Unit(2));
        for (request, reply) in [
            ("02 03 0007 0002", Some("02030407D707D8")),
            ("03 03 0007 0002", None),
            ("00 06 0007 0005", None),
            ("02 10 270F 0002 04 0001 0002", Some("029002")),
            ("02 03 0007 0001", Some("0203020005")),
            ("02 0F 0000 0002 01 01", Some("020F00000002")),
            ("02 01 0000 0004", Some("02010109")),
            ("02 03 0000 007E", Some("028303")),
            ("02 42", Some("02C201")),
        ] {
            assert_eq!(ask(&mut meter, request).as_deref(), reply, "{request}");
        }
        assert_eq!(meter.writes(), 2);
    }
}
