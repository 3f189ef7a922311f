//! A link: a UDP socket or a radio, which carries sealed packets to any number of neighbours.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::action::Action;
use super::handling::{Awaits, Handling};
use super::radio::{Body, Notice, Radio};
use super::transmit::Transmit;
use crate::config::{self, Config, LinkConfig, LinkKind, Name, Redundancy};
use crate::engine::context::Context;
use crate::engine::event::{Direction, Event, LinkEvent, PacketContent, PacketDrop};
use crate::engine::interface::{DriverId, Flow, LocalPort, Output};
use crate::engine::snapshot::{Health, LinkSnapshot};
use crate::engine::timers::Part;
use crate::protocol::Lead;
use crate::wire::NodeId;
use crate::wire::link::{Epoch, Message, Request, SendNumber};

/// How long one spare port is handed out: long enough for an answer over the slowest network.
const SPARE_PORT_TERM: Duration = Duration::from_secs(25);

pub struct Link {
    pub config: LinkConfig,
    pub driver: DriverId,
    pub health: Health,
    pub neighbours: HashMap<NodeId, Name>,
    us: NodeId,
    radio: Option<Box<Radio>>,
    /// The number of the newest spare port, and when it was first handed out.
    spare: Option<(u32, Instant)>,
}

impl Link {
    pub fn new(now: Instant, us: NodeId, driver: DriverId, config: &LinkConfig) -> Self {
        let radio = match &config.kind {
            LinkKind::Udp(_) => None,
            LinkKind::Xbee(radio) => Some(Box::new(Radio::new(now, us, radio))),
        };
        Self {
            config: config.clone(),
            driver,
            health: Health::Down,
            neighbours: HashMap::new(),
            us,
            radio,
            spare: None,
        }
    }

    pub fn set_health(&mut self, now: Instant, health: Health) {
        self.health = health;
        if let Some(radio) = &mut self.radio {
            radio.start_over(now);
        }
    }

    /// Tells the radio of a change to [`Self::neighbours`].
    pub fn settle_neighbours(&mut self, config: &Config) {
        if let Some(radio) = &mut self.radio {
            radio.set_neighbours(self.neighbours.keys().copied(), config);
        }
    }

    pub fn radio(&self) -> Option<&Radio> {
        self.radio.as_deref()
    }

    pub fn radio_mut(&mut self) -> Option<&mut Radio> {
        self.radio.as_deref_mut()
    }

    pub fn is_radio(&self) -> bool {
        self.radio.is_some()
    }

    /// Whether the link is a radio with several neighbours.
    pub fn is_hub(&self) -> bool {
        self.radio().is_some_and(Radio::is_hub)
    }

    pub fn may_send_twice(&self) -> bool {
        matches!(&self.config.kind, LinkKind::Udp(udp) if udp.redundancy == Redundancy::OnLoss)
    }

    pub fn mesh_delay(&self) -> Duration {
        match &self.config.kind {
            LinkKind::Udp(_) => Duration::ZERO,
            LinkKind::Xbee(radio) => radio.mesh_delay,
        }
    }

    /// The shortest `keepalive` that the link's duty cycle leaves room for.
    pub fn least_keepalive(&self) -> Duration {
        self.radio().map_or(Duration::ZERO, Radio::least_keepalive)
    }

    /// The part of a packet's travel time that depends on its length.
    pub fn transit(&self, packet_len: usize) -> Duration {
        self.radio.as_ref().map_or(Duration::ZERO, |radio| radio.transit(packet_len))
    }

    pub fn reaches(&self, address: SocketAddr) -> bool {
        self.config.listen().is_some_and(|ours| config::reaches(ours, address))
    }

    /// A source port that was unused a short while ago. All the neighbours that need one share it.
    pub fn spare_port(&mut self, now: Instant) -> LocalPort {
        let (number, since) = self.spare.get_or_insert((0, now));
        if now >= *since + SPARE_PORT_TERM {
            (*number, *since) = (number.wrapping_add(1), now);
        }
        LocalPort::Spare(*number)
    }

