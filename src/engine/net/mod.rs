//! Getting calls to other nodes. Nothing here knows what a payload means.
//!
//! From the bottom up: a [`Link`] moves packets, a [`hop::Hop`] seals them for one neighbour, a
//! [`Path`] reaches a peer directly or through a relay, and a [`Peer`] delivers requests from end
//! to end over whichever of its paths works.

mod action;
mod address;
mod arrival;
mod call_index;
mod clock;
mod copies;
mod estimate;
mod handling;
mod hop;
mod id_conflict;
mod initiations;
mod introduction;
mod link;
mod mac;
pub mod management;
mod mismatch;
mod open_request;
mod outbound;
mod path;
mod paths;
mod peer;
mod radio;
pub mod reach;
mod receive;
mod requester;
mod responder;
mod seal;
mod service_time;
mod sessions;
mod support;
mod transmit;
mod window;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::mem;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use action::Action;
pub(crate) use clock::DRIFT_DIVISOR;
use handling::Handling;
use hop::Hop;
use link::Link;
use management::interface::{ManagementFailure, ManagementInput};
use mismatch::Mismatches;
use outbound::Outbound;
use path::{Path, Way};
use paths::Paths;
use peer::Peer;
use reach::{Medium, Reach, Reports};

use crate::config::{Config, Host, LinkConfig, Name, PathConfig, PeerConfig};
use crate::engine::call::{Call, CallId, Conclusion};
use crate::engine::context::Context;
use crate::engine::endpoint::Endpoint;
use crate::engine::event::{PacketDrop, PathRole};
use crate::engine::interface::{DriverId, DriverInput};
use crate::engine::safeguard::Safeguard;
use crate::engine::snapshot::{Health, LinkSnapshot, PeerSnapshot};
use crate::engine::timers::Part;
use crate::wire::NodeId;
use crate::wire::link::{Feature, HealthReport, Message, Signal};

pub struct Net {
    us: NodeId,
    /// How often to fetch each peer's health report.
    reports: Option<Duration>,
    links: BTreeMap<DriverId, Link>,
    peers: HashMap<NodeId, Peer>,
    /// The keys of `links` and of `peers` in the config's order, which is the order of the status.
    link_order: Vec<DriverId>,
    peer_order: Vec<NodeId>,
    /// The peers behind each relay.
    behind: HashMap<NodeId, Vec<NodeId>>,
    actions: VecDeque<Action>,
    mismatches: Mismatches,
}

impl Net {
    pub fn new(us: NodeId) -> Self {
        Self {
            us,
            reports: None,
            links: BTreeMap::new(),
            peers: HashMap::new(),
            link_order: Vec::new(),
            peer_order: Vec::new(),
            behind: HashMap::new(),
            actions: VecDeque::new(),
            mismatches: Mismatches::default(),
        }
    }

    /// Takes over a new config, and returns the peers that it no longer has.
    pub fn reconfigure(
        &mut self,
        cx: &mut Context,
        config: &Config,
        mut new_driver: impl FnMut() -> DriverId,
    ) -> Vec<NodeId> {
        let mut old_peers = mem::take(&mut self.peers);
        let kept: Vec<_> = config.peers.iter().map(|peer| old_peers.remove(&peer.id)).collect();
        let gone: Vec<_> = self.peer_order.iter().copied().filter(|id| old_peers.contains_key(id)).collect();
        for id in &gone {
            if let Some(peer) = old_peers.get_mut(id) {
                peer.say_goodbye(&mut self.outbound(cx));
            }
        }

        let mut old_links = mem::take(&mut self.links);
        self.link_order.clear();
        for config in &config.links {
            let is_same = |link: &&Link| (&link.config.name, &link.config.kind) == (&config.name, &config.kind);
            let driver = old_links.values().find(is_same).map_or_else(&mut new_driver, |link| link.driver);
            let mut link = old_links.remove(&driver).unwrap_or_else(|| Link::new(cx.now, self.us, driver, config));
            link.config = config.clone();
            link.neighbours.clear();
            self.links.insert(driver, link);
            self.link_order.push(driver);
        }

        self.reports = config.peer_health;
        self.peer_order = config.peers.iter().map(|peer| peer.id).collect();
        self.behind.clear();
        self.mismatches = Mismatches::default();
        for (config, kept) in config.peers.iter().zip(kept) {
            let Some(mut paths) = self.build_paths(cx, config) else { continue };
            let peer = match kept {
                None => Peer::new(cx, config, paths),
                Some(mut peer) => {
                    paths.inherit(&mut peer.paths);
                    (peer.paths, peer.clock.name, peer.access) = (paths, config.name.clone(), config.access);
                    peer.management.reconfigure(cx, config);
                    peer
                }
            };
            self.peers.insert(config.id, peer);
            cx.timers.wake(Part::Peer(config.id));
        }
        self.links.values_mut().for_each(|link| link.settle_neighbours(config));
        gone
    }

