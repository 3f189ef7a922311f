//! One radio link's scheduler, which all of its traffic passes.
//!
//! The channel has one [`Reservation`] at a time: a packet, and the answer that it expects. [`schedule`] chooses the
//! next from the [`Queue`], within the [`Shares`] of the channel's time and the [`Duty`] cycle. The node with the
//! most neighbours leads: it gives the others turns, and opens [`BidRounds`] to find those who want one. The others
//! keep to the rules of [`ChannelAccess`].

mod access;
mod api;
mod back_off;
mod bid_rounds;
mod duty;
mod hearing;
mod modem;
mod neighbours;
mod notice;
mod partner;
mod queue;
mod reassembly;
mod reservation;
mod schedule;
mod sending;
mod shares;
mod transparent;

use std::time::{Duration, Instant};

use access::ChannelAccess;
use back_off::BackOff;
use bid_rounds::BidRounds;
use duty::Duty;
use modem::Modem;
use neighbours::Neighbours;
pub use notice::Notice;
pub use queue::Body;
use queue::{LONGEST_WAIT, Queue, Waiting};
use reassembly::Incoming;
use reservation::{Outgoing, Reservation};
use shares::Shares;

use super::handling::{Handling, Need, Subject, Tag, Urgency};
use super::support::Support;
use crate::config::{Config, RadioConfig};
use crate::engine::event::{PacketDrop, PathRole};
use crate::engine::snapshot::{Dbm, DutySnapshot};
use crate::wire::NodeId;
use crate::wire::radio::Framer;

/// Keepalives may take one part in this many of a duty cycle.
const KEEPALIVE_PARTS: u32 = 5;

pub struct Radio {
    us: NodeId,
    modem: Modem,
    framer: Framer,
    neighbours: Neighbours,
    queue: Queue,
    shares: Shares,
    duty: Option<Duty>,
    /// Whether the duty cycle has held something back since the last packet left.
    is_held_back: bool,
    access: ChannelAccess,
    bid_rounds: BidRounds,
    back_off: BackOff,
    reservation: Option<Reservation>,
    outgoing: Option<Outgoing>,
    incoming: Option<Incoming>,
    /// The neighbour that was last given a turn with an answer, and how many it has had in a row.
    streak: (NodeId, u8),
    /// What the link has yet to write or report for the radio.
    pub notices: Vec<Notice>,
}

impl Radio {
    pub fn new(now: Instant, us: NodeId, config: &RadioConfig) -> Self {
        Self {
            us,
            modem: Modem::new(now, config),
            framer: Framer::default(),
            neighbours: Neighbours::new(us),
            queue: Queue::default(),
            shares: Shares::new(now),
            duty: config.duty.map(|limit| Duty::new(now, limit, config.packet_time)),
            is_held_back: false,
            access: ChannelAccess::new(now),
            bid_rounds: BidRounds::new(now),
            back_off: BackOff::default(),
            reservation: None,
            outgoing: None,
            incoming: None,
            streak: (us, 0),
            notices: Vec::new(),
        }
    }

    pub fn set_neighbours(&mut self, ids: impl Iterator<Item = NodeId>, config: &Config) {
        self.neighbours.set(ids, config);
        let is_neighbour = |id| self.neighbours.get(id).is_some();
        // A sealed packet stays in the queue, since it may be the goodbye to a neighbour that has been removed.
        self.queue.withdraw(|waiting| !is_neighbour(waiting.to) && !matches!(waiting.body, Body::Sealed(_)));
        if let Some(api) = self.modem.api_mut() {
            api.keep_only(is_neighbour);
        }
    }

    /// Whether this node has several neighbours on the channel.
    pub fn is_hub(&self) -> bool {
        self.neighbours.is_hub()
    }

    /// Takes note of whether `neighbour` understands marks, and of the `keepalive` that its duty cycle needs.
    pub fn introduce(&mut self, neighbour: NodeId, marks: Support, least_keepalive: Duration) {
        if let Some(neighbour) = self.neighbours.get_mut(neighbour) {
            neighbour.marks = marks;
            neighbour.least_keepalive = least_keepalive;
        }
    }

    /// Forgets all that is under way, because the radio's serial port has been opened or closed.
    pub fn start_over(&mut self, now: Instant) {
        self.queue.withdraw(|_| true).iter().for_each(|waiting| self.notices.push(Notice::Ended(waiting.handling.tag)));
        self.notices.extend(self.reservation.take().map(|reservation| Notice::Ended(reservation.handling.tag)));
        self.framer = Framer::default();
        self.outgoing = None;
        self.incoming = None;
        self.back_off = BackOff::default();
        if let Some(api) = self.modem.api_mut() {
            api.start_over(now);
        }
    }

