//! A port for clients on a network: any number of them, each with several requests open.
//!
//! A read that has been answered is asked again when it comes again, since its client may use one number
//! for every poll. A write is not: it gets the stored reply. TCP loses no reply, so there a number is
//! forgotten once its request has ended.

mod clients;
mod connections;
mod numbering;
mod register;

use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;

use clients::Clients;
use connections::{Connections, LastUse};
use numbering::{NumberUse, Numbering, Numberings};
use register::{Register, SendKey};

use super::calls::{Calls, Timeliness};
use super::context::PortContext;
use super::handler::Handler;
use super::jobs::Jobs;
use super::series::{Attention, ReplySlot, Resend, Series, SeriesState, is_stale};
use crate::config::Transport;
use crate::engine::call::{CallId, Conclusion, Draft, Master};
use crate::engine::event::{Direction, FrameDrop, LocalOutcome};
use crate::engine::input_time::InputTime;
use crate::engine::interface::DriverInput;
use crate::engine::lanes::{ClientNumber, LaneOwner};
use crate::protocol::{Effect, Envelope, Frame, Replies, Request};
use crate::wire::link::{Class, Failure, Outcome};

const MAX_OPEN: usize = 4096;

pub struct Listener {
    envelope: Arc<dyn Envelope>,
    /// There is none over UDP.
    connections: Connections,
    clients: Clients,
    numberings: Numberings,
    register: Register,
    calls: Calls,
}

/// What clients send.
impl Listener {
    pub fn new(envelope: &Arc<dyn Envelope>) -> Self {
        Self {
            envelope: envelope.clone(),
            connections: Connections::default(),
            clients: Clients::default(),
            numberings: Numberings::default(),
            register: Register::default(),
            calls: Calls::default(),
        }
    }

    /// Takes the writes that may have run from a port that a reload has retired.
    pub fn succeed(&mut self, old: &mut Self) {
        self.register = mem::take(&mut old.register);
        self.register.outlive_port();
    }

    /// Takes the messages that `bytes` complete. The connection is closed once the next cannot be found.
    fn hear_stream(&mut self, port: &mut PortContext, client: SocketAddr, stamp: InputTime, bytes: &[u8]) {
        let Some(connection) = self.connections.get_mut(client) else { return };
        connection.input.push(stamp, bytes);
        while let Some(connection) = self.connections.get_mut(client) {
            match connection.input.take_message(&*self.envelope) {
                Ok(Some((stamp, message))) => {
                    connection.last_use = LastUse::Asked(port.cx.now);
                    self.hear_message(port, client, stamp, message);
                }
                Ok(None) => return,
                Err(damage) => {
                    port.report_damage(damage.into(), connection.input.take_all());
                    port.hang_up(client);
                    self.lose_connection(port, client);
                }
            }
        }
    }

    fn hear_message(&mut self, port: &mut PortContext, client: SocketAddr, stamp: InputTime, bytes: Vec<u8>) {
        match self.envelope.parse_request(&bytes) {
            Ok((transaction, Frame::Request(request))) => {
                port.report_request(Direction::In, &request, bytes);
                while let Some(call) = self.register.oldest_surplus(port.config, port.cx.now) {
                    self.abandon(port, call);
                    self.register.remove(call);
                }
                self.hear_request(port, SendKey { client, transaction }, stamp, request);
            }
            Ok((_, Frame::Reply(_))) => port.report_drop(FrameDrop::WrongReply, None),
            Err(damage) => port.report_damage(damage.into(), bytes),
        }
    }

    fn hear_request(&mut self, port: &mut PortContext, key: SendKey, stamp: InputTime, request: Request) {
        if self.take_resend_by_number(port, key, stamp, &request) {
            return port.drop_request(FrameDrop::Suppressed, &request);
        }
        // The client would take the answer to an old request with this number for the new one's.
        self.forget_send(port, key);
        if let Some(call) = self.register.by_bytes(port.config, port.cx.now, key.client, &request) {
            port.drop_request(FrameDrop::Suppressed, &request);
            self.take_resend_by_bytes(port, key, stamp, call);
        } else if !port.is_routed(&request) {
            self.turn_away(port, key, &request, FrameDrop::NoRoute, Failure::NoRoute);
            port.report_unrouted(&request, LocalOutcome::Unanswered);
        } else if port.is_forbidden(&request) {
            port.drop_request(FrameDrop::ReadOnly, &request);
            if let Some(refusal) = port.rules().refusal(&request) {
                answer(&*self.envelope, port, key, &request, &refusal);
            }
        } else if is_stale(port, &request, stamp) {
            self.turn_away(port, key, &request, FrameDrop::Stale, Failure::Expired);
        } else if let Some(number) = self.admit(port, key.client, &request) {
            self.forward(port, key, number, Series::new(request, stamp.into()));
        } else {
            self.turn_away(port, key, &request, FrameDrop::Busy, Failure::Busy);
        }
    }

