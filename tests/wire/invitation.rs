use farbus::wire::NodeId;
use farbus::wire::invitation::{BoxKind, Bus, Error, FullInvitation, Invitation, Party, Secret, Way, WholeConfig};
use proptest::prelude::*;

use crate::support::seeded;

/// An invitation may wait in a drawer for longer than a release lasts.
const FIRST: &str = "farbus1aczt2t6ln2btaeh4svvm7admciqpak6eq4m6zkcr3pmmfnvkflrn7o5z4s3dxo7tpjfl5fzazpndpexkj5vd6y6nifocgw3yst6xlmpplhi274bhrpambiwhbftqygbr4gbbsafryer6arsdzopcphrzodsmic3hqlsent6atm2pecyvpjfpksjnythh2z52x2nznqiok2nnlondchlpz6sjpmwhdc67nkobk2r5bjkcdrn5fb3rlit23xt5cgdrtiyrpfd3pqufpngwy5k2y2pnpqkspr7rb7f6tkii";

fn pump_house() -> Invitation {
    let port = vec![("baud".into(), "9600".into())];
    Invitation {
        site: Party(NodeId(2), "pump-house".into()),
        centre: Party(NodeId(1), "centre".into()),
        key: Secret(std::array::from_fn(|index| 0xA0 + index as u8)),
        relay: None,
        way: Way::Udp("192.0.2.7:5151".into(), Vec::new()),
        backup: None,
        bus: Some(Bus { protocol: "sbus-data".into(), port, stations: "[2, \"10-19\"]".into(), at_centre: None }),
    }
}

#[test]
fn the_first_format_is_read_and_its_key_is_not_shown() {
    assert_eq!(Invitation::parse(FIRST), Ok(pump_house()), "{:?}", pump_house().emit());
    assert!(!format!("{:?}", pump_house()).contains("160"));
}

#[test]
fn it_is_found_in_a_mail_or_a_terminals_history() {
    let wrapped: Vec<_> = FIRST.as_bytes().chunks(60).map(|line| str::from_utf8(line).unwrap()).collect();
    let texts = [
        format!("Install farbus 0.1.0, on farbus1, and paste:\r\n\r\n> {}\r\n\r\nRegards", wrapped.join("\r\n> ")),
        format!("$ sudo farbus invite 2\n\"2\" is node 2. Run `farbus join` there.\n{FIRST}\n$ "),
        format!("\u{FEFF}“{}”", FIRST.to_uppercase()),
        FIRST.chars().flat_map(|letter| [letter, '\0']).collect(),
        format!("{FIRST}\n{FIRST}"),
    ];
    for text in texts {
        assert_eq!(Invitation::parse(&text), Ok(pump_house()), "{text}");
    }
}

#[test]
fn what_is_wrong_with_it_is_named() {
    let other = Invitation { site: Party(NodeId(3), "well".into()), ..pump_house() }.emit().unwrap();
    let cases = [
        (String::new(), Error::Absent),
        ("apt install ./farbus_0.1.0_arm64.deb".into(), Error::Absent),
        (FIRST[..FIRST.len() - 1].into(), Error::Short),
        (FIRST.replacen("farbus1", "farbus2", 1), Error::Later),
        (format!("{FIRST}\n{other}"), Error::Several),
    ];
    for (text, error) in cases {
        assert_eq!(Invitation::parse(&text), Err(error), "{text}");
    }
}

#[test]
fn what_release_0_2_would_misread_is_not_in_the_form_that_it_reads() {
    let is_in_first_form = |invitation: &FullInvitation| {
        let line = invitation.emit().unwrap();
        assert_eq!(FullInvitation::parse(&line).as_ref(), Ok(invitation));
        let bytes = data_encoding::BASE32_NOPAD.decode(line["farbus1".len()..].to_uppercase().as_bytes()).unwrap();
        let json = miniz_oxide::inflate::decompress_to_vec(&bytes[2..bytes.len() - 4]).unwrap();
        serde_json::from_slice::<Invitation>(&json).is_ok()
    };
    for (kind, is_read) in [(BoxKind::Site, true), (BoxKind::Relay, false), (BoxKind::Standby, false)] {
        let whole = WholeConfig { text: "[node]".into(), keys: vec![("a.key".into(), Secret([1; 32]))], kind };
        assert_eq!(is_in_first_form(&FullInvitation { basic: pump_house(), whole: Some(whole) }), is_read, "{kind:?}");
    }
    for (protocol, key, value, is_read) in [
        ("modbus-rtu", "baud", "9600", true),
        ("modbus-rtu", "renumber", "{ 11 = 1 }", false),
        ("modbus-ascii", "baud", "9600", false),
        ("raw", "data_bits", "7", false),
    ] {
        let bus =
            Bus { protocol: protocol.into(), port: vec![(key.into(), value.into())], ..pump_house().bus.unwrap() };
        assert_eq!(
            is_in_first_form(&FullInvitation { basic: Invitation { bus: Some(bus), ..pump_house() }, whole: None }),
            is_read,
            "{protocol}, {key}"
        );
    }
}

fn invitations() -> impl Strategy<Value = Invitation> {
    let party = || (any::<u16>(), ".{0,64}").prop_map(|(id, name)| Party(NodeId(id), name));
    let secret = || any::<[u8; 32]>().prop_map(Secret);
    let settings = || prop::collection::vec((".{0,12}", ".{0,12}"), 0..4);
    let way = || {
        prop_oneof![
            (".{0,40}", settings()).prop_map(|(address, keys)| Way::Udp(address, keys)),
            settings().prop_map(Way::Radio)
        ]
    };
    let bus = (".{0,12}", settings(), ".{0,200}", prop::option::of(".{0,9}"))
        .prop_map(|(protocol, port, stations, at_centre)| Bus { protocol, port, stations, at_centre });
    let optional = (prop::option::of((party(), secret())), prop::option::of(way()), prop::option::of(bus));
    (party(), party(), secret(), way(), optional).prop_map(|(site, centre, key, way, (relay, backup, bus))| {
        Invitation { site, centre, key, relay, way, backup, bus }
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_invitation_is_one_word_that_reads_back(invitation in invitations()) {
        let line = invitation.emit().unwrap();
        prop_assert!(line.bytes().all(|letter| letter.is_ascii_lowercase() || letter.is_ascii_digit()));
        prop_assert_eq!(Invitation::parse(&line), Ok(invitation));
    }

    #[test]
    fn no_wrong_letter_gets_through(at in 0..FIRST.len(), letter in "[a-z0-9]?") {
        let mut line = FIRST.to_owned();
        line.replace_range(at..=at, &letter);
        prop_assert!(line == FIRST || Invitation::parse(&line).is_err());
    }
}
