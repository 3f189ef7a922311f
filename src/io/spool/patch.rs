//! Records an entry's fate inside the file, for a spool that has no reserve and cannot grow.
//!
//! An entry ends when its `Stored` record is overwritten with padding: records that change
//! nothing, in any release. A patch leaves the zeros around it alone, so a torn one costs no other
//! record.

use std::collections::HashMap;
use std::ops::Range;

use super::Reading;
use crate::engine::spool::Contents;
use crate::wire::spool::{Change, EntryId, Objection, Record};

/// Numbers that no entry has: they count from 1. The second is there for its length.
const NOBODY: [EntryId; 2] = [EntryId(0), EntryId(u32::MAX as u64)];

/// The bytes of one record, or of several in a row, without the zeros at both ends.
type Slot = Range<usize>;

/// Each patch must be on the disk before the next is written.
pub struct Patch {
    pub at: usize,
    pub bytes: Vec<u8>,
}

/// Where a file's `Stored` records are.
#[derive(Debug, Default)]
pub struct Slots {
    /// An entry has two after a crash in the middle of a move.
    taken: HashMap<EntryId, Vec<Slot>>,
    /// Padding, and the writes of entries that have ended.
    spent: Vec<Slot>,
}

impl Slots {
    pub fn of(file: &[u8]) -> Self {
        let (mut slots, mut at) = (Self::default(), 0);
        for encoded in file.split(|&byte| byte == 0) {
            let slot = at..at + encoded.len();
            at = slot.end + 1;
            match Record::parse_all(encoded).next() {
                Some(Ok(Record::Stored(id, _))) => slots.taken.entry(id).or_default().push(slot),
                Some(Ok(Record::Changed(id, _))) if NOBODY.contains(&id) => slots.spent.push(slot),
                Some(Ok(Record::Changed(id, Change::Delivered | Change::Dropped))) => {
                    slots.spent.extend(slots.taken.remove(&id).into_iter().flatten());
                }
                Some(Ok(Record::Changed(id, Change::Retried(again, _)))) => {
                    let moved = slots.taken.remove(&id);
                    slots.taken.extend(moved.map(|moved| (again, moved)));
                }
                Some(Ok(Record::Changed(_, Change::SetAside(_))) | Err(_)) | None => {}
            }
        }
        slots.spent.sort_by_key(|slot| slot.start);
        slots
    }

    pub fn erase(&self, id: EntryId) -> Option<Vec<Patch>> {
        let nothing = Record::Changed(NOBODY[0], Change::Dropped);
        self.taken.get(&id)?.iter().map(|slot| fill(slot, &nothing)).collect()
    }

    /// Each spent slot, alone and with the next few that adjoin it.
    fn rooms(&self) -> impl Iterator<Item = Slot> {
        let runs = self.spent.chunk_by(|a, b| b.start - a.end <= 2);
        runs.flat_map(|run| {
            (0..run.len()).flat_map(move |at| run[at..].iter().take(32).map(move |last| run[at].start..last.end))
        })
    }
}

/// The objection must follow the write. If the only room is ahead of it, the write moves there.
pub fn set_aside(file: &[u8], contents: &Contents, id: EntryId, objection: Objection) -> Option<Vec<Patch>> {
    let (slots, objected) = (Slots::of(file), Record::Changed(id, Change::SetAside(objection)));
    let (home, stored) = (slots.taken.get(&id)?.last()?, Record::Stored(id, contents.get(id)?.write.clone()));
    let mut wanted = contents.clone();
    wanted.apply(objected.clone());

    let behind =
        slots.rooms().filter(|room| room.start > home.start).filter_map(|room| Some(vec![fill(&room, &objected)?]));
    let ahead = slots.rooms().take_while(|room| room.start < home.start);
    let moves = ahead.filter_map(|room| Some(vec![fill(&room, &stored)?, fill(home, &objected)?]));
    // History can give a record another meaning in another place, so every step is tried on a copy.
    behind.take(2).chain(moves.take(2)).find(|patches| {
        let mut copy = file.to_vec();
        patches.iter().enumerate().all(|(step, Patch { at, bytes })| {
            copy[*at..at + bytes.len()].copy_from_slice(bytes);
            let expected = if step + 1 == patches.len() { &wanted } else { contents };
            Reading::parse(&copy).is_ok_and(|reading| reading.contents.entries().eq(expected.entries()))
        })
    })
}

/// `record`, padded to the slot's length.
fn fill(slot: &Slot, record: &Record) -> Option<Patch> {
    let mut bytes = record.emit().split_off(1);
    bytes.extend(padding((slot.len() + 1).checked_sub(bytes.len())?)?);
    bytes.truncate(slot.len());
    Some(Patch { at: slot.start, bytes })
}

/// Padding can have any length but 1 to 9, since its pieces have every one from 10 to 19.
fn padding(len: usize) -> Option<Vec<u8>> {
    const SHORTEST: usize = 10;
    let changes = [Objection::StaleClock, Objection::Refused(0), Objection::Refused(u16::MAX)].map(Change::SetAside);
    let changes = [Change::Dropped].into_iter().chain(changes);
    let records = changes.flat_map(|change| NOBODY.map(|id| Record::Changed(id, change).emit()));
    // A record can share its opening zero with the one before.
    let pieces: Vec<_> = records.flat_map(|record| [record[1..].to_vec(), record]).collect();
    let piece = |len| pieces.iter().find(|piece| piece.len() == len).cloned();
    match len / SHORTEST {
        0 => (len == 0).then(Vec::new),
        count => Some([piece(SHORTEST)?.repeat(count - 1), piece(SHORTEST + len % SHORTEST)?].concat()),
    }
}
