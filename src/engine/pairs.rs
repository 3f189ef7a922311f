//! The pairs of centres among this node's peers: which of the two a call goes to, and which is served where a bus
//! can have only one master.
//!
//! Both centres are live, and neither knows what the other does. So each site decides by itself.

use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::call::{Call, EndpointId};
use super::snapshot::Health;
use crate::config::{Config, Role};
use crate::protocol::{Request, Shape};
use crate::wire::{Address, BusId, NodeId};

/// After a start or an outage, the standby may merely have been the first to finish its handshake. The primary gets
/// this long to follow.
const PRIMARY_FOLLOWS_WITHIN: Duration = Duration::from_secs(2);
/// The place that was used longest ago makes room.
const MAX_PLACES: usize = 4096;

#[derive(Default)]
pub struct Pairs {
    /// This node's own role, if it is one of two centres.
    pub role: Role,
    /// By the id of either centre.
    pairs: HashMap<NodeId, Pair>,
    /// Since when each peer has been up. Peers that are in no pair are listed too, as a reload can give them a standby.
    up_since: HashMap<NodeId, Instant>,
    served: HashMap<(Pair, BusId, Place), Served>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Pair {
    primary: NodeId,
    standby: NodeId,
}

/// A part of a bus that can have only one master. A missing address is that of a broadcast.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Place {
    WholeBus,
    Station(Option<Address>),
    /// The two ends of a frame in either direction, the lower one first.
    Ends(Option<Address>, Option<Address>),
}

#[derive(Clone, Copy)]
struct Served {
    centre: NodeId,
    /// When its last request there dies.
    until: Instant,
}

impl Place {
    fn of(bus: BusId, request: &Request) -> Option<Self> {
        let (from, to) = (request.from, request.to.station());
        match bus.family().rules().shape() {
            Shape::Polled(polled) => polled.has_one_master().then_some(Self::Station(to)),
            Shape::Posted(posted) if posted.tells_clients_apart() => Some(Self::Ends(from.min(to), from.max(to))),
            Shape::Posted(_) => Some(Self::WholeBus),
        }
    }
}

impl Pairs {
    pub fn reconfigure(&mut self, config: &Config) {
        let pairs = config.peers.iter().filter_map(|peer| Some(Pair { primary: peer.standby_for?, standby: peer.id }));
        let pairs = pairs.filter(|pair| pair.primary != config.id);
        self.pairs = pairs.flat_map(|pair| [(pair.primary, pair), (pair.standby, pair)]).collect();
        self.role = config.role;
        let peers: HashSet<_> = config.peers.iter().map(|peer| peer.id).collect();
        self.up_since.retain(|peer, _| peers.contains(peer));
        self.served.retain(|(pair, ..), _| self.pairs.get(&pair.primary) == Some(pair));
    }

    /// The health of `peer` has changed.
    pub fn note_health(&mut self, now: Instant, peer: NodeId, health: Health) {
        match health {
            Health::Up => self.up_since.insert(peer, now),
            Health::Down => self.up_since.remove(&peer),
        };
    }

    /// Whether `endpoint` is one of a pair.
    pub fn has(&self, endpoint: EndpointId) -> bool {
        self.pair_of(endpoint).is_some()
    }

    /// The primary if `endpoint` is a standby, and else `endpoint` itself.
    pub fn primary_of(&self, endpoint: EndpointId) -> EndpointId {
        self.pair_of(endpoint).map_or(endpoint, |pair| EndpointId::Peer(pair.primary))
    }

    /// Whether the two are the same endpoint, or the centres of one pair.
    pub fn are_as_one(&self, a: EndpointId, b: EndpointId) -> bool {
        self.primary_of(a) == self.primary_of(b)
    }

    /// Whether `peer` is one of a pair whose other centre is up.
    pub fn has_partner_up(&self, peer: NodeId) -> bool {
        self.pairs
            .get(&peer)
            .is_some_and(|pair| self.is_up(if peer == pair.primary { pair.standby } else { pair.primary }))
    }

    /// Replaces each primary among `endpoints` by the centre of its pair that `request` is to go to.
    pub fn choose(
        &self,
        now: Instant,
        mut endpoints: Vec<EndpointId>,
        bus: BusId,
        request: &Request,
    ) -> Vec<EndpointId> {
        for endpoint in &mut endpoints {
            let Some(pair) = self.pair_of(*endpoint) else { continue };
            let served = Place::of(bus, request).and_then(|place| self.served.get(&(pair, bus, place)));
            let served = served.map(|served| served.centre).filter(|&centre| self.is_up(centre));
            *endpoint = EndpointId::Peer(served.unwrap_or_else(|| self.on_duty(now, pair)));
        }
        endpoints
    }

    /// Returns whether `call` may go on. If it is from one of a pair and for a place that can have only one master,
    /// that centre is served there from now on.
    pub fn admit(&mut self, now: Instant, call: &Call) -> bool {
        let Some((centre, pair)) = call.id.origin.peer().zip(self.pair_of(call.id.origin)) else { return true };
        let Some(place) = call.request().and_then(|request| Place::of(call.bus, &request)) else { return true };
        let key = (pair, call.bus, place);
        let before = self.served.get(&key).copied();
        if before.is_some_and(|other| other.centre != centre && self.is_up(other.centre) && now < other.until) {
            return false;
        }
        let own = before.filter(|before| before.centre == centre);
        self.served.insert(key, Served { centre, until: own.map_or(call.expires, |own| own.until.max(call.expires)) });
        if self.served.len() > MAX_PLACES
            && let Some((_, oldest)) = self.served.iter().map(|(key, served)| (served.until, *key)).min()
        {
            self.served.remove(&oldest);
        }
        true
    }

    /// The centre that gets what this node sends of its own accord. While both are down, calls wait for the primary.
    fn on_duty(&self, now: Instant, Pair { primary, standby }: Pair) -> NodeId {
        let is_standby_ready = self.up_since.get(&standby).is_some_and(|&since| now >= since + PRIMARY_FOLLOWS_WITHIN);
        if is_standby_ready && !self.is_up(primary) { standby } else { primary }
    }

    fn pair_of(&self, endpoint: EndpointId) -> Option<Pair> {
        self.pairs.get(&endpoint.peer()?).copied()
    }

    fn is_up(&self, peer: NodeId) -> bool {
        self.up_since.contains_key(&peer)
    }
}
