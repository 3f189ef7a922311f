//! The cases that no node can prevent, and how often the checker has let each of them pass.

use std::collections::BTreeMap;

/// Each is a row of "What the wire leaves open" in `docs/polling.md`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Excuse {
    /// A collision has garbled a command into an unknown one whose 16-bit CRC fits.
    PassedCrc,
    /// The node's own repeat has hidden all of a late reply in break mode but a last byte that reads as a NAK.
    CutToNak,
    /// The node has missed a master's first send, so the request lives too long.
    FirstSendMissed,
    /// Raw frames that have waited together for a stalled node cross as one.
    RawFramesJoined,
    /// After a stall the node takes a read's resend for the next poll, and asks again.
    ReadAskedAgain,
    /// A request or a reply is late by no more than a stall that was too short for the node to notice.
    UnnoticedStall,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Excuses(pub BTreeMap<Excuse, u64>);

impl Excuses {
    pub fn grant(&mut self, excuse: Excuse) {
        *self.0.entry(excuse).or_default() += 1;
    }

    pub fn add(&mut self, other: &Self) {
        for (excuse, uses) in &other.0 {
            *self.0.entry(*excuse).or_default() += uses;
        }
    }
}
