//! Whether a client gives each new request a new transaction number, so that an old number shows a resend.
//!
//! The two questions here give the benefit of the doubt to opposite sides. While a request is remembered, its number
//! shows a resend unless [`Numberings`] has seen the client reuse one. Once a TCP client has been sent the reply,
//! the number shows a resend only if [`NumbersSeen`] has seen that client count.

use std::time::{Duration, Instant};

use super::requests::SendKey;
use crate::engine::recent::Recent;
use crate::protocol::Transaction;

/// How long a client's way of numbering is remembered, since another program may get its port.
const MEMORY: Duration = Duration::from_secs(60);

/// Each client's last send, and until when that client counts as giving new requests old numbers.
#[derive(Default)]
pub struct Numberings(Recent<(SendKey, Option<Instant>), 256>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Numbering {
    Counts,
    /// The client has given two requests in a row the same number.
    Constant,
}

/// What the number of a send has stood for so far.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NumberUse {
    AnotherRequest,
    ThisRequestOrNone,
}

/// The numbers of the new requests on one TCP connection.
#[derive(Clone, Copy, Default)]
pub struct NumbersSeen {
    last: Option<Transaction>,
    /// How many in a row have been higher than the one before.
    rises: u8,
}

impl NumbersSeen {
    pub fn note(&mut self, number: Transaction) {
        let has_risen = self.last.is_some_and(|last| number.0.wrapping_sub(last.0).cast_signed() > 0);
        *self = Self { last: Some(number), rises: if has_risen { self.rises.saturating_add(1) } else { 0 } };
    }

    /// One rise shows nothing, since a client may have one number for its reads and another for its writes.
    pub fn are_counted(self) -> bool {
        self.rises >= 2
    }
}

impl Numberings {
    pub fn note(&mut self, now: Instant, key: SendKey, used_for: NumberUse) -> Numbering {
        let constant_until = match self.0.take(|(last, _)| last.client == key.client) {
            Some((last, until)) if last == key => (used_for == NumberUse::AnotherRequest
                || until.is_some_and(|until| now < until))
            .then_some(now + MEMORY),
            _ => None,
        };
        self.0.push((key, constant_until));
        constant_until.map_or(Numbering::Counts, |_| Numbering::Constant)
    }
}
