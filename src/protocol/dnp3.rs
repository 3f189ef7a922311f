//! DNP3. Both ends number their messages and retry by themselves, and an outstation may speak
//! unasked. So each link frame is posted to its destination once and in order, without its CRCs.

use std::time::Duration;

use super::*;
use crate::wire::dnp3::{self, FIRST_BROADCAST, SELF_ADDRESS, Segment, application, control, transport};
use crate::wire::{Activity, Found};

/// How long after its request an outstation's frames still find a master that no list has.
const ANSWER_WINDOW: Duration = Duration::from_secs(60);

/// The functions that change nothing in an outstation, apart from taking confirmed events off its queue.
const READS: [u8; 4] =
    [application::CONFIRM, application::READ, application::MEASURE_DELAY, application::GET_FILE_INFO];

static PROTOCOLS: [Protocol; 1] = [Protocol {
    name: "dnp3",
    title: "a DNP3 port",
    family: Family::Dnp3,
    keys: &["read_only"],
    framing: |_| Ok(Framing::serial(Dnp3)),
    on_line: Some(LineDefaults { data_bits: &[DataBits::Eight], parity: Parity::None, timing: Timing::for_bursts }),
    on_network: None,
}];

static NOTATION: Notation = Notation {
    title: "DNP3",
    numbers: 0..=FIRST_BROADCAST.0 - 1,
    spelling: Spelling::Number,
    wildcard: Wildcard::Allowed,
    broadcast: Some(Address(u16::MAX)),
    expected: "a link address from 0 to 65532, a rising range like \"10-19\", or \"*\"",
};

pub fn request(frame: &dnp3::Frame) -> Request {
    let to =
        if frame.destination < FIRST_BROADCAST { Addressee::Station(frame.destination) } else { Addressee::Everyone };
    // Not every outstation looks at the direction bit, so that alone does not make a frame harmless.
    let effect = match (frame.is_from_master(), frame.segment()) {
        (false, Segment::None | Segment::Later | Segment::First(Some(application::RESPONSE..))) => Effect::Report,
        (true, Segment::None) => Effect::Read,
        (true, Segment::First(Some(function))) if READS.contains(&function) => Effect::Read,
        _ => Effect::Write,
    };
    let is_answered = match (frame.function(), frame.segment()) {
        (control::DATA, Segment::First(Some(application::CONFIRM))) => false,
        (control::DATA, _) => !frame.is_continued(),
        (function, _) => function & control::PRIMARY != 0,
    };
    let replies = if is_answered && to != Addressee::Everyone { Replies::Optional } else { Replies::None };
    Request { from: Some(frame.source), effect, replies, ..Request::new(to, &frame.content()) }
}

fn frame(request: &Request) -> Option<dnp3::Frame> {
    dnp3::Frame::from_content(&request.payload)
}

#[derive(Debug, PartialEq)]
pub struct Dnp3;

impl Rules for Dnp3 {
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
        let may_go =
            |request: &Request| request.to == to || (to, request.effect) == (Addressee::LastCaller, Effect::Report);
        Some(request(&dnp3::Frame::from_content(payload)?)).filter(may_go)
    }

    /// The second byte of a response's indications has a bit for each cause.
    fn refusal_in_data(&self, payload: &[u8]) -> Option<&'static str> {
        const CAUSES: [&str; 3] =
            ["function not supported (IIN2.0)", "object unknown (IIN2.1)", "parameter error (IIN2.2)"];
        let given = dnp3::Frame::from_content(payload)?;
        let Segment::First(Some(application::RESPONSE)) = given.segment() else { return None };
        CAUSES.get(given.data().get(4)?.trailing_zeros() as usize).copied()
    }

    /// An outstation counts and acknowledges a link test as it does confirmed data.
    fn stand_in(&self, request: &Request) -> Option<Request> {
        let kept = frame(request).filter(|kept| kept.is_from_master() && kept.function() == control::CONFIRMED_DATA)?;
        let test = control::FROM_MASTER | control::TEST | kept.control & control::COUNT;
        Some(self::request(&dnp3::Frame::new(test, request.to.station()?, kept.source, &[])?))
    }

    fn addressing(&self) -> Option<&'static dyn Addressing> {
        Some(&Self)
    }

    fn describe(&self, request: &Request) -> String {
        frame(request).map(|frame| frame.to_string()).unwrap_or_default()
    }

    fn capture(&self) -> Option<&'static dyn CaptureFormat> {
        Some(&Service::Tcp(dnp3::DEFAULT_PORT))
    }
}

