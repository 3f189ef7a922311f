//! Masters of DNP3 and IEC 101 that meet `read_only`, and must be able to go on.

use farbus::engine::FrameDrop;

use crate::sim::*;

const OPERATE: &str = "05 0C 01 17 01 00 03 01";
const CLOCK: &str = "67 01 0600 0200 000000 0000 1E 0C 01 06 1A";
const READ_FOR_CLOCK: &str = "66 01 0500 0200 000000";

/// One plant with `read_only` on the master's port, and one with it on the site's peer.
fn plants(protocol: &str, peer_keys: &str) -> [Network; 2] {
    let by_peer = node(2).udp().peer(1).with(peer_keys).with("read_only = true").port(FAR, protocol);
    [[centre(protocol).with("read_only = true"), site(protocol)], [centre(protocol), by_peer]].map(Network::start)
}

fn dnp3_plants() -> [Network; 2] {
    plants(DNP3, "stations = [0]")
}

fn kept_back(net: &Network) -> usize {
    net.frames_dropped(1, FrameDrop::ReadOnly) + net.frames_dropped(2, FrameDrop::PeerReadOnly)
}

fn from_master(control: u8, data: &str) -> Vec<u8> {
    dnp3(control, 2, 0, &hex(data))
}

fn from_outstation(control: u8, data: &str) -> Vec<u8> {
    dnp3(control, 0, 2, &hex(data))
}

#[track_caller]
fn expect_nothing(net: &mut Network) {
    net.expect_silence(FAR, secs(4));
    net.expect_silence(NEAR, ms(1));
}

#[test]
fn a_dnp3_request_is_refused_under_its_own_number_whether_or_not_its_master_is_listed() {
    for mut net in dnp3_plants().into_iter().chain(plants(DNP3, "")) {
        for (number, request) in ["15 3C0206", "02 5001 00 07 07 00", OPERATE, "0D"].into_iter().enumerate() {
            net.send(NEAR, &from_master(0xC4, &format!("C{number} C{} {request}", number + 5)));
            net.expect(NEAR, &from_outstation(0x44, &format!("C{number} C{} 81 0001", number + 5)));
        }
        expect_nothing(&mut net);
        assert_eq!(kept_back(&net), 4);
    }
}

#[test]
fn a_dnp3_request_that_expects_no_response_gets_none() {
    for mut net in dnp3_plants() {
        for function in ["06", "08", "0A", "0C", "21", "81"] {
            net.send(NEAR, &from_master(0xC4, &format!("C0 C1 {function}")));
        }
        for control in [0xC4, 0xF3] {
            net.send(NEAR, &dnp3(control, 0xFFFF, 0, &hex(&format!("C0 C1 {OPERATE}"))));
        }
        expect_nothing(&mut net);
        assert_eq!(kept_back(&net), 8);
    }
}

#[test]
fn every_dnp3_read_passes() {
    for mut net in dnp3_plants() {
        for data in ["7F C1 01 1E01", "00 17 01", "81 05", "C2 C2 17", "C3 C3 1C 4607"] {
            net.cross(NEAR, FAR, &from_master(0xC4, data));
        }
        // The last segment comes twice, as it does when its acknowledgement is lost.
        for (control, data) in [(0xC0, ""), (0xC9, ""), (0xF3, "44 C4 01"), (0xD3, "85 3C0106"), (0xD3, "85 3C0106")] {
            net.exchange(NEAR, FAR, &from_master(control, data), &from_outstation(0x00, ""));
        }
        expect_nothing(&mut net);
    }
}

#[test]
fn no_segment_of_a_write_passes_behind_a_read() {
    for mut net in dnp3_plants() {
        net.cross(NEAR, FAR, &from_master(0xC4, "40 C1 01"));
        net.send(NEAR, &from_master(0xC4, &format!("40 C2 {OPERATE}")));
        net.send(NEAR, &from_master(0xC4, "01 64"));
        expect_nothing(&mut net);
        net.send(NEAR, &from_master(0xC4, "82 00"));
        net.expect(NEAR, &from_outstation(0x44, "C0 C2 81 0001"));
        // These writes have lost their first segments.
        for (read, rest) in [("C3 C3 01", "84 64"), ("45 C4 01", "87 64")] {
            net.cross(NEAR, FAR, &from_master(0xC4, read));
            net.send(NEAR, &from_master(0xC4, rest));
            expect_nothing(&mut net);
        }
    }
}

#[test]
fn the_outstation_counts_confirmed_data_that_is_kept_back_and_its_ack_precedes_the_refusal() {
    for mut net in dnp3_plants() {
        let (first, last) = (from_master(0xF3, &format!("40 C7 {OPERATE}")), from_master(0xD3, "81 64"));
        let ack = from_outstation(0x00, "");
        net.send(NEAR, &first);
        net.expect(FAR, &from_master(0xF2, ""));
        net.cross(FAR, NEAR, &ack);
        for _ in 0..2 {
            expect_nothing(&mut net);
            net.send(NEAR, &last);
            net.expect(FAR, &from_master(0xD2, ""));
        }
        net.cross(FAR, NEAR, &ack);
        net.expect(NEAR, &from_outstation(0x44, "C0 C7 81 0001"));
        expect_nothing(&mut net);
    }
}

#[test]
fn a_refusal_waits_for_the_end_of_a_response_but_not_for_ever() {
    for mut net in dnp3_plants() {
        for end in [Some("81 0102"), None] {
            net.cross(FAR, NEAR, &from_outstation(0x44, "40 F0 82 0000"));
            net.send(NEAR, &from_master(0xC4, "C0 C1 15"));
            net.expect_silence(NEAR, secs(1));
            if let Some(end) = end {
                net.cross(FAR, NEAR, &from_outstation(0x44, end));
            }
            net.expect(NEAR, &from_outstation(0x44, "C0 C1 81 0001"));
        }
    }
}

