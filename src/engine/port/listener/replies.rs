//! What a listener sends to its clients.

use std::time::Duration;

use super::requests::SendKey;
use crate::config::PortConfig;
use crate::engine::event::Direction;
use crate::engine::port::context::PortContext;
use crate::protocol::{Envelope, Request};
use crate::wire::link::Failure;

/// How long a client must have waited for a broadcast to be acknowledged. libmodbus gives up after 500 ms.
const BROADCAST_PAUSE: Duration = Duration::from_millis(400);

pub fn broadcast_pause(config: &PortConfig) -> Duration {
    config.master.map_or(BROADCAST_PAUSE, |master| BROADCAST_PAUSE.min(master.timeout / 2))
}

pub fn answer(envelope: &dyn Envelope, port: &mut PortContext, key: SendKey, request: &Request, reply: &[u8]) {
    let bytes = envelope.emit_reply(key.transaction, reply);
    port.send_to(key.client, bytes.clone());
    port.report_reply(Direction::Out, port.reported_address(request), reply, bytes);
}

/// Tells a client that its request has failed, if its protocol lets a gateway say so.
pub fn excuse(envelope: &dyn Envelope, port: &mut PortContext, key: SendKey, request: &Request, failure: Failure) {
    if let Some(reply) = envelope.gateway_reply(request, failure) {
        answer(envelope, port, key, request, &reply);
    }
}
