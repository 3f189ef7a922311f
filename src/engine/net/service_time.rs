//! How long a peer's devices take to answer.

use std::time::Duration;

use super::estimate::Estimate;
use crate::engine::call::{Call, Destination};
use crate::engine::recent::Recent;
use crate::wire::cache::LONGEST_HOLD;
use crate::wire::link::Class;

/// What a device is given for its answer until one has been timed.
const FIRST: Duration = Duration::from_millis(50);
/// After this long a request is repeated however slow its device is, so that a dead path is not taken for a slow
/// device.
const LONGEST: Duration = Duration::from_secs(1);
/// Calls take about as long on a bus if the lengths of request and answer together differ by less than this.
const LENGTH_STEP: usize = 16;
/// The time that [`LENGTH_STEP`] more bytes take on a bus at 9600 baud.
const FOR_EACH_STEP: Duration = Duration::from_millis(18);

/// The time on the far bus goes with the length, so each length that is in use is timed by itself.
#[derive(Default)]
pub struct ServiceTime {
    all: Estimate,
    by_length: Recent<(usize, Estimate), 6>,
}

impl ServiceTime {
    pub fn update(&mut self, call: &Call, held: Duration) {
        if let Destination::CacheOf(_) = call.destination {
            return;
        }
        let (length, mut estimate) =
            self.by_length.take(|(known, _)| *known == length(call)).unwrap_or((length(call), Estimate::Unknown));
        self.all.update(held.min(LONGEST));
        estimate.update(held.min(LONGEST));
        self.by_length.push((length, estimate));
    }

    pub fn allowance(&self, call: &Call) -> Duration {
        if let (Destination::CacheOf(_), Class::Query | Class::Poll) = (call.destination, call.class) {
            return LONGEST_HOLD + FIRST;
        }
        let alike = self.by_length.iter().find(|(known, _)| *known == length(call));
        let spread = alike.map_or(self.all, |&(_, estimate)| estimate).get();
        spread.map_or(FIRST, |spread| LONGEST.min(spread.mean + 3 * spread.deviation))
    }

    /// The allowance on a radio, where a request that is repeated too soon collides with its own answer. A length
    /// that has not been timed is given its time on a slow bus as well.
    pub fn cautious_allowance(&self, call: &Call) -> Duration {
        let is_timed = self.by_length.iter().any(|(known, _)| *known == length(call));
        let on_bus = if is_timed { Duration::ZERO } else { FOR_EACH_STEP * length(call) as u32 };
        LONGEST.min(self.allowance(call) + on_bus)
    }
}

fn length(call: &Call) -> usize {
    (call.payload.len() + call.answer_len) / LENGTH_STEP
}
