//! Catches a write that reaches the far bus more often than the master asked for it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use super::device_bus::Traffic;
use super::running::lock;

/// How many of the latest writes are watched. A script repeats no write within so few.
const WINDOW: usize = 32;
/// Longer than any request of a script.
const TAIL: usize = 64;

/// Shared by a master, which announces its writes, and a tap on the far bus.
#[derive(Clone, Debug, Default)]
pub struct Ledger(Arc<Mutex<Book>>);

#[derive(Debug, Default)]
struct Book {
    writes: VecDeque<Write>,
    /// The latest bytes on the far bus.
    tail: Vec<u8>,
    /// Of the writes that have left the window.
    ran_twice: usize,
}

#[derive(Debug)]
struct Write {
    request: Vec<u8>,
    allowed: u32,
    runs: u32,
}

impl Write {
    fn ran_twice(&self) -> bool {
        self.runs > self.allowed
    }
}

impl Ledger {
    /// For [`DeviceBus::tapped`](super::DeviceBus::tapped).
    pub fn tap(&self) -> impl FnMut(Traffic) + Send + use<> {
        let ledger = self.clone();
        move |traffic| {
            if let Traffic::Heard(bytes) = traffic {
                lock(&ledger.0).hear(&bytes);
            }
        }
    }

    /// How many writes ran more often than they were asked for.
    pub fn ran_twice(&self) -> usize {
        let book = lock(&self.0);
        book.ran_twice + book.writes.iter().filter(|write| write.ran_twice()).count()
    }

    /// Lets this request run one more time.
    pub(super) fn allow(&self, request: &[u8]) {
        let mut book = lock(&self.0);
        match book.writes.back_mut().filter(|write| write.request == request) {
            Some(write) => write.allowed += 1,
            None => book.writes.push_back(Write { request: request.to_vec(), allowed: 1, runs: 0 }),
        }
        if book.writes.len() > WINDOW {
            book.ran_twice += book.writes.pop_front().filter(Write::ran_twice).iter().count();
        }
    }
}

impl Book {
    fn hear(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.tail.push(byte);
            if let Some(write) = self.writes.iter_mut().find(|write| self.tail.ends_with(&write.request)) {
                write.runs += 1;
            }
        }
        self.tail.drain(..self.tail.len().saturating_sub(TAIL));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_run_counts_however_it_is_split_and_however_long_ago_it_was() {
        let ledger = Ledger::default();
        let mut tap = ledger.tap();
        [b"<a>", b"<b>", b"<b>", b"<c>"].iter().for_each(|request| ledger.allow(*request));
        for piece in ["<a><b><c", "><b", "><", "a>"] {
            tap(Traffic::Heard(piece.into()));
        }
        tap(Traffic::Said(b"<c>".into()));
        assert_eq!(ledger.ran_twice(), 1);
        (0..100).for_each(|number| ledger.allow(&[number]));
        assert_eq!(ledger.ran_twice(), 1);
    }
}
