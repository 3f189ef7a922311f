//! The last things that happened, printed if the test fails.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use farbus::engine::{Event, LinkEvent, PacketContent};

use super::frames::show;
use super::wire::Talker;

const KEPT: usize = 120;

/// Kept raw, since nearly all notes are never read.
pub enum Note {
    Event(u16, Event),
    Frame(std::rc::Rc<str>, Talker, Vec<u8>),
    Act(u16, &'static str),
    /// What has passed between a node and a client or a device on Ethernet.
    Network(SocketAddr, String),
}

pub struct Trace {
    seed: u64,
    began: Instant,
    kept: usize,
    notes: VecDeque<(Instant, Note)>,
}

impl Trace {
    pub fn new(seed: u64, began: Instant) -> Self {
        Self {
            seed,
            began,
            kept: super::setting("FARBUS_TRACE").map_or(KEPT, |kept| kept as usize),
            notes: VecDeque::new(),
        }
    }

    pub fn note(&mut self, now: Instant, note: impl FnOnce() -> Note) {
        if self.kept == 0 {
            return;
        }
        if self.notes.len() == self.kept {
            self.notes.pop_front();
        }
        self.notes.push_back((now, note()));
    }

    /// Unless `FARBUS_TRACE` asks for it.
    pub fn switch_off(&mut self) {
        self.kept = super::setting("FARBUS_TRACE").unwrap_or(0) as usize;
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        for (at, note) in &self.notes {
            let text = match note {
                Note::Event(node, Event::Link(link, LinkEvent::Packet { direction, peer, content, .. })) => {
                    let content = match content {
                        PacketContent::Message { message, .. } => message.to_string(),
                        other => format!("{other:?}"),
                    };
                    format!("node {node}: {link} {direction:?} {peer}: {content}")
                }
                Note::Event(node, event) => format!("node {node}: {event:?}"),
                Note::Frame(wire, talker, bytes) => format!("wire {wire}: {talker:?} sends {}", show(bytes)),
                Note::Network(address, what) => format!("{address} {what}"),
                Note::Act(node, act) => format!("node {node} {act}"),
            };
            eprintln!("{:12.4} {text}", (*at - self.began).as_secs_f64());
        }
        eprintln!("to repeat this run: FARBUS_SEED={}", self.seed);
    }
}
