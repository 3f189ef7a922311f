//! What a master asks in each protocol, and what it knows of the right answer.

use farbus::engine::Lead;
use farbus::wire::railbus::{Checksum, Kind, Packet};
use farbus::wire::sbus::Command;
use farbus::wire::{Family, modbus};

use super::{ACK, Answer, EVERYONE, Frame, Protocol, dnp3, frame_ft12, read, read_many, values, write, write_to};

/// From here on, a Modbus unit is a PCD behind a converter. This one is station 0.
pub const FIRST_PCD_UNIT: u8 = 100;
/// That converter's `max_items`, so that a read of several telegrams takes little time on a wire.
pub const REGISTERS_PER_TELEGRAM: u16 = 4;
/// The DNP3 outstation whose master is under `read_only`. That master has the address below it.
pub const GUESTS_OUTSTATION: u8 = 100;

#[derive(Clone, Copy, Debug)]
pub enum Work {
    /// Of this many registers.
    Reads(usize),
    Writes,
    /// Reads, writes, and now and then a broadcast.
    Mixed,
    /// These registers of each station in turn, and this many in a hundred requests are writes to the first.
    Scan(&'static [u16], u8),
}

pub struct Task {
    pub station: u8,
    /// Makes it like no other.
    pub number: u32,
    /// How often the master has been through its stations.
    pub round: usize,
    pub kind: TaskKind,
}

#[derive(Clone, Copy)]
pub enum TaskKind {
    /// Of this many registers that never change.
    Read(usize),
    /// A read of a register that changes.
    Watch(u16),
    /// To a register that nobody reads.
    Write,
    /// A write to a register that is watched.
    Set(u16),
    Broadcast,
}

/// What the master waits for.
pub enum Due {
    Nothing,
    /// Only the checker can tell whether it is right.
    AnyAnswer,
    Exactly(Answer),
    /// A frame of a posted bus with these bytes in it.
    FrameWith(Vec<u8>),
}

impl Work {
    /// How many reads each station gets in one scan.
    pub fn reads(self) -> usize {
        if let Self::Scan(registers, _) = self { registers.len() } else { 1 }
    }

    /// `turn` is the master's place in its list of stations and reads.
    pub fn next(self, stations: &[u8], turn: &mut usize, number: u32, rng: &mut fastrand::Rng) -> Task {
        let (visit, place) = (*turn / self.reads(), *turn % self.reads());
        let kind = match (self, rng.u8(..100)) {
            (Self::Scan(registers, writes), chance) if chance < writes => TaskKind::Set(registers[0]),
            (Self::Scan(registers, _), _) => TaskKind::Watch(registers[place]),
            (Self::Mixed, 0) => TaskKind::Broadcast,
            (Self::Writes, _) | (Self::Mixed, ..40) => TaskKind::Write,
            (Self::Reads(count), _) => TaskKind::Read(count),
            (Self::Mixed, _) => TaskKind::Read(rng.usize(1..=2)),
        };
        *turn += usize::from(!matches!(kind, TaskKind::Set(_)));
        Task { station: stations[visit % stations.len()], number, round: visit / stations.len(), kind }
    }
}

impl Task {
    /// The frame, for the device that `farbus simulate` has for this family.
    pub fn on(&self, family: Family, protocol: Protocol) -> ((Lead, Vec<u8>), Due) {
        let (bytes, due) = match family {
            Family::Sbus => {
                let (command, due) = self.sbus();
                return (command.on(protocol), due);
            }
            Family::Dcn => self.dcn(),
            Family::Railbus => self.railbus(),
            Family::Modbus => {
                let (message, due) = self.modbus();
                (modbus::rtu::emit(&message), due)
            }
            Family::Dnp3 if self.station == GUESTS_OUTSTATION => self.dnp3_of_guest(),
            Family::Dnp3 => self.dnp3(),
            Family::Iec101 => self.iec101(),
            Family::Raw => self.raw(),
        };
        ((Lead::Nothing, bytes), due)
    }

    pub fn sbus(&self) -> (Command, Due) {
        let Self { station, number, .. } = *self;
        match self.kind {
            TaskKind::Read(count) => {
                let first = number % 9000;
                let contents: Vec<_> = (first..).take(count).map(|at| u32::from(station) * 100_000 + at).collect();
                (read_many(station, first as u16, count), Due::Exactly(Answer::Sbus(values(&contents))))
            }
            TaskKind::Watch(register) => (read(station, register), Due::AnyAnswer),
            TaskKind::Write => (write(station, number), Due::Exactly(Answer::Sbus(ACK))),
            TaskKind::Set(register) => (write_to(station, register, &[number]), Due::Exactly(Answer::Sbus(ACK))),
            TaskKind::Broadcast => (write(EVERYONE, number), Due::Nothing),
        }
    }

