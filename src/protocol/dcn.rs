//! Sierra Radio's DCN. Any device may speak at any time and a toggle must never run twice, so
//! every line is posted once and in order, byte for byte.

use std::time::Duration;

use super::*;
use crate::wire::dcn::{self, Kind, Line, MASTER, PartialLine};
use crate::wire::{Activity, Found};

/// How long the start of a packet that is being typed is kept.
const TYPING_PATIENCE: Duration = Duration::from_secs(30);
/// How long after a command or a line of its answer the next line may come.
const ANSWER_WINDOW: Duration = Duration::from_secs(5);
/// ROLLCALL's answers come 100 ms times the address later.
const BROADCAST_WINDOW: Duration = Duration::from_millis(10_500);

static PROTOCOLS: [Protocol; 1] = [Protocol {
    name: "dcn",
    title: "a DCN port",
    family: Family::Dcn,
    keys: &[],
    framing: |_| Ok(Framing::serial(Dcn)),
    on_line: Some(LineDefaults { data_bits: &[DataBits::Eight], parity: Parity::None, timing: Timing::for_speed }),
    on_network: None,
}];

static NOTATION: Notation = Notation {
    title: "DCN",
    numbers: 0..=99,
    spelling: Spelling::TwoCharacters,
    wildcard: Wildcard::Allowed,
    broadcast: None,
    expected: "a number from 0 to 99, two characters like \"BB\", a rising range like \"1-9\", or \"*\"",
};

pub fn request(line: &Line) -> Request {
    let (to, from, effect) = match line.kind {
        Kind::Addressed { from, to: MASTER } => (Addressee::Station(MASTER), Some(from), Effect::Report),
        Kind::Addressed { from, to } => (Addressee::Station(to), Some(from), Effect::Write),
        Kind::Broadcast => (Addressee::Everyone, None, Effect::Write),
        Kind::Text => (Addressee::LastCaller, None, Effect::Report),
    };
    let embedded = if dcn::is_all_for_master(&line.bytes) { Embedded::Nothing } else { Embedded::PossibleCommand };
    Request { from, effect, embedded, replies: Replies::Optional, ..Request::new(to, &line.bytes) }
}

#[derive(Debug, PartialEq)]
pub struct Dcn;

impl Rules for Dcn {
    fn protocols(&self) -> &'static [Protocol] {
        &PROTOCOLS
    }

    fn notation(&self) -> &'static Notation {
        &NOTATION
    }

    fn shape(&self) -> Shape {
        Shape::Posted(&Self)
    }

    fn request(&self, to: Addressee, payload: &[u8]) -> Option<Request> {
        let content = payload.strip_suffix(b"\n").unwrap_or(payload);
        let content = content.strip_suffix(b"\r").unwrap_or(content);
        let is_one_line =
            (1..=dcn::MAX_LINE).contains(&payload.len()) && !content.iter().any(|byte| b"\r\n".contains(byte));
        // The next line would finish its packet, and neither would show the addresses.
        let leaves_packet_open = content.len() == payload.len() && content.contains(&b'/');
        // An answer may also go back to whoever asked, so that it reaches a master that no list has.
        let may_go =
            |request: &Request| request.to == to || to == Addressee::LastCaller && request.to != Addressee::Everyone;
        (is_one_line && !leaves_packet_open).then(|| request(&Line::parse(payload))).filter(may_go)
    }

    /// A device starts afresh at every slash. Help texts quote commands from the master.
    fn senders(&self, request: &Request) -> Vec<Address> {
        let quoted = dcn::envelopes(&request.payload).filter_map(|kind| match kind {
            Kind::Addressed { from, .. } if from != MASTER => Some(from),
            _ => None,
        });
        request.from.into_iter().chain(quoted).collect()
    }

    fn master_address(&self) -> Option<Address> {
        Some(MASTER)
    }

    fn changes_an_address(&self, request: &Request) -> bool {
        Line::parse(&request.payload).changes_an_address()
    }

    fn describes_all_of(&self, _request: &Request) -> bool {
        true
    }

    fn describe(&self, request: &Request) -> String {
        request.payload.trim_ascii_end().escape_ascii().to_string()
    }
}

impl Posted for Dcn {
    fn answer_window(&self, command: &Request) -> Duration {
        if command.to == Addressee::Everyone { BROADCAST_WINDOW } else { ANSWER_WINDOW }
    }

    fn life(&self) -> Life {
        Life::FromArrival
    }
}

impl SerialFormat for Dcn {
    fn framer(&self) -> Box<dyn Framer> {
        Box::new(dcn::Scanner::default())
    }
}

impl Framer for dcn::Scanner {
    fn next(&mut self, input: &[u8], _due: Option<Due>, activity: Activity) -> Option<Found<Result<Frame, Flaw>>> {
        Some(interpret(self.scan(input, activity)?, |line| Frame::Request(request(&line))))
    }

    fn partial(&self, input: &[u8], gap: Duration, _character: Duration) -> Option<Partial> {
        match self.pending(input) {
            PartialLine::Nothing => None,
            PartialLine::LineFeed => PartialKind::Whole.ended_by(gap),
            PartialLine::Text => PartialKind::Unrecognised.ended_by(5 * gap),
            PartialLine::Packet if dcn::is_only_text(input) => PartialKind::Started.ended_by(TYPING_PATIENCE),
            PartialLine::Packet => PartialKind::Unrecognised.ended_by(TYPING_PATIENCE),
        }
    }
}
