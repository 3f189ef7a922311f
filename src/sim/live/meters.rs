//! Simulated meters behind one Modbus TCP address.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use super::device_bus::Traffic;
use super::running::lock;
use crate::sim::device::Meter;
use crate::wire::modbus::tcp::{self, Packet};
use crate::wire::modbus::{Exception, Request, Unit};

const MAX_CLIENTS: usize = 64;

/// Serves until the listener fails. A unit that no meter has is answered as by a gateway.
pub fn serve_meters(listener: &TcpListener, units: &[u8], tap: impl Fn(Traffic) + Sync) -> io::Result<()> {
    let meters = Mutex::new(units.iter().map(|&unit| Meter::new(Unit(unit))).collect::<Vec<_>>());
    let clients = AtomicUsize::new(0);
    thread::scope(|scope| {
        loop {
            let (client, _) = listener.accept()?;
            if clients.load(Ordering::Relaxed) < MAX_CLIENTS {
                clients.fetch_add(1, Ordering::Relaxed);
                scope.spawn(|| {
                    let _ = attend(client, &meters, &tap);
                    clients.fetch_sub(1, Ordering::Relaxed);
                });
            }
        }
    })
}

fn attend(mut client: TcpStream, meters: &Mutex<Vec<Meter>>, tap: &impl Fn(Traffic)) -> io::Result<()> {
    let (mut received, mut room) = (Vec::new(), [0; 512]);
    while let count @ 1.. = client.read(&mut room)? {
        received.extend(&room[..count]);
        while let Some(len) = tcp::first_len(&received).map_err(io::Error::other)? {
            let bytes: Vec<_> = received.drain(..len).collect();
            let reply = answer(&mut lock(meters), &bytes);
            tap(Traffic::Heard(bytes));
            if let Some(reply) = reply {
                client.write_all(&reply)?;
                tap(Traffic::Said(reply));
            }
        }
    }
    Ok(())
}

fn answer(meters: &mut [Meter], bytes: &[u8]) -> Option<Vec<u8>> {
    let packet = Packet::parse(bytes).ok()?;
    let request = Request::parse(packet.message)?;
    let reply = meters.iter_mut().find_map(|meter| meter.execute(&request));
    let reply =
        reply.or_else(|| (request.unit() != Unit::BROADCAST).then(|| request.refusal(Exception::NO_RESPONSE)))?;
    Some(Packet { message: reply.bytes(), ..packet }.emit())
}
