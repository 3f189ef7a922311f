//! How a payload becomes bytes, and is found again. A framing knows nothing of how those bytes move.

use std::any::Any;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Frame, Request, Timing};
use crate::wire::link::Failure;
pub use crate::wire::sbus::Masters;
use crate::wire::{Activity, Address, Damage, Found, PartialFrame, only_strays};

/// A shorter frame, such as a lone ACK, is also how other frames begin.
const SHORTEST_DISTINCT: usize = 4;

/// A port's framing, with the values of its protocol's own keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Frames as they are on a serial line. They have no number, so one request is open at a time.
    Serial(Arc<dyn SerialFormat>),
    /// Messages with a [`Transaction`], which pairs each reply with its request.
    Numbered(Arc<dyn Envelope>),
}

impl Framing {
    pub fn serial(format: impl SerialFormat) -> Self {
        Self::Serial(Arc::new(format))
    }

    pub fn format(&self) -> Option<&Arc<dyn SerialFormat>> {
        if let Self::Serial(format) = self { Some(format) } else { None }
    }
}

/// What goes on the line before a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lead {
    Nothing,
    Break,
}

/// The frames of a serial protocol.
pub trait SerialFormat: Comparable + Debug + Send + Sync {
    fn framer(&self) -> Box<dyn Framer>;

    fn emit_request(&self, request: &Request) -> (Lead, Vec<u8>) {
        (Lead::Nothing, request.payload.clone())
    }

    /// `reply` fits its request.
    fn emit_reply(&self, reply: &[u8]) -> Vec<u8> {
        reply.to_vec()
    }

    /// How many characters on the line one byte of a payload takes.
    fn characters_per_byte(&self) -> usize {
        1
    }

    /// Whether a master can tell another master's request from a reply.
    fn marks_requests(&self) -> bool {
        true
    }

    /// Whether a frame's checksum can tell it from noise that leaves no silence around it.
    fn has_checksum(&self) -> bool {
        false
    }

    /// Whether `frame`, heard just after this node has sent it, can only be its own echo.
    fn is_distinct(&self, frame: &[u8]) -> bool {
        frame.len() >= SHORTEST_DISTINCT && !only_strays(frame)
    }

    /// Whether the last byte of a reply with data, when nothing else of it is heard, reads as `reply`.
    fn may_be_a_last_byte(&self, _reply: &[u8]) -> bool {
        false
    }

    /// The silence between two frames of ours.
    fn spacing(&self, timing: &Timing) -> Duration {
        timing.turnaround
    }

    /// Whether `frame` was cut off for its length alone, so that the next one must follow it with no silence.
    fn is_cut(&self, _frame: &[u8]) -> bool {
        false
    }

    /// Whether its frames can name `station`, which is one that the family has.
    fn has_room_for(&self, _station: Address) -> bool {
        true
    }

    /// Whether the address and the length of `request` fit this port's frames.
    fn can_carry(&self, _request: &Request) -> bool {
        true
    }

    /// Whether `request` would leave a device at another speed than its line's, which is `baud` if it is known.
    fn strands_device(&self, _request: &Request, _baud: Option<u32>) -> bool {
        false
    }
}

/// Lets a reload tell whether a port's format has changed.
pub trait Comparable: Any {
    fn equals(&self, other: &dyn Any) -> bool;
}

impl<T: Any + PartialEq> Comparable for T {
    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

impl PartialEq for dyn SerialFormat {
    fn eq(&self, other: &Self) -> bool {
        self.equals(other)
    }
}

impl Eq for dyn SerialFormat {}

impl PartialEq for dyn Envelope {
    fn eq(&self, other: &Self) -> bool {
        self.equals(other)
    }
}

impl Eq for dyn Envelope {}

impl dyn SerialFormat {
    /// The frames and the damage in `bytes`, as if silence followed them.
    pub fn frames(&self, bytes: &[u8], due: Option<Due>) -> impl Iterator<Item = (Result<Frame, Flaw>, Range<usize>)> {
        let (mut framer, mut used) = (self.framer(), 0);
        std::iter::from_fn(move || {
            loop {
                let (found, start) = (framer.next(&bytes[used..], due, Activity::Silent)?, used);
                used += found.end();
                if let Found::Frame(frame, place) = found {
                    return Some((frame, start + place.start..used));
                }
            }
        })
    }
}

/// Finds frames in input that its caller holds. The caller removes the input up to [`Found::end`],
/// and asks again until it gets `None`.
pub trait Framer: Send {
    fn next(&mut self, input: &[u8], due: Option<Due>, activity: Activity) -> Option<Found<Result<Frame, Flaw>>>;

