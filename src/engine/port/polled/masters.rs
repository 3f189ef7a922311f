//! Masters that send serial frames over TCP. Each connection is a line of its own, with one master on it.
//!
//! A master that has timed out often connects anew before it resends. So its [`Server`] outlives the
//! connection, and moves to the one from the same host that brings the same request.

use std::mem;
use std::net::SocketAddr;

use super::server::{Seat, Server};
use crate::engine::call::{Call, CallId, Conclusion};
use crate::engine::event::{Direction, FrameDrop, MasterMeasurement};
use crate::engine::input_time::InputTime;
use crate::engine::interface::DriverInput;
use crate::engine::lanes::ClientNumber;
use crate::engine::port::connections::{Connections, MAX_CONNECTIONS};
use crate::engine::port::context::PortContext;
use crate::engine::port::handler::Handler;
use crate::engine::port::jobs::Jobs;
use crate::engine::port::line::{Line, Traffic};
use crate::engine::port::series::{SinceWrite, is_stale};
use crate::protocol::{Effect, Frame, Polled, Request};
use crate::wire::link::Failure;

pub struct TcpMasters {
    rules: &'static dyn Polled,
    connections: Connections<TcpMaster>,
    /// The servers whose masters have hung up with something unfinished, oldest first.
    departed: Vec<Server>,
}

struct TcpMaster {
    line: Line,
    server: Server,
}

impl TcpMasters {
    pub fn new(rules: &'static dyn Polled) -> Self {
        Self { rules, connections: Connections::default(), departed: Vec::new() }
    }

    /// Takes the writes that may have run from a port that a reload has retired.
    pub fn succeed(&mut self, old: &mut Self) {
        for old in &mut old.departed {
            let mut server = Server::new(self.rules, old.seat);
            server.succeed(old);
            self.departed.push(server);
        }
    }

    pub fn measured_master(&self) -> Option<MasterMeasurement> {
        self.connections.iter().find_map(|(_, master)| master.server.measured())
    }

    fn servers(&mut self) -> impl Iterator<Item = &mut Server> {
        self.connections.iter_mut().map(|(_, master)| &mut master.server).chain(&mut self.departed)
    }

    /// A client that has connected anew keeps its lane, so that it cannot overtake a write that it left open.
    fn admit(&mut self, port: &mut PortContext, client: SocketAddr) {
        let mut earlier = self.departed.iter().filter_map(|server| server.seat.client());
        let is_free = |number: ClientNumber| {
            number.is_shared() || self.connections.iter().all(|(_, master)| number_of(&master.server) != Some(number))
        };
        let number = match earlier.rfind(|&(other, number)| other.ip() == client.ip() && is_free(number)) {
            Some((_, number)) => number,
            None => ClientNumber::least_used(self.servers().filter_map(|server| number_of(server))),
        };
        let Some(line) = Line::to_client(port, client) else { return };
        let master = TcpMaster { line, server: Server::new(self.rules, Seat::Client(client, number)) };
        if let Some(displaced) = self.connections.admit(port, client, master) {
            self.disconnect(port, displaced);
        }
    }

    fn disconnect(&mut self, port: &mut PortContext, client: SocketAddr) {
        port.hang_up(client);
        self.lose_connection(port, client);
    }

    fn lose_connection(&mut self, port: &mut PortContext, client: SocketAddr) {
        if let Some(TcpMaster { server, .. }) = self.connections.remove(client) {
            self.remember(port, server);
        }
    }

    fn remember(&mut self, port: &mut PortContext, mut server: Server) {
        server.leave(port);
        self.departed.push(server);
        self.departed.retain(|server| server.is_of_use(port));
        if self.departed.len() > MAX_CONNECTIONS {
            // No rate of polling may make the port forget a write, and run its resend.
            let has_read = |server: &Server| server.last_request().is_some_and(|last| last.effect == Effect::Read);
            self.departed.remove(self.departed.iter().position(has_read).unwrap_or(0)).close(port);
        }
    }

    fn read_frames(&mut self, port: &mut PortContext, client: SocketAddr) {
        while let Some(master) = self.connections.get_mut(client)
            && let Some(traffic) = master.line.next(port, None)
        {
            match traffic {
                Traffic::Frame(Frame::Request(request), stamp, bytes) => {
                    port.report_request(Direction::In, &request, bytes);
                    self.take_request(port, client, &request, stamp);
                }
                Traffic::Frame(Frame::Reply(_), ..) => port.report_drop(FrameDrop::WrongReply, None),
                Traffic::Damaged(_) => master.server.mute(),
                Traffic::Lost(_) => self.lose_connection(port, client),
            }
        }
    }

