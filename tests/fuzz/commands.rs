//! Options and files that only a subcommand reads. Each case runs the binary, so no coverage guides these targets.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use farbus::config::enrol::site::{Devices, Site};
use farbus::config::{Authority, Config, Keys};
use farbus::wire::invitation::FullInvitation;
use farbus::wire::management::ConfigDigest;
use tempfile::TempDir;

use crate::choices::Rng;
use crate::runner::{Fate, damage, damaged_text, fuzz, is_plain, noise, pick};
use crate::sites::parse;
use crate::state::changed_site;

const CASES: u64 = 60;
const ADDRESS: &str = "--address=127.0.0.1:5151";
const CENTRE: &str = "node = { id = 1, state_dir = '.' }
port = [{ name = 'scada', protocol = 'modbus-tcp', listen = '127.0.0.1:1502' }]
link = [{ name = 'wan', type = 'udp', listen = '127.0.0.1:5151' }]

[[peer]]
id = 2
name = 'well'
link = 'wan'
key_file = 'well.key'
stations = [11]

[[peer]]
id = 3
name = 'dam'
link = 'wan'
key_file = 'dam.key'
stations = [5]
";
const DAM_KEY: [u8; 32] = [0xDA; 32];

/// The files of a centre whose node is not running.
struct Centre(TempDir);

struct Printed {
    has_succeeded: bool,
    stdout: String,
    stderr: String,
}

