//! Polls for the simulated devices, each with its one right answer.
//!
//! An answer never depends on an earlier poll, which may have been lost.

use std::time::Instant;

use crate::sim::device::{
    Device, GpioModule, Instrument, Meter, Model, Outstation, Pcd, RelayModule, Rtu, Slave, exchange,
};
use crate::wire::modbus::{self, Unit};
use crate::wire::railbus::{Checksum, Kind, Packet};
use crate::wire::sbus::media::{Item, Medium, Operation};
use crate::wire::sbus::{Framing, Reply, Station, Telegram};
use crate::wire::{Address, dcn, dnp3, iec101};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Read,
    Write,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Poll {
    pub effect: Effect,
    pub request: Vec<u8>,
    pub reply: Vec<u8>,
    /// The request in words.
    pub question: String,
    /// The reply in words.
    pub answer: String,
    /// What the device hears in place of `request`, if that is converted.
    pub converted: Option<Vec<u8>>,
}

/// What a master polls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Device(Model),
    /// A PCD in this mode, which a converter shows to a Modbus RTU master.
    ConvertedPcd(Framing),
}

impl From<Model> for Target {
    fn from(model: Model) -> Self {
        Self::Device(model)
    }
}

/// A round of reads from all the stations, then a round of writes, and so on without end.
pub fn script<T: Into<Target>>(target: T, stations: &[u8]) -> impl Iterator<Item = Poll> + use<T> {
    let target = target.into();
    let turns = [Effect::Read, Effect::Write].map(|effect| stations.iter().map(move |&station| (effect, station)));
    let turns: Vec<_> = turns.into_iter().flatten().collect();
    let per_round = turns.len();
    turns
        .into_iter()
        .cycle()
        .enumerate()
        .map_while(move |(place, (effect, station))| poll(target, station, effect, (place / per_round + 1) as u32))
}

/// The same read from all the stations over and over, as a control system makes them, and now and then a write.
pub fn repeated_scan(target: Target, stations: &[u8]) -> impl Iterator<Item = Poll> + use<> {
    const SCANS_PER_WRITE: usize = 4;
    let reads: Vec<_> = stations.repeat(SCANS_PER_WRITE).into_iter().map(|it| (it, Effect::Read, 1)).collect();
    let writes: Vec<_> = stations.iter().map(|&station| (station, Effect::Write)).collect();
    let writes = writes.into_iter().cycle().zip(1..).map(|((station, effect), round)| (station, effect, round));
    let turns = writes.flat_map(move |write| reads.clone().into_iter().chain([write]));
    turns.map_while(move |(station, effect, round)| poll(target, station, effect, round))
}

fn poll(target: Target, station: u8, effect: Effect, round: u32) -> Option<Poll> {
    let model = match target {
        Target::Device(model) => model,
        Target::ConvertedPcd(framing) => return converted_pcd(framing, station, effect, round),
    };
    match model {
        Model::Pcd(framing) => pcd(framing, Station(station), effect, round),
        Model::Gpio => gpio(station, effect, round),
        Model::Relay => relay(station, effect, round),
        Model::Meter => meter(Meter::new, Unit(station), effect, round),
        Model::AsciiMeter => meter(Meter::ascii, Unit(station), effect, round),
        Model::Outstation => outstation(station.into(), effect, round),
        Model::Rtu => rtu(station, effect, round),
        Model::Instrument => instrument(station, effect, round),
    }
}

fn pcd(framing: Framing, station: Station, effect: Effect, round: u32) -> Option<Poll> {
    let register = |index| Item { medium: Medium::Register, index };
    let operation = match effect {
        Effect::Read => Operation::Read { first: register(100 + (round % 900) as u16), count: 2 },
        Effect::Write => Operation::Write { first: register(0), values: vec![round] },
    };
    let command = operation.command(station)?;
    let reply = Pcd::new(station, framing).execute(&command)?;
    let answer = match &reply {
        Reply::Data(data) => Medium::Register.unpack(data, 2)?.iter().map(u32::to_string).collect::<Vec<_>>().join(" "),
        Reply::Ack | Reply::Nak(_) => reply.to_string(),
    };
    let question = command.to_string();
    let (request, reply) = (framing.emit(&Telegram::Command(command)), framing.emit(&Telegram::Reply(reply)));
    Some(Poll { effect, request, reply, question, answer, converted: None })
}

/// The same registers as [`pcd`] asks for. The right answer is worked out here, and not by the converter's code.
fn converted_pcd(framing: Framing, station: u8, effect: Effect, round: u32) -> Option<Poll> {
    use modbus::data::{Item, Operation, Table};
    let direct = pcd(framing, Station(station), effect, round)?;
    let halves = |value: u32| [(value >> u16::BITS) as u16, value as u16];
    let first = |register: u32| Item { table: Table::HoldingRegisters, index: 2 * register as u16 };
    let (register, unit) = (100 + round % 900, Unit(station));
    let (asked, data, what) = match effect {
        Effect::Read => {
            let values = [register, register + 1].map(|register| halves(u32::from(station) * 100_000 + register));
            let asked = Operation::Read { first: first(register), count: 4 }.request(unit)?;
            (asked, Table::HoldingRegisters.pack(&values.concat()), format!("R{register}-{}", register + 1))
        }
        Effect::Write => {
            let asked = Operation::Write { first: first(0), values: halves(round).into() }.request(unit)?;
            (asked, vec![0, 0, 0, 2], "R0".into())
        }
    };
    let reply = asked.reply(&[vec![asked.function()], data].concat())?;
    let [request, reply] = [asked.bytes(), reply.bytes()].map(modbus::rtu::emit);
    let answer = if effect == Effect::Read { direct.answer } else { "written".into() };
    Some(Poll {
        effect,
        request,
        reply,
        question: format!("{asked} ({what})"),
        answer,
        converted: Some(direct.request),
    })
}

