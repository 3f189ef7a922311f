//! TCP, for a port with `listen` or `connect`.
//!
//! The engine finds the frames in each stream, and decides who may connect, how many, and for how long.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Sleep, sleep};

use super::{RETRY, Report, Reporter};
use crate::engine::host::canonical;
use crate::engine::interface::DriverInput;
use crate::io::task::BoxFuture;

/// What one connection may bring in one turn of the event loop.
const READ_SIZE: usize = 512;
/// The only queue for output. A client that leaves this much unread is cut off.
const SEND_BUFFER: usize = 64 << 10;
const BACKLOG: i32 = 128;

pub struct Tcp {
    role: Role,
    connections: Vec<Connection>,
}

enum Role {
    Server { address: SocketAddr, listener: Option<TcpListener>, pause: Option<Pin<Box<Sleep>>> },
    Client(Dialling),
}

enum Dialling {
    NotReported,
    Idle,
    Busy(SocketAddr, BoxFuture<io::Result<TcpStream>>),
    /// The engine has stopped waiting.
    TimedOut(SocketAddr),
}

struct Connection {
    remote: SocketAddr,
    /// `None` once a write has failed.
    stream: Option<TcpStream>,
}

impl Tcp {
    /// A client, unless it has an address to listen on.
    pub fn new(listen: Option<SocketAddr>) -> Self {
        let server = |address| Role::Server { address, listener: None, pause: None };
        Self { role: listen.map_or(Role::Client(Dialling::NotReported), server), connections: Vec::new() }
    }

    pub(super) fn poll(&mut self, cx: &mut Context, reporter: &mut Reporter, reports: &mut Vec<Report>) {
        self.connections.retain_mut(|connection| {
            let Poll::Ready(read) = connection.poll_read(cx) else { return true };
            let (remote, is_open) = (connection.remote, read.is_some());
            reporter
                .input(reports, read.map_or(DriverInput::HungUp(remote), |bytes| DriverInput::Stream(remote, bytes)));
            is_open
        });
        let Poll::Ready((remote, stream)) = self.role.poll_stream(cx, reporter, reports) else { return };
        // A client can reach two of the box's addresses from one port, and the engine knows it by that port.
        if self.connections.extract_if(.., |connection| connection.remote == remote).count() > 0 {
            reporter.input(reports, DriverInput::HungUp(remote));
        }
        let _ = (stream.set_nodelay(true), SockRef::from(&stream).set_send_buffer_size(SEND_BUFFER));
        self.connections.push(Connection { remote, stream: Some(stream) });
        reporter.input(reports, DriverInput::Connected(remote));
    }

    /// `None` if the bytes are lost, and with them the connection.
    pub fn send(&mut self, to: SocketAddr, bytes: &[u8]) -> Option<()> {
        let stream = &mut self.connections.iter_mut().find(|connection| connection.remote == to)?.stream;
        stream.take_if(|stream| {
            SockRef::from(&*stream).send_with_flags(bytes, libc::MSG_NOSIGNAL).ok() != Some(bytes.len())
        });
        stream.as_ref().map(drop)
    }

    pub fn connect(&mut self, to: SocketAddr) {
        if let Role::Client(dialling) = &mut self.role {
            self.connections.clear();
            *dialling = Dialling::Busy(to, Box::pin(dial(to)));
        }
    }

    /// The engine aborts a connection in time by itself. This limit also holds while the node is stalled.
    pub fn deliver_within(&mut self, limit: Duration) {
        // The kernel counts in milliseconds, and takes zero for no limit.
        let limit = limit.max(Duration::from_millis(1));
        for Connection { stream, .. } in &mut self.connections {
            stream.take_if(|stream| SockRef::from(&*stream).set_tcp_user_timeout(Some(limit)).is_err());
        }
    }

    pub fn hang_up(&mut self, on: SocketAddr) {
        self.connections.retain(|connection| connection.remote != on);
        if let Role::Client(dialling @ Dialling::Busy(..)) = &mut self.role {
            *dialling = Dialling::TimedOut(on);
        }
    }
}

impl Role {
    /// The next new connection.
    fn poll_stream(
        &mut self,
        cx: &mut Context,
        reporter: &mut Reporter,
        reports: &mut Vec<Report>,
    ) -> Poll<(SocketAddr, TcpStream)> {
        match self {
            Self::Server { address, listener, pause } => loop {
                if let Some(pause) = pause {
                    ready!(pause.as_mut().poll(cx));
                }
                *pause = None;
                let failure = match listener {
                    Some(listener) => match ready!(listener.poll_accept(cx)) {
                        Ok((stream, remote)) => {
                            reporter.condition(reports, Ok(()));
                            return Poll::Ready((canonical(remote), stream));
                        }
                        Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                        Err(error) => format!("cannot accept a client on {address}: {error}"),
                    },
                    None => match listen(*address) {
                        Ok(bound) => {
                            *listener = Some(bound);
                            reporter.opened(reports);
                            continue;
                        }
                        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                            format!("cannot listen on {address}: {error}; a port below 1024 needs CAP_NET_BIND_SERVICE")
                        }
                        Err(error) => format!("cannot listen on {address}: {error}"),
                    },
                };
                reporter.condition(reports, Err(failure));
                *pause = Some(Box::pin(sleep(RETRY)));
            },
            Self::Client(dialling) => {
                let ended = match dialling {
                    Dialling::Idle => return Poll::Pending,
                    Dialling::NotReported => None,
                    Dialling::Busy(to, job) => Some((*to, ready!(job.as_mut().poll(cx)))),
                    Dialling::TimedOut(to) => Some((*to, Err(io::ErrorKind::TimedOut.into()))),
                };
                *dialling = Dialling::Idle;
                match ended {
                    None => reporter.opened(reports),
                    Some((to, Ok(stream))) => {
                        reporter.condition(reports, Ok(()));
                        return Poll::Ready((to, stream));
                    }
                    Some((to, Err(error))) => {
                        reporter.input(reports, DriverInput::HungUp(to));
                        reporter.condition(reports, Err(format!("cannot connect to {to}: {error}")));
                    }
                }
                Poll::Pending
            }
        }
    }
}

impl Connection {
    /// `None` once the connection has ended.
    fn poll_read(&mut self, cx: &mut Context) -> Poll<Option<Vec<u8>>> {
        let Some(stream) = &mut self.stream else { return Poll::Ready(None) };
        let mut room = [0; READ_SIZE];
        let mut read = ReadBuf::new(&mut room);
        let is_open = ready!(Pin::new(stream).poll_read(cx, &mut read)).is_ok() && !read.filled().is_empty();
        Poll::Ready(is_open.then(|| read.filled().to_vec()))
    }
}

/// With zero linger, the kernel drops what it has not delivered as soon as the socket is closed,
/// even if that is because the node was killed.
async fn dial(to: SocketAddr) -> io::Result<TcpStream> {
    let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
    socket.connect(to).await
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    // Unlike with UDP, this lets no second node in. It lets this one restart while old connections linger.
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}
