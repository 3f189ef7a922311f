//! The pace at which a node looks at its own state, and how many of those samples it keeps.

use std::collections::VecDeque;
use std::time::Duration;

pub const INTERVAL: Duration = Duration::from_secs(5);
/// The plots on the status page show this many samples, which is ten minutes.
pub const HISTORY: usize = 120;
/// The first and the last of this many samples are one minute apart.
pub const MINUTE: usize = 13;

/// Appends `item`, and drops the oldest if `ring` would have more than `limit`.
pub fn push_within<T>(ring: &mut VecDeque<T>, limit: usize, item: T) {
    if ring.len() == limit {
        ring.pop_front();
    }
    ring.push_back(item);
}
