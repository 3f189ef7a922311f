//! A port's keys, and the framing that they give it, on input that comes in segments as it does over TCP.

use std::collections::BTreeSet;

use farbus::config::PortConfig;
use farbus::protocol::points::{Point, Table};
use farbus::protocol::{self, Addressee, Due, Frame, Framing, Masters, Request, SerialFormat, Transaction};
use farbus::wire::sbus::media::Medium;
use farbus::wire::{Activity, Address, Family, Found};

use crate::choices::Rng;
use crate::examples;
use crate::runner::{Fate, damage, damaged_text, fuzz, pick, pieces};
use crate::sites::parse;

/// The ports of a gateway, of which the second has these `keys`.
fn gateway(protocol: &str, keys: &str) -> String {
    format!(
        "[node]\nid = 1\n[[port]]\nname = 'clients'\nprotocol = '{protocol}'\nlisten = '127.0.0.1:4001'\n\
         [[port]]\nname = 'devices'\nprotocol = '{protocol}'\nconnect = '127.0.0.1:4002'\n{keys}\n"
    )
}

/// A port of each protocol that can have `connect`.
fn ports() -> Vec<PortConfig> {
    protocol::all().filter_map(|protocol| parse(&gateway(protocol.name, ""))?.ports.pop()).collect()
}

fn request(rng: &mut Rng, family: Family) -> Option<Request> {
    let payload = examples::payload(rng, family);
    [2, 3, 0].into_iter().find_map(|station| {
        family.rules().request(Addressee::Station(Address::from_number(family, station)?), &payload)
    })
}

/// The intact frames in a stream that ends with silence.
fn frames(format: &dyn SerialFormat, segments: &[&[u8]], due: Option<Due>) -> Vec<Frame> {
    let (mut framer, mut input, mut frames) = (format.framer(), Vec::new(), Vec::new());
    let reads = segments.iter().map(|&segment| (segment, Activity::Ongoing));
    for (segment, activity) in reads.chain([(&[][..], Activity::Silent)]) {
        input.extend(segment);
        let mut last_end = 1;
        while let Some(found) = framer.next(&input, due, activity) {
            // Railbus reports a packet that is too long before it skips it.
            let is_stuck = std::mem::replace(&mut last_end, found.end()) + found.end() == 0;
            assert!(found.end() <= input.len() && !is_stuck, "{found:?} in {input:02X?}");
            input.drain(..found.end());
            if let Found::Frame(Ok(frame), _) = found {
                frames.push(frame);
            }
        }
    }
    assert!(input.is_empty(), "silence leaves {input:02X?} behind");
    frames
}

#[test]
fn serial_frames_over_tcp() {
    let ports: Vec<_> = ports().into_iter().filter(|port| port.format().is_some()).collect();
    assert_eq!(ports.len(), 8);
    fuzz(5000, move |rng| {
        let port = &ports[rng.usize(..ports.len())];
        let (format, family) = (&**port.format().unwrap(), port.protocol.family);
        let Some(asked) = request(rng, family).filter(|it| format.can_carry(it)) else { return Fate::Refused };
        let (_, sent) = format.emit_request(&asked);
        let whole = frames(format, &[&sent], None);
        assert_eq!(frames(format, &pieces(rng, &sent), None), whole, "the segments matter in {sent:02X?}");

        let reply = Some(examples::payload(rng, family)).filter(|reply| family.rules().fits(&asked, reply));
        let stream = damage(rng, [reply.map(|reply| format.emit_reply(&reply)).unwrap_or_default(), sent].concat());
        let due = rng.bool().then(|| Due { request: &asked, masters: pick(rng, &[Masters::OnlyUs, Masters::Others]) });
        let found = frames(format, &pieces(rng, &stream), due);
        for frame in &found {
            let Frame::Request(heard) = frame else { continue };
            let at_far_node = family.rules().request(heard.to, &heard.payload);
            assert!(at_far_node.is_none_or(|it| it.is_harmless() == heard.is_harmless()), "{heard:?}");
        }
        Fate::of(!found.is_empty())
    });
}

