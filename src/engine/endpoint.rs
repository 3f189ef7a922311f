//! What ports, peers, spools, the cache and the operator have in common.

use super::call::{Call, CallId, Conclusion, Observation};
use super::context::Context;

/// Something that makes calls or serves them. Endpoints never call each other: each puts
/// [steps](super::call::Step) into the context, and does not know what kind is at the other end.
pub trait Endpoint {
    /// Takes a call, which it must finish or hand on.
    fn serve(&mut self, cx: &mut Context, call: Call);

    /// Nobody waits any more for a call that it was given. It must still finish that call.
    fn cancel(&mut self, _cx: &mut Context, _call: CallId) {}

    /// Learns how a call has ended that it made.
    fn conclude(&mut self, cx: &mut Context, conclusion: Conclusion);

    /// Learns what has happened at another endpoint. Peers are not told, as there may be thousands.
    fn observe(&mut self, _cx: &mut Context, _observation: &Observation) {}
}
