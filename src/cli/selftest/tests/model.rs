//! Two adapters and the wire between them, in virtual time.

use std::time::{Duration, Instant};

use super::super::bench::{Bench, End, Pair, Stop, Support};
use super::super::findings::{Findings, Marking};
use super::super::procedure;
use super::super::wire::line_at;
use super::uart::{Burst, Condition, Recovery};
use crate::config::{BreakMethod, Direction, Echo, Level, Marks, Parity, SerialLine};
use crate::protocol::Lead;
use crate::wire::marks::Marked;

pub const LISTEN: Duration = Duration::from_secs(10);
/// From the end of a burst to its delivery, in seconds.
const LATENCY: f64 = 0.001;

/// What switches an adapter's transceiver to sending.
#[derive(Clone, Copy, PartialEq)]
pub enum Switch {
    Itself,
    Rts(Level),
}

#[derive(Clone)]
pub struct Adapter {
    pub switch: Switch,
    pub has_kernel_mode: bool,
    /// For so many seconds after it has sent, it is deaf.
    pub release: f64,
    pub echo: Echo,
    pub sends_breaks: bool,
    pub marking: Marking,
    pub takes_parity: bool,
    /// Above this speed, nothing leaves it.
    pub fastest: u32,
    /// Whether it hears a stray zero before each burst, as on a line without bias.
    pub hears_strays: bool,
}

impl Adapter {
    pub const SOUND: Self = Self {
        switch: Switch::Itself,
        has_kernel_mode: false,
        release: 0.0,
        echo: Echo::Absent,
        sends_breaks: true,
        marking: Marking::Never,
        takes_parity: true,
        fastest: u32::MAX,
        hears_strays: false,
    };
}

#[derive(Clone, Copy, PartialEq)]
pub enum Cable {
    Sound,
    OnlyFrom(End),
    Missing,
    Swapped,
}

pub struct Model {
    adapters: Pair<Adapter>,
    cable: Cable,
    lines: Pair<SerialLine>,
    epoch: Instant,
    pub elapsed: Duration,
    deaf_until: Pair<f64>,
    /// What has yet to reach each end.
    coming: Vec<(End, Burst)>,
    breaks_heard: usize,
    /// All that the test has put on the wire.
    pub sent: Vec<Burst>,
}

impl Model {
    pub fn new(adapters: [Adapter; 2], cable: Cable) -> Self {
        Self {
            adapters: Pair(adapters),
            cable,
            lines: Pair::from_fn(|_| line_at(9600)),
            epoch: Instant::now(),
            elapsed: Duration::ZERO,
            deaf_until: Pair::default(),
            coming: Vec::new(),
            breaks_heard: 0,
            sent: Vec::new(),
        }
    }

    pub fn run(&mut self) -> Result<Findings, Stop> {
        procedure::run(self, LISTEN, |_| {})
    }

    /// A master, which these `ends` can hear, sends a read at each of the `times`.
    pub fn add_master(&mut self, ends: &[End], baud: u32, times: impl Iterator<Item = f64>) {
        for time in times {
            let mut burst = Burst::starting_at(time);
            for byte in [0x02, 0x03, 0x00, 0x00, 0x00, 0x01, 0x84, 0x39] {
                burst.add(&line_at(baud), byte);
            }
            self.coming.extend(ends.iter().map(|&end| (end, burst.clone())));
        }
    }

    /// Whether the transceiver is switched to sending during a frame, and whether it is between frames.
    fn is_switched_on(&self, end: End) -> (bool, bool) {
        match (self.adapters[end].switch, self.lines[end].direction) {
            (Switch::Itself, _) => (true, false),
            (Switch::Rts(level), Direction::Adapter) => (level == Level::High, level == Level::High),
            (Switch::Rts(level), Direction::Kernel(rts) | Direction::UserSpace(rts)) => {
                (rts.on_send == level, rts.on_send != level)
            }
        }
    }

