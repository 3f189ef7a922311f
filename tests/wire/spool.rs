//! A spool outlives upgrades. If a literal here has to change, so has the format's version.

use farbus::wire::link::WriteId;
use farbus::wire::spool::{Change, EntryId, Objection, Record, Unreadable, WallTime, Write};
use proptest::prelude::*;

use crate::support::*;

const ID: WriteId = WriteId([1, 2, 3, 4, 5, 6, 7, 8]);

fn golden() -> [(Vec<u8>, Record); 7] {
    let write = Write { id: ID, stored_at: WallTime(1_700_000_000), command: command("32 0E 05 0064 0000002A") };
    let changed = |change| Record::Changed(EntryId(7), change);
    [
        (hex("0002010E070102030405060708FC6553F10532080E0502640101062A0E46B58200"), Record::Stored(EntryId(7), write)),
        (hex("00 04 01 01 07 05 4A 0E BA 44 00"), changed(Change::Delivered)),
        (hex("00 05 01 01 07 01 06 02 DD 71 22 7C 00"), changed(Change::SetAside(Objection::Refused(2)))),
        (hex("00 0A 01 01 07 01 01 35 1F CC 3C 00"), changed(Change::SetAside(Objection::StaleClock))),
        (hex("00 0A 01 01 07 01 02 26 4F 3F C8 00"), changed(Change::SetAside(Objection::FateUnknown))),
        (hex("00 09 01 01 07 02 AB 35 CA B3 00"), changed(Change::Dropped)),
        (
            hex("00 14 01 01 07 03 FB 01 2C 01 02 03 04 05 06 07 08 4E 75 21 B2 00"),
            changed(Change::Retried(EntryId(300), ID)),
        ),
    ]
}

fn parsed(file: &[u8]) -> Vec<Result<Record, Unreadable>> {
    Record::parse_all(file).collect()
}

#[test]
fn the_format_is_pinned() {
    for (bytes, record) in golden() {
        assert_eq!(record.emit(), bytes);
        assert_eq!(parsed(&bytes), [Ok(record)]);
    }
}

#[test]
fn a_later_version_is_not_taken_for_damage() {
    assert_eq!(parsed(&hex("00 04 02 01 07 05 28 2C 33 7D 00")), [Err(Unreadable::Version(2))]);
}

#[test]
fn a_flipped_bit_or_a_torn_write_costs_that_record_alone() {
    let [(victim, _), (before, first), (after, last), ..] = golden();
    let torn = (2..victim.len() - 1).map(|len| victim[..len].to_vec());
    for damaged in bit_flips(&victim).chain(torn) {
        let mut records = parsed(&[&before[..], &damaged, &after].concat());
        records.dedup();
        assert_eq!(records, [Ok(first.clone()), Err(Unreadable::Damaged), Ok(last.clone())], "{damaged:02X?}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_write_is_found_after_any_noise(command in any_command(), entry: u64, id: [u8; 8], at: u64, noise in noise(&[0, 1], 300)) {
        let record = Record::Stored(EntryId(entry), Write { id: WriteId(id), stored_at: WallTime(at), command });
        prop_assert!(parsed(&[noise, record.emit()].concat()).into_iter().flatten().eq([record]));
    }
}
