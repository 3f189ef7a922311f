//! The way to a device on a network: its address, and when its TCP connection is opened and replaced.
//!
//! Silence may mean that the connection is dead. But some devices miss the first requests on each
//! connection, and would never answer if every timeout brought a new one.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::context::PortContext;
use crate::config::{Host, PortConfig};
use crate::engine::context::Context;
use crate::engine::host::ResolvedHost;

/// Some devices hang up after each reply, and a request that met that would be lost. So the first
/// reply on a connection is followed by this much time in which to do it.
const HANG_UP_TIME: Duration = Duration::from_millis(40);
/// A connection counts as dead after so many timeouts in a row.
const TIMEOUTS: u8 = 3;
/// A device may miss the requests that come this soon after its connection has opened.
const START_TIME: Duration = Duration::from_secs(2);
/// After so many connections in a row that brought no reply, the next is left alone for [`START_TIME`].
const FRUITLESS: u8 = 2;

pub struct Stream {
    device: ResolvedHost,
    /// How often the address in use has failed. Each failure moves on to the host's next address.
    failures: usize,
    state: State,
    start: Start,
    /// How many connections in a row this node has closed before any reply came on them.
    fruitless: u8,
}

enum State {
    /// The protocol is carried in datagrams.
    NotNeeded,
    Closed,
    /// It is being opened to this address, if the host's name has one, and is given up at this moment.
    Opening(Option<SocketAddr>, Instant),
    Open(Open),
}

struct Open {
    remote: SocketAddr,
    since: Instant,
    /// No request is sent before then.
    ready: Instant,
    last_reply: Option<Instant>,
    /// The timeouts since the last reply.
    timeouts: u8,
    /// The lives of the frames that the kernel may still hold, and when each ends. One that is outlasted by a frame
    /// with a life no longer than its own is left out.
    held: Vec<(Duration, Instant)>,
}

/// What the device is known to do on a new connection.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    Prompt,
    /// It has once let a request time out before its first reply.
    Slow,
}

impl Stream {
    pub fn new(cx: &mut Context, config: &PortConfig, host: &Host) -> Self {
        let mut device = ResolvedHost::new(host);
        device.doubt(cx);
        let state = if config.has_connections() { State::Closed } else { State::NotNeeded };
        Self { device, failures: 0, state, start: Start::Prompt, fruitless: 0 }
    }

    pub fn resolved(&mut self, host: &Host, addresses: &[SocketAddr]) {
        self.device.resolved(host, addresses.iter().copied());
    }

    pub fn is_device(&self, address: SocketAddr) -> bool {
        self.device.addresses().contains(&address)
    }

    /// The other end of the connection that is open, or is being opened.
    pub fn remote(&self) -> Option<SocketAddr> {
        match self.state {
            State::NotNeeded | State::Closed => None,
            State::Opening(remote, _) => remote,
            State::Open(Open { remote, .. }) => Some(remote),
        }
    }

    fn address(&self) -> Option<SocketAddr> {
        let addresses = self.device.addresses();
        self.remote().or_else(|| addresses.get(self.failures % addresses.len().max(1)).copied())
    }

    fn doubt_address(&mut self, port: &mut PortContext) {
        self.failures = self.failures.wrapping_add(1);
        self.device.doubt(port.cx);
    }

    /// Opens the connection, and waits until a request can be sent.
    pub fn wait_until_ready(&mut self, port: &mut PortContext) -> bool {
        let deadline = port.cx.now + port.timing.timeout;
        match (&self.state, self.address()) {
            (State::NotNeeded, _) => return true,
            (State::Open(open), _) => return port.cx.wait_until(open.ready),
            (State::Closed | State::Opening(None, _), Some(address)) => {
                self.state = State::Opening(Some(address), deadline);
                port.connect(address);
            }
            (State::Closed, None) => self.state = State::Opening(None, deadline),
            (State::Opening(..), _) => {}
        }
        false
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed)
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.state, State::Opening(..))
    }

    /// Waits until the opening of the connection has taken too long.
    pub fn wait_until_overdue(&self, port: &mut PortContext) -> bool {
        matches!(self.state, State::Opening(_, until) if port.cx.wait_until(until))
    }

    pub fn connected(&mut self, port: &PortContext, remote: SocketAddr) {
        if self.is_opening() && self.remote() == Some(remote) {
            let least = if self.fruitless >= FRUITLESS { START_TIME } else { Duration::ZERO };
            let (since, ready) = (port.cx.now, port.cx.now + port.config.connect_delay.max(least));
            self.state = State::Open(Open { remote, since, ready, last_reply: None, timeouts: 0, held: Vec::new() });
        }
    }

    /// Sends `bytes`, which must not arrive after `expires`. Returns whether they have left, which
    /// they cannot while the host's name has no address.
    pub fn send(&mut self, port: &mut PortContext, bytes: &[u8], expires: Instant) -> bool {
        let Some(address) = self.address() else { return false };
        if let State::Open(open) = &mut self.state {
            let (now, life) = (port.cx.now, expires.saturating_duration_since(port.cx.now));
            open.held.retain(|&(other, ends)| now < ends && (other < life || ends > expires));
            open.held.push((life, expires));
            port.deliver_within(address, open.held.iter().map(|&(life, _)| life).fold(life, Duration::min));
        }
        port.send_to(address, bytes.to_vec());
        true
    }

    /// The next frame goes on with the last, and what the kernel holds of them is to live as long as that one.
    pub fn note_continuation(&mut self) {
        if let State::Open(open) = &mut self.state {
            open.held.clear();
        }
    }

    /// Any reply shows that the connection works, even a late or a wrong one.
    pub fn note_reply(&mut self, now: Instant) {
        let State::Open(open) = &mut self.state else { return };
        if open.last_reply.replace(now).is_none() {
            open.ready = open.ready.max(now + HANG_UP_TIME);
            if open.timeouts > 0 || self.fruitless >= FRUITLESS {
                self.start = Start::Slow;
            }
        }
        (open.timeouts, self.fruitless) = (0, 0);
    }

    pub fn note_timeout(&mut self, port: &mut PortContext) {
        match &mut self.state {
            State::Open(open) => open.timeouts = open.timeouts.saturating_add(1),
            _ => self.doubt_address(port),
        }
    }

    /// Whether the connection should be replaced, now that a request on it has ended in silence. A device
    /// that has restarted, or a firewall that has forgotten the connection, says nothing either.
    pub fn seems_dead(&self, port: &PortContext) -> bool {
        let State::Open(open) = &self.state else { return false };
        match open.last_reply {
            Some(_) if self.start == Start::Prompt && port.config.connect_delay.is_zero() => true,
            Some(_) => open.timeouts >= TIMEOUTS,
            // The request that has just timed out must have been sent after the device's start.
            None => open.timeouts >= TIMEOUTS && port.cx.now >= open.since + START_TIME + port.timing.timeout,
        }
    }

    /// Ends the connection, and with it whatever the kernel has not delivered.
    pub fn abort(&mut self, port: &mut PortContext) {
        if let Some(remote) = self.remote() {
            port.hang_up(remote);
        }
        if let State::Open(open) = &self.state {
            self.fruitless = self.fruitless.saturating_add(open.last_reply.is_none().into());
            if open.timeouts > 0 || open.last_reply.is_none() {
                self.doubt_address(port);
            }
        }
    }

    /// The connection has ended, or could not be made.
    pub fn lose(&mut self, port: &mut PortContext) {
        match self.state {
            State::NotNeeded => return,
            State::Opening(..) => self.doubt_address(port),
            State::Closed | State::Open(_) => {}
        }
        self.state = State::Closed;
    }
}
