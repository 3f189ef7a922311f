//! Nodes are upgraded one at a time. If a literal here has to change, so has the format's version.

use std::time::Duration;

use farbus::wire::link::note::{Excerpt, Heard, Hearing, Medium, Note, NotedStation, OtherStations};
use farbus::wire::link::*;
use farbus::wire::{Address, BusId, NodeId};
use proptest::prelude::*;

use crate::support::*;

const STAMP: Stamp = Stamp { epoch: Epoch([0xE1, 0xE2, 0xE3, 0xE4]), millis: 1000 };
const HEADER: Header = Header { kind: Kind::Direct, advice: Advice::SendOnce, from: NodeId(1), counter: 0x0203 };
/// What a key adds in place of the CRC.
const TAG_LEN: usize = 16;

fn id() -> RequestId {
    RequestId::truncate(0x0A0B_0C0D)
}

fn poll() -> Request {
    Request {
        id: id(),
        send: SendNumber(1),
        deadline: Deadline::at(16 * 0x01_0203),
        lane: Lane(5),
        after: None,
        class: Class::Poll,
        bus: BusId::SBUS,
        target: Target::Device(Address(2)),
        payload: hex("01 06 01 0064"),
    }
}

fn relayed() -> Relayed {
    Relayed { from: NodeId(1), to: NodeId(259), relays_left: 4, pairing: Pairing::of(STAMP.epoch, Epoch([0xF0; 4])) }
}

fn requests() -> Vec<(&'static str, Request)> {
    let bare = |class, target| Request { class, target, payload: Vec::new(), ..poll() };
    let (earlier, dcn) = (RequestId::truncate(9), Target::Device(Address::from_chars(*b"01")));
    let resendable = |class: Class| class.resendable(MasterTag([1, 2, 3, 4]), Duration::from_secs(9));
    let deposit = bare(Class::StoredWrite(WriteId([1, 2, 3, 4, 5, 6, 7, 8])), poll().target);
    vec![
        ("80 0A0B0C0D 01 010203 05 00 02 0106010064", poll()),
        ("81 0A0B0C0D 01 010203 FB012C 00 02", Request { lane: Lane(300), ..bare(Class::Query, poll().target) }),
        (
            "81 0A0B0C0D 01 010203 05 C1 02 02",
            Request { bus: "iec101-2".parse().unwrap(), ..bare(Class::Query, poll().target) },
        ),
        ("82 0A0B0C0D 01 010203 05 41 FB3031", Request { bus: "dcn-2".parse().unwrap(), ..bare(Class::Probe, dcn) }),
        ("85 0A0B0C0D 01 010203 05 00 02 01020304 000233", bare(resendable(Class::Poll), poll().target)),
        ("86 0A0B0C0D 01 010203 05 00 02 01020304 000233", bare(resendable(Class::Query), poll().target)),
        ("87 0A0B0C0D 01 010203 05 00 02 01020304 000233", bare(resendable(Class::Probe), poll().target)),
        ("C1 0A0B0C0D 01 010203 05 00 02 000233", bare(Class::Query.dated(Duration::from_secs(9)), poll().target)),
        ("CC 0A0B0C0D 01 010203 05 00 01020304 000233", bare(resendable(Class::Post), Target::Everyone)),
        ("CB 0A0B0C0D 01 010203 05 00 000233", bare(Class::Post.dated(Duration::from_secs(9)), Target::Everyone)),
        ("8B 0A0B0C0D 01 010203 05 00", bare(Class::Post, Target::Everyone)),
        ("93 0A0B0C0D 01 010203 05 00 00000009", bare(Class::Post, Target::OriginOf(earlier))),
        ("A4 0A0B0C0D 01 010203 05 00 02 00000009 0102030405060708", Request { after: Some(earlier), ..deposit }),
    ]
}

fn reply(held: Option<u64>, outcome: Outcome) -> Reply {
    Reply { id: id(), send: SendNumber(1), held: held.map(Duration::from_millis), outcome }
}

