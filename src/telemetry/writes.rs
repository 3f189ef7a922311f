//! The log's lines on who wrote what.

use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::logging::WRITES;
use crate::config::{Config, MasterTiming, Name, PortConfig};
use crate::engine::event::{Event, Fate, FrameDrop, LocalOutcome, PortEvent, Write};
use crate::engine::interface::{Order, Verdict};
use crate::protocol::{Effect, Repeat, Replies, Request, Shape, sbus};
use crate::text::spaced_hex;
use crate::wire::Family;
use crate::wire::link::Failure;
use crate::wire::sbus::morse;
use crate::wire::spool::Change;

/// No more unanswered writes than this are remembered. The resends of further ones get lines of their own.
const MAX_UNANSWERED: usize = 1024;

/// Logs the writes of masters.
///
/// The engine joins the resends of a write that may have run. It tries again with one that has certainly not, and
/// this log keeps those tries to one line, unless they end differently.
#[derive(Default)]
pub struct WriteLog {
    /// For how long after a write's first send the masters of each port may resend it.
    resent_for: HashMap<Name, Duration>,
    /// The latest write of each master, if that master has had no answer to it.
    unanswered: HashMap<(Name, Option<IpAddr>), Unanswered>,
}

struct Unanswered {
    request: Request,
    fate: Fate,
    resent_until: Instant,
}

impl WriteLog {
    pub fn reconfigure(&mut self, config: &Config) {
        self.resent_for = config.ports.iter().filter_map(|port| Some((port.name.clone(), resent_for(port)?))).collect();
    }

    pub fn record(&mut self, event: &Event) {
        match event {
            Event::Port(port, PortEvent::Written(write, fate @ Fate::LeftQueue(number, _))) => {
                let entry = Entry { family: write.family, request: &write.request, fate };
                tracing::info!(target: WRITES, "spool entry {number} of port {port}, {entry}");
            }
            Event::Port(port, PortEvent::Written(write, fate)) if !self.note_send(port, write, fate) => {
                let client = write.client.map(|client| format!(" from {client}")).unwrap_or_default();
                let entry = Entry { family: write.family, request: &write.request, fate };
                tracing::info!(target: WRITES, "write on port {port}{client}, {entry}");
            }
            Event::Port(port, PortEvent::Unrouted { outcome: LocalOutcome::Answered, .. }) => {
                self.unanswered.remove(&(port.clone(), None));
            }
            _ => {}
        }
    }

    /// Notes how a send has ended, and returns whether it only repeats one that has been logged.
    fn note_send(&mut self, port: &Name, write: &Write, fate: &Fate) -> bool {
        let master = (port.clone(), write.client.map(|client| client.ip()));
        let is_resend = |earlier: &Unanswered| earlier.request == write.request && write.heard < earlier.resent_until;
        let earlier = self.unanswered.remove(&master).filter(is_resend);
        let is_repetition = earlier.as_ref().is_some_and(|earlier| earlier.fate == *fate);
        if self.unanswered.len() >= MAX_UNANSWERED {
            self.unanswered.retain(|_, other| write.heard < other.resent_until);
        }
        if let Some(&time) = self.resent_for.get(port)
            && is_tried_again(&write.request, fate)
            && self.unanswered.len() < MAX_UNANSWERED
        {
            let resent_until = earlier.map_or(write.heard + time, |earlier| earlier.resent_until);
            self.unanswered
                .insert(master, Unanswered { request: write.request.clone(), fate: fate.clone(), resent_until });
        }
        is_repetition
    }
}

/// It is `None` where no write is resent: a posted bus has no resends, and a gateway tells its client of a failure.
fn resent_for(port: &PortConfig) -> Option<Duration> {
    port.family().polled().filter(|_| !port.is_tcp_gateway())?;
    match port.master {
        Some(MasterTiming { sends: 1, .. }) => None,
        Some(master) => Some(master.series() - master.timeout / 2),
        None => Some(port.timing.suppress),
    }
}

/// Whether the master hears nothing after `fate`, and the port takes its resend for another try.
fn is_tried_again(request: &Request, fate: &Fate) -> bool {
    match fate {
        _ if request.replies == Replies::None => false,
        Fate::Failed(failure) => has_not_run(*failure) || request.repeat == Repeat::Numbered,
        Fate::KeptBack(reason) => !matches!(reason, FrameDrop::ReadOnly | FrameDrop::SpeedChange),
        Fate::Answered(_) | Fate::Delivered | Fate::Stored | Fate::NotStored | Fate::LeftQueue(..) => false,
    }
}

fn has_not_run(failure: Failure) -> bool {
    matches!(failure, Failure::NoRoute | Failure::Busy | Failure::PortDown | Failure::Malformed | Failure::OtherCentre)
}

