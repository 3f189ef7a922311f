//! Any protocol whose frames end in silence. They have no address that farbus knows, so each is
//! posted to every port and peer of the bus, once and in order.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::*;
use crate::wire::{Activity, Found, raw};

/// A UDP port that Wireshark has no dissector for, so that it shows the bytes.
const CAPTURE_PORT: u16 = 50_501;

static PROTOCOLS: [Protocol; 1] = [Protocol {
    name: "raw",
    title: "a raw port",
    family: Family::Raw,
    keys: &[],
    framing: |_| Ok(Framing::serial(Raw)),
    on_line: Some(LineDefaults {
        data_bits: &[DataBits::Eight, DataBits::Seven],
        parity: Parity::None,
        timing: Timing::for_bursts,
    }),
    on_network: None,
}];

static NOTATION: Notation = Notation {
    title: "raw",
    numbers: RangeInclusive::new(1, 0),
    spelling: Spelling::Number,
    wildcard: Wildcard::Allowed,
    broadcast: None,
    expected: "\"*\", since raw frames have no address",
};

pub fn request(frame: &[u8]) -> Request {
    Request { replies: Replies::None, ..Request::new(Addressee::Everyone, frame) }
}

#[derive(Debug, PartialEq)]
pub struct Raw;

impl Rules for Raw {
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
        (to == Addressee::Everyone && (1..=raw::MAX_FRAME).contains(&payload.len())).then(|| request(payload))
    }

    fn describe(&self, request: &Request) -> String {
        match request.payload.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) {
            true => request.payload.escape_ascii().to_string(),
            false => format!("{} bytes", request.payload.len()),
        }
    }

    fn capture(&self) -> Option<&'static dyn CaptureFormat> {
        Some(&Service::Udp(CAPTURE_PORT))
    }
}

impl Posted for Raw {
    fn answer_window(&self, _command: &Request) -> Duration {
        Duration::ZERO
    }

    fn may_be_full_duplex(&self) -> bool {
        true
    }

    fn may_slow_its_sender(&self) -> bool {
        true
    }
}

impl SerialFormat for Raw {
    fn framer(&self) -> Box<dyn Framer> {
        Box::new(raw::Scanner)
    }

    /// A reply may be a copy of its request, or begin like one.
    fn is_distinct(&self, _frame: &[u8]) -> bool {
        false
    }

    fn is_cut(&self, frame: &[u8]) -> bool {
        frame.len() == raw::MAX_FRAME
    }

    fn spacing(&self, timing: &Timing) -> Duration {
        timing.turnaround + timing.gap
    }
}

impl Framer for raw::Scanner {
    fn next(&mut self, input: &[u8], _due: Option<Due>, activity: Activity) -> Option<Found<Result<Frame, Flaw>>> {
        Some(self.scan(input, activity)?.map(|bytes| Ok(Frame::Request(request(&bytes)))))
    }

    fn partial(&self, input: &[u8], gap: Duration, _character: Duration) -> Option<Partial> {
        PartialKind::Unrecognised.ended_by(gap).filter(|_| !input.is_empty())
    }
}
