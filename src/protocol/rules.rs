//! What a family's payloads mean, however they are framed.

use std::time::Duration;

use super::{
    Addressee, Addressing, BusFrame, Content, DataTable, Notation, Protocol, Request, Segmented, Timing, Transaction,
};
use crate::wire::Address;

pub trait Rules: Sync {
    fn protocols(&self) -> &'static [Protocol];

    fn notation(&self) -> &'static Notation;

    fn shape(&self) -> Shape;

    /// The request that `payload` stands for, if it is exactly one and can go to `to`.
    fn request(&self, to: Addressee, payload: &[u8]) -> Option<Request>;

    /// Whether `reply` could be the answer to `request`.
    fn fits(&self, request: &Request, reply: &[u8]) -> bool {
        matches!(self.shape(), Shape::Polled(polled) if polled.fit(request, reply).fits())
    }

    /// The reply that refuses `request`, if the protocol has one.
    fn refusal(&self, _request: &Request) -> Option<Vec<u8>> {
        None
    }

    /// Whether `reply` says that its request was not carried out.
    fn is_refusal(&self, _reply: &[u8]) -> bool {
        false
    }

    /// Why the device has not carried out an earlier request, if the frame with this `payload` says so in its data.
    fn refusal_in_data(&self, _payload: &[u8]) -> Option<&'static str> {
        None
    }

    /// A harmless request that keeps the device's count of frames in step when `request` is kept from it.
    fn stand_in(&self, _request: &Request) -> Option<Request> {
        None
    }

    /// Whether `reply` is a gateway's word that it could not reach the station.
    fn is_unreached(&self, _reply: &[u8]) -> bool {
        false
    }

    /// Every address that a receiver could take for the sender of `request`.
    fn senders(&self, request: &Request) -> Vec<Address> {
        request.from.into_iter().collect()
    }

    /// The address that any master may send from, unless a list has it.
    fn master_address(&self) -> Option<Address> {
        None
    }

    /// Where its payloads name a device, if a port may have `renumber`.
    fn addressing(&self) -> Option<&'static dyn Addressing> {
        None
    }

    /// Whether `request` gives a device a new address, after which routes are learned anew.
    fn changes_an_address(&self, _request: &Request) -> bool {
        false
    }

    /// Each value of the key that changes its frames on a line, if it has one, as it is written in a `[[port]]`.
    fn framing_keys(&self) -> &'static [&'static str] {
        &[]
    }

    /// The name of the related framing that `bytes` are a request in, if no serial port takes it.
    fn relative(&self, _bytes: &[u8]) -> Option<&'static str> {
        None
    }

    /// For the monitor.
    fn describe(&self, request: &Request) -> String;

    /// Whether [`Self::describe`] gives all that `request` says, so that a log need not add its bytes.
    fn describes_all_of(&self, _request: &Request) -> bool {
        false
    }

    /// How a capture file holds this family's frames, if Wireshark can decode them.
    fn capture(&self) -> Option<&'static dyn CaptureFormat> {
        None
    }
}

#[derive(Clone, Copy)]
pub enum Shape {
    /// A master asks, and one device replies.
    Polled(&'static dyn Polled),
    /// Any device speaks at any time, and each frame has a destination.
    Posted(&'static dyn Posted),
}

pub trait Polled: Sync {
    fn fit(&self, request: &Request, reply: &[u8]) -> Fit;

    /// The station that `reply` names, in a protocol whose replies name one.
    fn replier(&self, _reply: &[u8]) -> Option<Address> {
        None
    }

    /// Whether this node could take a late reply to one for the reply to the other.
    fn needs_guard(&self, _a: &Request, _b: &Request) -> bool {
        true
    }

    /// Whether a master that waits for the reply to one could take the answer to the other for it.
    fn misleads_master(&self, _a: &Request, _b: &Request) -> bool {
        true
    }

    /// Whether a station counts its master's frames, so that a port can have only one master.
    fn has_one_master(&self) -> bool {
        false
    }

    /// Whether masters may send `request` only once to a silent station, though they repeat others.
    fn may_be_sent_once(&self, _request: &Request) -> bool {
        false
    }

    /// After a request that has no reply, a station needs time to act on it, and may need silence to find its end.
    fn pause_after_post(&self, timing: &Timing) -> Duration {
        timing.gap
    }

    /// The tables whose reads may be cached.
    fn tables(&self) -> &'static [DataTable] {
        &[]
    }

    fn content(&self, _read: &Request) -> Content {
        Content::Other
    }

    /// Whether `reply` holds all the values that `read` asks for, and is no refusal.
    fn holds_values(&self, _read: &Request, _reply: &[u8]) -> bool {
        false
    }

    /// For the monitor. `asked` is the request, if that is certain.
    fn describe_reply(&self, station: Option<Address>, asked: Option<&Request>, reply: &[u8]) -> Option<String>;
}

/// Whether a reply could be the answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    No,
    /// The device has begun, and another reply will follow.
    Interim,
    Final,
    /// Final, and it tells this request from others that are alike.
    Exact,
}

impl Fit {
    pub fn of(fits: bool) -> Self {
        if fits { Self::Final } else { Self::No }
    }

    pub fn fits(self) -> bool {
        self != Self::No
    }
}

pub trait Posted: Sync {
    /// How long after `command` its answers may still come.
    fn answer_window(&self, command: &Request) -> Duration;

    /// Whether the sender of `request` goes straight on with another frame.
    fn is_continued(&self, _request: &Request) -> bool {
        false
    }

    /// The address that any device may take for its own, and that it answers with its real one.
    fn self_address(&self) -> Option<Address> {
        None
    }

    fn segmented(&self) -> Option<&'static dyn Segmented> {
        None
    }

    /// Whether its frames name both ends, so that a port can have several TCP clients at once.
    fn tells_clients_apart(&self) -> bool {
        false
    }

    /// Whether it is also used on lines that carry both directions at once.
    fn may_be_full_duplex(&self) -> bool {
        false
    }

    /// Whether its bytes may wait in a TCP sender's buffer, where they do not expire.
    fn may_slow_its_sender(&self) -> bool {
        false
    }

    fn life(&self) -> Life {
        Life::FromTurn
    }
}

/// From when a posted frame's `suppress` counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Life {
    FromArrival,
    /// From when the frames ahead of it have made room, so that a short life does not cut a long message.
    FromTurn,
}

/// A family's frames in the form that they have on a network.
pub trait CaptureFormat: Sync {
    fn service(&self) -> Service;

    /// `transaction` pairs a reply with its request, unless the frame came with its own in `bytes`.
    fn message(&self, frame: &BusFrame, bytes: &[u8], transaction: Transaction) -> Option<Vec<u8>>;
}

/// The port at which Wireshark expects the device.
#[derive(Clone, Copy)]
pub enum Service {
    Udp(u16),
    Tcp(u16),
}

/// Frames as they were on the line.
impl CaptureFormat for Service {
    fn service(&self) -> Service {
        *self
    }

    fn message(&self, _frame: &BusFrame, bytes: &[u8], _transaction: Transaction) -> Option<Vec<u8>> {
        Some(bytes.to_vec())
    }
}
