//! SAIA S-Bus: data mode, break mode and Ether-S-Bus. A reply names neither station nor request.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::settings::{Fault, Table};
use crate::wire::sbus::ether::{self, Datagram, Sequence};
use crate::wire::sbus::media::{Clock, Item, Operation};
use crate::wire::sbus::{self, Command, Evidence, PartialFrame, Reply, Station, Telegram, morse};
use crate::wire::{Activity, Damage, Found};

/// In characters.
const LONGEST_BREAK: u32 = 25;
const SERIAL_KEYS: &[&str] = &["mode", "spool_limit", "break_length", "break_method", "break_marks"];

static PROTOCOLS: [Protocol; 3] = [
    Protocol {
        name: "sbus-data",
        title: "a serial S-Bus port",
        family: Family::Sbus,
        keys: SERIAL_KEYS,
        framing: data_mode,
        on_line: Some(LineDefaults { data_bits: &[DataBits::Eight], parity: Parity::None, timing: Timing::for_speed }),
        on_network: None,
    },
    Protocol {
        name: "sbus-break",
        title: "a serial S-Bus port",
        family: Family::Sbus,
        keys: SERIAL_KEYS,
        framing: |_| Ok(Framing::serial(sbus::Framing::Break)),
        on_line: Some(LineDefaults { data_bits: &[DataBits::Eight], parity: Parity::None, timing: break_mode_timing }),
        on_network: None,
    },
    Protocol {
        name: "ether-sbus",
        title: "an Ether-S-Bus port",
        family: Family::Sbus,
        keys: &[],
        framing: |_| Ok(Framing::Numbered(Arc::new(Ether))),
        on_line: None,
        on_network: Some(NetworkDefaults { socket: Socket::Udp, timing: Timing::default, device: "PCD" }),
    },
];

static TABLES: [DataTable; 7] = [
    DataTable::of_items("R"),
    DataTable::of_items("F"),
    DataTable::of_items("I"),
    DataTable::of_items("O"),
    DataTable::of_items("T"),
    DataTable::of_items("C"),
    DataTable::of_items("DB"),
];

static NOTATION: Notation = Notation {
    title: "S-Bus",
    numbers: 0..=254,
    spelling: Spelling::Number,
    wildcard: Wildcard::Refused,
    broadcast: Some(Address(Station::BROADCAST.0 as u16)),
    expected: "a station from 0 to 254 (255 is the broadcast) or a rising range like \"10-19\"",
};

fn data_mode(table: &Table) -> Result<Framing, Fault> {
    table.forbid(&["break_method", "break_marks"], "only protocol = \"sbus-break\" has breaks")?;
    Ok(Framing::serial(sbus::Framing::Data))
}

/// Saia recommends shorter timeouts than for data mode.
pub fn break_mode_timing(speed: Speed) -> Timing {
    let millis = match speed.baud {
        9600.. => 300,
        4800.. => 500,
        2400.. => 1000,
        1200.. => 2000,
        600.. => 3000,
        300.. => 5000,
        150.. => 9000,
        _ => 15_000,
    };
    Timing { timeout: Duration::from_millis(millis), ..Timing::for_speed(speed) }
}

pub fn protocol(framing: sbus::Framing) -> &'static Protocol {
    let [data_mode, break_mode, _] = &PROTOCOLS;
    if framing == sbus::Framing::Break { break_mode } else { data_mode }
}

/// Why a `protocol` that names S-Bus's third serial mode is refused.
pub fn objection_to(name: &str) -> Option<&'static str> {
    let name = name.to_lowercase();
    (name.contains("parity") || name.contains("sm1")).then_some(
        "parity mode (SM1) is obsolete and not carried; set the PCDs to data mode (\"sbus-data\") or break mode (\"sbus-break\")",
    )
}

/// Why `protocol` cannot travel over TCP, although it is a serial one.
pub(crate) fn objection_to_tcp(protocol: &Protocol) -> Option<&'static str> {
    (protocol == self::protocol(sbus::Framing::Break)).then_some(
        "a break cannot travel over TCP; set the PCDs to data mode and use protocol = \"sbus-data\", or use `device`",
    )
}

pub fn request(command: &Command) -> Request {
    let to = match command.station() {
        Station::BROADCAST => Addressee::Everyone,
        station => Addressee::Station(station.into()),
    };
    let shape = command.expected().map(|expected| expected.shape);
    Request {
        effect: if command.is_read() { Effect::Read } else { Effect::Write },
        replies: shape.map_or(Replies::None, |_| Replies::One),
        answer_len: if let Some(sbus::Shape::Bytes(len)) = shape { 1 + len } else { 0 },
        ..Request::new(to, &morse::emit_command(command))
    }
}

