//! How many copies of a packet cross a UDP link.
//!
//! A second copy costs data every time, and saves a retransmission only when the first is lost. That is worth it to a
//! serial master, whose whole scan stands still meanwhile and whose timeout is short. A query holds up no other
//! client, so it is sent once, and its first retransmission is made sure of instead.

use crate::wire::link::{Class, SendNumber};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Copies {
    One,
    /// Two while the neighbour reports loss, and otherwise one.
    TwoOnLoss,
    Two,
}

impl Copies {
    /// For one send of a request, and for the reply to that send.
    pub fn of(class: Class, send: SendNumber) -> Self {
        match (class.plain(), send) {
            (Class::Query, SendNumber(0)) => Self::One,
            // This does not wait for a report of loss, which takes half a minute at one request a second.
            (Class::Query, SendNumber(1)) => Self::Two,
            _ => Self::TwoOnLoss,
        }
    }
}
