//! Masters with fixed timing, which resend and move on.

use std::time::{Duration, Instant};

use farbus::engine::{FrameDrop, MasterMeasurement, MasterTrouble, PortEvent};
use farbus::sim::impairment::Impairment;

use crate::sim::*;

const TIMEOUT: Duration = ms(375);
const KEYS: &str = "master_timeout = '375ms'\nmaster_sends = 3";

fn described(protocol: &str) -> Network {
    Network::start([centre(protocol).with(KEYS), site(protocol)])
}

/// Sends `frame` again when the send that ended at `last` times out.
fn resend(net: &mut Network, frame: &impl Frame, last: Instant) -> Instant {
    net.run(last + TIMEOUT - net.now());
    net.send(NEAR, frame)
}

fn troubles(net: &Network, wanted: impl Fn(&MasterTrouble) -> bool) -> usize {
    net.port_events(1, |event| matches!(event, PortEvent::Master(trouble) if wanted(trouble)))
}

#[test]
fn a_fade_of_any_length_runs_a_write_once() {
    let plan = Master::new([2], Work::Writes, 1).fixed();
    for protocol in [DATA, BREAK] {
        for (fading, fade) in [1, 2].into_iter().flat_map(|node| (0..1500).step_by(25).map(move |fade| (node, fade))) {
            let mut net = described(protocol);
            net.add_pcds(FAR, [2]);
            net.hold(fading);
            net.add_master(NEAR, plan.clone());
            net.run(ms(fade));
            net.release(fading);
            let score = net.finish(NEAR);
            net.run(secs(3));
            assert!((score.good..=1).contains(&net.writes(FAR)), "{protocol}, {fade} ms: {score:?}");
            assert!(score.good == 1 || fade > 1000, "{protocol}, {fade} ms: {score:?}");
        }
    }
}

#[test]
fn a_write_whose_ack_is_held_up_is_not_run_for_a_resend() {
    for bus in POLLED {
        let (mut net, write) = (described(bus.name), (bus.write)(2, 1));
        net.hold(2);
        let first = net.send(NEAR, &write);
        net.expect(FAR, &write);
        net.send(FAR, &(bus.ack)(2, 1));
        let second = resend(&mut net, &write, first);
        resend(&mut net, &write, second);
        net.run(ms(100));
        net.release(2);
        net.expect(NEAR, &(bus.ack)(2, 1));
        net.expect_silence(FAR, secs(3));
    }
}

#[test]
fn a_write_dies_when_its_master_gives_up() {
    for bus in POLLED {
        let (mut net, write) = (described(bus.name), (bus.write)(2, 1));
        net.hold(1);
        let first = net.send(NEAR, &write);
        let second = resend(&mut net, &write, first);
        resend(&mut net, &write, second);
        net.run(TIMEOUT);
        net.release(1);
        net.expect_silence(FAR, secs(3));
    }
}

#[test]
fn a_write_that_was_refused_at_first_gets_no_new_life_without_the_keys_or_by_a_reload() {
    for reloads in [false, true] {
        let mut net = pair(DATA);
        net.unplug(FAR);
        for _ in 0..2 {
            net.send(NEAR, &write(2, 5));
            net.run(secs(4));
        }
        if reloads {
            net.reload(&centre(DATA).with("low_latency = false"));
            net.run(ms(100));
        }
        net.hold(1);
        net.send(NEAR, &write(2, 5));
        net.plug_in(FAR);
        net.run(secs(5));
        net.release(1);
        net.expect_silence(FAR, secs(10));
    }
}

#[test]
fn the_same_write_after_its_ack_or_after_its_series_is_a_new_one() {
    for bus in POLLED {
        let mut net = Network::start([centre(bus.name).with(KEYS), site(bus.name).with("repeats = 0")]);
        let (write, ack) = ((bus.write)(2, 1), (bus.ack)(2, 1));
        // This shows that the wire has no echo, which a Modbus write right after its ACK would look like.
        net.exchange(NEAR, FAR, &(bus.read)(2), &(bus.value)(2, 0));
        net.exchange(NEAR, FAR, &write, &ack);
        let first = net.send(NEAR, &write);
        net.expect(FAR, &write);
        let second = resend(&mut net, &write, first);
        resend(&mut net, &write, second);
        net.expect_silence(FAR, TIMEOUT);
        net.exchange(NEAR, FAR, &write, &ack);
    }
}

