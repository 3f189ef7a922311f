//! Whether one reading of a device is certain to be no older than another.
//!
//! Readings come from a site's passes and from reads that went through. Two from passes compare
//! exactly. Any other two compare only if this node had the one before it asked for the other.

use std::time::Instant;

use crate::wire::cache::Handle;

/// Counts the passes of one station that the centre has taken.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PassCount(pub u64);

/// A place in a site's sequence of reads.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub PassCount, pub Handle);

/// The device gave a value no earlier than this.
#[derive(Clone, Copy)]
pub struct Confirmed {
    pub at: Instant,
    pub tick: Option<Tick>,
}

/// The device first gave a value no later than this.
#[derive(Clone, Copy)]
pub struct Since {
    pub at: Instant,
    pub tick: Option<Tick>,
}

/// The newest readings that a master has been shown: one that went through, and one from a pass.
#[derive(Clone, Copy, Default)]
pub struct NewestShown {
    through: Option<Instant>,
    reported: Option<(Tick, Instant)>,
}

impl NewestShown {
    pub fn raise(&mut self, since: Since) {
        match since.tick {
            None => self.through = self.through.max(Some(since.at)),
            Some(tick) => self.reported = self.reported.max(Some((tick, since.at))),
        }
    }

    pub fn admits(&self, confirmed: Confirmed, since: Since) -> bool {
        let is_own = |at| since.tick.is_none() && since.at == at;
        self.through.is_none_or(|at| confirmed.at >= at || is_own(at))
            && self.reported.is_none_or(|(tick, at)| confirmed.at >= at || confirmed.tick >= Some(tick))
    }

    /// Whether this node had both readings by `moment`.
    pub fn is_before(&self, moment: Instant) -> bool {
        self.through.max(self.reported.map(|(_, at)| at)) <= Some(moment)
    }
}
