//! What has been counted for one port.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::damage::Damage;
use super::recurrence::Recurrence;
use super::refusals::{PortRefusals, is_refusal};
use crate::config::{ConverterConfig, Host, Name, PortConfig, SerialLine};
use crate::engine::event::{
    CacheMiss, Direction, Ending, FrameDrop, LocalOutcome, MasterTrouble, PortEvent, StationId,
};
use crate::protocol::{BusFrame, Effect, Renumbering, Replies, Role, Shape, conversion};
use crate::telemetry::counts::{Counts, Flow};
use crate::telemetry::samples::{MINUTE, push_within};
use crate::telemetry::stations::{Labels, Miss, Station, StationLabel, StationState, Symptom};
use crate::wire::BusId;
use crate::wire::link::Failure;
use crate::wire::link::note::{Excerpt, Heard, Hearing, Medium, OtherStations};

/// No more unrouted stations than this are remembered, since a scan can ask for 65,536.
const MAX_UNROUTED: usize = 256;
/// What is heard up to this long after a request's timeout is taken for an attempt at its reply.
const LATE_BY: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub struct Port {
    pub protocol: &'static str,
    pub bus: Option<BusId>,
    /// The port's serial line, or `None` if it is on a network.
    pub line: Option<SerialLine>,
    /// The device on a network that this port asks.
    pub connect: Option<Host>,
    /// Whether the port carries the frames of a serial line, on whichever transport.
    has_serial_frames: bool,
    pub renumber: Renumbering,
    pub flow: Flow,
    pub last_in: Option<Instant>,
    pub last_out: Option<Instant>,
    pub dropped: Counts<FrameDrop>,
    pub damage: Damage,
    pub refusals: PortRefusals,
    pub stations: BTreeMap<StationLabel, Station>,
    /// The stations that a master on this port asks for, and that are not routed away from it.
    pub unrouted: BTreeMap<StationLabel, Unrouted>,
    pub damaged_records: u64,
    pub cache_hits: u64,
    pub cache_misses: Counts<CacheMiss>,
    /// When a master last asked here, and when this node last asked a device here.
    pub last_request: Option<Instant>,
    pub last_asked: Option<Instant>,
    /// The requests between each two samples of the last minute. The last entry is still being counted.
    request_counts: VecDeque<RequestCount>,
    timeout: Duration,
    /// The station that this node has last sent a request to, and when, unless that has been answered.
    awaited: Option<(StationId, Instant)>,
    /// The station whose reply is the next to go to the master.
    last_answered: Option<StationLabel>,
}

/// What is known of a station that a master asks for, and for which the node has no route.
#[derive(Clone, Copy, Default)]
pub struct Unrouted {
    pub is_listed_here: bool,
    pub has_answered: bool,
    pub misses: Option<Recurrence>,
}

/// How many requests have ended, and how many of them had no answer.
#[derive(Clone, Copy, Default)]
pub struct RequestCount {
    pub requests: u64,
    pub missed: u64,
}

impl Port {
    pub(super) fn reconfigure(&mut self, config: &PortConfig) {
        if !self.damage.is_on(config) || self.line.as_ref() != config.line() {
            self.damage = Damage::on(config);
        }
        (self.protocol, self.bus, self.line) = (config.protocol(), Some(config.bus), config.line().cloned());
        (self.connect, self.timeout) = (config.connect().cloned(), config.timing.timeout);
        (self.has_serial_frames, self.renumber) = (config.format().is_some(), config.renumber.clone());
        self.unrouted.values_mut().for_each(|station| station.misses = None);
    }

    pub(super) fn reconfigure_converter(&mut self, config: &ConverterConfig) {
        if self.protocol != conversion::PROTOCOL {
            *self = Self { protocol: conversion::PROTOCOL, ..Self::default() };
        }
        self.bus = Some(config.bus);
    }

