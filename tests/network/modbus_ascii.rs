//! What sets Modbus ASCII apart from RTU. The rules that all polled buses share are tested with `POLLED`.

use std::time::Duration;

use farbus::engine::FrameDrop;

use crate::sim::*;

const READ: &str = "02 03 0007 0001";
const VALUE: &str = "02 03 02 07D7";
const WRITE: &str = "02 06 0001 0005";

#[test]
fn either_end_may_be_rtu() {
    type Framing = (&'static str, fn(&str) -> Vec<u8>);
    let framings: [Framing; 2] = [(ASCII, ascii), (MODBUS, rtu)];
    for ((near, at_near), (far, at_far)) in framings.into_iter().zip(framings.into_iter().rev()) {
        let mut net = Network::start([centre(near), site(far)]);
        for (request, reply) in [(READ, VALUE), (WRITE, WRITE), ("02 42 01", "02 C2 01")] {
            net.send(NEAR, &at_near(request));
            net.expect(FAR, &at_far(request));
            net.send(FAR, &at_far(reply));
            net.expect(NEAR, &at_near(reply));
        }
    }
}

#[test]
fn a_character_has_seven_bits_and_a_parity_bit() {
    for (keys, bits) in [("", 10), ("data_bits = 8", 11)] {
        let mut net = Network::start([centre(ASCII), site(ASCII).with(format!("baud = 1000\n{keys}"))]);
        let heard = net.cross(NEAR, FAR, &ascii(READ));
        assert_eq!(heard.end - heard.start, ms(17 * bits));
    }
}

fn patient_pair() -> Network {
    Network::start([centre(ASCII).with("master_timeout = '30s'\nmaster_sends = 1"), site(ASCII)])
}

#[test]
fn a_frame_may_pause_for_a_second_after_each_character() {
    let mut net = patient_pair();
    net.trickle(NEAR, &ascii(READ), secs(1));
    net.expect(FAR, &ascii(READ));
    net.trickle(FAR, &ascii(VALUE), secs(1));
    net.expect(NEAR, &ascii(VALUE));
    net.expect_silence(FAR, Duration::ZERO);
}

#[test]
fn a_longer_pause_ends_it() {
    let mut net = patient_pair();
    net.send(NEAR, ":02030007");
    net.run(ms(1100));
    net.send(NEAR, "0001F3\r\n");
    net.expect_silence(FAR, secs(2));
    assert_eq!(net.frames_dropped(1, FrameDrop::Malformed), 2);
    net.exchange(NEAR, FAR, &ascii(READ), &ascii(VALUE));
}

#[test]
fn a_colon_from_noise_keeps_the_line_for_no_longer_than_a_pause() {
    let mut net = pair(ASCII);
    net.send(FAR, ":");
    assert!(net.exchange(NEAR, FAR, &ascii(READ), &ascii(VALUE)) < ms(1200));
}

#[test]
fn a_reply_may_equal_its_request() {
    let mut net = pair(ASCII);
    net.exchange(NEAR, FAR, &ascii(READ), &ascii(VALUE));
    for _ in 0..20 {
        net.exchange(NEAR, FAR, &ascii(WRITE), &ascii(WRITE));
    }
}

#[test]
fn an_echo_that_is_configured_is_not_the_reply_to_a_write() {
    let mut net = Network::start([centre(ASCII), site(ASCII)].map(|node| node.with("echo = true")));
    net.cross(NEAR, FAR, &ascii(WRITE));
    net.expect_silence(NEAR, ms(200));
    net.cross(FAR, NEAR, &ascii(WRITE));
    net.expect_silence(FAR, secs(2));
}

#[test]
fn read_only_passes_reads_and_diagnostics_that_read_and_refuses_the_rest() {
    let mut net = Network::start([centre(ASCII).with("read_only = true"), site(ASCII)]);
    net.exchange(NEAR, FAR, &ascii(READ), &ascii(VALUE));
    for diagnostic in ["02 08 0000 A537", "02 08 000B 0000"] {
        net.exchange(NEAR, FAR, &ascii(diagnostic), &ascii(diagnostic));
    }
    for (request, refusal) in [(WRITE, "02 86 01"), ("02 08 000A 0000", "02 88 01")] {
        net.send(NEAR, &ascii(request));
        net.expect(NEAR, &ascii(refusal));
    }
    net.expect_silence(FAR, secs(1));
}
