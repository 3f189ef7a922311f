//! Masters that send serial frames over TCP.

use farbus::config::Echo;
use farbus::engine::FrameDrop;
use farbus::sim::device::{Meter, Slave as Attached};
use farbus::wire::modbus::Unit;

use crate::sim::*;

const OTHER: &str = "other";
const RESENDS: &str = "master_timeout = '1s'\nmaster_sends = 3";
const READ: &[u8] = b"\xC0\xC1\x01\x3C\x02\x06";
const RESPONSE: &[u8] = b"\xC0\xC1\x81\0\0";

fn listening(protocol: &str, keys: &str) -> Layout {
    let stations = if protocol == RAW { "['*']" } else { "[2, 3]" };
    node(1).udp().peer(2).with(format!("stations = {stations}")).listener(NEAR, protocol).with(keys)
}

/// A listener with a client on [`NEAR`], and one at another host on [`OTHER`].
fn with_two_clients(protocol: &str, keys: &str) -> Network {
    let mut net = Network::start([listening(protocol, keys), site(protocol)]);
    net.add_stream_client(NEAR, OTHER, ip(201));
    net
}

fn each_polled_protocol() -> impl Iterator<Item = PolledProtocol> {
    POLLED.into_iter().filter(|protocol| protocol.name != BREAK)
}

#[test]
fn each_client_gets_its_own_answer() {
    for PolledProtocol { name, read, value, .. } in each_polled_protocol().filter(|it| it.name != IEC101) {
        let mut net = with_two_clients(name, "");
        net.send(NEAR, &read(2));
        net.send(OTHER, &read(3));
        for (station, client) in [(2, NEAR), (3, OTHER)] {
            net.expect(FAR, &read(station));
            net.cross(FAR, client, &value(station, station.into()));
        }
        net.expect_silence(NEAR, secs(1));
    }
}

#[test]
fn a_frame_is_cut_by_its_length_however_its_segments_come() {
    for PolledProtocol { name, read, .. } in each_polled_protocol() {
        let mut net = with_two_clients(name, "");
        net.trickle(NEAR, &read(2), ms(700));
        net.expect(FAR, &read(2));
    }
}

#[test]
fn bytes_that_are_not_the_protocol_are_counted_and_hold_up_nobody() {
    for PolledProtocol { name, read, value, .. } in each_polled_protocol() {
        let mut net = with_two_clients(name, "");
        net.send(OTHER, "GET / HTTP/1.1\r\nHost: scada\r\n\r\nRP\r\n:01\r\n");
        assert!(net.exchange(NEAR, FAR, &read(2), &value(2, 7)) < ms(120), "{name}");
        net.run(secs(3));
        let is_junk = |event: &_| match event {
            farbus::engine::PortEvent::Dropped { reason, .. } => reason.is_damage(),
            _ => false,
        };
        assert!(net.port_events(1, is_junk) > 0, "{name}");
        assert_eq!(net.socket(NEAR).state, SocketState::Open);
    }
}

#[test]
fn a_frame_behind_noise_is_taken_at_once_even_if_the_noise_goes_on() {
    for PolledProtocol { name, write, ack, .. } in each_polled_protocol() {
        for noise in [&[0xB5][..], &[0xFE, 0xF8], &[0x5A, 0xB5, 0x02]] {
            let mut net = with_two_clients(name, "");
            net.add_noise(NEAR, noise, ms(90), secs(2));
            for value in 1..4 {
                net.run(ms(20));
                let sent = net.send(NEAR, &write(2, value));
                assert!(net.expect(FAR, &write(2, value)).start < sent + ms(20), "{name} behind {noise:02X?}");
                net.send(FAR, &ack(2, value));
                net.run(ms(400));
            }
        }
    }
}

#[test]
fn a_dnp3_frame_may_come_in_segments_after_damage_that_silence_has_ended() {
    let mut net = with_two_clients(DNP3, "");
    net.send(NEAR, "no frame");
    net.run(secs(3));
    net.trickle(NEAR, &dnp3(0xC4, 2, 1, READ), ms(1));
    net.expect(FAR, &dnp3(0xC4, 2, 1, READ));
}

#[test]
fn a_frame_in_the_data_of_another_is_not_taken_when_a_segment_ends_with_it() {
    let mut net = with_two_clients(MODBUS, "");
    let inner = net.bytes(NEAR, &rtu("03 06 0001 0005"));
    let outer = rtu(&format!("02 10 0000 0004 08 {}", hex::encode(inner)));
    net.trickle(NEAR, &outer, ms(100));
    net.expect(FAR, &outer);
}

