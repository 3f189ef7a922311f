//! A port for clients on a network: any number of them, each with several requests open.
//!
//! A retry has the transaction and the bytes of its request. A read that has been answered is asked
//! again, since its client may use one number for every poll. A write is not: it gets the stored reply.
//! TCP loses no reply, so there a request that has ended is forgotten. [`resends`] knows a write
//! that comes again under another number.

mod clients;
mod connections;
mod resends;

use std::any::Any;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clients::Clients;
use connections::Connections;
use resends::Resends;

use super::context::{Ask, PortContext, never_ran, reported_station};
use super::handler::Handler;
use crate::config::{MasterTiming, PortKind};
use crate::engine::call::CallId;
use crate::engine::call::Master;
use crate::engine::recent::Recent;
use crate::engine::{DeviceInput, Direction, FrameDrop, LocalOutcome};
use crate::protocol::{BusFrame, Effect, Envelope, Frame, Replies, Request, Transaction};
use crate::wire::link::{Class, Failure, Outcome};

const MAX_OPEN: usize = 4096;
/// How many reads and how many writes are remembered. They are counted apart, so that no rate of
/// polling makes the port forget a write and run its retry.
const MAX_REMEMBERED: usize = 4096;
/// Without `master_timeout`, a write is recognised for this much longer than it lives.
const LAST_RETRY: Duration = Duration::from_millis(500);
/// How long a client's way of numbering is remembered, since another program may get its port.
const NUMBERING_MEMORY: Duration = Duration::from_secs(60);

pub struct Listener {
    envelope: Arc<dyn Envelope>,
    /// Present over TCP.
    connections: Option<Connections>,
    exchanges: HashMap<Key, Exchange>,
    /// The exchanges with the time until which each is remembered, oldest first.
    reads: VecDeque<(Key, Instant)>,
    writes: VecDeque<(Key, Instant)>,
    calls: BTreeMap<CallId, OpenCall>,
    clients: Clients,
    resends: Resends,
    /// Each client's last request, and until when it counts as giving new requests old numbers.
    latest: Recent<(Key, Option<Instant>), 256>,
}

type Key = (SocketAddr, Transaction);

struct Exchange {
    request: Request,
    sent: Instant,
    until: Instant,
    stage: Stage,
}

#[derive(Clone, PartialEq, Eq)]
enum Stage {
    Open(CallId),
    Answered(Vec<u8>),
    /// A write has run or may have, and there is nothing to send.
    InDoubt,
    /// A retry can do no harm.
    Over,
}

impl Stage {
    fn lose_call(&mut self) {
        if let Self::Open(_) = self {
            *self = Self::InDoubt;
        }
    }
}

struct OpenCall {
    /// The client whose room it takes.
    client: SocketAddr,
    request: Request,
    /// The sends that wait for it. There is none while a client connects anew to resend.
    sends: Vec<Key>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Numbering {
    Counts,
    /// The client has given two requests in a row the same number, so a number shows no retry.
    Constant,
}

impl Listener {
    pub fn new(envelope: &Arc<dyn Envelope>) -> Self {
        let (exchanges, reads, writes, calls, clients, resends, latest) = Default::default();
        let connections = envelope.transport().has_connections().then(Connections::default);
        Self { envelope: envelope.clone(), connections, exchanges, reads, writes, calls, clients, resends, latest }
    }