#[test]
fn a_read_that_has_failed_is_asked_again_at_the_next_send() {
    for bus in POLLED {
        let site = site(bus.name).with("repeats = 0\ntimeout = '100ms'");
        let (mut net, read) = (Network::start([centre(bus.name).with(KEYS), site]), (bus.read)(2));
        let first = net.send(NEAR, &read);
        net.expect(FAR, &read);
        resend(&mut net, &read, first);
        net.expect(FAR, &read);
        net.cross(FAR, NEAR, &(bus.value)(2, 7));
    }
}

#[test]
fn a_node_that_has_missed_sends_makes_a_read_once_in_a_poll() {
    for bus in POLLED {
        let (mut net, read) = (described(bus.name), (bus.read)(2));
        net.hold(1);
        net.unplug(NEAR);
        let mut last = net.send(NEAR, &read);
        last = resend(&mut net, &read, last);
        net.plug_in(NEAR);
        // The node takes the last send of this poll and the first two of the next for one series.
        last = resend(&mut net, &read, last);
        last = resend(&mut net, &read, last);
        net.hold(2);
        net.release(1);
        net.expect(FAR, &read);
        net.send(FAR, &(bus.value)(2, 7));
        for _ in 0..4 {
            last = resend(&mut net, &read, last);
        }
        net.release(2);
        net.expect_silence(FAR, ms(100));
        resend(&mut net, &read, last);
        net.expect(FAR, &read);
        net.cross(FAR, NEAR, &(bus.value)(2, 8));
    }
}

#[test]
fn a_reply_that_cannot_end_before_the_timeout_is_kept_for_the_next_send() {
    for bus in POLLED {
        let (mut net, read) = (described(bus.name), (bus.read)(2));
        net.hold(2);
        let first = net.send(NEAR, &read);
        net.expect(FAR, &read);
        net.send(FAR, &(bus.value)(2, 7));
        net.run(first + TIMEOUT - ms(5) - net.now());
        net.release(2);
        let second = resend(&mut net, &read, first);
        assert!(net.expect(NEAR, &(bus.value)(2, 7)).start > second);
        net.expect_silence(FAR, secs(1));
    }
}

#[test]
fn a_reply_outlasts_the_last_timeout_only_if_the_sends_are_surely_counted() {
    for is_sure in [true, false] {
        let (mut net, read) = (described(DATA), read(2, 1));
        net.exchange(NEAR, FAR, &read, &value(6));
        if !is_sure {
            net.run(ms(100));
            net.reopen(NEAR);
            net.run(ms(50));
        }
        net.hold(2);
        let mut last = net.send(NEAR, &read);
        net.expect(FAR, &read);
        net.send(FAR, &value(7));
        (0..2).for_each(|_| last = resend(&mut net, &read, last));
        net.run(last + TIMEOUT - ms(15) - net.now());
        net.release(2);
        assert_eq!(net.listen(NEAR, ms(500)).len(), usize::from(is_sure));
    }
}

#[test]
fn a_master_that_talks_over_anything_meets_no_reply_on_a_bad_link() {
    for protocol in [DATA, BREAK] {
        let mut net = described(protocol);
        net.add_pcds(FAR, [2, 3]);
        net.impair(Impairment { loss: 0.2, jitter: ms(400), ..Impairment::default() });
        let score = net.poll(NEAR, Master::new([2, 3], Work::Mixed, 1000).fixed());
        assert!(score.good > 700 && score.failed > 0, "{score:?}");
        assert!(net.wire(NEAR).collisions as u64 <= score.failed, "only a reply to a last send may be cut off");
    }
}

#[test]
fn a_write_is_recognised_across_noise_a_reset_or_a_reload_with_or_without_the_keys() {
    for (bus, keys) in POLLED.into_iter().flat_map(|bus| [(bus, ""), (bus, KEYS)]) {
        let changed = centre(bus.name).with(keys).with("low_latency = false");
        let upsets: [&dyn Fn(&mut Network); 4] = [
            &|net| net.add_noise(NEAR, &[0xB5], secs(1), ms(1)),
            &|net| net.add_noise(NEAR, b"RP0\xB5\x00\x02\x99", secs(1), ms(1)),
            &|net| net.reopen(NEAR),
            &|net| net.reload(&changed),
        ];
        for upset in upsets {
            let mut net = Network::start([centre(bus.name).with(keys), site(bus.name)]);
            let write = (bus.write)(2, 1);
            net.delay(ms(100));
            let first = net.send(NEAR, &write);
            net.expect(FAR, &write);
            upset(&mut net);
            net.send(FAR, &(bus.ack)(2, 1));
            if net.listen(NEAR, first + TIMEOUT - net.now()).is_empty() {
                net.send(NEAR, &write);
            }
            net.expect_silence(FAR, secs(3));
        }
    }
}

