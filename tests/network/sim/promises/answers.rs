//! What devices answer, and whether the node must have heard it.

use std::ops::Range;
use std::time::Instant;

use super::history::Given;
use super::meaning::{fits, other_write_that_fits};
use super::runs::DeviceSide;
use super::{Attachment, CLOSE_CALL, Promises, Rules, kept_back};
use crate::sim::{Answer, Request};

/// What the node has heard of a device since its last request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hearing {
    Silence,
    /// The answer was late or not surely for this request, or the adapter was out.
    Doubtful,
    /// The answer came in time, and other bytes may have spoiled it. So the device was not silent.
    Damaged,
    Certain,
}

impl Promises {
    /// A device has answered `cause`, or else the node's last request.
    pub fn answered(
        &mut self,
        time: Range<Instant>,
        place: Attachment,
        rules: &Rules,
        cause: Option<&Request>,
        answer: &Answer,
    ) {
        if self.answered_by_conversion(time.clone(), place, rules, cause, answer) {
            return;
        }
        let Some(DeviceSide { run: Some(run), last_answer_end, .. }) = self.devices.get_mut(&place) else { return };
        let (line, gap) = (self.incidents.line(place), rules.timing.gap);
        // A late answer and a prompt one with no gap between them are one damaged frame in break mode.
        let is_glued = last_answer_end.replace(time.end).is_some_and(|end| end > run.end && time.start < end + gap)
            || line.noise > Some(time.start - 5 * gap)
            || line.collision > Some(time.start - gap);
        // The answer to a stand-in is for the request that `read_only` has kept back.
        let is_stand_in = |cause| kept_back::is_made_for(rules.bus.family(), &run.request, cause);
        let request = cause.filter(|cause| !is_stand_in(cause)).unwrap_or(&run.request);
        let is_for_run = *request == run.request;
        // A late answer that a later one has overtaken does not show the device's newest value.
        if is_for_run && run.hearing != Hearing::Certain {
            self.cache.answered(time.end, rules, request, answer);
        }
        let is_in_time = (run.end..run.end + rules.timing.timeout.saturating_sub(CLOSE_CALL)).contains(&time.start);
        let other_write = other_write_that_fits(request, answer);
        let is_ambiguous = other_write.is_some_and(|write| self.histories.contains_key(&(rules.bus, write)));
        let is_heard = is_in_time && is_for_run && line.replugged < Some(run.start);
        let settles = is_heard && !is_glued && !is_ambiguous && fits(request, answer);
        if let Some(history) = self.histories.get_mut(&(rules.bus, request.clone())) {
            history.answers.push(Given { at: time.end, place, answer: answer.clone(), owner: None });
            history.settled = history.settled.max(settles.then_some(time.end)).filter(|_| !is_glued);
        }
        if let (Request::Sbus(command), Answer::Sbus(reply)) = (request, answer) {
            self.stored_writes.answer(rules.bus, command, reply);
        }
        if settles {
            run.hearing = Hearing::Certain;
        } else if is_glued && (is_heard || run.hearing >= Hearing::Damaged) {
            run.hearing = Hearing::Damaged;
        } else if is_glued || is_for_run && run.hearing == Hearing::Silence {
            run.hearing = Hearing::Doubtful;
        }
    }

    /// Stray bytes can run into a frame that they do not collide with, and hide it from the node.
    pub fn noise(&mut self, now: Instant, place: Attachment, rules: &Rules) {
        self.incidents.line_mut(place).noise = Some(now);
        self.doubt_fresh_answer(now, place, rules, Hearing::Damaged);
    }

    /// The adapter is pulled out, or comes back.
    pub fn replugged(&mut self, now: Instant, place: Attachment, rules: &Rules) {
        let line = self.incidents.line_mut(place);
        (line.reopened, line.replugged) = (Some(now), Some(now));
        self.doubt_fresh_answer(now, place, rules, Hearing::Doubtful);
    }

    pub fn cut_to_nak(&mut self, now: Instant, place: Attachment) {
        let run = self.devices.get(&place).and_then(|side| side.run.as_ref());
        self.cut_to_nak.extend(run.map(|run| (now, run.request.clone())));
    }

    /// The node may not have found the end of the last answer yet.
    fn doubt_fresh_answer(&mut self, now: Instant, place: Attachment, rules: &Rules, at_best: Hearing) {
        if let Some(DeviceSide { run: Some(run), last_answer_end: Some(end), .. }) = self.devices.get_mut(&place)
            && now < *end + 2 * rules.timing.gap + self.incidents.stalls.share_of(rules.node, *end..now)
        {
            run.hearing = run.hearing.clamp(Hearing::Doubtful, at_best);
            self.histories.entry((rules.bus, run.request.clone())).or_default().settled = None;
        }
    }
}
