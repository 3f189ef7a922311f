//! The address of a neighbour on UDP, and the addresses to try when the neighbour does not answer.

use std::net::SocketAddr;

use crate::config::Host;
use crate::engine::context::Context;
use crate::engine::host::ResolvedHost;
use crate::engine::interface::{Flow, LocalPort};

/// After this many unanswered initiations, every other round leaves from a new port. A NAT can
/// keep a dead entry for as long as it is used; but a firewall may admit only the configured port.
const TRIES_BEFORE_NEW_PORT: usize = 2;

pub struct NeighbourAddress {
    /// The flow in which the neighbour's newest packet arrived.
    pub flow: Option<Flow>,
    /// The address from the config; `None` for a neighbour that dials in.
    configured: Option<ResolvedHost>,
    unanswered: usize,
}

impl NeighbourAddress {
    pub fn new(address: Option<&Host>) -> Self {
        Self { flow: None, configured: address.map(ResolvedHost::new), unanswered: 0 }
    }

    pub fn current(&self) -> Option<SocketAddr> {
        self.flow.map(|flow| flow.remote)
    }

    pub fn dials_in(&self) -> bool {
        self.configured.is_none()
    }

    /// Takes note of a lookup of `host`, and returns whether it has changed the neighbour's addresses.
    pub fn note_resolved(&mut self, host: &Host, found: impl Iterator<Item = SocketAddr>) -> bool {
        self.configured.as_mut().is_some_and(|known| known.resolved(host, found))
    }

    pub fn note_answer(&mut self) {
        self.unanswered = 0;
    }

    /// Returns the next flow to try for a neighbour that does not answer, and has its name looked up again.
    pub fn search(&mut self, cx: &mut Context, spare: impl FnOnce() -> LocalPort) -> Option<Flow> {
        if let Some(configured) = &mut self.configured {
            configured.doubt(cx);
        }
        let from = |port| self.configured().iter().map(move |&remote| Flow { port, ..Flow::to(remote) });
        let (flows, turn): (Vec<_>, _) = match self.unanswered.checked_sub(TRIES_BEFORE_NEW_PORT) {
            Some(turn) if !self.configured().is_empty() => {
                let elsewhere = self.flow.filter(|flow| !self.configured().contains(&flow.remote));
                (from(spare()).chain(from(LocalPort::Listening)).chain(elsewhere).collect(), turn)
            }
            _ => (self.flow.into_iter().chain(from(LocalPort::Listening)).collect(), self.unanswered),
        };
        let flow = flows[turn.checked_rem(flows.len())?];
        self.unanswered = self.unanswered.wrapping_add(1);
        Some(flow)
    }

    fn configured(&self) -> &[SocketAddr] {
        self.configured.as_ref().map_or(&[], ResolvedHost::addresses)
    }
}
