//! Answering reads at the master's node, while the device's node does the asking. `docs/cache.md` has the terms.
//!
//! The [`Centre`] sees each call on its way to a peer, so the cache is the same for every protocol and
//! every kind of port. It learns which reads a master repeats, and has the [`Site`] watch them.

mod budget;
mod centre;
mod list;
mod order;
mod pass;
mod read;
mod rounds;
mod site;
mod station;
mod subscription;
mod watch;
mod writes;

use std::time::{Duration, Instant};

pub use centre::{Centre, Spooled};
pub use list::MAX_WATCHED;
use site::Site;

use super::DeviceId;
use super::call::{Call, CallId, Destination, Endpoint, Step};
use super::context::Context;
use crate::config::{CacheConfig, Name, PortConfig};
use crate::protocol::{Addressee, Effect};
use crate::wire::cache::{Message, News};
use crate::wire::link::{Failure, Outcome};
use crate::wire::{Address, BusId, NodeId};

/// No port has these slots. One is for calls to peers, and one for reads on this node's buses.
const PEER_LANE: u8 = 254;
const SITE_LANE: u8 = 253;
/// What a reply may wait on a wire beyond the port's own pauses.
const REPLY_SLACK: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Cache {
    pub centre: Centre,
    pub site: Site,
}

/// A port that has `cache`.
pub struct CachedPort {
    name: Name,
    bus: BusId,
    slot: u8,
    config: CacheConfig,
    /// How long a reply may wait before it is sent.
    reply_delay: Duration,
    character: Duration,
    /// What the link would add to its master's scan.
    plain_time: Duration,
    last_station: Option<Address>,
}

/// An answer from the cache.
pub struct Hit {
    pub reply: Vec<u8>,
    /// It holds only if it has begun to leave by then.
    pub sent_by: Instant,
}

impl CachedPort {
    pub fn new(port: &PortConfig, slot: u8) -> Option<Self> {
        Some(Self {
            name: port.name.clone(),
            bus: port.bus,
            slot,
            config: port.cache.clone()?,
            reply_delay: port.line().map_or(Duration::ZERO, |_| port.timing.turnaround + port.timing.gap + REPLY_SLACK),
            character: port.line().map_or(Duration::ZERO, |line| line.wire_time(1)),
            plain_time: Duration::ZERO,
            last_station: None,
        })
    }

    /// A read that is made more rarely than this could not keep its lease.
    fn rare(&self) -> Duration {
        self.config.age * 3 / 4
    }

    fn reply_time(&self, len: usize) -> Duration {
        self.character * len as u32
    }
}

impl Cache {
    /// Looks at a call that is about to go to `legs`. `spooled` tells of any station.
    pub fn intercept(
        &mut self,
        cx: &mut Context,
        call: &Call,
        legs: &[Endpoint],
        spooled: impl FnOnce(BusId, Address) -> Spooled,
    ) -> Option<Hit> {
        let polled = call.bus.family().polled().filter(|_| !self.centre.is_off() || cx.watches > 0)?;
        let to = match (call.destination, call.id.origin) {
            (Destination::Device(address), _) => Addressee::Station(address),
            (Destination::Everyone, _) => Addressee::Everyone,
            // A second reply, which says that a write has only now been carried out.
            (Destination::OriginOf(_), Endpoint::Peer(peer)) => {
                self.centre.end_write(cx, peer, (call.bus, polled.replier(&call.payload)));
                return None;
            }
            (Destination::OriginOf(_) | Destination::CacheOf(_), _) => return None,
        };
        let read = call.bus.family().rules().request(to, &call.payload).filter(|it| it.effect == Effect::Read);
        match (read, to, legs) {
            (Some(read), Addressee::Station(_), &[Endpoint::Peer(peer)]) => {
                return self.centre.read(cx, peer, call, read, spooled);
            }
            (Some(read), ..) => {
                legs.iter().filter_map(Endpoint::peer).for_each(|peer| self.centre.search(cx.now, peer, call, &read));
            }
            (None, ..) => {
                legs.iter().filter_map(Endpoint::peer).for_each(|peer| self.centre.begin_write(cx.now, peer, call));
                call.id.origin.peer().into_iter().for_each(|peer| self.site.expect_pull(cx.now, peer, call));
            }
        }
        None
    }

    /// A call from another node's cache.
    pub fn serve(&mut self, cx: &mut Context, call: &Call) {
        let outcome = match call.id.origin.peer().zip(Message::parse(&call.payload)) {
            Some((peer, Message::Pull(pull))) => return self.site.take_pull(cx, peer, call, pull),
            Some((peer, Message::More)) => return self.site.give_more(cx, peer, call),
            Some((peer, Message::Notice(lane, news))) => {
                self.centre.hear_notice(cx, peer, lane, news, None);
                Outcome::Delivered
            }
            Some((peer, Message::Preview(lane, preview))) => {
                self.centre.hear_notice(cx, peer, lane, News::Change, Some(preview));
                Outcome::Delivered
            }
            None => Outcome::Failed(Failure::Malformed),
        };
        cx.steps.push_back(Step::Finish(call.id, Endpoint::Cache, outcome));
    }

    /// One of the cache's own calls has come back from `leg`.
    pub fn conclude(&mut self, cx: &mut Context, call: CallId, leg: Endpoint, outcome: &Outcome) {
        match leg {
            Endpoint::Peer(peer) => self.centre.conclude(cx, peer, call, outcome),
            _ => self.site.conclude(cx, call, outcome),
        }
    }

    pub fn reconfigure(
        &mut self,
        cx: &mut Context,
        ports: impl Iterator<Item = (DeviceId, CachedPort)>,
        gone: &[NodeId],
    ) {
        self.centre.reconfigure(cx, ports, gone);
        gone.iter().for_each(|&peer| self.site.forget(cx, peer));
    }

    pub fn peer_restarted(&mut self, cx: &mut Context, peer: NodeId) {
        self.centre.peer_restarted(cx, peer);
        self.site.forget(cx, peer);
    }
}
