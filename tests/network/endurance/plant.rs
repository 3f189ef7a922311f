//! A plant at work, and what it has done.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use farbus::engine::{Order, Ticket, Verdict};
use farbus::wire::BusId;
use fastrand::Rng;

use super::plants::{RELAYS, unreliable_pcd};
use crate::sim::*;

/// The kind of the masters whose writes are refused.
pub const READ_ONLY: &str = "read-only";
/// The kind of the masters at a standby that are refused while those at the primary are being served.
pub const RIVAL: &str = "rival";
const REPORTS: &str = "SLAVE+";

#[derive(Clone, Copy, Default)]
pub struct Count {
    pub made: u64,
    pub answered: u64,
}

/// Transactions by their kind, what the checker has excused in them, and what PCDs have answered for a converter.
#[derive(Default)]
pub struct Tally {
    pub kinds: BTreeMap<&'static str, Count>,
    pub excuses: Excuses,
    pub converted: Converted,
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
    /// The node whose operator reads and writes, and the stations.
    pub operator: Option<(u16, Vec<u8>)>,
    /// The operator's orders.
    orders: Vec<Ticket>,
    /// The nodes that are stalled, and until when.
    pub stalls: Vec<(u16, Instant)>,
}

impl Plant {
    pub fn new(mut net: Network, rng: Rng, layouts: Vec<Layout>) -> Self {
        net.timer_slack = ms(1);
        net.keep_no_records();
        let nodes = layouts.into_iter().map(|layout| (layout.id(), layout)).collect();
        let (pcds, devices, masters, reporters, orders, stalls) = Default::default();
        let mut plant = Self { net, rng, nodes, pcds, devices, masters, reporters, operator: None, orders, stalls };
        plant.change_temperature();
        plant
    }

    pub fn add_pcds(&mut self, wire: &str, stations: &[u8]) {
        stations.iter().for_each(|&station| self.net.add_slaves(wire, [station], &unreliable_pcd(station)));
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

    pub fn has_standby(&self) -> bool {
        self.nodes.iter().any(|(id, _)| *id == STANDBY)
    }

    pub fn transactions(&self) -> u64 {
        let masters = self.masters.iter().map(|(_, wire, _)| self.net.score(wire));
        let scores = masters.chain(self.net.client_scores().map(|(_, score)| score));
        scores.map(|score| score.ended()).sum::<u64>() + self.orders.len() as u64
    }

    /// Runs with the operator's orders now and then, and with stalls that take no notice of the other faults.
    pub fn run(&mut self, time: Duration) {
        let end = self.net.now() + time;
        while self.net.now() < end {
            match self.rng.u8(..100) {
                0..3 => self.begin_stall(),
                3..13 => self.give_orders(),
                _ => {}
            }
            let step = self.net.now() + ms(self.rng.u64(..1000));
            let until = self.stalls.iter().map(|(_, until)| *until).fold(step.min(end), Instant::min);
            self.net.run(until - self.net.now());
            for (id, _) in self.stalls.clone().into_iter().filter(|(_, due)| *due <= until) {
                self.end_stall(id);
            }
        }
    }

    /// Up to three at once, as from several commands. One in ten of those ends before its verdict.
    fn give_orders(&mut self) {
        let Some((id, stations)) = &self.operator else { return };
        if !self.net.is_running(*id) || self.net.is_stalled(*id) {
            return;
        }
        for _ in 0..self.rng.u8(1..=3) {
            // These numbers are apart from those that the masters use.
            let task =
                Work::Mixed.next(stations, &mut self.rng.usize(..100), !(self.orders.len() as u32), &mut self.rng);
            let ticket = self.net.place_order(*id, Order::Query(BusId::SBUS, task.sbus().0));
            self.orders.push(ticket);
            if self.rng.u8(..10) == 0 {
                self.net.withdraw(*id, ticket);
            }
        }
    }

    /// Once the faults are over, all is as it was. Returns how many bytes the engines then hold.
    pub fn recover(mut self, tally: &mut Tally) -> u64 {
        while let Some(&(id, _)) = self.stalls.first() {
            self.end_stall(id);
        }
        let net = &mut self.net;
        if let Some(converted @ Converted { writes, reads, long_reads }) = net.converted() {
            assert!(writes > 0 && reads > 0 && long_reads > 0, "the converter has had too little work: {converted:?}");
            tally.converted.add(converted);
        }
        net.stop_clients();
        for (kind, wire, _) in &self.masters {
            let score = net.stop_master(wire);
            tally.add(kind, score.ended(), score.good + if *kind == READ_ONLY { score.refused } else { 0 });
        }
        for (dialect, score) in net.client_scores() {
            tally.add(
                if dialect == Dialect::EtherSbus { "Ether-S-Bus" } else { "Modbus TCP" },
                score.ended(),
                score.good,
            );
        }
        for ticket in self.orders {
            tally.add("operator", 1, matches!(net.verdict(ticket), Some(Verdict::Reply(_))).into());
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
            if kind == RIVAL {
                net.run(secs(12));
            }
            let requests = if kind == REPORTS { 2 } else { 30 };
            // A Railbus module reports the end of a pulse without listening first, as it would on a cable.
            let collisions = |net: &mut Network| relays.map_or(0, |wire| net.wire(wire).collisions);
            let before = collisions(net);
            let work = if kind == READ_ONLY { Work::Reads(1) } else { master.work };
            let score = net.poll(&wire, Master { requests, work, pause: ms(2), ..master });
            assert!(score.failed + score.refused <= (collisions(net) - before) as u64, "{kind}: {score:?}");
            net.drain_spools(secs(3600));
        }
        net.run(secs(120));
        tally.excuses.add(net.excuses());
        self.nodes.iter().map(|(id, _)| net.crash(*id)).sum()
    }
}
