//! In-Circuit's Railbus.

use farbus::engine::FrameDrop;
use farbus::sim::device::RelayModule;
use farbus::sim::impairment::Impairment;

use crate::sim::*;

#[test]
fn every_packet_type_crosses_unchanged_with_or_without_a_line_end() {
    let mut net = pair(RAILBUS);
    net.exchange(NEAR, FAR, "RP02R0000", "RP02K000015002a00\r\n");
    net.exchange(NEAR, FAR, "RP02W000000001000", "RP02I000000001000");
    net.exchange(NEAR, FAR, "RP03R7700", "RP03N7700\r\n");
    net.exchange(NEAR, FAR, "RP03S0000", "RP03n000000001000\r\n");
}

#[test]
fn a_real_checksum_is_verified() {
    let mut net = Network::start([node(1).udp().peer(2).with("stations = [0x93]").port(NEAR, RAILBUS), site(RAILBUS)]);
    net.exchange(NEAR, FAR, "RP93W00000000109F", "RP93I0000000010EE\r\n");
    net.send(NEAR, "RP93W00000000119F");
    net.expect_silence(FAR, secs(1));
    assert_eq!(net.frames_dropped(1, FrameDrop::BadCrc), 1);
}

#[test]
fn a_write_may_be_answered_twice_seconds_apart() {
    let mut net = pair(RAILBUS);
    net.exchange(NEAR, FAR, "RP02W010000001000", "RP02n010000000100\r\n");
    net.expect_silence(FAR, secs(3));
    net.cross(FAR, NEAR, "RP02I010000001000\r\n");
}

#[test]
fn both_answers_to_a_write_arrive_in_order_on_a_bad_link() {
    let mut net = pair(RAILBUS);
    net.attach(FAR, RelayModule::new(2));
    net.impair(Impairment { loss: 0.2, duplication: 0.2, jitter: ms(100), ..Impairment::default() });
    for relays in 0..30 {
        net.send(NEAR, &format!("RP02W01{relays:08X}00"));
        net.expect(NEAR, "RP02n010000000100\r\n");
        net.expect(NEAR, &format!("RP02I01{relays:08X}00\r\n"));
    }
    assert_eq!(net.writes(FAR), 30);
}

#[test]
fn writes_that_get_no_answer_all_reach_the_module_in_order() {
    let mut net = pair(RAILBUS);
    let writes: Vec<_> = (0..5).map(|relays| format!("RP02W00{relays:08X}00").into_bytes()).collect();
    for write in &writes {
        net.send(NEAR, write);
        net.run(ms(20));
    }
    let mut heard = net.listen(FAR, secs(10));
    heard.dedup();
    assert_eq!(heard, writes);
}

#[test]
fn a_late_reply_never_answers_another_request() {
    let mut net = pair(RAILBUS);
    net.cross(NEAR, FAR, "RP02R0000");
    net.cross(NEAR, FAR, "RP03R0000");
    net.send(FAR, "RP02K000000000200\r\n");
    net.cross(FAR, NEAR, "RP03K000000000300\r\n");
}

#[test]
fn a_second_answer_is_dropped_once_the_master_has_moved_on() {
    let mut net = pair(RAILBUS);
    net.exchange(NEAR, FAR, "RP02W010000001000", "RP02n010000000100\r\n");
    net.cross(NEAR, FAR, "RP03R0000");
    net.send(FAR, "RP02I010000001000\r\n");
    net.cross(FAR, NEAR, "RP03K000000000300\r\n");
}

#[test]
fn the_masters_repeats_stay_off_the_link() {
    let mut net = pair(RAILBUS);
    net.attach(FAR, RelayModule::new(2));
    net.delay(ms(400));
    for _ in 0..3 {
        net.send(NEAR, "RP02W000000001000");
        net.run(ms(200));
    }
    net.expect(NEAR, "RP02I000000001000\r\n");
    assert_eq!((net.listen(FAR, secs(2)).len(), net.frames_dropped(1, FrameDrop::Suppressed)), (1, 2));
}

#[test]
fn a_silent_module_is_asked_again_and_then_reported() {
    let mut net = pair(RAILBUS);
    net.send(NEAR, "RP02R0000");
    assert_eq!(net.listen(FAR, secs(5)).len(), 4);
    assert_eq!((net.wire_link_fails(1), net.wire_link_fails(2)), (1, 1));
}

