use proptest::prelude::*;

use super::*;
use crate::protocol::content::Span;
use crate::wire::Address;
use crate::wire::sbus::media::Medium;

fn items(text: &str) -> Items {
    match text.parse() {
        Ok(Points::Items(items)) => items,
        other => panic!("{text}: {other:?}"),
    }
}

fn telegrams(items: Items) -> impl Iterator<Item = Items> {
    items.split(items.first().table.per_read())
}

fn value(medium: Medium, text: &str) -> Result<Value, ValueError> {
    Value::parse(Table::Pcd(medium), text)
}

#[test]
fn addresses_are_read_as_users_write_them() {
    let spellings = [
        ("R100", "R100"),
        ("r 100", "R100"),
        ("f10-20", "F10-20"),
        ("F10 – F20", "F10-20"),
        ("db4000.0-9", "DB4000.0-9"),
        ("DB 1.2-DB1.3", "DB1.2-3"),
        ("i0-65535", "I0-65535"),
        ("co3", "CO3"),
        ("hr0 - HR9", "HR0-9"),
        ("R0x10-0x1F", "R16-31"),
    ];
    for (text, plain) in spellings {
        assert_eq!(items(text).to_string(), plain);
    }
    assert_eq!("rtc".parse::<Points>().unwrap(), Points::Clock);
}

#[test]
fn a_bad_address_is_told_what_would_be_right() {
    let hints = [("R20-10", "R10-20"), ("R1-F2", "one medium"), ("R65536", "65535"), ("DB1", "DB4000.0"), ("", "R100")];
    for (text, hint) in hints {
        let error = text.parse::<Points>().unwrap_err().to_string();
        assert!(error.contains(hint), "{text}: {error}");
    }
}

#[test]
fn a_long_range_is_cut_into_telegrams() {
    let cut = |text| telegrams(items(text)).map(|piece| piece.to_string()).collect::<Vec<_>>();
    assert_eq!(cut("R10-74"), ["R10-41", "R42-73", "R74"]);
    assert_eq!(cut("F65400-65535"), ["F65400-65527", "F65528-65535"]);
}

#[test]
fn values_fit_their_medium() {
    for text in ["-1", "4294967295", "0xffffffff", "0FFFFFFFFH"] {
        assert_eq!(value(Medium::Register, text).unwrap(), Value::DoubleWord(u32::MAX));
        assert!(value(Medium::Timer, text).is_err());
        assert!(value(Medium::Flag, text).is_err());
    }
    for text in ["4294967296", "-2147483649", "1.5", "1,5", "h", ""] {
        assert!(value(Medium::Register, text).is_err(), "{text}");
    }
}

#[test]
fn a_time_gets_its_week_and_weekday() {
    let times = [
        ("2026-12-21 14:30:59", "5201261221143059"),
        ("2027-01-03T23:59:59", "5307270103235959"),
        ("2024-12-30 00:00:00", "0101241230000000"),
        ("2000-01-01 00:00:00", "5206000101000000"),
    ];
    for (text, bcd) in times {
        assert_eq!(hex::encode(clock(text).unwrap().0), bcd);
    }
    for text in ["2026-02-29 00:00:00", "1999-12-31 00:00:00", "2100-01-01 00:00:00", "2026-12-21", "noon"] {
        assert!(clock(text).is_err(), "{text}");
    }
}

#[test]
fn whole_data_blocks_and_their_elements_are_one_table_for_the_cache() {
    let span = |text: &str| text.parse::<Selection>().unwrap().span();
    assert_eq!(span("db2-DB3"), Some(Span::new("DB", 2 << 16, 2 << 16)));
    assert_eq!(span("DB0-65535"), Some(Span { table: "DB", items: 0..=u32::MAX }));
    assert_eq!(span("DB2.5-6"), Some(Span::new("DB", 2 << 16 | 5, 2)));
    assert_eq!((span("ir7"), span("clock")), (Some(Span::new("IR", 7, 1)), None));
}

#[test]
fn a_write_takes_only_values_that_fit_its_points() {
    let writes = |text, values: &[Value]| Points::Items(items(text)).writes(Address(2), values);
    let (word, bit) = (Value::Word(7), Value::Bit(true));
    let pieces: Vec<_> = writes("HR0-123", &[word]).unwrap().into_iter().map(|write| write.points).collect();
    assert_eq!(pieces, ["HR0-122", "HR123"].map(|text| Points::Items(items(text))));
    assert_eq!(writes("HR0-2", &[word; 2]), Err(RequestError::ValueCount { items: items("HR0-2"), given: 2 }));
    assert_eq!(writes("HR65535", &[word; 2]), Err(RequestError::PastTheEnd));
    assert_eq!([writes("R0", &[word]), writes("HR0", &[bit])], [const { Err(RequestError::WrongKind) }; 2]);
    assert_eq!(writes("I3", &[bit]), Err(RequestError::PcdInput(3)));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(7), ..Default::default() })]

    #[test]
    fn an_accepted_address_reads_back(text in "(R|f|DB|é)? ?[0-9]{0,5}(\\.[0-9]{0,2})?([-–]R?[0-9]{0,5})?") {
        if let Ok(Points::Items(parsed)) = text.parse() {
            prop_assert_eq!(items(&parsed.to_string()), parsed);
            prop_assert_eq!(telegrams(parsed).map(Items::count).sum::<usize>(), parsed.count());
        }
    }
}