    fn take_request(&mut self, port: &mut PortContext, client: SocketAddr, request: &Request, stamp: InputTime) {
        self.connections.note_frame(port.cx.now, client);
        if self.rules.has_one_master() {
            self.disconnect_other_masters(port, client);
        }
        self.follow_master(port, client, request);
        let Some(TcpMaster { server, .. }) = self.connections.get_mut(client) else { return };
        if is_stale(port, request, stamp) {
            port.keep_back(FrameDrop::Stale, request, Some(client));
            return server.pass_over(port, request, stamp);
        }
        server.hear(port, request, stamp.into());
        if !port.is_routed(request) {
            port.drop_request(FrameDrop::NoRoute, request);
        }
    }

    /// A connection counts as a master once it has asked something, so that a port scanner displaces nobody.
    fn disconnect_other_masters(&mut self, port: &mut PortContext, client: SocketAddr) {
        let others =
            self.connections.iter().filter(|(other, it)| *other != client && it.server.last_request().is_some());
        for other in others.map(|(other, _)| other).collect::<Vec<_>>() {
            self.disconnect(port, other);
        }
    }

    /// Moves the server that awaits `request` as a resend to the connection of `client`.
    fn follow_master(&mut self, port: &mut PortContext, client: SocketAddr, request: &Request) {
        let is_own = |master: &mut TcpMaster| master.server.awaits(port, request);
        if self.connections.get_mut(client).is_none_or(is_own) {
            return;
        }
        let rules = self.rules;
        let is_at_host = |server: &Server| server.seat.client().is_some_and(|(other, _)| other.ip() == client.ip());
        let Some(found) = self.servers().find(|server| is_at_host(server) && server.awaits(port, request)) else {
            return;
        };
        let mut server = mem::replace(found, Server::new(rules, found.seat));
        server.resume(port, client);
        let (lane, Some(master)) = (number_of(&server), self.connections.get_mut(client)) else { return };
        let mut replaced = mem::replace(&mut master.server, server);
        // Whichever connection has had that server's lane gets the one that is now free.
        let others =
            self.connections.iter_mut().filter(|(other, it)| *other != client && number_of(&it.server) == lane);
        if let Some(((other, master), free)) = others.zip(number_of(&replaced)).next() {
            master.server.seat = Seat::Client(other, free);
        }
        replaced.close(port);
        self.remember(port, replaced);
    }
}

fn number_of(server: &Server) -> Option<ClientNumber> {
    server.seat.client().map(|(_, number)| number)
}

impl Handler for TcpMasters {
    fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput) {
        let Some(client) = input.connection() else { return };
        if let DriverInput::Connected(_) = input {
            self.admit(port, client);
        } else if let Some(master) = self.connections.get_mut(client) {
            master.line.hear(port, stamp, input);
            self.read_frames(port, client);
        }
    }

    fn hang_up(&mut self, port: &mut PortContext) {
        self.clients().into_iter().for_each(|client| self.lose_connection(port, client));
    }

    fn advance(&mut self, port: &mut PortContext) {
        let unread = self.connections.iter().filter(|(_, master)| master.line.has_input());
        for client in unread.map(|(client, _)| client).collect::<Vec<_>>() {
            if let Some(master) = self.connections.get_mut(client) {
                master.line.watch_time(port, None);
            }
            self.read_frames(port, client);
        }
        for (_, TcpMaster { line, server }) in self.connections.iter_mut() {
            server.watch_time(port);
            server.reply(port, line);
        }
        while let Some(client) = self.connections.wait_until_idle(port) {
            self.disconnect(port, client);
        }
    }

    fn jobs(&mut self) -> Option<&mut Jobs> {
        None
    }

    fn lines(&mut self) -> Vec<&mut Line> {
        self.connections.iter_mut().map(|(_, master)| &mut master.line).collect()
    }

    fn clients(&self) -> Vec<SocketAddr> {
        self.connections.clients()
    }

    fn note_write(&mut self, port: &PortContext, call: Option<&Call>, write: &Request) {
        let host = call.and_then(|call| call.client_of(port.endpoint)).map(|client| client.ip());
        for server in self.servers() {
            let is_own = server.seat.client().is_some_and(|(client, _)| host == Some(client.ip()));
            let since = if is_own { SinceWrite::MasterWentOn } else { SinceWrite::AnotherWrite };
            server.note_write(call.map(|call| call.id), write, since);
        }
    }

    fn note_may_be_undone(&mut self, call: CallId) {
        self.servers().for_each(|server| server.note_may_be_undone(call));
    }

    fn conclude(&mut self, port: &mut PortContext, conclusion: Conclusion) {
        if let Some(server) = self.servers().find(|server| server.has_made(conclusion.call)) {
            server.conclude(port, &conclusion);
        }
    }

    fn follow_up(&mut self, port: &mut PortContext, first: CallId, call: Call) {
        match self.servers().find(|server| server.has_made(first)) {
            Some(server) => server.follow_up(port, first, &call),
            None => port.refuse(&call, Failure::Overtaken),
        }
    }
}
