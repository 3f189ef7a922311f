//! A SAIA PCD as an S-Bus slave.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::Device;
use super::outbox::Outbox;
use crate::wire::Activity;
use crate::wire::sbus::media::{Clock, Item, Medium, Operation};
use crate::wire::sbus::{Command, Due, Frame, Framer, Framing, Masters, PartialFrame, Reply, Station, Telegram};

const ANSWER_DELAY: Duration = Duration::from_millis(2);
/// Longer than a character at 1200 baud.
const GAP: Duration = Duration::from_millis(10);
/// How long the rest of a frame of known length may take: USB adapters deliver it in several pieces.
const PATIENCE: Duration = Duration::from_millis(50);
/// After this much silence, another station is taken not to have answered.
const NEIGHBOUR_TIMEOUT: Duration = Duration::from_millis(100);

const READ_DISPLAY: u8 = 0x01;
const FIRST_CPU_STATUS: u8 = 0x14;
const LAST_CPU_STATUS: u8 = 0x1B;
const READ_STATION_NUMBER: u8 = 0x1D;
const READ_VERSION: u8 = 0x20;
/// Five characters of type, three of firmware version, and a zero.
const VERSION: &[u8; 9] = b"D2SIM100\0";
const RUNNING: u8 = b'R';
/// Noon on Monday 5 January 2026, in week 2.
const FIRST_CLOCK: Clock = Clock([0x02, 0x01, 0x26, 0x01, 0x05, 0x12, 0x00, 0x00]);

/// A slave whose register n starts at `station * 100_000 + n`, so that an answer from the
/// wrong station or to the wrong request shows. Odd inputs are on, and the rest starts at zero.
/// Its clock and timers stand still.
#[derive(Debug)]
pub struct Pcd {
    station: Station,
    framing: Framing,
    answer_delay: Duration,
    framer: Framer,
    last_heard: Option<Instant>,
    /// What another station owes the master. In break mode only this tells its reply from a command.
    neighbour: Option<Due>,
    outbox: Outbox,
    written: HashMap<Item, u32>,
    clock: Clock,
    writes: u64,
}

impl Pcd {
    pub fn new(station: Station, framing: Framing) -> Self {
        Self {
            station,
            framing,
            answer_delay: ANSWER_DELAY,
            framer: Framer::new(framing),
            last_heard: None,
            neighbour: None,
            outbox: Outbox::default(),
            written: HashMap::new(),
            clock: FIRST_CLOCK,
            writes: 0,
        }
    }

    pub fn answering_at_once(self) -> Self {
        Self { answer_delay: Duration::ZERO, ..self }
    }

    /// Carries out a command. `None` if it is for another station or calls for no answer.
    pub fn execute(&mut self, command: &Command) -> Option<Reply> {
        if ![self.station, Station::BROADCAST].contains(&command.station()) {
            return None;
        }
        let reply = match Operation::parse(command.body()) {
            Some(operation) => self.operate(operation),
            None => self.describe(command.body()).map(Reply::Data),
        };
        command.expected().map(|_| reply.unwrap_or(Reply::NAK))
    }

    /// The present value of an item; `None` if this PCD has no such item.
    pub fn value(&self, item: Item) -> Option<u32> {
        let initial = match item.medium {
            Medium::Register => u32::from(self.station.0) * 100_000 + u32::from(item.index),
            Medium::Input => u32::from(item.index % 2),
            _ => 0,
        };
        (item.index < size(item.medium)).then(|| self.written.get(&item).copied().unwrap_or(initial))
    }

    fn operate(&mut self, operation: Operation) -> Option<Reply> {
        match operation {
            Operation::Read { first, count } => {
                let values: Option<Vec<_>> = items(first, count)?.map(|item| self.value(item)).collect();
                return Some(Reply::Data(first.medium.pack(&values?)));
            }
            Operation::ReadClock => return Some(Reply::Data(self.clock.0.to_vec())),
            Operation::Write { first, values } => self.written.extend(items(first, values.len())?.zip(values)),
            Operation::WriteClock(clock) => self.clock = clock,
        }
        self.writes += 1;
        Some(Reply::Ack)
    }

