//! Finding out why an initiation does not open, which is nearly always a mistake in a config.
//!
//! The key and both ids are bound into an initiation, so a wrong one of either looks the same. Trying
//! the likely ids tells them apart. Nothing found here lets a packet in: it is only reported.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::Net;
use super::arrival::Arrival;
use super::seal::{self, Initiated, Parties};
use crate::config::Security;
use crate::engine::context::Context;
use crate::engine::{LinkEvent, Mismatch, PacketDrop};
use crate::wire::NodeId;
use crate::wire::link::Kind;

/// The ids from 1 to this are tried, and those this close to our own.
const LOW_IDS: u16 = 64;
const NEAR_IDS: u16 = 10;
/// The ids cost about a millisecond, so junk must not have them tried often.
const SEARCH_GAP: Duration = Duration::from_millis(200);
const FINDING_LIFE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Mismatches {
    next_search: Option<Instant>,
    /// Only for neighbours, so that made-up senders take no room.
    found: HashMap<NodeId, (Option<NodeId>, Instant)>,
}

impl Net {
    /// Reports why `arrival` was dropped, if it is an initiation that shows more than `reason`.
    pub(super) fn explain(&mut self, cx: &mut Context, arrival: &Arrival, reason: PacketDrop) {
        if arrival.header.kind != Kind::Initiation {
            return;
        }
        let from = arrival.header.from;
        let why = match reason {
            PacketDrop::UnknownPeer => seal::looks_keyed(arrival.body).map(|_| Mismatch::UnknownId),
            PacketDrop::BadAuth | PacketDrop::Corrupt => (self.peers.get(&from))
                .and_then(|peer| peer.paths.iter().filter_map(|path| path.hop()).find(|hop| hop.link == arrival.link))
                .and_then(|hop| self.mismatches.find(cx.now, self.us, &hop.sessions.security, arrival)),
            _ => None,
        };
        if let Some((why, link)) = why.zip(self.links.get(&arrival.link)) {
            link.report(cx, LinkEvent::Refused { from, source: arrival.source.map(|flow| flow.remote), why });
        }
    }
}

impl Mismatches {
    /// `arrival` is an initiation from a neighbour that `security` does not open. `None` if it is too early to tell.
    fn find(&mut self, now: Instant, us: NodeId, security: &Security, arrival: &Arrival) -> Option<Mismatch> {
        let from = arrival.header.from;
        let opens = |security, responder| {
            Initiated::read(security, Parties { initiator: from, responder }, arrival.header, arrival.body).is_some()
        };
        let (theirs_is_keyed, ours_is_keyed) = (seal::looks_keyed(arrival.body)?, *security != Security::Insecure);
        if theirs_is_keyed != ours_is_keyed {
            return Some(if theirs_is_keyed { Mismatch::HasKey } else { Mismatch::HasNoKey });
        }
        let called = match self.found.get(&from) {
            Some(&(called, at)) if now < at + FINDING_LIFE && called.is_none_or(|id| opens(security, id)) => called,
            _ if self.next_search.is_some_and(|next| now < next) => return None,
            _ => {
                let near = us.0.saturating_sub(NEAR_IDS).max(LOW_IDS + 1)..=us.0.saturating_add(NEAR_IDS);
                let called = (1..=LOW_IDS).chain(near).map(NodeId).find(|&id| opens(security, id));
                self.next_search = Some(now + SEARCH_GAP);
                self.found.insert(from, (called, now));
                called
            }
        };
        called.map(Mismatch::Calls).or(ours_is_keyed.then_some(Mismatch::OtherKey))
    }
}
