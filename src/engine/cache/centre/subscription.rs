//! The centre's side of the talk with one site: when to pull, and what becomes of reports and pushes.
//!
//! A report holds only what has changed, so after a pull whose answer has not come, both ends start afresh.

use std::time::{Duration, Instant};

use super::cached_port::CachedPort;
use super::list::{EDITS_PER_PULL, List};
use super::pace::{self, Pace};
use crate::engine::cache::MAX_WATCHED;
use crate::engine::cache::budget::{Budget, Change, EXCHANGE};
use crate::engine::call::{CallId, Destination, Draft, EndpointId, Step};
use crate::engine::context::Context;
use crate::engine::event::{Event, PortEvent};
use crate::engine::lanes::LaneOwner;
use crate::engine::net::DRIFT_DIVISOR;
use crate::engine::net::reach::{Medium, Reach, Reports};
use crate::wire::cache::{
    BytesPerMinute, Edit, Message, Millis, News, Note, Notices, Part, Pull, PullId, Push, Report,
};
use crate::wire::link::{Class, Failure, MAX_PAYLOAD, Outcome};
use crate::wire::{Address, NodeId};

const RETRY_AFTER: Duration = Duration::from_secs(2);
/// How long a site that has no cache is left alone, unless it restarts.
const REFUSAL_MEMORY: Duration = Duration::from_secs(60);
/// The least that a renewal is given to get through, unless that is more than half of its time.
const RENEWAL_MARGIN: Duration = Duration::from_secs(5);
const LONGEST_REPORT: usize = MAX_WATCHED * MAX_PAYLOAD;
/// A read that is watched anew has no value for a moment, so the order of the passes changes no more often than this.
const REORDER_EVERY: Duration = Duration::from_secs(10);
/// On a radio, a new read waits for this many round trips, in which the master may make others.
const BATCH_ROUND_TRIPS: u32 = 4;
/// Sites on a radio need gaps for their events. So masters that would fill the channel count as this much slower.
const SLOWER_ON_RADIO: f64 = 2.5;
/// The masters' habits are looked at at least this often.
const LONGEST_SWEEP: Duration = Duration::from_secs(3);

pub struct Subscription {
    pub list: List,
    pub reach: Reach,
    /// When a master last made a read of this site.
    pub last_read: Instant,
    peer: NodeId,
    session: Session,
    open_pull: Option<OpenPull>,
    budget: Budget,
    /// What the watched reads would put on the link without the cache, when the budget was last set.
    plain_rate: BytesPerMinute,
    /// The rate that the site has been given for its pushes.
    allowed: Option<BytesPerMinute>,
    /// What the site has given notice of.
    news: Option<News>,
    /// If the site has measurements and does not push them: when the last pull left, and when the next is due.
    steady: Option<(Instant, Instant)>,
    edits_due: Option<Instant>,
    next_sweep: Instant,
    next_reorder: Instant,
}

#[derive(Clone, Copy)]
enum Session {
    Closed {
        retry: Instant,
    },
    /// `pull` has had the last report, and left at `asked`. The next is due between the two moments of `renew`.
    Open {
        pull: PullId,
        asked: Instant,
        renew: (Instant, Instant),
    },
}

/// A pull, until the last part of its report has come.
struct OpenPull {
    pull: PullId,
    call: CallId,
    asked: Instant,
    idle: Duration,
    notices: Notices,
    /// What it counts as in the budget. A pull that is not optional counts as nothing.
    charge: Option<Change>,
    /// The stations for which it asks for a new pass.
    refreshed: Vec<Address>,
    /// What the pull and its requests for further parts have cost so far.
    bytes: usize,
    report: Vec<u8>,
}

