//! Clients on a network that ask on their own: several things at once, again after a timeout, and on new connections.
//! A client of a pair of centres also changes from one to the other.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use farbus::engine::DriverId;
use farbus::wire::modbus::tcp::Packet;
use farbus::wire::sbus::{Command, Reply};

use super::promises::Attachment;
use super::{Life, Network, Said, Score, Step, Task, TaskKind, Work, ms};

/// The longest that one piece of a TCP client's bytes follows another by.
const PIECE_TIME: Duration = ms(1);
/// From a client's last send to one centre until it reaches the other: what keepalived takes to move an address.
const CHANGEOVER: Duration = ms(330);
/// Of a request at a port that is not told its clients' timing, which is longer than any client's series.
const LONGEST_LIFE: Duration = ms(11_500);
const FIRST_PORT: u16 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    EtherSbus,
    ModbusTcp,
}

/// How a client sends a request again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resending {
    SameNumber,
    NewNumber,
    /// On a new connection, or from a new UDP port.
    NewSocket,
}

#[derive(Clone, Debug)]
pub struct Client {
    pub dialect: Dialect,
    pub host: IpAddr,
    pub node: u16,
    pub stations: Vec<u8>,
    /// Each request is drawn from one of these.
    pub work: Vec<Work>,
    pub timeout: Duration,
    pub sends: u32,
    pub resending: Resending,
    /// How many requests it may have open.
    pub pipeline: usize,
    /// The longest time between two turns, in each of which it may make requests.
    pub pause: Duration,
    /// The chance in each turn that it closes its socket and forgets its requests.
    pub quits: f64,
}

impl Client {
    /// The lines that describe it in its port's table.
    pub fn keys(&self) -> String {
        format!("master_timeout = '{}ms'\nmaster_sends = {}", self.timeout.as_millis(), self.sends)
    }
}

#[derive(Clone)]
enum Message {
    Sbus(Command),
    Modbus(Vec<u8>),
}

struct Open {
    message: Message,
    number: u16,
    sends: u32,
    timeout: Instant,
}

/// A TCP client's message, while some of its bytes have not reached the node.
struct Unsent {
    number: u16,
    message: Vec<u8>,
    rest: Vec<u8>,
}

pub(super) struct Asking {
    plan: Client,
    score: Score,
    socket: SocketAddr,
    /// The run of the node and the port that have accepted its connection.
    accepted_by: Option<(Life, DriverId)>,
    last_number: u16,
    open: Vec<Open>,
    unsent: VecDeque<Unsent>,
    /// There is none once it has been stopped.
    next_turn: Option<Instant>,
    /// Its place in the list of stations.
    place: usize,
    last_send: Instant,
    /// What it sends before then reaches neither centre.
    reaches_at: Instant,
    /// It does not change centres before then.
    stays_until: Instant,
}

impl Network {
    pub fn add_client(&mut self, plan: Client) {
        self.agenda.put(self.now, Step::Client(self.clients.len()));
        self.clients.push(Some(Asking {
            socket: SocketAddr::new(plan.host, FIRST_PORT),
            plan,
            score: Score::default(),
            accepted_by: None,
            last_number: 0,
            open: Vec::new(),
            unsent: VecDeque::new(),
            next_turn: Some(self.now),
            place: 0,
            last_send: self.now,
            reaches_at: self.now,
            stays_until: self.now,
        }));
    }

    pub fn client_scores(&self) -> impl Iterator<Item = (Dialect, Score)> {
        self.clients.iter().flatten().map(|client| (client.plan.dialect, client.score))
    }

    /// Lets the clients end the requests that they have open, and make no more.
    pub fn stop_clients(&mut self) {
        self.clients.iter_mut().flatten().for_each(|client| client.next_turn = None);
    }

    pub(super) fn wake_client(&mut self, index: usize) {
        let mut client = self.clients[index].take().expect("a client");
        client.take_replies(self);
        client.change_centre(self);
        client.resend(self);
        if client.next_turn.is_some_and(|turn| turn <= self.now) {
            client.take_turn(self);
        }
        client.send_piece(self);
        let next_piece = client.unsent.front().map(|_| self.now + PIECE_TIME.mul_f64(self.rng.f64()));
        if let Some(wake) = client.open.iter().map(|open| open.timeout).chain(client.next_turn).chain(next_piece).min()
        {
            self.agenda.put(wake, Step::Client(index));
        }
        self.clients[index] = Some(client);
    }
}

impl Asking {
    fn take_replies(&mut self, net: &mut Network) {
        for (number, reply) in net.client_replies(self.socket) {
            // One reply in fifty is lost on the client's network.
            if net.rng.u8(..50) > 0 && self.open.extract_if(.., |open| open.number == number).count() > 0 {
                *if matches!(reply, Reply::Nak(_)) { &mut self.score.refused } else { &mut self.score.good } += 1;
            }
        }
        for said in net.take_said(self.socket) {
            let Said::Message(number, reply) = said else { return self.close(net) };
            // After exception 0B it resends at its timeout, like a client that has had no reply.
            let is_final = reply[1] < 0x80 || reply[2] != 0x0B;
            if is_final && self.open.extract_if(.., |open| open.number == number).count() > 0 {
                *if reply[1] < 0x80 { &mut self.score.good } else { &mut self.score.refused } += 1;
            }
        }
    }

