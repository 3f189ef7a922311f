//! One request of a master through all its sends, on a line or on a network: which sends belong to it,
//! how long it lives, and when the master listens.
//!
//! With `master_timeout` and `master_sends` all of that is known. Without them it is guessed from
//! `suppress`, which RACOM's guide has at three timeouts less half a second.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::context::PortContext;
use super::pending_writes::can_undo;
use crate::config::{MasterTiming, PortConfig};
use crate::engine::call::{CallId, Conclusion};
use crate::engine::event::FrameDrop;
use crate::engine::input_time::InputTime;
use crate::protocol::{Effect, Repeat, Replies, Request};
use crate::wire::link::{Failure, MasterTag, Outcome};

pub const SUPPRESS_SHORTFALL: Duration = Duration::from_millis(500);
const USUAL_SENDS: u32 = 3;
/// What the adapters at both ends of a line may add to a reply's way.
const LINE_MARGIN: Duration = Duration::from_millis(10);
/// What a network may add to the ways of a request and its reply.
const NETWORK_MARGIN: Duration = Duration::from_millis(30);
/// How much sooner than its timeout a master's next send may seem to come.
const LONGEST_JITTER: Duration = Duration::from_millis(30);

/// One time that the master has sent a request.
#[derive(Clone, Copy)]
pub struct Sending {
    pub end: InputTime,
    /// How long it was on the line.
    pub took: Duration,
}

impl From<InputTime> for Sending {
    /// A send that takes no time, as on a network.
    fn from(end: InputTime) -> Self {
        Self { end, took: Duration::ZERO }
    }
}

impl Sending {
    /// How long the master has listened between the two, if both were read at once.
    pub fn pause_since(self, earlier: Self) -> Duration {
        self.end.latest.saturating_duration_since(earlier.end.latest).saturating_sub(self.took)
    }
}

pub struct Series {
    pub request: Request,
    pub state: SeriesState,
    pub attention: Attention,
    pub since: SinceWrite,
    /// The last call that was made for it.
    pub call: Option<CallId>,
    /// Replies that follow the first, or have overtaken it.
    pub further: VecDeque<Vec<u8>>,
    /// The reply is too old unless it has begun to leave by then.
    pub send_by: Option<Instant>,
    pub first: InputTime,
    pub last: Sending,
    /// How many sends there have been, including those that were not heard.
    sends: u32,
    pub count: Count,
    /// How the last call has failed, if it has.
    failure: Option<Failure>,
}

/// Whether the sends are counted from the master's first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Count {
    Sure,
    /// Sends may have been missed ahead of the first one that was heard.
    Doubtful,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SeriesState {
    /// It is for a station on the master's own line.
    Local,
    /// Its call is under way.
    Forwarded,
    /// The reply waits for the line, or for the next send.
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
    /// It is a write that may have run, or a read that this poll may have made already.
    Suppressed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attention {
    Listening,
    /// The master has hung up, or may have sent something else unheard. It gets no reply until it sends this again.
    Away,
    /// A send has waited in a stall until that moment, and may be a resend or the first of a new series.
    /// The master listens, but gets no reply, since the reply to this series could be too old for a new one.
    MayHaveBegunAnew(Instant),
}

/// What has followed a write. If several things have, the last of these variants counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SinceWrite {
    Nothing,
    /// Another write may reach its station after it. An acknowledgement would now say what is no longer true, and
    /// running it again would undo the other, so a resend fails.
    AnotherWrite,
    /// Its own master has gone on, so the same bytes under another number, or on another connection, are a new write.
    MasterWentOn,
}

/// When a reply may go to the master.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplySlot {
    Now,
    NextSend,
    Missed,
}

/// The request and its outcome.
impl Series {
    /// `first` is when it has begun, which is before `send` if an earlier one was missed.
    pub fn new(request: Request, send: Sending, first: InputTime) -> Self {
        Self {
            request,
            state: SeriesState::Local,
            attention: Attention::Listening,
            since: SinceWrite::Nothing,
            call: None,
            further: VecDeque::new(),
            send_by: None,
            first,
            last: send,
            sends: 1,
            count: Count::Doubtful,
            failure: None,
        }
    }

    /// From when the master can have begun until it can have given up. Nothing runs for it after that.
    pub fn life(&self, config: &PortConfig) -> Range<Instant> {
        self.first.earliest..(self.first.earliest + length(config)).max(self.last.end.earliest + timeout(config))
    }

