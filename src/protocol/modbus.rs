//! Modbus, in its three framings: RTU, ASCII and TCP. The unit and the PDU cross a link.
//!
//! A reply names its unit and function, but not the address that was read.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::settings::{Fault, Table};
use crate::wire::link::Failure;
use crate::wire::modbus::data::Operation;
use crate::wire::modbus::tcp::{self, Packet};
use crate::wire::modbus::{self, Exception, Reply, Unit, ascii, rtu};
use crate::wire::{Activity, Damage, Found, PartialFrame};

/// Meters take up to half a second, and most masters wait for a whole one.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(750);
/// The device may be a gateway with a serial line behind it.
const TCP_TIMEOUT: Duration = Duration::from_secs(2);
/// Above 19200 baud, the silence between frames is fixed.
const SHORTEST_SILENCE: Duration = Duration::from_micros(1750);
/// The longest pause that an ASCII frame may have in it.
const ASCII_PAUSE: Duration = Duration::from_secs(1);
/// The unit, the function, and a write's address and count.
const WRITE_REPLY_LEN: usize = 6;

static PROTOCOLS: [Protocol; 3] = [
    Protocol {
        name: "modbus-rtu",
        title: "a Modbus RTU port",
        family: Family::Modbus,
        keys: &["repeat_writes"],
        framing: |_| Ok(Framing::serial(Rtu)),
        on_line: Some(LineDefaults { data_bits: &[DataBits::Eight], parity: Parity::Even, timing }),
        on_network: None,
    },
    Protocol {
        name: "modbus-ascii",
        title: "a Modbus ASCII port",
        family: Family::Modbus,
        keys: &["repeat_writes"],
        framing: |_| Ok(Framing::serial(Ascii)),
        on_line: Some(LineDefaults { data_bits: &[DataBits::Seven, DataBits::Eight], parity: Parity::Even, timing }),
        on_network: None,
    },
    Protocol {
        name: "modbus-tcp",
        title: "a Modbus TCP port",
        family: Family::Modbus,
        keys: &["unit"],
        framing: mbap,
        on_line: None,
        on_network: Some(NetworkDefaults {
            socket: Socket::Tcp,
            // TCP does its own repeating.
            timing: || Timing { timeout: TCP_TIMEOUT, repeats: 0, ..Timing::default() },
            device: "device",
        }),
    },
];

/// In the order of the functions that read them.
static TABLES: [DataTable; 4] =
    [DataTable::of_items("CO"), DataTable::of_items("DI"), DataTable::of_items("HR"), DataTable::of_items("IR")];

static NOTATION: Notation = Notation {
    title: "Modbus",
    numbers: 1..=255,
    spelling: Spelling::Number,
    wildcard: Wildcard::Refused,
    broadcast: Some(Address(Unit::BROADCAST.0 as u16)),
    expected: "a unit from 1 to 255 (0 is the broadcast) or a rising range like \"10-19\"",
};

fn timing(speed: Speed) -> Timing {
    let usual = Timing::for_speed(speed);
    let turnaround = SHORTEST_SILENCE.max(speed.character * 7 / 2);
    Timing { timeout: usual.timeout.max(SHORTEST_TIMEOUT), turnaround, ..usual }
}

pub fn request(asked: &modbus::Request) -> Request {
    let (to, replies) = match asked.unit() {
        Unit::BROADCAST => (Addressee::Everyone, Replies::None),
        unit if asked.silences_device() => (Addressee::Station(unit.into()), Replies::Optional),
        unit => (Addressee::Station(unit.into()), Replies::One),
    };
    let (effect, repeat) =
        if asked.changes_nothing() { (Effect::Read, Repeat::Usual) } else { (Effect::Write, Repeat::Unsafe) };
    let answer_len = match Operation::parse(asked) {
        _ if replies == Replies::None => 0,
        Some(Operation::Read { first, count }) => 3 + first.table.packed_len(count),
        _ => WRITE_REPLY_LEN,
    };
    Request { effect, replies, repeat, answer_len, ..Request::new(to, asked.bytes()) }
}

