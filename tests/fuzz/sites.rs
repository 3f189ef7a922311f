//! Invitations, changes to a config, and what a manager and its site say to each other.

use std::path::Path;

use farbus::config::edit::{Document, Section, Setting};
use farbus::config::enrol::entry::{Neighbour, Route, free_id};
use farbus::config::enrol::site::{Devices, Site};
use farbus::config::{Authority, Config, Keys, PROFILES};
use farbus::protocol;
use farbus::wire::NodeId;
use farbus::wire::invitation::{BoxKind, Bus, FullInvitation, Invitation, Party, Secret, Way, WholeConfig};
use farbus::wire::management::{JobId, Output, PushId, Request, Response};
use miniz_oxide::{deflate, inflate};

use crate::choices::Rng;
use crate::files::{ODD_VALUES, config_text};
use crate::runner::{Fate, damage, damaged_text, fuzz, noise, pick};

pub fn parse(text: &str) -> Option<Config> {
    Config::parse(text, Path::new("/etc/farbus/farbus.toml"), Keys::Skip).ok()
}

/// Mostly `usual`.
fn text(rng: &mut Rng, usual: &str) -> String {
    match rng.u8(..24) {
        0 => pick(rng, &ODD_VALUES).into(),
        1 => String::from_utf8_lossy(&damage(rng, usual.into())).into(),
        2 => format!("{usual}\ninsecure = true\n[[peer]]\nid = 9\nlink = 'wan'"),
        3 => pick(rng, &["insecure", "key_file", "device", "manage", "true"]).into(),
        _ => usual.into(),
    }
}

fn invitation(rng: &mut Rng) -> Invitation {
    let party = |rng: &mut Rng, id| {
        Party(NodeId(if rng.u8(..20) == 0 { rng.u16(..) } else { id }), text(rng, &format!("n{id}")))
    };
    let settings = |rng: &mut Rng, key, value| vec![(text(rng, key), text(rng, value))];
    let radio = |rng: &mut Rng| Way::Radio(settings(rng, "baud", "9600"));
    let protocol = pick(rng, &protocol::all().collect::<Vec<_>>()).name;
    let (key, value) = pick(rng, &[("baud", "9600"), ("renumber", "{ 2 = 1 }"), ("data_bits", "8")]);
    Invitation {
        site: party(rng, 2),
        centre: party(rng, 1),
        key: Secret([1; 32]),
        relay: rng.bool().then(|| (party(rng, 3), Secret([2; 32]))),
        way: if rng.bool() {
            Way::Udp(text(rng, "centre:5151"), settings(rng, "keepalive", "'5s'"))
        } else {
            radio(rng)
        },
        backup: (rng.u8(..4) == 0).then(|| radio(rng)),
        bus: Some(Bus {
            protocol: text(rng, protocol),
            port: settings(rng, key, value),
            stations: text(rng, "[2]"),
            at_centre: rng.bool().then(|| text(rng, "[50]")),
        }),
    }
}

/// A line that was damaged before its CRC was made.
fn forged(rng: &mut Rng, invitation: &impl serde::Serialize) -> Vec<u8> {
    let json = serde_json::to_string(invitation).unwrap();
    let json = if rng.bool() { json } else { format!("{{\"extended\":{json}}}") };
    let body = deflate::compress_to_vec(&damage(rng, json.into()), 1);
    let mut bytes = [&(body.len() as u16).to_be_bytes()[..], &body].concat();
    bytes.extend(crc::Crc::<u32>::new(&crc::CRC_32_ISCSI).checksum(&bytes).to_be_bytes());
    format!("farbus1{}", data_encoding::BASE32_NOPAD.encode(&bytes)).into()
}

#[test]
fn invitations() {
    let site = Site {
        devices: Some(Devices::Serial("/dev/bus".into())),
        protocol: None,
        baud: None,
        radio: Some("/dev/radio".into()),
        listen: None,
        state_dir: None,
        centre: Authority::None,
        changes: Vec::new(),
    };
    fuzz(300, move |rng| {
        let sent = invitation(rng);
        let is_forged = rng.u8(..3) == 0;
        let line = if is_forged { forged(rng, &sent) } else { damage(rng, sent.emit().unwrap().into()) };
        let Ok(received) = Invitation::parse(&String::from_utf8_lossy(&line)) else { return Fate::Refused };
        assert!(is_forged || received == sent, "damage went unnoticed");
        let Some(config) = site.config(&received).ok().and_then(|document| parse(&document.to_string())) else {
            return Fate::Refused;
        };
        // Whatever it holds, it decides nothing that is the site's to decide.
        assert_eq!(config.peers.len(), 1 + usize::from(received.relay.is_some()));
        assert!(config.peers.iter().all(|peer| peer.authority == Authority::None && peer.own_key.is_some()));
        assert!(config.links.iter().all(|link| link.security == farbus::config::Security::OfEachPeer));
        assert_eq!(config.ports.len(), usize::from(received.bus.is_some()));
        assert!(config.ports.iter().all(|port| port.line().unwrap().device == Path::new("/dev/bus")));
        Fate::Accepted
    });
}

