//! Refusals that go on: those of a port, and those of a station.

use std::time::{Duration, Instant};

use super::recurrence::Recurrence;
use crate::engine::event::{FrameDrop, Sender, StationId};
use crate::protocol::{Effect, Request};

/// No more senders than this are remembered for one port, since anyone can make up an address.
const MAX_SENDERS: usize = 32;
const MAX_READS: usize = 8;
/// A station that has answered a read this recently may only refuse a few that follow each other in a scan.
const SCAN: Duration = Duration::from_secs(60);

/// Whether a frame that is dropped for `reason` will be dropped again until somebody changes a config or a master.
pub fn is_refusal(reason: FrameDrop) -> bool {
    use FrameDrop::*;
    matches!(reason, ReadOnly | PeerReadOnly | NotAllowed | WrongSender | SpeedChange | Renumbered | OtherCentre)
        || matches!(reason, NotStorable | SpoolFull | SpoolFailed | UnknownFunction | BadAddress | BadValue | NoPcd)
}

/// What a port has refused, by reason and sender.
#[derive(Clone, Default)]
pub struct PortRefusals(Vec<PortRefusal>);

#[derive(Clone)]
pub struct PortRefusal {
    pub reason: FrameDrop,
    pub sender: Option<Sender>,
    /// The station of the latest frame.
    pub station: Option<StationId>,
    seen: Recurrence,
}

impl PortRefusals {
    pub(super) fn record(
        &mut self,
        now: Instant,
        reason: FrameDrop,
        sender: &Option<Sender>,
        station: Option<StationId>,
    ) {
        if let Some(known) = self.0.iter_mut().find(|known| (known.reason, &known.sender) == (reason, sender)) {
            (known.station, known.seen) = (station, Recurrence::after(Some(known.seen), now));
            return;
        }
        if self.0.len() == MAX_SENDERS {
            let Some(idle) = self.0.iter().position(|known| !known.seen.goes_on(now)) else { return };
            self.0.remove(idle);
        }
        self.0.push(PortRefusal { reason, sender: sender.clone(), station, seen: Recurrence::after(None, now) });
    }

    /// Whether `read_only` has refused something of late.
    pub(super) fn has_kept_a_write_back(&self, now: Instant) -> bool {
        let is_of_read_only = |reason| matches!(reason, FrameDrop::ReadOnly | FrameDrop::PeerReadOnly);
        self.0.iter().any(|known| is_of_read_only(known.reason) && known.seen.is_recent(now))
    }

    pub fn going_on(&self, now: Instant) -> impl Iterator<Item = &PortRefusal> {
        self.0.iter().filter(move |known| known.seen.goes_on(now))
    }
}

/// What a station has refused, and has not carried out since.
#[derive(Clone, Default)]
pub struct StationRefusals {
    /// The reads that it has refused at each try.
    reads: Vec<Refused>,
    /// The latest of the reads, and of the writes, that it has refused in a row.
    last_read: Option<Box<Refused>>,
    last_write: Option<Box<Refused>>,
    last_good_read: Option<Instant>,
    /// The latest cause that it has given in the data of a frame, which does not show the request.
    in_data: Option<(&'static str, Recurrence)>,
}

#[derive(Clone)]
pub struct Refused {
    pub request: Request,
    pub reply: Vec<u8>,
    seen: Recurrence,
    /// When it was refused the time before.
    before: Option<Instant>,
}

impl Refused {
    fn after(earlier: Option<&Self>, now: Instant, request: &Request, reply: &[u8]) -> Self {
        let seen = earlier.map(|earlier| earlier.seen);
        let before = seen.map(|seen| seen.last);
        Self { request: request.clone(), reply: reply.into(), seen: Recurrence::after(seen, now), before }
    }
}

impl StationRefusals {
    pub(super) fn record(&mut self, now: Instant, request: &Request, refusal: Option<&[u8]>) {
        let in_a_row = if request.effect == Effect::Read { &mut self.last_read } else { &mut self.last_write };
        *in_a_row = refusal.map(|reply| Refused::after(in_a_row.as_deref(), now, request, reply).into());
        if request.effect != Effect::Read {
            return;
        }
        self.reads.retain(|read| read.seen.is_recent(now));
        match (refusal, self.reads.iter().position(|read| read.request == *request)) {
            (Some(reply), Some(at)) => self.reads[at] = Refused::after(Some(&self.reads[at]), now, request, reply),
            (Some(reply), None) if self.reads.len() < MAX_READS => {
                self.reads.push(Refused::after(None, now, request, reply));
            }
            (Some(_), None) => {}
            (None, _) => {
                self.reads.retain(|read| read.request != *request);
                self.last_good_read = Some(now);
            }
        }
    }

    pub(super) fn record_in_data(&mut self, now: Instant, why: &'static str) {
        self.in_data = Some((why, Recurrence::after(self.in_data.map(|(_, seen)| seen), now)));
    }

    pub fn in_data(&self, now: Instant) -> Option<&'static str> {
        self.in_data.filter(|(_, seen)| seen.goes_on(now)).map(|(why, _)| why)
    }

    /// The latest read, if the station refuses all. One read that comes twice with no good one between shows that
    /// a whole scan was refused.
    pub fn every_read(&self, now: Instant) -> Option<&Refused> {
        let is_scan_over = |good| now > good + SCAN || self.reads.iter().any(|read| read.before > Some(good));
        self.last_read.as_deref().filter(|read| read.seen.goes_on(now) && self.last_good_read.is_none_or(is_scan_over))
    }

    pub fn some_reads(&self, now: Instant) -> impl Iterator<Item = &Refused> {
        self.reads.iter().filter(move |read| read.seen.goes_on(now))
    }

    /// The latest write, if the station refuses all.
    pub fn every_write(&self, now: Instant) -> Option<&Refused> {
        self.last_write.as_deref().filter(|write| write.seen.goes_on(now))
    }
}
