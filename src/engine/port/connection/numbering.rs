//! Which request a reply from a device on a network belongs to.
//!
//! A reply carries its request's transaction. Some devices leave that blank, and such a reply counts
//! only if no earlier request on the same connection can have caused it.

use crate::engine::recent::Recent;
use crate::protocol::{Addressee, Envelope, Request, Transaction};

pub struct Numbering {
    /// The number of the last request. Its repeats keep it, as those of Saia's own tool do.
    current: Transaction,
    habit: Habit,
    /// The requests on this connection that may still be answered: the latest of those that are alike.
    unanswered: Vec<Request>,
    /// The numbers of the last requests that were left unanswered, and whom they were for.
    earlier: Recent<(Transaction, Addressee), 16>,
}

/// What the device has put into its last reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Habit {
    Numbers,
    Blanks,
}

/// The request that a reply belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The last one that was sent.
    Current,
    /// An earlier one with this addressee, as far as can be told. Some devices answer even a broadcast.
    Earlier(Addressee),
    Unknown,
}

impl Numbering {
    pub fn new(first: Transaction) -> Self {
        Self { current: first, habit: Habit::Numbers, unanswered: Vec::new(), earlier: Recent::default() }
    }

    pub fn current(&self) -> Transaction {
        self.current
    }

    /// Takes the number for the next request, which is never the blank one.
    pub fn advance(&mut self, envelope: &dyn Envelope) {
        self.current = self.current.next();
        if envelope.is_blank(self.current) {
            self.current = self.current.next();
        }
        self.earlier.retain(|(number, _)| *number != self.current);
    }

    /// The last request has ended here, and a reply to it may still come.
    pub fn leave(&mut self, envelope: &dyn Envelope, request: Request) {
        self.earlier.push((self.current, request.to));
        self.unanswered.retain(|earlier| !envelope.is_alike(&earlier.payload, &request.payload));
        self.unanswered.push(request);
    }

    /// No reply outlives its connection.
    pub fn forget_requests(&mut self) {
        self.unanswered.clear();
    }

    /// Whether the reply to `request` could not be told from a late one, so that it needs a new connection.
    pub fn would_confuse(&self, envelope: &dyn Envelope, request: &Request) -> bool {
        self.habit == Habit::Blanks && self.alike(envelope, &request.payload).is_some()
    }

    pub fn hear(&mut self, envelope: &dyn Envelope, transaction: Transaction, reply: &[u8]) -> Cause {
        self.habit = if envelope.is_blank(transaction) { Habit::Blanks } else { Habit::Numbers };
        if self.habit == Habit::Blanks {
            return self.alike(envelope, reply).map_or(Cause::Current, |earlier| Cause::Earlier(earlier.to));
        }
        match self.earlier.iter().find(|(number, _)| *number == transaction) {
            Some(&(_, to)) => Cause::Earlier(to),
            None if transaction == self.current => Cause::Current,
            None => Cause::Unknown,
        }
    }

    fn alike(&self, envelope: &dyn Envelope, payload: &[u8]) -> Option<&Request> {
        self.unanswered.iter().find(|earlier| envelope.is_alike(&earlier.payload, payload))
    }
}
