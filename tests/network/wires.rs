//! Wires with echo and noise, in every protocol.

use std::time::Duration;

use farbus::config::Echo;
use farbus::engine::FrameDrop;

use crate::sim::*;

fn echoing(protocol: &str) -> Network {
    let mut net = pair(protocol);
    net.wire(NEAR).echo = Echo::Heard;
    net.wire(FAR).echo = Echo::Heard;
    net
}

#[test]
fn an_echo_that_has_waited_in_a_stall_is_still_an_echo() {
    for protocol in [DATA, BREAK] {
        let mut net = echoing(protocol);
        net.add_pcds(FAR, [2]);
        net.send(NEAR, &write(2, 1));
        while net.is_quiet(FAR) {
            net.run(ms(1));
        }
        net.stall(2, secs(2), |_| {});
        net.run(secs(1));
        assert_eq!((net.writes(FAR), net.frames_dropped(2, FrameDrop::Echo)), (1, 1), "{protocol}");
    }
}

#[test]
fn an_echo_that_is_not_configured_is_reported_and_sends_no_broadcast_round() {
    for protocol in [DATA, BREAK] {
        let mut net = echoing(protocol);
        net.add_pcds(FAR, [2]);
        net.send(NEAR, &write(EVERYONE, 1));
        net.expect_silence(NEAR, secs(4));
        assert_eq!((net.writes(FAR), net.frames_dropped(2, FrameDrop::Echo)), (1, 1));
        assert_eq!(net.poll_all(NEAR, Master::new([2], Work::Writes, 50)).good + 1, net.writes(FAR));
    }
    let mut net = echoing(DCN);
    net.cross(NEAR, FAR, "//RY1,T\r");
    net.expect_silence(NEAR, secs(4));
    net.expect_silence(FAR, ms(0));
    assert_eq!(net.frames_dropped(2, FrameDrop::Echo), 1);
}

#[test]
fn an_echo_is_taken_for_no_request_and_no_reply() {
    for bus in POLLED {
        let mut net = echoing(bus.name);
        for number in 0..3 {
            net.exchange(NEAR, FAR, &(bus.read)(2), &(bus.value)(2, number));
            net.run(ms(50));
            net.exchange(NEAR, FAR, &(bus.write)(2, number), &(bus.ack)(2, number));
            net.run(ms(50));
        }
        net.expect_silence(NEAR, secs(2));
        net.expect_silence(FAR, ms(0));
    }
}

#[test]
fn an_echo_that_a_reload_cuts_is_taken_for_no_request() {
    let mut net = Network::start([centre(BREAK), site(BREAK)]);
    net.wire(NEAR).echo = Echo::Heard;
    net.cross(NEAR, FAR, &read(2, 100));
    // Without its first byte, this reads as command EE to station 2.
    net.send(FAR, &value(0x0002_EE01));
    net.wait(secs(1), |net| !net.is_quiet(NEAR));
    net.run(ms(2));
    net.reload(&centre(BREAK).with("low_latency = false"));
    net.expect_silence(FAR, secs(2));
}

#[test]
fn an_echo_that_an_unplugged_adapter_cuts_spoils_no_later_reply() {
    let mut net = echoing(BREAK);
    net.add_pcds(FAR, [2]);
    net.poll_all(NEAR, Master::new([2], Work::Writes, 3));
    net.send(NEAR, &read(2, 100));
    net.wait(secs(1), |net| !net.is_quiet(FAR));
    net.run(ms(7));
    net.unplug(FAR);
    net.run(ms(300));
    net.plug_in(FAR);
    net.poll_all(NEAR, Master { sends: 1, ..Master::new([2], Work::Writes, 3) });
}

