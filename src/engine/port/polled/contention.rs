//! Getting a request onto a line whose master leaves no pause.
//!
//! Such a master polls back to back, or waits for a bus whose own master waits for this one.

use std::time::{Duration, Instant};

use crate::engine::event::{MasterTrouble, PortEvent};
use crate::engine::port::context::PortContext;

/// The master has at least this many requests for each one that is forced in.
const MASTERS_SHARE: u32 = 2;
const BEHIND_REPLY_AFTER: Duration = Duration::from_millis(500);
const DURING_WAIT_AFTER: Duration = Duration::from_millis(1500);
const AT_ANY_RISK_AFTER: Duration = Duration::from_secs(3);
/// With no request held up for this long, the master is given the benefit of the doubt again.
const MEMORY: Duration = Duration::from_secs(15);

/// When a request of ours may start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// When the master waits for nothing, and has been quiet for `gap`.
    Ordinary,
    /// The same, but trusting its timeout as measured.
    AnyPause,
    /// At the very end of its reply. A master that listens before it sends then lets us finish.
    BehindReply,
    /// While it waits for this node, which holds its reply back.
    DuringWait,
}

/// What our request can do to the master's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Risk {
    /// The master could take the answer for its own.
    Misleads,
    /// It could not, but its wait is no quiet time.
    Collides,
    None,
}

#[derive(Default)]
pub struct Contention(Option<HeldUp>);

struct HeldUp {
    /// When a request of ours was first passed over, since the last ordinary turn.
    since: Instant,
    /// When one was last passed over.
    last: Instant,
    /// When one was first passed over, since the last that got its answer.
    unserved: Instant,
    /// How many turns the master has had since our last request.
    passed_over: u32,
    /// When the last of those turns began.
    latest: Option<Instant>,
    /// The last turn that was taken, and the last that was of use.
    taken: Turn,
    proven: Turn,
}

impl Contention {
    /// The master has had the line since `began`, while a request of ours waited.
    pub fn pass_over(&mut self, port: &mut PortContext, began: Instant) {
        let now = port.cx.now;
        self.0.take_if(|held| now > held.last + MEMORY);
        let (taken, proven) = (Turn::Ordinary, Turn::Ordinary);
        let fresh = HeldUp { since: now, last: now, unserved: now, passed_over: 0, latest: None, taken, proven };
        let held = self.0.get_or_insert(fresh);
        if held.latest.replace(began) == Some(began) {
            return;
        }
        if held.passed_over == 0 && held.taken == Turn::Ordinary {
            held.unserved = now;
        }
        (held.last, held.passed_over) = (now, held.passed_over.saturating_add(1));
        if held.passed_over > MASTERS_SHARE && now > held.unserved + AT_ANY_RISK_AFTER {
            port.report(PortEvent::Master(MasterTrouble::NoPause));
        }
    }

    /// The turn that a request with this risk may take by now. The port is advanced when that changes.
    pub fn wait_for_turn(&self, port: &mut PortContext, risk: Risk) -> Turn {
        let is_due = |held: &&HeldUp| held.passed_over >= MASTERS_SHARE && port.cx.now <= held.last + MEMORY;
        let Some(held) = self.0.as_ref().filter(is_due) else { return Turn::Ordinary };
        match risk {
            _ if !port.cx.wait_until(held.since + BEHIND_REPLY_AFTER) => Turn::Ordinary,
            Risk::Misleads if !port.cx.wait_until(held.since + AT_ANY_RISK_AFTER) => Turn::AnyPause,
            Risk::None if held.proven == Turn::DuringWait || port.cx.wait_until(held.unserved + DURING_WAIT_AFTER) => {
                Turn::DuringWait
            }
            _ => Turn::BehindReply,
        }
    }

    pub fn sent(&mut self, port: &mut PortContext, turn: Turn) {
        self.0.take_if(|_| turn == Turn::Ordinary);
        if let Some(held) = &mut self.0 {
            (held.passed_over, held.taken) = (0, turn);
            port.report(PortEvent::Master(MasterTrouble::NoPause));
        }
    }

    /// The last request has got its answer.
    pub fn served(&mut self) {
        if let Some(held) = &mut self.0 {
            (held.proven, held.taken) = (held.taken, Turn::Ordinary);
        }
    }
}
