//! A site's side of the talk with one cache: it asks its devices while the lease lasts, and tells the centre.
//!
//! The answer to a pull is a report, which both ends then know. Between pulls the site pushes what differs from that
//! report. So each push for a station replaces the one before it, and a lost measurement need not be sent again.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::station::{AtCentre, WatchedStation};
use crate::engine::cache::beat::Beat;
use crate::engine::cache::budget::{Budget, Change, EXCHANGE, PACKET};
use crate::engine::call::{Call, CallId, Destination, Draft, EndpointId, Master, Step};
use crate::engine::context::Context;
use crate::engine::lanes::LaneOwner;
use crate::engine::net::reach::{Medium, Reach, Reports};
use crate::protocol::{Addressee, Content, Effect, Polled};
use crate::wire::cache::{
    Edit, Handle, LONGEST_HOLD, Message, Millis, News, Note, Notices, Part, PassNumber, Pull, PullId, Push, Report,
};
use crate::wire::link::{Class, Failure, Lane, MAX_PAYLOAD, Outcome};
use crate::wire::{Address, BusId, NodeId};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// A centre pulls by itself after its own write, so that station is not pushed for this long.
const OWN_PULL: Duration = Duration::from_secs(2);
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
    /// When the site stops reading, unless another pull comes first.
    lease: Instant,
    stations: BTreeMap<Address, WatchedStation>,
    passes: PassNumber,
    /// Whether the last pass was one that the centre waited for. Those take turns with those that are merely due.
    was_needed: bool,
    rest_until: Instant,
    asking: Option<(CallId, Address, Handle)>,
    /// The last pull, and when it arrived.
    last_pull: (PullId, Instant),
    /// That pull, while it waits for the passes that it has asked for.
    held: Option<CallId>,
    /// The rest of the last report, and the length of its parts.
    unsent: (VecDeque<u8>, usize),
    budget: Budget,
    /// The pushes that are under way, at most one for each station.
    pushes: BTreeMap<Address, CallId>,
    notices: Notices,
    /// The notice that has been given since the last pull.
    notice: Option<(News, CallId)>,
    /// A read has found no room.
    is_full: bool,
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
            was_needed: false,
            rest_until: now,
            asking: None,
            last_pull: (PullId::default(), now),
            held: None,
            unsent: Default::default(),
            budget: Budget::new(now),
            pushes: BTreeMap::new(),
            notices: Notices::All,
            notice: None,
            is_full: false,
        })
    }

    pub fn len(&self) -> usize {
        self.stations.values().map(WatchedStation::len).sum()
    }

    /// Applies the edits of `pull`, and holds its call for the report. `room` is how many more reads may be watched.
    pub fn take_pull(&mut self, cx: &mut Context, call: &Call, pull: Pull, mut room: usize) {
        let now = cx.now;
        self.release(cx);
        self.lease = call.expires.checked_sub(pull.idle.duration()).unwrap_or(now);
        (self.last_pull, self.notices, self.held) = ((pull.id, now), pull.notices, Some(call.id));
        for edit in pull.edits {
            match edit {
                Edit::Open { .. } | Edit::Seen { .. } => {}
                Edit::Watch { .. } if room == 0 => self.is_full = true,
                Edit::Watch { station, handle, read } => {
                    room -= 1;
                    self.watch(now, Address(station), handle, &read);
                }
                Edit::Forget { station, handle } => self.edit(station, |station| station.forget(handle)),
                Edit::Refresh { station, age } => {
                    self.edit(station, |station| station.need(now.checked_sub(age.duration()).unwrap_or(now)));
                }
                Edit::Allow(rate) => self.budget.rate = rate,
                Edit::Beat { station, period, next } => {
                    let beat = Beat { at: now + next.duration(), period: period.duration() };
                    self.edit(station, |station| station.set_beat(beat));
                    self.budget.excuse_last_message();
                }
            }
        }
        self.stations.retain(|_, station| station.len() > 0);
    }

    fn edit(&mut self, station: u16, edit: impl FnOnce(&mut WatchedStation)) {
        self.stations.entry(Address(station)).and_modify(edit);
    }

    /// Whatever a centre asks for, only plain values are ever read.
    fn watch(&mut self, now: Instant, address: Address, handle: Handle, read: &[u8]) {
        if let Some(request) = self.bus.family().rules().request(Addressee::Station(address), read)
            && request.effect == Effect::Read
            && let Content::Values(span) = self.rules.content(&request)
        {
            let station = self.stations.entry(address).or_insert_with(|| WatchedStation::new(now, self.interval));
            station.watch(now, handle, request, span);
        }
    }

    /// The centre has sent a write for this station, or for all.
    pub fn expect_pull(&mut self, now: Instant, written: Option<Address>) {
        self.addressed(written).for_each(|station| _ = station.quiet_until.get_or_insert(now + OWN_PULL));
    }

    fn addressed(&mut self, address: Option<Address>) -> impl Iterator<Item = &mut WatchedStation> {
        self.stations.range_mut(address.map_or(Address(0)..=Address(u16::MAX), |it| it..=it)).map(|(_, it)| it)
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
    fn release(&mut self, cx: &mut Context) {
        if let Some(call) = self.held.take() {
            cx.finish(call, EndpointId::Cache, Outcome::Answered(Part::NotOpen.emit()));
        }
        cx.steps.extend(self.notice.take().map(|(_, call)| Step::Abandon(call)));
        cx.steps.extend(std::mem::take(&mut self.pushes).into_values().map(Step::Abandon));
    }

    pub fn stop(&mut self, cx: &mut Context) {
        self.release(cx);
        cx.steps.extend(self.asking.take().map(|(call, ..)| Step::Abandon(call)));
    }

    /// Stops, and has the centre pull. The centre then finds nothing open, and drops all its values.
    pub fn revoke(&mut self, cx: &mut Context) {
        self.stop(cx);
        // A notice lives until the lease ends, so this gives it the time to get through.
        self.lease = self.lease.max(cx.now) + GRACE;
        self.give_notice(cx, News::Silence, Change::Event);
    }
}

