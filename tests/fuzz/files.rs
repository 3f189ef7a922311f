//! What comes from the disk and from the operator.

use std::fs;
use std::time::Instant;

use farbus::config::{self, Keys, PROFILES, Stored};
use farbus::engine::Engine;
use farbus::io::spool::Reading;
use farbus::protocol::Addressee;
use farbus::protocol::points::{Items, Points, Table, Value};
use farbus::wire::Address;
use farbus::wire::link::WriteId;
use farbus::wire::management::PushId;
use farbus::wire::sbus::media::Medium;
use farbus::wire::spool::{Change, EntryId, Objection, Record, WallTime, Write};

use crate::choices::Rng;
use crate::examples;
use crate::runner::{Fate, damage, damaged_text, fuzz, is_plain, pick};

pub const ODD_VALUES: [&str; 22] = [
    "0",
    "-1",
    "1",
    "255",
    "65535",
    "9223372036854775807",
    "1.5",
    "true",
    "''",
    "'0ms'",
    "'1ns'",
    "'500000000000years'",
    "'off'",
    "'sbus-64'",
    "'[::1]:0'",
    "\"\\u001b[2J\"",
    "[]",
    "['*', '9-1', '0-0x1FF', 'é']",
    "[[1]]",
    "{}",
    "{ via = 2, dcn = ['*'] }",
    "1979-05-27",
];

/// A profile with lines from others, and values that do not belong.
pub fn config_text(rng: &mut Rng) -> String {
    let settings = |rng: &mut Rng| -> Vec<String> {
        let lines = pick(rng, PROFILES).text.lines().map(|line| line.trim_start_matches("# "));
        lines.filter(|line| line.starts_with('[') || line.contains(" = ")).map(String::from).collect()
    };
    let mut lines: Vec<_> = pick(rng, PROFILES).text.lines().map(String::from).collect();
    for _ in 0..rng.usize(..4) {
        let (at, others) = (rng.usize(..lines.len()), settings(rng));
        let other = pick(rng, &others);
        let key = |line: &str| line.trim_start_matches("# ").split(' ').next().unwrap_or_default().to_owned();
        lines[at] = match rng.u8(..4) {
            0 => String::new(),
            1 => format!("{other}\n{}", lines[at]),
            2 => format!("{} = {}", key(&other), pick(rng, &ODD_VALUES)),
            _ => format!("{} = {}", key(&lines[at]), pick(rng, &ODD_VALUES)),
        };
    }
    lines.join("\n")
}

#[test]
fn config_and_key_files() {
    let folder = tempfile::tempdir().unwrap();
    fuzz(1000, move |rng| {
        let (path, key) = (folder.path().join("farbus.toml"), folder.path().join("key"));
        let keyed = |line: &str| if line.starts_with("key_file") { "key_file = 'key'" } else { line }.to_owned() + "\n";
        let text: String = config_text(rng).lines().map(keyed).collect();
        let bytes = match rng.u8(..8) {
            0 => "\u{FEFF}".encode_utf16().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect(),
            1 => text.replace('\n', "\r\n").into_bytes(),
            _ => text.into_bytes(),
        };
        let mut perhaps_damaged = |bytes| if rng.u8(..4) == 0 { damage(rng, bytes) } else { bytes };
        fs::write(&path, perhaps_damaged(bytes)).unwrap();
        fs::write(&key, perhaps_damaged(("5A".repeat(32) + "\r\n").into_bytes())).unwrap();
        match Stored::load(&path, Keys::Read).map(|stored| stored.config) {
            Ok(config) => {
                // The rest of the program takes a config at its word.
                let now = Instant::now();
                let mut engine = Engine::new(now, &config, 0);
                engine.handle_timeout(engine.deadline().unwrap_or(now));
                assert_eq!(engine.snapshot(engine.deadline().unwrap_or(now)).peers.len(), config.peers.len());
                Fate::Accepted
            }
            Err(error) => {
                let message = error.to_string();
                assert!(matches!(error, config::Error::Invalid(_)) && message.contains("farbus.toml"), "{message}");
                assert!(is_plain(&message) && !message.contains("5A5A5A5A"));
                Fate::Refused
            }
        }
    });
}

#[test]
fn edits_over_a_pushed_config() {
    let folder = tempfile::tempdir().unwrap();
    fuzz(100, move |rng| {
        let (path, record) = (folder.path().join("farbus.toml"), folder.path().join("pushed.toml"));
        let placed = |text: &str| text.replacen("[node]\n", "[node]\nstate_dir = '.'\n", 1);
        let (file, pushed) = (placed(pick(rng, PROFILES).text), placed(pick(rng, PROFILES).text));
        fs::write(&path, &file).unwrap();
        let _ = fs::remove_file(&record);
        let mut stored = Stored::load(&path, Keys::Skip).unwrap();
        (stored.text, stored.push) = (pushed.clone(), Some(PushId(1)));
        stored.store_pushed().unwrap();
        if rng.u8(..4) == 0 {
            for name in ["pushed.toml", "pushed-spare.toml"] {
                let record = folder.path().join(name);
                fs::write(&record, damage(rng, fs::read(&record).unwrap())).unwrap();
            }
            let text = Stored::load(&path, Keys::Skip).unwrap().text;
            assert!(text == pushed || text == file, "damage went unnoticed");
        }
        let edited = if rng.bool() { placed(&config_text(rng)).into_bytes() } else { damage(rng, file.into_bytes()) };
        fs::write(&path, edited).unwrap();
        let Ok(loaded) = Stored::load(&path, Keys::Skip) else { return Fate::Refused };
        // What a node stores of this is what its next start finds.
        if loaded.config.state_dir == stored.config.state_dir {
            loaded.store_pushed().unwrap();
            assert_eq!(Stored::load(&path, Keys::Skip).unwrap().text, loaded.text);
        }
        Fate::Accepted
    });
}