/// A write that was ordered through the control socket. It is logged when this is dropped, so also if its command
/// has not waited for the outcome.
pub struct OrderedWrite {
    user: String,
    family: Family,
    request: Request,
    fate: Fate,
}

impl OrderedWrite {
    /// Returns `None` if `order` is no write.
    pub fn of(order: &Order, user: impl FnOnce() -> String) -> Option<Self> {
        let (family, request) = match order {
            Order::Query(_, command) | Order::Probe(_, command) => (Family::Sbus, sbus::request(command)),
            Order::Ask { bus, to, payload, .. } => (bus.family(), bus.family().rules().request(*to, payload)?),
            _ => return None,
        };
        let fate = Fate::Failed(Failure::Overtaken);
        (request.effect == Effect::Write).then(|| Self { user: user(), family, request, fate })
    }

    pub fn end(mut self, verdict: &Verdict) {
        self.fate = match verdict {
            Verdict::Reply(reply) => Fate::Answered(morse::emit_reply(reply)),
            Verdict::Answer(reply) => Fate::Answered(reply.clone()),
            Verdict::Done => Fate::Delivered,
            Verdict::Failed(failure) => Fate::Failed(*failure),
            _ => Fate::Failed(Failure::Busy),
        };
    }
}

impl Drop for OrderedWrite {
    fn drop(&mut self) {
        let entry = Entry { family: self.family, request: &self.request, fate: &self.fate };
        tracing::info!(target: WRITES, "write by `farbus write` of {}, {entry}", self.user);
    }
}

/// The station, the content and the outcome of a write.
struct Entry<'a> {
    family: Family,
    request: &'a Request,
    fate: &'a Fate,
}

impl fmt::Display for Entry<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rules, request) = (self.family.rules(), self.request);
        f.write_str(&rules.describe(request))?;
        if !rules.describes_all_of(request) {
            write!(f, " [{}]", spaced_hex(&request.payload))?;
        }
        f.write_str("; ")?;
        match self.fate {
            Fate::Answered(reply) if rules.is_unreached(reply) => {
                write!(f, "may have run: {}", reply_text(self.family, reply))
            }
            Fate::Answered(reply) if rules.is_refusal(reply) => {
                write!(f, "refused: {}", reply_text(self.family, reply))
            }
            Fate::Answered(_) | Fate::LeftQueue(_, Change::Delivered) => f.write_str("acknowledged"),
            Fate::Delivered => f.write_str("delivered"),
            Fate::Stored => f.write_str("stored for delivery"),
            Fate::NotStored => f.write_str("refused: SLAVE+ has not stored it"),
            Fate::LeftQueue(_, Change::SetAside(objection)) => write!(f, "set aside: {objection}"),
            Fate::LeftQueue(_, Change::Dropped) => f.write_str("dropped by `farbus spool`"),
            Fate::LeftQueue(_, Change::Retried(again, _)) => {
                write!(f, "stored again by `farbus spool`, as entry {again}")
            }
            Fate::Failed(Failure::Overtaken) => {
                f.write_str("may have run: its sender did not wait for the outcome, or a newer write overtook it")
            }
            Fate::Failed(Failure::Expired) => f.write_str("may have run: no outcome came in time"),
            Fate::Failed(Failure::Interrupted) => f.write_str("may have run: a node, a port or a connection restarted"),
            Fate::Failed(Failure::Silent) => f.write_str("may have run: the device gave no valid reply"),
            Fate::Failed(
                failure @ (Failure::NoRoute
                | Failure::Busy
                | Failure::PortDown
                | Failure::Malformed
                | Failure::OtherCentre),
            ) => {
                write!(f, "not run: {failure}")
            }
            Fate::KeptBack(reason @ (FrameDrop::ReadOnly | FrameDrop::SpeedChange)) => write!(f, "refused: {reason}"),
            Fate::KeptBack(FrameDrop::NoRoute) => f.write_str("not passed on: no peer or other port has its station"),
            Fate::KeptBack(reason) => write!(f, "not passed on: {reason}"),
        }
    }
}

/// What a reply says, without the station that it may name.
pub fn reply_text(family: Family, reply: &[u8]) -> String {
    let Shape::Polled(rules) = family.rules().shape() else { return spaced_hex(reply) };
    let text = rules.describe_reply(None, None, reply).unwrap_or_else(|| spaced_hex(reply));
    without_station(&text).to_owned()
}

/// The description of a frame on a polled bus, without the station with which it begins.
pub fn without_station(description: &str) -> &str {
    description.split_once(": ").map_or(description, |(_, rest)| rest)
}
