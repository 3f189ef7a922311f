//! Things that are to happen, in the order of their time.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::time::Instant;

#[derive(Debug)]
pub struct Agenda<T> {
    entries: BinaryHeap<Entry<T>>,
    added: u64,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { entries: BinaryHeap::new(), added: 0 }
    }
}

impl<T> Agenda<T> {
    /// Items that are due at the same moment come out in the order in which they were put.
    pub fn put(&mut self, due: Instant, item: T) {
        self.added += 1;
        self.entries.push(Entry { due, number: self.added, item });
    }

    /// The first item that is due by `now`, with its time.
    pub fn take(&mut self, now: Instant) -> Option<(Instant, T)> {
        self.deadline().filter(|&due| due <= now)?;
        self.entries.pop().map(|entry| (entry.due, entry.item))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.entries.peek().map(|entry| entry.due)
    }
}

#[derive(Debug)]
struct Entry<T> {
    due: Instant,
    number: u64,
    item: T,
}

impl<T> Ord for Entry<T> {
    /// The earliest is the greatest, which the heap hands out first.
    fn cmp(&self, other: &Self) -> Ordering {
        (other.due, other.number).cmp(&(self.due, self.number))
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Entry<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T> Eq for Entry<T> {}
