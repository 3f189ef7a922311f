//! Timeout, repeats, suppression, guard and turnaround.

use farbus::engine::{Ending, FrameDrop};

use crate::sim::*;

#[test]
fn a_silent_slave_is_asked_again_and_then_reported_at_both_nodes() {
    let mut net = Network::start([centre(DATA), site(DATA).with("timeout = '200ms'\nrepeats = 2")]);
    let first = net.cross(NEAR, FAR, &read(2, 1));
    let second = net.expect(FAR, &read(2, 1));
    assert!((ms(200)..ms(210)).contains(&(second.start - first.end)), "the timeout runs from the command's end");
    net.expect(FAR, &read(2, 1));
    net.expect_silence(FAR, secs(2));
    net.expect_silence(NEAR, ms(0));
    assert_eq!((net.wire_link_fails(1), net.wire_link_fails(2)), (1, 1));
    // The failure has ended suppression.
    net.exchange(NEAR, FAR, &read(2, 1), &value(7));
}

#[test]
fn a_reply_that_is_under_way_at_the_timeout_is_not_cut_off() {
    let mut net = Network::start([centre(DATA), site(DATA).with("timeout = '50ms'\nrepeats = 0")]);
    net.cross(NEAR, FAR, &read_many(2, 0, 32));
    net.run(ms(40));
    net.cross(FAR, NEAR, &values(&[7; 32]));
    assert_eq!(net.wire_link_fails(2), 0);
}

#[test]
fn repeats_from_an_impatient_master_are_suppressed() {
    let mut net = pair(DATA);
    net.add_pcds(FAR, [2]);
    net.delay(ms(450));
    net.poll_all(NEAR, Master { timeout: ms(250), sends: 8, ..Master::new([2], Work::Writes, 10) });
    assert_eq!(net.writes(FAR), 10);
    assert_eq!(net.frames_dropped(1, FrameDrop::Suppressed), 30);
}

#[test]
fn the_same_command_after_its_answer_is_a_new_request() {
    let mut net = pair(DATA);
    for answer in 0..3 {
        net.exchange(NEAR, FAR, &read(2, 1), &value(answer));
    }
}

#[test]
fn a_request_dies_with_its_suppression_time() {
    let mut net = Network::start([centre(DATA).with("suppress = '700ms'"), site(DATA)]);
    net.cut(1, 2);
    net.send(NEAR, &write(2, 1));
    net.run(ms(750));
    net.restore();
    net.expect_silence(FAR, secs(5));
    assert_eq!(net.frames_dropped(1, FrameDrop::Expired), 1);
    net.exchange(NEAR, FAR, &write(2, 1), &ACK);
}

#[test]
fn a_request_that_the_network_held_past_its_deadline_is_not_run() {
    let mut net = Network::start([centre(DATA).with("suppress = '700ms'"), site(DATA)]);
    net.hold(1);
    net.send(NEAR, &write(2, 1));
    net.run(ms(750));
    net.release(1);
    net.expect_silence(FAR, secs(2));
}

#[test]
fn repeats_to_a_silent_slave_stop_at_the_deadline() {
    let mut net = Network::start([centre(DATA).with("suppress = '500ms'"), site(DATA)]);
    net.send(NEAR, &write(2, 1));
    assert_eq!(net.listen(FAR, secs(3)).len(), 2);
}

#[test]
fn a_reply_that_the_link_delayed_never_answers_the_next_request() {
    let mut net = pair(DATA);
    net.hold(2);
    for station in [2, 3] {
        net.cross(NEAR, FAR, &read(station, 1));
        net.send(FAR, &value(station.into()));
        net.run(ms(100));
    }
    net.release(2);
    net.expect(NEAR, &value(3));
    net.expect_silence(NEAR, secs(1));
    assert_eq!(net.endings(1, Ending::Abandoned), 1);
}

#[test]
fn a_local_or_damaged_command_closes_the_open_request() {
    for protocol in [DATA, BREAK] {
        let mut net = pair(protocol);
        let damaged = net.damaged(NEAR, &read(3, 1));
        for next in [&read(50, 1) as &dyn Frame, &damaged] {
            net.cross(NEAR, FAR, &read(2, 1));
            net.send(NEAR, next);
            net.run(ms(50));
            net.send(FAR, &value(2));
            net.expect_silence(NEAR, secs(1));
        }
    }
}

