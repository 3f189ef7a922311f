//! The calls that wait for a port. Each master has a turn in rotation, and its calls keep their order.

use std::collections::VecDeque;
use std::time::Instant;

use crate::engine::call::{Call, CallId};

const MAX_PER_MASTER: usize = 256;
const MAX_CALLS: usize = 4096;

#[derive(Default)]
pub struct Queue {
    /// One list for each master that has calls waiting; none is empty.
    turns: VecDeque<VecDeque<Call>>,
}

impl Queue {
    /// Hands the call back if there is no room.
    pub fn push(&mut self, call: Call) -> Result<(), Call> {
        let same_master = |other: &Call| (other.id.origin, other.lane) == (call.id.origin, call.lane);
        if self.len() == MAX_CALLS {
            return Err(call);
        }
        match self.turns.iter_mut().find(|calls| calls.front().is_some_and(same_master)) {
            Some(calls) if calls.len() < MAX_PER_MASTER => calls.push_back(call),
            Some(_) => return Err(call),
            None => self.turns.push_back([call].into()),
        }
        Ok(())
    }

    pub fn peek(&self) -> Option<&Call> {
        self.turns.front()?.front()
    }

    pub fn pop(&mut self) -> Option<Call> {
        let mut calls = self.turns.pop_front()?;
        let call = calls.pop_front();
        if !calls.is_empty() {
            self.turns.push_back(calls);
        }
        call
    }

    pub fn remove(&mut self, id: CallId) -> Option<Call> {
        self.remove_first(|call| call.id == id)
    }

    pub fn pop_expired(&mut self, now: Instant) -> Option<Call> {
        self.remove_first(|call| call.expires <= now)
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.turns.iter().flatten().map(|call| call.expires).min()
    }

    pub fn len(&self) -> usize {
        self.turns.iter().map(VecDeque::len).sum()
    }

    fn remove_first(&mut self, matches: impl Fn(&Call) -> bool) -> Option<Call> {
        let call = self.turns.iter_mut().find_map(|calls| calls.remove(calls.iter().position(&matches)?))?;
        self.turns.retain(|calls| !calls.is_empty());
        Some(call)
    }
}
