//! SLAVE+ writes, from the acknowledgement to their delivery.
//!
//! Nothing counts until it is on the disk: a record changes the [`Contents`] only once it is
//! synced, and a destination's next write waits for the record of the one before. So after a
//! crash at most one write for each destination is sent again, and the receiver knows that one
//! by its [`WriteId`].

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::context::{Ask, PortContext};
use crate::config::Mode;
use crate::engine::call::CallId;
use crate::engine::spool::Contents;
use crate::engine::{FrameDrop, Output, PortEvent, Refusal, SpoolInput, SpoolOrder, SpoolSnapshot, Ticket, Verdict};
use crate::protocol::{Request, sbus};
use crate::wire::Address;
use crate::wire::link::{Class, Failure, Outcome, WriteId};
use crate::wire::sbus::{Reply, Station, morse};
use crate::wire::spool::{Change, EntryId, Objection, Record, WallTime, Write};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// With this many records waiting for the disk, it counts as failing.
const MAX_UNSYNCED: usize = 512;

#[derive(Default)]
pub struct Spool {
    /// `None` until the file has been read.
    contents: Option<Contents>,
    /// Oldest first, each with the order that it carries out.
    unsynced: VecDeque<(Record, Option<Ticket>)>,
    deliveries: BTreeMap<Station, Delivery>,
    /// When each clock write of this run goes stale. Those of earlier runs are stale already.
    clocks: HashMap<EntryId, Instant>,
}

/// Delivers the first entry of one destination's queue.
struct Delivery {
    entry: EntryId,
    stage: Stage,
    pause: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Asks at this moment.
    Pausing(Instant),
    Asking(CallId),
    /// Records the entry's fate at this moment.
    Decided(Change, Instant),
    Recording(Change),
}

/// What became of a write that [`Spool::store`] took.
pub struct Receipt {
    pub entry: EntryId,
    /// What its master is told.
    pub reply: Vec<u8>,
}

impl Spool {
    /// `request` was first sent at `sent`. A [`Receipt`] follows.
    pub fn store(&mut self, port: &mut PortContext, request: &Request, sent: Instant) -> Result<EntryId, FrameDrop> {
        let command = sbus::command(request).filter(|it| it.is_media_write() && it.station() != Station::BROADCAST);
        let (Some(command), Mode::SlavePlus { spool_limit }) = (command, port.config.mode) else {
            return Err(FrameDrop::NotStorable);
        };
        let contents = self.contents.as_mut().filter(|_| self.unsynced.len() < MAX_UNSYNCED);
        let contents = contents.ok_or(FrameDrop::SpoolFailed)?;
        let arriving = self.unsynced.iter().filter(|(record, _)| matches!(record, Record::Stored(..))).count();
        if contents.entries().len() + arriving >= spool_limit {
            return Err(FrameDrop::SpoolFull);
        }
        let entry = contents.next_id();
        if command.sets_clock() {
            self.clocks.insert(entry, sent + port.timing.suppress);
        }
        let write = Write { id: new_write_id(port), stored_at: port.cx.wall_clock(port.cx.now), command };
        self.append(port, Record::Stored(entry, write), None);
        Ok(entry)
    }

    pub fn input(&mut self, port: &mut PortContext, input: SpoolInput) -> Option<Receipt> {
        match input {
            SpoolInput::Loaded(contents) => {
                self.contents = Some(contents);
                None
            }
            SpoolInput::Synced => self.synced(port),
            SpoolInput::Failed => self.failed(port),
        }
    }

    fn synced(&mut self, port: &mut PortContext) -> Option<Receipt> {
        let (record, ticket) = self.unsynced.pop_front()?;
        let contents = self.contents.as_mut()?;
        let receipt = match record {
            Record::Stored(entry, _) => Some(Receipt { entry, reply: morse::emit_reply(&Reply::Ack) }),
            Record::Changed(entry, change) => {
                self.clocks.remove(&entry);
                let station = port.station(contents.get(entry).map(|entry| entry.write.command.station().into()));
                if let (Change::SetAside(objection), Some(station)) = (change, station) {
                    port.report(PortEvent::SetAside { entry, station, objection });
                }
                None
            }
        };
        contents.apply(record);
        give(port, ticket, Verdict::Done);
        receipt
    }

    fn failed(&mut self, port: &mut PortContext) -> Option<Receipt> {
        let (record, ticket) = self.unsynced.pop_front()?;
        give(port, ticket, Verdict::Refused(Refusal::DiskFailed));
        match record {
            Record::Stored(entry, write) => {
                self.clocks.remove(&entry);
                port.report_drop(FrameDrop::SpoolFailed, Some(write.command.station().into()));
                Some(Receipt { entry, reply: morse::emit_reply(&Reply::NAK) })
            }
            Record::Changed(entry, change) => {
                let delivery = self.deliveries.values_mut().find(|delivery| delivery.entry == entry)?;
                if delivery.stage == Stage::Recording(change) {
                    delivery.stage = Stage::Decided(change, delivery.back_off(port.cx.now));
                }
                None
            }
        }
    }

