//! What masters send: which sends are one request, and how long that lives.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use farbus::config::MasterTiming;
use farbus::wire::Family;
use foldhash::{HashMap, HashSet};

use super::history::{Series, Told};
use super::incidents::Incidents;
use super::meaning::{expects_answer, is_polled_write, is_read, overlap, station};
use super::{Attachment, CLOSE_CALL, Excuse, Promises, Rules};
use crate::sim::Request;
use crate::sim::stall::CATCHING_UP;

/// What a master has done on one wire, or under one number.
#[derive(Default)]
pub struct MasterSide {
    pub open: Option<Open>,
    pub missed_send: Option<MissedSend>,
    /// Each run of raw frames that the node may take for one, with the ends of its first and its last.
    pub joined: Vec<(Vec<u8>, Range<Instant>)>,
}

/// The last request from a master.
pub struct Open {
    pub request: Request,
    /// The number of its series.
    pub series: u64,
    /// The same, but without `master_timeout` it stays when the sends outlast `suppress`.
    pub owner: u64,
    pub since: Instant,
    /// Since when the master has waited here without a reply.
    pub unanswered_since: Instant,
    /// The end of its latest send.
    pub last: Instant,
    pub sends: u8,
    pub replies: u32,
    /// How many sends have been made here since the last reply. A gateway may answer each of them.
    pub unanswered: u32,
}

impl Open {
    /// A node that has opened its adapter amid a master's sends counts those of the next identical read
    /// as the same series, and goes on so until one is answered. Returns how long a series is, if that may have happened.
    pub fn miscounted_series(&self, incidents: &Incidents, place: Attachment, rules: &Rules) -> Option<Duration> {
        let series = rules.master?.series();
        (is_read(&self.request) && self.unanswered_since < incidents.line(place).reopened? + 2 * series)
            .then_some(series)
    }
}

/// A master has begun a series while its node was stalled.
#[derive(Clone, Copy)]
pub enum MissedSend {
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
            Self::NextHeard(heard) if is_read(&open.request) && open.unanswered_since < heard + master.series() => {
                Some(open.last)
            }
            _ => None,
        }
    }
}

/// The clients on a network.
#[derive(Default)]
pub struct Clients {
    /// The first connection of the client that each connection belongs to.
    firsts: HashMap<Attachment, Attachment>,
    /// By host, the client whose connection has ended and that has made no other yet.
    away: HashMap<Attachment, Attachment>,
    ended: HashSet<Attachment>,
    /// The sockets that their clients have left without the node's knowing.
    pub unplugged: HashSet<Attachment>,
    /// By host, the number of its last send.
    last_sends: HashMap<Attachment, u64>,
    /// By host and then by station, the number of the last send of a write.
    last_writes: HashMap<Attachment, HashMap<Option<u8>, u64>>,
}

impl Clients {
    /// A client that has hung up and connects anew is the same master.
    fn identify(&mut self, from: Attachment) -> Attachment {
        let Attachment::Stream(..) = from else { return from.master() };
        *self.firsts.entry(from.master()).or_insert_with(|| self.away.remove(&from.host()).unwrap_or(from.master()))
    }

    pub fn has_hung_up(&self, from: Attachment) -> bool {
        self.ended.contains(&from.master())
    }

    /// Notes a write, and returns the number of the last one that its host has sent to that station.
    fn note_write(&mut self, from: Attachment, to: Option<u8>, number: u64) -> Option<u64> {
        let writes = self.last_writes.entry(from.host()).or_default();
        let last = writes.iter().filter(|(other, _)| overlap(**other, to)).map(|(_, number)| *number).max();
        writes.insert(to, number);
        last
    }
}

impl Promises {
    pub fn hung_up(&mut self, client: SocketAddr) {
        let connection = Attachment::Stream(client, 0);
        let master = self.clients.identify(connection);
        self.clients.away.insert(connection.host(), master);
        self.clients.ended.insert(connection);
    }

    /// `client` hears nothing more at `socket`, and its node is not told.
    pub fn unplugged(&mut self, socket: Attachment) {
        self.clients.unplugged.insert(socket);
        if let Attachment::Stream(client, _) = socket {
            self.hung_up(client);
        }
    }

