//! A packet's way in: checked for its hop, then given to the peer that it is from, or relayed.

use super::Net;
use super::arrival::Arrival;
use super::handling::{Awaits, Handling, Subject, Tag, Urgency};
use super::hop::Hop;
use super::id_conflict::Claim;
use super::link::Link;
use super::outbound::Outbound;
use super::path::Path;
use super::peer::Peer;
use super::seal;
use super::transmit::Transmit;
use crate::config::Access;
use crate::engine::context::Context;
use crate::engine::event::{Direction, LinkEvent, Mismatch, PacketContent, PacketDrop, PathRole};
use crate::engine::interface::{DriverId, Flow};
use crate::protocol;
use crate::wire::link::{Abilities, Header, Kind, Message, Relayed, Signal, Target};
use crate::wire::{NodeId, codec};

impl Net {
    pub(super) fn receive(&mut self, cx: &mut Context, link: DriverId, source: Option<Flow>, packet: &[u8]) {
        let (from, result) = match Header::parse(packet) {
            Ok((header, body)) => {
                let arrival = Arrival { link, source, packet, header, body };
                let result = self.accept(cx, &arrival);
                if let Err(reason) = result {
                    self.report_mismatch(cx, &arrival, reason);
                }
                (header.from, result)
            }
            Err(unreadable) => (self.us, Err(unreadable.into())),
        };
        if let (Err(reason), Some(link)) = (result, self.links.get(&link)) {
            link.report_drop(cx, reason, from);
        }
    }

    /// Reports the mistake in a config that `arrival` shows, if it is an initiation that was dropped for `reason`.
    fn report_mismatch(&mut self, cx: &mut Context, arrival: &Arrival, reason: PacketDrop) {
        if arrival.header.kind != Kind::Initiation {
            return;
        }
        let from = arrival.header.from;
        let why = match reason {
            PacketDrop::UnknownPeer => seal::looks_keyed(arrival.body).map(|_| Mismatch::UnknownId),
            PacketDrop::BadAuth | PacketDrop::Corrupt => (self.peers.get(&from))
                .and_then(|peer| peer.paths.iter().filter_map(|path| path.hop()).find(|hop| hop.link == arrival.link))
                .and_then(|hop| self.mismatches.find(cx.now, self.us, &hop.sessions.security, arrival)),
            _ => None,
        };
        if let Some((why, link)) = why.zip(self.links.get(&arrival.link)) {
            link.report(cx, LinkEvent::Refused { from, source: arrival.source.map(|flow| flow.remote), why });
        }
    }

    fn accept(&mut self, cx: &mut Context, arrival: &Arrival) -> Result<(), PacketDrop> {
        let neighbour = arrival.header.from;
        let on_link = |path: &&Path| path.hop().is_some_and(|hop| hop.link == arrival.link);
        let path = self.peers.get(&neighbour).and_then(|peer| peer.paths.iter().find(on_link));
        let role = path.ok_or(PacketDrop::UnknownPeer)?.role;
        let opened = self.with_peer(cx, neighbour, |peer, out| open(peer, out, role, arrival));
        let Some(plain) = opened.transpose()?.flatten() else { return Ok(()) };
        if arrival.header.kind == Kind::Direct {
            return self.deliver(cx, arrival, neighbour, role, Message::parse(&plain)?);
        }

        let (relayed, rest) = Relayed::parse(&plain)?;
        let behind = |path: &&Path| path.relay() == Some(neighbour);
        let origin = self.peers.get(&relayed.from).and_then(|peer| Some((peer, peer.paths.iter().find(behind)?.role)));
        let origin = origin.map(|(peer, role)| (peer.clock.pairing(), role));
        // A relay passes on what a later release may have added, and so does not insist on understanding it.
        let message = Message::parse(rest);
        if message.as_ref().is_ok_and(Message::answers) {
            self.with_peer(cx, neighbour, |peer, out| peer.hear_answer(out, role));
        }
        match origin {
            None if relayed.from != neighbour || relayed.to == self.us => Err(PacketDrop::WrongHop),
            Some((pairing, role)) if relayed.to == self.us => match message? {
                message @ Message::Signal(Signal::Ping(_) | Signal::Pong { .. }) => {
                    self.deliver(cx, arrival, relayed.from, role, message)
                }
                message if pairing == Some(relayed.pairing) => self.deliver(cx, arrival, relayed.from, role, message),
                _ => {
                    self.with_peer(cx, relayed.from, |peer, out| peer.ping_unless_recent(out, role));
                    Err(PacketDrop::StaleEpoch)
                }
            },
            _ => self.relay(cx, arrival, relayed, rest, message.ok()),
        }
    }

