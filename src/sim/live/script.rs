//! Polls for the simulated devices, each with its one right answer.
//!
//! An answer never depends on an earlier poll, which may have been lost.

use std::time::Instant;

use crate::sim::device::{Device, GpioModule, Model, Pcd, RelayModule, exchange};
use crate::wire::dcn;
use crate::wire::railbus::{ADDRESS_REGISTER, Checksum, Kind, Packet};
use crate::wire::sbus::media::{Item, Medium, Operation};
use crate::wire::sbus::{Framing, Reply, Station, Telegram};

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
}

/// A round of reads from all the stations, then a round of writes, and so on without end.
pub fn script(model: Model, stations: &[u8]) -> impl Iterator<Item = Poll> + use<> {
    let turns = [Effect::Read, Effect::Write].map(|effect| stations.iter().map(move |&station| (effect, station)));
    let turns: Vec<_> = turns.into_iter().flatten().collect();
    let per_round = turns.len();
    turns.into_iter().cycle().enumerate().map_while(move |(place, (effect, station))| {
        let round = (place / per_round + 1) as u32;
        match model {
            Model::Pcd(framing) => pcd(framing, Station(station), effect, round),
            Model::Gpio => gpio(station, effect, round),
            Model::Relay => relay(station, effect, round),
        }
    })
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
    Some(Poll { effect, request, reply, question, answer })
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
    Some(Poll { effect, request, reply, question, answer })
}

fn relay(module: u8, effect: Effect, round: u32) -> Option<Poll> {
    let kind = match effect {
        Effect::Read => Kind::Read { register: ADDRESS_REGISTER },
        Effect::Write => Kind::Write { register: 0, value: round % 64 },
    };
    let packet = Packet::new(module, kind, Checksum::Real)?;
    let reply = first_reply(RelayModule::new(module), packet.bytes())?;
    let answer = reply.trim_ascii_end().escape_ascii().to_string();
    Some(Poll { effect, request: packet.bytes().to_vec(), reply, question: packet.to_string(), answer })
}

/// What a device that is fresh from its box says to `request`.
fn first_reply(mut device: impl Device, request: &[u8]) -> Option<Vec<u8>> {
    exchange(&mut device, Instant::now(), request).into_iter().next().map(|(_, frame)| frame)
}
