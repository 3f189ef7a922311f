//! Promises 1 to 5, judged from what crosses the wires and reaches the disks.
//!
//! Nothing here looks at an engine, an event or a link packet. Every request that a node puts on a
//! bus must use up one that a master made, and every reply must be one that a device gave to the
//! request that is open. Where the config states a master's timing, the checker holds the node to
//! what that master sees: its resends are one request, and it is deaf after its timeout.

mod excuses;
mod kept_back;
mod meaning;
mod stalls;
mod stored_writes;

use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

pub use excuses::{Excuse, Excuses};
use farbus::config::{Access, CacheConfig, MasterTiming, Mode, PortConfig, Timing, UnsafeRepeats};
use farbus::engine::Ticket;
use farbus::engine::spool::Contents;
use farbus::wire::sbus::Reply;
use farbus::wire::spool::Record;
use farbus::wire::{BusId, Family};
use foldhash::HashMap;
pub use meaning::fits;
use meaning::{exception, expects_answer, is_read, is_refusal, other_write_that_fits, same};
use stalls::Stalls;
use stored_writes::{Lost, StoredWrites, Turn};

use super::cache_terms::CacheTerms;
use super::wire::GARBLED;
use super::{Answer, Meaning, Network, Request, ms, secs};

/// Longer than any request lives in these tests. What is older is forgotten.
const MEMORY: Duration = secs(120);
/// A reply that starts this close to the timeout may or may not be noticed in time.
const CLOSE_CALL: Duration = ms(3);

/// The promises that the checker judges, with their numbers in the architecture.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    NoWrongAnswer = 1,
    NeverTwiceOrStale = 2,
    NothingInvented = 3,
    AcknowledgedIsDelivered = 4,
    NoCorruption = 5,
}

/// The promises that a scenario cannot meet.
#[derive(Default)]
struct Waivers(Vec<Promise>);

impl Waivers {
    /// Fails the test, unless it has waived `promise`.
    fn broken(&self, promise: Promise, what: String) {
        assert!(self.0.contains(&promise), "promise {} broken: {what}", promise as u8);
    }
}

/// Where requests and replies meet a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Attachment {
    Wire(usize),
    /// An Ether-S-Bus client and one of its sequence numbers.
    Client(SocketAddr, u16),
    /// A Modbus TCP client and one of its transactions.
    Stream(SocketAddr, u16),
    /// A device on Ethernet.
    Server(SocketAddr),
    Operator(Ticket),
}

impl Attachment {
    /// The same for all of one master's requests.
    pub fn master(self) -> Self {
        match self {
            Self::Client(client, _) => Self::Client(client, 0),
            Self::Stream(client, _) => Self::Stream(client, 0),
            other => other,
        }
    }
}

/// What a port's config allows.
#[derive(Clone, Copy)]
pub struct Rules {
    pub node: u16,
    pub bus: BusId,
    pub cache: Option<&'static CacheConfig>,
    timing: Timing,
    master: Option<MasterTiming>,
    access: Access,
    mode: Mode,
    unsafe_repeats: UnsafeRepeats,
}

impl Rules {
    pub fn of(node: u16, port: &PortConfig) -> Self {
        Self {
            node,
            bus: port.bus,
            cache: port.cache.clone().map(|cache| &*Box::leak(Box::new(cache))),
            timing: port.timing,
            master: port.master,
            access: port.access,
            mode: port.mode,
            unsafe_repeats: port.unsafe_repeats,
        }
    }

    pub fn of_operator(bus: BusId) -> Self {
        Self {
            node: 0,
            bus,
            cache: None,
            timing: Timing::default(),
            master: None,
            access: Access::ReadWrite,
            mode: Mode::MasterSlave,
            unsafe_repeats: UnsafeRepeats::Off,
        }
    }
}

/// One time that a master sent a request.
struct Send {
    number: u64,
    from: Attachment,
    node: u16,
    /// From the end of the first send that it stands for until the node can have found the end of the last.
    heard: Range<Instant>,
    expires: Instant,
    /// Why the node may send bytes that no master has sent in one piece.
    excuse: Option<Excuse>,
    /// Until when it may live at a node that has missed a first send in a stall.
    excused_until: Option<Instant>,
    /// For a repeat of a request that was still open: when that one was first sent.
    repeats: Option<Instant>,
    /// Where it has been used up.
    ran_at: Vec<Attachment>,
}

