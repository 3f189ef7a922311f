//! The watches that this node keeps for the caches of others.

mod station;
mod watch;

use std::collections::BTreeMap;
use std::time::Instant;

use watch::Watch;

use super::MAX_WATCHED;
use crate::config::MAX_PORTS;
use crate::engine::call::{Call, CallId, EndpointId};
use crate::engine::context::Context;
use crate::engine::net::reach::Reach;
use crate::engine::timers::Part;
use crate::protocol::Addressee;
use crate::wire::cache::{self, Edit, Pull};
use crate::wire::link::{Failure, Lane, Outcome};
use crate::wire::{BusId, NodeId};

/// By the peer, and the lane on which it pulls.
#[derive(Default)]
pub struct Site(BTreeMap<(NodeId, Lane), Watch>);

impl Site {
    pub fn take_pull(&mut self, cx: &mut Context, peer: NodeId, call: &Call, pull: Pull) {
        let key = (peer, call.lane);
        if let Some(&Edit::Open { interval }) = pull.edits.first() {
            self.remove(cx, key);
            let has_room = self.0.keys().filter(|(other, _)| *other == peer).count() < MAX_PORTS;
            self.0.extend(Watch::new(cx.now, key, call.bus, interval).filter(|_| has_room).map(|watch| (key, watch)));
        }
        let room = MAX_WATCHED.saturating_sub(self.0.values().map(Watch::len).sum());
        match self.0.get_mut(&key) {
            Some(watch) => watch.take_pull(cx, call, pull, room),
            None => answer(cx, call, cache::Part::NotOpen.emit()),
        }
        cx.timers.wake(Part::Watch(peer, call.lane));
    }

    pub fn give_more(&mut self, cx: &mut Context, peer: NodeId, call: &Call) {
        let part = self.0.get_mut(&(peer, call.lane)).map_or_else(|| cache::Part::NotOpen.emit(), Watch::next_part);
        answer(cx, call, part);
    }

    /// One of the watches' reads or pushes may have ended.
    pub fn conclude(&mut self, cx: &mut Context, call: CallId, outcome: &Outcome) {
        if let Some((&(peer, lane), watch)) = self.0.iter_mut().find(|(_, watch)| watch.awaits(call)) {
            watch.conclude(cx.now, call, outcome);
            cx.timers.wake(Part::Watch(peer, lane));
        }
    }

    pub fn note_write(&mut self, cx: &mut Context, bus: BusId, to: Addressee) {
        for (&(peer, lane), watch) in self.0.iter_mut().filter(|(_, watch)| watch.bus == bus) {
            watch.note_write(cx.now, to);
            cx.timers.wake(Part::Watch(peer, lane));
        }
    }

    /// A port has finished `call`, which may be anybody's. What the device did says something of its watched reads.
    pub fn overhear(&mut self, cx: &mut Context, call: &Call, outcome: &Outcome) {
        let Some(address) = call.destination.device() else { return };
        let is_silent = match outcome {
            Outcome::Answered(reply) => call.bus.family().rules().is_unreached(reply),
            _ => *outcome == Outcome::Failed(Failure::Silent),
        };
        for (&(peer, lane), watch) in self.0.iter_mut().filter(|(_, watch)| watch.bus == call.bus) {
            match outcome {
                Outcome::Answered(reply) if !is_silent && !watch.awaits(call.id) => {
                    watch.overhear_answer(address, &call.payload, reply)
                }
                _ if is_silent && call.id.origin != EndpointId::Cache => {
                    watch.overhear_silence(cx, address);
                    cx.timers.wake(Part::Watch(peer, lane));
                }
                _ => {}
            }
        }
    }

    /// `peer` has sent this write.
    pub fn expect_pull(&mut self, now: Instant, peer: NodeId, call: &Call) {
        let own = self.0.iter_mut().filter(|((owner, _), watch)| (*owner, watch.bus) == (peer, call.bus));
        own.for_each(|(_, watch)| watch.expect_pull(now, call.destination.device()));
    }

    pub fn advance(&mut self, cx: &mut Context, peer: NodeId, lane: Lane, reach: Reach) {
        if self.0.get_mut(&(peer, lane)).is_some_and(|watch| !watch.advance(cx, reach)) {
            self.remove(cx, (peer, lane));
        }
    }

    fn remove(&mut self, cx: &mut Context, key: (NodeId, Lane)) {
        if let Some(mut watch) = self.0.remove(&key) {
            watch.stop(cx);
        }
    }

    /// A reload has retired a port of `bus`. A station's number may now mean another device.
    pub fn revoke(&mut self, cx: &mut Context, bus: BusId) {
        self.0.values_mut().filter(|watch| watch.bus == bus).for_each(|watch| watch.revoke(cx));
        self.0.retain(|_, watch| watch.bus != bus);
    }

    /// `peer` has restarted, or has left the config.
    pub fn forget(&mut self, cx: &mut Context, peer: NodeId) {
        self.0.iter_mut().filter(|((owner, _), _)| *owner == peer).for_each(|(_, watch)| watch.stop(cx));
        self.0.retain(|(owner, _), _| *owner != peer);
    }
}

fn answer(cx: &mut Context, call: &Call, payload: Vec<u8>) {
    cx.finish(call.id, EndpointId::Cache, Outcome::Answered(payload));
}