#[test]
fn replies_of_modbus_tcp_devices() {
    let port = ports().into_iter().find(|port| port.protocol.name == "modbus-tcp").unwrap();
    let Framing::Numbered(envelope) = port.framing else { panic!("Modbus TCP has numbers") };
    fuzz(5000, move |rng| {
        let mut stream = Vec::new();
        for _ in 0..rng.u8(1..=3) {
            let mut packet = envelope.emit_reply(Transaction(rng.u16(..)), &examples::modbus_message(rng));
            // Some devices get the length field wrong by one.
            packet[5] = packet[5].wrapping_add_signed(pick(rng, &[0, 0, 1, -1]));
            stream.extend(packet);
        }
        let (stream, asked) = (damage(rng, stream), request(rng, Family::Modbus));
        let mut rest = &stream[..];
        while let Ok(Some(len)) = envelope.reply_len(rest) {
            let packet = rest.split_off(..len).filter(|packet| packet.len() > 6).expect("a length that fits");
            if let Ok((Transaction(number), Frame::Reply(reply))) = envelope.parse_reply(packet, asked.as_ref()) {
                // The unit may be put right, and a byte behind an exception dropped.
                assert_eq!(number.to_be_bytes(), packet[..2]);
                assert!(packet[7..].starts_with(&reply[1..]) && packet.len() - reply.len() <= 7, "{packet:02X?}");
            }
        }
        assert!(rest.len() < 260 || envelope.reply_len(rest).is_err(), "a connection would hold {rest:02X?}");
        Fate::of(rest.is_empty())
    });
}

fn renumber(rng: &mut Rng) -> String {
    let numbers = ["0", "1", "2", "11", "12", "247", "255", "256", "65532", "65535", "'0x0B'", "'1-2'", "-1"];
    let pairs: Vec<_> =
        (0..rng.u8(..4)).map(|_| format!("{} = {}", pick(rng, &numbers), pick(rng, &numbers))).collect();
    let table = format!("{{ {} }}", pairs.join(", "));
    format!("renumber = {}", if rng.bool() { damaged_text(rng, &[&table]) } else { table })
}

#[test]
fn renumbering_tables() {
    fuzz(1000, |rng| {
        let protocol = pick(rng, &["sbus-data", "modbus-rtu", "modbus-tcp", "dnp3", "iec101", "dcn"]);
        let Some(config) = parse(&gateway(protocol, &renumber(rng))) else { return Fate::Refused };
        let port = &config.ports[1];
        for (plant, own) in port.renumber.pairs() {
            assert_eq!(port.renumber.plant(own), Some(plant), "a device has two numbers");
            assert!([plant, own].iter().all(|it| Address::from_number(port.protocol.family, it.0).is_some()));
            assert!(port.format().is_none_or(|format| format.has_room_for(own)));
        }
        Fate::Accepted
    });
}

#[test]
fn units_and_registers_of_a_converter() {
    const ITEMS: [&str; 6] = ["2", "'2-3'", "'2:R100-199'", "'*:R0-99'", "'3:r199–R65535'", "'11:R5', '2:R0'"];
    fuzz(1000, |rng| {
        let items = |rng: &mut Rng| if rng.bool() { damaged_text(rng, &ITEMS) } else { pick(rng, &ITEMS).into() };
        let (floats, int16) = (items(rng), items(rng));
        let renumber = if rng.bool() { renumber(rng) } else { String::new() };
        let keys = format!("stations = [2, 3, 11]\nfloats = [{floats}]\nint16 = [{int16}]\n{renumber}");
        let text = gateway("sbus-data", &format!("[[port]]\nname = 'pcds'\nprotocol = 'modbus-to-sbus'\n{keys}"));
        let Some(config) = parse(&text) else { return Fate::Refused };
        let (units, mut stations) = (&config.converters[0].units, BTreeSet::new());
        for (unit, pcd) in units {
            assert!(unit.0 != 0 && pcd.station.0 < 255, "{keys} converts a broadcast");
            assert!(stations.insert(pcd.station), "{keys} gives a PCD two units");
            for &index in pcd.floats.0.iter().chain(&pcd.int16.0).map(|range| range.start()) {
                let register = Point { table: Table::Pcd(Medium::Register), index };
                assert!(
                    pcd.floats.contains(register) != pcd.int16.contains(register),
                    "{keys} gives {register} two types"
                );
            }
        }
        Fate::Accepted
    });
}
