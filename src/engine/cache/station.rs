//! What the centre knows of one remote station, and whether an answer may be served.
//!
//! Whenever a master is shown a changed value, nothing older may follow: it may be a ready flag.
//! Values that change at every read would make that stop the cache, so they bind the master only
//! until it starts its [round](super::rounds) of the station again.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::order::{Confirmed, NewestShown, Since, Tick};
use super::read::{Candidate, Read, Reported, Through, Watch};
use super::rounds::Rounds;
use crate::engine::call::Master;
use crate::engine::event::CacheMiss;
use crate::engine::safeguard::Safeguard;
use crate::wire::cache::{Consistency, Handle, PassNumber, Volatility};

pub struct Station {
    pub reads: HashMap<Vec<u8>, Read>,
    pub pass: Option<Pass>,
    /// The site is to be asked for a pass that begins no earlier than this.
    pub refresh: Option<Instant>,
    /// When the master last asked it, or had an answer.
    pub last_active: Instant,
    pub rounds: Rounds,
    shown: NewestShown,
}

/// The site's latest pass.
#[derive(Clone, Copy)]
pub struct Pass {
    /// No later than it really did.
    pub began: Instant,
    pub number: PassNumber,
    pub consistency: Consistency,
}

/// What an answer must meet.
pub struct Terms {
    pub master: Master,
    pub confirmed_since: Option<Instant>,
    /// See [`super::writes::Writes::barrier`].
    pub barrier: Option<Instant>,
    pub disabled: Option<Safeguard>,
}

impl Station {
    pub fn new(now: Instant) -> Self {
        Self {
            reads: HashMap::default(),
            pass: None,
            refresh: None,
            last_active: now,
            rounds: Rounds::default(),
            shown: NewestShown::default(),
        }
    }

    /// The answer to the watched read `payload`, and when it was confirmed.
    pub fn serve(&mut self, payload: &[u8], terms: &Terms) -> Result<(Vec<u8>, Instant), CacheMiss> {
        let read = self.reads.get(payload).ok_or(CacheMiss::NotWatched)?;
        let handle = read.watch.handle().ok_or(CacheMiss::NotWatched)?;
        let pass = self.pass.filter(|_| read.reported.is_some()).ok_or(CacheMiss::NoValue)?;
        let place = if pass.consistency == Consistency::Settled { Handle(u32::MAX) } else { handle };
        let confirmed = Confirmed { at: pass.began, tick: Some(Tick(pass.number, place)) };
        let judge = |candidate| self.judge(read, candidate, terms).map(|()| candidate);
        let best = read.candidates(confirmed).map(judge).reduce(|best, next| best.or_else(|miss| next.or(Err(miss))));
        let round_shown = self.rounds.shown(terms.master);
        let is_misplaced = pass.consistency == Consistency::InOrder
            && self.rounds.sets_order(terms.master)
            && read.candidates(confirmed).next().is_some_and(|it| !round_shown.admits(it.confirmed, it.since));
        match best.unwrap_or(Err(CacheMiss::NoValue)) {
            Ok(Candidate { reply, confirmed, since }) => {
                let reply = reply.to_vec();
                self.show(terms.master, payload, &reply, since);
                Ok((reply, confirmed.at))
            }
            Err(miss) => {
                if let Some(read) = self.reads.get_mut(payload).filter(|_| is_misplaced) {
                    read.watch = Watch::Misplaced(handle);
                }
                Err(miss)
            }
        }
    }

