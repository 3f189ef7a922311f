//! What comes from a link.

use farbus::io::xbee::{self, Answer};
use farbus::wire::link::{Advice, Header, Kind, MAX_PACKET, Message, Pairing, Relayed, RequestId, Stamp};
use farbus::wire::radio::{self, Fragment};
use farbus::wire::{NodeId, cache};

use crate::examples;
use crate::runner::{Fate, damage, fuzz, noise, pick, pieces, some};

const CASES: u64 = 5000;

#[test]
fn link_packets() {
    fuzz(CASES, |rng| {
        let id = RequestId::truncate(rng.u64(..));
        let message = examples::message(rng, id, 0);
        assert_eq!(Message::parse(&message.emit()).as_ref(), Ok(&message));
        let (from, to) = (NodeId(rng.u16(..)), NodeId(rng.u16(..)));
        let header = Header { kind: Kind::Relayed, advice: Advice::SendOnce, from, counter: rng.u16(..) };
        let relayed = Relayed { from, to, relays_left: rng.u8(..), pairing: Pairing::default() };
        let packet = damage(rng, [header.emit(), relayed.emit(&message.emit())].concat());

        let Ok((header, sealed)) = Header::parse(&packet) else { return Fate::Refused };
        assert!(packet.len() <= MAX_PACKET && [&header.emit(), sealed].concat() == packet);
        if let Some(stamp) = Stamp::parse(sealed) {
            assert_eq!(Stamp::parse(&stamp.emit()), Some(stamp));
        }
        let Ok((relayed, inner)) = Relayed::parse(sealed) else { return Fate::Refused };
        assert_eq!(relayed.emit(inner), sealed);
        let Ok(message) = Message::parse(inner) else { return Fate::Refused };
        assert!(!message.to_string().contains(char::is_control));
        assert_eq!(Message::parse(&message.emit()), Ok(message));
        Fate::Accepted
    });
}

#[test]
fn cache_messages() {
    fuzz(CASES, |rng| {
        let (message, report) = (examples::cache_message(rng), examples::cache_report(rng));
        assert_eq!(cache::Message::parse(&message.emit()).as_ref(), Some(&message));
        assert_eq!(cache::Report::parse(&report.emit()).as_ref(), Some(&report));
        let report = cache::Report::parse(&damage(rng, report.emit()));
        assert_eq!(report.as_ref().and_then(|report| cache::Report::parse(&report.emit())), report);
        let Some(message) = cache::Message::parse(&damage(rng, message.emit())) else { return Fate::Refused };
        assert_eq!(cache::Message::parse(&message.emit()), Some(message));
        Fate::Accepted
    });
}

#[test]
fn cache_patches() {
    fuzz(CASES, |rng| {
        let old = noise(rng, 260);
        let new = damage(rng, old.clone());
        let any = cache::Patch((0..rng.u8(..3)).map(|_| (some(rng, 65_535) as u16, noise(rng, 8))).collect());
        assert!(any.apply(&old).is_none_or(|patched| patched.len() == old.len()), "{any:?}");
        let Some(patch) = cache::Patch::between(&old, &new) else { return Fate::Refused };
        assert_eq!(patch.apply(&old), Some(new));
        Fate::Accepted
    });
}

#[test]
fn radio_fragments() {
    fuzz(CASES, |rng| {
        let (from, to, size) = (NodeId(rng.u16(..)), NodeId(rng.u16(..)), rng.usize(radio::MIN_FRAGMENT..=256));
        let packet = [vec![1], noise(rng, MAX_PACKET)].concat();
        let fragments: Vec<_> = Fragment::split(from, to, rng.u8(..), &packet, size).collect();
        assert!(fragments.iter().all(|fragment| fragment.emit().len() <= size));
        let good: Vec<_> = fragments.iter().flat_map(Fragment::emit).collect();
        let stream = [damage(rng, good.clone()), good].concat();

        let mut framer = radio::Framer::default();
        let found: Vec<_> = pieces(rng, &stream).into_iter().flat_map(|piece| framer.push(piece)).collect();
        let expected: Vec<_> = fragments.into_iter().map(Ok).collect();
        assert!(found.ends_with(&expected), "damage cost a later fragment: {stream:02X?}");
        Fate::of(found.iter().all(Result::is_ok))
    });
}

#[test]
fn xbee_command_answers() {
    fuzz(CASES, |rng| {
        let value = examples::magnitude(rng);
        let answers =
            [("OK".into(), Answer::Ok), ("ERROR".into(), Answer::Error), (format!("{value:X}"), Answer::Value(value))];
        let (text, answer) = pick(rng, &answers);
        let line = format!("{text}\r").into_bytes();
        // The radio goes on delivering data, which ends with a fragment's zero.
        let data = [noise(rng, 200), damage(rng, line.clone())].concat();
        assert_eq!(xbee::answers(&[&data[..], &[0], &line].concat()).last(), Some(answer));
        Fate::of(xbee::answers(&data).last() == Some(answer))
    });
}
