//! What comes from the radio: packets, marks, and requests for missing fragments.

use std::time::Instant;

use super::Radio;
use super::back_off::BackOff;
use super::notice::Notice;
use super::partner::Lead;
use super::reassembly::{Incoming, Reassembled};
use super::reservation::Hold;
use crate::engine::context::Context;
use crate::engine::event::{LinkEvent, Mismatch, PacketDrop};
use crate::engine::net::handling::{Awaits, Handling, Need, Urgency};
use crate::wire::NodeId;
use crate::wire::channel::{self, Backlog, Burst, Content, Marks, Next, Piece, Rank};

/// How often in a row missing fragments are asked for, before the packet is left to its sender's timer.
const MOST_ASKS: u8 = 4;

impl Radio {
    /// The packets for this node that the radio's output completes.
    pub fn hear(&mut self, cx: &mut Context, bytes: &[u8]) -> Vec<Vec<u8>> {
        let Some(frames) = self.modem.api_mut().map(|api| api.frames(bytes)) else { return self.hear_air(cx, bytes) };
        let mut packets = Vec::new();
        for frame in frames {
            match frame.zip(self.modem.api_mut()).map(|(frame, api)| api.take(cx.now, frame, &mut self.notices)) {
                Some(Some(data)) => packets.extend(self.hear_air(cx, &data)),
                Some(None) => {}
                None => self.notices.push(Notice::Dropped(PacketDrop::Corrupt, self.us)),
            }
        }
        packets
    }

    fn hear_air(&mut self, cx: &mut Context, bytes: &[u8]) -> Vec<Vec<u8>> {
        let mut packets = Vec::new();
        for fragment in self.framer.push(bytes) {
            match fragment {
                Ok(fragment) => packets.extend(self.hear_burst(cx, fragment.into())),
                Err(_) => self.notices.push(Notice::Dropped(PacketDrop::Corrupt, self.us)),
            }
        }
        packets
    }

    fn hear_burst(&mut self, cx: &mut Context, burst: Burst) -> Option<Vec<u8>> {
        if let Some(partner) = &mut self.neighbours.partner {
            partner.hear(cx.now, self.us, &self.modem, &burst);
            let begins_packet = matches!(&burst.content, Content::Piece(piece) if piece.place.index() == 0);
            let has_turn = self.reservation.as_ref().is_some_and(|reservation| reservation.with == partner.id);
            if burst.from == partner.id && begins_packet && !has_turn {
                partner.note_lead(Lead::Theirs);
            }
        }
        self.neighbours.settle_lead(cx.now);
        let Burst { from, to, marks, content } = burst;
        let (is_for_us, is_from_partner) = (to == self.us, self.neighbours.are_as_one(from, self.us));
        let is_for_third =
            !self.neighbours.are_as_one(to, self.us) && (to == from || !self.neighbours.are_as_one(to, from));
        let Some(neighbour) = self.neighbours.get_mut(from) else {
            if is_for_us {
                let refused = LinkEvent::Refused { from, source: None, why: Mismatch::UnknownId };
                self.notices.extend([Notice::Dropped(PacketDrop::UnknownPeer, from), Notice::Event(refused)]);
            }
            return None;
        };
        // A neighbour that talks to a third node has at least two neighbours of its own.
        let evident = is_for_third.then(|| Rank::of(2));
        neighbour.rank = marks.map(|marks| marks.rank).or(neighbour.rank.max(evident));
        if is_for_us {
            (neighbour.heard, neighbour.unanswered, self.back_off) = (Some(cx.now), 0, BackOff::default());
        } else {
            neighbour.heard = neighbour.heard.max(is_from_partner.then_some(cx.now));
            self.incoming.take_if(|incoming| incoming.from == from);
        }
        let backlog = marks.unwrap_or_default().backlog;
        // A partner's packets are for the sites, and their marks are its bids.
        let is_bid = backlog != Backlog::Empty && (is_for_us || is_from_partner && self.neighbours.leader().is_none());
        if self.neighbours.is_leader(from) {
            self.hear_leader(cx, from, is_for_us, marks, &content);
        } else if is_bid && !self.neighbours.is_above(from) {
            self.hear_bid(cx.now, from, backlog);
        }
        match content {
            Content::Piece(piece) if is_for_us => return self.hear_piece(cx.now, from, piece, marks.is_some()),
            Content::Missing { serial, received } if is_for_us => self.repair(cx.now, from, serial, received),
            _ => {}
        }
        None
    }

