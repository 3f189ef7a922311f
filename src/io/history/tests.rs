use std::fs;

use super::*;
use crate::telemetry::status::{Area, Severity};

fn lines(texts: &[&str]) -> Vec<String> {
    texts.iter().map(ToString::to_string).collect()
}

#[test]
fn a_flood_of_writes_stays_bounded_and_pushes_out_no_event() {
    let dir = tempfile::tempdir().unwrap();
    log_file::append(dir.path(), Topic::Events, &lines(&["the fault"])).unwrap();
    let write = |number: usize| format!("{number:099}");
    for batch in 0..200 {
        let batch: Vec<_> = (100 * batch..100 * (batch + 1)).map(write).collect();
        log_file::append(dir.path(), Topic::Writes, &batch).unwrap();
    }
    let size: u64 = fs::read_dir(dir.path()).unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!((log_file::MAX_FILE..2 * log_file::MAX_FILE + 30_000).contains(&size), "{size}");
    let writes = log_file::read(dir.path(), Topic::Writes, Vec::new()).unwrap().intact;
    assert!(writes.iter().cloned().eq((20_000 - writes.len()..20_000).map(write)) && writes.len() > 2000);
    assert_eq!(log_file::read(dir.path(), Topic::Events, Vec::new()).unwrap().intact, ["the fault"]);
}

#[test]
fn damage_costs_only_its_own_lines_and_a_line_that_was_saved_meanwhile_comes_once() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("events.log");
    log_file::append(dir.path(), Topic::Events, &lines(&["first", "flipped", "third", "torn"])).unwrap();
    let text = fs::read_to_string(&path).unwrap().replace("flipped", "flopped");
    fs::write(&path, [text.trim_end_matches("rn\n").as_bytes(), b"\0\xFF"].concat()).unwrap();
    log_file::append(dir.path(), Topic::Events, &lines(&["saved"])).unwrap();
    let read = log_file::read(dir.path(), Topic::Events, lines(&["saved", "unsaved"])).unwrap();
    assert_eq!((read.intact, read.damaged), (lines(&["first", "third", "saved", "unsaved"]), 2));
}

#[test]
fn faults_age_while_the_node_is_off_and_none_stands_afterwards() {
    let (dir, now, minute) = (tempfile::tempdir().unwrap(), SystemTime::now(), Duration::from_secs(60));
    let over = FaultStatus {
        area: Area::Link,
        subject: "peer pump".into(),
        peer: None,
        kind: "out".into(),
        severity: Severity::Critical,
        text: "down".into(),
        standing: false,
        count: 1,
        age_seconds: 100,
        lasted_seconds: Some(7),
        outlasted_run: false,
    };
    let standing = FaultStatus { standing: true, lasted_seconds: None, ..over.clone() };
    fault_file::write(dir.path(), now, vec![standing, over]).unwrap();
    let read = |at| -> Vec<_> {
        let faults = fault_file::read(dir.path(), at).unwrap().into_iter();
        faults.map(|it| (it.standing, it.outlasted_run, it.age_seconds, it.lasted_seconds)).collect()
    };
    assert_eq!(read(now + minute), [(false, true, 60, Some(100)), (false, false, 160, Some(7))]);
    assert_eq!(read(now - minute), [(false, true, 0, Some(100)), (false, false, 100, Some(7))]);
    let path = dir.path().join(fault_file::FILE);
    fs::write(&path, fs::read_to_string(&path).unwrap().replacen("pump", "pomp", 1)).unwrap();
    assert_eq!(read(now), [(false, false, 100, Some(7))]);
}

#[test]
fn a_few_changes_are_written_at_once_and_endless_ones_every_few_minutes() {
    let start = Instant::now();
    let mut pace = Pace::new(start, FAULTS_PAUSE);
    let mut writes_until = |end| {
        let due = std::iter::from_fn(|| (pace.free_from < end).then(|| pace.note_write(pace.free_from)));
        due.count()
    };
    assert_eq!(writes_until(start + Duration::from_secs(2)), 31);
    assert_eq!(writes_until(start + Duration::from_secs(3601)), 12);
}
