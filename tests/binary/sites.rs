//! Adding and removing sites: `init centre`, `invite`, `join` and `remove`.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use farbus::sim::air::AirSettings;
use farbus::sim::device::Model;
use farbus::sim::live::{RadioChannel, Running};
use farbus::wire::sbus::Framing::Data;
use rustix::process::Signal;

use crate::polling::poll_devices;
use crate::rig::sbus::read;
use crate::rig::{Bus, Node, Rig, fails, free_address, succeeds, wait_for, with_input};

pub const FAST_RADIO: &str = "--set link.radio.baud=115200 --set link.radio.packet_time=10ms";

pub struct Plant {
    pub centre: Node,
    pub master: Bus,
    pub address: SocketAddr,
    pub rig: Rig,
}

impl Plant {
    pub fn new() -> Self {
        Self::with(|_| String::new())
    }

    pub fn with(options: impl FnOnce(&Rig) -> String) -> Self {
        let (rig, address) = (Rig::new(), free_address());
        let master = rig.bus("master");
        let port = format!("--device {} --baud 115200 --master-timeout 30s --master-sends 1", master.path().display());
        let centre = rig.centre(format!("{port} --listen {address} {}", options(&rig)).trim());
        Self { centre, master, address, rig }
    }

    pub fn invite(&self, arguments: &str) -> String {
        succeeds(self.centre.line(&format!("invite {arguments}")))
    }

    /// A site that calls over UDP, with this one station.
    pub fn add(&self, name: &str, station: u8) -> (Node, Bus) {
        self.join(name, &self.invite(&format!("{name} --stations {station} --address {}", self.address)), "")
    }

    pub fn join(&self, name: &str, invitation: &str, options: &str) -> (Node, Bus) {
        let bus = self.rig.bus(&format!("{}-bus", name.replace('/', "-")));
        let options = format!("--device {} --set port.timeout=10s {options}", bus.path().display());
        (self.rig.site(name, invitation, options.trim()), bus)
    }

    /// Waits until the centre's copy of the config of node `id` has these words.
    #[track_caller]
    pub fn expect_copy(&self, id: u16, words: &str) {
        let copy = self.centre.state_dir.join(format!("sites/{id}.toml"));
        wait_for("the centre's copy", || fs::read_to_string(&copy).is_ok_and(|text| text.contains(words)));
    }

    #[track_caller]
    pub fn poll(&self, bus: &Bus, station: u8) {
        self.master.exchange(bus, &read(Data, station, fastrand::u16(..4000)));
    }

    fn files(&self) -> Vec<(String, Vec<u8>)> {
        let files = fs::read_dir(self.rig.path("centre")).unwrap().flatten();
        let mut files: Vec<_> = files
            .filter_map(|file| Some((file.file_name().into_string().ok()?, fs::read(file.path()).ok()?)))
            .collect();
        files.sort();
        files
    }
}

pub fn channel(radios: &[Bus], loss: f64) -> Running<RadioChannel> {
    let air = AirSettings { baud: 115_200, packet_time: Duration::from_millis(10), loss, ..AirSettings::default() };
    Running::start(RadioChannel::new(air, 1, radios.iter().map(Bus::wire))).unwrap()
}

pub fn radio(bus: &Bus) -> String {
    format!("--radio {}", bus.path().display())
}

#[test]
fn each_site_gets_its_own_id_and_key_and_no_file_is_edited_by_hand() {
    let plant = Plant::new();
    let sites = [plant.add("pump-house", 2), plant.add("Rückhaltebecken/Süd", 3)];
    plant.poll(&sites[0].1, 2);
    plant.poll(&sites[1].1, 3);
    let keys = ["pump-house.key", "site-3.key"].map(|name| plant.rig.path("centre").join(name));
    assert_ne!(fs::read(&keys[0]).unwrap(), fs::read(&keys[1]).unwrap());
    assert_eq!(fs::metadata(&keys[0]).unwrap().permissions().mode() & 0o777, 0o640);
    assert!(succeeds(plant.centre.line("status --at 3")).starts_with("node 3 \"Rückhaltebecken/Süd\""));
    for node in [&plant.centre, &sites[0].0] {
        assert!(succeeds(node.line("check")).ends_with("is valid\n"));
    }
}

#[test]
fn a_site_of_every_serial_protocol_is_polled() {
    for model in Model::ALL {
        let (rig, address) = (Rig::new(), free_address());
        let (master, bus) = (rig.bus("master"), rig.bus("bus"));
        let port = format!("--protocol {} --device {} --baud 115200", model.protocol(), master.path().display());
        let line = "--set port.data_bits=8 --set port.parity=none";
        let centre = rig.centre(&format!("{port} {line} --set port.suppress=30s --listen {address}"));
        let stations = if model == Model::Instrument { "*" } else { "2-3" };
        let invitation = succeeds(centre.line(&format!("invite well --stations {stations} --address {address}")));
        let _site = rig.site("well", &invitation, &format!("--device {} --set port.timeout=10s", bus.path().display()));
        centre.expect_peers_up(1);
        poll_devices(model, &master, &bus, &[2, 3], 1);
    }
}

