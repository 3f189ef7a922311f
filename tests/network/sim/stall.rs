//! A node whose process does not run for a while. Its input waits as it would in the kernel, and is
//! then handed over as `src/io/node.rs` and `src/io/stall.rs` do.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use farbus::engine::{DriverId, DriverInput, Input};

use super::node::Driver;
use super::trace::Note;
use super::{Network, ms};

/// The event loop does not notice a stall that is no longer than this.
pub(super) const LONGEST_PAUSE: Duration = ms(150);
/// How long the event loop needs to be sure that it has read all that waited.
pub(super) const CATCHING_UP: Duration = ms(5);
/// The most that one read of a serial device brings.
const READ_SIZE: usize = 1024;
/// About as many small datagrams as a socket holds. The kernel drops those that come later.
const SOCKET_ROOM: usize = 256;

/// What waits for a stalled node.
pub(super) struct Backlog {
    /// When the stall began, by the node's clock.
    since: Instant,
    /// Each entry is what one read brings.
    queues: BTreeMap<Source, VecDeque<Input>>,
}

/// In the order in which a turn of the event loop reads them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    Bus(DriverId),
    SocketOrRadio(DriverId),
    /// The disk, the name server and the operator.
    Other,
}

impl Backlog {
    pub fn keep(&mut self, input: Input, drivers: &BTreeMap<DriverId, Driver>) {
        let (source, driver) = match &input {
            Input::Driver(device, _) => match drivers.get(device) {
                driver @ Some(Driver::Wire(_)) => (Source::Bus(*device), driver),
                driver => (Source::SocketOrRadio(*device), driver),
            },
            _ => (Source::Other, None),
        };
        let queue = self.queues.entry(source).or_default();
        if matches!(driver, Some(Driver::Udp { .. } | Driver::Ether { .. })) && queue.len() >= SOCKET_ROOM {
            return;
        }
        let client_of = |input: &Input| match input {
            Input::Driver(
                _,
                DriverInput::Stream(client, _) | DriverInput::Connected(client) | DriverInput::HungUp(client),
            ) => Some(*client),
            _ => None,
        };
        match (queue.iter_mut().rfind(|earlier| client_of(earlier) == client_of(&input)), input) {
            // A tty keeps no trace of the pauses between its bytes.
            (Some(Input::Driver(_, DriverInput::Bytes(read))), Input::Driver(_, DriverInput::Bytes(more)))
                if read.len() + more.len() <= READ_SIZE =>
            {
                read.extend(more);
            }
            // Nor does a connection.
            (Some(Input::Driver(_, DriverInput::Stream(_, read))), Input::Driver(_, DriverInput::Stream(_, more)))
                if read.len() + more.len() <= READ_SIZE =>
            {
                read.extend(more)
            }
            (_, input) => queue.push_back(input),
        }
    }

    /// Takes what one turn of the event loop reads. The buses are emptied first, and every other source is read once.
    fn take_turn(&mut self) -> Vec<Input> {
        let mut inputs = Vec::new();
        for (source, queue) in &mut self.queues {
            match source {
                Source::Bus(_) => inputs.extend(queue.drain(..)),
                Source::SocketOrRadio(_) | Source::Other => inputs.extend(queue.pop_front()),
            }
        }
        inputs
    }
}

impl Network {
    /// The node stops, `meanwhile` happens, and the node runs again `time` after that.
    pub fn stall(&mut self, id: u16, time: Duration, meanwhile: impl FnOnce(&mut Self)) {
        self.suspend(id);
        meanwhile(self);
        self.run(time);
        self.resume(id);
    }

    /// Stops the node's process. Its clock runs on.
    pub fn suspend(&mut self, id: u16) {
        self.trace.note(self.now, || Note::Act(id, "stalls"));
        self.promises.incidents.stalls.begin(self.now, id);
        self.node(id).backlog = Some(Backlog { since: self.time_at(id), queues: BTreeMap::new() });
    }

    pub fn is_stalled(&self, id: u16) -> bool {
        self.nodes[&id].backlog.is_some()
    }

    /// Returns once the node has caught up.
    pub fn resume(&mut self, id: u16) {
        self.trace.note(self.now, || Note::Act(id, "runs again"));
        self.promises.incidents.stalls.end(self.now, id);
        let mut backlog = self.node(id).backlog.take().expect("a stalled node");
        self.promises.cache.resumed(self.now - (self.time_at(id) - backlog.since), self.now, id);
        let is_noticed = self.time_at(id) - backlog.since > LONGEST_PAUSE;
        self.node(id).catching_up_since = is_noticed.then_some(backlog.since);
        loop {
            let inputs = backlog.take_turn();
            let is_last_turn = inputs.is_empty();
            inputs.into_iter().for_each(|input| self.input(id, input));
            self.fire_timers(id);
            if is_last_turn {
                break;
            }
        }
        if is_noticed {
            self.run(CATCHING_UP);
            self.node(id).catching_up_since = None;
        }
    }
}
