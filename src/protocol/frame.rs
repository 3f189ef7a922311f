//! Frames, free of framing and in the terms that all protocols share.

use serde::{Deserialize, Serialize};

use crate::wire::{Address, Family};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Addressee {
    Station(Address),
    Everyone,
    /// Whoever sent the last command on the line.
    LastCaller,
}

impl Addressee {
    pub fn station(self) -> Option<Address> {
        match self {
            Self::Station(address) => Some(address),
            Self::Everyone | Self::LastCaller => None,
        }
    }
}

/// A frame that is routed by its address: on a posted bus, every frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub to: Addressee,
    /// What crosses a link.
    pub payload: Vec<u8>,
    /// The sender that the frame names, if it names one.
    pub from: Option<Address>,
    pub effect: Effect,
    pub embedded: Embedded,
    pub replies: Replies,
    pub wait: Wait,
    pub repeat: Repeat,
    /// The likely length of the reply's payload.
    pub answer_len: usize,
}

impl Request {
    /// A write with one reply, which is the safe thing to assume.
    pub fn new(to: Addressee, payload: &[u8]) -> Self {
        let (effect, replies, wait, repeat) = (Effect::Write, Replies::One, Wait::Always, Repeat::Usual);
        let embedded = Embedded::Nothing;
        Self { to, payload: payload.to_vec(), from: None, effect, embedded, replies, wait, repeat, answer_len: 0 }
    }

    /// Whether `read_only` lets it through.
    pub fn is_harmless(&self) -> bool {
        match self.effect {
            Effect::Read => self.to != Addressee::Everyone || self.replies != Replies::None,
            Effect::Report => self.embedded == Embedded::Nothing,
            Effect::Prompt => true,
            Effect::Write => false,
        }
    }

    /// The device that events name: the end that is not the master.
    pub fn device(&self) -> Option<Address> {
        if self.effect == Effect::Report { self.from } else { self.to.station() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Known to change nothing.
    Read,
    /// It has no reply, and only makes stations offer their values to later polls.
    Prompt,
    /// Anything else that a master sends.
    Write,
    /// What a device tells its master on a posted bus, asked or not.
    Report,
}

/// What a device could find inside a frame that is not for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Embedded {
    Nothing,
    PossibleCommand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    None,
    One,
    /// The device may be set to stay silent, so silence is no fault.
    Optional,
}

/// Whether a master waits for the reply before it sends anything else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// The master waits, so its next request shows that it has given this one up.
    Always,
    /// The master may go on without waiting, so the request still runs, in order, after it has.
    Sometimes,
}

/// What sending it again does, when the device may have missed it or may have run it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeat {
    /// The protocol's own masters repeat it to a silent device.
    Usual,
    /// It may run twice, so it is sent once unless the port has `repeat_writes`.
    Unsafe,
    /// The device recognises it, and only sends its reply again.
    Numbered,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    Request(Request),
    /// The payload of a reply on a polled bus.
    Reply(Vec<u8>),
}

/// A frame as it is reported.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BusFrame {
    pub family: Family,
    pub role: Role,
    pub payload: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Request { to: Addressee, from: Option<Address> },
    Reply,
}

impl BusFrame {
    pub fn of_request(family: Family, request: &Request) -> Self {
        Self { family, role: Role::Request { to: request.to, from: request.from }, payload: request.payload.clone() }
    }

    pub fn of_reply(family: Family, payload: &[u8]) -> Self {
        Self { family, role: Role::Reply, payload: payload.to_vec() }
    }

    pub fn of(family: Family, frame: &Frame) -> Self {
        match frame {
            Frame::Request(request) => Self::of_request(family, request),
            Frame::Reply(payload) => Self::of_reply(family, payload),
        }
    }

    /// `None` for a reply.
    pub fn request(&self) -> Option<Request> {
        let Role::Request { to, .. } = self.role else { return None };
        self.family.rules().request(to, &self.payload)
    }
}