    /// Whether a packet can leave. Only UDP needs a flow.
    pub fn can_send(&self, flow: Option<Flow>) -> bool {
        self.health == Health::Up && (self.is_radio() || flow.is_some())
    }

    /// Sends a packet that is sealed, or has it wait for the radio.
    pub fn send(
        &mut self,
        cx: &mut Context,
        actions: &mut VecDeque<Action>,
        (to, flow): (NodeId, Option<Flow>),
        packet: Vec<u8>,
        handling: Handling,
    ) {
        if self.is_radio() {
            return self.queue(cx, to, Body::Sealed(packet), handling);
        }
        if let Some(flow) = flow {
            cx.outputs.push_back(Output::Packet(self.driver, flow, packet));
        }
        actions.extend(departure(to, handling));
    }

    pub fn queue(&mut self, cx: &mut Context, to: NodeId, body: Body, handling: Handling) {
        if let Some(radio) = &mut self.radio {
            radio.push(cx.now, to, body, handling);
        }
        cx.timers.wake(Part::Link(self.driver));
    }

    /// Lets the radio send what is due. `seal` seals a packet for one run of a neighbour, if there is still a session
    /// with that run.
    pub fn advance(
        &mut self,
        cx: &mut Context,
        actions: &mut VecDeque<Action>,
        mut seal: impl FnMut(NodeId, &Transmit, Epoch) -> Option<Vec<u8>>,
    ) {
        let Some(radio) = &mut self.radio else { return };
        if self.health == Health::Up {
            radio.advance(cx, &mut seal);
        }
        for notice in std::mem::take(&mut radio.notices) {
            match notice {
                Notice::Write(bytes) => cx.outputs.push_back(Output::Write(self.driver, Lead::Nothing, bytes)),
                Notice::Event(event) => self.report(cx, event),
                Notice::Dropped(reason, node) => self.report_drop(cx, reason, node),
                Notice::Sealed(to, transmit, packet) => {
                    self.report_retransmission(cx, &transmit);
                    self.report_packet(cx, (to, None), Direction::Out, transmit.content, &packet);
                }
                Notice::Left(to, handling) => actions.extend(departure(to, handling)),
                Notice::Ended(tag) if tag.from == self.us => cx.timers.wake(Part::Peer(tag.to)),
                Notice::Ended(_) => {}
            }
        }
    }

    pub fn report_retransmission(&self, cx: &mut Context, transmit: &Transmit) {
        if let PacketContent::Message { message: Message::Request(Request { send: SendNumber(1..), .. }), .. } =
            transmit.content
        {
            self.report(cx, LinkEvent::Retransmitted);
        }
    }

    pub fn report(&self, cx: &mut Context, event: LinkEvent) {
        cx.events.push_back(Event::Link(self.config.name.clone(), event));
    }

    pub fn report_packet(
        &self,
        cx: &mut Context,
        (neighbour, flow): (NodeId, Option<Flow>),
        direction: Direction,
        content: PacketContent,
        packet: &[u8],
    ) {
        if let Some(peer) = self.neighbours.get(&neighbour).cloned() {
            let address = flow.map(|flow| flow.remote);
            self.report(cx, LinkEvent::Packet { direction, peer, address, content, bytes: packet.to_vec() });
        }
    }

    /// Reports a dropped packet. The report names `node` if that is a neighbour on this link.
    pub fn report_drop(&self, cx: &mut Context, reason: PacketDrop, node: NodeId) {
        self.report(cx, LinkEvent::Dropped { reason, peer: self.neighbours.get(&node).cloned() });
    }

    pub fn state(&self, now: Instant) -> LinkSnapshot {
        let (queued, duty) = self.radio().map_or((0, None), |radio| (radio.queued(), radio.duty(now)));
        LinkSnapshot { name: self.config.name.clone(), health: self.health, queued, duty }
    }
}

/// The action that starts the sender's timer, which only a packet that expects an answer has.
fn departure(to: NodeId, handling: Handling) -> Option<Action> {
    (handling.awaits != Awaits::Nothing).then_some(Action::Left(Some(to), handling))
}
