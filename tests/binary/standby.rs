//! Adding a standby centre, keeping it and the sites in step, and taking it away.

use std::fs;

use farbus::wire::sbus::Framing::Data;
use rustix::process::Signal;

use crate::rig::sbus::read;
use crate::rig::{Bus, Node, Rig, fails, free_address, succeeds, wait_for, with_input};
use crate::sites::{FAST_RADIO, Plant, channel, radio};

/// A standby, and the line to its master.
struct Spare {
    node: Node,
    master: Bus,
}

impl Spare {
    fn add(plant: &Plant, name: &str) -> Self {
        Self::with(plant, name, "")
    }

    /// `options` are further ones of `join`.
    fn with(plant: &Plant, name: &str, options: &str) -> Self {
        let invitation = plant.invite(&format!("{name} --standby {} --address {}", free_address(), plant.address));
        let master = plant.rig.bus(&format!("{name}-master"));
        Self {
            node: plant.rig.site(name, &invitation, format!("--device {} {options}", master.path().display()).trim()),
            master,
        }
    }

    #[track_caller]
    fn poll(&self, site: &str, bus: &Bus, station: u8) {
        self.node.expect_metric("farbus_peer_up", &[("peer", site)], 1);
        self.master.exchange(bus, &read(Data, station, fastrand::u16(..4000)));
    }
}

fn restart(node: &mut Node, bus: &Bus) {
    bus.unlock();
    node.start();
}

#[test]
fn sites_that_exist_sleep_come_later_or_are_behind_a_relay_all_learn_of_it() {
    let plant = Plant::new();
    let onward = free_address();
    let (_old, old_bus) = plant.join(
        "old",
        &plant.invite(&format!("old --stations 2 --address {}", plant.address)),
        &format!("--listen {onward}"),
    );
    let (mut asleep, asleep_bus) = plant.add("asleep", 3);
    asleep.stop(Signal::TERM);
    let spare = Spare::add(&plant, "spare");
    let (_far, far_bus) =
        plant.join("far", &plant.invite(&format!("far --via old --stations 4 --address {onward}")), "");
    wait_for("the fault", || plant.centre.has_fault("\"asleep\" does not know of the standby (it is down)"));
    plant.centre.expect_metric("farbus_standby_in_step", &[], 0);
    restart(&mut asleep, &asleep_bus);

    for (site, bus, station) in [("old", &old_bus, 2), ("asleep", &asleep_bus, 3), ("far", &far_bus, 4)] {
        spare.poll(site, bus, station);
        plant.poll(bus, station);
    }
    plant.centre.expect_metric("farbus_standby_in_step", &[], 1);
    assert!(succeeds(plant.centre.line("status")).contains("the standby \"spare\" is up, and in step"));
    let keys = |folder: std::path::PathBuf| {
        fs::read_dir(folder).unwrap().flatten().filter_map(|it| fs::read(it.path()).ok()).collect::<Vec<_>>()
    };
    let (given, primarys) = (keys(spare.node.state_dir.join("keys")), keys(plant.rig.path("centre")));
    assert!(given.len() == 3 && given.iter().all(|key| !primarys.contains(key)), "the standby has only derived keys");
}

#[test]
fn it_starts_and_polls_alone_and_gets_what_it_has_missed() {
    let mut plant = Plant::new();
    let (mut site, bus) = plant.add("well", 2);
    let mut spare = Spare::add(&plant, "spare");
    spare.poll("well", &bus, 2);
    plant.expect_copy(2, "standby_for");
    plant.expect_copy(3, "well");
    [&mut plant.centre, &mut site, &mut spare.node]
        .into_iter()
        .for_each(|node| assert!(node.stop(Signal::TERM).success()));
    restart(&mut spare.node, &spare.master);
    assert_eq!(spare.node.get("/readyz"), (503, "not ready: no site is up\n".into()));
    restart(&mut site, &bus);
    spare.poll("well", &bus, 2);
    assert_eq!(spare.node.get("/readyz").0, 200);

    spare.node.stop(Signal::TERM);
    restart(&mut plant.centre, &plant.master);
    let clients = free_address();
    succeeds(plant.centre.line(&format!("port add scada --protocol modbus-tcp --clients {clients}")));
    succeeds(plant.centre.line("port add meter --protocol modbus-tcp --connect 127.0.0.1:1 --stations 9"));
    succeeds(plant.centre.line("config set port.stations=2,5 --at well"));
    wait_for("the fault", || plant.centre.has_fault("\"spare\" lacks the latest list of sites"));
    plant.centre.expect_metric("farbus_partner_up", &[("role", "standby")], 0);
    restart(&mut spare.node, &spare.master);
    spare.poll("well", &bus, 2);
    plant.expect_copy(3, "scada");
    spare.poll("well", &bus, 5);
    assert!(!succeeds(spare.node.line("config show")).contains("meter"));
    // On one machine, the primary has that address already.
    assert_eq!(spare.node.get("/readyz"), (503, "not ready: port \"scada\" is not listening\n".into()));
}

