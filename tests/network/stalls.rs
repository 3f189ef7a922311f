//! Frames that have waited for a stalled node.

use farbus::engine::{FrameDrop, PortEvent};

use crate::sim::*;

const KEYS: &str = "master_timeout = '1s'\nmaster_sends = 3";

type Command = Box<dyn Frame>;

/// A protocol, and two commands. The first needs silence or more input to end it.
fn commands() -> [(&'static str, Command, Command); 3] {
    let text = |text: &str| Box::new(text.as_bytes().to_vec());
    [
        (BREAK, Box::new(write(EVERYONE, 1)), Box::new(write(EVERYONE, 2))),
        (DCN, text("/0002:RY1,T:XX\r"), text("/0002:RY2,T:XX\r\n")),
        (RAW, text("toggle 1"), text("toggle 2")),
    ]
}

fn start(protocol: &str) -> Network {
    Network::start([centre(protocol).with("suppress = '3s'"), site(protocol)])
}

#[test]
fn fresh_input_behind_a_stale_command_does_not_make_it_fresh() {
    for (protocol, old, new) in commands() {
        let mut net = start(protocol);
        net.stall(1, secs(60), |net| _ = net.send(NEAR, &*old));
        net.send(NEAR, &*new);
        // Without a pause between them, raw frames are one.
        let expected = Vec::from_iter((protocol != RAW).then(|| net.bytes(FAR, &*new)));
        assert_eq!(net.listen(FAR, secs(5)), expected, "{protocol}");
        assert_eq!(net.frames_dropped(1, FrameDrop::Stale), 1, "{protocol}");
        net.cross(NEAR, FAR, &*new);
    }
}

#[test]
fn a_command_lives_as_much_less_as_it_may_have_waited() {
    for (held, runs) in [(ms(500), 1), (ms(1500), 0)] {
        for (protocol, command, _) in commands() {
            let mut net = start(protocol);
            net.stall(1, secs(2), |net| {
                net.hold(1);
                net.send(NEAR, &*command);
            });
            net.run(held);
            net.release(1);
            assert_eq!(net.listen(FAR, secs(5)).len(), runs, "{protocol}, held for {held:?}");
        }
    }
}

#[test]
fn a_read_that_has_waited_does_not_renew_the_caches_lease() {
    let mut net = Network::start([centre(DATA).with("cache = '30s'"), site(DATA)]);
    net.add_pcds(FAR, [2]);
    net.poll_all(NEAR, Master::new([2], Work::Scan(&[9100], 0), 200));
    net.stall(1, secs(10), |net| _ = net.send(NEAR, &read(2, 9100)));
    assert!(!net.listen(FAR, secs(20)).is_empty());
    net.expect_silence(FAR, secs(30));
}

#[test]
fn the_cache_does_not_answer_a_master_that_gave_up_during_the_stall() {
    for keys in ["suppress = '3s'", KEYS] {
        let mut net = Network::start([centre(DATA).with("cache = '30s'").with(keys), site(DATA)]);
        net.add_pcds(FAR, [2]);
        net.poll_all(NEAR, Master::new([2], Work::Scan(&[9100], 0), 200));
        net.listen(NEAR, ms(10));
        net.stall(1, secs(10), |net| _ = net.send(NEAR, &read(2, 9100)));
        net.expect_silence(NEAR, ms(500));
        net.send(NEAR, &read(2, 9100));
        assert_eq!(net.listen(NEAR, ms(500)).len(), 1, "{keys}");
        assert_eq!(complaints_about_the_master(&net), 0, "{keys}");
    }
}

#[test]
fn a_write_that_is_dropped_as_stale_still_ends_the_cached_values() {
    let keys = "cache = '10min'\ncache_interval = '3min'";
    let mut net = Network::start([centre(DATA).with(keys).with(KEYS), site(DATA)]);
    net.add_pcds(FAR, [2]);
    net.poll_all(NEAR, Master::new([2], Work::Scan(&[9100], 0), 50));
    net.hold(2);
    let hits = net.hits(1);
    assert!(hits > 0);
    net.stall(1, secs(1), |net| _ = net.send(NEAR, &write(2, 5)));
    net.send(NEAR, &read(2, 9100));
    net.run(ms(100));
    assert_eq!((net.frames_dropped(1, FrameDrop::Stale), net.hits(1)), (1, hits));
}

#[test]
fn a_reply_waits_for_the_resend_if_the_stall_may_have_used_up_the_timeout() {
    for bus in POLLED {
        let far = site(bus.name).with("timeout = '2s'");
        let (mut net, write) = (Network::start([centre(bus.name).with(KEYS), far]), (bus.write)(2, 1));
        net.stall(1, ms(400), |net| _ = net.send(NEAR, &write));
        net.expect(FAR, &write);
        net.run(ms(600));
        net.send(FAR, &(bus.ack)(2, 1));
        net.expect_silence(NEAR, ms(100));
        net.send(NEAR, &write);
        net.expect(NEAR, &(bus.ack)(2, 1));
    }
}

#[test]
fn a_resend_does_not_give_a_write_back_what_the_stall_took_of_its_life() {
    // The first send ended up to 0.4 s before it was read, so the master may give up 2.6 s after that.
    for (held, runs) in [(ms(1700), 1), (ms(2100), 0)] {
        let mut net = Network::start([centre(DATA).with(KEYS), site(DATA)]);
        net.unplug(FAR);
        net.stall(1, ms(400), |net| _ = net.send(NEAR, &write(2, 1)));
        net.run(ms(600));
        net.plug_in(FAR);
        net.hold(1);
        net.send(NEAR, &write(2, 1));
        net.run(held);
        net.release(1);
        assert_eq!(net.listen(FAR, secs(5)).len().min(1), runs, "held for {held:?}");
    }
}

#[test]
fn a_further_reply_that_has_waited_does_not_cross_a_gateway() {
    for (stall, replies) in [(ms(500), 1), (secs(10), 0)] {
        let gateway = node(1).port(NEAR, RAILBUS).with("suppress = '3s'").port(FAR, RAILBUS);
        let mut net = Network::start([gateway.with("suppress = '3s'\nstations = [2]")]);
        net.exchange(NEAR, FAR, "RP02W010000001000", "RP02n010000000100\r\n");
        net.stall(1, stall, |net| _ = net.send(FAR, "RP02I010000001000\r\n"));
        assert_eq!(net.listen(NEAR, secs(1)).len(), replies, "after {stall:?}");
    }
}

#[test]
fn sends_that_are_read_together_after_a_stall_are_no_measure_of_the_master() {
    let mut net = Network::start([centre(DATA).with(KEYS), site(DATA)]);
    net.stall(1, secs(2), |net| (0..2).for_each(|_| _ = net.send(NEAR, &read(2, 100))));
    net.run(ms(300));
    net.send(NEAR, &read(2, 100));
    net.run(secs(1));
    net.send(NEAR, &read(2, 101));
    net.run(secs(1));
    assert_eq!(complaints_about_the_master(&net), 0);
}

#[test]
fn raw_frames_that_have_waited_together_cross_as_one() {
    let mut net = start(RAW);
    net.stall(1, ms(200), |net| {
        net.send(NEAR, "one");
        net.run(ms(500));
        net.send(NEAR, "two");
    });
    net.expect(FAR, "onetwo");
    assert_eq!(net.excuses().0, [(Excuse::RawFramesJoined, 1)].into());
}

#[test]
fn raw_frames_that_a_stall_has_joined_are_not_cut_into_pieces() {
    let mut net = start(RAW);
    net.stall(1, ms(200), |net| {
        for letter in ["a", "b"] {
            net.send(NEAR, letter.repeat(600).as_str());
            net.run(ms(100));
        }
    });
    net.expect_silence(FAR, secs(4));
    assert_eq!(net.frames_dropped(1, FrameDrop::Stale), 2);
    net.cross(NEAR, FAR, "next");
}

#[test]
fn the_tail_of_a_run_does_not_cross_when_a_stall_has_cost_its_head() {
    let mut net = start(RAW);
    net.stall(1, ms(200), |net| _ = net.start_sending(NEAR, &vec![b'a'; 1200]));
    net.expect_silence(FAR, secs(4));
    net.cross(NEAR, FAR, "next");
}

#[test]
fn a_sender_of_long_runs_loses_none_in_a_short_stall() {
    // The checker knows a raw frame only whole.
    let (mut net, run) = (start(RAW).waiving(Promise::NothingInvented), vec![b'a'; 1200]);
    net.send(NEAR, &run);
    assert!(net.listen(FAR, secs(4)).concat() == run);
    net.wire(NEAR).char_time = std::time::Duration::ZERO;
    net.stall(1, ms(200), |net| _ = net.send(NEAR, &run));
    assert!(net.listen(FAR, secs(4)).concat() == run);
}

#[test]
fn a_resend_that_has_waited_past_the_end_of_its_series_begins_no_new_life() {
    let mut net = Network::start([centre(DATA).with("suppress = '2s'"), site(DATA)]);
    net.cross(NEAR, FAR, &read(2, 1));
    net.mute(2);
    net.send(FAR, &value(1));
    net.run(ms(1500));
    net.stall(1, ms(700), |net| _ = net.send(NEAR, &read(2, 1)));
    net.expect_silence(FAR, secs(1));
    net.restore();
    net.exchange(NEAR, FAR, &read(2, 1), &value(2));
}

#[test]
fn a_reply_may_be_as_late_as_a_stall_that_was_too_short_to_notice() {
    let near = centre(DATA).with("master_timeout = '500ms'\nmaster_sends = 1");
    let mut net = Network::start([near, site(DATA).with("timeout = '2s'")]);
    net.stall(1, ms(140), |net| _ = net.send(NEAR, &read(2, 1)));
    net.expect(FAR, &read(2, 1));
    net.run(ms(380));
    net.cross(FAR, NEAR, &value(1));
    assert_eq!(net.excuses().0, [(Excuse::UnnoticedStall, 1)].into());
}

#[test]
fn resends_that_are_read_together_do_not_give_the_next_poll_an_old_answer() {
    let mut net = Network::start([centre(DATA).with(KEYS), site(DATA).with("timeout = '3s'")]);
    net.cross(NEAR, FAR, &read(2, 1));
    net.run(ms(900));
    net.stall(1, ms(500), |net| {
        net.send(FAR, &value(1));
        net.run(ms(100));
        net.send(NEAR, &read(2, 1));
        net.run(secs(1));
        net.send(NEAR, &read(2, 1));
    });
    net.expect_silence(NEAR, ms(510));
    net.send(NEAR, &read(2, 1));
    net.expect(FAR, &read(2, 1));
    net.cross(FAR, NEAR, &value(2));
}

fn complaints_about_the_master(net: &Network) -> usize {
    net.port_events(1, |event| matches!(event, PortEvent::Master(_)))
}

#[test]
fn news_of_a_delivery_that_has_waited_in_a_stall_does_not_lengthen_the_next_frames_life() {
    let mut net = pair(RAW);
    net.hold(2);
    net.cross(NEAR, FAR, "first");
    net.send(NEAR, "second");
    net.stall(1, secs(10), |net| net.release(2));
    net.expect_silence(FAR, secs(5));
}

#[test]
fn the_answer_to_a_read_that_has_waited_is_not_given_to_the_next_poll() {
    let mut net = Network::start([centre(DATA).with("master_timeout = '1s'\nmaster_sends = 3"), site(DATA)]);
    net.stall(1, ms(900), |net| _ = net.send(NEAR, &read(2, 1)));
    net.expect(FAR, &read(2, 1));
    net.hold(2);
    net.send(FAR, &value(1));
    net.send(NEAR, &read(2, 1));
    net.release(2);
    net.expect(FAR, &read(2, 1));
    net.cross(FAR, NEAR, &value(2));
}

#[test]
fn a_last_send_that_has_waited_is_not_counted_as_one_too_many() {
    let mut net = Network::start([centre(DATA).with("master_timeout = '1s'\nmaster_sends = 3"), site(DATA)]);
    net.cut(1, 2);
    for _ in 0..2 {
        net.send(NEAR, &read(2, 1));
        net.run(ms(950));
    }
    net.stall(1, ms(950), |net| _ = net.send(NEAR, &read(2, 1)));
    net.run(ms(200));
    net.restore();
    net.expect_silence(FAR, secs(5));
}

#[test]
fn a_request_on_one_bus_does_not_make_another_miss_the_reply_that_has_waited() {
    let master =
        |node: Layout, wire| node.port(wire, DATA).with("stations = []\nmaster_timeout = '5s'\nmaster_sends = 1");
    // The node does not notice the shorter stall.
    for stall in [secs(1), ms(110)] {
        let gateway = master(master(node(1), NEAR), THIRD).port(FAR, DATA).with("stations = [2, 3]\ntimeout = '300ms'");
        let mut net = Network::start([gateway]);
        net.cross(NEAR, FAR, &write(2, 1));
        net.run(ms(200));
        net.stall(1, stall, |net| {
            net.send(FAR, &ACK);
            net.send(THIRD, &read(3, 1));
        });
        net.expect(FAR, &read(3, 1));
        net.expect(NEAR, &ACK);
    }
}

#[test]
fn a_send_that_may_be_the_next_poll_keeps_other_requests_off_its_masters_wire() {
    for keys in ["suppress = '3s'", KEYS] {
        let mut net = Network::start([centre(DATA).with(keys), site(DATA).with("repeats = 0\ntimeout = '20ms'")]);
        for pause in [1000, 1000, 900] {
            net.send(NEAR, &read(2, 1));
            net.run(ms(pause));
        }
        net.stall(1, ms(500), |net| _ = net.send(NEAR, &read(2, 1)));
        net.run(ms(50));
        net.send(FAR, &read(0, 1));
        net.expect_silence(NEAR, ms(700));
        net.expect(NEAR, &read(0, 1));
    }
}

#[test]
fn sends_that_fall_into_a_stall_leave_the_count_in_doubt_so_that_no_poll_reads_twice() {
    let mut net = Network::start([centre(DATA).with(KEYS), site(DATA).with("repeats = 0")]);
    let send = |net: &mut Network, pauses: &[u64]| {
        for &pause in pauses {
            net.send(NEAR, &read(2, 1));
            net.run(ms(pause));
        }
    };
    for _ in 0..2 {
        net.exchange(NEAR, FAR, &read(2, 1), &value(1));
    }
    // One poll goes unanswered, and the first two sends of the next fall into the stall.
    send(&mut net, &[1000, 1000, 900]);
    net.stall(1, ms(100), |net| send(net, &[1000, 500]));
    net.listen(FAR, ms(500));
    // The read for its third send may be made as late as in the poll after it, whose third send is the last here.
    net.hold(2);
    send(&mut net, &[1000, 1000, 1000, 0]);
    assert_eq!(net.listen(FAR, secs(1)).len(), 1);
}
