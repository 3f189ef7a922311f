//! Runs single trials on the wire, and stops at anything that somebody else sends.

use std::path::PathBuf;
use std::time::Duration;

use super::bench::{Bench, End, Pair, Stop, Support};
use super::findings::Arrival;
use super::probe::Probe;
use crate::config::{Echo, SerialLine};
use crate::protocol::Lead;
use crate::wire::is_stray;
use crate::wire::marks::Marked;

/// The silence before each trial, and again after it.
const QUIET: Duration = Duration::from_millis(75);
/// For so long after a change of settings, an adapter may still deliver a stray byte.
const SETTLING: Duration = Duration::from_millis(25);
/// How long bytes may take beyond their time on the line.
const PATIENCE: Duration = Duration::from_millis(350);
/// In one trial, a break and the switching of both transceivers can cause so many stray bytes.
const MAX_STRAYS: usize = 4;

/// What one adapter has received.
#[derive(Debug, Default)]
pub struct Heard {
    bytes: Vec<u8>,
    /// How many breaks the driver has marked.
    pub marks: usize,
}

impl Heard {
    /// A break that is not marked reads as a zero.
    pub fn leading_zeros(&self) -> usize {
        self.bytes.iter().take_while(|&&byte| byte == 0).count()
    }

    fn without_strays(&self) -> impl Iterator<Item = u8> {
        self.bytes.iter().copied().filter(|&byte| !is_stray(byte))
    }

    fn strays(&self) -> usize {
        self.bytes.len() - self.without_strays().count()
    }

    fn holds(&self, sent: &[u8]) -> bool {
        self.bytes.windows(sent.len()).any(|window| window == sent)
    }

    /// Whether all of it comes from `sent`, but for a few strays and up to `damaged` other bytes.
    fn is_explained_by(&self, sent: &[u8], damaged: usize) -> bool {
        let mut unheard = sent.to_vec();
        let mut is_ours =
            |byte: &u8| unheard.iter().position(|ours| ours == byte).map(|at| unheard.remove(at)).is_some();
        self.without_strays().filter(|byte| !is_ours(byte)).count() <= damaged && self.strays() <= MAX_STRAYS
    }
}

/// The end of a trial in one direction.
pub struct Trial {
    pub arrival: Arrival,
    /// At the receiver.
    pub heard: Heard,
}

pub struct Wire<'a, B> {
    bench: &'a mut B,
    lines: Pair<SerialLine>,
    heard: Pair<Heard>,
    /// What the last trial has sent, which may still be on its way through a slow adapter.
    sent: Vec<u8>,
}

impl<'a, B: Bench> Wire<'a, B> {
    pub fn new(bench: &'a mut B) -> Self {
        Self { bench, lines: Pair::from_fn(|_| line_at(9600)), heard: Pair::default(), sent: Vec::new() }
    }

    pub fn set_up(&mut self, end: End, line: SerialLine) -> Result<Support, Stop> {
        self.lines[end] = line;
        self.bench.set_up(end, &self.lines[end])
    }

    /// Returns the first end that refuses its settings, if one does.
    pub fn set_up_both(&mut self, lines: &Pair<SerialLine>) -> Result<Option<End>, Stop> {
        let support = Pair::try_from_fn(|end| self.set_up(end, lines[end].clone()))?;
        Ok(End::BOTH.into_iter().find(|&end| support[end] == Support::Refused))
    }

    /// Listens, and stops the test unless the wire is silent for `time`.
    pub fn expect_silence(&mut self, time: Duration) -> Result<(), Stop> {
        let late = std::mem::take(&mut self.sent);
        self.heard = Pair::default();
        self.gather(SETTLING, |_| false)?;
        End::BOTH.into_iter().try_for_each(|end| self.account_for(end, &late, 0))?;

        // From here on a stray counts too, since a frame at a higher speed may leave no more than that.
        let is_traffic = |heard: &Heard| heard.strays() > 0 || !heard.is_explained_by(&late, 0);
        self.heard = Pair::default();
        self.gather(time.saturating_sub(SETTLING), |heard| heard.0.iter().any(is_traffic))?;
        let heard = std::mem::take(&mut self.heard);
        match End::BOTH.into_iter().find(|&end| is_traffic(&heard[end])) {
            Some(end) => Err(Stop::Traffic { end, bytes: heard[end].bytes.clone() }),
            None => Ok(()),
        }
    }

