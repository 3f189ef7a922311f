//! The managed node's end of its manager's exchanges.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::interface::{ManagementOutput, Received};
use super::seal::{Ends, ExchangeSeal, Handshake};
use crate::config::{Key, Name};
use crate::engine::context::Context;
use crate::engine::interface::Output;
use crate::wire::link::management::{Answer, ExchangeId, Piece, Question, Refusal};

/// A manager has at most this many exchanges under way with one peer.
pub const MAX_EXCHANGES: usize = 4;
/// The manager does not say when it has all of a response, so finished exchanges stay for a while.
const KEPT: usize = 8 * MAX_EXCHANGES;
const KEPT_FOR: Duration = Duration::from_secs(600);
/// The longest piece that fits in a packet, together with its envelope.
pub const MAX_PIECE: u16 = 1024;

#[derive(Default)]
pub struct Server {
    /// The exchange that was asked about last is at the back.
    exchanges: VecDeque<ServerExchange>,
}

struct ServerExchange {
    id: ExchangeId,
    serial: u64,
    initiation: Handshake,
    response: Handshake,
    seal: ExchangeSeal,
    stage: ServerStage,
    room: u16,
    asked: Instant,
}

enum ServerStage {
    Receiving(Vec<u8>),
    /// The node is carrying out the request, which had this length.
    Working(u16),
    Ready(Vec<u8>),
    Failed,
}

impl Server {
    pub fn hear(&mut self, cx: &mut Context, key: &Key, ends: Ends, from: &Name, question: Question) -> Option<Answer> {
        let known = self.exchanges.iter().position(|exchange| exchange.id == ends.exchange);
        let known = known.and_then(|at| self.exchanges.remove(at));
        let mut exchange = match (&question, known) {
            (Question::Open(initiation), Some(known)) if known.initiation == *initiation => known,
            (Question::Open(initiation), _) => match ServerExchange::open(cx, key, ends, initiation) {
                Some(exchange) => exchange,
                None => return Some(Answer::Refused(Refusal::WrongKey)),
            },
            (_, Some(known)) => known,
            (_, None) => return Some(Answer::Refused(Refusal::UnknownExchange)),
        };
        exchange.asked = cx.now;
        let answer = match question {
            Question::Open(_) => Some(Answer::Opened(exchange.response)),
            Question::Put { room, piece } => {
                exchange.room = room;
                match exchange.take(&piece) {
                    // The last piece of a request gets no answer of its own: the first piece of the response serves
                    // as one.
                    Some(request) => {
                        let received = Received { from: ends.manager, exchange: exchange.id, serial: exchange.serial };
                        let request = ManagementOutput::Request(received, from.clone(), request);
                        cx.outputs.push_back(Output::Management(request));
                        None
                    }
                    None => exchange.answer(0),
                }
            }
            Question::Get { room, offset } => {
                exchange.room = room;
                exchange.answer(offset)
            }
        };
        if self.exchanges.len() == KEPT {
            self.exchanges.pop_front();
        }
        self.exchanges.push_back(exchange);
        answer
    }

    pub fn respond(&mut self, received: Received, response: &[u8]) -> Option<Answer> {
        let waits = |exchange: &&mut ServerExchange| matches!(exchange.stage, ServerStage::Working(_));
        let exchange = self.exchanges.iter_mut().filter(waits).find(|exchange| exchange.serial == received.serial)?;
        exchange.stage = exchange.seal.seal(response).map_or(ServerStage::Failed, ServerStage::Ready);
        exchange.answer(0)
    }

    pub fn forget_idle_exchanges(&mut self, cx: &mut Context) {
        while self.exchanges.front().is_some_and(|exchange| cx.wait_until(exchange.asked + KEPT_FOR)) {
            self.exchanges.pop_front();
        }
    }
}

impl ServerExchange {
    fn open(cx: &mut Context, key: &Key, ends: Ends, initiation: &Handshake) -> Option<Self> {
        let (seal, response) = ExchangeSeal::respond(key, ends, initiation)?;
        let (serial, stage) = (cx.random.u64(..), ServerStage::Receiving(Vec::new()));
        Some(Self { id: ends.exchange, serial, initiation: *initiation, response, seal, stage, room: 0, asked: cx.now })
    }

    /// Returns the request, if `piece` completes it.
    fn take(&mut self, piece: &Piece) -> Option<Vec<u8>> {
        let ServerStage::Receiving(sealed) = &mut self.stage else { return None };
        if !piece.extend(sealed) || sealed.len() < piece.total().into() {
            return None;
        }
        let request = self.seal.open(sealed);
        self.stage = if request.is_some() { ServerStage::Working(piece.total()) } else { ServerStage::Failed };
        request
    }

    fn answer(&self, offset: u16) -> Option<Answer> {
        match &self.stage {
            ServerStage::Receiving(sealed) => sealed.len().try_into().ok().map(Answer::Received),
            ServerStage::Working(total) => Some(Answer::Received(*total)),
            ServerStage::Ready(sealed) => Piece::of(sealed, offset, self.room.min(MAX_PIECE)).map(Answer::Piece),
            ServerStage::Failed => Some(Answer::Refused(Refusal::WrongKey)),
        }
    }
}
