//! What has befallen each node and each wire. An excuse holds only where and when one of these has happened.

use std::ops::Range;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{Attachment, MEMORY};
use crate::sim::stall::LONGEST_PAUSE;

#[derive(Default)]
pub struct Incidents {
    pub stalls: Stalls,
    nodes: HashMap<u16, NodeIncidents>,
    lines: HashMap<Attachment, LineIncidents>,
}

/// When each thing last happened to a node.
#[derive(Clone, Copy, Default)]
pub struct NodeIncidents {
    pub stopped: Option<Instant>,
    /// A stop, a start or a changed config, which may end the calls that are under way.
    pub renewed: Option<Instant>,
}

/// When each thing last happened on a wire.
#[derive(Clone, Copy, Default)]
pub struct LineIncidents {
    pub noise: Option<Instant>,
    pub damaged_frame: Option<Instant>,
    /// The end of a frame that met another.
    pub collision: Option<Instant>,
    /// The node has closed or opened its adapter, for any reason.
    pub reopened: Option<Instant>,
    /// The adapter was pulled out, or has come back.
    pub replugged: Option<Instant>,
}

impl Incidents {
    pub fn node(&self, node: u16) -> NodeIncidents {
        self.nodes.get(&node).copied().unwrap_or_default()
    }

    pub fn line(&self, place: Attachment) -> LineIncidents {
        self.lines.get(&place).copied().unwrap_or_default()
    }

    pub(super) fn line_mut(&mut self, place: Attachment) -> &mut LineIncidents {
        self.lines.entry(place).or_default()
    }

    pub fn renewed(&mut self, now: Instant, node: u16) {
        self.nodes.entry(node).or_default().renewed = Some(now);
    }

    pub fn stopped(&mut self, now: Instant, node: u16) {
        self.nodes.insert(node, NodeIncidents { stopped: Some(now), renewed: Some(now) });
        self.stalls.end(now, node);
    }

    pub fn reopened(&mut self, now: Instant, place: Attachment) {
        self.line_mut(place).reopened = Some(now);
    }

    pub fn collided(&mut self, now: Instant, place: Attachment) {
        self.line_mut(place).collision = Some(now);
    }

    /// When `node` may last have missed or forgotten a frame at `place`.
    pub fn last_lapse(&self, node: u16, place: Attachment) -> Option<Instant> {
        let line = self.line(place);
        match place {
            Attachment::Wire(_) => line.noise.max(line.damaged_frame).max(line.reopened),
            _ => self.node(node).renewed,
        }
    }
}

/// When each node's process did not run.
#[derive(Default)]
pub struct Stalls(HashMap<u16, Vec<Stall>>);

struct Stall {
    start: Instant,
    /// There is none while it lasts.
    end: Option<Instant>,
}

impl Stalls {
    pub fn begin(&mut self, now: Instant, node: u16) {
        let stalls = self.0.entry(node).or_default();
        stalls.retain(|stall| stall.end.is_some_and(|end| now < end + MEMORY));
        stalls.push(Stall { start: now, end: None });
    }

    pub fn end(&mut self, now: Instant, node: u16) {
        if let Some(stall) = self.0.get_mut(&node).and_then(|stalls| stalls.last_mut()) {
            stall.end.get_or_insert(now);
        }
    }

    /// For how much of `time` the node was stalled.
    pub fn share_of(&self, node: u16, time: Range<Instant>) -> Duration {
        let shared = |stall: &Stall| stall.end.unwrap_or(time.end).min(time.end) - stall.start.max(time.start);
        self.during(node, &time).map(shared).sum()
    }

    /// The length of a stall in `time` that was too short for the node to notice.
    pub fn unnoticed(&self, node: u16, time: Range<Instant>) -> Duration {
        let lengths = self.during(node, &time).filter_map(|stall| Some(stall.end? - stall.start));
        lengths.filter(|length| *length <= LONGEST_PAUSE).max().unwrap_or_default()
    }

    pub fn has_any(&self, node: u16, time: Range<Instant>) -> bool {
        self.during(node, &time).next().is_some()
    }

    fn during(&self, node: u16, time: &Range<Instant>) -> impl Iterator<Item = &Stall> {
        let stalls = self.0.get(&node).into_iter().flatten();
        stalls.filter(|stall| stall.start <= time.end && stall.end.is_none_or(|end| time.start <= end))
    }
}