fn replies() -> Vec<(&'static str, Reply)> {
    vec![
        ("40 0A0B0C0D 01 15 0400000163", reply(Some(20), Outcome::Answered(hex("04 00000163")))),
        ("40 0A0B0C0D 01 00", reply(None, Outcome::Answered(Vec::new()))),
        ("41 0A0B0C0D 01 01", reply(Some(0), Outcome::Delivered)),
        ("42 0A0B0C0D 01 FB04B1", reply(Some(1200), Outcome::Failed(Failure::Silent))),
    ]
}

fn signals() -> Vec<(&'static str, Signal)> {
    let health = HealthReport {
        uptime_seconds: 86_400,
        ports: 2,
        ports_up: 1,
        bad_frames: 3,
        wire_link_fails: 4,
        spool_entries: 5,
        spool_set_aside: 6,
        spool_oldest_seconds: 7,
        loss_percent: 8,
    };
    let station = NotedStation::new("modbus".parse().unwrap(), Address(11));
    let hearing = Hearing {
        heard: Heard::Damaged(Excerpt::of(&[0x5A, 0xA5])),
        medium: Medium::Line { baud: 9600 },
        others: OtherStations::SomeAnswer,
    };
    vec![
        ("00 E1E2E3E4 FB03E8", Signal::Ping(STAMP)),
        ("01 E1E2E3E4 07 E1E2E3E4 FB03E8", Signal::Pong { stamp: Stamp { millis: 7, ..STAMP }, echo: STAMP }),
        ("02 0A0B0C0D 01", Signal::Working(id(), SendNumber(1))),
        ("03 0A0B0C0D", Signal::Cancel(id())),
        ("04", Signal::Goodbye),
        ("05", Signal::AskHealth),
        ("06 FC00015180 02 01 03 04 05 06 07 08", Signal::Health(health)),
        ("07 00 C0 0B 01 02 5AA5000000000000 00 FB2580 01", Signal::Note(Note::Station(station, hearing))),
        ("07 01 02 01", Signal::Note(Note::Ports { all: 2, down: 1 })),
    ]
}

fn messages() -> impl Iterator<Item = (Vec<u8>, Message)> {
    let requests = requests().into_iter().map(|(bytes, request)| (hex(bytes), Message::Request(request)));
    let replies = replies().into_iter().map(|(bytes, reply)| (hex(bytes), Message::Reply(reply)));
    requests.chain(replies).chain(signals().into_iter().map(|(bytes, signal)| (hex(bytes), Message::Signal(signal))))
}

#[test]
fn messages_are_pinned() {
    for (bytes, message) in messages() {
        assert_eq!(message.emit(), bytes, "{message}");
        assert_eq!(Message::parse(&bytes), Ok(message));
    }
}

#[test]
fn failure_codes_are_pinned_and_an_unknown_one_means_that_it_may_have_run() {
    use Failure::*;
    let known = (0x42..).zip([Silent, Expired, Overtaken, NoRoute, Busy, PortDown, Malformed, Interrupted]);
    for (first, failure) in known.chain([(0x4A, OtherCentre), (0x7F, Interrupted)]) {
        let bytes = [vec![first], hex("0A0B0C0D 01 00")].concat();
        assert_eq!(Message::parse(&bytes), Ok(Message::Reply(reply(None, Outcome::Failed(failure)))));
    }
}

#[test]
fn headers_are_pinned() {
    for (bytes, header) in [
        ("10 0001 0203", Header { kind: Kind::Initiation, ..HEADER }),
        ("11 0001 0203", Header { kind: Kind::Response, ..HEADER }),
        ("12 0001 0203", HEADER),
        ("1B 0001 0203", Header { kind: Kind::Relayed, advice: Advice::SendTwice, ..HEADER }),
    ] {
        assert_eq!(header.emit(), hex(bytes));
        assert_eq!(Header::parse(&hex(&format!("{bytes} AA"))), Ok((header, &[0xAA][..])));
    }
}

