//! A port for clients on a network: any number of them, each with several requests open.
//!
//! A read that has been answered is asked again when it comes again, since its client may use one number
//! for every poll. A write is not: it gets the stored reply. TCP loses no reply, so there a number is
//! forgotten once its request has ended.
//!
//! No device answers a broadcast, but most TCP clients wait for a reply all the same, and resend without
//! one. So the port acknowledges it, after a pause in which a client that does not wait has gone on.

mod clients;
mod endings;
mod numbering;
mod replies;
mod requests;
mod resends;

use std::mem;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use clients::{AddressUse, Clients};
use numbering::{Numberings, NumbersSeen};
use replies::{answer, excuse};
use requests::{Requests, SendKey};
use resends::SentReply;

use super::calls::{Calls, Timeliness};
use super::connections::Connections;
use super::context::PortContext;
use super::handler::Handler;
use super::input::InputBuffer;
use super::jobs::Jobs;
use super::series::{MissedWrite, Series, SeriesState, SinceWrite, is_stale};
use crate::engine::call::{Call, CallId, Conclusion, Draft, Master};
use crate::engine::event::{Direction, FrameDrop, LocalOutcome};
use crate::engine::input_time::InputTime;
use crate::engine::interface::DriverInput;
use crate::engine::lanes::{ClientNumber, LaneOwner};
use crate::engine::recent::Recent;
use crate::protocol::{Effect, Envelope, Frame, Request};
use crate::wire::link::{Class, Failure, Outcome};

const MAX_OPEN: usize = 4096;

pub struct Listener {
    envelope: Arc<dyn Envelope>,
    /// There is none over UDP.
    connections: Connections<ClientConnection>,
    clients: Clients,
    numberings: Numberings,
    requests: Requests,
    /// The writes that have not run and that their clients may resend, by their addresses.
    missed: Recent<(IpAddr, MissedWrite), 64>,
    /// The replies over TCP that a resend may yet turn out to have crossed.
    sent_replies: Recent<SentReply, MAX_OPEN>,
    calls: Calls,
    /// The broadcasts that have ended, while it is not known whether their clients wait for them.
    unacknowledged: Vec<Conclusion>,
}

#[derive(Default)]
struct ClientConnection {
    input: InputBuffer,
    habit: Habit,
    numbers: NumbersSeen,
}

/// How a client has asked so far.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Habit {
    #[default]
    OneAtATime,
    /// It has had several requests open at once, and so tells replies apart by their numbers.
    Pipelines,
}

/// What clients send.
impl Listener {
    pub fn new(envelope: &Arc<dyn Envelope>) -> Self {
        Self {
            envelope: envelope.clone(),
            connections: Connections::default(),
            clients: Clients::default(),
            numberings: Numberings::default(),
            requests: Requests::default(),
            missed: Recent::default(),
            sent_replies: Recent::default(),
            calls: Calls::default(),
            unacknowledged: Vec::new(),
        }
    }

    /// Takes the writes that may be resent from a port that a reload has retired.
    pub fn succeed(&mut self, old: &mut Self) {
        self.requests = mem::take(&mut old.requests);
        self.requests.outlive_port();
        self.missed = mem::take(&mut old.missed);
    }

    fn disconnect(&mut self, port: &mut PortContext, client: SocketAddr) {
        port.hang_up(client);
        self.lose_connection(port, client);
    }

    /// Takes the messages that `bytes` complete. The connection is closed once the next cannot be found.
    fn hear_stream(&mut self, port: &mut PortContext, client: SocketAddr, stamp: InputTime, bytes: &[u8]) {
        let Some(connection) = self.connections.get_mut(client) else { return };
        connection.input.push(stamp, bytes);
        while let Some(connection) = self.connections.get_mut(client) {
            match connection.input.take_message(&*self.envelope) {
                Ok(Some((stamp, message))) => {
                    self.connections.note_frame(port.cx.now, client);
                    self.hear_message(port, client, stamp, message);
                }
                Ok(None) => return,
                Err(damage) => {
                    port.report_damage(damage.into(), connection.input.take_all());
                    self.disconnect(port, client);
                }
            }
        }
    }

    fn hear_message(&mut self, port: &mut PortContext, client: SocketAddr, stamp: InputTime, bytes: Vec<u8>) {
        match self.envelope.parse_request(&bytes) {
            Ok((transaction, Frame::Request(request))) => {
                port.report_request(Direction::In, &request, bytes);
                while let Some(call) = self.requests.oldest_surplus(port.config, port.cx.now) {
                    self.abandon(port, call);
                    self.requests.remove(call);
                }
                self.hear_request(port, SendKey { client, transaction }, stamp, request);
            }
            Ok((_, Frame::Reply(_))) => port.report_drop(FrameDrop::WrongReply, None),
            Err(damage) => port.report_damage(damage.into(), bytes),
        }
    }