pub fn command(request: &Request) -> Option<Command> {
    command_in(request.to, &request.payload)
}

fn command_in(to: Addressee, payload: &[u8]) -> Option<Command> {
    let station = match to {
        Addressee::Station(address) => Station(address.0.try_into().ok()?),
        Addressee::Everyone => Station::BROADCAST,
        Addressee::LastCaller => return None,
    };
    morse::parse_command(station, payload)
}

fn expected(request: &Request) -> Option<sbus::Expected> {
    command(request)?.expected()
}

pub fn frame(telegram: &Telegram) -> Frame {
    match telegram {
        Telegram::Command(command) => Frame::Request(request(command)),
        Telegram::Reply(reply) => Frame::Reply(morse::emit_reply(reply)),
    }
}

pub struct Sbus;

impl Rules for Sbus {
    fn protocols(&self) -> &'static [Protocol] {
        &PROTOCOLS
    }

    fn notation(&self) -> &'static Notation {
        &NOTATION
    }

    fn shape(&self) -> Shape {
        Shape::Polled(&Self)
    }

    fn request(&self, to: Addressee, payload: &[u8]) -> Option<Request> {
        command_in(to, payload).map(|command| request(&command)).filter(|request| request.to == to)
    }

    fn refusal(&self, request: &Request) -> Option<Vec<u8>> {
        (request.to != Addressee::Everyone).then(|| morse::emit_reply(&Reply::NAK))
    }

    fn addressing(&self) -> Option<&'static dyn Addressing> {
        Some(&Self)
    }

    fn is_refusal(&self, reply: &[u8]) -> bool {
        matches!(morse::parse_reply(reply), Some(Reply::Nak(_)))
    }

    fn describes_all_of(&self, request: &Request) -> bool {
        command(request).is_some_and(|command| Operation::parse(command.body()).is_some())
    }

    fn describe(&self, request: &Request) -> String {
        command(request).map(|command| command.to_string()).unwrap_or_default()
    }

    fn capture(&self) -> Option<&'static dyn CaptureFormat> {
        Some(&Ether)
    }
}

/// The station travels beside the payload, and a reply names none.
impl Addressing for Sbus {
    fn set_destination(&self, _payload: &mut [u8], _address: Address) {}

    fn set_source(&self, _payload: &mut [u8], _address: Address) {}
}

impl Polled for Sbus {
    fn fit(&self, request: &Request, reply: &[u8]) -> Fit {
        Fit::of(expected(request).zip(morse::parse_reply(reply)).is_some_and(|(due, reply)| due.admits(&reply)))
    }

    fn misleads_master(&self, a: &Request, b: &Request) -> bool {
        let is_fixed = |due: sbus::Expected| due.evidence == Evidence::Verified && due.shape != sbus::Shape::Prefixed;
        expected(a).zip(expected(b)).is_some_and(|(a, b)| a.shape == b.shape || !is_fixed(a) || !is_fixed(b))
    }

    fn tables(&self) -> &'static [DataTable] {
        &TABLES
    }

    fn content(&self, read: &Request) -> Content {
        match command(read).and_then(|command| Operation::parse(command.body())) {
            Some(Operation::Read { first: Item { medium, index }, count }) => {
                Content::Values(points::Point { table: points::Table::Pcd(medium), index }.span(count))
            }
            Some(Operation::ReadClock) => Content::Clock,
            _ => Content::Other,
        }
    }

    fn holds_values(&self, read: &Request, reply: &[u8]) -> bool {
        matches!(morse::parse_reply(reply), Some(Reply::Data(_))) && reply.len() == read.answer_len
    }

    fn describe_reply(&self, station: Option<Address>, asked: Option<&Request>, reply: &[u8]) -> Option<String> {
        let reply = morse::parse_reply(reply)?;
        let values = asked.and_then(command).and_then(|command| values(&command, &reply));
        let whose = station.map(|station| format!("station {}: ", station.0)).unwrap_or_default();
        Some(whose + &values.unwrap_or_else(|| reply.to_string()))
    }
}