/// What the devices do.
impl Watch {
    /// A write has the station read again, unless the centre is about to ask for that.
    pub fn note_write(&mut self, now: Instant, to: Addressee) {
        for station in self.addressed(to.station()).filter(|station| station.quiet_until <= Some(now)) {
            station.due = station.due.min(now);
        }
    }

    /// Somebody else has asked `address` in vain.
    pub fn overhear_silence(&mut self, cx: &mut Context, address: Address) {
        let Some(station) = self.stations.get_mut(&address) else { return };
        station.overhear_silence(cx.now);
        let needless = self.asking.take_if(|(_, asked, _)| *asked == address && !station.is_in_pass());
        cx.steps.extend(needless.map(|(call, ..)| Step::Abandon(call)));
    }

    pub fn overhear_answer(&mut self, address: Address, request: &[u8], reply: &[u8]) {
        self.edit(address.0, |station| station.overhear_answer(request, reply));
    }

    pub fn awaits(&self, call: CallId) -> bool {
        self.asking.is_some_and(|(asking, ..)| asking == call) || self.pushes.values().any(|push| *push == call)
    }

    pub fn conclude(&mut self, now: Instant, call: CallId, outcome: &Outcome) {
        let pushed = self.pushes.iter().find(|(_, push)| **push == call).map(|(address, _)| *address);
        self.pushes.retain(|_, push| *push != call);
        if let Some(address) = pushed.filter(|_| *outcome != Outcome::Delivered) {
            self.edit(address.0, |station| station.at_centre = station.at_centre.max(AtCentre::Unsettled));
        }
        let Some((_, address, handle)) = self.asking.take_if(|(asking, ..)| *asking == call) else { return };
        let Some(station) = self.stations.get_mut(&address) else { return };
        match outcome {
            Outcome::Answered(reply) if !self.bus.family().rules().is_unreached(reply) => {
                station.take_answer(now, handle, reply, |read| self.rules.holds_values(read, reply));
            }
            Outcome::Failed(Failure::Expired | Failure::Busy) => station.give_up_pass(now),
            Outcome::Answered(_) | Outcome::Delivered | Outcome::Failed(_) => {
                station.take_silence(now);
                if station.is_silent() {
                    self.rest_until = now + REST;
                }
            }
        }
    }

    /// Does what is due, and returns whether the watch is still of use.
    pub fn advance(&mut self, cx: &mut Context, reach: Reach) -> bool {
        let is_leased = !cx.wait_until(self.lease);
        while is_leased
            && self.asking.is_none()
            && let Some(address) = self.next_station(cx)
        {
            self.ask(cx, address);
        }
        let waits = is_leased && self.stations.values().any(|station| station.needed_since.is_some());
        if let Some(call) = self.held.take_if(|_| !waits || cx.wait_until(self.last_pull.1 + LONGEST_HOLD)) {
            self.make_report(reach.reports);
            cx.finish(call, EndpointId::Cache, Outcome::Answered(self.next_part()));
        }
        if is_leased && self.held.is_none() {
            self.tell_centre(cx, reach);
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
        let due = find(&|station| station.needed_since.is_none()).filter(|(due, ..)| cx.wait_until(*due));
        let needed = find(&|station| station.needed_since.is_some()).filter(|_| due.is_none() || !self.was_needed);
        self.was_needed = needed.is_some();
        needed.or(due).map(|(.., address)| address)
    }

    /// Makes the station's next read, or finishes its pass.
    fn ask(&mut self, cx: &mut Context, address: Address) {
        let Some(station) = self.stations.get_mut(&address) else { return };
        let number = PassNumber(self.passes.0 + 1);
        let Some((handle, read)) = station.next_read(cx.now, number) else { return self.passes = number };
        let id = cx.new_call(EndpointId::Cache);
        let draft = Draft { master: Master::Nobody, ..Draft::of(read, Class::Probe) };
        cx.ask(draft.into_call(id, LaneOwner::WatchedReads, self.bus, cx.now..self.lease));
        self.asking = Some((id, address, handle));
    }
}

/// What the centre is told.
impl Watch {
    fn make_report(&mut self, reports: Reports) {
        let (_, arrived) = self.last_pull;
        let mut ages: Vec<_> = self.stations.values().filter_map(|station| station.plain_age(arrived)).collect();
        ages.sort_unstable();
        // A station that lags far behind is named, so that it does not age the others.
        let usual = ages.get(ages.len() / 2).map_or(Duration::ZERO, |median| 2 * median.duration() + self.interval);
        let age = ages.iter().copied().rfind(|age| age.duration() <= usual).unwrap_or_default();
        let mut notes = Vec::from_iter(std::mem::take(&mut self.is_full).then_some(Note::Full));
        for (address, station) in &mut self.stations {
            // A station that has just been read is named too, since the centre may be waiting for that.
            if station.plain_age(arrived).is_none_or(|own| own > age || own < age && station.is_asked_for) {
                notes.extend(station.notes(address.0, arrived, reports));
            }
            station.note_reported();
        }
        let len = |note: &Note| if let Note::Value(value) = note { value.reply_len() } else { 0 };
        let longest = notes.iter().map(len).max().unwrap_or(0) + NOTES_OF_A_VALUE;
        self.unsent = (Report { age, notes }.emit().into(), longest.clamp(PART_LEN, MAX_PAYLOAD - 1));
    }

