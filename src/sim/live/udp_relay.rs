//! A bad network between two nodes on this machine.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use super::running::Medium;
use crate::sim::agenda::Agenda;
use crate::sim::impairment::{BadLink, Impairment, Tally};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// Where the master is.
    Near,
    Far,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Near, Self::Far];

    fn other(self) -> Self {
        match self {
            Self::Near => Self::Far,
            Self::Far => Self::Near,
        }
    }
}

/// Each node names its side of the relay as its peer's address. Like a NAT, the relay
/// learns where a node is from the datagrams that it sends.
#[derive(Debug)]
pub struct UdpRelay {
    ends: [End; 2],
    /// Datagrams on their way, each with the side that it is for.
    in_flight: Agenda<(Side, Vec<u8>)>,
    buffer: Vec<u8>,
}

#[derive(Debug)]
struct End {
    socket: UdpSocket,
    address: SocketAddr,
    node: Option<SocketAddr>,
    outbound: BadLink,
}

impl UdpRelay {
    pub fn new(impairment: Impairment, seed: u64) -> io::Result<Self> {
        let end = |seed| {
            let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
            socket.set_nonblocking(true)?;
            let address = socket.local_addr()?;
            io::Result::Ok(End { socket, address, node: None, outbound: BadLink::new(impairment, seed) })
        };
        Ok(Self { ends: [end(seed)?, end(!seed)?], in_flight: Agenda::default(), buffer: vec![0; u16::MAX.into()] })
    }

    /// Where the node on this side sends to.
    pub fn address(&self, side: Side) -> SocketAddr {
        self.ends[side as usize].address
    }

    /// For a node that does not speak first.
    pub fn introduce(&mut self, side: Side, node: SocketAddr) {
        self.ends[side as usize].node = Some(node);
    }

    /// Applies to each direction, from now on.
    pub fn impair(&mut self, impairment: Impairment) {
        self.ends.iter_mut().for_each(|end| end.outbound.impairment = impairment);
    }

    /// Both directions together.
    pub fn tally(&self) -> Tally {
        self.ends[0].outbound.tally() + self.ends[1].outbound.tally()
    }
}

impl Medium for UdpRelay {
    fn inputs(&self) -> Vec<BorrowedFd<'_>> {
        self.ends.iter().map(|end| end.socket.as_fd()).collect()
    }

    fn turn(&mut self, now: Instant) -> io::Result<Option<Instant>> {
        for (side, end) in Side::BOTH.into_iter().zip(&mut self.ends) {
            while let Ok((length, node)) = end.socket.recv_from(&mut self.buffer) {
                end.node = Some(node);
                for arrival in end.outbound.carry(now, &self.buffer[..length]) {
                    self.in_flight.put(arrival.at, (side.other(), arrival.bytes));
                }
            }
        }
        while let Some((_, (side, datagram))) = self.in_flight.take(now) {
            if let End { socket, node: Some(node), .. } = &self.ends[side as usize] {
                // A datagram that cannot be sent is one more that the network lost.
                let _ = socket.send_to(&datagram, node);
            }
        }
        Ok(self.in_flight.deadline())
    }
}
