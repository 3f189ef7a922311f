//! A bus master that knows the right answer to each of its polls.

use std::io;
use std::time::{Duration, Instant};

use super::ledger::Ledger;
use super::script::{Effect, Poll};
use super::wire::Wire;

/// A reply that follows a repeat as closely as this was on its way before it. The repeat is then a
/// new request to whoever hears it, and runs rightly.
const CROSSING: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Patience {
    pub timeout: Duration,
    pub sends: u32,
}

impl Patience {
    /// A PCD at its defaults for 9600 baud.
    pub const PCD: Self = Self { timeout: Duration::from_millis(375), sends: 3 };
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Judgement {
    Right,
    Wrong(Vec<u8>),
    Missing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub answer: Judgement,
    pub took: Duration,
}

/// What became of a master's polls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Score {
    pub right: usize,
    pub wrong: usize,
    pub missing: usize,
    pub writes: usize,
    pub ran_twice: usize,
}

impl Score {
    pub fn polls(self) -> usize {
        self.right + self.wrong + self.missing
    }
}

#[derive(Debug)]
pub struct Master {
    wire: Wire,
    patience: Patience,
    ledger: Ledger,
    score: Score,
}

impl Master {
    /// `ledger` must tap the bus of the devices.
    pub fn new(wire: Wire, patience: Patience, ledger: Ledger) -> Self {
        Self { wire, patience, ledger, score: Score::default() }
    }

    /// Blocks until something answers or patience runs out.
    pub fn ask(&mut self, poll: &Poll) -> io::Result<Outcome> {
        let start = Instant::now();
        self.announce(poll);
        let heard = self.converse(poll)?;
        let took = start.elapsed();
        self.score.writes += usize::from(poll.effect == Effect::Write);
        let (count, answer) = match heard {
            _ if heard.is_empty() => (&mut self.score.missing, Judgement::Missing),
            _ if heard.starts_with(&poll.reply) => (&mut self.score.right, Judgement::Right),
            _ => (&mut self.score.wrong, Judgement::Wrong(heard)),
        };
        *count += 1;
        Ok(Outcome { answer, took })
    }

    pub fn score(&self) -> Score {
        Score { ran_twice: self.ledger.ran_twice(), ..self.score }
    }

    fn converse(&self, poll: &Poll) -> io::Result<Vec<u8>> {
        for send in 0..self.patience.sends {
            // A master listens only after it has sent.
            let missed = self.wire.take()?;
            self.wire.send(&poll.request)?;
            let sent = Instant::now();
            let deadline = sent + self.patience.timeout;
            let mut heard = self.wire.receive(deadline)?;
            if send > 0 && (!missed.is_empty() || sent.elapsed() < CROSSING) {
                self.announce(poll);
            }
            if heard.is_empty() {
                continue;
            }
            // A reply that has begun is heard out.
            while heard.len() < poll.reply.len() {
                match self.wire.receive(Instant::now() + self.patience.timeout)? {
                    more if more.is_empty() => break,
                    more => heard.extend(more),
                }
            }
            return Ok(heard);
        }
        Ok(Vec::new())
    }

    fn announce(&self, poll: &Poll) {
        if poll.effect == Effect::Write {
            self.ledger.allow(poll.converted.as_ref().unwrap_or(&poll.request));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{DeviceBus, Pty, Running, script};
    use super::*;
    use crate::sim::device::Model;
    use crate::wire::sbus::Framing;

    const PATIENT: Patience = Patience { timeout: Duration::from_secs(20), sends: 1 };

    /// A master wired straight to stations 2 and 3.
    fn bus(model: Model) -> (Master, Running<DeviceBus>, Pty) {
        let (pty, ledger) = (Pty::open().unwrap(), Ledger::default());
        let devices = DeviceBus::new(pty.wire().clone(), [2, 3].map(|address| model.at(address)));
        let devices = Running::start(devices.tapped(ledger.tap())).unwrap();
        let flags = rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY;
        let device = rustix::fs::open(pty.path(), flags, rustix::fs::Mode::empty()).unwrap();
        (Master::new(Wire::new(device).unwrap(), PATIENT, ledger), devices, pty)
    }

    #[test]
    fn every_model_gives_the_answers_of_its_script() {
        for model in Model::ALL {
            let (mut master, devices, _pty) = bus(model);
            for poll in script(model, &[2, 3]).take(12) {
                assert_eq!(master.ask(&poll).unwrap().answer, Judgement::Right, "{model:?}: {}", poll.question);
            }
            assert_eq!(master.score(), Score { right: 12, writes: 6, ..Score::default() });
            assert_eq!(devices.lock().writes(), 6);
        }
    }

    #[test]
    fn wrong_answers_silence_and_second_runs_are_noticed() {
        let model = Model::Pcd(Framing::Data);
        let (mut master, _devices, _pty) = bus(model);
        let polls: Vec<_> = script(model, &[2, 3, 4]).take(4).collect();
        let [read, other_read, absent, write] = &polls[..] else { unreachable!() };

        master.ask(write).unwrap();
        master.ask(&Poll { effect: Effect::Read, ..write.clone() }).unwrap();
        let swapped = Poll { request: other_read.request.clone(), ..read.clone() };
        assert_eq!(master.ask(&swapped).unwrap().answer, Judgement::Wrong(other_read.reply.clone()));
        master.patience = Patience { timeout: Duration::from_millis(20), sends: 2 };
        assert_eq!(master.ask(absent).unwrap().answer, Judgement::Missing);
        assert_eq!(master.score(), Score { right: 2, wrong: 1, missing: 1, writes: 1, ran_twice: 1 });
    }
}
