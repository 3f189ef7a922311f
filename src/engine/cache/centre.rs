//! The caches of this node's ports, one subscription for each port and site.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::cached_port::CachedPort;
use super::list::{Counts, Sighting};
use super::read::Through;
use super::station::Terms;
use super::subscription::Subscription;
use super::writes::{Target, Writes};
use crate::engine::call::{Call, CallId, Conclusion, EarlierReply, EndpointId, Master, Step};
use crate::engine::context::Context;
use crate::engine::event::{CacheMiss, Event, PortEvent, StationId};
use crate::engine::interface::DriverId;
use crate::engine::lanes::LaneOwner;
use crate::engine::safeguard::Safeguard;
use crate::engine::snapshot::CacheSnapshot;
use crate::engine::timers::Part;
use crate::protocol::{Content, Request};
use crate::wire::cache::{News, Preview};
use crate::wire::link::{Class, Failure, Lane, Outcome};
use crate::wire::{Address, BusId, NodeId};

#[derive(Default)]
pub struct Centre {
    ports: BTreeMap<DriverId, CachedPort>,
    subscriptions: HashMap<(DriverId, NodeId), Subscription>,
    counts: Counts,
    writes: Writes,
    /// By spool, the stations for which a SLAVE+ write waits on this node.
    spooled: BTreeMap<DriverId, Vec<(BusId, Address)>>,
    through: BTreeMap<(CallId, NodeId), OpenRead>,
}

/// A read that is going through.
struct OpenRead {
    read: Request,
    master: Master,
    asked: Instant,
    /// Why it was not answered here.
    miss: CacheMiss,
    departure: Departure,
}

/// Whether a read has left for the peer. After that the device may answer it, so the cache no longer does.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Departure {
    Waiting,
    Sent,
}

impl OpenRead {
    fn new(now: Instant, call: &Call, read: Request, miss: CacheMiss) -> Self {
        Self { read, master: call.master, asked: now, miss, departure: Departure::Waiting }
    }
}

/// What masters do.
impl Centre {
    pub fn answers_for(&self, port: DriverId) -> bool {
        self.ports.contains_key(&port)
    }

    /// `call` is a read for `peer` alone. Unless it is answered here, it goes through.
    pub fn read(&mut self, cx: &mut Context, peer: NodeId, call: &Call, read: Request) -> Option<Conclusion> {
        let (EndpointId::Port(driver), address) = (call.id.origin, read.to.station()?) else { return None };
        let follows_another_station = self.ports.get_mut(&driver)?.last_station.replace(address) != Some(address);
        let (now, port, all, master) = (cx.now, self.ports.get(&driver)?, self.counts, call.master);
        let content = call.bus.family().polled()?.content(&read);
        let span = match &content {
            Content::Values(span) if port.config.leaves_out(address, span) => Err(CacheMiss::Excluded),
            Content::Values(span) => Ok(span.clone()),
            Content::Clock | Content::Other => Err(CacheMiss::Uncacheable),
        };
        let (name, sending) = (port.name.clone(), port.reply_time(read.answer_len));
        let (terms, send_by) = self.terms(cx, port, (peer, master), &read)?;
        // A master that asks one thing at a time has given up its earlier reads.
        let must_wait = call.class != Class::Poll && self.follows_open_read(call.id, master, &read);
        if content != Content::Clock && !self.subscriptions.contains_key(&(driver, peer)) {
            self.subscriptions.insert((driver, peer), Subscription::new(now, peer));
        }
        let served = self.with(driver, peer, |subscription, port| {
            let sighting = Sighting {
                master,
                address,
                request: &read,
                span: span.clone().ok(),
                follows_another_station,
                asked: call.heard,
            };
            span.and(subscription.list.note_read(now, sighting, all, port.rare()))?;
            if must_wait {
                return Err(CacheMiss::Behind);
            }
            let is_being_refreshed = terms.barrier.is_some_and(|barrier| subscription.is_pulling_since(barrier));
            let station = subscription.list.stations.get_mut(&address).ok_or(CacheMiss::NotWatched)?;
            let served = station.serve(&read.payload, &terms);
            match served {
                Ok(_) => {
                    station.last_active = now + sending;
                    subscription.budget.note_hit();
                }
                Err(CacheMiss::Written) if is_being_refreshed => {}
                Err(CacheMiss::Written | CacheMiss::Behind) if terms.barrier <= Some(now) => {
                    station.refresh = Some(now)
                }
                Err(_) => {}
            }
            let measurement =
                station.reads.get(&read.payload).filter(|read| read.is_measurement()).map(|read| read.period);
            if let (Err(CacheMiss::Behind), Some(period)) = (&served, measurement) {
                subscription.pause(now, period, port);
            }
            served
        });
        let served = served.unwrap_or(Err(CacheMiss::Uncacheable));
        let station = StationId { family: call.bus.family(), address };
        let result = served.as_ref().map(|(_, confirmed)| now - *confirmed).map_err(|miss| *miss);
        cx.events.push_back(Event::Port(name, PortEvent::CacheRead { station, result }));
        if let (Err(miss), false) = (&served, content == Content::Clock) {
            self.through.insert((call.id, peer), OpenRead::new(now, call, read, *miss));
            cx.timers.wake(Part::Subscription(driver, peer));
        }
        served.ok().map(|(reply, _)| answer(call.id, reply, EarlierReply { peer, send_by }))
    }

