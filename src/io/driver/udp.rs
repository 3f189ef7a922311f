//! A UDP socket, for a link or an Ether-S-Bus port.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use super::{RETRY, Reporter};
use crate::config::{Host, UdpConfig};
use crate::engine::{DeviceInput, canonical};

/// Longer than any packet of ours and any Ether-S-Bus datagram, so what gets cut is junk.
const MAX_DATAGRAM: usize = 2048;
/// Room for every site of a large network to greet at once. The kernel may grant less.
const RECEIVE_BUFFER: usize = 1 << 20;

pub enum Binding {
    Link(UdpConfig),
    Listener(SocketAddr),
    Client(Host),
}

struct Bound {
    socket: UdpSocket,
    local: SocketAddr,
}

/// The event loop sends by itself, which saves a task switch for each datagram.
pub struct Outlet {
    bound: watch::Receiver<Option<Arc<Bound>>>,
    faults: mpsc::Sender<io::Error>,
}

impl Outlet {
    pub fn send(&self, mut to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let Some(bound) = &*self.bound.borrow() else { return Err(io::ErrorKind::NotConnected.into()) };
        if let (IpAddr::V4(ip), true) = (to.ip(), bound.local.is_ipv6()) {
            to.set_ip(ip.to_ipv6_mapped().into());
        }
        SockRef::from(&bound.socket).send_to(bytes, &to.into()).map(drop).inspect_err(|error| {
            // A modem that has reconnected has a new interface of the same name, and needs a new socket.
            if error.raw_os_error() == Some(libc::ENODEV) {
                let _ = self.faults.try_send(io::Error::from_raw_os_error(libc::ENODEV));
            }
        })
    }
}

/// The task ends when the outlet is dropped.
pub fn prepare(binding: Binding, mut reporter: Reporter) -> (Outlet, impl Future<Output = ()>) {
    let ((publish, bound), (faults, mut fault)) = (watch::channel(None), mpsc::channel(1));
    let run = async move {
        loop {
            match binding.bind().map(Arc::new) {
                Err(cause) => reporter.condition(Err(cause)).await,
                Ok(bound) => {
                    publish.send_replace(Some(Arc::clone(&bound)));
                    reporter.input(DeviceInput::Opened).await;
                    reporter.condition(Ok(())).await;
                    let error = tokio::select! {
                        error = receive(&bound.socket, &reporter) => error,
                        error = fault.recv() => match error {
                            Some(error) => error,
                            None => return,
                        },
                    };
                    publish.send_replace(None);
                    reporter.input(DeviceInput::Closed).await;
                    reporter.condition(Err(format!("the socket on {} has failed: {error}", bound.local))).await;
                }
            }
            tokio::select! {
                () = sleep(RETRY) => {}
                () = publish.closed() => return,
            }
        }
    };
    (Outlet { bound, faults }, run)
}

async fn receive(socket: &UdpSocket, reporter: &Reporter) -> io::Error {
    let mut buffer = [0; MAX_DATAGRAM];
    loop {
        match socket.recv_from(&mut buffer).await {
            Ok((len, from)) => reporter.input(DeviceInput::Datagram(canonical(from), buffer[..len].to_vec())).await,
            Err(error) => return error,
        }
    }
}

impl Binding {
    pub fn try_out(&self) -> Result<(), String> {
        self.bind().map(drop)
    }

    fn bind(&self) -> Result<Bound, String> {
        let any = |ip: IpAddr| self.bind_to(SocketAddr::new(ip, 0));
        let (v4, v6) = (Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into());
        match self {
            Self::Link(UdpConfig { listen, .. }) | Self::Listener(listen) => self.bind_to(*listen),
            Self::Client(Host::Address(address)) if canonical(*address).is_ipv4() => any(v4),
            Self::Client(_) => any(v6).or_else(|_| any(v4)),
        }
    }

    /// Without address reuse: a second node on the same port would silently take the traffic.
    fn bind_to(&self, local: SocketAddr) -> Result<Bound, String> {
        let cannot_listen = |error: io::Error| format!("cannot listen on {local}: {error}");
        let socket = Socket::new(Domain::for_address(local), Type::DGRAM.nonblocking(), None).map_err(cannot_listen)?;
        if local.is_ipv6() {
            socket.set_only_v6(false).map_err(cannot_listen)?;
        }
        let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
        if let Self::Link(UdpConfig { interface: Some(interface), .. }) = self {
            let tied = socket.bind_device(Some(interface.as_str().as_bytes()));
            tied.map_err(|error| format!("cannot use `interface` \"{interface}\": {error}"))?;
        }
        if let Self::Link(UdpConfig { dscp: Some(dscp), .. }) = self {
            mark(&socket, local, *dscp).map_err(|error| format!("cannot set `dscp`: {error}"))?;
        }
        socket.bind(&local.into()).map_err(cannot_listen)?;
        Ok(Bound { socket: UdpSocket::from_std(socket.into()).map_err(cannot_listen)?, local })
    }
}

/// A dual-stack socket marks its IPv4 packets by the IPv4 option.
fn mark(socket: &Socket, local: SocketAddr, dscp: u8) -> io::Result<()> {
    let class = u32::from(dscp) << 2;
    if local.is_ipv6() {
        socket.set_tclass_v6(class)?;
    }
    socket.set_tos_v4(class)
}
