//! What nodes put on a bus: each request must use up one that a master made, in time and in order.

use std::ops::Range;
use std::time::Instant;

use farbus::config::{Access, UnsafeRepeats};
use farbus::wire::{BusId, Family};
use foldhash::HashMap;

use super::answers::Hearing;
use super::history::{Given, History, Series, Told};
use super::meaning::*;
use super::stored_writes::Turn;
use super::{Attachment, Excuse, Promise, Promises, Rules, kept_back};
use crate::sim::Request;
use crate::sim::stall::CATCHING_UP;
use crate::sim::wire::GARBLED;

/// What a node has asked of the devices on one wire or at one address.
#[derive(Default)]
pub struct DeviceSide {
    pub run: Option<Run>,
    pub last_answer_end: Option<Instant>,
    /// In the order in which they ran.
    pub writes: Vec<Written>,
    /// By master, the number of the latest request of each kind that has run here.
    latest: HashMap<Attachment, HashMap<Kind, u64>>,
}

/// What decides which requests of a master must keep their order.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Kind {
    station: Option<u8>,
    node: Option<u16>,
    is_write: bool,
}

impl Kind {
    fn of(series: &Series, request: &Request) -> Self {
        Self { station: station(request), node: series.only_node(), is_write: is_polled_write(request) }
    }

    /// Across the two centres of a pair, only writes are put in order.
    fn is_ordered_with(self, other: Self) -> bool {
        self.node.is_some() && self.node == other.node || self.is_write && other.is_write
    }
}

/// The last request from the node.
pub struct Run {
    node: u16,
    pub request: Request,
    pub start: Instant,
    pub end: Instant,
    pub hearing: Hearing,
    repeats_left: u8,
}

impl Run {
    pub(super) fn new(node: u16, request: Request, time: Range<Instant>, repeats_left: u8) -> Self {
        Self { node, request, start: time.start, end: time.end, hearing: Hearing::Silence, repeats_left }
    }
}

pub struct Written {
    pub at: Instant,
    /// That of its master, which differs from the device's for a converted write.
    pub bus: BusId,
    pub station: Option<u8>,
    /// The node of its master, unless that has changed centres.
    pub origin: Option<u16>,
}

/// A request that a node puts on a bus.
struct Command<'a> {
    start: Instant,
    place: Attachment,
    rules: &'a Rules,
    request: &'a Request,
}

/// Why a series does not account for a command. The checker reports the last of these that any series gives.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Objection {
    Stale,
    ReadOnly,
    ReportedAsNotRun,
    HasRun,
    Overtaken,
}

/// What a command needs in order to pass for a series. Most need nothing.
type Needed = [Option<Excuse>; 3];

impl Promises {
    pub fn commanded(&mut self, time: Range<Instant>, place: Attachment, rules: &Rules, request: &Request) {
        if self.commanded_by_conversion(time.clone(), place, rules, request) {
            return;
        }
        let command = Command { start: time.start, place, rules, request };
        let (request, repeats_left) =
            if self.deliver_stored_write(&command) || self.cache.commanded(time.start, place, rules, request) {
                (request.clone(), 0)
            } else if self.histories.contains_key(&(rules.bus, request.clone())) {
                (request.clone(), self.use_up(&command))
            } else if let Some(asked) = self.kept_back_for(&command) {
                (asked, 0)
            } else if matches!(request, Request::Sbus(command) if command.body().starts_with(&[GARBLED, GARBLED])) {
                self.excuses.grant(Excuse::PassedCrc);
                return self.passed_by_crc.push((time.start, rules.bus));
            } else {
                return self.waivers.broken(Promise::NothingInvented, format!("no master has sent {request:02X?}"));
            };
        self.devices.entry(place).or_default().run = Some(Run::new(rules.node, request, time, repeats_left));
    }

