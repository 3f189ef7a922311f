//! A control system that scans all stations without a pause, and judges each answer.

use std::thread;
use std::time::{Duration, Instant};

use farbus::sim::device::Pcd;
use farbus::sim::live::Wire;
use farbus::wire::Activity;
use farbus::wire::sbus::media::{Item, Medium, Operation};
use farbus::wire::sbus::{Due, Frame, Framer, Framing, Masters, Reply, Station, Telegram};

use crate::station::{CHANGES, Process, SET_POINT};

const TIMEOUT: Duration = Duration::from_secs(1);
const SENDS: u32 = 3;
const TURNAROUND: Duration = Duration::from_millis(2);
const WRITE_EVERY: Duration = Duration::from_secs(5);
const REGISTERS: usize = 16;
const FLAGS: Operation = Operation::Read { first: Item { medium: Medium::Flag, index: 0 }, count: 32 };

#[derive(Default)]
pub struct Findings {
    pub scans: u32,
    /// From each change at a PCD to the answer that showed it.
    pub changes_seen: Vec<Duration>,
    /// How old each measurement was when it came.
    pub ages: Vec<Duration>,
    pub writes: Vec<Duration>,
    /// Answers that the PCD never held, or that undo a write or an earlier answer.
    pub wrong: u32,
    pub failed: u32,
}

/// What the master has had from one station.
struct Known {
    process: Process,
    changes: u32,
    measurement: u32,
    set_point: u32,
}

pub struct Master {
    wire: Wire,
    stations: Vec<Known>,
    written: u32,
    next_write: Instant,
    pub findings: Findings,
}

impl Master {
    pub fn new(wire: Wire, processes: &[Process]) -> Self {
        let stations =
            processes.iter().map(|&process| Known { process, changes: 0, measurement: 0, set_point: 0 }).collect();
        Self { wire, stations, written: 0, next_write: Instant::now(), findings: Findings::default() }
    }

    pub fn scan(&mut self) {
        for place in 0..self.stations.len() {
            if Instant::now() >= self.next_write {
                self.write();
            }
            self.read(place);
        }
        self.findings.scans += 1;
    }

    fn write(&mut self) {
        self.written += 1;
        let (place, began) = (fastrand::usize(..self.stations.len()), Instant::now());
        let write = Operation::Write { first: SET_POINT, values: vec![self.written] };
        if self.ask(self.stations[place].process.station, &write) == Some(Reply::Ack) {
            self.stations[place].set_point = self.written;
            self.findings.writes.push(began.elapsed());
        }
        self.next_write = Instant::now() + WRITE_EVERY;
    }

    fn read(&mut self, place: usize) {
        let station = self.stations[place].process.station;
        if let Some(reply) = self.ask(station, &Operation::Read { first: CHANGES, count: REGISTERS }) {
            self.findings.wrong += u32::from(self.take_registers(place, &reply).is_none());
        }
        let flags = Pcd::new(station, Framing::Data).execute(&FLAGS.command(station).unwrap());
        self.findings.wrong += u32::from(self.ask(station, &FLAGS).is_some_and(|reply| Some(reply) != flags));
    }

    /// `None` if they are wrong.
    fn take_registers(&mut self, place: usize, reply: &Reply) -> Option<()> {
        let (now, known) = (Instant::now(), &mut self.stations[place]);
        let Reply::Data(data) = reply else { return None };
        let &[changes, set_point, ref constants @ .., measurement] = &Medium::Register.unpack(data, REGISTERS)?[..]
        else {
            return None;
        };
        let pcd = Pcd::new(known.process.station, Framing::Data);
        let newest = known.process.measurement(now);
        let is_right = (known.changes..=known.process.changes_by(now)).contains(&changes)
            && set_point >= known.set_point
            && newest.is_none_or(|newest| (known.measurement..=newest).contains(&measurement))
            && (2..).zip(constants).all(|(index, &value)| pcd.value(Item { index, ..CHANGES }) == Some(value));
        is_right.then(|| {
            let seen = (known.changes + 1..=changes).map(|change| now - known.process.time_of(change));
            self.findings.changes_seen.extend(seen);
            self.findings.ages.extend(newest.map(|newest| Duration::from_millis((newest - measurement).into())));
            (known.changes, known.measurement) = (changes, measurement);
        })
    }

    fn ask(&mut self, station: Station, operation: &Operation) -> Option<Reply> {
        let command = operation.command(station).unwrap();
        let due = command.expected().map(|expected| Due { expected, masters: Masters::Others });
        let request = Framing::Data.emit(&Telegram::Command(command));
        let reply = (0..SENDS).find_map(|_| {
            thread::sleep(TURNAROUND);
            self.wire.take().unwrap();
            self.wire.send(&request).unwrap();
            self.listen(due)
        });
        self.findings.failed += u32::from(reply.is_none());
        reply
    }

    fn listen(&self, due: Option<Due>) -> Option<Reply> {
        let (deadline, mut framer) = (Instant::now() + TIMEOUT, Framer::new(Framing::Data));
        while Instant::now() < deadline {
            framer.push(&self.wire.receive(deadline).unwrap());
            while let Some(heard) = framer.next(due, Activity::Ongoing) {
                if let Frame::Intact(Telegram::Reply(reply)) = heard.frame {
                    return Some(reply);
                }
            }
        }
        None
    }
}
