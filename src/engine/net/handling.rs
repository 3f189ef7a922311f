//! What a radio's scheduler knows of a packet: how urgent it is, what answer it expects, and which other packet it
//! makes needless. A UDP link needs to know only how many copies to send.

use std::time::Instant;

use super::copies::Copies;
use crate::engine::event::PathRole;
use crate::protocol::{Addressee, Effect};
use crate::wire::NodeId;
use crate::wire::link::management::ExchangeId;
use crate::wire::link::note::{Note, NotedStation};
use crate::wire::link::{Abilities, Class, Lane, Message, Request, RequestId, Signal, Target};

#[derive(Clone, Copy)]
pub struct Handling {
    pub urgency: Urgency,
    pub need: Need,
    pub awaits: Awaits,
    pub copies: Copies,
    /// A packet replaces a waiting one that has the same tag.
    pub tag: Tag,
    /// The request that must arrive first.
    pub follows: Option<Tag>,
    /// The lane, if the packet is a poll or its reply. The lane's next poll makes both needless.
    pub poll_lane: Option<Lane>,
    pub expires: Option<Instant>,
    /// The path that is told when the packet leaves; `None` for a packet that is only relayed.
    pub path: Option<PathRole>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// An answer, for which the asking node holds the channel.
    Answer,
    /// A master or the operator waits for this packet. All the variants below are background traffic.
    Request,
    Broadcast,
    /// Keepalives, introductions and the like: short and rare.
    Upkeep,
    /// Stored writes, reports and transfers.
    Bulk,
    /// A packet for a neighbour that is probably not there.
    Search,
}

/// How much of a duty cycle's reserve a packet may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Routine,
    Raised,
    /// A write or an alarm.
    Vital,
}

/// What the receiver sends back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaits {
    Nothing,
    /// An answer that involves no bus.
    Echo,
    /// A confirmation that the packet has been delivered.
    Receipt,
    /// A device's answer, after which the sender is likely to ask again.
    Outcome,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tag {
    pub from: NodeId,
    pub to: NodeId,
    pub subject: Subject,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Request(RequestId),
    Reply(RequestId),
    Cancel(RequestId),
    Initiation,
    Response,
    Introduction,
    /// A ping of this node's, with its clock reading.
    Ping(PathRole, u64),
    /// A ping of another node's. They all have one tag, since only the newest is worth passing on.
    ForeignPing,
    Pong(u64),
    AskHealth,
    Health,
    /// A note on this station, or else on the ports.
    Note(Option<NotedStation>),
    NoteOnSites,
    Config,
    ConfigNoted,
    Goodbye,
    ManagementQuestion(ExchangeId),
    ManagementAnswer(ExchangeId),
    Turn,
    /// A relayed message that this release cannot read, told apart by its checksum.
    Unreadable([u8; 4]),
}

impl Urgency {
    pub fn is_background(self) -> bool {
        self > Self::Request
    }
}

impl Tag {
    /// The tag of the request that this packet answers.
    pub fn question(self) -> Option<Self> {
        let subject = match self.subject {
            Subject::Reply(id) => Subject::Request(id),
            Subject::ManagementAnswer(id) => Subject::ManagementQuestion(id),
            _ => return None,
        };
        Some(Self { from: self.to, to: self.from, subject })
    }
}

impl Handling {
    pub fn new(tag: Tag, urgency: Urgency, awaits: Awaits) -> Self {
        let need = if urgency == Urgency::Answer { Need::Raised } else { Need::Routine };
        let copies = Copies::TwoOnLoss;
        Self { urgency, need, awaits, copies, tag, follows: None, poll_lane: None, expires: None, path: None }
    }

