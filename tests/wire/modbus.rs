use farbus::wire::modbus::data::{Item, Operation, Table};
use farbus::wire::modbus::rtu::{self, Frame, Framer};
use farbus::wire::modbus::tcp::{self, Packet};
use farbus::wire::modbus::{Exception, Reply, Request, Unit};
use farbus::wire::{Activity, Damage, PartialFrame};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::support::*;

/// A request and its reply for each function whose length is known, and whether it is a read.
const EXCHANGES: [(&str, &str, bool); 20] = [
    ("07 01 0013 0013", "07 01 03 CD 6B 05", true),
    ("07 02 00C4 0009", "07 02 02 AC 01", true),
    ("07 03 006B 0003", "07 03 06 022B 0000 0064", true),
    ("07 04 0008 0001", "07 04 02 000A", true),
    ("07 05 00AC FF00", "07 05 00AC FF00", false),
    ("07 06 0001 0003", "07 06 0001 0003", false),
    ("07 07", "07 07 6D", true),
    ("07 08 000B 0000", "07 08 000B 0107", false),
    ("07 0B", "07 0B FFFF 0108", true),
    ("07 0C", "07 0C 07 0000 0108 0121 20", true),
    ("07 0F 0013 000A 02 CD 01", "07 0F 0013 000A", false),
    ("07 10 0001 0002 04 000A 0102", "07 10 0001 0002", false),
    ("07 11", "07 11 02 2A FF", true),
    ("07 14 07 06 0004 0001 0002", "07 14 06 05 06 0DFE 0020", true),
    ("07 15 09 06 0004 0007 0001 06AF", "07 15 09 06 0004 0007 0001 06AF", false),
    ("07 16 0004 00F2 0025", "07 16 0004 00F2 0025", false),
    ("07 17 0003 0002 000E 0001 02 00FF", "07 17 04 00FE 0ACD", false),
    ("07 18 04DE", "07 18 0004 0001 01B8", false),
    ("07 2B 0E 01 00", "07 2B 0E 01 01 00 00 02 00 01 41 01 02 4243", true),
    ("07 01 04A1 0001", "07 81 02", true),
];

fn request(message: &str) -> Request {
    Request::parse(&hex(message)).unwrap()
}

fn reply(message: &str) -> Reply {
    Reply::parse(&hex(message)).unwrap()
}

fn asks(message: &str) -> Result<Frame, Damage> {
    Ok(Frame::Request(request(message)))
}

fn says(message: &str) -> Result<Frame, Damage> {
    Ok(Frame::Reply(reply(message)))
}

fn framed(message: &str) -> Vec<u8> {
    rtu::emit(&hex(message))
}

fn frames(due: Option<&str>, bytes: &[u8]) -> Found<Result<Frame, Damage>> {
    let due = due.map(request);
    cuts(bytes, Framer::default, |framer, read, activity| {
        framer.push(read);
        framer.next(due.as_ref(), activity)
    })
}

#[test]
fn the_crc_goes_low_byte_first() {
    assert_eq!(framed("01 03 0000 0002"), hex("01 03 0000 0002 C4 0B"));
}

#[test]
fn every_public_function_is_cut_without_silence() {
    for (question, answer, is_read) in EXCHANGES {
        assert_eq!(frames(None, &framed(question)), Found::at_once([asks(question)]));
        assert_eq!(frames(Some(question), &framed(answer)), Found::at_once([says(answer)]));
        assert!(reply(answer).answers(&request(question)), "{answer}");
        assert_eq!(request(question).is_read(), is_read, "{question}");
        assert_eq!(
            request(question).may_be_copied(),
            question == answer || question.starts_with("07 08") || request(question).data().is_empty(),
            "{question}"
        );
    }
    let joined = EXCHANGES.map(|(question, ..)| framed(question)).concat();
    assert_eq!(frames(None, &joined), Found::at_once(EXCHANGES.map(|(question, ..)| asks(question))));
}

#[test]
fn a_reply_that_is_not_due_is_no_damage() {
    for (question, answer, _) in EXCHANGES.into_iter().filter(|(question, ..)| !request(question).may_be_copied()) {
        let found = frames(None, &[framed(answer), framed(question)].concat()).all();
        assert_eq!((found.len(), &found[1]), (2, &asks(question)), "{answer}");
        assert_eq!(found[0].as_ref().map(Frame::message), Ok(&hex(answer)[..]));
    }
}

#[test]
fn silence_ends_an_unknown_function_and_an_unusual_length() {
    for message in ["07 42 01 02 03", "07 08 0000 A537 0102", "07 06 1B59 4120 0000", "07 2B 0D 00 01"] {
        assert_eq!(frames(None, &framed(message)), Found::on_silence([asks(message)]));
        assert_eq!(frames(Some(message), &framed(message)), Found::on_silence([says(message)]));
        let joined = [framed(message), framed("07 07")].concat();
        assert_eq!(frames(None, &joined).all(), [asks(message), asks("07 07")]);
        assert!(!request(message).is_read());
    }
}

