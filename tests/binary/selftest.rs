//! `farbus selftest`, on two ptys that the test joins in several ways.

use std::process::ExitStatus;
use std::time::{Duration, Instant};

use farbus::wire::sbus::Framing::Data;
use rustix::process::Signal;

use crate::rig::sbus::read;
use crate::rig::{Bus, PATIENCE, Process, Rig, fails, farbus};

const TURN: Duration = Duration::from_millis(2);

fn start([first, second]: &[Bus; 2]) -> Process {
    Process::spawn(
        farbus(["selftest", "--listen", "1s", "--device"]).arg(first.path()).arg("--device").arg(second.path()),
    )
}

/// Runs the test to its end. `wire` is given both buses, and the index and the output of each in turn.
fn run(mut wire: impl FnMut(&[Bus; 2], usize, &[u8])) -> (ExitStatus, String) {
    let rig = Rig::new();
    let buses = [rig.bus("first"), rig.bus("second")];
    let (mut test, end) = (start(&buses), Instant::now() + 2 * PATIENCE);
    while !test.has_exited() && Instant::now() < end {
        for from in 0..2 {
            wire(&buses, from, &buses[from].listen(TURN, 1));
        }
    }
    let lines: Vec<_> =
        test.output().lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    (test.wait(), lines.join("\n"))
}

#[track_caller]
fn assert_ends((status, report): &(ExitStatus, String), code: i32, texts: &[&str]) {
    assert_eq!(status.code(), Some(code), "{report}");
    for text in texts {
        assert!(report.contains(text), "no {text:?} in\n{report}");
    }
}

#[test]
fn ptys_pass_with_no_claim_of_speed_parity_or_breaks_and_an_echo_gets_its_key() {
    let outcome = run(|buses, from, bytes| {
        buses[1 - from].send(bytes);
        if from == 1 {
            buses[from].send(bytes);
        }
    });
    let texts = [
        concat!("farbus ", env!("CARGO_PKG_VERSION"), " selftest, Linux "),
        "adapter 1: a pty",
        "wire ok ok",
        "echo none yes",
        "115200 baud ok ok",
        "8E1 refused by adapter 1 refused by adapter 1",
        "wrong speed not noticed not noticed",
        "break none none",
        "turnaround 1 ms 1 ms",
        "The speed has no effect here",
        "The port of adapter 1 needs no special keys.",
    ];
    assert_ends(&outcome, 0, &texts);
    assert!(outcome.1.ends_with("Keys for the port of adapter 2:\necho = true"), "{}", outcome.1);
}

#[test]
fn a_wire_that_works_one_way_fails() {
    let outcome = run(|buses, from, bytes| {
        if from == 0 {
            buses[1].send(bytes);
        }
    });
    assert_ends(&outcome, 1, &["wire ok lost", "9600 baud ok not tried", "The wire works only one way"]);
}

#[test]
fn no_wire_fails() {
    assert_ends(&run(|_, _, _| {}), 1, &["wire lost lost", "Nothing arrives"]);
}

#[test]
fn a_wire_with_a_master_is_only_listened_to() {
    let outcome = run(|buses, _, bytes| {
        assert!(bytes.is_empty());
        buses[1].send(&read(Data, 2, 0).0);
    });
    assert_ends(&outcome, 1, &["adapter 2 hears bytes that the test did not send (B5 00 02"]);
}

#[test]
fn a_device_that_answers_stops_the_test() {
    let mut probes = 0;
    let outcome = run(|buses, from, bytes| {
        if !bytes.is_empty() {
            probes += 1;
            buses[1 - from].send(&[bytes, &[0x15]].concat());
        }
    });
    assert_ends(&outcome, 1, &["hears bytes that the test did not send"]);
    assert_eq!(probes, 1);
}

#[test]
fn an_interruption_or_a_pulled_adapter_ends_the_test_with_its_cause() {
    let rig = Rig::new();
    let mut buses = [rig.bus("first"), rig.bus("second")];
    let mut test = start(&buses);
    assert!(!buses[0].listen(PATIENCE, 1).is_empty());
    test.signal(Signal::INT);
    assert_ends(&(test.wait(), test.output()), 1, &["the test was interrupted"]);

    buses[0].listen(TURN, usize::MAX);
    let mut test = start(&buses);
    assert!(!buses[0].listen(PATIENCE, 1).is_empty());
    buses[1].unplug();
    assert_ends(&(test.wait(), test.output()), 1, &["adapter 2: no such device"]);
}

#[test]
fn the_wrong_devices_are_refused_before_anything_is_sent() {
    let rig = Rig::new();
    let (free, taken) = (rig.bus("free"), rig.bus("taken"));
    let _node = rig.node(1, &taken.port("sbus-data"));
    let real_name = free.path().canonicalize().unwrap();
    for (devices, complaint) in [
        (vec![free.path(), taken.path()], "taken: the device is in use by another program; if that is a node"),
        (vec![free.path(), &real_name], "the same device"),
        (vec![free.path(), &rig.path("absent")], "absent: no such device"),
        (vec![free.path(), &rig.path("link.key")], "not a serial device"),
        (vec![free.path()], "name two adapters"),
        (vec![free.path(); 3], "name two adapters"),
    ] {
        let mut command = farbus(["selftest"]);
        command.args(devices);
        fails(command, complaint);
    }
    free.expect_silence();
    taken.expect_silence();
}
