//! The clients that are connected over TCP: how many may be, for how long they may be idle, and their unread input.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::engine::event::FrameDrop;
use crate::engine::port::context::PortContext;
use crate::engine::port::input::InputBuffer;

const MAX_CONNECTIONS: usize = 64;
const LONGEST_IDLE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Connections(BTreeMap<SocketAddr, ClientConnection>);

pub struct ClientConnection {
    pub input: InputBuffer,
    pub last_use: LastUse,
    pub habit: Habit,
}

/// How a client has asked so far.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Habit {
    OneAtATime,
    /// It has had several requests open at once, and so tells replies apart by their numbers.
    Pipelines,
}

/// In the order in which connections make room for a new client.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LastUse {
    Connected(Instant),
    Asked(Instant),
}

impl Connections {
    /// Refusing the newest instead would let connections that a firewall has cut shut every client out.
    pub fn admit(&mut self, port: &mut PortContext, client: SocketAddr, is_waiting: impl Fn(&SocketAddr) -> bool) {
        let idle = self.0.iter().filter(|(other, _)| !is_waiting(other));
        let leaving = idle.min_by_key(|(_, connection)| connection.last_use).map_or(client, |(other, _)| *other);
        self.0.insert(
            client,
            ClientConnection {
                input: InputBuffer::default(),
                last_use: LastUse::Connected(port.cx.now),
                habit: Habit::OneAtATime,
            },
        );
        if self.0.len() > MAX_CONNECTIONS {
            port.report_drop(FrameDrop::TooManyClients, None);
            self.0.remove(&leaving);
            port.hang_up(leaving);
        }
    }

    pub fn has(&self, client: &SocketAddr) -> bool {
        self.0.contains_key(client)
    }

    pub fn get_mut(&mut self, client: SocketAddr) -> Option<&mut ClientConnection> {
        self.0.get_mut(&client)
    }

    pub fn close_idle(&mut self, port: &mut PortContext, is_waiting: impl Fn(&SocketAddr) -> bool) {
        self.0.retain(|&client, connection| {
            let (LastUse::Connected(last) | LastUse::Asked(last)) = connection.last_use;
            let is_over = port.cx.wait_until(last + LONGEST_IDLE) && !is_waiting(&client);
            if is_over {
                port.hang_up(client);
            }
            !is_over
        });
    }

    pub fn remove(&mut self, client: SocketAddr) -> Option<ClientConnection> {
        self.0.remove(&client)
    }

    pub fn clients(&self) -> Vec<SocketAddr> {
        self.0.keys().copied().collect()
    }
}
