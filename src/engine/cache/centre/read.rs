//! One read that a master makes, and the answers to it that the centre holds.

use std::time::Instant;

use super::order::NewestShown;
use super::rhythm::Rhythm;
use crate::engine::cache::activity::Activity;
use crate::protocol::Span;
use crate::wire::cache::{Handle, Volatility};

pub struct Read {
    /// The values that it reads. `None` for a read that is never cached, and is remembered only to notice when its
    /// answer changes.
    pub span: Option<Span>,
    pub watch: Watch,
    pub last_asked: Instant,
    pub last_answered: Instant,
    pub rhythm: Rhythm,
    /// One bit for each of the last eight times that it was made, set if the site's answer was too old for it.
    pub misses: u8,
    /// The bytes of the request and its reply.
    pub size: usize,
    /// The master's last answer, from wherever.
    pub served: Option<Vec<u8>>,
    pub shown: NewestShown,
    /// The answer in the last report. The site sends changes against it.
    pub base: Option<Vec<u8>>,
    /// The answer in the site's latest pass.
    pub reported: Option<Vec<u8>>,
    pub volatility: Volatility,
    pub activity: Activity,
    /// Kept until a pass is certain to be newer.
    pub through: Option<Through>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Watch {
    No,
    /// The device's last reply held no plain values, so the site is not to ask it either.
    Refused,
    /// The site has yet to be told. The handle keeps its place in the master's order.
    Wanted(Handle),
    Yes(Handle),
}

impl Watch {
    /// The handle by which the site knows it.
    pub fn handle(self) -> Option<Handle> {
        if let Self::Yes(handle) = self { Some(handle) } else { None }
    }

    pub fn is_on(self) -> bool {
        matches!(self, Self::Wanted(_) | Self::Yes(_))
    }
}

/// The answer that the read got when it last went through.
pub struct Through {
    pub reply: Vec<u8>,
    pub asked: Instant,
    pub answered: Instant,
}

impl Read {
    pub fn new(now: Instant, span: Option<Span>, size: usize) -> Self {
        Self {
            span,
            watch: Watch::No,
            last_asked: now,
            last_answered: now,
            rhythm: Rhythm::default(),
            misses: 0,
            size,
            served: None,
            shown: NewestShown::default(),
            base: None,
            reported: None,
            volatility: Volatility::Steady,
            activity: Activity::default(),
            through: None,
        }
    }

    pub fn is_news(&self, reply: &[u8]) -> bool {
        self.served.as_deref() != Some(reply)
    }

    pub fn keeps_changing(&self) -> bool {
        self.volatility == Volatility::Measurement || self.activity.has_changed_again()
    }

    /// When a read went through, if its answer differs from the site's. Only a later pass can tell which holds.
    pub fn in_doubt_since(&self) -> Option<Instant> {
        self.through.as_ref().filter(|it| self.reported.as_ref() != Some(&it.reply)).map(|through| through.answered)
    }

    /// Whether `reply` differs from the master's last answer only in measurements that have not come to rest.
    pub fn is_only_measurement(&self, reply: &[u8]) -> bool {
        let is_explained = |(span, served): (&Span, &Vec<u8>)| self.activity.explains(span, served, reply);
        self.reported.as_deref() != Some(reply)
            && self.span.as_ref().zip(self.served.as_ref()).is_some_and(is_explained)
    }

    pub fn drop_answers(&mut self) {
        (self.base, self.reported, self.through, self.volatility) = (None, None, None, Volatility::Steady);
    }
}
