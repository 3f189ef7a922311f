//! The writes of all masters on a listener's bus that may not have reached their stations yet.
//!
//! Only one master's writes keep their order. So another master's earlier write can run after a client's, and
//! the acknowledgement of the client's write must then not be given to a later send.

use std::time::Instant;

use crate::engine::call::{Call, CallId, Conclusion};
use crate::engine::recent::Recent;
use crate::protocol::{Addressee, Request};
use crate::wire::link::{Failure, Lane, Outcome};

#[derive(Default)]
pub struct PendingWrites(Recent<PendingWrite, 1024>);

struct PendingWrite {
    call: CallId,
    lane: Lane,
    request: Request,
    expires: Instant,
    /// How many endpoints may still run it.
    legs: usize,
}

impl PendingWrites {
    /// `call` takes `write` to so many endpoints.
    pub fn add(&mut self, call: &Call, write: Request, legs: usize) {
        self.0.retain(|other| other.call != call.id && other.legs > 0 && call.heard < other.expires);
        self.0.push(PendingWrite { call: call.id, lane: call.lane, request: write, expires: call.expires, legs });
    }

    /// A write that was cancelled or interrupted may still be on its way, until it expires. So may a broadcast,
    /// which a site reports as delivered once the first of its ports has sent it.
    pub fn note_finished(&mut self, Conclusion { call, outcome, .. }: &Conclusion) {
        if !matches!(outcome, Outcome::Delivered | Outcome::Failed(Failure::Overtaken | Failure::Interrupted))
            && let Some(write) = self.0.iter_mut().find(|write| write.call == *call)
        {
            write.legs = write.legs.saturating_sub(1);
        }
    }

    /// Whether another master's write may undo `write`, which `call` takes to its station.
    pub fn may_undo(&self, call: &Call, write: &Request) -> bool {
        let is_pending = |other: &&PendingWrite| other.legs > 0 && call.heard < other.expires;
        self.0.iter().filter(is_pending).any(|other| other.lane != call.lane && can_undo(&other.request, write))
    }
}

/// Whether two writes differ and reach the same station.
pub fn can_undo(one: &Request, other: &Request) -> bool {
    one != other && (one.to == other.to || [one.to, other.to].contains(&Addressee::Everyone))
}
