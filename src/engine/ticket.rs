//! What pairs a request from outside the engine with its result.

/// Chosen by the caller, for an order or for a request to a managed peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub u64);
