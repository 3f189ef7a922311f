//! In-Circuit's Railbus. A reply names its module and register, and a write may have one reply,
//! two or none. Packets cross byte for byte.

use std::time::Duration;

use super::*;
use crate::settings::{Fault, Table};
use crate::wire::railbus::{self, ADDRESS_REGISTER, DEFAULT_BAUD, Kind, Packet, PartialPacket, SPEED_REGISTER, notice};
use crate::wire::{Activity, Found};

/// How long the rest of a packet may take to come.
const PATIENCE: Duration = Duration::from_secs(1);
/// A value with its terminator.
const REPLY_LEN: usize = 19;
const FIRST_SYSTEM_REGISTER: u8 = 0xF0;
const REGISTERS: DataTable = DataTable::of_items("R");

static PROTOCOLS: [Protocol; 1] = [Protocol {
    name: "railbus",
    title: "a Railbus port",
    family: Family::Railbus,
    keys: &["allow_speed_change"],
    framing,
    on_line: Some(LineDefaults { data_bits: &[DataBits::Eight], parity: Parity::None, timing: Timing::for_speed }),
    on_network: None,
}];

static NOTATION: Notation = Notation {
    title: "Railbus",
    numbers: 0..=255,
    spelling: Spelling::Number,
    wildcard: Wildcard::Allowed,
    broadcast: None,
    expected: "a module from 0 to 255 (0x93 is hex), a rising range like \"10-19\", or \"*\"",
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SpeedChange {
    #[default]
    Refused,
    Allowed,
}

#[derive(Debug, PartialEq)]
struct Format(SpeedChange);

fn framing(table: &Table) -> Result<Framing, Fault> {
    Ok(Framing::serial(Format(table.switch("allow_speed_change", SpeedChange::Allowed, SpeedChange::Refused)?)))
}

pub fn frame(packet: &Packet) -> Frame {
    let write =
        Request { answer_len: REPLY_LEN, ..Request::new(Addressee::Station(packet.module.into()), packet.bytes()) };
    Frame::Request(match packet.kind {
        Kind::Read { .. } => Request { effect: Effect::Read, ..write },
        // A module may be set to acknowledge nothing, and its master then goes straight on.
        Kind::Write { .. } => Request { replies: Replies::Optional, wait: Wait::Sometimes, ..write },
        // A sync is what lets the same write run again, so it must run wherever a write would.
        Kind::Sync { .. } => Request { wait: Wait::Sometimes, ..write },
        Kind::Binary { from } => Request { from: Some(from.into()), replies: Replies::None, answer_len: 0, ..write },
        _ => return Frame::Reply(write.payload),
    })
}

fn packet(request: &Request) -> Option<Packet> {
    Packet::parse(&request.payload).ok()
}

/// The register that `request` reads or writes.
fn register(request: &Request) -> Option<u8> {
    match packet(request)?.kind {
        Kind::Read { register } | Kind::Write { register, .. } => Some(register),
        _ => None,
    }
}

pub struct Railbus;

impl Rules for Railbus {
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
        match frame(&Packet::parse(payload).ok()?) {
            Frame::Request(request) if request.to == to => Some(request),
            _ => None,
        }
    }

    fn changes_an_address(&self, request: &Request) -> bool {
        request.effect == Effect::Write && register(request) == Some(ADDRESS_REGISTER)
    }

    fn refusal(&self, request: &Request) -> Option<Vec<u8>> {
        let asked = packet(request).filter(|_| request.replies != Replies::None)?;
        let refusal = Kind::Notice { register: register(request).unwrap_or(0), code: notice::INVALID };
        Some(Packet::new(asked.module, refusal, asked.checksum)?.bytes().to_vec())
    }

    fn is_refusal(&self, reply: &[u8]) -> bool {
        let kind = Packet::parse(reply).map(|reply| reply.kind);
        matches!(kind, Ok(Kind::Unknown { .. } | Kind::Notice { code: notice::INVALID, .. }))
    }

    fn describes_all_of(&self, request: &Request) -> bool {
        packet(request).is_some_and(|packet| !matches!(packet.kind, Kind::Binary { .. }))
    }

    fn describe(&self, request: &Request) -> String {
        packet(request).map(|packet| packet.to_string()).unwrap_or_default()
    }
}