#[test]
fn it_may_look_at_a_site_and_change_nothing() {
    let plant = Plant::new();
    let (_site, bus) = plant.add("well", 2);
    let spare = Spare::add(&plant, "spare");
    spare.poll("well", &bus, 2);
    assert!(succeeds(spare.node.line("config show --at *")).contains("well: protocol = \"sbus-data\""));
    fails(spare.node.line("reload --at well"), "do that at the primary");
    let commands = [
        "invite dam --stations 3 --address 127.0.0.1",
        "remove well",
        "config set port.repeats=1 --at well",
        "config set peer.well.stations=3",
        "port add p --protocol dnp3 --clients 127.0.0.1:1",
    ];
    commands.iter().for_each(|line| drop(fails(spare.node.line(line), "at its primary, \"centre\"")));
    succeeds(spare.node.line("config set port.echo=false"));
    fails(plant.centre.line("port add p --protocol dnp3 --clients 127.0.0.1:1 --at spare"), "change them here");
    fails(plant.centre.line("config set peer.spare.address=127.0.0.1:9 --at well"), "set `standby_address`");
    succeeds(plant.centre.line("config set peer.well.standby_address=127.0.0.1:9"));
    plant.expect_copy(2, "127.0.0.1:9\"");
    fails(
        plant.centre.line("invite other --standby 127.0.0.1:1 --address 127.0.0.1"),
        "has the standby \"spare\" already",
    );
}

#[test]
fn remove_and_replace_lock_the_old_box_out_everywhere_or_say_where_not() {
    let plant = Plant::new();
    let [(well, well_bus), (mut dam, dam_bus), _goes] =
        [("well", 2), ("dam", 3), ("goes", 4)].map(|(name, station)| plant.add(name, station));
    let mut spare = Spare::add(&plant, "spare");
    spare.node.expect_peers_up(4);
    succeeds(plant.centre.line("remove goes"));
    assert!(!succeeds(spare.node.line("config show")).contains("goes"));
    let new_key = || plant.centre.line(&format!("invite well --replace --address {}", plant.address));
    with_input(well.line("join"), succeeds(new_key()).as_bytes()).success();
    spare.poll("well", &well_bus, 2);

    spare.node.stop(Signal::TERM);
    plant.centre.expect_metric("farbus_partner_up", &[], 0);
    with_input(well.line("join"), fails(new_key(), "admitted by \"spare\"").as_bytes()).success();
    restart(&mut spare.node, &spare.master);
    spare.poll("well", &well_bus, 2);

    plant.expect_copy(3, "standby_for");
    dam.stop(Signal::TERM);
    plant.centre.expect_metric("farbus_peer_up", &[("peer", "dam")], 0);
    fails(plant.centre.line("remove spare"), "admitted by \"dam\"");
    assert!(!succeeds(well.line("config show")).contains("spare"));
    wait_for("the fault", || plant.centre.has_fault("\"dam\" still admits a box"));
    let next = Spare::add(&plant, "next");
    restart(&mut dam, &dam_bus);
    next.poll("dam", &dam_bus, 3);
    assert!(!succeeds(dam.line("config show")).contains("spare"));
}

#[test]
fn a_site_that_is_not_managed_is_named_and_still_served() {
    let plant = Plant::new();
    let (_site, bus) =
        plant.join("well", &plant.invite(&format!("well --stations 2 --address {}", plant.address)), "--no-manage");
    let _spare = Spare::add(&plant, "spare");
    wait_for("the fault", || plant.centre.has_fault("\"well\" does not know of the standby (it is not managed"));
    plant.poll(&bus, 2);
}

#[test]
fn a_primary_from_an_old_backup_sends_nothing_until_it_is_told_to() {
    let mut plant = Plant::new();
    let _old = plant.add("old", 2);
    let spare = Spare::add(&plant, "spare");
    let backup = plant.centre.config_text();
    let (_new, new_bus) = plant.add("new", 3);
    spare.poll("new", &new_bus, 3);
    plant.expect_copy(4, "standby_for");

    plant.centre.stop(Signal::TERM);
    fs::write(&plant.centre.config, backup).unwrap();
    fs::remove_dir_all(&plant.centre.state_dir).unwrap();
    succeeds(plant.centre.line("config set port.repeats=9"));
    restart(&mut plant.centre, &plant.master);
    wait_for("the fault", || plant.centre.has_fault("They differ in site \"new\""));
    for repeats in 1..4 {
        succeeds(plant.centre.line(&format!("config set port.repeats={repeats}")));
    }
    plant.invite("later --stations 9 --address 127.0.0.1");
    assert!(plant.centre.config_text().contains("id = 5\nname = \"later\""));
    wait_for("the cure", || plant.centre.has_fault("site \"later\", site \"new\". Restore"));
    spare.poll("new", &new_bus, 3);

    succeeds(plant.centre.line("config set peer.spare.revision=1"));
    plant.expect_copy(3, "later");
    assert!(!succeeds(spare.node.line("config show")).contains("\"new\""));
}

