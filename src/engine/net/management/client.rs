//! The manager's end of one exchange. It asks again until it is answered.

use std::mem;
use std::time::{Duration, Instant};

use snow::HandshakeState;

use super::interface::{MAX_MANAGEMENT_MESSAGE, ManagementFailure, ManagementOutput, ManagementRequest, Progress};
use super::seal::{self, Ends, ExchangeSeal, Handshake};
use super::server::MAX_PIECE;
use crate::config::Key;
use crate::engine::context::Context;
use crate::engine::interface::Output;
use crate::engine::net::clock::PeerClock;
use crate::engine::net::handling::Subject;
use crate::engine::net::outbound::Outbound;
use crate::engine::net::path::Path;
use crate::engine::ticket::Ticket;
use crate::wire::link::Message;
use crate::wire::link::management::{Answer, Content, ExchangeId, HANDSHAKE_LEN, Packet, Piece, Question};

/// How many bytes of a packet fit in the smallest usual radio fragment.
const FRAGMENT: u16 = 62;
/// The bytes that a packet needs beside a piece, and those that a relay adds.
const ENVELOPE: u16 = 31;
const RELAYED: u16 = 9;
/// A piece fills at most this many fragments, so that no poll waits behind a longer packet.
const MOST_FRAGMENTS: u16 = 3;
/// A piece of this length fits the 576 bytes that every IP path carries. Some drop longer datagrams without a word.
const SAFE_PIECE: u16 = 448;
/// Pieces grow by a fragment after this many have arrived at the first try.
const GROW_AFTER: u8 = 2;
/// This many tries are enough even on a path where only one question in five is answered.
const MOST_TRIES: u32 = 40;
/// Every so many unanswered tries the path is pinged, so that a peer that is gone is found to be down.
const TRIES_FOR_EACH_PING: u32 = 4;
/// The pause between questions while the peer works. The response comes unasked, so they only cover its loss.
const WHILE_WORKING: Duration = Duration::from_secs(2);
/// How long an exchange waits for a peer that is up but has not said what it can do.
const LONGEST_INTRODUCTION: Duration = Duration::from_secs(120);

pub struct ClientExchange {
    pub id: ExchangeId,
    pub ticket: Ticket,
    stage: ClientStage,
    patience: Duration,
    /// When the exchange began, or was last answered.
    heard: Instant,
    /// How many questions have been asked since `heard`.
    tries: u32,
    due: Instant,
    /// The time from a question's leaving until the next try.
    pause: Duration,
    /// How many fragments a piece fills, on a path that may have a radio.
    fragments: u16,
    streak: u8,
    /// The length of a piece on any other path. It is short once a question has gone unanswered.
    piece: u16,
}

enum ClientStage {
    Opening { noise: Box<HandshakeState>, initiation: Handshake, request: Vec<u8> },
    Sending { seal: ExchangeSeal, sealed: Vec<u8>, received: u16 },
    Fetching { seal: ExchangeSeal, sealed: Vec<u8> },
    Over,
}

type Ending = Result<Vec<u8>, ManagementFailure>;

impl ClientExchange {
    pub fn new(
        now: Instant,
        key: &Key,
        ends: Ends,
        ticket: Ticket,
        request: ManagementRequest,
    ) -> Result<Self, ManagementFailure> {
        let ManagementRequest { bytes: request, patience } = request;
        if request.len() > MAX_MANAGEMENT_MESSAGE {
            return Err(ManagementFailure::TooLarge);
        }
        let (noise, initiation) = seal::initiate(key, ends).ok_or(ManagementFailure::Busy)?;
        let stage = ClientStage::Opening { noise, initiation, request };
        Ok(Self {
            id: ends.exchange,
            ticket,
            stage,
            patience,
            heard: now,
            due: now,
            pause: Duration::ZERO,
            tries: 0,
            fragments: 2,
            streak: 0,
            piece: MAX_PIECE,
        })
    }

    pub fn wait_for_introduction(&self, cx: &mut Context, path: Option<&Path>) -> Result<(), ManagementFailure> {
        let patience = if path.is_some() { self.patience.max(LONGEST_INTRODUCTION) } else { self.patience };
        if cx.wait_until(self.heard + patience) { Err(self.silence()) } else { Ok(()) }
    }

    pub fn advance(
        &mut self,
        out: &mut Outbound,
        peer: &PeerClock,
        path: Option<&mut Path>,
    ) -> Result<(), ManagementFailure> {
        let is_hopeless = path.is_none() || self.tries >= MOST_TRIES;
        if is_hopeless && out.cx.wait_until(self.heard + self.patience) {
            return Err(self.silence());
        }
        let tag = out.tag(peer.id, Subject::ManagementQuestion(self.id));
        if let Some(path) = path.filter(|path| out.cx.wait_until(self.due) && !out.is_under_way(tag, path.role)) {
            self.ask(out, peer, path);
            out.cx.wake_at(self.due);
        }
        Ok(())
    }

