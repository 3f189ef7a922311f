//! SLAVE+ writes, from the acknowledgement to their delivery.
//!
//! The spool serves its port's calls by storing them, and makes a call of its own to deliver each.
//!
//! Nothing counts until it is on the disk: a record changes the [`Contents`] only once it is
//! synced, and a destination's next write waits for the record of the one before. So after a
//! crash at most one write for each destination is sent again, and the receiver knows that one
//! by its [`WriteId`].

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::contents::{Contents, Entry};
use crate::config::{Mode, Name};
use crate::engine::call::{Call, CallId, Conclusion, Draft, EndpointId, Observation};
use crate::engine::context::Context;
use crate::engine::endpoint::Endpoint;
use crate::engine::event::{Fate, FrameDrop, PortEvent};
use crate::engine::interface::{Output, Refusal, SpoolInput, SpoolOrder, Verdict};
use crate::engine::lanes::LaneOwner;
use crate::engine::port::calls::{Calls, Timeliness};
use crate::engine::port::context::{PortContext, PortSetup};
use crate::engine::snapshot::SpoolSnapshot;
use crate::engine::ticket::Ticket;
use crate::engine::timers::Part;
use crate::protocol::{Request, sbus};
use crate::wire::link::{Class, Failure, Outcome, WriteId};
use crate::wire::sbus::{Reply, Station, morse};
use crate::wire::spool::{Change, EntryId, Objection, Record, WallTime, Write};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// With this many records waiting for the disk, it counts as failing.
const MAX_UNSYNCED: usize = 512;

pub struct Spool {
    port: PortSetup,
    writes: Writes,
}

#[derive(Default)]
struct Writes {
    /// `None` until the file has been read.
    contents: Option<Contents>,
    /// The records that the disk has been given and has not confirmed, oldest first.
    unsynced: VecDeque<(Record, Waiter)>,
    calls: Calls,
    deliveries: BTreeMap<Station, Delivery>,
    /// When each clock write of this run goes stale. Those of earlier runs are stale already.
    clocks: HashMap<EntryId, Instant>,
    /// For each station, the last write that an earlier run has stored and not delivered, until the next one
    /// comes. Its master may not have had the ACK.
    inherited: BTreeMap<Station, Write>,
    /// The stations for which the other endpoints know that a write waits.
    announced: BTreeSet<Station>,
}

/// Who is told when a record is on the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Waiter {
    Master(CallId),
    Operator(Ticket),
    Nobody,
}

/// Delivers the first entry of one destination's queue.
struct Delivery {
    entry: EntryId,
    state: DeliveryState,
    pause: Duration,
    last_try: Option<Try>,
}

/// A request for a stored write. Until it has died, the write goes nowhere else: the first centre of a pair could
/// still run it after the second had run later ones.
struct Try {
    /// Empty if an earlier run has made it.
    legs: Vec<EndpointId>,
    expires: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum DeliveryState {
    /// Asks at this moment.
    Pausing(Instant),
    Asking(CallId),
    /// Records the entry's fate at this moment.
    Decided(Change, Instant),
    Recording(Change),
}

impl Spool {
    pub fn new(port: &PortSetup) -> Self {
        Self { port: port.clone(), writes: Writes::default() }
    }

    pub fn name(&self) -> &Name {
        &self.port.config.name
    }

    pub fn reconfigure(&mut self, cx: &mut Context, port: &PortSetup) {
        self.port = port.clone();
        cx.timers.wake(Part::Spool(port.driver));
    }

    pub fn input(&mut self, cx: &mut Context, input: SpoolInput) {
        self.act(cx, |writes, port| match input {
            SpoolInput::Loaded(contents) => {
                let waiting = contents.entries().filter(|entry| entry.objection.is_none());
                writes.inherited = waiting.map(|entry| (entry.write.command.station(), entry.write.clone())).collect();
                writes.deliveries = contents.heads().map(|head| Delivery::inherited(port, head)).collect();
                writes.contents = Some(contents);
            }
            SpoolInput::Synced => writes.synced(port),
            SpoolInput::Failed => writes.failed(port),
        });
    }

    pub fn order(&mut self, cx: &mut Context, ticket: Ticket, order: SpoolOrder) {
        self.act(cx, |writes, port| match writes.carry_out(port, order) {
            Ok(record) => writes.append(port, record, Waiter::Operator(ticket)),
            Err(verdict) => port.cx.outputs.push_back(Output::Verdict(ticket, verdict)),
        });
    }

