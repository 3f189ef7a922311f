//! Raw and DNP3 streams at a line's full speed.

use std::time::Duration;

use farbus::engine::FrameDrop;
use farbus::sim::impairment::Impairment;

use crate::sim::*;

const LENGTH: Duration = secs(20);

/// `count` bytes that show any loss or reordering.
fn numbered(count: usize) -> Vec<u8> {
    (0_u32..).flat_map(|number| format!("{number:07} ").into_bytes()).take(count).collect()
}

/// Two nodes 150 ms of round trip apart, whose lines carry both directions at once.
fn full_duplex(protocol: &str, baud: u32) -> Network {
    let speed = format!("baud = {baud}");
    let mut net = Network::start([centre(protocol).with(&speed), site(protocol).with(&speed)]);
    net.delay(ms(75));
    [NEAR, FAR].into_iter().for_each(|wire| net.wire(wire).is_full_duplex = true);
    net
}

/// Each wire sends its frames back to back, and all of them must have crossed soon after the last.
fn keeps_up(mut net: Network, streams: &[(&str, &str, Vec<Vec<u8>>)], lag: Duration) {
    for (from, _, frames) in streams {
        frames.iter().for_each(|frame| _ = net.start_sending(from, frame));
    }
    net.run(LENGTH + lag);
    for (_, to, frames) in streams {
        let (heard, sent) = (net.listen(to, Duration::ZERO).concat(), frames.concat());
        assert!(heard == sent, "{} of {} bytes have reached {to}", heard.len(), sent.len());
    }
}

#[test]
fn raw_keeps_up_in_one_direction_and_in_both() {
    for (baud, lag) in [(9600, ms(2500)), (115_200, ms(900))] {
        let bytes = numbered(baud as usize / 10 * LENGTH.as_secs() as usize);
        let pieces: Vec<_> = bytes.chunks(1024).map(<[u8]>::to_vec).collect();
        let streams = [(NEAR, FAR, pieces.clone()), (FAR, NEAR, pieces)];
        keeps_up(full_duplex(RAW, baud), &streams[..1], lag);
        keeps_up(full_duplex(RAW, baud), &streams, lag);
    }
}

#[test]
fn dnp3_keeps_up_in_one_direction_and_in_both() {
    for (baud, data_len, lag) in
        [(9600, 247, ms(2500)), (9600, 20, ms(1500)), (115_200, 247, ms(1500)), (115_200, 100, ms(1500))]
    {
        let stream = |control, to, from, function| {
            let frame = |objects: &[u8]| dnp3(control, to, from, &[&[0xC0, 0xC0, function], objects].concat());
            let count = baud as usize / 10 * LENGTH.as_secs() as usize / frame(&vec![0; data_len]).len();
            numbered(count * data_len).chunks(data_len).map(frame).collect::<Vec<_>>()
        };
        let streams = [(NEAR, FAR, stream(0xC4, 2, 0, 0x02)), (FAR, NEAR, stream(0x44, 0, 2, 0x82))];
        keeps_up(full_duplex(DNP3, baud), &streams[..1], lag);
        keeps_up(full_duplex(DNP3, baud), &streams, lag);
    }
}

#[test]
fn dnp3_keeps_up_on_a_lossy_link() {
    let mut net = full_duplex(DNP3, 115_200);
    net.impair(Impairment { loss: 0.03, delay: ms(25), ..Impairment::default() });
    let frame = |objects: &[u8]| dnp3(0x44, 0, 2, &[b"\xC0\xC0\x82", objects].concat());
    let count = 11_520 * LENGTH.as_secs() as usize / 292;
    keeps_up(net, &[(FAR, NEAR, numbered(count * 247).chunks(247).map(frame).collect())], ms(1500));
}

#[test]
fn a_line_that_is_known_to_take_turns_is_never_talked_over() {
    let mut net = Network::start([centre(RAW), site(RAW).with("rs485 = 'kernel'")]);
    net.wire(NEAR).is_full_duplex = true;
    numbered(2500).chunks(1024).for_each(|piece| _ = net.start_sending(FAR, &piece.to_vec()));
    net.run(ms(1500));
    net.cross(NEAR, FAR, "stop");
    assert_eq!(net.wire(FAR).collisions, 0);
}

#[test]
fn a_long_dnp3_response_is_waited_for() {
    let mut net = pair(DNP3);
    for segment in 0..8 {
        let ends = if segment == 0 {
            0x40
        } else if segment == 7 {
            0x80
        } else {
            0
        };
        net.start_sending(FAR, &dnp3(0x44, 0, 2, &[&[ends | segment, 0xC0, 0x81][..], &[segment; 247]].concat()));
    }
    net.cross(NEAR, FAR, &dnp3(0xC4, 3, 0, b"\xC0\xC1\x01\x3C\x02\x06"));
    assert_eq!(net.wire(FAR).collisions, 0);
}

/// The checker knows raw frames by their bytes, and their life by their sending. These are cut elsewhere, and wait in TCP.
fn from_a_fast_sender(far: Layout) -> Network {
    let near = node(1).udp().peer(2).with("stations = ['*']").listener(NEAR, RAW);
    let mut net = Network::start([near, far]).waiving(Promise::NothingInvented);
    net.delay(ms(75));
    net
}

#[test]
fn a_raw_sender_that_outruns_the_far_line_is_slowed_and_loses_nothing() {
    let behind_a_server = node(2).udp().peer(1).dialler(FAR, RAW).with("remote_baud = 9600");
    for (far, count) in [(site(RAW), 400_000), (behind_a_server, 400_000), (site(RAW).with("baud = 1200"), 40_000)] {
        let (mut net, bytes) = (from_a_fast_sender(far), numbered(count));
        net.send(NEAR, &bytes);
        assert!(net.listen(FAR, secs(420)).concat() == bytes);
    }
}

#[test]
fn what_a_slowed_sender_has_sent_dies_with_the_link() {
    let mut net = from_a_fast_sender(site(RAW));
    net.send(NEAR, &numbered(400_000));
    net.run(secs(5));
    net.cut(1, 2);
    net.listen(FAR, secs(40));
    net.restore();
    net.expect_silence(FAR, secs(30));
    assert!(net.frames_dropped(1, FrameDrop::Expired) > 0);
    net.cross(NEAR, FAR, "again");
}

#[test]
fn a_stream_that_begins_while_the_link_is_down_lives_no_longer_than_any_frame() {
    let mut net = from_a_fast_sender(site(RAW));
    net.cut(1, 2);
    net.send(NEAR, &numbered(3000));
    net.run(secs(4));
    net.restore();
    net.expect_silence(FAR, secs(40));
}
