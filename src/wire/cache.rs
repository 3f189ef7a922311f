//! What a centre's cache and a site say to each other. `docs/maintainers/link-format.md` has the bytes.
//!
//! The centre pulls, one exchange at a time, and the site answers with what has changed since the
//! last. Between pulls the site pushes its changes. Pushes, patches and all that paces them need
//! [`Feature::Pushes`](super::link::Feature::Pushes); without it, the site gives notice and the centre pulls.

use std::ops::Range;
use std::time::Duration;

use super::codec::{self, Decode, Encode};
use super::link::Lane;

/// How long a site may hold a pull for the passes that it asks for.
pub const LONGEST_HOLD: Duration = Duration::from_millis(500);

/// Names one watched read. A pass takes a station's reads in the order of their handles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Handle(pub u32);

/// Counts the passes that a site has finished for one cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct PassNumber(pub u64);

/// Names a pull. No two in one run of a centre have the same id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct PullId(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Millis(pub u32);

impl Millis {
    pub fn at_least(time: Duration) -> Self {
        Self(time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u32::MAX))
    }

    pub fn at_most(time: Duration) -> Self {
        Self(time.as_millis().try_into().unwrap_or(u32::MAX))
    }

    pub fn duration(self) -> Duration {
        Duration::from_millis(self.0.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct BytesPerMinute(pub u32);

/// The payload of a request to the other node's cache.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Pull(Pull),
    /// Asks for the next part of a report.
    More,
    /// From the site, to the cache that pulls on this lane.
    Notice(Lane, News),
    /// A notice of a change that is short enough to go with it. Only release 0.2 sends it.
    Preview(Lane, Preview),
    Push(Push),
}

/// A station's latest pass, with all that differs from the report on a pull.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Push {
    pub after: PullId,
    /// From the arrival of that pull to the moment from which the ages in the notes count back.
    pub elapsed: Millis,
    pub notes: Vec<Note>,
}

/// What has changed at one station since the report on a pull, up to a settled pass.
///
/// It confirms nothing, since it has no age. The site reports it again unless the next pull has [`Edit::Seen`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Preview {
    pub after: PullId,
    pub station: u16,
    pub number: PassNumber,
    pub values: Vec<Value>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pull {
    pub id: PullId,
    /// The lease ends this long before the request's deadline.
    pub idle: Millis,
    pub notices: Notices,
    pub edits: Vec<Edit>,
}

/// What the site gives notice of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Notices {
    All,
    /// The centre will pull again soon anyway.
    OnlySilence,
    /// The centre will pull the measurements.
    OnlyEvents,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum News {
    Change,
    Silence,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Edit {
    /// Starts with nothing watched.
    Open {
        interval: Millis,
    },
    Watch {
        station: u16,
        handle: Handle,
        read: Vec<u8>,
    },
    Forget {
        station: u16,
        handle: Handle,
    },
    /// Asks for a pass that began no longer than this before the pull arrived.
    Refresh {
        station: u16,
        age: Millis,
    },
    /// The centre has taken the preview of this pass.
    Seen {
        station: u16,
        number: PassNumber,
    },
    /// What the site's pushes may put on the link.
    Allow(BytesPerMinute),
    /// The station's measurements are to leave `next` after this pull's arrival, and then once in each `period`.
    Beat {
        station: u16,
        period: Millis,
        next: Millis,
    },
}

impl Message {
    pub fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Pull(Pull { id, idle, notices, edits }) => {
                codec::put(&mut out, (0u8, id, idle, notices));
                edits.iter().for_each(|edit| codec::put(&mut out, edit));
            }
            Self::More => codec::put(&mut out, 1u8),
            Self::Notice(lane, news) => codec::put(&mut out, (2u8, lane, news)),
            Self::Preview(lane, Preview { after, station, number, values }) => {
                codec::put(&mut out, (3u8, lane, after, station, number));
                values.iter().for_each(|value| codec::put(&mut out, value));
            }
            Self::Push(Push { after, elapsed, notes }) => {
                codec::put(&mut out, (4u8, after, elapsed));
                notes.iter().for_each(|note| codec::put(&mut out, note));
            }
        }
        out
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        match bytes.split_first()? {
            (0, mut rest) => {
                let (id, idle, notices) = codec::take(&mut rest)?;
                Some(Self::Pull(Pull { id, idle, notices, edits: take_all(rest)? }))
            }
            (1, []) => Some(Self::More),
            (2, rest) => codec::whole(rest).map(|(lane, news)| Self::Notice(lane, news)),
            (3, mut rest) => {
                let (lane, after, station, number) = codec::take(&mut rest)?;
                Some(Self::Preview(lane, Preview { after, station, number, values: take_all(rest)? }))
            }
            (4, mut rest) => {
                let (after, elapsed) = codec::take(&mut rest)?;
                Some(Self::Push(Push { after, elapsed, notes: take_all(rest)? }))
            }
            _ => None,
        }
    }
}