    pub fn send(&mut self, from: End, lead: Lead, probe: Probe) -> Result<Trial, Stop> {
        self.trial(from, lead, probe, &[from.other()])
    }

    pub fn echo(&mut self, end: End) -> Result<Echo, Stop> {
        self.trial(end, Lead::Nothing, Probe::MOSTLY_HIGH, &End::BOTH)?;
        Ok(if self.heard[end].holds(&self.sent) { Echo::Heard } else { Echo::Absent })
    }

    /// Whether an answer arrives that `from` sends `pause` after it has heard the other end.
    pub fn answer_arrives(&mut self, from: End, pause: Duration) -> Result<bool, Stop> {
        let asker = from.other();
        self.expect_silence(QUIET)?;
        let mut has_arrived = self.deliver(asker, Lead::Nothing, Probe::QUESTION, &[from])?;
        if has_arrived {
            self.gather(pause, |_| false)?;
            has_arrived = self.deliver(from, Lead::Nothing, Probe::ANSWER, &[asker])?;
        }
        self.gather(QUIET, |_| false)?;
        // When the two collide, either end may hear any bytes in their place.
        let damaged = if has_arrived { 0 } else { self.sent.len() };
        End::BOTH.into_iter().try_for_each(|end| self.account_for(end, &self.sent, damaged))?;
        Ok(has_arrived)
    }

    fn trial(&mut self, from: End, lead: Lead, probe: Probe, awaited_at: &[End]) -> Result<Trial, Stop> {
        let to = from.other();
        self.expect_silence(QUIET)?;
        self.deliver(from, lead, probe, awaited_at)?;
        self.gather(QUIET, |_| false)?;
        let arrival = if self.heard[to].holds(&self.sent) {
            End::BOTH.into_iter().try_for_each(|end| self.account_for(end, &self.sent, 0))?;
            Arrival::Intact
        } else {
            // The receiver may hear anything in place of the probe, but the sender only an echo that is cut short.
            self.account_for(from, &self.sent, 1)?;
            if self.heard[to].is_explained_by(&[], 0) { Arrival::Lost } else { Arrival::Damaged }
        };
        Ok(Trial { arrival, heard: std::mem::take(&mut self.heard[to]) })
    }

    /// Sends `probe`, and says whether each of the ends that it is awaited at has heard it in time.
    fn deliver(&mut self, from: End, lead: Lead, probe: Probe, awaited_at: &[End]) -> Result<bool, Stop> {
        let bytes = probe.bytes(&self.lines[from]);
        let has_arrived = |heard: &Pair<Heard>| awaited_at.iter().all(|&end| heard[end].holds(&bytes));
        self.sent.extend(&bytes);
        self.bench.send(from, lead, bytes.clone())?;
        self.gather(self.lines[from].line_time(bytes.len()) + PATIENCE, has_arrived)?;
        Ok(has_arrived(&self.heard))
    }

    /// Adds to `heard` for `time`, or until that is enough.
    fn gather(&mut self, time: Duration, is_enough: impl Fn(&Pair<Heard>) -> bool) -> Result<(), Stop> {
        let until = self.bench.now() + time;
        loop {
            // The last read comes after the end, so that a stall of this process loses nothing.
            let is_last = self.bench.now() >= until;
            for (heard, input) in self.heard.0.iter_mut().zip(self.bench.receive(until)?.0) {
                for stretch in input {
                    match stretch {
                        Marked::Bytes(bytes) => heard.bytes.extend(bytes),
                        Marked::Break => heard.marks += 1,
                    }
                }
            }
            if is_last || is_enough(&self.heard) {
                return Ok(());
            }
        }
    }

    fn account_for(&self, end: End, sent: &[u8], damaged: usize) -> Result<(), Stop> {
        let heard = &self.heard[end];
        if heard.is_explained_by(sent, damaged) {
            Ok(())
        } else {
            Err(Stop::Traffic { end, bytes: heard.bytes.clone() })
        }
    }
}

/// The settings of a port with no keys but `baud`.
pub fn line_at(baud: u32) -> SerialLine {
    SerialLine::new(PathBuf::new(), baud)
}