#[test]
fn a_request_that_is_too_short_for_its_function_is_damage_even_if_its_crc_fits() {
    // A collision may leave only the last four bytes of this read, and they check by chance.
    let read = framed("03 03 1654 0002");
    assert_eq!(read[4..], framed("00 02"));
    for frame in [framed("00 02"), framed("07 06 0001"), framed("07 10 0001 0002 04 0005")] {
        let is_request = |found: &_| *found == asks(&hex::encode(&frame[..frame.len() - 2]));
        assert!(!frames(None, &frame).all().iter().any(is_request), "{frame:02X?}");
    }
}

#[test]
fn a_crc_that_also_fits_a_byte_early_ends_nothing() {
    let (read, answer) = ("01 03 0000 0002", "01 03 04 0000 0044");
    assert_eq!(framed(answer)[7..], hex("FA 00"));
    assert_eq!(frames(Some(read), &framed(answer)), Found::at_once([says(answer)]));

    // Its first seven bytes are a valid reply to it, so a resend or an echo could pass for one.
    let read = "04 03 02B0 0001";
    for due in [None, Some(read)] {
        assert_eq!(frames(due, &framed(read)), Found::at_once([asks(read)]));
    }
    assert_eq!(frames(Some(read), &framed("04 03 02 B000")).all(), [says("04 03 02 B000")]);
}

#[test]
fn a_write_to_another_address_is_not_the_reply_to_the_last() {
    let (first, second) = ("07 06 0001 0003", "07 06 0002 0003");
    assert_eq!(frames(Some(first), &framed(second)), Found::at_once([asks(second)]));
}

#[test]
fn strays_cost_nothing() {
    let (question, answer, _) = EXCHANGES[2];
    for strays in ["00", "FF", "00 FF 00"] {
        let wrapped = |message| [hex(strays), framed(message), hex(strays)].concat();
        assert_eq!(frames(Some(question), &wrapped(answer)), Found::at_once([says(answer)]));
        for message in [question, "00 06 0001 0003", "10 03 0000 0001", "FF 07"] {
            assert_eq!(frames(None, &wrapped(message)).all(), [asks(message)], "{strays} around {message}");
        }
    }
}

#[test]
fn no_flipped_bit_passes_and_the_next_frame_survives() {
    let next = "09 03 0000 0001";
    for (question, ..) in EXCHANGES {
        for damaged in bit_flips(&framed(question)) {
            let found = frames(None, &[damaged, framed(next)].concat()).all();
            assert_eq!(found, [Err(Damage::BadCrc), asks(next)], "{question}");
        }
    }
}

#[test]
fn a_frame_inside_a_damaged_one_is_not_taken() {
    let mut outer = [hex("07 10 0000 0005 0A"), framed("09 06 0001 0003"), hex("1234 5678")].concat();
    assert_eq!(frames(None, &outer).all(), [Err(Damage::BadCrc)]);
    outer.resize(300, 0x55);
    assert_eq!(frames(None, &outer).all(), [Err(Damage::TooLong)]);
}

#[test]
fn a_line_that_is_never_silent_is_found_again() {
    let stream = [hex("55 42 13"), framed("07 03 0000 0001").repeat(100)].concat();
    let found = frames(None, &stream);
    assert_eq!((found.at_once.len(), &found.at_once[0], found.on_silence.len()), (101, &Err(Damage::BadCrc), 0));
}

#[test]
fn the_framer_says_what_it_waits_for() {
    for (bytes, pending) in [
        (vec![], PartialFrame::Nothing),
        (hex("00"), PartialFrame::OpenEnded),
        (hex("07 03 00"), PartialFrame::Incomplete),
        (hex("07 03 20 0000 0000 0000 0000"), PartialFrame::Incomplete),
        (hex("07 42 00"), PartialFrame::OpenEnded),
        (framed("07 03 02 0001"), PartialFrame::OpenEnded),
    ] {
        let mut framer = Framer::default();
        framer.push(&bytes);
        assert_eq!((framer.next(None, Activity::Ongoing), framer.pending()), (None, pending), "{bytes:02X?}");
    }
}

#[test]
fn only_the_right_unit_function_and_written_address_answer() {
    let (read, write) = (request("07 03 1B59 0001"), request("07 10 0001 0001 02 0005"));
    assert!(reply("07 03 04 4120 0000").answers(&read), "an Enron register has four bytes");
    assert!(read.refusal(Exception::BUSY).answers(&read));
    for wrong in ["08 03 02 0001", "07 04 02 0001", "07 84 02", "07 10 0002 0001"] {
        assert!(!reply(wrong).answers(&read) && !reply(wrong).answers(&write), "{wrong}");
    }
}

#[test]
fn a_read_with_a_write_behind_it_is_no_read() {
    let both = [framed("07 03 0000 0001"), hex("07 06 0001 0003")].concat();
    assert!(!Request::parse(&both).unwrap().is_read());
}

