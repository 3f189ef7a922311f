//! The caches of this node's ports, one subscription for each port and site.

mod cached_port;
mod list;
mod order;
mod pace;
mod read;
mod rhythm;
mod scans;
mod station;
mod subscription;
mod writes;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

pub use cached_port::CachedPort;
use foldhash::HashMap;
use list::{Counts, Sighting};
use read::Through;
use station::Terms;
use subscription::Subscription;
use writes::{Target, Writes};

use crate::engine::call::{Call, CallId, Conclusion, EarlierReply, EndpointId, Master, Step};
use crate::engine::context::Context;
use crate::engine::event::{CacheMiss, Event, PortEvent, StationId};
use crate::engine::interface::DriverId;
use crate::engine::lanes::LaneOwner;
use crate::engine::net::reach::{Medium, Reach};
use crate::engine::safeguard::Safeguard;
use crate::engine::snapshot::CacheSnapshot;
use crate::engine::timers::Part;
use crate::protocol::{Content, Request};
use crate::wire::cache::{News, Push};
use crate::wire::link::{Class, Failure, Lane, Outcome};
use crate::wire::{Address, BusId, NodeId};

/// A site's bus is taken to run at 9600 baud, with this many bytes of framing and delay in each exchange.
const BYTE_TIME: Duration = Duration::from_millis(1);
const FRAMING: usize = 16;
/// A read waits for a new pass of its station only if that pass takes no longer than this.
const SHORT_PASS: Duration = Duration::from_millis(150);

/// A port with `cache`, and a site that its masters read.
type Key = (DriverId, NodeId);

#[derive(Default)]
pub struct Centre {
    ports: BTreeMap<DriverId, CachedPort>,
    subscriptions: HashMap<Key, Subscription>,
    counts: Counts,
    writes: Writes,
    /// By spool or converter, the stations for which a write waits there.
    waiting_writes: BTreeMap<DriverId, Vec<(BusId, Address)>>,
    /// The reads that wait for a pull, oldest first. The pull brings all of a station's values in one round trip.
    held: BTreeMap<Key, VecDeque<HeldRead>>,
    through: BTreeMap<(CallId, NodeId), OpenRead>,
}

struct HeldRead {
    call: Call,
    read: Request,
    until: Instant,
}

/// A read that is going through.
struct OpenRead {
    read: Request,
    master: Master,
    asked: Instant,
}

/// What masters do.
impl Centre {
    pub fn answers_for(&self, port: DriverId) -> bool {
        self.ports.contains_key(&port)
    }

    /// Answers `call`, which is a read for one peer alone, or holds it, or hands it on.
    pub fn read(&mut self, cx: &mut Context, key: Key, call: Call, read: Request) {
        let (now, Some((port, address))) = (cx.now, self.ports.get_mut(&key.0).zip(read.to.station())) else { return };
        let (name, master, all) = (port.name.clone(), call.master, self.counts);
        let follows_another_station = port.masters.note_read(now, master, address, port.rare());
        let content = call.bus.family().polled().map_or(Content::Other, |polled| polled.content(&read));
        let span = match &content {
            Content::Values(span) if port.config.leaves_out(address, span) => Err(CacheMiss::Excluded),
            Content::Values(span) => Ok(span.clone()),
            Content::Clock | Content::Other => Err(CacheMiss::Uncacheable),
        };
        let station = StationId { family: call.bus.family(), address };
        // The time of day says nothing about any value, so its answer is of no interest.
        if content == Content::Clock {
            cx.events
                .push_back(Event::Port(name, PortEvent::CacheRead { station, result: Err(CacheMiss::Uncacheable) }));
            return self.hand_on(cx, call, vec![EndpointId::Peer(key.1)], None);
        }
        self.subscriptions.entry(key).or_insert_with(|| Subscription::new(now, key.1));
        cx.timers.wake(Part::Subscription(key.0, key.1));
        let noted = self.with(key, |subscription, port| {
            let spared = port.masters.spared(master, subscription.reach.medium);
            let sighting = Sighting { address, request: &read, span: span.clone().ok(), spared, asked: call.heard };
            let noted = span.and(subscription.list.note_read(now, sighting, all, port.rare()));
            let scans = &mut subscription.list.stations.entry(address).or_default().scans;
            scans.note_read(now, master, &read.payload, follows_another_station);
            subscription.last_read = subscription.last_read.max(call.heard);
            noted
        });
        let is_ahead = |held: &HeldRead| held.call.master == master && held.read.to == read.to;
        let result = match noted.unwrap_or(Err(CacheMiss::NotWatched)) {
            Ok(()) if self.held.get(&key).is_some_and(|held| held.iter().any(is_ahead)) => Err(CacheMiss::Behind),
            noted => noted.and_then(|()| self.answer(cx, key, &call, &read)),
        };
        cx.events.push_back(Event::Port(name, PortEvent::CacheRead { station, result }));
        match result {
            Ok(_) => {}
            Err(CacheMiss::Written | CacheMiss::Behind | CacheMiss::Stale) => self.hold(cx, key, call, read),
            Err(_) => self.hand_on(cx, call, vec![EndpointId::Peer(key.1)], Some(read)),
        }
    }

