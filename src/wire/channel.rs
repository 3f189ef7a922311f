//! What the nodes on one radio channel tell each other besides packets: whose turn it is, and
//! which fragments are missing.
//!
//! It travels in [`Fragment`]s with an index that no packet reaches. A node of the first release
//! passes over those that are for others, and is sent none.

use super::NodeId;
use super::radio::{Fragment, FragmentIndex};

/// In the index: the serial number's byte holds [`Marks`] too.
const MARKED: u8 = 0x40;
/// The index of a fragment that is no part of a packet.
const CONTROL: u8 = 0x3F;
const SERIAL: u8 = 0x07;
const TURN: u8 = 0x08;
const BID_ROUND: u8 = 1;
const MISSING: u8 = 2;
/// Where a packet's header names its sender.
const SENDER: std::ops::Range<usize> = 1..3;

/// How many neighbours a node has on the channel: one, two or three, up to seven, or more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(u8);

impl Rank {
    pub fn of(neighbours: usize) -> Self {
        Self(neighbours.clamp(1, 8).ilog2() as u8)
    }
}

/// The most urgent of what else the sender has waiting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backlog {
    #[default]
    Empty,
    Background,
    Foreground,
}

/// Who may send after this packet, apart from an answer to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Next {
    #[default]
    Sender,
    Receiver,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    pub rank: Rank,
    pub backlog: Backlog,
    pub next: Next,
}

/// A set of fragment indexes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indexes(u64);

impl Indexes {
    pub fn has(self, index: u8) -> bool {
        self.0.unbounded_shr(index.into()) & 1 != 0
    }
}

impl FromIterator<u8> for Indexes {
    fn from_iter<I: IntoIterator<Item = u8>>(indexes: I) -> Self {
        Self(indexes.into_iter().fold(0, |bits, index| bits | 1_u64.unbounded_shl(index.into())))
    }
}

/// A part of a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    pub serial: u8,
    pub place: FragmentIndex,
    pub data: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Piece(Piece),
    /// A turn, or a bid for one.
    MarksOnly,
    /// For everyone, and addressed to its sender: whoever wants a turn bids in one of these slots.
    Call {
        slots: u8,
    },
    /// Asks for the other fragments of this packet.
    Missing {
        serial: u8,
        received: Indexes,
    },
    /// From a later release.
    Unknown,
}

/// The meaning of a fragment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Burst {
    pub from: NodeId,
    pub to: NodeId,
    /// `None` for a piece in the first release's form.
    pub marks: Option<Marks>,
    pub content: Content,
}

/// What is sent of a serial number beside marks.
pub fn marked_serial(serial: u8) -> u8 {
    serial & SERIAL
}

/// Marked pieces leave out the sender's id, which each of them has anyway.
pub fn without_sender(packet: &[u8]) -> Vec<u8> {
    packet.iter().enumerate().filter(|(at, _)| !SENDER.contains(at)).map(|(_, &byte)| byte).collect()
}

pub fn with_sender(from: NodeId, mut packet: Vec<u8>) -> Vec<u8> {
    let at = SENDER.start.min(packet.len());
    packet.splice(at..at, from.0.to_be_bytes());
    packet
}

impl From<Fragment> for Burst {
    fn from(Fragment { from, to, serial, place, data }: Fragment) -> Self {
        if place.index() & MARKED == 0 {
            return Self { from, to, marks: None, content: Content::Piece(Piece { serial, place, data }) };
        }
        let marks = Marks {
            rank: Rank(serial >> 6),
            backlog: match serial >> 4 & 0b11 {
                0 => Backlog::Empty,
                1 => Backlog::Background,
                _ => Backlog::Foreground,
            },
            next: if serial & TURN == 0 { Next::Sender } else { Next::Receiver },
        };
        let (serial, place) = (marked_serial(serial), reindexed(place, place.index() & !MARKED));
        let content = match (place.index(), &data[..]) {
            (CONTROL, []) => Content::MarksOnly,
            (CONTROL, &[BID_ROUND, slots, ..]) => Content::Call { slots },
            (CONTROL, [MISSING, bits @ ..]) if bits.len() <= 8 => {
                let received = Indexes(bits.iter().fold(0, |all, &byte| all << 8 | u64::from(byte)));
                Content::Missing { serial, received }
            }
            (CONTROL, _) => Content::Unknown,
            _ => Content::Piece(Piece { serial, place, data }),
        };
        Self { from, to, marks: Some(marks), content }
    }
}

impl From<Burst> for Fragment {
    fn from(Burst { from, to, marks, content }: Burst) -> Self {
        let control = |serial, data| Piece { serial, place: FragmentIndex::Last(CONTROL), data };
        let Piece { serial, place, data } = match content {
            Content::Piece(piece) => piece,
            Content::MarksOnly => control(0, Vec::new()),
            Content::Call { slots } => control(0, vec![BID_ROUND, slots]),
            Content::Missing { serial, received } => {
                let bits = received.0.to_be_bytes().into_iter().skip_while(|&byte| byte == 0);
                control(serial, std::iter::once(MISSING).chain(bits).collect())
            }
            Content::Unknown => control(0, vec![0]),
        };
        let Some(Marks { rank, backlog, next }) = marks else { return Self { from, to, serial, place, data } };
        let turn = if next == Next::Receiver { TURN } else { 0 };
        let serial = rank.0 << 6 | (backlog as u8) << 4 | turn | marked_serial(serial);
        Self { from, to, serial, place: reindexed(place, place.index() | MARKED), data }
    }
}

fn reindexed(place: FragmentIndex, index: u8) -> FragmentIndex {
    match place {
        FragmentIndex::Inner(_) => FragmentIndex::Inner(index),
        FragmentIndex::Last(_) => FragmentIndex::Last(index),
    }
}
