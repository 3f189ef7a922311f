//! The SLAVE+ writes that are on the nodes' disks, and which of them may run next.

use std::collections::VecDeque;
use std::time::Instant;

use farbus::engine::spool::Contents;
use farbus::wire::BusId;
use farbus::wire::sbus::{Command, Reply, Station};
use farbus::wire::spool::{Change, EntryId, Record};
use foldhash::HashMap;

#[derive(Default)]
pub struct StoredWrites {
    /// By destination and then by the node that stored them, oldest first.
    queues: HashMap<(BusId, Station), HashMap<u16, VecDeque<StoredWrite>>>,
    /// The last write that each node has stored.
    last: HashMap<u16, (Instant, Command)>,
}

struct StoredWrite {
    entry: EntryId,
    command: Command,
    stored: Instant,
    /// What a device has answered.
    answer: Option<Reply>,
}

/// A write that is recorded as delivered, and that no device has acknowledged.
pub struct Lost(pub Command);

pub enum Turn {
    NotStored,
    /// No device has answered it.
    Due,
    /// It was stored at this moment, and a device has answered it.
    Again(Instant),
    /// Another is ahead of it.
    NotDue,
}

impl StoredWrites {
    /// A record reaches a disk that holds `before`.
    pub fn record(
        &mut self,
        now: Instant,
        node: u16,
        bus: BusId,
        before: &Contents,
        record: &Record,
    ) -> Result<(), Lost> {
        let (entry, command) = match record {
            Record::Stored(entry, write) => (*entry, &write.command),
            Record::Changed(entry, _) => match before.get(*entry) {
                Some(stored) => (*entry, &stored.write.command),
                None => return Ok(()),
            },
        };
        let queue = self.queues.entry((bus, command.station())).or_default().entry(node).or_default();
        let write = |entry| StoredWrite { entry, command: command.clone(), stored: now, answer: None };
        match record {
            Record::Stored(..) => {
                queue.push_back(write(entry));
                self.last.insert(node, (now, command.clone()));
            }
            Record::Changed(_, Change::Retried(entry, _)) => queue.push_back(write(*entry)),
            Record::Changed(_, change) => {
                let answer =
                    queue.iter().position(|write| write.entry == entry).and_then(|at| queue.remove(at)?.answer);
                if *change == Change::Delivered && answer != Some(Reply::Ack) {
                    return Err(Lost(command.clone()));
                }
            }
        }
        Ok(())
    }

    /// A device has answered `command`.
    pub fn answer(&mut self, bus: BusId, command: &Command, reply: &Reply) {
        let queues = self.queues.get_mut(&(bus, command.station())).into_iter().flat_map(HashMap::values_mut);
        if let Some(write) = queues.flatten().find(|write| write.command == *command && write.answer.is_none()) {
            write.answer = Some(reply.clone());
        }
    }

    pub fn turn(&self, bus: BusId, command: &Command) -> Turn {
        let queues = self.queues.get(&(bus, command.station())).into_iter().flat_map(HashMap::values);
        let mut turn = Turn::NotStored;
        for queue in queues.filter(|queue| queue.iter().any(|write| write.command == *command)) {
            if let Turn::NotStored = turn {
                turn = Turn::NotDue;
            }
            for write in queue {
                match (&write.answer, write.command == *command) {
                    (None, true) => return Turn::Due,
                    (None, false) if !write.command.sets_clock() => break,
                    (Some(_), true) => turn = Turn::Again(write.stored),
                    _ => {}
                }
            }
        }
        turn
    }

    /// Whether `command` is the last write that `node` has stored, and was stored no earlier than `since`.
    pub fn is_last(&self, node: u16, command: &Command, since: Instant) -> bool {
        self.last.get(&node).is_some_and(|(at, stored)| stored == command && *at >= since)
    }

    pub fn is_empty(&self) -> bool {
        self.queues.values().flat_map(HashMap::values).all(VecDeque::is_empty)
    }
}
