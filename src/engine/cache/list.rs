//! The reads that one port's master makes of one site: learning them, dropping them, and taking reports on them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::budget::{EXCHANGE, PlainScan};
use super::read::{Read, Watch};
use super::station::{Pass, Station};
use crate::engine::call::Master;
use crate::engine::event::CacheMiss;
use crate::protocol::{Request, Span};
use crate::wire::Address;
use crate::wire::cache::{Consistency, Edit, Handle, Millis, Note, Preview, Report, Value};

/// Reads that one node watches, or has watched for it.
pub const MAX_WATCHED: usize = 10_000;
/// Including those that have been seen once, or are never cached.
const MAX_KNOWN: usize = 3 * MAX_WATCHED;
/// A radio does not interrupt a packet for a poll, so a pull stays short.
const EDITS_PER_PULL: usize = 16;
const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub watched: usize,
    pub known: usize,
}

#[derive(Default)]
pub struct List {
    pub stations: BTreeMap<Address, Station>,
    pub counts: Counts,
    pub has_new_reads: bool,
    handles: u32,
    /// Reads that the site has yet to be told to drop, with the time when each was last made.
    dropped: Vec<(Address, Handle, Instant)>,
}

/// A read as a master makes it.
pub struct Sighting<'a> {
    pub master: Master,
    pub address: Address,
    pub request: &'a Request,
    /// Given if it may be cached.
    pub span: Option<Span>,
    pub follows_another_station: bool,
    /// The earliest moment at which the master can have made it. The site's reads must not outlast the master's.
    pub asked: Instant,
}

impl List {
    /// `all` counts the whole node. A read is not watched if the last was `rare` ago or longer.
    pub fn note_read(
        &mut self,
        now: Instant,
        sighting: Sighting,
        all: Counts,
        rare: Duration,
    ) -> Result<(), CacheMiss> {
        let Sighting { master, address, request, span, follows_another_station, asked } = sighting;
        let station = self.stations.entry(address).or_insert_with(|| Station::new(now));
        let pause = now.saturating_duration_since(std::mem::replace(&mut station.last_active, now));
        let Some(read) = station.reads.get_mut(&request.payload) else {
            if all.known < MAX_KNOWN {
                let size = request.payload.len() + request.answer_len;
                station.reads.insert(request.payload.clone(), Read::new(asked, span, size));
                self.counts.known += 1;
                station.rounds.note_read(now, master, &request.payload, &station.reads);
            }
            return Err(if all.watched < MAX_WATCHED { CacheMiss::NotWatched } else { CacheMiss::Full });
        };
        read.period = now - read.last_asked;
        read.last_asked = read.last_asked.max(asked);
        (read.pause, read.follows_another_station) = (pause, follows_another_station);
        let noted = match read.watch {
            Watch::No if read.span.is_none() || read.period >= rare => Err(CacheMiss::NotWatched),
            Watch::No if all.watched >= MAX_WATCHED => Err(CacheMiss::Full),
            Watch::No => {
                self.handles = self.handles.saturating_add(1);
                (read.watch, self.has_new_reads) = (Watch::Wanted(Handle(self.handles)), true);
                self.counts.watched += 1;
                Ok(())
            }
            _ => Ok(()),
        };
        station.rounds.note_read(now, master, &request.payload, &station.reads);
        noted
    }

    /// The watched reads as they would be made if the link added `plain_time` to the period of each.
    pub fn plain_scan(&self, plain_time: Duration) -> PlainScan {
        let reads = self.stations.values().flat_map(|station| station.reads.values());
        let watched = reads.filter(|read| read.watch != Watch::No);
        let periods = watched.map(|read| (EXCHANGE + read.size, (plain_time + read.period).max(SHORTEST_PERIOD)));
        let takes = periods.clone().map(|(_, period)| period).min().unwrap_or_default();
        let bytes: f64 = periods.map(|(bytes, period)| bytes as f64 * takes.div_duration_f64(period)).sum();
        PlainScan { takes, bytes: bytes as usize }
    }

    /// Drops the reads that the master has not made for `idle`.
    pub fn sweep(&mut self, now: Instant, idle: Duration) {
        for (&address, station) in &mut self.stations {
            station.sweep(now, idle);
            for (_, read) in station.reads.extract_if(|_, read| now >= read.last_asked + idle) {
                self.counts.known -= 1;
                self.counts.watched -= usize::from(read.watch != Watch::No);
                self.dropped.extend(read.watch.handle().map(|handle| (address, handle, read.last_asked)));
            }
        }
        self.stations.retain(|_, station| !station.reads.is_empty() || now < station.last_active + idle);
    }

    /// Whether the site needs to hear of nothing.
    pub fn is_unwatched(&self) -> bool {
        self.counts.watched == 0 && self.dropped.is_empty()
    }

    pub fn has_edits(&self) -> bool {
        self.has_new_reads || self.dropped.len() > EDITS_PER_PULL
    }