    /// The life of the next call for this series, on a port whose master asks one thing at a time.
    /// It is the life of the series, except for a read that has waited in a stall.
    pub fn life_of_call(&self, config: &PortConfig) -> Range<Instant> {
        match config.master {
            Some(master) if self.is_waited_read() => self.first.earliest..self.last.end.earliest + master.timeout,
            _ => self.life(config),
        }
    }

    /// A read that has waited for a stalled node may have been its master's last send. So it is given no more time
    /// than that send has, and a send that follows the stall is a new poll.
    fn is_waited_read(&self) -> bool {
        self.request.effect == Effect::Read && !self.first.is_exact()
    }

    /// The name under which the device's node is to remember it, if it is a write that its master may send
    /// again. `client` is that master's address on a network.
    pub fn resent_by(&self, config: &PortConfig, client: Option<IpAddr>) -> Option<MasterTag> {
        let Request { effect, repeat, .. } = self.request;
        let is_resent = config.owes_reply(&self.request) && config.master.is_none_or(|master| master.sends > 1);
        (is_resent && effect == Effect::Write && repeat != Repeat::Numbered)
            .then(|| MasterTag::of(config.name.as_str(), client))
    }

    /// Takes the outcome of its call.
    pub fn conclude(&mut self, port: &mut PortContext, conclusion: &Conclusion) {
        self.send_by = conclusion.earlier.map(|earlier| earlier.send_by);
        self.failure = if let Outcome::Failed(failure) = conclusion.outcome { Some(failure) } else { None };
        match &conclusion.outcome {
            Outcome::Answered(reply) if port.rules().fits(&self.request, reply) => {
                port.report_answer(&self.request, reply);
                self.state = SeriesState::Answering(reply.clone());
            }
            Outcome::Answered(_) => {
                port.drop_request(FrameDrop::WrongReply, &self.request);
                self.leave_in_doubt();
            }
            Outcome::Failed(
                Failure::NoRoute | Failure::Busy | Failure::PortDown | Failure::Malformed | Failure::OtherCentre,
            ) => {
                self.state = SeriesState::Unanswered(Resend::AsksAgain);
            }
            Outcome::Failed(_) | Outcome::Delivered => self.leave_in_doubt(),
        }
    }

    /// The request and when it began, if it is a write that the master's next send asks again.
    pub fn missed(&self) -> Option<MissedWrite> {
        let time = InputTime { latest: self.last.end.latest, ..self.first };
        (self.request.effect == Effect::Write && self.state == SeriesState::Unanswered(Resend::AsksAgain))
            .then(|| MissedWrite { request: self.request.clone(), time })
    }

    /// The request may have run, and there is no reply for the master.
    pub fn leave_in_doubt(&mut self) {
        let is_harmless = self.request.effect == Effect::Read || self.request.repeat == Repeat::Numbered;
        self.state = SeriesState::Unanswered(if is_harmless { Resend::AsksAgain } else { Resend::Suppressed });
    }

    /// `write` has been made after this request. If it is another one for the same station, it means `since`.
    pub fn note_write(&mut self, write: &Request, since: SinceWrite) {
        if self.request.effect != Effect::Read && can_undo(write, &self.request) {
            self.since = self.since.max(since);
        }
    }

    /// Another master's earlier write may yet run after this one.
    pub fn note_may_be_undone(&mut self) {
        self.since = self.since.max(SinceWrite::AnotherWrite);
    }

    /// Its call, if that is under way, has ended with the port that made it.
    pub fn lose_call(&mut self) {
        if self.state == SeriesState::Forwarded {
            self.leave_in_doubt();
        }
    }
}

/// Which sends belong to it.
impl Series {
    pub fn has_sends_left(&self, config: &PortConfig) -> bool {
        config.master.is_some_and(|master| self.sends < master.sends.into())
    }

    /// Until when the same request may be a resend.
    pub fn recognised_until(&self, config: &PortConfig) -> Instant {
        match config.master {
            // After that the same read may be the next poll, which must not get an old value.
            _ if self.request.effect == Effect::Read => {
                let resends = config.master.map_or(0, |master| u32::from(master.sends) - 1);
                self.first.earliest + length(config) + self.last.took * resends
            }
            // It ends a little early, so that the command that follows the series is not taken for a resend.
            Some(master) => self.first.latest + master.series() - master.timeout / 8,
            None => self.first.latest + config.timing.suppress + SUPPRESS_SHORTFALL,
        }
    }

