//! The cases that no node can prevent, and how often the checker has let each of them pass.

use std::collections::{BTreeMap, BTreeSet};

/// Each is a row of "What the wire leaves open" in `docs/polling.md`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Excuse {
    /// A collision has garbled a command into an unknown one whose 16-bit CRC fits.
    PassedCrc,
    /// The node's own repeat has hidden all of a late reply in break mode but a last byte that reads as a NAK.
    CutToNak,
    /// A device's reply was late or its adapter was out, or a stored write's ACK was damaged, and the write is sent again.
    ReplyUnheard,
    /// The node starts a frame during another that began in noise, or before its adapter was open.
    FrameUnheard,
    /// The node has missed a master's first send, so the request lives too long.
    FirstSendMissed,
    /// A network client's resend of a read may be its next poll, so the read lives from that send.
    ReadResentByClient,
    /// A client resends a write behind another of its own to that station, which makes it a new one.
    ResentBehindOwnWrite,
    /// A TCP client has gone on without the acknowledgement of its broadcast, so its resend is a new one.
    BroadcastNotAwaited,
    /// A write that is made again on purpose, across a restart of its master's node, is taken for a resend.
    MergedAcrossRestart,
    /// The device's node has restarted between two sends of a write, and the master's node has too, or has been
    /// replaced by its partner.
    BothNodesRestarted,
    /// The node that receives a stored write has restarted just as it ran.
    ReceiverRestarted,
    /// Raw frames that have waited together for a stalled node cross as one.
    RawFramesJoined,
    /// A read's resend is taken for the next poll after a stall, a restart or damage, and is asked again.
    ReadAskedAgain,
    /// A request or a reply is late by no more than a stall that was too short for the node to notice.
    UnnoticedStall,
    /// A centre first hears a request at a resend, since the sends before it went to its partner.
    FirstSendAtPartner,
    /// A write that is made again on purpose, through the other centre of a pair, is taken for a resend.
    MergedAcrossCentres,
    /// A stored write has run at one centre, whose answer was lost, and moves to the other.
    StoredWriteMoved,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Excuses(pub BTreeMap<Excuse, u64>);

impl Excuses {
    pub fn grant(&mut self, excuse: Excuse) {
        *self.0.entry(excuse).or_default() += 1;
    }

    /// For one frame, so each kind counts once.
    pub fn grant_all(&mut self, excuses: impl IntoIterator<Item = Option<Excuse>>) {
        BTreeSet::from_iter(excuses.into_iter().flatten()).into_iter().for_each(|excuse| self.grant(excuse));
    }

    pub fn add(&mut self, other: &Self) {
        for (excuse, uses) in &other.0 {
            *self.0.entry(*excuse).or_default() += uses;
        }
    }
}