    fn take(&mut self, port: &mut PortContext, key: Key, request: Request) {
        let now = port.cx.now;
        let numbering = self.note_number(now, key, &request);
        let known = self.exchanges.get(&key).filter(|known| known.request == request);
        match known.map(|known| &known.stage) {
            Some(Stage::Open(_) | Stage::InDoubt) => {
                self.resends.note_retry(now, key);
                return port.drop_request(FrameDrop::Suppressed, &request);
            }
            Some(Stage::Answered(reply)) if numbering == Numbering::Counts => {
                self.resends.note_delivery(key);
                port.drop_request(FrameDrop::Suppressed, &request);
                return self.answer(port, key, &request, reply);
            }
            // The client would take the old request's answer for the new one's.
            _ => self.forget(port, key),
        }
        if request.effect != Effect::Read
            && let Some((stage, until)) = self.resends.take(now, key, &request)
        {
            return self.take_resend(port, key, Exchange { request, sent: now, until, stage });
        }
        if !port.routes_away(&request) {
            port.drop_request(FrameDrop::NoRoute, &request);
            self.excuse(port, key, &request, Failure::NoRoute);
            port.report_unrouted(&request, LocalOutcome::Unanswered);
        } else if port.denies(&request) {
            if let Some(refusal) = port.rules().refusal(&request) {
                self.answer(port, key, &request, &refusal);
            }
        } else if port.finds_stale(&request, port.cx.waited(now)) {
            self.excuse(port, key, &request, Failure::Expired);
        } else if let Some(lane) = self.admit(key.0, &request) {
            self.forward(port, key, lane, request);
        } else {
            port.drop_request(FrameDrop::Busy, &request);
            self.excuse(port, key, &request, Failure::Busy);
        }
    }

    fn take_resend(&mut self, port: &mut PortContext, key: Key, exchange: Exchange) {
        let request = &exchange.request;
        port.drop_request(FrameDrop::Suppressed, request);
        match &exchange.stage {
            Stage::Open(call) => self.join(port, key, *call),
            Stage::Answered(reply) => self.answer(port, key, request, reply),
            Stage::InDoubt | Stage::Over => self.excuse(port, key, request, Failure::Silent),
        }
        self.remember(key, exchange);
    }

    /// The send `key` waits for `call` too. A reply to a send that its client has given up would only confuse it.
    fn join(&mut self, port: &PortContext, key: Key, call: CallId) {
        let (Some(open), Some(master)) = (self.calls.get_mut(&call), port.config.master) else { return };
        let is_over = |earlier: &Exchange| port.cx.now >= earlier.sent + master.timeout - master.timeout / 8;
        let is_replaced = |earlier: &mut Key| earlier.0 == key.0 && self.exchanges.get(earlier).is_some_and(is_over);
        for replaced in open.sends.extract_if(.., is_replaced).collect::<Vec<_>>() {
            self.exchanges.remove(&replaced);
        }
        open.sends.push(key);
    }

    fn forward(&mut self, port: &mut PortContext, key: Key, lane: u8, request: Request) {
        let (now, master) = (port.cx.now, port.config.master);
        let life = master.map_or(port.timing.suppress, MasterTiming::series);
        let until = now + master.map_or(life + LAST_RETRY, resends::recognised_for);
        // A gateway's reply must come while the client still listens.
        let expires = if self.connections.is_some() { until.min(now + life) } else { now + life };
        let ask = Ask::of(port.family(), &request, Class::Query).after(port.cx.waited(now));
        let call = port.ask_as(Master::Client(key.0), lane, ask, expires);
        let has_reply = request.replies != Replies::None;
        if let Some(master) = master.filter(|master| master.sends > 1 && has_reply && request.effect != Effect::Read) {
            self.resends.begin(now, master, key, request.clone(), call);
        }
        let mut open = OpenCall { client: key.0, request: request.clone(), sends: Vec::new() };
        // A TCP client does not wait for a broadcast, so neither its next request nor its hanging up takes it back.
        if has_reply || self.connections.is_none() {
            open.sends.push(key);
            self.remember(key, Exchange { request, sent: now, until, stage: Stage::Open(call) });
        }
        self.calls.insert(call, open);
    }

    fn remember(&mut self, key: Key, exchange: Exchange) {
        if self.connections.is_none() {
            let list = if exchange.request.effect == Effect::Read { &mut self.reads } else { &mut self.writes };
            list.push_back((key, exchange.until));
        } else if !matches!(exchange.stage, Stage::Open(_)) {
            return;
        }
        self.exchanges.insert(key, exchange);
    }