    /// Builds the paths to `peer`. A valid config always has a main path, so `None` does not occur.
    fn build_paths(&mut self, cx: &mut Context, peer: &PeerConfig) -> Option<Paths> {
        let mut paths = peer.paths.iter().zip([PathRole::Main, PathRole::Backup]).map_while(|(config, role)| {
            let way = match config {
                PathConfig::Direct(hop) => {
                    let link = self.links.values_mut().find(|link| link.config.name == hop.link)?;
                    link.neighbours.insert(peer.id, peer.name.clone());
                    Way::Direct(Box::new(Hop::new(cx, self.us, peer.id, link.driver, hop)))
                }
                PathConfig::Via { relay, .. } => {
                    self.behind.entry(*relay).or_default().push(peer.id);
                    Way::Via(*relay)
                }
            };
            Some(Path::new(cx, config, role, way))
        });
        Some(Paths::new(paths.next()?, paths.next()))
    }

    pub fn links(&self) -> impl Iterator<Item = (DriverId, &LinkConfig)> {
        self.link_order.iter().filter_map(|driver| Some((*driver, &self.links.get(driver)?.config)))
    }

    pub fn find(&self, name: &Name) -> Option<NodeId> {
        self.peers.values().find(|peer| peer.clock.name == *name).map(|peer| peer.clock.id)
    }

    pub fn reach(&self, cx: &Context, id: NodeId) -> Reach {
        let Some(peer) = self.peers.get(&id) else { return Reach::default() };
        let path = peer.paths.active();
        let link = path.hop().and_then(|hop| self.links.get(&hop.link));
        let has_pushes = peer.has(Feature::Pushes) && cx.has(Safeguard::Pushes);
        Reach {
            reports: if has_pushes { Reports::Pushed } else { Reports::Pulled },
            medium: if link.is_none_or(Link::is_radio) { Medium::Shared } else { Medium::Own },
            round_trip: path.round_trip().unwrap_or_default(),
        }
    }

    /// `None` if there is no such peer.
    pub fn endpoint(&mut self, id: NodeId) -> Option<impl Endpoint> {
        self.peers.contains_key(&id).then_some(PeerEndpoint { net: self, id })
    }

    /// Acts on a peer, and has it advanced afterwards.
    pub fn with_peer<T>(
        &mut self,
        cx: &mut Context,
        id: NodeId,
        act: impl FnOnce(&mut Peer, &mut Outbound) -> T,
    ) -> Option<T> {
        let peer = self.peers.get_mut(&id)?;
        cx.timers.wake(Part::Peer(id));
        Some(act(peer, &mut Outbound { cx, us: self.us, links: &mut self.links, actions: &mut self.actions }))
    }

    fn with_each_peer(&mut self, cx: &mut Context, mut act: impl FnMut(&mut Peer, &mut Outbound)) {
        for id in self.peer_order.clone() {
            self.with_peer(cx, id, &mut act);
        }
    }

    fn outbound<'a>(&'a mut self, cx: &'a mut Context) -> Outbound<'a> {
        Outbound { cx, us: self.us, links: &mut self.links, actions: &mut self.actions }
    }

