//! Promises 1 to 5 and `read_only`, judged from what crosses the wires and reaches the disks.
//!
//! Nothing here looks at an engine, an event or a link packet. Every request that a node puts on a
//! bus must use up one that a master made, and every reply must be one that a device gave to the
//! request that is open. Where the config states a master's timing, the checker holds the node to
//! what that master sees: its resends are one request, and it is deaf after its timeout.
//!
//! A request passes four files in turn: `sends` (master to node), `runs` (node to device),
//! `answers` (device to node) and `replies` (node to master).

mod answers;
mod conversions;
mod excuses;
mod history;
mod incidents;
mod kept_back;
mod meaning;
mod pairs;
mod place;
mod read_only;
mod replies;
mod runs;
mod sends;
mod stored_writes;

use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant};

use conversions::Conversions;
pub use conversions::Converted;
pub use excuses::{Excuse, Excuses};
use farbus::engine::spool::Contents;
use farbus::wire::BusId;
use farbus::wire::spool::Record;
use foldhash::HashMap;
use history::History;
use incidents::Incidents;
pub use meaning::{fits, station};
use pairs::Pairs;
pub use place::{Attachment, Rules};
use read_only::ReadOnlyPeers;
use runs::DeviceSide;
use sends::{Clients, MasterSide};
use stored_writes::{Lost, StoredWrites};

use super::cache_terms::CacheTerms;
use super::{Meaning, Network, Request, ms, secs};

/// Longer than any request lives in these tests. What is older is forgotten.
const MEMORY: Duration = secs(120);
/// A reply that starts this close to the timeout may or may not be noticed in time.
const CLOSE_CALL: Duration = ms(3);

/// What the checker judges. The numbers are those of the architecture.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    NoWrongAnswer = 1,
    NeverTwiceOrStale = 2,
    NothingInvented = 3,
    AcknowledgedIsDelivered = 4,
    NoCorruption = 5,
    ReadOnly,
}

impl fmt::Display for Promise {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::ReadOnly => write!(f, "promise of read_only"),
            numbered => write!(f, "promise {}", *numbered as u8),
        }
    }
}

/// The promises that a scenario cannot meet.
#[derive(Default)]
struct Waivers(Vec<Promise>);

impl Waivers {
    /// Fails the test, unless it has waived `promise`.
    fn broken(&self, promise: Promise, what: String) {
        assert!(self.0.contains(&promise), "{promise} broken: {what}");
    }
}

#[derive(Default)]
pub struct Promises {
    pub cache: CacheTerms,
    pub conversions: Conversions,
    pub incidents: Incidents,
    pub pairs: Pairs,
    pub read_only_peers: ReadOnlyPeers,
    waivers: Waivers,
    excuses: Excuses,
    histories: HashMap<(BusId, Request), History>,
    masters: HashMap<Attachment, MasterSide>,
    devices: HashMap<Attachment, DeviceSide>,
    clients: Clients,
    stored_writes: StoredWrites,
    /// How many sends there have been, so that their numbers give their order.
    sends: u64,
    /// When a node has passed on a garbled command whose CRC fits, and on which bus.
    passed_by_crc: Vec<(Instant, BusId)>,
    /// When a reply was cut to a NAK, and the request that it answered.
    cut_to_nak: Vec<(Instant, Request)>,
    next_sweep: Option<Instant>,
}

impl Promises {
    pub fn waive(&mut self, promise: Promise) {
        self.waivers.0.push(promise);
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
        if interrupts {
            let (line, gap) = (self.incidents.line(place), rules.timing.gap);
            // A frame that begins within five times `gap` looks like more of the noise.
            if line.noise > Some(time.start - 6 * gap) || line.reopened > Some(time.start - gap) {
                self.excuses.grant(Excuse::FrameUnheard);
            } else {
                self.waivers.broken(Promise::NoWrongAnswer, "the node talked over another frame".into());
            }
        }
        match meaning {
            Some(Meaning::Request(request)) => self.commanded(time, place, rules, &request),
            Some(Meaning::Answer(answer)) => {
                self.require_listening_master(time.clone(), place, rules);
                self.replied(time.end, place, rules, &answer);
            }
            None => self.waivers.broken(Promise::NoCorruption, "the node sent a damaged frame".into()),
        }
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
                self.asked_during(time.clone(), place, rules, request.clone());
                self.join_raw_frames(time, place, rules, request);
            }
            Some(Meaning::Answer(answer)) => self.answered(time, place, rules, cause, answer),
            None => self.incidents.line_mut(place).damaged_frame = Some(time.end),
        }
    }

    /// A record reaches a disk that holds `before`.
    pub fn recorded(&mut self, now: Instant, node: u16, bus: BusId, before: &Contents, record: &Record) {
        if let Err(Lost(command)) = self.stored_writes.record(now, node, bus, before, record) {
            let what = format!("{command} left the spool, and its device has not acknowledged it");
            self.waivers.broken(Promise::AcknowledgedIsDelivered, what);
        }
    }

    fn sweep(&mut self, now: Instant) {
        if self.next_sweep.is_none_or(|due| due <= now) {
            self.next_sweep = Some(now + MEMORY);
            self.histories.retain(|_, history| {
                history.series.retain(|series| series.expires + MEMORY > now);
                history.answers.retain(|given| given.at + MEMORY > now);
                !history.series.is_empty() || !history.answers.is_empty()
            });
            self.conversions.sweep(|key| self.histories.contains_key(key));
            self.masters.retain(|place, side| {
                matches!(place, Attachment::Wire(_)) || side.open.as_ref().is_some_and(|open| open.since + MEMORY > now)
            });
            self.devices.values_mut().for_each(|side| side.writes.retain(|write| write.at + MEMORY > now));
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
