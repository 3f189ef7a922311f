//! The lines of a posted bus: the port's one line, or one for each client of its listener.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use crate::engine::input_time::InputTime;
use crate::engine::interface::DriverInput;
use crate::engine::port::connections::Connections;
use crate::engine::port::context::PortContext;
use crate::engine::port::line::{Line, Traffic};
use crate::protocol::{Addressee, Frame, Posted, Request};
use crate::wire::Address;

/// So many pairs of addresses are remembered for one connection. The one that was used longest ago makes room.
const MAX_PAIRS: usize = 512;

pub enum Lines {
    One(Box<Line>),
    /// Frames do not show which client they are for, so the newest connection has the port.
    Newest(Option<(SocketAddr, Box<Line>)>),
    ByAddress(Connections<Client>),
}

pub struct Client {
    line: Line,
    since: Instant,
    /// When it has last sent a frame from the first address to the second.
    pairs: BTreeMap<(Address, Address), Instant>,
}

impl Lines {
    pub fn of_listener(rules: &dyn Posted) -> Self {
        if rules.tells_clients_apart() { Self::ByAddress(Connections::default()) } else { Self::Newest(None) }
    }

    /// The line that every frame goes to, if there is such a one.
    pub fn only(&mut self) -> Option<&mut Line> {
        match self {
            Self::One(line) | Self::Newest(Some((_, line))) => Some(line),
            Self::Newest(None) | Self::ByAddress(_) => None,
        }
    }

    pub fn all(&mut self) -> Vec<&mut Line> {
        match self {
            Self::ByAddress(clients) => clients.iter_mut().map(|(_, client)| &mut client.line).collect(),
            _ => self.only().into_iter().collect(),
        }
    }

    pub fn clients(&self) -> Vec<SocketAddr> {
        match self {
            Self::One(_) => Vec::new(),
            Self::Newest(newest) => newest.iter().map(|(client, _)| *client).collect(),
            Self::ByAddress(clients) => clients.clients(),
        }
    }

    pub fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput) {
        let displaced = match (self, input) {
            (Self::Newest(newest), DriverInput::Connected(client)) => Line::to_client(port, client)
                .and_then(|line| newest.replace((client, Box::new(line))))
                .map(|(old, _)| old),
            (Self::ByAddress(clients), DriverInput::Connected(client)) => {
                let Some(line) = Line::to_client(port, client) else { return };
                let displaced =
                    clients.admit(port, client, Client { line, since: port.cx.now, pairs: BTreeMap::new() });
                displaced.filter(|&displaced| clients.remove(displaced).is_some())
            }
            (Self::ByAddress(clients), input) => {
                if let Some(client) = input.connection().and_then(|client| clients.get_mut(client)) {
                    client.line.hear(port, stamp, input);
                }
                None
            }
            (Self::One(line) | Self::Newest(Some((_, line))), input) => return line.hear(port, stamp, input),
            (Self::Newest(None), _) => None,
        };
        if let Some(client) = displaced {
            port.hang_up(client);
        }
    }

    pub fn watch_time(&mut self, port: &mut PortContext) {
        self.all().into_iter().for_each(|line| line.watch_time(port, None));
    }

    /// The next thing that any line has heard, and the client that it is from. The loss of one client among several
    /// is not passed on.
    pub fn next(&mut self, port: &mut PortContext) -> Option<(Traffic, Option<SocketAddr>)> {
        let clients = match self {
            Self::One(line) => return Some((line.next(port, None)?, None)),
            Self::Newest(Some((client, line))) => return Some((line.next(port, None)?, Some(*client))),
            Self::Newest(None) => return None,
            Self::ByAddress(clients) => clients,
        };
        loop {
            let heard = |(from, client): (_, &mut Client)| Some((from, client.line.next(port, None)?));
            let (from, traffic) = clients.iter_mut().filter(|(_, client)| client.line.has_input()).find_map(heard)?;
            match &traffic {
                Traffic::Lost(_) => drop(clients.remove(from)),
                Traffic::Frame(Frame::Request(request), ..) => {
                    clients.note_frame(port.cx.now, from);
                    clients.get_mut(from)?.note_addresses(port.cx.now, request);
                    return Some((traffic, Some(from)));
                }
                _ => return Some((traffic, Some(from))),
            }
        }
    }

    /// The driver has closed, or the one connection has ended.
    pub fn hang_up(&mut self, now: Instant) {
        match self {
            Self::One(line) => line.hang_up(now),
            Self::Newest(newest) => *newest = None,
            Self::ByAddress(clients) => *clients = Connections::default(),
        }
    }

    /// Returns when the frame will have left, or `None` if there is no client to send it to.
    pub fn send(
        &mut self,
        port: &mut PortContext,
        rules: &dyn Posted,
        frame: &Request,
        expires: Instant,
    ) -> Option<Instant> {
        let Self::ByAddress(clients) = self else { return Some(self.only()?.send_request(port, frame, expires)) };
        let mut left = None;
        for client in recipients(clients, rules, frame) {
            // A client that does not read must not hold up the others, so its frames do not wait.
            if let Some(client) = clients.get_mut(client).filter(|client| client.line.has_room()) {
                left = Some(client.line.send_request(port, frame, expires));
            }
        }
        left
    }
}

/// A master's address alone is not enough, since it may have a connection for each of its devices.
fn recipients(clients: &Connections<Client>, rules: &dyn Posted, frame: &Request) -> Vec<SocketAddr> {
    let Addressee::Station(to) = frame.to else { return clients.clients() };
    let last_to_ask = |asked| {
        let uses = clients.iter().filter_map(|(address, client)| Some((*client.pairs.get(&(to, asked))?, address)));
        uses.max()
    };
    let newest_user = || {
        let users = clients.iter().filter(|(_, client)| client.has_used(to));
        users.map(|(address, client)| (client.since, address)).max()
    };
    let asker = frame.from.and_then(last_to_ask).or_else(|| last_to_ask(rules.self_address()?));
    match asker.or_else(newest_user) {
        Some((_, client)) => vec![client],
        // A client that waits to be spoken to has not shown its address yet, and ignores the frames for others.
        None => clients.iter().filter(|(_, client)| client.pairs.is_empty()).map(|(address, _)| address).collect(),
    }
}

impl Client {
    fn note_addresses(&mut self, now: Instant, frame: &Request) {
        let Some(pair) = frame.from.zip(frame.to.station()) else { return };
        self.pairs.insert(pair, now);
        if self.pairs.len() > MAX_PAIRS
            && let Some((&oldest, _)) = self.pairs.iter().min_by_key(|(_, used)| **used)
        {
            self.pairs.remove(&oldest);
        }
    }

    fn has_used(&self, address: Address) -> bool {
        self.pairs.range((address, Address(0))..=(address, Address(u16::MAX))).next().is_some()
    }
}
