//! One station at a site: its watched reads, the passes over them, and what the centre has yet to be told.
//!
//! A pass that has found a change other than a measurement's reads the station a second time. Every value that it
//! reports is then newer than that change, so it does not matter in which order the master reads them.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::{Duration, Instant};

use crate::engine::cache::activity::Activity;
use crate::engine::cache::beat::Beat;
use crate::engine::cache::budget::Change;
use crate::engine::net::reach::Reports;
use crate::protocol::{Request, Span};
use crate::wire::cache::{Consistency, Handle, Millis, Note, PassNumber, Patch, Value, Volatility};

/// A device is dead after this many silences in a row. One may be noise.
const SILENCES: u8 = 2;

pub struct WatchedStation {
    reads: BTreeMap<Handle, WatchedRead>,
    interval: Duration,
    /// When the next pass should begin.
    pub due: Instant,
    /// The centre waits for a pass that begins no earlier than this.
    pub needed_since: Option<Instant>,
    /// The centre has asked how old the last pass is, and has yet to be told.
    pub is_asked_for: bool,
    /// When measurements should next leave in order to arrive just before the master reads. Without a beat, they
    /// leave after each pass.
    beat: Option<Beat>,
    /// How long passes have lately taken, from when they were due.
    lead: Duration,
    pass: Option<Pass>,
    last: Option<Finished>,
    /// What the centre is to be told as soon as the budget allows, and since when.
    pub untold: Option<(Change, Instant)>,
    pub at_centre: AtCentre,
    /// The centre has written to the station and will pull by itself, so nothing is sent before then.
    pub quiet_until: Option<Instant>,
    /// When the station last answered a watched read, and how often it has been silent since, whoever asked.
    silences: (Instant, u8),
}

/// How the centre's values compare with those of the last pass.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum AtCentre {
    Same,
    /// The last push may have been lost, or it said that values were changing. One more follows when they rest.
    Unsettled,
    Older,
    /// The station has fallen silent, and the centre may still be serving its values.
    Void,
}

struct WatchedRead {
    request: Request,
    span: Span,
    /// As of the last finished pass. `None` before the first.
    answer: Option<Reading>,
    volatility: Volatility,
    /// The answer in the last report. The centre is known to have it, so changes are sent against it.
    base: Option<Reading>,
    activity: Activity,
}

/// The device's reply, unless it has refused.
type Reading = Option<Vec<u8>>;

struct Pass {
    due: Instant,
    /// The start of its present round.
    began: Instant,
    round: Round,
    /// The last read that has been answered in this round.
    done: Option<Handle>,
    changes: BTreeMap<Handle, (Reading, Volatility)>,
    found: Option<Change>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Round {
    First,
    Second,
}

#[derive(Clone, Copy)]
struct Finished {
    began: Instant,
    number: PassNumber,
    consistency: Consistency,
}

/// What the centre asks for.
impl WatchedStation {
    pub fn new(now: Instant, interval: Duration) -> Self {
        Self {
            reads: BTreeMap::new(),
            interval,
            due: now,
            needed_since: None,
            is_asked_for: false,
            beat: None,
            lead: Duration::ZERO,
            pass: None,
            last: None,
            untold: None,
            at_centre: AtCentre::Same,
            quiet_until: None,
            silences: (now, 0),
        }
    }

    pub fn len(&self) -> usize {
        self.reads.len()
    }

    pub fn watch(&mut self, now: Instant, handle: Handle, request: Request, span: Span) {
        let (volatility, activity) = (Volatility::Steady, Activity::default());
        self.reads.insert(handle, WatchedRead { request, span, answer: None, volatility, base: None, activity });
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

    pub fn set_beat(&mut self, beat: Beat) {
        self.beat = Some(Beat { period: beat.period.max(self.interval / 2), ..beat });
        self.untold.take_if(|(change, _)| *change == Change::Measurement);
        if let Some(last) = self.last.filter(|_| self.pass.is_none()) {
            self.due = self.due.min(self.due_after(last.began));
        }
    }

    pub fn period(&self) -> Option<Duration> {
        self.beat.map(|beat| beat.period)
    }

    /// When a pass is due after one that `began` then. The passes up to the next beat are spread evenly, and may be a
    /// tenth further apart than the interval if that saves one.
    fn due_after(&self, began: Instant) -> Instant {
        let Some(beat) = self.beat else { return began + self.interval };
        let left = beat.at.saturating_duration_since(began + self.lead);
        began + left / (left.div_duration_f64(self.interval) - 0.1).ceil().max(1.0) as u32
    }
}

/// Passes.
impl WatchedStation {
    pub fn is_in_pass(&self) -> bool {
        self.pass.is_some()
    }