    /// Returns whether `request` has the number and the bytes of one that must not be asked again.
    fn take_resend_by_number(
        &mut self,
        port: &mut PortContext,
        key: SendKey,
        stamp: InputTime,
        request: &Request,
    ) -> bool {
        let (now, known) = (port.cx.now, self.register.by_number(key).map(|(_, known)| known));
        let is_reused = known.as_ref().is_some_and(|known| known.series.request != *request);
        let numbering = self.numberings.note(
            now,
            key,
            if is_reused { NumberUse::AnotherRequest } else { NumberUse::ThisRequestOrNone },
        );
        let Some(known) = known.filter(|_| !is_reused) else { return false };
        let series = &mut known.series;
        match &series.state {
            SeriesState::Forwarded | SeriesState::Unanswered(Resend::Suppressed) => {
                if known.last_send == key && series.is_resend_due(port.config, now) {
                    series.count_resend(stamp.into());
                }
            }
            SeriesState::Answering(reply) | SeriesState::Answered { reply, .. }
                if request.effect != Effect::Read && numbering == Numbering::Counts =>
            {
                answer(&*self.envelope, port, key, request, reply);
                series.state = SeriesState::Answered { reply: reply.clone(), left: now };
            }
            _ => return false,
        }
        true
    }

    /// The send `key` is a resend of the write that has made `call`.
    fn take_resend_by_bytes(&mut self, port: &mut PortContext, key: SendKey, stamp: InputTime, call: CallId) {
        let (now, Some(known)) = (port.cx.now, self.register.get_mut(call)) else { return };
        known.series.count_resend(stamp.into());
        known.last_send = key;
        let is_open = known.is_open();
        match &known.series.state {
            SeriesState::Forwarded => {
                // A reply to a send that its client has given up would only confuse it.
                let patience = port.config.master.map(|master| master.timeout - master.timeout / 8).unwrap_or_default();
                let given_up =
                    known.sends().filter(|(send, sent)| send.client == key.client && now >= *sent + patience);
                for (send, _) in given_up.collect::<Vec<_>>() {
                    self.register.detach(send);
                }
            }
            SeriesState::Answering(reply) => {
                answer(&*self.envelope, port, key, &known.series.request, reply);
                known.series.state = SeriesState::Answered { reply: reply.clone(), left: now };
            }
            _ => excuse(&*self.envelope, port, key, &known.series.request, Failure::Silent),
        }
        if is_open || !port.config.has_connections() {
            self.register.attach(key, stamp.earliest, call);
        }
        self.register.tidy(port.config, call);
    }

    /// The client's number among the lanes, if there is room for `request`.
    fn admit(&mut self, port: &PortContext, client: SocketAddr, request: &Request) -> Option<ClientNumber> {
        let has_left = |other: &_| port.config.has_connections() && !self.connections.has(other);
        (self.clients.open_requests() < MAX_OPEN).then(|| self.clients.admit(client, request.to, has_left))?
    }

    fn turn_away(&self, port: &mut PortContext, key: SendKey, request: &Request, reason: FrameDrop, failure: Failure) {
        port.drop_request(reason, request);
        excuse(&*self.envelope, port, key, request, failure);
    }

    fn forward(&mut self, port: &mut PortContext, key: SendKey, number: ClientNumber, mut series: Series) {
        let (request, is_tcp, mut life) = (&series.request, port.config.has_connections(), series.life(port.config));
        if let Some(master) = port.config.master.filter(|_| is_tcp) {
            // A gateway's exception must come while the client still listens.
            life.end -= master.timeout / 8;
        }
        let draft = Draft { master: Master::Client(key.client), ..Draft::of(request, Class::Query) };
        let call =
            self.calls.make(port, LaneOwner::Client(port.slot, number), draft, port.reported_address(request), life);
        // A TCP client does not wait for a broadcast, so neither its next request nor its hanging up takes it back.
        let (is_awaited, sent) = (request.replies != Replies::None || !is_tcp, series.first.earliest);
        (series.state, series.call) = (SeriesState::Forwarded, Some(call));
        self.register.insert(call, key, series);
        if is_awaited {
            self.register.attach(key, sent, call);
        }
    }
}

/// How requests end.
impl Listener {
    /// Ends the call `call` if it is open. Its request may have run.
    fn abandon(&mut self, port: &mut PortContext, call: CallId) {
        if let Some(known) = self.register.get_mut(call).filter(|known| known.is_open()) {
            self.clients.release(known.client, known.series.request.to);
            known.series.leave_in_doubt();
            self.calls.abandon(port, call);
        }
    }

