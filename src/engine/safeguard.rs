//! The rules that the simulator can switch off, to show that its checker then notices a broken promise.

/// No config reaches these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    /// A request that a peer sends again does not run again.
    DuplicateDetection,
    /// This and the next three are the cache's terms of the same names, in `docs/cache.md`.
    ReadYourWrites,
    InOrder,
    DeadIsSilent,
    Fresh,
    /// Without it, a node treats each peer as one whose cache knows no pushes.
    Pushes,
}
