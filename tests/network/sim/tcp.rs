//! Modbus TCP clients and devices, played by hand or by a meter. Their connections lose nothing and take no time.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;

use farbus::engine::{DriverId, DriverInput, Input};
use farbus::sim::device::Meter;
use farbus::wire::modbus::tcp::Packet;
use farbus::wire::modbus::{self, Unit};

use super::node::Driver;
use super::promises::{Attachment, Rules};
use super::trace::Note;
use super::{Answer, Life, Network, Request, Step, ms, secs, show};

const METER_ANSWER_TIME: std::time::Duration = ms(2);

/// What a node has done on a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Said {
    Connect,
    /// A transaction, and a unit with its PDU.
    Message(u16, Vec<u8>),
    HangUp,
}

/// By the address of the client or the device.
#[derive(Default)]
pub(super) struct Connections {
    said: HashMap<SocketAddr, Vec<Said>>,
    meters: HashMap<SocketAddr, Meter>,
    /// Meters that have hung up, and hear nothing until the node connects again.
    closed: HashSet<SocketAddr>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Listens,
    Connects,
}

/// A message that one read of a connection brings whole.
fn arrival(from: SocketAddr, transaction: u16, message: &[u8]) -> DriverInput {
    DriverInput::Stream(from, Packet { transaction, message }.emit())
}

/// A node has at most one port in each role, and a connection that the node has opened belongs to a device.
impl Network {
    pub fn tcp_connects(&mut self, id: u16, client: SocketAddr) {
        self.tell_tcp(id, Role::Listens, DriverInput::Connected(client));
    }

    pub fn tcp_asks(&mut self, id: u16, client: SocketAddr, transaction: u16, message: &[u8]) {
        self.tcp_sends(id, client, Packet { transaction, message }.emit(), vec![(transaction, message.into())]);
    }

    /// One read of a client's connection brings `bytes`, which complete these transactions and messages.
    pub(super) fn tcp_sends(&mut self, id: u16, client: SocketAddr, bytes: Vec<u8>, completed: Vec<(u16, Vec<u8>)>) {
        let Some((_, rules)) = self.tcp_port(id, Role::Listens) else { return };
        for (transaction, message) in completed {
            self.trace.note(self.now, || Note::Network(client, format!("sends #{transaction} {}", show(&message))));
            self.promises.asked(self.now, Attachment::Stream(client, transaction), &rules, Request::Modbus(message));
        }
        self.tell_tcp(id, Role::Listens, DriverInput::Stream(client, bytes));
    }

    /// What would accept a connection to this node now.
    pub(super) fn tcp_listener(&self, id: u16) -> Option<(Life, DriverId)> {
        self.tcp_port(id, Role::Listens).map(|(driver, _)| (self.nodes[&id].life, driver))
    }

    pub fn tcp_leaves(&mut self, id: u16, client: SocketAddr) {
        self.trace.note(self.now, || Note::Network(client, "hangs up".into()));
        self.promises.hung_up(client);
        self.tell_tcp(id, Role::Listens, DriverInput::HungUp(client));
    }

    /// Waits for the node to dial.
    #[track_caller]
    pub fn tcp_accepts(&mut self, id: u16, device: SocketAddr) {
        assert_eq!(self.next_said(device), Said::Connect);
        self.tell_tcp(id, Role::Connects, DriverInput::Connected(device));
    }

    pub fn tcp_answers(&mut self, id: u16, device: SocketAddr, transaction: u16, message: &[u8]) {
        let (_, rules) = self.tcp_port(id, Role::Connects).expect("a port with `connect`");
        let (now, answer) = (self.now, Answer::Modbus(message.into()));
        self.promises.answered(now..now, Attachment::Server(device), &rules, None, &answer);
        self.tell_tcp(id, Role::Connects, arrival(device, transaction, message));
    }

    pub fn tcp_drops(&mut self, id: u16, device: SocketAddr) {
        self.tell_tcp(id, Role::Connects, DriverInput::HungUp(device));
    }

    #[track_caller]
    pub fn next_said(&mut self, to: SocketAddr) -> Said {
        self.wait(secs(15), |net| net.tcp.said.get(&to).is_some_and(|said| !said.is_empty()));
        self.tcp.said.get_mut(&to).unwrap().remove(0)
    }

    pub fn take_said(&mut self, to: SocketAddr) -> Vec<Said> {
        self.tcp.said.remove(&to).unwrap_or_default()
    }

    /// It takes every connection, and hangs up after one reply in a hundred.
    pub fn add_tcp_meter(&mut self, at: SocketAddr, unit: u8) {
        self.tcp.meters.insert(at, Meter::new(Unit(unit)));
    }

    pub(super) fn node_says(&mut self, id: u16, to: SocketAddr, said: Said) {
        if self.tcp.meters.contains_key(&to) {
            return self.meter_hears(id, to, said);
        }
        self.tcp.said.entry(to).or_default().push(said);
    }

    fn meter_hears(&mut self, id: u16, at: SocketAddr, said: Said) {
        let Some((device, rules)) = self.tcp_port(id, Role::Connects) else { return };
        let (due, life) = (self.now + METER_ANSWER_TIME, self.nodes[&id].life);
        let mut tell = |input| self.agenda.put(due, Step::Input(life, Input::Driver(device, input)));
        match said {
            Said::Connect => {
                self.tcp.closed.remove(&at);
                tell(DriverInput::Connected(at));
            }
            Said::Message(..) if self.tcp.closed.contains(&at) => {}
            Said::Message(transaction, message) => {
                let request = modbus::Request::parse(&message).expect("promise 5 broken: a damaged request");
                let Some(reply) = self.tcp.meters.get_mut(&at).and_then(|meter| meter.execute(&request)) else {
                    return;
                };
                let answer = Answer::Modbus(reply.bytes().into());
                self.promises.answered(self.now..self.now, Attachment::Server(at), &rules, None, &answer);
                tell(arrival(at, transaction, reply.bytes()));
                if self.rng.u8(..100) == 0 {
                    self.tcp.closed.insert(at);
                    tell(DriverInput::HungUp(at));
                }
            }
            Said::HangUp => {}
        }
    }

    pub(super) fn node_sends_tcp(&mut self, role: Role, rules: &Rules, to: SocketAddr, bytes: &[u8]) {
        let Packet { transaction, message } = Packet::parse(bytes).expect("promise 5 broken: a damaged packet");
        let now = self.now;
        self.trace.note(now, || Note::Network(to, format!("is sent #{transaction} {}", show(message))));
        match role {
            Role::Listens => {
                self.promises.replied(
                    self.now,
                    Attachment::Stream(to, transaction),
                    rules,
                    &Answer::Modbus(message.into()),
                );
            }
            Role::Connects => {
                self.promises.commanded(now..now, Attachment::Server(to), rules, &Request::Modbus(message.into()));
            }
        }
        self.node_says(rules.node, to, Said::Message(transaction, message.into()));
    }

    pub(super) fn tcp_port(&self, id: u16, wanted: Role) -> Option<(DriverId, Rules)> {
        let mut drivers = self.nodes[&id].drivers.iter().filter(|_| self.is_running(id));
        drivers.find_map(|(&device, driver)| match *driver {
            Driver::Tcp { role, rules } if role == wanted => Some((device, rules)),
            _ => None,
        })
    }

    fn tell_tcp(&mut self, id: u16, role: Role, input: DriverInput) {
        if let Some((device, _)) = self.tcp_port(id, role) {
            self.input(id, Input::Driver(device, input));
        }
    }
}