#[test]
fn a_centre_with_masters_on_a_network_invites_serial_sites() {
    for (protocol, model, item) in [("ether-sbus", Model::Pcd(Data), "R1"), ("modbus-tcp", Model::Meter, "HR1")] {
        let (rig, address) = (Rig::new(), free_address());
        let centre = rig.centre(&format!("--protocol {protocol} --clients {} --listen {address}", free_address()));
        let (bus, invitation) =
            (rig.bus("bus"), succeeds(centre.line(&format!("invite well --stations 2 --address {address}"))));
        let _site = rig.site("well", &invitation, &format!("--device {} --set port.parity=none", bus.path().display()));
        let _device = bus.attach(model, &[2]);
        assert!(succeeds(centre.line(&format!("read 2 {item}"))).ends_with("001\n"), "{protocol}");
    }
}

#[test]
fn a_site_on_a_lossy_radio_joins_and_is_managed() {
    let air = Rig::new();
    let radios = ["a", "b"].map(|name| air.bus(name));
    let _channel = channel(&radios, 0.1);
    let plant = Plant::with(|_| format!("{} {FAST_RADIO}", radio(&radios[0])));
    let invitation = plant.invite("well --stations 2");
    let forgetful = plant.rig.blank("forgetful").join("--device /dev/null");
    assert!(
        String::from_utf8_lossy(&with_input(forgetful, invitation.as_bytes()).failure().get_output().stderr)
            .contains("--radio")
    );
    let (site, bus) = plant.join("well", &invitation, &radio(&radios[1]));
    plant.poll(&bus, 2);
    assert!(succeeds(plant.centre.line("config show --at well")).ends_with(&site.config_text()));
    succeeds(plant.centre.line("config set port.repeats=1 --at well"));
    assert!(succeeds(site.line("config show")).contains("repeats = 1"));
}

#[test]
fn a_backup_has_the_sites_own_key_and_carries_polls() {
    let air = Rig::new();
    let radios = ["a", "b"].map(|name| air.bus(name));
    let _channel = channel(&radios, 0.0);
    let plant = Plant::with(|_| format!("{} {FAST_RADIO}", radio(&radios[0])));
    let invitation = plant.invite(&format!("well --stations 2 --address {} --backup radio", free_address()));
    let (site, bus) = plant.join("well", &invitation, &radio(&radios[1]));
    plant.poll(&bus, 2);
    assert!([&plant.centre, &site].iter().all(|node| succeeds(node.line("check")).ends_with("is valid\n")));
}

#[test]
fn sites_behind_one_relay_and_two_are_added_and_removed_from_the_centre() {
    let (plant, onward) = (Plant::new(), free_address());
    let radios = ["a", "b"].map(|name| plant.rig.bus(name));
    let _channel = channel(&radios, 0.0);
    let invitation = plant.invite(&format!("hill --address {}", plant.address));
    let hill = plant.rig.site("hill", &invitation, &format!("{} {FAST_RADIO}", radio(&radios[0])));
    let invitation = plant.invite("ridge --via hill --stations 3");
    let (_ridge, ridge_bus) = plant.join("ridge", &invitation, &format!("{} --listen {onward}", radio(&radios[1])));
    plant.poll(&ridge_bus, 3);
    let (_well, well_bus) =
        plant.join("well", &plant.invite(&format!("well --via ridge --stations 4 --address {onward}")), "");
    plant.poll(&well_bus, 4);
    assert!(succeeds(plant.centre.line("status --at well")).starts_with("node 4"));

    fails(plant.centre.line("remove ridge"), "relays for well");
    succeeds(plant.centre.line("remove well"));
    assert!(!succeeds(hill.line("config show")).contains("well"));
    assert!(!succeeds(plant.centre.line("config show --at ridge")).contains("well"));
    plant.poll(&ridge_bus, 3);
}

#[test]
fn a_stolen_box_is_locked_out_and_its_replacement_or_a_new_key_gets_in() {
    let plant = Plant::new();
    let (mut old, old_bus) = plant.add("well", 2);
    plant.poll(&old_bus, 2);
    let replace = || plant.invite(&format!("well --replace --address {}", plant.address));
    let (before, invitation) = (plant.centre.config_text(), replace());
    assert_eq!(plant.centre.config_text(), before);
    plant.centre.expect_peers_up(0);
    wait_for("the old key to be refused", || {
        plant.centre.metric("farbus_packets_dropped_total", &[("reason", "bad_auth")]) > 0.0
    });
    old.stop(Signal::TERM);
    let (new, bus) = plant.join("spare", &invitation, "");
    plant.poll(&bus, 2);

    let config = new.config_text();
    with_input(new.line("join"), replace().as_bytes()).success();
    plant.poll(&bus, 2);
    assert_eq!(new.config_text(), config);
}

