use farbus::wire::marks::{Marked, Unmarker};
use proptest::prelude::*;

use crate::support::*;

#[test]
fn a_break_a_damaged_byte_and_a_plain_ff_are_told_apart() {
    assert_eq!(
        Unmarker::default().push(&hex("01 FF0000 02 FFFF 00 FF0006")),
        [Marked::Bytes(hex("01")), Marked::Break, Marked::Bytes(hex("02 FF 00 00"))]
    );
}

proptest! {
    #![proptest_config(seeded())]

    /// `None` stands for a break.
    #[test]
    fn escapes_survive_any_split(
        line in prop::collection::vec(prop_oneof![Just(None), Just(Some(0)), Just(Some(0xFF)), any::<Option<u8>>()], 0..40),
        size in 1..5usize,
    ) {
        let escape = |event: &Option<u8>| match *event {
            None => vec![0xFF, 0, 0],
            Some(0xFF) => vec![0xFF, 0xFF],
            Some(byte) => vec![byte],
        };
        let events = |marked| match marked {
            Marked::Break => vec![None],
            Marked::Bytes(bytes) => bytes.into_iter().map(Some).collect(),
        };
        let (input, mut unmarker) = (line.iter().flat_map(escape).collect::<Vec<_>>(), Unmarker::default());
        prop_assert_eq!(input.chunks(size).flat_map(|read| unmarker.push(read)).flat_map(events).collect::<Vec<_>>(), line);
    }
}