    pub fn push(&mut self, now: Instant, to: NodeId, body: Body, mut handling: Handling) {
        match handling.tag.subject {
            Subject::Cancel(id) if !self.has_sent(to, Tag { subject: Subject::Request(id), ..handling.tag }) => return,
            Subject::ForeignPing | Subject::Turn => {
                handling.expires = Some(now + self.least_keepalive().max(LONGEST_WAIT))
            }
            // Such a read expires early. Its sender may have no air time left to cancel it with, and then the whole
            // budget would go on polls that nobody waits for.
            Subject::Request(_) if self.is_relayed_under_duty(&handling) => {
                handling.expires = Some(now + 2 * self.modem.round_trip());
            }
            _ => {}
        }
        if let (Some(partner), Urgency::Request, Subject::Request(_)) =
            (&mut self.neighbours.partner, handling.urgency, handling.tag.subject)
        {
            partner.note_own_request(now);
        }
        if let Some(question) = self.question_of(to, &handling) {
            // An answer that is passed on has cost this node its question's air time already.
            let least = if handling.tag.from == self.us { Need::Routine } else { Need::Raised };
            (handling.need, handling.poll_lane) = (question.need.max(least), question.poll_lane);
        }
        if let Some(reservation) =
            self.reservation.as_mut().filter(|reservation| reservation.handling.tag == handling.tag)
        {
            reservation.note_retry(now, self.us);
        }
        if let Some(displaced) = self.queue.push(Waiting { to, body, handling, since: now }, self.neighbours.len()) {
            self.drop_packet(&displaced, PacketDrop::QueueFull);
        }
    }

    pub fn withdraw(&mut self, tag: Tag) {
        self.queue.withdraw(|waiting| waiting.handling.tag == tag);
    }

    /// Whether the packet waits or is leaving, or its answer is arriving.
    pub fn is_under_way(&self, tag: Tag, path: PathRole) -> bool {
        let is_it = |handling: &Handling| handling.tag == tag && handling.path == Some(path);
        let is_active =
            |reservation: &Reservation| reservation.is_sending() || self.is_receiving_from(reservation.with);
        self.queue.iter().any(|waiting| is_it(&waiting.handling))
            || self
                .reservation
                .as_ref()
                .is_some_and(|reservation| is_it(&reservation.handling) && is_active(reservation))
    }

    /// Whether a fragment was repeated since the last question to `neighbour`, so that the answer's time is no round
    /// trip.
    pub fn was_repaired(&self, neighbour: NodeId) -> bool {
        self.neighbours.get(neighbour).is_some_and(|neighbour| neighbour.was_repaired)
    }

    pub fn transit(&self, packet_len: usize) -> Duration {
        self.modem.transit(packet_len)
    }

    /// How long until a packet is known to be arriving, even if its first fragment is lost. To
    /// ask again sooner would be to talk over the rest, and to have it all sent anew.
    pub fn noticed_after(&self, packet_len: usize) -> Duration {
        self.modem.transit_of_first(2, packet_len)
    }

    pub fn queued(&self) -> usize {
        let packets = self.queue.iter().filter(|waiting| !matches!(waiting.body, Body::Turn));
        packets.count() + usize::from(self.outgoing.is_some())
    }

    pub fn duty(&self, now: Instant) -> Option<DutySnapshot> {
        self.duty.as_ref().map(|duty| duty.state(now))
    }

    /// The shortest `keepalive` that the duty cycle leaves room for, with one packet for each neighbour.
    pub fn least_keepalive(&self) -> Duration {
        let round = self.modem.packet_time() * self.neighbours.len() as u32;
        self.duty.as_ref().map_or(Duration::ZERO, |duty| duty.time_to_earn(round) * KEEPALIVE_PARTS)
    }

    pub fn signal(&self, neighbour: NodeId) -> Option<Dbm> {
        self.modem.api()?.signal(neighbour)
    }

    /// Whether `request` is a read that has come over this channel, and leaves by it again under a duty cycle.
    fn is_relayed_under_duty(&self, request: &Handling) -> bool {
        let is_read = (request.urgency, request.need) == (Urgency::Request, Need::Routine);
        is_read && self.duty.is_some() && self.neighbours.get(request.tag.from).is_some()
    }

    fn has_sent(&self, to: NodeId, question: Tag) -> bool {
        self.neighbours.get(to).is_some_and(|neighbour| neighbour.asked.iter().any(|&asked| asked == question))
    }

    /// The question of `neighbour`'s that `answer` belongs to.
    fn question_of(&self, neighbour: NodeId, answer: &Handling) -> Option<Handling> {
        let questions = &self.neighbours.get(neighbour).filter(|_| answer.urgency == Urgency::Answer)?.questions;
        questions.iter().find(|question| answer.answers(question)).copied()
    }

    fn drop_packet(&mut self, waiting: &Waiting, reason: PacketDrop) {
        if !matches!(waiting.body, Body::Turn) {
            self.notices.extend([Notice::Dropped(reason, waiting.to), Notice::Ended(waiting.handling.tag)]);
        }
    }
}
