//! One station at a site: its watched reads, and the passes over them.
//!
//! A pass that has found a change reads the station once more. If that finds none, all its values held
//! at one moment, and it does not matter in which order the master reads them.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::{Duration, Instant};

use crate::protocol::Request;
use crate::wire::cache::{Consistency, Handle, Millis, News, Note, PassNumber, Value, Volatility};

/// A value that has changed at so many reads in a row is a measurement.
const MEASUREMENT_STREAK: u8 = 4;
/// A device is dead after so many in a row. One may be noise.
const SILENCES: u8 = 2;

pub struct WatchedStation {
    reads: BTreeMap<Handle, WatchedRead>,
    pub due: Instant,
    /// The centre waits for a pass that begins no earlier than this.
    pub needed_since: Option<Instant>,
    /// The centre has asked how old its last pass is, and has yet to be told.
    pub is_asked_for: bool,
    pass: Option<Pass>,
    last: Option<Finished>,
    health: Health,
    writes: Writes,
    /// When it last answered one of these reads, and how often it has been silent since, whoever asked.
    silences: (Instant, u8),
}

struct WatchedRead {
    request: Request,
    /// As of the last finished pass. `None` before the first.
    answer: Option<Reading>,
    /// Present until the centre has been told of the answer.
    change: Option<(Volatility, PassNumber)>,
    /// As of its last read by anyone, even if a write has cut that pass short.
    latest: Option<Reading>,
    /// At how many reads in a row it has changed.
    streak: u8,
}

impl WatchedRead {
    fn untold(&self, handle: Handle) -> Option<Value> {
        self.change.map(|(volatility, _)| Value { handle, volatility, reply: self.answer.clone().flatten() })
    }
}

/// The device's reply, unless it has refused.
type Reading = Option<Vec<u8>>;

struct Pass {
    began: Instant,
    round: Round,
    /// The last read that has been answered in this round.
    done: Option<Handle>,
    changes: BTreeMap<Handle, (Reading, Volatility)>,
}

/// What the writes to a station since its last finished pass have done to the present one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Writes {
    None,
    HaveRestartedPass,
    /// That pass is finished all the same, or a station that is written all the time would never have one.
    CallForAnother,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Round {
    First,
    Second { began: Instant },
}

#[derive(Clone, Copy)]
struct Finished {
    began: Instant,
    number: PassNumber,
    consistency: Consistency,
    changes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    /// The centre knows whether it answers.
    Known,
    FellSilent,
}

impl WatchedStation {
    pub fn new(now: Instant) -> Self {
        Self {
            reads: BTreeMap::new(),
            due: now,
            needed_since: None,
            is_asked_for: false,
            pass: None,
            last: None,
            health: Health::Known,
            writes: Writes::None,
            silences: (now, 0),
        }
    }

    pub fn len(&self) -> usize {
        self.reads.len()
    }

    pub fn watch(&mut self, now: Instant, handle: Handle, request: Request) {
        self.reads.insert(handle, WatchedRead { request, answer: None, change: None, latest: None, streak: 0 });
        self.need(now);
    }

    pub fn forget(&mut self, handle: Handle) {
        self.reads.remove(&handle);
    }

    pub fn need(&mut self, since: Instant) {
        self.is_asked_for = true;
        if self.last.is_none_or(|last| last.began < since) {
            self.needed_since = self.needed_since.max(Some(since));
        }
    }

    /// What has been read of the present pass may be older than the write.
    pub fn note_write(&mut self, now: Instant) {
        if self.writes == Writes::None || self.pass.is_none() {
            self.writes = if self.pass.is_some() { Writes::HaveRestartedPass } else { self.writes };
            self.restart(now);
        } else {
            self.writes = Writes::CallForAnother;
        }
    }

    pub fn restart(&mut self, now: Instant) {
        (self.pass, self.due) = (None, now);
    }

    pub fn is_in_pass(&self) -> bool {
        self.pass.is_some()
    }

