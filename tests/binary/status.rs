//! What a running node says about itself.

use farbus::wire::sbus::Framing::Data;
use serde_json::{Value, json};

use crate::rig::sbus::read;
use crate::rig::{Pair, Rig, launched_by};

#[test]
fn the_command_and_the_listener_report_a_poll() {
    let pair = Pair::new();
    pair.exchange(&read(Data, 2, 100));
    let print = |arguments| String::from_utf8(pair.near.command(arguments).output().unwrap().stdout).unwrap();

    for text in [print(&["status", "--json"]), pair.near.get("/status.json").1] {
        let status: Value = serde_json::from_str(&text).unwrap();
        let (peer, station) = (&status["peers"][0], &status["stations"][0]);
        assert_eq!(json!([peer["name"], peer["up"]]), json!(["node-2", true]));
        assert_eq!(json!([station["station"], station["state"]]), json!(["2", "answering"]));
    }
    let table = print(&["status"]);
    assert!(table.contains("\n2        answering  master  node-2  1 "), "{table}");
    assert_eq!(pair.near.get("/healthz"), (200, "ok\n".into()));
}

#[test]
fn the_command_says_when_no_node_runs() {
    let rig = Rig::new();
    let output = rig.configure(1, "").command(&["status"]).output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("no node is running"));
}

#[test]
fn log_lines_are_for_the_journal_only_if_they_go_there() {
    for (stream, beginning) in [("$(stat -Lc %d:%i /proc/$$/fd/2)", "<6>farbus"), ("1:1", "Z  INFO farbus")] {
        let rig = Rig::new();
        let mut node = rig.configure(1, "");
        let script = format!("export JOURNAL_STREAM={stream}; exec \"$@\"");
        node.start_with(&mut launched_by(&["sh", "-c", &script, "sh"], &node.command(&["run"])));
        let line = node.process().expect_line("starts as node 1");
        assert!(line.contains(beginning), "{line}");
    }
}