    pub(super) fn record(
        &mut self,
        now: Instant,
        event: &PortEvent,
        labels: &Labels,
        is_starting: impl Fn(&Name) -> bool,
    ) {
        match self.symptom_in(now, event) {
            // A stray reply may name any station, and a second reply to a repeat says nothing against its station.
            Some((station, late @ Symptom::Heard(Heard::Late))) => {
                if let Some(station) = self.stations.get_mut(&labels.of(station)).filter(|it| it.miss.is_some()) {
                    station.record_symptom(late);
                }
            }
            Some((station, symptom)) => self.station(labels.of(station)).record_symptom(symptom),
            None => {}
        }
        match event {
            PortEvent::Frame { direction, bytes, frame, station, .. } => {
                self.flow.add(*direction, bytes);
                if *direction == Direction::In {
                    self.damage.hear_good_frame(now);
                    self.last_in = Some(now);
                } else {
                    self.last_out = Some(now);
                }
                match (frame.role, frame.family.rules().shape()) {
                    (Role::Request { .. }, Shape::Posted(_)) => _ = self.hear_posted(now, frame, labels),
                    (Role::Request { to, .. }, Shape::Polled(_)) => {
                        let is_ours = *direction == Direction::Out && to.station().is_some();
                        self.awaited = station.filter(|_| is_ours).map(|station| (station, now));
                    }
                    (Role::Reply, _) => {}
                }
                // With `read_only` it is the port that makes such a refusal, or provokes it.
                if let Some((station, why)) = station.zip(frame.family.rules().refusal_in_data(&frame.payload))
                    && !self.refusals.has_kept_a_write_back(now)
                {
                    self.station(labels.of(station)).refusals.record_in_data(now, why);
                }
            }
            PortEvent::Dropped { reason, station, sender, bytes } => {
                self.dropped.add(*reason, 1);
                if is_refusal(*reason) {
                    self.refusals.record(now, *reason, sender, *station);
                }
                match (reason, station) {
                    (_, None) if reason.is_damage() => self.damage.hear(now, bytes),
                    (FrameDrop::NotAllowed, _) if self.connect.is_none() => self.count_requests(1, 1),
                    _ => {}
                }
            }
            PortEvent::Converted { direction, frame, .. } => self.flow.add(*direction, &frame.payload),
            PortEvent::Skipped(bytes) => self.damage.hear(now, bytes),
            PortEvent::Transaction { station, peer, ending, took } => {
                // The engine learns the peer from the outcome, and an abandoned request has none.
                let (label, peer) = (labels.of(*station), peer.as_ref().or_else(|| labels.peer(self.bus?, *station)));
                let before = self.station(label).miss;
                self.station(label).record_ending(now, peer, *ending, *took);
                if before.is_some_and(Miss::is_of_port) && self.station(label).miss != before {
                    self.clear_misses(peer, |miss| Some(miss) == before);
                }
                self.unrouted.remove(&labels.exactly(*station));
                self.last_request = Some(now);
                self.last_answered = (*ending == Ending::Answered).then_some(label);
                match ending {
                    Ending::Answered | Ending::Delivered => self.count_requests(1, 0),
                    _ if peer.is_some_and(is_starting) => {}
                    _ => self.count_requests(1, 1),
                }
            }
            PortEvent::Master(MasterTrouble::ReplyTooLate { took }) => {
                if let Some(label) = self.last_answered.take() {
                    self.station(label).record_late_answer(now, *took);
                    self.count_requests(0, 1);
                }
            }
            PortEvent::Replied { station, request, refusal } => {
                self.station(labels.of(*station)).refusals.record(now, request, refusal.as_deref());
            }
            PortEvent::Asked { station, ending, .. } => {
                self.last_asked = Some(now);
                self.awaited.take_if(|_| matches!(ending, Ending::Answered | Ending::Delivered));
                self.station(labels.of(*station)).record_ending(now, None, *ending, Duration::ZERO);
            }
            PortEvent::OperatorUnanswered { .. } => self.last_asked = Some(now),
            PortEvent::Unrouted { station, outcome } => self.hear_unrouted(now, *station, *outcome, labels),
            PortEvent::WireLinkFail { station } => self.station(labels.of(*station)).record_wire_link_fail(now),
            PortEvent::Unreached { station } => self.station(labels.of(*station)).record_unreached(now),
            PortEvent::CacheRead { result: Ok(_), .. } => self.cache_hits += 1,
            PortEvent::CacheRead { result: Err(miss), .. } => self.cache_misses.add(*miss, 1),
            PortEvent::SetAside { .. }
            | PortEvent::HeldUp { .. }
            | PortEvent::Master(_)
            | PortEvent::Written(..)
            | PortEvent::CacheCaughtUp { .. }
            | PortEvent::CacheFull => {}
        }
    }

    /// The station whose reply `event` drops as useless, and what was wrong with it.
    pub fn symptom_in(&self, now: Instant, event: &PortEvent) -> Option<(StationId, Symptom)> {
        let (reason, station, bytes) = match event {
            PortEvent::Dropped { reason, station, bytes, .. } => (*reason, *station, bytes),
            PortEvent::Skipped(bytes) => (FrameDrop::Noise, None, bytes),
            _ => return None,
        };
        let awaited = self.awaited.filter(|(_, sent)| now < *sent + self.timeout + LATE_BY).map(|(station, _)| station);
        let (station, heard) = match reason {
            FrameDrop::LateReply if self.last_asked.is_some() => (station.or(awaited)?, Heard::Late),
            FrameDrop::WrongReply => (awaited?, Heard::Wrong),
            _ if !reason.is_damage() || station.is_some() => return None,
            _ if self.last_asked > self.last_out => (awaited?, Heard::LateOrDamaged),
            _ => (awaited?, Heard::Damaged(Excerpt::of(bytes))),
        };
        Some((station, Symptom::Heard(heard)))
    }

