//! Telling a site how much it may push, and when the masters will read its measurements.

use std::time::{Duration, Instant};

use super::list::{EDITS_PER_PULL, List};
use super::station::Station;
use crate::engine::cache::beat::Beat;
use crate::wire::Address;
use crate::wire::cache::{BytesPerMinute, Edit, Millis};

/// Measurements are to arrive at least this long before the read.
const MARGIN: Duration = Duration::from_millis(50);

/// What a site should be told.
#[derive(Default)]
pub struct Pace {
    rate: Option<BytesPerMinute>,
    beats: Vec<(u16, Beat)>,
    /// Whether it is worth a pull of its own. A beat that has only drifted waits for the next pull.
    pub is_urgent: bool,
}

impl Pace {
    /// `rates` are the one that the site has been given, if any, and the one that it should have.
    pub fn of(
        list: &List,
        rates: (Option<BytesPerMinute>, BytesPerMinute),
        interval: Duration,
        round_trip: Duration,
    ) -> Self {
        let (told, rate) = rates;
        let differs = |factor| told.is_none_or(|told| differ(told.0.into(), rate.0.into(), factor));
        let mut pace = Self { rate: differs(1.15).then_some(rate), beats: Vec::new(), is_urgent: differs(2.0) };
        for (address, station) in &list.stations {
            let (told, wanted) = (station.beat, beat_of(station, interval, round_trip));
            let period = |beat: Option<Beat>| beat.map_or(interval, |beat| beat.period).as_secs_f64();
            let is_new = told.is_none() && wanted.is_some() || differ(period(told), period(wanted), 1.25);
            let has_drifted = |(told, wanted): (Beat, Beat)| told.distance(wanted.at + wanted.period) > MARGIN;
            if is_new || told.zip(wanted).is_some_and(has_drifted) {
                let beat = wanted.or(told.map(|told| Beat { period: interval, ..told }));
                pace.beats.extend(beat.map(|beat| (address.0, beat)));
                pace.is_urgent |= is_new;
            }
        }
        // The stations that were given their beat longest ago go first.
        pace.beats.sort_by_key(|(station, _)| list.stations[&Address(*station)].beat.map(|told| told.at));
        pace.beats.truncate(EDITS_PER_PULL);
        pace
    }

    /// The edits for a pull that leaves `now`.
    pub fn tell(self, list: &mut List, told: &mut Option<BytesPerMinute>, now: Instant) -> Vec<Edit> {
        *told = self.rate.or(*told);
        let mut edits = Vec::from_iter(self.rate.map(Edit::Allow));
        for (station, beat) in self.beats {
            let (period, next) = (Millis::at_most(beat.period), Millis::at_most(beat.time_from(now)));
            let told = Beat { at: now + next.duration(), period: period.duration() };
            list.stations.entry(Address(station)).and_modify(|station| station.beat = Some(told));
            edits.push(Edit::Beat { station, period, next });
        }
        edits
    }
}

/// When a pull would have to leave to bring the station's measurements just before the master reads them. If the master
/// is faster than the passes, or irregular, no moment is better than another.
pub fn beat_of(station: &Station, interval: Duration, round_trip: Duration) -> Option<Beat> {
    let rhythm = &station.changing_reads().first()?.1.rhythm;
    let Beat { at, period } = rhythm.beat().filter(|it| it.period >= interval * 9 / 10 && rhythm.keeps(it.period))?;
    Some(Beat { at: at.checked_sub(MARGIN + round_trip * 5 / 4 + period / 100)?, period })
}

fn differ(a: f64, b: f64, factor: f64) -> bool {
    a.max(b) > factor * a.min(b)
}
