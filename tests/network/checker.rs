//! The checker must be able to fail. Each test takes one defence away or forges what a node does, and
//! the tests beside it show that the sound case passes.

use std::net::SocketAddr;
use std::time::Duration;

use farbus::engine::testing::Safeguard;
use farbus::engine::{Order, Verdict};
use farbus::sim::impairment::Impairment;
use farbus::wire::BusId;
use farbus::wire::link::Failure;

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

/// Two masters make the same read, and the one that has sent first sends again. The bus then shows `runs` of it.
fn run_a_shared_read(runs: usize) {
    let mut net = Network::start([
        centre(DATA).with("suppress = '3s'").port(THIRD, DATA).with("stations = []\nsuppress = '3s'"),
        site(DATA),
    ]);
    net.cut(1, 2);
    net.send(NEAR, &read(2, 1));
    net.run(ms(500));
    net.send(THIRD, &read(2, 1));
    for run in 0..runs {
        net.forge_frame(FAR, &read(2, 1));
        net.send(FAR, &value(7));
        if run == 0 {
            net.run(secs(1));
            net.send(NEAR, &read(2, 1));
            net.run(ms(2500));
        }
    }
    assert!(net.excuses().0.is_empty());
}

#[test]
fn a_read_that_two_masters_have_made_may_run_for_them_in_either_order() {
    run_a_shared_read(2);
}