impl Centre {
    fn new() -> Self {
        let centre = Self(tempfile::tempdir().unwrap());
        let (well, dam) = (hex::encode([1; 32]), hex::encode(DAM_KEY));
        for (name, text) in [("farbus.toml", CENTRE), ("well.key", &well), ("dam.key", &dam)] {
            fs::write(centre.path(name), text).unwrap();
        }
        centre
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn text(&self) -> String {
        fs::read_to_string(self.path("farbus.toml")).unwrap()
    }

    /// No command may panic, print a control character, or fail and yet change the config.
    fn run(&self, subcommand: &str, arguments: &[&str]) -> Printed {
        let (before, mut command) = (self.text(), Command::new(env!("CARGO_BIN_EXE_farbus")));
        command.arg(subcommand).arg("--config").arg(self.path("farbus.toml"));
        let output = command.args(arguments.iter().map(|argument| argument.replace('\0', ""))).output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(matches!(output.status.code(), Some(0..=2)), "{arguments:?}: {stderr}");
        assert!(is_plain(&stdout) && is_plain(&stderr), "{arguments:?}: {stdout:?} {stderr:?}");
        assert!(output.status.success() || self.text() == before, "{arguments:?}: {stderr}");
        Printed { has_succeeded: output.status.success(), stdout, stderr }
    }

    /// The invitation, and the config that `join` makes of it.
    fn invite(&self, arguments: &[&str]) -> Option<(FullInvitation, Config)> {
        let printed = Some(self.run("invite", arguments)).filter(|printed| printed.has_succeeded)?;
        let invitation = FullInvitation::parse(&printed.stdout).unwrap();
        let site = Site {
            devices: (invitation.whole.is_none() && invitation.basic.bus.is_some())
                .then(|| Devices::Serial("/dev/bus".into())),
            protocol: None,
            baud: None,
            radio: None,
            listen: None,
            state_dir: None,
            centre: Authority::Manager,
            changes: Vec::new(),
        };
        let text = site.config_of(&invitation).unwrap_or_else(|error| panic!("{arguments:?}: {error}")).to_string();
        Some((invitation, parse(&text).unwrap_or_else(|| panic!("{arguments:?} gives a site {text}"))))
    }
}

fn checksum(text: &str) -> String {
    format!("{:08x}", crc::Crc::<u32>::new(&crc::CRC_32_ISCSI).checksum(text.as_bytes()))
}

#[test]
fn stations_of_an_invitation() {
    const GOOD: [&str; 6] = ["2,20-29", "21=1,22=2", "21-29=1-9", "2 21=1", "{ 21 = 1, 22 = 2 }", "0x15=0x01,1=2"];
    fuzz(CASES, |rng| {
        let (centre, option) = (Centre::new(), format!("--stations={}", damaged_text(rng, &GOOD)));
        let Some((_, site)) = centre.invite(&["hill", ADDRESS, &option]) else { return Fate::Refused };
        let config = Config::parse(&centre.text(), &centre.path("farbus.toml"), Keys::Read).unwrap();
        let entry = config.peers.iter().find(|peer| peer.id == site.id).expect("an entry for the site");
        for port in &site.ports {
            assert!(port.renumber.pairs().all(|(station, _)| entry.lists(port.bus, station)), "{option}");
            let listed = entry.stations.get(&port.bus).into_iter().flat_map(|stations| &stations.listed);
            let mut devices = BTreeSet::new();
            for &station in listed {
                assert!(devices.insert(port.renumber.own(station).unwrap_or(station)), "{option} names a device twice");
            }
        }
        Fate::Accepted
    });
}

#[test]
fn copies_of_a_sites_config() {
    fuzz(CASES, |rng| {
        let (centre, text) = (Centre::new(), changed_site(rng));
        let digest = ConfigDigest::of(&text).to_string();
        let body = toml::toml! { config = text digest = digest }.to_string();
        let record = format!("# Written by farbus, and not to be edited. Checksum {}\n{body}", checksum(&body));
        let stored = if rng.u8(..4) == 0 { damage(rng, record.clone().into()) } else { record.clone().into() };
        fs::create_dir(centre.path("sites")).unwrap();
        fs::write(centre.path("sites/2.toml"), &stored).unwrap();

        // Whatever a site has said of its config, its key can be replaced.
        let (invitation, site) = centre.invite(&["well", "--replace", ADDRESS]).expect("an invitation");
        assert_eq!(site.id.0, 2);
        let Some(whole) = invitation.whole else { return Fate::Refused };
        assert!(stored == record.as_bytes(), "damage went unnoticed");
        assert!(whole.keys.iter().all(|(_, key)| key.0 != DAM_KEY), "the site is given another's key");
        Fate::Accepted
    });
}

#[test]
fn sites_named_with_at() {
    fuzz(CASES, |rng| {
        let list = damaged_text(rng, &["well,dam", "dam, 2", "well,", "3,dam", "*"]);
        let printed = Centre::new().run("reload", &[&format!("--at={list}")]);
        let names: Vec<_> = list.split(',').map(|name| name.replace('\0', "").trim().to_owned()).collect();
        let tried: Vec<_> = printed.stderr.lines().filter_map(|line| Some(line.split_once(": FAILED")?.0)).collect();
        for (site, id) in [("well", "2"), ("dam", "3")] {
            let is_named = names == ["*"] || names.iter().any(|name| name == site || name == id);
            let tries = tried.iter().filter(|&&name| name == site).count();
            assert!(tried.is_empty() || tries == usize::from(is_named), "--at={list:?}: {}", printed.stderr);
        }
        Fate::of(!tried.is_empty())
    });
}

#[test]
fn floats_on_the_command_line() {
    fuzz(CASES, |rng| {
        let address = pick(rng, &["HR0", "HR0-3", "HR0-2", "HR65534", "HR65535", "HR0-65535", "CO1"]);
        let number =
            |rng: &mut Rng| damaged_text(rng, &["21.5", "-0.001", "9.3e18", "3.5e38", "nan"]).replace('\0', "");
        let numbers: Vec<_> = (0..rng.u8(1..3)).map(|_| number(rng)).collect();
        let options = [pick(rng, &["--float", "--float=ffp", "--float=ieee"]), "--", "11", address];
        let arguments: Vec<_> = options.into_iter().chain(numbers.iter().map(String::as_str)).collect();
        // Every value is checked before the command looks for the node.
        let would_send = Centre::new().run("write", &arguments).stderr.contains("no node is running");
        let are_numbers = numbers.iter().all(|text| text.trim().parse().is_ok_and(f32::is_finite));
        assert!(!would_send || are_numbers && !["HR0-2", "HR65535", "CO1"].contains(&address), "{arguments:?}");
        Fate::of(would_send)
    });
}

#[test]
fn stored_logs() {
    fuzz(CASES, |rng| {
        let (centre, mut count) = (Centre::new(), 0);
        for name in ["events.log.old", "events.log", "writes.log"] {
            let mut line = |text: String| {
                count += 1;
                let text = format!("{} #{count}#", text.replace(['\n', '#'], ""));
                format!("{} {text}\n", checksum(&text))
            };
            let first = line("2026-12-21T14:30:00.000Z  INFO port bus: open".into());
            let lines = first + &line(String::from_utf8_lossy(&noise(rng, 100)).into());
            let last = line(damaged_text(rng, &["2026-12-21T14:30:01.000Z  WARN peer well: down"]));
            fs::write(centre.path(name), [damage(rng, lines.into()), format!("\n{last}").into()].concat()).unwrap();
        }
        let printed = centre.run("log", &[]);
        for last in ["#3#", "#6#", "#9#"] {
            assert_eq!(printed.stdout.matches(last).count(), 1, "damage cost a later line: {}", printed.stdout);
        }
        Fate::of(!printed.stderr.contains("damaged"))
    });
}