/// All that is known of the requests with the same bytes.
#[derive(Default)]
struct History {
    sends: Vec<Send>,
    answers: Vec<(Instant, Answer)>,
    /// When a device last answered in time, so that the node must have heard it.
    settled: Option<Instant>,
}

/// The last request from a master.
struct Open {
    request: Request,
    since: Instant,
    /// The end of its latest send.
    last: Instant,
    sends: u8,
    replies: u32,
}

/// The last request from the node.
struct Run {
    request: Request,
    end: Instant,
    repeats_left: u8,
    hearing: Hearing,
}

/// Whether the node must have heard a device's answer.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Hearing {
    Doubtful,
    Certain,
}

/// A master has begun a series while its node was stalled.
#[derive(Clone, Copy)]
enum MissedSend {
    NoneHeardSince,
    /// The node may take the send that ended at this moment for a first one.
    NextHeard(Instant),
}

impl MissedSend {
    /// When the node may believe that `open` began, if it may have miscounted its sends.
    fn believed_start(self, open: &Open, master: MasterTiming) -> Option<Instant> {
        match self {
            Self::NextHeard(heard) if open.since < heard => Some(heard),
            // The miscount carries over to the next polls, if they are the same read.
            Self::NextHeard(heard) if is_read(&open.request) && open.since < heard + master.series() => Some(open.last),
            _ => None,
        }
    }
}

#[derive(Default)]
struct Conversation {
    missed_send: Option<MissedSend>,
    open: Option<Open>,
    run: Option<Run>,
    last_answer_end: Option<Instant>,
    last_noise: Option<Instant>,
    last_collision_end: Option<Instant>,
    /// The raw frames that the node may take for one, and the ends of the first and the last.
    joined: Option<(Vec<u8>, Range<Instant>)>,
    /// For each master, the number of its latest send that has run here.
    latest: HashMap<Attachment, u64>,
}

#[derive(Default)]
pub struct Promises {
    waivers: Waivers,
    pub cache: CacheTerms,
    histories: HashMap<(BusId, Request), History>,
    conversations: HashMap<Attachment, Conversation>,
    stored_writes: StoredWrites,
    /// When each node last lost its memory or a device, and when any did.
    disturbed: HashMap<u16, Instant>,
    last_disturbed: Option<Instant>,
    /// When any node last lost its memory.
    last_crash: Option<Instant>,
    stalls: Stalls,
    excuses: Excuses,
    sends: u64,
    /// Commands that a collision has garbled into an unknown one whose 16-bit CRC fits. No node can tell.
    passed_by_crc: Vec<(Instant, BusId)>,
    /// Break-mode replies of which the node's own repeat has hidden all but a last byte that reads as a NAK.
    /// Each with the request that it answered.
    cut_to_nak: Vec<(Instant, Request)>,
    next_sweep: Option<Instant>,
}

impl Promises {
    pub fn waive(&mut self, promise: Promise) {
        self.waivers.0.push(promise);
    }

    pub fn suspended(&mut self, now: Instant, node: u16) {
        self.stalls.begin(now, node);
    }

    pub fn resumed(&mut self, now: Instant, node: u16) {
        self.stalls.end(now, node);
    }

    pub fn disturbed(&mut self, now: Instant, node: u16) {
        self.disturbed.insert(node, now);
        self.last_disturbed = Some(now);
    }

    pub fn crashed(&mut self, now: Instant) {
        self.last_crash = Some(now);
    }

    /// Stray bytes can run into a frame that they do not collide with, and hide it from the node.
    pub fn noise(&mut self, now: Instant, place: Attachment, rules: &Rules) {
        self.last_disturbed = Some(now);
        let conversation = self.conversations.entry(place).or_default();
        conversation.last_noise = Some(now);
        let is_close = conversation.last_answer_end.is_some_and(|end| now < end + 2 * rules.timing.gap);
        if let Some(run) = conversation.run.as_mut().filter(|_| is_close) {
            run.hearing = Hearing::Doubtful;
            self.histories.entry((rules.bus, run.request.clone())).or_default().settled = None;
        }
    }