#[test]
#[should_panic(expected = "runs twice")]
fn a_third_run_of_a_read_that_two_masters_have_made_is_caught() {
    run_a_shared_read(3);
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

const KEYS: &str = "master_timeout = '1s'\nmaster_sends = 3";
const ON: &str = "02 06 0001 0001";
const OFF: &str = "02 06 0001 0000";
const BROADCAST: &str = "00 06 0001 0001";

/// The link is cut, so that only what the test forges reaches the far bus.
fn cut_off(centre: Layout, protocol: &str) -> Network {
    let mut net = Network::start([centre, site(protocol)]);
    net.cut(1, 2);
    net
}

fn listening() -> Layout {
    node(1).udp().peer(2).with("stations = [2]")
}

/// The clients are at 100 and 101. The centre is stalled, so that they get only forged replies.
fn gateway() -> Network {
    let mut net = cut_off(listening().modbus_tcp("listen = '0.0.0.0:502'").with(KEYS), MODBUS);
    [100, 101].into_iter().for_each(|client| net.tcp_connects(1, address(client)));
    net.suspend(1);
    net
}

fn ask(net: &mut Network, client: u16, transaction: u16, request: &str) {
    net.tcp_asks(1, address(client), transaction, &hex(request));
}

/// The site puts a write on its bus, and the device acknowledges it with a copy.
fn run(net: &mut Network, write: &str) {
    net.forge_frame(FAR, &rtu(write));
    net.send(FAR, &rtu(write));
    net.run(ms(10));
}

fn reply(net: &mut Network, transaction: u16, reply: &str) {
    net.forge_tcp_reply(1, address(100), transaction, &hex(reply));
}

#[test]
fn a_forged_gateway_that_keeps_the_rules_breaks_no_promise() {
    let mut net = gateway();
    [(1, ON), (2, OFF), (3, ON), (4, OFF)].into_iter().for_each(|(number, write)| ask(&mut net, 100, number, write));
    for (transaction, write) in [(1, ON), (2, OFF), (3, ON)] {
        run(&mut net, write);
        reply(&mut net, transaction, write);
    }
    reply(&mut net, 4, "02 86 06");
    assert_eq!(*net.excuses(), Excuses::default());
}

#[test]
#[should_panic(expected = "runs after a newer request")]
fn a_tcp_clients_writes_are_caught_out_of_order() {
    let mut net = gateway();
    [(1, ON), (2, OFF)].into_iter().for_each(|(transaction, write)| ask(&mut net, 100, transaction, write));
    [OFF, ON].into_iter().for_each(|write| run(&mut net, write));
}

#[test]
#[should_panic(expected = "runs after a newer request")]
fn a_write_is_caught_behind_one_from_its_clients_next_connection() {
    let (mut net, next) = (gateway(), SocketAddr::new(ip(100), 40_000));
    ask(&mut net, 100, 1, ON);
    net.tcp_leaves(1, address(100));
    net.tcp_connects(1, next);
    net.tcp_asks(1, next, 1, &hex(OFF));
    [OFF, ON].into_iter().for_each(|write| run(&mut net, write));
}

#[test]
#[should_panic(expected = "runs after a newer request")]
fn an_ether_clients_writes_are_caught_out_of_order() {
    let mut net = cut_off(listening().ether("scada").with("listen = '0.0.0.0:5050'"), DATA);
    [1, 2].into_iter().for_each(|number| net.client_asks(address(100), 1, number, &write(2, number.into())));
    [2, 1].into_iter().for_each(|number| net.forge_frame(FAR, &write(2, number)));
}

#[test]
#[should_panic(expected = "runs after a newer request")]
fn the_operators_writes_are_caught_out_of_order() {
    let mut net = cut_off(centre(DATA), DATA);
    [1, 2].into_iter().for_each(|number| _ = net.place_order(1, Order::Query(BusId::SBUS, write(2, number))));
    [2, 1].into_iter().for_each(|number| net.forge_frame(FAR, &write(2, number)));
}

#[test]
#[should_panic(expected = "no device has answered")]
fn the_operator_is_caught_being_told_of_a_write_that_has_not_run() {
    let mut net = cut_off(centre(DATA), DATA);
    let ticket = net.place_order(1, Order::Query(BusId::SBUS, write(2, 1)));
    net.forge_verdict(1, ticket, Verdict::Reply(ACK));
}

#[test]
#[should_panic(expected = "is reported as sent, and has reached no bus")]
fn the_operator_is_caught_being_told_of_a_broadcast_that_has_not_run() {
    let mut net = cut_off(centre(DATA), DATA);
    net.suspend(1);
    let ticket = net.place_order(1, Order::Query(BusId::SBUS, write(EVERYONE, 1)));
    net.forge_verdict(1, ticket, Verdict::Done);
}

#[test]
#[should_panic(expected = "has run, and is reported as not run")]
fn the_operator_is_caught_being_told_that_a_write_was_turned_away_which_has_run() {
    let mut net = cut_off(centre(DATA), DATA);
    let ticket = net.place_order(1, Order::Query(BusId::SBUS, write(2, 1)));
    net.forge_frame(FAR, &write(2, 1));
    net.forge_verdict(1, ticket, Verdict::Failed(Failure::Busy));
}

#[test]
#[should_panic(expected = "no device has answered")]
fn a_broadcast_is_caught_being_acknowledged_before_it_has_run() {
    let mut net = gateway();
    ask(&mut net, 100, 1, BROADCAST);
    reply(&mut net, 1, BROADCAST);
}

#[test]
#[should_panic(expected = "acknowledged more often than it has run")]
fn one_run_is_caught_acknowledging_two_writes() {
    let mut net = gateway();
    [1, 2].into_iter().for_each(|transaction| ask(&mut net, 100, transaction, ON));
    run(&mut net, ON);
    [1, 2].into_iter().for_each(|transaction| reply(&mut net, transaction, ON));
}

/// A write runs, and its client gives up waiting for the reply.
fn unacknowledged_write() -> Network {
    let mut net = gateway();
    ask(&mut net, 100, 1, ON);
    run(&mut net, ON);
    net.run(secs(1));
    net
}

#[test]
fn a_stored_acknowledgement_breaks_no_promise() {
    let mut net = unacknowledged_write();
    ask(&mut net, 100, 2, ON);
    reply(&mut net, 2, ON);
    assert_eq!(*net.excuses(), Excuses::default());
}

#[test]
#[should_panic(expected = "a stored acknowledgement after another write")]
fn a_stored_acknowledgement_is_caught_after_another_write() {
    let mut net = unacknowledged_write();
    ask(&mut net, 101, 1, OFF);
    run(&mut net, OFF);
    ask(&mut net, 100, 2, ON);
    reply(&mut net, 2, ON);
}

#[test]
#[should_panic(expected = "runs twice")]
fn a_resend_under_a_new_transaction_is_caught_running_twice() {
    let mut net = unacknowledged_write();
    ask(&mut net, 100, 2, ON);
    run(&mut net, ON);
}

#[test]
#[should_panic(expected = "has run, and is reported as not run")]
fn exception_0a_is_caught_after_the_write_has_run() {
    reply(&mut unacknowledged_write(), 1, "02 86 0A");
}

#[test]
#[should_panic(expected = "runs after it was reported as not run")]
fn a_write_is_caught_running_after_exception_06() {
    let mut net = gateway();
    ask(&mut net, 100, 1, ON);
    reply(&mut net, 1, "02 86 06");
    run(&mut net, ON);
}

/// A write runs, these nodes restart, and the master's resend runs too.
fn run_again_after_restarts(nodes: &[u16]) -> Network {
    let mut net = cut_off(centre(MODBUS).with(KEYS), MODBUS);
    net.send(NEAR, &rtu(ON));
    run(&mut net, ON);
    nodes.iter().for_each(|&id| net.restart(id));
    net.send(NEAR, &rtu(ON));
    run(&mut net, ON);
    net
}

#[test]
fn a_second_run_is_excused_when_both_nodes_have_restarted() {
    assert_eq!(run_again_after_restarts(&[1, 2]).excuses().0, [(Excuse::BothNodesRestarted, 1)].into());
}

#[test]
#[should_panic(expected = "runs twice")]
fn a_second_run_is_caught_after_the_centres_restart() {
    run_again_after_restarts(&[1]);
}

#[test]
#[should_panic(expected = "runs twice")]
fn a_second_run_is_caught_after_the_sites_restart() {
    run_again_after_restarts(&[2]);
}

/// A write is acknowledged, the centre restarts, and the same write gets that acknowledgement without running.
fn merge_across_a_restart(keys: &str) -> Network {
    let mut net = cut_off(centre(MODBUS).with(keys), MODBUS);
    net.send(NEAR, &rtu(ON));
    run(&mut net, ON);
    net.forge_frame(NEAR, &rtu(ON));
    net.restart(1);
    net.send(NEAR, &rtu(ON));
    net.forge_frame(NEAR, &rtu(ON));
    net
}

#[test]
fn a_restart_excuses_one_run_for_two_writes_of_a_master_that_resends() {
    assert_eq!(merge_across_a_restart(KEYS).excuses().0, [(Excuse::MergedAcrossRestart, 1)].into());
}

#[test]
#[should_panic(expected = "acknowledged more often than it has run")]
fn a_restart_does_not_excuse_one_run_for_two_writes_of_a_master_that_sends_once() {
    merge_across_a_restart("master_timeout = '3s'\nmaster_sends = 1");
}

#[test]
#[should_panic(expected = "runs twice")]
fn a_repeat_is_caught_after_a_reply_that_came_in_time_and_was_damaged() {
    let mut net = cut_off(centre(DATA), DATA);
    net.send(NEAR, &write(2, 1));
    net.forge_frame(FAR, &write(2, 1));
    net.send(FAR, &ACK);
    net.add_noise(FAR, &[0xFE], secs(1), secs(1));
    net.run(ms(300));
    net.forge_frame(FAR, &write(2, 1));
}

/// A SLAVE+ site that is cut off from its centre.
fn reporting() -> Network {
    let mut net = Network::start([centre(DATA), site(DATA).with("mode = 'slave-plus'")]);
    net.cut(1, 2);
    net
}

#[test]
#[should_panic(expected = "was acknowledged and is not on the disk")]
fn a_slave_plus_write_is_caught_being_acknowledged_before_it_is_stored() {
    let mut net = reporting();
    net.suspend(2);
    net.send(FAR, &write(0, 1));
    net.forge_frame(FAR, &ACK);
}

#[test]
#[should_panic(expected = "left the spool, and its device has not acknowledged it")]
fn a_stored_write_is_caught_leaving_the_spool_before_it_has_run() {
    let mut net = reporting();
    net.send(FAR, &write(0, 1));
    net.expect(FAR, &ACK);
    net.forge_delivery(2);
}

#[test]
#[should_panic(expected = "the stored write")]
fn a_stored_write_is_caught_running_again_after_a_reload_at_its_receiver() {
    let mut net = Network::start([centre(DATA), site(DATA).with("mode = 'slave-plus'")]);
    net.mute(1);
    net.cross(FAR, NEAR, &write(0, 1));
    net.send(NEAR, &ACK);
    net.reload(&centre(DATA).with("timeout = '400ms'"));
    net.forge_frame(NEAR, &write(0, 1));
}

/// Node 2 has stored a write so many `times`. It runs, and node 1 restarts before it has confirmed that.
fn forget_a_stored_write(times: usize) -> Network {
    let mut net = Network::start([centre(DATA).with("repeats = 0"), site(DATA).with("mode = 'slave-plus'")]);
    net.cut(1, 2);
    for _ in 0..times {
        net.send(FAR, &write(0, 1));
        net.expect(FAR, &ACK);
    }
    net.restore();
    net.expect(NEAR, &write(0, 1));
    net.mute(1);
    net.send(NEAR, &ACK);
    net.restart(1);
    net.restore();
    net
}

#[test]
fn the_second_run_of_a_stored_write_is_not_taken_for_the_run_of_an_equal_one_behind_it() {
    let mut net = forget_a_stored_write(2);
    net.add_pcds(NEAR, [0]);
    net.drain_spools(secs(60));
    assert_eq!(net.writes(NEAR), 2);
    assert_eq!(net.excuses().0, [(Excuse::ReceiverRestarted, 1)].into());
}

#[test]
fn each_further_run_of_a_stored_write_is_judged_by_the_one_before_it() {
    let mut net = forget_a_stored_write(1);
    net.expect(NEAR, &write(0, 1));
    net.run(ms(350));
    net.send(NEAR, &ACK);
    net.add_pcds(NEAR, [0]);
    net.drain_spools(secs(60));
    assert_eq!(net.excuses().0, [(Excuse::ReplyUnheard, 1), (Excuse::ReceiverRestarted, 1)].into());
}

#[test]
#[should_panic(expected = "runs twice")]
fn a_restart_of_its_receiver_excuses_only_one_more_run_of_a_stored_write() {
    let mut net = forget_a_stored_write(2);
    net.expect(NEAR, &write(0, 1));
    net.mute(1);
    net.send(NEAR, &ACK);
    net.forge_frame(NEAR, &write(0, 1));
}

/// A read is answered, noise comes on `wire`, and the master's resend is asked again.
fn ask_again_after_noise(wire: &str) -> Network {
    let mut net = star(DATA);
    net.cut(1, 2);
    net.send(NEAR, &read(2, 1));
    net.forge_frame(FAR, &read(2, 1));
    net.send(FAR, &value(1));
    net.add_noise(wire, &[0xFE], secs(1), secs(1));
    net.run(secs(1));
    net.send(NEAR, &read(2, 1));
    net.forge_frame(FAR, &read(2, 1));
    net
}

#[test]
fn noise_on_the_masters_wire_excuses_a_read_that_is_asked_again() {
    assert_eq!(ask_again_after_noise(NEAR).excuses().0, [(Excuse::ReadAskedAgain, 1)].into());
}

#[test]
#[should_panic(expected = "runs twice")]
fn noise_on_another_wire_excuses_nothing() {
    ask_again_after_noise(THIRD);
}

#[test]
#[should_panic(expected = "promise of read_only broken")]
fn a_write_is_caught_passing_a_read_only_port() {
    let mut net = pair(DATA);
    net.judge_as(NEAR, &centre(DATA).with("read_only = true"));
    net.cross(NEAR, FAR, &write(2, 1));
}

#[test]
#[should_panic(expected = "promise of read_only broken")]
fn a_write_is_caught_coming_from_a_read_only_peer() {
    let mut net = pair(DATA);
    net.judge_peers_as(&node(2).udp().peer(1).with("read_only = true"));
    net.cross(NEAR, FAR, &write(2, 1));
}

/// The site sends the read that stands in for an IEC 101 command under `read_only`, this long after the command.
fn stand_in(keys: &str, after: Duration) {
    let mut net = cut_off(centre(IEC101).with(keys), IEC101);
    net.send(NEAR, &ft12("53 02 2D 01 06 02 3412 81"));
    net.run(after);
    net.forge_frame(FAR, &ft12("53 02 66 01 05 02 3412"));
}

#[test]
fn a_stand_in_for_a_command_that_is_kept_back_breaks_no_promise() {
    stand_in("read_only = true", ms(10));
}

#[test]
#[should_panic(expected = "no master has sent")]
fn a_stand_in_is_caught_in_a_plant_without_read_only() {
    stand_in("", ms(10));
}

#[test]
#[should_panic(expected = "no master has sent")]
fn a_stand_in_is_caught_long_after_its_command() {
    stand_in("read_only = true", secs(60));
}

#[test]
#[should_panic(expected = "is stale")]
fn a_write_is_caught_running_after_its_master_has_given_up() {
    let mut net = gateway();
    ask(&mut net, 100, 1, ON);
    net.run(ms(3100));
    run(&mut net, ON);
}

#[test]
#[should_panic(expected = "the reply misses its master")]
fn a_reply_is_caught_coming_after_the_masters_timeout() {
    let mut net = cut_off(centre(MODBUS).with(KEYS), MODBUS);
    net.send(NEAR, &rtu(ON));
    run(&mut net, ON);
    net.run(secs(1));
    net.forge_frame(NEAR, &rtu(ON));
}

#[test]
#[should_panic(expected = "talked over another frame")]
fn a_node_is_caught_talking_over_a_frame() {
    let mut net = cut_off(centre(DATA), DATA);
    net.send(NEAR, &read(2, 1));
    net.start_sending(FAR, &write(3, 1));
    net.run(ms(5));
    net.forge_frame(FAR, &read(2, 1));
}

#[test]
#[should_panic(expected = "promise 5 broken")]
fn a_node_is_caught_sending_a_damaged_frame() {
    let mut net = pair(DATA);
    net.forge_frame(FAR, &net.damaged(FAR, &read(2, 1)));
}
