//! One way to a peer, direct or through a relay. [`liveness`] finds out whether it works, and
//! [`timing`] how long it takes.

mod liveness;
mod probation;
mod timing;

use std::time::{Duration, Instant};

use probation::Probation;

use super::action::Action;
use super::clock::PeerClock;
use super::estimate::Estimate;
use super::handling::{Handling, Subject};
use super::hop::Hop;
use super::link::Link;
use super::outbound::Outbound;
use super::transmit::Transmit;
use crate::config::PathConfig;
use crate::engine::context::Context;
use crate::engine::event::{PacketContent, PathRole};
use crate::engine::recent::Recent;
use crate::wire::NodeId;
use crate::wire::link::{Kind, Message, Relayed};

const SECOND: Duration = Duration::from_secs(1);
const HANDSHAKE_LEN: usize = 64;
const MAX_RELAYS: u8 = 8;

pub struct Path {
    pub config: PathConfig,
    pub role: PathRole,
    pub way: Way,
    /// The shortest `keepalive` that the duty cycles on this path leave room for.
    pub least_keepalive: Duration,
    liveness: Liveness,
    /// When the answer to the oldest unanswered question was due.
    overdue: Option<Instant>,
    /// When that question was asked.
    waiting_since: Instant,
    /// On a shared path: when the answer is due whose absence takes the path down.
    final_deadline: Option<Instant>,
    /// When the latest question left.
    asked: Instant,
    heard: Instant,
    probation: Option<Probation>,
    /// The round trip without the part that depends on the lengths of the packets.
    delay: Estimate,
    round_trip: Estimate,
    /// The clock reading in each ping, and when it left.
    pings: Recent<(u64, Instant), 8>,
    /// The last packet that was sent only to find out whether the path works.
    probe: Option<Subject>,
    initiated: Option<Instant>,
    initiation_pause: Duration,
    /// Between 0 and 1, drawn anew at each ping and initiation, so that nodes do not fall into step.
    jitter_draw: f32,
}

pub enum Way {
    Direct(Box<Hop>),
    Via(NodeId),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Liveness {
    Up,
    Suspect,
    Down { since: Instant },
}

/// Whether requests wait that this path should be carrying.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Demand {
    #[default]
    Idle,
    Waiting,
}

/// How fit a path is for requests; higher is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fitness {
    Suspect,
    OnProbation,
    Trusted,
}

impl Path {
    pub fn new(cx: &mut Context, config: &PathConfig, role: PathRole, way: Way) -> Self {
        Self {
            config: config.clone(),
            role,
            way,
            least_keepalive: Duration::ZERO,
            liveness: Liveness::Down { since: cx.now },
            overdue: None,
            waiting_since: cx.now,
            final_deadline: None,
            asked: cx.now,
            heard: cx.now,
            probation: None,
            delay: Estimate::Unknown,
            round_trip: Estimate::Unknown,
            pings: Recent::default(),
            probe: None,
            initiated: None,
            initiation_pause: SECOND,
            jitter_draw: cx.random.f32(),
        }
    }

    /// Whether this path, just read from a config, goes the same way as `old`.
    pub fn continues(&self, old: &Self) -> bool {
        match (&self.config, &old.config) {
            (PathConfig::Direct(new), PathConfig::Direct(old)) => new.link == old.link,
            _ => self.relay() == old.relay(),
        }
    }

    /// Takes over the state of `old`. If the key has changed, only the neighbour's last address is kept, and if the
    /// configured address has changed, nothing is.
    pub fn inherit(&mut self, old: &mut Self) {
        if let (PathConfig::Direct(new), PathConfig::Direct(before)) = (&self.config, &old.config)
            && (&new.security, &new.address) != (&before.security, &before.address)
        {
            let flow = old.hop().and_then(|hop| hop.address.flow).filter(|_| new.address == before.address);
            if let Some(hop) = self.hop_mut() {
                hop.address.flow = flow;
            }
            return;
        }
        let (config, role, link) = (self.config.clone(), self.role, self.hop().map(|hop| hop.link));
        std::mem::swap(self, old);
        (self.config, self.role) = (config, role);
        if let Some((hop, link)) = self.hop_mut().zip(link) {
            hop.link = link;
        }
    }

    pub fn hop(&self) -> Option<&Hop> {
        match &self.way {
            Way::Direct(hop) => Some(hop),
            Way::Via(_) => None,
        }
    }

    pub fn hop_mut(&mut self) -> Option<&mut Hop> {
        match &mut self.way {
            Way::Direct(hop) => Some(hop),
            Way::Via(_) => None,
        }
    }

    pub fn relay(&self) -> Option<NodeId> {
        match self.way {
            Way::Direct(_) => None,
            Way::Via(relay) => Some(relay),
        }
    }

    /// How fit the path is for requests; `None` while it is down.
    pub fn fitness(&self) -> Option<Fitness> {
        match (self.liveness, self.probation) {
            (Liveness::Up, None) => Some(Fitness::Trusted),
            (Liveness::Up, _) => Some(Fitness::OnProbation),
            (Liveness::Suspect, _) => Some(Fitness::Suspect),
            (Liveness::Down { .. }, _) => None,
        }
    }

    /// Whether the path is neither suspect nor down.
    pub fn is_answering(&self) -> bool {
        self.liveness == Liveness::Up
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.get().map(|spread| spread.mean)
    }

    /// Whether the path may include a radio, where senders collide and packets wait their turn.
    pub fn is_shared(&self, out: &Outbound) -> bool {
        self.link(out).is_none_or(Link::is_radio)
    }

    pub fn is_from_hub(&self, out: &Outbound) -> bool {
        self.link(out).is_some_and(Link::is_hub)
    }

    pub fn is_radio(&self, out: &Outbound) -> bool {
        self.link(out).is_some_and(Link::is_radio)
    }

    fn link<'a>(&self, out: &'a Outbound) -> Option<&'a Link> {
        out.links.get(&self.hop()?.link)
    }

    pub fn send(&mut self, out: &mut Outbound, peer: &PeerClock, message: Message) {
        self.send_with(out, peer, Handling::of(&message, out.us, peer.id), message);
    }

    /// Sends a message. If it expects an answer, the peer that owns this path is told when it has
    /// [left](Action::Left).
    pub fn send_with(&mut self, out: &mut Outbound, peer: &PeerClock, handling: Handling, message: Message) {
        let (plain, handling) = (message.emit(), Handling { path: Some(self.role), ..handling });
        let content = PacketContent::Message { peer: peer.name.clone(), message };
        match &mut self.way {
            Way::Direct(hop) => {
                if hop.send(out, Transmit { kind: Kind::Direct, plain, content, handling }).is_none() {
                    out.actions.push_back(Action::Left(None, handling));
                }
            }
            Way::Via(relay) => {
                let pairing = peer.pairing().unwrap_or_default();
                let plain = Relayed { from: out.us, to: peer.id, relays_left: MAX_RELAYS, pairing }.emit(&plain);
                out.actions.push_back(Action::Hand(*relay, Transmit { kind: Kind::Relayed, plain, content, handling }));
            }
        }
    }
}