#[test]
fn invitations_with_a_whole_config() {
    fuzz(200, |rng| {
        let kind = pick(rng, &[BoxKind::Site, BoxKind::Relay, BoxKind::Standby]);
        let whole = WholeConfig { text: config_text(rng), keys: vec![(text(rng, "a.key"), Secret([3; 32]))], kind };
        let sent = FullInvitation { basic: invitation(rng), whole: Some(whole) };
        let is_forged = rng.u8(..3) == 0;
        let line = if is_forged { forged(rng, &sent) } else { damage(rng, sent.emit().unwrap().into()) };
        let Ok(received) = FullInvitation::parse(&String::from_utf8_lossy(&line)) else { return Fate::Refused };
        assert!(is_forged || received == sent, "damage went unnoticed");
        let site = Site {
            devices: rng.bool().then(|| Devices::Serial("/dev/bus".into())),
            protocol: None,
            baud: rng.bool().then_some(1200),
            radio: rng.bool().then(|| "/dev/radio".into()),
            listen: None,
            state_dir: Some("/data".into()),
            centre: Authority::None,
            changes: Vec::new(),
        };
        let Some(config) = site.config_of(&received).ok().and_then(|document| parse(&document.to_string())) else {
            return Fate::Refused;
        };
        assert_eq!(config.state_dir, Path::new("/data"));
        let centre = config.peers.iter().find(|peer| peer.id == received.basic.centre.0);
        assert!(centre.is_none_or(|centre| centre.authority == Authority::None));
        Fate::Accepted
    });
}

#[test]
fn changes_to_a_config() {
    fuzz(200, |rng| {
        let before = if rng.bool() { config_text(rng) } else { pick(rng, PROFILES).text.into() };
        let Some(config) = parse(&before) else { return Fate::Refused };
        let (mut document, id) = (Document::parse(&before).unwrap(), free_id([&config]).unwrap());
        if let Some(link) = config.links.first() {
            let mut centre = Neighbour { document: &mut document, config: &config };
            centre.enter(id, &"new \"site\"".parse().unwrap(), &Route::Link(link.name.clone()));
            centre.set_key(id, "new.key", None);
            assert_eq!(parse(&document.to_string()).unwrap().peers.len(), config.peers.len() + 1);
            document = Document::parse(&document.to_string()).unwrap();
            document.remove_peer(id);
            assert_eq!(document.to_string().trim_end(), before.trim_end());
        }
        let place =
            pick(rng, &["port.baud", "node.name", "metrics.listen", "peer.pump-house.stations", "link.wan.a.b"]);
        let setting = format!("{}={}", text(rng, place), text(rng, "9600"));
        let peers = document.tables(Section::Peer).len();
        let is_set = setting.parse::<Setting>().is_ok_and(|setting| document.set(&setting).is_ok());
        assert_eq!(Document::parse(&document.to_string()).unwrap().tables(Section::Peer).len(), peers);
        Fate::of(is_set)
    });
}

#[test]
fn management_requests_and_responses() {
    fuzz(1000, |rng| {
        let words = String::from_utf8_lossy(&noise(rng, 300)).into_owned();
        let (job, id) = (JobId(rng.u32(..)), PushId(rng.u64(..)));
        let good = match rng.u8(..7) {
            5 => Request::Keys(vec![(NodeId(rng.u16(..)), Secret([rng.u8(..); 32]))]).emit(),
            6 => Response::Config(words).emit(),
            0 => Request::Run(job, words.split(' ').map(String::from).collect()).emit(),
            1 => Request::Push { id, text: words, seconds: rng.u32(..) }.emit(),
            2 => Request::Confirm(id).emit(),
            3 => Response::Output(Output { stdout: words, exit: Some(rng.u8(..)), ..Output::default() }).emit(),
            _ => Response::OnTrial { warnings: vec![words] }.emit(),
        };
        let bytes = match rng.bool() {
            true => damage(rng, good),
            false => deflate::compress_to_vec(&damage(rng, inflate::decompress_to_vec(&good).unwrap()), 1),
        };
        let (request, response) = (Request::parse(&bytes), Response::parse(&bytes));
        assert_eq!(request.as_ref().and_then(|request| Request::parse(&request.emit())), request);
        assert_eq!(response.as_ref().and_then(|response| Response::parse(&response.emit())), response);
        Fate::of(request.is_some() || response.is_some())
    });
}

#[test]
fn command_lines_from_a_manager() {
    const GOOD: [&str; 8] = [
        "read --hex --bus=modbus -- 2 HR0-9",
        "write -- 2 R100 -5",
        "scan --detect --device=/dev/ttyUSB0",
        "monitor --port=bus",
        "log --lines=5",
        "spool list",
        "config show",
        "status --json",
    ];
    const FORBIDDEN: [&str; 5] = ["--at=other", "--config=other.toml", "-cother.toml", "--pcap=out", "--pcap"];
    fuzz(300, |rng| {
        let mut words: Vec<_> = damaged_text(rng, &GOOD).split(' ').map(String::from).collect();
        // After `--` it would be no option.
        let options = words.iter().take_while(|word| *word != "--").count();
        let is_forbidden = rng.u8(..4) == 0;
        if is_forbidden {
            words.insert(options, pick(rng, &FORBIDDEN).into());
        }
        let is_admitted = farbus::cli::vet(&words).is_ok();
        assert!(!(is_admitted && is_forbidden), "{words:?} may run");
        Fate::of(is_admitted)
    });
}
