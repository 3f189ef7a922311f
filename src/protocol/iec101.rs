//! IEC 60870-5-101 on an unbalanced link. A frame's content crosses a link with two bytes of
//! address, so the two ends may differ in that.
//!
//! `E5` names no station, so every request needs a guard against every other.

use std::time::Duration;

use super::*;
use crate::settings::{Fault, Table};
use crate::wire::iec101::{self, AddressSize, Addressed, BROADCAST, asdu, control};
use crate::wire::{Activity, Found};

/// No port is assigned to FT1.2. This is the one after that of IEC 104.
const CAPTURE_PORT: u16 = 2405;
/// A frame with a few measured values.
const USUAL_DATA_LEN: usize = 32;

static PROTOCOLS: [Protocol; 1] = [Protocol {
    name: "iec101",
    title: "an IEC 101 port",
    family: Family::Iec101,
    keys: &["address_bytes"],
    framing,
    on_line: Some(LineDefaults { data_bits: &[DataBits::Eight], parity: Parity::Even, timing }),
    on_network: None,
}];

static NOTATION: Notation = Notation {
    title: "IEC 101",
    numbers: 0..=BROADCAST.0 - 1,
    spelling: Spelling::Number,
    wildcard: Wildcard::Refused,
    broadcast: Some(BROADCAST),
    expected: "a link address from 0 to 65534 or a rising range like \"10-19\"",
};

/// A receiver needs 33 idle bits before a frame.
fn timing(speed: Speed) -> Timing {
    let usual = Timing::for_speed(speed);
    Timing { turnaround: usual.turnaround.max(3 * speed.character), ..usual }
}

fn framing(table: &Table) -> Result<Framing, Fault> {
    Ok(Framing::serial(match table.read("address_bytes", |value| value.integer(1..=2))? {
        Some(2) => AddressSize::Two,
        _ => AddressSize::One,
    }))
}

pub fn frame(frame: &iec101::Frame) -> Frame {
    let asked = match frame {
        iec101::Frame::Addressed(asked) if asked.is_from_master() => asked,
        _ => return Frame::Reply(frame.payload()),
    };
    let to = if asked.address == BROADCAST { Addressee::Everyone } else { Addressee::Station(asked.address) };
    let is_answered = to != Addressee::Everyone && asked.function() != control::UNANSWERED_DATA;
    let is_poll = matches!(asked.function(), control::ASK_CLASS_1 | control::ASK_CLASS_2);
    Frame::Request(Request {
        effect: effect(asked),
        replies: if is_answered { Replies::One } else { Replies::None },
        repeat: if asked.control & control::FCB_VALID == 0 { Repeat::Usual } else { Repeat::Numbered },
        answer_len: if is_poll { USUAL_DATA_LEN } else { 0 },
        ..Request::new(to, &frame.payload())
    })
}

/// All that a master needs in order to watch a station, and that operates nothing, is no write.
fn effect(asked: &Addressed) -> Effect {
    match asked.function() {
        control::CONFIRMED_DATA if only_reads(&asked.data) => Effect::Read,
        control::UNANSWERED_DATA if only_reads(&asked.data) => Effect::Prompt,
        control::RESET_LINK | control::TEST | control::RESET_FCB..=control::ASK_CLASS_2 if asked.data.is_empty() => {
            Effect::Read
        }
        _ => Effect::Write,
    }
}

fn only_reads(data: &[u8]) -> bool {
    match *data {
        [asdu::INTERROGATION | asdu::READ | asdu::TEST | asdu::TEST_WITH_TIME, ..] => true,
        // With other causes, these load a delay into the station's clock, or select and delete files.
        [asdu::DELAY_ACQUISITION, _, asdu::ACTIVATION, ..] | [asdu::CALL_FILE, _, asdu::REQUEST, ..] => true,
        // The top two bits of the qualifier freeze or reset the counters. It comes after an object address of zero,
        // at a place that depends on the station's field sizes, so every place where it can be is checked.
        [asdu::COUNTER_INTERROGATION, 1, _, _, fifth, sixth, ref rest @ ..] => {
            let freezes = |qualifier: &u8| qualifier & 0xC0 != 0;
            let is_sixth_an_address = fifth != 0 && !rest.is_empty();
            (is_sixth_an_address || !freezes(&sixth)) && !rest.iter().any(freezes)
        }
        _ => false,
    }
}

/// A read of the object that `command` is for, in the same field sizes.
fn read_in_place_of(command: &[u8]) -> Vec<u8> {
    let value_len = command.first().and_then(|&kind| asdu::command_len(kind)).unwrap_or(0);
    let head = &command[..command.len().saturating_sub(value_len).min(asdu::LONGEST_HEAD)];
    [&[asdu::READ, 1, asdu::REQUEST], head.get(3..).unwrap_or_default()].concat()
}

/// The frame of `request`, if the master waits for a reply to it.
fn awaited(request: &Request) -> Option<Addressed> {
    let iec101::Frame::Addressed(asked) = iec101::Frame::from_payload(&request.payload)? else { return None };
    (request.replies == Replies::One).then_some(asked)
}

fn text(payload: &[u8]) -> Option<String> {
    Some(iec101::Frame::from_payload(payload)?.to_string())
}

pub struct Iec101;

