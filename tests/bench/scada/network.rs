//! A cellular network that delays and loses IP packets, so that TCP suffers as UDP does.
//!
//! The centre is in the benchmark's own network namespace, and the sites share another. Each side has a TUN interface,
//! whose packets socat carries through the same relay as in the other benchmarks.

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::Duration;

use farbus::sim::impairment::Impairment;
use farbus::sim::live::{Running, Side, UdpRelay};

use crate::rig::{Process, free_address, launched_by, succeeds};

pub const CENTRE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const SITES: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const DELAY: Duration = Duration::from_millis(75);

pub struct Network {
    relay: Running<UdpRelay>,
    _interfaces: [Process; 2],
    /// Does nothing but keep the sites' namespace.
    sites: Process,
}

impl Network {
    pub fn new() -> Self {
        let sites = Process::spawn(Command::new("unshare").args(["--net", "sh", "-c", "echo ready; exec sleep 1d"]));
        sites.expect_line("ready");
        succeeds(ip("link set lo up"));
        let mut relay = UdpRelay::new(cellular(0.0), fastrand::u64(..)).unwrap();
        let interfaces = [(Side::Near, "centre"), (Side::Far, "sites")].map(|(side, name)| tun(name, &mut relay, side));
        // socat keeps its end of an interface that moves to another namespace.
        succeeds(ip(&format!("link set sites netns {}", sites.id())));
        let network = Self { relay: Running::start(relay).unwrap(), _interfaces: interfaces, sites };
        for line in [&format!("address add {CENTRE}/24 dev centre"), "link set centre up"] {
            succeeds(ip(line));
        }
        for line in [&format!("address add {SITES}/24 dev sites"), "link set sites up", "link set lo up"] {
            succeeds(network.at_sites(&ip(line)));
        }
        network
    }

    /// `command`, to be run in the sites' namespace.
    pub fn at_sites(&self, command: &Command) -> Command {
        launched_by(&["nsenter", "--net", "--target", &self.sites.id().to_string()], command)
    }

    /// From now on, this share of the packets is lost in each direction.
    pub fn lose(&self, loss: f64) {
        self.relay.lock().impair(cellular(loss));
    }

    /// What both sides have sent, with all headers and whether or not it arrived.
    pub fn bytes(&self) -> u64 {
        self.relay.lock().tally().bytes
    }
}

fn cellular(loss: f64) -> Impairment {
    Impairment { loss, delay: DELAY, ..Impairment::default() }
}

/// An interface whose packets go to one side of `relay`. It lasts as long as the process.
fn tun(name: &str, relay: &mut UdpRelay, side: Side) -> Process {
    let listen = free_address();
    relay.introduce(side, listen);
    let ends =
        [format!("TUN,tun-name={name},iff-no-pi"), format!("UDP-DATAGRAM:{},bind={listen}", relay.address(side))];
    let socat = Process::spawn(Command::new("socat").args(["-d", "-d"]).args(ends));
    socat.expect_line("starting data transfer loop");
    socat
}

fn ip(line: &str) -> Command {
    let mut command = Command::new("ip");
    command.args(line.split(' '));
    command
}