    /// `call` goes to several peers, of which `peer` is one, since it is not known where the station is.
    pub fn search(&mut self, now: Instant, peer: NodeId, call: &Call, read: &Request) {
        self.through.insert((call.id, peer), OpenRead::new(now, call, read.clone(), CacheMiss::NotWatched));
    }

    pub fn note_sent(&mut self, peer: NodeId, call: CallId) {
        if let Some(open) = self.through.get_mut(&(call, peer)) {
            open.departure = Departure::Sent;
        }
    }

    pub fn note_spooled(&mut self, port: DriverId, stations: &[(BusId, Address)]) {
        self.spooled.insert(port, stations.to_vec());
        self.spooled.retain(|_, stations| !stations.is_empty());
    }

    /// Whether an earlier read of the station by the same master is still under way. It may be of a ready flag.
    fn follows_open_read(&self, call: CallId, master: Master, read: &Request) -> bool {
        let earlier = self.through.range((CallId { serial: 0, ..call }, NodeId(0))..(call, NodeId(0)));
        earlier.into_iter().any(|(_, open)| open.master == master && open.read.to == read.to)
    }

    /// What an answer to `read` must meet, and by when it must begin to leave.
    fn terms(
        &self,
        cx: &Context,
        port: &CachedPort,
        (peer, master): (NodeId, Master),
        read: &Request,
    ) -> Option<(Terms, Instant)> {
        let (address, send_by) = (read.to.station()?, cx.now + port.reply_delay);
        let is_spooled = self.spooled.values().any(|stations| stations.contains(&(port.bus, address)));
        let barrier =
            if is_spooled { Some(cx.now + port.config.age) } else { self.writes.barrier(peer, port.bus, address) };
        let confirmed_since = (send_by + port.reply_time(read.answer_len)).checked_sub(port.config.age);
        Some((Terms { master, confirmed_since, barrier, disabled: cx.disabled }, send_by))
    }

    /// Answers a read that has not left for `peer`, if a report has meanwhile brought what it lacked.
    ///
    /// On a radio the first reads after a write queue behind the pull that the write has caused.
    fn catch_up(&mut self, cx: &mut Context, peer: NodeId, call: CallId) -> Option<Conclusion> {
        let (EndpointId::Port(driver), OpenRead { read, master, .. }) = (call.origin, self.through.get(&(call, peer))?)
        else {
            return None;
        };
        let (now, port) = (cx.now, self.ports.get(&driver).filter(|_| !self.follows_open_read(call, *master, read))?);
        let (terms, send_by) = self.terms(cx, port, (peer, *master), read)?;
        let subscription = self.subscriptions.get_mut(&(driver, peer))?;
        let station = subscription.list.stations.get_mut(&read.to.station()?)?;
        let (reply, confirmed) = station.serve(&read.payload, &terms).ok()?;
        station.last_active = now + port.reply_time(reply.len());
        subscription.budget.note_hit();
        self.through.remove(&(call, peer));
        cx.events.push_back(Event::Port(port.name.clone(), PortEvent::CacheCaughtUp { age: now - confirmed }));
        Some(answer(call, reply, EarlierReply { peer, send_by }))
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

    /// `peer` has finished a call that was not the cache's own.
    pub fn finish(&mut self, cx: &mut Context, peer: NodeId, call: CallId, outcome: &Outcome) {
        let now = cx.now;
        if let Some((target, since)) = self.writes.finish(now, peer, call, outcome) {
            return self.refresh(cx, peer, target, since);
        }
        let (Some(OpenRead { read, master, asked, .. }), EndpointId::Port(driver)) =
            (self.through.remove(&(call, peer)), call.origin)
        else {
            return;
        };
        self.with(driver, peer, |subscription, port| {
            let station = subscription.list.stations.get_mut(&read.to.station()?)?;
            let polled = port.bus.family().polled()?;
            station.last_active = now;
            match outcome {
                Outcome::Answered(reply) if port.bus.family().rules().is_unreached(reply) => station.note_silence(now),
                Outcome::Answered(reply) => {
                    station.last_active += port.reply_time(reply.len());
                    let through = Through { reply: reply.clone(), asked, answered: now };
                    let is_value = |reply: &[u8]| polled.fit(&read, reply).fits() && polled.holds_values(&read, reply);
                    station.note_through(master, &read.payload, through, is_value);
                    let mean = subscription.round_trip.map_or(now - asked, |mean| (3 * mean + (now - asked)) / 4);
                    subscription.round_trip = Some(mean);
                }
                Outcome::Failed(Failure::Silent | Failure::PortDown | Failure::NoRoute) => station.note_silence(now),
                Outcome::Delivered | Outcome::Failed(_) => {}
            }
            Some(())
        });
        cx.timers.wake(Part::Subscription(driver, peer));
    }

    /// Has `target` read again once it is `since`.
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
        let awaits = |driver: &&DriverId| self.subscriptions.get(&(**driver, peer)).is_some_and(|it| it.awaits(call));
        if let Some(&driver) = self.ports.keys().find(awaits) {
            self.with(driver, peer, |subscription, port| subscription.conclude(cx, port, outcome));
            let may_catch_up = |open: &OpenRead| {
                open.departure == Departure::Waiting && matches!(open.miss, CacheMiss::Written | CacheMiss::Behind)
            };
            let waiting = self.through.iter().filter(|((_, to), open)| *to == peer && may_catch_up(open));
            for call in waiting.map(|(&(call, _), _)| call).collect::<Vec<_>>() {
                let answer = self.catch_up(cx, peer, call);
                cx.steps.extend(answer.map(Step::Finish));
            }
            cx.timers.wake(Part::Subscription(driver, peer));
        }
    }

