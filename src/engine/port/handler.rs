//! What each shape of port does in its own way.

use super::context::PortContext;
use super::jobs::Jobs;
use crate::engine::call::{Call, CallId, Conclusion};
use crate::engine::input_time::InputTime;
use crate::engine::interface::DriverInput;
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

    /// The system would not take the last frame.
    fn unsent(&mut self, _port: &mut PortContext) {}

    /// A call that this port made has ended.
    fn conclude(&mut self, _port: &mut PortContext, _conclusion: Conclusion) {}

    /// `call` holds a further reply to `first`, which this port made.
    fn follow_up(&mut self, port: &mut PortContext, _first: CallId, call: Call) {
        port.refuse(&call, Failure::NoRoute);
    }
}
