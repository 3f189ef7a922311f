//! The calls that are under way: where each went, and what its origin is told.

use std::collections::HashMap;

use super::call::{Aim, Call, CallId, Place};
use super::recent::Recent;
use crate::wire::link::{Class, Failure, Outcome, WriteId};
use crate::wire::{Address, BusId, NodeId};

/// A sender has one deposit under way for each station, and one for each of its spools.
const REMEMBERED_DEPOSITS: usize = 8;

#[derive(Default)]
pub struct Switchboard {
    open: HashMap<CallId, Open>,
    /// What became of stored writes at this node's ports. It outlives their senders' restarts.
    ledger: HashMap<Account, Recent<(WriteId, Option<Outcome>), REMEMBERED_DEPOSITS>>,
}

struct Open {
    /// The places that have not finished.
    legs: Vec<Place>,
    device: Option<(BusId, Address)>,
    deposit: Option<(Account, WriteId)>,
    progress: Progress,
}

enum Progress {
    /// The best that any leg has come back with.
    Waiting(Option<Outcome>),
    Answered,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Account {
    /// `None` for this node.
    sender: Option<NodeId>,
    device: (BusId, Address),
}

/// What the origin of a call is to hear.
pub struct Conclusion {
    pub outcome: Outcome,
    /// The device that has answered, if one has.
    pub answered_by: Option<(BusId, Address)>,
    /// The legs that are no longer needed.
    pub needless: Vec<Place>,
}

impl Switchboard {
    /// Books `call` as going to `legs`, unless its outcome is known already.
    pub fn connect(&mut self, call: &Call, legs: &[Place]) -> Result<(), Outcome> {
        let device = match call.aim {
            Aim::Device(address) => Some((call.bus, address)),
            Aim::Everyone | Aim::Asker(_) => None,
        };
        let deposit = match (call.class, device, legs) {
            (_, _, []) => return Err(Outcome::Failed(Failure::NoRoute)),
            (Class::Deposit(write), Some(device), [Place::Port(_)]) => Some(self.deposit(call.id, device, write)?),
            _ => None,
        };
        self.open.insert(call.id, Open { legs: legs.to_vec(), device, deposit, progress: Progress::Waiting(None) });
        Ok(())
    }

    fn deposit(
        &mut self,
        call: CallId,
        device: (BusId, Address),
        write: WriteId,
    ) -> Result<(Account, WriteId), Outcome> {
        let sender = match call.origin {
            Place::Peer(peer) => Some(peer),
            Place::Port(_) | Place::Operator => None,
        };
        let account = Account { sender, device };
        let writes = self.ledger.entry(account).or_default();
        if let Some((_, outcome)) = writes.iter().find(|(known, _)| *known == write) {
            return Err(outcome.clone().unwrap_or(Outcome::Failed(Failure::Busy)));
        }
        writes.push((write, None));
        Ok((account, write))
    }

    pub fn legs(&self, call: CallId) -> Vec<Place> {
        self.open.get(&call).map(|open| open.legs.clone()).unwrap_or_default()
    }

    /// One leg has finished. The first answer concludes a call; without one, the last leg does.
    pub fn finish(&mut self, call: CallId, leg: Place, outcome: Outcome) -> Option<Conclusion> {
        let bare = |outcome| Conclusion { outcome, answered_by: None, needless: Vec::new() };
        let Some(open) = self.open.get_mut(&call) else { return Some(bare(outcome)) };
        open.legs.retain(|&place| place != leg);
        if let Some((account, write)) = open.deposit {
            let writes = self.ledger.entry(account).or_default();
            writes.retain(|(known, _)| *known != write);
            if matches!(outcome, Outcome::Answered(_)) {
                writes.push((write, Some(outcome.clone())));
            }
        }
        let conclusion = match (&mut open.progress, outcome) {
            (Progress::Answered, _) => None,
            (Progress::Waiting(_), outcome @ Outcome::Answered(_)) => {
                open.progress = Progress::Answered;
                Some(Conclusion { outcome, answered_by: open.device, needless: open.legs.clone() })
            }
            (Progress::Waiting(best), outcome) => {
                if best.as_ref().is_none_or(|best| merit(&outcome) > merit(best)) {
                    *best = Some(outcome);
                }
                best.take_if(|_| open.legs.is_empty()).map(bare)
            }
        };
        if open.legs.is_empty() {
            self.open.remove(&call);
        }
        conclusion
    }

    /// The calls that `place` was given and has not finished, oldest first.
    pub fn at(&self, place: Place) -> Vec<CallId> {
        self.sorted(|_, open| open.legs.contains(&place))
    }

    /// The calls that `place` has made, oldest first.
    pub fn from(&self, place: Place) -> Vec<CallId> {
        self.sorted(|call, _| call.origin == place)
    }

    fn sorted(&self, wanted: impl Fn(CallId, &Open) -> bool) -> Vec<CallId> {
        let mut calls: Vec<_> =
            self.open.iter().filter(|(call, open)| wanted(**call, open)).map(|(call, _)| *call).collect();
        calls.sort();
        calls
    }
}

/// Of a call with several legs, the origin hears of the one that got furthest.
fn merit(outcome: &Outcome) -> u8 {
    match outcome {
        Outcome::Answered(_) | Outcome::Delivered => 3,
        Outcome::Failed(Failure::Interrupted | Failure::Expired) => 2,
        Outcome::Failed(Failure::Silent) => 1,
        Outcome::Failed(_) => 0,
    }
}
