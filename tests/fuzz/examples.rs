//! Good input of every kind, drawn at random.

use std::time::Duration;

use farbus::wire::cache;
use farbus::wire::link::management::{self, Answer, Content, ExchangeId, Piece, Question};
use farbus::wire::link::note::{Excerpt, Heard, Hearing, Medium as NotedMedium, Note, NotedStation, OtherStations};
use farbus::wire::link::*;
use farbus::wire::management::ConfigDigest;
use farbus::wire::modbus::{self, Unit, data::Table};
use farbus::wire::railbus::{self, Checksum, Packet};
use farbus::wire::sbus::media::{Clock, Item, Medium, Operation};
use farbus::wire::sbus::{self, Command, NakCode, Station, Telegram, morse};
use farbus::wire::{Address, BusId, Family, dnp3, iec101};

use crate::choices::Rng;
use crate::runner::{byte, noise, pick, some};

/// Addresses that the networks under test route, and one that they may not.
fn address(rng: &mut Rng) -> u8 {
    let any = byte(rng);
    pick(rng, &[0, 2, 2, 3, 255, any])
}

pub fn command(rng: &mut Rng) -> Command {
    loop {
        let medium = rng.choice(Medium::PLAIN).filter(|_| rng.u8(..8) > 0).unwrap_or(Medium::DataBlock(rng.u16(..)));
        let (station, first) = (Station(address(rng)), Item { medium, index: some(rng, 65_535) as u16 });
        let command = match rng.u8(..7) {
            0 | 1 => Operation::Read { first, count: 1 + some(rng, 255) }.command(station),
            2 | 3 => Operation::Write { first, values: vec![rng.u32(..); 1 + some(rng, 63)] }.command(station),
            4 => Operation::WriteClock(Clock(rng.u64(..).to_be_bytes())).command(station),
            _ => Command::new(station, &[vec![rng.u8(..)], noise(rng, 257)].concat()),
        };
        if let Some(command) = command {
            return command;
        }
    }
}

pub fn reply(rng: &mut Rng) -> sbus::Reply {
    match rng.u8(..5) {
        0 => sbus::Reply::Ack,
        1 => sbus::Reply::Nak(NakCode(1 + some(rng, 1000) as u16)),
        2 => sbus::Reply::Data(noise(rng, sbus::MAX_DATA)),
        _ => sbus::Reply::Data((0..4 + 4 * some(rng, 31)).map(|_| byte(rng)).collect()),
    }
}

pub fn telegram(rng: &mut Rng) -> Telegram {
    if rng.bool() { Telegram::Command(command(rng)) } else { Telegram::Reply(reply(rng)) }
}

pub fn dcn_line(rng: &mut Rng) -> Vec<u8> {
    let long = "F ".repeat(some(rng, 300));
    let payload = pick(rng, &["PING", "RY1,T", "STATUS", "SETADDR,03", "ROLLCALL", &long]);
    let line = match rng.u8(..5) {
        0 => format!("//{payload}"),
        1 => payload.into(),
        _ => format!("/{:02}{:02}:{payload}:XX", address(rng) % 100, address(rng) % 100),
    };
    (line + pick(rng, &["\r", "\r\n"])).into_bytes()
}

pub fn railbus_packet(rng: &mut Rng) -> Vec<u8> {
    use railbus::Kind::*;
    let (register, value) = (pick(rng, &[0, 1, 0xFD, 0xFE, 0xFF]), pick(rng, &[0, 1, 2, 9, 9600, u32::MAX]));
    let kinds = [
        Read { register },
        Write { register, value },
        Sync { register },
        Value { register, value },
        Written { register, value },
        Unknown { register },
        Notice { register, code: value },
        Binary { from: 0 },
    ];
    let (module, kind, checksum) = (address(rng), pick(rng, &kinds), pick(rng, &[Checksum::Dummy, Checksum::Real]));
    Packet::new(module, kind, checksum).map(|packet| packet.bytes().to_vec()).unwrap_or_else(|| {
        let data = noise(rng, 1100);
        let (head, length) = (format!("RP{module:02X}"), format!("{:04X}00", 14 + data.len()));
        [head.as_bytes(), &[0x81], length.as_bytes(), &[7], &data, b"00"].concat()
    })
}