    /// A frame that met another has ended. The node cannot part its remains from a frame that follows at once.
    pub fn collided(&mut self, now: Instant, place: Attachment) {
        self.conversations.entry(place).or_default().last_collision_end = Some(now);
    }

    pub fn cut_to_nak(&mut self, now: Instant, place: Attachment) {
        let run = self.conversations.get(&place).and_then(|conversation| conversation.run.as_ref());
        self.cut_to_nak.extend(run.map(|run| (now, run.request.clone())));
    }

    /// A node starts a frame. It `interrupts` if it has heard the beginning of another that is still under way.
    pub fn node_spoke(
        &mut self,
        time: Range<Instant>,
        place: Attachment,
        rules: &Rules,
        meaning: Option<Meaning>,
        interrupts: bool,
    ) {
        let just_arrived = self.disturbed.get(&rules.node).is_some_and(|&at| time.start < at + rules.timing.gap);
        // A frame that begins within five times `gap` looks like more of the noise.
        let noise = self.conversations.get(&place).and_then(|conversation| conversation.last_noise);
        let is_noisy = noise.is_some_and(|noise| time.start < noise + 6 * rules.timing.gap);
        self.require(!interrupts || just_arrived || is_noisy, Promise::NoWrongAnswer, || {
            "the node talked over another frame".into()
        });
        match meaning {
            Some(Meaning::Request(request)) => self.commanded(time, place, rules, &request),
            Some(Meaning::Answer(answer)) => {
                if !self.master_listens(time.clone(), place, rules) {
                    let last = self.conversations[&place].open.as_ref().map_or(time.start, |open| open.last);
                    let delay = self.stalls.unnoticed(rules.node, last..last + rules.timing.gap);
                    let listens = self.master_listens(time.start - delay..time.end - delay, place, rules);
                    self.require(listens, Promise::NoWrongAnswer, || "the reply misses its master".into());
                    self.excuses.grant(Excuse::UnnoticedStall);
                }
                self.replied(time.end, place, rules, &answer);
            }
            None => self.require(false, Promise::NoCorruption, || "the node sent a damaged frame".into()),
        }
    }

    /// A master takes a reply that ends in time. It waits for the end of one that begins in time only
    /// after its last send, or if it is longer than the timeout.
    fn master_listens(&self, reply: Range<Instant>, place: Attachment, rules: &Rules) -> bool {
        let open = self.conversations.get(&place).and_then(|conversation| conversation.open.as_ref());
        let (Some(open), Some(master)) = (open.filter(|open| open.replies == 0), rules.master) else { return true };
        if miscounted_series(&self.disturbed, rules, open).is_some() {
            return true;
        }
        let may_overrun = open.sends >= master.sends
            || reply.end - reply.start > master.timeout * 7 / 8
            || self.last_disturbed >= Some(open.since);
        open.last + master.timeout >= if may_overrun { reply.start } else { reply.end }
    }

    /// Someone else has ended a frame, which has no meaning if it was damaged.
    pub fn other_spoke(
        &mut self,
        time: Range<Instant>,
        place: Attachment,
        rules: &Rules,
        meaning: Option<&Meaning>,
        cause: Option<&Request>,
    ) {
        match meaning {
            Some(Meaning::Request(request)) => {
                self.asked(time.end, place, rules, request.clone());
                if let (Family::Raw, Request::Post(frame)) = (rules.bus.family(), request) {
                    self.join_raw_frames(time, place, rules, frame);
                }
            }
            Some(Meaning::Answer(answer)) => self.answered(time, place, rules, cause, answer),
            // It may have been one of a master's sends.
            None => self.last_disturbed = Some(time.end),
        }
    }

