//! One request of a master, through all its sends: which sends belong to it, and when the master listens.
//!
//! With `master_timeout` and `master_sends` all of that is known. Without them it is guessed from
//! `suppress`, which the guide has at three timeouts less half a second.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::config::MasterTiming;
use crate::engine::call::CallId;
use crate::engine::port::context::PortContext;
use crate::protocol::{Effect, Request};
use crate::wire::spool::EntryId;

pub const SUPPRESS_SHORTFALL: Duration = Duration::from_millis(500);
const USUAL_SENDS: u32 = 3;
/// What the adapters at both ends may add to a reply's way.
const REPLY_MARGIN: Duration = Duration::from_millis(10);
/// How much sooner than its timeout a master's next send may seem to come.
const LONGEST_JITTER: Duration = Duration::from_millis(30);

/// One time that a request was on the wire.
#[derive(Clone, Copy)]
pub struct Send {
    pub end: Instant,
    pub took: Duration,
    /// How long before `end` it may really have ended, since the node was stalled.
    pub waited: Duration,
}

impl Send {
    /// How long the master listened between the two.
    pub fn pause_since(self, earlier: Self) -> Duration {
        self.end.saturating_duration_since(earlier.end).saturating_sub(self.took)
    }
}

pub struct Series {
    pub request: Request,
    pub stage: Stage,
    pub attention: Attention,
    /// The last call that was made for it.
    pub call: Option<CallId>,
    /// Replies that follow the first, or have overtaken it.
    pub further: VecDeque<Vec<u8>>,
    pub first: Instant,
    /// What a stall has taken of a write's life, which no resend gives back.
    pub life_lost: Duration,
    pub last: Send,
    /// Including those that were not heard.
    pub sends: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stage {
    /// For a station on this wire.
    Local,
    Forwarded,
    /// SLAVE+: the ACK waits for the disk.
    Storing(EntryId),
    /// The reply waits for the wire, or for the next send.
    Answering(Vec<u8>),
    /// The call has failed, or has ended without a reply.
    Unanswered(Resend),
    /// The master has had what there is so far, and more may follow.
    Promised,
    Answered {
        reply: Vec<u8>,
        left: Instant,
    },
}

/// What the master's next send does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resend {
    AsksAgain,
    /// It is a write that may have run.
    Suppressed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attention {
    Listening,
    /// The master may have sent something else unheard. Nothing is put on the wire until it sends this again.
    Unknown,
}

/// When a reply may go on the wire.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Slot {
    Now,
    NextSend,
    Missed,
}

/// What to believe about a master that has no `master_timeout`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Estimate {
    Configured,
    Measured,
}

impl Series {
    pub fn new(request: &Request, send: Send) -> Self {
        Self {
            request: request.clone(),
            stage: Stage::Local,
            attention: Attention::Listening,
            call: None,
            further: VecDeque::new(),
            first: send.end,
            // The same read again may well be the next poll, and does no harm.
            life_lost: if request.effect == Effect::Read { Duration::ZERO } else { send.waited },
            last: send,
            sends: 1,
        }
    }

    /// Nothing runs for it after this.
    pub fn expires(&self, port: &PortContext) -> Instant {
        self.first + port.config.master.map_or(port.timing.suppress, MasterTiming::series)
    }

    /// Whether `request` is this one again. If so, it is counted.
    pub fn take_resend(&mut self, port: &PortContext, request: &Request, send: Send) -> bool {
        if self.request != *request || matches!(self.stage, Stage::Answered { .. } | Stage::Promised) {
            return false;
        }
        let Some(master) = port.config.master else {
            let is_resend = self.outlasts_guess(port, send.end);
            (self.last, self.sends) = if is_resend { (send, self.sends + 1) } else { (self.last, self.sends) };
            return is_resend;
        };
        let elapsed = send.end.saturating_duration_since(self.last.end);
        let periods = (elapsed + master.timeout / 8).div_duration_f64(master.timeout + send.took) as u32;
        let sends = self.sends.saturating_add(periods.max(1));
        if sends <= master.sends.into() {
            (self.last, self.sends) = (send, sends);
            return true;
        }
        // One send too many, before the last can have timed out, is no new command.
        periods == 0 && elapsed + LONGEST_JITTER.min(master.timeout / 8) < master.timeout
    }

    /// For a reply that takes `duration` on the wire.
    pub fn slot(&self, port: &PortContext, duration: Duration) -> Slot {
        // The master's time has run while its send waited for the node.
        let now = port.cx.now + self.last.waited;
        let is_listening = self.attention == Attention::Listening;
        let Some(master) = port.config.master else {
            return match now < self.recognised_until(port) {
                true if is_listening => Slot::Now,
                true => Slot::NextSend,
                false => Slot::Missed,
            };
        };
        let margin = REPLY_MARGIN.min(master.timeout / 8);
        let left = (self.last.end + master.timeout).saturating_duration_since(now + margin);
        let could_fit = duration + margin + port.timing.turnaround < master.timeout;
        match self.sends < master.sends.into() {
            _ if is_listening && left > duration => Slot::Now,
            true if could_fit || left.is_zero() || !is_listening => Slot::NextSend,
            _ if is_listening && !left.is_zero() => Slot::Now,
            _ => Slot::Missed,
        }
    }

    /// Until when the master would take a reply to anybody for its own. `measured` is its timeout, if that is trusted.
    pub fn listens_until(&self, port: &PortContext, measured: Option<Duration>) -> Option<Instant> {
        let guessed = (port.timing.suppress + SUPPRESS_SHORTFALL) / USUAL_SENDS;
        match (&self.stage, port.config.master, measured) {
            (Stage::Answered { .. } | Stage::Promised, ..) | (Stage::Local, None, _) => None,
            (_, Some(master), _) if self.sends < master.sends.into() => {
                Some(self.last.end + master.timeout + port.timing.guard)
            }
            (_, Some(master), _) => Some(self.last.end + master.timeout),
            _ if self.attention == Attention::Unknown => None,
            (_, None, Some(timeout)) => Some(self.last.end + timeout + port.timing.guard),
            (Stage::Unanswered(_), ..) => Some(self.last.end + guessed),
            _ => Some(self.expires(port).max(self.last.end + guessed)),
        }
    }

    /// Without the keys: whether an identical request at `now` is still a resend.
    fn outlasts_guess(&self, port: &PortContext, now: Instant) -> bool {
        match self.stage {
            Stage::Local | Stage::Unanswered(Resend::AsksAgain) => false,
            // It may as well be the next poll, long after the value was read.
            Stage::Answering(_) if self.attention == Attention::Unknown && self.request.effect == Effect::Read => false,
            _ => now < self.recognised_until(port),
        }
    }

    fn recognised_until(&self, port: &PortContext) -> Instant {
        self.expires(port) + if self.request.effect == Effect::Read { Duration::ZERO } else { SUPPRESS_SHORTFALL }
    }
}