    /// Finishes `call` with an answer that meets the terms, and returns its age.
    fn answer(&mut self, cx: &mut Context, key: Key, call: &Call, read: &Request) -> Result<Duration, CacheMiss> {
        // A master that asks one thing at a time has given up its earlier reads.
        if call.class != Class::Poll && self.follows_open_read(call, read) {
            return Err(CacheMiss::Behind);
        }
        let (now, address) = (cx.now, read.to.station().ok_or(CacheMiss::NotWatched)?);
        let barrier = self.barrier(now, key, address);
        let (subscription, port) =
            self.subscriptions.get_mut(&key).zip(self.ports.get_mut(&key.0)).ok_or(CacheMiss::NotWatched)?;
        let station = subscription.list.stations.get_mut(&address).ok_or(CacheMiss::NotWatched)?;
        let size = station.reads.get(&read.payload).map_or(0, |known| known.size);
        let (send_by, round_trip) = (now + port.reply_delay, subscription.reach.round_trip);
        let terms = Terms {
            master: call.master,
            confirmed_since: (send_by + port.reply_time(size)).checked_sub(port.config.age),
            through_since: now.checked_sub(port.config.interval + 2 * round_trip),
            barrier,
            disabled: cx.disabled,
        };
        let (reply, confirmed) = station.serve(now, &read.payload, &terms)?;
        port.masters.spare(call.master, round_trip + bus_time(size));
        let (outcome, earlier) = (Outcome::Answered(reply), Some(EarlierReply { peer: key.1, send_by }));
        cx.steps.push(Step::Finish(Conclusion { call: call.id, by: EndpointId::Cache, outcome, earlier }));
        Ok(now - confirmed)
    }

    /// Whether an earlier read of the station by the same master is still under way. That read may be of a ready flag,
    /// and no older data may follow such a flag.
    fn follows_open_read(&self, call: &Call, read: &Request) -> bool {
        let earlier = self.through.range((CallId { serial: 0, ..call.id }, NodeId(0))..(call.id, NodeId(0)));
        earlier.into_iter().any(|(_, open)| open.master == call.master && open.read.to == read.to)
    }

    /// The moment from which readings of `station` are certain to follow every write. No earlier one may be served.
    fn barrier(&self, now: Instant, (driver, peer): Key, station: Address) -> Option<Instant> {
        let port = self.ports.get(&driver)?;
        let has_waiting_write = self.waiting_writes.values().any(|stations| stations.contains(&(port.bus, station)));
        if has_waiting_write { Some(now + port.config.age) } else { self.writes.barrier(peer, port.bus, station) }
    }

