use farbus::wire::NodeId;
use farbus::wire::link::MAX_PACKET;
use farbus::wire::radio::{DamagedFragment, Fragment, FragmentIndex, Framer, MAX_FRAGMENT, MIN_FRAGMENT};
use proptest::prelude::*;

use crate::support::*;

const LAST: &str = "00 01 07 01 01 02 07 80 AA 04 BB 45 7E 00";
const INNER: &str = "00 01 09 01 01 02 07 03 AA C8 CB 00";

fn fragment(place: FragmentIndex, data: &str) -> Fragment {
    Fragment { from: NodeId(1), to: NodeId(258), serial: 7, place, data: hex(data) }
}

fn found(bytes: &[u8], size: usize) -> Vec<Result<Fragment, DamagedFragment>> {
    let mut framer = Framer::default();
    bytes.chunks(size).flat_map(|read| framer.push(read)).collect()
}

#[test]
fn the_format_is_pinned() {
    for (bytes, fragment) in
        [(LAST, fragment(FragmentIndex::Last(0), "AA 00 BB")), (INNER, fragment(FragmentIndex::Inner(3), "AA"))]
    {
        assert_eq!(fragment.emit(), hex(bytes));
        assert_eq!(found(&hex(bytes), 1), [Ok(fragment)]);
    }
}

#[test]
fn a_flipped_bit_or_a_cut_costs_that_fragment_alone() {
    let good = hex(LAST);
    let cut = (2..good.len() - 1).map(|len| good[..len].to_vec());
    for damaged in bit_flips(&good).chain(cut) {
        let found = found(&[&damaged[..], &hex(INNER)].concat(), WHOLE);
        assert_eq!(found[0], Err(DamagedFragment));
        assert!(found.into_iter().flatten().eq([fragment(FragmentIndex::Inner(3), "AA")]), "{damaged:02X?}");
    }
}

#[test]
fn input_without_a_zero_is_not_hoarded() {
    assert_eq!(found(&[0x55; 10 * (MAX_FRAGMENT + 1)], WHOLE), vec![Err(DamagedFragment); 10]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_packet_crosses_in_fragments_that_fit(
        packet in prop::collection::vec(any::<u8>(), 1..=MAX_PACKET),
        limit in prop_oneof![Just(MIN_FRAGMENT), Just(MAX_FRAGMENT), MIN_FRAGMENT..MAX_FRAGMENT],
        noise in noise(&[0, 1, 0xFF], 300),
        size in 1..100usize,
    ) {
        let sent: Vec<_> = Fragment::split(NodeId(257), NodeId(258), 7, &packet, limit).collect();
        let emitted: Vec<_> = sent.iter().map(Fragment::emit).collect();
        prop_assert!(emitted.iter().all(|bytes| bytes.len() <= limit));
        let last = sent.len() as u8 - 1;
        prop_assert!(sent.iter().map(|fragment| fragment.place).eq((0..last).map(FragmentIndex::Inner).chain([FragmentIndex::Last(last)])));
        prop_assert!(sent.iter().flat_map(|fragment| &fragment.data).eq(&packet));
        prop_assert!(found(&[noise, emitted.concat()].concat(), size).into_iter().flatten().eq(sent));
    }
}