    fn burst(&self, end: End, lead: Lead, bytes: &[u8]) -> Burst {
        let (line, mut burst) = (&self.lines[end], Burst::starting_at(self.elapsed.as_secs_f64()));
        if lead == Lead::Break {
            match (line.breaks.method, line.direction) {
                (BreakMethod::SlowZero, _) | (_, Direction::Kernel(_)) => burst.add(&line_at(1200), 0),
                (BreakMethod::Ioctl, _) => {
                    burst.hold(!self.adapters[end].sends_breaks, line.break_time().as_secs_f64())
                }
            }
            burst.hold(true, 2.0 / f64::from(line.baud));
        }
        bytes.iter().for_each(|&byte| burst.add(line, byte));
        burst
    }

    /// What the driver delivers.
    fn input(&mut self, end: End, burst: &Burst) -> Vec<Marked> {
        let (adapter, line) = (&self.adapters[end], &self.lines[end]);
        let characters = burst.signal.read(line, Recovery::WaitsForAnEdge);
        let has_break = characters.iter().any(|character| character.condition == Condition::Break);
        self.breaks_heard += usize::from(has_break);
        let marking = if line.breaks.marks == Marks::On { adapter.marking } else { Marking::Never };
        let delivered = characters.iter().map(|character| match (character.condition, marking) {
            (_, Marking::Destructive) if has_break => Marked::Break,
            (Condition::Break, Marking::Always) => Marked::Break,
            (Condition::Break, Marking::Sometimes) if self.breaks_heard.is_multiple_of(2) => Marked::Break,
            (Condition::Good, _) => Marked::Bytes(vec![character.byte]),
            _ => Marked::Bytes(vec![0]),
        });
        adapter.hears_strays.then(|| Marked::Bytes(vec![0])).into_iter().chain(delivered).collect()
    }
}

impl Bench for Model {
    fn now(&self) -> Instant {
        self.epoch + self.elapsed
    }

    fn set_up(&mut self, end: End, line: &SerialLine) -> Result<Support, Stop> {
        let adapter = &self.adapters[end];
        let lacks_mode = matches!(line.direction, Direction::Kernel(_)) && !adapter.has_kernel_mode;
        if lacks_mode || line.parity != Parity::None && !adapter.takes_parity {
            return Ok(Support::Refused);
        }
        self.lines[end] = line.clone();
        Ok(Support::Taken)
    }

    fn send(&mut self, from: End, lead: Lead, bytes: Vec<u8>) -> Result<(), Stop> {
        let (to, adapter, burst) = (from.other(), &self.adapters[from], self.burst(from, lead, &bytes));
        if !self.is_switched_on(from).0 || self.lines[from].baud > adapter.fastest {
            return Ok(());
        }
        self.deaf_until[from] = burst.time.end + adapter.release;
        if adapter.echo == Echo::Heard {
            self.coming.push((from, burst.clone()));
        }
        match self.cable {
            _ if burst.time.start < self.deaf_until[to] => {}
            Cable::Missing => {}
            Cable::OnlyFrom(end) if end != from => {}
            Cable::Swapped => self.coming.push((to, burst.swapped())),
            Cable::Sound | Cable::OnlyFrom(_) => self.coming.push((to, burst.clone())),
        }
        self.sent.push(burst);
        Ok(())
    }

    fn receive(&mut self, until: Instant) -> Result<Pair<Vec<Marked>>, Stop> {
        let due = |burst: &Burst| Duration::from_secs_f64(burst.time.end + LATENCY);
        let next = self.coming.iter().map(|(_, burst)| due(burst)).fold(until - self.epoch, Duration::min);
        self.elapsed = self.elapsed.max(next);
        let arrived: Vec<_> = self.coming.extract_if(.., |(_, burst)| due(burst) <= self.elapsed).collect();
        let mut input = Pair::<Vec<_>>::default();
        for (end, burst) in arrived {
            if !self.is_switched_on(end).1 {
                input[end].extend(self.input(end, &burst));
            }
        }
        Ok(input)
    }
}