#[test]
fn the_echo_of_a_reply_runs_no_write_again_though_no_read_has_shown_that_echo() {
    for bus in POLLED {
        let mut net = pair(bus.name);
        net.wire(NEAR).echo = Echo::Heard;
        for number in 0..3 {
            net.exchange(NEAR, FAR, &(bus.write)(2, number), &(bus.ack)(2, number));
            net.expect_silence(FAR, secs(2));
            net.reopen(NEAR);
            net.run(secs(1));
        }
    }
    let mut net = pair(MODBUS);
    net.wire(NEAR).echo = Echo::Heard;
    net.exchange(NEAR, FAR, &rtu("02 42 010203"), &rtu("02 42 0908"));
    net.expect_silence(FAR, secs(2));
    assert_eq!(net.frames_dropped(1, FrameDrop::Echo), 1);
}

#[test]
fn a_modbus_write_may_be_made_again_after_a_pause_and_at_once_where_no_echo_can_be() {
    let (mut net, write) = (pair(MODBUS), rtu("02 06 0000 0001"));
    for _ in 0..3 {
        net.exchange(NEAR, FAR, &write, &write);
        net.run(ms(50));
    }
    net.exchange(NEAR, FAR, &rtu("02 03 0000 0001"), &rtu("02 03 02 0001"));
    for _ in 0..3 {
        net.exchange(NEAR, FAR, &write, &write);
    }
    assert_eq!(net.frames_dropped(1, FrameDrop::Echo), 0);
}

/// Puts `strays` on the wire every 25 ms for `time`, and returns in the pause after the last.
fn hiss(net: &mut Network, wire: &str, strays: &[u8], time: Duration) {
    net.run(ms(6));
    net.add_noise(wire, strays, ms(25), time);
    net.run(time - ms(19));
}

#[test]
fn a_write_in_steady_noise_runs_once_and_never_after_its_master_gave_up() {
    for (bus, strays) in POLLED.into_iter().flat_map(|bus| [&[0x00][..], &[0xFF], &[0xFE, 0xF8]].map(|it| (bus, it))) {
        for (sends, lead_in) in [(1, ms(25)), (1, ms(200)), (3, ms(25)), (3, ms(200))] {
            let keys = format!("master_timeout = '500ms'\nmaster_sends = {sends}");
            let mut net = Network::start([centre(bus.name).with(keys), site(bus.name).with("repeats = 0")]);
            hiss(&mut net, NEAR, strays, lead_in);
            for _ in 0..sends {
                net.send(NEAR, &(bus.write)(2, 1));
                hiss(&mut net, NEAR, strays, ms(500));
            }
            let case = format!("{}, {strays:02X?}, {sends} sends, {lead_in:?}", bus.name);
            assert!(net.listen(FAR, ms(0)).len() <= 1, "{case}");
            hiss(&mut net, NEAR, strays, secs(4));
            assert_eq!(net.listen(FAR, secs(3)).len(), 0, "{case}");
        }
    }
}

#[test]
fn a_frame_that_shows_only_when_the_noise_ends_is_not_carried() {
    let mut net = pair(MODBUS);
    net.send(NEAR, &[hex("5A 13 77 21 09"), net.bytes(NEAR, &rtu("00 06 0000 0001"))].concat());
    hiss(&mut net, NEAR, &[0xFF], secs(3));
    net.expect_silence(FAR, secs(3));
    assert!(net.frames_dropped(1, FrameDrop::Noise) > 0);
}

#[test]
fn a_reply_is_found_in_steady_noise_also_where_the_wire_has_a_master_of_its_own() {
    for (bus, has_master) in POLLED.into_iter().flat_map(|bus| [(bus, false), (bus, true)]) {
        let mut net = Network::start([centre(bus.name), site(bus.name).with("baud = 38400")]);
        if has_master {
            net.send(FAR, &(bus.read)(9));
            net.run(secs(1));
        }
        for number in 1..10 {
            net.send(NEAR, &(bus.read)(2));
            net.expect(FAR, &(bus.read)(2));
            hiss(&mut net, FAR, &[0xFE, 0xF8], ms(250));
            net.send(FAR, &(bus.value)(2, number));
            hiss(&mut net, FAR, &[0xFE, 0xF8], ms(100));
            assert_eq!(net.listen(NEAR, ms(0)), [net.bytes(NEAR, &(bus.value)(2, number))], "{}", bus.name);
            net.run(secs(1));
        }
    }
}

