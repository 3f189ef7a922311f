//! No fault gives advice that its port's protocol or transport rules out.

use strum::IntoEnumIterator;

use super::*;
use crate::protocol::points::Dialect;
use crate::protocol::{self, Addressee, Protocol, Request, Shape};
use crate::wire::link::Failure;

/// Each way in which a port can see `station` fail, as the events that it repeats.
fn troubles(protocol: &Protocol, station: StationId, peer: Option<Name>) -> Vec<Vec<PortEvent>> {
    let frame = BusFrame::of_request(protocol.family, &Request::new(Addressee::Station(station.address), &[]));
    let sent = PortEvent::Frame {
        own_number: None,
        direction: Direction::Out,
        station: Some(station),
        frame,
        bytes: Vec::new(),
    };
    let asked = PortEvent::Asked { station, asker: None, ending: Ending::Failed(Failure::Silent) };
    let fail = PortEvent::WireLinkFail { station };
    let mut troubles = vec![
        vec![fail.clone()],
        vec![asked.clone(), fail.clone()],
        vec![PortEvent::Unreached { station }],
        vec![PortEvent::Unrouted { station, outcome: LocalOutcome::Unanswered }],
    ];
    for ending in (0..=u8::MAX).filter_map(Failure::from_repr).map(Ending::Failed).chain([Ending::Abandoned]) {
        troubles.push(vec![PortEvent::Transaction { station, peer: peer.clone(), ending, took: 900 * MS }]);
        troubles.push(vec![PortEvent::Asked { station, asker: None, ending }]);
    }
    // Only a serial line has an echo.
    for reason in FrameDrop::iter().filter(|reason| *reason != FrameDrop::Echo) {
        for station in [None, Some(station)] {
            let dropped =
                PortEvent::Dropped { reason, station, sender: None, bytes: vec![2, 3, 0, 0, 0, 1, 0x84, 0x39] };
            troubles.push(vec![dropped.clone()]);
            troubles.push(vec![sent.clone(), dropped, asked.clone(), fail.clone()]);
        }
    }
    troubles
}

fn ruled_out(protocol: &Protocol, place: &str) -> Vec<&'static str> {
    let dialect = Dialect::of(protocol.family);
    let on_a_line: &[_] = &["wire", "wiring", "baud", "parity", "termination", "serial", "--detect", "`gap`"];
    let rules = [
        (!place.starts_with("device"), on_a_line),
        (dialect.is_none(), &["farbus scan"]),
        (matches!(dialect, None | Some(Dialect::Iec101)), &["farbus read"]),
        (matches!(protocol.family.rules().shape(), Shape::Posted(_)), &["master_timeout"]),
    ];
    rules.into_iter().filter(|(applies, _)| *applies).flat_map(|(_, words)| words).copied().collect()
}

#[test]
fn advice_fits_every_protocol_on_every_transport() {
    for protocol in protocol::all() {
        let on_line = protocol.on_line.iter().map(|_| "device = '/nowhere/a'");
        let on_network = protocol.on_network.iter().flat_map(|_| ["listen = '127.0.0.1:1'", "connect = '127.0.0.1:1'"]);
        for (place, peer) in on_line.chain(on_network).flat_map(|place| [(place, None), (place, Some(name("pump")))]) {
            let config = config(&format!(
                "node = {{ id = 1 }}\nport = [{{ name = 'bus', protocol = '{}', {place} }}]\n\
                 link = [{{ name = 'wan', type = 'udp', listen = '127.0.0.1:0', insecure = true }}]\n\
                 peer = [{{ id = 2, name = 'pump', link = 'wan' }}]",
                protocol.name
            ));
            let (mut bench, station) = (Bench::new(), StationId { family: protocol.family, address: Address(2) });
            for trouble in troubles(protocol, station, peer) {
                (bench.telemetry, bench.snapshot) = (Telemetry::new(&config), all_up(&config));
                for _ in 0..6 {
                    trouble.iter().for_each(|event| bench.port("bus", event.clone()));
                    bench.sample(1);
                }
            }
            let (log, words) = (bench.take_log(), ruled_out(protocol, place));
            assert!(log.contains("WIRE_LINK_FAIL"), "{log}");
            for line in log.lines() {
                assert!(words.iter().all(|word| !line.contains(word)), "{protocol:?} with {place}: {line}");
            }
        }
    }
}