#[test]
fn diagnostics_that_only_return_something_are_harmless() {
    let is_harmless =
        |message: &[u8]| farbus::protocol::modbus::request(&Request::parse(message).unwrap()).is_harmless();
    for function in 0..=0x20 {
        assert_eq!(is_harmless(&[7, 8, 0, function, 0, 0]), matches!(function, 0 | 2 | 0x0B..=0x12), "{function:02X}");
    }
    assert!(is_harmless(&hex("07 08 0000 A537 0102 0304 0506")));
    let with_its_crc = [hex("07 08 0000 0000"), framed("07 06 0001 0003"), hex("00")].concat();
    for message in
        [with_its_crc, hex("07 08 0000 0000 07 06 0001 0003"), hex("07 08 000B 0000 00"), hex("07 08 010B 0000")]
    {
        assert!(!is_harmless(&message), "{message:02X?}");
    }
}

#[test]
fn what_is_no_message_is_refused() {
    for message in [hex(""), hex("07"), hex("07 00"), hex("07 80 01"), hex("07 83"), hex("07 83 01 02"), vec![7; 255]] {
        assert_eq!((Request::parse(&message), Reply::parse(&message)), (None, None), "{message:02X?}");
    }
    assert_eq!(Reply::parse(&hex("00 06 0001 0003")), None);
}

#[test]
fn messages_are_put_into_words() {
    let requests = [
        ("07 03 006B 0003", "unit 7: read HR107-109"),
        ("00 05 00AC FF00", "broadcast: write CO172 = 1"),
        ("07 0F 0013 000A 02 CD 01", "unit 7: write CO19 = 1 0 1 1 0 0 1 1 1 0"),
        ("07 04 FFFF 0002", "unit 7: read input registers"),
        ("07 42", "unit 7: function 42"),
    ];
    for (message, words) in requests {
        assert_eq!(request(message).to_string(), words);
    }
    assert_eq!(reply("07 81 02").to_string(), "unit 7: exception 02 (illegal data address)");
}

#[test]
fn a_tcp_stream_is_cut_by_the_length_in_each_header() {
    let bytes = hex("1234 0000 0006 FF 03 0000 0002");
    let packet = Packet { transaction: 0x1234, message: &bytes[6..] };
    assert_eq!((Packet::parse(&bytes), packet.emit()), (Ok(packet), bytes.clone()));
    let stream = bytes.repeat(2);
    for len in 0..stream.len() {
        assert_eq!(tcp::first_len(&stream[..len]), Ok((len >= 12).then_some(12)));
    }
    for (header, damage) in [("0001 0000 0001", Damage::Malformed), ("0001 0000 00FF", Damage::TooLong)] {
        assert_eq!((tcp::first_len(&hex(header)), Packet::parse(&hex(header))), (Err(damage), Err(damage)));
    }
    let other_protocol = hex("0001 0001 0002 07 07");
    assert_eq!(
        (tcp::first_len(&other_protocol), Packet::parse(&other_protocol)),
        (Ok(Some(8)), Err(Damage::Malformed))
    );
}

fn any_operation() -> impl Strategy<Value = Operation> {
    let tables = [Table::Coils, Table::DiscreteInputs, Table::HoldingRegisters, Table::InputRegisters];
    let values = vec(prop_oneof![0..3u16, any::<u16>()], 1..=123);
    (select(tables.to_vec()), 0..65_000u16, values, any::<bool>()).prop_map(|(table, index, values, read)| {
        let first = Item { table, index };
        match table {
            _ if read || table.per_write() == 0 => Operation::Read { first, count: values.len() },
            Table::Coils => Operation::Write { first, values: values.iter().map(|value| value & 1).collect() },
            _ => Operation::Write { first, values },
        }
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_operation_crosses_a_wire(operation in any_operation(), unit in any::<u8>()) {
        let request = operation.request(Unit(unit)).unwrap();
        prop_assert_eq!(Operation::parse(&request), Some(operation));
        prop_assert_eq!(frames(None, &rtu::emit(request.bytes())), Found::at_once([Ok(Frame::Request(request))]));
    }

    #[test]
    fn any_values_come_back(values in vec(prop_oneof![0..3u16, any::<u16>()], 1..=125)) {
        let read = Operation::Read { first: Item { table: Table::HoldingRegisters, index: 0 }, count: values.len() };
        let request = read.request(Unit(7)).unwrap();
        let reply = request.reply(&[&[3], &Table::HoldingRegisters.pack(&values)[..]].concat()).unwrap();
        prop_assert_eq!(read.values(&reply), Some(values));
        let found = frames(Some(&hex::encode(request.bytes())), &rtu::emit(reply.bytes()));
        prop_assert_eq!(found, Found::at_once([Ok(Frame::Reply(reply))]));
    }

    #[test]
    fn a_request_is_found_behind_noise(noise in noise(&[0, 1, 3, 7, 0x10, 0x2B, 0xFF], 200)) {
        let found = frames(None, &[noise, framed("07 03 0000 0001")].concat()).all();
        prop_assert_eq!(found.last(), Some(&asks("07 03 0000 0001")));
    }
}