    pub fn advance(&mut self, cx: &mut Context) {
        self.writes.advance(&mut self.port.context(cx, EndpointId::Spool(self.port.driver)));
    }

    /// The port is going away, and will not hear of its last records.
    pub fn retire(self, cx: &mut Context) {
        for (_, waiter) in self.writes.unsynced {
            if let Waiter::Operator(ticket) = waiter {
                cx.outputs.push_back(Output::Verdict(ticket, Verdict::Failed(Failure::Interrupted)));
            }
        }
        cx.tell(Observation::WritesWaiting(self.port.driver, Vec::new()));
    }

    pub fn snapshot(&self, now: WallTime) -> SpoolSnapshot {
        let Some(contents) = &self.writes.contents else { return SpoolSnapshot::default() };
        let oldest = contents.heads().map(|entry| now.since(entry.write.stored_at)).max().unwrap_or_default();
        SpoolSnapshot { pending: contents.pending(), set_aside: contents.entries().len() - contents.pending(), oldest }
    }

    /// Does `act`, tells the other endpoints what that has changed, and has the spool advanced.
    fn act(&mut self, cx: &mut Context, act: impl FnOnce(&mut Writes, &mut PortContext)) {
        cx.timers.wake(Part::Spool(self.port.driver));
        let port = &mut self.port.context(cx, EndpointId::Spool(self.port.driver));
        act(&mut self.writes, port);
        self.writes.announce(port);
    }
}

impl Endpoint for Spool {
    fn serve(&mut self, cx: &mut Context, call: Call) {
        self.act(cx, |writes, port| {
            let Some(request) = call.request() else {
                return port.refuse(&call, Failure::Malformed);
            };
            if let Err(reason) = writes.store(port, &call, &request) {
                port.reject(&call, &request, reason);
            }
        });
    }

    /// A write that the disk has been given is stored all the same.
    fn cancel(&mut self, cx: &mut Context, call: CallId) {
        if let Some((_, waiter)) = self.writes.unsynced.iter_mut().find(|(_, waiter)| *waiter == Waiter::Master(call)) {
            *waiter = Waiter::Nobody;
            cx.finish(call, EndpointId::Spool(self.port.driver), Outcome::Failed(Failure::Overtaken));
        }
    }

    fn conclude(&mut self, cx: &mut Context, conclusion: Conclusion) {
        self.act(cx, |writes, port| match (writes.calls.conclude(port, &conclusion), conclusion.outcome) {
            (Timeliness::InTime, outcome) => writes.conclude(port.cx.now, conclusion.call, outcome),
            (Timeliness::Late, Outcome::Answered(_)) => port.report_drop(FrameDrop::LateReply, None),
            (Timeliness::Late, _) => {}
        });
    }
}

impl Waiter {
    fn tell(self, port: &mut PortContext, reply: &Reply, verdict: Verdict) {
        match self {
            Self::Master(call) => port.cx.finish(call, port.endpoint, Outcome::Answered(morse::emit_reply(reply))),
            Self::Operator(ticket) => port.cx.outputs.push_back(Output::Verdict(ticket, verdict)),
            Self::Nobody => {}
        }
    }
}

impl Writes {
    fn store(&mut self, port: &mut PortContext, call: &Call, request: &Request) -> Result<(), FrameDrop> {
        let command = sbus::command(request).filter(|it| it.is_media_write() && it.station() != Station::BROADCAST);
        let (Some(command), Mode::SlavePlus { spool_limit }) = (command, port.config.mode) else {
            return Err(FrameDrop::NotStorable);
        };
        if self
            .inherited
            .remove(&command.station())
            .is_some_and(|write| write.command == command && is_resend(port, call, &write))
        {
            port.drop_request(FrameDrop::Suppressed, request);
            Waiter::Master(call.id).tell(port, &Reply::Ack, Verdict::Done);
            return Ok(());
        }
        let contents = self.contents.as_mut().filter(|_| self.unsynced.len() < MAX_UNSYNCED);
        let contents = contents.ok_or(FrameDrop::SpoolFailed)?;
        let arriving = self.unsynced.iter().filter(|(record, _)| matches!(record, Record::Stored(..))).count();
        if contents.entries().len() + arriving >= spool_limit {
            return Err(FrameDrop::SpoolFull);
        }
        let entry = contents.next_id();
        if command.sets_clock() {
            self.clocks.insert(entry, call.heard + port.timing.suppress);
        }
        let write = Write { id: new_write_id(port), stored_at: port.cx.wall_clock(port.cx.now), command };
        self.append(port, Record::Stored(entry, write), Waiter::Master(call.id));
        Ok(())
    }