    pub fn of(message: &Message, from: NodeId, to: NodeId) -> Self {
        let (subject, urgency, awaits) = match message {
            Message::Request(request) if Abilities::of_introduction(request).is_some() => {
                (Subject::Introduction, Urgency::Upkeep, Awaits::Echo)
            }
            Message::Request(request) => return Self::of_request(request, from, to),
            Message::Reply(reply) => (Subject::Reply(reply.id), Urgency::Answer, Awaits::Nothing),
            Message::Management(packet) if packet.is_answer() => {
                (Subject::ManagementAnswer(packet.exchange), Urgency::Answer, Awaits::Nothing)
            }
            Message::Management(packet) => {
                (Subject::ManagementQuestion(packet.exchange), Urgency::Bulk, Awaits::Outcome)
            }
            Message::Signal(signal) => match *signal {
                Signal::Working(id, _) => (Subject::Reply(id), Urgency::Answer, Awaits::Nothing),
                Signal::Cancel(id) => (Subject::Cancel(id), Urgency::Request, Awaits::Nothing),
                Signal::Ping(_) => (Subject::ForeignPing, Urgency::Upkeep, Awaits::Echo),
                Signal::Pong { echo, .. } => (Subject::Pong(echo.millis), Urgency::Answer, Awaits::Nothing),
                Signal::AskHealth => (Subject::AskHealth, Urgency::Upkeep, Awaits::Echo),
                Signal::Health(_) => (Subject::Health, Urgency::Answer, Awaits::Nothing),
                Signal::Note(Note::Station(station, _)) => {
                    (Subject::Note(Some(station)), Urgency::Bulk, Awaits::Nothing)
                }
                Signal::Note(Note::Ports { .. }) => (Subject::Note(None), Urgency::Bulk, Awaits::Nothing),
                Signal::Note(Note::SitesDown(_)) => (Subject::NoteOnSites, Urgency::Bulk, Awaits::Nothing),
                Signal::Config(_) => (Subject::Config, Urgency::Upkeep, Awaits::Echo),
                Signal::ConfigNoted(_) => (Subject::ConfigNoted, Urgency::Answer, Awaits::Nothing),
                Signal::Goodbye => (Subject::Goodbye, Urgency::Answer, Awaits::Nothing),
            },
        };
        Self::new(Tag { from, to, subject }, urgency, awaits)
    }

    fn of_request(request: &Request, from: NodeId, to: NodeId) -> Self {
        let tag = |id| Tag { from, to, subject: Subject::Request(id) };
        let (urgency, awaits) = match (request.class.plain(), request.target) {
            (Class::StoredWrite(_), _) => (Urgency::Bulk, Awaits::Outcome),
            (class, target) if class.is_one_way(target) => (Urgency::Bulk, Awaits::Nothing),
            (Class::Query, Target::Cache) => (Urgency::Bulk, Awaits::Outcome),
            (Class::Post, Target::Everyone) => (Urgency::Broadcast, Awaits::Receipt),
            (Class::Post, _) => (Urgency::Request, Awaits::Receipt),
            _ => (Urgency::Request, Awaits::Outcome),
        };
        let need = match urgency {
            _ if request.target == Target::Cache => Need::Routine,
            Urgency::Bulk => Need::Raised,
            _ if is_read(request) => Need::Routine,
            _ => Need::Vital,
        };
        Self {
            need,
            copies: Copies::of(request.class, request.send),
            follows: request.after.map(tag),
            // A cache pulls many sites at once on one lane, so its pulls do not replace each other.
            poll_lane: (request.class.plain() == Class::Poll && request.target != Target::Cache)
                .then_some(request.lane),
            ..Self::new(tag(request.id), urgency, awaits)
        }
    }

    /// Whether this is the answer to `question`.
    pub fn answers(&self, question: &Self) -> bool {
        self.tag.question() == Some(question.tag)
    }
}

fn is_read(request: &Request) -> bool {
    let to = match request.target {
        Target::Device(address) => Addressee::Station(address),
        Target::Everyone => Addressee::Everyone,
        Target::OriginOf(_) => Addressee::LastCaller,
        Target::Cache => return true,
    };
    request.bus.family().rules().request(to, &request.payload).is_some_and(|request| request.effect == Effect::Read)
}
