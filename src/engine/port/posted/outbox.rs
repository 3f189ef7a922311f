//! Frames that wait for the ones ahead of them, and whose life has not begun.
//!
//! A long message comes off the line faster than a radio or a slower line can take it. So each port
//! and peer is given only as much as it has lately delivered in half a frame's life. The rest stays
//! alive while deliveries go on, and dies with the frame that is stuck.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::engine::call::{CallId, Draft, EndpointId};
use crate::engine::event::{Fate, FrameDrop};
use crate::engine::input_time::InputTime;
use crate::engine::port::calls::Calls;
use crate::engine::port::context::PortContext;
use crate::wire::Address;
use crate::wire::link::Outcome;

/// This many bytes may always be under way, so that short frames do not wait for each other.
const LEAST_WINDOW: usize = 300;
/// However fast frames are delivered, no more is under way than a port that is held up can keep.
const MOST_WINDOW: usize = 32 << 10;
/// What a frame costs beyond its payload, in bytes.
const OVERHEAD: usize = 32;
const MAX_WAITING: usize = 256;
/// A TCP sender that may be slowed is slowed while frames of this cost wait.
const BACKLOG: usize = 2048;
/// However well the frames ahead of it move, a frame waits no longer than this many lives.
const MOST_LIVES: u32 = 10;

/// A frame on its way to the endpoints that it is routed to.
#[derive(Clone)]
pub struct Post {
    pub draft: Draft,
    /// The station that the frame's events name.
    pub station: Option<Address>,
    pub heard: InputTime,
    pub part: StreamPart,
}

/// Whether a frame begins something new, or goes on with a stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StreamPart {
    Start,
    /// It goes on with a run of bytes from a sender that TCP slows. Once the start of that run has been delivered,
    /// the rest may have to wait long for a slow line, and dropping it would leave a hole.
    RestOfStream,
}

/// One for each port and peer, so that a dead site holds up no other.
#[derive(Default)]
pub struct Outboxes(BTreeMap<EndpointId, Outbox>);

#[derive(Default)]
struct Outbox {
    waiting: VecDeque<Post>,
    open: Vec<OpenPost>,
    /// The times and costs of the latest deliveries.
    delivered: VecDeque<(Instant, usize)>,
    last_delivery: Option<Instant>,
    movement: Movement,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Movement {
    #[default]
    Moving,
    /// The last frame that has ended was not delivered.
    Stuck,
}

impl Post {
    fn cost(&self) -> usize {
        OVERHEAD + self.draft.payload.len()
    }

    fn discard(self, port: &mut PortContext, reason: FrameDrop) {
        port.report_drop(reason, self.station);
        if let Some(write) = self.draft.logged {
            port.cx.writes.end_copy(&mut port.cx.events, write, Fate::KeptBack(reason));
        }
    }
}

struct OpenPost {
    call: CallId,
    cost: usize,
    part: StreamPart,
    expires: Instant,
}

impl Outboxes {
    pub fn push(&mut self, port: &mut PortContext, endpoint: EndpointId, mut post: Post) {
        let outbox = self.0.entry(endpoint).or_default();
        if outbox.waiting.len() == MAX_WAITING {
            return post.discard(port, FrameDrop::Busy);
        }
        // A pause of the sender's does not end a stream that is still being delivered.
        if outbox.waiting.back().map(|last| last.part).or(outbox.open.last().map(|last| last.part))
            == Some(StreamPart::RestOfStream)
        {
            post.part = StreamPart::RestOfStream;
        }
        outbox.waiting.push_back(post);
    }

    pub fn conclude(&mut self, now: Instant, call: CallId, outcome: &Outcome) {
        for outbox in self.0.values_mut() {
            let ended = outbox.open.extract_if(.., |open| open.call == call).next();
            match (ended, outcome) {
                (Some(OpenPost { cost, expires, .. }), Outcome::Delivered) => {
                    outbox.delivered.push_back((now, cost));
                    // After a stall the news can be old, but no frame is delivered after it has expired.
                    outbox.last_delivery = outbox.last_delivery.max(Some(now.min(expires)));
                    outbox.movement = Movement::Moving;
                }
                (Some(_), _) => outbox.movement = Movement::Stuck,
                (None, _) => {}
            }
        }
    }

    /// Whether frames come faster than they are delivered. Those for a dead site do not count: they must be
    /// read so that they expire, and must not hold up the others.
    pub fn is_backed_up(&self) -> bool {
        let mut moving = self.0.values().filter(|outbox| outbox.movement == Movement::Moving);
        moving.any(|outbox| outbox.waiting.iter().map(Post::cost).sum::<usize>() >= BACKLOG)
    }

    pub fn advance(&mut self, port: &mut PortContext, calls: &mut Calls) {
        self.0.retain(|&endpoint, outbox| {
            outbox.advance(port, calls, endpoint);
            let is_empty = outbox.waiting.is_empty() && outbox.open.is_empty() && outbox.delivered.is_empty();
            !is_empty || outbox.movement == Movement::Stuck && port.config.has_connections()
        });
    }
}

impl Outbox {
    fn advance(&mut self, port: &mut PortContext, calls: &mut Calls, endpoint: EndpointId) {
        let (now, life) = (port.cx.now, port.timing.suppress);
        self.delivered.retain(|(at, _)| now < *at + life / 2);
        let window = self.delivered.iter().map(|(_, cost)| cost).sum::<usize>().clamp(LEAST_WINDOW, MOST_WINDOW);
        while let Some(post @ Post { heard, .. }) = self.waiting.pop_front() {
            // However long it waits for its turn, a frame does not get back what a stall has taken of its life.
            let heard = heard.earliest;
            let turn =
                heard + self.last_delivery.map_or(Duration::ZERO, |at| at.saturating_duration_since(post.heard.latest));
            let is_flowing = self.last_delivery.is_some() && self.movement == Movement::Moving;
            let expires = match post.part {
                StreamPart::RestOfStream if is_flowing => turn + life * MOST_LIVES,
                _ => (turn + life).min(heard + life * MOST_LIVES),
            };
            let cost = post.cost();
            if port.cx.wait_until(expires) {
                post.discard(port, FrameDrop::Expired);
            } else if self.open.is_empty() || cost + self.open.iter().map(|open| open.cost).sum::<usize>() <= window {
                let call = calls.make_of(port, endpoint, post.draft, post.station, heard..expires);
                self.open.push(OpenPost { call, cost, part: post.part, expires });
            } else {
                return self.waiting.push_front(post);
            }
        }
    }
}
