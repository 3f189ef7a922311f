//! What the self-test tries, and in which order.

use std::time::Duration;

use super::bench::{Bench, End, Pair, Stop, Support};
use super::findings::{Arrival, Details, Findings, Format, Marking, Outcome, Turnaround};
use super::probe::Probe;
use super::wire::{Trial, Wire, line_at};
use crate::config::{BreakMethod, DataBits, Direction, Level, Marks, Parity, Rts, SerialLine, StopBits};
use crate::protocol::Lead;

/// The speed of all trials but those of speeds.
pub const USUAL_SPEED: u32 = 9600;
pub const SPEEDS: [u32; 8] = [1200, 2400, 4800, 9600, 19_200, 38_400, 57_600, 115_200];
/// Beside 8N1, which the speeds are tried with.
pub const FORMATS: [Format; 4] = [
    Format(DataBits::Eight, Parity::Even, StopBits::One),
    Format(DataBits::Eight, Parity::Odd, StopBits::One),
    Format(DataBits::Eight, Parity::None, StopBits::Two),
    Format(DataBits::Seven, Parity::Even, StopBits::One),
];
/// The first is a port's default.
pub const TURNAROUNDS: [Duration; 6] = [millis(1), millis(2), millis(5), millis(10), millis(20), millis(50)];
/// At this speed, a frame at any of the others comes in as bytes of some kind.
const LISTENING_SPEED: u32 = 38_400;
/// How often a trial must succeed if chance has a part in it.
const ROUNDS: usize = 3;
/// The simplest first.
const DIRECTIONS: [Direction; 5] = [
    Direction::Adapter,
    Direction::Kernel(rts(Level::High)),
    Direction::UserSpace(rts(Level::High)),
    Direction::Kernel(rts(Level::Low)),
    Direction::UserSpace(rts(Level::Low)),
];

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

const fn rts(on_send: Level) -> Rts {
    Rts { on_send, before: Duration::ZERO, after: Duration::ZERO }
}

/// Listens for the time `listen`, and then tests. `announce` is told what each stage does.
pub fn run(bench: &mut impl Bench, listen: Duration, announce: impl Fn(&'static str)) -> Result<Findings, Stop> {
    let mut test = Test { wire: Wire::new(bench), direction: Pair::default() };
    announce("listening for devices and masters");
    test.listen(listen)?;
    announce("trying direction and echo");
    let arrival = test.find_directions()?;
    test.set_up_as_usual()?;
    let echo = Pair::try_from_fn(|end| test.wire.echo(end))?;
    announce("trying speeds, parity and breaks");
    let details = Pair::try_from_fn(|from| (arrival[from] == Arrival::Intact).then(|| test.details(from)).transpose())?;
    let mut findings = Findings { direction: test.direction, arrival, echo, details, turnaround: None };
    if findings.works_both_ways() {
        announce("trying the turnaround");
        findings.turnaround = Some(Pair::try_from_fn(|from| test.turnaround(from))?);
    }
    Ok(findings)
}

struct Test<'a, B> {
    wire: Wire<'a, B>,
    direction: Pair<Direction>,
}

