//! What befalls a plant.

use std::time::Duration;

use farbus::engine::DriverInput;
use farbus::sim::impairment::Impairment;

use super::plant::Plant;
use super::plants::{unreliable, unreliable_pcd};
use crate::sim::*;

/// What a crystal may be off by, in parts in a million.
const MOST_DRIFT: i16 = 100;

/// A restart or a reload would hide a leak.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Restarts {
    Frequent,
    Never,
}

impl Plant {
    /// Does one thing to the plant, lets it last a while, and undoes it.
    pub fn suffer(&mut self, restarts: Restarts) {
        let lasting = self.some_time(secs(30));
        match self.rng.u8(..20) {
            0..3 if restarts == Restarts::Frequent => self.restart(lasting),
            3..7 => self.disturb_network(lasting),
            7..11 => self.disturb_wire(lasting),
            11..13 => self.disturb_radio(lasting),
            13 => {
                let id = *self.rng.choice(&self.reporters).unwrap();
                let set = |condition| move |net: &mut Network| net.disk(id).condition = condition;
                self.endure(lasting, set(Condition::Failing), set(Condition::Sound));
            }
            14 => self.change_temperature(),
            _ => self.change_weather(),
        }
        let calm = secs(15).mul_f64(self.rng.f64());
        self.run(calm);
    }

    pub fn change_temperature(&mut self) {
        for (id, _) in &self.nodes {
            let any = self.rng.i16(-MOST_DRIFT..=MOST_DRIFT);
            self.net.drift(*id, self.rng.choice([-MOST_DRIFT, any, MOST_DRIFT]).unwrap());
        }
    }

    fn change_weather(&mut self) {
        let mut chance = |most: f64| if self.rng.bool() { 0.0 } else { most * self.rng.f64() };
        let (loss, burst, duplication, corruption) = (chance(0.3), chance(0.03), chance(0.3), chance(0.1));
        self.net.air.settings.loss = chance(0.2);
        (self.net.api_air.settings.loss, self.net.api_air.settings.ack_loss) = (chance(0.3), chance(0.2));
        let (delay, jitter) = (self.some_time(ms(100)), self.some_time(ms(300)));
        self.net.impair(Impairment { loss, burst, burst_length: 8, delay, jitter, duplication, corruption });
    }

    /// A stalled node can lose power, but it heeds a signal only when it runs again.
    fn restart(&mut self, lasting: Duration) {
        let (id, usual) = self.rng.choice(&self.nodes).unwrap().clone();
        match self.rng.u8(..3) {
            0 => {
                self.stalls.retain(|(stalled, _)| *stalled != id);
                self.endure(lasting, |net| _ = net.crash(id), |net| net.boot(id));
            }
            1 => {
                self.end_stall(id);
                self.endure(lasting, |net| net.shut_down(id), |net| net.boot(id));
            }
            _ => {
                let changed = usual.with_in_a_port("low_latency = false", &mut self.rng);
                self.end_stall(id);
                self.net.reload(&changed);
                self.run(lasting);
                self.end_stall(id);
                self.net.reload(&usual);
            }
        }
    }

    /// Most stalls are about as long as a master's timeout, or too short for the node to notice.
    pub fn begin_stall(&mut self) {
        let id = self.some_node();
        let time = if self.rng.u8(..3) == 0 { self.some_time(secs(30)) } else { ms(self.rng.u64(..1000)) };
        if self.net.is_running(id) && !self.net.is_stalled(id) {
            self.net.suspend(id);
            self.stalls.push((id, self.net.now() + time));
        }
    }

    pub fn end_stall(&mut self, id: u16) {
        if self.stalls.extract_if(.., |(stalled, _)| *stalled == id).count() > 0 {
            self.net.resume(id);
        }
    }

    fn disturb_network(&mut self, lasting: Duration) {
        let [id, other] = [(); 2].map(|()| self.some_node());
        match self.rng.u8(..4) {
            0 if self.has_standby() => {
                let centre = self.rng.choice([1, STANDBY]).unwrap();
                let others = self.nodes.iter().map(|(id, _)| *id).filter(|_| self.rng.bool()).collect::<Vec<_>>();
                self.endure(lasting, |net| others.into_iter().for_each(|id| net.part(centre, id)), Network::restore);
            }
            0 | 1 => self.endure(lasting, |net| net.cut(id, other), Network::restore),
            2 => {
                self.endure(lasting, |net| net.hold(id), |_| {});
                let mut held = self.net.seize(id);
                self.rng.shuffle(&mut held);
                held.into_iter().for_each(|datagram| self.net.inject(datagram));
            }
            // Its peers have no address for it.
            _ => self.net.move_to(self.reporters[0], ip(self.rng.u16(200..300))),
        }
    }

    fn disturb_wire(&mut self, lasting: Duration) {
        let (bus, stations) = self.rng.choice(&self.pcds).unwrap().clone();
        let masters = self.masters.iter().map(|(_, wire, _)| wire.as_str());
        let wires: Vec<_> = masters.chain(self.devices.iter().copied()).chain([bus.as_str(); 4]).collect();
        let wire = self.rng.choice(wires).unwrap().to_owned();
        match self.rng.u8(..4) {
            0 => self.endure(lasting, |net| net.unplug(&wire), |net| net.plug_in(&wire)),
            1 => self.net.reopen(&wire),
            2 => {
                // Without a checksum, noise is carried like a frame.
                let wire = if self.net.has_checksums(&wire) { &wire } else { NEAR };
                // A stray 00 can turn a reply in break mode into another that checks.
                let strays = self.rng.choice([&[0xFE, 0xF8][..], &[0xB5], &[0x5A, 0xB5, 0x02]]).unwrap();
                let period = ms(self.rng.u64(20..500));
                self.endure(lasting, |net| net.add_noise(wire, strays, period, lasting), |_| {});
            }
            _ => {
                let station = *self.rng.choice(&stations).unwrap();
                let switch_on = |net: &mut Network| {
                    net.add_slaves(&bus, [station], &unreliable_pcd(station));
                    // The checker knows an answer by its bytes, so none may return to its first value.
                    net.change(&bus, station, unreliable().program.0);
                };
                self.endure(lasting, |net| net.switch_off(&bus, station), switch_on);
            }
        }
    }

    fn disturb_radio(&mut self, lasting: Duration) {
        let id = self.some_node();
        if self.net.has_radio(id) && self.rng.bool() {
            let tell = |input| move |net: &mut Network| net.tell_of_radio(id, input);
            return self.endure(lasting, tell(DriverInput::Closed), tell(DriverInput::Opened));
        }
        let usual = (self.net.air.settings.loss, self.net.api_air.settings.loss);
        let lose = |shares| move |net: &mut Network| (net.air.settings.loss, net.api_air.settings.loss) = shares;
        self.endure(lasting, lose((1.0, 1.0)), lose(usual));
    }

    fn endure(&mut self, time: Duration, begin: impl FnOnce(&mut Network), end: impl FnOnce(&mut Network)) {
        begin(&mut self.net);
        self.run(time);
        end(&mut self.net);
    }

    fn some_node(&mut self) -> u16 {
        self.rng.choice(&self.nodes).unwrap().0
    }

    fn some_time(&mut self, most: Duration) -> Duration {
        most.mul_f64(self.rng.f64().powi(3))
    }
}