fn message(request: &Request) -> Option<modbus::Request> {
    modbus::Request::parse(&request.payload)
}

fn refusal(request: &Request, exception: Exception) -> Option<Vec<u8>> {
    let asked = message(request).filter(|_| request.to != Addressee::Everyone)?;
    Some(asked.refusal(exception).bytes().to_vec())
}

pub struct Modbus;

impl Rules for Modbus {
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
        Some(request(&modbus::Request::parse(payload)?)).filter(|request| request.to == to)
    }

    fn refusal(&self, request: &Request) -> Option<Vec<u8>> {
        refusal(request, Exception::ILLEGAL_FUNCTION)
    }

    fn is_unreached(&self, reply: &[u8]) -> bool {
        let exception = Reply::parse(reply).and_then(|reply| reply.exception());
        matches!(exception, Some(Exception::NO_PATH | Exception::NO_RESPONSE))
    }

    fn relative(&self, bytes: &[u8]) -> Option<&'static str> {
        Packet::parse(bytes)
            .is_ok_and(|packet| modbus::Request::parse(packet.message).is_some())
            .then_some("Modbus TCP")
    }

    fn addressing(&self) -> Option<&'static dyn Addressing> {
        Some(&Self)
    }

    fn is_refusal(&self, reply: &[u8]) -> bool {
        Reply::parse(reply).and_then(|reply| reply.exception()).is_some_and(|code| code != Exception::ACCEPTED)
    }

    fn describes_all_of(&self, request: &Request) -> bool {
        message(request).is_some_and(|asked| Operation::parse(&asked).is_some())
    }

    fn describe(&self, request: &Request) -> String {
        message(request).map(|asked| asked.to_string()).unwrap_or_default()
    }

    fn capture(&self) -> Option<&'static dyn CaptureFormat> {
        Some(&Self)
    }
}

/// In both directions, the unit comes first.
impl Addressing for Modbus {
    fn set_destination(&self, payload: &mut [u8], address: Address) {
        overwrite(payload, 0, &[address.0 as u8]);
    }

    fn set_source(&self, payload: &mut [u8], address: Address) {
        self.set_destination(payload, address);
    }
}

impl Polled for Modbus {
    fn fit(&self, request: &Request, reply: &[u8]) -> Fit {
        Fit::of(message(request).zip(Reply::parse(reply)).is_some_and(|(asked, reply)| reply.answers(&asked)))
    }

    fn replier(&self, reply: &[u8]) -> Option<Address> {
        Some(Reply::parse(reply)?.unit().into())
    }

    /// An exception names only the unit and the function.
    fn needs_guard(&self, a: &Request, b: &Request) -> bool {
        a.payload.get(..2) == b.payload.get(..2)
    }

    /// The serial line guide's turnaround delay.
    fn pause_after_post(&self, timing: &Timing) -> Duration {
        timing.gap.max(timing.guard)
    }

    fn tables(&self) -> &'static [DataTable] {
        &TABLES
    }

    fn content(&self, read: &Request) -> Content {
        let Some(Operation::Read { first, count }) = message(read).as_ref().and_then(Operation::parse) else {
            return Content::Other;
        };
        Content::Values(Span::new(TABLES[first.table as usize - 1].name, first.index.into(), count))
    }

    /// A register of Enron Modbus may have four bytes. Its logs have other lengths, and are no plain values.
    fn holds_values(&self, read: &Request, reply: &[u8]) -> bool {
        let is_wide = matches!(reply, [_, 0x03 | 0x04, _, data @ ..] if 3 + data.len() / 2 == read.answer_len);
        Reply::parse(reply).is_some_and(|parsed| parsed.exception().is_none())
            && (reply.len() == read.answer_len || is_wide)
    }

    fn describe_reply(&self, _station: Option<Address>, asked: Option<&Request>, reply: &[u8]) -> Option<String> {
        let reply = Reply::parse(reply)?;
        let values = || {
            let read = Operation::parse(&asked.and_then(message).filter(|asked| reply.answers(asked))?)?;
            let values: Vec<_> = read.values(&reply)?.iter().map(u16::to_string).collect();
            Some(format!("{}: {} = {}", reply.unit(), read.span().0, values.join(" ")))
        };
        Some(values().unwrap_or_else(|| reply.to_string()))
    }
}

