//! What a node keeps of its log and its faults.

use std::fs;

use farbus::wire::sbus::Framing::Data;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::sbus::read;
use crate::rig::{Node, Pair, Rig, fails, succeeds, wait_for};

const UNPLUGGED: &str = "[[port]]\nname = 'bus'\ndevice = '/nowhere/tty'\nprotocol = 'sbus-data'\n";

fn faults(node: &Node) -> Vec<Value> {
    let status: Value = serde_json::from_str(&node.get("/status.json").1).unwrap();
    let faults = status["faults"].as_array().unwrap().iter();
    faults.map(|fault| json!([fault["subject"], fault["standing"], fault["outlasted_run"]])).collect()
}

fn has_saved(node: &Node, file: &str) -> bool {
    fs::read_to_string(node.state_dir.join(file)).is_ok_and(|text| text.contains("port bus"))
}

#[test]
fn the_log_and_the_faults_outlive_a_stop_and_a_kill() {
    for signal in [Signal::TERM, Signal::KILL] {
        let rig = Rig::new();
        let mut node = rig.configure(1, UNPLUGGED);
        fails(node.line("log"), "no node has left a log");
        node.start();
        wait_for("both files", || has_saved(&node, "events.log") && has_saved(&node, "faults.log"));
        node.stop(signal);
        let log = succeeds(node.line("log"));
        assert!(log.contains("Z  WARN port bus: ") && log.contains("has stopped") == (signal == Signal::TERM), "{log}");

        node.edit(UNPLUGGED, "");
        node.start();
        wait_for("the earlier fault", || faults(&node) == [json!(["port bus", false, true])]);
        assert!(succeeds(node.line("status")).contains("until a restart"));
        let later = succeeds(node.line("log"));
        assert!(later.starts_with(&log) && later.matches("starts as node 1").count() == 2, "{later}");
        assert_eq!(succeeds(node.line("log -n 1")).lines().count(), 1);
    }
}

#[test]
fn files_that_are_damaged_or_cannot_be_written_harm_nothing_else() {
    let rig = Rig::new();
    let mut node = rig.configure(1, UNPLUGGED);
    fs::write(node.state_dir.join("faults.log"), b"\xFF\0 {\n").unwrap();
    std::os::unix::fs::symlink("nowhere/events.log", node.state_dir.join("events.log")).unwrap();
    node.start();
    node.process().expect_line("cannot keep the log");
    wait_for("a new file of faults", || has_saved(&node, "faults.log"));
    let log = succeeds(node.line("log"));
    assert!(log.contains("port bus: ") && log.contains("damaged lines of faults.log"), "{log}");
    assert!(node.stop(Signal::TERM).success());
    assert_eq!(node.log().matches("cannot keep").count(), 1);
}

#[test]
fn a_write_from_the_command_line_is_logged_with_its_user() {
    let pair = Pair::new();
    pair.exchange(&read(Data, 2, 100));
    fails(pair.near.line("write 2 R100 7"), "cannot write");
    let user = rustix::process::getuid().as_raw();
    let wanted = format!("`farbus write` of user {user}, station 2: write 1 register to R100: 7; may have run");
    let log = succeeds(pair.near.line("log"));
    assert!(log.contains(&wanted), "{log}");
}