    /// Only a pause parts raw frames, and a node does not see the pauses that fall into its stall.
    fn join_raw_frames(&mut self, time: Range<Instant>, from: Attachment, rules: &Rules, frame: &[u8]) {
        let joined = &mut self.conversations.entry(from).or_default().joined;
        let is_hidden = |pause: Range<Instant>| {
            let hidden = self.stalls.share_of(rules.node, pause.clone());
            !hidden.is_zero() && pause.end - pause.start < hidden + rules.timing.gap + CLOSE_CALL
        };
        let Some((bytes, ends)) = joined.as_mut().filter(|(_, ends)| is_hidden(ends.end..time.start)) else {
            *joined = Some((frame.to_vec(), time.end..time.end));
            return;
        };
        bytes.extend(frame);
        ends.end = time.end;
        self.histories.entry((rules.bus, Request::Post(bytes.clone()))).or_default().sends.push(Send {
            number: self.sends,
            from,
            node: rules.node,
            heard: ends.clone(),
            expires: ends.start + rules.timing.suppress + rules.timing.gap + CLOSE_CALL,
            excuse: Some(Excuse::RawFramesJoined),
            excused_until: None,
            repeats: None,
            ran_at: Vec::new(),
        });
    }

    pub fn asked(&mut self, now: Instant, from: Attachment, rules: &Rules, request: Request) {
        self.sweep(now);
        self.cache.asked(now, rules, &request, is_read(&request));
        let Conversation { open, missed_send, .. } = self.conversations.entry(from).or_default();
        let is_repeated = |open: &Open| {
            // An Ether-S-Bus client whose reply was lost asks again, and gets the stored one.
            let is_waiting = open.replies == 0 || matches!(from, Attachment::Client(..));
            open.request == request && is_waiting && expects_answer(&request)
        };
        let earlier = open.take().filter(is_repeated);
        let first = earlier.as_ref().map(|open| open.since);
        let is_resend = |open: &&Open| match rules.master {
            Some(master) => open.sends < master.sends && now < open.since + master.series(),
            None => now + rules.timing.gap < open.since + rules.timing.suppress,
        };
        let resent = earlier.as_ref().filter(is_resend);
        let (repeats, sends) = (resent.map(|open| open.since), resent.map_or(1, |open| open.sends.saturating_add(1)));
        let since = if rules.master.is_some() { repeats } else { first }.unwrap_or(now);
        *open = Some(Open { request: request.clone(), since, last: now, sends, replies: 0 });
        self.sends += 1;
        match (self.stalls.is_stalled(rules.node), *missed_send) {
            (true, _) if sends == 1 && matches!(from, Attachment::Wire(_)) => {
                *missed_send = Some(MissedSend::NoneHeardSince);
            }
            (false, Some(MissedSend::NoneHeardSince)) => *missed_send = Some(MissedSend::NextHeard(now)),
            _ => {}
        }
        let excused_until = rules.master.filter(|_| expects_answer(&request)).and_then(|master| {
            let start = (*missed_send)?.believed_start(open.as_ref()?, master)?;
            Some(start + master.series() + rules.timing.gap + CLOSE_CALL)
        });
        // After a disturbance, this may be the first send that the node has heard.
        let is_certain = self.last_disturbed.is_none_or(|at| at + 2 * rules.timing.gap < since)
            && open.as_ref().is_none_or(|open| miscounted_series(&self.disturbed, rules, open).is_none());
        let ends = match rules.master {
            Some(master) if expects_answer(&request) => (if is_certain { since } else { now }) + master.series(),
            _ => now + rules.timing.suppress,
        };
        // A frame of unknown length is not a request until `gap` has passed.
        let expires = ends + rules.timing.gap + CLOSE_CALL;
        let heard = since..now + rules.timing.gap;
        let is_one_write = rules.master.is_some() && !is_read(&request) && self.last_crash < repeats;
        let sends = &mut self.histories.entry((rules.bus, request)).or_default().sends;
        match sends.iter_mut().rfind(|send| send.from == from).filter(|_| is_one_write) {
            Some(send) => (send.expires, send.excused_until, send.heard.end) = (expires, excused_until, heard.end),
            None => sends.push(Send {
                number: self.sends,
                from,
                node: rules.node,
                heard,
                excuse: None,
                expires,
                excused_until,
                repeats,
                ran_at: Vec::new(),
            }),
        }
    }

