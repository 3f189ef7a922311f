//! The reads that one port's masters make of one site: learning them, dropping them, and taking the site's answers.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::read::{Read, Watch};
use super::rhythm::Spared;
use super::station::{Pass, Station};
use crate::engine::cache::MAX_WATCHED;
use crate::engine::cache::budget::EXCHANGE;
use crate::engine::event::CacheMiss;
use crate::protocol::{Request, Span};
use crate::wire::Address;
use crate::wire::cache::{BytesPerMinute, Consistency, Edit, Handle, Millis, Note, Report, Value, Volatility};

/// The most reads that a node remembers, including those that have been seen once or are never cached.
const MAX_KNOWN: usize = 3 * MAX_WATCHED;
/// A radio does not interrupt a packet for a poll, so a pull has no more than this many edits of each kind.
pub const EDITS_PER_PULL: usize = 16;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub watched: usize,
    pub known: usize,
}

#[derive(Default)]
pub struct List {
    pub stations: BTreeMap<Address, Station>,
    pub counts: Counts,
    has_new_reads: bool,
    handles: u32,
    /// Reads that the site has yet to be told to drop, with the time when each was last made.
    dropped: Vec<(Address, Handle, Instant)>,
}

/// A read as a master makes it.
pub struct Sighting<'a> {
    pub address: Address,
    pub request: &'a Request,
    /// The values that it reads; `None` if it may not be cached.
    pub span: Option<Span>,
    pub spared: Spared,
    /// The earliest moment at which the master can have made it. The site's reads must not outlast the master's.
    pub asked: Instant,
}

/// What the masters do.
impl List {
    /// Notes a master's read, and fails unless the read is watched from now on. `all` counts the reads of the whole
    /// node. Watching does not begin if the same read was last made `rare` ago or longer.
    pub fn note_read(&mut self, now: Instant, seen: Sighting, all: Counts, rare: Duration) -> Result<(), CacheMiss> {
        let Sighting { address, request, span, spared, asked } = seen;
        let reads = &mut self.stations.entry(address).or_default().reads;
        let Some(read) = reads.get_mut(&request.payload) else {
            if all.known < MAX_KNOWN {
                let mut read = Read::new(asked, span, request.payload.len() + request.answer_len);
                read.rhythm.note(now, spared);
                reads.insert(request.payload.clone(), read);
                self.counts.known += 1;
            }
            return Err(if all.watched < MAX_WATCHED { CacheMiss::NotWatched } else { CacheMiss::Full });
        };
        let is_rare = now >= read.last_asked + rare;
        read.rhythm.note(now, spared);
        (read.last_asked, read.misses) = (read.last_asked.max(asked), read.misses << 1);
        match read.watch {
            Watch::No | Watch::Refused if read.span.is_none() || is_rare => Err(CacheMiss::NotWatched),
            Watch::Refused => Err(CacheMiss::NoValue),
            Watch::No if all.watched >= MAX_WATCHED => Err(CacheMiss::Full),
            Watch::No => {
                self.handles = self.handles.saturating_add(1);
                (read.watch, self.has_new_reads) = (Watch::Wanted(Handle(self.handles)), true);
                self.counts.watched += 1;
                Ok(())
            }
            Watch::Wanted(_) | Watch::Yes(_) => Ok(()),
        }
    }

    fn reads(&self) -> impl Iterator<Item = &Read> {
        self.stations.values().flat_map(|station| station.reads.values())
    }

    /// The bytes that the watched reads would put on the link without the cache, and the share of them that the cache
    /// has lately answered. The link is taken to be `slower` times as slow as it is.
    pub fn plain_rate(&self, round_trip: Duration, slower: f64) -> (BytesPerMinute, f64) {
        // The sums are whole bytes per hour, so that they do not depend on the order of the reads.
        let (mut all, mut eighths_answered) = (0, 0);
        for read in self.reads().filter(|read| read.watch.is_on()) {
            let period = read.rhythm.plain_period(slower).max(round_trip);
            let rate = ((EXCHANGE + read.size) as f64 * 3600.0 / period.as_secs_f64()) as u64;
            all += rate;
            eighths_answered += rate * u64::from(read.misses.count_zeros());
        }
        (BytesPerMinute((all / 60).try_into().unwrap_or(u32::MAX)), eighths_answered as f64 / (8 * all.max(1)) as f64)
    }

    /// Drops the reads that no master has made for `idle`.
    pub fn sweep(&mut self, now: Instant, idle: Duration) {
        for (&address, station) in &mut self.stations {
            station.scans.sweep(now, idle);
            for (_, read) in station.reads.extract_if(|_, read| now >= read.last_asked + idle) {
                self.counts.known -= 1;
                self.counts.watched -= usize::from(read.watch.is_on());
                self.dropped.extend(read.watch.handle().map(|handle| (address, handle, read.last_asked)));
            }
        }
        self.stations.retain(|_, station| !station.reads.is_empty());
    }

    /// The longest time for which any read that the site still watches has not been made by a master.
    pub fn idle(&self, now: Instant) -> Duration {
        let watched = self.reads().filter(|read| read.watch.handle().is_some()).map(|read| read.last_asked);
        watched.chain(self.dropped.iter().map(|(.., asked)| *asked)).min().map_or(Duration::ZERO, |asked| now - asked)
    }
}

/// What the site is told.
impl List {
    pub fn has_edits(&self) -> bool {
        self.has_new_reads || self.dropped.len() > EDITS_PER_PULL
    }