fn gpio(address: u8, effect: Effect, round: u32) -> Option<Poll> {
    let question = match effect {
        Effect::Read => format!("/00{address:02}:ECHO,round {round}:XX"),
        Effect::Write => format!("/00{address:02}:RY,{:08b}:XX", round % 256),
    };
    let request = format!("{question}\r").into_bytes();
    let reply = first_reply(GpioModule::new(address), &request)?;
    // An UPDATE goes on with measurements, after the relays.
    let payload = String::from_utf8_lossy(dcn::Line::parse(&reply).payload()).into_owned();
    let answer = payload.split(',').take(3).collect::<Vec<_>>().join(",");
    Some(Poll { effect, request, reply, question, answer, converted: None })
}

fn relay(module: u8, effect: Effect, round: u32) -> Option<Poll> {
    const STORED_RELAYS: u8 = 1;
    let kind = match effect {
        Effect::Read => Kind::Read { register: STORED_RELAYS },
        Effect::Write => Kind::Write { register: 0, value: round % 64 },
    };
    let packet = Packet::new(module, kind, Checksum::Real)?;
    let reply = first_reply(RelayModule::new(module), packet.bytes())?;
    let answer = reply.trim_ascii_end().escape_ascii().to_string();
    Some(Poll {
        effect,
        request: packet.bytes().to_vec(),
        reply,
        question: packet.to_string(),
        answer,
        converted: None,
    })
}

fn meter(new: fn(Unit) -> Meter, unit: Unit, effect: Effect, round: u32) -> Option<Poll> {
    use modbus::data::{Item, Operation, Table};
    let register = |index| Item { table: Table::HoldingRegisters, index };
    let operation = match effect {
        Effect::Read => Operation::Read { first: register(100 + (round % 900) as u16), count: 2 },
        Effect::Write => Operation::Write { first: register(0), values: vec![round as u16] },
    };
    let asked = operation.request(unit)?;
    let mut meter = new(unit);
    let reply = meter.execute(&asked)?;
    let values = operation.values(&reply).map(|values| values.iter().map(u16::to_string).collect::<Vec<_>>().join(" "));
    let [request, reply] = [asked.bytes(), reply.bytes()].map(|message| meter.frame(message));
    Some(Poll {
        effect,
        request,
        reply,
        question: asked.to_string(),
        answer: values.unwrap_or_else(|| "written".into()),
        converted: None,
    })
}

fn outstation(address: Address, effect: Effect, round: u32) -> Option<Poll> {
    const MASTER: Address = Address(1000);
    let (function, objects, answer) = match effect {
        Effect::Read => {
            (dnp3::application::READ, vec![60, 1, 0x06], format!("analog 0 = {}", u32::from(address.0) * 1000))
        }
        // Relay 0 is pulsed once, for `round` milliseconds.
        Effect::Write => {
            let block = [&[12, 1, 0x17, 1, 0, 0x01, 1][..], &round.to_le_bytes(), &[0; 5]].concat();
            (dnp3::application::DIRECT_OPERATE, block, "operated".into())
        }
    };
    let number = (2 * round + u32::from(effect == Effect::Write)) as u8;
    let data = [vec![0xC0 | number, 0xC0 | number & 0x0F, function], objects].concat();
    let asked = dnp3::Frame::new(dnp3::control::FROM_MASTER | dnp3::control::DATA, address, MASTER, &data)?;
    let reply = Outstation::new(address).execute(&asked).pop()?.emit();
    Some(Poll { effect, request: asked.emit(), reply, question: asked.to_string(), answer, converted: None })
}

/// The count bit is set in each poll and clear in each command, so the reply that is repeated after a loss is the same.
fn rtu(address: u8, effect: Effect, round: u32) -> Option<Poll> {
    use iec101::{AddressSize, Addressed, Frame, asdu, control};
    const ACTIVATION: u8 = 6;
    let [low, high] = (round as u16).to_le_bytes();
    let (control, data, answer) = match effect {
        Effect::Read => {
            (control::ASK_CLASS_2 | control::FCB, Vec::new(), format!("value {}", u16::from(address) * 100))
        }
        Effect::Write => {
            (control::CONFIRMED_DATA, vec![asdu::SINGLE_COMMAND, 1, ACTIVATION, address, low, high, 1], "E5".into())
        }
    };
    let asked = Addressed { control: control | control::FCB_VALID, address: address.into(), data };
    let (reply, asked) = (Rtu::new(address).execute(&asked)?.emit(AddressSize::One)?, Frame::Addressed(asked));
    Some(Poll {
        effect,
        request: asked.emit(AddressSize::One)?,
        reply,
        question: asked.to_string(),
        answer,
        converted: None,
    })
}

fn instrument(address: u8, effect: Effect, round: u32) -> Option<Poll> {
    let question = format!("#{address} {} {round};", if effect == Effect::Read { "get" } else { "set" });
    let reply = first_reply(Slave::new(Instrument::new(address.into())), question.as_bytes())?;
    let answer = reply.escape_ascii().to_string();
    Some(Poll { effect, request: question.clone().into_bytes(), reply, question, answer, converted: None })
}

/// What a device that is fresh from its box says to `request`.
fn first_reply(mut device: impl Device, request: &[u8]) -> Option<Vec<u8>> {
    exchange(&mut device, Instant::now(), request).into_iter().next().map(|(_, frame)| frame)
}
