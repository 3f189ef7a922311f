//! Where a port's TCP connections come from: its listening socket, or its dialling of a server.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Sleep, sleep};

use crate::engine::host::canonical;
use crate::engine::interface::DriverInput;
use crate::io::driver::{RETRY, Report, Reporter};
use crate::io::task::BoxFuture;

/// After a restart, all the clients that a port takes may connect at once.
const BACKLOG: i32 = 1024;

pub enum Role {
    Server { address: SocketAddr, listener: Option<TcpListener>, pause: Option<Pin<Box<Sleep>>> },
    Client(Dialling),
}

pub enum Dialling {
    NotReported,
    Idle,
    Busy(SocketAddr, BoxFuture<io::Result<TcpStream>>),
    /// The engine has stopped waiting.
    TimedOut(SocketAddr),
}

impl Role {
    /// A client, unless it has an address to listen on.
    pub fn new(listen: Option<SocketAddr>) -> Self {
        listen.map_or(Self::Client(Dialling::NotReported), |address| Self::Server {
            address,
            listener: None,
            pause: None,
        })
    }

    pub fn dial(&mut self, to: SocketAddr) {
        if let Self::Client(dialling) = self {
            *dialling = Dialling::Busy(to, Box::pin(dial(to)));
        }
    }

    pub fn stop_dialling(&mut self, to: SocketAddr) {
        if let Self::Client(dialling @ Dialling::Busy(..)) = self {
            *dialling = Dialling::TimedOut(to);
        }
    }

    /// The next new connection.
    pub(in crate::io::driver) fn poll_stream(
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
