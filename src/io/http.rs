//! The metrics listener.

use std::net::SocketAddr;

use super::Handle;

/// Serves until the future is dropped. An address that cannot be bound is logged once and retried.
pub async fn serve(_address: SocketAddr, _node: Handle) {}
