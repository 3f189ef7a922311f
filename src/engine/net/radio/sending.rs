//! Writing a packet's fragments to the radio, and holding the channel for its answer.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Radio;
use super::access;
use super::api::Recipient;
use super::back_off::Role;
use super::notice::Notice;
use super::reservation::{Hold, Outgoing, Reservation};
use crate::engine::context::Context;
use crate::engine::event::LinkEvent;
use crate::engine::net::handling::{Awaits, Handling, Need, Subject, Urgency};
use crate::engine::net::support::Support;
use crate::wire::NodeId;
use crate::wire::channel::{self, Burst, Content, Indexes, Marks, Next, Piece};
use crate::wire::radio::Fragment;

/// The longest that the channel is held for a device. A slower device's answer may collide with the next packet.
pub const DEVICE_TIME: Duration = Duration::from_millis(400);

/// Sending.
impl Radio {
    pub(super) fn send_packet(&mut self, to: NodeId, packet: &[u8], handling: Handling, marks: Marks) {
        let subject = handling.tag.subject;
        // A neighbour that shakes hands may be of another release by now.
        let is_handshake = matches!(subject, Subject::Initiation | Subject::Response);
        let marks = (self.neighbours.marks(to) == Support::Present && !is_handshake).then_some(marks);
        let packet = if marks.is_some() { &channel::without_sender(packet) } else { packet };
        let mut pieces: Vec<_> = Fragment::split(self.us, to, 0, packet, self.modem.max_packet())
            .map(|Fragment { serial, place, data, .. }| Piece { serial, place, data })
            .collect();
        if let Some(neighbour) = self.neighbours.get_mut(to) {
            neighbour.was_repaired &= handling.awaits == Awaits::Nothing;
            if matches!(subject, Subject::Request(_)) {
                neighbour.asked.take(|&asked| asked == handling.tag);
                neighbour.asked.push(handling.tag);
            }
            if pieces.len() > 1 {
                neighbour.serial = neighbour.serial.wrapping_add(1);
                pieces.iter_mut().for_each(|piece| piece.serial = neighbour.serial);
                neighbour.repairable = marks.map(|_| (pieces.clone(), handling));
            }
        }
        let recipient = if subject == Subject::Response { Recipient::Initiator(to) } else { Recipient::Known(to) };
        self.outgoing =
            Some(Outgoing { to, recipient, marks, contents: pieces.into_iter().map(Content::Piece).collect() });
        self.notices.push(Notice::Left(to, handling));
    }

    pub(super) fn send_control(&mut self, now: Instant, to: NodeId, content: Content, next: Next) {
        let recipient = if to == self.us { Recipient::Everyone } else { Recipient::Known(to) };
        let marks = Some(self.marks(now, next));
        self.outgoing = Some(Outgoing { to, recipient, marks, contents: [content].into() });
    }

    /// Sends again what `to` lacks of its last long packet, unless the channel has gone to another.
    pub(super) fn repair(&mut self, now: Instant, to: NodeId, serial: u8, received: Indexes) {
        let is_free =
            self.outgoing.is_none() && self.reservation.as_ref().is_none_or(|reservation| reservation.with == to);
        let Some(neighbour) = self.neighbours.get_mut(to).filter(|_| is_free) else { return };
        let Some((pieces, handling)) = neighbour.repairable.clone() else { return };
        let is_missing =
            |piece: &Piece| channel::marked_serial(piece.serial) == serial && !received.has(piece.place.index());
        let contents: VecDeque<_> = pieces.into_iter().filter(is_missing).map(Content::Piece).collect();
        neighbour.was_repaired = true;
        if contents.is_empty() || self.affordable_at(now, handling.need.max(Need::Raised), 0) > now {
            return;
        }
        let hold = if handling.awaits == Awaits::Nothing { Hold::Nothing } else { Hold::Answer };
        let reservation =
            self.reservation.get_or_insert_with(|| Reservation::new(now, to, handling, handling.urgency, hold, now));
        reservation.until = None;
        let next = if reservation.hold == Hold::Turn { Next::Receiver } else { Next::Sender };
        let marks = Some(self.marks(now, next));
        self.outgoing = Some(Outgoing { to, recipient: Recipient::Known(to), marks, contents });
        self.notices.extend([Notice::Event(LinkEvent::FragmentsRepeated), Notice::Left(to, handling)]);
    }

