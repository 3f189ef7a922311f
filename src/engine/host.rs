//! The addresses of a configured host, and when to look them up again.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::context::Context;
use super::interface::Output;
use crate::config::Host;

const RETRY_FAILED: Duration = Duration::from_secs(2);
const RETRY_QUIET: Duration = Duration::from_secs(10);
const MAX_ADDRESSES: usize = 8;

pub struct ResolvedHost {
    host: Host,
    addresses: Vec<SocketAddr>,
    looked_up: Option<Instant>,
}

impl ResolvedHost {
    pub fn new(host: &Host) -> Self {
        let addresses = match host {
            Host::Address(address) => vec![canonical(*address)],
            Host::Named { .. } => Vec::new(),
        };
        Self { host: host.clone(), addresses, looked_up: None }
    }

    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// Nothing answers at the addresses that are known, so a name may have moved.
    pub fn doubt(&mut self, cx: &mut Context) {
        let pause = if self.addresses.is_empty() { RETRY_FAILED } else { RETRY_QUIET };
        if matches!(self.host, Host::Named { .. }) && self.looked_up.is_none_or(|last| cx.now >= last + pause) {
            self.looked_up = Some(cx.now);
            cx.outputs.push_back(Output::Resolve(self.host.clone()));
        }
    }

    /// Takes the result of a look-up, and returns whether it has changed the addresses. A failed look-up leaves the old
    /// addresses in use.
    pub fn resolved(&mut self, host: &Host, found: impl Iterator<Item = SocketAddr>) -> bool {
        if *host != self.host {
            return false;
        }
        let mut found: Vec<_> = found.take(MAX_ADDRESSES).collect();
        found.sort();
        let news = !found.is_empty() && found != self.addresses;
        if news {
            self.addresses = found;
        }
        news
    }
}

/// An IPv4-mapped address as the IPv4 address that it is.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip if ip.is_ipv4() => SocketAddr::new(ip, address.port()),
        _ => address,
    }
}