    /// Finds the series that `command` belongs to. Returns how often it may still be repeated.
    fn use_up(&mut self, command: &Command) -> u8 {
        let Command { start, place, rules, request } = *command;
        let key = (rules.bus, request.clone());
        let history = &self.histories[&key];
        let run = self.devices.get(&place).and_then(|side| side.run.as_ref());
        if let Some(run) = run.filter(|run| run.request == *request && run.repeats_left > 0)
            && run.hearing < if is_read(request) { Hearing::Certain } else { Hearing::Damaged }
            && let Some(age) = history.series.iter().filter_map(|series| self.age(series, command).ok()).min()
        {
            let was_answered = run.hearing == Hearing::Doubtful && !is_read(request);
            self.excuses.grant_all([age, was_answered.then_some(Excuse::ReplyUnheard)]);
            return run.repeats_left - 1;
        }
        // The same bytes from several masters cannot be told apart, so they show nothing of a client's order. If they
        // have come through both centres of a pair, they show nothing of any master's.
        let alive = || history.series.iter().filter(|series| self.age(series, command).is_ok());
        let first = alive().next().map(|series| series.master);
        let is_shared = alive().any(|series| Some(series.master) != first);
        let mut nodes: Vec<_> = alive().map(|series| series.node).collect();
        nodes.sort_unstable();
        nodes.dedup();
        let is_at_both = nodes.iter().any(|one| nodes.iter().any(|other| self.pairs.are_partners(*one, *other)));
        let is_ordered = |series: &Series| !is_at_both && (!is_shared || matches!(series.master, Attachment::Wire(_)));
        let judged = history.series.iter().map(|series| {
            let needed = self.judge(history, series, command)?;
            let is_overtaken = is_ordered(series) && self.is_overtaken(history, series, command);
            if is_overtaken { Err(Objection::Overtaken) } else { Ok((needed, series.expires, series.number)) }
        });
        let judged: Vec<_> = history.series.iter().map(|series| (series.number, series.master)).zip(judged).collect();
        let fitting = || judged.iter().filter_map(|&((_, master), judged)| Some((judged.ok()?, master)));
        let Some(((needed, _, number), master)) = fitting().min_by_key(|(fit, _)| *fit) else {
            let history = self.histories.get_mut(&key).unwrap();
            let mut have_run = judged.iter().filter(|(_, judged)| *judged == Err(Objection::HasRun));
            if have_run.any(|((number, _), _)| history.give_run_to_rival(*number)) {
                return self.use_up(command);
            }
            let (promise, what) = match judged.iter().filter_map(|(_, it)| it.err()).max().unwrap_or(Objection::Stale) {
                Objection::Stale => (Promise::NeverTwiceOrStale, "is stale"),
                Objection::ReadOnly => (Promise::ReadOnly, "reaches a bus"),
                Objection::ReportedAsNotRun => (Promise::NoWrongAnswer, "runs after it was reported as not run"),
                Objection::HasRun => (Promise::NeverTwiceOrStale, "runs twice"),
                Objection::Overtaken => (Promise::NeverTwiceOrStale, "runs after a newer request"),
            };
            self.waivers.broken(promise, format!("{request:02X?} {what}"));
            return 0;
        };
        self.excuses.grant_all(needed);
        let (history, side) = (self.histories.get_mut(&key).unwrap(), self.devices.entry(place).or_default());
        if let Some(answer) = broadcast_acknowledgement(request) {
            history.answers.push(Given { at: start, place, answer, owner: None });
        }
        let series = history.series_mut(number).unwrap();
        series.runs.push((place, start));
        let rivals =
            fitting().filter(|&((needed, ..), other)| is_read(request) && other != master && needed == [None; 3]);
        series.rivals = rivals.map(|((.., number), _)| number).collect();
        if is_ordered(series) {
            let latest = side.latest.entry(series.master).or_default().entry(Kind::of(series, request)).or_default();
            *latest = number.max(*latest);
        }
        if is_polled_write(request) {
            side.writes.push(Written {
                at: start,
                bus: rules.bus,
                station: station(request),
                origin: series.only_node(),
            });
        }
        let is_unsafe = matches!(request, Request::Modbus(_)) && !is_read(request);
        let may_repeat = expects_answer(request) && (!is_unsafe || rules.unsafe_repeats == UnsafeRepeats::On);
        if may_repeat { rules.timing.repeats } else { 0 }
    }

    fn judge(&self, history: &History, series: &Series, command: &Command) -> Result<Needed, Objection> {
        let age = self.age(series, command)?;
        if self.read_only_peers.access_at(command.rules.node, series) == Access::ReadOnly
            && is_certainly_a_write(command.rules.bus.family(), command.request)
        {
            return Err(Objection::ReadOnly);
        }
        if series.told == Told::NotRun && !is_read(command.request) {
            return Err(Objection::ReportedAsNotRun);
        }
        Ok([age, self.count(history, series, command)?, series.excuse])
    }

    /// Whether `series` is still alive, and if so by which excuse.
    fn age(&self, series: &Series, command: &Command) -> Result<Option<Excuse>, Objection> {
        let Command { start, place, rules, request } = *command;
        if start <= series.expires {
            return Ok(None);
        }
        // Such a frame's life begins when its sender learns, within one life, that the frame ahead has run.
        let life = rules.timing.suppress;
        if matches!(rules.bus.family(), Family::Dnp3 | Family::Raw)
            && let Some(ahead) = self.devices.get(&place).and_then(|side| side.run.as_ref())
            && start <= (ahead.end + 2 * life).min(series.expires + 9 * life)
        {
            return Ok(None);
        }
        let life_of_send = series.expires - series.heard.start;
        match start - self.incidents.stalls.unnoticed(series.node, series.heard.clone()) {
            start if start <= series.expires => Ok(Some(Excuse::UnnoticedStall)),
            start if series.moved.is_some_and(|moved| start <= moved + life_of_send) => {
                Ok(Some(Excuse::FirstSendAtPartner))
            }
            start if Some(start) <= series.excused_until => Ok(Some(Excuse::FirstSendMissed)),
            start
                if series.from.is_network_client() && is_read(request) && start <= series.heard.end + life_of_send =>
            {
                Ok(Some(Excuse::ReadResentByClient))
            }
            start => match series.renewals.last() {
                Some(&(sent, excuse)) if start <= sent + life_of_send => Ok(Some(excuse)),
                _ => Err(Objection::Stale),
            },
        }
    }

