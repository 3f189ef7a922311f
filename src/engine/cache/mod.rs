//! Answering reads at the master's node, while the device's node does the asking. `docs/cache.md` has the terms.
//!
//! The cache is the first stop of every call from a port with `cache`, so it is the same for every protocol
//! and every kind of port. Its [`Centre`] answers a read if it may, and hands all other calls on. It learns
//! which reads a master repeats, and has the [`Site`] of the station's node watch them. The site reports when it is
//! pulled, and pushes the changes in between.

mod activity;
mod beat;
mod budget;
mod centre;
mod site;

use centre::{CachedPort, Centre};
use site::Site;

use super::call::{Call, CallId, Conclusion, Destination, EndpointId, Observation};
use super::context::Context;
use super::endpoint::Endpoint;
use super::port::context::PortSetup;
use crate::protocol::{Effect, Request};
use crate::wire::NodeId;
use crate::wire::cache::{Message, News};
use crate::wire::link::{Failure, Outcome};

/// Reads that one node watches, or has watched for it.
pub const MAX_WATCHED: usize = 10_000;

#[derive(Default)]
pub struct Cache {
    pub centre: Centre,
    pub site: Site,
}

impl Cache {
    pub fn reconfigure<'a>(&mut self, cx: &mut Context, ports: impl Iterator<Item = &'a PortSetup>, gone: &[NodeId]) {
        self.centre.reconfigure(cx, ports.filter_map(|port| Some((port.driver, CachedPort::new(port)?))), gone);
        gone.iter().for_each(|&peer| self.site.forget(cx, peer));
    }

    fn serve_master(&mut self, cx: &mut Context, call: Call) {
        let legs = cx.route(&call);
        match (read_in(&call), call.id.origin, call.destination, &legs[..]) {
            // A station at a pair of centres is not cached: one centre's values would miss writes through the other.
            (Some(read), EndpointId::Port(port), Destination::Device(_), &[leg @ EndpointId::Peer(peer)])
                if !cx.routes.pairs.has(leg) =>
            {
                self.centre.read(cx, (port, peer), call, read);
            }
            (read, ..) => self.centre.hand_on(cx, call, legs, read),
        }
    }

    /// Takes a message from the cache of `peer`.
    fn serve_peer(&mut self, cx: &mut Context, peer: NodeId, call: &Call) {
        let outcome = match Message::parse(&call.payload) {
            Some(Message::Pull(pull)) => return self.site.take_pull(cx, peer, call, pull),
            Some(Message::More) => return self.site.give_more(cx, peer, call),
            Some(Message::Notice(lane, news)) => {
                self.centre.hear_notice(cx, peer, lane, news);
                Outcome::Delivered
            }
            Some(Message::Preview(lane, _)) => {
                self.centre.hear_notice(cx, peer, lane, News::Change);
                Outcome::Delivered
            }
            Some(Message::Push(push)) => {
                self.centre.hear_push(cx, peer, &push);
                Outcome::Delivered
            }
            None => Outcome::Failed(Failure::Malformed),
        };
        cx.finish(call.id, EndpointId::Cache, outcome);
    }

    /// Notes the writes among the calls that pass this node, from whichever endpoint.
    fn observe_call(&mut self, cx: &mut Context, call: &Call, legs: &[EndpointId]) {
        let Some(polled) = call.bus.family().polled() else { return };
        match (call.destination, call.id.origin.peer()) {
            // A further reply says that a write has only now been carried out.
            (Destination::OriginOf(_), Some(peer)) => {
                self.centre.end_write(cx, peer, (call.bus, polled.replier(&call.payload)));
            }
            (Destination::Device(_) | Destination::Everyone, sender) if read_in(call).is_none() => {
                peers(legs).for_each(|peer| self.centre.begin_write(cx.now, peer, call));
                // A centre does not know which PCD its write to a converter reaches, so it will not pull that one.
                if let Some(peer) = sender.filter(|_| call.id.converter.is_none()) {
                    self.site.expect_pull(cx.now, peer, call);
                }
            }
            _ => {}
        }
    }
}

impl Endpoint for Cache {
    fn serve(&mut self, cx: &mut Context, call: Call) {
        match (call.destination, call.id.origin) {
            (Destination::CacheOf(peer), _) => self.serve_peer(cx, peer, &call),
            (_, EndpointId::Port(port)) if self.centre.answers_for(port) => self.serve_master(cx, call),
            _ => cx.finish(call.id, EndpointId::Cache, Outcome::Failed(Failure::NoRoute)),
        }
    }

    fn cancel(&mut self, cx: &mut Context, call: CallId) {
        self.centre.cancel(cx, call);
    }

    fn conclude(&mut self, cx: &mut Context, Conclusion { call, by, outcome, .. }: Conclusion) {
        if let EndpointId::Peer(peer) = by {
            self.centre.conclude(cx, peer, call, &outcome);
        }
        self.site.conclude(cx, call, &outcome);
    }

    fn observe(&mut self, cx: &mut Context, observation: &Observation) {
        match *observation {
            Observation::Asked(call, legs) => self.observe_call(cx, call, legs),
            Observation::Finished(Conclusion { call: id, by, outcome, .. }, call) => match (by, call) {
                (EndpointId::Peer(peer), _) => self.centre.finish(cx, *peer, *id, outcome),
                (EndpointId::Port(_), Some(call)) => self.site.overhear(cx, call, outcome),
                _ => {}
            },
            Observation::Written(bus, ref write) => self.site.note_write(cx, bus, write.to),
            // A local write also comes as `Written`. A reload that renumbers a bus has revoked its watches already.
            Observation::WrittenLocally(..) | Observation::Renumbered(_) => {}
            Observation::WriteMissed(bus, to) => self.centre.note_missed_write(cx, (bus, to.station())),
            Observation::WritesWaiting(port, ref stations) => self.centre.note_waiting_writes(port, stations),
            Observation::Restarted(peer) => {
                self.centre.peer_restarted(cx, peer);
                self.site.forget(cx, peer);
            }
        }
    }
}

/// The request of `call`, if it is a read.
fn read_in(call: &Call) -> Option<Request> {
    call.request().filter(|request| request.effect == Effect::Read)
}

fn peers(legs: &[EndpointId]) -> impl Iterator<Item = NodeId> {
    legs.iter().filter_map(EndpointId::peer)
}
