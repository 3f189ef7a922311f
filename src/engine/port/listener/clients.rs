//! The clients that have requests open: the lane of each, and how many more it may ask.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use crate::engine::lanes::ClientNumber;
use crate::engine::port::connections::MAX_CONNECTIONS;
use crate::protocol::{Addressee, Effect, Request};

/// Counted for each station, so that a dead site takes no room from a live one.
const MAX_PER_STATION: usize = 16;
/// A client that has this many open may still ask a station for which it has none.
const MAX_PER_CLIENT: usize = 128;

#[derive(Default)]
pub struct Clients {
    asking: BTreeMap<SocketAddr, Client>,
    /// Who has last had each lane that is free.
    free_lanes: BTreeMap<ClientNumber, SocketAddr>,
}

struct Client {
    lane: ClientNumber,
    /// One entry for each open request; never empty.
    open: Vec<(Addressee, Effect)>,
}

/// Whether a client still uses its address.
#[derive(Clone, Copy)]
pub enum AddressUse {
    Connected,
    HungUp,
    /// Over UDP, a client that has moved to a new socket looks like a further client on its host.
    Unknown,
}

impl Clients {
    /// The client's lane, if there is room for `request`.
    pub fn admit(
        &mut self,
        address: SocketAddr,
        request: &Request,
        use_of: impl Fn(&SocketAddr) -> AddressUse,
    ) -> Option<ClientNumber> {
        if !self.asking.contains_key(&address) {
            // Over UDP there are no connections, so nothing else limits the clients.
            if self.asking.len() == MAX_CONNECTIONS {
                return None;
            }
            let unused = || ClientNumber::least_used(self.asking.values().map(|client| client.lane));
            let lane = self.earlier_lane(address, use_of).unwrap_or_else(unused);
            self.free_lanes.remove(&lane);
            self.asking.insert(address, Client { lane, open: Vec::new() });
        }
        let client = self.asking.get_mut(&address)?;
        let alike = client.open.iter().filter(|(station, _)| *station == request.to).count();
        let has_room = alike == 0 || alike < MAX_PER_STATION && client.open.len() < MAX_PER_CLIENT;
        has_room.then(|| {
            client.open.push((request.to, request.effect));
            client.lane
        })
    }

    /// The lane that the client at `address` has had, there or at another port of its host. It keeps that lane,
    /// so that it cannot overtake a request that it has left behind. If it may as well be another program on
    /// that host, only a write is worth making it wait.
    fn earlier_lane(&self, address: SocketAddr, use_of: impl Fn(&SocketAddr) -> AddressUse) -> Option<ClientNumber> {
        let may_be_same = |other: &SocketAddr, open: &[(Addressee, Effect)]| {
            other.ip() == address.ip()
                && match use_of(other) {
                    AddressUse::Connected => *other == address,
                    AddressUse::HungUp => true,
                    AddressUse::Unknown => *other == address || open.iter().any(|(_, effect)| *effect == Effect::Write),
                }
        };
        let asking = self.asking.iter().map(|(other, client)| (client.lane, other, &client.open[..]));
        let idle = self.free_lanes.iter().map(|(lane, other)| (*lane, other, &[][..]));
        asking.chain(idle).find(|(_, other, open)| may_be_same(other, open)).map(|(lane, ..)| lane)
    }

    pub fn open_requests(&self) -> usize {
        self.asking.values().map(|client| client.open.len()).sum()
    }

    pub fn release(&mut self, address: SocketAddr, request: &Request) {
        let Some(client) = self.asking.get_mut(&address) else { return };
        if let Some(at) = client.open.iter().position(|&open| open == (request.to, request.effect)) {
            client.open.swap_remove(at);
        }
        if client.open.is_empty() {
            self.free_lanes.insert(client.lane, address);
            self.asking.remove(&address);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Address;

    fn request(effect: Effect) -> Request {
        Request { effect, ..Request::new(Addressee::Station(Address(1)), &[]) }
    }

    #[test]
    fn a_client_that_connects_anew_has_its_lane_again_although_a_lower_one_is_free() {
        let [other, old, new] = ["10.0.0.1:1", "10.0.0.2:1", "10.0.0.2:2"].map(|address| address.parse().unwrap());
        let (mut clients, read) = (Clients::default(), request(Effect::Read));
        let [_, lane] = [other, old].map(|client| clients.admit(client, &read, |_| AddressUse::Connected));
        [other, old].into_iter().for_each(|client| clients.release(client, &read));
        let use_of = |client: &_| if *client == old { AddressUse::HungUp } else { AddressUse::Connected };
        assert_eq!(clients.admit(new, &read, use_of), lane);
    }

    #[test]
    fn a_further_udp_socket_shares_a_lane_only_with_a_write_from_its_host() {
        for (effect, further, is_shared) in [
            (Effect::Write, "10.0.0.1:2", true),
            (Effect::Read, "10.0.0.1:2", false),
            (Effect::Write, "10.0.0.2:2", false),
        ] {
            let mut clients = Clients::default();
            let mut lane =
                |client: &str| clients.admit(client.parse().unwrap(), &request(effect), |_| AddressUse::Unknown);
            assert_eq!(lane("10.0.0.1:1") == lane(further), is_shared, "{effect:?} from {further}");
        }
    }
}