impl CaptureFormat for Modbus {
    fn service(&self) -> Service {
        Service::Tcp(tcp::DEFAULT_PORT)
    }

    fn message(&self, frame: &BusFrame, bytes: &[u8], transaction: Transaction) -> Option<Vec<u8>> {
        // A client has several requests open, which only its own numbers tell apart.
        let own = Packet::parse(bytes).ok().filter(|packet| packet.message.get(1..) == frame.payload.get(1..));
        Some(Packet { transaction: own.map_or(transaction.0, |own| own.transaction), message: &frame.payload }.emit())
    }
}

#[derive(Debug, PartialEq)]
struct Rtu;

impl SerialFormat for Rtu {
    fn framer(&self) -> Box<dyn Framer> {
        Box::new(rtu::Scanner)
    }

    fn emit_request(&self, request: &Request) -> (Lead, Vec<u8>) {
        (Lead::Nothing, rtu::emit(&request.payload))
    }

    fn emit_reply(&self, reply: &[u8]) -> Vec<u8> {
        rtu::emit(reply)
    }

    fn has_checksum(&self) -> bool {
        true
    }

    fn marks_requests(&self) -> bool {
        false
    }

    fn is_distinct(&self, frame: &[u8]) -> bool {
        !rtu::checked(frame).and_then(modbus::Request::parse).is_some_and(|sent| sent.may_be_copied())
    }
}

impl Framer for rtu::Scanner {
    fn next(&mut self, input: &[u8], due: Option<Due>, activity: Activity) -> Option<Found<Result<Frame, Flaw>>> {
        let found = self.scan(input, due.and_then(|due| message(due.request)).as_ref(), activity)?;
        Some(interpret(found, frame_of))
    }

    fn partial(&self, input: &[u8], gap: Duration, _character: Duration) -> Option<Partial> {
        Partial::of(self.pending(input), gap)
    }
}

fn frame_of(frame: rtu::Frame) -> Frame {
    match frame {
        rtu::Frame::Request(asked) => Frame::Request(request(&asked)),
        rtu::Frame::Reply(reply) => Frame::Reply(reply.bytes().to_vec()),
    }
}

#[derive(Debug, PartialEq)]
struct Ascii;

impl SerialFormat for Ascii {
    fn framer(&self) -> Box<dyn Framer> {
        Box::new(ascii::Scanner)
    }

    fn emit_request(&self, request: &Request) -> (Lead, Vec<u8>) {
        (Lead::Nothing, ascii::emit(&request.payload))
    }

    fn emit_reply(&self, reply: &[u8]) -> Vec<u8> {
        ascii::emit(reply)
    }

    fn characters_per_byte(&self) -> usize {
        2
    }

    fn has_checksum(&self) -> bool {
        true
    }

    fn marks_requests(&self) -> bool {
        false
    }

    fn is_distinct(&self, frame: &[u8]) -> bool {
        let sent = ascii::checked(frame).and_then(|message| modbus::Request::parse(&message));
        let answers_itself = |sent: modbus::Request| {
            sent.may_be_copied() && matches!(ascii::read(sent.bytes(), Some(&sent)), Some(ascii::Frame::Reply(_)))
        };
        !sent.is_some_and(answers_itself)
    }
}

impl Framer for ascii::Scanner {
    fn next(&mut self, input: &[u8], due: Option<Due>, activity: Activity) -> Option<Found<Result<Frame, Flaw>>> {
        let found = self.scan(input, due.and_then(|due| message(due.request)).as_ref(), activity)?;
        Some(interpret(found, frame_of))
    }

