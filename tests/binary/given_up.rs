//! What a command or a run leaves behind when it ends.

use std::time::Duration;

use farbus::sim::impairment::Impairment;
use farbus::wire::sbus::Framing::Data;
use rustix::process::Signal;

use crate::rig::sbus::write;
use crate::rig::{Pair, Process, Setup};

#[test]
fn a_write_command_that_is_ended_while_the_link_is_down_does_not_run() {
    let pair = Pair::new();
    pair.exchange(&write(Data, 2, 1, 1));
    pair.relay.lock().impair(Impairment { loss: 1.0, ..Impairment::default() });
    let mut command = Process::spawn(&mut pair.near.line("write 2 R1 2"));
    pair.near.expect_metric("farbus_peer_queued_requests", &[], 1);
    command.signal(Signal::KILL);
    command.wait();
    pair.near.expect_metric("farbus_peer_queued_requests", &[], 0);
    pair.relay.lock().impair(Impairment::default());
    pair.slave.expect_silence();
    pair.exchange(&write(Data, 2, 1, 3));
}

#[test]
fn a_site_that_was_stopped_with_no_reply_owed_does_not_wait_out_its_timeout() {
    let mut pair = Pair::start(Setup { far_port: "timeout = '60s'", ..Setup::default() });
    pair.exchange(&write(Data, 2, 1, 1));
    pair.far.stop(Signal::TERM);
    pair.far.start();
    pair.far.expect_peers_up(1);
    pair.exchange(&write(Data, 2, 1, 2));
}

#[test]
fn a_site_that_was_stopped_during_an_exchange_leaves_its_line_alone() {
    for signal in [Signal::TERM, Signal::KILL] {
        let mut pair = Pair::start(Setup { far_port: "timeout = '60s'", ..Setup::default() });
        let (request, _) = write(Data, 2, 1, 1);
        pair.master.send(&request);
        pair.slave.expect(&request);
        pair.far.stop(signal);
        pair.far.start();
        pair.far.expect_peers_up(1);
        pair.master.send(&write(Data, 2, 1, 2).0);
        assert_eq!(pair.slave.listen(Duration::from_millis(1500), 1), b"");
    }
}
