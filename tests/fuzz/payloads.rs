//! What every protocol makes of a payload from a peer: for routing, `read_only`, the cache and the monitor.

use farbus::protocol::points::Dialect;
use farbus::protocol::{self, Addressee, BusFrame, Content, Shape, Transaction};
use farbus::wire::{Address, Family};
use strum::IntoEnumIterator;

use crate::choices::Rng;
use crate::examples;
use crate::runner::{Fate, damage, fuzz, pick};

fn payload(rng: &mut Rng, family: Family) -> Vec<u8> {
    let good = examples::payload(rng, family);
    damage(rng, good)
}

fn is_text(text: &str) -> bool {
    !text.contains(char::is_control)
}

#[test]
fn payloads_of_every_protocol() {
    fuzz(5000, |rng| {
        let family = pick(rng, &Family::iter().collect::<Vec<_>>());
        let (rules, asked, reply) = (family.rules(), payload(rng, family), payload(rng, family));
        protocol::recognise(&asked);
        if let Some(dialect) = Dialect::of(family) {
            assert!(dialect.identity(&reply).is_none_or(|identity| is_text(&identity.to_string())));
            assert!(dialect.rejection(&reply).is_none_or(|rejection| is_text(&rejection.to_string())));
        }
        let stations = [0, 2, 3, 255].into_iter().filter_map(|number| Address::from_number(family, number));
        let mut addressees = stations.map(Addressee::Station).chain([Addressee::Everyone, Addressee::LastCaller]);
        let Some(request) = addressees.find_map(|to| rules.request(to, &asked)) else { return Fate::Refused };
        assert!(is_text(&rules.describe(&request)), "{request:?}");
        assert!(rules.refusal(&request).is_none_or(|refusal| !refusal.is_empty()));
        assert!(rules.stand_in(&request).is_none_or(|stand_in| stand_in.is_harmless()), "{request:?}");
        if let Some(capture) = rules.capture() {
            capture.message(&BusFrame::of_request(family, &request), &asked, Transaction(1));
            capture.message(&BusFrame::of_reply(family, &reply), &reply, Transaction(1));
        }
        if let Shape::Polled(polled) = rules.shape() {
            let text = polled.describe_reply(request.to.station(), Some(&request), &reply);
            assert!(text.is_none_or(|text| is_text(&text)), "{reply:02X?}");
            if let Content::Values(_) = polled.content(&request) {
                assert!(request.is_harmless() || !polled.holds_values(&request, &reply), "{request:?} is cached");
            }
        }
        Fate::Accepted
    });
}

#[test]
fn renumbered_payloads() {
    fuzz(5000, |rng| {
        let family = pick(rng, &[Family::Modbus, Family::Dnp3, Family::Iec101]);
        let (rules, original) = (family.rules(), payload(rng, family));
        let (addressing, own, mut changed) = (rules.addressing().unwrap(), Address(rng.u16(1..248)), original.clone());
        addressing.set_source(&mut changed, own);
        if let Some(replier) = family.polled().and_then(|polled| polled.replier(&changed)) {
            assert_eq!(replier, own, "{original:02X?}");
        }

        let mut changed = original.clone();
        addressing.set_destination(&mut changed, own);
        let Some(before) = rules.request(Addressee::Station(Address(2)), &original) else { return Fate::Refused };
        let after = rules.request(Addressee::Station(own), &changed).expect("a request for the device's own number");
        assert_eq!((after.effect, after.from), (before.effect, before.from), "{original:02X?}");
        addressing.set_destination(&mut changed, Address(2));
        assert_eq!(changed, original, "more than the address has changed");
        Fate::Accepted
    });
}

#[test]
fn dnp3_messages_under_read_only() {
    fuzz(5000, |rng| {
        let rules = Family::Dnp3.rules();
        let Shape::Posted(posted) = rules.shape() else { panic!("DNP3 is posted") };
        let (segmented, bytes) = (posted.segmented().unwrap(), payload(rng, Family::Dnp3));
        assert!(rules.refusal_in_data(&bytes).is_none_or(is_text));
        let Some(frame) = rules.request(Addressee::Station(Address(2)), &bytes) else { return Fate::Refused };
        let is_first = segmented.part(&frame).is_some_and(|part| part.is_first);
        if let Some(refusal) = segmented.refusal_of_message(&frame).filter(|_| is_first) {
            assert_eq!(refusal.from, Some(Address(2)), "{frame:?}");
            assert_eq!(rules.request(refusal.to, &refusal.payload), Some(refusal));
        }
        if let Some(changed) = segmented.without_restart(&frame) {
            assert_eq!((changed.to, changed.from, changed.effect), (frame.to, frame.from, frame.effect));
            assert_eq!(changed.payload.len(), frame.payload.len());
        }
        Fate::Accepted
    });
}