#[test]
fn a_write_that_is_resent_on_a_new_connection_runs_once_and_is_answered() {
    for PolledProtocol { name, write, ack, .. } in each_polled_protocol() {
        let mut net = with_two_clients(name, RESENDS);
        net.send(NEAR, &write(2, 5));
        net.expect(FAR, &write(2, 5));
        net.hold(2);
        net.send(FAR, &ack(2, 5));
        net.run(ms(900));
        net.hang_up(NEAR);
        net.release(2);
        net.run(ms(100));
        net.send(NEAR, &write(2, 5));
        net.expect(NEAR, &ack(2, 5));
        net.expect_silence(FAR, secs(3));
    }
}

#[test]
fn a_read_whose_last_send_has_waited_in_a_stall_on_a_new_connection_dies_with_its_master() {
    for PolledProtocol { name, read, .. } in each_polled_protocol() {
        let mut net = with_two_clients(name, "master_timeout = '1s'\nmaster_sends = 2");
        net.hold(1);
        net.send(NEAR, &read(2));
        net.run(ms(800));
        net.stall(1, ms(200), |net| {
            net.hang_up(NEAR);
            net.send(NEAR, &read(2));
            net.run(ms(1200));
        });
        net.release(1);
        net.expect_silence(FAR, secs(2));
    }
}

#[test]
fn a_write_that_was_refused_at_first_dies_with_its_series_on_any_connection() {
    for PolledProtocol { name, write, .. } in each_polled_protocol() {
        for hangs_up in [false, true] {
            let mut net = with_two_clients(name, RESENDS);
            net.unplug(FAR);
            net.run(secs(2));
            for send in 1..=3 {
                net.send(NEAR, &write(2, 5));
                net.run(ms(900));
                if send == 2 {
                    net.hold(1);
                }
                if hangs_up {
                    net.hang_up(NEAR);
                }
                net.run(ms(100));
            }
            net.plug_in(FAR);
            net.run(ms(1200));
            net.release(1);
            net.expect_silence(FAR, secs(3));
        }
    }
}

#[test]
fn a_resend_is_known_while_the_old_connection_still_seems_open() {
    // The checker takes each wire for a master of its own.
    let mut net = with_two_clients(MODBUS, RESENDS).waiving(Promise::NoWrongAnswer);
    let write = rtu("02 06 0001 0005");
    net.add_stream_client(NEAR, "again", ip(200));
    net.hold(1);
    net.send(NEAR, &write);
    net.run(secs(1));
    net.send("again", &write);
    net.release(1);
    net.expect(FAR, &write);
    net.cross(FAR, "again", &write);
    net.expect_silence(FAR, secs(3));
    net.expect_silence(NEAR, ms(1));
}

#[test]
fn a_stored_acknowledgement_is_not_given_after_another_clients_write() {
    let mut net = with_two_clients(MODBUS, RESENDS);
    let (on, off) = (rtu("02 05 0001 FF00"), rtu("02 05 0001 0000"));
    net.cross(NEAR, FAR, &on);
    net.hang_up(NEAR);
    net.send(FAR, &on);
    net.exchange(OTHER, FAR, &off, &off);
    net.run(ms(800));
    net.send(NEAR, &on);
    net.expect_silence(NEAR, secs(1));
    net.expect_silence(FAR, secs(1));
}

#[test]
fn nor_is_it_given_to_a_resend_on_the_same_connection() {
    let mut net = with_two_clients(MODBUS, RESENDS);
    let (on, off) = (rtu("02 05 0001 FF00"), rtu("02 05 0001 0000"));
    net.cross(NEAR, FAR, &on);
    net.send(NEAR, &net.damaged(NEAR, &on));
    net.run(ms(250));
    net.send(FAR, &on);
    net.exchange(OTHER, FAR, &off, &off);
    net.run(ms(600));
    net.send(NEAR, &on);
    net.expect_silence(NEAR, secs(1));
    net.expect_silence(FAR, secs(1));
}

#[test]
fn the_same_bytes_are_a_new_write_once_their_host_has_sent_another() {
    let mut net = with_two_clients(MODBUS, RESENDS);
    let (on, off) = (rtu("02 05 0001 FF00"), rtu("02 05 0001 0000"));
    net.cross(NEAR, FAR, &on);
    net.hang_up(NEAR);
    net.send(FAR, &on);
    for write in [&off, &on] {
        net.exchange(NEAR, FAR, write, write);
        net.hang_up(NEAR);
    }
}

