//! Ether-S-Bus clients and PCDs, on a LAN that loses nothing.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use farbus::sim::device::Pcd;
use farbus::wire::sbus::ether::{self, Sequence};
use farbus::wire::sbus::{Command, Framing, Reply, Station, Telegram};

use super::node::Driver;
use super::promises::{Attachment, Rules};
use super::trace::Note;
use super::{Answer, Datagram, Network, Request, Step, ms, secs};

const PCD_ANSWER_TIME: Duration = ms(2);

#[derive(Default)]
pub(super) struct Lan {
    pcds: HashMap<SocketAddr, Pcd>,
    /// What each address has been sent, and from where.
    inboxes: HashMap<SocketAddr, Vec<(SocketAddr, ether::Datagram)>>,
}

impl Network {
    pub fn add_ether_pcd(&mut self, at: SocketAddr, station: u8) {
        self.lan.pcds.insert(at, Pcd::new(Station(station), Framing::Data));
    }

    /// A client asks the node that listens on port 5050.
    pub fn client_asks(&mut self, client: SocketAddr, id: u16, sequence: u16, command: &Command) {
        let to = SocketAddr::new(self.nodes[&id].ip, ether::DEFAULT_PORT);
        self.trace.note(self.now, || Note::Network(client, format!("sends #{sequence} {command}")));
        for driver in self.nodes[&id].drivers.values() {
            if let Driver::Ether { port: ether::DEFAULT_PORT, rules } = driver {
                self.promises.asked(
                    self.now,
                    Attachment::Client(client, sequence),
                    rules,
                    Request::Sbus(command.clone()),
                );
            }
        }
        let datagram = ether::Datagram { sequence: Sequence(sequence), telegram: Telegram::Command(command.clone()) };
        self.inject(Datagram { sent: self.now, from: client, to, bytes: datagram.emit() });
    }

    /// Takes the replies that a client has been sent, with their sequence numbers.
    pub fn client_replies(&mut self, client: SocketAddr) -> Vec<(u16, Reply)> {
        let reply = |(_, datagram): (_, ether::Datagram)| match datagram.telegram {
            Telegram::Reply(reply) => (datagram.sequence.0, reply),
            Telegram::Command(command) => panic!("a client was sent {command}"),
        };
        self.take_ether(client).into_iter().map(reply).collect()
    }

    #[track_caller]
    pub fn await_client_replies(&mut self, client: SocketAddr, count: usize) -> Vec<(u16, Reply)> {
        self.wait(secs(10), |net| net.lan.inboxes.get(&client).is_some_and(|inbox| inbox.len() >= count));
        self.client_replies(client)
    }

    /// Takes all that an address has been sent, and from where.
    pub fn take_ether(&mut self, at: SocketAddr) -> Vec<(SocketAddr, ether::Datagram)> {
        self.lan.inboxes.remove(&at).unwrap_or_default()
    }

    pub(super) fn node_sends_ether(&mut self, id: u16, port: u16, rules: &Rules, to: SocketAddr, bytes: &[u8]) {
        let (now, node) = (self.now, SocketAddr::new(self.nodes[&id].ip, port));
        let datagram = ether::Datagram::parse(bytes).expect("promise 5 broken: a damaged Ether-S-Bus datagram");
        self.trace
            .note(now, || Note::Network(to, format!("is sent #{} {:02X?}", datagram.sequence.0, datagram.telegram)));
        match &datagram.telegram {
            Telegram::Reply(reply) => {
                self.promises.replied(
                    self.now,
                    Attachment::Client(to, datagram.sequence.0),
                    rules,
                    &Answer::Sbus(reply.clone()),
                );
            }
            Telegram::Command(command) => {
                let (place, request) = (Attachment::Server(to), Request::Sbus(command.clone()));
                self.promises.commanded(now..now, place, rules, &request);
                if let Some(reply) = self.lan.pcds.get_mut(&to).and_then(|pcd| pcd.execute(command)) {
                    self.promises.answered(now..now, place, rules, Some(&request), &Answer::Sbus(reply.clone()));
                    let bytes = ether::Datagram { telegram: Telegram::Reply(reply), ..datagram }.emit();
                    self.agenda
                        .put(now + PCD_ANSWER_TIME, Step::Arrive(Datagram { sent: now, from: to, to: node, bytes }));
                }
            }
        }
        self.lan.inboxes.entry(to).or_default().push((node, datagram));
    }
}