    /// The answer to `read` is too old, so the site is asked for a new pass. The read waits for that if the pass is
    /// short, or if it would queue behind the pull anyway, but never so long that it could not still go through
    /// afterwards.
    fn hold(&mut self, cx: &mut Context, key: Key, call: Call, read: Request) {
        let (now, address) = (cx.now, read.to.station().unwrap_or(Address(0)));
        let is_unwritten = self.barrier(now, key, address) <= Some(now);
        let until = self.subscriptions.get_mut(&key).filter(|_| is_unwritten).and_then(|subscription| {
            let (is_refreshing, reach) = (subscription.is_refreshing(address), subscription.reach);
            let station = subscription.list.stations.get_mut(&address)?;
            if !is_refreshing {
                station.refresh = Some(now);
            }
            let pass: Duration = station.reads.values().filter(|it| it.watch.is_on()).map(|it| bus_time(it.size)).sum();
            let wait = reach.round_trip * 3 / 2 + 2 * SHORT_PASS;
            let last_start = call.expires.checked_sub(wait)?;
            match reach.medium {
                Medium::Own => (pass <= SHORT_PASS).then_some(last_start.min(now + wait)),
                Medium::Shared => Some(last_start.min(now + 2 * wait)),
            }
        });
        self.held.entry(key).or_default().push_back(HeldRead { call, read, until: until.unwrap_or(now) });
    }

    /// Answers the held reads in their order. If one can wait no longer, all go through, so that none passes another.
    fn advance_held(&mut self, cx: &mut Context, key: Key) {
        let Some(mut held) = self.held.remove(&key) else { return };
        while let Some(age) = held.front().and_then(|first| self.answer(cx, key, &first.call, &first.read).ok()) {
            let name = self.ports.get(&key.0).map(|port| port.name.clone());
            cx.events.extend(name.map(|name| Event::Port(name, PortEvent::CacheCaughtUp { age })));
            held.pop_front();
        }
        let (now, subscription) = (cx.now, self.subscriptions.get(&key));
        let is_coming =
            |held: &HeldRead| subscription.zip(held.read.to.station()).is_some_and(|(it, at)| it.will_refresh(now, at));
        if !held.is_empty() && held.iter().all(|held| is_coming(held) && !cx.wait_until(held.until)) {
            self.held.insert(key, held);
        } else {
            self.release(cx, key, held);
        }
    }

    fn release(&mut self, cx: &mut Context, key: Key, held: VecDeque<HeldRead>) {
        for HeldRead { call, read, .. } in held {
            let station = self.subscriptions.get_mut(&key).zip(read.to.station());
            let station = station.and_then(|(subscription, address)| subscription.list.stations.get_mut(&address));
            if let Some(known) = station.and_then(|station| station.reads.get_mut(&read.payload)) {
                known.misses |= 1;
            }
            self.hand_on(cx, call, vec![EndpointId::Peer(key.1)], Some(read));
        }
    }

    /// Sends `call` on to `legs`, behind the held reads of its master. If it is a `read`, its answer is noted.
    pub fn hand_on(&mut self, cx: &mut Context, call: Call, legs: Vec<EndpointId>, read: Option<Request>) {
        for peer in legs.iter().filter_map(EndpointId::peer) {
            if let EndpointId::Port(driver) = call.id.origin
                && self
                    .held
                    .get(&(driver, peer))
                    .is_some_and(|held| held.iter().any(|it| it.call.master == call.master))
                && let Some(held) = self.held.remove(&(driver, peer))
            {
                self.release(cx, (driver, peer), held);
            }
            let open = read.clone().map(|read| OpenRead { read, master: call.master, asked: cx.now });
            self.through.extend(open.map(|open| ((call.id, peer), open)));
        }
        cx.steps.push(Step::Ask(call, legs));
    }

    /// Nobody waits any more for `call`, which may be a held read.
    pub fn cancel(&mut self, cx: &mut Context, call: CallId) {
        for held in self.held.values_mut() {
            if let Some(at) = held.iter().position(|held| held.call.id == call) {
                held.remove(at);
                cx.finish(call, EndpointId::Cache, Outcome::Failed(Failure::Overtaken));
            }
        }
    }

    pub fn note_waiting_writes(&mut self, port: DriverId, stations: &[(BusId, Address)]) {
        self.waiting_writes.insert(port, stations.to_vec());
        self.waiting_writes.retain(|_, stations| !stations.is_empty());
    }

