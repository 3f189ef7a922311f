//! A change whose command succeeds is in force, and stays so.

use std::fs;

use blake2::{Blake2s256, Digest};
use rustix::process::Signal;

use crate::management::Managed;
use crate::rig::{Process, fails, succeeds, wait_for, with_input};

fn errors(command: std::process::Command) -> String {
    String::from_utf8_lossy(&with_input(command, b"").success().get_output().stderr).into()
}

#[test]
fn an_edit_at_the_site_applies_over_what_was_pushed_and_can_be_taken_back() {
    let mut managed = Managed::new();
    succeeds(managed.at("config set port.repeats=5 port.guard=11ms"));
    succeeds(managed.at("port add meter --protocol modbus-tcp --connect 127.0.0.1:1"));
    managed.site.edit("[node]", "# serviced\n[node]");
    managed.site.edit("[[port]]", "[[port]]\nguard = '22ms'\nsuppress = '33s'");
    assert!(errors(managed.at("reload")).contains("replaced what was pushed for port.bus.guard"));
    ["# serviced", "repeats = 5", "22ms", "33s", "meter"].iter().for_each(|it| managed.expect_in_force(it));

    managed.site.edit("suppress = '33s'", "");
    managed.cut_the_power();
    assert!(!succeeds(managed.at("config show")).contains("33s"));
    managed.expect_in_force("repeats = 5");
}

#[test]
fn an_edit_that_does_not_fit_leaves_the_last_working_config_running_also_after_a_restart() {
    let mut managed = Managed::new();
    succeeds(managed.at("port add other --protocol modbus-rtu --device /dev/none"));
    managed.site.edit("[[link]]", "[[port]]\nname = 'mine'\nprotocol = 'dcn'\ndevice = '/dev/none'\n[[link]]");
    for command in ["check", "reload", "config set node.name=a"] {
        fails(managed.site.line(command), "prints: [[port]] name = ");
    }
    managed.cut_the_power();
    managed.expect_in_force("other");
    wait_for("the fault", || managed.site.has_fault("the last working config runs"));
}

#[test]
fn config_set_at_the_site_takes_a_push_back_even_if_that_gives_its_own_file() {
    let mut managed = Managed::new();
    let file = managed.site.config_text();
    succeeds(managed.at("config set port.baud=19200"));
    succeeds(managed.site.line("config set port.baud=115200"));
    assert_eq!(managed.site.config_text(), file);
    managed.expect_in_force("115200");
    managed.cut_the_power();
    assert_eq!(managed.origin(), "file");
}

#[test]
fn a_draft_with_the_same_state_dir_neither_takes_nor_ends_what_was_pushed() {
    let managed = Managed::new();
    succeeds(managed.at("config set port.baud=19200"));
    let draft = managed.site.config.with_file_name("draft.toml");
    fs::write(&draft, managed.site.config_text() + "# a draft\n").unwrap();
    succeeds(crate::rig::farbus(["config", "set", "port.repeats=1", "--config", draft.to_str().unwrap()]));
    assert!(!fs::read_to_string(draft).unwrap().contains("19200"));
    managed.expect_in_force("19200");
}

#[test]
fn changes_at_the_same_time_are_all_kept() {
    let managed = Managed::new();
    let settings = ["repeats=5", "guard=11ms", "suppress=33s", "turnaround=7ms"];
    let commands = settings.map(|setting| Process::spawn(&mut managed.at(&format!("config set port.{setting}"))));
    for mut command in commands {
        assert!(command.wait().success(), "{}", command.output());
    }
    ["repeats = 5", "11ms", "33s", "7ms"].iter().for_each(|setting| managed.expect_in_force(setting));
}

#[test]
fn a_file_that_was_shown_before_another_change_is_refused_but_can_be_pushed_twice() {
    let managed = Managed::new();
    let (push, file) = (managed.push("115200", "19200", ""), managed.plant.rig.path("changed.toml"));
    succeeds(managed.site.line("config set port.repeats=5"));
    fs::write(&file, format!("  {}", fs::read_to_string(&file).unwrap())).unwrap();
    fails(push, "has changed since this file was shown");
    managed.expect_in_force("repeats = 5");

    succeeds(managed.at(&format!("config push {} --force", file.display())));
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("19200", "38400")).unwrap();
    succeeds(managed.at(&format!("config push {}", file.display())));
    managed.expect_in_force("38400");
    assert!(!succeeds(managed.site.line("config show")).contains("Made from"));
}

#[test]
fn a_renamed_link_does_not_get_round_the_rule_that_keeps_the_centres_address() {
    let managed = Managed::new();
    fails(managed.at("config set peer.link=cell link.name=cell peer.address="), "would lose its `address`");
}

#[test]
fn a_damaged_pushed_config_is_never_trusted_and_never_dropped_in_silence() {
    let mut managed = Managed::new();
    let files = ["pushed.toml", "pushed-spare.toml"].map(|name| managed.site.state_dir.join(name));
    let damages: [fn(&str) -> String; 3] =
        [|_| String::new(), |text| text[..text.len() - 9].into(), |text| text.replace("repeats = 5", "repeats = 6")];
    for damage in damages {
        succeeds(managed.at("config set port.repeats=5"));
        let text = damage(&fs::read_to_string(&files[0]).unwrap());
        fs::write(&files[0], &text).unwrap();
        managed.cut_the_power();
        managed.expect_in_force("repeats = 5");
        assert!(managed.site.log().contains("its spare is in force"));

        files.iter().for_each(|file| fs::write(file, &text).unwrap());
        for _ in 0..2 {
            managed.cut_the_power();
            assert!(managed.origin() == "file" && managed.site.has_fault("the pushed config is not in force"));
        }
    }
    fails(managed.site.line("config set peer.key_file=missing.key"), "nothing was changed");
    assert!(files[0].exists(), "a refused change has set the damaged config aside");
}