    /// Writes the next fragment if the duty cycle has room for it, and returns whether it has.
    pub(super) fn write_fragment(&mut self, cx: &mut Context) -> bool {
        if !cx.wait_until(self.affordable_at(cx.now, Need::Vital, 0)) {
            return false;
        }
        let Some(Outgoing { to, recipient, marks, mut contents }) = self.outgoing.take() else { return false };
        let Some(content) = contents.pop_front() else { return true };
        self.outgoing = (!contents.is_empty()).then_some(Outgoing { to, recipient, marks, contents });
        let fragment = Fragment::from(Burst { from: self.us, to, marks, content }).emit();
        let airtime = self.modem.packet_time();
        if let Some(reservation) = &mut self.reservation {
            (reservation.airtime, reservation.last_len) = (reservation.airtime + airtime, fragment.len());
        }
        if let Some(duty) = &mut self.duty {
            duty.spend(cx.now, airtime, cx.random.f32());
        }
        self.bid_rounds.note_busy(cx.now, cx.now + access::busy_for(&self.modem));
        let bytes = self.modem.send(cx.now, recipient, fragment);
        self.notices.extend([Notice::Write(bytes), Notice::Event(LinkEvent::Airtime(airtime))]);
        true
    }
}

/// Waiting.
impl Radio {
    /// Ends the reservation if its time is over, and returns whether the channel is still held. The last fragment
    /// must have been written.
    pub(super) fn advance_hold(&mut self, cx: &mut Context) -> bool {
        let Some(reservation) = &mut self.reservation else { return false };
        let Some(air_free) = self.modem.air_free() else { return true };
        let echo = air_free.max(reservation.began) + self.modem.echo_time(reservation.last_len);
        let until = *reservation.until.get_or_insert(match (reservation.hold, reservation.handling.awaits) {
            (Hold::Nothing, _) => cx.now,
            (Hold::Answer, Awaits::Receipt | Awaits::Outcome) => echo + DEVICE_TIME,
            (Hold::Answer | Hold::Turn, _) => echo,
            (Hold::Bids { slots, .. }, _) => echo + self.modem.slot() * u32::from(slots - 1),
        });
        if !cx.wait_until(until) {
            return true;
        }
        if reservation.hold == Hold::Answer {
            self.note_loss(cx);
        }
        self.finish(cx.now.max(air_free));
        false
    }

    fn note_loss(&mut self, cx: &mut Context) {
        let is_leader = self.neighbours.role() == Role::Leader;
        let Some(reservation) = &self.reservation else { return };
        if let Some(neighbour) = self.neighbours.get_mut(reservation.with) {
            neighbour.unanswered = neighbour.unanswered.saturating_add(1);
        }
        // That a dead site does not answer says nothing about the channel.
        if !is_leader || reservation.share != Urgency::Search {
            self.back_off.note_loss(cx.now, cx.random.f32());
            self.bid_rounds.note_loss(cx.now);
        }
    }

    /// A whole packet has come from `neighbour`.
    pub(super) fn note_packet(&mut self, now: Instant, neighbour: NodeId) {
        let is_turnless = self.neighbours.marks(neighbour) == Support::Absent;
        let Some(reservation) = self.reservation.as_mut().filter(|_| self.outgoing.is_none()) else { return };
        if reservation.with == neighbour {
            reservation.share = reservation.share.min(Urgency::Bulk);
        } else if !(is_turnless && matches!(reservation.hold, Hold::Bids { .. })) {
            return;
        }
        self.finish(now);
    }

    fn finish(&mut self, now: Instant) {
        let Some(Reservation { handling, share, hold, began, airtime, .. }) = self.reservation.take() else { return };
        // Under a duty cycle the budget is scarcer than the channel's time, so the cost is the time that it takes to
        // earn the air time back.
        let cost = self.duty.as_ref().map_or(Duration::ZERO, |duty| duty.time_to_earn(airtime)).max(now - began);
        self.shares.charge(now, share, began, cost, self.broadcasts(now));
        if let Hold::Bids { found, .. } = hold {
            self.bid_rounds.note_round(now, found);
        }
        self.notices.push(Notice::Ended(handling.tag));
    }
}