    pub fn begin_write(&mut self, now: Instant, peer: NodeId, call: &Call) {
        if !self.ports.is_empty() {
            self.writes.begin(now, peer, call);
        }
    }

    /// A device at `peer` has only now finished a write.
    pub fn end_write(&mut self, cx: &mut Context, peer: NodeId, target: Target) {
        if !self.ports.is_empty() {
            self.writes.note_end(cx.now, peer, target);
            self.refresh(cx, peer, target, cx.now);
        }
    }

    /// A master has written to `target`, perhaps by another way, and no call shows which site that is at.
    pub fn note_missed_write(&mut self, cx: &mut Context, target: Target) {
        let has_target = |(_, subscription): &(&Key, &Subscription)| {
            target.1.is_none_or(|station| subscription.list.stations.contains_key(&station))
        };
        let peers: BTreeSet<_> = self.subscriptions.iter().filter(has_target).map(|((_, peer), _)| *peer).collect();
        peers.into_iter().for_each(|peer| self.end_write(cx, peer, target));
    }

    /// `peer` has finished a call that was not the cache's own.
    pub fn finish(&mut self, cx: &mut Context, peer: NodeId, call: CallId, outcome: &Outcome) {
        let now = cx.now;
        if let Some((target, since)) = self.writes.finish(now, peer, call, outcome) {
            return self.refresh(cx, peer, target, since);
        }
        let (Some(OpenRead { read, master, asked }), EndpointId::Port(driver)) =
            (self.through.remove(&(call, peer)), call.origin)
        else {
            return;
        };
        self.with((driver, peer), |subscription, port| {
            let station = subscription.list.stations.get_mut(&read.to.station()?)?;
            let polled = port.bus.family().polled()?;
            match outcome {
                Outcome::Answered(reply) if port.bus.family().rules().is_unreached(reply) => station.note_silence(now),
                Outcome::Answered(reply) => {
                    let is_value = polled.fit(&read, reply).fits() && polled.holds_values(&read, reply);
                    let through = Through { reply: reply.clone(), asked, answered: now };
                    station.note_through(master, &read.payload, through, is_value);
                }
                Outcome::Failed(Failure::Silent | Failure::PortDown | Failure::NoRoute) => station.note_silence(now),
                Outcome::Delivered | Outcome::Failed(_) => {}
            }
            Some(())
        });
        cx.timers.wake(Part::Subscription(driver, peer));
    }

    /// Has the site read `target` again, in a pass that begins no earlier than `since`.
    fn refresh(&mut self, cx: &mut Context, peer: NodeId, (bus, address): Target, since: Instant) {
        for (&driver, _) in self.ports.iter().filter(|(_, port)| port.bus == bus) {
            let Some(subscription) = self.subscriptions.get_mut(&(driver, peer)) else { continue };
            let addresses = address.map_or(Address(0)..=Address(u16::MAX), |address| address..=address);
            for (_, station) in subscription.list.stations.range_mut(addresses) {
                station.refresh = station.pass.map(|_| since).or(station.refresh);
            }
            cx.timers.wake(Part::Subscription(driver, peer));
        }
    }
}

/// What sites do.
impl Centre {
    pub fn conclude(&mut self, cx: &mut Context, peer: NodeId, call: CallId, outcome: &Outcome) {
        self.with_each(cx, peer, |cx, subscription, port| {
            if subscription.awaits(call) {
                subscription.conclude(cx, port, outcome);
            }
        });
    }

    pub fn hear_notice(&mut self, cx: &mut Context, peer: NodeId, on: Lane, news: News) {
        self.with_each(cx, peer, |cx, subscription, port| {
            if LaneOwner::Pulls(port.slot).lane() == on && cx.has(Safeguard::DeadIsSilent) {
                subscription.hear_notice(news);
            }
        });
    }

    pub fn hear_push(&mut self, cx: &mut Context, peer: NodeId, push: &Push) {
        self.with_each(cx, peer, |cx, subscription, port| {
            if subscription.knows(push.after) && cx.has(Safeguard::Fresh) {
                subscription.hear_push(cx.now, port, push.clone());
            }
        });
    }

