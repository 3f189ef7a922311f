//! `farbus simulate`

use std::fs;
use std::path::Path;

use farbus::sim::device::Model;
use farbus::sim::live::script;
use farbus::wire::sbus::Framing::Data;
use rustix::process::Signal;

use crate::rig::sbus::read;
use crate::rig::{Process, Rig, farbus};

fn simulate(flag: &str, path: &Path, more: &[&str]) -> Process {
    Process::spawn(farbus(["simulate", flag]).arg(path).args(more))
}

#[test]
fn each_kind_of_device_answers_on_a_serial_port_until_that_is_unplugged() {
    for model in Model::ALL {
        let rig = Rig::new();
        let mut bus = rig.bus("bus");
        let mut devices = simulate(
            "--device",
            bus.path(),
            &["--protocol", model.protocol(), "--station", "5,7", "--parity", "none", "--data-bits", "8"],
        );
        devices.expect_line("simulating");
        for poll in script(model, &[5, 7]).take(4) {
            bus.send(&poll.request);
            bus.expect(&poll.reply);
        }
        bus.send(&script(model, &[6]).next().unwrap().request);
        bus.expect_silence();
        bus.unplug();
        assert_eq!(devices.wait().code(), Some(1));
        devices.expect_line("farbus: lost ");
    }
}

#[test]
fn a_node_finds_the_pty_under_its_link_and_the_traffic_is_explained() {
    let rig = Rig::new();
    let (master, link) = (rig.bus("master"), rig.path("pcd"));
    let mut devices = simulate("--pty", &link, &[]);
    devices.expect_line("simulating PCD 2");
    let port = format!("[[port]]\nname = 'pcd'\ndevice = '{}'\nprotocol = 'sbus-data'\n", link.display());
    let _node =
        rig.node(1, &(master.port("sbus-data") + "stations = []\n" + &port + "stations = [2]\ntimeout = '10s'"));
    let (request, reply) = read(Data, 2, 100);
    master.send(&request);
    master.expect(&reply);
    devices.expect_line("station 2: read 2 registers from R100");

    devices.signal(Signal::TERM);
    assert!(devices.wait().success());
    assert!(!link.is_symlink());
}

#[test]
fn a_file_in_the_way_of_the_link_is_kept_and_an_impossible_address_is_refused() {
    let rig = Rig::new();
    let path = rig.path("notes");
    fs::write(&path, "keep me").unwrap();
    for (arguments, complaint) in [
        (&[][..], "cannot make the link"),
        (&["--station", "255"], "from 0 to 254"),
        (&["--protocol", "dcn", "--station", "100"], "from 0 to 99"),
    ] {
        let mut devices = simulate("--pty", &path, arguments);
        assert_eq!(devices.wait().code(), Some(1));
        devices.expect_line(complaint);
    }
    assert_eq!(fs::read_to_string(path).unwrap(), "keep me");
}