    pub fn give_up_pass(&mut self, now: Instant) {
        (self.pass, self.needed_since, self.due) = (None, None, now + self.interval);
    }

    /// The read to make next, or `None` if that finishes the pass, which gets `number`.
    pub fn next_read(&mut self, now: Instant, number: PassNumber) -> Option<(Handle, &Request)> {
        let mut pass = self.pass.take().unwrap_or_else(|| {
            let due = std::mem::replace(&mut self.due, now + self.interval).min(now);
            Pass { due, began: now, round: Round::First, done: None, changes: BTreeMap::new(), found: None }
        });
        let after = pass.done.map_or(Bound::Unbounded, Bound::Excluded);
        let mut next = self.reads.range((after, Bound::Unbounded)).next().map(|(handle, _)| *handle);
        let has_fresh = pass.changes.values().any(|(_, volatility)| *volatility == Volatility::Fresh);
        if next.is_none() && pass.round == Round::First && has_fresh {
            (pass.round, pass.began, pass.done) = (Round::Second, now, None);
            next = self.reads.keys().next().copied();
        }
        let Some(handle) = next else {
            self.finish(now, pass, number);
            return None;
        };
        self.pass = Some(pass);
        Some((handle, &self.reads.get(&handle)?.request))
    }

    pub fn take_answer(&mut self, now: Instant, handle: Handle, reply: &[u8], is_value: impl FnOnce(&Request) -> bool) {
        let is_first = self.reads.keys().next() == Some(&handle);
        let Some((pass, read)) = self.pass.as_mut().zip(self.reads.get_mut(&handle)) else { return };
        (pass.done, self.silences) = (Some(handle), (now, 0));
        read.activity.note(&read.span, reply);
        let answer = is_value(&read.request).then(|| reply.to_vec());
        let before = pass.changes.get(&handle).map(|(earlier, _)| earlier).or(read.answer.as_ref());
        if before == Some(&answer) {
            pass.changes.entry(handle).and_modify(|(_, volatility)| *volatility = Volatility::Steady);
            return;
        }
        let replies = before.and_then(Option::as_ref).zip(answer.as_ref());
        let is_explained = replies.is_some_and(|(old, new)| read.activity.explains(&read.span, old, new));
        let volatility =
            match replies.is_some_and(|(old, new)| read.activity.differ_only_in_measurements(&read.span, old, new)) {
                true => Volatility::Measurement,
                // Nothing in the round is older than its first read.
                false if is_first => Volatility::Steady,
                false => Volatility::Fresh,
            };
        pass.changes.insert(handle, (answer, volatility));
        pass.found = pass.found.max(Some(if is_explained { Change::Measurement } else { Change::Event }));
    }

    fn finish(&mut self, now: Instant, mut pass: Pass, number: PassNumber) {
        for (handle, read) in &mut self.reads {
            let change = pass.changes.remove(handle);
            read.volatility = change.as_ref().map_or(Volatility::Steady, |(_, volatility)| *volatility);
            read.answer = change.map(|(answer, _)| answer).or(read.answer.take());
        }
        let is_settled = self.reads.values().skip(1).all(|read| read.volatility == Volatility::Steady);
        let consistency = if is_settled { Consistency::Settled } else { Consistency::InOrder };
        self.last = Some(Finished { began: pass.began, number, consistency });

        let is_on_beat = self.beat.is_none_or(|beat| pass.began + self.lead >= beat.at);
        if let Some(beat) = self.beat.as_mut().filter(|_| is_on_beat) {
            beat.at = beat.at.max(now) + beat.time_from(beat.at.max(now));
        }
        if pass.found.is_some() {
            self.at_centre = self.at_centre.max(AtCentre::Older);
        }
        let was_needed = self.needed_since.take_if(|since| pass.began >= *since).is_some();
        if was_needed || pass.found == Some(Change::Event) {
            self.note_untold(now, Change::Event);
        } else if is_on_beat && self.at_centre != AtCentre::Same {
            self.note_untold(now, Change::Measurement);
        }
        self.lead = (now - pass.due).min(self.interval).max(self.lead * 7 / 8);
        // A write during the pass has made the next one due already.
        if self.due > now {
            self.due = self.due_after(pass.began);
        }
    }

