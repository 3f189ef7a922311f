//! What the checker needs to know of each protocol's requests and answers.

use farbus::config::{Access, Mode};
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

/// Whether the node may give this answer without asking a device.
pub fn is_refusal(rules: &Rules, request: &Request, answer: &Answer) -> bool {
    match (request, answer) {
        (Request::Sbus(command), Answer::Sbus(Reply::Nak(_))) if command.station() != Station::BROADCAST => {
            rules.mode != Mode::MasterSlave || rules.access == Access::ReadOnly && !command.is_read()
        }
        (Request::Railbus(_), Answer::Railbus(packet)) => {
            let Kind::Notice { register, code: notice::INVALID } = packet.kind else { return false };
            let is_denied = rules.access == Access::ReadOnly && !is_read(request);
            fits(request, answer) && (register == railbus::SPEED_REGISTER || is_denied)
        }
        (Request::Iec101(asked), Answer::Iec101(reply)) => super::kept_back::is_unnumbered_refusal(asked, reply),
        _ => exception(request, answer) == Some(0x01) && rules.access == Access::ReadOnly && !is_read(request),
    }
}