fn record(rng: &mut Rng) -> Record {
    let entry = |rng: &mut Rng| EntryId(if rng.u8(..20) == 0 { examples::magnitude(rng) } else { rng.u64(..6) });
    let id = WriteId(rng.u64(..).to_be_bytes());
    let changes =
        [Change::Delivered, Change::Dropped, Change::SetAside(Objection::Refused(2)), Change::Retried(entry(rng), id)];
    if rng.bool() {
        Record::Changed(entry(rng), pick(rng, &changes))
    } else {
        let stored_at = WallTime(examples::magnitude(rng));
        Record::Stored(entry(rng), Write { id, stored_at, command: examples::command(rng) })
    }
}

/// A record that was damaged before its CRC was made.
fn forged_record(rng: &mut Rng) -> Vec<u8> {
    let emitted = record(rng).emit();
    let plain = cobs::decode_vec(&emitted[1..emitted.len() - 1]).unwrap();
    let mut plain = damage(rng, plain[..plain.len() - 4].to_vec());
    plain.extend(crc::Crc::<u32>::new(&crc::CRC_32_ISCSI).checksum(&plain).to_be_bytes());
    cobs::encode_vec_including_sentinels(&plain)
}

#[test]
fn spool_files() {
    fuzz(3000, |rng| {
        let records =
            (0..rng.usize(..10)).flat_map(|_| if rng.u8(..8) == 0 { forged_record(rng) } else { record(rng).emit() });
        let file = b"farbus spool of port pcd\n".iter().copied().chain(records).collect();
        let last = record(rng);
        let file = [damage(rng, file), last.emit()].concat();
        assert_eq!(Record::parse_all(&file).last(), Some(Ok(last)), "damage cost a later record");

        let Ok(reading) = Reading::parse(&file) else { return Fate::Refused };
        let compacted: Vec<_> = reading.contents.records().flat_map(|record| record.emit()).collect();
        let again = Reading::parse(&compacted).unwrap();
        assert_eq!(again.damaged, 0, "{compacted:02X?}");
        assert!(again.contents.entries().eq(reading.contents.entries()));
        assert!(reading.contents.heads().all(|entry| entry.objection.is_none()));
        Fate::of(reading.damaged == 0)
    });
}

#[test]
fn reads_and_writes_on_the_command_line() {
    fuzz(1000, |rng| {
        let address =
            damaged_text(rng, &["HR0-9", "co65535", "DI7–DI2100", "IR3", "R100", "DB4000.0-9", "F10-20", "clock"]);
        let Ok(points) = address.parse::<Points>() else { return Fate::Refused };
        let (station, rules) = (Address(2), points.dialect().family().rules());
        let request = |payload: &[u8]| rules.request(Addressee::Station(station), payload).expect("a request");
        let reply = examples::payload(rng, points.dialect().family());
        for read in points.reads(station).iter().flatten() {
            assert!(request(&read.payload).is_harmless(), "reading {address} writes");
            let _ = read.points.decode(&reply);
        }
        let values: Vec<_> =
            (0..rng.usize(..4)).map(|_| damaged_text(rng, &["1", "0xFF", "-32768", "on", "1.5"])).collect();
        for write in points.parse_values(&values).and_then(|values| points.writes(station, &values)).iter().flatten() {
            assert!(!request(&write.payload).is_harmless(), "`read_only` would pass {:?}", write.points);
        }
        Fate::Accepted
    });
}

#[test]
fn addresses_values_and_times_on_the_command_line() {
    const GOOD: [&str; 9] =
        ["R100", "f10-20", "DB4000.0-9", "T0–T65535", "clock", "-2147483648", "0xFF", "0FFH", "2026-12-21 14:30:00"];
    fuzz(5000, |rng| {
        let text = damaged_text(rng, &GOOD);
        let address = text.parse();
        if let Ok(Points::Items(items)) = address {
            assert_eq!(items.to_string().parse::<Points>().unwrap(), Points::Items(items));
            assert_eq!(items.split(items.first().table.per_read()).map(Items::count).sum::<usize>(), items.count());
        }
        let value = Value::parse(Table::Pcd(pick(rng, &Medium::PLAIN)), &text);
        Fate::of(address.is_ok() || value.is_ok() || Points::Clock.parse_values(&[text]).is_ok())
    });
}
