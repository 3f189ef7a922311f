//! The writes that this node has sent to its peers, and from when a reading is certain to follow them.

use std::time::Instant;

use foldhash::HashMap;

use crate::engine::call::{Call, CallId};
use crate::wire::link::{Failure, Outcome};
use crate::wire::{Address, BusId, NodeId};

#[derive(Default)]
pub struct Writes(HashMap<NodeId, Ledger>);

#[derive(Default)]
struct Ledger {
    /// The writes that may still run, with the time at which each dies.
    open: Vec<(CallId, Target, Instant)>,
    /// For each target, when the last write that is no longer open had run, or was certain never to.
    ended: HashMap<Target, Instant>,
}

/// A station, or with `None` all of a bus.
pub type Target = (BusId, Option<Address>);

impl Writes {
    pub fn begin(&mut self, now: Instant, peer: NodeId, call: &Call) {
        let Ledger { open, ended } = self.0.entry(peer).or_default();
        for (_, target, expired) in open.extract_if(.., |(.., expires)| *expires <= now) {
            ended.entry(target).and_modify(|at| *at = expired.max(*at)).or_insert(expired);
        }
        open.push((call.id, (call.bus, call.destination.device()), call.expires));
    }

    /// If `call` is a write, says what it was for and from when readings follow it.
    pub fn finish(&mut self, now: Instant, peer: NodeId, call: CallId, outcome: &Outcome) -> Option<(Target, Instant)> {
        let open = &mut self.0.get_mut(&peer)?.open;
        let at = open.iter().position(|(known, ..)| *known == call)?;
        let (_, target, expires) = open[at];
        // The write may still be on its way, so it stays open until it dies.
        if let Outcome::Failed(Failure::Overtaken | Failure::Expired | Failure::Interrupted) = outcome {
            return Some((target, expires));
        }
        open.swap_remove(at);
        self.note_end(now, peer, target);
        Some((target, now))
    }

    pub fn note_end(&mut self, now: Instant, peer: NodeId, target: Target) {
        self.0.entry(peer).or_default().ended.insert(target, now);
    }

    /// The moment from which readings of `station` are certain to follow every write. No earlier one may be served.
    /// While a write is open, that moment is in the future.
    pub fn barrier(&self, peer: NodeId, bus: BusId, station: Address) -> Option<Instant> {
        let (ledger, targets) = (self.0.get(&peer)?, [(bus, Some(station)), (bus, None)]);
        let open = ledger.open.iter().filter(|(_, target, _)| targets.contains(target)).map(|(.., expires)| expires);
        open.chain(targets.iter().filter_map(|target| ledger.ended.get(target))).copied().max()
    }

    pub fn forget(&mut self, peer: NodeId) {
        self.0.remove(&peer);
    }
}