#[test]
fn a_port_that_the_standby_cannot_have_holds_up_no_removal() {
    let plant = Plant::new();
    let _site = plant.add("well", 2);
    let spare = Spare::add(&plant, "spare");
    spare.node.expect_peers_up(2);
    succeeds(spare.node.line("port add saia --protocol dcn --device /dev/none"));
    succeeds(plant.centre.line(&format!("port add saia --protocol ether-sbus --clients {}", free_address())));
    wait_for("the fault", || plant.centre.has_fault("cannot have a copy of port \"saia\""));
    succeeds(plant.centre.line("remove well"));
    assert!(!succeeds(spare.node.line("config show")).contains("well"));
}

#[test]
fn a_primary_that_has_lost_its_copies_does_not_take_a_node_that_is_down_to_be_in_step() {
    let mut plant = Plant::new();
    let [(mut well, _), _dam] = [("well", 2), ("dam", 3)].map(|(name, station)| plant.add(name, station));
    let mut spare = Spare::add(&plant, "spare");
    spare.node.expect_peers_up(3);
    [&mut plant.centre, &mut well, &mut spare.node]
        .into_iter()
        .for_each(|node| assert!(node.stop(Signal::TERM).success()));
    fs::remove_dir_all(&plant.centre.state_dir).unwrap();
    restart(&mut plant.centre, &plant.master);
    plant.invite("new --stations 4 --address 127.0.0.1");
    fails(plant.centre.line("remove dam"), "admitted by \"spare\"");
    fails(plant.centre.line("remove spare"), "admitted by \"well\"\n");
}

#[test]
fn a_new_standby_box_listens_where_the_sites_are_told() {
    let plant = Plant::new();
    let (_site, bus) = plant.add("well", 2);
    let mut spare = Spare::add(&plant, "spare");
    spare.poll("well", &bus, 2);
    succeeds(spare.node.line("config set link.insecure=true"));
    plant.expect_copy(3, "insecure");
    spare.node.stop(Signal::TERM);
    for option in ["--baud 1200", "--backup wan"] {
        fails(plant.centre.line(&format!("invite spare --replace {option} --address {}", plant.address)), "for a site");
    }
    let invitation = plant.invite(&format!("spare --replace --standby {} --address {}", free_address(), plant.address));
    spare.node = plant.rig.site("next", &invitation, "--set port.repeats=1");
    spare.poll("well", &bus, 2);
    assert!(!spare.node.config_text().contains("insecure"));
}

#[test]
fn a_site_that_has_lost_its_pushed_config_is_not_told_of_the_standby_until_somebody_has_seen_to_it() {
    let plant = Plant::new();
    let (mut site, bus) = plant.add("well", 2);
    let spare = Spare::add(&plant, "spare");
    spare.poll("well", &bus, 2);
    succeeds(plant.centre.line("config set port.guard=11ms --at well"));
    site.stop(Signal::TERM);
    ["pushed.toml", "pushed-spare.toml"].iter().for_each(|name| fs::write(site.state_dir.join(name), "").unwrap());
    restart(&mut site, &bus);
    wait_for("the fault", || plant.centre.has_fault("(it has lost its pushed config"));
    assert!(site.has_fault("the pushed config is not in force"));
    plant.expect_copy(2, "11ms");

    succeeds(plant.centre.line("config set port.repeats=5 --at well"));
    plant.centre.expect_metric("farbus_standby_in_step", &[], 1);
    spare.poll("well", &bus, 2);
}

#[test]
fn a_standby_deletes_the_key_of_a_removed_site_and_no_other_file() {
    let plant = Plant::new();
    let (_site, bus) = plant.add("well", 2);
    let spare = Spare::add(&plant, "spare");
    spare.poll("well", &bus, 2);
    let folder = spare.node.state_dir.join("keys");
    fs::write(folder.join("mine.key"), "").unwrap();
    succeeds(plant.centre.line("remove well"));
    let names: Vec<_> = fs::read_dir(folder).unwrap().flatten().map(|file| file.file_name()).collect();
    assert_eq!(names, ["mine.key"]);
}

#[test]
fn a_radio_site_is_named_until_the_standby_has_a_radio_and_then_polled_without_the_primary() {
    let air = Rig::new();
    let radios = ["a", "b", "c"].map(|name| air.bus(name));
    let _channel = channel(&radios, 0.0);
    let mut plant = Plant::with(|_| format!("{} {FAST_RADIO}", radio(&radios[0])));
    let (_site, bus) = plant.join("well", &plant.invite("well --stations 2"), &radio(&radios[1]));
    let _first = Spare::add(&plant, "first");
    wait_for("the fault", || plant.centre.has_fault("only by radio, and the standby has none"));
    succeeds(plant.centre.line("remove first"));

    let spare = Spare::with(&plant, "spare", &radio(&radios[2]));
    spare.poll("well", &bus, 2);
    plant.poll(&bus, 2);
    plant.expect_copy(2, "standby_for");
    plant.centre.stop(Signal::KILL);
    spare.poll("well", &bus, 2);
}