    fn describe(&self, body: &[u8]) -> Option<Vec<u8>> {
        match body {
            [READ_DISPLAY] => Some(vec![0; 4]),
            [FIRST_CPU_STATUS..=LAST_CPU_STATUS] => Some(vec![RUNNING]),
            [READ_STATION_NUMBER] => Some(vec![self.station.0]),
            [READ_VERSION] => Some(VERSION.to_vec()),
            _ => None,
        }
    }

    /// When silence ends whatever the framer holds.
    fn frame_end(&self) -> Option<Instant> {
        match self.framer.pending() {
            PartialFrame::Nothing => None,
            PartialFrame::OpenEnded => Some(self.last_heard? + GAP),
            PartialFrame::Break | PartialFrame::Incomplete => Some(self.last_heard? + PATIENCE),
        }
    }

    fn notice_silence(&mut self, now: Instant) {
        if self.frame_end().is_some_and(|end| end <= now) {
            self.take_frames(Activity::Silent);
        }
        if self.last_heard.is_some_and(|last| last + NEIGHBOUR_TIMEOUT <= now) {
            self.neighbour = None;
        }
    }

    fn take_frames(&mut self, activity: Activity) {
        let Some(last_heard) = self.last_heard else { return };
        while let Some(heard) = self.framer.next(self.neighbour, activity) {
            self.neighbour = None;
            let Frame::Intact(Telegram::Command(command)) = heard.frame else { continue };
            match self.execute(&command) {
                Some(reply) => {
                    self.outbox.put(last_heard + self.answer_delay, self.framing.emit(&Telegram::Reply(reply)))
                }
                None => self.neighbour = command.expected().map(|expected| Due { expected, masters: Masters::Others }),
            }
        }
    }
}

impl Device for Pcd {
    fn hear(&mut self, now: Instant, bytes: &[u8]) {
        self.notice_silence(now);
        self.last_heard = Some(now);
        self.framer.push(bytes);
        self.take_frames(Activity::Ongoing);
    }

    fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.notice_silence(now);
        self.outbox.take(now)
    }

    fn deadline(&self) -> Option<Instant> {
        self.frame_end().into_iter().chain(self.outbox.deadline()).min()
    }

    fn writes(&self) -> u64 {
        self.writes
    }
}

fn size(medium: Medium) -> u16 {
    match medium {
        Medium::Input | Medium::Output | Medium::Flag => 8192,
        Medium::Register => 16384,
        Medium::Counter | Medium::Timer => 1600,
        Medium::DataBlock(..8192) => 384,
        Medium::DataBlock(_) => 0,
    }
}

/// `None` unless all of them exist, so that a refused write changes nothing.
fn items(first: Item, count: usize) -> Option<impl Iterator<Item = Item> + use<>> {
    let end = first.index.checked_add(count.try_into().ok()?).filter(|&end| end <= size(first.medium))?;
    Some((first.index..end).map(move |index| Item { index, ..first }))
}

#[cfg(test)]
mod tests {
    use super::super::exchange;
    use super::*;

    fn read(station: u8, medium: Medium, index: u16, count: usize) -> Command {
        Operation::Read { first: Item { medium, index }, count }.command(Station(station)).unwrap()
    }

    fn write(station: u8, medium: Medium, index: u16, values: &[u32]) -> Command {
        Operation::Write { first: Item { medium, index }, values: values.to_vec() }.command(Station(station)).unwrap()
    }

    fn words(values: &[u32]) -> Reply {
        Reply::Data(Medium::Register.pack(values))
    }

    fn pcd() -> Pcd {
        Pcd::new(Station(2), Framing::Data)
    }

    #[test]
    fn registers_name_their_station_and_number() {
        assert_eq!(pcd().execute(&read(2, Medium::Register, 7, 2)), Some(words(&[200_007, 200_008])));
        assert_eq!(pcd().execute(&read(3, Medium::Register, 7, 2)), None);
    }

    #[test]
    fn every_writable_medium_reads_back() {
        let mut pcd = pcd();
        for medium in Medium::PLAIN.into_iter().skip(1).chain([Medium::DataBlock(4000)]) {
            assert_eq!(pcd.execute(&write(2, medium, 9, &[1, 0, 1])), Some(Reply::Ack));
            assert_eq!(pcd.execute(&read(2, medium, 9, 3)), Some(Reply::Data(medium.pack(&[1, 0, 1]))));
        }
        assert_eq!(pcd.writes(), 6);
    }

