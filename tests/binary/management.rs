//! Examining and repairing a site from its centre, and what a node says of its config.

use std::fs;
use std::process::Command;
use std::time::Duration;

use farbus::sim::device::Model;
use farbus::wire::sbus::Framing::Data;
use rustix::process::Signal;
use serde_json::Value;

use crate::rig::sbus::write;
use crate::rig::{Bus, Node, Pair, Process, fails, free_address, succeeds, wait_for};
use crate::sites::Plant;

pub struct Managed {
    pub site: Node,
    pub bus: Bus,
    pub plant: Plant,
}

impl Managed {
    pub fn new() -> Self {
        let plant = Plant::new();
        let (site, bus) = plant.add("well", 2);
        plant.centre.expect_peers_up(1);
        Self { site, bus, plant }
    }

    pub fn at(&self, line: &str) -> Command {
        self.plant.centre.line(&format!("{line} --at well"))
    }

    /// The command that pushes the site's config with this change.
    pub fn push(&self, old: &str, new: &str, options: &str) -> Command {
        let (text, file) = (succeeds(self.at("config show")), self.plant.rig.path("changed.toml"));
        assert!(text.contains(old), "no {old:?} in:\n{text}");
        fs::write(&file, text.replacen(old, new, 1)).unwrap();
        self.at(format!("config push {} {options}", file.display()).trim())
    }

    /// A push that stays on trial, since the centre does not answer at the address in it.
    fn trial(&self, change: &str) -> Process {
        let pushes = self.site.log().matches("has pushed one").count();
        let line = format!("config set peer.address={} {change} --confirm-within 10min", free_address());
        let push = Process::spawn(&mut self.at(&line));
        wait_for("the trial", || self.site.log().matches("has pushed one").count() > pushes);
        push
    }

    pub fn cut_the_power(&mut self) {
        self.site.stop(Signal::KILL);
        self.bus.unlock();
        self.site.start();
    }

    pub fn origin(&self) -> Value {
        self.site.status()["config"]["origin"].clone()
    }

    #[track_caller]
    pub fn expect_in_force(&self, setting: &str) {
        let text = succeeds(self.at("config show"));
        assert!(text.contains(setting), "{text}");
        self.plant.poll(&self.bus, 2);
    }
}

#[test]
fn a_scan_finds_a_station_that_the_centre_does_not_list_and_its_failure_is_passed_on() {
    let managed = Managed::new();
    let _pcds = managed.bus.attach(Model::Pcd(Data), &[2, 77]);
    assert!(succeeds(managed.at("scan 2,77")).contains("station 77: PCD2SIM"));
    fails(managed.at("spool"), "farbus: at well: there is no spool");
    fails(managed.at("monitor --pcap file"), "cannot be used with --at");
}

#[test]
fn a_running_site_lends_its_port_to_find_the_speed_and_takes_it_back_however_that_ends() {
    let managed = Managed::new();
    let is_lent = || managed.site.has_fault("lent to");
    let mut scan = Process::spawn(&mut managed.site.line("scan --detect"));
    wait_for("the loan", is_lent);
    fails(managed.at("scan --detect"), "another scan has it");
    scan.signal(Signal::KILL);
    scan.wait();
    managed.bus.unlock();
    wait_for("the port", || !is_lent());

    let pcd = managed.bus.attach(Model::Pcd(Data), &[2]);
    assert!(succeeds(managed.at("scan --detect 2 --port bus --timeout 2s")).contains("protocol = \"sbus-data\""));
    drop(pcd);
    wait_for("the port", || !is_lent());
    managed.plant.poll(&managed.bus, 2);
    fails(managed.at("scan --detect"), "its settings are right");
}

#[test]
fn a_monitor_shows_the_sites_bus_and_not_its_own_packets_and_ends_there_too() {
    let managed = Managed::new();
    let mut monitor = Process::spawn(&mut managed.at("monitor"));
    monitor.expect_line("watching");
    managed.plant.poll(&managed.bus, 2);
    assert!(monitor.expect_line("port bus      out").contains("station 2: read 2 registers"));
    assert!(!monitor.output().contains("management"));
    assert_eq!(managed.site.process().children(), 1);
    monitor.signal(Signal::INT);
    assert!(monitor.wait().success());
    wait_for("the site's monitor to end", || managed.site.process().children() == 0);
}