#[test]
fn a_reply_that_noise_has_held_back_answers_the_resend() {
    for bus in POLLED {
        let (mut net, write) = (described(bus.name), (bus.write)(2, 1));
        let first = net.send(NEAR, &write);
        net.expect(FAR, &write);
        net.reopen(NEAR);
        net.send(FAR, &(bus.ack)(2, 1));
        net.expect_silence(NEAR, ms(200));
        resend(&mut net, &write, first);
        net.expect(NEAR, &(bus.ack)(2, 1));
    }
}

#[test]
fn nobody_is_asked_on_a_wire_whose_master_still_listens() {
    for bus in POLLED {
        let mut net =
            Network::start([centre(bus.name).with(KEYS), site(bus.name).with("repeats = 0\ntimeout = '20ms'")]);
        let sent = net.send(NEAR, &(bus.read)(2));
        net.expect(FAR, &(bus.read)(2));
        net.run(ms(150));
        net.send(FAR, &(bus.read)(0));
        assert!(net.expect(NEAR, &(bus.read)(0)).start >= sent + TIMEOUT);
    }
}

#[test]
fn two_masters_that_ask_for_each_others_bus_both_get_answers() {
    let plan = |station, count, sends| Master { sends, ..Master::new([station], Work::Reads(count), u64::MAX) };
    // With reads of one length, each could take the other's reply for its own. So its timeout must be known,
    // and it must pause after a failure.
    for (count, sends, described) in (1..8).map(|bits| (1 + bits % 2, [1, 3][bits / 2 % 2], bits >= 4)) {
        let keys = if described { plan(0, 1, sends).keys() } else { String::new() };
        let mut net = Network::start([centre(DATA).with(&keys), site(DATA).with(&keys)]);
        let pause = if count == 1 { ms(300) } else { ms(2) };
        net.add_pcds(NEAR, [0]);
        net.add_pcds(FAR, [2]);
        net.add_master(NEAR, Master { pause, ..plan(2, 1, sends) });
        net.run(ms(100));
        net.add_master(FAR, Master { pause, ..plan(0, count, sends) });
        for _ in 0..4 {
            let before = [NEAR, FAR].map(|wire| net.score(wire).good);
            net.run(secs(30));
            let after = [NEAR, FAR].map(|wire| net.score(wire).good);
            assert!(
                after[0] > before[0] && after[1] > before[1],
                "{count}, {sends}, {described}: {before:?}, then {after:?}"
            );
        }
    }
}

#[test]
fn a_master_that_never_pauses_does_not_keep_a_remote_one_off_its_bus() {
    for protocol in [DATA, BREAK] {
        let mut net = pair(protocol);
        net.add_pcds(FAR, [2, 9]);
        net.add_master(FAR, Master::new([9], Work::Reads(2), u64::MAX));
        net.poll_all(NEAR, Master::new([2], Work::Writes, 20).patient());
        let local = net.stop_master(FAR);
        assert!(local.good > 10 * local.failed.max(2), "{local:?}");
        assert_eq!(net.writes(FAR), 20);
    }
}

#[test]
fn a_masters_timing_is_measured_and_a_config_that_disagrees_is_reported() {
    let wrong = ["", "master_timeout = '1s'\nmaster_sends = 3", "master_timeout = '375ms'\nmaster_sends = 2"];
    for keys in wrong.into_iter().chain([KEYS]) {
        let mut net = Network::start([centre(DATA).with(keys), site(DATA)]);
        net.poll(NEAR, Master::new([2], Work::Reads(1), 3).fixed());
        net.run(secs(2));
        let Some(MasterMeasurement { timeout: Some(timeout), sends: 3 }) = net.snapshot(1).ports[0].master else {
            panic!("{keys}: {:?}", net.snapshot(1).ports[0].master);
        };
        assert!(timeout.abs_diff(TIMEOUT) < ms(10), "{timeout:?}");
        assert_eq!(troubles(&net, |trouble| matches!(trouble, MasterTrouble::Disagrees { .. })) > 0, keys != KEYS);
    }
}

#[test]
fn replies_that_come_after_the_master_has_given_up_are_reported() {
    let plan = Master { sends: 1, pause: secs(2), ..Master::new([2], Work::Reads(1), 5).fixed() };
    let mut net = Network::start([centre(DATA).with(plan.keys()), site(DATA)]);
    net.add_pcds(FAR, [2]);
    net.delay(ms(250));
    assert_eq!(net.poll(NEAR, plan).failed, 5);
    net.run(secs(1));
    assert_eq!(troubles(&net, |trouble| matches!(trouble, MasterTrouble::ReplyTooLate { .. })), 5);
    assert_eq!(net.frames_dropped(1, FrameDrop::LateReply), 5);
}
