//! The series of a listener's clients, and how a send finds its own.
//!
//! A resend that has the number and the bytes of its request is known by those. One with a new number,
//! or on a new connection, is known only by its IP address, its bytes and its time, and only if the
//! port's keys say that clients resend.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Instant;

use crate::config::PortConfig;
use crate::engine::call::{Call, CallId};
use crate::engine::port::context::PortContext;
use crate::engine::port::series::{Resend, Series, SeriesState, SinceWrite};
use crate::protocol::{Effect, Replies, Request, Transaction};

/// How many reads and how many writes are remembered. They are counted apart, so that no rate of
/// polling makes the port forget a write and run its resend.
const MAX_REMEMBERED: usize = 4096;

/// Where the reply to one send goes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SendKey {
    pub client: SocketAddr,
    pub transaction: Transaction,
}

/// Each series has made one call, by which it is filed. So the oldest comes first.
#[derive(Default)]
pub struct Requests {
    reads: BTreeMap<CallId, ClientSeries>,
    writes: BTreeMap<CallId, ClientSeries>,
    by_number: HashMap<SendKey, CallId>,
}

pub struct ClientSeries {
    pub series: Series,
    /// The client towards whose limit of open requests its call counts.
    pub client: SocketAddr,
    pub last_send: SendKey,
    /// The sends that are known by their number, and when each came. There is none while a client
    /// connects anew to resend.
    sends: Vec<(SendKey, Instant)>,
}

impl ClientSeries {
    pub fn sends(&self) -> impl Iterator<Item = (SendKey, Instant)> {
        self.sends.iter().copied()
    }

    pub fn is_broadcast(&self) -> bool {
        self.series.request.replies == Replies::None
    }

    pub fn is_open(&self) -> bool {
        self.series.state == SeriesState::Forwarded
    }

    /// Whether it is a write whose answer its client has not had, and may ask for under a new number.
    pub fn awaits_resend(&self, config: &PortConfig) -> bool {
        let Series { request, state, .. } = &self.series;
        config.master.is_some_and(|master| master.sends > 1)
            && config.owes_reply(request)
            && self.series.since != SinceWrite::MasterWentOn
            && request.effect != Effect::Read
            && match state {
                SeriesState::Forwarded | SeriesState::Answering(_) => true,
                SeriesState::Unanswered(Resend::Suppressed) => self.series.has_sends_left(config),
                _ => false,
            }
    }
}

impl Requests {
    pub fn insert(&mut self, call: CallId, key: SendKey, series: Series) {
        let list = if series.request.effect == Effect::Read { &mut self.reads } else { &mut self.writes };
        list.insert(call, ClientSeries { series, client: key.client, last_send: key, sends: Vec::new() });
    }

    pub fn get_mut(&mut self, call: CallId) -> Option<&mut ClientSeries> {
        self.reads.get_mut(&call).or(self.writes.get_mut(&call))
    }

    /// The series that has had a send with this number.
    pub fn by_number(&mut self, key: SendKey) -> Option<(CallId, &mut ClientSeries)> {
        let call = *self.by_number.get(&key)?;
        Some((call, self.get_mut(call)?))
    }

    /// The write that `request` is a resend of, although it has a number of its own.
    pub fn by_bytes(&self, config: &PortConfig, now: Instant, client: SocketAddr, request: &Request) -> Option<CallId> {
        let is_resent = |known: &ClientSeries| {
            (known.last_send.client.ip(), &known.series.request) == (client.ip(), request)
                && known.awaits_resend(config)
                && now < known.series.recognised_until(config)
                && (!known.is_open() || known.series.is_resend_due(config, now))
        };
        if request.effect == Effect::Read || config.master.is_none() {
            return None;
        }
        self.writes.iter().find(|(_, known)| is_resent(known)).map(|(call, _)| *call)
    }

    /// `write` goes to its station. A local master's write has no `call`.
    pub fn note_write(&mut self, port: &PortContext, call: Option<&Call>, write: &Request) {
        let client = call.and_then(|call| call.client_of(port.endpoint));
        for (_, known) in self.writes.iter_mut().filter(|(id, _)| call.is_none_or(|call| call.id != **id)) {
            // A client that has sent both without waiting may yet resend the first.
            let is_pipelined = client == Some(known.last_send.client)
                && known.is_open()
                && call.is_some_and(|call| !known.series.is_resend_due(port.config, call.heard));
            let is_own = client.is_some_and(|client| client.ip() == known.last_send.client.ip());
            let since = if is_own && !is_pipelined { SinceWrite::MasterWentOn } else { SinceWrite::AnotherWrite };
            known.series.note_write(write, since);
        }
    }

    /// The sends of `client` that are known by their number.
    pub fn sends_of(&self, client: SocketAddr) -> Vec<SendKey> {
        let sends = self.reads.values().chain(self.writes.values()).flat_map(ClientSeries::sends);
        sends.map(|(key, _)| key).filter(|key| key.client == client).collect()
    }

    /// From now on `key`, which came at `sent`, leads to the series of `call`.
    pub fn attach(&mut self, key: SendKey, sent: Instant, call: CallId) {
        if let Some(known) = self.get_mut(call) {
            known.sends.push((key, sent));
            self.by_number.insert(key, call);
        }
    }

    /// Returns the call that `key` led to.
    pub fn detach(&mut self, key: SendKey) -> Option<CallId> {
        let call = self.by_number.remove(&key)?;
        self.get_mut(call)?.sends.retain(|(send, _)| *send != key);
        Some(call)
    }

    pub fn remove(&mut self, call: CallId) {
        let removed = self.reads.remove(&call).or_else(|| self.writes.remove(&call));
        for (key, _) in removed.iter().flat_map(ClientSeries::sends) {
            self.by_number.remove(&key);
        }
    }

    /// Forgets the series of `call` if it has ended, and no send can find it any more.
    pub fn tidy(&mut self, config: &PortConfig, call: CallId) {
        let is_needed =
            |known: &mut ClientSeries| known.is_open() || !known.sends.is_empty() || known.awaits_resend(config);
        if !self.get_mut(call).is_some_and(is_needed) {
            self.remove(call);
        }
    }

    /// The oldest series that can no longer be resent, or that is one too many. Over TCP an open series is passed over,
    /// since its client is still owed a reply.
    pub fn oldest_surplus(&self, config: &PortConfig, now: Instant) -> Option<CallId> {
        [&self.reads, &self.writes].into_iter().find_map(|list| {
            let (call, oldest) = list.iter().find(|(_, known)| !(config.has_connections() && known.is_open()))?;
            (list.len() > MAX_REMEMBERED || oldest.series.recognised_until(config) <= now).then_some(*call)
        })
    }

    /// Keeps only the writes, whose calls have ended with the port that made them.
    pub fn outlive_port(&mut self) {
        self.reads.clear();
        self.by_number.retain(|_, call| self.writes.contains_key(call));
        self.writes.values_mut().for_each(|known| known.series.lose_call());
    }
}