/// A unit and a PDU: a request, a reply, or neither.
pub fn modbus_message(rng: &mut Rng) -> Vec<u8> {
    let (any, table) = (rng.u8(..), pick(rng, &[Table::Coils, Table::HoldingRegisters]));
    let (unit, first) = (Unit(address(rng)), modbus::data::Item { table, index: some(rng, 60_000) as u16 });
    let (values, count) = (vec![rng.u16(..); 1 + some(rng, 122)], 1 + some(rng, 124));
    let request = |operation: modbus::data::Operation| operation.request(unit).unwrap().bytes().to_vec();
    match rng.u8(..6) {
        0 | 1 => request(modbus::data::Operation::Read { first, count }),
        2 => request(modbus::data::Operation::Write { first, values }),
        3 => [vec![unit.0, table as u8], table.pack(&values)].concat(),
        4 => vec![unit.0, 0x80 | table as u8, any],
        _ => {
            [vec![unit.0, pick(rng, &[0x08, 0x14, 0x17, 0x18, 0x2B, any])], vec![0x0E; rng.usize(..2)], noise(rng, 251)]
                .concat()
        }
    }
}

pub fn dnp3_frame(rng: &mut Rng) -> dnp3::Frame {
    let any = rng.u8(..);
    let [to, from] = [(); 2].map(|()| Address(if rng.u8(..8) == 0 { 0xFFFF } else { address(rng).into() }));
    let data = [vec![0xC0, 0xC1, pick(rng, &[0, 1, 5, 0x81, any])], noise(rng, 247)].concat();
    dnp3::Frame::new(pick(rng, &[0xC4, 0x44, 0xC9, any]), to, from, &data[rng.usize(..=3)..]).unwrap()
}

pub fn iec101_frame(rng: &mut Rng) -> iec101::Frame {
    let (any, address) = (rng.u8(..), address(rng));
    let address = if address == 255 { iec101::BROADCAST } else { address.into() };
    let (control, data) = (pick(rng, &[0x49, 0x7B, 0x53, 0x44, 0x08, any]), noise(rng, 252));
    if rng.u8(..5) == 0 {
        iec101::Frame::Single
    } else {
        iec101::Frame::Addressed(iec101::Addressed { control, address, data })
    }
}

/// What a request or an answer carries for some bus.
pub fn payload(rng: &mut Rng, family: Family) -> Vec<u8> {
    let mut payload = match (family, rng.u8(..3)) {
        (Family::Sbus, 0) => morse::emit_command(&command(rng)),
        (Family::Sbus, 1) => morse::emit_spontaneous(&command(rng)),
        (Family::Sbus, _) => morse::emit_reply(&reply(rng)),
        (Family::Dcn, _) => dcn_line(rng),
        (Family::Railbus, _) => railbus_packet(rng),
        (Family::Modbus, _) => modbus_message(rng),
        (Family::Dnp3, _) => dnp3_frame(rng).content(),
        (Family::Iec101, _) => iec101_frame(rng).payload(),
        (Family::Raw, _) => noise(rng, 1100),
    };
    payload.truncate(MAX_PAYLOAD);
    payload
}

/// A number of any size, small ones as often as large.
pub fn magnitude(rng: &mut Rng) -> u64 {
    let (any, shift) = (rng.u64(..), rng.u32(..64));
    pick(rng, &[any, u64::MAX]) >> shift
}

