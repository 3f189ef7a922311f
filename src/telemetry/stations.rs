//! How each station has been answering, and what it is called in a label.

use std::fmt;
use std::mem::discriminant;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::counts::Counts;
use super::ledger::StationRefusals;
use crate::config::{Config, Name};
use crate::engine::event::{Ending, StationId};
use crate::wire::link::Failure;
use crate::wire::link::note::{Heard, Hearing};
use crate::wire::{Address, BusId, Family};

/// One or two requests without an answer are a bad moment on the link. This many in a row are not.
const MISSES: u8 = 3;
/// A failing station that is not asked for this long is forgotten, so that a retired one does not stay a fault.
pub const FORGOTTEN: Duration = Duration::from_secs(3600);

/// A station's name in metrics and the status.
///
/// Whatever a port hears, its labels are at most 256 numbers, the addresses that the config lists, and `other`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum StationLabel {
    Number(u8),
    /// Any other address that the config lists.
    Listed(Family, Address),
    Other,
}

impl fmt::Display for StationLabel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Listed(family, address) => address.text(*family).fmt(f),
            Self::Other => f.write_str("other"),
        }
    }
}

/// Gives each station its label. An address that is only heard, and not configured, never becomes text in one.
#[derive(Default)]
pub struct Labels {
    listed: HashSet<(Family, Address)>,
    /// The peer that lists each station, or `None` if a port of this node lists it.
    peers: HashMap<(BusId, Address), Option<Name>>,
    /// The Modbus units that a converter here makes of each PCD.
    units: HashMap<(BusId, Address), Vec<(BusId, Address)>>,
}

impl Labels {
    pub fn new(config: &Config) -> Self {
        let mut labels = Self::default();
        let on_ports = config.ports.iter().filter_map(|port| Some((port.bus, port.stations.as_ref()?, None)));
        let at_peers = (config.peers.iter())
            .flat_map(|peer| peer.stations.iter().map(|(&bus, stations)| (bus, stations, Some(&peer.name))));
        for (bus, stations, peer) in on_ports.chain(at_peers) {
            for &address in &stations.listed {
                labels.listed.insert((bus.family(), address));
                labels.peers.insert((bus, address), peer.cloned());
            }
        }
        for converter in &config.converters {
            for (&unit, pcd) in &converter.units {
                let peer = labels.peers.get(&(converter.to_bus, pcd.station)).cloned().flatten();
                labels.peers.insert((converter.bus, unit), peer);
                labels.units.entry((converter.to_bus, pcd.station)).or_default().push((converter.bus, unit));
            }
        }
        labels
    }

    /// The peer that the config lists this station for.
    pub fn peer(&self, bus: BusId, station: StationId) -> Option<&Name> {
        self.peers.get(&(bus, station.address))?.as_ref()
    }

    /// Each bus on which masters here know the device at `place`, and its station there.
    pub fn aliases(&self, place: (BusId, Address)) -> impl Iterator<Item = (BusId, StationId)> {
        let places = self.units.get(&place).into_iter().flatten().copied().chain([place]);
        places.map(|(bus, address)| (bus, StationId { family: bus.family(), address }))
    }

    /// Whether the config leaves open that the device at `place` is at `site`.
    pub fn may_be_at(&self, place: (BusId, Address), site: &Name) -> bool {
        self.peers.get(&place).is_none_or(|peer| peer.as_ref() == Some(site))
    }

    pub fn is_on_a_port(&self, bus: BusId, station: StationId) -> bool {
        self.peers.get(&(bus, station.address)) == Some(&None)
    }

    /// As [`Self::of`], but a number above 255 gets a label of its own. Whoever stores such labels must limit how many.
    pub fn exactly(&self, station: StationId) -> StationLabel {
        match (self.of(station), station.address.number(station.family)) {
            (StationLabel::Other, Some(_)) => StationLabel::Listed(station.family, station.address),
            (label, _) => label,
        }
    }

    pub fn of(&self, StationId { family, address }: StationId) -> StationLabel {
        match address.number(family).and_then(|number| number.try_into().ok()) {
            Some(number) => StationLabel::Number(number),
            None if self.listed.contains(&(family, address)) => StationLabel::Listed(family, address),
            None => StationLabel::Other,
        }
    }
}

/// An [`Ending`], with few enough variants to have a series for each station.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumIter)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    Answered,
    Delivered,
    Abandoned,
    Silent,
    Failed,
}

impl From<Ending> for Outcome {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Answered => Self::Answered,
            Ending::Delivered => Self::Delivered,
            Ending::Abandoned => Self::Abandoned,
            Ending::Failed(Failure::Silent) => Self::Silent,
            Ending::Failed(_) => Self::Failed,
        }
    }
}

/// Why a request had no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// It was given up after this long.
    Waited(Duration),
    /// The reply came after this long, when the master had stopped listening.
    TooLate(Duration),
    Failed(Failure),
    /// On a posted bus: reads are delivered, and nothing comes from the station.
    Unheard,
}

impl Miss {
    /// Whether the cause lies in the station's port, so that the other stations there fail as well.
    pub fn is_of_port(self) -> bool {
        matches!(self, Self::Failed(Failure::PortDown | Failure::NoRoute))
    }
}

/// What has come in place of a station's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Symptom {
    Heard(Heard),
    /// A gateway's word that it cannot reach the station.
    Unreached,
}

