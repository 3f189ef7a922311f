//! What the centre knows of one remote station, and whether an answer may be served.
//!
//! Whenever a master is shown a changed value, nothing older may follow, since that value may be a ready flag. Values
//! that change at every read bind the master only until it starts its [scan](super::scans) again.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::order::{Confirmed, NewestShown, PassCount, Since, Tick};
use super::read::{Read, Through, Watch};
use super::scans::Scans;
use crate::engine::cache::beat::Beat;
use crate::engine::call::Master;
use crate::engine::event::CacheMiss;
use crate::engine::safeguard::Safeguard;
use crate::wire::cache::{Consistency, Handle, Note, PassNumber, Volatility};

#[derive(Default)]
pub struct Station {
    pub reads: HashMap<Vec<u8>, Read>,
    pub pass: Option<Pass>,
    /// The site is to be asked for a pass that begins no earlier than this.
    pub refresh: Option<Instant>,
    /// The beat that the site has been given for its measurements.
    pub beat: Option<Beat>,
    /// A master has found the last pass in another order than its own.
    pub is_misordered: bool,
    pub scans: Scans,
    passes: PassCount,
    shown: NewestShown,
}

/// The site's latest pass.
#[derive(Clone, Copy)]
pub struct Pass {
    /// A lower bound: the pass began then or later.
    pub began: Instant,
    pub arrived: Instant,
    /// `None` if the report has not named it.
    pub number: Option<PassNumber>,
    pub consistency: Consistency,
}

/// What an answer must meet.
pub struct Terms {
    pub master: Master,
    pub confirmed_since: Option<Instant>,
    /// An answer that went through and is older than this is not served again. The site may never have seen that
    /// value, and then would not report its end.
    pub through_since: Option<Instant>,
    /// See [`super::writes::Writes::barrier`].
    pub barrier: Option<Instant>,
    pub disabled: Option<Safeguard>,
}

/// An answer that might be served.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    reply: &'a [u8],
    confirmed: Confirmed,
    since: Since,
}

/// Serving.
impl Station {
    /// The answer to the watched read `payload`, and when it was confirmed.
    pub fn serve(&mut self, now: Instant, payload: &[u8], terms: &Terms) -> Result<(Vec<u8>, Instant), CacheMiss> {
        let read = self.reads.get(payload).ok_or(CacheMiss::NotWatched)?;
        let handle = read.watch.handle().ok_or(CacheMiss::NotWatched)?;
        let (pass, reply) = self.pass.zip(read.reported.as_deref()).ok_or(CacheMiss::NoValue)?;
        let read_at = if pass.consistency == Consistency::Settled { Handle(u32::MAX) } else { handle };
        let changed_at = if read.volatility == Volatility::Steady { Handle(0) } else { handle };
        let reported = Candidate {
            reply,
            confirmed: Confirmed { at: pass.began, tick: Some(Tick(self.passes, read_at)) },
            since: Since { at: pass.arrived, tick: Some(Tick(self.passes, changed_at)) },
        };
        let through = read.through.as_ref().filter(|it| Some(it.answered) >= terms.through_since).map(|it| Candidate {
            reply: &it.reply,
            confirmed: Confirmed { at: it.asked, tick: None },
            since: Since { at: it.answered, tick: None },
        });
        let judge = |candidate| self.judge(read, candidate, terms).map(|()| candidate);
        match judge(reported).or_else(|miss| through.and_then(|it| judge(it).ok()).ok_or(miss)) {
            Ok(Candidate { reply, confirmed, since }) => {
                let reply = reply.to_vec();
                self.show(now, terms.master, payload, &reply, since);
                Ok((reply, confirmed.at))
            }
            Err(miss) => {
                self.is_misordered |= miss == CacheMiss::Behind && pass.consistency == Consistency::InOrder;
                Err(miss)
            }
        }
    }

