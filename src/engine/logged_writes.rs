//! The writes that are under way from ports with `log_writes`, so that each is reported once, when it ends.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use super::call::{CallId, Conclusion, EndpointId};
use super::event::{Event, Fate, PortEvent, Write};
use crate::config::Name;
use crate::wire::link::{Failure, Outcome};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct WriteNumber(u64);

#[derive(Default)]
pub struct LoggedWrites {
    open: BTreeMap<WriteNumber, OpenWrite>,
    calls: HashMap<CallId, WriteNumber>,
    count: u64,
}

struct OpenWrite {
    port: Name,
    write: Write,
    /// How many of its copies have not ended. A posted broadcast has one for each port and peer that it goes to.
    copies: usize,
    is_delivered: bool,
}

impl LoggedWrites {
    pub fn begin(&mut self, port: Name, write: Write, copies: usize) -> WriteNumber {
        self.count += 1;
        self.open.insert(WriteNumber(self.count), OpenWrite { port, write, copies, is_delivered: false });
        WriteNumber(self.count)
    }

    /// Notes that `call` carries a copy of the write.
    pub fn attach(&mut self, number: WriteNumber, call: CallId) {
        self.calls.insert(call, number);
    }

    pub fn conclude(&mut self, events: &mut VecDeque<Event>, conclusion: &Conclusion) {
        let Some(number) = self.calls.remove(&conclusion.call) else { return };
        let Some(open) = self.open.get(&number) else { return };
        let fate = match (conclusion.by, &conclusion.outcome) {
            (EndpointId::Spool(_), Outcome::Answered(reply)) if !open.write.family.rules().is_refusal(reply) => {
                Fate::Stored
            }
            (EndpointId::Spool(_), Outcome::Answered(_) | Outcome::Failed(Failure::NoRoute)) => Fate::NotStored,
            (_, Outcome::Answered(reply)) => Fate::Answered(reply.clone()),
            (_, Outcome::Delivered) => Fate::Delivered,
            (_, Outcome::Failed(failure)) => Fate::Failed(*failure),
        };
        self.end_copy(events, number, fate);
    }

    /// Reports the write if this was its last copy. It counts as delivered if any copy was.
    pub fn end_copy(&mut self, events: &mut VecDeque<Event>, number: WriteNumber, fate: Fate) {
        let Some(mut open) = self.open.remove(&number) else { return };
        open.is_delivered |= fate == Fate::Delivered;
        open.copies -= 1;
        if open.copies == 0 {
            events.push_back(open.into_event(fate));
        } else {
            self.open.insert(number, open);
        }
    }

    /// Reports the open writes of the ports that are `gone`, whose outcomes this node will not learn.
    pub fn interrupt(&mut self, events: &mut VecDeque<Event>, is_gone: impl Fn(&Name) -> bool) {
        let (ended, open): (BTreeMap<_, _>, _) =
            std::mem::take(&mut self.open).into_iter().partition(|(_, open)| is_gone(&open.port));
        self.open = open;
        self.calls.retain(|_, number| self.open.contains_key(number));
        events.extend(ended.into_values().map(|open| open.into_event(Fate::Failed(Failure::Interrupted))));
    }
}

impl OpenWrite {
    fn into_event(self, fate: Fate) -> Event {
        let fate = if self.is_delivered { Fate::Delivered } else { fate };
        Event::Port(self.port, PortEvent::Written(self.write.into(), fate))
    }
}
