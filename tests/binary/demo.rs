//! `farbus demo`

use std::fs;
use std::net::TcpListener;

use rustix::process::Signal;

use crate::rig::{Process, Rig, farbus, get, wait_for};

/// The demo, with its temporary files in the folder `tmp` of the rig.
fn demo(rig: &Rig, arguments: &str) -> Process {
    fs::create_dir_all(rig.path("tmp")).unwrap();
    Process::spawn(farbus(["demo"]).args(arguments.split_whitespace()).env("TMPDIR", rig.path("tmp")))
}

/// The numbers in the summary's line about `what`.
fn figures(demo: &Process, what: &str) -> Vec<usize> {
    demo.expect_line(what).split(' ').filter_map(|word| word.parse().ok()).collect()
}

fn leftovers(rig: &Rig) -> usize {
    fs::read_dir(rig.path("tmp")).unwrap().count()
}

#[test]
fn every_bus_and_link_runs_ends_by_itself_and_sums_up_its_rows() {
    let rig = Rig::new();
    let scenes = [
        "",
        "--mode break",
        "--protocol dcn",
        "--protocol railbus",
        "--link xbee",
        "--protocol modbus",
        "--protocol modbus-to-sbus",
        "--protocol dnp3",
        "--protocol iec101",
        "--protocol raw",
    ];
    let demos = scenes.map(|scene| demo(&rig, &format!("--duration 2s --interval 50ms --loss 10% {scene}")));
    for mut demo in demos {
        assert!(demo.wait().success());
        let output = demo.output();
        let (right, missing) = (output.matches('✓').count(), output.matches("no answer").count());
        assert_eq!(figures(&demo, "Polls answered"), [right, right + missing]);
        assert_eq!((figures(&demo, "Wrong answers")[0], figures(&demo, "Writes run twice")[0]), (0, 0));
        assert!(right > 0 && figures(&demo, "Packets lost")[1] >= 2 * right);
        assert!(!output.contains('\x1B'), "a file gets no colour");
    }
    assert_eq!(leftovers(&rig), 0);
}

#[test]
fn with_a_cache_it_marks_and_counts_the_answers_that_came_from_there() {
    let rig = Rig::new();
    let demos = ["sbus", "modbus", "railbus"]
        .map(|protocol| demo(&rig, &format!("--cache --keep-running --interval 50ms --loss 0 --protocol {protocol}")));
    for mut demo in demos {
        demo.expect_line("cached, ");
        demo.signal(Signal::INT);
        assert!(demo.wait().success());
        assert_eq!(figures(&demo, "From the cache")[2], demo.output().matches("cached, ").count());
        demo.expect_line("Over the link");
    }
}

#[test]
fn a_link_that_loses_everything_is_reported_as_that() {
    let rig = Rig::new();
    let mut demo = demo(&rig, "--loss 100% --duration 1ms");
    assert_eq!(demo.wait().code(), Some(1));
    assert_eq!(figures(&demo, "Polls answered"), [0, 1]);
    demo.expect_line("no poll was answered");
}

#[test]
fn kept_running_it_serves_its_page_and_the_commands_that_it_suggests() {
    let rig = Rig::new();
    let mut demo = demo(&rig, "--keep-running --loss 0");
    let page = demo.expect_line("Status page");
    let address = page.split('/').nth(2).unwrap().parse().unwrap();
    demo.expect_line("✓");
    wait_for("the status page", || get(address, "/").is_ok_and(|(status, _)| status == 200));
    assert!(get(address, "/metrics").unwrap().1.contains("farbus_peer_up{peer=\"site\"} 1"));

    let suggestion = demo.expect_line("farbus status -c ");
    let mut status = Process::spawn(&mut farbus(["status", "-c", suggestion.split_once(" -c ").unwrap().1]));
    assert!(status.wait().success() && status.output().contains("site"));

    demo.signal(Signal::INT);
    assert!(demo.wait().success());
    assert_eq!(figures(&demo, "Packets lost")[0], 0);
    assert_eq!(leftovers(&rig), 0);
}

#[test]
fn bad_arguments_are_refused_with_what_would_be_right() {
    let (rig, taken) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let listen = format!("--listen {}", taken.local_addr().unwrap());
    for (arguments, advice) in [
        ("--loss 120%", "from 0% to 100%"),
        ("--delay 20", "with its unit"),
        ("--duration 5", "with its unit"),
        ("--protocol dcn --mode break", "--mode is for S-Bus"),
        ("--protocol dnp3 --cache", "--cache is for S-Bus, Modbus and Railbus"),
        (&listen, "cannot serve the status page"),
    ] {
        let mut demo = demo(&rig, arguments);
        assert!(!demo.wait().success(), "{arguments}");
        demo.expect_line(advice);
    }
}
