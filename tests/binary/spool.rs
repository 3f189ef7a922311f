//! The spool across crashes, and `farbus spool`.

use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use farbus::sim::device::Model;
use farbus::sim::live::{Running, Traffic};
use farbus::wire::Activity;
use farbus::wire::sbus::media::Operation;
use farbus::wire::sbus::{Frame, Framer, Framing, Reply, Telegram};
use rustix::process::Signal;

use crate::rig::{Node, PATIENCE, Pair, Setup, fails, launched_by, sbus, succeeds, wait_for};

const PCD: Model = Model::Pcd(Framing::Data);
/// The simulated PCD has no such register, and refuses a write to it.
const MISSING: u16 = 60_000;

/// A PCD on the bus `master` reports to stations 1 to 20.
fn site() -> Pair {
    Pair::start(Setup { near_port: "mode = 'slave-plus'", ..Setup::default() })
}

fn ack() -> Vec<u8> {
    Framing::Data.emit(&Telegram::Reply(Reply::Ack))
}

fn report(pair: &Pair, register: u16, value: u32) {
    pair.master.send(&sbus::write(Framing::Data, 2, register, value).0);
    pair.master.expect(&ack());
}

fn entries(node: &Node) -> Vec<serde_json::Value> {
    serde_json::from_str(&succeeds(node.line("spool list --json"))).unwrap()
}

fn expect_counts(node: &Node, counts: &str) {
    wait_for(counts, || succeeds(node.line("spool")).contains(&format!(": {counts}")));
}

fn values_written(bytes: &[u8]) -> Vec<u32> {
    let mut framer = Framer::new(Framing::Data);
    framer.push(bytes);
    let values = std::iter::from_fn(|| framer.next(None, Activity::Silent)).map(|heard| {
        let Frame::Intact(Telegram::Command(command)) = &heard.frame else { panic!("{heard:?}") };
        let Some(Operation::Write { values, .. }) = Operation::parse(command.body()) else { panic!("{command}") };
        values[0]
    });
    values.collect()
}

#[test]
fn no_acknowledged_write_is_lost_or_repeated_however_the_sender_is_killed() {
    const KILLS: usize = 25;
    let mut pair = site();
    let (tap, tapped) = mpsc::channel();
    let centre = pair.slave.devices(PCD, &[2]).tapped(move |traffic| {
        if let Traffic::Heard(bytes) = traffic {
            tap.send(bytes).unwrap();
        }
    });
    let centre = Running::start(centre).unwrap();

    let mut random = fastrand::Rng::with_seed(4);
    let (mut values, mut acknowledged) = (1.., Vec::new());
    for _ in 0..KILLS {
        // The kill is timed by what a write takes on this machine, so it falls before, in and after the sync.
        let mut took = Duration::ZERO;
        for value in values.by_ref().take(random.usize(1..6)) {
            let start = Instant::now();
            report(&pair, 0, value);
            took = start.elapsed();
            acknowledged.push(value);
        }
        let value = values.next().unwrap();
        pair.master.send(&sbus::write(Framing::Data, 2, 0, value).0);
        thread::sleep(took.mul_f64(2.0 * random.f64()));
        pair.near.stop(Signal::KILL);
        if pair.master.listen(Duration::from_millis(20), ack().len()) == ack() {
            acknowledged.push(value);
        }
        pair.master.unlock();
        pair.near.start();
        if random.bool() {
            pair.near.expect_peers_up(1);
        }
    }
    expect_counts(&pair.near, "0 waiting, 0 set aside");
    drop(centre);

    let delivered = values_written(&tapped.iter().flatten().collect::<Vec<_>>());
    assert!(delivered.is_sorted_by(|a, b| a < b), "twice or out of order: {delivered:?}");
    acknowledged.retain(|value| !delivered.contains(value));
    assert_eq!(acknowledged, [0_u32; 0], "lost");
}