    /// The edits for a pull that leaves now.
    pub fn take_edits(&mut self, now: Instant) -> Vec<Edit> {
        let mut wanted = Vec::new();
        self.dropped.sort_unstable();
        for (&address, station) in &mut self.stations {
            let mut reads: Vec<_> = station.reads.iter_mut().filter(|(_, read)| read.watch.needs_edit()).collect();
            reads.sort_unstable_by_key(|(_, read)| read.watch.handle());
            for (payload, read) in reads {
                if let Watch::Misplaced(handle) = read.watch {
                    self.dropped.push((address, handle, read.last_asked));
                    self.handles = self.handles.saturating_add(1);
                    read.watch = Watch::Wanted(Handle(self.handles));
                    read.drop_answers();
                }
                if let Watch::Wanted(handle) = read.watch {
                    wanted.push((handle, address, payload, &mut read.watch));
                }
            }
        }
        let dropped = self.dropped.drain(..self.dropped.len().min(EDITS_PER_PULL));
        let mut edits: Vec<_> =
            dropped.map(|(address, handle, _)| Edit::Forget { station: address.0, handle }).collect();
        let room = EDITS_PER_PULL - edits.len();
        self.has_new_reads = wanted.len() > room;
        wanted.sort_unstable_by_key(|(handle, ..)| *handle);
        for (handle, address, payload, watch) in wanted.into_iter().take(room) {
            *watch = Watch::Yes(handle);
            edits.push(Edit::Watch { station: address.0, handle, read: payload.clone() });
        }
        for (address, station) in &mut self.stations {
            if let Some(since) = station.refresh.take_if(|since| *since <= now && edits.len() < 2 * EDITS_PER_PULL) {
                edits.push(Edit::Refresh { station: address.0, age: Millis::at_most(now - since) });
            }
        }
        edits
    }

    /// The longest that the master has not made a read which the site still watches.
    pub fn idle(&self, now: Instant) -> Duration {
        let reads = self.stations.values().flat_map(|station| station.reads.values());
        let watched = reads.filter(|read| read.watch.handle().is_some()).map(|read| read.last_asked);
        watched.chain(self.dropped.iter().map(|(.., asked)| *asked)).min().map_or(Duration::ZERO, |asked| now - asked)
    }

    pub fn next_refresh(&self) -> Option<Instant> {
        self.stations.values().filter_map(|station| station.refresh).min()
    }

    /// When the oldest pass began that confirms any answer.
    pub fn oldest_pass(&self) -> Option<Instant> {
        let has_answers = |station: &&Station| station.reads.values().any(|read| read.reported.is_some());
        self.stations.values().filter(has_answers).filter_map(|station| Some(station.pass?.began)).min()
    }

    /// `report` answers a pull that left at `asked`.
    pub fn take_report(&mut self, now: Instant, asked: Instant, report: Report) {
        let began = |age: Millis| asked.checked_sub(age.duration());
        let mut passes: HashMap<u16, (Option<Pass>, HashMap<_, _>)> = HashMap::default();
        let mut current = None;
        for note in report.notes {
            match note {
                Note::Pass { station, age, number, consistency } => {
                    passes.entry(station).or_default().0 = began(age).map(|began| Pass { began, number, consistency });
                    current = Some(station);
                }
                Note::Value(Value { handle, volatility, reply }) => {
                    if let Some((_, values)) = current.and_then(|station| passes.get_mut(&station)) {
                        values.insert(handle, (volatility, reply));
                    }
                }
                Note::Silent { station } => {
                    if let Some(station) = self.stations.get_mut(&Address(station)) {
                        station.drop_answers();
                    }
                }
                Note::Full => {}
            }
        }
        for (address, station) in &mut self.stations {
            let unchanged = |(pass, began)| Pass { began, consistency: Consistency::Settled, ..pass };
            let unchanged = (station.pass.zip(began(report.age)).map(unchanged), HashMap::default());
            match passes.remove(&address.0).unwrap_or(unchanged) {
                (Some(pass), values) => station.take_pass(now, pass, values),
                (None, _) => station.drop_answers(),
            }
        }
    }

    /// Its values are at least as new as the station's last pass, which is all that is known of their age.
    pub fn take_preview(&mut self, now: Instant, preview: Preview) -> Option<Edit> {
        let Preview { station: address, number, values, .. } = preview;
        let station = self.stations.get_mut(&Address(address))?;
        let pass = Pass { number, consistency: Consistency::Settled, ..station.pass? };
        station.take_pass(now, pass, values.into_iter().map(|it| (it.handle, (it.volatility, it.reply))).collect());
        Some(Edit::Seen { station: address, number })
    }

    /// The site knows none of the reads any more.
    pub fn start_over(&mut self) {
        self.stations.values_mut().for_each(Station::start_over);
        self.dropped.clear();
        self.has_new_reads = self.counts.watched > 0;
    }
}