    pub fn commanded(&mut self, time: Range<Instant>, place: Attachment, rules: &Rules, request: &Request) {
        if self.delivers_stored_write(place, rules, request, time.end) {
            return;
        }
        if self.cache.commanded(time.start, place, rules, request) {
            let run = Run { request: request.clone(), end: time.end, repeats_left: 0, hearing: Hearing::Doubtful };
            self.conversations.entry(place).or_default().run = Some(run);
            return;
        }
        let Some(history) = self.histories.get_mut(&(rules.bus, request.clone())) else {
            let causes = self
                .histories
                .iter()
                .filter(|((bus, asked), _)| *bus == rules.bus && kept_back::is_made_for(bus.family(), asked, request));
            if let Some(((_, asked), _)) = causes.max_by_key(|(_, history)| history.sends.last().map(|it| it.number)) {
                let run = Run { request: asked.clone(), end: time.end, repeats_left: 0, hearing: Hearing::Doubtful };
                self.conversations.entry(place).or_default().run = Some(run);
                return;
            }
            if matches!(request, Request::Sbus(command) if command.body().starts_with(&[GARBLED, GARBLED])) {
                self.excuses.grant(Excuse::PassedCrc);
                return self.passed_by_crc.push((time.start, rules.bus));
            }
            return self.waivers.broken(Promise::NothingInvented, format!("no master has sent {request:02X?}"));
        };
        let conversation = self.conversations.entry(place).or_default();
        // Such a frame's life begins when its sender learns, within one life, that the frame ahead has run.
        let life = rules.timing.suppress;
        let ahead = conversation.run.as_ref().filter(|_| matches!(rules.bus.family(), Family::Dnp3 | Family::Raw));
        let extended = ahead.map(|run| run.end + 2 * life);
        let is_in_time =
            |send: &Send| Some(time.start) <= extended.min(Some(send.expires + 9 * life)).max(Some(send.expires));
        let excuse_for_age = |send: &Send| match self.stalls.unnoticed(send.node, send.heard.clone()) {
            _ if is_in_time(send) => None,
            delay if time.start <= send.expires + delay => Some(Excuse::UnnoticedStall),
            delay => (Some(time.start - delay) <= send.excused_until).then_some(Excuse::FirstSendMissed),
        };
        let is_alive = |send: &Send| is_in_time(send) || excuse_for_age(send).is_some();
        if !history.sends.iter().any(is_alive) {
            return self.waivers.broken(Promise::NeverTwiceOrStale, format!("{request:02X?} is stale"));
        }
        let may_repeat = |run: &&mut Run| run.hearing == Hearing::Doubtful && run.repeats_left > 0;
        if let Some(run) = conversation.run.as_mut().filter(may_repeat).filter(|run| run.request == *request) {
            (run.end, run.repeats_left) = (time.end, run.repeats_left - 1);
            if !history.sends.iter().any(is_in_time) {
                history.sends.iter().find_map(excuse_for_age).into_iter().for_each(|it| self.excuses.grant(it));
            }
            return;
        }
        // A read may be asked again after any doubt, and a write only by a node that has forgotten it.
        let excuse = if is_read(request) { self.last_disturbed } else { self.last_crash };
        let is_spent =
            |send: &Send| send.repeats.is_some_and(|since| history.settled >= Some(since) && excuse < Some(since));
        let may_be_next_poll = |send: &Send| is_read(request) && self.stalls.has_any(send.node, send.heard.clone());
        let is_unused = |send: &&mut Send| {
            is_alive(send) && !send.ran_at.contains(&place) && (!is_spent(send) || may_be_next_poll(send))
        };
        let mut unused = history.sends.iter_mut().filter(is_unused).peekable();
        if unused.peek().is_none() {
            return self.waivers.broken(Promise::NeverTwiceOrStale, format!("{request:02X?} runs twice"));
        }
        let Some(send) = unused.find(|send| conversation.latest.get(&send.from) < Some(&send.number)) else {
            return self
                .waivers
                .broken(Promise::NeverTwiceOrStale, format!("{request:02X?} runs after a newer request"));
        };
        let excuses = [send.excuse, excuse_for_age(send), is_spent(send).then_some(Excuse::ReadAskedAgain)];
        excuses.into_iter().flatten().for_each(|excuse| self.excuses.grant(excuse));
        send.ran_at.push(place);
        if matches!(send.from, Attachment::Wire(_)) {
            conversation.latest.insert(send.from, send.number);
        }
        let is_unsafe = matches!(request, Request::Modbus(_)) && !is_read(request);
        let may_repeat = expects_answer(request) && (!is_unsafe || rules.unsafe_repeats == UnsafeRepeats::On);
        let repeats_left = if may_repeat { rules.timing.repeats } else { 0 };
        conversation.run =
            Some(Run { request: request.clone(), end: time.end, repeats_left, hearing: Hearing::Doubtful });
    }

