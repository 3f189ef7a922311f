use std::io::Write as _;
use std::ops::Range;

use tempfile::TempDir;

use super::*;
use crate::wire::link::WriteId;
use crate::wire::sbus::{Command, Station};
use crate::wire::spool::{Change, EntryId, WallTime, Write};

fn port() -> Name {
    "pcd".parse().unwrap()
}

fn stored(id: u64) -> Record {
    let command = Command::new(Station(2), &[0x0E, 5, 0, 100, 0, 0, 0, id as u8]).unwrap();
    Record::Stored(EntryId(id), Write { id: WriteId(id.to_be_bytes()), stored_at: WallTime(1_800_000_000), command })
}

fn delivered(id: u64) -> Record {
    Record::Changed(EntryId(id), Change::Delivered)
}

fn open(dir: &TempDir) -> SpoolFile {
    SpoolFile::open(dir.path(), &port()).unwrap()
}

fn spool_of(ids: Range<u64>) -> (TempDir, SpoolFile) {
    let dir = TempDir::new().unwrap();
    let mut spool = open(&dir);
    spool.append(&ids.map(stored).collect::<Vec<_>>()).unwrap();
    (dir, spool)
}

fn ids(spool: &SpoolFile) -> Vec<u64> {
    spool.contents().entries().map(|entry| entry.id.0).collect()
}

/// A file with entries 1 to 3, and where each one's record is.
fn sample() -> (Vec<u8>, Vec<(u64, Range<usize>)>) {
    let mut file = layout::emit(&port(), &Contents::default());
    let places = (1..=3).map(|id| {
        let start = file.len();
        file.extend(stored(id).emit());
        (id, start..file.len())
    });
    let places = places.collect();
    (file, places)
}

#[test]
fn a_file_cut_at_any_byte_keeps_its_whole_records_and_takes_more() {
    let (file, places) = sample();
    let dir = TempDir::new().unwrap();
    for cut in 0..=file.len() {
        fs::write(path(dir.path(), &port()), &file[..cut]).unwrap();
        // A record is whole without its closing zero.
        let mut whole: Vec<_> = places.iter().filter(|(_, place)| place.end - 1 <= cut).map(|(id, _)| *id).collect();
        let torn = (1..places[0].1.start).contains(&cut)
            || places.iter().any(|(_, place)| (place.start + 1..place.end - 1).contains(&cut));

        let mut spool = open(&dir);
        assert_eq!((ids(&spool), spool.damaged()), (whole.clone(), torn.into()), "cut at {cut}");
        spool.append(&[stored(9)]).unwrap();
        drop(spool);
        whole.push(9);
        let spool = open(&dir);
        assert_eq!((ids(&spool), spool.damaged()), (whole, 0), "cut at {cut}");
    }
}

#[test]
fn any_damaged_byte_costs_its_own_record_alone() {
    let (file, places) = sample();
    for (at, value) in (0..file.len()).flat_map(|at| (0..=255).map(move |value| (at, value))) {
        let mut bytes = file.clone();
        bytes[at] = value;
        let reading = Reading::parse(&bytes).unwrap();
        let lost: Vec<_> = places.iter().filter(|(id, _)| reading.contents.get(EntryId(*id)).is_none()).collect();
        assert!(lost.iter().all(|(_, place)| place.contains(&at)), "{value:02X} at {at} cost {lost:?}");
        assert!((lost.len()..=1).contains(&reading.damaged), "{value:02X} at {at}: {reading:?}");
        assert!(reading.contents.records().all(|record| (1..=3).any(|id| record == stored(id))));
    }
}

#[test]
fn a_record_that_reads_as_zeros_is_reported() {
    let (mut file, places) = sample();
    file[places[1].1.clone()].fill(0);
    let reading = Reading::parse(&file).unwrap();
    assert_eq!((reading.contents.entries().len(), reading.damaged), (2, 1));
}

#[test]
fn damage_is_reported_once_and_the_file_is_kept() {
    let (mut file, places) = sample();
    file[places[1].1.start + 5] ^= 0x40;
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("pcd.spool"), &file).unwrap();
    assert_eq!(open(&dir).damaged(), 1);
    let spool = open(&dir);
    assert_eq!((ids(&spool), spool.damaged()), (vec![1, 3], 0));
    assert_eq!(fs::read(dir.path().join("pcd.damaged-1")).unwrap(), file);
}

#[test]
fn a_long_write_is_not_taken_for_damage() {
    let command = Command::new(Station(2), &[&[0x0E, 253, 0, 100][..], &[0; 252]].concat()).unwrap();
    let long = Record::Stored(EntryId(1), Write { id: WriteId([1; 8]), stored_at: WallTime(0), command });
    let reading = Reading::parse(&[long.emit(), stored(2).emit()].concat()).unwrap();
    assert_eq!((reading.records, reading.damaged), (2, 0));
}