#[test]
fn a_binary_packet_may_hold_any_bytes() {
    let data = b"RP03R0000\r\n\x00\xFF";
    let packet = [b"RP02\x81", format!("{:04X}", 14 + data.len()).as_bytes(), b"01\x07", data, b"00"].concat();
    let mut net = pair(RAILBUS);
    net.cross(NEAR, FAR, &packet);
    net.expect_silence(FAR, secs(2));
}

#[test]
fn a_change_of_speed_is_refused_unless_it_is_none_or_allowed() {
    const TO_57600: &str = "RP02WFD0000E10000";
    let mut net = pair(RAILBUS);
    net.send(NEAR, TO_57600);
    net.expect(NEAR, "RP02nFD0000000900\r\n");
    net.exchange(NEAR, FAR, "RP02WFD0000258000", "RP02IFD0000258000\r\n");

    let allowing = [centre(RAILBUS), site(RAILBUS)].map(|layout| layout.with("allow_speed_change = true"));
    Network::start(allowing).cross(NEAR, FAR, TO_57600);
}

#[test]
fn a_party_line_learns_where_each_module_answers_from() {
    let site = |id, wire| node(id).udp().peer(1).port(wire, RAILBUS);
    let centre = node(1).udp().peer(2).with("stations = ['*']").peer(3).with("stations = ['*']").port(NEAR, RAILBUS);
    let mut net = Network::start([centre, site(2, FAR), site(3, THIRD)]);
    net.exchange(NEAR, THIRD, "RP93R0000", "RP93K000000000100\r\n");
    assert!(!net.listen(FAR, secs(3)).is_empty());
    net.exchange(NEAR, THIRD, "RP93R0100", "RP93K010000000200\r\n");
    net.expect_silence(FAR, secs(1));
}

#[test]
fn an_earlier_writes_result_does_not_answer_the_next_write_to_its_register() {
    let mut net = pair(RAILBUS);
    net.exchange(NEAR, FAR, "RP02W010000001000", "RP02n010000000100\r\n");
    net.cross(NEAR, FAR, "RP02W010000002000");
    net.send(FAR, "RP02I010000001000\r\n");
    net.cross(FAR, NEAR, "RP02I010000002000\r\n");
}

#[test]
fn a_master_that_wants_no_acks_may_write_ten_times_a_second() {
    let mut net = pair(RAILBUS);
    for relays in 0..200 {
        net.send(NEAR, &format!("RP02W00{relays:08X}00"));
        net.run(ms(100));
    }
    assert_eq!(net.listen(FAR, secs(1)).len(), 200);
}

#[test]
fn the_modules_port_refuses_a_speed_that_only_the_masters_port_has() {
    let mut net = Network::start([centre(RAILBUS).with("baud = 57600"), site(RAILBUS)]);
    net.send(NEAR, "RP02WFD0000E10000");
    net.expect(NEAR, "RP02nFD0000000900\r\n");
    net.expect_silence(FAR, secs(1));
}

#[test]
fn a_writes_result_finds_its_master_while_another_bus_is_polled_fast() {
    let centre = node(1).udp().peer(2).with("stations = { railbus = [2], sbus = [2] }");
    let site = node(2).udp().peer(1).port(FAR, RAILBUS).port("pcds", DATA);
    let mut net = Network::start([centre.port(NEAR, RAILBUS).port("poller", DATA), site]);
    net.add_pcds("pcds", [2]);
    net.exchange(NEAR, FAR, "RP02W010000001000", "RP02n010000000100\r\n");
    net.poll_all("poller", Master::new([2], Work::Writes, 100));
    net.cross(FAR, NEAR, "RP02I010000001000\r\n");
}

#[test]
fn a_write_whose_reply_was_damaged_does_not_run_again_at_its_resend() {
    let (mut net, write) = (pair(RAILBUS), "RP02W000000000900");
    net.cross(NEAR, FAR, write);
    net.send(FAR, "R#02I000000000900\r\n");
    net.run(secs(1));
    net.send(NEAR, write);
    net.expect_silence(FAR, secs(1));
}

#[test]
fn a_write_that_an_acknowledging_module_leaves_unanswered_does_not_run_again_at_its_resend() {
    let (mut net, write) = (pair(RAILBUS), "RP02W000000000900");
    net.cross(NEAR, FAR, "RP02W000000000100");
    net.cross(FAR, NEAR, "RP02I000000000100\r\n");
    net.cross(NEAR, FAR, write);
    net.run(secs(1));
    net.send(NEAR, write);
    net.expect_silence(FAR, secs(1));
}