    fn partial(&self, input: &[u8], gap: Duration, _character: Duration) -> Option<Partial> {
        match self.pending(input) {
            PartialFrame::Incomplete => PartialKind::Started.ended_by(ASCII_PAUSE + gap),
            other => Partial::of(other, gap),
        }
    }
}

/// The framing of Modbus TCP.
#[derive(Debug, PartialEq)]
struct Mbap {
    /// What the device at `connect` calls itself, if that is not its station.
    unit: Option<Unit>,
}

fn mbap(table: &Table) -> Result<Framing, Fault> {
    if table.get("listen").is_some() {
        table.forbid(&["unit"], "this is for a port with `connect`; clients choose the unit in each request")?;
    }
    let unit = table.read("unit", |value| value.integer(0..=u8::MAX))?.map(Unit);
    Ok(Framing::Numbered(Arc::new(Mbap { unit })))
}

/// `message` with another unit.
fn readdressed(message: &[u8], unit: Option<u8>) -> Vec<u8> {
    unit.into_iter().chain(message.iter().copied().skip(unit.iter().count())).collect()
}

impl Envelope for Mbap {
    fn message_len(&self, stream: &[u8]) -> Result<Option<usize>, Damage> {
        tcp::first_len(stream)
    }

    fn reply_len(&self, stream: &[u8]) -> Result<Option<usize>, Damage> {
        tcp::first_reply_len(stream)
    }

    fn is_blank(&self, transaction: Transaction) -> bool {
        transaction == Transaction(0)
    }

    fn is_alike(&self, a: &[u8], b: &[u8]) -> bool {
        modbus::function_of(a) == modbus::function_of(b)
    }

    fn parse_request(&self, message: &[u8]) -> Result<(Transaction, Frame), Damage> {
        let packet = Packet::parse(message)?;
        let asked = modbus::Request::parse(packet.message).ok_or(Damage::Malformed)?;
        let mut request = request(&asked);
        // A client that reads unit 0 means the gateway itself, and is told that there is no such station.
        if request.effect == Effect::Read {
            (request.to, request.replies) = (Addressee::Station(asked.unit().into()), Replies::One);
        }
        Ok((Transaction(packet.transaction), Frame::Request(request)))
    }

    /// The transaction says whose reply it is. A device that is reached directly may name any unit.
    fn parse_reply(&self, message: &[u8], asked: Option<&Request>) -> Result<(Transaction, Frame), Damage> {
        let packet = Packet::parse_reply(message)?;
        let reply = readdressed(packet.message, asked.and_then(|asked| asked.payload.first().copied()));
        Ok((Transaction(packet.transaction), Frame::Reply(reply)))
    }

    fn emit_request(&self, transaction: Transaction, request: &Request) -> Vec<u8> {
        let message = readdressed(&request.payload, self.unit.map(|unit| unit.0));
        Packet { transaction: transaction.0, message: &message }.emit()
    }

    fn emit_reply(&self, transaction: Transaction, reply: &[u8]) -> Vec<u8> {
        Packet { transaction: transaction.0, message: reply }.emit()
    }

    /// The reply that a device gives to such a write, for the functions whose reply only repeats the request.
    fn acknowledgement(&self, request: &Request) -> Option<Vec<u8>> {
        match request.payload[..] {
            [_, 0x05 | 0x06 | 0x15 | 0x16, ..] => Some(request.payload.clone()),
            [_, 0x0F | 0x10, ..] => request.payload.get(..WRITE_REPLY_LEN).map(<[u8]>::to_vec),
            _ => None,
        }
    }

    fn gateway_reply(&self, request: &Request, failure: Failure) -> Option<Vec<u8>> {
        let exception = match failure {
            Failure::Busy | Failure::OtherCentre => Exception::BUSY,
            Failure::NoRoute | Failure::PortDown | Failure::Malformed => Exception::NO_PATH,
            Failure::Silent | Failure::Expired | Failure::Overtaken | Failure::Interrupted => Exception::NO_RESPONSE,
        };
        refusal(request, exception)
    }
}