    pub fn hear_notice(&mut self, cx: &mut Context, peer: NodeId, on: Lane, news: News, preview: Option<Preview>) {
        let port = self.ports.iter().find(|(_, port)| LaneOwner::Pulls(port.slot).lane() == on);
        if let Some((&driver, _)) = port.filter(|_| cx.has(Safeguard::DeadIsSilent)) {
            self.with(driver, peer, |subscription, _| subscription.hear_notice(cx.now, news, preview));
            cx.timers.wake(Part::Subscription(driver, peer));
        }
    }

    pub fn peer_restarted(&mut self, cx: &mut Context, peer: NodeId) {
        for driver in self.ports.keys().copied().collect::<Vec<_>>() {
            self.with(driver, peer, |subscription, _| subscription.close(cx, cx.now));
            cx.timers.wake(Part::Subscription(driver, peer));
        }
    }

    pub fn advance(&mut self, cx: &mut Context, driver: DriverId, peer: NodeId) {
        self.with(driver, peer, |subscription, port| subscription.advance(cx, port));
        if self.subscriptions.get(&(driver, peer)).is_some_and(Subscription::is_empty) {
            self.subscriptions.remove(&(driver, peer));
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
        let old = std::mem::replace(&mut self.ports, ports.collect());
        let is_kept = |driver| old.get(driver).zip(self.ports.get(driver)).is_some_and(|(a, b)| a.config == b.config);
        let kept: Vec<_> = old.keys().filter(|driver| is_kept(driver)).collect();
        let is_gone = |(driver, peer): &(DriverId, NodeId)| !kept.contains(&driver) || gone.contains(peer);
        let ended: BTreeMap<_, _> = self.subscriptions.extract_if(|key, _| is_gone(key)).collect();
        for ((driver, peer), mut subscription) in ended {
            match old.get(&driver).filter(|_| !gone.contains(&peer)) {
                Some(port) => subscription.cancel(cx, port),
                None => subscription.close(cx, cx.now),
            }
        }
        gone.iter().for_each(|&peer| self.writes.forget(peer));
        self.counts = Counts::default();
        for ((driver, _), subscription) in &self.subscriptions {
            self.counts.watched += subscription.list.counts.watched;
            self.counts.known += subscription.list.counts.known;
            self.ports.entry(*driver).and_modify(|port| port.plain_time += subscription.plain_time());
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

    /// Acts on a subscription, and keeps the sums over all of them right.
    fn with<T>(
        &mut self,
        driver: DriverId,
        peer: NodeId,
        act: impl FnOnce(&mut Subscription, &CachedPort) -> T,
    ) -> Option<T> {
        let (subscription, port) = self.subscriptions.get_mut(&(driver, peer)).zip(self.ports.get_mut(&driver))?;
        let (before, plain_time) = (subscription.list.counts, subscription.plain_time());
        let result = act(subscription, port);
        self.counts.watched = self.counts.watched + subscription.list.counts.watched - before.watched;
        self.counts.known = self.counts.known + subscription.list.counts.known - before.known;
        port.plain_time = (port.plain_time + subscription.plain_time()).saturating_sub(plain_time);
        Some(result)
    }
}

fn answer(call: CallId, reply: Vec<u8>, earlier: EarlierReply) -> Conclusion {
    Conclusion { call, by: EndpointId::Cache, outcome: Outcome::Answered(reply), earlier: Some(earlier) }
}
