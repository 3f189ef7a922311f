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
pub struct Clients(BTreeMap<SocketAddr, Client>);

struct Client {
    lane: ClientNumber,
    /// One entry for each open request; never empty.
    open: Vec<Addressee>,
}

impl Clients {
    /// The client's lane, if there is room for one more request from it to `station`.
    ///
    /// A client that has connected anew keeps its lane, so that it cannot overtake a write that it left open.
    pub fn admit(
        &mut self,
        address: SocketAddr,
        station: Addressee,
        has_left: impl Fn(&SocketAddr) -> bool,
    ) -> Option<ClientNumber> {
        if !self.0.contains_key(&address) {
            // Over UDP there are no connections, so nothing else limits the clients.
            if self.0.len() == MAX_CONNECTIONS {
                return None;
            }
            let earlier = self.0.iter().find(|(other, _)| other.ip() == address.ip() && has_left(other));
            let unused = || ClientNumber::least_used(self.0.values().map(|client| client.lane));
            let lane = earlier.map_or_else(unused, |(_, client)| client.lane);
            self.0.insert(address, Client { lane, open: Vec::new() });
        }
        let client = self.0.get_mut(&address)?;
        let alike = client.open.iter().filter(|&&open| open == station).count();
        let has_room = alike == 0 || alike < MAX_PER_STATION && client.open.len() < MAX_PER_CLIENT;
        has_room.then(|| {
            client.open.push(station);
            client.lane
        })
    }

    pub fn open_requests(&self) -> usize {
        self.0.values().map(|client| client.open.len()).sum()
    }

    pub fn release(&mut self, address: SocketAddr, station: Addressee) {
        let Some(client) = self.0.get_mut(&address) else { return };
        if let Some(at) = client.open.iter().position(|&open| open == station) {
            client.open.swap_remove(at);
        }
        if client.open.is_empty() {
            self.0.remove(&address);
        }
    }
}