#[derive(Clone, Default)]
pub struct Station {
    /// The peer that its latest request went to.
    pub peer: Option<Name>,
    pub state: StationState,
    pub outcomes: Counts<Outcome>,
    pub wire_link_fails: u64,
    pub last_answer: Option<Instant>,
    /// Why its latest request had no answer, or `None` if it had one.
    pub miss: Option<Miss>,
    /// Its symptom, and how many requests have failed since that was last seen.
    symptom: Option<(Symptom, u8)>,
    /// What its site has said that it hears in place of a reply.
    pub at_its_site: Option<Hearing>,
    pub refusals: StationRefusals,
    last_miss: Option<Instant>,
    misses_in_a_row: u8,
    /// What `misses_in_a_row` was before the latest answer. It is restored if that answer turns out to be too late.
    misses_before_answer: u8,
    /// How many reads for it have been heard on a posted bus since its last frame.
    reads: u8,
}

impl Station {
    pub fn record_ending(&mut self, now: Instant, peer: Option<&Name>, ending: Ending, took: Duration) {
        let outcome = ending.into();
        self.outcomes.add(outcome, 1);
        if peer.is_some() || ending != Ending::Abandoned {
            self.peer = peer.cloned();
        }
        match ending {
            Ending::Answered => {
                self.misses_before_answer = std::mem::take(&mut self.misses_in_a_row);
                (self.state, self.last_answer, self.miss) = (StationState::Answering, Some(now), None);
                (self.symptom, self.at_its_site) = (None, None);
            }
            Ending::Delivered if self.reads > MISSES => self.record_miss(now, Miss::Unheard),
            // DCN has no answers, so a delivery is the only sign that requests get through again.
            Ending::Delivered if self.miss.is_some() => self.clear_misses(),
            Ending::Delivered => {}
            Ending::Abandoned | Ending::Failed(Failure::Expired) if !took.is_zero() => {
                self.record_miss(now, Miss::Waited(took))
            }
            Ending::Abandoned => self.record_miss(now, Miss::Failed(Failure::Overtaken)),
            Ending::Failed(failure) => self.record_miss(now, Miss::Failed(failure)),
        }
    }

    /// Notes that a frame has come from the station on a posted bus.
    pub fn record_frame(&mut self, now: Instant) {
        self.last_answer = Some(now);
        if std::mem::take(&mut self.reads) > 0 {
            (self.state, self.miss, self.misses_in_a_row) = (StationState::Answering, None, 0);
            self.at_its_site = None;
        }
    }

    /// Notes that a read for the station has been heard on a posted bus.
    pub fn count_read(&mut self) {
        self.reads = self.reads.saturating_add(1);
    }

    /// Counts the latest answer as a miss after all, because the master had stopped listening.
    pub fn record_late_answer(&mut self, now: Instant, took: Duration) {
        self.misses_in_a_row = self.misses_before_answer;
        self.record_miss(now, Miss::TooLate(took));
    }

    fn record_miss(&mut self, now: Instant, miss: Miss) {
        (self.miss, self.last_miss) = (Some(miss), Some(now));
        self.misses_in_a_row = self.misses_in_a_row.saturating_add(1);
        if (self.misses_in_a_row >= MISSES || miss == Miss::Unheard) && self.state != StationState::Silent {
            self.state = StationState::Unanswered;
        }
    }

    /// Forgets the station's misses, because their cause lay elsewhere and is over.
    pub fn clear_misses(&mut self) {
        self.reads = self.reads.min(1);
        match self.state {
            StationState::Unanswered | StationState::Unknown => self.forget(),
            StationState::Answering | StationState::Silent => self.miss = None,
        }
    }

    pub fn record_wire_link_fail(&mut self, now: Instant) {
        self.wire_link_fails += 1;
        (self.state, self.last_miss) = (StationState::Silent, Some(now));
        self.symptom = self.symptom.map(|(symptom, fails)| (symptom, fails + 1)).filter(|(_, fails)| *fails <= MISSES);
    }

    pub fn record_unreached(&mut self, now: Instant) {
        (self.state, self.last_miss, self.symptom) = (StationState::Silent, Some(now), Some((Symptom::Unreached, 0)));
    }

    /// An earlier symptom stays while it recurs, so that a fault is not logged again at every request.
    pub fn record_symptom(&mut self, symptom: Symptom) {
        match (self.symptom(), symptom) {
            (None, _) => self.symptom = Some((symptom, 0)),
            (Some(Symptom::Heard(earlier)), Symptom::Heard(heard))
                if discriminant(&earlier) == discriminant(&heard) =>
            {
                self.symptom = Some((Symptom::Heard(earlier), 0));
            }
            (Some(_), _) => {}
        }
    }

    pub fn symptom(&self) -> Option<Symptom> {
        self.symptom.map(|(symptom, _)| symptom)
    }

    /// Forgets a failure that is older than [`FORGOTTEN`].
    pub fn forget_old_failure(&mut self, now: Instant) {
        let failing = self.miss.is_some() || self.state == StationState::Silent;
        if failing && self.last_miss.is_some_and(|then| now.duration_since(then) > FORGOTTEN) {
            self.forget();
        }
    }

    fn forget(&mut self) {
        (self.state, self.miss, self.misses_in_a_row) = (StationState::Unknown, None, 0);
        (self.symptom, self.at_its_site) = (None, None);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum StationState {
    /// It has not been asked enough to tell, or not since it failed an hour ago.
    #[default]
    Unknown,
    Answering,
    /// The request reached its port or its gateway, and no valid reply came back.
    Silent,
    /// Several requests in a row had no answer, for a reason that may lie anywhere on the way.
    Unanswered,
}