#[test]
fn the_relay_prefix_and_the_stamp_are_pinned() {
    let bytes = hex("0001 0103 04 11121314 AA");
    assert_eq!(relayed().emit(&[0xAA]), bytes);
    assert_eq!(Relayed::parse(&bytes), Ok((relayed(), &[0xAA][..])));
    assert_eq!(STAMP.emit(), hex("E1E2E3E4 FB03E8"));
    assert_eq!(Stamp::parse(&STAMP.emit()), Some(STAMP));
}

#[test]
fn the_crc_covers_the_session_the_header_and_the_message() {
    let (salt, mut packet) = (hex("AABB"), HEADER.emit());
    append_crc(&salt, &mut packet, &[0x04]);
    assert_eq!(packet, hex("12 0001 0203 04 BDFB17C9"));
    let opened = |salt: &[u8], packet: &[u8]| strip_crc(salt, &packet[..5], &packet[5..]).map(<[u8]>::to_vec);
    assert_eq!(opened(&salt, &packet), Some(vec![0x04]));
    assert!(bit_flips(&packet).all(|damaged| opened(&salt, &damaged).is_none()));
    assert!(bit_flips(&salt).all(|other| opened(&other, &packet).is_none()));
}

#[test]
fn a_foreign_header_is_refused_with_the_reason() {
    assert_eq!(Header::parse(&hex("22 0001 0203")), Err(Unreadable::Version));
    for bytes in [hex(""), hex("12 0001 02"), hex("17 0001 0203"), vec![0x12; MAX_PACKET + 1]] {
        assert_eq!(Header::parse(&bytes), Err(Unreadable::Malformed));
    }
}

#[test]
fn a_cut_padded_or_unknown_message_is_refused() {
    let deposit = hex(requests().pop().unwrap().0);
    let cut = (0..deposit.len()).map(|len| deposit[..len].to_vec());
    let unknown = [
        "04 00",
        "3F",
        "87 0A0B0C0D 01 010203 05 00 02",
        "C0 0A0B0C0D 01 010203 05 00 02",
        "C4 0A0B0C0D 01 010203 05 00 02 000233",
        "80 0A0B0C0D 01 010203 05 C0 02",
    ];
    let oversized = Message::Request(Request { payload: vec![0; MAX_PAYLOAD + 1], ..poll() }).emit();
    for bytes in cut.chain(unknown.map(hex)).chain([oversized]) {
        assert_eq!(Message::parse(&bytes), Err(Unreadable::Malformed), "{bytes:02X?}");
    }
}

#[test]
fn the_largest_request_fits_a_packet() {
    let (_, deposit) = requests().pop().unwrap();
    let largest =
        Request { lane: Lane(u16::MAX), target: Target::OriginOf(id()), payload: vec![0; MAX_PAYLOAD], ..deposit };
    assert!(HEADER.emit().len() + relayed().emit(&Message::Request(largest).emit()).len() + TAG_LEN <= MAX_PACKET);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn whatever_is_accepted_can_be_passed_on(bytes in noise(&[0, 1, 2, 6, 0x40, 0x80, 0xA4, 0xFB, 0xFC, 0xFD], 40)) {
        if let Ok(message) = Message::parse(&bytes) {
            prop_assert_eq!(Message::parse(&message.emit()), Ok(message));
        }
    }

    #[test]
    fn a_request_id_widens_across_the_wrap(wraps in 1..1000u64, offset in -1000..1000i64, distance in -100_000..100_000i64) {
        let near = (wraps << 32).wrapping_add_signed(offset);
        let count = near.wrapping_add_signed(distance);
        prop_assert_eq!(RequestId::truncate(count).widen(near), count);
    }

    /// The clock's 24 bits of ticks wrap at 2^28 ms.
    #[test]
    fn a_deadline_never_gains_time(now in prop_oneof![0..1u64 << 40, (1u64 << 28) - 600_000..1 << 28], life in 20..600_000u64, late in 0..86_400_000u64) {
        let deadline = Deadline::at(now + life);
        let left = deadline.left(now).unwrap().as_millis() as u64;
        prop_assert!((life - 17..life).contains(&left));
        prop_assert_eq!(deadline.left(now + life + late), None);
    }
}
