//! A new box or a new key for a site or a relay.

use std::fs;

use rustix::process::Signal;

use crate::management::Managed;
use crate::rig::{Bus, Node, fails, free_address, succeeds, wait_for, with_input};
use crate::sites::Plant;

/// Returns the invitation, and what was said beside it.
fn replace(plant: &Plant, arguments: &str) -> (String, String) {
    let output = with_input(plant.centre.line(&format!("invite --replace {arguments}")), b"").success();
    let [line, notes] =
        [&output.get_output().stdout, &output.get_output().stderr].map(|it| String::from_utf8_lossy(it).into());
    (line, notes)
}

/// Starts a box in place of `old`, and returns what `join` has said.
fn new_box(plant: &Plant, old: &mut Node, name: &str, invitation: &str) -> String {
    old.stop(Signal::TERM);
    *old = plant.rig.blank(name);
    let join = old.line(&format!("join --state-dir {} --set metrics.listen={}", old.state_dir.display(), old.http));
    let notes = String::from_utf8_lossy(&with_input(join, invitation.as_bytes()).success().get_output().stderr).into();
    old.start();
    notes
}

#[test]
fn a_new_box_gets_all_that_was_pushed_and_edited_but_no_peer_or_address_of_the_old_ones() {
    let mut managed = Managed::new();
    succeeds(managed.at("port add other --protocol modbus-rtu --device /dev/none --set port.timeout=444ms"));
    fs::copy(managed.plant.rig.path("link.key"), managed.site.config.with_file_name("thief.key")).unwrap();
    managed.site.edit("[[port]]", &format!("# the key was {}\n[[port]]\nguard = '55ms'", "5a".repeat(32)));
    managed
        .site
        .edit("manage = true", "manage = true\n[[peer]]\nid = 9\nname = 'thief'\nlink = 'wan'\nkey_file = 'thief.key'");
    succeeds(managed.site.line("reload"));
    managed.plant.expect_copy(2, "55ms");

    let (invitation, notes) =
        replace(&managed.plant, &format!("well --address localhost:{}", managed.plant.address.port()));
    assert!(notes.contains("added at the site: \"thief\""), "{notes}");
    let notes = new_box(&managed.plant, &mut managed.site, "new", &invitation);
    assert!(notes.contains("config set port.other.device=PATH") && !notes.contains("port.bus.device"), "{notes}");
    ["444ms", "55ms", "localhost:"].iter().for_each(|setting| managed.expect_in_force(setting));
    assert!(["thief", "5a5a5a"].iter().all(|words| !managed.site.config_text().contains(words)));
}

#[test]
fn options_for_a_line_are_not_dropped_in_silence_at_a_site_on_a_network() {
    let plant = Plant::new();
    let invitation = plant.invite(&format!("well --stations 2 --address {}", plant.address));
    let _site = plant.rig.site("well", &invitation, "--connect 127.0.0.1:1");
    plant.expect_copy(2, "connect");
    let (_, notes) = replace(&plant, &format!("well --baud 1200 --address {}", plant.address));
    assert!(notes.contains("is on a network, and keeps its settings"), "{notes}");
}

/// A relay that sites call at the returned address, and a site with station 3 behind it.
fn relayed(plant: &Plant) -> (Node, String, (Node, Bus)) {
    let onward = free_address().to_string();
    let hill = plant.rig.site(
        "hill",
        &plant.invite(&format!("hill --address {}", plant.address)),
        &format!("--listen {onward}"),
    );
    let site = plant.join("well", &plant.invite(&format!("well --via hill --stations 3 --address {onward}")), "");
    plant.poll(&site.1, 3);
    plant.expect_copy(2, "key_salt");
    (hill, onward, site)
}

#[test]
fn the_sites_behind_a_relay_outlast_its_new_keys_and_boxes() {
    let plant = Plant::new();
    let (mut hill, onward, (well, bus)) = relayed(&plant);
    let new_key = || replace(&plant, &format!("hill --address {}", plant.address)).0;
    // The first invitation is lost.
    new_key();
    new_box(&plant, &mut hill, "second", &new_key());
    plant.poll(&bus, 3);
    plant.expect_copy(2, "hop-3-");
    new_box(&plant, &mut hill, "third", &new_key());
    plant.poll(&bus, 3);

    with_input(well.line("join"), replace(&plant, &format!("well --address {onward}")).0.as_bytes()).success();
    plant.poll(&bus, 3);
    plant.expect_copy(2, "key_salt");
    with_input(hill.line("join"), new_key().as_bytes()).success();
    plant.poll(&bus, 3);
}

#[test]
fn a_backup_through_a_relay_gets_a_new_key_or_else_is_taken_out() {
    let plant = Plant::new();
    let (hill, onward, (mut well, bus)) = relayed(&plant);
    // The site's main path becomes one on which nothing answers, so that only the backup carries polls.
    let nowhere = free_address();
    let backup = "peer.via= peer.link=wan peer.backup={via=2}";
    succeeds(
        well.line(&format!("config set {} peer.centre.address={nowhere}", backup.replace("peer.", "peer.centre."))),
    );
    succeeds(plant.centre.line(&format!("config set {}", backup.replace("peer.", "peer.well."))));
    plant.expect_copy(3, "backup");

    let old_key = fs::read(well.config.with_file_name("relay.key")).unwrap();
    let (invitation, _) = replace(&plant, &format!("well --address {nowhere}"));
    wait_for("the relay to refuse the old box", || hill.metric("farbus_peer_up", &[("peer", "well")]) == 0.0);
    new_box(&plant, &mut well, "new", &invitation);
    plant.poll(&bus, 3);
    assert!(
        well.config_text().contains(&onward)
            && fs::read(well.config.with_file_name("backup-relay.key")).unwrap() != old_key
    );

    succeeds(hill.line("config set peer.centre.manage=false"));
    let invitation =
        fails(plant.centre.line(&format!("invite well --replace --address {nowhere}")), "admitted by \"hill\"");
    assert!(invitation.starts_with("farbus1") && !plant.centre.config_text().contains("backup"));
}

#[test]
fn remove_fails_and_names_a_relay_that_could_not_be_told_and_can_be_repeated() {
    let plant = Plant::new();
    let (hill, _, _site) = relayed(&plant);
    succeeds(hill.line("config set peer.centre.manage=false"));
    fails(plant.centre.line("remove well"), "admitted by \"hill\"");
    assert!(!plant.centre.config_text().contains("well"));
    succeeds(hill.line("config set peer.centre.manage=true"));
    succeeds(plant.centre.line("remove well"));
    assert!(!succeeds(hill.line("config show")).contains("well"));
    fails(plant.centre.line("remove well"), "no peer \"well\"");
}
