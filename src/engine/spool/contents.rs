//! What a spool holds: the sum of its records.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::wire::sbus::Station;
use crate::wire::spool::{Change, EntryId, Objection, Record, Write};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub id: EntryId,
    pub write: Write,
    /// `None` while it is being delivered.
    pub objection: Option<Objection>,
}

/// The engine, the file's writer and `farbus spool` each apply the same records to one of these.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    entries: BTreeMap<EntryId, Entry>,
    /// The entries without an objection, by destination. No queue is empty.
    queues: BTreeMap<Station, BTreeSet<EntryId>>,
    highest: u64,
}

impl Contents {
    /// A change to an entry that is not there does nothing.
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Stored(id, write) => self.insert(Entry { id, write, objection: None }),
            Record::Changed(id, change) => {
                if matches!(change, Change::Delivered) {
                    self.doubt_those_before(id);
                }
                match (self.remove(id), change) {
                    (Some(entry), Change::SetAside(objection)) => {
                        self.insert(Entry { objection: Some(objection), ..entry });
                    }
                    (Some(entry), Change::Retried(id, write)) => {
                        self.insert(Entry { id, write: Write { id: write, ..entry.write }, objection: None });
                    }
                    (None, _) | (_, Change::Delivered | Change::Dropped) => {}
                }
            }
        }
    }

    /// The fewest records that give these contents.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        self.entries().flat_map(|entry| {
            let set_aside = entry.objection.map(|objection| Record::Changed(entry.id, Change::SetAside(objection)));
            [Record::Stored(entry.id, entry.write.clone())].into_iter().chain(set_aside)
        })
    }

    /// Oldest first.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.values()
    }

    pub fn get(&self, id: EntryId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    pub fn pending(&self) -> usize {
        self.queues.values().map(BTreeSet::len).sum()
    }

    /// The next entry for each destination.
    pub fn heads(&self) -> impl Iterator<Item = &Entry> {
        self.queues.values().filter_map(|queue| self.get(*queue.first()?))
    }

    /// An id above all that these contents have seen or handed out.
    pub fn next_id(&mut self) -> EntryId {
        self.highest = self.highest.saturating_add(1);
        EntryId(self.highest)
    }

    /// Delivery is in order, so a pending entry ahead of a delivered one has lost the record of
    /// its own fate. Sending it again could undo the later write.
    fn doubt_those_before(&mut self, id: EntryId) {
        let queue = self.get(id).and_then(|entry| self.queues.get(&entry.write.command.station()));
        let earlier: Vec<_> = queue.into_iter().flat_map(|queue| queue.range(..id)).copied().collect();
        for id in earlier {
            self.apply(Record::Changed(id, Change::SetAside(Objection::FateUnknown)));
        }
    }

    fn insert(&mut self, entry: Entry) {
        self.remove(entry.id);
        self.highest = self.highest.max(entry.id.0);
        if entry.objection.is_none() {
            self.queues.entry(entry.write.command.station()).or_default().insert(entry.id);
        }
        self.entries.insert(entry.id, entry);
    }

    fn remove(&mut self, id: EntryId) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        let station = entry.write.command.station();
        if self.queues.get_mut(&station).is_some_and(|queue| queue.remove(&id) && queue.is_empty()) {
            self.queues.remove(&station);
        }
        Some(entry)
    }
}
