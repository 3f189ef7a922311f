//! A peer's data, as a mobile carrier counts it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::engine::event::Direction;
use crate::telemetry::counts::Counts;

const UDP_HEADER: usize = 8;
const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const DAY: Duration = Duration::from_secs(24 * 3600);
const MONTH: Duration = Duration::from_secs(30 * 24 * 3600);

#[derive(Clone, Default)]
pub struct Data {
    pub bytes: Counts<Direction>,
    /// Two earlier readings, a day apart. The rate is measured from the first, and so over one to two days.
    readings: Option<[Reading; 2]>,
}

#[derive(Clone, Copy)]
struct Reading {
    at: Instant,
    total: u64,
}

impl Data {
    /// Counts a datagram with `len` bytes of content, whose far end is `address`.
    pub(super) fn add(&mut self, now: Instant, direction: Direction, address: SocketAddr, len: usize) {
        self.sample(now);
        let ip_header = if address.ip().to_canonical().is_ipv4() { IPV4_HEADER } else { IPV6_HEADER };
        self.bytes.add(direction, ip_header + UDP_HEADER + len);
    }

    pub(super) fn sample(&mut self, now: Instant) {
        let reading = Reading { at: now, total: self.total() };
        let readings = self.readings.get_or_insert([reading; 2]);
        if now >= readings[1].at + DAY {
            *readings = [readings[1], reading];
        }
    }

    fn total(&self) -> u64 {
        self.bytes.labelled().map(|(_, count)| count).sum()
    }

    /// The megabytes that thirty days at the recent rate come to, and the time over which that rate was measured.
    /// It is `None` until there has been a datagram.
    pub fn megabytes_a_month(&self, now: Instant) -> Option<(f64, Duration)> {
        let [first, _] = self.readings.filter(|_| self.total() > 0)?;
        let measured = now.duration_since(first.at).max(Duration::from_secs(1));
        Some(((self.total() - first.total) as f64 / 1e6 * MONTH.div_duration_f64(measured), measured))
    }
}