    /// What this port has heard of a device on it, if that has failed to answer its last request.
    pub fn hearing(&self, now: Instant, label: StationLabel) -> Option<Hearing> {
        let station = self.stations.get(&label)?;
        let heard = match (station.miss?, station.symptom()) {
            (_, Some(Symptom::Unreached)) => return None,
            (_, Some(Symptom::Heard(heard))) => heard,
            (Miss::Unheard, None) if self.damage.is_recent(now) => Heard::Damaged(self.damage.excerpt),
            (Miss::Unheard | Miss::Failed(Failure::Silent), None) => Heard::Nothing,
            (_, None) => return None,
        };
        let answers =
            |other: &Station| other.peer.is_none() && (other.state, other.miss) == (StationState::Answering, None);
        let others =
            if self.stations.values().any(answers) { OtherStations::SomeAnswer } else { OtherStations::NoneAnswers };
        Some(Hearing { heard, medium: self.medium(), others })
    }

    pub fn medium(&self) -> Medium {
        match &self.line {
            Some(line) => Medium::Line { baud: line.baud },
            None if self.is_behind_a_server() => Medium::SerialServer,
            None => Medium::Network,
        }
    }

    /// A posted bus has no replies as such, but its frames name their sender, and a read expects one.
    fn hear_posted(&mut self, now: Instant, frame: &BusFrame, labels: &Labels) -> Option<()> {
        let (request, id) = (frame.request()?, |address| StationId { family: frame.family, address });
        if let Some(sender) = request.from.map(id) {
            if request.effect == Effect::Report && frame.family.rules().master_address().is_none() {
                self.station(labels.of(sender));
            }
            if let Some(sender) = self.stations.get_mut(&labels.of(sender)) {
                sender.record_frame(now);
            }
            if self.unrouted.contains_key(&labels.exactly(sender)) {
                self.hear_unrouted(now, sender, LocalOutcome::Answered, labels);
            }
        }
        let is_read = request.effect == Effect::Read && request.replies != Replies::None;
        let asked = id(request.to.station().filter(|_| is_read)?);
        match self.stations.get_mut(&labels.of(asked)) {
            Some(station) => station.count_read(),
            None => self.hear_unrouted(now, asked, LocalOutcome::Unanswered, labels),
        }
        Some(())
    }

    fn hear_unrouted(&mut self, now: Instant, station: StationId, outcome: LocalOutcome, labels: &Labels) {
        let label = labels.exactly(station);
        if self.unrouted.len() >= MAX_UNROUTED && !self.unrouted.contains_key(&label) {
            return;
        }
        let entry = self.unrouted.entry(label).or_default();
        entry.is_listed_here = self.bus.is_some_and(|bus| labels.is_on_a_port(bus, station));
        entry.has_answered |= outcome == LocalOutcome::Answered;
        entry.misses = (outcome == LocalOutcome::Unanswered).then(|| Recurrence::after(entry.misses, now));
    }

    /// Forgets the misses of the stations of `peer`, where `is_over` says that their cause has ended.
    pub(super) fn clear_misses(&mut self, peer: Option<&Name>, is_over: impl Fn(Miss) -> bool) {
        let of_peer = self.stations.values_mut().filter(|station| station.peer.as_ref() == peer);
        of_peer.filter(|station| station.miss.is_some_and(&is_over)).for_each(Station::clear_misses);
    }

    pub(super) fn sample(&mut self, now: Instant) {
        self.stations.values_mut().for_each(|station| station.forget_old_failure(now));
        self.unrouted.retain(|_, seen| seen.has_answered || seen.misses.is_some_and(|misses| misses.is_recent(now)));
        self.damage.sample();
        push_within(&mut self.request_counts, MINUTE, RequestCount::default());
    }

    /// Whether the port's devices are likely to be on the line of a serial server.
    pub fn is_behind_a_server(&self) -> bool {
        self.has_serial_frames && self.connect.is_some()
    }

    pub fn last_minute(&self) -> impl Iterator<Item = RequestCount> {
        self.request_counts.iter().copied()
    }

    fn count_requests(&mut self, requests: u64, missed: u64) {
        if let Some(count) = self.request_counts.back_mut() {
            *count = RequestCount { requests: count.requests + requests, missed: count.missed + missed };
        }
    }

    fn station(&mut self, label: StationLabel) -> &mut Station {
        self.stations.entry(label).or_default()
    }
}
