//! `farbus monitor`.

use std::fs::File;

use farbus::text::spaced_hex;
use farbus::wire::sbus::Framing;
use farbus::wire::sbus::ether::Datagram;
use pcap_file::pcap::PcapReader;
use rustix::process::Signal;

use crate::rig::{Node, Pair, Process, fails, sbus};

fn watch(node: &Node, arguments: &[&str]) -> Process {
    let monitor = Process::spawn(node.command(&["monitor"]).args(arguments));
    monitor.expect_line("watching");
    monitor
}

#[test]
fn frames_packets_and_drops_are_shown_with_their_meaning() {
    let mut pair = Pair::new();
    let mut monitor = watch(&pair.near, &[]);
    let poll = sbus::read(Framing::Data, 2, 100);
    pair.exchange(&poll);
    monitor.expect_line(&format!("in   station 2: read 2 registers from R100  [{}]", spaced_hex(&poll.0)));
    monitor.expect_line("out  station 2: R100 = 200100 200101");
    assert!(monitor.expect_line(", station 2: 8 bytes of data").contains("from node-2"));

    let mut damaged = poll.0;
    *damaged.last_mut().unwrap() ^= 1;
    pair.master.send(&damaged);
    monitor.expect_line(&format!("(bad_crc)  [{}]", spaced_hex(&damaged)));

    pair.near.stop(Signal::TERM);
    assert!(!monitor.wait().success());
    monitor.expect_line("the node has stopped");
}

#[test]
fn a_capture_holds_the_frames_that_pass_the_filter() {
    let pair = Pair::new();
    let path = pair.rig.path("bus.pcap");
    let mut monitor = watch(&pair.far, &["--station", "3", "--pcap", path.to_str().unwrap()]);
    let wanted = sbus::write(Framing::Data, 3, 100, 0xB5);
    pair.exchange(&sbus::read(Framing::Data, 2, 100));
    pair.exchange(&wanted);
    monitor.expect_line("in   station 3: ACK");
    monitor.signal(Signal::INT);
    assert!(monitor.wait().success());
    assert!(!monitor.output().contains("station 2"));

    let mut capture = PcapReader::new(File::open(path).unwrap()).unwrap();
    let mut frames = Vec::new();
    while let Some(packet) = capture.next_packet() {
        frames.push(Framing::Data.emit(&Datagram::parse(&packet.unwrap().data()[28..]).unwrap().telegram));
    }
    assert_eq!(frames, [wanted.0, wanted.1]);
}

#[test]
fn a_filter_that_can_match_nothing_is_refused() {
    let pair = Pair::new();
    fails(pair.near.line("monitor --port slave"), "the node has master");
    fails(pair.near.line("monitor --peer pump"), "the node has node-2");
    fails(pair.near.line("monitor --station 300"), "not a station");
}

#[test]
fn a_monitor_that_has_stopped_reading_holds_up_no_poll() {
    let pair = Pair::new();
    let monitor = watch(&pair.near, &[]);
    monitor.signal(Signal::STOP);
    // Several times what the socket and the node's queue hold together.
    for register in 0..1000 {
        pair.exchange(&sbus::read(Framing::Data, 2, register));
    }
    monitor.signal(Signal::CONT);
    monitor.expect_line("this monitor was too slow");
    monitor.expect_line("R999 = 200999 201000");
}
