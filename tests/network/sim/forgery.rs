//! Doing in a node's name what no sound engine does, to show that the checker notices.

use std::net::SocketAddr;

use farbus::engine::{Ticket, Verdict};
use farbus::wire::modbus::tcp::Packet;
use farbus::wire::spool::{Change, Record};

use super::tcp::Role;
use super::{Frame, Network, ms};

impl Network {
    /// The wire's node sends a frame. Returns once a device could react to it.
    pub fn forge_frame(&mut self, wire: &str, frame: &(impl Frame + ?Sized)) {
        let index = self.wire_index(wire);
        let (lead, bytes) = frame.on(self.wires[index].protocol);
        let length = self.wires[index].char_time * bytes.len() as u32;
        self.node_writes(index, lead, bytes);
        self.run(length + ms(2));
    }

    pub fn forge_tcp_reply(&mut self, id: u16, client: SocketAddr, transaction: u16, message: &[u8]) {
        let (_, rules) = self.tcp_port(id, Role::Listens).expect("a port with `listen`");
        self.node_sends_tcp(Role::Listens, &rules, client, &Packet { transaction, message }.emit());
    }

    /// The node records the oldest write in its spool as delivered.
    pub fn forge_delivery(&mut self, id: u16) {
        let (device, entry) = (self.disk(id).spool(), self.disk(id).entries()[0].id);
        self.store(id, device, Record::Changed(entry, Change::Delivered));
        self.flush(id);
    }

    pub fn forge_verdict(&mut self, id: u16, ticket: Ticket, verdict: Verdict) {
        self.take_verdict(id, ticket, verdict);
    }
}