    pub fn peer_restarted(&mut self, cx: &mut Context, peer: NodeId) {
        self.with_each(cx, peer, |cx, subscription, _| subscription.close(cx, cx.now));
    }

    pub fn advance(&mut self, cx: &mut Context, key: Key, reach: Reach) {
        self.with(key, |subscription, port| {
            subscription.reach = reach;
            subscription.advance(cx, port);
        });
        self.advance_held(cx, key);
        if self.subscriptions.get(&key).is_some_and(Subscription::is_empty) {
            self.subscriptions.remove(&key);
        }
    }
}

/// Bookkeeping.
impl Centre {
    /// A port whose cache has the same settings keeps it.
    pub fn reconfigure(
        &mut self,
        cx: &mut Context,
        ports: impl Iterator<Item = (DriverId, CachedPort)>,
        gone: &[NodeId],
    ) {
        let mut old = std::mem::replace(&mut self.ports, ports.collect());
        for (driver, port) in &mut self.ports {
            if old.get(driver).is_some_and(|before| before.config == port.config) {
                port.masters = old.remove(driver).map(|before| before.masters).unwrap_or_default();
            }
        }
        let is_gone = |(driver, peer): &Key| old.contains_key(driver) || gone.contains(peer);
        let ended: BTreeMap<_, _> = self.subscriptions.extract_if(|key, _| is_gone(key)).collect();
        for ((driver, peer), mut subscription) in ended {
            match old.get(&driver).filter(|_| !gone.contains(&peer)) {
                Some(port) => subscription.cancel(cx, port),
                None => subscription.close(cx, cx.now),
            }
            cx.timers.wake(Part::Subscription(driver, peer));
        }
        gone.iter().for_each(|&peer| self.writes.forget(peer));
        self.counts = Counts::default();
        for subscription in self.subscriptions.values() {
            self.counts.watched += subscription.list.counts.watched;
            self.counts.known += subscription.list.counts.known;
        }
    }

    pub fn snapshot(&self, now: Instant, driver: DriverId) -> Option<CacheSnapshot> {
        let age = self.ports.get(&driver)?.config.age;
        let lists = || self.subscriptions.iter().filter(|((port, _), _)| *port == driver).map(|(_, it)| &it.list);
        let passes = lists().flat_map(|list| list.stations.values()).filter_map(|station| station.pass);
        let ages = passes.map(|pass| now.saturating_duration_since(pass.began)).filter(|oldest| *oldest <= age);
        let oldest = ages.max().unwrap_or(Duration::ZERO);
        Some(CacheSnapshot { watched: lists().map(|list| list.counts.watched).sum(), oldest })
    }

    /// Acts on a subscription, and keeps the counts over all of them right.
    fn with<T>(&mut self, key: Key, act: impl FnOnce(&mut Subscription, &CachedPort) -> T) -> Option<T> {
        let (subscription, port) = self.subscriptions.get_mut(&key).zip(self.ports.get(&key.0))?;
        let before = subscription.list.counts;
        let result = act(subscription, port);
        self.counts.watched = self.counts.watched + subscription.list.counts.watched - before.watched;
        self.counts.known = self.counts.known + subscription.list.counts.known - before.known;
        Some(result)
    }

    /// Acts on each port's subscription at `peer`, and has it advanced afterwards. The counts must stay as they are.
    fn with_each(
        &mut self,
        cx: &mut Context,
        peer: NodeId,
        act: impl Fn(&mut Context, &mut Subscription, &CachedPort),
    ) {
        for (&driver, port) in &self.ports {
            if let Some(subscription) = self.subscriptions.get_mut(&(driver, peer)) {
                act(cx, subscription, port);
                cx.timers.wake(Part::Subscription(driver, peer));
            }
        }
    }
}

/// How long a read and its reply of `size` bytes take on a site's bus.
fn bus_time(size: usize) -> Duration {
    BYTE_TIME * (size + FRAMING) as u32
}