/// The control byte comes first, then the destination and the source.
impl Addressing for Dnp3 {
    fn set_destination(&self, payload: &mut [u8], address: Address) {
        overwrite(payload, 1, &address.0.to_le_bytes());
    }

    fn set_source(&self, payload: &mut [u8], address: Address) {
        overwrite(payload, 3, &address.0.to_le_bytes());
    }
}

impl Posted for Dnp3 {
    fn answer_window(&self, _command: &Request) -> Duration {
        ANSWER_WINDOW
    }

    fn is_continued(&self, request: &Request) -> bool {
        frame(request).is_some_and(|frame| frame.function() == control::DATA && frame.is_continued())
    }

    fn self_address(&self) -> Option<Address> {
        Some(SELF_ADDRESS)
    }

    fn tells_clients_apart(&self) -> bool {
        true
    }

    fn may_be_full_duplex(&self) -> bool {
        true
    }

    fn segmented(&self) -> Option<&'static dyn Segmented> {
        Some(&Self)
    }
}

fn transport_header(request: &Request) -> Option<u8> {
    frame(request)?.data().first().copied()
}

impl Segmented for Dnp3 {
    fn part(&self, frame: &Request) -> Option<Part> {
        let header = transport_header(frame)?;
        Some(Part { is_first: header & transport::FIRST != 0, is_last: header & transport::LAST != 0 })
    }

    fn follows(&self, previous: &Request, frame: &Request) -> bool {
        let is_next = |(before, header): (u8, u8)| {
            before & transport::LAST == 0 && header.wrapping_sub(before) & transport::SEQUENCE == 1
        };
        previous == frame || transport_header(previous).zip(transport_header(frame)).is_some_and(is_next)
    }

    fn is_acknowledgement(&self, request: &Request) -> bool {
        frame(request).is_some_and(|frame| frame.function() == control::ACK)
    }

    /// The response holds no objects and asks for no confirmation. It is unconfirmed data, so that the master's count
    /// of the outstation's frames stays as it is.
    fn refusal_of_message(&self, first: &Request) -> Option<Request> {
        let asked = frame(first).filter(dnp3::Frame::is_from_master)?;
        let &[header, number, function] = asked.data().first_chunk()?;
        if function >= application::RESPONSE || application::UNANSWERED.contains(&function) {
            return None;
        }
        let head = [
            transport::FIRST | transport::LAST | header,
            application::ALONE | number & application::SEQUENCE,
            application::RESPONSE,
        ];
        let data = [&head[..], &application::NO_SUCH_FUNCTION].concat();
        Some(request(&dnp3::Frame::new(control::DATA, asked.source, first.to.station()?, &data)?))
    }

    fn clears_restart(&self, request: &Request) -> bool {
        frame(request).is_some_and(|asked| {
            asked.segment() == Segment::First(Some(application::WRITE))
                && asked.data().get(3) == Some(&application::INDICATIONS)
        })
    }

    fn without_restart(&self, response: &Request) -> Option<Request> {
        let given = frame(response)?;
        let Segment::First(Some(application::RESPONSE..)) = given.segment() else { return None };
        let mut data = given.data().to_vec();
        *data.get_mut(3)? &= !application::RESTARTED;
        Some(request(&dnp3::Frame::new(given.control, given.destination, given.source, &data)?))
    }
}

impl SerialFormat for Dnp3 {
    fn framer(&self) -> Box<dyn Framer> {
        Box::new(dnp3::Scanner)
    }

    fn emit_request(&self, request: &Request) -> (Lead, Vec<u8>) {
        (Lead::Nothing, frame(request).map(|frame| frame.emit()).unwrap_or_default())
    }
}

impl Framer for dnp3::Scanner {
    fn next(&mut self, input: &[u8], _due: Option<Due>, activity: Activity) -> Option<Found<Result<Frame, Flaw>>> {
        Some(interpret(self.scan(input, activity)?, |frame| Frame::Request(request(&frame))))
    }

    fn partial(&self, input: &[u8], gap: Duration, _character: Duration) -> Option<Partial> {
        Partial::of(self.pending(input), gap)
    }
}
