//! S-Bus requests with their replies, as bytes on the wire.

use farbus::sim::device::Pcd;
use farbus::wire::sbus::media::{Item, Medium, Operation};
use farbus::wire::sbus::{Framing, Station, Telegram};

/// Reads two registers.
pub fn read(framing: Framing, station: u8, register: u16) -> (Vec<u8>, Vec<u8>) {
    poll(framing, station, &Operation::Read { first: Item { medium: Medium::Register, index: register }, count: 2 })
}

pub fn write(framing: Framing, station: u8, register: u16, value: u32) -> (Vec<u8>, Vec<u8>) {
    let first = Item { medium: Medium::Register, index: register };
    poll(framing, station, &Operation::Write { first, values: vec![value] })
}

/// The reply is that of a fresh simulated PCD, and empty for a broadcast.
pub fn poll(framing: Framing, station: u8, operation: &Operation) -> (Vec<u8>, Vec<u8>) {
    let command = operation.command(Station(station)).unwrap();
    let reply = Pcd::new(Station(station), framing).execute(&command);
    let reply = reply.map(|reply| framing.emit(&Telegram::Reply(reply))).unwrap_or_default();
    (framing.emit(&Telegram::Command(command)), reply)
}
