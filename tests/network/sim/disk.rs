//! A node's spool, on a disk that takes time, can fail, and outlives the node.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use farbus::config::PortConfig;
use farbus::engine::spool::{Contents, Entry};
use farbus::engine::{DriverId, Input, SpoolInput};
use farbus::wire::BusId;
use farbus::wire::spool::Record;

use super::{Network, Step, ms};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Sound,
    Failing,
}

/// It has room for the spool of one port.
pub struct Disk {
    /// For each record.
    pub sync_time: Duration,
    pub condition: Condition,
    /// How many records it has been given.
    pub records: usize,
    contents: Contents,
    buses: BTreeMap<DriverId, BusId>,
    unsynced: VecDeque<(DriverId, Record)>,
}

impl Default for Disk {
    fn default() -> Self {
        let (contents, buses, unsynced) = Default::default();
        Self { sync_time: ms(10), condition: Condition::Sound, records: 0, contents, buses, unsynced }
    }
}

impl Disk {
    pub fn entries(&self) -> Vec<Entry> {
        self.contents.entries().cloned().collect()
    }

    pub(super) fn spool(&self) -> DriverId {
        *self.buses.keys().next_back().expect("a port with a spool")
    }

    /// What a freshly compacted file would yield.
    pub(super) fn load(&mut self, device: DriverId, port: &PortConfig) -> Contents {
        self.buses.insert(device, port.bus);
        let mut contents = Contents::default();
        self.contents.records().for_each(|record| contents.apply(record));
        contents
    }
}

impl Network {
    pub fn disk(&mut self, id: u16) -> &mut Disk {
        &mut self.node(id).disk
    }

    /// How many entries are on the disk of this node.
    pub fn spooled(&self, id: u16) -> usize {
        self.nodes[&id].disk.contents.entries().len()
    }

    pub(super) fn store(&mut self, id: u16, device: DriverId, record: Record) {
        let (now, node) = (self.now, self.node(id));
        node.disk.records += 1;
        node.disk.unsynced.push_back((device, record));
        if node.disk.unsynced.len() == 1 {
            let (due, life) = (now + node.disk.sync_time, node.life);
            self.agenda.put(due, Step::Sync(life));
        }
    }

    pub(super) fn sync(&mut self, id: u16) {
        let (now, node) = (self.now, self.node(id));
        let Some((device, record)) = node.disk.unsynced.pop_front() else { return };
        if !node.disk.unsynced.is_empty() {
            let (due, life) = (now + node.disk.sync_time, node.life);
            self.agenda.put(due, Step::Sync(life));
        }
        let outcome = self.persist(id, device, record);
        self.input(id, Input::Spool(device, outcome));
    }

    /// A spool that is closed finishes its work before it is opened again.
    pub(super) fn flush(&mut self, id: u16) {
        for (device, record) in std::mem::take(&mut self.disk(id).unsynced) {
            self.persist(id, device, record);
        }
    }

    /// A power cut keeps any number of the oldest records that were on their way.
    pub(super) fn lose_unsynced(&mut self, id: u16) {
        let kept = self.rng.usize(..=self.nodes[&id].disk.unsynced.len());
        self.disk(id).unsynced.truncate(kept);
        self.flush(id);
    }

    fn persist(&mut self, id: u16, device: DriverId, record: Record) -> SpoolInput {
        let disk = &mut self.nodes.get_mut(&id).expect("a node of this network").disk;
        if disk.condition == Condition::Failing {
            return SpoolInput::Failed;
        }
        self.promises.recorded(self.now, id, disk.buses[&device], &disk.contents, &record);
        disk.contents.apply(record);
        SpoolInput::Synced
    }
}
