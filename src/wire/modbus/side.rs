//! Telling a request from a reply on a serial line, where nothing in a frame says which it is.

use super::function::{self, Length};
use super::{EXCEPTION, Reply, Request, rtu};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    Request(Request),
    Reply(Reply),
}

impl Frame {
    pub fn message(&self) -> &[u8] {
        match self {
            Self::Request(request) => request.bytes(),
            Self::Reply(reply) => reply.bytes(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Request,
    Reply,
}

impl Side {
    /// The reading to try first for the frame that begins with `start`, then the other.
    pub fn in_order(start: &[u8], due: Option<&Request>) -> [Self; 2] {
        let is_reply = |due: &Request| match *start {
            // A request that is sent again, or echoed, can begin like a valid reply.
            _ if !due.may_be_copied() && start.iter().zip(rtu::emit(due.bytes())).all(|(&a, b)| a == b) => false,
            // Another write of the same kind is as long as the reply would be.
            [_, _, a, b, ..] if function::repeats_address(start[1]) && !due.data().starts_with(&[a, b]) => false,
            [unit, function, ..] => (unit, function & !EXCEPTION) == (due.unit().0, due.function()),
            _ => false,
        };
        if due.is_some_and(is_reply) { [Self::Reply, Self::Request] } else { [Self::Request, Self::Reply] }
    }

    pub fn len(self, start: &[u8]) -> Length {
        match (self, start) {
            (Self::Request, _) => function::request_len(start),
            // Nobody answers a broadcast.
            (Self::Reply, [0, ..]) => Length::Unknown,
            (Self::Reply, _) => function::reply_len(start),
        }
    }

    pub fn parse(self, message: &[u8]) -> Option<Frame> {
        match self {
            Self::Request => Request::parse(message).map(Frame::Request),
            Self::Reply => Reply::parse(message).map(Frame::Reply),
        }
    }
}
