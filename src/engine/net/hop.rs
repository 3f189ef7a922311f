//! One neighbour on one link: where it is, the sessions with it, and how much of its traffic is lost.

use std::iter;

use super::address::NeighbourAddress;
use super::arrival::Arrival;
use super::copies::Copies;
use super::handling::{Awaits, Handling, Subject, Urgency};
use super::outbound::Outbound;
use super::radio::{Body, Radio};
use super::seal::Initiated;
use super::sessions::{Opened, Sessions};
use super::transmit::Transmit;
use super::window::{Novelty, Window};
use crate::config::HopConfig;
use crate::engine::context::Context;
use crate::engine::event::{Direction, PacketContent, PacketDrop};
use crate::engine::interface::{DriverId, Flow};
use crate::wire::NodeId;
use crate::wire::link::{Advice, Epoch, Header, Kind, Stamp};

/// The neighbour is asked for second copies once the short span has this many gaps, and until the long span
/// has fewer: from about 6% loss, down to about 2%.
const GAPS_OF_A_LOSSY_HOP: u32 = 3;
const SHORT_SPAN: u32 = 48;
const LONG_SPAN: u32 = 128;

pub struct Hop {
    pub link: DriverId,
    pub sessions: Sessions,
    pub address: NeighbourAddress,
    pub neighbour: NodeId,
    window: Window,
    our_advice: Advice,
    their_advice: Advice,
}

impl Hop {
    pub fn new(cx: &mut Context, us: NodeId, neighbour: NodeId, link: DriverId, config: &HopConfig) -> Self {
        Self {
            link,
            sessions: Sessions::new(cx, &config.security, us, neighbour),
            address: NeighbourAddress::new(config.address.as_ref()),
            neighbour,
            window: Window::EMPTY,
            our_advice: Advice::SendOnce,
            their_advice: Advice::SendOnce,
        }
    }

    pub fn loss(&self) -> f64 {
        self.window.loss()
    }

    pub fn is_lossy(&self) -> bool {
        [self.our_advice, self.their_advice].contains(&Advice::SendTwice)
    }

    /// The flow in which to look next for a neighbour that is quiet.
    pub fn search(&mut self, out: &mut Outbound) -> Option<Flow> {
        let (link, now) = (out.links.get_mut(&self.link)?, out.cx.now);
        self.address.search(out.cx, || link.spare_port(now))
    }

    /// Starts a handshake, in `flow` if the link is UDP.
    pub fn initiate(&mut self, out: &mut Outbound, flow: Option<Flow>, stamp: Stamp, handling: Handling) {
        let Some(link) = out.links.get_mut(&self.link).filter(|link| link.can_send(flow)) else { return };
        self.sessions.initiate(flow, stamp, out.cx.random.u64(..).to_be_bytes(), |packet| {
            link.report_packet(out.cx, (self.neighbour, flow), Direction::Out, PacketContent::Initiation, &packet);
            link.send(out.cx, out.actions, (self.neighbour, flow), packet, handling);
            out.cx.now
        });
    }

    /// Answers an initiation. The response goes to where the initiation came from, but that address is not kept,
    /// since anyone can replay an initiation.
    pub fn respond(
        &mut self,
        out: &mut Outbound,
        arrival: &Arrival,
        initiated: Initiated,
        stamp: Stamp,
    ) -> Result<(), PacketDrop> {
        let packet = self.sessions.respond(out.cx, arrival, initiated, stamp)?;
        let handling = Handling::new(out.tag(self.neighbour, Subject::Response), Urgency::Answer, Awaits::Echo);
        let link = out.links.get_mut(&self.link).ok_or(PacketDrop::NoRoute)?;
        let caller = (self.neighbour, arrival.source);
        link.report_packet(out.cx, caller, Direction::In, PacketContent::Initiation, arrival.packet);
        link.report_packet(out.cx, caller, Direction::Out, PacketContent::Response, &packet);
        link.send(out.cx, out.actions, caller, packet, handling);
        Ok(())
    }

    /// Learns from a packet that has passed its checks. Returns whether it is the newest so far.
    pub fn note(&mut self, header: Header, opened: &Opened) -> bool {
        self.window = opened.window;
        let span = if self.our_advice == Advice::SendTwice { LONG_SPAN } else { SHORT_SPAN };
        let lossy = self.window.gaps(span) >= GAPS_OF_A_LOSSY_HOP;
        self.our_advice = if lossy { Advice::SendTwice } else { Advice::SendOnce };
        if opened.novelty == Novelty::Newest {
            self.their_advice = header.advice;
        }
        opened.novelty == Novelty::Newest
    }

    /// Seals and sends a packet, or queues it for a radio. Returns `None` if the packet cannot leave.
    pub fn send(&mut self, out: &mut Outbound, transmit: Transmit) -> Option<()> {
        let (flow, handling) = (self.address.flow, transmit.handling);
        let link = out.links.get_mut(&self.link).filter(|link| link.can_send(flow))?;
        // A goodbye is sealed at once, because its session is gone by the time that the radio is free.
        if link.is_radio() && handling.tag.subject != Subject::Goodbye {
            link.queue(out.cx, self.neighbour, Body::Plain(transmit, self.sessions.epoch()?), handling);
            return Some(());
        }
        link.report_retransmission(out.cx, &transmit);
        // A relay passes every copy on, so copies that do not depend on loss would double at each hop.
        let copies = if transmit.kind == Kind::Direct { handling.copies } else { Copies::TwoOnLoss };
        let twice = link.may_send_twice()
            && match copies {
                Copies::One => false,
                Copies::TwoOnLoss => self.their_advice == Advice::SendTwice,
                Copies::Two => true,
            };
        // Each copy has its own counter, so that the neighbour goes on seeing the true loss.
        for content in iter::repeat_n(transmit.content, if twice { 2 } else { 1 }) {
            let packet = self.sessions.seal(transmit.kind, self.our_advice, &transmit.plain)?;
            link.report_packet(out.cx, (self.neighbour, flow), Direction::Out, content, &packet);
            link.send(out.cx, out.actions, (self.neighbour, flow), packet, handling);
        }
        Some(())
    }

    /// Seals a packet that has waited for a radio, unless the neighbour has restarted meanwhile.
    pub fn seal(&mut self, transmit: &Transmit, epoch: Epoch) -> Option<Vec<u8>> {
        self.sessions.is_with(epoch).then(|| self.sessions.seal(transmit.kind, self.our_advice, &transmit.plain))?
    }

    /// The radio that the neighbour is on, if it is on one.
    pub fn radio<'a>(&self, out: &'a Outbound) -> Option<&'a Radio> {
        out.links.get(&self.link)?.radio()
    }
}