    /// A question has begun to leave.
    pub fn note_departure(&mut self, now: Instant) {
        self.due = now + self.pause;
    }

    fn silence(&self) -> ManagementFailure {
        if matches!(self.stage, ClientStage::Opening { .. }) {
            ManagementFailure::Down
        } else {
            ManagementFailure::Silent
        }
    }

    fn ask(&mut self, out: &mut Outbound, peer: &PeerClock, path: &mut Path) {
        if self.tries > 0 {
            (self.fragments, self.streak) = (self.fragments.saturating_sub(1).max(1), 0);
            self.piece = SAFE_PIECE;
        }
        self.tries += 1;
        if self.tries.is_multiple_of(TRIES_FOR_EACH_PING) {
            path.ping_unless_recent(out, peer);
        }
        let is_shared = path.is_shared(out);
        let envelope = ENVELOPE + path.relay().map_or(0, |_| RELAYED);
        let room = if is_shared { self.fragments * FRAGMENT - envelope } else { self.piece };
        let (question, lens) = match &self.stage {
            ClientStage::Opening { initiation, .. } => (Question::Open(*initiation), [HANDSHAKE_LEN; 2]),
            ClientStage::Sending { sealed, received, .. } => match Piece::of(sealed, *received, room) {
                Some(piece) => {
                    let (left, room_len) = (sealed.len() - usize::from(*received), usize::from(room));
                    (Question::Put { room, piece }, if left > room_len { [room_len, 0] } else { [left, room_len] })
                }
                None => (Question::Get { room, offset: 0 }, [0, room.into()]),
            },
            ClientStage::Fetching { sealed, .. } => {
                (Question::Get { room, offset: sealed.len() as u16 }, [0, room.into()])
            }
            ClientStage::Over => return,
        };
        let packet = Packet { exchange: self.id, content: Content::Question(question) };
        path.send(out, peer, Message::Management(packet));
        let timeout = path.timeout(out, lens);
        // On a radio, silence is mostly loss, and senders that have collided must not try again in step.
        let pause = if is_shared { out.cx.share_of(timeout / 2) } else { timeout * (self.tries - 1).min(8) };
        self.pause = timeout + pause;
        self.note_departure(out.cx.now);
    }

    /// Takes an answer, and returns the exchange's result if the answer ends it.
    pub fn hear(&mut self, cx: &mut Context, answer: Answer) -> Option<Ending> {
        let (stage, progress) = match (mem::replace(&mut self.stage, ClientStage::Over), answer) {
            (_, Answer::Refused(refusal)) => return Some(Err(refusal.into())),
            (ClientStage::Opening { noise, request, .. }, Answer::Opened(response)) => {
                let sealed =
                    ExchangeSeal::complete(*noise, &response).and_then(|seal| Some((seal.seal(&request)?, seal)));
                let Some((sealed, seal)) = sealed else { return Some(Err(ManagementFailure::Interrupted)) };
                let progress = Progress::Sent { bytes: 0, of: sealed.len() };
                (ClientStage::Sending { seal, sealed, received: 0 }, Some(progress))
            }
            (ClientStage::Sending { seal, sealed, received }, Answer::Received(count))
                if usize::from(count) <= sealed.len() && (count > received || usize::from(count) == sealed.len()) =>
            {
                let progress = Progress::Sent { bytes: count.into(), of: sealed.len() };
                (ClientStage::Sending { seal, sealed, received: count }, Some(progress))
            }
            (ClientStage::Sending { seal, .. }, answer @ Answer::Piece(_)) => {
                self.stage = ClientStage::Fetching { seal, sealed: Vec::new() };
                return self.hear(cx, answer);
            }
            (ClientStage::Fetching { seal, mut sealed }, Answer::Piece(piece)) => {
                let (is_news, total) = (piece.extend(&mut sealed), piece.total().into());
                if sealed.len() >= total {
                    return Some(seal.open(&sealed).ok_or(ManagementFailure::Interrupted));
                }
                let progress = is_news.then_some(Progress::Fetched { bytes: sealed.len(), of: total });
                (ClientStage::Fetching { seal, sealed }, progress)
            }
            // This answers a question that was asked twice. Asking the next question for each copy would double all
            // that follows.
            (stage, _) => (stage, None),
        };
        self.stage = stage;
        if let Some(progress) = progress {
            self.note(cx, progress);
        }
        None
    }

    fn note(&mut self, cx: &mut Context, progress: Progress) {
        self.streak += u8::from(self.tries == 1);
        if self.streak >= GROW_AFTER {
            (self.fragments, self.streak) = ((self.fragments + 1).min(MOST_FRAGMENTS), 0);
        }
        let is_working = matches!(progress, Progress::Sent { bytes, of } if bytes == of);
        (self.heard, self.tries) = (cx.now, 0);
        self.due = cx.now + if is_working { WHILE_WORKING } else { Duration::ZERO };
        cx.outputs.push_back(Output::Management(ManagementOutput::Progress(self.ticket, progress)));
    }
}