impl Rules for Iec101 {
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
        match frame(&iec101::Frame::from_payload(payload)?) {
            Frame::Request(request) if request.to == to => Some(request),
            _ => None,
        }
    }

    /// Only a request without a frame count bit can be answered here. After any other, the station's bit would differ
    /// from the master's.
    fn refusal(&self, request: &Request) -> Option<Vec<u8>> {
        let asked = awaited(request).filter(|_| request.repeat != Repeat::Numbered)?;
        let control = match asked.function() {
            control::RESET_PROCESS | control::CONFIRMED_DATA => control::ACK,
            _ => control::NOT_IMPLEMENTED,
        };
        Some(iec101::Frame::Addressed(Addressed { control, data: Vec::new(), ..asked }).payload())
    }

    /// A station counts and acknowledges a read command as it does any other. A poll would not do, because the event
    /// in its reply would be lost on a master that expects an acknowledgement.
    fn stand_in(&self, request: &Request) -> Option<Request> {
        let kept = awaited(request).filter(|_| request.repeat == Repeat::Numbered)?;
        let control = control::CONFIRMED_DATA | kept.control & (control::FCB | control::FCB_VALID);
        let read = Addressed { control, data: read_in_place_of(&kept.data), ..kept };
        self.request(request.to, &iec101::Frame::Addressed(read).payload())
    }

    fn framing_keys(&self) -> &'static [&'static str] {
        &["address_bytes = 1", "address_bytes = 2"]
    }

    fn addressing(&self) -> Option<&'static dyn Addressing> {
        Some(&Self)
    }

    fn is_refusal(&self, reply: &[u8]) -> bool {
        let Some(iec101::Frame::Addressed(reply)) = iec101::Frame::from_payload(reply) else { return false };
        matches!(reply.function(), control::NACK | control::NOT_WORKING | control::NOT_IMPLEMENTED)
    }

    /// The third byte of the data has the cause of transmission in its low six bits, and then the negative bit.
    fn refusal_in_data(&self, payload: &[u8]) -> Option<&'static str> {
        let iec101::Frame::Addressed(reply) = iec101::Frame::from_payload(payload)? else { return None };
        let cause = reply.data.get(2).filter(|_| !reply.is_from_master())?;
        match cause & 0x3F {
            44 => Some("unknown type (cause 44)"),
            45 => Some("unknown cause of transmission (cause 45)"),
            46 => Some("unknown common address (cause 46)"),
            47 => Some("unknown object address (cause 47)"),
            _ => (cause & 0x40 != 0).then_some("a negative confirmation"),
        }
    }

    fn describe(&self, request: &Request) -> String {
        text(&request.payload).unwrap_or_default()
    }

    fn capture(&self) -> Option<&'static dyn CaptureFormat> {
        Some(&Service::Tcp(CAPTURE_PORT))
    }
}

/// In both directions, the station's link address follows the control byte.
impl Addressing for Iec101 {
    fn set_destination(&self, payload: &mut [u8], address: Address) {
        overwrite(payload, 1, &address.0.to_le_bytes());
    }

    fn set_source(&self, payload: &mut [u8], address: Address) {
        self.set_destination(payload, address);
    }
}

impl Polled for Iec101 {
    fn fit(&self, request: &Request, reply: &[u8]) -> Fit {
        let is_from_station = match iec101::Frame::from_payload(reply) {
            Some(iec101::Frame::Single) => true,
            Some(iec101::Frame::Addressed(reply)) => {
                !reply.is_from_master() && request.to == Addressee::Station(reply.address)
            }
            None => false,
        };
        Fit::of(is_from_station && request.replies == Replies::One)
    }

    fn replier(&self, reply: &[u8]) -> Option<Address> {
        let iec101::Frame::Addressed(reply) = iec101::Frame::from_payload(reply)? else { return None };
        Some(reply.address)
    }

    fn has_one_master(&self) -> bool {
        true
    }

    /// A master asks a dead station for its status, or resets its link, once in each round of polls.
    fn may_be_sent_once(&self, request: &Request) -> bool {
        request.repeat != Repeat::Numbered
    }

    fn describe_reply(&self, station: Option<Address>, _asked: Option<&Request>, reply: &[u8]) -> Option<String> {
        let whose = station.filter(|_| self.replier(reply).is_none()).map(|station| format!("station {}: ", station.0));
        Some(whose.unwrap_or_default() + &text(reply)?)
    }
}

fn emit(size: AddressSize, payload: &[u8]) -> Option<Vec<u8>> {
    iec101::Frame::from_payload(payload)?.emit(size)
}

impl SerialFormat for AddressSize {
    fn framer(&self) -> Box<dyn Framer> {
        Box::new(iec101::Scanner(*self))
    }

    fn emit_request(&self, request: &Request) -> (Lead, Vec<u8>) {
        (Lead::Nothing, self.emit_reply(&request.payload))
    }

    fn emit_reply(&self, reply: &[u8]) -> Vec<u8> {
        emit(*self, reply).unwrap_or_default()
    }

    fn has_checksum(&self) -> bool {
        true
    }

    fn has_room_for(&self, station: Address) -> bool {
        *self == Self::Two || station.0 < u8::MAX.into()
    }

    fn can_carry(&self, request: &Request) -> bool {
        emit(*self, &request.payload).is_some()
    }
}

impl Framer for iec101::Scanner {
    fn next(&mut self, input: &[u8], _due: Option<Due>, activity: Activity) -> Option<Found<Result<Frame, Flaw>>> {
        Some(interpret(self.scan(input, activity)?, |heard| frame(&heard)))
    }

    fn partial(&self, input: &[u8], gap: Duration, _character: Duration) -> Option<Partial> {
        Partial::of(self.pending(input), gap)
    }
}