    /// Nobody listens for a reply to `key` any more. Its call ends too, unless another send waits for it or may come.
    fn forget_send(&mut self, port: &mut PortContext, key: SendKey) {
        let Some(call) = self.register.detach(key) else { return };
        let is_wanted = self.register.get_mut(call).is_some_and(|known| {
            let may_return = known.series.attention == Attention::Away
                && known.awaits_resend(port.config)
                && known.series.has_sends_left(port.config);
            may_return || known.sends().next().is_some()
        });
        if !is_wanted {
            self.abandon(port, call);
        }
        self.register.tidy(port.config, call);
    }

    fn lose_connection(&mut self, port: &mut PortContext, client: SocketAddr) {
        if let Some(mut connection) = self.connections.remove(client) {
            port.report_cut_message(connection.input.take_all());
        }
        for key in self.register.sends_of(client) {
            if let Some((_, known)) = self.register.by_number(key).filter(|(_, known)| known.last_send == key) {
                known.series.attention = Attention::Away;
            }
            self.forget_send(port, key);
        }
    }

    /// Gives the outcome of a call to every send that waits for it.
    fn answer_sends(&mut self, port: &mut PortContext, conclusion: &Conclusion) {
        let (now, Some(known)) = (port.cx.now, self.register.get_mut(conclusion.call)) else { return };
        self.clients.release(known.client, known.series.request.to);
        known.series.conclude(port, conclusion);
        let is_kept = known.awaits_resend(port.config)
            && known.series.reply_slot(port.config, now, Default::default()) == ReplySlot::NextSend;
        let (sends, request): (Vec<_>, _) = (known.sends().map(|(key, _)| key).collect(), &known.series.request);
        for &key in &sends {
            match (&known.series.state, &conclusion.outcome) {
                (SeriesState::Answering(_), _) if is_kept && key == known.last_send => {}
                (SeriesState::Answering(reply), _) => answer(&*self.envelope, port, key, request, reply),
                (_, Outcome::Answered(_)) => excuse(&*self.envelope, port, key, request, Failure::Silent),
                (_, Outcome::Failed(failure)) => excuse(&*self.envelope, port, key, request, *failure),
                (_, Outcome::Delivered) => {}
            }
        }
        if let (SeriesState::Answering(reply), false) = (&mut known.series.state, is_kept) {
            known.series.state = SeriesState::Answered { reply: mem::take(reply), left: now };
        }
        if port.config.has_connections() {
            sends.into_iter().for_each(|key| _ = self.register.detach(key));
        }
        self.register.tidy(port.config, conclusion.call);
    }
}

impl Handler for Listener {
    fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput) {
        match input {
            DriverInput::Datagram(from, _) if !is_allowed(port, from) => port.report_drop(FrameDrop::NotAllowed, None),
            DriverInput::Connected(from) | DriverInput::Stream(from, _) if !is_allowed(port, from) => {
                port.report_drop(FrameDrop::NotAllowed, None);
                port.hang_up(from);
                self.lose_connection(port, from);
            }
            DriverInput::Datagram(from, bytes) => self.hear_message(port, from, stamp, bytes),
            DriverInput::Stream(from, bytes) => self.hear_stream(port, from, stamp, &bytes),
            DriverInput::Connected(client) => {
                self.connections.admit(port, client, |other| self.clients.is_waiting(other))
            }
            DriverInput::HungUp(client) => self.lose_connection(port, client),
            _ => {}
        }
    }

    fn hang_up(&mut self, port: &mut PortContext) {
        self.connections.clients().into_iter().for_each(|client| self.lose_connection(port, client));
    }

    fn advance(&mut self, port: &mut PortContext) {
        self.connections.close_idle(port, |client| self.clients.is_waiting(client));
    }

    fn jobs(&mut self) -> Option<&mut Jobs> {
        None
    }

    fn conclude(&mut self, port: &mut PortContext, conclusion: Conclusion) {
        match (self.calls.conclude(port, &conclusion), &conclusion.outcome) {
            (Timeliness::InTime, _) => self.answer_sends(port, &conclusion),
            (Timeliness::Late, Outcome::Answered(_)) => port.report_drop(FrameDrop::LateReply, None),
            (Timeliness::Late, _) => {}
        }
    }
}

fn answer(envelope: &dyn Envelope, port: &mut PortContext, key: SendKey, request: &Request, reply: &[u8]) {
    let bytes = envelope.emit_reply(key.transaction, reply);
    port.send_to(key.client, bytes.clone());
    port.report_reply(Direction::Out, port.reported_address(request), reply, bytes);
}

/// Tells a client that its request has failed, if its protocol lets a gateway say so.
fn excuse(envelope: &dyn Envelope, port: &mut PortContext, key: SendKey, request: &Request, failure: Failure) {
    if let Some(reply) = envelope.gateway_reply(request, failure) {
        answer(envelope, port, key, request, &reply);
    }
}

fn is_allowed(port: &PortContext, client: SocketAddr) -> bool {
    let Transport::Listen { allow, .. } = &port.config.transport else { return false };
    allow.is_empty() || allow.iter().any(|network| network.contains(&client.ip()))
}
