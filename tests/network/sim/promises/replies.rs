//! What nodes tell masters: each reply must be true of the request that is open, and reach a master that listens.

use std::ops::Range;
use std::time::Instant;

use farbus::config::{Access, Mode};
use farbus::wire::sbus::Reply;

use super::history::{Given, Told};
use super::meaning::{exception, is_polled_write, is_read, is_refusal, overlap, same, station};
use super::sends::{MasterSide, MissedSend, Open};
use super::{Attachment, Excuse, Promise, Promises, Rules};
use crate::sim::{Answer, Request};

/// How a device's answer stands to the reply that a master gets, from the best to the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Backing {
    /// It has been passed on to this request before.
    Own,
    Unused,
    Excused(Excuse),
    /// Another write has gone to the station between the answer and the master's send.
    Overwritten,
    /// It has acknowledged another request.
    Taken,
}

impl Promises {
    /// A master takes a reply that ends in time. It waits for the end of one that begins in time only
    /// after its last send, or if it is longer than the timeout.
    pub(super) fn require_listening_master(&mut self, reply: Range<Instant>, place: Attachment, rules: &Rules) {
        let open = self.masters.get(&place).and_then(|side| side.open.as_ref());
        let (Some(open), Some(master)) = (open.filter(|open| open.replies == 0), rules.master) else { return };
        // After damage on this wire, the checker may have counted a send too few.
        let may_overrun = open.sends >= master.sends
            || reply.end - reply.start > master.timeout * 7 / 8
            || self.incidents.last_lapse(rules.node, place) >= Some(open.since);
        let late_by = if may_overrun { reply.start } else { reply.end } - (open.last + master.timeout);
        if late_by.is_zero() {
            return;
        }
        if late_by <= self.incidents.stalls.unnoticed(rules.node, open.last..open.last + rules.timing.gap) {
            self.excuses.grant(Excuse::UnnoticedStall);
        } else if open.miscounted_series(&self.incidents, place, rules).is_some() {
            self.excuses.grant(Excuse::FirstSendMissed);
        } else {
            self.waivers.broken(Promise::NoWrongAnswer, "the reply misses its master".into());
        }
    }

    pub fn replied(&mut self, now: Instant, place: Attachment, rules: &Rules, answer: &Answer) {
        let Some(mut open) = self.masters.get_mut(&place).and_then(|side| side.open.take()) else {
            return self.waivers.broken(Promise::NothingInvented, format!("{answer:02X?} answers nobody"));
        };
        if let Some(excuse) = self.excuse_for_nak(&open, rules, answer) {
            self.excuses.grant(excuse);
        } else {
            open.replies += 1;
            self.judge_reply(now, place, rules, &open, answer);
        }
        self.masters.entry(place).or_default().open = Some(open);
    }

    /// The operator is told that a request has not run, as a TCP client is by exception 06 or 0A.
    pub fn reported_as_not_run(&mut self, place: Attachment, rules: &Rules) {
        if let Some(open) = self.masters.get_mut(&place).and_then(|side| side.open.take()) {
            self.tell(place, rules, &open, Told::NotRun);
        }
    }

    /// The operator is told that a request which has no reply has gone to a bus.
    pub fn reported_as_sent(&mut self, place: Attachment, rules: &Rules) {
        let Some(open) = self.masters.get(&place).and_then(|side| side.open.as_ref()) else { return };
        let history = self.histories.get_mut(&(rules.bus, open.request.clone()));
        if history.and_then(|history| history.series_mut(open.series)).is_some_and(|series| series.runs.is_empty()) {
            let what = format!("{:02X?} is reported as sent, and has reached no bus", open.request);
            self.waivers.broken(Promise::AcknowledgedIsDelivered, what);
        }
    }

    fn excuse_for_nak(&self, open: &Open, rules: &Rules, answer: &Answer) -> Option<Excuse> {
        let Answer::Sbus(Reply::Nak(_)) = answer else { return None };
        let was_garbled = self.passed_by_crc.iter().any(|&(at, bus)| at >= open.since && bus == rules.bus);
        let was_cut = self.cut_to_nak.iter().any(|(at, request)| *at >= open.since && *request == open.request);
        was_cut.then_some(Excuse::CutToNak).or(was_garbled.then_some(Excuse::PassedCrc))
    }

    fn judge_reply(&mut self, now: Instant, place: Attachment, rules: &Rules, open: &Open, answer: &Answer) {
        let request = &open.request;
        let owed = if let Attachment::Stream(..) = place { open.unanswered } else { 1 };
        if open.replies > owed && !matches!((place, answer), (Attachment::Client(..), _) | (_, Answer::Railbus(_))) {
            let what = format!("{answer:02X?} is a second reply to {request:02X?}");
            return self.waivers.broken(Promise::NoWrongAnswer, what);
        }
        if self.cache.replied((open.since, now), place, rules, request, answer) {
            return;
        }
        let backing = self.take_backing(place, rules, open, answer);
        let gateways = exception(request, answer).filter(|_| matches!(place, Attachment::Stream(..)));
        let told = match gateways {
            Some(0x0B) => Told::MayHaveRun,
            Some(0x06 | 0x0A) if backing.is_none() => Told::NotRun,
            _ => Told::Answer,
        };
        self.tell(place, rules, open, told);
        let access = if self.read_only_peers.has(rules.node) { Access::ReadOnly } else { rules.access };
        if told != Told::Answer
            || is_refusal(rules, access, request, answer)
            || self.conversions.is_refusal(rules.bus, access, request, answer)
        {
            return;
        }
        let (promise, what) = match (backing, rules.mode, request, answer) {
            (Some(Backing::Own | Backing::Unused), ..) => return,
            (_, Mode::SlavePlus { .. }, Request::Sbus(command), Answer::Sbus(Reply::Ack)) => {
                if self.stored_writes.is_last(rules.node, command, open.since) {
                    return;
                }
                (Promise::AcknowledgedIsDelivered, format!("{command} was acknowledged and is not on the disk"))
            }
            (Some(Backing::Excused(excuse)), ..) => return self.excuses.grant(excuse),
            (Some(Backing::Overwritten), ..) => {
                (Promise::NoWrongAnswer, format!("{request:02X?} gets a stored acknowledgement after another write"))
            }
            (Some(Backing::Taken), ..) => {
                (Promise::NoWrongAnswer, format!("{request:02X?} is acknowledged more often than it has run"))
            }
            (None, ..) => (Promise::NoWrongAnswer, format!("no device has answered {request:02X?} with {answer:02X?}")),
        };
        self.waivers.broken(promise, what);
    }

