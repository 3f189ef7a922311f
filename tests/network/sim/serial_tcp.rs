//! Serial frames over TCP. Each connection ends in a wire, so its masters and devices are those of any other.
//!
//! A port with `connect` has the line of a serial server. A port with `listen` has a program for each client,
//! whose bytes take no time. The connections themselves lose nothing.

use std::mem;
use std::net::{IpAddr, SocketAddr};

use farbus::config::{Host, PortConfig};
use farbus::engine::{DriverId, DriverInput, Input, Lead, Reading};

use super::promises::Attachment;
use super::{Network, Step, ip};

/// The most that one read of a connection brings.
const READ_SIZE: usize = 512;
const FIRST_PORT: u16 = 1024;

/// The end of a connection that is not the node's.
pub struct Socket {
    pub remote: SocketAddr,
    pub role: SocketRole,
    pub state: SocketState,
    /// How often a connection has been made.
    pub connections: u32,
    reading: Reading,
    /// What the node has not read yet.
    unread: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SocketRole {
    Server,
    /// It connects when it has something to send.
    Client,
    /// The same, and its master connects anew for each resend.
    Reconnecting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SocketState {
    Closed,
    Open,
    Unreachable,
}

impl Socket {
    /// `None` for a port with `device`.
    pub(super) fn of(port: &PortConfig) -> Option<Self> {
        match port.connect() {
            Some(Host::Address(server)) => Some(Self::at(*server, SocketRole::Server)),
            _ => port.listen().map(|_| Self::client(ip(200), 0)),
        }
    }

    /// Each wire has its own range of ports.
    pub(super) fn client(host: IpAddr, number: usize) -> Self {
        Self::at(SocketAddr::new(host, FIRST_PORT + 16 * number as u16), SocketRole::Client)
    }

    fn at(remote: SocketAddr, role: SocketRole) -> Self {
        Self { remote, role, state: SocketState::Closed, connections: 0, reading: Reading::On, unread: Vec::new() }
    }

    pub(super) fn close(&mut self) {
        if self.state == SocketState::Open {
            self.state = SocketState::Closed;
        }
        (self.reading, self.unread) = (Reading::On, Vec::new());
    }
}

impl Network {
    pub fn socket(&mut self, wire: &str) -> &mut Socket {
        self.wire(wire).socket.as_mut().expect("a port with `listen` or `connect`")
    }

    pub fn is_over_tcp(&self, wire: &str) -> bool {
        self.wires[self.wire_index(wire)].socket.is_some()
    }

    /// The client on this wire connects, unless it is connected.
    pub fn dial(&mut self, wire: &str) {
        self.dial_node(self.wire_index(wire));
    }

    /// The client or the server on this wire closes its connection.
    pub fn hang_up(&mut self, wire: &str) {
        self.hang_up_on_node(self.wire_index(wire));
    }

    fn dial_node(&mut self, index: usize) {
        let wire = &mut self.wires[index];
        if let Some((socket, device)) = wire.socket.as_mut().zip(wire.device)
            && socket.role != SocketRole::Server
            && socket.state == SocketState::Closed
        {
            let port = socket.remote.port();
            socket.remote.set_port(port & !15 | (port + 1) & 15);
            (socket.state, socket.connections) = (SocketState::Open, socket.connections + 1);
            let (id, connected) = (wire.rules.node, DriverInput::Connected(socket.remote));
            self.input(id, Input::Driver(device, connected));
        }
    }

    pub(super) fn hang_up_on_node(&mut self, index: usize) {
        if let Some(socket) = self.wires[index].socket.as_mut().filter(|socket| socket.state == SocketState::Open) {
            socket.close();
            self.tell_of_hang_up(index);
        }
    }

    pub(super) fn tell_of_hang_up(&mut self, index: usize) {
        let wire = &self.wires[index];
        if let Some((socket, device)) = wire.socket.as_ref().zip(wire.device) {
            self.input(wire.rules.node, Input::Driver(device, DriverInput::HungUp(socket.remote)));
        }
    }

    /// The wire has brought `bytes` to its end of the connection.
    pub(super) fn stream_to_node(&mut self, index: usize, bytes: Vec<u8>) {
        self.dial_node(index);
        let wire = &mut self.wires[index];
        match wire.socket.as_mut().filter(|socket| socket.state == SocketState::Open) {
            Some(socket) => socket.unread.extend(bytes),
            None => self.promises.replugged(self.now, Attachment::Wire(index), &wire.rules),
        }
        self.let_node_read(index);
    }

    pub(super) fn let_node_read(&mut self, index: usize) {
        while let wire = &mut self.wires[index]
            && let Some((socket, device)) = wire.socket.as_mut().zip(wire.device)
            && socket.reading == Reading::On
            && !socket.unread.is_empty()
        {
            let rest = socket.unread.split_off(socket.unread.len().min(READ_SIZE));
            let read = DriverInput::Stream(socket.remote, mem::replace(&mut socket.unread, rest));
            let id = wire.rules.node;
            self.input(id, Input::Driver(device, read));
        }
    }

    fn wire_at(&self, id: u16, device: DriverId, remote: SocketAddr) -> Option<usize> {
        self.wires.iter().position(|wire| {
            (wire.rules.node, wire.device) == (id, Some(device))
                && wire.socket.as_ref().is_some_and(|socket| socket.remote == remote)
        })
    }

    /// What is sent on a connection that has ended is lost, and is answered by a reset.
    pub(super) fn node_streams(&mut self, id: u16, device: DriverId, to: SocketAddr, bytes: Vec<u8>) {
        let is_open =
            |index: &usize| self.wires[*index].socket.as_ref().is_some_and(|it| it.state == SocketState::Open);
        match self.wire_at(id, device, to).filter(is_open) {
            Some(index) => self.node_writes(index, Lead::Nothing, bytes),
            None => self
                .agenda
                .put(self.now, Step::Input(self.nodes[&id].life, Input::Driver(device, DriverInput::HungUp(to)))),
        }
    }

    pub(super) fn node_dials(&mut self, id: u16, device: DriverId, to: SocketAddr) {
        let index = self.wire_at(id, device, to).expect("a server");
        let socket = self.wires[index].socket.as_mut().expect("a server");
        let input = if socket.state == SocketState::Unreachable {
            DriverInput::HungUp(to)
        } else {
            (socket.state, socket.connections) = (SocketState::Open, socket.connections + 1);
            DriverInput::Connected(to)
        };
        self.agenda.put(self.now, Step::Input(self.nodes[&id].life, Input::Driver(device, input)));
    }

    pub(super) fn node_hangs_up(&mut self, id: u16, device: DriverId, on: SocketAddr) {
        if let Some(index) = self.wire_at(id, device, on) {
            let wire = &mut self.wires[index];
            wire.socket.iter_mut().for_each(Socket::close);
            self.promises.replugged(self.now, Attachment::Wire(index), &wire.rules);
        }
    }

    pub(super) fn node_reads(&mut self, id: u16, device: DriverId, from: SocketAddr, reading: Reading) {
        if let Some(index) = self.wire_at(id, device, from) {
            self.wires[index].socket.iter_mut().for_each(|socket| socket.reading = reading);
            self.agenda.put(self.now, Step::Wire(index, super::wire::Step::Read));
        }
    }
}
