//! Where requests and replies meet a node, and what its config allows there.

use std::net::SocketAddr;
use std::time::Duration;

use farbus::config::{Access, CacheConfig, MasterTiming, Mode, PortConfig, Timing, UnsafeRepeats};
use farbus::engine::Ticket;
use farbus::wire::BusId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Attachment {
    Wire(usize),
    /// An Ether-S-Bus client and one of its sequence numbers.
    Client(SocketAddr, u16),
    /// A Modbus TCP client and one of its transactions.
    Stream(SocketAddr, u16),
    /// A device on Ethernet.
    Server(SocketAddr),
    /// The operator of a node, and one order.
    Operator(u16, Ticket),
}

impl Attachment {
    /// The same for all the requests on one wire or socket, or of one operator.
    pub fn master(self) -> Self {
        match self {
            Self::Client(client, _) => Self::Client(client, 0),
            Self::Stream(client, _) => Self::Stream(client, 0),
            Self::Operator(node, _) => Self::Operator(node, Ticket(0)),
            other => other,
        }
    }

    /// The same for all the sockets of one host, which a node cannot tell from one client that connects anew.
    pub fn host(self) -> Self {
        match self.master() {
            Self::Client(client, _) => Self::Client(SocketAddr::new(client.ip(), 0), 0),
            Self::Stream(client, _) => Self::Stream(SocketAddr::new(client.ip(), 0), 0),
            other => other,
        }
    }

    pub fn is_network_client(self) -> bool {
        matches!(self, Self::Client(..) | Self::Stream(..))
    }
}

#[derive(Clone, Copy)]
pub struct Rules {
    pub node: u16,
    pub bus: BusId,
    pub cache: Option<&'static CacheConfig>,
    pub(super) timing: Timing,
    /// From the start of a frame until the node can have its first byte.
    pub(super) first_byte: Duration,
    pub(super) master: Option<MasterTiming>,
    pub(super) access: Access,
    pub(super) mode: Mode,
    pub(super) unsafe_repeats: UnsafeRepeats,
}

impl Rules {
    pub fn of(node: u16, port: &PortConfig) -> Self {
        Self {
            node,
            bus: port.bus,
            cache: port.cache.clone().map(|cache| &*Box::leak(Box::new(cache))),
            timing: port.timing,
            first_byte: port.line().map_or(Duration::ZERO, |line| line.line_time(1)),
            master: port.master,
            access: port.access,
            mode: port.mode,
            unsafe_repeats: port.unsafe_repeats,
        }
    }

    pub fn of_operator(node: u16, bus: BusId) -> Self {
        Self {
            node,
            bus,
            cache: None,
            timing: Timing::default(),
            first_byte: Duration::ZERO,
            master: None,
            access: Access::ReadWrite,
            mode: Mode::MasterSlave,
            unsafe_repeats: UnsafeRepeats::Off,
        }
    }
}
