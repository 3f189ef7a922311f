//! The sockets of one UDP port.
//!
//! A datagram for a dead neighbour on the LAN waits for ARP for seconds, and counts against its
//! socket's send buffer meanwhile. An ordinary user cannot enlarge that buffer by much. So when it
//! is full, another socket on the same port takes over, and live neighbours do not wait.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::{Context, Poll};

use super::socket::{Options, Received, Scratch, Sharing, Socket};

/// Each socket holds about 250 waiting datagrams.
const MAX_SOCKETS: usize = 32;

pub struct Pool {
    pub local: SocketAddr,
    options: Options,
    /// The first is the one that last took a datagram.
    sockets: Vec<Socket>,
}

impl Pool {
    pub fn bind(local: SocketAddr, options: &Options) -> Result<Self, String> {
        let socket = Socket::bind(local, options, Sharing::Exclusive)?;
        Ok(Self { local: socket.local, options: options.clone(), sockets: vec![socket] })
    }

    /// Another port, at the same address and with the same options.
    pub fn sibling(&self) -> Result<Self, String> {
        let mut local = self.local;
        local.set_port(0);
        Self::bind(local, &self.options)
    }

    pub fn poll_receive(&self, cx: &mut Context, scratch: &mut Scratch) -> Poll<io::Result<Received>> {
        self.sockets.iter().map(|socket| socket.poll_receive(cx, scratch)).find(Poll::is_ready).unwrap_or(Poll::Pending)
    }

    pub fn send(&mut self, from: Option<IpAddr>, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        for _ in 0..self.sockets.len() {
            match self.sockets[0].send(from, to, bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.sockets.rotate_left(1),
                sent => return sent,
            }
        }
        self.grow()?;
        self.sockets[0].send(from, to, bytes)
    }

    /// The port is shared only for this moment, so no other process can join it.
    fn grow(&mut self) -> io::Result<()> {
        if self.sockets.len() == MAX_SOCKETS {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        self.set_sharing(Sharing::Shared)?;
        let bound = Socket::bind(self.local, &self.options, Sharing::Shared);
        let grown = bound.map(|socket| self.sockets.insert(0, socket)).map_err(io::Error::other);
        self.set_sharing(Sharing::Exclusive).and(grown)
    }

    fn set_sharing(&self, sharing: Sharing) -> io::Result<()> {
        self.sockets.iter().try_for_each(|socket| socket.set_sharing(sharing))
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::net::UdpSocket;

    use super::*;

    #[tokio::test]
    async fn a_port_that_has_grown_still_hears_and_admits_no_other_process() {
        let mut pool = Pool::bind("127.0.0.1:0".parse().unwrap(), &Options::default()).unwrap();
        (0..2).for_each(|_| pool.grow().unwrap());
        assert!(Socket::bind(pool.local, &Options::default(), Sharing::Shared).is_err());

        let (client, mut scratch) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Scratch::default());
        client.send_to(b"question", pool.local).unwrap();
        let received = poll_fn(|cx| pool.poll_receive(cx, &mut scratch)).await.unwrap();
        assert_eq!(received.bytes, b"question");
        pool.send(None, received.from, b"answer").unwrap();
        assert_eq!(client.recv_from(&mut [0; 16]).unwrap(), (6, pool.local));
    }
}