    fn deliver(
        &mut self,
        cx: &mut Context,
        arrival: &Arrival,
        from: NodeId,
        role: PathRole,
        message: Message,
    ) -> Result<(), PacketDrop> {
        let taken = self.with_peer(cx, from, |peer, out| {
            report(out, arrival, PacketContent::Message { peer: peer.clock.name.clone(), message: message.clone() });
            let us = out.us;
            tell_radio(out, arrival, || Handling::of(&message, from, us));
            peer.take(out, role, message)
        });
        taken.unwrap_or(Ok(()))
    }

    fn relay(
        &mut self,
        cx: &mut Context,
        arrival: &Arrival,
        relayed: Relayed,
        rest: &[u8],
        message: Option<Message>,
    ) -> Result<(), PacketDrop> {
        let content = PacketContent::Transit { from: relayed.from, to: relayed.to };
        report(&mut self.outbound(cx), arrival, content.clone());
        let is_read_only = self.peers.get(&relayed.from).is_some_and(|origin| origin.access == Access::ReadOnly);
        if is_read_only && !message.as_ref().is_some_and(is_harmless) {
            return Err(PacketDrop::ReadOnly);
        }
        let relays_left = relayed.relays_left.checked_sub(1).ok_or(PacketDrop::HopLimit)?;
        let leads_on =
            |path: &Path| path.relay().is_none_or(|relay| ![arrival.header.from, relayed.from].contains(&relay));
        let destination = self.peers.get_mut(&relayed.to).ok_or(PacketDrop::NoRoute)?;
        // This node may never have exchanged a ping with a destination that it only relays for.
        let next = match destination.paths.best(leads_on) {
            Some(path) => path.relay(),
            None => destination.paths.iter().filter(|path| leads_on(path)).find_map(Path::relay),
        };
        let handling = self.handling_in_transit(cx, arrival, relayed, rest, message.as_ref());
        let plain = Relayed { relays_left, ..relayed }.emit(rest);
        let transmit = Transmit { kind: Kind::Relayed, plain, content, handling };
        self.hand(cx, next.unwrap_or(relayed.to), transmit)
    }

    /// Decides how a relayed packet is queued, and takes back the queued packet that it makes needless.
    fn handling_in_transit(
        &mut self,
        cx: &mut Context,
        arrival: &Arrival,
        Relayed { from, to, .. }: Relayed,
        bytes: &[u8],
        message: Option<&Message>,
    ) -> Handling {
        let unreadable = || Tag { from, to, subject: Subject::Unreadable(codec::crc32(&[bytes])) };
        let handling = message.map_or_else(
            || Handling::new(unreadable(), Urgency::Request, Awaits::Nothing),
            |message| Handling::of(message, from, to),
        );
        let out = &mut self.outbound(cx);
        tell_radio(out, arrival, || handling);
        let needless = match handling.tag.subject {
            Subject::Cancel(id) => Some(Tag { subject: Subject::Request(id), ..handling.tag }),
            _ => handling.tag.question(),
        };
        if let Some(tag) = needless {
            out.withdraw(tag);
        }
        // A packet that has already waited for one radio goes ahead of background traffic that has not.
        let has_waited = out.links.get(&arrival.link).is_some_and(Link::is_radio);
        let urgency = match handling.urgency {
            Urgency::Bulk if has_waited => Urgency::Upkeep,
            // The sender already limits broadcasts to their share of the channel, and holds the channel until this
            // one is delivered.
            Urgency::Broadcast if has_waited => Urgency::Request,
            urgency => urgency,
        };
        Handling { urgency, ..handling }
    }

    /// Gives a relayed packet to a neighbour.
    pub(super) fn hand(&mut self, cx: &mut Context, neighbour: NodeId, transmit: Transmit) -> Result<(), PacketDrop> {
        let sent = self.with_peer(cx, neighbour, |peer, out| {
            let Some(path) = peer.paths.best(|path| path.hop().is_some()) else {
                peer.note_unrelayed(out.cx.now);
                return None;
            };
            path.hop_mut()?.send(out, transmit)
        });
        sent.flatten().ok_or(PacketDrop::NoRoute)
    }
}