/// When to pull.
impl Subscription {
    pub fn new(now: Instant, peer: NodeId) -> Self {
        Self {
            list: List::default(),
            reach: Reach::default(),
            last_read: now,
            peer,
            session: Session::Closed { retry: now },
            open_pull: None,
            budget: Budget::new(now),
            plain_rate: BytesPerMinute(0),
            allowed: None,
            news: None,
            steady: None,
            edits_due: None,
            next_sweep: now,
            next_reorder: now,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.list.stations.is_empty() && self.open_pull.is_none()
    }

    pub fn awaits(&self, call: CallId) -> bool {
        self.open_pull.as_ref().is_some_and(|open_pull| open_pull.call == call)
    }

    /// Whether the pull that is under way asks for a new pass of `station`.
    pub fn is_refreshing(&self, station: Address) -> bool {
        self.open_pull.as_ref().is_some_and(|open_pull| open_pull.refreshed.contains(&station))
    }

    /// Whether a pull for a new pass of `station` is under way, or will follow the one that is.
    pub fn will_refresh(&self, now: Instant, station: Address) -> bool {
        let is_wanted = self.list.stations.get(&station).and_then(|it| it.refresh).is_some_and(|since| since <= now);
        self.is_refreshing(station) || is_wanted && self.open_pull.is_some()
    }

    pub fn advance(&mut self, cx: &mut Context, port: &CachedPort) {
        if cx.now >= self.next_sweep {
            self.sweep(cx, port);
            if self.reach.reports == Reports::Pushed && self.list.has_measurements() {
                self.review_pace(port);
            }
        }
        cx.wake_at(self.next_sweep);
        if self.open_pull.is_none() && self.list.counts.watched > 0 {
            self.pull_if_due(cx, port);
        }
    }

    fn sweep(&mut self, cx: &mut Context, port: &CachedPort) {
        self.list.sweep(cx.now, port.rare());
        self.next_sweep = cx.now + LONGEST_SWEEP.min(port.config.age / 8);
        self.update_rate();
        self.steady = self.steady.map(|(last, due)| (last, due.min(self.steady_after(last, port))));
        // The site stops by itself when its lease ends.
        if self.list.counts.watched == 0 && matches!(self.session, Session::Open { .. }) {
            self.close(cx, cx.now);
        }
    }

    /// Sets the budget to the share of the plain rate that the cache has lately answered, but to no less than a
    /// quarter. A read that goes through costs what it always did, and the pulls and pushes come on top.
    fn update_rate(&mut self) {
        let Reach { reports, medium, round_trip } = self.reach;
        let slower = if (reports, medium) == (Reports::Pushed, Medium::Shared) { SLOWER_ON_RADIO } else { 1.0 };
        let (plain, answered) = self.list.plain_rate(round_trip, slower);
        self.plain_rate = plain;
        self.budget.rate = BytesPerMinute((f64::from(plain.0) * answered.max(0.25)) as u32);
    }

    /// Pulls if the site's pushes no longer fit the masters' habits.
    fn review_pace(&mut self, port: &CachedPort) {
        let is_pushing = self.open_pull.is_none() && self.steady.is_none();
        if is_pushing && (self.is_pulled_steadily(port) || self.pace(port).is_urgent) {
            self.hear_notice(News::Change);
        }
    }

    fn pull_if_due(&mut self, cx: &mut Context, port: &CachedPort) {
        // New reads come in groups, and one pull is enough for each group.
        let round_trips = if self.reach.medium == Medium::Shared { BATCH_ROUND_TRIPS } else { 0 };
        let edits_due = || cx.now + round_trips * self.reach.round_trip;
        self.edits_due = self.list.has_edits().then(|| self.edits_due.unwrap_or_else(edits_due));
        let has_edits = self.edits_due.is_some_and(|due| cx.wait_until(due));
        let (asked, (earliest, latest)) = match self.session {
            Session::Closed { retry } if has_edits && cx.wait_until(retry) => return self.pull(cx, port, None),
            Session::Closed { .. } => return,
            Session::Open { asked, renew, .. } => (asked, renew),
        };
        // A renewal gains nothing until a master has read again, and should cost no more than the reads would.
        let affordable = asked + self.budget.time_for(EXCHANGE as f64);
        let renew = (self.last_read > asked).then(|| affordable.min(latest).max(earliest));
        let event = self.news.map(|_| cx.now).or(self.list.next_refresh());
        let event = event.map(|at| at.max(self.budget.allows_from(Change::Event)));
        if has_edits || self.news == Some(News::Silence) {
            self.pull(cx, port, None);
        } else if event.is_some_and(|at| cx.wait_until(at)) {
            self.pull(cx, port, Some(Change::Event));
        } else if [renew, self.steady.map(|(_, due)| due)].into_iter().flatten().any(|at| cx.wait_until(at)) {
            self.pull(cx, port, Some(Change::Measurement));
        }
    }

    fn pull(&mut self, cx: &mut Context, port: &CachedPort, charge: Option<Change>) {
        let now = cx.now;
        self.sweep(cx, port);
        if now >= self.next_reorder && self.list.stations.values().any(|station| station.is_misordered) {
            self.list.reorder();
            self.next_reorder = now + REORDER_EVERY;
        }
        let mut edits = self.list.take_edits();
        if let Session::Closed { .. } = self.session {
            edits.insert(0, Edit::Open { interval: Millis::at_least(port.config.interval) });
        }
        if self.reach.reports == Reports::Pushed {
            edits.extend(self.pace(port).tell(&mut self.list, &mut self.allowed, now));
        }
        let stations = self.list.stations.iter_mut();
        let due = stations.filter_map(|(&address, station)| Some((address, station.refresh.take_if(|it| *it <= now)?)));
        let mut refreshed = Vec::new();
        for (address, since) in due.take(EDITS_PER_PULL) {
            edits.push(Edit::Refresh { station: address.0, age: Millis::at_most(now - since) });
            refreshed.push(address);
        }
        let notices = self.notices(port);
        self.news = None;
        let (idle, call) = (self.list.idle(now), cx.new_call(EndpointId::Cache));
        let pull = PullId(call.serial);
        // Reads wait for a refresh, so on a radio it ranks as a poll.
        let class = if refreshed.is_empty() { Class::Query } else { Class::Poll };
        let message = Message::Pull(Pull { id: pull, idle: Millis::at_least(idle), notices, edits });
        let bytes = self.ask(cx, port, call, class, &message);
        self.open_pull =
            Some(OpenPull { pull, call, asked: now, idle, notices, charge, refreshed, bytes, report: Vec::new() });
    }

    /// Whether the site has measurements that must be pulled. On a radio that is cheaper than a push, for which the
    /// site would first have to get a turn. A pull is also cheaper where the master reads rarely.
    fn is_pulled_steadily(&self, port: &CachedPort) -> bool {
        let Reach { reports, medium, round_trip } = self.reach;
        let has_beat = |station| pace::beat_of(station, port.config.interval, round_trip).is_some();
        let has_rare_beat =
            || self.plain_rate.0 < 4 * renewal_rate(port).0 && self.list.stations.values().any(has_beat);
        self.list.has_measurements() && (reports == Reports::Pulled || medium == Medium::Shared || has_rare_beat())
    }

    /// A site that does not push would give notice of its measurements too, which only adds to their cost.
    fn notices(&self, port: &CachedPort) -> Notices {
        match self.reach.reports {
            _ if !self.is_pulled_steadily(port) => Notices::All,
            Reports::Pushed => Notices::OnlyEvents,
            Reports::Pulled => Notices::OnlySilence,
        }
    }

    /// When the next steady pull should follow one that left at `asked`: just before a regular master reads.
    fn steady_after(&self, asked: Instant, port: &CachedPort) -> Instant {
        let (interval, round_trip) = (port.config.interval, self.reach.round_trip);
        let due = self.budget.allows_from(Change::Measurement).max(asked + interval);
        let beats = self.list.stations.values().filter_map(|station| pace::beat_of(station, interval, round_trip));
        beats.min_by_key(|beat| beat.period).map_or(due, |beat| {
            let from = due - (due - asked).min(beat.period) / 4;
            from + beat.time_from(from)
        })
    }

    /// An eighth of the budget is kept for events and writes. The site may push with what the renewals leave of the
    /// rest, and with an eighth in any case.
    fn pace(&self, port: &CachedPort) -> Pace {
        let eighth = self.budget.rate.0 / 8;
        let rate = BytesPerMinute((7 * eighth).saturating_sub(renewal_rate(port).0).max(eighth));
        Pace::of(&self.list, (self.allowed, rate), port.config.interval, self.reach.round_trip)
    }

    /// Sends `message` to the site, and returns its cost in bytes.
    fn ask(&self, cx: &mut Context, port: &CachedPort, id: CallId, class: Class, message: &Message) -> usize {
        let payload = message.emit();
        let draft = Draft { class, ..Draft::post(Destination::CacheOf(self.peer), &payload) };
        cx.ask(draft.into_call(id, LaneOwner::Pulls(port.slot), port.bus, cx.now..cx.now + port.config.age));
        EXCHANGE + payload.len()
    }

    /// Has the site stop at once, and not when the lease ends: a read may have been found to do harm.
    pub fn cancel(mut self, cx: &mut Context, port: &CachedPort) {
        self.close(cx, cx.now);
        let edits = vec![Edit::Open { interval: Millis::at_least(port.config.interval) }];
        let call = cx.new_call(EndpointId::Cache);
        let pull = Pull { id: PullId(call.serial), idle: Millis::default(), notices: Notices::OnlySilence, edits };
        self.ask(cx, port, call, Class::Query, &Message::Pull(pull));
    }

    pub fn close(&mut self, cx: &mut Context, retry: Instant) {
        cx.steps.extend(self.open_pull.take().map(|open_pull| Step::Abandon(open_pull.call)));
        self.list.start_over();
        self.edits_due = Some(retry);
        (self.session, self.news, self.steady, self.allowed) = (Session::Closed { retry }, None, None, None);
    }
}

/// What the site says.
impl Subscription {
    pub fn hear_notice(&mut self, news: News) {
        self.news = self.news.max(Some(news));
    }