    /// Whether `series` may run once more at this place, and if so by which excuse.
    fn count(&self, history: &History, series: &Series, command: &Command) -> Result<Option<Excuse>, Objection> {
        let Command { place, rules, request, .. } = *command;
        let runs = series.runs.iter().filter(|(at, _)| *at == place);
        let (count, Some(&(_, ran))) = (runs.clone().count(), runs.clone().next_back()) else { return Ok(None) };
        let (near, far) = (self.incidents.node(series.node), self.incidents.node(rules.node));
        let began = Some(series.heard.start);
        if count >= series.sends.into() {
            Err(Objection::HasRun)
        } else if is_read(request) {
            let lapses = [(series.node, series.from), (rules.node, place)];
            let is_in_doubt = near.renewed.max(far.renewed) >= began
                || lapses.into_iter().any(|(node, place)| self.incidents.last_lapse(node, place) >= began)
                || self.incidents.stalls.has_any(series.node, series.began - CATCHING_UP..series.heard.end);
            // The answer may have been for another request with these bytes.
            let is_alone = !history.series.iter().flat_map(|other| &other.runs).any(|(_, at)| *at > ran);
            match is_alone && history.settled >= began {
                true if is_in_doubt => Ok(Some(Excuse::ReadAskedAgain)),
                true => Err(Objection::HasRun),
                false => Ok(None),
            }
        } else if let Some(&(_, excuse)) = series.renewals.get(count - 1) {
            Ok(Some(excuse))
        } else if (near.stopped >= began || series.moved.is_some()) && far.stopped >= Some(ran) {
            Ok(Some(Excuse::BothNodesRestarted))
        } else {
            Err(Objection::HasRun)
        }
    }

    /// A master that asks several things at once is owed their order only for each station.
    /// If it has two equal reads open, the bus does not show which of them has run first.
    fn is_overtaken(&self, history: &History, series: &Series, command: &Command) -> bool {
        let is_equal_read = |number| {
            let mut open = history.series.iter().filter(|it| self.age(it, command).is_ok());
            is_read(command.request)
                && !matches!(series.master, Attachment::Wire(_))
                && open.any(|it| (it.number..=it.last_number).contains(number))
        };
        let latest = self.devices.get(&command.place).and_then(|side| side.latest.get(&series.master));
        latest.into_iter().flatten().any(|(kind, number)| {
            *number > series.last_number
                && kind.is_ordered_with(Kind::of(series, command.request))
                && !is_equal_read(number)
                && (matches!(series.master, Attachment::Wire(_)) || overlap(kind.station, station(command.request)))
        })
    }

    /// The request that `read_only` has kept back, if the node has made `command` in its place.
    fn kept_back_for(&self, command: &Command) -> Option<Request> {
        let rules = command.rules;
        let is_bound = |node, access| access == Access::ReadOnly || self.read_only_peers.has(node);
        let causes = self.histories.iter().filter_map(|((bus, asked), history)| {
            let series = history.series.last().filter(|_| *bus == rules.bus)?;
            // A refusal goes to the master's own wire, and answers the first frame of a message of any length.
            let is_cause = (is_bound(series.node, series.access) || is_bound(rules.node, rules.access))
                && kept_back::is_made_for(bus.family(), asked, command.request)
                && (series.from == command.place || self.age(series, command).is_ok());
            is_cause.then_some((series.last_number, asked))
        });
        causes.max_by_key(|(number, _)| *number).map(|(_, asked)| asked.clone())
    }

    /// Returns whether `command` is a stored write, which is exempt from age and from the count of repeats.
    fn deliver_stored_write(&mut self, command: &Command) -> bool {
        let Command { place, rules, request, .. } = *command;
        let Request::Sbus(write) = request else { return false };
        let Some(turn) = self.stored_writes.run(rules.bus, write) else { return false };
        let history = self.histories.entry((rules.bus, request.clone())).or_default();
        let answered = history.answers.iter().rfind(|given| given.place == place).map(|given| given.at);
        // Only the run before this one counts, and an answer that has settled an earlier one says nothing of it.
        let was_heard = history.settled.take().is_some();
        // That run began no more than `timeout` before its answer.
        let is_forgotten = self.incidents.node(rules.node).stopped >= answered.map(|at| at - rules.timing.timeout);
        let broken = |how| self.waivers.broken(Promise::NeverTwiceOrStale, format!("the stored write {write} {how}"));
        let is_from_partner = |given: &Given| {
            let run = self.devices.get(&given.place).and_then(|side| side.run.as_ref());
            run.is_some_and(|run| self.pairs.are_partners(run.node, rules.node))
        };
        match turn {
            Turn::Due => {}
            Turn::Again if answered.is_none() && history.answers.iter().any(is_from_partner) => {
                self.excuses.grant(Excuse::StoredWriteMoved);
            }
            Turn::Again if !was_heard => self.excuses.grant(Excuse::ReplyUnheard),
            Turn::Again if is_forgotten => self.excuses.grant(Excuse::ReceiverRestarted),
            Turn::Again => broken("runs twice"),
            Turn::NotDue => broken("runs out of order"),
        }
        true
    }
}