    /// The unit and the PDU.
    pub fn modbus(&self) -> (Vec<u8>, Due) {
        const UNREAD: u16 = 9500;
        let (unit, [high, low]) = (self.station, [(self.number >> 16) as u16, self.number as u16]);
        let words = |words: &[u16]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>();
        let message = |unit, function, data: &[u16]| [vec![unit, function], words(data)].concat();
        let set = |unit, first| [message(unit, 0x10, &[first, 2]), vec![4], words(&[high, low])].concat();
        let exactly = |reply| Due::Exactly(Answer::Modbus(reply));
        let written = |first| (set(unit, first), exactly(message(unit, 0x10, &[first, 2])));
        // The checker tells a converter's telegrams from an S-Bus master's by their bytes, so each reads more than two
        // registers.
        let registers_in = |telegrams| telegrams * REGISTERS_PER_TELEGRAM - 1;
        match (self.kind, unit.checked_sub(FIRST_PCD_UNIT)) {
            (TaskKind::Read(telegrams), Some(station)) => {
                let (first, count) = (self.number % 9000, registers_in(telegrams as u16));
                let contents = (first..).take(count.into()).map(|at| u32::from(station) * 100_000 + at);
                let reply = [unit, 0x03, 4 * count as u8].into_iter().chain(contents.flat_map(u32::to_be_bytes));
                (message(unit, 0x03, &[2 * first as u16, 2 * count]), exactly(reply.collect()))
            }
            // The register that changes comes last, in the first telegram or the second.
            (TaskKind::Watch(register), Some(_)) => {
                let count = registers_in(1 + register / 100 % 2);
                (message(unit, 0x03, &[2 * (register + 1 - count), 2 * count]), Due::AnyAnswer)
            }
            (TaskKind::Write, Some(_)) => written(2 * UNREAD),
            (TaskKind::Set(register), Some(_)) => written(2 * register),
            (TaskKind::Read(count), None) => {
                let (first, count) = ((self.number % 9000) as u16, count as u16);
                let contents: Vec<_> = (first..first + count).map(|at| u16::from(unit) * 1000 + at).collect();
                let reply = [vec![unit, 0x03, 2 * count as u8], words(&contents)].concat();
                (message(unit, 0x03, &[first, count]), exactly(reply))
            }
            (TaskKind::Watch(register), None) => (message(unit, 0x03, &[register, 2]), Due::AnyAnswer),
            // Its reply is a copy of it.
            (TaskKind::Write, None) if low % 2 == 0 => {
                let request = message(unit, 0x06, &[UNREAD + high % 256, low]);
                (request.clone(), exactly(request))
            }
            (TaskKind::Write, None) => written(UNREAD),
            (TaskKind::Set(register), None) => written(register),
            (TaskKind::Broadcast, _) => (set(0, UNREAD), Due::Nothing),
        }
    }

    fn railbus(&self) -> (Vec<u8>, Due) {
        let kind = match self.kind {
            TaskKind::Read(_) | TaskKind::Watch(_) => Kind::Read { register: 0 },
            // Register 1 is in the EEPROM, so its write has two replies.
            _ => Kind::Write { register: self.number.is_multiple_of(16).into(), value: self.number },
        };
        (Packet::new(self.station, kind, Checksum::Real).unwrap().bytes().to_vec(), Due::AnyAnswer)
    }

    fn iec101(&self) -> (Vec<u8>, Due) {
        let numbered = if self.round.is_multiple_of(2) { 0x50 } else { 0x70 };
        let command = |control| [&[control, self.station, 0x2D][..], &self.number.to_be_bytes()].concat();
        let (content, due) = match self.kind {
            TaskKind::Read(1) => (vec![numbered | 0x0A, self.station], Due::AnyAnswer),
            TaskKind::Read(_) | TaskKind::Watch(_) => (vec![numbered | 0x0B, self.station], Due::AnyAnswer),
            TaskKind::Write if self.number.is_multiple_of(2) => (command(0x43), Due::AnyAnswer),
            TaskKind::Write | TaskKind::Set(_) => (command(numbered | 0x03), Due::AnyAnswer),
            TaskKind::Broadcast => (command(0x44), Due::Nothing),
        };
        (frame_ft12(&content), due)
    }

    fn dcn(&self) -> (Vec<u8>, Due) {
        let Self { station, number, .. } = self;
        (format!("/00{station:02}:ECHO,{number}:XX\r").into(), Due::FrameWith(format!(":{number}:").into()))
    }

    /// A direct operate from master 1, whose objects come back in the response.
    fn dnp3(&self) -> (Vec<u8>, Due) {
        let objects = self.number.to_le_bytes().repeat(self.repeats());
        let frame = dnp3(0xC4, self.station.into(), 1, &[&[0xC0, 0xC0, 0x05], &objects[..]].concat());
        (frame, Due::FrameWith(self.number.to_le_bytes().into()))
    }

    /// A read or a direct operate. A refusal has no objects, so the master knows a response by its sequence numbers.
    fn dnp3_of_guest(&self) -> (Vec<u8>, Due) {
        let function = if matches!(self.kind, TaskKind::Read(_) | TaskKind::Watch(_)) { 0x01 } else { 0x05 };
        let (transport, application) = (0xC0 | (self.number >> 4) as u8, 0xC0 | self.number as u8 & 0x0F);
        let data = [&[transport, application, function][..], &self.number.to_le_bytes()].concat();
        let outstation = u16::from(self.station);
        (dnp3(0xC4, outstation, outstation - 1, &data), Due::FrameWith(vec![transport, application, 0x81]))
    }

    fn raw(&self) -> (Vec<u8>, Due) {
        let text = format!("set {};", self.number).repeat(self.repeats());
        (format!("#{} {text}", self.station).into(), Due::FrameWith(text.into()))
    }

    /// Most frames are short.
    fn repeats(&self) -> usize {
        if self.number.is_multiple_of(16) { 1 + self.number as usize / 16 % 59 } else { 1 }
    }
}