    fn note_number(&mut self, now: Instant, key: Key, request: &Request) -> Numbering {
        let before = self.latest.take(|((client, _), _)| *client == key.0);
        let is_reused = before.is_some_and(|(last, _)| last == key)
            && self.exchanges.get(&key).is_some_and(|known| known.request != *request);
        let constant_until = match before {
            _ if is_reused => Some(now + NUMBERING_MEMORY),
            Some((last, until)) if last == key => until.filter(|&until| now < until).map(|_| now + NUMBERING_MEMORY),
            _ => None,
        };
        self.latest.push((key, constant_until));
        constant_until.map_or(Numbering::Counts, |_| Numbering::Constant)
    }

    /// The client's lane, if there is room for `request`.
    fn admit(&mut self, client: SocketAddr, request: &Request) -> Option<u8> {
        let has_left = |other: &_| self.connections.as_ref().is_some_and(|connections| !connections.has(other));
        (self.calls.len() < MAX_OPEN).then(|| self.clients.admit(client, request.to, has_left))?
    }

    fn release(&mut self, call: CallId) -> Option<OpenCall> {
        self.calls.remove(&call).inspect(|open| self.clients.release(open.client, open.request.to))
    }

    /// Forgets the send `key`. Returns its call, if no other send waits for that.
    fn detach(&mut self, key: Key) -> Option<CallId> {
        let Stage::Open(call) = self.exchanges.remove(&key)?.stage else { return None };
        let sends = &mut self.calls.get_mut(&call)?.sends;
        sends.retain(|&send| send != key);
        sends.is_empty().then_some(call)
    }

    fn abandon(&mut self, port: &mut PortContext, call: CallId) {
        self.release(call);
        self.resends.conclude(port.cx.now, call, &Stage::InDoubt);
        port.abandon(call);
    }

    fn forget(&mut self, port: &mut PortContext, key: Key) {
        if let Some(call) = self.detach(key) {
            self.abandon(port, call);
        }
    }

    fn forget_old(&mut self, port: &mut PortContext) {
        let now = port.cx.now;
        let pop_old = |list: &mut VecDeque<(Key, Instant)>| {
            let old = list.len() > MAX_REMEMBERED || list.front().is_some_and(|(_, until)| *until <= now);
            old.then(|| list.pop_front()).flatten()
        };
        while let Some((key, until)) = pop_old(&mut self.reads).or_else(|| pop_old(&mut self.writes)) {
            if self.exchanges.get(&key).is_some_and(|exchange| exchange.until == until) {
                self.forget(port, key);
            }
        }
    }

    /// The connection of `client` has ended, and with it what the client has asked and will not send again.
    fn lose(&mut self, port: &mut PortContext, client: SocketAddr) {
        let sends = self.calls.iter().flat_map(|(&call, open)| open.sends.iter().map(move |&key| (call, key)));
        for (call, key) in sends.filter(|(_, key)| key.0 == client).collect::<Vec<_>>() {
            let may_return = self.resends.awaits_return(call, key);
            if self.detach(key).is_some() && !may_return {
                self.abandon(port, call);
            }
        }
    }

    fn hear_message(&mut self, port: &mut PortContext, from: SocketAddr, bytes: Vec<u8>) {
        match self.envelope.parse_request(&bytes) {
            Ok((transaction, Frame::Request(request))) => {
                port.report_request(Direction::In, &request, bytes);
                self.forget_old(port);
                self.take(port, (from, transaction), request);
            }
            Ok((_, Frame::Reply(_))) => port.report_drop(FrameDrop::WrongReply, None),
            Err(damage) => port.report_damage(damage.into(), bytes),
        }
    }

    fn excuse(&self, port: &mut PortContext, key: Key, request: &Request, failure: Failure) {
        if let Some(reply) = self.envelope.gateway_reply(request, failure) {
            self.answer(port, key, request, &reply);
        }
    }

