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
    on_line: Some(LineDefaults { parity: Parity::Even, timing }),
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
    let effect = if is_read(asked) { Effect::Read } else { Effect::Write };
    let is_poll = matches!(asked.function(), control::ASK_CLASS_1 | control::ASK_CLASS_2);
    Frame::Request(Request {
        effect,
        replies: if is_answered { Replies::One } else { Replies::None },
        repeat: if asked.control & control::FCB_VALID == 0 { Repeat::Usual } else { Repeat::Numbered },
        answer_len: if is_poll { USUAL_DATA_LEN } else { 0 },
        ..Request::new(to, &frame.payload())
    })
}

/// All that a master needs in order to watch a station, and that operates nothing.
fn is_read(asked: &Addressed) -> bool {
    match asked.function() {
        control::CONFIRMED_DATA => matches!(asked.data[..], [asdu::INTERROGATION | asdu::READ, ..]),
        control::RESET_LINK | control::TEST | control::ASK_ACCESS_DEMAND..=control::ASK_CLASS_2 => {
            asked.data.is_empty()
        }
        _ => false,
    }
}

fn text(payload: &[u8]) -> Option<String> {
    Some(iec101::Frame::from_payload(payload)?.to_string())
}

pub struct Iec101;

/// It has no refusal: after one that the station has not seen, their frame count bits would differ.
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

    fn framing_keys(&self) -> &'static [&'static str] {
        &["address_bytes = 1", "address_bytes = 2"]
    }

    fn describe(&self, request: &Request) -> String {
        text(&request.payload).unwrap_or_default()
    }

    fn capture(&self) -> Option<&'static dyn CaptureFormat> {
        Some(&Service::Tcp(CAPTURE_PORT))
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
