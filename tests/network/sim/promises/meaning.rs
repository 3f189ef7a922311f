//! What the checker needs to know of each protocol's requests and answers.

use farbus::config::{Access, Mode};
use farbus::wire::Family;
use farbus::wire::railbus::{self, Kind, Packet, notice};
use farbus::wire::sbus::{Reply, Station};

use super::Rules;
use crate::sim::{Answer, NAK, Request};

pub fn expects_answer(request: &Request) -> bool {
    match request {
        Request::Sbus(command) => command.expected().is_some(),
        Request::Railbus(_) => true,
        Request::Modbus(message) => message[0] != 0 || is_read(request),
        Request::Iec101(content) => content[0] & 0x0F != 4,
        Request::Post(_) => false,
    }
}

pub fn is_read(request: &Request) -> bool {
    match request {
        Request::Sbus(command) => command.is_read(),
        Request::Railbus(bytes) => Packet::parse(bytes).is_ok_and(|packet| matches!(packet.kind, Kind::Read { .. })),
        Request::Modbus(message) => matches!(message[1], 0x01..=0x04 | 0x07),
        // With a frame count bit, the station does not act twice.
        Request::Iec101(content) => content.len() == 2 || content[0] & 0x10 != 0,
        Request::Post(_) => false,
    }
}

/// Whether it is a write that has a station and an outcome, unlike a frame of a posted bus.
pub fn is_polled_write(request: &Request) -> bool {
    !is_read(request) && !matches!(request, Request::Post(_))
}

/// Whether `read_only` must stop it. Some requests are neither this nor a read, and may pass or not.
pub fn is_certainly_a_write(family: Family, request: &Request) -> bool {
    match request {
        Request::Sbus(_) | Request::Railbus(_) => !is_read(request),
        Request::Modbus(message) => matches!(message[1], 0x05 | 0x06 | 0x0F | 0x10 | 0x15..=0x17),
        // The types of the commands and of the clock's setting.
        Request::Iec101(content) => matches!(content.get(2), Some(45..=64 | 103)),
        // A first segment from a master, with a function from "write" to "direct operate".
        Request::Post(frame) if family == Family::Dnp3 => {
            frame.len() > 12 && frame[3] & 0x80 != 0 && frame[10] & 0x40 != 0 && matches!(frame[12], 2..=6)
        }
        Request::Post(_) => family == Family::Raw,
    }
}

/// `None` for a broadcast, and for a frame of a posted bus.
pub fn station(request: &Request) -> Option<u8> {
    match request {
        Request::Sbus(command) => Some(command.station()).filter(|it| *it != Station::BROADCAST).map(|it| it.0),
        Request::Railbus(bytes) => Some(Packet::parse(bytes).ok()?.module),
        Request::Modbus(message) => Some(message[0]).filter(|unit| *unit != 0),
        Request::Iec101(content) => Some(content[1]).filter(|address| *address != 0xFF),
        Request::Post(_) => None,
    }
}

/// Whether two requests with these stations reach one device.
pub fn overlap(one: Option<u8>, other: Option<u8>) -> bool {
    one.zip(other).is_none_or(|(one, other)| one == other)
}

/// What a gateway may tell a TCP client of its write to unit 0, once that has run.
pub fn broadcast_acknowledgement(request: &Request) -> Option<Answer> {
    let Request::Modbus(message) = request else { return None };
    let length = if matches!(message[1], 0x0F | 0x10) { 6 } else { message.len() };
    Some(Answer::Modbus(message.get(..length)?.to_vec())).filter(|_| !expects_answer(request))
}

pub fn fits(request: &Request, answer: &Answer) -> bool {
    match (request, answer) {
        (Request::Sbus(command), Answer::Sbus(reply)) => command.expected().is_some_and(|due| due.admits(reply)),
        (Request::Railbus(bytes), Answer::Railbus(packet)) => {
            Packet::parse(bytes).is_ok_and(|asked| packet.answers(&asked))
        }
        (Request::Modbus(asked), Answer::Modbus(reply)) => (asked[0], asked[1]) == (reply[0], reply[1] & 0x7F),
        (Request::Iec101(asked), Answer::Iec101(reply)) => reply.get(1).is_none_or(|&station| station == asked[1]),
        _ => false,
    }
}

/// The code of a Modbus exception that fits.
pub fn exception(request: &Request, answer: &Answer) -> Option<u8> {
    let Answer::Modbus(reply) = answer else { return None };
    (fits(request, answer) && reply[1] >= 0x80).then(|| reply[2])
}

pub fn same(given: &Answer, passed_on: &Answer) -> bool {
    match (given, passed_on) {
        // Break mode has no NAK codes.
        (Answer::Sbus(Reply::Nak(_)), Answer::Sbus(NAK)) => true,
        (Answer::Railbus(given), Answer::Railbus(passed_on)) => {
            given.bytes().trim_ascii_end() == passed_on.bytes().trim_ascii_end()
        }
        _ => given == passed_on,
    }
}

/// A Railbus module answers a write with what the register holds, which may be what another write has sent.
pub fn other_write_that_fits(request: &Request, answer: &Answer) -> Option<Request> {
    let Answer::Railbus(packet) = answer else { return None };
    let Kind::Written { register, value } = packet.kind else { return None };
    let write = Packet::new(packet.module, Kind::Write { register, value }, packet.checksum)?;
    Some(Request::Railbus(write.bytes().to_vec())).filter(|write| write != request)
}

/// Whether a node may give this answer without asking a device, to a master that has `access`.
pub fn is_refusal(rules: &Rules, access: Access, request: &Request, answer: &Answer) -> bool {
    match (request, answer) {
        (Request::Sbus(command), Answer::Sbus(Reply::Nak(_))) if command.station() != Station::BROADCAST => {
            rules.mode != Mode::MasterSlave || access == Access::ReadOnly && !command.is_read()
        }
        (Request::Railbus(_), Answer::Railbus(packet)) => {
            let Kind::Notice { register, code: notice::INVALID } = packet.kind else { return false };
            let is_denied = access == Access::ReadOnly && !is_read(request);
            fits(request, answer) && (register == railbus::SPEED_REGISTER || is_denied)
        }
        (Request::Iec101(asked), Answer::Iec101(reply)) => {
            access == Access::ReadOnly && super::kept_back::is_unnumbered_refusal(asked, reply)
        }
        _ => exception(request, answer) == Some(0x01) && access == Access::ReadOnly && !is_read(request),
    }
}
