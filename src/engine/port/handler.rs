//! What each shape of port does in its own way.

use std::net::SocketAddr;

use super::context::PortContext;
use super::jobs::Jobs;
use super::line::Line;
use crate::engine::call::{Call, CallId, Conclusion};
use crate::engine::input_time::InputTime;
use crate::engine::interface::DriverInput;
use crate::protocol::Request;
use crate::wire::link::Failure;

/// Every input is followed by [`Self::advance`].
pub trait Handler {
    /// Takes what the driver has read, or its news of a TCP connection.
    fn hear(&mut self, port: &mut PortContext, stamp: InputTime, input: DriverInput);

    /// The driver has closed: forget what was half heard, and end what was under way.
    fn hang_up(&mut self, port: &mut PortContext);

    /// Does whatever is due, which includes starting on the next job.
    fn advance(&mut self, port: &mut PortContext);

    /// The calls that it serves; `None` if it has only masters.
    fn jobs(&mut self) -> Option<&mut Jobs>;

    /// The lines that carry its serial frames.
    fn lines(&mut self) -> Vec<&mut Line> {
        Vec::new()
    }

    /// The clients that are connected to it over TCP.
    fn clients(&self) -> Vec<SocketAddr> {
        Vec::new()
    }

    /// `write` goes to a station of this port's bus: by `call`, from whichever endpoint, or else from a master on
    /// the station's own line.
    fn note_write(&mut self, _port: &PortContext, _call: Option<&Call>, _write: &Request) {}

    /// Another master's earlier write may yet run after the one that `call` takes to its station.
    fn note_may_be_undone(&mut self, _call: CallId) {}

    /// The system would not take the last frame.
    fn unsent(&mut self, _port: &mut PortContext) {}

    /// A call that this port made has ended.
    fn conclude(&mut self, _port: &mut PortContext, _conclusion: Conclusion) {}

    /// `call` holds a further reply to `first`, which this port made.
    fn follow_up(&mut self, port: &mut PortContext, _first: CallId, call: Call) {
        port.refuse(&call, Failure::NoRoute);
    }
}
