//! Finding out why an initiation does not open, which is nearly always a mistake in a config.
//!
//! The key and both ids are bound into an initiation, so a wrong one of either looks the same. Trying
//! the likely ids tells them apart. Nothing found here lets a packet in: it is only reported.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::arrival::Arrival;
use super::seal::{self, Initiated, Parties};
use crate::config::Security;
use crate::engine::event::Mismatch;
use crate::wire::NodeId;

/// The ids from 1 to this are tried, and those this close to our own.
const LOW_IDS: u16 = 64;
const NEAR_IDS: u16 = 10;
/// Trying all those ids costs about a millisecond, so junk must not cause it often.
const SEARCH_GAP: Duration = Duration::from_millis(200);
const FINDING_LIFE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Mismatches {
    next_search: Option<Instant>,
    /// The id that each sender has addressed, if one was found, and when that was searched for. Only neighbours are
    /// listed, so that made-up senders take no room.
    found: HashMap<NodeId, (Option<NodeId>, Instant)>,
}

impl Mismatches {
    /// Finds out why `security` does not open `arrival`, an initiation from a neighbour. Returns `None` if it cannot
    /// tell, or may not search again yet.
    pub fn find(&mut self, now: Instant, us: NodeId, security: &Security, arrival: &Arrival) -> Option<Mismatch> {
        let from = arrival.header.from;
        let opens = |security, responder| {
            Initiated::read(security, Parties { initiator: from, responder }, arrival.header, arrival.body).is_some()
        };
        let (theirs_is_keyed, ours_is_keyed) = (seal::looks_keyed(arrival.body)?, *security != Security::Insecure);
        if theirs_is_keyed != ours_is_keyed {
            return Some(if theirs_is_keyed { Mismatch::HasKey } else { Mismatch::HasNoKey });
        }
        let addressed = match self.found.get(&from) {
            Some(&(addressed, at)) if now < at + FINDING_LIFE && addressed.is_none_or(|id| opens(security, id)) => {
                addressed
            }
            _ if self.next_search.is_some_and(|next| now < next) => return None,
            _ => {
                let near = us.0.saturating_sub(NEAR_IDS).max(LOW_IDS + 1)..=us.0.saturating_add(NEAR_IDS);
                let addressed = (1..=LOW_IDS).chain(near).map(NodeId).find(|&id| opens(security, id));
                self.next_search = Some(now + SEARCH_GAP);
                self.found.insert(from, (addressed, now));
                addressed
            }
        };
        addressed.map(Mismatch::Addresses).or(ours_is_keyed.then_some(Mismatch::OtherKey))
    }
}