    /// Changes to the other centre of a pair, often when an answer is overdue and now and then for no reason.
    fn change_centre(&mut self, net: &mut Network) {
        let Some(other) = net.promises.pairs.partner(self.plan.node).filter(|_| net.now >= self.stays_until) else {
            return;
        };
        let is_overdue = self.open.iter().any(|open| open.timeout <= net.now);
        if net.rng.u8(..100) >= if is_overdue { 50 } else { 1 } {
            return;
        }
        // The centre that it leaves may not learn of that, and would take it for a second client if it came back. So it
        // stays away until its requests there have died.
        let socket = match self.plan.dialect {
            Dialect::EtherSbus => Some(Attachment::Client(self.socket, 0)),
            Dialect::ModbusTcp => {
                self.accepted_by.take_if(|_| net.rng.bool()).map(|_| Attachment::Stream(self.socket, 0))
            }
        };
        if let Some(socket) = socket {
            net.promises.unplugged(socket);
            self.stays_until = net.now + LONGEST_LIFE;
        }
        self.close(net);
        (self.plan.node, self.reaches_at) = (other, self.last_send + CHANGEOVER);
    }

    fn resend(&mut self, net: &mut Network) {
        let due: Vec<_> = self.open.extract_if(.., |open| open.timeout <= net.now).collect();
        if !due.is_empty() && self.plan.resending == Resending::NewSocket {
            self.close(net);
        }
        for mut open in due {
            if open.sends == self.plan.sends {
                self.score.failed += 1;
                continue;
            }
            if self.plan.resending != Resending::SameNumber {
                open.number = self.new_number();
            }
            self.send(net, open);
        }
    }

    fn take_turn(&mut self, net: &mut Network) {
        self.next_turn = Some(net.now + self.plan.pause.mul_f64(net.rng.f64()));
        if net.rng.f64() < self.plan.quits {
            self.score.failed += self.open.drain(..).count() as u64;
            self.close(net);
        }
        for _ in 0..net.rng.usize(1..=self.plan.pipeline).min(self.plan.pipeline - self.open.len()) {
            net.requests = net.requests.wrapping_add(1);
            let work = *net.rng.choice(&self.plan.work).expect("some work");
            let task = work.next(&self.plan.stations, &mut self.place, net.requests, &mut net.rng);
            let open = Open { message: self.message(&task), number: self.new_number(), sends: 0, timeout: net.now };
            self.send(net, open);
            if let (TaskKind::Broadcast, Dialect::EtherSbus) = (task.kind, self.plan.dialect) {
                self.open.pop();
                self.score.broadcasts += 1;
            }
        }
    }

    fn message(&self, task: &Task) -> Message {
        match self.plan.dialect {
            Dialect::EtherSbus => Message::Sbus(task.sbus().0),
            Dialect::ModbusTcp => Message::Modbus(task.modbus().0),
        }
    }

    fn new_number(&mut self) -> u16 {
        self.last_number = self.last_number.wrapping_add(1);
        self.last_number
    }

    fn send(&mut self, net: &mut Network, open: Open) {
        match &open.message {
            _ if net.now < self.reaches_at => {}
            Message::Sbus(command) => net.client_asks(self.socket, self.plan.node, open.number, command),
            Message::Modbus(message) => {
                if self.connect(net) {
                    let rest = Packet { transaction: open.number, message }.emit();
                    self.unsent.push_back(Unsent { number: open.number, message: message.clone(), rest });
                }
            }
        }
        self.last_send = net.now;
        self.open.push(Open { sends: open.sends + 1, timeout: net.now + self.plan.timeout, ..open });
    }

    /// Returns whether it has a connection. One that the node's stop or reload has ended is made anew.
    fn connect(&mut self, net: &mut Network) -> bool {
        let listener = net.tcp_listener(self.plan.node);
        if self.accepted_by != listener {
            self.close(net);
            self.accepted_by = listener;
            net.tcp_connects(self.plan.node, self.socket);
        }
        listener.is_some()
    }

    fn close(&mut self, net: &mut Network) {
        if self.accepted_by.take().is_some() {
            net.tcp_leaves(self.plan.node, self.socket);
        }
        self.unsent.clear();
        self.socket.set_port(self.socket.port().wrapping_add(1).max(FIRST_PORT));
    }

    /// Hands the node all the unsent bytes in one read, or only some of them.
    fn send_piece(&mut self, net: &mut Network) {
        if self.unsent.is_empty() || !self.connect(net) {
            return;
        }
        let all: usize = self.unsent.iter().map(|unsent| unsent.rest.len()).sum();
        let length = if all == 0 || net.rng.bool() { all } else { net.rng.usize(1..=all) };
        let (mut piece, mut completed) = (Vec::new(), Vec::new());
        while let Some(unsent) = self.unsent.front_mut().filter(|_| piece.len() < length) {
            piece.extend(unsent.rest.drain(..unsent.rest.len().min(length - piece.len())));
            if unsent.rest.is_empty() {
                completed.extend(self.unsent.pop_front().map(|unsent| (unsent.number, unsent.message)));
            }
        }
        if !piece.is_empty() {
            net.tcp_sends(self.plan.node, self.socket, piece, completed);
        }
    }
}
