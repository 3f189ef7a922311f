//! The checker must be able to fail. Each test takes one defence away, and has a twin that keeps it.

use farbus::engine::testing::Safeguard;
use farbus::sim::impairment::Impairment;

use crate::sim::*;

fn lose_replies(disabled: Option<Safeguard>) {
    let mut net = pair(DATA);
    if let Some(safeguard) = disabled {
        net.disable(2, safeguard);
    }
    net.add_pcds(FAR, [2]);
    net.impair(Impairment { loss: 0.2, delay: ms(20), ..Impairment::default() });
    assert_eq!(net.poll(NEAR, Master::new([2], Work::Writes, 100).patient()).good, 100);
}

#[test]
fn lost_replies_break_no_promise() {
    lose_replies(None);
}

#[test]
#[should_panic(expected = "promise 2 broken")]
fn without_duplicate_detection_a_write_is_caught_running_twice() {
    lose_replies(Some(Safeguard::DuplicateDetection));
}

fn delay_replies(setting: &str) {
    let mut net = Network::start([centre(DATA).with(setting), site(DATA)]);
    net.add_pcds(FAR, [2, 3]);
    net.impair(Impairment { jitter: ms(400), ..Impairment::default() });
    assert!(net.poll(NEAR, Master { sends: 1, ..Master::new([2, 3], Work::Reads(1), 100) }).good > 0);
}

#[test]
fn delayed_replies_break_no_promise() {
    delay_replies("check_numbers = true");
}

#[test]
#[should_panic(expected = "promise 1 broken")]
fn without_the_number_check_a_wrong_answer_is_caught() {
    delay_replies("check_numbers = false");
}

fn answer_late(setting: &str) {
    let mut net = Network::start([centre(DATA), site(DATA).with("repeats = 0").with(setting)]);
    net.add_slaves(FAR, [2], &Slave { answer_time: ms(380), ..Slave::default() });
    net.add_slaves(FAR, [3], &Slave { answer_time: ms(100), ..Slave::default() });
    net.send(NEAR, &read(2, 1));
    net.run(ms(250));
    net.send(NEAR, &read(3, 1));
    net.expect(NEAR, &value(300_001));
}

#[test]
fn a_late_slave_breaks_no_promise() {
    answer_late("guard = '100ms'");
}

#[test]
#[should_panic(expected = "promise 1 broken")]
fn without_the_guard_a_late_slave_is_caught_answering_for_its_neighbour() {
    answer_late("guard = '0ms'");
}

/// The checker goes by what the master does, and the node by `told`.
fn resend_after_a_fade(told: &str) {
    let plan = Master::new([2], Work::Writes, 1).fixed();
    let mut net = Network::start([centre(DATA).with(told), site(DATA)]);
    net.judge_as(NEAR, &centre(DATA).with(plan.keys()));
    net.add_pcds(FAR, [2]);
    net.hold(2);
    net.add_master(NEAR, plan);
    net.run(ms(850));
    net.release(2);
    assert_eq!(net.finish(NEAR).good, 1);
}

#[test]
fn a_fade_breaks_no_promise_to_a_master_that_the_config_describes() {
    resend_after_a_fade("master_timeout = '375ms'\nmaster_sends = 3");
}

#[test]
#[should_panic(expected = "promise 2 broken")]
fn with_too_few_sends_in_the_config_a_write_is_caught_running_twice() {
    resend_after_a_fade("master_timeout = '375ms'\nmaster_sends = 2");
}