#[test]
fn a_spool_is_listed_and_emptied_from_the_centre_and_no_push_strands_it() {
    let managed = Managed::new();
    succeeds(managed.at("config set port.mode=slave-plus peer.stations=50"));
    let (command, ack) = write(Data, 50, 7, 42);
    wait_for("the spool to take a write", || {
        managed.bus.send(&command);
        managed.bus.listen(Duration::from_secs(2), ack.len()) == ack
    });
    fails(managed.at("config set port.mode="), "strand");
    let entries: Value = serde_json::from_str(&succeeds(managed.at("spool list --json"))).unwrap();
    assert_eq!(succeeds(managed.at(&format!("spool drop {}", entries[0]["entry"]))), "1 entry dropped\n");
    succeeds(managed.at("config set port.mode="));
}

#[test]
fn a_confirmed_push_outlasts_a_power_cut_and_a_reload_until_its_setting_is_edited() {
    let mut managed = Managed::new();
    let file = managed.site.config_text();
    succeeds(managed.push("115200", "19200", ""));
    assert_eq!(managed.site.config_text(), file);
    managed.cut_the_power();
    succeeds(managed.site.line("reload"));
    managed.expect_in_force("19200");
    assert!(
        ["check", "status"]
            .iter()
            .all(|line| succeeds(managed.site.line(line)).contains("a pushed config is in force"))
    );

    managed.site.edit("115200", "38400");
    fails(managed.push("19200", "9600", ""), "edited and not reloaded");
    succeeds(managed.at("reload"));
    managed.expect_in_force("38400");
    managed.site.edit("38400", "115200");
    managed.cut_the_power();
    assert_eq!(managed.origin(), "file");
}

#[test]
fn a_push_that_the_site_cannot_call_with_is_undone_although_the_centre_could_call_the_site() {
    let managed = Managed::new();
    let (good, bad) = (managed.plant.address.to_string(), free_address().to_string());
    fails(managed.push(&good, &bad, "--confirm-within 8s"), "back on its old config");
    managed.expect_in_force(&good);
    assert!(succeeds(managed.at("status")).contains("a push was undone"));
}

#[test]
fn a_power_cut_during_a_trial_brings_back_the_last_confirmed_push() {
    let mut managed = Managed::new();
    succeeds(managed.at("config set port.baud=19200"));
    let mut push = managed.trial("port.baud=4800");
    assert_eq!(managed.origin(), "on_trial");
    managed.cut_the_power();
    assert_eq!(push.wait().code(), Some(1));
    managed.expect_in_force("19200");
}

#[test]
fn a_trial_acknowledges_no_write_that_its_end_would_strand() {
    let managed = Managed::new();
    let _push = managed.trial("port.mode=slave-plus peer.stations=50");
    wait_for("the port", || managed.site.status()["ports"][0]["up"] == true);
    assert_eq!(managed.site.status()["ports"][0]["spool"], Value::Null);
}

#[test]
fn whenever_either_end_is_killed_the_site_has_a_whole_config_and_the_command_does_not_lie() {
    let mut managed = Managed::new();
    // What the site logs as it takes each step.
    let steps = ["has pushed one", "the push is confirmed"];
    let mut repeats = 3;
    for (step, site_dies) in steps.into_iter().flat_map(|step| [(step, true), (step, false)]) {
        let (seen, new) = (managed.site.log().matches(step).count(), repeats + 1);
        let mut push = Process::spawn(&mut managed.at(&format!("config set port.repeats={new} --confirm-within 2s")));
        while managed.site.log().matches(step).count() == seen && !push.has_exited() {
            std::thread::yield_now();
        }
        if site_dies {
            managed.cut_the_power();
        } else {
            managed.plant.centre.stop(Signal::KILL);
            managed.plant.master.unlock();
            managed.plant.centre.start();
        }
        let succeeded = push.wait().success();
        wait_for("the trial to end", || managed.origin() != "on_trial");
        let is_kept = succeeds(managed.at("config show")).contains(&format!("repeats = {new}"));
        let denied = ["back on its old", "nothing was changed"].iter().any(|words| push.output().contains(words));
        assert!(if is_kept { !denied } else { !succeeded }, "{step}: {}", push.output());
        repeats = new;
        managed.plant.poll(&managed.bus, 2);
    }
}