    fn hear_request(&mut self, port: &mut PortContext, key: SendKey, stamp: InputTime, request: Request) {
        if self.take_crossed_resend(key, stamp, &request) || self.take_resend_by_number(port, key, stamp, &request) {
            return port.drop_request(FrameDrop::Suppressed, &request);
        }
        if let Some(connection) = self.connections.get_mut(key.client) {
            connection.numbers.note(key.transaction);
        }
        // The client would take the answer to an old request with this number for the new one's.
        self.forget_send(port, key);
        let resent = self.requests.by_bytes(port.config, port.cx.now, key.client, &request);
        if resent.is_none() {
            self.note_habit(key.client);
        }
        let began = self.take_missed(port.config, key.client, &request, stamp);
        if let Some(call) = resent {
            port.drop_request(FrameDrop::Suppressed, &request);
            self.take_resend_by_bytes(port, key, stamp, call);
        } else if !port.is_routed(&request) {
            self.turn_away(port, key, &request, FrameDrop::NoRoute, Failure::NoRoute);
            port.report_unrouted(&request, LocalOutcome::Unanswered);
        } else if port.is_forbidden(&request) {
            port.keep_back(FrameDrop::ReadOnly, &request, Some(key.client));
            if let Some(refusal) = port.rules().refusal(&request) {
                answer(&*self.envelope, port, key, &request, &refusal);
            }
        } else if is_stale(port, &request, stamp) {
            self.turn_away(port, key, &request, FrameDrop::Stale, Failure::Expired);
            self.missed.push((key.client.ip(), MissedWrite { request, time: began }));
        } else if let Some(number) = self.admit(port, key.client, &request) {
            self.forward(port, key, number, Series::new(request, stamp.into(), began));
        } else {
            self.turn_away(port, key, &request, FrameDrop::Busy, Failure::Busy);
            // The write has not run. A TCP client has been told so, but a UDP client will resend it.
            if request.effect == Effect::Write && !port.config.has_connections() {
                self.missed.push((key.client.ip(), MissedWrite { request, time: began }));
            }
        }
    }

    /// `client` makes a new request. If it asks one thing at a time, it does not wait for its broadcasts.
    fn note_habit(&mut self, client: SocketAddr) {
        let Some(connection) = self.connections.get_mut(client).filter(|it| it.habit == Habit::OneAtATime) else {
            return;
        };
        for key in self.requests.sends_of(client) {
            match self.requests.by_number(key) {
                Some((_, known)) if known.is_broadcast() => {
                    known.series.since = SinceWrite::MasterWentOn;
                    self.requests.detach(key);
                }
                _ => connection.habit = Habit::Pipelines,
            }
        }
    }

    /// The client's number among the lanes, if there is room for `request`.
    fn admit(&mut self, port: &PortContext, client: SocketAddr, request: &Request) -> Option<ClientNumber> {
        let use_of = |other: &_| match port.config.has_connections() {
            true if self.connections.has(other) => AddressUse::Connected,
            true => AddressUse::HungUp,
            false => AddressUse::Unknown,
        };
        (self.clients.open_requests() < MAX_OPEN).then(|| self.clients.admit(client, request, use_of))?
    }

    fn turn_away(&self, port: &mut PortContext, key: SendKey, request: &Request, reason: FrameDrop, failure: Failure) {
        port.keep_back(reason, request, Some(key.client));
        excuse(&*self.envelope, port, key, request, failure);
    }

    fn forward(&mut self, port: &mut PortContext, key: SendKey, number: ClientNumber, mut series: Series) {
        let (request, is_tcp, mut life) = (&series.request, port.config.has_connections(), series.life(port.config));
        if let Some(master) = port.config.master.filter(|_| is_tcp) {
            // A gateway's exception must come while the client still listens.
            life.end -= master.timeout / 8;
        }
        let resent_by = series.resent_by(port.config, Some(key.client.ip()));
        let logged = port.log_at_end(request, Some(key.client), 1);
        let draft = Draft { master: Master::Client(key.client), resent_by, logged, ..Draft::of(request, Class::Query) };
        let call =
            self.calls.make(port, LaneOwner::Client(port.slot, number), draft, port.reported_address(request), life);
        let sent = series.last.end.earliest;
        (series.state, series.call) = (SeriesState::Forwarded, Some(call));
        self.requests.insert(call, key, series);
        self.requests.attach(key, sent, call);
    }
}

impl Handler for Listener {
    fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput) {
        match input {
            DriverInput::Datagram(from, bytes) => self.hear_message(port, from, stamp, bytes),
            DriverInput::Stream(from, bytes) => self.hear_stream(port, from, stamp, &bytes),
            DriverInput::Connected(client) => {
                if let Some(displaced) = self.connections.admit(port, client, ClientConnection::default()) {
                    self.disconnect(port, displaced);
                }
            }
            DriverInput::HungUp(client) => self.lose_connection(port, client),
            _ => {}
        }
    }

    fn hang_up(&mut self, port: &mut PortContext) {
        self.connections.clients().into_iter().for_each(|client| self.lose_connection(port, client));
    }

    fn advance(&mut self, port: &mut PortContext) {
        self.answer_broadcasts(port);
        while let Some(client) = self.connections.wait_until_idle(port) {
            self.disconnect(port, client);
        }
    }

    fn clients(&self) -> Vec<SocketAddr> {
        self.connections.clients()
    }

    fn note_write(&mut self, port: &PortContext, call: Option<&Call>, write: &Request) {
        self.requests.note_write(port, call, write);
    }

    fn note_may_be_undone(&mut self, call: CallId) {
        if let Some(known) = self.requests.get_mut(call) {
            known.series.note_may_be_undone();
        }
    }

    fn jobs(&mut self) -> Option<&mut Jobs> {
        None
    }

    fn conclude(&mut self, port: &mut PortContext, conclusion: Conclusion) {
        match (self.calls.conclude(port, &conclusion), &conclusion.outcome) {
            (Timeliness::InTime, _) if self.held_until(port.config, conclusion.call).is_some() => {
                self.unacknowledged.push(conclusion)
            }
            (Timeliness::InTime, _) => self.answer_sends(port, &conclusion),
            (Timeliness::Late, Outcome::Answered(_)) => port.report_drop(FrameDrop::LateReply, None),
            (Timeliness::Late, _) => {}
        }
    }
}
