//! `farbus port`, and commands at several sites.

use farbus::sim::device::Model;
use farbus::wire::sbus::Framing::Data;
use rustix::process::Signal;

use crate::management::Managed;
use crate::rig::sbus::write;
use crate::rig::{Process, fails, free_address, succeeds, wait_for, with_input};
use crate::sites::Plant;

fn listed(plant: &Plant) -> String {
    plant.centre.config_text().lines().rfind(|line| line.starts_with("stations")).unwrap().into()
}

#[test]
fn a_second_bus_is_added_and_removed_at_both_ends_and_the_first_goes_on() {
    let managed = Managed::new();
    let (centre, bus) = (&managed.plant.centre, managed.plant.rig.bus("meters"));
    let _meters = bus.attach(Model::Meter, &[1]);
    let add = format!(
        "port add meters --protocol modbus-rtu --device {} --parity none --stations 11=1",
        bus.path().display()
    );
    fails(managed.at(&add), "first add the master's port");
    succeeds(
        centre
            .line(&format!("port add scada --protocol modbus-tcp --clients {} --set allow=127.0.0.1", free_address())),
    );
    for _ in 0..2 {
        succeeds(managed.at(&add));
        assert_eq!(listed(&managed.plant), "stations = { sbus = [2], modbus = [11] }");
    }
    assert_eq!(succeeds(centre.line("read 11 HR0")), "HR0 = 1000\n");
    fails(managed.at(&add.replace("11=1", "12=1")), "there is a port \"meters\" already");
    fails(centre.line("port remove scada"), "has the stations of \"well\"");

    succeeds(managed.at("port remove meters"));
    assert_eq!(listed(&managed.plant), "stations = { sbus = [2] }");
    fails(managed.at("port remove meters"), "the config has bus");
    succeeds(centre.line("port remove scada"));
    managed.plant.poll(&managed.bus, 2);
}

#[test]
fn the_centres_list_follows_the_sites_ports_and_never_takes_anothers_station() {
    let managed = Managed::new();
    let plant = &managed.plant;
    succeeds(managed.at("port add second --protocol sbus-data --device /dev/none --stations 5-7"));
    assert_eq!(listed(plant), "stations = [2, \"5-7\"]");
    assert!(succeeds(managed.at("config show")).matches("115200").count() == 2, "it has the centre's speed");
    succeeds(managed.at("config set port.second.stations=5 port.bus.renumber=12=2"));
    assert_eq!(listed(plant), "stations = [5, 12]");
    succeeds(managed.at("port remove bus"));
    assert_eq!(listed(plant), "stations = [5]");

    plant.invite("dam --stations 9 --address 127.0.0.1");
    let before = plant.centre.config_text();
    fails(
        managed.at("port add third --protocol sbus-data --device /dev/other --stations 9"),
        "write 19=9 in --stations",
    );
    let output = with_input(managed.at("config set port.stations=5,9"), b"").success();
    assert!(String::from_utf8_lossy(&output.get_output().stderr).contains("overlap with those of peer \"dam\""));
    assert_eq!(plant.centre.config_text(), before);
}

#[test]
fn a_station_is_unlisted_again_if_the_site_undoes_its_port() {
    let managed = Managed::new();
    let before = managed.plant.centre.config_text();
    let cut_off = format!("--set peer.address={} --confirm-within 10min", free_address());
    let mut add = Process::spawn(
        &mut managed.at(&format!("port add p --protocol sbus-data --device /dev/none --stations 5 {cut_off}")),
    );
    wait_for("the station to be listed", || listed(&managed.plant) == "stations = [2, 5]");
    succeeds(managed.site.line("reload"));
    assert_eq!((add.wait().code(), managed.plant.centre.config_text()), (Some(1), before));
}

#[test]
fn a_converter_comes_before_its_first_pcd_and_outlasts_its_last() {
    let managed = Managed::new();
    let centre = &managed.plant.centre;
    succeeds(
        centre.line(
            "port add pcds --protocol modbus-to-sbus --stations 9 --set port.to_bus=sbus-2 --set port.floats=9:R5",
        ),
    );
    let bus = managed.plant.rig.bus("pcd");
    let _pcd = bus.attach(Model::Pcd(Data), &[1]);
    succeeds(managed.at(&format!(
        "port add pcd --protocol sbus-data --device {} --stations 9=1 --set port.bus=sbus-2",
        bus.path().display()
    )));
    // Only the second S-Bus has that station.
    assert_eq!(succeeds(centre.line("read 9 R1")), "R1 = 100001\n");
    assert_eq!(succeeds(centre.line("read 9 HR2")), "HR2 = 1\n");
    fails(centre.line("write 77 R1 1"), "say which bus with --bus");
    succeeds(centre.line("remove well"));
}

