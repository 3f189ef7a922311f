//! One open TCP connection.

use std::io::{self, Read};
use std::net::SocketAddr;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::engine::interface::{DriverInput, Reading, Room};

/// What one connection may bring in one turn of the event loop.
const READ_SIZE: usize = 512;
const SEND_BUFFER: usize = 64 << 10;
/// Linux counts `TCP_USER_TIMEOUT` from the first retransmission after its loss probe. On a local network, that comes
/// a little over 400 ms after the send.
const FIRST_RETRANSMISSION: Duration = Duration::from_millis(500);
/// A connection whose other end has vanished in silence ends after about a minute and a half.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)).with_retries(3);

pub struct Connection {
    remote: SocketAddr,
    /// `None` once it has failed.
    stream: Option<TcpStream>,
    /// Has the driver poll this connection, and no other.
    pub waker: Waker,
    reading: Reading,
    /// What the system has had no room for.
    unsent: Vec<u8>,
    /// What the engine has last been told.
    room: Room,
}

impl Connection {
    pub fn new(remote: SocketAddr, stream: TcpStream, waker: Waker) -> Self {
        let socket = SockRef::from(&stream);
        let _ =
            (stream.set_nodelay(true), socket.set_send_buffer_size(SEND_BUFFER), socket.set_tcp_keepalive(&KEEPALIVE));
        waker.wake_by_ref();
        Self { remote, stream: Some(stream), waker, reading: Reading::On, unsent: Vec::new(), room: Room::Free }
    }

    /// Sends what waits, and returns the next thing to tell the engine.
    pub fn poll(&mut self) -> Option<DriverInput> {
        self.try_poll().unwrap_or(Some(DriverInput::HungUp(self.remote)))
    }

    fn try_poll(&mut self) -> io::Result<Option<DriverInput>> {
        let stream = self.stream.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        let cx = &mut Context::from_waker(&self.waker);
        while !self.unsent.is_empty() && stream.poll_write_ready(cx)?.is_ready() {
            let sent = unless_blocked(stream.try_io(Interest::WRITABLE, || send(stream, &self.unsent)))?;
            self.unsent = self.unsent.split_off(sent.unwrap_or(0));
        }
        if self.room == Room::Full && self.unsent.is_empty() {
            self.room = Room::Free;
            return Ok(Some(DriverInput::Room(self.remote, self.room)));
        }
        while self.reading == Reading::On
            && let Poll::Ready(()) = stream.poll_read_ready(cx)?
        {
            let mut bytes = [0; READ_SIZE];
            match unless_blocked(stream.try_read(&mut bytes))? {
                Some(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Some(len) => return Ok(Some(DriverInput::Stream(self.remote, bytes[..len].to_vec()))),
                None => {}
            }
        }
        Ok(None)
    }

    /// Reads without asking the runtime, which may not have noticed the input yet.
    pub fn catch_up(&mut self) -> Option<DriverInput> {
        let (stream, mut bytes) = (self.stream.as_ref().filter(|_| self.reading == Reading::On)?, [0; READ_SIZE]);
        let len = (&*SockRef::from(stream)).read(&mut bytes).ok().filter(|&len| len > 0)?;
        Some(DriverInput::Stream(self.remote, bytes[..len].to_vec()))
    }

    /// Sends `bytes`, and tells the engine if they are lost or have filled the connection. The connection ends if more
    /// than `most_unsent` bytes wait.
    pub fn send(&mut self, bytes: &[u8], most_unsent: usize) -> Option<DriverInput> {
        let sent = match &self.stream {
            Some(stream) if self.unsent.is_empty() => unless_blocked(send(stream, bytes)).ok(),
            Some(_) => Some(None),
            None => None,
        };
        self.unsent.extend(&bytes[sent.flatten().unwrap_or(0)..]);
        if sent.is_none() || self.unsent.len() > most_unsent {
            self.fail();
            return Some(DriverInput::Unsent);
        }
        if self.unsent.is_empty() || self.room == Room::Full {
            return None;
        }
        self.room = Room::Full;
        self.waker.wake_by_ref();
        Some(DriverInput::Room(self.remote, self.room))
    }

    /// Has the kernel end the connection before it would resend bytes that are older than `limit`. The engine aborts
    /// a connection when a request times out, but not for a frame that has no reply, or while the node is stalled.
    pub fn deliver_within(&mut self, limit: Duration) {
        // The kernel counts in milliseconds, and takes zero for no limit.
        let limit = Some(limit.saturating_sub(FIRST_RETRANSMISSION).max(Duration::from_millis(1)));
        if self.stream.as_ref().is_some_and(|stream| SockRef::from(stream).set_tcp_user_timeout(limit).is_err()) {
            self.fail();
        }
    }

    pub fn set_reading(&mut self, reading: Reading) {
        self.reading = reading;
        self.waker.wake_by_ref();
    }

    fn fail(&mut self) {
        (self.stream, self.unsent) = (None, Vec::new());
        self.waker.wake_by_ref();
    }
}

fn send(stream: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    SockRef::from(stream).send_with_flags(bytes, libc::MSG_NOSIGNAL)
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}