    pub fn asked(&mut self, now: Instant, from: Attachment, rules: &Rules, request: Request) {
        self.asked_during(now..now, from, rules, request);
    }

    pub(super) fn asked_during(&mut self, time: Range<Instant>, from: Attachment, rules: &Rules, request: Request) {
        let Range { start: began, end: now } = time;
        self.sweep(now);
        self.cache.asked(now, rules, &request, is_read(&request));
        self.conversions.asked(rules.bus, &request);
        self.sends += 1;
        let number = self.sends;
        let open = self.follow(now, from, rules, &request);
        let (expires, excused_until) = self.life(&open, began, from, rules);
        let last_write = (from.is_network_client() && !is_read(&request))
            .then(|| self.clients.note_write(from, station(&request), number))
            .flatten();
        let last_send = self.clients.last_sends.insert(from.host(), number);
        let (heard, master) = (now..now + rules.timing.gap, self.clients.identify(from));
        let history = self.histories.entry((rules.bus, request)).or_default();
        match history.series_mut(open.series) {
            Some(series) => {
                if last_write > Some(series.last_number) {
                    series.renewals.push((now, Excuse::ResentBehindOwnWrite));
                } else if last_send > Some(series.last_number) && !expects_answer(&open.request) {
                    series.renewals.push((now, Excuse::BroadcastNotAwaited));
                }
                series.moved = series.moved.or((series.node != rules.node).then_some(now));
                let excused_until = excused_until.max(series.moved.and(series.excused_until));
                (series.last_number, series.from, series.heard.end) = (number, from, heard.end);
                (series.sends, series.told) = (open.sends, Told::Nothing);
                (series.expires, series.excused_until) = (expires, excused_until);
            }
            None => history.series.push(Series {
                master,
                began,
                excused_until,
                ..Series::new(number, from, rules, heard, expires)
            }),
        }
        self.masters.entry(from).or_default().open = Some(open);
    }

    /// The request that a send belongs to.
    fn follow(&mut self, now: Instant, from: Attachment, rules: &Rules, request: &Request) -> Open {
        let new = Open {
            request: request.clone(),
            series: self.sends,
            owner: self.sends,
            since: now,
            unanswered_since: now,
            last: now,
            sends: 1,
            replies: 0,
            unanswered: 1,
        };
        let is_repeated = |open: &Open| match from {
            _ if open.request != *request => false,
            // An Ether-S-Bus client whose acknowledgement was lost asks again, and gets the stored one.
            Attachment::Client(..) => expects_answer(request) && (open.replies == 0 || !is_read(request)),
            // A TCP client may wait for a reply to its broadcast.
            Attachment::Stream(..) => open.replies == 0,
            _ => open.replies == 0 && expects_answer(request),
        };
        let Some(earlier) = self.masters.get_mut(&from).and_then(|side| side.open.take()).filter(is_repeated) else {
            return match self.resent_under_another_number(now, from, rules, request) {
                Some(&Series { number, sends, ref heard, .. }) => {
                    Open { series: number, owner: number, since: heard.start, sends: sends + 1, ..new }
                }
                None => new,
            };
        };
        let (unanswered_since, unanswered) =
            if earlier.replies == 0 { (earlier.unanswered_since, earlier.unanswered + 1) } else { (now, 1) };
        let same = Open { owner: earlier.owner, since: earlier.since, unanswered_since, unanswered, ..new };
        let is_resend = match rules.master {
            Some(master) => {
                let has_waited = expects_answer(request) || now >= earlier.last + master.timeout / 2;
                has_waited && earlier.sends < master.sends && now < earlier.since + master.series()
            }
            None => expects_answer(request) && now + rules.timing.gap < earlier.since + rules.timing.suppress,
        };
        match rules.master {
            _ if is_resend => Open { series: earlier.series, sends: earlier.sends.saturating_add(1), ..same },
            Some(_) if is_read(request) => Open { since: now, ..same },
            Some(_) => Open { owner: self.sends, since: now, unanswered_since: now, ..same },
            None => same,
        }
    }