    pub fn input(&mut self, cx: &mut Context, driver: DriverId, input: DriverInput) {
        let Some(link) = self.links.get_mut(&driver) else { return };
        match input {
            DriverInput::Opened | DriverInput::Closed => {
                link.set_health(cx.now, if input == DriverInput::Opened { Health::Up } else { Health::Down });
                cx.timers.wake(Part::Link(driver));
                self.with_each_peer(cx, |peer, out| {
                    let on_link = peer.paths.iter_mut().filter(|path| path.hop().is_some_and(|hop| hop.link == driver));
                    on_link.for_each(|path| path.hurry(out.cx.now));
                });
            }
            DriverInput::Packet(source, packet) => self.receive(cx, driver, Some(source), &packet),
            DriverInput::LastHeard(id, flow) if link.reaches(flow.remote) => {
                self.with_peer(cx, id, |peer, out| peer.restore_address(out.cx.now, driver, flow));
            }
            DriverInput::Bytes(bytes) => {
                cx.timers.wake(Part::Link(driver));
                let packets = link.radio_mut().map(|radio| radio.hear(cx, &bytes)).unwrap_or_default();
                packets.into_iter().for_each(|packet| self.receive(cx, driver, None, &packet));
            }
            DriverInput::Unsent => link.report_drop(cx, PacketDrop::Unsent, self.us),
            DriverInput::Break | DriverInput::Datagram(..) | DriverInput::LastHeard(..) => {}
            DriverInput::Stream(..) | DriverInput::Connected(_) | DriverInput::HungUp(_) | DriverInput::Room(..) => {}
        }
    }

    pub fn resolved(&mut self, cx: &mut Context, host: &Host, addresses: &[SocketAddr]) {
        for peer in self.peers.values_mut() {
            for path in peer.paths.iter_mut() {
                let Some(hop) = path.hop_mut() else { continue };
                let link = self.links.get(&hop.link);
                let reachable =
                    addresses.iter().copied().filter(|&address| link.is_some_and(|link| link.reaches(address)));
                if hop.address.note_resolved(host, reachable) {
                    path.hurry(cx.now);
                    cx.timers.wake(Part::Peer(peer.clock.id));
                }
            }
        }
    }

    pub fn manage(&mut self, cx: &mut Context, input: ManagementInput) {
        match input {
            ManagementInput::Ask(ticket, name, request) => {
                let Some(id) = self.find(&name) else {
                    return management::finish(cx, ticket, Err(ManagementFailure::NoSuchPeer));
                };
                self.with_peer(cx, id, |peer, out| peer.management.ask(out, id, ticket, request));
            }
            ManagementInput::Withdraw(ticket, name) => {
                if let Some(id) = self.find(&name) {
                    self.with_peer(cx, id, |peer, _| peer.management.withdraw(ticket));
                }
            }
            ManagementInput::Announce(digest) => {
                self.with_each_peer(cx, |peer, _| peer.management.announcement.announce(digest));
            }
            ManagementInput::Respond(received, response) => {
                self.with_peer(cx, received.from, |peer, out| {
                    if let Some(packet) = peer.management.respond(received, &response) {
                        peer.paths.active_mut().send(out, &peer.clock, Message::Management(packet));
                    }
                });
            }
        }
    }

    pub fn shut_down(&mut self, cx: &mut Context) {
        self.with_each_peer(cx, Peer::say_goodbye);
    }

    pub fn advance_peer(&mut self, cx: &mut Context, id: NodeId) {
        let Some(peer) = self.peers.get(&id) else { return };
        let least = [0, 1].map(|at| self.least_keepalive(peer, peer.paths.iter().nth(at)?));
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.paths.iter_mut().zip(least).for_each(|(path, least)| path.least_keepalive = least.unwrap_or_default());
        let out = &mut Outbound { cx, us: self.us, links: &mut self.links, actions: &mut self.actions };
        peer.advance(out, self.reports);
    }

    /// The shortest `keepalive` that the known duty cycles on `path` leave room for.
    fn least_keepalive(&self, peer: &Peer, path: &Path) -> Option<Duration> {
        match &path.way {
            Way::Direct(hop) => {
                let radio = self.links.get(&hop.link)?.radio()?;
                Some(radio.least_keepalive().max(peer.least_keepalive()))
            }
            Way::Via(relay) => {
                let relay = self.peers.get(relay)?;
                Some(relay.least_keepalive().max(relay.paths.active().least_keepalive))
            }
        }
    }

