use farbus::wire::Damage;
use farbus::wire::sbus::Telegram;
use farbus::wire::sbus::ether::{Datagram, Sequence};
use proptest::prelude::*;

use crate::support::*;

const REQUEST: &str = "0000000D 01 00 0006 00 0A 1B 850D";

fn sealed(content: &[u8]) -> Vec<u8> {
    let bytes = [&(content.len() as u32 + 6).to_be_bytes(), content].concat();
    [&bytes[..], &crc::Crc::<u16>::new(&crc::CRC_16_XMODEM).checksum(&bytes).to_be_bytes()].concat()
}

#[test]
fn known_datagrams_go_both_ways() {
    for (bytes, telegram) in [(REQUEST, asks("0A 1B")), ("0000000C 00 00 0006 01 52 A94D", data("52"))] {
        let datagram = Datagram { sequence: Sequence(6), telegram };
        assert_eq!(datagram.emit(), hex(bytes));
        assert_eq!(Datagram::parse(&hex(bytes)), Ok(datagram));
    }
}

#[test]
fn any_version_is_read() {
    assert_eq!(Datagram::parse(&sealed(&hex("00 00 0006 00 0A 1B"))), Datagram::parse(&hex(REQUEST)));
}

#[test]
fn a_damaged_cut_or_padded_datagram_is_refused() {
    let good = hex(REQUEST);
    let cut = (0..good.len()).map(|len| good[..len].to_vec());
    for bytes in bit_flips(&good).chain(cut).chain([[&good[..], &[0]].concat()]) {
        assert!(Datagram::parse(&bytes).is_err(), "{bytes:02X?}");
    }
}

#[test]
fn a_good_crc_does_not_excuse_the_content() {
    let (other_protocol, other_attribute) = ("01 01 0006 00 0A 1B", "01 00 0006 03 0A 1B");
    let (no_code, extra_argument, short_ack) = ("01 00 0006 00 0A", "01 00 0006 00 0A 1B 00", "00 00 0006 02 00");
    for content in ["", other_protocol, other_attribute, no_code, extra_argument, short_ack] {
        assert_eq!(Datagram::parse(&sealed(&hex(content))), Err(Damage::Malformed), "{content}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_exchange_goes_both_ways((command, reply) in any_exchange(), sequence: u16) {
        for telegram in [Telegram::Command(command), Telegram::Reply(reply)] {
            let datagram = Datagram { sequence: Sequence(sequence), telegram };
            prop_assert_eq!(Datagram::parse(&datagram.emit()), Ok(datagram));
        }
    }

    #[test]
    fn whatever_is_accepted_is_emitted_unchanged(content in noise(SBUS_BYTES, 8)) {
        let bytes = sealed(&[hex("00 00 0006"), content].concat());
        if let Ok(datagram) = Datagram::parse(&bytes) {
            prop_assert_eq!(&datagram.emit()[5..bytes.len() - 2], &bytes[5..bytes.len() - 2]);
        }
    }
}