    /// The driver reported a break. The input before it has been used up with [`Activity::Silent`].
    fn mark_break(&mut self) {}

    /// What `input` holds that is not a frame yet, on a line with this `gap` and time for a character.
    fn partial(&self, input: &[u8], gap: Duration, character: Duration) -> Option<Partial>;
}

/// The last request on the line, while its reply may come.
#[derive(Clone, Copy, Debug)]
pub struct Due<'a> {
    pub request: &'a Request,
    pub masters: Masters,
}

/// What a scanner has `found`, in the terms that all protocols share.
pub(super) fn interpret<T>(
    found: Found<Result<T, Damage>>,
    meaning: impl FnOnce(T) -> Frame,
) -> Found<Result<Frame, Flaw>> {
    found.map(|frame| frame.map(meaning).map_err(Flaw::Damaged))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// It may have been a request.
    Damaged(Damage),
    /// It is marked as a reply.
    DamagedReply(Damage),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partial {
    pub kind: PartialKind,
    /// The silence that ends it.
    pub silence: Duration,
}

impl Partial {
    pub fn of(pending: PartialFrame, gap: Duration) -> Option<Self> {
        match pending {
            PartialFrame::Nothing => None,
            PartialFrame::OpenEnded => PartialKind::Unrecognised.ended_by(gap),
            // Its length is known, so waiting costs a good frame nothing.
            PartialFrame::Incomplete => PartialKind::Started.ended_by(5 * gap),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartialKind {
    /// It may be a frame, or noise.
    Unrecognised,
    /// The start of a frame.
    Started,
    /// A whole frame, to which a line end may still be added.
    Whole,
}

impl PartialKind {
    pub fn ended_by(self, silence: Duration) -> Option<Partial> {
        Some(Partial { kind: self, silence })
    }
}

/// Chosen by a client on a network, and echoed by the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Transaction(pub u16);

impl Transaction {
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// A protocol that puts each frame into a message with a [`Transaction`].
pub trait Envelope: Comparable + Debug + Send + Sync {
    /// The length of the message at the start of `stream`, once all of it is there. After an error the
    /// start of the next one cannot be found.
    fn message_len(&self, stream: &[u8]) -> Result<Option<usize>, Damage>;

    /// The same for a stream from a server.
    fn reply_len(&self, stream: &[u8]) -> Result<Option<usize>, Damage> {
        self.message_len(stream)
    }

    /// Whether some servers put this into a reply in place of the request's transaction.
    fn is_blank(&self, _transaction: Transaction) -> bool {
        false
    }

    /// Whether only their transactions show that two payloads, of requests or replies, are not of one exchange.
    fn is_alike(&self, _a: &[u8], _b: &[u8]) -> bool {
        true
    }

    /// A message from a client.
    fn parse_request(&self, message: &[u8]) -> Result<(Transaction, Frame), Damage>;

    /// A message from a server, to which `asked` was the last request.
    fn parse_reply(&self, message: &[u8], _asked: Option<&Request>) -> Result<(Transaction, Frame), Damage> {
        self.parse_request(message)
    }

    fn emit_request(&self, transaction: Transaction, request: &Request) -> Vec<u8>;

    fn emit_reply(&self, transaction: Transaction, reply: &[u8]) -> Vec<u8>;

    /// What a gateway tells its client when it has passed on the broadcast `request`, if clients wait for that.
    fn acknowledgement(&self, _request: &Request) -> Option<Vec<u8>> {
        None
    }

    /// What a gateway tells its client when `request` has failed, if the protocol has such a reply.
    fn gateway_reply(&self, _request: &Request, _failure: Failure) -> Option<Vec<u8>> {
        None
    }
}