    fn synced(&mut self, port: &mut PortContext) {
        let Some(((record, waiter), contents)) = self.unsynced.pop_front().zip(self.contents.as_mut()) else { return };
        if let Record::Changed(entry, change) = record {
            self.clocks.remove(&entry);
            let command = contents.get(entry).map(|entry| &entry.write.command);
            if let Some(command) = command {
                port.log_write(&sbus::request(command), None, Fate::LeftQueue(entry, change));
            }
            let station = port.station(command.map(|command| command.station().into()));
            if let (Change::SetAside(objection), Some(station)) = (change, station) {
                port.report(PortEvent::SetAside { entry, station, objection });
            }
        }
        contents.apply(record);
        waiter.tell(port, &Reply::Ack, Verdict::Done);
    }

    fn failed(&mut self, port: &mut PortContext) {
        let Some((record, waiter)) = self.unsynced.pop_front() else { return };
        waiter.tell(port, &Reply::NAK, Verdict::Refused(Refusal::DiskFailed));
        match record {
            Record::Stored(entry, write) => {
                self.clocks.remove(&entry);
                port.report_drop(FrameDrop::SpoolFailed, Some(write.command.station().into()));
            }
            Record::Changed(entry, change) => {
                let is_its = |it: &&mut Delivery| it.entry == entry && it.state == DeliveryState::Recording(change);
                if let Some(delivery) = self.deliveries.values_mut().find(is_its) {
                    delivery.state = DeliveryState::Decided(change, delivery.back_off(port.cx.now));
                }
            }
        }
    }

    fn conclude(&mut self, now: Instant, call: CallId, outcome: Outcome) {
        let Some(delivery) =
            self.deliveries.values_mut().find(|delivery| delivery.state == DeliveryState::Asking(call))
        else {
            return;
        };
        delivery.state = match outcome {
            Outcome::Answered(payload) => match morse::parse_reply(&payload) {
                Some(Reply::Nak(code)) => DeliveryState::Decided(Change::SetAside(Objection::Refused(code.0)), now),
                _ => DeliveryState::Decided(Change::Delivered, now),
            },
            // The request has spent its whole life waiting, so the next needs no pause.
            Outcome::Failed(Failure::Expired) => DeliveryState::Pausing(now),
            Outcome::Delivered | Outcome::Failed(_) => DeliveryState::Pausing(delivery.back_off(now)),
        };
    }

    fn advance(&mut self, port: &mut PortContext) {
        let Some(contents) = &self.contents else { return };
        self.deliveries.retain(|_, delivery| {
            let pending = contents.get(delivery.entry).is_some_and(|entry| entry.objection.is_none());
            if let (false, DeliveryState::Asking(call)) = (pending, delivery.state) {
                self.calls.abandon(port, call);
            }
            pending
        });
        let mut fates = Vec::new();
        for head in contents.heads() {
            let fresh = Delivery::new(port.cx.now, head.id);
            let delivery = self.deliveries.entry(head.write.command.station()).or_insert(fresh);
            let fate = delivery.advance(port, &mut self.calls, &head.write, self.clocks.get(&head.id).copied());
            fates.extend(fate.map(|change| Record::Changed(head.id, change)));
        }
        fates.into_iter().for_each(|record| self.append(port, record, Waiter::Nobody));
    }

    /// The record that an order calls for, or the verdict if it needs none.
    fn carry_out(&mut self, port: &mut PortContext, order: SpoolOrder) -> Result<Record, Verdict> {
        let contents = self.contents.as_mut().filter(|_| self.unsynced.len() < MAX_UNSYNCED);
        let contents = contents.ok_or(Verdict::Refused(Refusal::DiskFailed))?;
        let (SpoolOrder::Retry(id) | SpoolOrder::Drop(id)) = order else {
            return Err(Verdict::Entries(contents.entries().cloned().collect()));
        };
        let entry = contents.get(id).ok_or(Verdict::Refused(Refusal::NoSuchEntry))?;
        let change = match (order, entry.objection) {
            (SpoolOrder::Drop(_), _) => Change::Dropped,
            (_, None) => return Err(Verdict::Refused(Refusal::NotSetAside)),
            (_, Some(_)) => {
                let is_clock = entry.write.command.sets_clock();
                let again = contents.next_id();
                self.clocks.extend(is_clock.then(|| (again, port.cx.now + port.timing.suppress)));
                Change::Retried(again, new_write_id(port))
            }
        };
        Ok(Record::Changed(id, change))
    }