#[test]
fn a_push_that_would_lock_the_centre_out_or_weaken_the_site_is_refused() {
    let managed = Managed::new();
    let address = format!("address = \"{}\"", managed.plant.address);
    fs::copy(managed.plant.rig.path("link.key"), managed.site.config.with_file_name("other.key")).unwrap();
    let changes = [
        ("id = 2", "id = 3", "`id`"),
        ("/state\"", "/elsewhere\"", "`state_dir`"),
        ("centre.key", "other.key", "`key_file` of peer 1"),
        ("type = \"udp\"", "type = \"udp\"\ninsecure = true", "`insecure`"),
        ("manage = true", "manage = true\n[[peer]]\nid = 9\nlink = 'wan'\nkey_file = 'other.key'", "key file"),
        ("manage = true", "", "`manage`"),
        (&address, "", "`address`"),
        (
            "manage = true",
            &format!(
                "manage = true\n[[port]]\nname = 'p'\nprotocol = 'modbus-tcp'\nlisten = '0.0.0.0:{}'",
                managed.site.http.port()
            ),
            "cannot both listen",
        ),
        ("baud", "buad", "did you mean `baud`"),
    ];
    for (old, new, complaint) in changes {
        fails(managed.push(old, new, ""), complaint);
    }
    assert_eq!(
        (managed.origin(), managed.site.status()["config"]["last_reload_successful"].clone()),
        ("file".into(), true.into())
    );
}

#[test]
fn another_nodes_config_is_named_as_that_and_a_missing_device_is_warned_of() {
    let managed = Managed::new();
    fails(managed.at(&format!("config push {}", managed.plant.centre.config.display())), "the config of node 1");
    let output = managed.at("config set port.device=/dev/none").output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("there is no /dev/none"));
}

#[test]
fn a_push_that_cannot_be_stored_is_undone() {
    let managed = Managed::new();
    fs::create_dir(managed.site.state_dir.join("pushed.toml")).unwrap();
    fails(managed.at("config set port.baud=4800"), "cannot be stored");
    managed.expect_in_force("115200");
}

#[test]
fn a_site_whose_file_is_broken_is_repaired_from_the_centre_and_starts_again() {
    let mut managed = Managed::new();
    managed.site.edit("[[port]]", "[[port]");
    fails(managed.at("reload"), "keeps its old config");
    succeeds(managed.at("config set port.baud=19200"));
    assert!(!managed.site.has_fault("refused"));
    managed.cut_the_power();
    managed.expect_in_force("19200");
}

#[test]
fn a_refused_reload_is_a_state_and_commands_go_on_working() {
    let pair = Pair::new();
    let metric = |value| pair.near.expect_metric("farbus_config_last_reload_successful", &[], value);
    for (good, bad, complaint) in
        [("baud =", "baud", "baud"), ("[node]", "[node", "node"), ("id = 1", "id = 7", "restart")]
    {
        metric(1);
        pair.near.edit(good, bad);
        fails(pair.near.line("reload"), complaint);
        metric(0);
        assert!(pair.near.has_fault("reload refused"));
        succeeds(pair.near.line("ping node-2 -n 1"));
        pair.near.edit(bad, good);
        assert_eq!(succeeds(pair.near.line("reload")), "reloaded\n");
        assert!(!pair.near.has_fault("reload refused"));
    }
}

#[test]
fn an_edit_is_reported_until_it_is_loaded_or_taken_back() {
    let pair = Pair::new();
    pair.far.edit("[node]", "# only a comment\n[node]");
    pair.near.edit("115200", "9600");
    wait_for("the edit", || pair.near.has_fault("systemctl reload"));
    succeeds(pair.near.line("reload"));
    assert!(!pair.near.has_fault("systemctl reload"));
    pair.near.edit("baud", "buad");
    wait_for("the typo", || pair.near.has_fault("buad"));
    pair.near.edit("buad", "baud");
    wait_for("its end", || !pair.near.has_fault("buad"));
    assert!(!pair.far.log().contains("edited"));
}
