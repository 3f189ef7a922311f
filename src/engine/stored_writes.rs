//! What has become of stored writes at this node's ports, so that none runs twice.
//!
//! This record outlives a sender's restart, after which the sender asks again for the write that was under way.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::call::Call;
use super::recent::Recent;
use crate::config::MAX_PORTS;
use crate::wire::link::{Failure, Lane, Outcome, WriteId};
use crate::wire::{Address, BusId, NodeId};

#[derive(Default)]
pub struct StoredWrites(HashMap<Account, Writes>);

/// By lane, which is one of the sender's spools. Each has one write under way for a device, so a
/// busy spool cannot push out another's. A write is looked for in all, since lanes can change at a restart.
type Writes = BTreeMap<Lane, Recent<(WriteId, Fate), 4>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Account {
    /// `None` for this node.
    sender: Option<NodeId>,
    device: (BusId, Address),
}

enum Fate {
    UnderWay,
    Answered(Vec<u8>),
}

/// A write that is under way.
#[derive(Clone, Copy)]
pub struct Booking {
    account: Account,
    lane: Lane,
    write: WriteId,
}

impl StoredWrites {
    /// Records `write` for `address`, or gives the outcome that makes running it needless.
    pub fn book(&mut self, call: &Call, address: Address, write: WriteId) -> Result<Booking, Outcome> {
        let account = Account { sender: call.id.origin.peer(), device: (call.bus, address) };
        let writes = self.0.entry(account).or_default();
        match writes.values().flat_map(Recent::iter).find(|(known, _)| *known == write) {
            Some((_, Fate::Answered(answer))) => return Err(Outcome::Answered(answer.clone())),
            Some((_, Fate::UnderWay)) => return Err(Outcome::Failed(Failure::Busy)),
            None => {}
        }
        if writes.len() == MAX_PORTS && !writes.contains_key(&call.lane) {
            writes.pop_first();
        }
        writes.entry(call.lane).or_default().push((write, Fate::UnderWay));
        Ok(Booking { account, lane: call.lane, write })
    }

    /// A write that the device has not answered is forgotten, and may be tried again.
    pub fn settle(&mut self, Booking { account, lane, write }: Booking, outcome: &Outcome) {
        let writes = self.0.entry(account).or_default();
        let recent = writes.entry(lane).or_default();
        recent.retain(|(known, _)| *known != write);
        if let Outcome::Answered(answer) = outcome {
            recent.push((write, Fate::Answered(answer.clone())));
        }
        writes.retain(|_, recent| recent.iter().next().is_some());
        if writes.is_empty() {
            self.0.remove(&account);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::engine::call::{CallId, Destination, EndpointId, Master};
    use crate::wire::link::Class;

    fn book(stored_writes: &mut StoredWrites, lane: u16, name: u8) -> Result<Booking, Outcome> {
        let (write, address) = (WriteId([name; 8]), Address(0));
        let call = Call {
            id: CallId { origin: EndpointId::Peer(NodeId(2)), serial: 0, converter: None },
            lane: Lane(lane),
            master: Master::Only,
            resent_by: None,
            class: Class::StoredWrite(write),
            bus: BusId::SBUS,
            destination: Destination::Device(address),
            payload: Vec::new(),
            answer_len: 0,
            heard: Instant::now(),
            expires: Instant::now(),
        };
        stored_writes.book(&call, address, write)
    }

    #[test]
    fn one_spools_backlog_does_not_push_out_anothers_write() {
        let (mut stored_writes, ack) = (StoredWrites::default(), Outcome::Answered(Vec::new()));
        let first = book(&mut stored_writes, 1, 0).unwrap();
        assert_eq!(book(&mut stored_writes, 1, 0).err(), Some(Outcome::Failed(Failure::Busy)));
        stored_writes.settle(first, &ack);
        for name in 1..100 {
            let other = book(&mut stored_writes, 2, name).unwrap();
            stored_writes.settle(other, &ack);
        }
        assert_eq!(book(&mut stored_writes, 3, 0).err(), Some(ack));
    }

    #[test]
    fn a_write_that_met_silence_may_be_tried_again() {
        let mut stored_writes = StoredWrites::default();
        let first = book(&mut stored_writes, 1, 0).unwrap();
        stored_writes.settle(first, &Outcome::Failed(Failure::Silent));
        assert!(stored_writes.0.is_empty() && book(&mut stored_writes, 1, 0).is_ok());
    }
}
