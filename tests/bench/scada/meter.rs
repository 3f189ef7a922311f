//! A meter at the end of a serial line on which bytes take their time.

use std::time::{Duration, Instant};

use farbus::sim::agenda::Agenda;
use farbus::sim::device::{Device, Meter, Slave};
use farbus::wire::modbus::Unit;

pub const BAUD: u32 = 9600;
const CHARACTER: Duration = Duration::from_nanos(10 * 1_000_000_000 / BAUD as u64);

/// A reply arrives whole when its last byte would. That is the best case for ser2net, which then sends it at once and
/// in one segment.
pub struct WiredMeter {
    meter: Slave<Meter>,
    replies: Agenda<Vec<u8>>,
}

impl WiredMeter {
    pub fn new(unit: Unit) -> Self {
        Self { meter: Slave::new(Meter::new(unit)), replies: Agenda::default() }
    }
}

impl Device for WiredMeter {
    fn hear(&mut self, now: Instant, bytes: &[u8]) {
        self.meter.hear(now + CHARACTER * bytes.len() as u32, bytes);
    }

    fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        while let Some(reply) = self.meter.poll(now) {
            self.replies.put(now + CHARACTER * reply.len() as u32, reply);
        }
        self.replies.take(now).map(|(_, reply)| reply)
    }

    fn deadline(&self) -> Option<Instant> {
        self.meter.deadline().into_iter().chain(self.replies.deadline()).min()
    }

    fn writes(&self) -> u64 {
        self.meter.writes()
    }
}
