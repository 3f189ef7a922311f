//! What a cache and a site say to each other.

use farbus::wire::cache::*;
use farbus::wire::link::Lane;

use crate::support::*;

#[test]
fn requests_have_these_bytes() {
    let edits = vec![
        Edit::Open { interval: Millis(1000) },
        Edit::Watch { station: 2, handle: Handle(1), read: hex("01 06 00 0064") },
        Edit::Forget { station: 2, handle: Handle(7) },
        Edit::Refresh { station: 3, age: Millis(0) },
        Edit::Seen { station: 2, number: PassNumber(9) },
    ];
    let values = vec![Value { handle: Handle(1), volatility: Volatility::Fresh, reply: Some(hex("04 0000002A")) }];
    let preview = Preview { after: PullId(6), station: 2, number: PassNumber(9), values };
    let pull = Message::Pull(Pull { id: PullId(7), idle: Millis(20), notices: Notices::OnlySilence, edits });
    for (bytes, message) in [
        ("00 07 14 01  00 FB03E8  01 02 01 05 0106000064  02 02 07  03 03 00  04 02 09", pull),
        ("01", Message::More),
        ("02 FB00FE 01", Message::Notice(Lane(254), News::Silence)),
        ("03 FB00FE 06 02 09  01 01 01 05 040000002A", Message::Preview(Lane(254), preview)),
    ] {
        assert_eq!((message.emit(), Message::parse(&hex(bytes))), (hex(bytes), Some(message)));
    }
    for damaged in ["", "00 07 14", "00 07 14 01 01 02 01 05 01", "01 00", "02 00 02", "03 00 06 02 09 01", "04"] {
        assert_eq!(Message::parse(&hex(damaged)), None, "{damaged}");
    }
}

#[test]
fn a_report_has_these_bytes() {
    let notes = vec![
        Note::Full,
        Note::Pass { station: 2, age: Millis(5), number: PassNumber(9), consistency: Consistency::InOrder },
        Note::Value(Value { handle: Handle(1), volatility: Volatility::Measurement, reply: Some(hex("04 0000002A")) }),
        Note::Value(Value { handle: Handle(2), volatility: Volatility::Steady, reply: None }),
        Note::Silent { station: 3 },
    ];
    let (report, bytes) = (
        Report { age: Millis(200), notes },
        hex("C8  03  00 02 05 09 01  01 01 02 01 05 040000002A  01 02 00 00  02 03"),
    );
    assert_eq!((report.emit(), Report::parse(&bytes)), (bytes.clone(), Some(report)));
    assert_eq!(Report::parse(&bytes[..bytes.len() - 1]), None);
    for (bytes, part) in [("00 C8", Part::Last(&[0xC8])), ("01 C8", Part::Continued(&[0xC8])), ("02", Part::NotOpen)] {
        assert_eq!((part.emit(), Part::parse(&hex(bytes))), (hex(bytes), Some(part)));
    }
}

#[test]
fn pushes_and_what_paces_them_have_these_bytes() {
    let edits =
        vec![Edit::Allow(BytesPerMinute(4000)), Edit::Beat { station: 2, period: Millis(1000), next: Millis(40) }];
    let pull = Message::Pull(Pull { id: PullId(7), idle: Millis(20), notices: Notices::OnlyEvents, edits });
    let notes = vec![
        Note::Pass { station: 2, age: Millis(85), number: PassNumber(9), consistency: Consistency::Settled },
        Note::Patch { handle: Handle(1), volatility: Volatility::Measurement, patch: Patch(vec![(63, hex("012A"))]) },
    ];
    let push = Message::Push(Push { after: PullId(7), elapsed: Millis(1500), notes });
    for (bytes, message) in [
        ("00 07 14 02  05 FB0FA0  06 02 FB03E8 28", pull),
        ("04 07 FB05DC  00 02 55 09 00  04 01 02 01 3F 02 012A", push),
    ] {
        assert_eq!((message.emit(), Message::parse(&hex(bytes))), (hex(bytes), Some(message)));
    }
}

#[test]
fn a_patch_holds_the_bytes_that_differ_and_fits_only_a_reply_that_is_long_enough() {
    let (old, new) = (hex("04 00000001 00000002 00000003"), hex("04 00000009 00000002 01000103"));
    let patch = Patch::between(&old, &new).unwrap();
    assert_eq!(patch, Patch(vec![(4, hex("09")), (9, hex("010001"))]));
    assert_eq!((patch.apply(&old), patch.apply(&old[..11])), (Some(new), None));
    assert_eq!([Patch::between(&old, &old[1..]), Patch::between(&[1, 2], &[3, 4])], [None, None]);
}
