//! The clients that are connected to a TCP listener: how many may be, and for how long they may be silent.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::context::PortContext;
use crate::engine::event::FrameDrop;

pub const MAX_CONNECTIONS: usize = 1024;
const LONGEST_SILENCE: Duration = Duration::from_secs(600);

/// `T` is what the port keeps for each.
pub struct Connections<T> {
    /// With the time of each one's arrival or last frame.
    open: BTreeMap<SocketAddr, (Instant, T)>,
    /// The same times, with the client that has been silent longest first.
    silent_since: BTreeSet<(Instant, SocketAddr)>,
}

impl<T> Default for Connections<T> {
    fn default() -> Self {
        Self { open: BTreeMap::new(), silent_since: BTreeSet::new() }
    }
}

impl<T> Connections<T> {
    /// Returns the client that has to make room, which the caller is to hang up on. Refusing the newest instead
    /// would let connections that a firewall has cut shut every client out.
    pub fn admit(&mut self, port: &mut PortContext, client: SocketAddr, state: T) -> Option<SocketAddr> {
        self.remove(client);
        let displaced = self.silent_since.first().filter(|_| self.open.len() >= MAX_CONNECTIONS).map(|(_, it)| *it);
        if displaced.is_some() {
            port.report_drop(FrameDrop::TooManyClients, None);
        }
        self.insert(port.cx.now, client, state);
        displaced
    }

    /// `client` has sent a frame. Other bytes do not count, so that they keep no connection open.
    pub fn note_frame(&mut self, now: Instant, client: SocketAddr) {
        if let Some(state) = self.remove(client) {
            self.insert(now, client, state);
        }
    }

    /// Waits until a client has been silent for so long that the caller is to hang up on it.
    pub fn wait_until_idle(&self, port: &mut PortContext) -> Option<SocketAddr> {
        let &(since, client) = self.silent_since.first()?;
        port.cx.wait_until(since + LONGEST_SILENCE).then_some(client)
    }

    fn insert(&mut self, now: Instant, client: SocketAddr, state: T) {
        self.open.insert(client, (now, state));
        self.silent_since.insert((now, client));
    }

    pub fn remove(&mut self, client: SocketAddr) -> Option<T> {
        let (since, state) = self.open.remove(&client)?;
        self.silent_since.remove(&(since, client));
        Some(state)
    }

    pub fn has(&self, client: &SocketAddr) -> bool {
        self.open.contains_key(client)
    }

    pub fn get_mut(&mut self, client: SocketAddr) -> Option<&mut T> {
        self.open.get_mut(&client).map(|(_, state)| state)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SocketAddr, &T)> {
        self.open.iter().map(|(client, (_, state))| (*client, state))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (SocketAddr, &mut T)> {
        self.open.iter_mut().map(|(client, (_, state))| (*client, state))
    }

    pub fn clients(&self) -> Vec<SocketAddr> {
        self.open.keys().copied().collect()
    }
}
