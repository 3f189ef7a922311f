//! What a line's bytes travel on: a serial device, or a TCP connection that either end has opened.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::config::{Host, PortConfig};
use crate::engine::context::Context;
use crate::engine::interface::{DriverInput, Output, Reading, Room};
use crate::engine::port::context::PortContext;
use crate::engine::port::stream::Stream;
use crate::protocol::Lead;

/// The least time between two tries to connect to a server, while a frame waits for it and while none does.
const REDIAL_FOR_A_FRAME: Duration = Duration::from_millis(100);
const REDIAL: Duration = Duration::from_secs(1);

pub struct Outlet {
    far_end: FarEnd,
    room: Room,
    reading: Reading,
    /// How the last connection has ended, until there is another.
    loss: Option<Loss>,
}

enum FarEnd {
    Wire,
    Client(SocketAddr),
    /// The connection is opened at once and kept, since whatever is behind the server may speak first.
    Server {
        stream: Box<Stream>,
        dialled: Option<Instant>,
    },
}

/// What a driver's input means for the line.
pub enum Arrival {
    Bytes(Vec<u8>),
    Break,
    Loss(Loss),
}

/// How a line has lost its connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Loss {
    Ended,
    NotMade,
}

impl Outlet {
    /// For a port with `device` or `connect`.
    pub fn of(cx: &mut Context, config: &PortConfig) -> Self {
        let server = |host| FarEnd::Server { stream: Box::new(Stream::new(cx, config, host)), dialled: None };
        Self::to(config.connect().map_or(FarEnd::Wire, server))
    }

    pub fn to_client(client: SocketAddr) -> Self {
        Self::to(FarEnd::Client(client))
    }

    fn to(far_end: FarEnd) -> Self {
        Self { far_end, room: Room::Free, reading: Reading::On, loss: None }
    }

    pub fn resolved(&mut self, host: &Host, addresses: &[SocketAddr]) {
        if let FarEnd::Server { stream, .. } = &mut self.far_end {
            stream.resolved(host, addresses);
        }
    }

    pub fn is_client(&self) -> bool {
        matches!(self.far_end, FarEnd::Client(_))
    }

    pub fn is_unreachable(&self) -> bool {
        self.loss == Some(Loss::NotMade)
    }

    fn remote(&self) -> Option<SocketAddr> {
        match &self.far_end {
            FarEnd::Wire => None,
            FarEnd::Client(client) => Some(*client),
            FarEnd::Server { stream, .. } => stream.remote(),
        }
    }

    pub fn hear(&mut self, port: &mut PortContext, input: DriverInput) -> Option<Arrival> {
        if input.connection() != self.remote() {
            return None;
        }
        match (input, &mut self.far_end) {
            (DriverInput::Break, _) => return Some(Arrival::Break),
            (DriverInput::Stream(_, bytes), FarEnd::Server { stream, .. }) => {
                stream.note_reply(port.cx.now);
                return Some(Arrival::Bytes(bytes));
            }
            (DriverInput::Bytes(bytes) | DriverInput::Stream(_, bytes), _) => return Some(Arrival::Bytes(bytes)),
            (DriverInput::HungUp(_), _) => return Some(Arrival::Loss(self.lose(port))),
            (DriverInput::Connected(remote), FarEnd::Server { stream, .. }) => {
                stream.connected(port, remote);
                self.loss = None;
            }
            (DriverInput::Room(_, room), _) => self.room = room,
            _ => {}
        }
        None
    }

    fn lose(&mut self, port: &mut PortContext) -> Loss {
        (self.room, self.reading) = (Room::Free, Reading::On);
        let FarEnd::Server { stream, .. } = &mut self.far_end else { return Loss::Ended };
        let loss = if stream.is_opening() { Loss::NotMade } else { Loss::Ended };
        stream.lose(port);
        *self.loss.insert(loss)
    }

    /// Ends the connection to a server, and with it whatever the kernel has not delivered.
    pub fn abort(&mut self, port: &mut PortContext) -> Option<Loss> {
        let FarEnd::Server { stream, .. } = &mut self.far_end else { return None };
        stream.abort(port);
        Some(self.lose(port))
    }

    /// Keeps the connection to a server open.
    pub fn watch_time(&mut self, port: &mut PortContext) -> Option<Loss> {
        self.wait_until_connected(port, REDIAL);
        let is_overdue = matches!(&self.far_end, FarEnd::Server { stream, .. } if stream.wait_until_overdue(port));
        let loss = is_overdue.then(|| self.abort(port))??;
        // The port must set the timer for its next try, since no input may come to wake it.
        port.advance_again();
        Some(loss)
    }

    /// Waits until a frame can be handed to the driver.
    pub fn wait_until_open(&mut self, port: &mut PortContext) -> bool {
        self.wait_until_connected(port, REDIAL_FOR_A_FRAME) && self.has_room()
    }

    pub fn has_room(&self) -> bool {
        self.room == Room::Free
    }

    fn wait_until_connected(&mut self, port: &mut PortContext, pause: Duration) -> bool {
        let FarEnd::Server { stream, dialled } = &mut self.far_end else { return true };
        if stream.is_closed() {
            if dialled.is_some_and(|last| !port.cx.wait_until(last + pause)) {
                return false;
            }
            *dialled = Some(port.cx.now);
            // The port must then wait for the end of the time that the opening may take.
            port.advance_again();
        }
        stream.wait_until_ready(port)
    }

    /// `expires` is given for a frame that must not arrive later than that.
    pub fn send(&mut self, port: &mut PortContext, lead: Lead, bytes: Vec<u8>, expires: Option<Instant>) {
        match &mut self.far_end {
            FarEnd::Wire => port.cx.outputs.push_back(Output::Write(port.driver, lead, bytes)),
            FarEnd::Client(client) => {
                if let Some(expires) = expires {
                    port.deliver_within(*client, expires.saturating_duration_since(port.cx.now));
                }
                port.send_to(*client, bytes);
            }
            FarEnd::Server { stream, .. } => {
                stream.send(port, &bytes, expires.unwrap_or(port.cx.now + port.timing.timeout));
            }
        }
    }

    /// The next frame goes on with the last one.
    pub fn note_continuation(&mut self) {
        if let FarEnd::Server { stream, .. } = &mut self.far_end {
            stream.note_continuation();
        }
    }

    pub fn reading(&self) -> Reading {
        self.reading
    }

    /// A wire cannot be paused, and is always read.
    pub fn set_reading(&mut self, port: &mut PortContext, reading: Reading) {
        let is_opening = matches!(&self.far_end, FarEnd::Server { stream, .. } if stream.is_opening());
        if let Some(remote) = self.remote().filter(|_| reading != self.reading && !is_opening) {
            self.reading = reading;
            port.cx.outputs.push_back(Output::Reading(port.driver, remote, reading));
        }
    }
}
