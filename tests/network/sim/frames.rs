//! What tests put on a wire, and how the simulator reads what it finds there.

use farbus::config::PortConfig;
use farbus::engine::Lead;
use farbus::wire::railbus::{Kind, Packet};
use farbus::wire::sbus::media::{Item, Medium, Operation};
use farbus::wire::sbus::{Command, Framing, NakCode, Reply, Station, Telegram};
use farbus::wire::{Address, modbus};

pub const ACK: Reply = Reply::Ack;
pub const NAK: Reply = Reply::NAK;
pub const EVERYONE: u8 = 255;

pub fn read(station: u8, register: u16) -> Command {
    read_many(station, register, 1)
}

pub fn read_many(station: u8, index: u16, count: usize) -> Command {
    Operation::Read { first: Item { medium: Medium::Register, index }, count }.command(Station(station)).unwrap()
}

pub fn write(station: u8, value: u32) -> Command {
    write_many(station, &[value])
}

/// Writes go above the registers that masters read, so that every read has one right answer.
pub fn write_many(station: u8, values: &[u32]) -> Command {
    write_to(station, 10_000, values)
}

pub fn write_to(station: u8, index: u16, values: &[u32]) -> Command {
    let first = Item { medium: Medium::Register, index };
    Operation::Write { first, values: values.to_vec() }.command(Station(station)).unwrap()
}

pub fn command(station: u8, body: &[u8]) -> Command {
    Command::new(Station(station), body).unwrap()
}

pub fn value(value: u32) -> Reply {
    values(&[value])
}

pub fn values(values: &[u32]) -> Reply {
    Reply::Data(Medium::Register.pack(values))
}