#[test]
fn a_damaged_record_is_reported_and_the_others_are_delivered() {
    let mut pair = site();
    pair.far.stop(Signal::TERM);
    (1..=3).for_each(|value| report(&pair, 0, value));
    pair.near.stop(Signal::TERM);
    let path = pair.near.state_dir.join("master.spool");
    let mut file = fs::read(&path).unwrap();
    let second = file.windows(2).position(|bytes| bytes == [0, 0]).unwrap() + 2;
    file[second + 5] ^= 0x10;
    fs::write(&path, file).unwrap();

    pair.near.start();
    pair.far.start();
    pair.near.process().expect_line("damaged");
    for value in [1, 3] {
        pair.slave.expect(&sbus::write(Framing::Data, 2, 0, value).0);
        pair.slave.send(&ack());
    }
    expect_counts(&pair.near, "0 waiting, 0 set aside");
}

#[test]
fn a_disk_that_fills_up_gives_nak_and_keeps_just_what_was_acknowledged() {
    let mut pair = site();
    pair.far.stop(Signal::TERM);
    pair.near.stop(Signal::TERM);
    // A limit on file size cuts a record short, as a full disk does. It would cut the log too.
    let limited = ["sh", "-c", "trap '' XFSZ; ulimit -f 1; exec \"$@\" 2>/dev/null", "sh"];
    pair.near.start_with(&mut launched_by(&limited, &pair.near.command(&["run"])));

    let replies = (0..100).map(|value| {
        pair.master.send(&sbus::write(Framing::Data, 2, 0, value).0);
        pair.master.listen(PATIENCE, ack().len())
    });
    let (stored, refusal) = replies.enumerate().find(|(_, reply)| *reply != ack()).unwrap();
    assert_eq!(refusal, Framing::Data.emit(&Telegram::Reply(Reply::NAK)));
    assert!(stored > 0);
    pair.near.stop(Signal::KILL);
    let listing = pair.near.line("spool").output().unwrap();
    assert!(String::from_utf8_lossy(&listing.stdout).contains(&format!(": {stored} waiting")), "{listing:?}");
    assert!(listing.stderr.is_empty(), "{listing:?}");
}

/// Retries one refused write and drops another, with the node running or stopped.
fn retry_and_drop(before: impl Fn(&mut Node), after: impl Fn(&mut Node)) {
    let mut pair = site();
    let centre = pair.slave.attach(PCD, &[2]);
    report(&pair, MISSING, 1);
    report(&pair, MISSING, 2);
    expect_counts(&pair.near, "0 waiting, 2 set aside");
    drop(centre);

    before(&mut pair.near);
    let listed = entries(&pair.near);
    assert_eq!(listed[1]["meaning"], "station 2: write 1 register to R60000: 2");
    assert_eq!(listed[1]["set_aside"], "the device refused it with NAK code 1");
    let first = &listed[0]["entry"];
    fails(pair.near.line(&format!("spool drop {first} 99")), "no entry 99; nothing was changed");
    assert_eq!(succeeds(pair.near.line(&format!("spool drop {first}"))), "1 entry dropped\n");
    assert_eq!(succeeds(pair.near.line("spool retry --refused")), "1 entry queued again\n");
    let retried = &entries(&pair.near)[0]["entry"];
    fails(pair.near.line(&format!("spool retry {retried}")), "was not set aside");
    after(&mut pair.near);

    pair.slave.expect(&sbus::write(Framing::Data, 2, MISSING, 2).0);
    pair.slave.send(&ack());
    expect_counts(&pair.near, "0 waiting, 0 set aside");
}

#[test]
fn entries_are_retried_and_dropped_through_the_node() {
    retry_and_drop(|_| {}, |_| {});
}

#[test]
fn entries_are_retried_and_dropped_in_the_file() {
    retry_and_drop(|node| assert!(node.stop(Signal::TERM).success()), Node::start);
}

#[test]
fn the_entries_of_a_renamed_port_stay_in_sight() {
    let mut pair = site();
    pair.far.stop(Signal::TERM);
    report(&pair, 0, 1);
    pair.near.stop(Signal::TERM);
    pair.near.edit("name = 'master'", "name = 'renamed'");
    pair.near.start();
    expect_counts(&pair.near, "1 waiting, 0 set aside (no node is delivering them)");
    fails(pair.near.line("spool drop 1"), "--port: master, renamed");
    succeeds(pair.near.line("spool drop 1 --port master"));
    assert!(entries(&pair.near).is_empty());
}
