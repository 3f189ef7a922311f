//! One UDP socket that knows which of the box's addresses a datagram came to, and can answer from it.
//!
//! Left alone, a socket on a wildcard address answers from the address of its route. A NAT or a
//! connected client that dialled another one drops that answer.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll, ready};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::{Domain, SockRef, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::config::Name;
use crate::engine::host::canonical;

/// Longer than any packet of ours and any Ether-S-Bus datagram, so what gets cut is junk.
const MAX_DATAGRAM: usize = 2048;
/// Room for every site of a large network to connect at once. The kernel may grant less.
const RECEIVE_BUFFER: usize = 1 << 20;

#[derive(Clone, Default)]
pub struct Options {
    pub interface: Option<Name>,
    pub dscp: Option<u8>,
}

/// Whether a socket may join others on its port.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// A second node on the same port would silently take the traffic.
    Exclusive,
    Shared,
}

pub struct Received {
    pub from: SocketAddr,
    /// `None` if the socket has only one address.
    pub to: Option<IpAddr>,
    pub bytes: Vec<u8>,
}

/// Where a datagram is read to.
pub struct Scratch {
    data: Vec<u8>,
    control: Vec<u8>,
}

impl Default for Scratch {
    fn default() -> Self {
        Self { data: vec![0; MAX_DATAGRAM], control: nix::cmsg_space!(libc::in6_pktinfo) }
    }
}

pub struct Socket {
    socket: UdpSocket,
    pub local: SocketAddr,
}

impl Socket {
    pub fn bind(local: SocketAddr, options: &Options, sharing: Sharing) -> Result<Self, String> {
        let cannot_listen = |error: io::Error| format!("cannot listen on {local}: {error}");
        let socket = open(local, sharing).map_err(cannot_listen)?;
        if let Some(interface) = &options.interface {
            let tied = socket.bind_device(Some(interface.as_str().as_bytes()));
            tied.map_err(|error| format!("cannot use `interface` \"{interface}\": {error}"))?;
        }
        if let Some(dscp) = options.dscp {
            mark(&socket, local, dscp).map_err(|error| format!("cannot set `dscp`: {error}"))?;
        }
        socket.bind(&local.into()).map_err(cannot_listen)?;
        let socket = UdpSocket::from_std(socket.into()).map_err(cannot_listen)?;
        let local = socket.local_addr().map_err(cannot_listen)?;
        Ok(Self { local, socket })
    }

    /// The system looks at this only when another socket is bound.
    pub fn set_sharing(&self, sharing: Sharing) -> io::Result<()> {
        SockRef::from(&self.socket).set_reuse_address(sharing == Sharing::Shared)
    }

    pub fn poll_receive(&self, cx: &mut Context, scratch: &mut Scratch) -> Poll<io::Result<Received>> {
        loop {
            ready!(self.socket.poll_recv_ready(cx))?;
            match self.socket.try_io(Interest::READABLE, || self.receive(scratch)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }

    fn receive(&self, Scratch { data, control }: &mut Scratch) -> io::Result<Received> {
        let mut parts = [IoSliceMut::new(data)];
        let message =
            recvmsg::<SockaddrStorage>(self.socket.as_raw_fd(), &mut parts, Some(control), MsgFlags::empty())?;
        let to = message.cmsgs().into_iter().flatten().find_map(|info| match info {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into())
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).to_canonical()),
            _ => None,
        });
        let from = message.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::from(*v4));
            v4.or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)))
        });
        let (from, len) = (from.ok_or(io::ErrorKind::InvalidData)?, message.bytes);
        Ok(Received { from: canonical(from), to, bytes: data[..len].to_vec() })
    }

    /// Sends from the address `from`, as long as the box has that address.
    pub fn send(&self, from: Option<IpAddr>, mut to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        if self.local.is_ipv6() {
            to.set_ip(as_ipv6(to.ip()).into());
        }
        let send = |control: &[ControlMessage]| {
            let (parts, to) = ([IoSlice::new(bytes)], SockaddrStorage::from(to));
            sendmsg(self.socket.as_raw_fd(), &parts, control, MsgFlags::empty(), Some(&to)).map(drop)
        };
        let sent = match from.filter(|_| self.local.ip().is_unspecified()) {
            None => return Ok(send(&[])?),
            Some(IpAddr::V4(from)) if self.local.is_ipv4() => {
                let [ipi_spec_dst, ipi_addr] =
                    [from.octets(), [0; 4]].map(|ip| libc::in_addr { s_addr: u32::from_ne_bytes(ip) });
                send(&[ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr })])
            }
            Some(from) => {
                let ipi6_addr = libc::in6_addr { s6_addr: as_ipv6(from).octets() };
                send(&[ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: 0 })])
            }
        };
        Ok(sent.or_else(|error| if error == nix::Error::EAGAIN { Err(error) } else { send(&[]) })?)
    }
}

fn open(local: SocketAddr, sharing: Sharing) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(local), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(sharing == Sharing::Shared)?;
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    let is_wildcard = local.ip().is_unspecified();
    if local.is_ipv6() {
        socket.set_only_v6(false)?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &is_wildcard)?;
    } else {
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &is_wildcard)?;
    }
    Ok(socket)
}

/// A dual-stack socket marks its IPv4 packets by the IPv4 option.
fn mark(socket: &socket2::Socket, local: SocketAddr, dscp: u8) -> io::Result<()> {
    let class = u32::from(dscp) << 2;
    if local.is_ipv6() {
        socket.set_tclass_v6(class)?;
    }
    socket.set_tos_v4(class)
}

fn as_ipv6(ip: IpAddr) -> Ipv6Addr {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    }
}
