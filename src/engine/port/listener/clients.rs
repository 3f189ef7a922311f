//! The clients that have requests open: the lane of each, and how many more it may ask.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use crate::engine::lanes::ClientNumber;
use crate::engine::port::connections::MAX_CONNECTIONS;
use crate::protocol::Addressee;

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
    open: Vec<Addressee>,
}

impl Clients {
    /// The client's lane, if there is room for one more request from it to `station`.
    ///
    /// A client that has connected anew keeps its lane, so that it cannot overtake a request that it left behind.
    pub fn admit(
        &mut self,
        address: SocketAddr,
        station: Addressee,
        has_left: impl Fn(&SocketAddr) -> bool,
    ) -> Option<ClientNumber> {
        if !self.asking.contains_key(&address) {
            // Over UDP there are no connections, so nothing else limits the clients.
            if self.asking.len() == MAX_CONNECTIONS {
                return None;
            }
            let asking = self.asking.iter().map(|(other, client)| (&client.lane, other));
            let is_same = |other: &SocketAddr| *other == address || other.ip() == address.ip() && has_left(other);
            let earlier = asking.chain(&self.free_lanes).find(|(_, other)| is_same(other));
            let unused = || ClientNumber::least_used(self.asking.values().map(|client| client.lane));
            let lane = earlier.map_or_else(unused, |(lane, _)| *lane);
            self.free_lanes.remove(&lane);
            self.asking.insert(address, Client { lane, open: Vec::new() });
        }
        let client = self.asking.get_mut(&address)?;
        let alike = client.open.iter().filter(|&&open| open == station).count();
        let has_room = alike == 0 || alike < MAX_PER_STATION && client.open.len() < MAX_PER_CLIENT;
        has_room.then(|| {
            client.open.push(station);
            client.lane
        })
    }

    pub fn open_requests(&self) -> usize {
        self.asking.values().map(|client| client.open.len()).sum()
    }

    pub fn release(&mut self, address: SocketAddr, station: Addressee) {
        let Some(client) = self.asking.get_mut(&address) else { return };
        if let Some(at) = client.open.iter().position(|&open| open == station) {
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

    #[test]
    fn a_client_that_connects_anew_has_its_lane_again_although_a_lower_one_is_free() {
        let [other, old, new] = ["10.0.0.1:1", "10.0.0.2:1", "10.0.0.2:2"].map(|address| address.parse().unwrap());
        let (mut clients, station) = (Clients::default(), Addressee::Station(Address(1)));
        let [_, lane] = [other, old].map(|client| clients.admit(client, station, |_| false));
        [other, old].into_iter().for_each(|client| clients.release(client, station));
        assert_eq!(clients.admit(new, station, |client| *client == old), lane);
    }
}