#[test]
fn invite_and_join_take_the_speed_and_the_parity_of_the_line() {
    let plant = Plant::new();
    let (site, invitation) =
        (plant.rig.blank("site"), plant.invite("well --stations 2 --address 127.0.0.1 --baud 1200 --parity O"));
    for (options, line) in
        [("", "baud = 1200\nparity = \"odd\""), (" --parity even --baud 300", "baud = 300\nparity = \"even\"")]
    {
        with_input(site.join(&format!("--force --device /dev/null{options}")), invitation.as_bytes()).success();
        assert!(site.config_text().contains(line), "{}", site.config_text());
    }
}

#[test]
fn a_command_at_several_sites_ends_with_a_line_for_each_and_fails_if_one_has() {
    let plant = Plant::new();
    let mut sites = [("a", 2), ("b", 3), ("c", 4)].map(|(name, station)| plant.add(name, station));
    plant.centre.expect_peers_up(3);
    let shown = succeeds(plant.centre.line("config show --at c,a,c"));
    assert_eq!(["a: id = 2", "b: ", "c: id = 4"].map(|line| shown.matches(line).count()), [1, 0, 1]);
    let json = succeeds(plant.centre.line("status --json --at *"));
    assert_eq!(serde_json::Deserializer::from_str(&json).into_iter::<serde_json::Value>().flatten().count(), 3);
    fails(plant.centre.line("status --at a,z"), "no peer \"z\"");

    sites[1].0.stop(Signal::TERM);
    let output = with_input(plant.centre.line("config set port.repeats=5 --at *"), b"").code(1);
    let lines = String::from_utf8_lossy(&output.get_output().stderr).into_owned();
    assert!(lines.contains("a: done\nb: FAILED: peer \"b\" is down") && lines.contains("\nc: done\n"), "{lines}");
    assert_eq!(succeeds(plant.centre.line("config show --at a,c")).matches("repeats = 5").count(), 2);
}

#[test]
fn a_long_spool_is_listed_in_part_at_a_site_unless_all_is_asked_for() {
    let managed = Managed::new();
    succeeds(managed.at("config set port.mode=slave-plus port.turnaround=0ms peer.stations=50"));
    wait_for("the spool", || managed.site.status()["ports"][0]["spool"].is_object());
    for register in 0..203 {
        let (command, ack) = write(Data, 50, register, 1);
        wait_for("the spool to take a write", || {
            managed.bus.send(&command);
            managed.bus.listen(std::time::Duration::from_secs(2), ack.len()) == ack
        });
    }
    let (part, all) = (succeeds(managed.at("spool")), succeeds(managed.at("spool --all")));
    assert!(part.lines().count() == 202 && part.ends_with("later entries, which --all lists\n"), "{part}");
    assert!(all.lines().count() >= 204 && !all.contains("--all"), "{all}");
}

#[test]
fn a_change_at_the_site_that_leaves_stored_writes_without_their_port_says_so() {
    let mut managed = Managed::new();
    succeeds(managed.at("config set port.mode=slave-plus port.turnaround=0ms peer.stations=50"));
    let (command, ack) = write(Data, 50, 0, 1);
    wait_for("the spool to take a write", || {
        managed.bus.send(&command);
        managed.bus.listen(std::time::Duration::from_secs(2), ack.len()) == ack
    });
    managed.site.stop(rustix::process::Signal::TERM);
    let before = succeeds(managed.site.line("config show"));
    let invitation = managed.plant.invite(&format!("dam --stations 3 --address {}", managed.plant.address));
    for command in [
        managed.site.line("port remove bus"),
        managed.site.line(&format!("config set node.state_dir={}", managed.plant.rig.path("other").display())),
        managed.site.join("--force --device /dev/null"),
    ] {
        let output = with_input(command, invitation.as_bytes()).success();
        assert!(String::from_utf8_lossy(&output.get_output().stderr).contains("\"bus\" are no longer delivered"));
        std::fs::write(&managed.site.config, &before).unwrap();
    }
}

#[test]
fn a_port_that_was_added_at_the_site_is_listed_by_the_same_command_at_the_centre() {
    let managed = Managed::new();
    let add = "port add second --protocol sbus-data --device /dev/none --stations 5";
    succeeds(managed.site.line(add));
    succeeds(managed.at(add));
    assert_eq!(listed(&managed.plant), "stations = [2, 5]");
    let on_the_link = format!("port add tool --protocol ether-sbus --clients 0.0.0.0:{}", managed.plant.address.port());
    fails(managed.plant.centre.line(&on_the_link), "cannot both listen");
}

#[test]
fn the_centre_has_its_copy_when_a_push_ends() {
    let managed = Managed::new();
    succeeds(managed.at("config set port.repeats=5"));
    managed.site.process().signal(Signal::KILL);
    assert!(
        std::fs::read_to_string(managed.plant.centre.state_dir.join("sites/2.toml")).unwrap().contains("repeats = 5")
    );
}
