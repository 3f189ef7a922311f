use std::path::Path;
use std::time::{Duration, SystemTime};

use pcap_file::pcap::PcapReader;

use super::*;
use crate::config::Name;
use crate::config::{Config, Keys};
use crate::engine::event::{Direction, Event, FrameDrop, PeerEvent, PortEvent, StationId};
use crate::protocol::BusFrame;
use crate::wire::Family;
use crate::wire::sbus::Telegram;
use crate::wire::sbus::ether::Datagram;
use crate::wire::sbus::{Command, Framing, Reply, Station};

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn station(number: u8) -> Option<StationId> {
    Some(StationId { family: Family::Sbus, address: number.into() })
}

fn frame(port: &str, number: u8, telegram: Telegram) -> Event {
    let direction = if matches!(telegram, Telegram::Command(_)) { Direction::In } else { Direction::Out };
    let (bytes, frame) =
        (Framing::Break.emit(&telegram), BusFrame::of(Family::Sbus, &crate::protocol::sbus::frame(&telegram)));
    Event::Port(name(port), PortEvent::Frame { own_number: None, direction, station: station(number), frame, bytes })
}

fn read(port: &str, number: u8, register: u8) -> Event {
    frame(port, number, Telegram::Command(Command::new(Station(number), &[6, 1, 0, register]).unwrap()))
}

fn reply(port: &str, number: u8) -> Event {
    frame(port, number, Telegram::Reply(Reply::Data(vec![0, 0, 0, 7, 255, 255, 255, 254])))
}

fn lines(events: &[Event]) -> Vec<Line> {
    let (mut narrator, time) = (Narrator::default(), SystemTime::UNIX_EPOCH + Duration::from_millis(1500));
    events.iter().map(|event| narrator.describe(time, event).unwrap()).collect()
}

#[test]
fn a_poll_shows_time_direction_meaning_and_bytes() {
    let lines = lines(&[read("pcd", 2, 100), reply("pcd", 2)]);
    let start = "1970-01-01T00:00:01.500Z  port pcd      in   station 2: read 2 registers from R100  [02 06 01 00 64 ";
    assert!(lines[0].to_string().starts_with(start), "{}", lines[0]);
    assert_eq!(lines[1].meaning, "station 2: R100 = 7 -2");
}

#[test]
fn a_reply_that_could_be_to_either_of_two_commands_names_no_register() {
    let lines = lines(&[read("pcd", 2, 100), read("pcd", 2, 200), reply("pcd", 2)]);
    assert_eq!(lines[2].meaning, "station 2: 8 bytes of data");
}

#[test]
fn a_drop_gives_its_reason_in_words_and_as_in_the_metric() {
    let dropped =
        PortEvent::Dropped { reason: FrameDrop::BadCrc, station: None, sender: None, bytes: vec![0xB5, 0x1B] };
    let line = lines(&[Event::Port(name("pcd"), dropped)])[0].to_string();
    assert!(line.ends_with("drop its checksum does not match (bad_crc)  [B5 1B]"), "{line}");
}

#[test]
fn a_line_must_pass_every_kind_of_filter() {
    let config = r#"
        node = { id = 1 }
        port = [
            { name = "a", device = "a", protocol = "sbus-data" },
            { name = "b", device = "b", protocol = "sbus-data", bus = "sbus-2" },
        ]
        link = [{ name = "wan", type = "udp", listen = "127.0.0.1:1", insecure = true }]
        peer = [{ id = 2, name = "far", link = "wan", stations = { sbus = [2] } }]
    "#;
    let config = Config::parse(config, Path::new("test.toml"), Keys::Skip).unwrap();
    let lines = lines(&[read("a", 2, 0), read("a", 3, 0), read("b", 2, 0), Event::Peer(name("far"), PeerEvent::Up)]);
    let shown = |ports: &[Name], peers: &[Name], station: &str| {
        let filter = Filter::new(&config, ports, peers, Filter::stations_called(station));
        (0..lines.len()).filter(|&index| filter.admits(&lines[index])).collect::<Vec<_>>()
    };
    assert_eq!(shown(&[], &[], ""), [0, 1, 2, 3]);
    assert_eq!(shown(&[name("a")], &[], ""), [0, 1]);
    assert_eq!(shown(&[], &[name("far")], ""), [0, 3]);
    assert_eq!(shown(&[], &[], "02"), [0, 2]);
    assert_eq!(shown(&[name("b")], &[], "0x2"), [2]);
}

#[test]
fn a_capture_pairs_each_reply_with_the_command_on_its_own_port() {
    let up = Event::Peer(name("far"), PeerEvent::Up);
    let lines = lines(&[read("a", 2, 0), read("b", 2, 0), up, reply("b", 2), reply("a", 2), reply("a", 2)]);
    let mut file = Vec::new();
    let mut capture = Capture::new(&mut file).unwrap();
    lines.iter().for_each(|line| capture.add(line).unwrap());

    let mut reader = PcapReader::new(&file[..]).unwrap();
    let mut seen = Vec::new();
    while let Some(packet) = reader.next_packet() {
        let packet = packet.unwrap().data().to_vec();
        let sum: u32 = packet[..20].as_chunks().0.iter().map(|word| u32::from(u16::from_be_bytes(*word))).sum();
        assert_eq!(sum % 0xFFFF, 0, "the IP header's checksum");
        seen.push((<[u8; 4]>::try_from(&packet[12..16]).unwrap(), Datagram::parse(&packet[28..]).unwrap().sequence.0));
    }
    let (masters, stations) = ([[127, 1, 0, 1], [127, 2, 0, 1]], [[127, 1, 1, 2], [127, 2, 1, 2]]);
    assert_eq!(seen, [(masters[0], 1), (masters[1], 2), (stations[1], 2), (stations[0], 1), (stations[0], 3)]);
}
