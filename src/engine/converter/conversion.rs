//! One Modbus call that a converter serves, and how far its telegrams have got.

use std::time::Instant;

use crate::engine::call::{Call, CallId, EarlierReply};
use crate::protocol::Effect;
use crate::protocol::conversion::Plan;

pub struct Conversion {
    pub call: Call,
    pub plan: Plan,
    pub turn: Turn,
    /// One for each of the plan's telegrams.
    answers: Vec<Option<PcdAnswer>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// No telegram is under way.
    Waiting,
    /// This call has the telegram at this place in the plan.
    Asking(CallId, usize),
    /// Nobody waits any more, and this call is its last.
    Abandoned(CallId, usize),
}

struct PcdAnswer {
    payload: Vec<u8>,
    earlier: Option<EarlierReply>,
}

impl Conversion {
    pub fn new(call: Call, plan: Plan) -> Self {
        let answers = plan.telegrams.iter().map(|_| None).collect();
        Self { call, plan, turn: Turn::Waiting, answers }
    }

    /// The call that is under way, and the place of its telegram in the plan.
    pub fn telegram(&self) -> Option<(CallId, usize)> {
        match self.turn {
            Turn::Waiting => None,
            Turn::Asking(call, place) | Turn::Abandoned(call, place) => Some((call, place)),
        }
    }

    /// Whether it may still make a call, which the calls of later conversions must not pass.
    pub fn may_ask_again(&self) -> bool {
        match self.turn {
            Turn::Waiting => true,
            Turn::Asking(..) => self.answers.len() > 1,
            Turn::Abandoned(..) => false,
        }
    }

    pub fn is_waiting_write(&self) -> bool {
        self.turn == Turn::Waiting && self.call.request().is_some_and(|request| request.effect == Effect::Write)
    }

    pub fn note_answer(&mut self, place: usize, payload: Vec<u8>, earlier: Option<EarlierReply>) {
        self.answers[place] = Some(PcdAnswer { payload, earlier });
    }

    /// The place of the next telegram to ask. A cached answer that has grown too old while the PCD was asked for
    /// another is asked for again.
    pub fn next_place(&self, now: Instant) -> Option<usize> {
        let is_too_old = |answer: &PcdAnswer| answer.earlier.is_some_and(|earlier| earlier.send_by < now);
        let missing = self.answers.iter().position(Option::is_none);
        missing.or_else(|| self.answers.iter().flatten().position(is_too_old))
    }

    pub fn answers(&self) -> Vec<&[u8]> {
        self.answers.iter().flatten().map(|answer| &answer.payload[..]).collect()
    }

    /// What a reply from these answers must be marked with, if any of them is from the cache.
    pub fn earlier(&self) -> Option<EarlierReply> {
        self.answers.iter().flatten().filter_map(|answer| answer.earlier).min_by_key(|earlier| earlier.send_by)
    }
}