    fn hear_leader(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        is_for_us: bool,
        marks: Option<Marks>,
        content: &Content,
    ) {
        // A leader that sends this node no marks does not know that it takes turns, and so gives it none to wait for.
        if is_for_us && marks.is_none() {
            return;
        }
        let next = marks.unwrap_or_default().next;
        self.access.overhear(cx.now, &self.modem, next, cx.random.f32());
        if let Content::Call { slots } = *content {
            self.access.hear_bid_round(cx.now, &self.modem, (from, slots), self.backlog(cx.now), cx.random.u32(..));
        } else if is_for_us && next == Next::Receiver {
            self.access.grant(cx.now);
        } else if next == Next::Receiver {
            self.access.overhear_turn(cx.now);
        }
    }

    fn hear_bid(&mut self, now: Instant, from: NodeId, backlog: Backlog) {
        // The duty cycle will soon keep this node silent, so the bidder's request gets through without the cost of a
        // turn.
        if backlog == Backlog::Foreground && self.duty.as_ref().is_some_and(|duty| duty.is_short(now)) {
            return;
        }
        let is_new =
            self.owe_turn(now, from, if backlog == Backlog::Foreground { Urgency::Request } else { Urgency::Bulk });
        if let Some(Hold::Bids { found, .. }) = self.reservation.as_mut().map(|reservation| &mut reservation.hold) {
            *found += usize::from(is_new);
        }
    }

    fn hear_piece(&mut self, now: Instant, from: NodeId, piece: Piece, is_marked: bool) -> Option<Vec<u8>> {
        let reassembly = &mut self.neighbours.get_mut(from)?.reassembly;
        let progress = reassembly.push(now, piece, self.modem.packet_time());
        self.notices.extend((0..reassembly.take_lost()).map(|_| Notice::Dropped(PacketDrop::Incomplete, from)));
        let due = match progress {
            Reassembled::Useless => return None,
            Reassembled::Continues => now + self.modem.fragment_patience(),
            Reassembled::Gaps => now,
            Reassembled::Whole(packet) => {
                self.incoming.take_if(|incoming| incoming.from == from);
                if let Some(api) = self.modem.api_mut() {
                    api.attribute(from);
                }
                self.note_packet(now, from);
                return Some(if is_marked { channel::with_sender(from, packet) } else { packet });
            }
        };
        let is_awaited = self.reservation.as_ref().is_some_and(|reservation| reservation.with == from);
        if is_awaited || self.incoming.as_ref().is_none_or(|incoming| incoming.from == from) {
            self.incoming = Some(Incoming { from, due, asks_left: if is_marked { MOST_ASKS } else { 0 } });
        }
        None
    }

    /// The last packet from `neighbour` has passed its check, and is the newest so far.
    pub fn confirm(&mut self, now: Instant, neighbour: NodeId) {
        if let Some(api) = self.modem.api_mut() {
            api.confirm(now, neighbour, &mut self.notices);
        }
    }

    /// Takes note of what the last packet from `neighbour` was, now that it has been opened.
    pub fn note_received(&mut self, now: Instant, neighbour: NodeId, packet: Handling) {
        let is_leader = self.neighbours.is_leader(neighbour);
        if packet.awaits == Awaits::Nothing {
            if is_leader {
                self.access.hear_answer(now);
            }
            return;
        }
        if is_leader {
            self.access.hear_question();
        }
        if packet.poll_lane.is_some() {
            self.queue.withdraw_polls(&packet, |tag| (tag.to, tag.from) == (packet.tag.from, packet.tag.to));
        }
        if let Some(neighbour) = self.neighbours.get_mut(neighbour) {
            neighbour.questions.push(packet);
        }
    }

    pub(super) fn is_receiving_from(&self, neighbour: NodeId) -> bool {
        self.incoming.as_ref().is_some_and(|incoming| incoming.from == neighbour)
    }

    /// Asks for the rest of a packet whose next fragment is overdue. Returns whether the packet is still waited for.
    pub(super) fn advance_reception(&mut self, cx: &mut Context) -> bool {
        let Some(Incoming { from, due, asks_left }) = self.incoming else { return false };
        if !cx.wait_until(due) {
            return true;
        }
        self.incoming = None;
        let may_ask = asks_left > 0 && self.affordable_at(cx.now, Need::Raised, 0) <= cx.now;
        let Some(neighbour) = self.neighbours.get_mut(from) else { return false };
        let Some((serial, received)) = neighbour.reassembly.unfinished().filter(|_| may_ask) else {
            self.notices.extend(self.reservation.as_ref().map(|reservation| Notice::Ended(reservation.handling.tag)));
            return false;
        };
        neighbour.was_repaired = true;
        self.send_control(cx.now, from, Content::Missing { serial, received }, Next::Sender);
        let due = cx.now + self.modem.transit(2) + self.modem.echo_time(0);
        self.incoming = Some(Incoming { from, due, asks_left: asks_left - 1 });
        true
    }
}