    /// A device has answered `cause`, or else the node's last request.
    pub fn answered(
        &mut self,
        time: Range<Instant>,
        place: Attachment,
        rules: &Rules,
        cause: Option<&Request>,
        answer: &Answer,
    ) {
        let Conversation { run: Some(run), last_answer_end, last_noise, last_collision_end, .. } =
            self.conversations.entry(place).or_default()
        else {
            return;
        };
        // A late answer and a prompt one with no gap between them are one damaged frame in break mode.
        let is_glued =
            last_answer_end.replace(time.end).is_some_and(|end| end > run.end && time.start < end + rules.timing.gap)
                || last_noise.is_some_and(|noise| time.start < noise + 5 * rules.timing.gap)
                || last_collision_end.is_some_and(|end| time.start < end + rules.timing.gap);
        let request = cause.unwrap_or(&run.request);
        // A late answer that a later one has overtaken does not show the device's newest value.
        if *request == run.request && run.hearing == Hearing::Doubtful {
            self.cache.answered(time.end, rules, request, answer);
        }
        let is_in_time = (run.end..run.end + rules.timing.timeout.saturating_sub(CLOSE_CALL)).contains(&time.start);
        let other_write = other_write_that_fits(request, answer);
        let is_ambiguous = other_write.is_some_and(|write| self.histories.contains_key(&(rules.bus, write)));
        let settles = is_in_time && !is_glued && !is_ambiguous && *request == run.request && fits(request, answer);
        if let Some(history) = self.histories.get_mut(&(rules.bus, request.clone())) {
            history.answers.push((time.end, answer.clone()));
            history.settled = history.settled.max(settles.then_some(time.end)).filter(|_| !is_glued);
        }
        if let (Request::Sbus(command), Answer::Sbus(reply)) = (request, answer) {
            self.stored_writes.answer(rules.bus, command, reply);
        }
        if settles || is_glued {
            run.hearing = if settles { Hearing::Certain } else { Hearing::Doubtful };
        }
    }

    pub fn replied(&mut self, now: Instant, place: Attachment, rules: &Rules, answer: &Answer) {
        let Conversation { open: Some(open), missed_send, .. } = self.conversations.entry(place).or_default() else {
            return self.waivers.broken(Promise::NothingInvented, format!("{answer:02X?} answers nobody"));
        };
        let was_garbled = self.passed_by_crc.iter().any(|&(at, bus)| at >= open.since && bus == rules.bus);
        let was_cut = self.cut_to_nak.iter().any(|(at, request)| *at >= open.since && *request == open.request);
        if matches!(answer, Answer::Sbus(Reply::Nak(_))) && (was_garbled || was_cut) {
            self.excuses.grant(if was_cut { Excuse::CutToNak } else { Excuse::PassedCrc });
            return;
        }
        open.replies += 1;
        if open.replies > 1 && !matches!((place, answer), (Attachment::Client(..), _) | (_, Answer::Railbus(_))) {
            return self
                .waivers
                .broken(Promise::NoWrongAnswer, format!("{answer:02X?} is a second reply to {:02X?}", open.request));
        }
        if self.cache.replied((open.since, now), place, rules, &open.request, answer) {
            return;
        }
        let answers = self.histories.get(&(rules.bus, open.request.clone())).map(|history| &history.answers[..]);
        let leeway = miscounted_series(&self.disturbed, rules, open).unwrap_or_default();
        let was_given = |(at, given): &(Instant, Answer)| *at + leeway >= open.since && same(given, answer);
        let is_gateways = |code| matches!((place, code), (Attachment::Stream(..), 0x06 | 0x0A | 0x0B));
        let is_excuse = exception(&open.request, answer).is_some_and(is_gateways);
        if answers.unwrap_or_default().iter().any(was_given) || is_excuse || is_refusal(rules, &open.request, answer) {
            return;
        }
        // The request that lived too long was the same read, one poll earlier.
        if let Some((MissedSend::NextHeard(heard), master)) = missed_send.zip(rules.master)
            && (heard..heard + master.series()).contains(&open.since)
            && is_read(&open.request)
            && answers.unwrap_or_default().iter().any(|(at, given)| *at >= heard && same(given, answer))
        {
            self.excuses.grant(Excuse::FirstSendMissed);
            return;
        }
        match (rules.mode, &open.request, answer) {
            (Mode::SlavePlus { .. }, Request::Sbus(command), Answer::Sbus(Reply::Ack)) => {
                if !self.stored_writes.is_last(rules.node, command, open.since) {
                    self.waivers.broken(
                        Promise::AcknowledgedIsDelivered,
                        format!("{command} was acknowledged and is not on the disk"),
                    );
                }
            }
            _ => self.waivers.broken(
                Promise::NoWrongAnswer,
                format!("no device has answered {:02X?} with {answer:02X?}", open.request),
            ),
        }
    }