    #[test]
    fn the_clock_can_be_set() {
        let (mut pcd, clock) = (pcd(), Clock([0x10, 3, 0x27, 3, 0x10, 8, 0x30, 0]));
        pcd.execute(&Operation::WriteClock(clock).command(Station(2)).unwrap());
        assert_eq!(pcd.execute(&Operation::ReadClock.command(Station(2)).unwrap()), Some(Reply::Data(clock.0.into())));
    }

    #[test]
    fn refusals_change_nothing() {
        let mut pcd = pcd();
        assert_eq!(pcd.execute(&write(2, Medium::Register, 16383, &[1, 2])), Some(Reply::NAK));
        assert_eq!(pcd.execute(&read(2, Medium::Flag, u16::MAX, 8)), Some(Reply::NAK));
        assert_eq!(pcd.execute(&Command::new(Station(2), &[0xEE]).unwrap()), Some(Reply::NAK));
        assert_eq!(pcd.execute(&read(2, Medium::Register, 16383, 1)), Some(words(&[216_383])));
        assert_eq!(pcd.writes(), 0);
    }

    #[test]
    fn a_broadcast_runs_unanswered_unless_it_asks_for_the_station_number() {
        let mut pcd = pcd();
        assert_eq!(pcd.execute(&write(255, Medium::Register, 0, &[5])), None);
        assert_eq!(pcd.value(Item { medium: Medium::Register, index: 0 }), Some(5));
        assert_eq!(pcd.execute(&Command::new(Station::BROADCAST, &[0x1D]).unwrap()), Some(Reply::Data(vec![2])));
    }

    #[test]
    fn status_answers_have_the_lengths_of_the_table() {
        for code in [0x01, 0x14, 0x1B, 0x20] {
            let command = Command::new(Station(2), &[code]).unwrap();
            let reply = pcd().execute(&command).unwrap();
            assert!(matches!(reply, Reply::Data(_)) && command.expected().unwrap().admits(&reply), "{code:02X}");
        }
    }

    #[test]
    fn it_answers_after_two_milliseconds() {
        for framing in [Framing::Data, Framing::Break] {
            let request = framing.emit(&Telegram::Command(read(2, Medium::Register, 1, 1)));
            let said = exchange(&mut Pcd::new(Station(2), framing), Instant::now(), &request);
            assert_eq!(said, [(ANSWER_DELAY, framing.emit(&Telegram::Reply(words(&[200_001]))))]);
        }
    }

    #[test]
    fn on_a_shared_wire_only_the_addressed_station_answers() {
        for framing in [Framing::Data, Framing::Break] {
            let stations = [0, 2, 6];
            let mut pcds = stations.map(|station| Pcd::new(Station(station), framing));
            let mut now = Instant::now();
            let mut random = fastrand::Rng::with_seed(1);
            for index in 0..2000 {
                let station = [0, 2, 6, 9][random.usize(..4)];
                let (command, reply) = match random.bool() {
                    true => (write(station, Medium::Flag, index, &[1]), Reply::Ack),
                    false => (
                        read(station, Medium::Register, index, 1),
                        words(&[u32::from(station) * 100_000 + u32::from(index)]),
                    ),
                };
                let request = framing.emit(&Telegram::Command(command));
                pcds.iter_mut().for_each(|pcd| pcd.hear(now, &request));
                let timeout = now + Duration::from_millis(300);
                let mut answer = None;
                while answer.is_none() && now < timeout {
                    now += Duration::from_millis(1);
                    answer = pcds.iter_mut().find_map(|pcd| Some((pcd.station, pcd.poll(now)?)));
                }
                let expected = (Station(station), framing.emit(&Telegram::Reply(reply)));
                assert_eq!(answer, stations.contains(&station).then_some(expected), "{framing:?}, poll {index}");
                if let Some((from, bytes)) = answer {
                    pcds.iter_mut().filter(|pcd| pcd.station != from).for_each(|pcd| pcd.hear(now, &bytes));
                }
            }
        }
    }
}