#[test]
fn a_file_of_a_later_version_is_refused_untouched() {
    let mut record = vec![2, 0xAA];
    record.extend(crc::Crc::<u32>::new(&crc::CRC_32_ISCSI).checksum(&record).to_be_bytes());
    let file = [sample().0, b"damage".to_vec(), cobs::encode_vec_including_sentinels(&record)].concat();
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("pcd.spool"), &file).unwrap();
    let error = SpoolFile::open(dir.path(), &port()).unwrap_err();
    assert!(error.to_string().contains("format version 2"), "{error}");
    assert_eq!(fs::read(dir.path().join("pcd.spool")).unwrap(), file);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}

#[test]
fn compaction_waits_until_most_is_history_and_keeps_the_lock() {
    let (dir, mut spool) = spool_of(1..3001);
    let before = spool.file.metadata().unwrap();
    spool.append(&(1..1000).map(delivered).collect::<Vec<_>>()).unwrap();
    spool.compact_if_due().unwrap();
    assert!(state_dir::leads_to(&spool.path, &before));
    assert!(matches!(SpoolFile::open(dir.path(), &port()), Err(Error::Locked)));

    spool.append(&(1000..3000).map(delivered).collect::<Vec<_>>()).unwrap();
    spool.compact_if_due().unwrap();
    assert!(fs::metadata(&spool.path).unwrap().len() < 100);
    assert!(matches!(SpoolFile::open(dir.path(), &port()), Err(Error::Locked)));
    spool.append(&[stored(3001)]).unwrap();
    drop(spool);
    assert_eq!(ids(&open(&dir)), [3000, 3001]);
}

#[test]
fn a_failed_compaction_loses_nothing() {
    let (dir, mut spool) = spool_of(1..3001);
    spool.append(&(1..3000).map(delivered).collect::<Vec<_>>()).unwrap();
    fs::create_dir(dir.path().join("pcd.new")).unwrap();
    assert!(spool.compact_if_due().is_err());
    spool.append(&[stored(3001)]).unwrap();
    drop(spool);
    assert_eq!(ids(&open(&dir)), [3000, 3001]);
}

#[test]
fn a_failed_append_does_not_count_and_the_next_succeeds() {
    let (dir, mut spool) = spool_of(1..2);
    spool.file = File::open(&spool.path).unwrap();
    assert!(spool.append(&[stored(2)]).is_err());
    spool.append(&[stored(3)]).unwrap();
    drop(spool);
    assert_eq!(ids(&open(&dir)), [1, 3]);
}

#[test]
fn records_that_were_written_but_not_synced_do_not_come_back() {
    let (dir, mut spool) = spool_of(1..2);
    spool.file.write_all(&stored(2).emit()).unwrap();
    spool.take_back();
    drop(spool);
    assert_eq!(ids(&open(&dir)), [1]);
}

#[test]
fn a_spool_that_is_deleted_or_emptied_while_open_is_written_anew() {
    let accidents: [fn(&Path) -> io::Result<()>; 3] = [
        |dir| fs::remove_file(dir.join("pcd.spool")),
        |dir| fs::write(dir.join("pcd.spool"), ""),
        |dir| fs::remove_dir_all(dir),
    ];
    for accident in accidents {
        let (dir, mut spool) = spool_of(1..3);
        accident(dir.path()).unwrap();
        spool.append(&[stored(3)]).unwrap();
        drop(spool);
        assert_eq!(ids(&open(&dir)), [1, 2, 3]);
    }
}

#[test]
fn a_deleted_spool_whose_name_another_process_took_stores_nothing() {
    let (dir, mut spool) = spool_of(1..3);
    fs::remove_file(&spool.path).unwrap();
    let _other = open(&dir);
    assert!(matches!(spool.append(&[stored(3)]), Err(Error::Locked)));
}

#[test]
fn every_port_name_has_a_file_of_its_own() {
    let long = "🚰".repeat(63);
    let mut names = ["../up", "a.b", "a%2Eb", ".", &format!("{long}🚰"), &format!("{long}x")]
        .map(|name| name.parse::<Name>().unwrap());
    names.sort();
    let dir = TempDir::new().unwrap();
    let _empty = open(&dir);
    let mut spools = names.each_ref().map(|name| SpoolFile::open(dir.path(), name).unwrap());
    spools.iter_mut().for_each(|spool| spool.append(&[stored(1)]).unwrap());
    assert_eq!(ports_with_entries(dir.path()), names);
}
