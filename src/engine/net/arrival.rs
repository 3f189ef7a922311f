//! A packet as it came in, not yet checked.

use crate::engine::interface::{DriverId, Flow};
use crate::wire::link::Header;

pub struct Arrival<'a> {
    pub link: DriverId,
    /// The UDP flow that the packet came in; `None` on a radio.
    pub source: Option<Flow>,
    pub packet: &'a [u8],
    pub header: Header,
    pub body: &'a [u8],
}