    /// The read to make next, or `None` if that finishes the pass, which gets `number`.
    pub fn next_read(&mut self, now: Instant, interval: Duration, number: PassNumber) -> Option<(Handle, &Request)> {
        let fresh = || Pass { began: now, round: Round::First, done: None, changes: BTreeMap::new() };
        let mut pass = self.pass.take().unwrap_or_else(fresh);
        let after = pass.done.map_or(Bound::Unbounded, Bound::Excluded);
        let mut next = self.reads.range((after, Bound::Unbounded)).next().map(|(handle, _)| *handle);
        if next.is_none() && pass.round == Round::First && self.needs_second_round(&pass) {
            (pass.round, pass.done) = (Round::Second { began: now }, None);
            next = self.reads.keys().next().copied();
        }
        let Some(handle) = next else {
            self.finish(pass, interval, number);
            return None;
        };
        self.pass = Some(pass);
        Some((handle, &self.reads.get(&handle)?.request))
    }

    /// Nothing is older than the first read, so its change alone matters only to tell whether it is a measurement.
    fn needs_second_round(&self, pass: &Pass) -> bool {
        let changed_before = self.last.is_some_and(|last| last.changes > 0);
        pass.changes.keys().any(|handle| changed_before || !self.is_first(handle))
    }

    fn is_first(&self, handle: &Handle) -> bool {
        self.reads.keys().next() == Some(handle)
    }

    pub fn take_answer(&mut self, now: Instant, handle: Handle, answer: impl FnOnce(&Request) -> Reading) {
        let Some((pass, read)) = self.pass.as_mut().zip(self.reads.get_mut(&handle)) else { return };
        let (answer, earlier) = (answer(&read.request), pass.changes.remove(&handle));
        let has_changed = earlier.as_ref().map(|(earlier, _)| earlier).or(read.answer.as_ref()) != Some(&answer);
        let is_as_before = read.latest.replace(answer.clone()).is_some_and(|latest| latest == answer);
        read.streak = if is_as_before { 0 } else { read.streak.saturating_add(1) };
        let volatility = match read.streak {
            _ if !has_changed => earlier.map(|_| Volatility::Steady),
            MEASUREMENT_STREAK.. => Some(Volatility::Measurement),
            _ => Some(Volatility::Fresh),
        };
        pass.changes.extend(volatility.map(|volatility| (handle, (answer, volatility))));
        (pass.done, self.silences) = (Some(handle), (now, 0));
    }

    /// On a busy line passes are far apart, and only what others read shows that a value rests between them.
    pub fn overhear_answer(&mut self, request: &[u8], reply: &[u8]) {
        for read in self.reads.values_mut().filter(|read| read.request.payload == request) {
            if read.latest.replace(Some(reply.to_vec())).flatten().is_some_and(|latest| latest == reply) {
                read.streak = 0;
            }
        }
    }

    /// Whether it has been asked in vain, and has not answered since.
    pub fn is_silent(&self) -> bool {
        self.last.is_none() && self.silences.1 >= SILENCES
    }

    pub fn take_silence(&mut self) {
        self.silences.1 = if self.last.is_some() { self.silences.1.saturating_add(1) } else { SILENCES };
        if self.silences.1 >= SILENCES {
            self.fall_silent();
        }
    }

    /// Another's request has met silence. That may be for its kind, so it counts only while these reads get no turn.
    pub fn overhear_silence(&mut self, now: Instant, interval: Duration) {
        if self.last.is_some() && now >= self.silences.0 + interval {
            self.take_silence();
        }
    }

    fn fall_silent(&mut self) {
        if self.last.take().is_some() {
            self.health = Health::FellSilent;
        }
        (self.pass, self.needed_since) = (None, None);
        self.reads.values_mut().for_each(|read| (read.answer, read.change) = (None, None));
    }

    fn finish(&mut self, pass: Pass, interval: Duration, number: PassNumber) {
        let is_settled = pass
            .changes
            .iter()
            .all(|(handle, (_, volatility))| *volatility == Volatility::Steady || self.is_first(handle));
        let consistency = if is_settled { Consistency::Settled } else { Consistency::InOrder };
        let began = if let Round::Second { began } = pass.round { began } else { pass.began };
        self.last = Some(Finished { began, number, consistency, changes: pass.changes.len() });
        let is_written = std::mem::replace(&mut self.writes, Writes::None) == Writes::CallForAnother;
        self.due = if is_written { pass.began } else { pass.began + interval };
        self.needed_since.take_if(|since| began >= *since);
        for (handle, read) in &mut self.reads {
            read.change = read.change.map(|(_, since)| (Volatility::Steady, since));
            if let Some((answer, volatility)) = pass.changes.get(handle) {
                (read.answer, read.change) = (Some(answer.clone()), Some((*volatility, number)));
            }
        }
    }

