//! One read that a master makes, and the answers to it that the centre holds.

use std::time::{Duration, Instant};

use super::order::{Confirmed, NewestShown, Since};
use crate::protocol::Span;
use crate::wire::cache::{Handle, Volatility};

pub struct Read {
    /// `None` for one that is never cached. It is known only to tell when its answer changes.
    pub span: Option<Span>,
    pub watch: Watch,
    pub last_asked: Instant,
    /// How long the master had left the station alone before it.
    pub pause: Duration,
    /// Whether the master had read another station in that time.
    pub follows_another_station: bool,
    /// From the time before that it was made.
    pub period: Duration,
    /// The bytes of the request and its reply.
    pub size: usize,
    /// The master's last answer, from wherever.
    pub served: Option<Vec<u8>>,
    pub shown: NewestShown,
    pub reported: Option<Reported>,
    pub through: Option<Through>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Watch {
    No,
    /// The site has yet to be told. The handle keeps its place in the master's order.
    Wanted(Handle),
    Yes(Handle),
    /// The master reads it later than the site does.
    Misplaced(Handle),
}

impl Watch {
    /// The handle by which the site knows it.
    pub fn handle(self) -> Option<Handle> {
        if let Self::Yes(handle) | Self::Misplaced(handle) = self { Some(handle) } else { None }
    }

    pub fn needs_edit(self) -> bool {
        matches!(self, Self::Wanted(_) | Self::Misplaced(_))
    }
}

pub struct Reported {
    pub reply: Vec<u8>,
    pub since: Since,
    pub volatility: Volatility,
}

/// The answer that the read got when it last went through.
pub struct Through {
    pub reply: Vec<u8>,
    pub asked: Instant,
    pub answered: Instant,
}

/// An answer that might be served.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub reply: &'a [u8],
    pub confirmed: Confirmed,
    pub since: Since,
}

impl Read {
    pub fn new(now: Instant, span: Option<Span>, size: usize) -> Self {
        Self {
            span,
            watch: Watch::No,
            last_asked: now,
            pause: Duration::ZERO,
            follows_another_station: false,
            period: Duration::ZERO,
            size,
            served: None,
            shown: NewestShown::default(),
            reported: None,
            through: None,
        }
    }

    /// Best first. `pass` is when the site last confirmed what it has reported.
    pub fn candidates(&self, pass: Confirmed) -> impl Iterator<Item = Candidate<'_>> {
        let reported =
            self.reported.iter().map(move |it| Candidate { reply: &it.reply, confirmed: pass, since: it.since });
        // Once the site has read it again, a change would have been reported.
        let through = self.through.iter().filter(move |through| pass.at < through.answered).map(|through| Candidate {
            reply: &through.reply,
            confirmed: Confirmed { at: through.asked, tick: None },
            since: Since { at: through.answered, tick: None },
        });
        reported.chain(through)
    }

    pub fn is_news(&self, reply: &[u8]) -> bool {
        self.served.as_deref() != Some(reply)
    }

    pub fn is_measurement(&self) -> bool {
        self.reported.as_ref().is_some_and(|reported| reported.volatility == Volatility::Measurement)
    }

    pub fn drop_answers(&mut self) {
        (self.reported, self.through) = (None, None);
    }
}