/// A message whose numbers are close to those of `id`, and whose deadline is close to `millis`.
pub fn message(rng: &mut Rng, id: RequestId, millis: u64) -> Message {
    let near = |rng: &mut Rng| {
        let step = if rng.u8(..50) == 0 { rng.i64(..) } else { rng.i64(-3..=6) };
        RequestId::truncate(id.widen(1 << 32).wrapping_add_signed(step))
    };
    let stamp = |rng: &mut Rng| Stamp { epoch: Epoch(rng.u32(..).to_be_bytes()), millis: magnitude(rng) };
    let (id, other, send) = (near(rng), near(rng), SendNumber(some(rng, 255) as u8));
    let family = pick(
        rng,
        &[
            Family::Sbus,
            Family::Sbus,
            Family::Dcn,
            Family::Railbus,
            Family::Modbus,
            Family::Dnp3,
            Family::Iec101,
            Family::Raw,
        ],
    );
    match rng.u8(..11) {
        10 => Message::Management(management(rng)),
        0..5 => {
            let write = WriteId((some(rng, 100_000) as u64).to_be_bytes());
            let device =
                Target::Device(Address::from_number(family, address(rng).into()).unwrap_or(Address(rng.u16(..))));
            let class = pick(rng, &[Class::Poll, Class::Query, Class::Probe, Class::Post, Class::StoredWrite(write)]);
            let life = Duration::from_millis(magnitude(rng) >> 33);
            let dated =
                if rng.u8(..4) == 0 { class.dated(life) } else { class.resendable(MasterTag([rng.u8(..2); 4]), life) };
            Message::Request(Request {
                id,
                send,
                deadline: Deadline::at(millis + some(rng, 4_000_000) as u64),
                lane: Lane(some(rng, 65_535) as u16),
                after: rng.bool().then_some(other),
                class: pick(rng, &[class, class, dated]),
                bus: BusId::first(family),
                target: pick(rng, &[device, device, Target::Everyone, Target::OriginOf(other)]),
                payload: payload(rng, family),
            })
        }
        5..8 => {
            let (answer, failure) = (payload(rng, family), Failure::from_repr(rng.u8(2..=10)).unwrap());
            let outcome = pick(rng, &[Outcome::Answered(answer), Outcome::Delivered, Outcome::Failed(failure)]);
            let held = rng.bool().then(|| Duration::from_millis(magnitude(rng) >> 33));
            Message::Reply(Reply { id, send, held, outcome })
        }
        _ => {
            let health = HealthReport { uptime_seconds: rng.u32(..), loss_percent: rng.u8(..), ..Default::default() };
            let digest = ConfigDigest::of(pick(rng, &["", "[node]"]));
            let signals = [
                Signal::Ping(stamp(rng)),
                Signal::Pong { stamp: stamp(rng), echo: stamp(rng) },
                Signal::Working(id, send),
                Signal::Cancel(id),
                Signal::Goodbye,
                Signal::AskHealth,
                Signal::Health(health),
                Signal::Note(note(rng, family)),
                Signal::Note(note(rng, family)),
                Signal::Config(digest),
                Signal::ConfigNoted(digest),
            ];
            Message::Signal(pick(rng, &signals))
        }
    }
}

fn note(rng: &mut Rng, family: Family) -> Note {
    let (damaged, line) =
        (Heard::Damaged(Excerpt::of(&noise(rng, 9))), NotedMedium::Line { baud: magnitude(rng) as u32 });
    let hearing = Hearing {
        heard: pick(rng, &[Heard::Nothing, damaged, Heard::Wrong, Heard::Late, Heard::LateOrDamaged]),
        medium: pick(rng, &[line, NotedMedium::SerialServer, NotedMedium::Network]),
        others: pick(rng, &[OtherStations::NoneAnswers, OtherStations::SomeAnswer]),
    };
    match rng.u8(..4) {
        0 => Note::Ports { all: some(rng, 65_535) as u16, down: some(rng, 65_535) as u16 },
        1 => Note::SitesDown(some(rng, 65_535) as u16),
        _ => Note::Station(NotedStation::new(BusId::first(family), Address(address(rng).into())), hearing),
    }
}

