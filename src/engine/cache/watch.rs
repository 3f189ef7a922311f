//! A site's side of the talk with one cache: it asks its devices while the lease lasts, and reports when pulled.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::pass::WatchedStation;
use crate::engine::call::{Call, CallId, Destination, Draft, EndpointId, Master, Step};
use crate::engine::context::Context;
use crate::engine::lanes::LaneOwner;
use crate::protocol::{Addressee, Content, Effect, Polled};
use crate::wire::cache::{
    Edit, Handle, LONGEST_HOLD, Message, Millis, News, Note, Notices, Part, PassNumber, Preview, Pull, PullId, Report,
};
use crate::wire::link::{Class, Failure, Lane, MAX_PAYLOAD, Outcome};
use crate::wire::{Address, BusId, NodeId};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// A centre pulls by itself after its own write, so no notice goes for this long.
const OWN_PULL: Duration = Duration::from_secs(3);
/// A radio does not interrupt a packet for a poll, so a report travels in parts. Each holds a whole value.
const PART_LEN: usize = 192;
const NOTES_OF_A_VALUE: usize = 32;
/// After one silent device, the silent ones are left alone for this long, unless the centre asks for them.
const REST: Duration = Duration::from_secs(5);
/// How long a watch is kept after its lease, for a pull that is late.
const GRACE: Duration = Duration::from_secs(60);

pub struct Watch {
    pub bus: BusId,
    rules: &'static dyn Polled,
    centre: (NodeId, Lane),
    interval: Duration,
    lease: Instant,
    stations: BTreeMap<Address, WatchedStation>,
    passes: PassNumber,
    next_pass: Turn,
    rest_until: Instant,
    asking: Option<(CallId, Address, Handle)>,
    last_pull: PullId,
    held: Option<(CallId, Instant)>,
    /// The rest of the last report, and the length of its parts.
    unsent: (VecDeque<u8>, usize),
    notices: Notices,
    /// What there is to fetch, and what the centre has been told of that.
    news: Option<News>,
    notice: Option<(News, CallId)>,
    pull_expected_until: Option<Instant>,
    /// A read has found no room.
    is_full: bool,
}

/// Stations that the centre waits for take turns with those that are merely due.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Turn {
    Needed,
    Due,
}

/// What the centre says.
impl Watch {
    pub fn new(now: Instant, centre: (NodeId, Lane), bus: BusId, interval: Millis) -> Option<Self> {
        Some(Self {
            bus,
            rules: bus.family().polled()?,
            centre,
            interval: interval.duration().max(SHORTEST_INTERVAL),
            lease: now,
            stations: BTreeMap::new(),
            passes: PassNumber::default(),
            next_pass: Turn::Needed,
            rest_until: now,
            asking: None,
            last_pull: PullId::default(),
            held: None,
            unsent: Default::default(),
            notices: Notices::All,
            news: None,
            notice: None,
            pull_expected_until: None,
            is_full: false,
        })
    }

    pub fn len(&self) -> usize {
        self.stations.values().map(WatchedStation::len).sum()
    }

    /// There is `room` for so many more reads.
    pub fn take_pull(&mut self, cx: &mut Context, call: &Call, pull: Pull, mut room: usize) {
        let now = cx.now;
        self.release(cx);
        self.last_pull = pull.id;
        self.lease = call.expires.checked_sub(pull.idle.duration()).unwrap_or(now);
        (self.notices, self.held, self.pull_expected_until) = (pull.notices, Some((call.id, now)), None);
        for edit in pull.edits {
            match edit {
                Edit::Open { .. } => {}
                Edit::Watch { .. } if room == 0 => self.is_full = true,
                Edit::Watch { station, handle, read } => {
                    room -= 1;
                    self.watch(now, Address(station), handle, &read);
                }
                Edit::Forget { station, handle } => {
                    self.stations.entry(Address(station)).and_modify(|station| station.forget(handle));
                }
                Edit::Refresh { station, age } => {
                    let since = now.checked_sub(age.duration()).unwrap_or(now);
                    self.stations.entry(Address(station)).and_modify(|station| station.need(since));
                }
                Edit::Seen { station, number } => {
                    self.stations.entry(Address(station)).and_modify(|station| station.note_seen(number));
                }
            }
        }
        self.stations.retain(|_, station| station.len() > 0);
    }