#[test]
fn a_write_dies_with_a_client_that_is_not_known_to_resend() {
    for keys in ["", "master_timeout = '5s'\nmaster_sends = 1"] {
        let mut net = with_two_clients(DATA, keys);
        net.cut(1, 2);
        net.send(NEAR, &write(2, 1));
        net.run(ms(200));
        net.hang_up(NEAR);
        net.restore();
        net.expect_silence(FAR, secs(15));
    }
}

#[test]
fn a_clients_next_request_takes_back_its_last_one_at_the_site() {
    let mut net = with_two_clients(DATA, "");
    net.cross(OTHER, FAR, &read(3, 1));
    net.send(NEAR, &write(2, 1));
    net.run(ms(50));
    net.mute(1);
    net.send(NEAR, &read(2, 1));
    net.restore();
    net.run(ms(220));
    net.cross(FAR, OTHER, &value(1));
    net.expect(FAR, &read(2, 1));
}

#[test]
fn a_client_may_repeat_a_write_the_moment_it_is_answered() {
    let mut net = with_two_clients(MODBUS, "");
    let write = rtu("02 06 0001 0005");
    (0..3).for_each(|_| _ = net.exchange(NEAR, FAR, &write, &write));
}

#[test]
fn a_client_with_an_echo_runs_no_write_twice() {
    let mut net = with_two_clients(MODBUS, "echo = true");
    net.wire(NEAR).echo = Echo::Heard;
    let write = rtu("02 06 0001 0005");
    net.exchange(NEAR, FAR, &write, &write);
    net.expect_silence(FAR, secs(2));
}

#[test]
fn an_iec101_port_has_one_master_and_a_silent_connection_displaces_nobody() {
    let mut net = with_two_clients(IEC101, "");
    let (poll, nothing) = (ft12("7B 02"), vec![0xE5]);
    net.exchange(NEAR, FAR, &poll, &nothing);
    net.dial(OTHER);
    net.exchange(NEAR, FAR, &ft12("5B 02"), &nothing);
    net.exchange(OTHER, FAR, &poll, &nothing);
    assert_eq!(net.socket(NEAR).state, SocketState::Closed);
}

#[test]
fn read_only_and_the_cache_hold_for_clients() {
    let mut net = with_two_clients(DATA, "read_only = true\ncache = '10s'");
    net.add_pcds(FAR, [2]);
    net.send(OTHER, &write(2, 1));
    net.expect(OTHER, &NAK);
    net.poll_all(NEAR, Master { pause: ms(200), ..Master::new([2], Work::Scan(&[100], 0), 30) });
    assert!(net.hits(1) > 15, "{} hits", net.hits(1));
    assert_eq!(net.writes(FAR), 0);
}

#[test]
fn a_reload_cuts_off_a_client_that_is_no_longer_allowed() {
    for protocol in [MODBUS, DNP3, RAW] {
        let mut net = with_two_clients(protocol, "");
        net.dial(OTHER);
        net.reload(&listening(protocol, &format!("allow = ['{}']", ip(200))));
        assert_eq!(net.socket(OTHER).state, SocketState::Closed);
        net.dial(NEAR);
        net.dial(OTHER);
        assert_eq!([NEAR, OTHER].map(|wire| net.socket(wire).state), [SocketState::Open, SocketState::Closed]);
    }
}

#[test]
fn more_clients_than_lanes_are_all_answered_and_the_longest_silent_makes_room() {
    let mut net = with_two_clients(MODBUS, "master_timeout = '20s'\nmaster_sends = 1");
    net.attach(FAR, Attached::new(Meter::new(Unit(2))));
    let clients: Vec<_> = (0..1025).map(|number| format!("client {number}")).collect();
    for client in &clients[..1024] {
        net.add_stream_client(NEAR, client, ip(202));
        net.dial(client);
        net.run(ms(1));
    }
    for (number, client) in clients[..300].iter().enumerate() {
        net.send(client, &rtu(&format!("02 03 {number:04X} 0001")));
    }
    for (number, client) in clients[..300].iter().enumerate() {
        net.expect(client, &rtu(&format!("02 03 02 {:04X}", 2000 + number)));
    }
    net.add_stream_client(NEAR, &clients[1024], ip(202));
    net.dial(&clients[1024]);
    let closed: Vec<_> = (0..1025).filter(|&at| net.socket(&clients[at]).state == SocketState::Closed).collect();
    assert_eq!((closed, net.frames_dropped(1, FrameDrop::TooManyClients)), (vec![300], 1));
}