#[test]
fn a_reply_waits_while_the_master_repeats() {
    let mut net = pair(DATA);
    let long = write_many(2, &[1; 32]);
    net.cross(NEAR, FAR, &long);
    let repeat_ends = net.start_sending(NEAR, &long);
    net.send(FAR, &ACK);
    assert!(net.expect(NEAR, &ACK).start > repeat_ends);
}

#[test]
fn a_reply_is_dropped_if_the_frame_that_it_waited_for_is_another_request() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &write(2, 1));
    net.start_sending(NEAR, &write_many(3, &[1; 32]));
    net.send(FAR, &ACK);
    net.expect(FAR, &write_many(3, &[1; 32]));
    net.cross(FAR, NEAR, &NAK);
}

#[test]
fn a_slave_that_answers_within_the_guard_never_answers_for_its_neighbour() {
    let mut net = Network::start([centre(DATA), site(DATA).with("timeout = '200ms'\nrepeats = 0\nguard = '400ms'")]);
    let first = net.cross(NEAR, FAR, &read(2, 1));
    net.send(NEAR, &read(3, 1));
    net.run(ms(500));
    net.send(FAR, &value(2));
    assert!(net.expect(FAR, &read(3, 1)).start >= first.end + ms(600));
    net.cross(FAR, NEAR, &value(3));
    assert_eq!(net.frames_dropped(2, FrameDrop::LateReply), 1);
}

#[test]
fn a_slave_that_answers_both_a_command_and_its_repeat_is_heard_once() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &read(2, 1));
    let repeat = net.expect(FAR, &read(2, 1));
    net.cross(FAR, NEAR, &value(2));
    net.send(NEAR, &read(3, 1));
    net.run(ms(250));
    net.send(FAR, &value(2));
    assert!(net.expect(FAR, &read(3, 1)).start >= repeat.end + ms(400));
    net.cross(FAR, NEAR, &value(3));
}

#[test]
fn an_abandoned_request_is_not_repeated() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &read(2, 1));
    net.exchange(NEAR, FAR, &read(3, 1), &value(3));
    net.expect_silence(FAR, secs(2));
}

#[test]
fn only_the_newest_request_waits_for_a_busy_bus() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &read(2, 1));
    for number in 1..=5 {
        net.send(NEAR, &write(3, number));
        net.run(ms(20));
    }
    net.expect(FAR, &write(3, 5));
    net.cross(FAR, NEAR, &ACK);
    net.expect_silence(FAR, secs(2));
}

#[test]
fn the_wire_is_quiet_for_the_turnaround_before_each_frame() {
    let mut net = Network::start([centre(DATA), site(DATA)].map(|layout| layout.with("turnaround = '100ms'")));
    let asked = net.send(NEAR, &read(2, 1));
    net.expect(FAR, &read(2, 1));
    let answered = net.send(FAR, &value(1));
    assert!(net.expect(NEAR, &value(1)).start >= asked + ms(100));
    net.send(NEAR, &read(2, 2));
    let stray = net.send(FAR, &ACK);
    assert!(stray > answered && net.expect(FAR, &read(2, 2)).start >= stray + ms(100));
}

#[test]
fn a_slow_bus_gets_a_longer_timeout_by_default() {
    let mut net = Network::start([centre(DATA), site(DATA).with("baud = 1200")]);
    net.add_slaves(FAR, [2], &Slave { answer_time: ms(2500), ..Slave::default() });
    net.poll_all(NEAR, Master::new([2], Work::Writes, 3).patient());
    assert_eq!(net.writes(FAR), 3);
}

#[test]
fn a_master_whose_request_has_failed_is_not_handed_another_masters_reply() {
    let mut net = Network::start([centre(DATA), site(DATA).with("repeats = 0")]);
    net.cross(NEAR, FAR, &read(2, 1));
    net.run(secs(1));
    assert_eq!(net.wire_link_fails(1), 1);
    net.send(FAR, &read(0, 1));
    net.expect_silence(NEAR, ms(2500));
    net.expect(NEAR, &read(0, 1));
}

#[test]
fn a_command_that_is_damaged_into_a_reply_still_closes_the_open_request() {
    let mut net = pair(DATA);
    net.cross(NEAR, FAR, &read(2, 1));
    let mut next = net.bytes(NEAR, &read(3, 1));
    next[1] ^= 1;
    net.send(NEAR, &next);
    net.run(ms(100));
    net.send(FAR, &value(2));
    net.expect_silence(NEAR, secs(1));
}