    /// Whatever a centre asks for, only plain values are ever read.
    fn watch(&mut self, now: Instant, address: Address, handle: Handle, read: &[u8]) {
        if let Some(request) = self.bus.family().rules().request(Addressee::Station(address), read)
            && request.effect == Effect::Read
            && let Content::Values(_) = self.rules.content(&request)
        {
            self.stations.entry(address).or_insert_with(|| WatchedStation::new(now)).watch(now, handle, request);
        }
    }

    pub fn expect_pull(&mut self, now: Instant, written: Option<Address>) {
        if written.is_none_or(|address| self.stations.contains_key(&address)) {
            self.pull_expected_until.get_or_insert(now + OWN_PULL);
        }
    }

    pub fn next_part(&mut self) -> Vec<u8> {
        let (unsent, len) = &mut self.unsent;
        let bytes: Vec<_> = unsent.drain(..unsent.len().min(*len)).collect();
        if unsent.is_empty() {
            unsent.shrink_to_fit();
            return Part::Last(&bytes).emit();
        }
        Part::Continued(&bytes).emit()
    }

    /// Ends the calls that it has with its centre.
    pub fn release(&mut self, cx: &mut Context) {
        if let Some((call, _)) = self.held.take() {
            cx.finish(call, EndpointId::Cache, Outcome::Failed(Failure::Overtaken));
        }
        cx.steps.extend(self.notice.take().map(|(_, call)| Step::Abandon(call)));
    }

    pub fn stop(&mut self, cx: &mut Context) {
        self.release(cx);
        cx.steps.extend(self.asking.take().map(|(call, ..)| Step::Abandon(call)));
    }
}

/// What the devices do.
impl Watch {
    pub fn note_write(&mut self, cx: &mut Context, to: Addressee) {
        let is_written = |address| to.station().is_none_or(|station| station == address);
        for (_, station) in self.stations.iter_mut().filter(|(address, _)| is_written(**address)) {
            station.note_write(cx.now);
        }
        self.drop_needless_read(cx);
    }

    /// Somebody else has asked `address` in vain.
    pub fn overhear_silence(&mut self, cx: &mut Context, address: Address) {
        let Some(station) = self.stations.get_mut(&address) else { return };
        station.overhear_silence(cx.now, self.interval);
        self.news = self.news.max(station.news().filter(|news| *news == News::Silence));
        self.drop_needless_read(cx);
    }

    pub fn overhear_answer(&mut self, call: &Call, reply: &[u8]) {
        if let Some(station) = call.destination.device().and_then(|address| self.stations.get_mut(&address)) {
            station.overhear_answer(&call.payload, reply);
        }
    }

    fn drop_needless_read(&mut self, cx: &mut Context) {
        let is_in_pass = |address: &Address| self.stations.get(address).is_some_and(WatchedStation::is_in_pass);
        let needless = self.asking.take_if(|(_, address, _)| !is_in_pass(address));
        cx.steps.extend(needless.map(|(call, ..)| Step::Abandon(call)));
    }

    pub fn awaits(&self, call: CallId) -> bool {
        self.asking.is_some_and(|(asking, ..)| asking == call)
    }

    pub fn conclude(&mut self, now: Instant, outcome: &Outcome) {
        let Some((_, address, handle)) = self.asking.take() else { return };
        let Some(station) = self.stations.get_mut(&address) else { return };
        match outcome {
            Outcome::Answered(reply) if !self.bus.family().rules().is_unreached(reply) => {
                station.take_answer(now, handle, |read| self.rules.holds_values(read, reply).then(|| reply.clone()));
            }
            Outcome::Failed(Failure::Expired | Failure::Busy) => station.restart(now + self.interval),
            Outcome::Answered(_) | Outcome::Delivered | Outcome::Failed(_) => {
                station.take_silence();
                if station.is_silent() {
                    (station.due, self.rest_until) = (now + self.interval, now + REST);
                }
                self.news = self.news.max(station.news());
            }
        }
    }

    /// Returns whether it is still of use.
    pub fn advance(&mut self, cx: &mut Context) -> bool {
        let is_leased = !cx.wait_until(self.lease);
        while is_leased
            && self.asking.is_none()
            && let Some(address) = self.next_station(cx)
        {
            self.ask(cx, address);
        }
        let waits = is_leased && self.stations.values().any(|station| station.needed_since.is_some());
        if let Some((call, arrived)) =
            self.held.take_if(|(_, arrived)| !waits || cx.wait_until(*arrived + LONGEST_HOLD))
        {
            self.make_report(arrived);
            cx.finish(call, EndpointId::Cache, Outcome::Answered(self.next_part()));
        }
        let is_awaited =
            self.notices == Notices::All && self.pull_expected_until.is_none_or(|until| cx.wait_until(until));
        let is_wanted = |news: &News| *news == News::Silence || is_awaited;
        let is_told = self.news <= self.notice.map(|(news, _)| news);
        if let Some(news) = self.news.filter(is_wanted).filter(|_| is_leased && self.held.is_none() && !is_told) {
            self.give_notice(cx, news);
        }
        !cx.wait_until(self.lease + GRACE)
    }

