//! Sierra Radio's DCN.

use farbus::engine::FrameDrop;
use farbus::sim::device::GpioModule;
use farbus::sim::impairment::Impairment;

use crate::sim::*;

#[test]
fn a_packet_goes_only_to_its_site_and_keeps_its_line_end() {
    let mut net = star(DCN);
    net.exchange(NEAR, FAR, "/0002:state:xx\r", "/0200:UPDATE,GPIO1,01000000:XX\r\n");
    net.exchange(NEAR, FAR, "/0002:state:xx\r\n", "/0200:UPDATE,GPIO1,01000000:XX\r");
    net.expect_silence(THIRD, secs(1));
}

#[test]
fn a_packet_that_nobody_asked_for_is_delivered() {
    star(DCN).cross(THIRD, NEAR, "/0300:ALARM:XX\r");
}

#[test]
fn a_packet_for_an_address_on_the_same_wire_stays_there() {
    let mut net = pair(DCN);
    net.send(NEAR, "/0009:PING:XX\r");
    net.run(ms(50));
    net.send(NEAR, "/0900:PONG:XX\r");
    net.expect_silence(FAR, secs(1));
}

#[test]
fn a_packet_may_be_typed_a_key_at_a_time() {
    let mut net = pair(DCN);
    net.trickle(NEAR, "/0002:RY1,1:XX\r", secs(2));
    net.expect(FAR, "/0002:RY1,1:XX\r");
}

#[test]
fn a_roll_call_collects_every_site() {
    let site = |id, wire| node(id).udp().peer(1).port(wire, DCN);
    let centre = node(1).udp().peer(2).with("stations = [2]").peer(3).with("stations = [30]").port(NEAR, DCN);
    let mut net = Network::start([centre, site(2, FAR), site(3, THIRD)]);
    net.attach(FAR, GpioModule::new(2));
    net.attach(THIRD, GpioModule::new(30));
    net.send(NEAR, "//ROLLCALL\r");
    net.expect(NEAR, "/0200:PONG,SIMULATED,02,GPIO1:XX\r");
    net.expect(NEAR, "/3000:PONG,SIMULATED,30,GPIO1:XX\r");
    net.expect_silence(NEAR, secs(15));
}

#[test]
fn lines_of_plain_text_return_to_the_one_who_asked() {
    let asker = |id, wire| node(id).udp().peer(2).with("stations = [2]").port(wire, DCN);
    let mut net = Network::start([asker(1, NEAR), asker(3, THIRD), node(2).udp().peer(1).peer(3).port(FAR, DCN)]);
    net.attach(FAR, GpioModule::new(2));
    for (asker, other) in [(NEAR, THIRD), (THIRD, NEAR)] {
        net.send(asker, "/0002:STATUS:XX\r");
        assert_eq!(net.listen(asker, secs(2)).len(), 3);
        net.expect_silence(other, ms(0));
    }
}

#[test]
fn the_rest_of_a_packet_that_an_adapters_reset_cuts_is_no_plain_answer() {
    let mut net = pair(DCN);
    net.cross(NEAR, FAR, "/0002:STATUS:XX\r");
    net.start_sending(FAR, "/0200:UPDATE,GPIO1,01000000:XX\r");
    net.run(ms(5));
    net.reopen(FAR);
    net.expect_silence(NEAR, secs(2));
}

#[test]
fn toggles_that_are_alike_arrive_once_each_and_in_order_on_a_bad_link() {
    let mut net = pair(DCN);
    net.impair(Impairment { loss: 0.2, duplication: 0.3, jitter: ms(100), ..Impairment::default() });
    let toggles: Vec<_> = (0..20).map(|number| format!("/0002:RY{},T:XX\r", number / 2 % 8 + 1).into_bytes()).collect();
    for toggle in &toggles {
        net.send(NEAR, toggle);
    }
    assert_eq!(net.listen(FAR, secs(30)), toggles);
}

#[test]
fn the_next_command_waits_for_an_answer_or_the_timeout() {
    let mut net = pair(DCN);
    for relay in 1..=3 {
        net.send(NEAR, &format!("/0002:RY{relay},1:XX\r"));
    }
    let unanswered = net.expect(FAR, "/0002:RY1,1:XX\r");
    assert!(net.expect(FAR, "/0002:RY2,1:XX\r").start >= unanswered.end + ms(300));
    let answered = net.send(FAR, "/0200:OK:XX\r");
    assert!(net.expect(FAR, "/0002:RY3,1:XX\r").start < answered + ms(50));
}

#[test]
fn a_packet_that_cannot_be_delivered_in_time_is_counted_and_blocks_no_later_one() {
    let mut net = pair(DCN);
    net.cut(1, 2);
    net.send(NEAR, "/0002:RY1,T:XX\r");
    net.run(secs(10));
    net.send(NEAR, "/0002:RY2,T:XX\r");
    net.run(secs(2));
    net.restore();
    net.expect(FAR, "/0002:RY2,T:XX\r");
    assert_eq!(net.frames_dropped(1, FrameDrop::Expired), 1);
}

#[test]
fn the_longest_packet_crosses_and_a_longer_one_is_counted() {
    let packet = |length: usize| format!("/0002:{}:XX\r", "A".repeat(length - 10));
    let mut net = pair(DCN);
    net.send(NEAR, &packet(513));
    net.cross(NEAR, FAR, &packet(512));
    assert_eq!(net.frames_dropped(1, FrameDrop::TooLong), 1);
}

#[test]
fn the_node_waits_for_a_packet_that_is_under_way_but_not_long_for_a_stray_slash() {
    let mut net = pair(DCN);
    net.send(FAR, "/0209:AL");
    net.send(NEAR, "/0002:PING:XX\r");
    net.expect_silence(FAR, ms(100));
    net.send(FAR, "ARM:XX\r");
    net.expect(FAR, "/0002:PING:XX\r");

    net.run(secs(1));
    let stray = net.send(FAR, "/");
    assert!(net.cross(NEAR, FAR, "/0002:STATE:XX\r").start < stray + secs(5));
}

#[test]
fn a_party_line_learns_where_each_address_answers_from() {
    let site = |id, wire| node(id).udp().peer(1).with("stations = [0]").port(wire, DCN);
    let centre = node(1).udp().peer(2).with("stations = ['*']").peer(3).with("stations = ['*']").port(NEAR, DCN);
    let mut net = Network::start([centre, site(2, FAR), site(3, THIRD)]);
    net.exchange(NEAR, FAR, "/00BB:PING:XX\r", "/BB00:PONG:XX\r");
    net.expect(THIRD, "/00BB:PING:XX\r");
    net.exchange(NEAR, FAR, "/00BB:STATE:XX\r", "/BB00:UPDATE:XX\r");
    net.expect_silence(THIRD, secs(1));

    // The module is carried to the other site.
    net.cross(THIRD, NEAR, "/BB00:HELLO:XX\r");
    net.cross(NEAR, THIRD, "/00BB:PING:XX\r");
    net.expect_silence(FAR, secs(1));
}

#[test]
fn commands_that_have_queued_up_leave_a_device_the_time_to_answer() {
    let mut net = pair(DCN);
    net.attach(FAR, farbus::sim::device::GpioModule::new(2));
    net.wire(NEAR).char_time = std::time::Duration::ZERO;
    net.send(NEAR, "/0002:ECHO,0:XX\r");
    net.run(secs(1));
    (1..60).for_each(|number| _ = net.send(NEAR, &format!("/0002:ECHO,{number}:XX\r")));
    net.run(secs(10));
    assert_eq!(net.wire(FAR).collisions, 0);
}
