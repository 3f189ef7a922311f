//! The same few frames in each polled protocol, for tests of the rules that they share.

use super::{ACK, ASCII, BREAK, DATA, Frame, IEC101, MODBUS, RAILBUS, ascii, ft12, read, rtu, value, write};

pub type AnyFrame = Box<dyn Frame>;

impl Frame for AnyFrame {
    fn on(&self, protocol: super::Protocol) -> (farbus::engine::Lead, Vec<u8>) {
        self.as_ref().on(protocol)
    }
}

/// Each function takes a station and a value.
#[derive(Clone, Copy)]
pub struct PolledProtocol {
    pub name: &'static str,
    pub write: fn(u8, u32) -> AnyFrame,
    pub ack: fn(u8, u32) -> AnyFrame,
    /// Takes only a station.
    pub read: fn(u8) -> AnyFrame,
    pub value: fn(u8, u32) -> AnyFrame,
}

const SBUS: PolledProtocol = PolledProtocol {
    name: DATA,
    write: |station, number| Box::new(write(station, number)),
    ack: |_, _| Box::new(ACK),
    read: |station| Box::new(read(station, 1)),
    value: |_, number| Box::new(value(number)),
};

pub const POLLED: [PolledProtocol; 6] = [
    SBUS,
    PolledProtocol { name: BREAK, ..SBUS },
    PolledProtocol {
        name: RAILBUS,
        write: |module, number| Box::new(format!("RP{module:02X}W00{number:08X}00")),
        ack: |module, number| Box::new(format!("RP{module:02X}I00{number:08X}00\r\n")),
        read: |module| Box::new(format!("RP{module:02X}R0000")),
        value: |module, number| Box::new(format!("RP{module:02X}K00{number:08X}00\r\n")),
    },
    PolledProtocol {
        name: MODBUS,
        write: |unit, number| Box::new(rtu(&format!("{:02X} 06 0000 {number:04X}", unit.max(1)))),
        ack: |unit, number| Box::new(rtu(&format!("{:02X} 06 0000 {number:04X}", unit.max(1)))),
        read: |unit| Box::new(rtu(&format!("{:02X} 03 0000 0001", unit.max(1)))),
        value: |unit, number| Box::new(rtu(&format!("{:02X} 03 02 {number:04X}", unit.max(1)))),
    },
    PolledProtocol {
        name: ASCII,
        write: |unit, number| Box::new(ascii(&format!("{:02X} 06 0000 {number:04X}", unit.max(1)))),
        ack: |unit, number| Box::new(ascii(&format!("{:02X} 06 0000 {number:04X}", unit.max(1)))),
        read: |unit| Box::new(ascii(&format!("{:02X} 03 0000 0001", unit.max(1)))),
        value: |unit, number| Box::new(ascii(&format!("{:02X} 03 02 {number:04X}", unit.max(1)))),
    },
    // A command with a frame count bit may be sent again, so this one has none.
    PolledProtocol {
        name: IEC101,
        write: |station, number| Box::new(ft12(&format!("43 {station:02X} 2D {number:08X}"))),
        ack: |_, _| Box::new(vec![0xE5]),
        read: |station| Box::new(ft12(&format!("7B {station:02X}"))),
        value: |station, number| Box::new(ft12(&format!("08 {station:02X} 0B {number:08X}"))),
    },
];