    fn answer(&self, port: &mut PortContext, (client, transaction): Key, request: &Request, reply: &[u8]) {
        let (bytes, family) = (self.envelope.emit_reply(transaction, reply), port.family());
        port.send_datagram(client, bytes.clone());
        port.report_frame(Direction::Out, reported_station(family, request), BusFrame::of_reply(family, reply), bytes);
    }
}

impl Handler for Listener {
    fn hear(&mut self, port: &mut PortContext, input: DeviceInput) {
        match (input, &mut self.connections) {
            (DeviceInput::Datagram(from, _) | DeviceInput::Connected(from), connections) if !is_allowed(port, from) => {
                port.report_drop(FrameDrop::NotAllowed, None);
                if let Some(connections) = connections {
                    connections.close(port, from);
                    self.lose(port, from);
                }
            }
            (DeviceInput::Datagram(from, bytes), connections) => {
                if connections.as_mut().is_some_and(|connections| !connections.hear(port.cx.now, from)) {
                    return;
                }
                self.hear_message(port, from, bytes);
            }
            (DeviceInput::Connected(client), Some(connections)) => {
                connections.admit(port, client, |other| self.clients.is_waiting(other));
            }
            (DeviceInput::HungUp(client), Some(connections)) => {
                connections.remove(client);
                self.lose(port, client);
            }
            _ => {}
        }
    }

    fn hang_up(&mut self, port: &mut PortContext) {
        for client in self.connections.as_mut().map(Connections::take_all).unwrap_or_default() {
            self.lose(port, client);
        }
    }

    fn advance(&mut self, port: &mut PortContext) {
        if let Some(connections) = &mut self.connections {
            connections.close_idle(port, |client| self.clients.is_waiting(client));
        }
    }

    fn conclude(&mut self, port: &mut PortContext, call: CallId, outcome: Outcome) {
        let Some(OpenCall { request, sends, .. }) = self.release(call) else { return };
        let is_harmless = request.effect == Effect::Read || never_ran(&outcome);
        let outcome = match outcome {
            Outcome::Answered(reply) if !port.rules().fits(&request, &reply) => {
                port.drop_request(FrameDrop::WrongReply, &request);
                Outcome::Failed(Failure::Silent)
            }
            outcome => outcome,
        };
        let stage = match &outcome {
            _ if is_harmless => Stage::Over,
            Outcome::Answered(reply) => Stage::Answered(reply.clone()),
            Outcome::Failed(_) | Outcome::Delivered => Stage::InDoubt,
        };
        let timed_out = self.resends.conclude(port.cx.now, call, &stage);
        for key in sends {
            match &outcome {
                Outcome::Answered(reply) if timed_out != Some(key) => self.answer(port, key, &request, reply),
                Outcome::Failed(failure) => self.excuse(port, key, &request, *failure),
                Outcome::Answered(_) | Outcome::Delivered => {}
            }
            if self.connections.is_some() {
                self.exchanges.remove(&key);
            } else if let Some(exchange) = self.exchanges.get_mut(&key) {
                exchange.stage = stage.clone();
            }
        }
    }

    fn succeed(&mut self, old: &mut dyn Any) {
        let Some(old) = old.downcast_mut::<Self>() else { return };
        (self.exchanges, self.writes) = (mem::take(&mut old.exchanges), mem::take(&mut old.writes));
        self.exchanges.retain(|_, exchange| exchange.request.effect != Effect::Read);
        self.exchanges.values_mut().for_each(|exchange| exchange.stage.lose_call());
        self.resends = mem::take(&mut old.resends);
        self.resends.lose_calls();
    }
}

fn is_allowed(port: &PortContext, client: SocketAddr) -> bool {
    let PortKind::Listen { allow, .. } = &port.config.kind else { return false };
    allow.is_empty() || allow.iter().any(|network| network.contains(&client.ip()))
}