/// The payload of the answer to a pull.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part<'a> {
    Last(&'a [u8]),
    Continued(&'a [u8]),
    /// The site has no open watch on this lane.
    NotOpen,
}

impl<'a> Part<'a> {
    pub fn emit(self) -> Vec<u8> {
        match self {
            Self::Last(bytes) => [&[0], bytes].concat(),
            Self::Continued(bytes) => [&[1], bytes].concat(),
            Self::NotOpen => vec![2],
        }
    }

    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        match bytes {
            [0, rest @ ..] => Some(Self::Last(rest)),
            [1, rest @ ..] => Some(Self::Continued(rest)),
            [2] => Some(Self::NotOpen),
            _ => None,
        }
    }
}

/// The parts, joined. Ages count back from the arrival of the pull.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// Each station that has no [`Note`] has had a settled pass without a change, which is no older than this.
    pub age: Millis,
    pub notes: Vec<Note>,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Note {
    Pass {
        station: u16,
        age: Millis,
        number: PassNumber,
        consistency: Consistency,
    },
    /// Belongs to the pass before it.
    Value(Value),
    /// None of its values holds any more.
    Silent {
        station: u16,
    },
    /// The site watches as many reads as it can, and has left some out.
    Full,
    /// A value that is given by how it differs from the last report.
    Patch {
        handle: Handle,
        volatility: Volatility,
        patch: Patch,
    },
}

/// The runs of bytes in which a reply differs from another of the same length, each with its offset.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Patch(pub Vec<(u16, Vec<u8>)>);

impl Patch {
    /// What a run takes besides its bytes. Runs that are closer than this are joined.
    const RUN_LEN: usize = 2;

    /// `None` if `new` has another length, or is shorter than the patch.
    pub fn between(old: &[u8], new: &[u8]) -> Option<Self> {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for at in (0..new.len()).filter(|&at| old.get(at) != new.get(at)) {
            match runs.last_mut() {
                Some(run) if at <= run.end + Self::RUN_LEN => run.end = at + 1,
                _ => runs.push(at..at + 1),
            }
        }
        let len: usize = runs.iter().map(|run| run.len() + Self::RUN_LEN).sum();
        let runs = runs.into_iter().map(|run| Some((run.start.try_into().ok()?, new[run].to_vec())));
        runs.collect::<Option<_>>().filter(|_| old.len() == new.len() && len <= new.len()).map(Self)
    }

    /// `None` if a run does not fit into `old`.
    pub fn apply(&self, old: &[u8]) -> Option<Vec<u8>> {
        let mut new = old.to_vec();
        for (offset, bytes) in &self.0 {
            new.get_mut(usize::from(*offset)..)?.get_mut(..bytes.len())?.copy_from_slice(bytes);
        }
        Some(new)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Value {
    pub handle: Handle,
    pub volatility: Volatility,
    /// `None` if the device has refused the read.
    pub reply: Option<Vec<u8>>,
}

impl Value {
    pub fn reply_len(&self) -> usize {
        self.reply.as_ref().map_or(0, Vec::len)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Consistency {
    /// There was one moment at which all the values held.
    Settled,
    /// Each value is only as new as those before it.
    InOrder,
}

/// When a value changed, in a pass that reads a station a second time if the first has found changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Volatility {
    /// Before the last round.
    Steady,
    /// In the last round.
    Fresh,
    /// At each of its last few reads, as a measurement does.
    Measurement,
}

impl Report {
    pub fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        codec::put(&mut out, self.age);
        self.notes.iter().for_each(|note| codec::put(&mut out, note));
        out
    }

    pub fn parse(mut bytes: &[u8]) -> Option<Self> {
        Some(Self { age: codec::take(&mut bytes)?, notes: take_all(bytes)? })
    }
}

fn take_all<T: Decode<()>>(mut bytes: &[u8]) -> Option<Vec<T>> {
    let mut items = Vec::new();
    while !bytes.is_empty() {
        items.push(codec::take(&mut bytes)?);
    }
    Some(items)
}
