//! Carries a manager's request to a peer, and the response back. Nothing here knows what they mean.
//!
//! Each exchange has a handshake of its own from end to end, so a relay can neither read, forge
//! nor replay it. It has one packet under way at a time, which is background traffic on a radio.

mod announcement;
mod client;
pub(crate) mod interface;
mod seal;
mod server;

use std::time::Instant;

use announcement::Announcement;
use client::ClientExchange;
use interface::{ManagementFailure, ManagementOutput, ManagementRequest, Received};
use seal::Ends;
use server::{MAX_EXCHANGES, Server};

use super::clock::PeerClock;
use super::handling::Subject;
use super::outbound::Outbound;
use super::path::{Demand, Path};
use super::support::Support;
use crate::config::{Authority, Key, PeerConfig};
use crate::engine::context::Context;
use crate::engine::interface::Output;
use crate::engine::ticket::Ticket;
use crate::wire::NodeId;
use crate::wire::link::management::{Answer, Content, ExchangeId, Packet, Refusal};

pub struct Management {
    key: Option<Key>,
    authority: Authority,
    last_id: Option<ExchangeId>,
    exchanges: Vec<ClientExchange>,
    server: Server,
    pub announcement: Announcement,
}

impl Management {
    pub fn new(config: &PeerConfig) -> Self {
        let (key, authority) = (config.own_key.clone(), config.authority);
        let mut announcement = Announcement::default();
        announcement.reconfigure(config);
        Self { key, authority, last_id: None, exchanges: Vec::new(), server: Server::default(), announcement }
    }

    pub fn reconfigure(&mut self, cx: &mut Context, config: &PeerConfig) {
        if (&self.key, self.authority) != (&config.own_key, config.authority) {
            self.interrupt(cx);
            *self = Self { announcement: std::mem::take(&mut self.announcement), ..Self::new(config) };
        }
        self.announcement.reconfigure(config);
    }

    /// Ends the exchanges that this node has begun.
    pub fn interrupt(&mut self, cx: &mut Context) {
        self.exchanges.drain(..).for_each(|exchange| finish(cx, exchange.ticket, Err(ManagementFailure::Interrupted)));
    }

    pub fn ask(&mut self, out: &mut Outbound, peer: NodeId, ticket: Ticket, request: ManagementRequest) {
        let id = ExchangeId(self.last_id.map_or_else(|| out.cx.random.u16(..), |last| last.0.wrapping_add(1)));
        self.last_id = Some(id);
        let ends = Ends { manager: out.us, managed: peer, exchange: id };
        let exchange = match &self.key {
            None => Err(ManagementFailure::NoOwnKey),
            Some(_) if self.exchanges.len() == MAX_EXCHANGES => Err(ManagementFailure::Busy),
            Some(key) => ClientExchange::new(out.cx.now, key, ends, ticket, request),
        };
        match exchange {
            Ok(exchange) => self.exchanges.push(exchange),
            Err(failure) => finish(out.cx, ticket, Err(failure)),
        }
    }

    pub fn withdraw(&mut self, ticket: Ticket) {
        self.exchanges.retain(|exchange| exchange.ticket != ticket);
    }

    pub fn note_departure(&mut self, now: Instant, id: ExchangeId) {
        self.exchanges
            .iter_mut()
            .filter(|exchange| exchange.id == id)
            .for_each(|exchange| exchange.note_departure(now));
    }

    /// Takes a packet from the peer, and returns the packet to send back.
    pub fn hear(&mut self, out: &mut Outbound, peer: &PeerClock, packet: Packet) -> Option<Packet> {
        let Packet { exchange: id, content } = packet;
        let answer = match (content, &self.key) {
            (Content::Question(question), Some(key)) if self.authority == Authority::Manager => {
                let ends = Ends { manager: peer.id, managed: out.us, exchange: id };
                self.server.hear(out.cx, key, ends, &peer.name, question)?
            }
            (Content::Question(_), _) => Answer::Refused(Refusal::NotAllowed),
            (Content::Answer(answer), _) => {
                out.withdraw(out.tag(peer.id, Subject::ManagementQuestion(id)));
                let at = self.exchanges.iter().position(|exchange| exchange.id == id)?;
                let result = self.exchanges[at].hear(out.cx, answer)?;
                finish(out.cx, self.exchanges.remove(at).ticket, result);
                return None;
            }
        };
        Some(Packet { exchange: id, content: Content::Answer(answer) })
    }

    /// Returns the first packet of the response, if the manager still waits for it.
    pub fn respond(&mut self, received: Received, response: &[u8]) -> Option<Packet> {
        let answer = self.server.respond(received, response)?;
        Some(Packet { exchange: received.exchange, content: Content::Answer(answer) })
    }

    pub fn demand(&self) -> Demand {
        if self.exchanges.is_empty() { Demand::Idle } else { Demand::Waiting }
    }

    /// Sends the questions that are due, and ends the exchanges that have failed. `path` is `None` while the peer is
    /// down.
    pub fn advance(&mut self, out: &mut Outbound, peer: &PeerClock, mut path: Option<&mut Path>, support: Support) {
        self.server.forget_idle_exchanges(out.cx);
        self.exchanges.retain_mut(|exchange| {
            let result = match support {
                Support::Absent => Err(ManagementFailure::TooOld),
                Support::Present => exchange.advance(out, peer, path.as_deref_mut()),
                Support::NotKnownYet => exchange.wait_for_introduction(out.cx, path.as_deref()),
            };
            if let Err(failure) = result {
                finish(out.cx, exchange.ticket, Err(failure));
            }
            result.is_ok()
        });
    }
}

pub fn finish(cx: &mut Context, ticket: Ticket, result: Result<Vec<u8>, ManagementFailure>) {
    cx.outputs.push_back(Output::Management(ManagementOutput::Finished(ticket, result)));
}
