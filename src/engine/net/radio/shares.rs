//! How the channel's time is divided between those who wait for an answer and all other traffic.
//!
//! Background traffic gets half of it while requests wait, and all of it while none do. A tenth at
//! most goes to neighbours that do not answer.

use std::time::{Duration, Instant};

use crate::engine::net::handling::Urgency;

/// A master that has had its answer is expected to ask again within this time.
const NEXT_REQUEST_WITHIN: Duration = Duration::from_millis(300);

/// Whether the broadcasts that wait would still get through at the usual share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Broadcasts {
    InTime,
    Late,
}

pub struct Shares {
    /// From then on, background traffic goes ahead of requests.
    background_due: Instant,
    search_due: Instant,
    requests_until: Instant,
    last_background: Urgency,
}

impl Shares {
    pub fn new(now: Instant) -> Self {
        Self { background_due: now, search_due: now, requests_until: now, last_background: Urgency::Bulk }
    }

    /// When background traffic may go although requests wait.
    pub fn due(&self, urgency: Urgency) -> Instant {
        if urgency == Urgency::Search { self.background_due.max(self.search_due) } else { self.background_due }
    }

    /// When background traffic may go if no requests wait.
    pub fn free(&self, urgency: Urgency) -> Instant {
        self.due(urgency).min(self.requests_until)
    }

    pub fn expects_request(&self, now: Instant) -> bool {
        now < self.requests_until
    }

    /// Ranks a packet among those that may go. The lowest number goes first.
    pub fn precedence(&self, now: Instant, urgency: Urgency, broadcasts: Broadcasts) -> u8 {
        match urgency {
            Urgency::Answer => 0,
            Urgency::Search if now >= self.search_due => 1,
            Urgency::Broadcast if broadcasts == Broadcasts::Late || self.last_background != Urgency::Broadcast => 2,
            Urgency::Upkeep => 3,
            Urgency::Bulk => 4,
            Urgency::Broadcast => 5,
            Urgency::Request => 6,
            Urgency::Search => 7,
        }
    }

    /// Charges `cost` to the share of a reservation that `began` then and has now ended.
    pub fn charge(&mut self, now: Instant, urgency: Urgency, began: Instant, cost: Duration, broadcasts: Broadcasts) {
        if !urgency.is_background() {
            self.requests_until = now + NEXT_REQUEST_WITHIN;
            return;
        }
        // Time that was due and went to a request is made up for: by three broadcasts in a row at most.
        let (made_up, period) = match (urgency, broadcasts) {
            (Urgency::Broadcast, Broadcasts::Late) => (cost * 9 / 10, cost * 4 / 3),
            _ => (cost / 2, cost * 2),
        };
        self.background_due =
            self.background_due.clamp(began.checked_sub(made_up).unwrap_or(began), began + period) + period;
        self.last_background = urgency;
        if urgency == Urgency::Search {
            self.search_due = began + cost * 10;
        }
    }
}
