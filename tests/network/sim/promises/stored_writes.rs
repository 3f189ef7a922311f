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
    progress: Progress,
}

#[derive(PartialEq, Eq)]
enum Progress {
    Waiting,
    /// It has been on a bus.
    Sent,
    Answered(Reply),
}

/// A write that is recorded as delivered, and that no device has acknowledged.
pub struct Lost(pub Command);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Turn {
    /// No device has answered it.
    Due,
    /// A device has answered it.
    Again,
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
        let write = |entry| StoredWrite { entry, command: command.clone(), progress: Progress::Waiting };
        match record {
            Record::Stored(..) => {
                queue.push_back(write(entry));
                self.last.insert(node, (now, command.clone()));
            }
            Record::Changed(_, Change::Retried(entry, _)) => queue.push_back(write(*entry)),
            Record::Changed(_, change) => {
                let gone = queue.iter().position(|write| write.entry == entry).and_then(|at| queue.remove(at));
                if *change == Change::Delivered && gone.is_none_or(|it| it.progress != Progress::Answered(Reply::Ack)) {
                    return Err(Lost(command.clone()));
                }
            }
        }
        Ok(())
    }

    /// A device has answered `command`.
    pub fn answer(&mut self, bus: BusId, command: &Command, reply: &Reply) {
        let mut writes = self.queues_for(bus, command).flatten();
        if let Some(write) = writes.find(|write| write.command == *command && write.progress == Progress::Sent) {
            write.progress = Progress::Answered(reply.clone());
        }
    }

    /// `command` is put on a bus. Returns how it stands, if it is a stored write.
    ///
    /// A master whose ACK was damaged has the same write stored twice. Until the first has left the disk, a run
    /// is that one's.
    pub fn run(&mut self, bus: BusId, command: &Command) -> Option<Turn> {
        let is_answered = |write: &StoredWrite| matches!(write.progress, Progress::Answered(_));
        let turns = self.queues_for(bus, command).filter_map(|queue| {
            let at = queue.iter().position(|write| write.command == *command)?;
            Some(if !queue.iter().take(at).all(|ahead| is_answered(ahead) || ahead.command.sets_clock()) {
                Turn::NotDue
            } else if is_answered(&queue[at]) {
                Turn::Again
            } else {
                queue[at].progress = Progress::Sent;
                Turn::Due
            })
        });
        // If several nodes have stored these bytes, the run may be that of any.
        turns.min()
    }

    fn queues_for(
        &mut self,
        bus: BusId,
        command: &Command,
    ) -> impl Iterator<Item = &mut VecDeque<StoredWrite>> + use<'_> {
        self.queues.get_mut(&(bus, command.station())).into_iter().flat_map(HashMap::values_mut)
    }

    /// Whether `command` is the last write that `node` has stored, and was stored no earlier than `since`.
    pub fn is_last(&self, node: u16, command: &Command, since: Instant) -> bool {
        self.last.get(&node).is_some_and(|(at, stored)| stored == command && *at >= since)
    }

    pub fn is_empty(&self) -> bool {
        self.queues.values().flat_map(HashMap::values).all(VecDeque::is_empty)
    }
}