#[test]
fn the_centre_keeps_a_config_that_a_site_has_lost_so_that_it_can_be_pushed_again() {
    let mut managed = Managed::new();
    succeeds(managed.at("config set port.guard=11ms"));
    for name in ["pushed.toml", "pushed-spare.toml"] {
        fs::write(managed.site.state_dir.join(name), "").unwrap();
    }
    managed.cut_the_power();
    let lost = managed.plant.centre.state_dir.join("sites/2.lost.toml");
    wait_for("the copy", || lost.exists());
    let command = format!("config push {}", lost.display());
    assert!(errors(managed.at("config set port.repeats=4")).contains(&command));
    succeeds(managed.at("config set port.repeats=5"));
    succeeds(managed.at(&command));
    managed.expect_in_force("11ms");
}

#[test]
fn a_refused_change_does_not_load_an_edit_that_waits() {
    let managed = Managed::new();
    managed.site.edit("[[port]]", "[[port]]\nguard = '22ms'");
    fails(managed.site.line("config set peer.key_file=missing.key"), "nothing was changed");
    assert!(!succeeds(managed.site.line("config show")).contains("22ms"));
    assert!(managed.site.config_text().contains("22ms"));
}

#[test]
fn join_fails_while_the_node_runs_on_with_the_config_that_it_has_replaced() {
    let managed = Managed::new();
    let invitation = managed.plant.invite(&format!("dam --stations 3 --address {}", managed.plant.address));
    let output = with_input(managed.site.join("--force --device /dev/null"), invitation.as_bytes()).code(1);
    assert!(String::from_utf8_lossy(&output.get_output().stderr).contains("restart it"));
    assert!(managed.site.config_text().contains("dam"));
}

#[test]
fn options_for_a_bus_bring_a_warning_at_a_site_that_only_relays() {
    let Managed { plant, .. } = &Managed::new();
    let invite = plant.centre.line(&format!("invite hill --protocol dnp3 --address {}", plant.address));
    let invited = with_input(invite, b"").success();
    let joined = with_input(plant.rig.blank("hill").join("--baud 1200"), &invited.get_output().stdout).success();
    for output in [invited, joined] {
        assert!(String::from_utf8_lossy(&output.get_output().stderr).contains("have no effect"));
    }
}

#[test]
fn a_stopped_node_is_not_given_a_config_that_it_could_not_start_with() {
    let mut managed = Managed::new();
    managed.site.stop(Signal::TERM);
    let before = managed.site.config_text();
    fails(managed.site.line("config set peer.key_file=missing.key"), "missing.key");
    assert_eq!(managed.site.config_text(), before);

    // A config that is broken already may be repaired in steps.
    managed.site.edit("centre.key", "missing.key");
    succeeds(managed.site.line("config set port.repeats=5"));
    succeeds(managed.site.line("config set peer.key_file=centre.key"));
    succeeds(managed.site.line("check"));
}

#[test]
fn what_release_0_2_has_stored_stays_in_force_and_takes_later_edits() {
    let mut managed = Managed::new();
    let file = managed.site.config_text();
    let heading = format!(
        "# Stands for the config file with the digest {}. Push 2a\n",
        hex::encode(&Blake2s256::digest(&file)[..16])
    );
    let (stored, path) = (heading + &file.replace("115200", "19200"), managed.site.state_dir.join("pushed.toml"));
    fs::write(&path, &stored[..stored.find("[[peer]]").unwrap()]).unwrap();
    managed.cut_the_power();
    assert!(managed.site.has_fault("it is damaged"));

    fs::write(&path, stored).unwrap();
    managed.cut_the_power();
    managed.expect_in_force("19200");
    managed.site.edit("[[port]]", "[[port]]\nrepeats = 5");
    succeeds(managed.at("reload"));
    ["19200", "repeats = 5"].iter().for_each(|setting| managed.expect_in_force(setting));
}

#[test]
fn a_change_reaches_a_node_without_its_socket_file_and_fails_if_the_node_hangs() {
    let managed = Managed::new();
    let (centre, before) = (&managed.plant.centre, managed.plant.centre.config_text());
    centre.process().signal(Signal::STOP);
    let output = centre.line("remove well").output().unwrap();
    centre.process().signal(Signal::CONT);
    assert_eq!((output.status.code(), centre.config_text()), (Some(1), before));

    fs::remove_file(centre.state_dir.join("control.sock")).unwrap();
    assert!(errors(centre.line("remove well")).contains("the node has loaded it"));
    assert_eq!(centre.status()["peers"], serde_json::json!([]));
}

#[test]
fn a_site_whose_state_dir_cannot_be_written_answers_and_says_so() {
    let mut managed = Managed::new();
    managed.site.stop(Signal::TERM);
    fs::remove_dir_all(&managed.site.state_dir).unwrap();
    fs::write(&managed.site.state_dir, "no folder").unwrap();
    managed.site.start();
    wait_for("the fault", || succeeds(managed.at("status")).contains("cannot be written"));
    fails(managed.at("config set port.repeats=5"), "cannot be stored");
}