    fn next_station(&mut self, cx: &mut Context) -> Option<Address> {
        let find = |wanted: &dyn Fn(&WatchedStation) -> bool| {
            let due = |it: &WatchedStation| if it.is_silent() { it.due.max(self.rest_until) } else { it.due };
            let stations = self.stations.iter().filter(|(_, station)| wanted(station));
            stations.map(|(address, station)| (due(station), station.due, *address)).min()
        };
        if let Some((.., address)) = find(&WatchedStation::is_in_pass) {
            return Some(address);
        }
        let needed = find(&|station| station.needed_since.is_some());
        let due = find(&|station| station.needed_since.is_none()).filter(|(due, ..)| cx.wait_until(*due));
        let (next, then) = match (needed, due, self.next_pass) {
            (Some(_), None, _) | (Some(_), _, Turn::Needed) => (needed, Turn::Due),
            _ => (due, Turn::Needed),
        };
        self.next_pass = then;
        next.map(|(.., address)| address)
    }

    /// Makes the station's next read, or finishes its pass.
    fn ask(&mut self, cx: &mut Context, address: Address) {
        let Some(station) = self.stations.get_mut(&address) else { return };
        let (number, was_needed) = (PassNumber(self.passes.0 + 1), station.needed_since.is_some());
        let Some((handle, read)) = station.next_read(cx.now, self.interval, number) else {
            self.passes = number;
            self.news = self.news.max(station.news()).max(was_needed.then_some(News::Change));
            return;
        };
        let id = cx.new_call(EndpointId::Cache);
        let draft = Draft { master: Master::Nobody, ..Draft::of(read, Class::Probe) };
        cx.ask(draft.into_call(id, LaneOwner::WatchedReads, self.bus, cx.now..self.lease));
        self.asking = Some((id, address, handle));
    }

    fn make_report(&mut self, arrived: Instant) {
        let mut ages: Vec<_> = self.stations.values().filter_map(|station| station.plain_age(arrived)).collect();
        ages.sort_unstable();
        // A station that lags far behind is named, so that it does not age the others.
        let usual = ages.get(ages.len() / 2).map_or(Duration::ZERO, |median| 2 * median.duration() + self.interval);
        let age = ages.iter().copied().rfind(|age| age.duration() <= usual).unwrap_or_default();
        let mut notes = Vec::from_iter(std::mem::take(&mut self.is_full).then_some(Note::Full));
        for (address, station) in &mut self.stations {
            // So is one that has just been read, since the centre may be waiting for that.
            if station.plain_age(arrived).is_none_or(|own| own > age || own < age && station.is_asked_for) {
                station.report(address.0, arrived, &mut notes);
            }
        }
        let len = |note: &Note| if let Note::Value(value) = note { value.reply_len() } else { 0 };
        let longest = notes.iter().map(len).max().unwrap_or(0) + NOTES_OF_A_VALUE;
        self.unsent = (Report { age, notes }.emit().into(), longest.clamp(PART_LEN, MAX_PAYLOAD - 1));
        self.news = None;
    }

    fn give_notice(&mut self, cx: &mut Context, news: News) {
        let (id, (peer, pulled_on)) = (cx.new_call(EndpointId::Cache), self.centre);
        let preview = self.preview().map(|preview| Message::Preview(pulled_on, preview).emit());
        let preview = preview.filter(|payload| news == News::Change && payload.len() <= PART_LEN);
        let payload = preview.unwrap_or_else(|| Message::Notice(pulled_on, news).emit());
        let draft = Draft::post(Destination::CacheOf(peer), &payload);
        cx.ask(draft.into_call(id, LaneOwner::Notices, self.bus, cx.now..self.lease));
        self.notice = Some((news, id));
    }

    fn preview(&self) -> Option<Preview> {
        let (address, (number, values)) = self.stations.iter().find_map(|(at, it)| Some((at, it.preview()?)))?;
        Some(Preview { after: self.last_pull, station: address.0, number, values })
    }
}
