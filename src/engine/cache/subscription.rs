//! The centre's side of the talk with one site: when to pull, and what becomes of the answer.
//!
//! A report holds only what has changed, so after a pull whose answer has not come, both ends start afresh.

use std::time::{Duration, Instant};

use super::budget::{Budget, Changes, EXCHANGE, PlainScan};
use super::cached_port::CachedPort;
use super::list::{List, MAX_WATCHED};
use crate::engine::call::{CallId, Destination, Draft, EndpointId, Step};
use crate::engine::context::Context;
use crate::engine::event::{Event, PortEvent};
use crate::engine::lanes::LaneOwner;
use crate::wire::NodeId;
use crate::wire::cache::{
    Edit, Message, Millis, News, Note, Notices, Part, Preview, Pull, PullId, Report, Value, Volatility,
};
use crate::wire::link::{Class, Failure, MAX_PAYLOAD, Outcome};

const RETRY_AFTER: Duration = Duration::from_secs(2);
/// For a site that has no cache. Its restart ends the wait.
const REFUSAL_MEMORY: Duration = Duration::from_secs(60);
/// The least that a renewal is given to get through, unless that is more than half of its time.
const RENEWAL_MARGIN: Duration = Duration::from_secs(5);
const LONGEST_REPORT: usize = MAX_WATCHED * MAX_PAYLOAD;

pub struct Subscription {
    pub list: List,
    pub budget: Budget,
    /// How long a read takes that goes through.
    pub round_trip: Option<Duration>,
    peer: NodeId,
    session: Session,
    open_pull: Option<OpenPull>,
    /// What the site has given notice of, or would have.
    news: Option<News>,
    /// For the next pull, if the notice's preview was taken, with the bytes of its values.
    seen: Option<(Edit, usize)>,
    /// No pull for changes before then. It is set once between two pulls.
    pause: Option<Instant>,
    /// As of the last sweep.
    plain_scan: PlainScan,
    next_sweep: Instant,
}

#[derive(Clone, Copy)]
enum Session {
    Closed { retry: Instant },
    Open { renew: Instant, last_pull: PullId },
}

/// A pull, until the last part of its report has come.
struct OpenPull {
    pull: PullId,
    call: CallId,
    asked: Instant,
    idle: Duration,
    purpose: Purpose,
    /// On the link so far.
    bytes: usize,
    /// What the preview before it has held.
    previewed: Changes,
    report: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// New reads, the lease, or a device that has fallen silent.
    Upkeep,
    Changes,
    /// A station's reads go through until it is done, as after a write. So on a radio it ranks as a poll.
    Refresh,
}

