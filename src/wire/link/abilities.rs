//! What a node can do, and how it asks a peer of any release the same.
//!
//! The first release counts every message that it does not know as damage. So the question is an
//! ordinary request, addressed to a device that cannot exist. That release answers "no route",
//! counts nothing and touches no bus; a later one answers with its [`Abilities`].

use std::fmt;

use strum::IntoEnumIterator;

use super::{Class, Deadline, Lane, Outcome, Request, RequestId, SendNumber, Target};
use crate::wire::codec::{self, Decode, Encode};
use crate::wire::{BusId, Family};

/// No port and no operator has this lane.
const LANE: Lane = Lane(u16::MAX);
/// As far from the first ids of a run as an id can be.
const NO_REQUEST: u64 = 1 << 31;

/// Something that not every release need understand. Its number is its bit in an introduction, for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumIter)]
pub enum Feature {
    #[strum(to_string = "S-Bus")]
    Sbus = 0,
    #[strum(to_string = "DCN")]
    Dcn = 1,
    Railbus = 2,
    Modbus = 3,
    #[strum(to_string = "DNP3")]
    Dnp3 = 4,
    #[strum(to_string = "IEC 101")]
    Iec101 = 5,
    #[strum(to_string = "raw frames")]
    Raw = 6,
    #[strum(to_string = "the cache")]
    Cache = 7,
    /// The node knows a write again that comes from its sender's next run.
    #[strum(to_string = "resends across a restart")]
    Resends = 8,
    /// The node knows `standby_for`, and keeps the promises across two centres.
    #[strum(to_string = "a standby centre")]
    Standby = 9,
    /// On a radio: turns, and repeats of single fragments.
    #[strum(to_string = "turns")]
    Turns = 11,
    #[strum(to_string = "management")]
    Management = 12,
    /// A node may be told what its peer hears of a station that fails, and of ports that are down there.
    #[strum(to_string = "notes")]
    Notes = 13,
    /// A site's cache sends changes without being pulled, and only the bytes that have changed.
    #[strum(to_string = "the cache's pushes")]
    Pushes = 14,
    /// A managed node tells its manager which config it keeps, and refuses a push that was made to another.
    #[strum(to_string = "the digests of configs")]
    ConfigDigests = 15,
}

impl From<Family> for Feature {
    fn from(family: Family) -> Self {
        match family {
            Family::Sbus => Self::Sbus,
            Family::Dcn => Self::Dcn,
            Family::Railbus => Self::Railbus,
            Family::Modbus => Self::Modbus,
            Family::Dnp3 => Self::Dnp3,
            Family::Iec101 => Self::Iec101,
            Family::Raw => Self::Raw,
        }
    }
}

/// A set of features, which may hold some that this release does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Features(u64);

impl Features {
    /// What every release has.
    pub const BASIC: Self = Self(0b111);

    pub fn has(self, feature: Feature) -> bool {
        self.0 & 1 << feature as u8 != 0
    }
}

impl FromIterator<Feature> for Features {
    fn from_iter<I: IntoIterator<Item = Feature>>(features: I) -> Self {
        Self(features.into_iter().fold(0, |bits, feature| bits | 1 << feature as u8))
    }
}

/// A version of farbus. It is for the operator: only [`Features`] decide what is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Release(pub [u16; 3]);

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [major, minor, patch] = self.0;
        write!(f, "{major}.{minor}.{patch}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Abilities {
    pub features: Features,
    pub release: Release,
    /// In seconds. A node under a duty cycle cannot afford more frequent pings on its radio, whether
    /// they are for itself or for those behind it.
    pub least_keepalive: u32,
}

impl Abilities {
    pub const FIRST_RELEASE: Self = Self { features: Features::BASIC, release: Release([0, 1, 0]), least_keepalive: 0 };

    pub fn ours() -> Self {
        let version =
            [env!("CARGO_PKG_VERSION_MAJOR"), env!("CARGO_PKG_VERSION_MINOR"), env!("CARGO_PKG_VERSION_PATCH")];
        let release = Release(version.map(|number| number.parse().unwrap_or(u16::MAX)));
        Self { features: Feature::iter().collect(), release, least_keepalive: 0 }
    }

    /// The request that states these abilities, and asks for the receiver's.
    pub fn introduction(self, id: RequestId, deadline: Deadline) -> Request {
        Request {
            id,
            send: SendNumber(0),
            deadline,
            lane: LANE,
            after: None,
            class: Class::Query,
            bus: BusId::SBUS,
            target: Target::OriginOf(RequestId::truncate(NO_REQUEST)),
            payload: self.emit(),
        }
    }

    /// What the sender of `request` can do, if that is an introduction.
    pub fn of_introduction(request: &Request) -> Option<Self> {
        let is_introduction =
            request.lane == LANE && request.target == Target::OriginOf(RequestId::truncate(NO_REQUEST));
        is_introduction.then(|| Self::parse(&request.payload))
    }

    /// The outcome with which a node that has these abilities ends an introduction.
    pub fn answer(self) -> Outcome {
        Outcome::Answered(self.emit())
    }

    pub fn of_answer(outcome: &Outcome) -> Self {
        match outcome {
            Outcome::Answered(payload) => Self::parse(payload),
            Outcome::Delivered | Outcome::Failed(_) => Self::FIRST_RELEASE,
        }
    }

    fn emit(self) -> Vec<u8> {
        let mut out = Vec::new();
        codec::put(&mut out, self);
        out
    }

    /// A later release may append to it. What cannot be read promises nothing beyond the basics.
    fn parse(mut bytes: &[u8]) -> Self {
        codec::take(&mut bytes).unwrap_or(Self::FIRST_RELEASE)
    }
}