/// Checks a packet from a neighbour. Returns its content, unless it is part of a handshake.
fn open(peer: &mut Peer, out: &mut Outbound, role: PathRole, arrival: &Arrival) -> Result<Option<Vec<u8>>, PacketDrop> {
    let (now, header) = (out.cx.now, arrival.header);
    let claim = |meeting| Claim { meeting, role, source: arrival.source };
    match header.kind {
        Kind::Initiation => {
            let initiated = hop(peer, role)?.sessions.read_initiation(arrival)?;
            peer.screen(now, initiated.stamp.epoch)?;
            let is_current = peer.clock.remote_epoch() == Some(initiated.stamp.epoch);
            let stamp = peer.clock.stamp(now);
            hop(peer, role)?.respond(out, arrival, initiated, stamp)?;
            // The neighbour may be starting a handshake because our packets are lost in a NAT. Only we can change the
            // port, so we test the path.
            let path = peer.paths.get_mut(role);
            if is_current && arrival.source.is_some() && path.is_answering() {
                path.expect(now, now + path.timeout(out, [0, 0]));
            }
            Ok(None)
        }
        Kind::Response => {
            let meeting = hop(peer, role)?.sessions.read_response(now, arrival)?;
            report(out, arrival, PacketContent::Response);
            let was_answering = peer.paths.get(role).is_answering();
            peer.meet(out, claim(meeting))?;
            let sessions = &mut hop(peer, role)?.sessions;
            if was_answering && sessions.is_with(meeting.stamp.epoch) {
                sessions.try_out(meeting);
            } else {
                sessions.confirm(meeting);
            }
            peer.paths.get_mut(role).measure_handshake(out, now.saturating_duration_since(meeting.challenged));
            follow(peer, out, role, arrival);
            // The first packet in the session confirms it to the neighbour.
            peer.paths.get_mut(role).ping(out, &peer.clock, Urgency::Answer);
            Ok(None)
        }
        Kind::Direct | Kind::Relayed => {
            let opened = hop(peer, role)?.sessions.open(now, header, arrival.body)?;
            if let Some(meeting) = opened.meeting {
                peer.meet(out, claim(meeting))?;
                hop(peer, role)?.sessions.confirm(meeting);
                // Only the session's first packet times the handshake. A later one has also waited for the loss of
                // the first to be noticed.
                if header.counter == 0 {
                    peer.paths.get_mut(role).measure_handshake(out, now.saturating_duration_since(meeting.challenged));
                }
            }
            if hop(peer, role)?.note(header, &opened) {
                follow(peer, out, role, arrival);
            }
            peer.hear(now, role);
            Ok(Some(opened.plain))
        }
    }
}

/// Takes the address of a packet that is the newest so far as that of its sender.
fn follow(peer: &mut Peer, out: &mut Outbound, role: PathRole, arrival: &Arrival) {
    peer.follow(out, role, arrival.source);
    if let Some(radio) = out.links.get_mut(&arrival.link).and_then(Link::radio_mut) {
        radio.confirm(out.cx.now, arrival.header.from);
    }
}

/// Tells the scheduler what a packet has turned out to be, if it came by radio.
fn tell_radio(out: &mut Outbound, arrival: &Arrival, handling: impl FnOnce() -> Handling) {
    if let Some(radio) = out.links.get_mut(&arrival.link).and_then(Link::radio_mut) {
        radio.note_received(out.cx.now, arrival.header.from, handling());
    }
}

/// Whether `message` is known to change nothing on a bus.
fn is_harmless(message: &Message) -> bool {
    let Message::Request(request) = message else { return true };
    let station = if let Target::Device(address) = request.target { Some(address) } else { None };
    request.target == Target::Cache
        || Abilities::of_introduction(request).is_some()
        || protocol::is_harmless(request.bus, station, &request.payload)
}

fn hop(peer: &mut Peer, role: PathRole) -> Result<&mut Hop, PacketDrop> {
    peer.paths.get_mut(role).hop_mut().ok_or(PacketDrop::UnknownPeer)
}

fn report(out: &mut Outbound, arrival: &Arrival, content: PacketContent) {
    if let Some(link) = out.links.get(&arrival.link) {
        link.report_packet(out.cx, (arrival.header.from, arrival.source), Direction::In, content, arrival.packet);
    }
}