    fn judge(&self, read: &Read, candidate: Candidate, terms: &Terms) -> Result<(), CacheMiss> {
        let Candidate { reply, confirmed, since } = candidate;
        let is_in_order = self.shown.admits(confirmed, since)
            && self.scans.shown(terms.master).admits(confirmed, since)
            && (!read.is_news(reply) || read.shown.admits(confirmed, since));
        if Some(confirmed.at) < terms.barrier && terms.disabled != Some(Safeguard::ReadYourWrites) {
            Err(CacheMiss::Written)
        } else if Some(confirmed.at) < terms.confirmed_since {
            Err(CacheMiss::Stale)
        } else if !is_in_order && terms.disabled != Some(Safeguard::InOrder) {
            Err(CacheMiss::Behind)
        } else {
            Ok(())
        }
    }

    /// `master` is given `reply` to the read `payload`.
    fn show(&mut self, now: Instant, master: Master, payload: &[u8], reply: &[u8], since: Since) {
        let Some(read) = self.reads.get(payload) else { return self.shown.raise(since) };
        let is_measurement = read.volatility == Volatility::Measurement;
        if is_measurement {
            self.scans.show(master, since);
        }
        // A value that two reads hold must not go backwards from one to the other, not even in the next scan.
        let overlaps = |(other, it): (&Vec<u8>, &Read)| {
            other != payload && it.span.as_ref().zip(read.span.as_ref()).is_some_and(|(a, b)| a.overlaps(b))
        };
        if read.is_news(reply) {
            match since.tick {
                _ if !is_measurement || self.reads.iter().any(overlaps) => self.shown.raise(since),
                // The still values beside the measurement may have changed, but only before the pass's last round.
                Some(Tick(pass, _)) => self.shown.raise(Since { tick: Some(Tick(pass, Handle(0))), ..since }),
                None if read.is_only_measurement(reply) => {}
                None => self.shown.raise(since),
            }
        }
        if let Some(read) = self.reads.get_mut(payload) {
            (read.served, read.last_answered) = (Some(reply.to_vec()), now);
            read.shown.raise(since);
        }
    }

    /// A read has gone through. `is_value` says whether its reply may be served again.
    pub fn note_through(&mut self, master: Master, payload: &[u8], through: Through, is_value: bool) {
        // A client has several reads open, and the answer to an earlier one may come last.
        let own = self.reads.get(payload).map(|read| read.shown).unwrap_or_default();
        let is_newest = [own, self.shown, self.scans.shown(master)].iter().all(|shown| shown.is_before(through.asked));
        let answered = through.answered;
        self.show(answered, master, payload, &through.reply, Since { at: answered, tick: None });
        let Some(read) = self.reads.get_mut(payload) else { return };
        read.size = payload.len() + through.reply.len();
        if let Some(span) = &read.span {
            read.activity.note(span, &through.reply);
        }
        if !read.watch.is_on() {
            read.watch = if is_value { Watch::No } else { Watch::Refused };
        }
        read.through = (is_value && read.watch.handle().is_some()).then_some(through);
        self.refresh = self.refresh.max(read.in_doubt_since());
        read.through.take_if(|_| !is_newest);
    }

    /// A read that went through has met silence.
    pub fn note_silence(&mut self, now: Instant) {
        self.shown.raise(Since { at: now, tick: None });
    }
}

/// What the site says, and what it is to be told.
impl Station {
    /// Takes a pass. The reads that have none of `notes` are as in the last report.
    pub fn take_pass(&mut self, pass: Pass, notes: &HashMap<Handle, Note>) {
        let is_new = pass.number.is_none() || self.pass.is_none_or(|before| before.number != pass.number);
        // Each message's ages are only bounds, and an earlier one's may be closer.
        let began = self.pass.map_or(pass.began, |before| before.began.max(pass.began));
        let arrived = self.pass.filter(|_| !is_new).map_or(pass.arrived, |before| before.arrived);
        self.pass = Some(Pass { began, arrived, ..pass });
        self.passes.0 += u64::from(is_new);
        self.refresh.take_if(|since| began >= *since);
        for read in self.reads.values_mut() {
            let (reply, volatility) = match read.watch.handle().and_then(|handle| notes.get(&handle)) {
                Some(Note::Value(value)) => (value.reply.clone(), value.volatility),
                Some(Note::Patch { patch, volatility, .. }) => {
                    (read.base.as_ref().and_then(|base| patch.apply(base)), *volatility)
                }
                // Release 0.2 does not repeat the notes of a pass that it has reported before.
                _ => (read.base.clone(), if is_new { Volatility::Steady } else { read.volatility }),
            };
            if let Some((span, reply)) = read.span.as_ref().zip(reply.as_ref()).filter(|_| is_new) {
                read.activity.note(span, reply);
            }
            read.through.take_if(|through| began >= through.answered);
            read.volatility = volatility;
            if std::mem::replace(&mut read.reported, reply) != read.reported {
                self.refresh = self.refresh.max(read.in_doubt_since());
            }
        }
    }