#[test]
fn removing_a_site_leaves_the_centre_as_it_was_but_for_its_id() {
    let plant = Plant::new();
    let (_stays, bus) = plant.add("stays", 2);
    let before = plant.files();
    let _goes = plant.add("goes", 3);
    plant.centre.expect_peers_up(2);
    succeeds(plant.centre.line("remove goes"));
    plant.centre.expect_peers_up(1);
    plant.poll(&bus, 2);
    let text = plant.centre.config_text();
    plant.centre.edit("last_site_id = 3\n", "");
    assert!(plant.files() == before, "{text}");
    fs::write(&plant.centre.config, text).unwrap();
    plant.invite("next --stations 3 --address 127.0.0.1");
    assert!(plant.centre.config_text().contains("id = 4\nname = \"next\""));
}

#[test]
fn an_invitation_that_cannot_work_changes_nothing() {
    let plant = Plant::new();
    plant.invite("well --stations 2-5 --address 127.0.0.1");
    let before = plant.files();
    let mistakes = [
        ("well --stations 9 --address 127.0.0.1", "--replace"),
        ("dam --stations 5,6 --address 127.0.0.1", "station 5 overlaps"),
        ("dam --stations 300 --address 127.0.0.1", "0 to 254"),
        ("dam --stations 6", "--address"),
        ("dam --stations 6 --address 0.0.0.0:5151", "no site can call"),
        ("dam --stations 6 --address 127.0.0.1 --protocol dcn", "--port"),
        ("dam --stations 6 --address 127.0.0.1 --link radio", "no link \"radio\""),
        ("dam --replace --address 127.0.0.1", "no peer \"dam\""),
    ];
    for (arguments, complaint) in mistakes {
        assert_eq!(fails(plant.centre.line(&format!("invite {arguments}")), complaint), "");
        assert!(plant.files() == before, "{arguments}");
    }
}

#[test]
fn an_invitation_that_is_unlikely_to_work_comes_with_a_warning() {
    let plant = Plant::new();
    let warning = |arguments: &str| {
        let output = plant.centre.line(&format!("invite {arguments}")).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(warning("a --stations 2 --address centre.example.net").contains("only an example"));
    assert!(warning("b --stations 3 --address localhost").contains("only the box that calls it"));
    assert!(warning("c --stations 4 --address 10.0.0.1").contains("which no other box reaches"));
    assert!(warning("d --address 127.0.0.1").contains("can only relay"));
}

#[test]
fn a_new_centre_names_a_site_without_its_adapter_before_anything_is_asked() {
    let plant = Plant::new();
    let invitation = plant.invite(&format!("well --stations 2 --address {}", plant.address));
    let _site = plant.rig.site("well", &invitation, &format!("--device {}", plant.rig.path("none").display()));
    wait_for("the fault", || succeeds(plant.centre.line("status")).contains("peer well: reports a port that is not"));
}

#[test]
fn an_invitation_that_the_node_refuses_to_load_is_taken_back() {
    let plant = Plant::new();
    plant.centre.edit("id = 1", "id = 9");
    let before = plant.files();
    assert_eq!(fails(plant.centre.line("invite well --stations 2 --address 127.0.0.1"), "needs a restart"), "");
    assert!(plant.files() == before);
}

#[test]
fn join_replaces_a_config_only_by_force_and_keeps_the_old_one() {
    let plant = Plant::new();
    let (site, invitation) = (plant.rig.blank("site"), plant.invite("well --stations 2 --address 127.0.0.1"));
    fs::write(&site.config, "[node]\nid = 7\n").unwrap();
    with_input(site.join("--device /dev/null"), invitation.as_bytes()).failure();
    with_input(site.line("join"), invitation.as_bytes()).failure();
    assert_eq!(site.config_text(), "[node]\nid = 7\n");
    with_input(site.join("--device /dev/null --force --no-manage"), invitation.as_bytes()).success();
    assert_eq!(fs::read_to_string(site.config.with_extension("toml.old")).unwrap(), "[node]\nid = 7\n");
    assert!(site.config_text().contains("manage = false"));
}

#[test]
fn join_does_not_replace_the_centre_that_made_the_invitation() {
    let plant = Plant::new();
    let (invitation, before) = (plant.invite("well --stations 2 --address 127.0.0.1"), plant.files());
    with_input(plant.centre.join("--device /dev/null --force"), invitation.as_bytes()).failure();
    assert!(plant.files() == before);
}