#[test]
fn a_master_on_a_wire_with_steady_noise_gets_its_answers() {
    for bus in POLLED {
        let keys = "baud = 38400\nmaster_timeout = '700ms'\nmaster_sends = 1";
        let mut net = Network::start([centre(bus.name).with(keys), site(bus.name)]);
        for number in 1..10 {
            hiss(&mut net, NEAR, &[0xFE, 0xF8], ms(100));
            net.send(NEAR, &(bus.read)(2));
            hiss(&mut net, NEAR, &[0xFE, 0xF8], ms(100));
            net.expect(FAR, &(bus.read)(2));
            net.start_sending(FAR, &(bus.value)(2, number));
            hiss(&mut net, NEAR, &[0xFE, 0xF8], ms(300));
            assert_eq!(net.listen(NEAR, ms(0)), [net.bytes(NEAR, &(bus.value)(2, number))], "{}", bus.name);
        }
    }
}

#[test]
fn a_request_is_sent_into_the_pause_between_two_bursts_of_periodic_noise() {
    for protocol in [DATA, BREAK, MODBUS, IEC101] {
        let bus = POLLED.into_iter().find(|bus| bus.name == protocol).unwrap();
        for phase in 0..20 {
            let mut net = Network::start([centre(protocol), site(protocol).with("baud = 38400")]);
            net.add_noise(FAR, &[0xFE, 0xF8], ms(20), secs(1));
            net.run(ms(7) * 3 * phase);
            net.cross(NEAR, FAR, &(bus.read)(2));
            assert_eq!(net.wire(FAR).collisions, 0, "{protocol}, {phase}");
        }
    }
}

#[test]
fn a_byte_of_noise_is_no_acknowledgement_and_a_zero_shifts_no_value() {
    let net = pair(BREAK);
    let shiftable = (1..).map(value).find(|reply| net.bytes(FAR, reply).ends_with(&[0])).unwrap();
    let cases: [(_, &dyn Frame, &[u8], &dyn Frame); 3] = [
        (BREAK, &write(2, 1), &[0xFE, 0xF8], &ACK),
        (IEC101, &ft12("43 02 2D 01"), &[0xFE, 0xF8], &vec![0xE5]),
        (BREAK, &read(2, 1), &[0x00], &shiftable),
    ];
    for (protocol, request, strays, reply) in cases {
        let mut net = pair(protocol);
        net.cross(NEAR, FAR, request);
        hiss(&mut net, FAR, strays, ms(100));
        net.send(FAR, reply);
        hiss(&mut net, FAR, strays, secs(1));
        net.expect_silence(NEAR, secs(1));
    }
}

#[test]
fn a_write_is_not_repeated_after_noise_that_may_have_been_its_one_byte_acknowledgement() {
    for (protocol, request) in [(BREAK, &write(2, 1) as &dyn Frame), (IEC101, &ft12("43 02 2D 01"))] {
        let mut net = pair(protocol);
        net.cross(NEAR, FAR, request);
        net.add_noise(FAR, &[0xAA], secs(1), secs(1));
        net.expect_silence(FAR, secs(5));
    }
}

#[test]
fn bursts_of_noise_do_not_block_a_wire_that_has_a_master_of_its_own() {
    for (bus, len) in POLLED.into_iter().flat_map(|bus| [3, 9].map(|len| (bus, len))) {
        let mut net = Network::start([centre(bus.name), site(bus.name).with("baud = 38400")]);
        net.send(FAR, &(bus.read)(9));
        net.add_noise(FAR, &vec![0xF8; len], ms(300), secs(30));
        net.run(secs(3));
        for number in 0..4 {
            let waited = net.exchange(NEAR, FAR, &(bus.read)(2), &(bus.value)(2, number));
            assert!(waited < ms(300), "{}, {len} bytes: {waited:?}", bus.name);
        }
    }
}