    /// Only its host, its bytes and its time show such a resend, and only if the keys say that clients resend. A serial
    /// master makes one when it changes to the wire of the other centre.
    fn resent_under_another_number(
        &self,
        now: Instant,
        from: Attachment,
        rules: &Rules,
        request: &Request,
    ) -> Option<&Series> {
        let is_awaited = expects_answer(request) || matches!(from, Attachment::Stream(..));
        let master = rules.master.filter(|_| is_polled_write(request) && is_awaited)?;
        self.histories.get(&(rules.bus, request.clone()))?.series.iter().find(|series| {
            let has_given_up = match series.told {
                Told::Nothing => now >= series.heard.end + master.timeout / 2 || self.clients.has_hung_up(series.from),
                Told::MayHaveRun => true,
                Told::NotRun | Told::Answer => false,
            };
            let is_at_partner = self.pairs.are_partners(series.node, rules.node);
            let is_its_master = match (series.from, from) {
                (Attachment::Wire(before), Attachment::Wire(wire)) => is_at_partner && before != wire,
                _ if from.is_network_client() => {
                    series.from.host() == from.host() && (series.node == rules.node || is_at_partner)
                }
                _ => false,
            };
            is_its_master && has_given_up && series.sends < master.sends && now < series.heard.start + master.series()
        })
    }

    /// When `open` dies, and when it does at a node that has missed its first send, if that may be so.
    fn life(&mut self, open: &Open, began: Instant, from: Attachment, rules: &Rules) -> (Instant, Option<Instant>) {
        let missed_send = &mut self.masters.entry(from).or_default().missed_send;
        // A node that is still catching up with a stall cannot date a send either.
        match (
            self.incidents.stalls.has_any(rules.node, began + rules.first_byte - CATCHING_UP..open.last),
            *missed_send,
        ) {
            (true, _) if open.sends == 1 && matches!(from, Attachment::Wire(_)) => {
                *missed_send = Some(MissedSend::NoneHeardSince);
            }
            (false, Some(MissedSend::NoneHeardSince)) => *missed_send = Some(MissedSend::NextHeard(open.last)),
            _ => {}
        }
        // A frame of unknown length is not a request until `gap` has passed.
        let margin = rules.timing.gap + CLOSE_CALL;
        let Some(master) = rules.master.filter(|_| expects_answer(&open.request)) else {
            return (open.last + rules.timing.suppress + margin, None);
        };
        let may_be_first_heard = self.incidents.last_lapse(rules.node, from) >= Some(open.since - 2 * rules.timing.gap)
            || open.miscounted_series(&self.incidents, from, rules).is_some();
        let believed_start = match *missed_send {
            _ if may_be_first_heard => Some(open.last),
            missed_send => missed_send.and_then(|missed| missed.believed_start(open, master)),
        };
        (open.since + master.series() + margin, believed_start.map(|start| start + master.series() + margin))
    }

    /// Only a pause parts raw frames, and a node does not see the pauses that fall into its stall.
    pub(super) fn join_raw_frames(&mut self, time: Range<Instant>, from: Attachment, rules: &Rules, last: &Request) {
        let (Family::Raw, Request::Post(frame)) = (rules.bus.family(), last) else { return };
        let joined = &mut self.masters.entry(from).or_default().joined;
        let is_hidden = |pause: Range<Instant>| {
            let hidden = self.incidents.stalls.share_of(rules.node, pause.clone());
            !hidden.is_zero() && pause.end - pause.start < hidden + rules.timing.gap + CLOSE_CALL
        };
        joined.retain(|(_, ends)| is_hidden(ends.end..time.start));
        // The node may have seen enough of a pause that began before its stall.
        let may_be_first = joined.first().is_none_or(|(_, ends)| {
            self.incidents.stalls.share_of(rules.node, ends.end..time.start) < time.start - ends.end
        });
        for (bytes, ends) in &mut *joined {
            bytes.extend(frame);
            ends.end = time.end;
            let expires = ends.start + rules.timing.suppress + rules.timing.gap + CLOSE_CALL;
            let series = Series::new(self.sends, from, rules, ends.clone(), expires);
            let history = self.histories.entry((rules.bus, Request::Post(bytes.clone()))).or_default();
            history.series.push(Series { excuse: Some(Excuse::RawFramesJoined), ..series });
        }
        joined.extend(may_be_first.then(|| (frame.clone(), time.end..time.end)));
    }
}
