use farbus::wire::NodeId;
use farbus::wire::invitation::Secret;
use farbus::wire::link::management::{Answer, Content, ExchangeId, Packet, Piece, Question, Refusal};
use farbus::wire::link::{Message, Signal};
use farbus::wire::management::{ConfigDigest, JobId, Output, PushId, Request, Response};
use miniz_oxide::deflate::compress_to_vec;
use proptest::prelude::*;

use crate::support::seeded;

#[test]
fn packets_have_these_bytes() {
    let piece = || Piece::of(&[7; 300], 298, 60).unwrap();
    let cases = [
        (Content::Question(Question::Open([9; 48])), [&[0x30, 1, 2][..], &[9; 48]].concat()),
        (
            Content::Question(Question::Put { room: 93, piece: piece() }),
            vec![0x31, 1, 2, 93, 0xFB, 1, 44, 0xFB, 1, 42, 7, 7],
        ),
        (Content::Question(Question::Get { room: 31, offset: 5 }), vec![0x32, 1, 2, 31, 5]),
        (Content::Answer(Answer::Opened([9; 48])), [&[0x38, 1, 2][..], &[9; 48]].concat()),
        (Content::Answer(Answer::Received(6)), vec![0x39, 1, 2, 6]),
        (Content::Answer(Answer::Piece(piece())), vec![0x3A, 1, 2, 0xFB, 1, 44, 0xFB, 1, 42, 7, 7]),
        (Content::Answer(Answer::Refused(Refusal::UnknownExchange)), vec![0x3B, 1, 2, 2]),
    ];
    for (content, bytes) in cases {
        let message = Message::Management(Packet { exchange: ExchangeId(0x0102), content });
        assert_eq!((message.emit(), Message::parse(&bytes)), (bytes, Ok(message)));
    }
    for beyond_its_message in [&[0x3A, 1, 2, 2, 1, 7, 7][..], &[0x3A, 1, 2, 2, 1]] {
        assert!(Message::parse(beyond_its_message).is_err());
    }
}

#[test]
fn a_config_is_announced_by_the_start_of_its_hash() {
    // BLAKE2s-256 of "abc", from RFC 7693.
    let (digest, hash) = (ConfigDigest::of("abc"), [0x50, 0x8C, 0x5E, 0x8C, 0x32, 0x7C, 0x14, 0xE2]);
    for (mark, signal) in [(8, Signal::Config(digest)), (9, Signal::ConfigNoted(digest))] {
        assert_eq!(Message::Signal(signal).emit(), [&[mark][..], &hash].concat());
    }
}

#[test]
fn requests_and_responses_have_this_text_and_may_gain_fields() {
    let packed = |text: &str| compress_to_vec(text.as_bytes(), 6);
    let requests = [
        (r#"{"run":[4,["status"]]}"#, Request::Run(JobId(4), vec!["status".into()])),
        (r#"{"more":4}"#, Request::More(JobId(4))),
        (r#"{"stop":4}"#, Request::Stop(JobId(4))),
        (
            r#"{"push":{"id":5,"text":"a","seconds":9,"later":1}}"#,
            Request::Push { id: PushId(5), text: "a".into(), seconds: 9 },
        ),
        (r#"{"confirm":5}"#, Request::Confirm(PushId(5))),
        (r#""config""#, Request::Config),
        (&format!(r#"{{"keys":[[2,"{}"]]}}"#, "07".repeat(32)), Request::Keys(vec![(NodeId(2), Secret([7; 32]))])),
    ];
    for (text, request) in requests {
        assert_eq!(Request::parse(&packed(text)), Some(request));
    }
    let output = Output { stdout: "a".into(), stderr: "b".into(), progress: Some("c".into()), exit: Some(1) };
    let responses = [
        (r#"{"output":{"stdout":"a","stderr":"b","progress":"c","exit":1}}"#, Response::Output(output)),
        (r#"{"output":{"later":1}}"#, Response::Output(Output::default())),
        (r#"{"on_trial":{"warnings":[]}}"#, Response::OnTrial { warnings: Vec::new() }),
        (r#"{"unproven":"a"}"#, Response::Unproven("a".into())),
        (r#""undone""#, Response::Undone),
        (r#""done""#, Response::Done),
        (r#"{"config":"a"}"#, Response::Config("a".into())),
        (r#"{"fallback":"a"}"#, Response::Fallback("a".into())),
        (r#"{"refused":"a"}"#, Response::Refused("a".into())),
    ];
    for (text, response) in responses {
        assert_eq!(Response::parse(&packed(text)), Some(response));
    }
}

#[test]
fn a_small_message_cannot_unpack_to_any_size() {
    let bomb = Response::Refused(" ".repeat(3 << 20)).emit();
    assert!(bomb.len() < 4000 && Response::parse(&bomb).is_none());
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn pieces_of_any_length_in_any_order_build_only_the_message(
        message in prop::collection::vec(any::<u8>(), 1..300),
        cuts in prop::collection::vec((0..320_u16, 0..100_u16), 0..60),
    ) {
        let mut built = Vec::new();
        for piece in cuts.into_iter().filter_map(|(offset, room)| Piece::of(&message, offset, room)) {
            let before = built.len();
            prop_assert_eq!(piece.extend(&mut built), built.len() > before);
        }
        prop_assert!(message.starts_with(&built));
    }

    #[test]
    fn any_text_arrives_as_it_was(text in any::<String>(), id in any::<u64>()) {
        let request = Request::Push { id: PushId(id), text, seconds: 1 };
        prop_assert_eq!(Request::parse(&request.emit()), Some(request));
    }
}
