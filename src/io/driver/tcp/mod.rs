//! TCP, for a port with `listen` or `connect`.
//!
//! The engine finds the frames in each stream, and decides who may connect, how many, and for how long.

mod connection;
mod opening;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, Wake};

use connection::Connection;
use opening::Role;
use tokio::sync::mpsc;

use super::{Report, Reporter};
use crate::config::PortConfig;
use crate::engine::interface::DriverInput;

/// So many connections are read in one turn of the event loop, so that a crowd does not starve the links.
const READS_A_TURN: usize = 16;
/// The engine sends no more serial frames once it knows that a connection is full. These bytes may be on their way.
const MOST_UNSENT: usize = 64 << 10;

pub struct Tcp {
    role: Role,
    connections: HashMap<SocketAddr, Connection>,
    /// The connections that have something to do, so that the idle ones cost nothing.
    due: (mpsc::UnboundedSender<SocketAddr>, mpsc::UnboundedReceiver<SocketAddr>),
    /// A client that leaves more unread than this and the system's buffers is cut off.
    most_unsent: usize,
}

/// Marks one connection as due.
struct ConnectionWaker(mpsc::UnboundedSender<SocketAddr>, SocketAddr);

impl Wake for ConnectionWaker {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(self.1);
    }
}

impl Tcp {
    pub fn new(port: &PortConfig) -> Self {
        let most_unsent = if port.format().is_some() { MOST_UNSENT } else { 0 };
        Self {
            role: Role::new(port.listen()),
            connections: HashMap::new(),
            due: mpsc::unbounded_channel(),
            most_unsent,
        }
    }

    pub(super) fn poll(&mut self, cx: &mut Context, reporter: &mut Reporter, reports: &mut Vec<Report>) {
        let mut busy = Vec::new();
        while busy.len() < READS_A_TURN
            && let Poll::Ready(Some(remote)) = self.due.1.poll_recv(cx)
        {
            let Some(connection) = self.connections.get_mut(&remote) else { continue };
            let Some(input) = connection.poll() else { continue };
            busy.push(connection.waker.clone());
            if input == DriverInput::HungUp(remote) {
                self.connections.remove(&remote);
            }
            reporter.input(reports, input);
        }
        // The connections that were just read may have more, and now wait behind the others.
        busy.into_iter().for_each(|waker| waker.wake());

        let Poll::Ready((remote, stream)) = self.role.poll_stream(cx, reporter, reports) else { return };
        let waker = Arc::new(ConnectionWaker(self.due.0.clone(), remote)).into();
        // A client can reach two of the box's addresses from one port, and the engine knows it by that port.
        if self.connections.insert(remote, Connection::new(remote, stream, waker)).is_some() {
            reporter.input(reports, DriverInput::HungUp(remote));
        }
        reporter.input(reports, DriverInput::Connected(remote));
    }

    /// Reads input that the runtime has not noticed yet. The end of a connection is left for [`Self::poll`].
    pub(super) fn catch_up(&mut self, reporter: &Reporter, reports: &mut Vec<Report>) {
        self.connections.values_mut().filter_map(Connection::catch_up).for_each(|input| reporter.input(reports, input));
    }

    /// Sends `bytes`, and tells the engine if they are lost or have filled the connection.
    pub fn send(&mut self, to: SocketAddr, bytes: &[u8]) -> Option<DriverInput> {
        let Some(connection) = self.connections.get_mut(&to) else { return Some(DriverInput::Unsent) };
        connection.send(bytes, self.most_unsent)
    }

    pub fn connection(&mut self, remote: SocketAddr) -> Option<&mut Connection> {
        self.connections.get_mut(&remote)
    }

    pub fn connect(&mut self, to: SocketAddr) {
        self.connections.clear();
        self.role.dial(to);
    }

    pub fn hang_up(&mut self, on: SocketAddr) {
        self.connections.remove(&on);
        self.role.stop_dialling(on);
    }
}