/// Bytes from hex digits and spaces.
pub fn hex(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// A Modbus RTU frame, from its unit and PDU in hex.
pub fn rtu(message: &str) -> Vec<u8> {
    modbus::rtu::emit(&hex(message))
}

/// The same in Modbus ASCII.
pub fn ascii(message: &str) -> Vec<u8> {
    modbus::ascii::emit(&hex(message))
}

/// An IEC 101 frame, from its control byte, one byte of address and its data in hex.
pub fn ft12(content: &str) -> Vec<u8> {
    frame_ft12(&hex(content))
}

pub fn frame_ft12(content: &[u8]) -> Vec<u8> {
    let (len, sum) = (content.len() as u8, content.iter().fold(0, |sum: u8, &byte| sum.wrapping_add(byte)));
    let head = if len == 2 { vec![0x10] } else { vec![0x68, len, len, 0x68] };
    [&head, content, &[sum, 0x16]].concat()
}

pub fn dnp3(control: u8, to: u16, from: u16, data: &[u8]) -> Vec<u8> {
    farbus::wire::dnp3::Frame::new(control, Address(to), Address(from), data).unwrap().emit()
}

pub fn show(bytes: &[u8]) -> String {
    match bytes {
        [b'/' | b':' | b'A'..=b'Z', ..] => bytes.escape_ascii().to_string(),
        _ => hex::encode_upper(bytes),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Sbus(Framing),
    /// DCN, DNP3 or raw.
    Posted,
    Railbus,
    Modbus,
    ModbusAscii,
    Iec101,
}

/// Something that can be put on a wire.
pub trait Frame {
    fn on(&self, protocol: Protocol) -> (Lead, Vec<u8>);
}

impl Frame for Command {
    fn on(&self, protocol: Protocol) -> (Lead, Vec<u8>) {
        let lead = if protocol.framing() == Framing::Break { Lead::Break } else { Lead::Nothing };
        (lead, protocol.framing().emit(&Telegram::Command(self.clone())))
    }
}

impl Frame for Reply {
    fn on(&self, protocol: Protocol) -> (Lead, Vec<u8>) {
        (Lead::Nothing, protocol.framing().emit(&Telegram::Reply(self.clone())))
    }
}

impl Frame for Vec<u8> {
    fn on(&self, _: Protocol) -> (Lead, Vec<u8>) {
        (Lead::Nothing, self.clone())
    }
}

impl Frame for str {
    fn on(&self, _: Protocol) -> (Lead, Vec<u8>) {
        (Lead::Nothing, self.into())
    }
}

impl Frame for String {
    fn on(&self, protocol: Protocol) -> (Lead, Vec<u8>) {
        self.as_str().on(protocol)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Request {
    Sbus(Command),
    Railbus(Vec<u8>),
    /// The unit and the PDU.
    Modbus(Vec<u8>),
    /// Control, address and data.
    Iec101(Vec<u8>),
    /// A frame of a posted bus, or a binary Railbus packet. Two that are alike are still two.
    Post(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Sbus(Reply),
    Railbus(Packet),
    Modbus(Vec<u8>),
    /// Empty for `E5`.
    Iec101(Vec<u8>),
}

#[derive(Clone, Debug)]
pub enum Meaning {
    Request(Request),
    Answer(Answer),
}

impl Protocol {
    pub fn of(port: &PortConfig) -> Self {
        match port.protocol() {
            "sbus-break" => Self::Sbus(Framing::Break),
            "sbus-data" | "ether-sbus" => Self::Sbus(Framing::Data),
            "dcn" | "dnp3" | "raw" => Self::Posted,
            "modbus-rtu" => Self::Modbus,
            "modbus-ascii" => Self::ModbusAscii,
            "iec101" => Self::Iec101,
            "railbus" => Self::Railbus,
            other => panic!("the simulator cannot read {other}"),
        }
    }

    fn framing(self) -> Framing {
        let Self::Sbus(framing) = self else { panic!("an S-Bus telegram on a {self:?} wire") };
        framing
    }

    /// Reads one whole frame. Knowing where it starts and ends, this needs none of the framers.
    /// `due` is another talker's request, whose reply may be a copy of it.
    pub fn meaning(self, lead: Lead, bytes: &[u8], due: Option<&Request>) -> Option<Meaning> {
        match self {
            Self::Sbus(framing) => {
                Some(match telegram(framing, lead, bytes).filter(|telegram| framing.emit(telegram) == bytes)? {
                    Telegram::Command(command) => Meaning::Request(Request::Sbus(command)),
                    Telegram::Reply(reply) => Meaning::Answer(Answer::Sbus(reply)),
                })
            }
            Self::ModbusAscii => Self::Modbus.meaning(lead, &modbus::rtu::emit(&modbus::ascii::checked(bytes)?), due),
            Self::Modbus => {
                let message = modbus::rtu::checked(bytes)?.to_vec();
                let is_reply = match (message.get(1)?, message.len()) {
                    (0x80.., _) | (0x0F | 0x10, 6) | (0x07, 3) => true,
                    (0x01..=0x04, len) => len != 6,
                    _ => matches!(due, Some(Request::Modbus(asked)) if *asked == message),
                };
                Some(if is_reply {
                    Meaning::Answer(Answer::Modbus(message))
                } else {
                    Meaning::Request(Request::Modbus(message))
                })
            }
            Self::Iec101 => match bytes {
                [0xE5] => Some(Meaning::Answer(Answer::Iec101(Vec::new()))),
                [0x10, content @ .., _, _] | [0x68, _, _, _, content @ .., _, _] if frame_ft12(content) == bytes => {
                    Some(match content.first()? & 0x40 {
                        0 => Meaning::Answer(Answer::Iec101(content.into())),
                        _ => Meaning::Request(Request::Iec101(content.into())),
                    })
                }
                _ => None,
            },
            Self::Posted => Some(Meaning::Request(Request::Post(bytes.to_vec()))),
            Self::Railbus => Packet::parse(bytes).ok().map(|packet| match packet.kind {
                Kind::Binary { .. } => Meaning::Request(Request::Post(bytes.to_vec())),
                kind if kind.is_request() => Meaning::Request(Request::Railbus(bytes.to_vec())),
                _ => Meaning::Answer(Answer::Railbus(packet)),
            }),
        }
    }
}

/// What the bytes would mean if their CRC were right.
fn telegram(framing: Framing, lead: Lead, bytes: &[u8]) -> Option<Telegram> {
    let plain = if framing == Framing::Data { unstuff(bytes) } else { bytes.to_vec() };
    Some(match (framing, lead, &plain[..]) {
        (Framing::Data, _, [0xB5, 0, station, body @ .., _, _])
        | (Framing::Break, Lead::Break, [station, body @ .., _, _]) => {
            Telegram::Command(Command::new(Station(*station), body)?)
        }
        (Framing::Data, _, [0xB5, 2, 0, 0, _, _]) | (Framing::Break, _, [0x06]) => Telegram::Reply(ACK),
        (Framing::Data, _, &[0xB5, 2, high, low, _, _]) => {
            Telegram::Reply(Reply::Nak(NakCode(u16::from_be_bytes([high, low]))))
        }
        (Framing::Break, _, [0x15]) => Telegram::Reply(NAK),
        (Framing::Data, _, [0xB5, 1, data @ .., _, _]) | (Framing::Break, _, [data @ .., _, _]) => {
            Telegram::Reply(Reply::Data(data.to_vec()))
        }
        _ => return None,
    })
}

fn unstuff(stuffed: &[u8]) -> Vec<u8> {
    let mut bytes = stuffed.iter().copied();
    let mut plain = Vec::with_capacity(stuffed.len());
    while let Some(byte) = bytes.next() {
        plain.push(if byte == 0xC5 && bytes.next() == Some(0) { 0xB5 } else { byte });
    }
    plain
}
