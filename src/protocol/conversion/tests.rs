use proptest::prelude::*;

use super::*;
use crate::sim::device;
use crate::wire::modbus::{Unit, data};
use crate::wire::sbus::{Framing, Station};

fn pcd(max_items: usize) -> Pcd {
    Pcd { station: Address(2), floats: Registers(vec![100..=199]), int16: Registers(vec![1..=1]), max_items }
}

fn request(pdu: &str) -> Request {
    Request::new(Unit(7), &hex::decode(pdu.replace(' ', "")).unwrap()).unwrap()
}

fn telegrams(pcd: &Pcd, pdu: &str) -> Result<Vec<String>, Objection> {
    let text = |telegram: &PointRequest| morse::parse_command(Station(2), &telegram.payload).unwrap().body().to_vec();
    Ok(pcd.plan(&request(pdu))?.telegrams.iter().map(text).map(hex::encode_upper).collect())
}

/// Has `device` carry out `operation` through the conversion.
fn ask(pcd: &Pcd, device: &mut device::Pcd, operation: &Operation) -> Reply {
    let plan = pcd.plan(&operation.request(Unit(7)).unwrap()).unwrap();
    let commands = plan.telegrams.iter().map(|telegram| morse::parse_command(Station(2), &telegram.payload).unwrap());
    let answers: Vec<_> = commands.map(|command| morse::emit_reply(&device.execute(&command).unwrap())).collect();
    pcd.reply(&plan, &answers.iter().map(Vec::as_slice).collect::<Vec<_>>()).unwrap()
}

#[test]
fn each_address_has_its_telegram() {
    for (pdu, expected) in [
        ("03 0005 0002", &["06010002"][..]),
        ("03 FFFF 0001", &["06007FFF"]),
        ("03 0001 007D", &["061F0000", "061E0020"]),
        ("01 4E1E 0004", &["02014E1E", "05010000"]),
        ("02 0003 0081", &["037F0003", "03000083"]),
        ("04 270F 0002", &["07001387", "00000000"]),
        ("05 4E21 FF00", &["0D0300010001"]),
        ("06 0003 FFFB", &["0E050001FFFFFFFB"]),
        ("10 0003 0001 02 7FFF", &["0E05000100007FFF"]),
        ("10 00C6 0004 08 41AC0000 41AC0000", &["0E09006341AC0000AC000045"]),
    ] {
        assert_eq!(telegrams(&pcd(128), pdu).unwrap(), expected, "{pdu}");
    }
    assert_eq!(telegrams(&pcd(10), "03 0000 002A").unwrap(), ["06090000", "0609000A", "06000014"]);
}

#[test]
fn what_cannot_be_converted_has_its_objection() {
    use Objection::*;
    for (pdu, objection) in [
        ("16 0001 00FF 0000", UnknownFunction),
        ("2B", UnknownFunction),
        ("06 0002 0001", BadAddress),
        ("06 0005 0001", BadAddress),
        ("10 0003 0002 04 0001 0002", BadAddress),
        ("10 0000 0003 06 0001 0002 0003", BadAddress),
        ("03 FFFF 0002", BadAddress),
        ("03 0000 0000", BadValue),
        ("03 0000 007E", BadValue),
        ("03", BadValue),
        ("05 0000 0001", BadValue),
        ("0F 4E1F 0002 01 03", BadValue),
        ("0F 0000 0003 01 07", BadValue),
        ("10 0000 0006 0C 000000000000000000000000", BadValue),
        ("10 00C8 0002 04 7FC0 0000", BadValue),
    ] {
        assert_eq!(telegrams(&pcd(2), pdu), Err(objection), "{pdu}");
    }
}

#[test]
fn only_answers_that_fit_make_a_reply() {
    let [ack, nak, one] = [sbus::Reply::Ack, sbus::Reply::NAK, sbus::Reply::Data(vec![0, 0, 3, 0xE8])];
    let reply = |pdu, answers: &[&sbus::Reply]| {
        let answers: Vec<_> = answers.iter().map(|answer| morse::emit_reply(answer)).collect();
        let answers: Vec<_> = answers.iter().map(Vec::as_slice).collect();
        pcd(1).reply(&pcd(1).plan(&request(pdu)).unwrap(), &answers).map(|reply| hex::encode_upper(reply.bytes()))
    };
    assert_eq!(reply("03 00C7 0003", &[&one, &one]).unwrap(), "07030603E87FC00000");
    assert_eq!(reply("03 00C7 0003", &[&nak]).unwrap(), "078304");
    assert_eq!(reply("06 0003 0001", &[&ack]).unwrap(), "070600030001");
    assert_eq!(reply("03 00C7 0003", &[&one]), None);
    assert_eq!(reply("03 0000 0001", &[&ack]), None);
    assert_eq!(reply("06 0003 0001", &[&one]), None);
}

proptest! {
    #[test]
    fn any_read_shows_the_words_that_were_written(
        register in 200_u16..900,
        words in proptest::collection::vec(any::<[u16; 2]>(), 1..=32),
        (skipped, count) in (0_usize..64, 1_usize..=64),
        max_items in 1_usize..=32,
    ) {
        let (mut device, words) = (device::Pcd::new(Station(2), Framing::Data), words.concat());
        let at = |index| Item { table: data::Table::HoldingRegisters, index };
        let written = ask(&pcd(32), &mut device, &Operation::Write { first: at(2 * register), values: words.clone() });
        prop_assert_eq!((written.exception(), device::Device::writes(&device)), (None, 1));
        let skipped = skipped % words.len();
        let expected = &words[skipped..words.len().min(skipped + count)];
        let read = Operation::Read { first: at(2 * register + skipped as u16), count: expected.len() };
        prop_assert_eq!(read.values(&ask(&pcd(max_items), &mut device, &read)).unwrap(), expected);
    }

    #[test]
    fn the_address_that_is_shown_leads_back_to_its_item(medium in 0_usize..6, index in any::<u16>()) {
        let point = Point { table: Table::Pcd(Medium::PLAIN[medium]), index };
        match modbus_items(point) {
            Some(shown) => {
                let items: Vec<_> = pcd_items(&shown.first().span(shown.count())).collect();
                prop_assert_eq!(items, [Items::new(point, 1).unwrap()]);
            }
            None => prop_assert!(index >= 5000),
        }
    }
}