fn management(rng: &mut Rng) -> management::Packet {
    let (room, offset, handshake) = (some(rng, 65_535) as u16, some(rng, 65_535) as u16, [rng.u8(..); 48]);
    let piece = Piece::of(&vec![rng.u8(..); usize::from(offset) + 1 + some(rng, 1000)], offset, 1000);
    let contents = [
        Some(Content::Question(Question::Open(handshake))),
        piece.clone().map(|piece| Content::Question(Question::Put { room, piece })),
        Some(Content::Question(Question::Get { room, offset })),
        Some(Content::Answer(Answer::Opened(handshake))),
        Some(Content::Answer(Answer::Received(offset))),
        piece.map(|piece| Content::Answer(Answer::Piece(piece))),
    ];
    let refusal = Content::Answer(Answer::Refused(management::Refusal::UnknownExchange));
    management::Packet { exchange: ExchangeId(rng.u16(..4)), content: pick(rng, &contents).unwrap_or(refusal) }
}

pub fn cache_message(rng: &mut Rng) -> cache::Message {
    let edit = |rng: &mut Rng| {
        let (station, handle, time) =
            (rng.u16(..4), cache::Handle(rng.u32(..4)), cache::Millis(rng.u32(..) >> rng.u8(..32)));
        match rng.u8(..8) {
            4 => cache::Edit::Allow(cache::BytesPerMinute(time.0)),
            5 => cache::Edit::Beat { station, period: time, next: cache::Millis(rng.u32(..) >> rng.u8(..32)) },
            0 => cache::Edit::Open { interval: time },
            1 => cache::Edit::Forget { station, handle },
            2 => cache::Edit::Refresh { station, age: time },
            3 => cache::Edit::Seen { station, number: cache::PassNumber(rng.u64(..8)) },
            _ => cache::Edit::Watch { station, handle, read: vec![1, rng.u8(..16), rng.u8(..4), 0, rng.u8(..)] },
        }
    };
    match rng.u8(..7) {
        3 => {
            let cache::Report { age, notes } = cache_report(rng);
            cache::Message::Push(cache::Push { after: cache::PullId(rng.u64(..16)), elapsed: age, notes })
        }
        0 => cache::Message::More,
        1 => cache::Message::Notice(farbus::wire::link::Lane(254), cache::News::Silence),
        2 => {
            let (after, number) = (cache::PullId(rng.u64(..16)), cache::PassNumber(rng.u64(..)));
            let values = (0..rng.u8(..3)).map(|_| cache_value(rng)).collect();
            let preview = cache::Preview { after, station: rng.u16(..4), number, values };
            cache::Message::Preview(farbus::wire::link::Lane(254), preview)
        }
        _ => cache::Message::Pull(cache::Pull {
            id: cache::PullId(rng.u64(..16)),
            idle: cache::Millis(rng.u32(..) >> rng.u8(..32)),
            notices: pick(rng, &[cache::Notices::All, cache::Notices::OnlySilence, cache::Notices::OnlyEvents]),
            edits: (0..rng.u8(..6)).map(|_| edit(rng)).collect(),
        }),
    }
}

fn cache_value(rng: &mut Rng) -> cache::Value {
    use cache::Volatility::*;
    let (handle, volatility) = (cache::Handle(rng.u32(..4)), pick(rng, &[Steady, Fresh, Measurement]));
    cache::Value { handle, volatility, reply: Some(noise(rng, 8)) }
}

pub fn cache_report(rng: &mut Rng) -> cache::Report {
    let age = |rng: &mut Rng| cache::Millis(rng.u32(..) >> rng.u8(..32));
    let note = |rng: &mut Rng| match rng.u8(..7) {
        4 => {
            let cache::Value { handle, volatility, .. } = cache_value(rng);
            cache::Note::Patch { handle, volatility, patch: cache::Patch(vec![(rng.u16(..8), noise(rng, 4))]) }
        }
        0 => cache::Note::Full,
        1 => cache::Note::Silent { station: rng.u16(..4) },
        2 | 3 => {
            let number = cache::PassNumber(magnitude(rng));
            let consistency = pick(rng, &[cache::Consistency::InOrder, cache::Consistency::Settled]);
            cache::Note::Pass { station: rng.u16(..4), age: age(rng), number, consistency }
        }
        _ => cache::Note::Value(cache_value(rng)),
    };
    cache::Report { age: age(rng), notes: (0..rng.u8(..6)).map(|_| note(rng)).collect() }
}
