//! S-Bus frames as real adapters deliver them.

use farbus::engine::{FrameDrop, Lead};
use farbus::wire::sbus::{NakCode, Reply};

use crate::sim::*;

#[test]
fn every_kind_of_reply_crosses_between_any_two_modes() {
    for (near, far) in [(DATA, DATA), (DATA, BREAK), (BREAK, DATA), (BREAK, BREAK)] {
        let mut net = Network::start([centre(near), site(far).with("baud = 38400")]);
        net.exchange(NEAR, FAR, &read_many(2, 0xB5C5, 2), &values(&[0xB5C5_C500, 0]));
        net.exchange(NEAR, FAR, &write(3, 0xB5), &ACK);
        net.exchange(NEAR, FAR, &write(3, 1), &NAK);
        net.exchange(NEAR, FAR, &read(2, 1), &NAK);
    }
}

#[test]
fn a_nak_keeps_its_code_in_data_mode() {
    pair(DATA).exchange(NEAR, FAR, &read(2, 1), &Reply::Nak(NakCode(4)));
}

#[test]
fn only_a_break_mode_command_has_a_break_before_it() {
    let mut net = pair(BREAK);
    assert_eq!(net.cross(NEAR, FAR, &read(2, 1)).lead, Lead::Break);
    assert_eq!(net.cross(FAR, NEAR, &value(7)).lead, Lead::Nothing);
    assert_eq!(pair(DATA).cross(NEAR, FAR, &read(2, 1)).lead, Lead::Nothing);
}

#[test]
fn a_break_may_come_as_a_zero_a_mark_or_not_at_all() {
    for (seen, marks) in [(BreakSeen::AsZero, false), (BreakSeen::AsMark, true), (BreakSeen::NotAtAll, false)] {
        let mut net = Network::start([centre(BREAK).with(format!("break_marks = {marks}")), site(BREAK)]);
        net.wire(NEAR).break_seen = seen;
        net.add_pcds(FAR, [2, 3]);
        net.poll_all(NEAR, Master::new([2, 3], Work::Mixed, 200));
    }
}

#[test]
fn break_mode_data_may_look_like_an_ack_a_nak_or_an_early_crc() {
    let mut net = pair(BREAK);
    net.exchange(NEAR, FAR, &read(2, 1), &value(0x0600_0001));
    net.exchange(NEAR, FAR, &read(2, 2), &value(0x1500_0001));
    net.exchange(NEAR, FAR, &read_many(2, 3, 4), &values(&[0, 0, 0, 9]));
}

#[test]
fn a_frame_of_known_length_leaves_at_its_last_byte_and_another_after_the_gap() {
    let mut net = pair(DATA);
    let sent = net.send(NEAR, &read(2, 1));
    assert!(net.expect(FAR, &read(2, 1)).start - sent < ms(7));
    net.cross(FAR, NEAR, &value(1));

    let unknown = command(2, &[0xE1, 1, 2, 3]);
    let sent = net.send(NEAR, &unknown);
    assert!((ms(45)..ms(50)).contains(&(net.expect(FAR, &unknown).start - sent)));
    net.cross(FAR, NEAR, &Reply::Data(vec![10, 11, 12]));
}

#[test]
fn frames_that_arrive_in_pieces_leave_whole() {
    for protocol in [DATA, BREAK] {
        let mut net = pair(protocol);
        net.trickle(NEAR, &read(2, 0xB5), ms(16));
        net.expect(FAR, &read(2, 0xB5));
        net.trickle(FAR, &value(0xC5), ms(16));
        net.expect(NEAR, &value(0xC5));
    }
}

#[test]
fn a_secure_mode_header_is_left_behind() {
    let mut net = pair(DATA);
    let plain = net.bytes(NEAR, &read(2, 1));
    let start = net.now();
    net.send(NEAR, &[hex("B5 10 0A 21"), plain].concat());
    net.count_as_sent(NEAR, &read(2, 1), start);
    net.expect(FAR, &read(2, 1));
    net.cross(FAR, NEAR, &value(7));
}

#[test]
fn a_damaged_command_is_dropped_and_counted() {
    for protocol in [DATA, BREAK] {
        let mut net = pair(protocol);
        net.send(NEAR, &net.damaged(NEAR, &read(2, 1)));
        net.expect_silence(FAR, secs(1));
        assert_eq!(net.frames_dropped(1, FrameDrop::BadCrc), 1);
        net.exchange(NEAR, FAR, &read(2, 1), &value(7));
    }
}

#[test]
fn a_damaged_or_misfitting_reply_is_asked_for_again() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &read(2, 1));
    net.send(FAR, &net.damaged(FAR, &value(7)));
    net.expect(FAR, &read(2, 1));
    net.send(FAR, &values(&[7, 8]));
    net.expect(FAR, &read(2, 1));
    net.cross(FAR, NEAR, &value(7));
}

#[test]
fn a_local_slaves_reply_is_not_taken_for_a_command() {
    let mut net = pair(BREAK);
    net.send(NEAR, &read_many(50, 0, 2));
    net.run(ms(20));
    // With its CRC, this is also "write outputs" to station 2.
    net.send(NEAR, &Reply::Data(hex("02 0D 04 00 10 0F FF FF")));
    net.expect_silence(FAR, secs(1));
    net.exchange(NEAR, FAR, &read(2, 1), &value(7));
}

#[test]
fn an_adapter_that_hears_itself_sends_nothing_round_again() {
    for protocol in [DATA, BREAK] {
        let mut net = Network::start([centre(protocol), site(protocol)].map(|layout| layout.with("echo = true")));
        net.add_pcds(FAR, [2, 3]);
        let score = net.poll_all(NEAR, Master::new([2, 3], Work::Writes, 50));
        assert_eq!(net.writes(FAR), score.good);
        assert_eq!(net.frames_dropped(1, FrameDrop::LateReply) + net.frames_dropped(2, FrameDrop::BadCrc), 0);
    }
}

#[test]
fn a_wire_that_delivers_at_once_loses_no_reply() {
    for protocol in [DATA, BREAK] {
        let mut net = pair(protocol);
        net.wire(NEAR).char_time = ms(0);
        net.wire(FAR).char_time = ms(0);
        net.add_slaves(FAR, [2], &Slave { answer_time: ms(0), ..Slave::default() });
        net.poll_all(NEAR, Master { sends: 1, ..Master::new([2], Work::Writes, 50) });
        assert_eq!(net.writes(FAR), 50);
    }
}

#[test]
fn half_a_frame_from_before_an_unplugging_is_not_glued_to_the_next() {
    let mut net = pair(DATA);
    let frame = net.bytes(NEAR, &write(2, 1));
    net.send(NEAR, &frame[..6].to_vec());
    net.unplug(NEAR);
    net.plug_in(NEAR);
    net.send(NEAR, &frame[6..].to_vec());
    net.expect_silence(FAR, secs(1));
    net.exchange(NEAR, FAR, &read(2, 1), &value(7));
}