impl<B: Bench> Test<'_, B> {
    /// A transceiver that RTS switches is deaf at one level, so each level gets half of the time.
    fn listen(&mut self, time: Duration) -> Result<(), Stop> {
        for on_send in [Level::High, Level::Low] {
            for end in End::BOTH {
                let line = SerialLine { direction: Direction::UserSpace(rts(on_send)), ..line_at(LISTENING_SPEED) };
                if self.wire.set_up(end, line)? == Support::Refused
                    && self.wire.set_up(end, line_at(LISTENING_SPEED))? == Support::Refused
                {
                    return Err(Stop::Failed { end, cause: format!("it refuses 8N1 at {LISTENING_SPEED} baud") });
                }
            }
            self.wire.expect_silence(time / 2)?;
        }
        Ok(())
    }

    /// Keeps the simplest directions with which the most arrives. They are tried in pairs, because an adapter with
    /// the wrong one can be deaf, or hold the line against the other.
    fn find_directions(&mut self) -> Result<Pair<Arrival>, Stop> {
        let intact_ways = |arrival: Pair<Arrival>| arrival.0.iter().filter(|&&way| way == Arrival::Intact).count();
        let mut best: Option<(Pair<Direction>, Pair<Arrival>)> = None;
        for direction in DIRECTIONS.into_iter().flat_map(|first| DIRECTIONS.map(|second| Pair([first, second]))) {
            self.direction = direction;
            if self.wire.set_up_both(&self.usual_lines())?.is_some() {
                continue;
            }
            let arrival = Pair::try_from_fn(|from| self.arrival(from, &[Probe::MOSTLY_HIGH]))?;
            if best.is_none_or(|(_, so_far)| intact_ways(arrival) > intact_ways(so_far)) {
                best = Some((direction, arrival));
            }
            if intact_ways(arrival) == End::BOTH.len() {
                break;
            }
        }
        let arrival;
        (self.direction, arrival) = best.unwrap_or((Pair::default(), Pair([Arrival::Lost; 2])));
        Ok(arrival)
    }

    fn details(&mut self, from: End) -> Result<Details, Stop> {
        let (mut speeds, mut formats) = (Vec::new(), Vec::new());
        for baud in SPEEDS {
            speeds.push(self.try_with(from, &[Probe::MOSTLY_HIGH, Probe::ALTERNATING], |_, line| line.baud = baud)?);
        }
        for Format(data_bits, parity, stop_bits) in FORMATS {
            formats.push(self.try_with(from, &[Probe::MOSTLY_HIGH], |_, line| {
                (line.data_bits, line.parity, line.stop_bits) = (data_bits, parity, stop_bits);
            })?);
        }
        let wrong_speed = self.try_with(from, &[Probe::MOSTLY_HIGH], |end, line| {
            line.baud = if end == from { 2 * USUAL_SPEED } else { USUAL_SPEED };
        })?;
        let wrong_parity = self.try_with(from, &[Probe::MOSTLY_HIGH], |end, line| {
            line.parity = if end == from { Parity::Even } else { Parity::Odd };
        })?;
        // Where the speed has no effect, as on a pty, a slow zero arrives, but is only a zero.
        let methods: &[_] = match wrong_speed {
            Outcome::INTACT => &[BreakMethod::Ioctl],
            _ => &[BreakMethod::Ioctl, BreakMethod::SlowZero],
        };
        Ok(Details { speeds, formats, wrong_speed, wrong_parity, breaks: self.breaks(from, methods)? })
    }

    fn breaks(&mut self, from: End, methods: &[BreakMethod]) -> Result<Option<(BreakMethod, Marking)>, Stop> {
        // A line without bias puts zeros before a frame that has no break.
        let plain = self.rounds(from, Lead::Nothing, BreakMethod::Ioctl, Marks::Off)?;
        let strays = plain.iter().map(|trial| trial.heard.leading_zeros()).max().unwrap_or(0);
        let shows_break = |trial: &Trial| trial.arrival == Arrival::Intact && trial.heard.leading_zeros() > strays;
        for &method in methods {
            if self.rounds(from, Lead::Break, method, Marks::Off)?.iter().all(shows_break) {
                let trials = self.rounds(from, Lead::Break, method, Marks::On)?;
                let marking = match trials.iter().filter(|trial| trial.heard.marks > 0).count() {
                    _ if trials.iter().any(|trial| trial.arrival != Arrival::Intact) => Marking::Destructive,
                    0 => Marking::Never,
                    ROUNDS => Marking::Always,
                    _ => Marking::Sometimes,
                };
                return Ok(Some((method, marking)));
            }
        }
        Ok(None)
    }

    /// Sends a short frame several times. There are no trials if the receiver refuses `marks`.
    fn rounds(&mut self, from: End, lead: Lead, method: BreakMethod, marks: Marks) -> Result<Vec<Trial>, Stop> {
        let mut lines = self.usual_lines();
        (lines[from].breaks.method, lines[from.other()].breaks.marks) = (method, marks);
        let count = if self.wire.set_up_both(&lines)?.is_none() { ROUNDS } else { 0 };
        (0..count).map(|_| self.wire.send(from, lead, Probe::AFTER_BREAK)).collect()
    }

    fn turnaround(&mut self, from: End) -> Result<Turnaround, Stop> {
        self.set_up_as_usual()?;
        for pause in TURNAROUNDS {
            let mut answers = 0;
            while answers < ROUNDS && self.wire.answer_arrives(from, pause)? {
                answers += 1;
            }
            if answers == ROUNDS {
                return Ok(Turnaround::Enough(pause));
            }
        }
        Ok(Turnaround::MoreThan(TURNAROUNDS[TURNAROUNDS.len() - 1]))
    }

    /// Sends `probes` after `change` has been made to the usual settings of each end.
    fn try_with(
        &mut self,
        from: End,
        probes: &[Probe],
        change: impl Fn(End, &mut SerialLine),
    ) -> Result<Outcome, Stop> {
        let mut lines = self.usual_lines();
        for end in End::BOTH {
            change(end, &mut lines[end]);
        }
        match self.wire.set_up_both(&lines)? {
            Some(end) => Ok(Outcome::RefusedBy(end)),
            None => self.arrival(from, probes).map(Outcome::Sent),
        }
    }

    /// Sends `probes` until one does not arrive intact, and returns how the last one has arrived.
    fn arrival(&mut self, from: End, probes: &[Probe]) -> Result<Arrival, Stop> {
        let mut arrivals = probes.iter().map(|&probe| Ok(self.wire.send(from, Lead::Nothing, probe)?.arrival));
        arrivals.find(|arrival| !matches!(arrival, Ok(Arrival::Intact))).unwrap_or(Ok(Arrival::Intact))
    }

    fn set_up_as_usual(&mut self) -> Result<(), Stop> {
        match self.wire.set_up_both(&self.usual_lines())? {
            Some(end) => Err(Stop::Failed { end, cause: format!("it refuses 8N1 at {USUAL_SPEED} baud") }),
            None => Ok(()),
        }
    }

    fn usual_lines(&self) -> Pair<SerialLine> {
        Pair::from_fn(|end| SerialLine { direction: self.direction[end], ..line_at(USUAL_SPEED) })
    }
}
