//! Who has written what, and what became of it.

use std::net::SocketAddr;
use std::time::Instant;

use super::port::FrameDrop;
use crate::protocol::Request;
use crate::wire::Family;
use crate::wire::link::Failure;
use crate::wire::spool::{Change, EntryId};

/// A write that a master has made on a port with `log_writes`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write {
    /// The master's address, or `None` if it is on the port's line.
    pub client: Option<SocketAddr>,
    pub family: Family,
    pub request: Request,
    pub heard: Instant,
}

/// What became of a write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    /// This reply has come for it, which may be a refusal.
    Answered(Vec<u8>),
    /// It was passed on, and no reply was due or given.
    Delivered,
    /// The port's spool has it on the disk.
    Stored,
    /// The port's spool has refused it.
    NotStored,
    /// It was reported as stored before, and this has now become of that entry.
    LeftQueue(EntryId, Change),
    Failed(Failure),
    /// The port has not passed it on.
    KeptBack(FrameDrop),
}