impl Subscription {
    pub fn new(now: Instant, peer: NodeId) -> Self {
        Self {
            list: List::default(),
            budget: Budget::new(now),
            round_trip: None,
            peer,
            session: Session::Closed { retry: now },
            open_pull: None,
            news: None,
            seen: None,
            pause: None,
            plain_scan: PlainScan::default(),
            next_sweep: now,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.list.stations.is_empty() && self.list.is_unwatched() && self.open_pull.is_none()
    }

    /// This site's part of a scan without the cache.
    pub fn plain_time(&self) -> Duration {
        self.round_trip.unwrap_or_default() * self.list.counts.watched as u32
    }

    pub fn awaits(&self, call: CallId) -> bool {
        self.open_pull.as_ref().is_some_and(|open_pull| open_pull.call == call)
    }

    pub fn is_pulling_since(&self, moment: Instant) -> bool {
        self.open_pull.as_ref().is_some_and(|open_pull| open_pull.asked >= moment)
    }

    /// A preview builds on one report, so it is of use only between that and the next pull.
    pub fn hear_notice(&mut self, now: Instant, news: News, preview: Option<Preview>) {
        self.news = self.news.max(Some(news));
        if let (Session::Open { last_pull, .. }, None, None) = (self.session, &self.open_pull, &self.seen)
            && let Some(preview) = preview.filter(|preview| preview.after == last_pull)
        {
            let bytes = preview.values.iter().map(Value::reply_len).sum();
            self.seen = self.list.take_preview(now, preview).map(|edit| (edit, bytes));
        }
    }

    /// The read of a measurement with this `period` goes through. A report that crosses it is older than its answer, and would
    /// send it through again, and so on for ever. So it is given time to go through once with no pull under way.
    pub fn pause(&mut self, now: Instant, period: Duration, port: &CachedPort) {
        let time = period + 3 * self.round_trip.unwrap_or_default();
        self.pause.get_or_insert(now + time.min(port.config.age / 4));
    }

    pub fn advance(&mut self, cx: &mut Context, port: &CachedPort) {
        let now = cx.now;
        if now >= self.next_sweep {
            self.sweep(now, port);
        }
        cx.wake_at(self.next_sweep);
        if self.open_pull.is_none()
            && let Some(purpose) = self.purpose(cx)
        {
            self.sweep(now, port);
            self.pull(cx, port, purpose);
        }
    }

    fn sweep(&mut self, now: Instant, port: &CachedPort) {
        self.list.sweep(now, port.rare());
        self.plain_scan = self.list.plain_scan(port.plain_time);
        self.next_sweep = now + port.config.age / 8;
    }

    /// Why to pull now, if there is a reason.
    fn purpose(&self, cx: &mut Context) -> Option<Purpose> {
        let renew = match self.session {
            _ if self.list.is_unwatched() => return None,
            Session::Closed { retry } => return cx.wait_until(retry).then_some(Purpose::Upkeep),
            Session::Open { renew, .. } => renew,
        };
        let allowed = self.budget.allows_from(cx.now, self.plain_scan);
        // Rather no lease than renewals that carry more than polling would.
        let renew = if self.budget.last_report == Changes::Measurements { renew.max(allowed) } else { renew };
        if self.list.has_edits() || self.news == Some(News::Silence) || cx.wait_until(renew) {
            return Some(Purpose::Upkeep);
        }
        let refresh = self.list.next_refresh();
        let wanted = self.news.map(|_| cx.now).or(refresh)?;
        let purpose = if refresh.is_some_and(|due| due <= cx.now) { Purpose::Refresh } else { Purpose::Changes };
        cx.wait_until(wanted.max(allowed).max(self.pause.unwrap_or(cx.now))).then_some(purpose)
    }

    fn pull(&mut self, cx: &mut Context, port: &CachedPort, purpose: Purpose) {
        let now = cx.now;
        let mut edits = self.list.take_edits(now);
        if let Session::Closed { .. } = self.session {
            edits.insert(0, Edit::Open { interval: Millis::at_least(port.config.interval) });
        }
        let is_paced = self.budget.paces(now, self.plain_scan);
        let notices = if is_paced { Notices::OnlySilence } else { Notices::All };
        let notice_bytes = if self.news.is_some() && !is_paced { EXCHANGE } else { 0 };
        (self.news, self.pause) = (is_paced.then_some(News::Change), None);
        let (seen, preview_bytes) = self.seen.take().unzip();
        let previewed = if seen.is_some() { Changes::Events } else { Changes::None };
        edits.extend(seen);
        let (idle, call) = (self.list.idle(now), cx.new_call(EndpointId::Cache));
        let pull = PullId(call.serial);
        let message = Message::Pull(Pull { id: pull, idle: Millis::at_least(idle), notices, edits });
        let bytes = self.ask(cx, port, call, purpose, &message) + notice_bytes + preview_bytes.unwrap_or(0);
        self.open_pull = Some(OpenPull { pull, call, asked: now, idle, purpose, bytes, previewed, report: Vec::new() });
    }

    /// Returns its cost in bytes.
    fn ask(&self, cx: &mut Context, port: &CachedPort, id: CallId, purpose: Purpose, message: &Message) -> usize {
        let payload = message.emit();
        let class = if purpose == Purpose::Refresh { Class::Poll } else { Class::Query };
        let draft = Draft { class, ..Draft::post(Destination::CacheOf(self.peer), &payload) };
        cx.ask(draft.into_call(id, LaneOwner::Pulls(port.slot), port.bus, cx.now..cx.now + port.config.age));
        EXCHANGE + payload.len()
    }

    pub fn conclude(&mut self, cx: &mut Context, port: &CachedPort, outcome: &Outcome) {
        let (now, Some(mut open_pull)) = (cx.now, self.open_pull.take()) else { return };
        let part = match outcome {
            Outcome::Answered(payload) => Part::parse(payload),
            Outcome::Failed(Failure::NoRoute) => return self.close(cx, now + REFUSAL_MEMORY),
            Outcome::Delivered | Outcome::Failed(_) => None,
        };
        match part {
            Some(Part::Continued(bytes)) if !bytes.is_empty() && open_pull.report.len() < LONGEST_REPORT => {
                open_pull.report.extend(bytes);
                let call = cx.new_call(EndpointId::Cache);
                let cost = self.ask(cx, port, call, Purpose::Changes, &Message::More);
                self.open_pull = Some(OpenPull { call, bytes: open_pull.bytes + cost, ..open_pull });
            }
            Some(Part::Last(bytes)) => {
                open_pull.report.extend(bytes);
                match Report::parse(&open_pull.report) {
                    Some(report) => self.take_report(cx, port, &open_pull, report),
                    None => self.close(cx, now + RETRY_AFTER),
                }
            }
            Some(Part::NotOpen) if matches!(self.session, Session::Open { .. }) => self.close(cx, now),
            _ => self.close(cx, now + RETRY_AFTER),
        }
    }

    fn take_report(&mut self, cx: &mut Context, port: &CachedPort, open_pull: &OpenPull, report: Report) {
        let (now, age) = (cx.now, port.config.age);
        if report.notes.contains(&Note::Full) {
            cx.events.push_back(Event::Port(port.name.clone(), PortEvent::CacheFull));
        }
        let changes = report.notes.iter().map(|note| match note {
            Note::Value(Value { volatility: Volatility::Measurement, .. }) => Changes::Measurements,
            Note::Value(_) => Changes::Events,
            _ => Changes::None,
        });
        self.budget.last_report = changes.fold(open_pull.previewed, Changes::max);
        self.list.take_report(now, open_pull.asked, report);
        self.round_trip.get_or_insert(now - open_pull.asked);
        if open_pull.purpose != Purpose::Upkeep || self.budget.last_report == Changes::Measurements {
            self.plain_scan = self.list.plain_scan(port.plain_time);
            self.budget.spend(now, open_pull.bytes + open_pull.report.len(), self.plain_scan, age);
        }
        // In time for whichever ends first: the lease, or the life of the oldest answer.
        let oldest = self.list.oldest_pass().map(|began| open_pull.asked.saturating_duration_since(began));
        let left = age.saturating_sub(open_pull.idle.max(oldest.unwrap_or_default()));
        let margin = (left / 3).max(RENEWAL_MARGIN.min(left / 2));
        self.session =
            Session::Open { renew: open_pull.asked + (left - margin).max(age / 8), last_pull: open_pull.pull };
    }

    /// Has the site stop at once, and not when the lease ends: a read may have been found to do harm.
    pub fn cancel(mut self, cx: &mut Context, port: &CachedPort) {
        self.close(cx, cx.now);
        let edits = vec![Edit::Open { interval: Millis::at_least(port.config.interval) }];
        let call = cx.new_call(EndpointId::Cache);
        let pull = Pull { id: PullId(call.serial), idle: Millis::default(), notices: Notices::OnlySilence, edits };
        self.ask(cx, port, call, Purpose::Upkeep, &Message::Pull(pull));
    }

    pub fn close(&mut self, cx: &mut Context, retry: Instant) {
        cx.steps.extend(self.open_pull.take().map(|open_pull| Step::Abandon(open_pull.call)));
        self.list.start_over();
        (self.session, self.news, self.seen) = (Session::Closed { retry }, None, None);
    }
}
