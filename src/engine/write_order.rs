//! The order of the writes that reach a station through the two centres of a pair.
//!
//! A master that has changed centres may have left a write on its way through the first. That write must not undo
//! one that the master has made since. Each write says when it was heard, but on this node's clock that is only a
//! lower bound. So a write is overtaken unless it was certainly heard after the other centre's write had arrived.

use std::time::{Duration, Instant};

use super::call::{Call, CallId, Destination, EndpointId};
use super::context::Context;
use crate::protocol::Request;
use crate::wire::BusId;

/// The rounding in a request's deadline and life, and the drift of a clock that is read twice a minute, can make a
/// write seem this much older than it is. No master changes centres as fast.
const ROUNDING: Duration = Duration::from_millis(50);
/// No master's series is longer.
pub const LONGEST_LIFE: Duration = Duration::from_secs(1200);

pub struct WriteOrder {
    /// An earlier run of this node may have had any write until then.
    started: Instant,
    /// The last write of each centre to each station.
    latest: Vec<Arrival>,
    /// The writes that may still wait at a port, and when each arrived.
    open: Vec<(Call, Instant)>,
}

struct Arrival {
    from: EndpointId,
    to: (BusId, Destination),
    at: Instant,
}

impl Arrival {
    fn of(call: &Call, at: Instant) -> Self {
        Self { from: call.id.origin, to: (call.bus, call.destination), at }
    }

    fn overtakes(&self, cx: &Context, call: &Call) -> bool {
        let (bus, destination) = self.to;
        self.from != call.id.origin
            && bus == call.bus
            && (destination == call.destination || [destination, call.destination].contains(&Destination::Everyone))
            && call.heard + ROUNDING < self.at
            && cx.routes.pairs.are_as_one(self.from, call.id.origin)
    }
}

impl WriteOrder {
    pub fn new(started: Instant) -> Self {
        Self { started, latest: Vec::new(), open: Vec::new() }
    }

    pub fn is_overtaken(&self, cx: &Context, call: &Call) -> bool {
        cx.routes.pairs.has(call.id.origin)
            && (call.heard + ROUNDING < self.started || self.latest.iter().any(|other| other.overtakes(cx, call)))
    }

    /// `call` goes on to its port.
    pub fn note_admitted(&mut self, cx: &Context, call: &Call) {
        if cx.routes.pairs.has(call.id.origin) {
            let new = Arrival::of(call, cx.now);
            self.latest.retain(|old| (old.from, old.to) != (new.from, new.to) && cx.now < old.at + LONGEST_LIFE);
            self.latest.push(new);
            self.open.retain(|(open, _)| cx.now < open.expires);
            self.open.push((call.clone(), cx.now));
        }
    }

    /// Masters take turns at a port, so `written` may have passed writes that still wait there. Those are taken back.
    pub fn note_written(&self, cx: &mut Context, bus: BusId, written: &Request) {
        let is_written = |call: &Call| {
            (call.bus, call.destination, &call.payload) == (bus, Destination::of(written.to), &written.payload)
        };
        for arrival in self.open.iter().filter(|(call, _)| is_written(call)).map(|(call, at)| Arrival::of(call, *at)) {
            for (call, _) in &self.open {
                if !is_written(call) && arrival.overtakes(cx, call) {
                    cx.abandon(call.id);
                }
            }
        }
    }

    /// A broadcast stays open until it expires, since it may wait at further ports.
    pub fn note_finished(&mut self, call: CallId) {
        self.open.retain(|(open, _)| open.id != call || open.destination == Destination::Everyone);
    }
}
