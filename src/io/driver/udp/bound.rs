//! A link's or a port's UDP ports while they are open.

use std::collections::HashMap;
use std::io;
use std::mem;
use std::net::{IpAddr, SocketAddr};
use std::task::{Context, Poll};
use std::time::Instant;

use super::pool::Pool;
use super::socket::{Received, Scratch};
use crate::engine::interface::{Flow, LocalPort};

const MAX_SPARES: usize = 8;
/// [`Dialled`] has two maps of up to this many clients. When the newer is full, it replaces the older.
const CLIENTS: usize = 1024;

pub struct Bound {
    listening: Pool,
    spares: Vec<Spare>,
    /// Where the next look for a datagram starts, so that a flood on one port starves no other.
    turn: usize,
    scratch: Scratch,
}

struct Spare {
    port: LocalPort,
    pool: Pool,
    heard: Option<Instant>,
}

impl Bound {
    pub fn new(listening: Pool) -> Self {
        Self { listening, spares: Vec::new(), turn: 0, scratch: Scratch::default() }
    }

    pub fn local(&self) -> SocketAddr {
        self.listening.local
    }

    pub fn poll_receive(&mut self, cx: &mut Context) -> Poll<io::Result<(Flow, Vec<u8>)>> {
        for _ in 0..=self.spares.len() {
            self.turn = (self.turn + 1) % (self.spares.len() + 1);
            let spare = self.spares.get_mut(self.turn);
            let (port, pool) =
                spare.as_ref().map_or((LocalPort::Listening, &self.listening), |spare| (spare.port, &spare.pool));
            if let Poll::Ready(Received { from, to, bytes }) = pool.poll_receive(cx, &mut self.scratch)? {
                if let Some(spare) = spare {
                    spare.heard = Some(Instant::now());
                }
                return Poll::Ready(Ok((Flow { remote: from, local: to, port }, bytes)));
            }
        }
        Poll::Pending
    }

    pub fn send(&mut self, flow: Flow, bytes: &[u8]) -> io::Result<()> {
        let pool = if flow.port == LocalPort::Listening { &mut self.listening } else { self.spare(flow.port)? };
        pool.send(flow.local, flow.remote, bytes)
    }

    /// Opens the spare `port` if need be, in place of the one that has been silent longest.
    fn spare(&mut self, port: LocalPort) -> io::Result<&mut Pool> {
        if let Some(at) = self.spares.iter().position(|spare| spare.port == port) {
            return Ok(&mut self.spares[at].pool);
        }
        let pool = self.listening.sibling().map_err(io::Error::other)?;
        // Only the newest can still get its first answer. Otherwise every outage would leave a socket behind.
        let newest = self.spares.last().map(|spare| spare.port);
        self.spares.retain(|spare| spare.heard.is_some() || Some(spare.port) == newest);
        if self.spares.len() == MAX_SPARES
            && let Some(at) = (0..MAX_SPARES).min_by_key(|&at| self.spares[at].heard)
        {
            self.spares.remove(at);
        }
        self.spares.push(Spare { port, pool, heard: None });
        self.spare(port)
    }
}

/// Which of the box's addresses each recent client has dialled.
#[derive(Default)]
pub struct Dialled {
    newer: HashMap<SocketAddr, IpAddr>,
    older: HashMap<SocketAddr, IpAddr>,
}

impl Dialled {
    pub fn note(&mut self, flow: Flow) {
        if self.newer.len() == CLIENTS {
            self.older = mem::take(&mut self.newer);
        }
        self.newer.extend(flow.local.map(|local| (flow.remote, local)));
    }

    pub fn flow_to(&self, client: SocketAddr) -> Flow {
        Flow { local: self.newer.get(&client).or(self.older.get(&client)).copied(), ..Flow::to(client) }
    }
}