    /// Whether the master can have sent again by `now`. A client that asks several things at once may
    /// send the same request before that, and mean it as another.
    pub fn is_resend_due(&self, config: &PortConfig, now: Instant) -> bool {
        let has_waited = |master: MasterTiming| now >= self.last.end.earliest + master.timeout / 2;
        self.attention == Attention::Away || config.master.is_some_and(has_waited)
    }

    pub fn count_resend(&mut self, send: Sending) {
        (self.last, self.sends, self.attention) = (send, self.sends.saturating_add(1), Attention::Listening);
    }

    /// Counts `request` if it is this one again, from a master that asks one thing at a time. Returns whether it is.
    pub fn take_resend(&mut self, config: &PortConfig, request: &Request, send: Sending) -> bool {
        let is_open = !matches!(self.state, SeriesState::Answered { .. } | SeriesState::Promised);
        // A write with `master_timeout` is recognised by counting its sends alone.
        let is_timed = request.effect == Effect::Read || config.master.is_none();
        let may_be_next_poll = self.is_waited_read() && send.end.is_exact();
        if self.request != *request
            || !is_open
            || may_be_next_poll
            || is_timed && send.end.earliest >= self.recognised_until(config)
        {
            return false;
        }
        // A stall hides whether it came in time to be a resend. If it did, it must not begin a new life.
        // If it did not, the master has begun another series, whose sends nobody has counted.
        if is_timed && send.end.latest >= self.recognised_until(config) {
            self.attention = Attention::MayHaveBegunAnew(send.end.latest);
            return true;
        }
        match config.master {
            Some(master) => self.take_counted_resend(master, send),
            None => self.take_guessed_resend(send),
        }
    }

    /// The time since the last send shows how many were missed, and so whether the master has any left.
    fn take_counted_resend(&mut self, master: MasterTiming, send: Sending) -> bool {
        // After a stall this is the least that it can have been, so that a resend does not pass for a new request.
        let elapsed = send.end.earliest.saturating_duration_since(self.last.end.latest);
        let periods = (elapsed + master.timeout / 8).div_duration_f64(master.timeout + send.took) as u32;
        if self.sends.saturating_add(periods.max(1)) <= master.sends.into() {
            self.sends += periods.saturating_sub(1);
            self.count_resend(send);
            return true;
        }
        // One send too many, before the last can have timed out, is no new command.
        let is_early = periods == 0 && elapsed + LONGEST_JITTER.min(master.timeout / 8) < master.timeout;
        if is_early {
            self.attention = Attention::Listening;
        }
        is_early
    }

    fn take_guessed_resend(&mut self, send: Sending) -> bool {
        let is_resend = match self.state {
            SeriesState::Local | SeriesState::Unanswered(Resend::AsksAgain) => false,
            // It may as well be the next poll, long after the value was read.
            SeriesState::Answering(_) => self.request.effect != Effect::Read || self.attention == Attention::Listening,
            _ => true,
        };
        if is_resend {
            self.count_resend(send);
        }
        is_resend
    }
}

/// How a series stands to the master's next one.
impl Series {
    /// Whether the sends of `next` are surely counted from the master's first send.
    pub fn count_of(&self, config: &PortConfig, next: &Self) -> Count {
        let has_heard_all = self.attention == Attention::Listening && self.last.end.is_exact() && next.first.is_exact();
        if has_heard_all && !self.may_go_on_as(config, next) { Count::Sure } else { Count::Doubtful }
    }

    /// Whether the device may have answered this read during the poll that `next` belongs to.
    ///
    /// If the count is short, the last sends of this series were the first of the master's next poll.
    pub fn may_have_made(&self, config: &PortConfig, next: &Self) -> bool {
        let is_forwarded = self.call.is_some() && self.request.effect == Effect::Read;
        let may_have_run = matches!(self.failure, None | Some(Failure::Expired | Failure::Interrupted));
        // After a stall the times say nothing, and the master is not kept waiting any longer.
        let is_timed = self.first.is_exact() && self.last.end.is_exact();
        is_forwarded && may_have_run && is_timed && self.may_go_on_as(config, next)
    }

    /// Whether a doubtful count lasts, since nothing shows where the master's poll ends and the next begins.
    fn may_go_on_as(&self, config: &PortConfig, next: &Self) -> bool {
        let is_resent_then = |master: MasterTiming| {
            master.sends > 1 && next.last.pause_since(self.last) < master.timeout + master.timeout / 8
        };
        self.count == Count::Doubtful
            && self.request == next.request
            && !matches!(self.state, SeriesState::Answered { .. } | SeriesState::Promised)
            && config.master.is_some_and(is_resent_then)
    }
}

