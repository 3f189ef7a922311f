//! The payload that crosses a link, as RACOM's MORSE defines it: no address, framing or CRC.

use super::{Command, MAX_DATA, NakCode, Reply, Station};

const COMMAND: u8 = 0x01;
const SPONTANEOUS: u8 = 0x02;
const DATA: u8 = 0x04;
const NAK: u8 = 0x15;

pub fn emit_command(command: &Command) -> Vec<u8> {
    [&[COMMAND], command.body()].concat()
}

/// A SLAVE+ write.
pub fn emit_spontaneous(command: &Command) -> Vec<u8> {
    [&[SPONTANEOUS], command.body()].concat()
}

pub fn parse_command(station: Station, payload: &[u8]) -> Option<Command> {
    match payload {
        [COMMAND | SPONTANEOUS, body @ ..] => Command::new(station, body),
        _ => None,
    }
}

pub fn emit_reply(reply: &Reply) -> Vec<u8> {
    match reply {
        Reply::Data(data) => [&[DATA], &data[..]].concat(),
        Reply::Ack => Vec::new(),
        Reply::Nak(NakCode::NO_REASON) => vec![NAK],
        Reply::Nak(code) => match code.0.to_be_bytes() {
            [0, low] => vec![NAK, low],
            [high, low] => vec![NAK, high, low],
        },
    }
}

pub fn parse_reply(payload: &[u8]) -> Option<Reply> {
    let nak = |code| (code != 0).then_some(Reply::Nak(NakCode(code)));
    match *payload {
        [] => Some(Reply::Ack),
        [DATA, ref data @ ..] if data.len() <= MAX_DATA => Some(Reply::Data(data.to_vec())),
        [NAK] => Some(Reply::NAK),
        [NAK, low] => nak(low.into()),
        [NAK, high, low] => nak(u16::from_be_bytes([high, low])),
        _ => None,
    }
}
