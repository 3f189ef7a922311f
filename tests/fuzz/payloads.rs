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
