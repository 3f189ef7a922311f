//! DNP3, IEC 101 and raw frames.

use farbus::config::Echo;
use farbus::engine::FrameDrop;
use farbus::sim::impairment::Impairment;

use crate::sim::*;

const MASTER: u16 = 0;
const OPERATE: &str = "C0 C1 05 0C 01 17 01 00 03 01";

fn command(to: u16, data: &str) -> Vec<u8> {
    dnp3(0xC4, to, MASTER, &hex(data))
}

fn report(from: u16, data: &str) -> Vec<u8> {
    dnp3(0x44, MASTER, from, &hex(data))
}

/// A fragment from outstation 2, in nine full frames.
fn long_response() -> Vec<Vec<u8>> {
    let transport = |number| number | [0x40, 0, 0, 0, 0, 0, 0, 0, 0x80][usize::from(number)];
    (0..9)
        .map(|number| dnp3(0x44, MASTER, 2, &[&[transport(number), 0xC1, 0x81][..], &[number; 247]].concat()))
        .collect()
}

fn send_all(net: &mut Network, wire: &str, frames: &[Vec<u8>]) {
    frames.iter().for_each(|frame| _ = net.send(wire, frame));
}

#[test]
fn dnp3_goes_by_destination_and_a_broadcast_to_every_site() {
    let mut net = star(DNP3);
    net.exchange(NEAR, THIRD, &command(3, "C0 C1 01"), &report(3, "C0 C1 81 0000"));
    net.cross(FAR, NEAR, &report(2, "C0 F0 82 8000"));
    net.expect_silence(FAR, secs(1));
    for everyone in 0xFFFD..=0xFFFF {
        net.cross(NEAR, FAR, &command(everyone, OPERATE));
        net.expect(THIRD, &command(everyone, OPERATE));
    }
    net.send(THIRD, &report(2, "C0 F1 82 8000"));
    net.expect_silence(NEAR, secs(1));
    assert_eq!(net.frames_dropped(1, FrameDrop::WrongSender), 1);
}

#[test]
fn a_master_that_no_list_has_gets_its_answers_and_what_it_misses_is_counted() {
    let mut net = Network::start([centre(DNP3), node(2).udp().peer(1).port(FAR, DNP3)]);
    net.send(FAR, &report(2, "C0 F0 82 8000"));
    net.exchange(NEAR, FAR, &command(2, "C0 C1 01"), &report(2, "C0 C1 81 0000"));
    assert_eq!(net.frames_dropped(2, FrameDrop::NoRoute), 1);
}

#[test]
fn a_long_response_is_whole_on_a_bad_link_a_radio_or_a_slower_wire() {
    let fast = "baud = 115200";
    let mut lossy = Network::start([centre(DNP3).with(fast), site(DNP3).with(fast)]);
    lossy.impair(Impairment { loss: 0.2, duplication: 0.2, delay: ms(20), jitter: ms(50), ..Impairment::default() });
    let on_radio =
        |id, peer, stations, wire| node(id).radio().radio_peer(peer).with(stations).port(wire, DNP3).with(fast);
    let radio = Network::start([on_radio(1, 2, "stations = [2]", NEAR), on_radio(2, 1, "stations = [0]", FAR)]);
    let slow = Network::start([centre(DNP3).with("baud = 1200"), site(DNP3).with(fast)]);
    for mut net in [lossy, radio, slow] {
        send_all(&mut net, FAR, &long_response());
        assert!(net.listen(NEAR, secs(30)) == long_response());
    }
}

#[test]
fn a_long_response_takes_a_few_round_trips_on_a_distant_link() {
    let mut net = pair(DNP3);
    net.delay(ms(300));
    net.run(secs(60));
    send_all(&mut net, FAR, &long_response());
    assert!(net.listen(NEAR, ms(1500)) == long_response());
}

#[test]
fn a_control_that_was_held_up_dies_however_many_frames_are_ahead_of_it() {
    for ahead in [0, 9] {
        let mut net = Network::start([centre(DNP3).with("baud = 115200"), site(DNP3)]);
        net.hold(1);
        (0..ahead).for_each(|number| _ = net.send(NEAR, &dnp3(0xC4, 2, MASTER, &[number; 250])));
        net.send(NEAR, &command(2, OPERATE));
        net.run(ms(3100));
        net.release(1);
        net.expect_silence(FAR, secs(10));
        assert_eq!(net.frames_dropped(1, FrameDrop::Expired), usize::from(ahead) + 1);
        net.cross(NEAR, FAR, &command(2, OPERATE));
    }
}

#[test]
fn nothing_is_sent_between_the_frames_of_a_fragment() {
    let mut net = pair(DNP3);
    for (number, frame) in long_response().iter().take(2).enumerate() {
        net.send(FAR, frame);
        if number == 0 {
            net.start_sending(NEAR, &command(2, OPERATE));
        }
        net.expect_silence(FAR, ms(60));
    }
    net.send(FAR, &report(2, "82 00"));
    net.expect(FAR, &command(2, OPERATE));
}

#[test]
fn read_only_lets_a_dnp3_master_watch_and_not_operate() {
    let by_peer = node(2).udp().peer(1).with("stations = [0]\nread_only = true").port(FAR, DNP3);
    for nodes in [[centre(DNP3).with("read_only = true"), site(DNP3)], [centre(DNP3), by_peer]] {
        let mut net = Network::start(nodes);
        net.exchange(NEAR, FAR, &command(2, "C0 C1 01"), &report(2, "C0 E1 81 0000"));
        net.cross(NEAR, FAR, &command(2, "C1 C1 00"));
        for control in
            [command(2, OPERATE), dnp3(0x44, 2, MASTER, &hex(OPERATE)), command(2, "40 C1"), command(2, "81 05")]
        {
            net.send(NEAR, &control);
            net.expect_silence(FAR, secs(1));
        }
    }
}