    fn note_untold(&mut self, now: Instant, change: Change) {
        self.untold = Some(self.untold.map_or((change, now), |(earlier, since)| (earlier.max(change), since)));
    }

    /// On a busy line passes are far apart, and only what others read shows that a value rests between them.
    pub fn overhear_answer(&mut self, request: &[u8], reply: &[u8]) {
        for read in self.reads.values_mut().filter(|read| read.request.payload == request) {
            read.activity.note(&read.span, reply);
        }
    }

    /// Whether the station has been asked in vain, and has not answered since.
    pub fn is_silent(&self) -> bool {
        self.last.is_none() && self.silences.1 >= SILENCES
    }

    pub fn take_silence(&mut self, now: Instant) {
        self.silences.1 = if self.last.is_some() { self.silences.1.saturating_add(1) } else { SILENCES };
        if self.silences.1 < SILENCES {
            return;
        }
        if self.last.take().is_some() {
            self.at_centre = AtCentre::Void;
        }
        self.give_up_pass(now);
        self.untold = None;
        self.reads.values_mut().for_each(|read| (read.answer, read.base) = (None, None));
    }

    /// Somebody else's request has met silence. The device may only be ignoring that kind of request, so this counts
    /// only if no watched read has been answered for `interval`.
    pub fn overhear_silence(&mut self, now: Instant) {
        if self.last.is_some() && now >= self.silences.0 + self.interval {
            self.take_silence(now);
        }
    }
}

/// Telling the centre.
impl WatchedStation {
    /// The age of its last pass at `moment`, if that is all there is to report.
    pub fn plain_age(&self, moment: Instant) -> Option<Millis> {
        let is_plain = self.at_centre != AtCentre::Void && !self.reads.values().any(WatchedRead::is_noteworthy);
        self.last.filter(|_| is_plain).map(|last| Millis::at_least(moment.saturating_duration_since(last.began)))
    }

    /// The last pass, with its age at `moment` and the values that differ from the last report.
    pub fn notes(&self, station: u16, moment: Instant, reports: Reports) -> Vec<Note> {
        let mut notes = Vec::from_iter((self.at_centre == AtCentre::Void).then_some(Note::Silent { station }));
        if let Some(Finished { began, number, consistency }) = self.last {
            let age = Millis::at_least(moment.saturating_duration_since(began));
            notes.push(Note::Pass { station, age, number, consistency });
            let noteworthy = self.reads.iter().filter(|(_, read)| read.is_noteworthy());
            notes.extend(noteworthy.map(|(&handle, read)| read.note(handle, reports)));
        }
        notes
    }

    /// Its last pass has been sent to the centre.
    pub fn note_told(&mut self) {
        let is_settled = self.reads.values().all(|read| read.volatility == Volatility::Steady);
        self.at_centre = if is_settled { AtCentre::Same } else { AtCentre::Unsettled };
        (self.untold, self.quiet_until) = (None, None);
    }

    pub fn note_reported(&mut self) {
        self.note_told();
        self.is_asked_for = self.needed_since.is_some();
        self.reads.values_mut().for_each(|read| read.base.clone_from(&read.answer));
    }
}

impl WatchedRead {
    fn is_noteworthy(&self) -> bool {
        self.answer.is_some() && (self.answer != self.base || self.volatility != Volatility::Steady)
    }

    fn note(&self, handle: Handle, reports: Reports) -> Note {
        let (volatility, reply) = (self.volatility, self.answer.clone().flatten());
        let base = self.base.as_ref().and_then(Option::as_deref).filter(|_| reports == Reports::Pushed);
        match base.zip(reply.as_deref()).and_then(|(base, reply)| Patch::between(base, reply)) {
            Some(patch) => Note::Patch { handle, volatility, patch },
            None => Note::Value(Value { handle, volatility, reply }),
        }
    }
}
