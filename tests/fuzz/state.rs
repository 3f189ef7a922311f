//! What a node finds in its `state_dir`, and what a manager pushes there.

use std::fs;
use std::time::{Duration, Instant};

use blake2::{Blake2s256, Digest};
use farbus::config::{Authority, Config, Keys, Origin, Security, Stored, push};
use farbus::engine::Engine;
use farbus::telemetry::status::FaultStatus;
use farbus::telemetry::{Notice, Telemetry};
use farbus::wire::NodeId;

use crate::choices::Rng;
use crate::examples;
use crate::files::ODD_VALUES;
use crate::runner::{Fate, damage, fuzz, is_plain, pick};
use crate::sites::parse;

/// A managed site, as `farbus join` writes it.
pub const SITE: &str = "[node]
id = 2
name = 'well'
state_dir = '.'

[[port]]
name = 'bus'
protocol = 'modbus-rtu'
device = '/dev/ttyUSB0'
renumber = { 11 = 1 }

[[link]]
name = 'wan'
type = 'udp'
listen = '127.0.0.1:5152'

[[peer]]
id = 1
link = 'wan'
address = '127.0.0.1:5151'
key_file = 'centre.key'
manage = true
";

/// [`SITE`] with lines changed, added and taken away.
pub fn changed_site(rng: &mut Rng) -> String {
    const LINES: [&str; 14] = [
        "",
        "id = 3",
        "baud = 1200",
        "state_dir = '/tmp'",
        "insecure = true",
        "manage = false",
        "key_file = 'dam.key'",
        "key_file = '../centre.key'",
        "key_salt = 'salt'",
        "standby_for = 1",
        "backup = { link = 'wan', address = '127.0.0.1:1', insecure = true }",
        "[[peer]]\nid = 3\nlink = 'wan'\nkey_file = 'dam.key'",
        "[[peer]]\nid = 4\nlink = 'wan'\nkey_file = 'centre.key'\nkey_salt = 'salt'\nstandby_for = 1",
        "[[link]]\nname = 'open'\ntype = 'udp'\nlisten = '127.0.0.1:5153'\ninsecure = true",
    ];
    let mut lines: Vec<_> = SITE.lines().chain([""]).map(String::from).collect();
    for _ in 0..rng.u8(..3) {
        let (at, new) = (rng.usize(..lines.len()), pick(rng, &LINES));
        let key = |line: &str| line.split(' ').next().unwrap_or_default().to_owned();
        match (rng.u8(..4), lines.iter().rposition(|line| key(line) == key(new))) {
            (0, _) => lines[at] = format!("{} = {}", key(&lines[at]), pick(rng, &ODD_VALUES)),
            (1, _) => lines[at] = new.into(),
            (_, Some(same_key)) => lines[same_key] = new.into(),
            (_, None) => lines.push(new.into()),
        }
    }
    lines.join("\n")
}

fn is_managed(config: &Config) -> bool {
    config.peers.iter().any(|peer| peer.authority == Authority::Manager)
}

#[test]
fn configs_from_a_manager() {
    let folder = tempfile::tempdir().unwrap();
    fuzz(500, move |rng| {
        let path = folder.path().join("farbus.toml");
        let load = |text: &str| fs::write(&path, text).ok().and_then(|()| Stored::load(&path, Keys::Skip).ok());
        let old = load(SITE).unwrap();
        let new = load(&changed_site(rng)).filter(|new| push::check(&old, new, NodeId(1)).is_ok());
        let Some(Stored { config, text, .. }) = new else { return Fate::Refused };
        assert_eq!((config.id, &config.state_dir), (old.config.id, &old.config.state_dir));
        let centre = config.peers.iter().find(|peer| peer.id == NodeId(1)).expect("the manager");
        assert!(centre.authority == Authority::Manager && centre.hops().any(|hop| hop.address.is_some()), "{text}");
        assert!(
            config.peers.iter().flat_map(|peer| peer.hops()).all(|hop| hop.security != Security::Insecure),
            "{text}"
        );
        assert!(!text.contains("dam.key") && !text.contains(".."), "{text} brings in a key file");
        Fate::Accepted
    });
}

#[test]
fn pushed_configs_of_release_0_2() {
    let folder = tempfile::tempdir().unwrap();
    fuzz(200, move |rng| {
        let (path, digest) = (folder.path().join("farbus.toml"), hex::encode(&Blake2s256::digest(SITE)[..16]));
        let heading = format!("# Stands for the config file with the digest {digest}. Push {:016x}", rng.u64(..));
        let record = damage(rng, format!("{heading}\n{}", SITE.replace("well", "dam")).into());
        fs::write(&path, SITE).unwrap();
        fs::write(folder.path().join("pushed.toml"), &record).unwrap();
        let _ = fs::remove_file(folder.path().join("pushed-spare.toml"));

        let loaded = Stored::load(&path, Keys::Skip).expect("the config file still runs");
        assert!(is_managed(&loaded.config), "{} cuts the site off", loaded.text);
        if loaded.origin() == Origin::File {
            return Fate::Refused;
        }
        assert!(record.ends_with(loaded.text.as_bytes()));
        // That form has no checksum, so damage may have moved the folder.
        if loaded.config.state_dir == folder.path() {
            loaded.store_pushed().unwrap();
            assert_eq!(Stored::load(&path, Keys::Skip).unwrap().text, loaded.text);
        }
        Fate::Accepted
    });
}

/// The lines of that file have the checksums of the log's, so this starts behind them.
#[test]
fn stored_faults() {
    let config = parse(SITE).unwrap();
    fuzz(500, move |rng| {
        let [age, lasted, count] = [(); 3].map(|()| examples::magnitude(rng));
        let texts = ["peer node-1", "port bus", "", "\u{1B}[2J", "a\tb\rc"];
        let line = serde_json::json!({
            "area": "link", "subject": pick(rng, &texts), "kind": "out", "severity": "critical",
            "text": pick(rng, &texts), "peer": pick(rng, &[None, Some("node-1"), Some("gone")]),
            "standing": false, "count": count as u32, "age_seconds": age, "lasted_seconds": lasted,
            "outlasted_run": rng.bool(),
        });
        let Ok(fault) = serde_json::from_slice::<FaultStatus>(&damage(rng, line.to_string().into())) else {
            return Fate::Refused;
        };
        let (now, mut telemetry) = (Instant::now(), Telemetry::new(&config));
        let snapshot = Engine::new(now, &config, 0).snapshot(now);
        telemetry.notice(now, Notice::Recalled(vec![FaultStatus { standing: false, ..fault }]));
        let status = telemetry.status(now + Duration::from_secs(rng.u64(..100_000)), &snapshot);
        assert!(is_plain(&status.to_string()), "{:?}", status.to_string());
        Fate::Accepted
    });
}
