//! Maps recent requests to their calls and back. A device may send its requester more after the request has ended,
//! and that must find its way.

use std::collections::BTreeMap;

use crate::engine::call::CallId;
use crate::engine::recent::Recent;
use crate::wire::BusId;
use crate::wire::link::RequestId;

/// Each bus has its own list, so that fast polling on one does not push out the entries of another.
#[derive(Default)]
pub struct CallIndex(BTreeMap<BusId, Recent<(RequestId, CallId), 64>>);

impl CallIndex {
    pub fn note(&mut self, bus: BusId, id: RequestId, call: CallId) {
        self.0.entry(bus).or_default().push((id, call));
    }

    pub fn call_of(&self, bus: BusId, id: RequestId) -> Option<CallId> {
        self.0.get(&bus)?.iter().find(|(known, _)| *known == id).map(|(_, call)| *call)
    }

    pub fn request_of(&self, bus: BusId, call: CallId) -> Option<RequestId> {
        self.0.get(&bus)?.iter().find(|(_, known)| *known == call).map(|(id, _)| *id)
    }
}