#[test]
fn a_dnp3_frame_finds_the_connection_that_has_used_its_addresses() {
    let mut net = Network::start([listening(DNP3, ""), node(2).udp().peer(1).with("stations = [1]").port(FAR, DNP3)]);
    net.add_stream_client(NEAR, OTHER, ip(200));
    net.add_stream_client(NEAR, "silent", ip(201));
    net.send(FAR, &dnp3(0x44, 1, 2, RESPONSE));
    net.run(ms(100));
    assert_eq!(net.frames_dropped(1, FrameDrop::NoClient), 1);

    net.dial("silent");
    net.cross(FAR, "silent", &dnp3(0x44, 1, 2, RESPONSE));
    for (station, client) in [(2, NEAR), (3, OTHER)] {
        net.exchange(client, FAR, &dnp3(0xC4, station, 1, READ), &dnp3(0x44, 1, station, RESPONSE));
    }
    net.cross(FAR, NEAR, &dnp3(0x44, 1, 2, RESPONSE));
    net.hang_up(NEAR);
    net.cross(FAR, OTHER, &dnp3(0x44, 1, 2, RESPONSE));
    net.expect_silence("silent", secs(1));
}

#[test]
fn the_newest_connection_has_a_dcn_or_raw_port() {
    for (protocol, command, answer) in [(DCN, "/0002:ECHO,1:XX\r", "/0200:1:XX\r"), (RAW, "ask", "answer")] {
        let mut net = with_two_clients(protocol, "");
        net.exchange(NEAR, FAR, command, answer);
        net.dial(OTHER);
        assert_eq!(net.socket(NEAR).state, SocketState::Closed);
        net.cross(FAR, OTHER, answer);
    }
}

#[test]
fn raw_bytes_cross_although_their_sender_hangs_up_at_once() {
    let mut net = with_two_clients(RAW, "");
    net.send(NEAR, "reset");
    net.hang_up(NEAR);
    net.expect(FAR, "reset");
}

#[test]
fn one_node_joins_a_listener_to_a_line_with_no_list_of_stations() {
    let exchanges: [(_, Vec<u8>, Vec<u8>); 4] = [
        (MODBUS, rtu("02 03 0000 0001"), rtu("02 03 02 0007")),
        (DNP3, dnp3(0xC4, 2, 1, READ), dnp3(0x44, 1, 2, RESPONSE)),
        (DCN, b"/0002:ECHO,1:XX\r".into(), b"/0200:1:XX\r".into()),
        (RAW, b"ask".into(), b"answer".into()),
    ];
    for (protocol, request, reply) in exchanges {
        for gateway in [
            node(1).listener(NEAR, protocol).port(FAR, protocol),
            node(1).dialler(FAR, protocol).listener(NEAR, protocol),
        ] {
            let mut net = Network::start([gateway]);
            net.exchange(NEAR, FAR, &request, &reply);
            if protocol != MODBUS {
                net.run(secs(100));
                net.cross(FAR, NEAR, &reply);
            }
        }
    }
}

#[test]
fn a_tool_on_a_listener_shares_the_outstations_with_a_master_at_the_centre() {
    let site = node(2).udp().peer(1).with("stations = [1]").listener("tool", DNP3).port(FAR, DNP3);
    let mut net = Network::start([centre(DNP3), site]);
    for (wire, master) in [("tool", 7), (NEAR, 1), ("tool", 7)] {
        net.exchange(wire, FAR, &dnp3(0xC4, 2, master, READ), &dnp3(0x44, master, 2, RESPONSE));
    }
    net.expect_silence(NEAR, secs(1));
}

#[test]
fn a_request_whose_first_byte_completes_old_noise_gets_no_earlier_reply() {
    let mut net = Network::start([listening(MODBUS, ""), site(MODBUS)]);
    net.cross(NEAR, FAR, &rtu("02 03 0001 0001"));
    net.send(NEAR, &vec![0xB5; 2]);
    net.send(FAR, &rtu("02 03 02 0001"));
    for _ in 0..2 {
        net.run(ms(200));
        net.send(NEAR, &vec![0xB5]);
    }
    net.run(ms(200));
    net.send(NEAR, &rtu("02 03 0002 0001"));
    net.expect_silence(NEAR, ms(200));
}