#[test]
fn an_echo_with_noise_ahead_of_it_is_still_no_new_frame() {
    for (protocol, frame) in [(DATA, &write(EVERYONE, 1) as &dyn Frame), (DCN, &String::from("//RY1,T\r"))] {
        let mut net = pair(protocol);
        let sent = net.cross(NEAR, FAR, frame);
        net.send(FAR, &[vec![0x5A, 0x13], sent.bytes].concat());
        net.expect_silence(NEAR, secs(2));
    }
}

#[test]
fn stray_bytes_that_never_pause_keep_no_command_off_the_wire() {
    for strays in [&[0xFE, 0xF8][..], &[0xB5], &[0x00], b"R", b"RP", b"/", b"A", b"\r"] {
        for protocol in [DATA, BREAK, RAILBUS, MODBUS, IEC101, DCN, RAW] {
            let command: Box<dyn Frame> = match POLLED.iter().find(|bus| bus.name == protocol) {
                Some(bus) => (bus.read)(2),
                None => Box::new(String::from("/0002:PING:XX\r")),
            };
            let mut net = Network::start([centre(protocol), site(protocol)].map(|node| node.with("baud = 115200")));
            net.add_noise(FAR, strays, ms(25), secs(30));
            net.run(secs(1));
            let sent = net.send(NEAR, &command);
            let waited = net.expect(FAR, &command).start - sent;
            assert!(waited < ms(1500), "{protocol}, {strays:02X?}: {waited:?}");
        }
    }
}

#[test]
fn a_noisy_bus_is_polled_and_its_noise_is_named() {
    let mut net = pair(DATA);
    net.add_pcds(FAR, [2]);
    net.add_noise(FAR, &[0xFE, 0xF8], ms(173), secs(300));
    let score = net.poll(NEAR, Master::new([2], Work::Reads(1), 50).patient());
    assert!(score.good > 40, "{score:?}");

    net.add_noise(FAR, &[0xFE, 0xF8], ms(25), secs(60));
    net.poll(NEAR, Master::new([2], Work::Reads(1), 5));
    assert!(net.frames_dropped(2, FrameDrop::Noise) > 0);
}

#[test]
fn a_railbus_sync_between_two_writes_runs_between_them() {
    let mut net = pair(RAILBUS);
    let packets = ["RP02W000000001000", "RP02S0000", "RP02W000000001000"];
    net.hold(1);
    for packet in packets {
        net.send(NEAR, packet);
        net.run(ms(100));
    }
    net.release(1);
    assert_eq!(net.listen(FAR, secs(3)), packets.map(str::as_bytes));
}

#[test]
fn dcn_commands_to_devices_that_never_answer_do_not_wait_out_the_timeout() {
    let mut net = Network::start([centre(DCN), site(DCN).with("timeout = '1s'")]);
    let commands: Vec<_> =
        (0..40).map(|count| format!("/000{}:RY{count},0:XX\r", 2 + count % 2).into_bytes()).collect();
    for command in &commands {
        net.send(NEAR, command);
        net.run(ms(50));
    }
    assert_eq!(net.listen(FAR, secs(1)), commands);
}

#[test]
fn a_stream_of_dcn_reports_keeps_no_command_off_the_wire() {
    for report in ["/0200:UPDATE,GPIO1,01000000:XX\r", "/0200:UPDATE:XX\r\n", "12.5 V\r\n"] {
        let mut net = pair(DCN);
        net.cross(NEAR, FAR, "/0002:STREAM:XX\r");
        net.send(FAR, report);
        net.send(NEAR, "/0002:STOP:XX\r");
        let mut heard = Vec::new();
        for _ in 0..40 {
            net.wait(secs(1), |net| net.is_quiet(FAR));
            net.send(FAR, report);
            heard.extend(net.listen(FAR, ms(25)));
        }
        assert_eq!(heard, [b"/0002:STOP:XX\r"], "{report}");
    }
}