    pub fn advance_link(&mut self, cx: &mut Context, driver: DriverId) {
        if let Some(link) = self.links.get_mut(&driver) {
            link.advance(cx, &mut self.actions, |neighbour, transmit, epoch| {
                let mut hops = self.peers.get_mut(&neighbour)?.paths.iter_mut().filter_map(Path::hop_mut);
                hops.find(|hop| hop.link == driver)?.seal(transmit, epoch)
            });
        }
    }

    /// Runs one action, if there is any. `report` describes this node.
    pub fn run_action(&mut self, cx: &mut Context, report: impl FnOnce(&Context) -> HealthReport) -> bool {
        match self.actions.pop_front() {
            None => return false,
            Some(Action::Hand(relay, transmit)) => {
                let handling = transmit.handling;
                // The packet is not reported as dropped: its sender tries again, and only the request's outcome is
                // counted.
                if self.hand(cx, relay, transmit).is_err() {
                    self.actions.push_back(Action::Left(None, handling));
                }
            }
            Some(Action::Left(neighbour, Handling { tag, path, .. })) => {
                if let Some(role) = path {
                    self.with_peer(cx, tag.to, |peer, out| peer.note_departure(out, role, tag.subject));
                }
                if let Some(neighbour) = neighbour.filter(|&neighbour| (tag.from, tag.to) != (self.us, neighbour)) {
                    self.with_peer(cx, neighbour, Peer::expect_onward);
                }
            }
            Some(Action::Reached(relay)) => {
                for id in self.behind.get(&relay).cloned().unwrap_or_default() {
                    self.with_peer(cx, id, |peer, out| {
                        let behind = peer.paths.iter_mut().filter(|path| path.relay() == Some(relay));
                        behind.for_each(|path| path.hurry(out.cx.now));
                    });
                }
            }
            Some(Action::Report(id, role)) => {
                let report = report(cx);
                self.with_peer(cx, id, |peer, out| {
                    let loss = peer.paths.get(role).hop().map_or(0.0, Hop::loss);
                    let report = HealthReport { loss_percent: (100.0 * loss).round() as u8, ..report };
                    peer.send(out, role, Message::Signal(Signal::Health(report)));
                });
            }
        }
        true
    }

    pub fn link_states(&self, now: Instant) -> Vec<LinkSnapshot> {
        self.link_order.iter().filter_map(|driver| self.links.get(driver)).map(|link| link.state(now)).collect()
    }

    pub fn peer_count(&self) -> usize {
        self.peer_order.len()
    }

    pub fn peer_states(&self, now: Instant, places: Range<usize>) -> impl Iterator<Item = PeerSnapshot> {
        let state = move |peer: &Peer| {
            let mut radios = peer.paths.iter().filter_map(|path| self.links.get(&path.hop()?.link)?.radio());
            let state =
                PeerSnapshot { signal: radios.find_map(|radio| radio.signal(peer.clock.id)), ..peer.state(now) };
            match peer.paths.active().relay().and_then(|id| self.peers.get(&id)) {
                Some(relay) => PeerSnapshot { loss: relay.state(now).loss, ..state },
                None => state,
            }
        };
        self.peer_order.get(places).into_iter().flatten().filter_map(|id| self.peers.get(id)).map(state)
    }
}

/// One peer, with the links that it needs in order to act.
struct PeerEndpoint<'a> {
    net: &'a mut Net,
    id: NodeId,
}

impl Endpoint for PeerEndpoint<'_> {
    fn serve(&mut self, cx: &mut Context, call: Call) {
        self.net.with_peer(cx, self.id, |peer, out| peer.serve(out.cx, call));
    }

    fn cancel(&mut self, cx: &mut Context, call: CallId) {
        self.net.with_peer(cx, self.id, |peer, out| peer.cancel(out, call));
    }

    fn conclude(&mut self, cx: &mut Context, conclusion: Conclusion) {
        self.net.with_peer(cx, self.id, |peer, out| peer.conclude(out, conclusion.call, conclusion.outcome));
    }
}
