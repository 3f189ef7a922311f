//! What a converter makes of any Modbus request, and of any answer to its telegrams.

use farbus::protocol::conversion::{Pcd, Registers};
use farbus::protocol::points::FloatFormat;
use farbus::sim::device;
use farbus::wire::Address;
use farbus::wire::modbus::data::{Item, Operation, Table};
use farbus::wire::modbus::{Request, Unit};
use farbus::wire::sbus::{Framing, Station, media, morse};

use crate::choices::Rng;
use crate::runner::{Fate, damage, fuzz, pick, some};

fn request(rng: &mut Rng) -> Option<Request> {
    let table = pick(rng, &[Table::Coils, Table::DiscreteInputs, Table::HoldingRegisters, Table::InputRegisters]);
    let first = Item { table, index: pick(rng, &[0, 190, 9990, 19_990, 65_500]) + rng.u16(..36) };
    let operation = match rng.bool() {
        true => Operation::Read { first, count: 1 + some(rng, table.per_read()) },
        false => Operation::Write { first, values: (0..=some(rng, table.per_write())).map(|_| rng.u16(..)).collect() },
    };
    // No PCD is unit 0, so a broadcast is never planned.
    Request::parse(&damage(rng, operation.request(Unit(7))?.bytes().to_vec())).filter(|it| it.unit() != Unit(0))
}

#[test]
fn modbus_requests_for_a_pcd() {
    fuzz(5000, |rng| {
        let (floats, int16) = (Registers(vec![100..=199]), Registers(vec![0..=9]));
        let pcd = Pcd { station: Address(2), floats, int16, max_items: pick(rng, &[1, 10, 128]) };
        let Some((plan, request)) = request(rng).and_then(|request| Some((pcd.plan(&request).ok()?, request))) else {
            return Fate::Refused;
        };
        assert!(request.is_read() || plan.telegrams.len() == 1, "{request:?} is not written whole");
        let mut device = device::Pcd::new(Station(2), Framing::Data);
        let mut answers = Vec::new();
        for telegram in &plan.telegrams {
            let command = morse::parse_command(Station(2), &telegram.payload).unwrap();
            let count = match media::Operation::parse(command.body()).unwrap() {
                media::Operation::Read { count, .. } => count,
                media::Operation::Write { values, .. } => values.len(),
                other => panic!("{request:?} becomes {other}"),
            };
            assert!(count <= pcd.max_items && command.is_read() == request.is_read(), "{request:?} becomes {command}");
            answers.push(morse::emit_reply(&device.execute(&command).unwrap()));
        }
        let reply = |answers: &[Vec<u8>]| pcd.reply(&plan, &answers.iter().map(Vec::as_slice).collect::<Vec<_>>());
        assert!(reply(&answers).unwrap().answers(&request));
        let at = rng.usize(..answers.len());
        answers[at] = damage(rng, answers[at].clone());
        assert!(reply(&answers).is_none_or(|reply| reply.answers(&request)));
        Fate::Accepted
    });
}

#[test]
fn floats_of_a_pcd() {
    fuzz(5000, |rng| {
        let number = f32::from_bits(rng.u32(..));
        let Some(word) = FloatFormat::Ffp.encode(number) else {
            assert!(number.is_nan() || number.abs() > 9.2e18, "{number} is refused");
            return Fate::Refused;
        };
        let read_back = FloatFormat::Ffp.decode(word);
        assert!(read_back == number || read_back == 0.0 && number.abs() < 5.5e-20, "{number} becomes {read_back}");
        Fate::Accepted
    });
}