/// When the master listens.
impl Series {
    /// For a reply that is ready `now`, and takes `duration` on the line.
    pub fn reply_slot(&self, config: &PortConfig, now: Instant, duration: Duration) -> ReplySlot {
        let is_listening = self.attention == Attention::Listening;
        let Some(master) = config.master else {
            let grace = if self.request.effect == Effect::Read { Duration::ZERO } else { SUPPRESS_SHORTFALL };
            return match now < self.life(config).end + grace {
                true if is_listening => ReplySlot::Now,
                true => ReplySlot::NextSend,
                false => ReplySlot::Missed,
            };
        };
        let margin = config.line().map_or(NETWORK_MARGIN, |_| LINE_MARGIN).min(master.timeout / 8);
        let left = (self.last.end.earliest + master.timeout).saturating_duration_since(now + margin);
        let could_fit = duration + margin + config.timing.turnaround < master.timeout;
        match self.has_sends_left(config) {
            _ if is_listening && left > duration => ReplySlot::Now,
            true if could_fit || left.is_zero() || !is_listening => ReplySlot::NextSend,
            // The send that seems to be the last may not be, and the next would meet the end of the reply.
            _ if could_fit && master.sends > 1 && self.count == Count::Doubtful => ReplySlot::Missed,
            _ if is_listening && !left.is_zero() => ReplySlot::Now,
            _ => ReplySlot::Missed,
        }
    }

    /// Until when the master would take a reply to anybody for its own. `measured` is its timeout, if that is trusted.
    pub fn listens_until(&self, config: &PortConfig, measured: Option<Duration>) -> Option<Instant> {
        let sent = if let Attention::MayHaveBegunAnew(sent) = self.attention { sent } else { self.last.end.latest };
        let (guessed, guard) = (timeout(config), config.timing.guard);
        match (&self.state, config.master, measured) {
            (SeriesState::Answered { .. } | SeriesState::Promised, ..) | (SeriesState::Local, None, _) => None,
            (_, Some(master), _) if self.has_sends_left(config) => Some(sent + master.timeout + guard),
            (_, Some(master), _) => Some(sent + master.timeout),
            _ if self.attention == Attention::Away => None,
            (_, None, Some(timeout)) => Some(sent + timeout + guard),
            (SeriesState::Unanswered(_), ..) => Some(sent + guessed),
            _ => Some((self.first.latest + length(config)).max(sent + guessed)),
        }
    }
}

/// From a master's first send until it gives up.
fn length(config: &PortConfig) -> Duration {
    config.master.map_or(config.timing.suppress, MasterTiming::series)
}

/// How long a master waits after each send.
fn timeout(config: &PortConfig) -> Duration {
    let guessed = (config.timing.suppress + SUPPRESS_SHORTFALL) / USUAL_SENDS;
    config.master.map_or(guessed.min(config.timing.suppress), |master| master.timeout)
}

/// A write that was heard and has certainly not run, and whose master has been told nothing in time.
pub struct MissedWrite {
    pub request: Request,
    pub time: InputTime,
}

impl MissedWrite {
    /// When a series has begun whose first send to be taken is `request`, at `stamp`. If that may be a
    /// resend of this write, its master gives up so much sooner.
    pub fn beginning(&self, config: &PortConfig, request: &Request, stamp: InputTime) -> Option<InputTime> {
        let may_be_resent = config.master.is_none_or(|master| master.sends > 1);
        (may_be_resent && self.request == *request && stamp.earliest < self.time.latest + length(config))
            .then_some(InputTime { earliest: self.time.earliest.min(stamp.earliest), ..stamp })
    }
}

/// Whether `request` is a write that may have waited for this node too long to be forwarded.
///
/// Half of a master's timeout is too much: a resend that seems so much later could pass for a new command.
pub fn is_stale(port: &PortContext, request: &Request, stamp: InputTime) -> bool {
    let limit = match (request.replies, port.config.master) {
        (Replies::One | Replies::Optional, Some(master)) => master.timeout / 2,
        (Replies::None, Some(master)) if port.config.owes_reply(request) && master.sends > 1 => master.timeout / 2,
        (Replies::One, None) => port.timing.suppress / 4,
        (Replies::None, _) | (Replies::Optional, None) => port.timing.suppress,
    };
    request.effect == Effect::Write && stamp.uncertainty() > limit && port.is_routed(request)
}

/// The life of a frame that has no reply, and so no series.
pub fn life_of_post(config: &PortConfig, stamp: InputTime) -> Range<Instant> {
    stamp.earliest..stamp.earliest + config.timing.suppress
}
