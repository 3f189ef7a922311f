//! What the cache needs to know of the way to a peer.

use std::time::Duration;

#[derive(Clone, Copy, Default)]
pub struct Reach {
    pub reports: Reports,
    pub medium: Medium,
    pub round_trip: Duration,
}

/// How a site's changes come to its centre.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Reports {
    /// The peer has not announced that it knows pushes.
    #[default]
    Pulled,
    Pushed,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Medium {
    /// UDP, straight to the peer.
    #[default]
    Own,
    /// A radio, or a relay that may have one behind it.
    Shared,
}