/// What `reply` says, if `command` reads a medium.
fn values(command: &Command, reply: &Reply) -> Option<String> {
    let Reply::Data(data) = reply else { return None };
    match Operation::parse(command.body())? {
        Operation::Read { first, count } => {
            let values: Vec<_> =
                first.medium.unpack(data, count)?.iter().map(|value| value.cast_signed().to_string()).collect();
            Some(format!("{first} = {}", values.join(" ")))
        }
        Operation::ReadClock => Some(format!("clock = {}", Clock(data[..].try_into().ok()?))),
        Operation::Write { .. } | Operation::WriteClock(_) => None,
    }
}

impl SerialFormat for sbus::Framing {
    fn framer(&self) -> Box<dyn Framer> {
        Box::new(sbus::Scanner::new(*self))
    }

    fn emit_request(&self, request: &Request) -> (Lead, Vec<u8>) {
        let lead = if *self == Self::Break { Lead::Break } else { Lead::Nothing };
        (lead, command(request).map(|command| self.emit(&Telegram::Command(command))).unwrap_or_default())
    }

    fn has_checksum(&self) -> bool {
        true
    }

    fn may_be_a_last_byte(&self, reply: &[u8]) -> bool {
        *self == Self::Break && matches!(morse::parse_reply(reply), Some(Reply::Nak(_)))
    }

    fn marks_requests(&self) -> bool {
        *self == Self::Data
    }

    fn emit_reply(&self, reply: &[u8]) -> Vec<u8> {
        morse::parse_reply(reply).map(|reply| self.emit(&Telegram::Reply(reply))).unwrap_or_default()
    }
}

impl Framer for sbus::Scanner {
    fn next(&mut self, input: &[u8], due: Option<Due>, activity: Activity) -> Option<Found<Result<Frame, Flaw>>> {
        let due = due.and_then(|due| Some(sbus::Due { expected: expected(due.request)?, masters: due.masters }));
        Some(self.scan(input, due, activity)?.map(|found| match found {
            sbus::Frame::Intact(telegram) => Ok(frame(&telegram)),
            sbus::Frame::Damaged(damage) => Err(Flaw::Damaged(damage)),
            sbus::Frame::DamagedReply(damage) => Err(Flaw::DamagedReply(damage)),
        }))
    }

    fn mark_break(&mut self) {
        self.mark_break();
    }

    fn partial(&self, input: &[u8], gap: Duration, character: Duration) -> Option<Partial> {
        match self.pending(input) {
            PartialFrame::Nothing => None,
            PartialFrame::OpenEnded => PartialKind::Unrecognised.ended_by(gap),
            PartialFrame::Break => PartialKind::Started.ended_by(gap + LONGEST_BREAK * character),
            // Its length is known, so waiting costs a good frame nothing.
            PartialFrame::Incomplete => PartialKind::Started.ended_by(5 * gap),
        }
    }
}

#[derive(Debug, PartialEq)]
struct Ether;

fn datagram(transaction: Transaction, telegram: Option<Telegram>) -> Option<Vec<u8>> {
    Some(Datagram { sequence: Sequence(transaction.0), telegram: telegram? }.emit())
}

impl Envelope for Ether {
    fn message_len(&self, stream: &[u8]) -> Result<Option<usize>, Damage> {
        ether::first_len(stream)
    }

    fn parse_request(&self, message: &[u8]) -> Result<(Transaction, Frame), Damage> {
        Datagram::parse(message).map(|datagram| (Transaction(datagram.sequence.0), frame(&datagram.telegram)))
    }

    fn emit_request(&self, transaction: Transaction, request: &Request) -> Vec<u8> {
        datagram(transaction, command(request).map(Telegram::Command)).unwrap_or_default()
    }

    fn emit_reply(&self, transaction: Transaction, reply: &[u8]) -> Vec<u8> {
        datagram(transaction, morse::parse_reply(reply).map(Telegram::Reply)).unwrap_or_default()
    }
}

/// Ether-S-Bus is the only form that Wireshark decodes.
impl CaptureFormat for Ether {
    fn service(&self) -> Service {
        Service::Udp(ether::DEFAULT_PORT)
    }

    fn message(&self, frame: &BusFrame, bytes: &[u8], transaction: Transaction) -> Option<Vec<u8>> {
        // A client has several requests open, which only its own numbers tell apart.
        let transaction = self.parse_request(bytes).map_or(transaction, |(own, _)| own);
        let telegram = match frame.role {
            Role::Request { to, .. } => command_in(to, &frame.payload).map(Telegram::Command),
            Role::Reply => morse::parse_reply(&frame.payload).map(Telegram::Reply),
        };
        datagram(transaction, telegram)
    }
}