    /// Tells the other endpoints for which stations a write has yet to run, if that has changed.
    fn announce(&mut self, port: &mut PortContext) {
        let arriving = self.unsynced.iter().filter_map(|(record, _)| match record {
            Record::Stored(_, write) => Some(write),
            Record::Changed(..) => None,
        });
        let waiting = self.contents.iter().flat_map(Contents::heads).map(|head| &head.write);
        let stations = arriving.chain(waiting).map(|write| write.command.station()).collect();
        if stations != self.announced {
            self.announced = stations;
            let stations = self.announced.iter().map(|&station| (port.config.bus, station.into()));
            port.cx.tell(Observation::WritesWaiting(port.driver, stations.collect()));
        }
    }

    fn append(&mut self, port: &mut PortContext, record: Record, waiter: Waiter) {
        port.cx.outputs.push_back(Output::Store(port.driver, record.clone()));
        self.unsynced.push_back((record, waiter));
    }
}

impl Delivery {
    fn new(now: Instant, entry: EntryId) -> Self {
        Self { entry, state: DeliveryState::Pausing(now), pause: FIRST_PAUSE, last_try: None }
    }

    /// For an entry that an earlier run may have been delivering, to either centre of a pair.
    fn inherited(port: &PortContext, head: &Entry) -> (Station, Self) {
        let (now, command) = (port.cx.now, &head.write.command);
        let is_for_pair = port.routes_of(&sbus::request(command)).into_iter().any(|leg| port.cx.routes.pairs.has(leg));
        let last_try = is_for_pair.then(|| Try { legs: Vec::new(), expires: now + port.timing.suppress });
        (command.station(), Self { last_try, ..Self::new(now, head.id) })
    }

    /// Returns the entry's fate once it is to be recorded.
    fn advance(
        &mut self,
        port: &mut PortContext,
        calls: &mut Calls,
        write: &Write,
        stale_at: Option<Instant>,
    ) -> Option<Change> {
        let fate = match self.state {
            DeliveryState::Pausing(until) if port.cx.wait_until(until) => {
                let (now, station) = (port.cx.now, write.command.station());
                let request = sbus::request(&write.command);
                let legs = port.routes_of(&request);
                if self.last_try.as_ref().is_some_and(|last| last.legs != legs && !port.cx.wait_until(last.expires)) {
                    return None;
                }
                let expires = if write.command.sets_clock() { stale_at } else { Some(now + port.timing.suppress) };
                if let Some(expires) = expires.filter(|&expires| now < expires) {
                    self.last_try = (!legs.is_empty()).then_some(Try { legs, expires });
                    let draft = Draft::of(&request, Class::StoredWrite(write.id));
                    let draft = Draft { payload: morse::emit_spontaneous(&write.command), ..draft };
                    let owner = LaneOwner::Spool(port.slot, station);
                    self.state =
                        DeliveryState::Asking(calls.make(port, owner, draft, Some(station.into()), now..expires));
                    return None;
                }
                Change::SetAside(Objection::StaleClock)
            }
            DeliveryState::Decided(change, at) if port.cx.wait_until(at) => change,
            _ => return None,
        };
        self.state = DeliveryState::Recording(fate);
        Some(fate)
    }

    /// When to try again.
    fn back_off(&mut self, now: Instant) -> Instant {
        let again = now + self.pause;
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        again
    }
}

/// Whether `call`, which has the bytes of `write`, was heard while that one's master can still have been resending it.
fn is_resend(port: &PortContext, call: &Call, write: &Write) -> bool {
    let (heard, life) = (port.cx.wall_clock(call.heard), call.expires.saturating_duration_since(call.heard));
    call.resent_by.is_some() && heard.0 >= write.stored_at.0 && heard.since(write.stored_at) <= life
}

fn new_write_id(port: &mut PortContext) -> WriteId {
    WriteId(port.cx.random.u64(..).to_be_bytes())
}