    fn judge(
        &self,
        read: &Read,
        Candidate { reply, confirmed, since }: Candidate,
        terms: &Terms,
    ) -> Result<(), CacheMiss> {
        let is_in_order = self.shown.admits(confirmed, since)
            && self.rounds.shown(terms.master).admits(confirmed, since)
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
    fn show(&mut self, master: Master, payload: &[u8], reply: &[u8], since: Since) {
        let Some(read) = self.reads.get(payload) else { return self.shown.raise(since) };
        let overlaps = |(other, it): (&Vec<u8>, &Read)| {
            other != payload && it.span.as_ref().zip(read.span.as_ref()).is_some_and(|(a, b)| a.overlaps(b))
        };
        // The device has given the reported value again, so that report's "measurement" is out of date.
        let has_settled = since.tick.is_none() && read.reported.as_ref().is_some_and(|it| it.reply == reply);
        let round_shown = self.rounds.shown_mut(master).filter(|_| read.is_measurement());
        let is_bound = round_shown.map(|shown| shown.raise(since)).is_some();
        if read.is_news(reply) && (!is_bound || has_settled || self.reads.iter().any(overlaps)) {
            self.shown.raise(since);
        }
        if let Some(read) = self.reads.get_mut(payload) {
            read.served = Some(reply.to_vec());
            read.shown.raise(since);
        }
    }

    /// A read has gone through. `is_value` says whether its reply may be served again.
    pub fn note_through(
        &mut self,
        master: Master,
        payload: &[u8],
        through: Through,
        is_value: impl FnOnce(&[u8]) -> bool,
    ) {
        // A client has several reads open, and the answer to an earlier one may come last.
        let own = self.reads.get(payload).map(|read| read.shown).unwrap_or_default();
        let all_shown = [own, self.shown, self.rounds.shown(master)];
        let is_newest = all_shown.iter().all(|shown| shown.is_before(through.asked));
        let since = self.reported_meanwhile(master, payload, &through);
        self.show(master, payload, &through.reply, since.unwrap_or(Since { at: through.answered, tick: None }));
        let Some(read) = self.reads.get_mut(payload).filter(|read| read.watch.handle().is_some()) else { return };
        read.through = is_value(&through.reply).then_some(through);
        if let Some(through) = read.through.as_ref().filter(|_| read.reported.is_none() || read.is_measurement()) {
            self.refresh = self.refresh.max(Some(through.answered));
        }
        read.through.take_if(|_| !is_newest);
    }

    /// A report that has crossed a read may hold the same answer. The master is then no further than after a hit.
    fn reported_meanwhile(&self, master: Master, payload: &[u8], through: &Through) -> Option<Since> {
        let (read, pass) = (self.reads.get(payload)?, self.pass.filter(|it| it.consistency == Consistency::Settled)?);
        let Reported { reply, since, .. } = read.reported.as_ref()?;
        let confirmed = Confirmed { at: pass.began, tick: Some(Tick(pass.number, Handle(u32::MAX))) };
        let all_shown = [read.shown, self.shown, self.rounds.shown(master)];
        let is_in_order = all_shown.iter().all(|shown| shown.admits(confirmed, *since));
        (*reply == through.reply && since.at >= through.asked && is_in_order).then_some(*since)
    }

    /// A read that went through has met silence.
    pub fn note_silence(&mut self, now: Instant) {
        self.shown.raise(Since { at: now, tick: None });
    }

    /// Takes the values that have changed up to `pass`.
    pub fn take_pass(&mut self, now: Instant, pass: Pass, mut values: HashMap<Handle, (Volatility, Option<Vec<u8>>)>) {
        // Each report's ages are only bounds, and an earlier one's may be closer.
        let before =
            self.pass.replace(Pass { began: self.pass.map_or(pass.began, |it| it.began.max(pass.began)), ..pass });
        let is_same_pass =
            before.is_some_and(|before| before.number == pass.number) && pass.consistency == Consistency::InOrder;
        for read in self.reads.values_mut() {
            if let Some(reported) = read.reported.as_mut().filter(|_| !is_same_pass) {
                reported.volatility = Volatility::Steady;
            }
            let Some((handle, (volatility, reply))) = read.watch.handle().and_then(|it| values.remove_entry(&it))
            else {
                continue;
            };
            let place = if volatility == Volatility::Steady { Handle(0) } else { handle };
            let since = Since { at: now, tick: Some(Tick(pass.number, place)) };
            read.reported = reply.map(|reply| Reported { reply, since, volatility });
        }
        self.rounds.find_start(&self.reads);
    }

    /// A value that was a measurement in a pass `idle` ago may have come to rest.
    pub fn sweep(&mut self, now: Instant, idle: Duration) {
        self.rounds.sweep(now, idle);
        if self.pass.is_some_and(|pass| now >= pass.began + idle) {
            let measurement = self.reads.values_mut().filter(|read| read.is_measurement());
            measurement.filter_map(|read| read.reported.as_mut()).for_each(|it| it.volatility = Volatility::Fresh);
        }
    }

    pub fn drop_answers(&mut self) {
        self.pass = None;
        self.reads.values_mut().for_each(Read::drop_answers);
    }

    /// The site knows nothing of it any more.
    pub fn start_over(&mut self) {
        self.drop_answers();
        self.shown.forget_ticks();
        self.rounds.forget_ticks();
        for read in self.reads.values_mut() {
            read.shown.forget_ticks();
            read.watch = read.watch.handle().map_or(read.watch, Watch::Wanted);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Span;

    const TERMS: Terms = Terms { master: Master::Only, confirmed_since: None, barrier: None, disabled: None };

    /// Has the reads `[0]` and `[1]`, and a report from `start` in which each is `[0]`.
    fn station(start: Instant, volatility: Volatility) -> Station {
        let mut station = Station::new(start);
        let read = |number: u8| Read {
            watch: Watch::Yes(Handle(number.into())),
            ..Read::new(start, Some(Span::new("R", number.into(), 1)), 0)
        };
        station.reads.extend([0, 1].map(|number| (vec![number], read(number))));
        let pass = Pass { began: start, number: PassNumber(1), consistency: Consistency::InOrder };
        station.take_pass(start, pass, (0..2).map(|number| (Handle(number), (volatility, Some(vec![0])))).collect());
        station
    }

    fn through(start: Instant, value: u8, seconds: [u64; 2]) -> Through {
        let [asked, answered] = seconds.map(|seconds| start + Duration::from_secs(seconds));
        Through { reply: vec![value], asked, answered }
    }

    #[test]
    fn an_answer_that_a_later_one_has_overtaken_is_not_served_again() {
        let start = Instant::now();
        let mut station = station(start, Volatility::Steady);
        station.note_through(Master::Only, &[0], through(start, 2, [2, 3]), |_| true);
        assert_eq!(station.serve(&[0], &TERMS).map(|(reply, _)| reply), Ok(vec![2]));
        station.note_through(Master::Only, &[0], through(start, 1, [1, 4]), |_| true);
        assert_eq!(station.serve(&[0], &TERMS), Err(CacheMiss::Behind));
    }

    #[test]
    fn a_value_is_measurement_only_while_the_pass_that_says_so_is_recent() {
        let (start, idle) = (Instant::now(), Duration::from_secs(20));
        let mut station = station(start, Volatility::Measurement);
        for (age, is_measurement) in [(idle / 2, true), (idle, false)] {
            station.sweep(start + age, idle);
            assert_eq!(station.reads[&vec![1]].is_measurement(), is_measurement);
        }
    }

    #[test]
    fn a_measurement_that_has_settled_binds_the_next_round_too() {
        let start = Instant::now();
        let mut station = station(start, Volatility::Measurement);
        station.rounds.note_read(start, Master::Only, &[0], &station.reads);
        assert!(station.serve(&[0], &TERMS).is_ok());
        station.note_through(Master::Only, &[1], through(start, 0, [1, 2]), |_| true);
        station.rounds.note_read(start, Master::Only, &[0], &station.reads);
        assert_eq!(station.serve(&[0], &TERMS), Err(CacheMiss::Behind));
    }
}
