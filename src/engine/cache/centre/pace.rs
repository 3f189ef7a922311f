//! Telling a site how much it may push, and when the masters will read its measurements.

use std::time::{Duration, Instant};

use super::list::{EDITS_PER_PULL, List};
use crate::engine::cache::beat::Beat;
use crate::wire::cache::{BytesPerMinute, Edit, Millis};

/// A push is to arrive this long before the read, and a quarter of the round trip more.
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
        let mut pace = Self { rate: differs(1.1).then_some(rate), beats: Vec::new(), is_urgent: differs(1.5) };
        let margin = MARGIN + round_trip / 4;
        for (address, station) in &list.stations {
            let Some(&(_, read)) = station.changing_reads().first() else { continue };
            // A master that is faster than the passes has no moment that is better than another.
            let is_slow = read.period >= interval * 9 / 10;
            let at = read.at.checked_sub(margin + read.period / 100).unwrap_or(read.at);
            let beat = Beat { at, period: if is_slow { read.period } else { interval } };
            let is_new =
                station.beat.map_or(is_slow, |told| differ(told.period.as_secs_f64(), beat.period.as_secs_f64(), 1.25));
            if is_new || is_slow && station.beat.is_some_and(|told| told.distance(at + beat.period) > margin / 2) {
                pace.beats.insert(if is_new { 0 } else { pace.beats.len() }, (address.0, beat));
                pace.is_urgent |= is_new;
            }
        }
        pace.beats.truncate(EDITS_PER_PULL);
        pace
    }

    /// The edits for a pull. A push that the site sends on its arrival would be here at `back`.
    pub fn tell(self, list: &mut List, told: &mut Option<BytesPerMinute>, back: Instant) -> Vec<Edit> {
        *told = self.rate.or(*told);
        let mut edits = Vec::from_iter(self.rate.map(Edit::Allow));
        for (station, beat) in self.beats {
            let (period, next) = (Millis::at_most(beat.period), Millis::at_most(beat.time_from(back)));
            let told = Beat { at: back + next.duration(), period: period.duration() };
            list.stations.entry(crate::wire::Address(station)).and_modify(|station| station.beat = Some(told));
            edits.push(Edit::Beat { station, period, next });
        }
        edits
    }
}

fn differ(a: f64, b: f64, factor: f64) -> bool {
    a.max(b) > factor * a.min(b)
}