    /// Notes what a master has been told, which for exceptions 06 and 0A must be true of all the sends so far.
    fn tell(&mut self, place: Attachment, rules: &Rules, open: &Open, told: Told) {
        let history = self.histories.get_mut(&(rules.bus, open.request.clone()));
        let Some(series) = history.and_then(|history| history.series_mut(open.series)) else { return };
        if told == Told::NotRun && !series.runs.is_empty() && !is_read(&open.request) {
            let what = format!("{:02X?} has run, and is reported as not run", open.request);
            self.waivers.broken(Promise::NoWrongAnswer, what);
        }
        if series.from == place && !self.clients.unplugged.contains(&place.master()) {
            series.told = told;
        }
    }

    /// Finds the device's answer that best accounts for a reply, and uses it up if it is to a write.
    fn take_backing(&mut self, place: Attachment, rules: &Rules, open: &Open, answer: &Answer) -> Option<Backing> {
        let key = (rules.bus, open.request.clone());
        let answers = self.histories.get(&key)?.answers.iter().enumerate();
        let alike = answers.filter(|(_, given)| same(&given.answer, answer));
        let (backing, index) =
            alike.filter_map(|(index, given)| Some((self.backing(given, place, rules, open)?, index))).min()?;
        if backing == Backing::Unused {
            self.histories.get_mut(&key)?.answers[index].owner = Some(open.owner);
        }
        Some(backing)
    }

    fn backing(&self, given: &Given, place: Attachment, rules: &Rules, open: &Open) -> Option<Backing> {
        if !is_polled_write(&open.request) {
            return match given.at >= open.since {
                true => Some(Backing::Unused),
                false => self
                    .is_for_earlier_poll(given, place, rules, open)
                    .then_some(Backing::Excused(Excuse::FirstSendMissed)),
            };
        }
        // The site remembers a write for a master's node that has restarted, and it knows the writes of all nodes.
        let has_restarted = |since| self.incidents.node(rules.node).stopped >= Some(since);
        let life = rules.master.map_or(rules.timing.suppress, |master| master.series());
        let may_resend =
            !matches!(place, Attachment::Operator(..)) && rules.master.is_none_or(|master| master.sends > 1);
        let all = || self.histories[&(rules.bus, open.request.clone())].series.iter();
        let at_partner = all().any(|series| {
            series.number != open.series && (series.moved.is_some() || self.pairs.are_partners(series.node, rules.node))
        });
        let merged = has_restarted(given.at - life)
            .then_some(Excuse::MergedAcrossRestart)
            .or(at_partner.then_some(Excuse::MergedAcrossCentres))
            .filter(|_| may_resend && open.since < given.at + life);
        // A centre that has not had the first send is answered by the site, which knows the writes until then.
        let arrived = all().find(|it| it.number == open.series && it.node != rules.node).and_then(|it| it.moved);
        let later_writes = self.devices[&given.place].writes.iter().rev().take_while(|write| write.at > given.at);
        let is_overwritten = later_writes.filter(|write| write.at < open.unanswered_since).any(|write| {
            let is_known = write.bus == rules.bus || write.station.is_none() || self.converts(rules.node);
            let is_own = write.origin == Some(rules.node) && is_known;
            let device = |bus, station| self.conversions.device(bus, station);
            overlap(device(write.bus, write.station), device(rules.bus, station(&open.request)))
                && (is_own || has_restarted(given.at) || Some(write.at) < arrived)
        });
        match given.owner {
            _ if given.at < open.since && merged.is_none() => given.owner.map(|_| Backing::Taken),
            _ if is_overwritten => Some(Backing::Overwritten),
            Some(owner) if owner == open.owner => Some(Backing::Own),
            None if given.at >= open.since => Some(Backing::Unused),
            _ => Some(merged.map_or(Backing::Taken, Backing::Excused)),
        }
    }

    /// Whether `given` is for the same read one poll earlier, which lived too long after a missed first send.
    fn is_for_earlier_poll(&self, given: &Given, place: Attachment, rules: &Rules, open: &Open) -> bool {
        let was_missed_in_stall = match (self.masters.get(&place), rules.master) {
            (Some(MasterSide { missed_send: Some(MissedSend::NextHeard(heard)), .. }), Some(master)) => {
                open.unanswered_since < *heard + master.series()
                    && given.at >= (*heard).max(open.since - master.series())
            }
            _ => false,
        };
        let leeway = open.miscounted_series(&self.incidents, place, rules);
        was_missed_in_stall || leeway.is_some_and(|leeway| given.at + leeway >= open.since)
    }
}