impl Polled for Railbus {
    fn fit(&self, request: &Request, reply: &[u8]) -> Fit {
        let (Some(asked), Ok(reply)) = (packet(request), Packet::parse(reply)) else { return Fit::No };
        match (asked.kind, reply.kind) {
            _ if !reply.answers(&asked) => Fit::No,
            _ if reply.promises_more() => Fit::Interim,
            // Two writes to one register can both be owed their `I`, and only its value tells them apart.
            (Kind::Write { value: written, .. }, Kind::Written { value, .. }) if value == written => Fit::Exact,
            _ => Fit::Final,
        }
    }

    fn replier(&self, reply: &[u8]) -> Option<Address> {
        Some(Packet::parse(reply).ok()?.module.into())
    }

    fn needs_guard(&self, a: &Request, b: &Request) -> bool {
        a.to == b.to && register(a).zip(register(b)).is_none_or(|(a, b)| a == b)
    }

    /// In-Circuit's own library does not compare a reply's address.
    fn misleads_master(&self, a: &Request, b: &Request) -> bool {
        a.effect == b.effect
    }

    fn tables(&self) -> &'static [DataTable] {
        &[REGISTERS]
    }

    fn content(&self, read: &Request) -> Content {
        match packet(read).map(|packet| packet.kind) {
            Some(Kind::Read { register: register @ ..FIRST_SYSTEM_REGISTER }) => {
                Content::Values(Span::new(REGISTERS.name, register.into(), 1))
            }
            _ => Content::Other,
        }
    }

    fn holds_values(&self, _read: &Request, reply: &[u8]) -> bool {
        Packet::parse(reply).is_ok_and(|reply| matches!(reply.kind, Kind::Value { .. }))
    }

    fn describe_reply(&self, _station: Option<Address>, _asked: Option<&Request>, reply: &[u8]) -> Option<String> {
        Some(Packet::parse(reply).ok()?.to_string())
    }
}

impl SerialFormat for Format {
    fn framer(&self) -> Box<dyn Framer> {
        Box::new(railbus::Scanner::default())
    }

    fn strands_device(&self, request: &Request, baud: Option<u32>) -> bool {
        let Some(Kind::Write { register: SPEED_REGISTER, value }) = packet(request).map(|packet| packet.kind) else {
            return false;
        };
        let speed = if value == 0 { DEFAULT_BAUD } else { value };
        Some(speed) != baud && self.0 == SpeedChange::Refused
    }
}

impl Framer for railbus::Scanner {
    fn next(&mut self, input: &[u8], _due: Option<Due>, activity: Activity) -> Option<Found<Result<Frame, Flaw>>> {
        Some(interpret(self.scan(input, activity)?, |packet| frame(&packet)))
    }

    fn partial(&self, input: &[u8], gap: Duration, _character: Duration) -> Option<Partial> {
        match self.pending(input) {
            PartialPacket::Nothing => None,
            PartialPacket::Terminator => PartialKind::Whole.ended_by(gap),
            // The first letter of a packet may as well be noise.
            PartialPacket::Text if input.len() == 1 => PartialKind::Unrecognised.ended_by(PATIENCE),
            PartialPacket::Text | PartialPacket::Binary => PartialKind::Started.ended_by(PATIENCE),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_read_is_of_values() {
        let content =
            |text: &[u8]| Railbus.request(Addressee::Station(Address(2)), text).map(|it| Railbus.content(&it));
        assert_eq!(content(b"RP02R0000"), Some(Content::Values(Span::new("R", 0, 1))));
        assert_eq!(content(b"RP02W000000000900"), Some(Content::Other));
    }
}