    pub fn has_answers(&self) -> bool {
        self.reads.values().any(|read| read.reported.is_some())
    }

    pub fn drop_answers(&mut self) {
        self.pass = None;
        self.reads.values_mut().for_each(Read::drop_answers);
    }

    /// The most frequent of the reads that keep changing, in the order in which the master seems to scan them. A
    /// wrong order costs time, and breaks no term.
    pub fn changing_reads(&self) -> Vec<(Handle, &Read)> {
        let changing = self.reads.values().filter(|read| read.keeps_changing());
        let mut reads: Vec<_> = changing
            .filter_map(|it| Some((it.last_answered, it.watch.handle()?, (it.rhythm.beat()?.period, it))))
            .collect();
        let period = reads.iter().map(|(.., (period, _))| *period).min().unwrap_or_default();
        reads.retain(|(.., (own, _))| *own <= period * 3 / 2);
        reads.sort_unstable_by_key(|&(answered, handle, _)| (answered, handle));
        let first_handle = reads.iter().map(|(_, handle, _)| *handle).min();
        // Unless its start is known, the scan is taken to start after the longest pause, if that is clearly longer
        // than the one before the site's first read.
        let pause_before = |&at: &usize| {
            let before = at.checked_sub(1).map_or_else(|| reads[reads.len() - 1].0, |at| reads[at].0);
            let wrap = if at == 0 { period } else { Duration::ZERO };
            (reads[at].0 + wrap).saturating_duration_since(before)
                * if Some(reads[at].1) == first_handle { 2 } else { 1 }
        };
        let start = match self.scans.opening().and_then(|payload| self.reads.get(payload)) {
            Some(opening) => reads.iter().position(|(answered, ..)| *answered >= opening.last_answered),
            None => (0..reads.len()).max_by_key(pause_before),
        };
        reads.rotate_left(start.unwrap_or(0));
        reads.into_iter().map(|(_, handle, (_, read))| (handle, read)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Span;
    use crate::wire::cache::Value;

    #[test]
    fn an_answer_that_a_later_one_has_overtaken_is_not_served_again() {
        let (start, handle, mut station) = (Instant::now(), Handle(1), Station::default());
        let read = Read { watch: Watch::Yes(handle), ..Read::new(start, Some(Span::new("R", 0, 1)), 0) };
        station.reads.insert(vec![0], read);
        let value = Note::Value(Value { handle, volatility: Volatility::Steady, reply: Some(vec![0]) });
        let pass = Pass { began: start, arrived: start, number: None, consistency: Consistency::Settled };
        station.take_pass(pass, &[(handle, value)].into_iter().collect());

        let terms =
            Terms { master: Master::Only, confirmed_since: None, through_since: None, barrier: None, disabled: None };
        for (value, seconds, served) in [(2, [2, 3], Ok(vec![2])), (1, [1, 4], Err(CacheMiss::Behind))] {
            let [asked, answered] = seconds.map(|seconds| start + Duration::from_secs(seconds));
            station.note_through(Master::Only, &[0], Through { reply: vec![value], asked, answered }, true);
            assert_eq!(station.serve(answered, &[0], &terms).map(|(reply, _)| reply), served);
        }
    }
}
