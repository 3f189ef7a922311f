use farbus::wire::modbus::ascii::{self, Frame, Framer, MAX_FRAME};
use farbus::wire::modbus::{Reply, Request};
use farbus::wire::{Activity, Damage, PartialFrame};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::*;

const READ: &str = "01 03 0000 0002";

fn asks(message: &str) -> Result<Frame, Damage> {
    Ok(Frame::Request(Request::parse(&hex(message)).unwrap()))
}

fn says(message: &str) -> Result<Frame, Damage> {
    Ok(Frame::Reply(Reply::parse(&hex(message)).unwrap()))
}

fn framed(message: &str) -> Vec<u8> {
    ascii::emit(&hex(message))
}

fn frames(due: Option<&str>, bytes: &[u8]) -> Found<Result<Frame, Damage>> {
    let due = due.map(|due| Request::parse(&hex(due)).unwrap());
    cuts(bytes, Framer::default, |framer, read, activity| {
        framer.push(read);
        framer.next(due.as_ref(), activity)
    })
}

#[test]
fn a_frame_is_sent_in_upper_case_and_read_in_either() {
    assert_eq!(framed(READ), b":010300000002FA\r\n");
    assert_eq!(framed("01 03 04 0007 0ABC"), b":01030400070ABC2B\r\n");
    assert_eq!(frames(None, b":010300000002FA\r\n"), Found::at_once([asks(READ)]));
    assert_eq!(frames(Some(READ), b":01030400070abc2b\r\n"), Found::at_once([says("01 03 04 0007 0ABC")]));
}

#[test]
fn what_is_due_tells_a_reply_from_a_request_with_the_same_bytes() {
    for message in ["07 06 0001 0003", "07 08 0000 A537 0102", "07 42 01", "07 06 1B59 4120 0000"] {
        assert_eq!(frames(None, &framed(message)), Found::at_once([asks(message)]));
        assert_eq!(frames(Some(message), &framed(message)), Found::at_once([says(message)]));
    }
    assert_eq!(frames(Some("07 06 0001 0003"), &framed("07 06 0002 0003")).all(), [asks("07 06 0002 0003")]);
}

#[test]
fn otherwise_its_length_tells() {
    let write = "07 10 0001 0001 02 000A";
    for (request, reply) in
        [(READ, "01 03 04 0007 0ABC"), (READ, "01 83 02"), (write, "07 10 0001 0001"), ("07 07", "07 07 6D")]
    {
        for due in [None, Some(request)] {
            assert_eq!(frames(due, &[framed(request), framed(reply)].concat()).all(), [asks(request), says(reply)]);
        }
    }
}

#[test]
fn a_lost_pair_of_zeros_keeps_the_lrc_and_is_noticed_all_the_same() {
    assert_eq!(frames(Some(READ), b":0103060001020304EC\r\n").all(), [Err(Damage::Malformed)]);
    assert_eq!(frames(None, b":0106000005F4\r\n").all(), [Err(Damage::Malformed)]);
}

#[test]
fn damage_is_named_and_costs_no_later_frame() {
    let too_long = [&b":"[..], &[b'0'; MAX_FRAME - 1]].concat();
    for (bytes, damage) in [
        (&b":010300000002FB\r\n"[..], Damage::BadCrc),
        (b":01030000002FA\r\n", Damage::Malformed),
        (b":0103000G0002FA\r\n", Damage::Malformed),
        (b":010300000002FA\n", Damage::Malformed),
        (b":010300000002FA\r", Damage::Malformed),
        (b"010300000002FA\r\n", Damage::Malformed),
        (b":0103", Damage::Malformed),
        (b":\r\n", Damage::Malformed),
        (b":00\r\n", Damage::Malformed),
        (&too_long, Damage::TooLong),
    ] {
        assert_eq!(frames(None, bytes).all(), [Err(damage)], "{}", bytes.escape_ascii());
        assert_eq!(frames(None, &[bytes, &framed(READ)].concat()), Found::at_once([Err(damage), asks(READ)]));
    }
}

#[test]
fn stray_bytes_around_a_frame_are_no_damage() {
    assert_eq!(frames(None, b"\0\xFF\x7F:010300000002FA\r\n\0"), Found::at_once([asks(READ)]));
}

#[test]
fn only_the_good_start_of_a_frame_is_waited_for() {
    let (incomplete, open) = (PartialFrame::Incomplete, PartialFrame::OpenEnded);
    for (bytes, pending) in
        [("", PartialFrame::Nothing), (":", incomplete), (":01fA\r", incomplete), (":01x", open), ("\r", open)]
    {
        let mut framer = Framer::default();
        framer.push(bytes.as_bytes());
        assert_eq!((framer.next(None, Activity::Ongoing), framer.pending()), (None, pending), "{bytes}");
    }
}

#[test]
fn no_flipped_bit_makes_another_message() {
    for damaged in bit_flips(&framed(READ)) {
        assert!(frames(None, &damaged).all().iter().all(|frame| frame.is_err() || *frame == asks(READ)));
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_message_of_any_length_is_found_behind_any_noise(
        before in noise(b":\r\n0A\0", 600),
        data in prop_oneof![vec(any::<u8>(), 0..=252), vec(any::<u8>(), 252)],
    ) {
        let request = Request::parse(&[&[7, 0x42], &data[..]].concat()).unwrap();
        let found = frames(None, &[before, ascii::emit(request.bytes())].concat());
        prop_assert_eq!((found.at_once.last(), &found.on_silence[..]), (Some(&Ok(Frame::Request(request))), &[][..]));
    }
}
