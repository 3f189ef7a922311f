//! UDP, for a link or an Ether-S-Bus port.

mod bound;
mod pool;
mod socket;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bound::{Bound, Dialled};
use nix::net::if_::if_nametoindex;
use pool::Pool;
use socket::Options;
use tokio::time::{Interval, MissedTickBehavior, Sleep, interval, sleep};

use super::{RETRY, Report, Reporter};
use crate::config::{Host, Name, UdpConfig};
use crate::engine::host::canonical;
use crate::engine::interface::{DriverInput, Flow};

pub enum Binding {
    Link(UdpConfig),
    Listener(SocketAddr),
    Client(Host),
}

pub struct Udp {
    binding: Binding,
    state: State,
    /// Only a listener uses this. On a link the engine keeps the addresses, as only it can tell a peer from a stranger.
    dialled: Dialled,
}

enum State {
    Unbound { retry: Option<Pin<Box<Sleep>>> },
    Bound(Box<Bound>, Option<InterfaceWatch>),
}

/// A socket is tied to its interface's index, and a modem or VPN that comes back has a new one.
struct InterfaceWatch {
    name: Name,
    index: Option<u32>,
    checks: Interval,
}

impl InterfaceWatch {
    fn new(name: &Name) -> Self {
        let mut checks = interval(RETRY);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { name: name.clone(), index: if_nametoindex(name.as_str()).ok(), checks }
    }

    /// Ready, with what to tell the operator, once the interface is gone or is another.
    fn poll_lost(&mut self, cx: &mut Context) -> Poll<String> {
        loop {
            ready!(self.checks.poll_tick(cx));
            if if_nametoindex(self.name.as_str()).ok() != self.index {
                return Poll::Ready(format!("`interface` \"{}\" has gone away", self.name));
            }
        }
    }
}

impl Udp {
    pub fn new(binding: Binding) -> Self {
        Self { binding, state: State::Unbound { retry: None }, dialled: Dialled::default() }
    }

    pub(super) fn poll(&mut self, cx: &mut Context, reporter: &mut Reporter, reports: &mut Vec<Report>) {
        loop {
            match &mut self.state {
                State::Bound(bound, watch) => {
                    let cause = match watch.as_mut().map(|watch| watch.poll_lost(cx)) {
                        Some(Poll::Ready(cause)) => cause,
                        _ => match bound.poll_receive(cx) {
                            Poll::Pending => return,
                            Poll::Ready(Ok((flow, bytes))) => return reporter.input(reports, self.take(flow, bytes)),
                            Poll::Ready(Err(error)) => format!("the socket on {} has failed: {error}", bound.local()),
                        },
                    };
                    reporter.closed(reports, cause);
                }
                State::Unbound { retry } => {
                    if retry.as_mut().is_some_and(|retry| retry.as_mut().poll(cx).is_pending()) {
                        return;
                    }
                    // The watch is made before the socket, so that an interface that is replaced in between is noticed.
                    let watch = self.binding.options().interface.as_ref().map(InterfaceWatch::new);
                    match self.binding.bind() {
                        Ok(pool) => {
                            self.state = State::Bound(Box::new(Bound::new(pool)), watch);
                            return reporter.opened(reports);
                        }
                        Err(cause) => reporter.condition(reports, Err(cause)),
                    }
                }
            }
            self.state = State::Unbound { retry: Some(Box::pin(sleep(RETRY))) };
        }
    }

    fn take(&mut self, flow: Flow, bytes: Vec<u8>) -> DriverInput {
        match self.binding {
            Binding::Link(_) => return DriverInput::Packet(flow, bytes),
            Binding::Listener(_) => self.dialled.note(flow),
            Binding::Client(_) => {}
        }
        DriverInput::Datagram(flow.remote, bytes)
    }

    /// For a port. `None` if the datagram is lost.
    pub fn send(&mut self, to: SocketAddr, bytes: &[u8]) -> Option<()> {
        self.send_in(self.dialled.flow_to(to), bytes)
    }

    /// For a link. `None` if the packet is lost.
    pub fn send_in(&mut self, flow: Flow, bytes: &[u8]) -> Option<()> {
        let State::Bound(bound, _) = &mut self.state else { return None };
        bound.send(flow, bytes).ok()
    }
}

impl Binding {
    pub fn try_out(&self) -> Result<(), String> {
        self.bind().map(drop)
    }

    fn options(&self) -> Options {
        match self {
            Self::Link(link) => Options { interface: link.interface.clone(), dscp: link.dscp },
            Self::Listener(_) | Self::Client(_) => Options::default(),
        }
    }

    fn bind(&self) -> Result<Pool, String> {
        let bind = |local| Pool::bind(local, &self.options());
        let any = |ip: IpAddr| bind(SocketAddr::new(ip, 0));
        let (v4, v6) = (Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into());
        match self {
            Self::Link(UdpConfig { listen, .. }) | Self::Listener(listen) => bind(*listen),
            Self::Client(Host::Address(address)) if canonical(*address).is_ipv4() => any(v4),
            Self::Client(_) => any(v6).or_else(|_| any(v4)),
        }
    }
}
