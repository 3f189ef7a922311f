//! PCDs that may be slow, late or deaf, and that tell the checker which command each reply is for.

use std::ops::Range;
use std::time::{Duration, Instant};

use farbus::sim::device::Pcd;
use farbus::wire::sbus::{Command, Framing, Station};

use super::{Network, Step, ms, wire, write_to};

/// Measurements and planned changes are higher than all that a register holds at the start.
const MEASURED_FROM: u32 = 1 << 30;

#[derive(Clone, Debug)]
pub struct Slave {
    pub answer_time: Duration,
    /// The chance that it misses a command.
    pub deaf: f64,
    /// The chance that an answer takes `late_by` instead.
    pub late: f64,
    pub late_by: Range<Duration>,
    /// Registers that its program changes, in this order, and the chance that it does before a command.
    pub program: (&'static [u16], f64),
    /// Registers that hold the time of each command, so that they differ at every read. See [`Network::age_of`].
    pub measurements: &'static [u16],
}

impl Default for Slave {
    fn default() -> Self {
        // Past the default `timeout`, and just inside `timeout` + `guard`.
        Self {
            answer_time: ms(2),
            deaf: 0.0,
            late: 0.0,
            late_by: ms(280)..ms(395),
            program: (&[], 0.0),
            measurements: &[],
        }
    }
}

impl Slave {
    /// How long the next answer takes, if it is late.
    pub(super) fn lateness(&self, rng: &mut fastrand::Rng) -> Option<Duration> {
        let Range { start, end } = self.late_by;
        (rng.f64() < self.late).then(|| start + (end - start).mul_f64(rng.f64()))
    }
}

pub(super) struct SlavePcd {
    habits: Slave,
    pub pcd: Pcd,
    /// The writes that its own program has made.
    pub own_writes: u64,
    /// The changes that its program will make: when, of which register, and to what.
    planned: Vec<(Instant, u16, u32)>,
}

impl SlavePcd {
    fn set(&mut self, station: u8, registers: &[u16], value: u32) {
        registers.iter().for_each(|&register| _ = self.pcd.execute(&write_to(station, register, &[value])));
        self.own_writes += registers.len() as u64;
    }
}

impl Network {
    /// Puts prompt PCDs on a wire.
    pub fn add_pcds(&mut self, wire: &str, stations: impl IntoIterator<Item = u8>) {
        self.add_slaves(wire, stations, &Slave::default());
    }

    pub fn add_slaves(&mut self, wire: &str, stations: impl IntoIterator<Item = u8>, habits: &Slave) {
        let slave = |station| SlavePcd {
            habits: habits.clone(),
            pcd: Pcd::new(Station(station), Framing::Data),
            own_writes: 0,
            planned: Vec::new(),
        };
        self.wire(wire).slaves.extend(stations.into_iter().map(|station| (station, slave(station))));
    }

    /// Takes a PCD off the wire.
    pub fn switch_off(&mut self, wire: &str, station: u8) {
        self.wire(wire).slaves.remove(&station);
    }

    /// A PCD's program gives these registers a value that they have never had, and returns it.
    pub fn change(&mut self, wire: &str, station: u8, registers: &[u16]) -> u32 {
        self.requests += 1;
        let number = self.requests;
        self.wire(wire).slaves.get_mut(&station).expect("a PCD").set(station, registers, number);
        number
    }

    /// Like [`Self::change`], at a later moment.
    pub fn change_at(&mut self, at: Instant, wire: &str, station: u8, register: u16) -> u32 {
        self.requests += 1;
        let number = MEASURED_FROM + self.requests;
        self.wire(wire).slaves.get_mut(&station).expect("a PCD").planned.push((at, register, number));
        number
    }

    pub fn set(&mut self, wire: &str, station: u8, register: u16, value: u32) {
        self.wire(wire).slaves.get_mut(&station).expect("a PCD").set(station, &[register], value);
    }

    /// How long ago a measurement had this value.
    pub fn age_of(&self, measurement: u32) -> Duration {
        ms(self.measurement().wrapping_sub(measurement).into())
    }

    fn measurement(&self) -> u32 {
        MEASURED_FROM.wrapping_add((self.now - self.began).as_millis() as u32)
    }

    pub(super) fn slaves_hear(&mut self, index: usize, command: &Command) {
        let addressed = match command.station() {
            Station::BROADCAST => 0..=u8::MAX,
            Station(station) => station..=station,
        };
        let measurement = self.measurement();
        for (&station, slave) in self.wires[index].slaves.range_mut(addressed) {
            for (_, register, number) in slave.planned.extract_if(.., |(at, ..)| *at <= self.now).collect::<Vec<_>>() {
                slave.set(station, &[register], number);
            }
            slave.set(station, slave.habits.measurements, measurement);
            if let (registers @ [_, ..], chance) = slave.habits.program
                && self.rng.f64() < chance
            {
                self.requests = self.requests.wrapping_add(1);
                slave.set(station, registers, self.requests);
            }
            let SlavePcd { habits, pcd, .. } = slave;
            if self.rng.f64() >= habits.deaf
                && let Some(reply) = pcd.execute(command)
            {
                let delay = habits.lateness(&mut self.rng).unwrap_or(habits.answer_time);
                self.agenda.put(self.now + delay, Step::Wire(index, wire::Step::Answer(command.clone(), reply)));
            }
        }
    }
}