    /// The reads to watch and to forget, for a pull that leaves now.
    pub fn take_edits(&mut self) -> Vec<Edit> {
        self.dropped.sort_unstable();
        let dropped = self.dropped.drain(..self.dropped.len().min(EDITS_PER_PULL));
        let mut edits: Vec<_> =
            dropped.map(|(address, handle, _)| Edit::Forget { station: address.0, handle }).collect();
        let mut wanted = Vec::new();
        for (&address, station) in &mut self.stations {
            for (payload, read) in &mut station.reads {
                if let Watch::Wanted(handle) = read.watch {
                    wanted.push((handle, address, payload, &mut read.watch));
                }
            }
        }
        self.has_new_reads = wanted.len() > EDITS_PER_PULL;
        wanted.sort_unstable_by_key(|(handle, ..)| *handle);
        for (handle, address, payload, watch) in wanted.into_iter().take(EDITS_PER_PULL) {
            *watch = Watch::Yes(handle);
            edits.push(Edit::Watch { station: address.0, handle, read: payload.clone() });
        }
        edits
    }

    /// Has the site read the changing values first and in the master's order, where a master has met another order.
    /// A pass goes by rising handles, so each read that comes too early is watched anew.
    pub fn reorder(&mut self) {
        for (&address, station) in &mut self.stations {
            if !std::mem::take(&mut station.is_misordered) {
                continue;
            }
            let changing: Vec<_> = station.changing_reads().into_iter().map(|(handle, _)| handle).collect();
            let place = |handle| changing.iter().position(|it| *it == handle);
            let mut reads: Vec<_> =
                station.reads.values_mut().filter_map(|it| Some((it.watch.handle()?, it))).collect();
            reads.sort_unstable_by_key(|&(handle, _)| (place(handle).unwrap_or(usize::MAX), handle));
            let mut last_changing = Handle(0);
            for (old, read) in reads {
                let mut handle = old;
                if old < last_changing {
                    self.dropped.push((address, old, read.last_asked));
                    self.handles = self.handles.saturating_add(1);
                    handle = Handle(self.handles);
                    (read.watch, self.has_new_reads) = (Watch::Wanted(handle), true);
                    read.drop_answers();
                }
                last_changing = place(old).map_or(last_changing, |_| handle);
            }
        }
    }

    pub fn next_refresh(&self) -> Option<Instant> {
        self.stations.values().filter_map(|station| station.refresh).min()
    }

    /// The site knows none of the reads any more.
    pub fn start_over(&mut self) {
        for station in self.stations.values_mut() {
            station.drop_answers();
            (station.beat, station.refresh) = (None, None);
            station
                .reads
                .values_mut()
                .for_each(|read| read.watch = read.watch.handle().map_or(read.watch, Watch::Wanted));
        }
        self.dropped.clear();
        self.has_new_reads = self.counts.watched > 0;
    }
}

/// What the site says.
impl List {
    /// Takes the stations that `notes` name, and returns them. Their ages count back from `moment`.
    pub fn take_notes(&mut self, now: Instant, moment: Instant, notes: Vec<Note>) -> Vec<Address> {
        let mut passes = Vec::new();
        for note in notes {
            match note {
                Note::Pass { station, age, number, consistency } => {
                    let pass = |began| Pass { began, arrived: now, number: Some(number), consistency };
                    passes.push((Address(station), moment.checked_sub(age.duration()).map(pass), HashMap::default()));
                }
                Note::Silent { station } => passes.push((Address(station), None, HashMap::default())),
                Note::Value(Value { handle, .. }) | Note::Patch { handle, .. } => {
                    if let Some((.., values)) = passes.last_mut() {
                        values.insert(handle, note);
                    }
                }
                Note::Full => {}
            }
        }
        for (address, pass, values) in &passes {
            match (self.stations.get_mut(address), pass) {
                (Some(station), Some(pass)) => station.take_pass(*pass, values),
                (Some(station), None) => station.drop_answers(),
                (None, _) => {}
            }
        }
        passes.into_iter().map(|(address, ..)| address).collect()
    }

    /// `report` answers a pull that left at `asked`.
    pub fn take_report(&mut self, now: Instant, asked: Instant, report: Report) {
        let mut named = self.take_notes(now, asked, report.notes);
        named.sort_unstable();
        let began = asked.checked_sub(Millis::duration(report.age));
        for (address, station) in &mut self.stations {
            // A station that has never had answers may not have had a pass yet, and then the report says nothing of it.
            let is_known = station.has_answers() || station.reads.values().any(|read| read.base.is_some());
            if let Some(began) = began.filter(|_| is_known && named.binary_search(address).is_err()) {
                let pass = Pass { began, arrived: now, number: None, consistency: Consistency::Settled };
                station.take_pass(pass, &HashMap::default());
            }
            station.reads.values_mut().for_each(|read| read.base.clone_from(&read.reported));
        }
    }

    pub fn has_measurements(&self) -> bool {
        self.reads().any(|read| {
            read.volatility == Volatility::Measurement || read.watch.is_on() && read.activity.seems_to_measure()
        })
    }

    /// When the oldest pass began that confirms any answer.
    pub fn oldest_pass(&self) -> Option<Instant> {
        self.stations.values().filter(|it| it.has_answers()).filter_map(|station| Some(station.pass?.began)).min()
    }
}
