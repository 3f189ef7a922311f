//! A plant at work, and what it has done.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::plants::{RELAYS, unreliable};
use crate::sim::*;

const CLIENT: u16 = 99;
const REPORTS: &str = "SLAVE+";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clients {
    None,
    /// Ether-S-Bus at node 1, and Modbus TCP at node 6.
    AtBothCentres,
}

#[derive(Clone, Copy, Default)]
pub struct Count {
    pub made: u64,
    pub answered: u64,
}

/// Transactions by their kind, and what the checker has excused in them.
#[derive(Default)]
pub struct Tally {
    pub kinds: BTreeMap<&'static str, Count>,
    pub excuses: Excuses,
}

impl Tally {
    pub fn add(&mut self, kind: &'static str, made: u64, answered: u64) {
        let count = self.kinds.entry(kind).or_default();
        *count = Count { made: count.made + made, answered: count.answered + answered };
    }

    pub fn total(&self) -> Count {
        let sum = |part: fn(&Count) -> u64| self.kinds.values().map(part).sum();
        Count { made: sum(|count| count.made), answered: sum(|count| count.answered) }
    }
}

pub struct Plant {
    pub net: Network,
    /// Apart from the network's, so that the faults stay the same when the engine changes.
    pub rng: Rng,
    pub nodes: Vec<(u16, Layout)>,
    /// The wires with PCDs, and their stations.
    pub pcds: Vec<(String, Vec<u8>)>,
    /// The wires with other devices.
    pub devices: Vec<&'static str>,
    /// With the kind of their transactions, and their wires.
    pub masters: Vec<(&'static str, String, Master)>,
    /// The nodes with a spool.
    pub reporters: Vec<u16>,
    clients: Clients,
    /// Of the clients.
    tally: Tally,
    asked: u32,
}

impl Plant {
    pub fn new(mut net: Network, rng: Rng, layouts: Vec<Layout>, clients: Clients) -> Self {
        net.timer_slack = ms(1);
        net.keep_no_records();
        let nodes = layouts.into_iter().map(|layout| (layout.id(), layout)).collect();
        let (pcds, devices, masters, reporters, tally) = Default::default();
        let mut plant = Self { net, rng, nodes, pcds, devices, masters, reporters, clients, tally, asked: 0 };
        plant.change_temperature();
        plant
    }

    pub fn add_pcds(&mut self, wire: &str, stations: &[u8]) {
        self.net.add_slaves(wire, stations.to_vec(), &unreliable());
        self.pcds.push((wire.into(), stations.into()));
    }

    pub fn add_master(&mut self, kind: &'static str, wire: &str, master: Master) {
        self.net.add_master(wire, master.clone());
        self.masters.push((kind, wire.into(), master));
    }

    /// A PCD that writes to station 0 by SLAVE+.
    pub fn add_reporter(&mut self, node: u16, wire: &str, pause: Duration) {
        self.add_master(REPORTS, wire, Master { pause, ..Master::new([0], Work::Writes, u64::MAX) });
        self.reporters.push(node);
    }

    pub fn transactions(&self) -> u64 {
        self.tally.total().made + self.masters.iter().map(|(_, wire, _)| self.net.score(wire).ended()).sum::<u64>()
    }

    /// Runs with a request from a client now and then. Clients do not wait for their replies.
    pub fn run(&mut self, time: Duration) {
        let end = self.net.now() + time;
        while self.clients == Clients::AtBothCentres && self.net.now() < end {
            self.ask_as_a_client();
            self.net.run(ms(self.rng.u64(..400)).min(end - self.net.now()));
            self.count_replies();
        }
        self.net.run(end - self.net.now());
    }

    fn ask_as_a_client(&mut self) {
        self.asked += 1;
        // Apart from the numbers that the masters use.
        let (station, number) = (self.rng.u8(2..=4), !self.asked);
        if self.rng.bool() {
            let request = if self.rng.bool() { read(station, 9100) } else { write_many(station, &[number, number]) };
            self.net.client_asks(address(CLIENT), 1, number as u16, &request);
            self.tally.add("Ether-S-Bus", 1, 0);
        } else {
            let kind = self.rng.choice([TaskKind::Read(3), TaskKind::Watch(9100), TaskKind::Set(9400)]).unwrap();
            self.net.tcp_connects(6, address(CLIENT));
            self.net.tcp_asks(6, address(CLIENT), number as u16, &Task { station, number, round: 0, kind }.modbus().0);
            self.tally.add("Modbus TCP", 1, 0);
        }
    }

    fn count_replies(&mut self) {
        self.tally.add("Ether-S-Bus", 0, self.net.client_replies(address(CLIENT)).len() as u64);
        let is_answer = |said: &Said| matches!(said, Said::Message(_, reply) if reply[1] < 0x80);
        self.tally.add(
            "Modbus TCP",
            0,
            self.net.take_said(address(CLIENT)).into_iter().filter(is_answer).count() as u64,
        );
    }

    /// Once the faults are over, all is as it was. Returns how many bytes the engines then hold.
    pub fn recover(mut self, tally: &mut Tally) -> u64 {
        let net = &mut self.net;
        for (kind, count) in self.tally.kinds {
            tally.add(kind, count.made, count.answered);
        }
        for (kind, wire, _) in &self.masters {
            let score = net.stop_master(wire);
            tally.add(kind, score.ended(), score.good);
        }
        net.delay(ms(5));
        (net.air.settings.loss, net.api_air.settings.loss, net.api_air.settings.ack_loss) = (0.0, 0.0, 0.0);
        self.pcds.into_iter().for_each(|(wire, stations)| net.add_pcds(&wire, stations));
        let relays = self.devices.contains(&RELAYS).then_some(RELAYS);
        self.devices.into_iter().for_each(|wire| net.wire(wire).habits = None);
        net.drain_spools(secs(3600));
        net.settle();
        net.run(secs(120));
        for (kind, wire, master) in self.masters {
            let requests = if kind == REPORTS { 2 } else { 30 };
            // A Railbus module reports the end of a pulse without listening first, as it would on a cable.
            let collisions = |net: &mut Network| relays.map_or(0, |wire| net.wire(wire).collisions);
            let before = collisions(net);
            let score = net.poll(&wire, Master { requests, pause: ms(2), ..master });
            assert!(score.failed + score.refused <= (collisions(net) - before) as u64, "{kind}: {score:?}");
            net.drain_spools(secs(3600));
        }
        net.run(secs(120));
        tally.excuses.add(net.excuses());
        self.nodes.iter().map(|(id, _)| net.crash(*id)).sum()
    }
}