    /// Whether a push that builds on `pull` is for this subscription, and not out of date.
    pub fn knows(&self, pull: PullId) -> bool {
        matches!(self.session, Session::Open { pull: last, .. } if last == pull)
            || self.open_pull.as_ref().is_some_and(|open_pull| open_pull.pull == pull)
    }

    pub fn hear_push(&mut self, now: Instant, port: &CachedPort, push: Push) {
        match self.session {
            Session::Open { pull, asked, .. } if pull == push.after => {
                // The pull arrived after it was asked, so the push was made no earlier than this.
                let made = asked + push.elapsed.duration() - push.elapsed.duration() / DRIFT_DIVISOR;
                self.list.take_notes(now, made.min(now), push.notes);
                self.update_rate();
                self.review_pace(port);
            }
            // The push has overtaken the report that it builds on.
            _ => self.hear_notice(News::Change),
        }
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
                let cost = self.ask(cx, port, call, Class::Query, &Message::More);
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
        let (now, age, &OpenPull { pull, asked, .. }) = (cx.now, port.config.age, open_pull);
        if report.notes.contains(&Note::Full) {
            cx.events.push_back(Event::Port(port.name.clone(), PortEvent::CacheFull));
        }
        self.list.take_report(now, asked, report);
        // The pull may have waited for a radio. Counting from when it left spreads out the sites' next pulls.
        let left_at = now.checked_sub(self.reach.round_trip).map_or(asked, |left_at| left_at.max(asked));
        if let Some(change) = open_pull.charge {
            self.budget.spend(left_at, change, open_pull.bytes + open_pull.report.len());
        }
        // A site that has been told to hold back its changes is pulled once more, and told otherwise.
        let is_steady = self.is_pulled_steadily(port) || open_pull.notices != Notices::All;
        self.steady = is_steady.then(|| (left_at, self.steady_after(left_at, port)));
        // In time for whichever ends first: the lease, or the life of the oldest answer.
        let oldest = self.list.oldest_pass().map(|began| asked.saturating_duration_since(began));
        let left = age.saturating_sub(open_pull.idle.max(oldest.unwrap_or_default()));
        let margin = (left / 3).max(RENEWAL_MARGIN.min(left / 2));
        let renew = |margin| asked + (left - margin).max(age / 8);
        self.session = Session::Open { pull, asked, renew: (renew(margin), renew(margin / 2)) };
    }
}

fn renewal_rate(port: &CachedPort) -> BytesPerMinute {
    BytesPerMinute((EXCHANGE as f64 * 60.0 / (port.config.age * 2 / 3).as_secs_f64()) as u32)
}