    /// A record reaches a disk that holds `before`.
    pub fn recorded(&mut self, now: Instant, node: u16, bus: BusId, before: &Contents, record: &Record) {
        if let Err(Lost(command)) = self.stored_writes.record(now, node, bus, before, record) {
            self.require(false, Promise::AcknowledgedIsDelivered, || {
                format!("{command} left the spool, and its device has not acknowledged it")
            });
        }
    }

    /// Whether `request` is a stored write, which is exempt from age and from the count of repeats.
    fn delivers_stored_write(&mut self, place: Attachment, rules: &Rules, request: &Request, end: Instant) -> bool {
        let Request::Sbus(command) = request else { return false };
        let receiver_crashed = self.disturbed.get(&rules.node).copied();
        let settled = self.histories.get(&(rules.bus, request.clone())).and_then(|history| history.settled);
        // Late answers go unheard, and a receiver that crashes forgets what it has run.
        let may_repeat = |stored| settled < Some(stored) || receiver_crashed > Some(stored);
        match self.stored_writes.turn(rules.bus, command, may_repeat) {
            Turn::NotStored => return false,
            Turn::NotDue => self
                .waivers
                .broken(Promise::NeverTwiceOrStale, format!("the stored write {command} runs twice or out of order")),
            Turn::Due => {}
        }
        self.histories.entry((rules.bus, request.clone())).or_default();
        self.conversations.entry(place).or_default().run =
            Some(Run { request: request.clone(), end, repeats_left: 0, hearing: Hearing::Doubtful });
        true
    }

    fn require(&self, holds: bool, promise: Promise, what: impl FnOnce() -> String) {
        if !holds {
            self.waivers.broken(promise, what());
        }
    }

    fn sweep(&mut self, now: Instant) {
        if self.next_sweep.is_none_or(|due| due <= now) {
            self.next_sweep = Some(now + MEMORY);
            self.histories.retain(|_, history| {
                history.sends.retain(|send| send.expires + MEMORY > now);
                history.answers.retain(|(at, _)| *at + MEMORY > now);
                !history.sends.is_empty() || !history.answers.is_empty()
            });
            self.conversations.retain(|place, conversation| {
                matches!(place, Attachment::Wire(_) | Attachment::Server(_))
                    || conversation.open.as_ref().is_some_and(|open| open.since + MEMORY > now)
            });
        }
    }
}

impl Network {
    /// How often the checker has let each case pass that the wire leaves open.
    pub fn excuses(&self) -> &Excuses {
        &self.promises.excuses
    }

    /// Promise 4: given a sound network and time, no stored write is left waiting.
    #[track_caller]
    pub fn drain_spools(&mut self, limit: Duration) {
        let is_drained = |net: &Self| net.promises.stored_writes.is_empty();
        assert!(self.run_until(limit, is_drained), "promise 4 broken: stored writes are not being delivered");
    }
}

/// A node that has missed a master's first sends counts those of the next identical read as the same series.
fn miscounted_series(disturbed: &HashMap<u16, Instant>, rules: &Rules, open: &Open) -> Option<Duration> {
    let series = rules.master?.series();
    (is_read(&open.request) && open.since < *disturbed.get(&rules.node)? + 2 * series).then_some(series)
}