    pub fn news(&self) -> Option<News> {
        let has_changes = self.reads.values().any(|read| read.change.is_some());
        if self.health == Health::FellSilent { Some(News::Silence) } else { has_changes.then_some(News::Change) }
    }

    /// The age of its last pass when a pull `arrived`, if that is all there is to report.
    pub fn plain_age(&self, arrived: Instant) -> Option<Millis> {
        let last = self.last.filter(|last| last.consistency == Consistency::Settled && self.news().is_none())?;
        Some(Millis::at_least(arrived.saturating_duration_since(last.began)))
    }

    pub fn report(&mut self, station: u16, arrived: Instant, notes: &mut Vec<Note>) {
        if std::mem::replace(&mut self.health, Health::Known) == Health::FellSilent {
            notes.push(Note::Silent { station });
        }
        let Some(Finished { began, number, consistency, .. }) = self.last else { return };
        self.is_asked_for = self.needed_since.is_some();
        let age = Millis::at_least(arrived.saturating_duration_since(began));
        notes.push(Note::Pass { station, age, number, consistency });
        for (&handle, read) in &mut self.reads {
            notes.extend(read.untold(handle).map(Note::Value));
            read.change = None;
        }
    }

    /// Its changes, if they held at one moment. Those of a measurement wait for the centre's budget.
    pub fn preview(&self) -> Option<(PassNumber, Vec<Value>)> {
        let last = self.last.filter(|last| last.consistency == Consistency::Settled)?;
        let values: Vec<_> = self.reads.iter().filter_map(|(&handle, read)| read.untold(handle)).collect();
        let is_measurement = values.iter().any(|value| value.volatility == Volatility::Measurement);
        (self.news() == Some(News::Change) && !is_measurement).then_some((last.number, values))
    }

    /// The centre has the changes up to the pass `seen`.
    pub fn note_seen(&mut self, seen: PassNumber) {
        for read in self.reads.values_mut() {
            read.change.take_if(|(_, since)| *since <= seen);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Addressee;

    #[test]
    fn passes_that_writes_cut_short_do_not_make_one_change_many() {
        let (now, handle) = (Instant::now(), Handle(1));
        let mut station = WatchedStation::new(now);
        station.watch(now, handle, Request::new(Addressee::Everyone, &[]));
        for _ in 0..=MEASUREMENT_STREAK {
            station.restart(now);
            station.next_read(now, Duration::ZERO, PassNumber(1));
            station.take_answer(now, handle, |_| Some(vec![7]));
        }
        assert!(station.next_read(now, Duration::ZERO, PassNumber(1)).is_none());
        assert_eq!(station.reads[&handle].change, Some((Volatility::Fresh, PassNumber(1))));
    }

    #[test]
    fn a_value_that_another_master_finds_unchanged_is_no_measurement() {
        let verdict = |is_read_by_another: bool| {
            let (now, handle) = (Instant::now(), Handle(1));
            let mut station = WatchedStation::new(now);
            station.watch(now, handle, Request::new(Addressee::Everyone, &[]));
            for value in 0..2 * MEASUREMENT_STREAK {
                while station.next_read(now, Duration::ZERO, PassNumber(1)).is_none() {}
                station.take_answer(now, handle, |_| Some(vec![value]));
                if is_read_by_another {
                    station.overhear_answer(&[], &[value]);
                }
            }
            while station.next_read(now, Duration::ZERO, PassNumber(1)).is_some() {
                station.take_answer(now, handle, |_| Some(vec![u8::MAX]));
            }
            station.reads[&handle].change.map(|(volatility, _)| volatility)
        };
        assert_eq!([false, true].map(verdict), [Volatility::Measurement, Volatility::Fresh].map(Some));
    }
}