    fn tell_centre(&mut self, cx: &mut Context, reach: Reach) {
        if self.stations.values().any(|station| station.at_centre == AtCentre::Void) {
            return self.give_notice(cx, News::Silence, Change::Event);
        }
        while self.notice.is_none()
            && let Some((change, address)) = self.next_untold(cx)
        {
            match reach.reports {
                Reports::Pushed if self.unsent.0.is_empty() => self.push(cx, reach.medium, change, address),
                Reports::Pushed | Reports::Pulled => self.give_notice(cx, News::Change, change),
            }
        }
    }

    /// Events come first, and then the measurement that has waited longest.
    fn next_untold(&self, cx: &mut Context) -> Option<(Change, Address)> {
        let untold = self.stations.iter().filter_map(|(&address, station)| {
            let (change, since) = station.untold?;
            let is_free = match change {
                Change::Event => self.notices != Notices::OnlySilence,
                Change::Measurement => self.notices == Notices::All && !self.pushes.contains_key(&address),
            };
            // The stations of one scan have the same beat, so their pushes may be paid for until the next.
            let credit = station.period().filter(|_| change == Change::Measurement).unwrap_or_default();
            let from = self.budget.allows_from(change).checked_sub(credit).unwrap_or(since);
            let from = from.max(station.quiet_until.unwrap_or(since));
            (is_free && cx.wait_until(from)).then_some((change, since, address))
        });
        untold.min_by_key(|&(change, since, _)| (std::cmp::Reverse(change), since)).map(|(change, _, at)| (change, at))
    }

    /// Pushes the last pass of one station, or gives notice if that is too long for one message.
    fn push(&mut self, cx: &mut Context, medium: Medium, change: Change, address: Address) {
        let Some(station) = self.stations.get_mut(&address) else { return };
        let (now, (after, arrived)) = (cx.now, self.last_pull);
        let notes = station.notes(address.0, now, Reports::Pushed);
        let payload = Message::Push(Push { after, elapsed: Millis::at_most(now - arrived), notes }).emit();
        if payload.len() > if medium == Medium::Shared { PART_LEN } else { MAX_PAYLOAD } {
            self.budget.spend_on_credit(now, change, payload.len() + 2 * EXCHANGE);
            return self.give_notice(cx, News::Change, change);
        }
        // A measurement needs no acknowledgement, since the next one follows. A radio needs one to find collisions.
        let is_one_way = (change, station.at_centre, medium) == (Change::Measurement, AtCentre::Older, Medium::Own);
        station.note_told();
        if is_one_way {
            station.at_centre = AtCentre::Unsettled;
        }
        let (class, overhead) = if is_one_way { (Class::Probe, PACKET) } else { (class_of(change), EXCHANGE) };
        self.budget.spend_on_credit(now, change, payload.len() + overhead);
        let call = self.send(cx, class, &payload);
        cx.steps.extend(self.pushes.insert(address, call).map(Step::Abandon));
    }

    fn give_notice(&mut self, cx: &mut Context, news: News, change: Change) {
        if self.notice.is_none_or(|(given, _)| given < news) {
            self.notice = Some((news, self.send(cx, class_of(change), &Message::Notice(self.centre.1, news).emit())));
        }
    }

    fn send(&self, cx: &mut Context, class: Class, payload: &[u8]) -> CallId {
        let id = cx.new_call(EndpointId::Cache);
        let draft = Draft { class, ..Draft::post(Destination::CacheOf(self.centre.0), payload) };
        cx.ask(draft.into_call(id, LaneOwner::Notices, self.bus, cx.now..self.lease));
        id
    }
}

/// On a radio, a post ranks as a poll and a query as background traffic.
fn class_of(change: Change) -> Class {
    if change == Change::Event { Class::Post } else { Class::Query }
}
