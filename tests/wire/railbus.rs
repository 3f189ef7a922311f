use farbus::wire::Damage;
use farbus::wire::railbus::Kind::*;
use farbus::wire::railbus::{Checksum, Framer, Kind, MAX_PACKET, Packet, notice};
use proptest::prelude::*;

use crate::support::*;

const READ: &str = "RPFFR009E";

fn packets(bytes: &[u8], size: usize) -> Found<Result<Packet, Damage>> {
    let mut framer = Framer::default();
    feed(bytes, size, |read, activity| {
        framer.push(read);
        framer.next(activity)
    })
}

fn packet(text: impl AsRef<[u8]>) -> Packet {
    Packet::parse(text.as_ref()).unwrap()
}

/// From module 1 to module 0x93.
fn binary(data: &[u8]) -> Vec<u8> {
    [&b"RP93\x81"[..], format!("{:04X}01", data.len() + 14).as_bytes(), b"\x07", data, b"00"].concat()
}

#[test]
fn all_seven_types_go_both_ways_and_leave_at_their_last_byte() {
    use Checksum::{Dummy, Real};
    let vectors = [
        ("RPFFR0000", 0xFF, Read { register: 0 }, Dummy),
        (READ, 0xFF, Read { register: 0 }, Real),
        ("RPFFK000015002A00\r\n", 0xFF, Value { register: 0, value: 0x0015_002A }, Dummy),
        ("RP93W00000000109F", 0x93, Write { register: 0, value: 0x10 }, Real),
        ("RP93I010000001000\r\n", 0x93, Written { register: 1, value: 0x10 }, Dummy),
        ("RP93nFD0000000900\r\n", 0x93, Notice { register: 0xFD, code: notice::INVALID }, Dummy),
        ("RP93S0000", 0x93, Sync { register: 0 }, Dummy),
        ("RP93N4200\r\n", 0x93, Unknown { register: 0x42 }, Dummy),
    ];
    for (text, module, kind, checksum) in vectors {
        assert_eq!(Packet::new(module, kind, checksum).unwrap().bytes(), text.as_bytes());
        let parsed = packet(text);
        assert_eq!((parsed.module, parsed.kind, parsed.checksum), (module, kind, checksum));
    }
    let joined = vectors.map(|(text, ..)| text).concat();
    for size in [WHOLE, 1] {
        assert_eq!(packets(joined.as_bytes(), size), Found::at_once(vectors.map(|(text, ..)| Ok(packet(text)))));
    }
}

#[test]
fn lower_case_hex_is_read_and_kept() {
    let write = packet("RPffW0a000000fe7f");
    assert_eq!((write.module, write.kind), (0xFF, Write { register: 10, value: 0xFE }));
    assert_eq!(write.bytes(), b"RPffW0a000000fe7f");
}

#[test]
fn a_reply_without_cr_lf_leaves_at_silence() {
    assert_eq!(packets(b"RP93N4200", 1), Found::on_silence([Ok(packet("RP93N4200"))]));
}

#[test]
fn a_real_crc_is_verified_with_or_without_the_magic_word() {
    let without = crc::Crc::<u8>::new(&crc::CRC_7_MMC).checksum(b"FFR00") | 0x80;
    assert_eq!(packet(format!("RPFFR00{without:02X}")).checksum, Checksum::Real);
    assert_eq!(packets(b"RPFFR019E", 1).all(), [Err(Damage::BadCrc)]);
}

#[test]
fn a_packet_is_found_behind_one_that_was_cut_anywhere() {
    let write = "RP93W00000000109F";
    for (len, size) in (0..write.len()).flat_map(|len| [(len, 1), (len, WHOLE)]) {
        let found = packets(format!("{}{READ}", &write[..len]).as_bytes(), size).at_once;
        assert_eq!(found.into_iter().flatten().collect::<Vec<_>>(), [packet(READ)], "cut at {len}");
    }
}

#[test]
fn binary_data_may_look_like_packets() {
    let bytes = binary(b"\0\r\nRPFFR0000\xFF");
    assert_eq!(packet(&bytes).kind, Binary { from: 1 });
    for size in [WHOLE, 1] {
        assert_eq!(packets(&bytes, size).all(), [Ok(packet(&bytes))]);
        assert_eq!(packets(&bytes[..bytes.len() - 1], size).all(), [Err(Damage::Malformed)]);
    }
}

#[test]
fn nothing_inside_an_oversized_binary_packet_runs() {
    assert_eq!(packet(binary(&[0; MAX_PACKET - 14])).bytes().len(), MAX_PACKET);
    let bytes = [binary(&b"RP93S0000".repeat(200)), READ.into()].concat();
    for size in [WHOLE, 1] {
        assert_eq!(packets(&bytes, size).all(), [Err(Damage::TooLong), Ok(packet(READ))]);
    }
}

#[test]
fn a_reply_answers_only_its_own_request() {
    let requests = ["RP93R0100", "RP93W010000001000", "RP93S0000"].map(packet);
    for (reply, answered) in [
        ("RP93K010000001000", [true, false, false]),
        ("RP94K010000001000", [false, false, false]),
        ("RP93K020000001000", [false, false, false]),
        ("RP93I010000001000", [false, true, false]),
        ("RP93n010000000100", [false, true, false]),
        ("RP93n000000001000", [false, false, true]),
        ("RP93R0100", [false, false, false]),
    ] {
        assert_eq!(requests.each_ref().map(|request| packet(reply).answers(request)), answered, "{reply}");
    }
}

fn any_kind() -> impl Strategy<Value = Kind> {
    (any::<u8>(), any::<u32>(), 0..7usize).prop_map(|(register, value, index)| {
        let long = [Write { register, value }, Value { register, value }, Written { register, value }];
        let rest = [Read { register }, Sync { register }, Unknown { register }, Notice { register, code: value }];
        [&long[..], &rest].concat()[index]
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn joined_packets_come_apart(fields in prop::collection::vec((any::<u8>(), any_kind()), 1..6), size in 1..40usize) {
        let sent: Vec<_> = fields.iter().map(|&(module, kind)| Packet::new(module, kind, Checksum::Real).unwrap()).collect();
        prop_assert!(sent.iter().map(|packet| (packet.module, packet.kind)).eq(fields));
        let bytes: Vec<_> = sent.iter().flat_map(Packet::bytes).copied().collect();
        prop_assert_eq!(packets(&bytes, size), Found::at_once(sent.into_iter().map(Ok)));
    }

    #[test]
    fn a_packet_is_found_after_any_text(noise in "(RP|RP93|[RWKnN0F]|00|\r\n|[ -~]){0,40}", size in 1..40usize) {
        prop_assert_eq!(packets(format!("{noise}{READ}").as_bytes(), size).all().pop(), Some(Ok(packet(READ))));
    }

    #[test]
    fn whatever_is_found_parses_again(noise in "(RP93|RP93\u{81}00[01]|[RWK0F]|00|\r\n){0,60}", size in 1..40usize) {
        let bytes: Vec<_> = noise.chars().map(|c| c as u8).collect();
        for found in packets(&bytes, size).all().into_iter().flatten() {
            prop_assert_eq!(packet(found.bytes()), found);
        }
    }
}