#[test]
fn a_master_that_keeps_trying_to_clear_the_restart_bit_is_spared_it_for_a_minute() {
    for mut net in dnp3_plants() {
        let clear = |net: &mut Network| {
            net.send(NEAR, &from_master(0xC4, "C0 C1 02 5001 00 07 07 00"));
            net.expect(NEAR, &from_outstation(0x44, "C0 C1 81 0001"));
        };
        let report = |net: &mut Network, number: u8, given: &str, passed_on: &str| {
            net.send(FAR, &from_outstation(0x44, &format!("C{number} C2 81 {given} 00 1E01")));
            net.expect(NEAR, &from_outstation(0x44, &format!("C{number} C2 81 {passed_on} 00 1E01")));
        };
        clear(&mut net);
        report(&mut net, 0, "92", "92");
        clear(&mut net);
        report(&mut net, 1, "92", "12");
        net.run(secs(60));
        report(&mut net, 2, "92", "92");
        clear(&mut net);
        report(&mut net, 3, "92", "12");
        report(&mut net, 4, "12", "12");
        report(&mut net, 5, "92", "92");
    }
}

#[test]
fn the_answer_to_the_self_address_finds_a_master_that_no_list_has() {
    let centre = node(1).udp().peer(2).with("stations = [65532]").port(NEAR, DNP3);
    let mut net = Network::start([centre, node(2).udp().peer(1).port(FAR, DNP3)]);
    net.exchange(NEAR, FAR, &dnp3(0xC4, 0xFFFC, 0, &hex("C0 C1 01")), &from_outstation(0x44, "C0 C1 81 0000"));
}

#[test]
fn an_iec_101_station_acknowledges_a_read_in_place_of_a_command() {
    let commands = [
        ("73", CLOCK, READ_FOR_CLOCK),
        ("53", "2D 01 06 02 3412 81", "66 01 05 02 3412"),
        ("73", "65 01 06 02 0000 45", "66 01 05 02 0000"),
        ("53", "65 01 06 02 0000 85 05", "66 01 05 02 0000 85"),
        ("73", "6A 01 03 02 0000 1000", "66 01 05 02 0000"),
        ("53", "88 01 0600 0200 010000 FFFF", "66 01 0500 0200 010000"),
    ];
    for mut net in plants(IEC101, "") {
        for (control, command, read) in commands {
            // The master sends each again, as if the acknowledgement had been damaged.
            for _ in 0..2 {
                net.send(NEAR, &ft12(&format!("{control} 02 {command}")));
                net.expect(FAR, &ft12(&format!("{control} 02 {read}")));
                net.cross(FAR, NEAR, &ft12("20 02"));
            }
        }
        net.exchange(NEAR, FAR, &ft12("7A 02"), &ft12("08 02 01 01 03 02 0100 01"));
        assert_eq!(kept_back(&net), 2 * commands.len());
    }
}

#[test]
fn an_iec_101_command_is_not_acknowledged_for_a_silent_station() {
    for mut net in plants(IEC101, "") {
        net.send(NEAR, &ft12(&format!("53 02 {CLOCK}")));
        net.expect_silence(NEAR, secs(5));
        let heard = net.listen(FAR, ms(1));
        assert!(!heard.is_empty() && heard.iter().all(|frame| *frame == ft12(&format!("53 02 {READ_FOR_CLOCK}"))));
        net.exchange(NEAR, FAR, &ft12("40 02"), &vec![0xE5]);
        net.send(NEAR, &ft12(&format!("73 02 {CLOCK}")));
        net.expect(FAR, &ft12(&format!("73 02 {READ_FOR_CLOCK}")));
        net.cross(FAR, NEAR, &vec![0xE5]);
    }
}

#[test]
fn an_iec_101_request_without_a_frame_count_is_answered_by_the_node_or_not_at_all() {
    for mut net in plants(IEC101, "") {
        for (request, reply) in [("41 02", "00 02"), ("45 02", "0F 02")] {
            net.send(NEAR, &ft12(request));
            net.expect(NEAR, &ft12(reply));
        }
        net.send(NEAR, &ft12(&format!("44 FF {CLOCK}")));
        expect_nothing(&mut net);
    }
}

#[test]
fn every_iec_101_read_passes() {
    let reads = [
        "65 01 06 02 00 05",
        "65 01 0600 FFFF 000000 01",
        "68 01 06 02 0000 AA55",
        "6A 01 06 02 0000 1000",
        "7A 01 05 02 0000 0000 00 00",
    ];
    for mut net in plants(IEC101, "") {
        for (control, read) in ["73", "53"].iter().cycle().zip(reads) {
            net.exchange(NEAR, FAR, &ft12(&format!("{control} 02 {read}")), &vec![0xE5]);
        }
        net.cross(NEAR, FAR, &ft12("44 FF 64 01 06 FF 0000 14"));
    }
}

#[test]
fn a_lone_status_request_does_not_measure_the_master() {
    let keys = "master_timeout = '1s'\nmaster_sends = 3";
    for (request, sends) in [("49 03", None), ("7B 03", Some(1))] {
        let mut net = Network::start([centre(IEC101).with(keys), site(IEC101).with("repeats = 0")]);
        net.cross(NEAR, FAR, &ft12(request));
        net.run(secs(1));
        net.exchange(NEAR, FAR, &ft12("7B 02"), &vec![0xE5]);
        assert_eq!(net.snapshot(1).ports[0].master.map(|master| master.sends), sends);
    }
}