#[test]
fn a_late_e5_answers_no_other_poll() {
    let mut net = Network::start([centre(IEC101), site(IEC101).with("repeats = 0")]);
    net.cross(NEAR, FAR, &ft12("7B 02"));
    net.run(ms(100));
    net.send(NEAR, &ft12("7B 03"));
    net.expect_silence(FAR, ms(250));
    net.send(FAR, &vec![0xE5]);
    net.expect(FAR, &ft12("7B 03"));
    net.expect_silence(NEAR, ms(100));
    net.cross(FAR, NEAR, &ft12("09 03"));
}

#[test]
fn a_command_without_reply_to_a_dead_station_stays_ahead_of_the_next_request() {
    let mut net = Network::start([centre(IEC101), site(IEC101).with("repeats = 0")]);
    net.cross(NEAR, FAR, &ft12("7B 03"));
    net.run(secs(2));
    net.cross(NEAR, FAR, &ft12("5B 03"));
    let frames = [ft12("44 03 2D 01 06 03 0100 01"), ft12("7B 02")];
    for frame in &frames {
        net.run(ms(20));
        net.send(NEAR, frame);
    }
    assert_eq!(net.listen(FAR, secs(2)), frames);
}

#[test]
fn a_numbered_command_is_asked_again_unless_it_is_still_open() {
    for keys in ["", "master_timeout = '1s'\nmaster_sends = 5"] {
        let mut net = Network::start([centre(IEC101).with(keys), site(IEC101).with("repeats = 0")]);
        let command = ft12("73 02 2D 01 06 02 0100 01");
        net.cross(NEAR, FAR, &command);
        net.send(NEAR, &command);
        net.expect_silence(FAR, ms(900));
        for _ in 0..2 {
            net.exchange(NEAR, FAR, &command, &vec![0xE5]);
        }
    }
}

#[test]
fn the_two_ends_may_differ_in_the_size_of_the_address() {
    let centre = node(1).udp().peer(2).with("stations = [2, 258]").port(NEAR, IEC101).with("address_bytes = 2");
    // The checker cannot read two-byte addresses. It misses the master's request, and takes the reply for damage.
    let mut net =
        Network::start([centre, site(IEC101)]).waiving(Promise::NothingInvented).waiving(Promise::NoCorruption);
    net.send(NEAR, &hex("10 49 0200 4B 16"));
    net.expect(FAR, &ft12("49 02"));
    net.send(FAR, &ft12("0B 02"));
    net.expect(NEAR, &hex("10 0B 0200 0D 16"));
    net.send(NEAR, &hex("10 49 0201 4C 16"));
    net.expect_silence(FAR, secs(1));
    assert_eq!(net.frames_dropped(2, FrameDrop::Malformed), 1);
}

#[test]
fn raw_frames_keep_their_order_and_their_silences() {
    let mut net = pair(RAW);
    net.impair(Impairment { loss: 0.2, duplication: 0.2, jitter: ms(200), ..Impairment::default() });
    let frames: Vec<_> = (0..30).map(|number| vec![number / 2; 1 + 3 * usize::from(number / 2)]).collect();
    for frame in &frames {
        net.send(NEAR, frame);
        net.run(ms(60));
    }
    let heard: Vec<_> = frames.iter().map(|frame| net.expect(FAR, frame)).collect();
    assert!(heard.windows(2).all(|pair| pair[1].start > pair[0].end + ms(40)));
    net.expect_silence(FAR, secs(5));
}

#[test]
fn a_dead_site_holds_up_no_raw_frame_for_another() {
    let mut net = star(RAW);
    net.crash(3);
    for number in 0..10 {
        let sent = net.send(NEAR, &vec![number; 400]);
        assert!(net.expect(FAR, &vec![number; 400]).start < sent + ms(100));
    }
}

#[test]
fn a_raw_reply_may_be_its_request_or_begin_with_it() {
    let mut net = pair(RAW);
    for reply in ["SET 5", "SET 5", "SET 5 OK"].repeat(10) {
        net.exchange(NEAR, FAR, "SET 5", reply);
        net.run(ms(50));
    }
}

#[test]
fn raw_frames_do_not_go_round_between_adapters_with_an_echo() {
    for (keys, most) in [("echo = true", 1), ("", 10)] {
        // Without `echo = true`, a raw frame comes back a few times before the node can tell that it is an echo.
        let mut net =
            Network::start([centre(RAW), site(RAW)].map(|node| node.with(keys))).waiving(Promise::NeverTwiceOrStale);
        [NEAR, FAR].into_iter().for_each(|wire| net.wire(wire).echo = Echo::Heard);
        net.send(NEAR, "TOGGLE");
        assert!((1..=most).contains(&net.listen(FAR, secs(10)).len()), "{keys}");
        net.expect_silence(FAR, secs(10));
        let reported = [1, 2].map(|id| net.frames_dropped(id, FrameDrop::Echo));
        assert_eq!(reported != [0, 0], keys.is_empty());
    }
}

#[test]
fn an_outstation_that_only_reports_is_listed_and_its_master_is_not() {
    let mut net = pair(DNP3);
    net.observe(1);
    net.cross(FAR, NEAR, &report(2, "C0 F0 82 8000"));
    net.watch(secs(1));
    let status = net.status(1);
    let stations = status.stations.iter();
    assert_eq!(
        Vec::from_iter(stations.map(|it| (it.station.as_str(), it.last_answer_seconds.is_some()))),
        [("2", true)]
    );
}
