//! What the self-test has found out.

use std::time::Duration;

use super::bench::{End, Pair};
use crate::config::{BreakMethod, DataBits, Direction, Echo, Parity, StopBits};

/// Each [`Pair`] is indexed by the end that sends.
#[derive(Debug)]
pub struct Findings {
    pub direction: Pair<Direction>,
    /// With that direction, at 9600 baud.
    pub arrival: Pair<Arrival>,
    pub echo: Pair<Echo>,
    /// `None` where nothing arrives intact.
    pub details: Pair<Option<Details>>,
    /// `None` unless the wire works both ways.
    pub turnaround: Option<Pair<Turnaround>>,
}

impl Findings {
    pub fn works_both_ways(&self) -> bool {
        self.arrival == Pair([Arrival::Intact; 2])
    }
}

/// How one direction of the wire works.
#[derive(Debug)]
pub struct Details {
    pub speeds: Vec<Outcome>,
    pub formats: Vec<Outcome>,
    /// With the receiver at another speed than the sender, so a real line damages it.
    pub wrong_speed: Outcome,
    /// The same with another parity.
    pub wrong_parity: Outcome,
    /// The first method with which a break arrives, and how the receiver marks it.
    pub breaks: Option<(BreakMethod, Marking)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Arrival {
    Lost,
    Damaged,
    #[strum(to_string = "ok")]
    Intact,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Sent(Arrival),
    RefusedBy(End),
}

impl Outcome {
    pub const INTACT: Self = Self::Sent(Arrival::Intact);

    pub fn is_failure(self) -> bool {
        matches!(self, Self::Sent(Arrival::Lost | Arrival::Damaged))
    }
}

/// What a receiver with `break_marks` makes of a break.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Marking {
    #[strum(to_string = "ok")]
    Always,
    #[strum(to_string = "only sometimes")]
    Sometimes,
    #[strum(to_string = "none")]
    Never,
    #[strum(to_string = "destroy frames")]
    Destructive,
}

/// How long an end must wait before it answers, for the other one to hear it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turnaround {
    Enough(Duration),
    MoreThan(Duration),
}

/// The shape of a character.
#[derive(Clone, Copy, Debug)]
pub struct Format(pub DataBits, pub Parity, pub StopBits);
