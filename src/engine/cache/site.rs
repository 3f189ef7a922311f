//! The watches that this node keeps for the caches of others.

use std::collections::BTreeMap;
use std::time::Instant;

use super::list::MAX_WATCHED;
use super::watch::Watch;
use crate::config::MAX_PORTS;
use crate::engine::call::{Call, CallId, Endpoint, Step};
use crate::engine::context::Context;
use crate::engine::timers::Part;
use crate::protocol::Addressee;
use crate::wire::cache::{self, Edit, Pull};
use crate::wire::link::{Lane, Outcome};
use crate::wire::{Address, BusId, NodeId};

/// By the peer, and the lane on which it pulls.
#[derive(Default)]
pub struct Site(BTreeMap<(NodeId, Lane), Watch>);

impl Site {
    pub fn take_pull(&mut self, cx: &mut Context, peer: NodeId, call: &Call, pull: Pull) {
        let key = (peer, call.lane);
        if let Some(&Edit::Open { interval }) = pull.edits.first() {
            self.0.remove(&key).iter_mut().for_each(|old| old.stop(cx));
            let has_room = self.0.keys().filter(|(other, _)| *other == peer).count() < MAX_PORTS;
            self.0.extend(Watch::new(cx.now, key, call.bus, interval).filter(|_| has_room).map(|watch| (key, watch)));
            cx.watches = self.0.len();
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

    /// A port has finished one of the watches' reads.
    pub fn conclude(&mut self, cx: &mut Context, call: CallId, outcome: &Outcome) {
        if let Some((&(peer, lane), watch)) = self.0.iter_mut().find(|(_, watch)| watch.awaits(call)) {
            watch.conclude(cx.now, outcome);
            cx.timers.wake(Part::Watch(peer, lane));
        }
    }

    pub fn note_write(&mut self, cx: &mut Context, bus: BusId, to: Addressee) {
        for (&(peer, lane), watch) in self.0.iter_mut().filter(|(_, watch)| watch.bus == bus) {
            watch.note_write(cx, to);
            cx.timers.wake(Part::Watch(peer, lane));
        }
    }

    pub fn overhear_silence(&mut self, cx: &mut Context, bus: BusId, address: Address) {
        for (&(peer, lane), watch) in self.0.iter_mut().filter(|(_, watch)| watch.bus == bus) {
            watch.overhear_silence(cx, address);
            cx.timers.wake(Part::Watch(peer, lane));
        }
    }

    pub fn overhear_answer(&mut self, call: &Call, reply: &[u8]) {
        let others = self.0.values_mut().filter(|watch| watch.bus == call.bus && !watch.awaits(call.id));
        others.for_each(|watch| watch.overhear_answer(call, reply));
    }

    /// `peer` has sent this write.
    pub fn expect_pull(&mut self, now: Instant, peer: NodeId, call: &Call) {
        let own = self.0.iter_mut().filter(|((owner, _), watch)| (*owner, watch.bus) == (peer, call.bus));
        own.for_each(|(_, watch)| watch.expect_pull(now, call.destination.device()));
    }

    pub fn advance(&mut self, cx: &mut Context, peer: NodeId, lane: Lane) {
        if self.0.get_mut(&(peer, lane)).is_some_and(|watch| !watch.advance(cx)) {
            self.0.remove(&(peer, lane)).iter_mut().for_each(|watch| watch.stop(cx));
            cx.watches = self.0.len();
        }
    }

    /// `peer` has restarted, or has left the config.
    pub fn forget(&mut self, cx: &mut Context, peer: NodeId) {
        self.0.iter_mut().filter(|((owner, _), _)| *owner == peer).for_each(|(_, watch)| watch.stop(cx));
        self.0.retain(|(owner, _), _| *owner != peer);
        cx.watches = self.0.len();
    }
}

fn answer(cx: &mut Context, call: &Call, payload: Vec<u8>) {
    cx.steps.push_back(Step::Finish(call.id, Endpoint::Cache, Outcome::Answered(payload)));
}
