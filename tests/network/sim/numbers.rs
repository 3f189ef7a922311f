//! The devices on a port with `renumber`. They are set up and judged by the plant's numbers, and have their
//! own numbers in the bytes on the wire. The translation here shares no code with the node's.

use farbus::config::PortConfig;
use farbus::engine::Lead;
use farbus::wire::sbus::{Command, Station, Telegram};
use farbus::wire::{Activity, Address, Family, dnp3, modbus};

use super::{Meaning, Protocol, Request, frame_ft12};

/// Pairs of a number in the plant and a device's own.
pub struct Numbers(Vec<(u16, u16)>);

impl Numbers {
    pub fn of(port: &PortConfig) -> Self {
        Self(port.renumber.pairs().map(|(plant, own)| (plant.0, own.0)).collect())
    }

    pub fn in_plant(&self, family: Family, protocol: Protocol, lead: Lead, frame: &[u8]) -> Vec<u8> {
        let plant = |number| self.0.iter().find(|(_, own)| *own == number).map_or(number, |(plant, _)| *plant);
        self.readdress(family, protocol, lead, frame, &plant)
    }

    pub fn on_wire(&self, family: Family, protocol: Protocol, frame: &[u8]) -> Vec<u8> {
        let own = |number| self.0.iter().find(|(plant, _)| *plant == number).map_or(number, |(_, own)| *own);
        self.readdress(family, protocol, Lead::Nothing, frame, &own)
    }

    fn readdress(
        &self,
        family: Family,
        protocol: Protocol,
        lead: Lead,
        frame: &[u8],
        map: &dyn Fn(u16) -> u16,
    ) -> Vec<u8> {
        let changed = (!self.0.is_empty()).then(|| readdressed(family, protocol, lead, frame, map));
        changed.flatten().unwrap_or_else(|| frame.to_vec())
    }
}

/// `None` for a frame that is damaged, or names nobody.
fn readdressed(
    family: Family,
    protocol: Protocol,
    lead: Lead,
    frame: &[u8],
    map: &dyn Fn(u16) -> u16,
) -> Option<Vec<u8>> {
    let with_byte = |at: usize, mut content: Vec<u8>| {
        *content.get_mut(at)? = map((*content.get(at)?).into()) as u8;
        Some(content)
    };
    match (protocol, protocol.meaning(lead, frame, None)?) {
        (Protocol::Sbus(framing), Meaning::Request(Request::Sbus(command))) => {
            let station = Station(map(command.station().0.into()) as u8);
            Some(framing.emit(&Telegram::Command(Command::new(station, command.body())?)))
        }
        (Protocol::Modbus, _) => Some(modbus::rtu::emit(&with_byte(0, modbus::rtu::checked(frame)?.to_vec())?)),
        (Protocol::ModbusAscii, _) => Some(modbus::ascii::emit(&with_byte(0, modbus::ascii::checked(frame)?)?)),
        (Protocol::Iec101, _) => match frame {
            [0x10, content @ .., _, _] | [0x68, _, _, _, content @ .., _, _] => {
                Some(frame_ft12(&with_byte(1, content.to_vec())?))
            }
            _ => None,
        },
        _ if family == Family::Dnp3 => {
            let mut framer = dnp3::Framer::default();
            framer.push(frame);
            let mut frame = framer.next(Activity::Silent)?.frame.ok()?;
            (frame.destination, frame.source) = (Address(map(frame.destination.0)), Address(map(frame.source.0)));
            Some(frame.emit())
        }
        _ => None,
    }
}