    pub fn conclude(&mut self, port: &mut PortContext, call: CallId, outcome: Outcome) {
        let now = port.cx.now;
        let Some(delivery) = self.deliveries.values_mut().find(|delivery| delivery.stage == Stage::Asking(call)) else {
            return;
        };
        delivery.stage = match outcome {
            Outcome::Answered(payload) => match morse::parse_reply(&payload) {
                Some(Reply::Nak(code)) => Stage::Decided(Change::SetAside(Objection::Refused(code.0)), now),
                _ => Stage::Decided(Change::Delivered, now),
            },
            // It has waited for the link already.
            Outcome::Failed(Failure::Expired) => Stage::Pausing(now),
            Outcome::Delivered | Outcome::Failed(_) => Stage::Pausing(delivery.back_off(now)),
        };
    }

    pub fn advance(&mut self, port: &mut PortContext) {
        let Some(contents) = &self.contents else { return };
        self.deliveries.retain(|_, delivery| {
            let pending = contents.get(delivery.entry).is_some_and(|entry| entry.objection.is_none());
            if let (false, Stage::Asking(call)) = (pending, delivery.stage) {
                port.abandon(call);
            }
            pending
        });
        let mut fates = Vec::new();
        for head in contents.heads() {
            let fresh = Delivery { entry: head.id, stage: Stage::Pausing(port.cx.now), pause: FIRST_PAUSE };
            let delivery = self.deliveries.entry(head.write.command.station()).or_insert(fresh);
            let fate = delivery.advance(port, &head.write, self.clocks.get(&head.id).copied());
            fates.extend(fate.map(|change| Record::Changed(head.id, change)));
        }
        fates.into_iter().for_each(|record| self.append(port, record, None));
    }

    pub fn order(&mut self, port: &mut PortContext, ticket: Ticket, order: SpoolOrder) {
        match self.carry_out(port, order) {
            Ok(record) => self.append(port, record, Some(ticket)),
            Err(verdict) => give(port, Some(ticket), verdict),
        }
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
                self.clocks.extend(is_clock.then(|| (again, port.expiry())));
                Change::Retried(again, new_write_id(port))
            }
        };
        Ok(Record::Changed(id, change))
    }

    /// The port is going away, and will not hear of its last records.
    pub fn retire(&mut self, port: &mut PortContext) {
        for (_, ticket) in self.unsynced.drain(..) {
            give(port, ticket, Verdict::Failed(Failure::Interrupted));
        }
    }

    pub fn holds_write_for(&self, station: Address) -> bool {
        let arriving = self.unsynced.iter().filter_map(|(record, _)| match record {
            Record::Stored(_, write) => Some(write),
            Record::Changed(..) => None,
        });
        let waiting = self.contents.iter().flat_map(Contents::heads).map(|head| &head.write);
        arriving.chain(waiting).any(|write| Address::from(write.command.station()) == station)
    }

    pub fn state(&self, now: WallTime) -> SpoolSnapshot {
        let Some(contents) = &self.contents else { return SpoolSnapshot::default() };
        let oldest = contents.heads().map(|entry| now.since(entry.write.stored_at)).max().unwrap_or_default();
        SpoolSnapshot { pending: contents.pending(), set_aside: contents.entries().len() - contents.pending(), oldest }
    }

    fn append(&mut self, port: &mut PortContext, record: Record, ticket: Option<Ticket>) {
        port.cx.outputs.push_back(Output::Store(port.state.device, record.clone()));
        self.unsynced.push_back((record, ticket));
    }
}

impl Delivery {
    /// Returns the entry's fate once it is to be recorded.
    fn advance(&mut self, port: &mut PortContext, write: &Write, stale_at: Option<Instant>) -> Option<Change> {
        let fate = match self.stage {
            Stage::Pausing(until) if port.cx.reached(until) => {
                let expires = if write.command.sets_clock() { stale_at } else { Some(port.expiry()) };
                if let Some(expires) = expires.filter(|&expires| port.cx.now < expires) {
                    // A lane for each destination, so that none waits behind another.
                    let client = write.command.station().0.saturating_add(1);
                    let ask = Ask::of(port.family(), &sbus::request(&write.command), Class::StoredWrite(write.id));
                    let ask = Ask { payload: morse::emit_spontaneous(&write.command), ..ask };
                    self.stage = Stage::Asking(port.ask_for(client, ask, expires));
                    return None;
                }
                Change::SetAside(Objection::StaleClock)
            }
            Stage::Decided(change, at) if port.cx.reached(at) => change,
            _ => return None,
        };
        self.stage = Stage::Recording(fate);
        Some(fate)
    }

    /// When to try again.
    fn back_off(&mut self, now: Instant) -> Instant {
        let again = now + self.pause;
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        again
    }
}

fn new_write_id(port: &mut PortContext) -> WriteId {
    WriteId(port.cx.random.u64(..).to_be_bytes())
}

fn give(port: &mut PortContext, ticket: Option<Ticket>, verdict: Verdict) {
    port.cx.outputs.extend(ticket.map(|ticket| Output::Verdict(ticket, verdict)));
}
